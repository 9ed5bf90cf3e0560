//! What the frames of the last few iterations say about the light that remains, and about the steps.
//!
//! A pair's difference is z = 4 Re(E* p), so over many pixels Σ z² = 8 Σ |p|² |E|² + noise. That measures
//! the coherent light with no estimator. The same sum over z − ẑ measures the field that was not foreseen.

use std::collections::VecDeque;

use super::best::MARGIN;
use super::brightness::hole_mean;
use crate::{Command, Complex64, Context, Frame, Layout, Pair, Purpose, Result, State};

/// The iterations that count as the present.
pub(super) const WINDOW: usize = 8;
/// The share by which a probe's real light differs from the model's, on a bench that digs.
const PROBE_ERROR: f64 = 0.3;
/// A probe's second-order field, which a pair takes for the star's, has up to this share of its light.
const SECOND_ORDER: f64 = 0.04;
/// Errors of the mirrors spill at most this share of [`Ledger::step_light`]: half of each actuator's field.
const GREATEST_SPILL: f64 = 0.25;
/// Speckles boil if this share of them is new in each iteration. Steps that fail renew less.
const BOILING: f64 = 0.3;
/// A cause is named if it makes at least this share of all the light.
pub(super) const LARGE_SHARE: f64 = 0.25;

/// One iteration's findings. All are mean contrasts, and NaN where the frames do not give them.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// All the light, less the probes'.
    pub light: f64,
    /// Its standard deviation from the camera's noise.
    pub light_noise: f64,
    /// How far the probes' light may have put it off.
    pub light_doubt: f64,
    /// The light that the probes modulated.
    pub modulated: f64,
    /// The contrast of the error that the camera's noise alone would leave in a field from these frames.
    pub noise: f64,
    /// The contrast of the field that the prediction missed.
    pub surprise: f64,
    /// Not a contrast, but the share of the speckles that are new since their bands were last seen.
    pub changed: f64,
    /// [`Ledger::step_light`] of the step before.
    pub step_light: f64,
    /// The light that that step was to remove.
    pub promised: f64,
    /// The estimate's contrast after these frames.
    pub estimated: f64,
}

impl Entry {
    const NUMBERS: usize = 10;

    fn to_numbers(self) -> [f64; Self::NUMBERS] {
        let Self {
            light,
            light_noise,
            light_doubt,
            modulated,
            noise,
            surprise,
            changed,
            step_light,
            promised,
            estimated,
        } = self;
        [light, light_noise, light_doubt, modulated, noise, surprise, changed, step_light, promised, estimated]
    }

    fn from_numbers(numbers: [f64; Self::NUMBERS]) -> Self {
        let [light, light_noise, light_doubt, modulated, noise, surprise, changed, step_light, promised, estimated] =
            numbers;
        Self { light, light_noise, light_doubt, modulated, noise, surprise, changed, step_light, promised, estimated }
    }

    pub fn light_uncertainty(&self) -> f64 {
        self.light_noise.hypot(self.light_doubt)
    }

    /// Either figure can miss some: the probes see one quadrature, and the estimate may be overconfident.
    pub fn coherent(&self) -> f64 {
        // Probes that are aimed at the brightest speckles overstate their mean.
        let modulated = if self.modulated > self.light { self.light } else { self.modulated };
        modulated.max(self.estimated)
    }
}

/// The change of each pixel's contrast that steps were to make, against the one that the frames show.
#[derive(Clone, Copy, Default)]
pub(super) struct Change {
    /// The means over the pixels of predicted², predicted × measured, measured², and the noise's part in that.
    moments: [f64; 4],
}

impl Change {
    pub fn predicted_rms(&self) -> f64 {
        self.moments[0].sqrt()
    }

    /// Without the camera's noise.
    pub fn measured_rms(&self) -> f64 {
        (self.moments[2] - self.moments[3]).max(0.0).sqrt()
    }

