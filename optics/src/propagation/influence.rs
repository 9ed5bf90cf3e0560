//! The surface that one actuator raises, and where a mirror's actuators lie.

use std::sync::Arc;

use super::plane::{Plane, centred};

/// A Gaussian is cut off where it has fallen to this.
const NEGLIGIBLE_HEIGHT: f64 = 2e-8;

/// An influence function, in the mirror's own frame and in pitches.
#[derive(Debug, PartialEq)]
pub(crate) enum Profile {
    Gaussian { coupling: f64 },
    Measured { image: Plane<f64>, samples_per_pitch: f64 },
}

impl Profile {
    fn height(&self, x: f64, y: f64) -> f64 {
        match self {
            Self::Gaussian { coupling } => coupling.powf(x * x + y * y),
            Self::Measured { image, samples_per_pitch } => {
                let (column, row) = (x * samples_per_pitch, y * samples_per_pitch);
                let (right, top) = (-centred(0, image.width), -centred(0, image.height));
                if column.abs() > right + 1e-9 || row.abs() > top + 1e-9 {
                    return 0.0;
                }
                let ((first_column, across), (first_row, down)) = (cubic(column + right), cubic(row + top));
                let clamped = |index: isize, count: usize| index.clamp(0, count as isize - 1) as usize;
                let along = |row: &[f64]| -> f64 {
                    (first_column..).zip(across).map(|(x, weight)| weight * row[clamped(x, image.width)]).sum()
                };
                (first_row..).zip(down).map(|(y, weight)| weight * along(image.row(clamped(y, image.height)))).sum()
            }
        }
    }
}

/// The first of the four samples around `position`, and their weights in Keys's cubic convolution.
pub(crate) fn cubic(position: f64) -> (isize, [f64; 4]) {
    let t = position - position.floor();
    let weights = [
        ((2.0 - t) * t - 1.0) * t / 2.0,
        ((3.0 * t - 5.0) * t * t + 2.0) / 2.0,
        ((4.0 - 3.0 * t) * t + 1.0) * t / 2.0,
        (t - 1.0) * t * t / 2.0,
    ];
    (position.floor() as isize - 1, weights)
}

/// A mirror as it lies in the beam: flipped, then turned, then moved.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Placement {
    /// Along each side.
    pub actuators: usize,
    pub pitch_m: f64,
    /// Ahead of the pupil.
    pub distance_m: f64,
    /// −1 for a flipped axis, otherwise 1.
    pub handedness: (f64, f64),
    pub rotation_rad: f64,
    pub offset_pitches: (f64, f64),
    pub profile: Arc<Profile>,
}

impl Placement {
    /// Where an actuator lies in the beam, in pitches from the axis.
    pub fn centre_pitches(&self, actuator: usize) -> (f64, f64) {
        let u = self.handedness.0 * centred(actuator % self.actuators, self.actuators);
        let v = self.handedness.1 * centred(actuator / self.actuators, self.actuators);
        let (sin, cos) = self.rotation_rad.sin_cos();
        (cos * u - sin * v + self.offset_pitches.0, sin * u + cos * v + self.offset_pitches.1)
    }

    /// The influence function along the beam's axes, in pitches from an actuator.
    pub fn influence(&self) -> impl Fn(f64, f64) -> f64 + Sync + '_ {
        let (sin, cos) = self.rotation_rad.sin_cos();
        move |x, y| {
            self.profile.height(self.handedness.0 * (cos * x + sin * y), self.handedness.1 * (cos * y - sin * x))
        }
    }

    /// How far along either of the beam's axes an actuator's influence reaches.
    pub fn reach_pitches(&self) -> f64 {
        match &*self.profile {
            Profile::Gaussian { coupling } => (NEGLIGIBLE_HEIGHT.ln() / coupling.ln()).sqrt(),
            Profile::Measured { image, samples_per_pitch } => {
                -centred(0, image.width.max(image.height)) / samples_per_pitch * self.turned_square()
            }
        }
    }

    /// How far along either of the beam's axes the farthest actuator lies.
    pub fn extent_pitches(&self) -> f64 {
        let (x, y) = self.offset_pitches;
        -centred(0, self.actuators) * self.turned_square() + x.abs().max(y.abs())
    }

    /// How much wider than a square its box is once it has been turned.
    fn turned_square(&self) -> f64 {
        self.rotation_rad.sin().abs() + self.rotation_rad.cos().abs()
    }
}
