//! P: what the cycle asks of a covariance, whatever its form.

use darkhole_core::{Command, Complex64, Context, Estimate, Result, SensorReading, State};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use super::measurement::{Fields, Measurement, Rows};
use super::mirrors::Mirrors;
use super::options::Options;
use super::process_noise::Noise;
use super::start::Start;
use super::transition::Phi;

/// The covariance of the errors of the field, of the incoherent light and of the learned mirrors.
pub(super) trait Covariance: Sized + Send + Sync + 'static {
    /// The part of P that one measurement depends on.
    type Prior: Send + Sync;
    /// K, for one H and R.
    type Gain: Send + Sync;
    /// K ν, in the form's own coordinates.
    type Update: Send;

    /// The part of a checkpoint that holds it.
    const NAME: &str;
    /// Whether it refers to the Jacobian's basis.
    const NEEDS_BASIS: bool;
    /// Whether it fits the probes' errors, so that a measurement is worth linearising again.
    const RELINEARISES: bool;
    /// Whether it combines pixels, so that R must allow for the errors which neighbours share, and adaptation needs
    /// an ensemble.
    const FITS_JOINTLY: bool;

    /// P at the start, with no variance yet for the incoherent light. It may move the start's field to suit it.
    fn new(start: &mut Start, mirrors: &Mirrors, options: &Options, context: &Context<'_>) -> Result<Self>;

    /// The time update for a step: P follows the errors of the learned mirrors, and, unless `error_scale` is `None`,
    /// gains the Q of the errors that are not learned.
    fn step(&mut self, step: &Command, error_scale: Option<f64>, mirrors: &Mirrors) -> Result<()>;

    /// P ← Φ P Φᵀ.
    fn apply_transition(&mut self, phi: &Phi, elapsed_s: f64, mirrors: &Mirrors);

    /// P ← P + Q.
    fn add(&mut self, noise: &Noise, mirrors: &Mirrors) -> Result<()>;

    /// Adds to the variance of each sample's incoherent light.
    fn add_light_noise(&mut self, variances: &[f64]);

    /// Covariance inflation: multiplies the field's part of P.
    fn inflate(&mut self, factor: f64);

    /// Folds in another sensor's readings, if it can.
    fn read_sensor(&mut self, _: &[&SensorReading], _: &Mirrors, _: &Context<'_>) -> Result<Option<Correction>> {
        Ok(None)
    }

    /// The prior of a measurement's unknowns. `error_scale` multiplies the variance of the errors not learned.
    fn prior(
        &self,
        measurement: &Measurement,
        error_scale: f64,
        mirrors: &Mirrors,
    ) -> Result<(Self::Prior, PriorVariances)>;

    /// K = P Hᵀ (H P Hᵀ + R)⁻¹.
    fn gain(
        &self,
        prior: &Self::Prior,
        measurement: &Measurement,
        rows: &Rows,
        mirrors: &Mirrors,
    ) -> Result<Self::Gain>;

    /// K ν for the real innovation, and for those of an ensemble.
    fn solve(&self, problem: &Problem<'_, Self>, innovation: &[f64], mirrors: &Mirrors) -> Solution<Self::Update>;

    /// Moves a solution from the most probable unknowns to their mean, where h is curved.
    fn move_to_mean(&self, _problem: &Problem<'_, Self>, _solution: &mut Solution<Self::Update>) {}

    /// vᵀ Q v for each gradient v = Hᵀ S⁻¹ ν, the real frames' first: for the mirrors' Q since the last update, at a
    /// scale of 1, and for that of 1 nm² of drift.
    fn weigh(&mut self, measurement: &Measurement, gradients: &[Fields], mirrors: &Mirrors) -> Vec<[f64; 2]>;

    /// P ← (I − K H) P.
    fn condition(
        &mut self,
        prior: Self::Prior,
        gain: Self::Gain,
        update: Self::Update,
        mirrors: &Mirrors,
    ) -> Result<Correction>;

    /// Ends an iteration, so that Q is summed afresh.
    fn finish(&mut self);

    /// The variance of each learned error.
    fn learned_variances(&self) -> Vec<f64>;

    /// The covariance of two learned errors, of those that a whole mirror shares.
    fn shared_covariance(&self) -> impl Fn(usize, usize) -> f64 {
        let variances = self.learned_variances();
        move |first, second| if first == second { variances[first] } else { 0.0 }
    }

    /// The rms relative error of an actuator's field.
    fn model_error(&self, error_scale: f64, mirrors: &Mirrors) -> f64 {
        mirrors.actuator_error(&self.learned_variances(), error_scale)
    }

    /// The variance of each sample's incoherent light.
    fn light_variances(&self) -> Vec<f64>;

    /// The estimate that has this field.
    fn estimate(&self, field: Vec<Complex64>, mirrors: &Mirrors) -> Estimate;

    fn save(&self) -> State;

    fn restore(&mut self, state: &State, mirrors: &Mirrors) -> Result<()>;
}

/// The mean |error|² of each of a measurement's unknown fields.
#[derive(Clone)]
pub(super) struct PriorVariances {
    /// The part that the fit estimates.
    pub fitted: Vec<f64>,
    /// The rest, which counts as measurement noise.
    pub unfitted: Vec<f64>,
}

/// One linearisation of a measurement, ready to be solved.
pub(super) struct Problem<'a, C: Covariance> {
    pub measurement: &'a Measurement,
    pub prior: &'a C::Prior,
    pub rows: &'a Rows,
    pub gain: &'a C::Gain,
    /// The random stream of the ensemble's draws.
    pub stream: u64,
}

/// What a gain makes of an innovation ν.
pub(super) struct Fit {
    /// K ν.
    pub change: Fields,
    /// ν − H K ν, in units of each row's noise.
    pub residuals: Vec<f64>,
}

/// An ensemble member: errors drawn from P and R, and put through the same gain as the real frames. It shows the
/// statistics of a consistent filter, at the cost of a solve and not of an inverse.
pub(super) struct Member {
    pub fit: Fit,
    /// Its errors after the fit: a draw from P⁺.
    pub left: Fields,
}

pub(super) struct Solution<U> {
    pub real: Fit,
    pub ensemble: Vec<Member>,
    pub update: U,
}

/// A change of the state.
#[derive(Serialize, Deserialize)]
pub(super) struct Correction {
    pub field: Vec<Complex64>,
    pub light: Vec<f64>,
    pub learned: Vec<f64>,
}

/// Endless independent signs, the same for the same stream. Only their variance of 1 matters.
pub(super) fn signs(stream: u64) -> impl Iterator<Item = f64> {
    let mut random = ChaCha8Rng::seed_from_u64(stream);
    std::iter::repeat_with(move || random.random::<u64>())
        .flat_map(|bits| (0..64).map(move |bit| if bits >> bit & 1 == 1 { 1.0 } else { -1.0 }))
}
