//! One test of the hole: how bright it is, and whether that is worse than its best.
//!
//! Frames bound the light, and within their bounds the estimate gives its level. The best shape is the one with the
//! lowest level, which drift raises as it ages. The logarithm of each later level over that goes into a cumulative sum
//! (Page, Biometrika 41, 1954), so a large rise is acted on at once and a small one only if it lasts.

use serde::{Deserialize, Serialize};

use super::checkpoint::check_list;
use super::{Learned, Safety};
use crate::measurement::{Bounds, View};
use crate::{Command, Context, Layout, Result};

/// A level is known to this factor, and a hole is worse than another if it is this many times brighter. The two together
/// keep a run's end within twice its best.
pub(super) const MARGIN: f64 = 1.3;
/// A hole this many times brighter than with flat mirrors is too bright, whatever the best was.
const TIMES_THE_FLAT: f64 = 2.0;
/// A controller that expects a brighter hole is allowed this many times more.
const EXCUSED_RISE: f64 = 1000.0;
/// The difference of two frames' logarithms stays within three of its standard deviations, which are √2 flickers.
const FLICKERS: f64 = 3.0 * std::f64::consts::SQRT_2;
/// The iterations over which a back-off, or drift that a return has found, is forgotten.
const MEMORY: usize = 20;

/// What the loop should do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    CarryOn,
    GoBack,
    BackOff,
    GiveUp,
}

/// A shape of the mirrors, and all the light in the hole while they held it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Shape {
    pub command: Command,
    /// The row of the history that it was held in.
    pub iteration: usize,
    pub level: f64,
    /// The part of the level that probes were known not to modulate.
    #[serde(default)]
    pub unseen: f64,
    pub bounds: Bounds,
    /// What unprobed frames gave, and its standard deviation.
    pub measured: Option<(f64, f64)>,
    pub learned: Learned,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Watch {
    pub present: Shape,
    pub best: Shape,
    /// The most that the contrast with flat mirrors can be, if they were ever seen.
    pub flat_contrast: f64,
    /// The rows in a row that have been returns.
    pub returns: usize,
    /// For each band, when frames last showed it: the light that they added to its expectation, or the share that they
    /// left of that.
    corrections: Vec<[f64; 2]>,
    /// The cumulative sum, and the last level that went into it.
    evidence: f64,
    last_level: f64,
    /// The share of its light that an old shape was found to gain in each iteration.
    found_drift: f64,
    /// The rms share by which the light changes by itself from frame to frame.
    #[serde(default)]
    flicker: f64,
    good_iterations: usize,
    back_offs: usize,
}

impl Watch {
    pub fn new(command: Command, layout: &Layout) -> Self {
        let (level, learned) = (layout.camera.variance(0.0, layout.camera.exposure_s).sqrt(), Learned::default());
        let present =
            Shape { command, iteration: 0, level, unseen: 0.0, bounds: Bounds::NONE, measured: None, learned };
        Self {
            best: present.clone(),
            present,
            flat_contrast: f64::INFINITY,
            returns: 0,
            corrections: vec![[0.0, 1.0]; layout.bands.len()],
            evidence: 0.0,
            last_level: 0.0,
            found_drift: 0.0,
            flicker: 0.0,
            good_iterations: 0,
            back_offs: 0,
        }
    }

    /// The share of the controller's step to take.
    pub fn gain(&self) -> f64 {
        0.5_f64.powf(self.back_offs as f64)
    }

    /// Sets the present level and bounds from each band's view, if it has one, and from the estimate with the light
    /// `unseen` that it leaves out.
    pub fn see(&mut self, context: &Context<'_>, views: &[Option<View>], unseen: f64) {
        let (layout, estimated) = (context.layout, context.prediction.map(|estimate| estimate.sample_contrasts()));
        self.flicker = views.iter().flatten().map(|view| view.flicker).reduce(f64::max).unwrap_or(self.flicker);
        let total: f64 = layout.bands.iter().map(|band| band.weight).sum();
        let (mut level, mut bounds) = (0.0, Bounds { least: 0.0, most: 0.0 });
        for (band, (view, correction)) in views.iter().zip(&mut self.corrections).enumerate() {
            let of_band = |all: &Vec<f64>| crate::measurement::hole_mean(layout, all[layout.band_range(band)].to_vec());
            let expected = estimated.as_ref().map(|all| of_band(all) + unseen).filter(|light| light.is_normal());
            let own = view.as_ref().map_or(Bounds::NONE, |view| view.bounds);
            let light = match view {
                Some(view) => expected.unwrap_or(view.light.max(view.light_noise)).max(own.least).min(own.most),
                None => expected.map_or(self.present.level, |expected| correction[0] + correction[1] * expected),
            };
            if view.is_some() {
                *correction =
                    expected.map_or([0.0, 1.0], |expected| [(light - expected).max(0.0), (light / expected).min(1.0)]);
            }
            let share = layout.bands[band].weight / total;
            if share > 0.0 {
                (level, bounds.least, bounds.most) =
                    (level + share * light, bounds.least + share * own.least, bounds.most + share * own.most);
            }
        }
        (self.present.level, self.present.unseen, self.present.bounds) =
            (if level.is_normal() { level } else { self.present.level }, unseen, bounds);
    }

