//! The filter on frames with no probe. `docs/filter.md` gives the equations.
//!
//! It is the filter on raw frames, over more pixels than the hole's, with two measurement updates. The bright pixels are
//! linear in the field, and show most of what has drifted since the last frame. That is then a known field in the dim
//! pixels of the hole, and serves them as a dither.

use std::sync::Arc;

use darkhole_core::{
    Command, Complex64, Context, Estimate, Estimator, Frame, Incoherent, Jacobian, Layout, Model, NoiseModel, Result,
    State,
};

use super::cycle::Cycle;
use super::fit::mean_power;
use super::full::widening::widened;
use super::full::{self, Full};
use super::incoherent::Light;
use super::options::{CovarianceForm, Options, Transition};
use super::start::Start;
use super::transition::Phi;

/// The rms share of a pixel's light that a flat field leaves wrong.
const RESPONSE_ERROR: f64 = 0.02;
/// A pixel is bright if its field has this many times the power of that field's error, and its light has changed by less than
/// this share beyond its noise. Near a null the field may otherwise change its sign unseen.
const BRIGHT: f64 = 3.0;
const LINEAR_CHANGE: f64 = 0.7;
/// A dim pixel also has the light |δ|² of its field's error. That lasts, so it counts as incoherent light that walks. These
/// shares of its rms are new in each frame, and are added to the walk. With less, the filter locks onto a wrong sign.
const DIM_SHARES: (f64, f64) = (0.3, 0.8);
/// The model is not believed outside the hole if its amplitudes miss a frame's by this share of the light. Speckles that
/// have nothing in common miss by 2 − π/2, and this is half of that.
const GREATEST_MISFIT: f64 = 0.21;
const FIRST_COMMAND: &str = "first_command";

pub(super) struct Watching {
    model: Arc<dyn Model>,
    /// Its first Jacobian, and the command that that is about.
    jacobian: Arc<Jacobian>,
    first_command: Command,
    /// The place of each of the hole's samples among the model's.
    samples: Vec<usize>,
    cycle: Cycle<Full>,
}

/// A filter's options for such frames, if it follows the whole model and its state is not too large.
pub(super) fn options(options: &Options, layout: &Layout) -> Option<Options> {
    let own = Options {
        covariance: CovarianceForm::Full,
        learn: Vec::new(),
        tracks_aberrations: false,
        linearisations: 1,
        raw_frames: true,
        incoherent_contrast: options.incoherent_contrast.filter(|&rms| rms > 0.0),
        is_differential: true,
        ..options.clone()
    };
    let mut wide = layout.clone();
    wide.hole = layout.watched_pixels();
    let suits = options.is_nonlinear && matches!(options.transition, Transition::Identity);
    (suits && full::check_size(&own, &wide).is_ok()).then_some(own)
}

impl Watching {
    pub fn new(options: &Options, phi: &Arc<Phi>, context: &Context<'_>, saved: Option<&State>) -> Result<Self> {
        let (model, places) = context.watching()?;
        let first_command: Command = match saved {
            Some(state) => state.values(FIRST_COMMAND, context.command.len())?.to_vec().into(),
            None => context.command.clone(),
        };
        let (layout, jacobian) = (model.layout(), Arc::new(model.jacobian(&first_command)));
        let of_band = |band: usize| places.iter().map(move |place| layout.band_range(band).start + place);
        let samples: Vec<usize> = (0..layout.bands.len()).flat_map(of_band).collect();

        let Start { field, variance, .. } = Start::new(context);
        let mut start = widened(model.field(context.command), (&samples, &field, variance), &jacobian, layout)?;
        let (known, variances) = Light::new(options, context);
        let usual = darkhole_linalg::statistics::median(variances.iter().copied());
        let doubt = |field: &Complex64| (RESPONSE_ERROR * field.norm_sqr()).powi(2) + usual;
        let mut light = Incoherent::new(vec![0.0; layout.samples()], start.field.iter().map(doubt).collect());
        for ((&sample, contrast), variance) in samples.iter().zip(known.contrast).zip(variances) {
            (light.contrast[sample], light.variance[sample]) = (contrast, variance);
        }
        (start.incoherent, start.noise_scales) = (Some(light), context.prediction.and_then(|last| last.noise_scales));
        let cycle = Cycle::new(options, phi, &context.with_model(&model, &jacobian, Some(&start)), saved)?;
        Ok(Self { model, jacobian, first_command, samples, cycle })
    }

    /// The hole's part of a value for each of the model's samples.
    fn in_hole<T: Copy>(&self, values: &[T]) -> Vec<T> {
        self.samples.iter().map(|&sample| values[sample]).collect()
    }

