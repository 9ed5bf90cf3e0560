//! The optical model that plugins consult.

use std::any::Any;
use std::sync::Arc;

use crate::{Command, Complex64, Error, HolePixel, Jacobian, Layout, Readout, Result, Shot, State};

/// The instrument as its operators know it. Fields are in √contrast.
pub trait Model: Any + Send + Sync {
    /// Its sizes, positions and limits.
    fn layout(&self) -> &Layout;

    /// Whether it knows the field itself. If not, its fields are only the change from flat mirrors.
    fn knows_field(&self) -> bool {
        true
    }

    /// What its user should know about it, though that does not stop a run.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// The field at the dark-hole pixels of one band.
    fn band_field(&self, command: &Command, band: usize) -> Vec<Complex64>;

    /// The field at the dark-hole pixels, band after band.
    fn field(&self, command: &Command) -> Vec<Complex64> {
        (0..self.layout().bands.len()).flat_map(|band| self.band_field(command, band)).collect()
    }

    /// The field at every pixel of the camera in one band, row by row. It is NaN where it is not known.
    fn camera_field(&self, command: &Command, band: usize) -> Vec<Complex64>;

    /// The derivative of [`Model::field`] per nanometre of each actuator, about `command`.
    fn jacobian(&self, command: &Command) -> Jacobian;

    /// The same where only a few products are wanted, so that a matrix would not repay its cost.
    fn jacobian_operator(&self, command: &Command) -> Jacobian {
        self.jacobian(command)
    }

    /// The share of a random shape's field that the Jacobian is known to miss, where no gain or motion of the mirrors
    /// accounts for that. The built-in controllers then leave the modes alone that are too weak to be believed.
    fn jacobian_error(&self) -> f64 {
        0.0
    }

    /// The contrast at the dark-hole pixels, band after band, of a source as bright as the star at
    /// this (x, y) in λ₀/D, with flat mirrors.
    fn point_source(&self, position: (f64, f64)) -> Vec<f64>;

    /// The same instrument with one correction applied to each mirror.
    fn corrected(&self, corrections: &[MirrorCorrection]) -> Result<Arc<dyn Model>>;

    /// Where a frame is the sum of several fields' intensities, as through a wide filter, the model of all those
    /// fields. Its layout is [`Layout::mixed`]. This model is then the one field that stands for them.
    fn mixture(&self) -> Option<Arc<dyn Model>> {
        None
    }

    /// Its physical parameters, if it has any that frames can set.
    fn fittable(&self) -> Option<&dyn Fittable> {
        None
    }
}

/// A model whose parameters a loop can fit to its frames. They are named changes from the recipe's instrument.
pub trait Fittable {
    /// Those that it has. They are empty for the recipe's instrument.
    fn parameters(&self) -> &State;

    /// The recipe's instrument with these, and with no corrections. It has the aberrations that they describe.
    fn with_parameters(&self, parameters: &State) -> Result<Arc<dyn Model>>;

    /// Itself, for its mean field alone, with these pixels for a hole. They are in the order of a frame.
    fn over_pixels(&self, pixels: Vec<HolePixel>) -> Result<Arc<dyn Model>>;

    /// Whether its Lyot stop passes a wave that puts fringes on the speckles, which the camera resolves.
    fn makes_fringes(&self) -> bool;

    /// All of the next [`fit`](Self::fit) that needs no counts of the `shots` that follow these `frames`.
    fn prepare_fit(&self, frames: &[(Shot, Readout)], shots: &[Shot], memory: &State) -> Result<PreparedFit>;

    /// Fits `frames`, which begin with those of the last call. `memory` is what that left, or empty. What was `prepared`
    /// saves time, and never changes the result.
    fn fit(&self, frames: &[(Shot, Readout)], memory: &mut State, prepared: Option<PreparedFit>) -> Result<Fit>;
}

/// What a model has worked out for its fit while the camera exposed.
pub type PreparedFit = Box<dyn Any + Send + Sync>;

/// What [`Fittable::fit`] has made of its frames.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// The most probable ones.
    pub parameters: State,
    /// The contrast of the hole's field that the model missed in the new frames, before it was fitted to them.
    pub innovation: f64,
    /// The same afterwards.
    pub residual: f64,
}

impl Fit {
    /// Parameters, with the contrast that was missed before and after.
    pub fn new(parameters: State, innovation: f64, residual: f64) -> Self {
        Self { parameters, innovation, residual }
    }
}

/// How a mirror differs from its model.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct MirrorCorrection {
    /// A factor on each actuator's gain, row by row.
    pub gains: Vec<f64>,
    /// Added to the mirror's offset.
    pub offset_pitches: (f64, f64),
    /// Added to the mirror's rotation.
    pub rotation_deg: f64,
    /// How well the mirror is known with all that, if its estimator can tell.
    pub uncertainty: Option<MirrorUncertainty>,
}