    /// The best shape's level times a `margin`, within its frames' bound. Unmodulated light that has been found since
    /// was there then too: single frames do not show it.
    fn best_level(&self, margin: f64) -> f64 {
        let found_since = (self.present.unseen - self.best.unseen).max(0.0);
        self.best.bounds.most.min(margin * (self.best.level + found_since))
    }

    /// The factor by which the best shape has brightened since, if drift adds this share in each iteration.
    fn ageing(&self, drift: f64) -> f64 {
        1.0 + drift.max(self.found_drift) * self.present.iteration.saturating_sub(self.best.iteration) as f64
    }

    /// The present level over the most that the best shape would now give. Under a flicker that may have been seen in a
    /// dim frame, and this in a bright one.
    fn rise(&self, drift: f64) -> f64 {
        let best = self.best_level(MARGIN) * (FLICKERS * self.flicker).exp();
        self.present.level / (best * self.ageing(drift))
    }

    pub fn is_worse(&self, drift: f64) -> bool {
        self.rise(drift) > MARGIN
    }

    /// Makes the present shape the measure of all that follow.
    pub fn start_over(&mut self) {
        (self.best, self.evidence) = (self.present.clone(), 0.0);
    }

    /// Leaves nothing to go back to, and no level to be worse than, until a shape has been judged again.
    pub fn forget_best(&mut self) {
        self.best = Shape { level: f64::MAX, bounds: Bounds::NONE, measured: None, ..self.present.clone() };
        (self.flat_contrast, self.evidence) = (f64::INFINITY, 0.0);
    }

    /// Another estimator's levels do not compare with these, so only the frames' bound still holds.
    pub fn forget_estimates(&mut self) {
        self.best.level = self.best.bounds.most.min(f64::MAX);
        self.corrections.fill([0.0, 1.0]);
    }

    /// Judges the present shape, once the estimator has seen its frames. `is_excused` says that the controller has
    /// brightened the hole on purpose.
    pub fn judge(&mut self, drift: f64, is_excused: bool, safety: &Safety) -> Verdict {
        let (rise, over_flat) = (self.rise(drift), self.present.bounds.least / self.flat_contrast);
        let is_recovering = MARGIN * self.present.level < std::mem::replace(&mut self.last_level, self.present.level);
        if self.present.level < self.best_level(1.0) * self.ageing(drift) && over_flat <= TIMES_THE_FLAT {
            self.start_over();
        }
        self.found_drift *= 1.0 - 1.0 / MEMORY as f64;
        let Some(factor) = safety.divergence_factor else { return Verdict::CarryOn };
        let mut excess = (rise / if is_excused { EXCUSED_RISE * factor } else { MARGIN }).ln();
        if over_flat > TIMES_THE_FLAT {
            excess = excess.max(2.0 * over_flat.ln());
        }
        self.evidence = (self.evidence + if is_recovering { excess.min(0.0) } else { excess }).max(0.0);
        self.good_iterations = if rise > factor && !is_excused { 0 } else { self.good_iterations + 1 };
        if self.good_iterations == MEMORY {
            (self.good_iterations, self.back_offs) = (0, self.back_offs.saturating_sub(1));
        }

        // Three iterations at `factor` times the best reach this, and so does one a little above its square.
        if self.evidence < 2.0 * factor.ln() {
            Verdict::CarryOn
        } else if rise <= factor && over_flat <= TIMES_THE_FLAT {
            Verdict::GoBack
        } else if self.back_offs < safety.back_offs {
            (self.back_offs, self.good_iterations) = (self.back_offs + 1, 0);
            Verdict::BackOff
        } else {
            // Whoever resumes the run has mended something, and gets a whole new try.
            self.back_offs = 0;
            Verdict::GiveUp
        }
    }

    /// Takes note that the mirrors have gone from `left` back to the best shape, and that `see` has been told what
    /// frames show there. If the bench has changed so that `left` was the better, that becomes the best.
    pub fn note_return(&mut self, left: Shape) {
        let (then, now) = (self.best_level(MARGIN), self.present.bounds);
        let age = self.present.iteration.saturating_sub(self.best.iteration).max(1) as f64;
        if now.most.is_finite() {
            self.found_drift = ((now.least / then - 1.0) / age).clamp(0.0, 1.0);
            self.flat_contrast = self.flat_contrast.max(now.most);
        } else {
            self.present = Shape { iteration: self.present.iteration, ..self.best.clone() };
        }
        self.start_over();
        // The level of a shape whose frames saturated is only a lower bound.
        if left.bounds.most.is_finite() && MARGIN * left.level < now.least {
            self.best = Shape { iteration: self.present.iteration, ..left };
        }
        (self.returns, self.last_level) = (self.returns + 1, 0.0);
    }

    /// Refuses one that was read, unless it fits the layout.
    pub fn check(&self, layout: &Layout) -> Result<()> {
        for shape in [&self.present, &self.best] {
            check_list("watch.command", &shape.command, layout.actuators())?;
            shape.learned.check(layout)?;
        }
        check_list("watch.corrections", self.corrections.as_flattened(), 2 * layout.bands.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stray_light_that_was_found_after_the_best_shape_is_no_reason_to_go_back() {
        let mut watch = Watch::new(Command::flat(1), &crate::contract::Toy::layout(1));
        watch.present.level = 1e-8;
        watch.start_over();
        watch.present.level = 3e-8;
        assert!(watch.is_worse(0.0));
        watch.present.unseen = 2e-8;
        assert!(!watch.is_worse(0.0));
    }
}
