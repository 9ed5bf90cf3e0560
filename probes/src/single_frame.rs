//! One frame in each iteration.

use darkhole_core::{
    Capabilities, Capability, Context, Plugin, Probe, ProbeStrategy, Result, Setup, State, register, settings,
};

use crate::brightness;
use crate::design::Designer;
use crate::forecast::Exposure;

settings! {
    /// One probed frame in each iteration, chosen from the filter's covariance. Intensity alone
    /// leaves the field's sign open, so it starts with pairs, and falls back to one whenever the
    /// innovations are too large.
    struct SingleFrameSettings {
        /// The iterations at the start that take a pair.
        warm_up_pairs: usize = 2 => 0..=1000,
        /// Take a pair after an iteration whose consistency figure is above this.
        fall_back_above: f64 = 3.0 => 1.0..=1e6,
        /// The gradient steps that improve each probe.
        search_steps: usize = 8 => 0..=1000,
    }
}

struct SingleFrame {
    settings: SingleFrameSettings,
    designer: Designer,
    /// The iteration that it began in, which is not 0 in a later stage.
    first_iteration: Option<usize>,
}
register!(ProbeStrategy: SingleFrame);

impl Plugin for SingleFrame {
    type Settings = SingleFrameSettings;

    fn build(settings: &SingleFrameSettings, setup: &Setup) -> Result<Self> {
        Ok(Self {
            settings: settings.clone(),
            designer: Designer::new(setup.seed, settings.search_steps),
            first_iteration: None,
        })
    }
}

impl ProbeStrategy for SingleFrame {
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>> {
        let SingleFrameSettings { warm_up_pairs, fall_back_above, .. } = self.settings;
        let is_warming_up = context.iteration < *self.first_iteration.get_or_insert(context.iteration) + warm_up_pairs;
        if is_warming_up || is_lost(context, fall_back_above) {
            self.designer.probes(1, Exposure::Pair, brightness::for_pairs(context), context)
        } else {
            self.designer.probes(1, Exposure::Single, brightness::for_single_frames(context), context)
        }
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().needing([Capability::SINGLE_FRAMES, Capability::JOINT])
    }

    fn save(&self) -> State {
        State::new().with_value("first_iteration", &self.first_iteration)
    }

    fn restore(&mut self, _: &Context<'_>, state: &State) -> Result<()> {
        self.first_iteration = state.value("first_iteration")?;
        Ok(())
    }
}

/// Whether the last innovations were too large for a single frame to tell the field's sign.
pub(crate) fn is_lost(context: &Context<'_>, consistency: f64) -> bool {
    context.prediction.and_then(|estimate| estimate.consistency).is_some_and(|ratio| ratio > consistency)
}
