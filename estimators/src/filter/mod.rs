//! The filter behind `Kalman`, `Iekf` and `IntensityEkf`.
//!
//! It keeps the paper's full covariance, but in the Jacobian's low-rank basis. [`Options`] switch on
//! what the later filters add: the nonlinear model, learning, and raw frames.

mod belief;
mod checkpoint;
pub(crate) mod dynamics;
mod effects;
mod gain;
mod linearisation;
mod mirrors;
pub(crate) mod options;
mod parameters;
mod running;
mod sensor;
mod solver;
mod tuning;
mod window;

use darkhole_core::{
    Capabilities, Capability, Context, Error, Estimate, Estimator, Frame, Layout, Result, Shot, State, linalg,
};

use dynamics::Dynamics;
use options::{Learn, Options};
use running::Running;

/// The most numbers in a state. Its covariance then takes 1.2 GB.
const LARGEST_STATE: usize = 12_000;

pub(crate) struct LowRankFilter {
    options: Options,
    dynamics: Dynamics,
    /// It starts at the first call, when the Jacobian and the contrast are known.
    running: Option<Running>,
}

/// Refuses a hole whose state, by a rough count, is too large for a full covariance.
pub(crate) fn check_size(options: &Options, layout: &Layout) -> Result<()> {
    // Each (λ/D)² holds about one speckle, and the hole's edges let in as much again.
    let speckles = layout.hole.len() as f64 / layout.camera.pixels_per_lambda_d.powi(2);
    let rank = ((4.0 * speckles) as usize).min(2 * layout.hole.len()).min(2 * layout.actuators()) * layout.bands.len();
    let per_actuator = [Learn::Gains, Learn::Phases].iter().filter(|what| options.learn.contains(what)).count();
    let size =
        rank + per_actuator * layout.actuators() + if options.has_incoherent_state() { layout.samples() } else { 0 };
    if size <= LARGEST_STATE {
        return Ok(());
    }
    let gigabytes = (size * size * 8) as f64 / 1e9;
    Err(Error::input(format!("its state of about {size} numbers needs a covariance of {gigabytes:.1} GB"))
        .advise("use a smaller dark hole or fewer bands, learn less, or use `Kalman(covariance: PerPixel)`"))
}

impl LowRankFilter {
    pub fn new(options: Options, layout: &Layout) -> Result<Self> {
        check_size(&options, layout)?;
        let dynamics = Dynamics::new(&options.transition, layout).map_err(|error| error.within("transition"))?;
        Ok(Self { options, dynamics, running: None })
    }

    /// Gives `work` the running filter, carried forward to the mirrors' present command.
    fn with_running<T: Send>(
        &mut self,
        context: &Context<'_>,
        work: impl FnOnce(&mut Running, &Dynamics) -> Result<T> + Send,
    ) -> Result<T> {
        linalg::in_pool(|| {
            let running = match &mut self.running {
                Some(running) => running,
                None => self.running.insert(Running::start(&self.options, None, context)?),
            };
            running.move_to(context)?;
            work(running, &self.dynamics)
        })
    }
}

impl Estimator for LowRankFilter {
    fn prepare(&mut self, context: &Context<'_>, shots: &[Shot]) -> Result<()> {
        self.with_running(context, |running, dynamics| running.prepare(shots, dynamics, context))
    }

    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        self.with_running(context, |running, dynamics| running.update(frames, dynamics, context))
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.with_running(context, |running, _| Ok(Some(running.estimate())))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new()
            .giving([Capability::COVARIANCE, Capability::SHARED_BANDS])
            .giving(self.options.raw_frames.then_some(Capability::SINGLE_FRAMES))
    }

    fn save(&self) -> State {
        self.running.as_ref().map_or_else(State::new, Running::save)
    }

    fn restore(&mut self, context: &Context<'_>, state: &State) -> Result<()> {
        self.running = if state.is_empty() { None } else { Some(Running::restore(&self.options, context, state)?) };
        Ok(())
    }
}
