//! What the frames of the last few iterations say about the light that remains, and about the steps.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::watch::MARGIN;
use crate::measurement::{STRONG_FLICKER, View, hole_mean};
use crate::{Command, Complex64, Context, Estimate, Frame, Layout, Result, State};

/// Errors of the mirrors leak at most this share of [`step_light`]: half of each actuator's field.
const GREATEST_LEAKAGE: f64 = 0.25;
/// A step tests the model if it is to remove at least this share of all the light.
const PROMISING: f64 = 0.5;
/// A model is wrong if those steps' measured changes have a lower cosine than this with the predicted ones. Steps that
/// cancel their speckles but leak as many new ones give 0.5.
const POOR_AGREEMENT: f64 = 0.3;
const FEWEST_STEPS: usize = 3;
/// A model that dug the hole to this share of its first light has no mirror the wrong way round.
const DUG: f64 = 0.1;

/// One iteration's findings. All are mean contrasts, and NaN where the frames do not give them.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Entry {
    /// All the light, less the probes'.
    pub light: f64,
    /// Its standard deviation from the camera's noise.
    pub light_noise: f64,
    /// Its systematic error, from subtracting the probes' light.
    pub light_bias: f64,
    /// The light that the probes modulated.
    pub modulated: f64,
    /// The contrast of the error that the camera's noise alone would leave in a field from these frames.
    pub noise: f64,
    /// The innovation: the contrast of the field that the prediction missed.
    pub surprise: f64,
    /// Not a contrast, but the share of the speckles that are new since their bands were last seen, beyond what
    /// the steps were to change.
    pub changed: f64,
    /// The [`step_light`] of the step before, less what a fit has made harmless.
    pub step_light: f64,
    /// The light that that step was to remove.
    pub promised: f64,
    /// The estimate's contrast after these frames.
    pub estimated: f64,
}

impl Entry {
    /// Both of the light's errors together.
    pub fn light_uncertainty(&self) -> f64 {
        self.light_noise.hypot(self.light_bias)
    }

    /// Either figure can miss some: the probes see one quadrature, and the estimate may be overconfident.
    pub fn coherent(&self) -> f64 {
        // Probes that are aimed at the brightest speckles overstate their mean.
        let modulated = if self.modulated > self.light { self.light } else { self.modulated };
        modulated.max(self.estimated)
    }
}

/// The change of each pixel's contrast that steps were to make, against the one that the frames show.
#[derive(Clone, Copy)]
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

    /// The mean square of the measured change, without the noise or any multiple of the predicted one.
    fn unexplained(&self) -> f64 {
        let [predicted, both, measured, noise] = self.moments;
        measured - noise - if predicted > 0.0 { both * both / predicted } else { 0.0 }
    }

    /// The cosine between the two, if the prediction was above the noise of the pixels.
    pub fn agreement(&self) -> Option<f64> {
        let [predicted, both, measured, noise] = self.moments;
        (predicted > noise && measured > 0.0).then(|| both / (predicted * measured).sqrt())
    }
}

/// The account of a run's last iterations, from which its diagnosis is made.
#[derive(Serialize, Deserialize)]
pub struct Ledger {
    /// The oldest first.
    pub entries: VecDeque<Entry>,
    /// The light that the run began with, and its uncertainty.
    pub first_light: (f64, f64),
    pub(super) began_flat: bool,
    /// Whether the last return found an old shape as dark as it was.
    pub(super) is_steady: bool,
    /// The run's promising steps, and the sum of their agreements.
    promising_steps: usize,
    agreements: f64,
    /// The least light of any iteration that is no longer among the entries.
    pub earlier_light: f64,
    /// The least light of any iteration, and its command.
    pub darkest: (f64, Command),
    /// What has ended the run, if that shows the model to be wrong: the end of a sentence.
    #[serde(skip)]
    pub misfit: Option<&'static str>,
    /// Whether saturation hid the bright pixels of the last frames, so that their figures are too low.
    pub is_saturated: bool,
    /// Whether the light has changed by itself from frame to frame, as a halo does.
    #[serde(default)]
    has_flickered: bool,
    /// Of the last step.
    step_light: f64,
    promised: f64,
    /// For each sample: its contrast when its band was last seen, that figure's variance, and the change
    /// that the steps since were to make.
    image: Vec<[f64; 3]>,
}

impl Ledger {
    /// The iterations that count as the present.
    pub const WINDOW: usize = 8;
    /// A cause is named if it makes at least this share of all the light.
    pub const LARGE_SHARE: f64 = 0.25;