    /// The cosine between the two, if the prediction was above the noise of the pixels.
    pub fn agreement(&self) -> Option<f64> {
        let [predicted, both, measured, noise] = self.moments;
        (predicted > noise && measured > 0.0).then(|| both / (predicted * measured).sqrt())
    }
}

pub(super) struct Ledger {
    pub entries: VecDeque<Entry>,
    /// The light that the run began with, and its uncertainty.
    pub first_light: (f64, f64),
    /// Over the whole run, in which the brightest steps count most.
    pub change: Change,
    pub has_given_up: bool,
    /// Whether saturation hid the bright pixels of the last frames, so that their figures are too low.
    pub is_saturated: bool,
    /// The light that the last step's actuators would make if their fields did not cancel. Their errors
    /// spill a share of that, however weak the step's own field.
    pub step_light: f64,
    promised: f64,
    /// For each sample: its contrast when its band was last seen, that figure's variance, and the change
    /// that the steps since were to make.
    image: Vec<[f64; 3]>,
}

impl Ledger {
    pub fn new(layout: &Layout) -> Self {
        Self {
            entries: VecDeque::new(),
            first_light: (f64::NAN, f64::NAN),
            change: Change::default(),
            has_given_up: false,
            is_saturated: false,
            step_light: 0.0,
            promised: f64::NAN,
            image: vec![[f64::NAN; 3]; layout.samples()],
        }
    }

    /// Takes in the frames about `context.command`, before the estimator does.
    pub fn observe(&mut self, context: &Context<'_>, frames: &[Frame]) -> (Entry, Change) {
        let (mut sums, mut moments, mut weight) = ([0.0; 3], [0.0; 5], 0.0);
        let (mut probed, mut probed_weight) = ([0.0; 3], 0.0);
        for (number, band) in context.layout.bands.iter().enumerate() {
            let Some(view) = View::of(context, frames, number) else { continue };
            let mean = |values: &mut dyn Iterator<Item = f64>| hole_mean(context.layout, values);
            let known = view.image.iter().filter(|[contrast, _]| contrast.is_finite()).count() as f64;
            if known == 0.0 {
                continue;
            }
            weight += band.weight;
            sums[0] += band.weight * mean(&mut view.image.iter().map(|[contrast, _]| *contrast));
            sums[1] += band.weight.powi(2) * mean(&mut view.image.iter().map(|[_, variance]| *variance)) / known;
            sums[2] += band.weight * view.doubt;
            if view.noise.is_finite() {
                probed_weight += band.weight;
                let figures = [view.modulated, view.noise, view.surprise];
                probed.iter_mut().zip(figures).for_each(|(sum, figure)| *sum += band.weight * figure);
            }

            let last = &mut self.image[context.layout.band_range(number)];
            let terms = |(&[old, old_variance, predicted], &[new, variance]): (&[f64; 3], &[f64; 2])| {
                let measured = new - old;
                let terms = [
                    predicted * predicted,
                    predicted * measured,
                    measured * measured,
                    old_variance + variance,
                    old * old + new * new,
                ];
                if (measured + predicted).is_finite() { terms } else { [f64::NAN; 5] }
            };
            for (index, moment) in moments.iter_mut().enumerate() {
                *moment += band.weight * mean(&mut last.iter().zip(&view.image).map(|pixel| terms(pixel)[index]));
            }
            last.iter_mut().zip(&view.image).for_each(|(last, &[new, variance])| *last = [new, variance, 0.0]);
        }
        let change = Change { moments: std::array::from_fn(|index| moments[index] / weight) };
        if !frames.is_empty() {
            self.is_saturated = frames.iter().any(|frame| super::exposure::is_saturated(context.layout, frame));
        }
        // Steps too small to see would bury the others under their noise.
        if !self.is_saturated && change.agreement().is_some() && change.moments.iter().all(|part| part.is_finite()) {
            self.change.moments.iter_mut().zip(change.moments).for_each(|(sum, moment)| *sum += moment);
        }
        let [modulated, noise, surprise] = probed.map(|sum| sum / probed_weight);
        let entry = Entry {
            light: sums[0] / weight,
            light_noise: sums[1].sqrt() / weight,
            light_doubt: sums[2] / weight,
            modulated,
            noise,
            surprise,
            // For speckles, with their exponential brightness, ⟨(I′ − I)²⟩ = share × ⟨I′² + I²⟩ / 2.
            changed: 2.0 * (moments[2] - moments[3]) / (moments[4] - moments[3]),
            step_light: self.step_light,
            promised: self.promised,
            estimated: f64::NAN,
        };
        (entry, change)
    }

