//! What an estimator knows.

use std::sync::Arc;

use crate::linalg::{Mat, MatRef};
use crate::{Basis, Complex64, Jacobian, Layout, MirrorCorrection, Model};

/// The field in the dark hole with the mirrors at the control command, and whatever else the
/// estimator can tell. Only the field and its variance are required.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Estimate {
    /// The star's field over (band, mode, pixel). It has one mode, unless it is of a [mixture](crate::Context::mixed).
    pub field: Vec<Complex64>,
    /// The expected |error|² of each sample, in contrast.
    pub variance: Vec<f64>,
    /// The covariance between samples.
    pub covariance: Option<Covariance>,
    /// Whether it was fitted to all pixels together, so that its error is speckle like the mirrors' own and not
    /// noise from pixel to pixel. A `covariance` implies it: see [`Estimate::is_joint`].
    pub fits_jointly: bool,
    /// Light that does not interfere with the star's.
    pub incoherent: Option<Incoherent>,
    /// A better Jacobian than the model's first, which probes and controller will then use.
    pub jacobian: Option<Arc<Jacobian>>,
    /// Whether it takes the field to be linear in each step, although it renews the Jacobian. The controllers then
    /// do not lean on dim actuators, whose large strokes it could not follow.
    pub takes_steps_as_linear: bool,
    /// How far a step's real field is expected to differ from the Jacobian's, as an rms fraction.
    pub model_error: Option<f64>,
    /// Whether each actuator's own error is being learned. The light that their errors scatter then also calibrates the
    /// mirrors, so the controllers step more boldly.
    pub learns_actuators: bool,
    /// How far the last frames departed from its expectation over what it allowed for, as a ratio of squares: 1 for
    /// a consistent filter, and more for one that is overconfident.
    pub consistency: Option<f64>,
    /// How far an adaptive filter has scaled its noise. `consistency` is measured against the scaled noise, so
    /// a misfit that lasts shows here and not there.
    pub noise_scales: Option<NoiseScales>,
    /// What has been learned about each mirror, relative to the context's model.
    pub corrections: Option<Vec<MirrorCorrection>>,
    /// The model whose own field this is, while a fit of the instrument leads. The loop makes it the context's.
    pub fitted: Option<FittedModel>,
    /// For each sample, the contrast in the modes that `field` leaves out. The loop adds it where there are any.
    pub(crate) other_modes: Vec<f64>,
}

impl Estimate {
    /// What the built-in controllers and probes take `model_error` to be where it is not given.
    pub const USUAL_MODEL_ERROR: f64 = 0.2;

    /// An estimate of the field alone.
    pub fn new(field: Vec<Complex64>, variance: Vec<f64>) -> Self {
        Self {
            field,
            variance,
            covariance: None,
            fits_jointly: false,
            incoherent: None,
            jacobian: None,
            takes_steps_as_linear: false,
            model_error: None,
            learns_actuators: false,
            consistency: None,
            noise_scales: None,
            corrections: None,
            fitted: None,
            other_modes: Vec::new(),
        }
    }

    /// How many modes it has, if it has a field and a variance for each pixel and band of every one.
    pub fn modes(&self, layout: &Layout) -> Option<usize> {
        let (samples, each) = (self.field.len(), layout.hole_pixels() * layout.bands.len());
        samples.checked_div(each).filter(|modes| [samples, self.variance.len()] == [modes * each; 2])
    }

    /// Whether it is marked as `fits_jointly` or has a covariance.
    pub fn is_joint(&self) -> bool {
        self.fits_jointly || self.covariance.is_some()
    }

    /// The expected mean contrast of the star's light: that of the field, and its uncertainty.
    pub fn contrast(&self, layout: &Layout) -> f64 {
        layout.mean(self.sample_contrasts())
    }

    /// The same for each sample, with all the fields of a mixture.
    pub(crate) fn sample_contrasts(&self) -> Vec<f64> {
        let own = self.field.iter().zip(&self.variance).map(|(field, variance)| field.norm_sqr() + variance);
        own.enumerate().map(|(sample, own)| own + self.rest_of_mixture(sample)).collect()
    }

    /// The contrast of a sample's other fields.
    pub(crate) fn rest_of_mixture(&self, sample: usize) -> f64 {
        self.other_modes.get(sample).copied().unwrap_or(0.0)
    }
}

/// A model that has been fitted to a run's frames.
#[derive(Clone)]
#[non_exhaustive]
pub struct FittedModel {
    /// As [`Fittable::with_parameters`](crate::Fittable::with_parameters) gave it.
    pub model: Arc<dyn Model>,
    /// The frames that it rests on.
    pub frames: usize,
    /// Whether it will not be fitted again, so that its Jacobian is worth a matrix.
    pub is_final: bool,
}

impl FittedModel {
    /// A model that rests on so many frames.
    pub fn new(model: Arc<dyn Model>, frames: usize, is_final: bool) -> Self {
        Self { model, frames, is_final }
    }
}

impl std::fmt::Debug for FittedModel {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "FittedModel({} frames)", self.frames)
    }
}

/// What an adaptive filter has had to assume, beyond its settings, to explain its frames.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct NoiseScales {
    /// The factor on the part of Q that comes from the mirrors' errors.
    pub process: f64,
    /// The factor on R.
    pub measurement: f64,
    /// The random walk of the surface at each actuator that has been added to Q.
    pub drift_nm2_per_s: f64,
}

impl NoiseScales {
    /// The factors on Q and R, and the added drift.
    pub fn new(process: f64, measurement: f64, drift_nm2_per_s: f64) -> Self {
        Self { process, measurement, drift_nm2_per_s }
    }
}

/// The covariance of a field's coefficients in a [`Basis`].
#[derive(Clone, Debug)]
pub struct Covariance {
    basis: Arc<Basis>,
    values: Arc<[f64]>,
}

impl Covariance {
    /// Wraps a symmetric matrix, given row by row.
    ///
    /// # Panics
    /// If it is not as wide and high as the basis's rank.
    pub fn new(basis: Arc<Basis>, values: Vec<f64>) -> Self {
        assert_eq!(values.len(), basis.rank().pow(2), "a covariance must match its basis");
        Self { basis, values: values.into() }
    }

    /// The basis that it refers to.
    pub fn basis(&self) -> &Arc<Basis> {
        &self.basis
    }

    /// The matrix, row by row.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The matrix, for `darkhole-linalg`.
    pub fn matrix(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.values, self.basis.rank(), self.basis.rank())
    }

    /// Wraps a matrix of `darkhole-linalg`.
    pub fn from_matrix(basis: Arc<Basis>, matrix: &Mat<f64>) -> Self {
        let rank = basis.rank();
        Self::new(basis, (0..rank).flat_map(|column| &matrix.col_as_slice(column)[..rank]).copied().collect())
    }
}

/// Planets, dust and stray light in the dark hole.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Incoherent {
    /// The contrast of each sample.
    pub contrast: Vec<f64>,
    /// The variance of each of those, in contrast².
    pub variance: Vec<f64>,
}

impl Incoherent {
    /// An estimate with its variance.
    pub fn new(contrast: Vec<f64>, variance: Vec<f64>) -> Self {
        Self { contrast, variance }
    }
}