    pub(super) fn new(layout: &Layout) -> Self {
        Self {
            entries: VecDeque::new(),
            first_light: (f64::NAN, f64::NAN),
            began_flat: false,
            is_steady: false,
            agreements: 0.0,
            promising_steps: 0,
            earlier_light: f64::INFINITY,
            darkest: (f64::INFINITY, Command::flat(layout.actuators())),
            misfit: None,
            is_saturated: false,
            has_flickered: false,
            step_light: 0.0,
            promised: f64::NAN,
            image: vec![[f64::NAN; 3]; layout.samples()],
        }
    }

    /// Takes in the frames about `context.command` and each band's view of them, before the estimator does.
    pub(super) fn observe(
        &mut self,
        context: &Context<'_>,
        views: &[Option<View>],
        frames: &[Frame],
    ) -> (Entry, Change) {
        let (mut sums, mut moments, mut weight) = ([0.0; 3], [0.0; 5], 0.0);
        let (mut probed, mut probed_weight) = ([0.0; 3], 0.0);
        for (number, (band, view)) in context.layout.bands.iter().zip(views).enumerate() {
            let Some(view) = view.as_ref().filter(|view| view.light.is_finite()) else { continue };
            self.has_flickered |= view.flicker > STRONG_FLICKER;
            weight += band.weight;
            sums[0] += band.weight * view.light;
            sums[1] += (band.weight * view.light_noise).powi(2);
            sums[2] += band.weight * view.light_bias;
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
                *moment += band.weight
                    * hole_mean(context.layout, last.iter().zip(&view.image).map(|pixel| terms(pixel)[index]));
            }
            last.iter_mut().zip(&view.image).for_each(|(last, &[new, variance])| *last = [new, variance, 0.0]);
        }
        let change = Change { moments: std::array::from_fn(|index| moments[index] / weight) };
        if !frames.is_empty() {
            self.is_saturated = frames.iter().any(super::exposure::is_saturated);
        }
        let was_promising = self.entries.back().is_some_and(|before| self.promised >= PROMISING * before.light);
        if let Some(agreement) = change.agreement().filter(|_| was_promising && !self.is_saturated) {
            (self.promising_steps, self.agreements) = (self.promising_steps + 1, self.agreements + agreement);
        }
        let [modulated, noise, surprise] = probed.map(|sum| sum / probed_weight);
        let entry = Entry {
            light: sums[0] / weight,
            light_noise: sums[1].sqrt() / weight,
            light_bias: sums[2] / weight,
            modulated,
            noise,
            surprise,
            // For speckles, with their exponential brightness, ⟨(I′ − I)²⟩ = share × ⟨I′² + I²⟩ / 2.
            changed: 2.0 * change.unexplained() / (moments[4] - moments[3]),
            step_light: self.step_light,
            promised: self.promised,
            estimated: f64::NAN,
        };
        (entry, change)
    }

    pub(super) fn enter(&mut self, entry: Entry, command: &Command) {
        if !entry.light.is_finite() || self.is_saturated {
            return;
        }
        let most = entry.light + entry.light_uncertainty();
        if most < self.darkest.0 {
            self.darkest = (most, command.clone());
        }
        self.entries.push_back(entry);
        for old in self.entries.drain(..self.entries.len().saturating_sub(Self::WINDOW)) {
            self.earlier_light = self.earlier_light.min(old.light + old.light_uncertainty());
        }
    }

    /// Takes note of a step, with the estimated field before it and its [`step_light`]. The context is the one after it.
    pub(super) fn note_step(&mut self, context: &Context<'_>, before: &[Complex64], step_light: f64) {
        let Some(after) = context.prediction else { return self.forget_images() };
        for (pixel, (before, after)) in self.image.iter_mut().zip(before.iter().zip(&after.field)) {
            pixel[2] += after.norm_sqr() - before.norm_sqr();
        }
        self.promised = context.layout.contrast(before) - context.layout.contrast(&after.field);
        // A model that has been fitted leaks less, by as much as its filter finds.
        let error =
            after.model_error.filter(|_| context.is_fitted).map_or(1.0, |error| error / Estimate::USUAL_MODEL_ERROR);
        self.step_light = step_light * error.min(1.0).powi(2);
    }

    /// The next frames do not follow from the last by a predicted step.
    pub(super) fn forget_images(&mut self) {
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
        let [mut weights, mut sum, mut variance, mut biases] = [0.0; 4];
        for entry in probed() {
            // One probe can miss coherent light that another finds in much the same hole.
            let alike = probed().filter(|other| other.light <= MARGIN * entry.light);
            let found = alike.map(|other| other.coherent() - (other.light - entry.light).max(0.0));
            let bias = entry.light_bias.hypot(found.fold(entry.coherent(), f64::max) / 2.0);
            let weight = entry.light_noise.hypot(bias).powi(-2);
            (weights, sum) = (weights + weight, sum + weight * (entry.light - entry.coherent()));
            (variance, biases) = (variance + (weight * entry.light_noise).powi(2), biases + weight * bias);
        }
        (sum / weights, variance.sqrt().hypot(biases) / weights)
    }

    /// The share of the light that is new in each iteration, beyond what noise and the errors of the steps explain; or
    /// zero if that is not large, since errors of the model make as much.
    pub fn drift(&self) -> f64 {
        let share = |entry: &Entry| {
            let new = (entry.surprise - GREATEST_LEAKAGE * entry.step_light - entry.noise)
                / entry.light.max(entry.coherent());
            // A bad estimate has large innovations too, but only a field that changes makes the speckles boil.
            if new.is_nan() || entry.changed.is_nan() { 0.0 } else { new.min(entry.changed).clamp(0.0, 1.0) }
        };
        let can_tell = self.entries.len() > Self::WINDOW / 2 && self.poor_agreement().is_none();
        Some(self.typical(share)).filter(|&share| can_tell && share > Self::LARGE_SHARE).unwrap_or(0.0)
    }

    /// The mean cosine between what the promising steps did and what they were to do, if it shows a wrong model. In a dug
    /// hole, drift and the first guesses give as little, so there it takes a steady bench and several steps.
    pub fn poor_agreement(&self) -> Option<f64> {
        let has_dug = self.darkest.0 < DUG * self.first_light.0 || self.has_dug_under_a_halo();
        let can_tell = !has_dug && (self.began_flat || (self.is_steady && self.promising_steps >= FEWEST_STEPS));
        Some(self.agreements / self.promising_steps as f64).filter(|&agreement| can_tell && agreement < POOR_AGREEMENT)
    }

    /// Whether promising steps have left the hole at this `level`, when each should have darkened it clearly. A hole that
    /// was dug before may be at its floor already, so then they must also have done something else.
    pub(super) fn has_failed(&self, level: f64) -> bool {
        let due = MARGIN.powi(-(self.promising_steps.min(Self::WINDOW) as i32)).max(PROMISING) * self.first_light.0;
        let is_to_blame = self.poor_agreement().is_some() || (self.began_flat && self.drift() == 0.0);
        self.promising_steps > 0 && level > due && is_to_blame && !self.has_dug_under_a_halo()
    }

    /// Whether the light that probes modulate has gone, and the rest flickers. A wrong model's probes modulate little too.
    pub fn has_dug_under_a_halo(&self) -> bool {
        self.has_flickered && self.typical(|entry| entry.modulated) < DUG * self.first_light.0
    }

    /// Refuses one that was read, unless it fits the layout.
    pub(super) fn check(&self, layout: &Layout) -> Result<()> {
        State::require("ledger", self.image.len() == layout.samples() && self.darkest.1.len() == layout.actuators())
    }
}

