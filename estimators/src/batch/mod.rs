//! Pairwise least squares: the paper's baseline, as laboratories run it.

mod mirrors;
mod pair;
mod pixel;

use std::sync::Arc;

use darkhole_core::{
    Capabilities, Capability, Complex64, Context, Estimate, Estimator, Frame, Pair, Plugin, Purpose, Result, Setup,
    State, register, settings,
};

use mirrors::Mirrors;
use pair::Modulation;
use pixel::Pixel;

/// A quadrature is kept if the probes reach it this strongly, whatever their error. Two even probes in quadrature reach
/// each with 1, so a limit of 1 would drop half of them.
const GREATEST_PROBE_ERROR: f64 = 0.5;

settings! {
    /// Least squares on each iteration's probe pairs alone, pixel by pixel. It needs two pairs or
    /// more, and remembers no field.
    pub(crate) struct BatchSettings {
        /// How far a probe's real field may be from the model's, as an rms fraction. It enters the reported
        /// variance. A quadrature that the probes reach more weakly than that, or than 0.5, is left out.
        probe_error: f64 = 0.2 => 0.0..=2.0,
        /// Take an unprobed frame in each iteration, and from it and each pair the probe's amplitude. The
        /// model then gives only its phase.
        measure_probes: bool = true,
        /// Renew the Jacobian once the mirrors have moved this far, as an rms. `None` keeps the first, and
        /// takes the probes' fields from it too, as the paper does.
        relinearise_nm: Option<f64> = Some(1.0) => 0.0..=1e4,
        /// Fit each mirror's offset from the one that probes, and the beam's smooth phase, to what the steps did, and put
        /// those in the renewed Jacobian.
        fit_offsets: bool = true,
    }
}

struct Batch {
    settings: BatchSettings,
    /// From the first update on, if the Jacobian is renewed.
    mirrors: Option<Mirrors>,
}
register!(Estimator: Batch);

impl Plugin for Batch {
    type Settings = BatchSettings;

    fn build(settings: &BatchSettings, _: &Setup) -> Result<Self> {
        Ok(Self { settings: settings.clone(), mirrors: None })
    }
}

impl Estimator for Batch {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        let (layout, pairs) = (context.layout, Pair::among(frames));
        let is_own_prediction = self.mirrors.is_some();
        if self.mirrors.is_none() && self.settings.relinearise_nm.is_some() {
            self.mirrors = Some(Mirrors::new(context)?);
        }
        // A band without pairs keeps its prediction.
        let mut estimate = match context.prediction {
            Some(last) => Estimate::new(last.field.clone(), last.variance.clone()),
            None => Estimate::new(vec![Complex64::ZERO; layout.samples()], vec![context.contrast; layout.samples()]),
        };
        let probed = (0..layout.bands.len()).filter(|&band| pairs.iter().any(|pair| pair.band() == band));
        for band in probed.clone() {
            for (sample, (field, variance)) in layout.band_range(band).zip(self.solve(band, frames, context)) {
                estimate.field[sample] = field;
                estimate.variance[sample] = variance + self.settings.probe_error.powi(2) * field.norm_sqr();
            }
        }

        if let Some((mirrors, limit_nm)) = self.mirrors.as_mut().zip(self.settings.relinearise_nm) {
            let predicted = context.prediction.filter(|_| is_own_prediction && probed.count() == layout.bands.len());
            let estimated = layout.contrast(&estimate.field);
            let images: Option<Vec<_>> = (0..layout.bands.len()).map(|band| unprobed_in(band, frames)).collect();
            let measured =
                images.map(|images| layout.mean(images.iter().flat_map(|frame| frame.contrast.iter().copied())));
            let light = measured.filter(|light| self.settings.measure_probes && light.is_finite()).unwrap_or(estimated);
            mirrors.judge(light, estimated, predicted.map(|predicted| layout.contrast(&predicted.field)));
            if let Some((step, predicted)) = context.last_step.zip(predicted).filter(|_| self.settings.fit_offsets) {
                let missed: Vec<_> =
                    estimate.field.iter().zip(&predicted.field).map(|(found, due)| found - due).collect();
                mirrors.register(step, &missed, &(&*pairs[0].plus.shot.command - context.command), context);
            }
            mirrors.follow(limit_nm, context)?;
        }
        Ok(self.with_mirrors(estimate, context))
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        // The loop carries the field forward, but its checkpoint does not hold the Jacobian.
        Ok(context.prediction.filter(|_| self.mirrors.is_some()).map(|last| self.with_mirrors(last.clone(), context)))
    }

    fn needs_unprobed_frame(&self, _: &Context<'_>) -> bool {
        self.settings.measure_probes
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().needing([Capability::TWO_PAIRS])
    }

    fn save(&self) -> State {
        self.mirrors.as_ref().map_or_else(State::new, Mirrors::save)
    }

    fn restore(&mut self, context: &Context<'_>, state: &State) -> Result<()> {
        self.mirrors = if state.is_empty() { None } else { Some(Mirrors::restored(state, context)?) };
        Ok(())
    }
}

impl Batch {
    fn with_mirrors(&self, mut estimate: Estimate, context: &Context<'_>) -> Estimate {
        if let Some(mirrors) = &self.mirrors {
            estimate.jacobian = Some(Arc::clone(&mirrors.linearisation.jacobian));
            estimate.takes_steps_as_linear = true;
            estimate.model_error = Some(mirrors.model_error);
            estimate.corrections = mirrors.corrections(context);
        }
        estimate
    }

    /// Each pixel's field and variance in one band.
    fn solve(&self, band: usize, frames: &[Frame], context: &Context<'_>) -> Vec<(Complex64, f64)> {
        let model = self.mirrors.as_ref().map(|mirrors| &mirrors.linearisation.model);
        let start = model.map(|model| (model, model.band_field(context.command, band)));
        let field_of = |frame: &Frame| match &start {
            Some((model, start)) => {
                model.band_field(&frame.shot.command, band).iter().zip(start).map(|(to, from)| to - from).collect()
            }
            None => context.jacobian.apply_in_band(&(&*frame.shot.command - context.command), band),
        };
        let unprobed = unprobed_in(band, frames);
        let pairs = Pair::among(frames).into_iter().filter(|pair| pair.band() == band);
        let probe_error = self.settings.probe_error.min(GREATEST_PROBE_ERROR);
        let modulation =
            |pair: Pair<'_>| Modulation::new(&pair, unprobed, [field_of(pair.plus), field_of(pair.minus)], probe_error);
        let mut modulations: Vec<_> = pairs.map(modulation).collect();
        let solve = |modulations: &[Modulation]| -> Vec<_> {
            let at = |index: usize| {
                let mut pixel = Pixel::new();
                modulations.iter().for_each(|modulation| modulation.add_to(&mut pixel, index));
                pixel.solve(context.contrast)
            };
            (0..context.layout.hole.len()).map(at).collect()
        };
        let first = solve(&modulations);
        if !self.settings.measure_probes || unprobed.is_none() {
            return first;
        }
        modulations.iter_mut().for_each(|modulation| modulation.measure_amplitude(&first));
        solve(&modulations)
    }
}

fn unprobed_in(band: usize, frames: &[Frame]) -> Option<&Frame> {
    frames.iter().rfind(|frame| frame.shot.band == band && frame.shot.purpose == Purpose::Unprobed)
}