    pub fn enter(&mut self, entry: Entry) {
        if entry.light.is_finite() && !self.is_saturated {
            self.entries.push_back(entry);
            self.entries.drain(..self.entries.len().saturating_sub(WINDOW));
        }
    }

    /// Takes note of a step, with the estimated field before it. The context is the one after it.
    pub fn note_step(&mut self, context: &Context<'_>, before: &[Complex64]) {
        let (Some(step), Some(after)) = (context.last_step, context.prediction) else { return self.forget_images() };
        for (pixel, (before, after)) in self.image.iter_mut().zip(before.iter().zip(&after.field)) {
            pixel[2] += after.norm_sqr() - before.norm_sqr();
        }
        self.promised = context.layout.contrast(before) - context.layout.contrast(&after.field);
        // Signs that follow no pattern make the cross terms average out, for one product with the Jacobian.
        let sign = |actuator: usize| {
            let hash = (actuator as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            if (hash ^ (hash >> 29)).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 }
        };
        let scrambled: Command = step.iter().enumerate().map(|(actuator, height)| sign(actuator) * height).collect();
        let band = context.iteration % context.layout.bands.len();
        let field = context.jacobian.apply_in_band(&scrambled, band);
        self.step_light = hole_mean(context.layout, field.iter().map(Complex64::norm_sqr));
    }

    /// The next frames do not follow from the last by a predicted step.
    pub fn forget_images(&mut self) {
        self.image.fill([f64::NAN; 3]);
        (self.step_light, self.promised) = (f64::NAN, f64::NAN);
    }

    /// The median of a figure over the window, or NaN if no entry has it.
    pub fn typical(&self, figure: impl Fn(&Entry) -> f64) -> f64 {
        let values: Vec<f64> = self.entries.iter().map(figure).filter(|value| value.is_finite()).collect();
        if values.is_empty() { f64::NAN } else { crate::statistics::median(values) }
    }

    /// The light that the probes do not modulate, and its uncertainty.
    pub fn incoherent(&self) -> (f64, f64) {
        let probed = || self.entries.iter().filter(|entry| entry.coherent().is_finite());
        // Noise averages down over the iterations, but errors of the probes and of the estimate do not.
        let [mut weights, mut sum, mut variance, mut doubts] = [0.0; 4];
        for entry in probed() {
            // One probe can miss coherent light that another finds in much the same hole.
            let alike = probed().filter(|other| other.light <= MARGIN * entry.light);
            let found = alike.map(|other| other.coherent() - (other.light - entry.light).max(0.0));
            let doubt = entry.light_doubt.hypot(found.fold(entry.coherent(), f64::max) / 2.0);
            let weight = entry.light_noise.hypot(doubt).powi(-2);
            (weights, sum) = (weights + weight, sum + weight * (entry.light - entry.coherent()));
            (variance, doubts) = (variance + (weight * entry.light_noise).powi(2), doubts + weight * doubt);
        }
        (sum / weights, variance.sqrt().hypot(doubts) / weights)
    }

    /// Whether, in most of the last iterations, much of the light was new, and more than noise or the
    /// errors of the step can explain.
    pub fn shows_drift(&self) -> bool {
        let is_drift = |entry: &&Entry| {
            let light = entry.light.max(entry.coherent());
            let new = entry.surprise - GREATEST_SPILL * entry.step_light;
            // A bad estimate is surprised too, but only a field that changes makes the speckles boil.
            new > entry.noise.max(LARGE_SHARE * light) && entry.changed > BOILING
        };
        self.entries.iter().filter(is_drift).count() > WINDOW / 2
    }

