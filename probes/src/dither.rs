//! Holding a hole with frames that are dark enough for science.

use darkhole_core::{
    Capabilities, Capability, Context, Plugin, Probe, ProbeStrategy, Result, Setup, register, settings,
};

use crate::brightness;
use crate::design::Designer;
use crate::forecast::Exposure;
use crate::single_frame::is_lost;

settings! {
    /// One frame in each iteration, with a probe no brighter than the hole, so that every frame
    /// serves science. It is for holding a hole that an earlier stage has dug.
    struct DitherSettings {
        /// The dither's mean contrast in the hole. By default, `share` of the hole's own.
        contrast: Option<f64> = None => 1e-16..=1e-1,
        /// The dither's contrast over the hole's, with the drift that the filter has learned to expect by then.
        share: f64 = 0.5 => 0.001..=100.0,
        /// Take both signs of the dither after an iteration whose consistency figure is above this.
        fall_back_above: f64 = 1.5 => 1.0..=1e6,
        /// The gradient steps that improve each dither.
        search_steps: usize = 4 => 0..=1000,
    }
}

struct Dither {
    settings: DitherSettings,
    designer: Designer,
}
register!(ProbeStrategy: Dither);

impl Plugin for Dither {
    type Settings = DitherSettings;

    fn build(settings: &DitherSettings, setup: &Setup) -> Result<Self> {
        Ok(Self { settings: settings.clone(), designer: Designer::new(setup.seed, settings.search_steps) })
    }
}

impl ProbeStrategy for Dither {
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>> {
        let DitherSettings { contrast, share, fall_back_above, .. } = self.settings;
        let contrast = contrast.unwrap_or_else(|| share * (context.light + brightness::coming_drift(context)));
        let exposure = if is_lost(context, fall_back_above) { Exposure::Pair } else { Exposure::Single };
        self.designer.probes(1, exposure, contrast, context)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().giving([Capability::SCIENCE_FRAMES]).needing([Capability::SINGLE_FRAMES, Capability::JOINT])
    }
}