/// The rms errors that are left in a mirror's model, each with all the others unknown, and their correlations.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct MirrorUncertainty {
    /// Of its offset, along x and y.
    pub offset_pitches: (f64, f64),
    /// Of its rotation.
    pub rotation_deg: f64,
    /// Of the factor that all its gains share.
    pub shared_gain: f64,
    /// Of each actuator's own gain, as a share of it, row by row.
    pub gains: Vec<f64>,
    /// Each of its [`shared`](Self::shared) errors' correlations with those of every mirror in turn. Empty if there are none.
    #[serde(default)]
    pub correlations: Vec<f64>,
}

impl MirrorUncertainty {
    /// The number of errors that all of a mirror's actuators share.
    pub const SHARED: usize = 4;
    /// It is far more than any prior, in each of the units.
    const UNKNOWN: f64 = 100.0;

    /// That of a mirror with this many actuators, of which nothing is known.
    pub fn unknown(actuators: usize) -> Self {
        let rms = Self::UNKNOWN;
        Self {
            offset_pitches: (rms, rms),
            rotation_deg: rms,
            shared_gain: rms,
            gains: vec![rms; actuators],
            correlations: Vec::new(),
        }
    }

    /// The rms of its offset along x and y, its rotation and its shared gain.
    pub fn shared(&self) -> [f64; Self::SHARED] {
        [self.offset_pitches.0, self.offset_pitches.1, self.rotation_deg, self.shared_gain]
    }

    /// Sets the correlations of all the `mirrors` from the `covariance` of two of their shared errors, which are numbered
    /// mirror after mirror. One that has no variance has no correlation.
    pub fn correlate(mirrors: &mut [Self], covariance: impl Fn(usize, usize) -> f64) {
        let count = Self::SHARED * mirrors.len();
        let correlation = |row: usize, column: usize| {
            let scale = (covariance(row, row) * covariance(column, column)).sqrt();
            if scale > 0.0 { (covariance(row, column) / scale).clamp(-1.0, 1.0) } else { 0.0 }
        };
        let all: Vec<f64> = (0..count * count).map(|at| correlation(at / count, at % count)).collect();
        mirrors
            .iter_mut()
            .zip(all.chunks(Self::SHARED * count))
            .for_each(|(mirror, own)| mirror.correlations = own.to_vec());
    }

    /// The correlation of two shared errors, as [`Self::correlate`] numbers them.
    pub fn correlation(mirrors: &[Self], row: usize, column: usize) -> f64 {
        let (own, count) = (&mirrors[row / Self::SHARED].correlations, Self::SHARED * mirrors.len());
        if own.len() == Self::SHARED * count {
            own[row % Self::SHARED * count + column]
        } else {
            f64::from(row == column)
        }
    }

    /// Its fields in order.
    pub fn to_numbers(&self) -> Vec<f64> {
        [&self.shared()[..], &self.gains, &self.correlations].concat()
    }

    /// The inverse of [`Self::to_numbers`], if they suit a mirror with this many actuators.
    pub fn from_numbers(numbers: &[f64], actuators: usize) -> Option<Self> {
        let (sizes, correlations) = numbers.split_at_checked(Self::SHARED + actuators)?;
        let (&[x, y, rotation_deg, shared_gain], gains) = sizes.split_first_chunk()?;
        let is_valid = sizes.iter().all(|rms| (0.0..=Self::UNKNOWN).contains(rms))
            && correlations.len().is_multiple_of(Self::SHARED.pow(2))
            && correlations.iter().all(|correlation| correlation.abs() <= 1.0);
        let (gains, correlations) = (gains.to_vec(), correlations.to_vec());
        is_valid.then_some(Self { offset_pitches: (x, y), rotation_deg, shared_gain, gains, correlations })
    }
}

impl MirrorCorrection {
    /// The correction that changes nothing on a mirror with this many actuators.
    pub fn none(actuators: usize) -> Self {
        Self { gains: vec![1.0; actuators], offset_pitches: (0.0, 0.0), rotation_deg: 0.0, uncertainty: None }
    }

    /// Refuses corrections that are not finite, or do not match mirrors with these numbers of actuators.
    pub fn check(corrections: &[Self], actuators: impl Iterator<Item = usize>) -> Result<()> {
        if !corrections.iter().map(|correction| correction.gains.len()).eq(actuators) {
            return Err(Error::input("the corrections do not match the mirrors")
                .advise("give one for each mirror, with a gain for each actuator"));
        }
        let is_finite = |correction: &Self| {
            let registration = [correction.offset_pitches.0, correction.offset_pitches.1, correction.rotation_deg];
            correction.gains.iter().chain(&registration).all(|value| value.is_finite())
        };
        if corrections.iter().all(is_finite) {
            Ok(())
        } else {
            Err(Error::numerical("a mirror's correction is not finite"))
        }
    }
}