/// The light that a step's actuators would make if their fields did not cancel. Their errors leak a share of that,
/// however weak the step's own field.
pub fn step_light(context: &Context<'_>, step: &Command) -> f64 {
    // Signs that follow no pattern make the cross terms average out, for one product with the Jacobian.
    let sign = |actuator: usize| {
        let hash = (actuator as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        if (hash ^ (hash >> 29)).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 }
    };
    let scrambled: Command = step.iter().enumerate().map(|(actuator, height)| sign(actuator) * height).collect();
    let field = context.jacobian.apply_in_band(&scrambled, context.iteration % context.layout.bands.len());
    hole_mean(context.layout, field.iter().map(Complex64::norm_sqr))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes each iteration's light, and the part of it that was modulated.
    fn incoherent(iterations: impl Iterator<Item = (f64, f64)>) -> (f64, f64) {
        let exact = Entry::default();
        let camera = crate::CameraLayout::new(1, 1, 2.0);
        let mut ledger = Ledger::new(&Layout::new(635.0, Vec::new(), camera, Vec::new()));
        iterations
            .for_each(|(light, modulated)| ledger.enter(Entry { light, modulated, ..exact }, &Command::default()));
        ledger.incoherent()
    }

    #[test]
    fn light_that_only_some_probes_modulate_is_not_taken_for_incoherent() {
        let stalled = [(6.3, 1.5), (6.8, 1.5), (6.6, 1.5), (7.1, 9.0)];
        let (light, uncertainty) = incoherent(stalled.into_iter().cycle().take(Ledger::WINDOW));
        assert!(light < 2.0 * uncertainty, "{light} ± {uncertainty}");
    }

    #[test]
    fn a_floor_under_falling_coherent_light_is_found_by_the_darkest_iterations() {
        let coherent = (0..Ledger::WINDOW as i32).map(|iteration| 100.0 / 4f64.powi(iteration));
        let (light, uncertainty) = incoherent(coherent.map(|coherent| (1.0 + coherent, coherent)));
        assert!((light - 1.0).abs() < 1e-9 && uncertainty < 0.01, "{light} ± {uncertainty}");
    }
}
