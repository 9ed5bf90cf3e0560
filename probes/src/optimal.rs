//! Pairs chosen from the filter's covariance.

use darkhole_core::{
    Capabilities, Capability, Context, Plugin, Probe, ProbeStrategy, Result, Setup, register, settings,
};

use crate::design::Designer;
use crate::forecast::Exposure;
use crate::sinc_cos::pairs_given;
use crate::{brightness, diversity};

settings! {
    /// The pairs that most reduce the filter's uncertainty about the field that the mirrors can
    /// correct, within the range where the model is linear. While a fit of the instrument leads, it
    /// takes random heights: one pair more at first, and then single frames.
    struct OptimalSettings {
        /// The pairs in each iteration.
        pairs: usize = 1 => 1..=64,
        /// The probe's mean contrast in the hole. By default it follows the hole's own and the
        /// camera's noise.
        contrast: Option<f64> = None => 1e-16..=1e-1,
        /// The gradient steps that improve each probe.
        search_steps: usize = 6 => 0..=1000,
    }
}

struct Optimal {
    settings: OptimalSettings,
    seed: u64,
    designer: Designer,
}
register!(ProbeStrategy: Optimal);

impl Plugin for Optimal {
    type Settings = OptimalSettings;

    fn build(settings: &OptimalSettings, setup: &Setup) -> Result<Self> {
        Ok(Self {
            settings: settings.clone(),
            seed: setup.seed,
            designer: Designer::new(setup.seed, settings.search_steps),
        })
    }
}

impl ProbeStrategy for Optimal {
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>> {
        let OptimalSettings { pairs, contrast, .. } = self.settings;
        if let Some(fit) = context.prediction.and_then(|estimate| estimate.fitted.as_ref()).filter(|fit| !fit.is_final)
        {
            return Ok(diversity::probes(pairs, contrast, fit.frames == 0, self.seed, context));
        }
        let contrast = contrast.unwrap_or_else(|| brightness::for_pairs(context));
        self.designer.probes(pairs, Exposure::Pair, contrast, context)
    }

    fn capabilities(&self) -> Capabilities {
        pairs_given(self.settings.pairs).needing([Capability::JOINT])
    }
}
