//! From a command to the heights that the actuators really take. It is linear.

use std::ops::{AddAssign, Mul};

/// One actuator's pull on another. Actuators are numbered as in a command.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Coupling {
    pub from: usize,
    pub to: usize,
    pub share: f64,
}

/// Each actuator's gain, and then the crosstalk between them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Drive {
    /// Real over commanded stroke.
    pub gains: Vec<f64>,
    pub crosstalk: Vec<Coupling>,
}

impl Drive {
    pub fn heights<T: Copy + AddAssign + Mul<f64, Output = T>>(&self, command: &[T]) -> Vec<T> {
        let mut heights: Vec<T> = command.iter().zip(&self.gains).map(|(&height, &gain)| height * gain).collect();
        for &Coupling { from, to, share } in &self.crosstalk {
            heights[to] += command[from] * (share * self.gains[from]);
        }
        heights
    }

    /// The transpose of [`Self::heights`].
    pub fn transposed<T: Copy + AddAssign + Mul<f64, Output = T>>(&self, values: &[T]) -> Vec<T> {
        let mut sums: Vec<T> = values.iter().zip(&self.gains).map(|(&value, &gain)| value * gain).collect();
        for &Coupling { from, to, share } in &self.crosstalk {
            sums[from] += values[to] * (share * self.gains[from]);
        }
        sums
    }
}