    pub fn save(&self) -> State {
        let (first, uncertainty) = self.first_light;
        State::new()
            .with("entries", self.entries.iter().flat_map(|entry| entry.to_numbers()).collect::<Vec<_>>())
            .with("figures", [first, uncertainty, self.step_light, self.promised])
            .with_count("is_saturated", usize::from(self.is_saturated))
            .with("change", self.change.moments)
            .with("image", self.image.as_flattened())
    }

    pub fn restored(state: &State, layout: &Layout) -> Result<Self> {
        if state.is_empty() {
            return Ok(Self::new(layout));
        }
        let (figures, change) = (state.values("figures", 4)?, state.values("change", 4)?);
        let (entries, _) = state.get("entries").unwrap_or_default().as_chunks();
        Ok(Self {
            entries: entries.iter().copied().map(Entry::from_numbers).collect(),
            first_light: (figures[0], figures[1]),
            change: Change { moments: std::array::from_fn(|index| change[index]) },
            has_given_up: false,
            is_saturated: state.count("is_saturated")? == 1,
            step_light: figures[2],
            promised: figures[3],
            image: state.values("image", 3 * layout.samples())?.as_chunks().0.to_vec(),
        })
    }
}

/// What one band's frames show.
struct View {
    /// Each pixel's contrast without a probe, and its variance.
    image: Vec<[f64; 2]>,
    /// As in an [`Entry`].
    doubt: f64,
    modulated: f64,
    noise: f64,
    surprise: f64,
}

/// What a pair or a single frame shows at one pixel.
struct Sample {
    /// The contrast that it would have had without the probe, and its variance.
    light: [f64; 2],
    probe_light: f64,
    /// z, which only a pair has.
    modulation: f64,
    innovation: f64,
    /// The variance of those two.
    variance: f64,
    /// Their mean square for a field of unit contrast and any phase.
    sensitivity: f64,
}

impl View {
    fn of(context: &Context<'_>, frames: &[Frame], band: usize) -> Option<Self> {
        let with =
            |purpose| frames.iter().filter(move |frame| frame.shot.band == band && frame.shot.purpose == purpose);
        let pairs = Pair::among(frames).into_iter().filter(|pair| pair.band() == band);
        let mut probes: Vec<Vec<Sample>> = pairs.map(|pair| of_pair(context, &pair)).collect();
        if probes.is_empty() {
            probes = with(Purpose::Single).map(|frame| of_single(context, frame)).collect();
        }
        let count = probes.len() as f64;
        let over_probes = |pixel: usize, figure: &dyn Fn(&Sample) -> f64| {
            probes.iter().map(|samples| figure(&samples[pixel])).sum::<f64>() / count
        };
        let pixels = 0..context.layout.hole.len();
        let mean = |figure: &dyn Fn(&Sample) -> f64| {
            let if_seen = |sample: &Sample| if sample.light[0].is_finite() { figure(sample) } else { f64::NAN };
            hole_mean(context.layout, pixels.clone().map(|pixel| over_probes(pixel, &if_seen)))
        };
        let (image, doubt) = match with(Purpose::Unprobed).next_back() {
            Some(frame) => (pixels.clone().map(|pixel| [frame.contrast[pixel], frame.variance[pixel]]).collect(), 0.0),
            None if probes.is_empty() => return None,
            None => {
                let at = |pixel| {
                    [
                        over_probes(pixel, &|sample| sample.light[0]),
                        over_probes(pixel, &|sample| sample.light[1]) / count,
                    ]
                };
                (pixels.clone().map(at).collect(), PROBE_ERROR * mean(&|sample| sample.probe_light))
            }
        };
        let sensitivity = mean(&|sample| sample.sensitivity);
        let second_order = SECOND_ORDER * mean(&|sample| sample.probe_light);
        Some(Self {
            image,
            doubt,
            modulated: mean(&|sample| sample.modulation.powi(2) - sample.variance) / sensitivity - second_order,
            // Each measures one of the field's two quadratures.
            noise: 2.0 * mean(&|sample| sample.variance) / sensitivity / count,
            surprise: mean(&|sample| sample.innovation.powi(2) - sample.variance) / sensitivity - second_order,
        })
    }
}

