//! The optical model that plugins consult.

use std::any::Any;
use std::sync::Arc;

use crate::{Command, Complex64, Jacobian, Layout, Result};

/// The instrument as its operators know it, without aberrations. Fields are in √contrast.
pub trait Model: Any + Send + Sync {
    /// Its sizes, positions and limits.
    fn layout(&self) -> &Layout;

    /// The field at the dark-hole pixels of one band.
    fn band_field(&self, command: &Command, band: usize) -> Vec<Complex64>;

    /// The field at the dark-hole pixels, band after band.
    fn field(&self, command: &Command) -> Vec<Complex64> {
        (0..self.layout().bands.len()).flat_map(|band| self.band_field(command, band)).collect()
    }

    /// The field at every pixel of the camera in one band, row by row.
    fn camera_field(&self, command: &Command, band: usize) -> Vec<Complex64>;

    /// The derivative of [`Model::field`] per nanometre of each actuator, about `command`.
    fn jacobian(&self, command: &Command) -> Jacobian;

    /// The contrast at the dark-hole pixels, band after band, of a source as bright as the star at
    /// this (x, y) in λ₀/D, with flat mirrors.
    fn point_source(&self, position: (f64, f64)) -> Vec<f64>;

    /// The same instrument with one correction applied to each mirror.
    fn corrected(&self, corrections: &[MirrorCorrection]) -> Result<Arc<dyn Model>>;
}

/// How a mirror differs from its model.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct MirrorCorrection {
    /// A factor on each actuator's gain, row by row.
    pub gains: Vec<f64>,
    /// Added to the mirror's offset.
    pub offset_pitches: (f64, f64),
    /// Added to the mirror's rotation.
    pub rotation_deg: f64,
}

impl MirrorCorrection {
    /// The correction that changes nothing on a mirror with this many actuators.
    pub fn none(actuators: usize) -> Self {
        Self { gains: vec![1.0; actuators], offset_pitches: (0.0, 0.0), rotation_deg: 0.0 }
    }
}