    /// Its incoherent state holds the filter's own errors too, so that is left out.
    fn of_hole(&self, wide: &Estimate) -> Estimate {
        let mut estimate = Estimate::new(self.in_hole(&wide.field), self.in_hole(&wide.variance));
        (estimate.model_error, estimate.consistency) = (wide.model_error, wide.consistency);
        (estimate.noise_scales, estimate.fits_jointly) = (wide.noise_scales, true);
        estimate
    }

    /// The contrast of the error of a `wide` estimate in the hole: what it claims, or what the frames show. Speckles
    /// scatter by as much as their mean, and an even background not at all.
    fn error(&self, wide: &Estimate, frames: &[Frame], layout: &Layout) -> f64 {
        let (field, mut left) = (self.in_hole(&wide.field), vec![[f64::NAN; 2]; layout.samples()]);
        for frame in frames {
            for (sample, (light, noise)) in
                layout.band_range(frame.shot.band).zip(frame.contrast.iter().zip(&frame.variance))
            {
                left[sample] = [light - field[sample].norm_sqr(), *noise];
            }
        }
        let level = layout.mean(left.iter().map(|[light, _]| *light));
        let scatter = layout.mean(left.iter().map(|[light, noise]| (light - level).powi(2) - noise)).sqrt();
        scatter.max(layout.mean(self.in_hole(&wide.variance)))
    }

    /// A frame over all the model's pixels, as its bright ones and the dim ones of the hole. The loop has checked the hole's.
    fn parted(&self, frame: &Frame, known: &Estimate, error: f64, context: &Context<'_>) -> Result<(Frame, Frame)> {
        let (layout, band) = (self.model.layout(), frame.shot.band);
        let (mut bright, range) = (frame.over(layout)?, layout.band_range(band));
        let places = || self.samples[context.layout.band_range(band)].iter().map(|sample| sample - range.start);
        places().for_each(|place| bright.contrast[place] = f64::NAN);
        let outside = bright.contrast.iter().zip(&known.field[range.clone()]).filter(|(light, _)| light.is_finite());
        let add = |[missed, all]: [f64; 2], (light, field): (&f64, &Complex64)| {
            [missed + (light.max(0.0).sqrt() - field.norm()).powi(2), all + light.max(0.0)]
        };
        let [missed, all] = outside.fold([0.0; 2], add);
        if missed > GREATEST_MISFIT * all {
            context.warn(
                "the model does not have the light outside the hole, so frames with no probe cannot hold it; \
                 dig with the default estimator, or fit the instrument first",
            );
            bright.contrast.fill(f64::NAN);
        }
        let mut dim = bright.clone();
        dim.contrast.fill(f64::NAN);
        for (place, &light) in places().zip(&frame.contrast) {
            (bright.contrast[place], dim.contrast[place]) = (light, light);
        }
        let other = known.incoherent.as_ref().map_or(&[][..], |light| &light.contrast);
        for (place, sample) in range.clone().enumerate() {
            let light = known.field[sample].norm_sqr();
            let surprise = (bright.contrast[place] - light - other[sample]).abs() - 3.0 * bright.variance[place].sqrt();
            let is_bright = light > (BRIGHT * error.max(known.variance[sample])).max(surprise / LINEAR_CHANGE);
            (if is_bright { &mut dim } else { &mut bright }).contrast[place] = f64::NAN;
        }
        Ok((bright, dim))
    }
}

impl Estimator for Watching {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        let wide = context.with_model(&self.model, &self.jacobian, None);
        let before = self.cycle.estimate_at(&wide)?;
        let error = self.error(&before, frames, context.layout);
        let parts = frames.iter().map(|frame| self.parted(frame, &before, error, context));
        let (bright, dim): (Vec<Frame>, Vec<Frame>) = parts.collect::<Result<_>>()?;
        let after = self.cycle.update(&wide, &bright)?;

        // A change δ moves a pixel's light by 2 |E|² |δ|² in mean square.
        let change = mean_power(after.field.iter().zip(&before.field).map(|(after, before)| after - before));
        let mut walk = Vec::from_iter(
            after.field.iter().map(|field| 2.0 * NoiseModel::UNMODELLED_SHARE * change * field.norm_sqr()),
        );
        let error = self.error(&after, frames, context.layout);
        for frame in &dim {
            let seen = walk[wide.layout.band_range(frame.shot.band)].iter_mut().zip(&frame.contrast);
            seen.filter(|(_, light)| light.is_finite()).for_each(|(walk, _)| *walk += (DIM_SHARES.1 * error).powi(2));
        }
        let estimate = self.cycle.refine(&wide, &dim, DIM_SHARES.0 * error, &walk)?;
        Ok(self.of_hole(&estimate))
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        let wide = self.cycle.estimate_at(&context.with_model(&self.model, &self.jacobian, None))?;
        Ok(Some(self.of_hole(&wide)))
    }

    fn save(&self) -> State {
        self.cycle.save().with(FIRST_COMMAND, self.first_command.to_vec())
    }
}
