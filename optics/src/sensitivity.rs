//! The matrix of an error budget, and the tolerances that follow from it.

use std::sync::Arc;

use darkhole_core::{Command, Disturbances, Result};
use darkhole_linalg::{self as linalg, Mat};

use crate::{Optics, Segments, WavefrontMode, WavefrontModes};

/// The times that are searched, as powers of two of a second: from a microsecond to thirty years.
const OCTAVES: std::ops::RangeInclusive<i32> = -20..=30;

/// How the hole answers to small amounts of some modes.
pub struct Sensitivity {
    /// Those of the instrument's disturbances, or else its segments' pistons.
    pub modes: Arc<[WavefrontMode]>,
    /// M = Re(Gᴴ W G), in contrast per nm². The coefficients a add a field whose mean contrast is aᵀ M a.
    pub matrix: Mat<f64>,
    disturbances: Disturbances,
}

impl Optics {
    /// About `command`. `None` if there are neither disturbances nor segments.
    pub fn sensitivity(&self, command: &Command) -> Result<Option<Sensitivity>> {
        let modes = if self.disturbed_modes.is_empty() {
            let Ok(pistons) = WavefrontModes::Pistons(Segments::default()).sampled(&self.instrument.pupil) else {
                return Ok(None);
            };
            pistons.into()
        } else {
            Arc::clone(&self.disturbed_modes)
        };
        let (sizes, mut weighted) = (Vec::from_iter(self.layout.weights().into_iter().map(f64::sqrt)), Vec::new());
        for field in self.mode_fields(command, &modes)? {
            weighted.extend(field.iter().zip(&sizes).flat_map(|(sample, size)| [size * sample.re, size * sample.im]));
        }
        let matrix = linalg::gram(linalg::matrix(&weighted, 2 * sizes.len()).transpose());
        Ok(Some(Sensitivity { modes, matrix, disturbances: self.layout.disturbances.clone() }))
    }
}

impl Sensitivity {
    /// The matrix's diagonal.
    pub fn contrasts_per_nm2(&self) -> impl Iterator<Item = f64> {
        (0..self.modes.len()).map(|mode| self.matrix[(mode, mode)])
    }

    /// The rms of each mode at which they add `contrast` in equal shares, if they are independent.
    pub fn tolerances_nm(&self, contrast: f64) -> Vec<f64> {
        self.contrasts_per_nm2().map(|per_nm2| (contrast / self.modes.len() as f64 / per_nm2).sqrt()).collect()
    }

    /// The mean contrast that the disturbances add in this time: trace(M C), where C is the covariance of their change.
    pub fn contrast_after(&self, seconds: f64) -> f64 {
        self.contrasts_per_nm2().zip(self.disturbances.variances_nm2(seconds)).map(|(per_nm2, nm2)| per_nm2 * nm2).sum()
    }

    /// The time in which they first add `contrast`, if they ever do.
    pub fn seconds_to(&self, contrast: f64) -> Option<f64> {
        let is_reached = |seconds: f64| self.contrast_after(seconds) >= contrast;
        let above = OCTAVES.map(|octave| 2_f64.powi(octave)).find(|&seconds| is_reached(seconds))?;
        Some(linalg::threshold(above / 2.0, above, is_reached))
    }
}
