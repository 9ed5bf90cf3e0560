//! P: what the cycle asks of a covariance, however it is held.

use darkhole_core::{Command, Complex64, Context, Estimate, Result, SensorReading, State};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::measurement::{Fields, Measurement, Rows};
use super::mirrors::Mirrors;
use super::options::Options;
use super::process_noise::Noise;
use super::start::Start;
use super::transition::Phi;

/// The covariance of the errors of the field, of the incoherent light and of the learned mirrors.
pub(super) trait Covariance: Sized + Send + Sync + 'static {
    /// Its part that one measurement depends on.
    type Prior: Send + Sync;
    /// K, for one H and R.
    type Gain: Send + Sync;
    /// K ν, in its own terms.
    type Update: Send;

    /// Whether it refers to the Jacobian's basis.
    const NEEDS_BASIS: bool;
    /// Whether it fits the probes' errors, so that a measurement is worth linearising again.
    const RELINEARISES: bool;
    /// Whether it combines pixels, so that R must allow for the errors which neighbours share, and adaptation needs
    /// an ensemble.
    const FITS_JOINTLY: bool;

    /// P at the start, with the incoherent light still certain. It may move the start's field to suit it.
    fn new(start: &mut Start, mirrors: &Mirrors, options: &Options, context: &Context<'_>) -> Result<Self>;

    /// What the errors of the learned mirrors do over a step; and, unless `error_scale` is `None`, the Q of the others.
    fn step(&mut self, step: &Command, error_scale: Option<f64>, mirrors: &Mirrors) -> Result<()>;

    /// P ← Φ P Φᵀ.
    fn carry(&mut self, phi: &Phi, elapsed_s: f64, mirrors: &Mirrors);

    /// P ← P + Q.
    fn add(&mut self, noise: &Noise, mirrors: &Mirrors) -> Result<()>;

    /// Adds to the variance of each sample's incoherent light.
    fn doubt_light(&mut self, variances: &[f64]);

    /// Multiplies the field's part.
    fn widen(&mut self, factor: f64);

    /// Folds in another sensor's readings, if it can.
    fn read_sensor(&mut self, _: &[&SensorReading], _: &Mirrors, _: &Context<'_>) -> Result<Option<Correction>>;

    /// What it expects of a measurement's unknowns. `error_scale` multiplies the variance of the errors not learned.
    fn prior(&self, measurement: &Measurement, error_scale: f64, mirrors: &Mirrors) -> Result<(Self::Prior, Doubts)>;

    /// K = P Hᵀ (H P Hᵀ + R)⁻¹.
    fn gain(
        &self,
        prior: &Self::Prior,
        measurement: &Measurement,
        rows: &Rows,
        mirrors: &Mirrors,
    ) -> Result<Self::Gain>;

    /// K ν for the real innovation, and for those of some twins.
    fn solve(&self, problem: &Problem<'_, Self>, innovation: &[f64], mirrors: &Mirrors) -> Solution<Self::Update>;

    /// Moves a solution from the most probable unknowns to their mean, where h is curved.
    fn move_to_mean(&self, _problem: &Problem<'_, Self>, _solution: &mut Solution<Self::Update>) {}

    /// vᵀ Q v for each pull v, of the real frames first: for the mirrors' Q since the last update, at a scale of 1,
    /// and for that of 1 nm² of drift.
    fn weigh(&mut self, measurement: &Measurement, pulls: &[Fields], mirrors: &Mirrors) -> Vec<[f64; 2]>;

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
pub(super) struct Doubts {
    /// What the fit can find.
    pub fitted: Vec<f64>,
    /// What it cannot, which counts as noise.
    pub unfitted: Vec<f64>,
}

/// One linearisation of a measurement, ready to be solved.
pub(super) struct Problem<'a, C: Covariance> {
    pub measurement: &'a Measurement,
    pub prior: &'a C::Prior,
    pub rows: &'a Rows,
    pub gain: &'a C::Gain,
    /// The stream that the twins' chances are drawn from.
    pub stream: u64,
}

/// What a gain makes of an innovation ν.
pub(super) struct Fit {
    /// K ν.
    pub change: Fields,
    /// ν − H K ν, in units of each row's noise.
    pub residuals: Vec<f64>,
}

/// A made-up bench whose errors are drawn from P and R, put through the same gain. It shows what an honest filter
/// would see, for the price of a solve and not of an inverse.
pub(super) struct Twin {
    pub fit: Fit,
    /// Its errors after the fit: a draw from P⁺.
    pub left: Fields,
}

pub(super) struct Solution<U> {
    pub real: Fit,
    pub twins: Vec<Twin>,
    pub update: U,
}

/// A change of the state.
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