/// The predicted field at a pixel, or NaN if there is none.
fn predicted(context: &Context<'_>, band: usize, pixel: usize) -> Complex64 {
    let sample = context.layout.band_range(band).start + pixel;
    context.prediction.map_or(f64::NAN.into(), |estimate| estimate.field[sample])
}

fn of_pair(context: &Context<'_>, pair: &Pair<'_>) -> Vec<Sample> {
    let measurements = pair.measurements(context.jacobian, context.command).into_iter().enumerate();
    let sample = |(pixel, measurement): (usize, crate::Measurement)| {
        let crate::Measurement { probe, measured, variance } = measurement;
        let mean = (pair.plus.contrast[pixel] + pair.minus.contrast[pixel]) / 2.0;
        Sample {
            light: [mean - probe.norm_sqr(), variance / 4.0],
            probe_light: probe.norm_sqr(),
            modulation: measured,
            innovation: measured - 4.0 * (predicted(context, pair.band(), pixel).conj() * probe).re,
            variance,
            sensitivity: 8.0 * probe.norm_sqr(),
        }
    };
    measurements.map(sample).collect()
}

fn of_single(context: &Context<'_>, frame: &Frame) -> Vec<Sample> {
    let band = frame.shot.band;
    let probe = context.jacobian.apply_in_band(&(&*frame.shot.command - context.command), band);
    let incoherent = context.prediction.and_then(|estimate| estimate.incoherent.as_ref());
    let sample = |(pixel, probe): (usize, Complex64)| {
        let (field, variance) = (predicted(context, band, pixel), frame.variance[pixel]);
        let sample = context.layout.band_range(band).start + pixel;
        let other = incoherent.map_or(0.0, |light| light.contrast[sample])
            + context.prediction.map_or(0.0, |estimate| estimate.rest_of_mixture(sample));
        let probed = (field + probe).norm_sqr();
        Sample {
            light: [frame.contrast[pixel] - probed + field.norm_sqr(), variance],
            probe_light: probe.norm_sqr(),
            modulation: f64::NAN,
            innovation: frame.contrast[pixel] - probed - other,
            variance,
            sensitivity: 2.0 * probed,
        }
    };
    probe.into_iter().enumerate().map(sample).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes each iteration's light, and the part of it that was modulated.
    fn incoherent(iterations: impl Iterator<Item = (f64, f64)>) -> (f64, f64) {
        let exact = Entry::from_numbers([0.0; Entry::NUMBERS]);
        let camera = crate::CameraLayout::new(1, 1, 2.0);
        let mut ledger = Ledger::new(&Layout::new(635.0, Vec::new(), camera, Vec::new()));
        iterations.for_each(|(light, modulated)| ledger.enter(Entry { light, modulated, ..exact }));
        ledger.incoherent()
    }

    #[test]
    fn light_that_only_some_probes_modulate_is_not_taken_for_incoherent() {
        let stalled = [(6.3, 1.5), (6.8, 1.5), (6.6, 1.5), (7.1, 9.0)];
        let (light, uncertainty) = incoherent(stalled.into_iter().cycle().take(WINDOW));
        assert!(light < 2.0 * uncertainty, "{light} ± {uncertainty}");
    }

    #[test]
    fn a_floor_under_falling_coherent_light_is_found_by_the_darkest_iterations() {
        let coherent = (0..WINDOW as i32).map(|iteration| 100.0 / 4f64.powi(iteration));
        let (light, uncertainty) = incoherent(coherent.map(|coherent| (1.0 + coherent, coherent)));
        assert!((light - 1.0).abs() < 1e-9 && uncertainty < 0.01, "{light} ± {uncertainty}");
    }
}
