//! A shape of the mirrors.

use std::ops::{Add, Deref, DerefMut, Mul, Sub};

/// A surface height in nanometres for every actuator, relative to the flat: mirror after mirror,
/// row after row. Steps and probes are commands too.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Command(Vec<f64>);

impl Command {
    /// Flat mirrors with this many actuators in all.
    pub fn flat(actuators: usize) -> Self {
        Self(vec![0.0; actuators])
    }

    /// The greatest height or depth.
    pub fn peak_nm(&self) -> f64 {
        self.iter().fold(0.0, |peak, height| height.abs().max(peak))
    }

    /// The heights sin(rate × k²) at actuator k. They have a nearly flat spectrum, so they try all that the mirrors can do.
    pub fn chirp(actuators: usize, rate: f64) -> Self {
        (0..actuators).map(|actuator| (rate * (actuator * actuator) as f64).sin()).collect()
    }

    /// The root mean square over all actuators.
    pub fn rms_nm(&self) -> f64 {
        (self.iter().map(|height| height * height).sum::<f64>() / self.len().max(1) as f64).sqrt()
    }
}

impl From<Vec<f64>> for Command {
    fn from(heights_nm: Vec<f64>) -> Self {
        Self(heights_nm)
    }
}

impl FromIterator<f64> for Command {
    fn from_iter<I: IntoIterator<Item = f64>>(heights_nm: I) -> Self {
        Self(heights_nm.into_iter().collect())
    }
}

impl Deref for Command {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.0
    }
}

impl DerefMut for Command {
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.0
    }
}

impl Add for &Command {
    type Output = Command;

    fn add(self, other: Self) -> Command {
        self.iter().zip(other.iter()).map(|(a, b)| a + b).collect()
    }
}

impl Sub for &Command {
    type Output = Command;

    fn sub(self, other: Self) -> Command {
        self.iter().zip(other.iter()).map(|(a, b)| a - b).collect()
    }
}

impl Mul<f64> for &Command {
    type Output = Command;

    fn mul(self, factor: f64) -> Command {
        self.iter().map(|height| height * factor).collect()
    }
}
