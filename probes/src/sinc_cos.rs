//! Pairs of the paper's analytic probes.

use std::f64::consts::PI;

use darkhole_core::{
    Capabilities, Capability, Context, Plugin, Probe, ProbeStrategy, Result, Setup, State, register, settings,
};

use crate::brightness;
use crate::place::{Places, check_mirror};

/// A probe at the edge of the light relies on the masks being where the model has them. Once the filter has scaled Q by
/// this factor, which on a well-modelled bench it lowers, the probe stays in the brightest place.
const GREATEST_PROCESS_SCALE: f64 = 1.5;

settings! {
    /// The paper's sinc-cos probes, sized from the dark hole. Their phase turns between iterations,
    /// and their brightness follows the contrast.
    struct SincCosSettings {
        /// The pairs in each iteration.
        pairs: usize = 1 => 1..=64,
        /// The probe's mean contrast in the hole. By default it follows the hole's own and the
        /// camera's noise.
        contrast: Option<f64> = None => 1e-16..=1e-1,
        /// The mirror to probe with, from 0. By default, the one that lets the most light through.
        mirror: Option<usize> = None,
        /// The probe's centre (x, y), in pupil diameters. By default it is where the most light gets
        /// through; or, for one pair and a filter with a full covariance, near the edge of the light,
        /// from where a pair sees nearly the whole field, for as long as the frames bear that out.
        centre_diameters: Option<(f64, f64)> = None => -1.0..=1.0,
    }
}

struct SincCos {
    settings: SincCosSettings,
    places: Option<Places>,
    has_left_edge: bool,
}
register!(ProbeStrategy: SincCos);

impl Plugin for SincCos {
    type Settings = SincCosSettings;

    fn build(settings: &SincCosSettings, setup: &Setup) -> Result<Self> {
        check_mirror(settings.mirror, setup.model.layout()).map_err(|error| error.within("mirror"))?;
        Ok(Self { settings: settings.clone(), places: None, has_left_edge: false })
    }
}

impl ProbeStrategy for SincCos {
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>> {
        let SincCosSettings { pairs, contrast, mirror, centre_diameters } = self.settings;
        let places = Places::cached(&mut self.places, mirror, centre_diameters, context);
        let contrast = contrast.unwrap_or_else(|| brightness::for_pairs(context));
        let turn = turn_of(context);
        // Only a covariance between pixels can make use of what one pair sees from the side.
        let has_covariance = context.prediction.is_some_and(|estimate| estimate.is_joint());
        // A drift raises that factor too, and is no fault of the probe.
        let scales = context.prediction.and_then(|estimate| estimate.noise_scales);
        self.has_left_edge |=
            scales.is_some_and(|scales| scales.process > GREATEST_PROCESS_SCALE && scales.drift_nm2_per_s == 0.0);
        let sinc = if pairs == 1 && has_covariance && !self.has_left_edge { places.aside } else { places.brightest };
        // The pairs share half a turn, and each iteration falls between the last one's phases.
        let probe = |pair: usize| {
            let theta_rad = PI * (pair as f64 + turn as f64 / 2.0) / pairs as f64;
            let sweep = if pairs == 1 { turn / 2 } else { turn + pair * usize::from(pairs > 2) };
            Probe::Pair(brightness::scaled(sinc.shape(theta_rad, sweep, context.layout), contrast, context))
        };
        Ok((0..pairs).map(probe).collect())
    }

    fn capabilities(&self) -> Capabilities {
        pairs_given(self.settings.pairs)
    }

    fn save(&self) -> State {
        State::new().with_value("has_left_edge", &self.has_left_edge.then_some(true))
    }

    fn restore(&mut self, _: &Context<'_>, state: &State) -> Result<()> {
        self.has_left_edge = Some(true) == state.value("has_left_edge")?;
        Ok(())
    }
}

/// Counts the turns of a probe's phase. It rises by one with each iteration, and, where bands are
/// probed in turn, by an odd number between one band's visits, so each band sees both quadratures.
pub(crate) fn turn_of(context: &Context<'_>) -> usize {
    let bands = context.layout.bands.len();
    let skips = context.probed_band.is_some() && bands.is_multiple_of(2);
    context.iteration + if skips { context.iteration / bands } else { 0 }
}

/// What a strategy with this many pairs in every iteration gives.
pub(crate) fn pairs_given(pairs: usize) -> Capabilities {
    Capabilities::new().giving([Capability::PAIRS]).giving((pairs >= 2).then_some(Capability::TWO_PAIRS))
}
