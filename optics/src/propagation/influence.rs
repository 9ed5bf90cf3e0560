//! The surface that one actuator raises, and where a mirror's actuators lie.

use std::sync::Arc;

use super::Series;
use super::plane::{Plane, centred};

/// A Gaussian is cut off where it has fallen to this.
const NEGLIGIBLE_HEIGHT: f64 = 2e-8;

/// An influence function, in the mirror's own frame and in pitches.
#[derive(Debug, PartialEq)]
pub(crate) enum Profile {
    Gaussian {
        coupling: f64,
    },
    /// The actuator is at the (column, row) `centre`.
    Measured {
        image: Plane<f64>,
        samples_per_pitch: f64,
        centre: (f64, f64),
    },
}

impl Profile {
    fn height(&self, x: f64, y: f64) -> f64 {
        match self {
            Self::Gaussian { coupling } => (coupling.ln() * (x * x + y * y)).exp(),
            Self::Measured { image, samples_per_pitch, centre } => {
                let (right, top) = (-centred(0, image.width), -centred(0, image.height));
                let (column, row) =
                    (x * samples_per_pitch + (centre.0 - right), y * samples_per_pitch + (centre.1 - top));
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

/// A mirror as it lies in the beam: scaled and flipped, then turned, foreshortened and moved.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Placement {
    /// Along each side.
    pub actuators: usize,
    pub pitch_m: f64,
    /// Ahead of the pupil.
    pub distance_m: f64,
    /// Along its own columns and rows. Negative for a flipped axis.
    pub scale: (f64, f64),
    pub rotation_rad: f64,
    /// Along the beam's x and y.
    pub foreshortening: (f64, f64),
    /// Of a round stop about the axis.
    pub stop_radius_m: Option<f64>,
    pub offset_pitches: (f64, f64),
    pub profile: Arc<Profile>,
    /// A factor on the profile's width.
    pub influence_scale: f64,
    /// Its surface when it is flat, with a period in metres.
    pub figure_nm: Option<Series>,
}

impl Placement {
    /// Whether its actuators raise the same surfaces as the other's.
    pub fn has_actuators_of(&self, other: &Self) -> bool {
        *other == Self { distance_m: other.distance_m, figure_nm: other.figure_nm.clone(), ..self.clone() }
    }

    /// The (x, y) in pitches of the step from one column to the next, and from one row to the next.
    pub fn steps(&self) -> [(f64, f64); 2] {
        let ((sin, cos), (along, up), (x, y)) = (self.rotation_rad.sin_cos(), self.scale, self.foreshortening);
        [(x * cos * along, y * sin * along), (-x * sin * up, y * cos * up)]
    }

    /// Where an actuator lies in the beam, in pitches from the axis.
    pub fn centre_pitches(&self, actuator: usize) -> (f64, f64) {
        let [u, v] = [actuator % self.actuators, actuator / self.actuators].map(|at| centred(at, self.actuators));
        let ([column, row], (x, y)) = (self.steps(), self.offset_pitches);
        (u * column.0 + v * row.0 + x, u * column.1 + v * row.1 + y)
    }

    /// The influence function along the beam's axes, in pitches from an actuator.
    pub fn influence(&self) -> impl Fn(f64, f64) -> f64 + Sync + '_ {
        let [column, row] = self.steps();
        let area = (column.0 * row.1 - column.1 * row.0) * self.influence_scale;
        move |x, y| self.profile.height((x * row.1 - y * row.0) / area, (y * column.0 - x * column.1) / area)
    }

    /// Whether the influence function is one of x times one of y.
    pub fn is_separable(&self) -> bool {
        let [column, row] = self.steps();
        matches!(*self.profile, Profile::Gaussian { .. }) && (column.0 * column.1 + row.0 * row.1).abs() < 1e-12
    }

    /// The least that the pitch can look in the beam.
    pub fn finest_pitch_m(&self) -> f64 {
        self.pitch_m * self.scale.0.abs().min(self.scale.1.abs()) * self.foreshortening.0.min(self.foreshortening.1)
    }

    /// How far along either of the beam's axes an actuator's influence reaches.
    pub fn reach_pitches(&self) -> f64 {
        let [column, row] = self.steps();
        let plain = match &*self.profile {
            Profile::Gaussian { coupling } => {
                (NEGLIGIBLE_HEIGHT.ln() / coupling.ln()).sqrt() * column.0.hypot(row.0).max(column.1.hypot(row.1))
            }
            Profile::Measured { image, samples_per_pitch, centre } => {
                let to_edge = |centre: f64, count: usize| centre.max((count - 1) as f64 - centre);
                to_edge(centre.0, image.width).max(to_edge(centre.1, image.height)) / samples_per_pitch
                    * self.turned_square()
            }
        };
        plain * self.influence_scale
    }

    /// How far along either of the beam's axes the farthest actuator lies.
    pub fn extent_pitches(&self) -> f64 {
        let (x, y) = self.offset_pitches;
        -centred(0, self.actuators) * self.turned_square() + x.abs().max(y.abs())
    }

    /// How much wider than a square on the mirror its box in the beam is.
    fn turned_square(&self) -> f64 {
        let [column, row] = self.steps();
        (column.0.abs() + row.0.abs()).max(column.1.abs() + row.1.abs())
    }
}
