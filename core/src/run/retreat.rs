//! Going back to an earlier shape: after divergence, when the hole has strayed, and at the run's end.
//! Each return is a row of the history.

use super::best::{MARGIN, Shape};
use super::brightness::Brightness;
use super::divergence::Verdict;
use super::{Loop, Observer};
use crate::{Error, Estimate, Result};

impl Loop {
    /// The shape that the mirrors hold, with what is known of it.
    pub(super) fn present_shape(&self, seen: Brightness) -> Shape {
        let estimate = self.known.prediction.as_ref();
        Shape {
            command: self.known.command.clone(),
            iteration: self.record.iteration,
            seen,
            // An estimate is blind to the saturated pixels, which are the brightest.
            estimated: estimate
                .filter(|_| !self.ledger.is_saturated)
                .map_or(f64::NAN, |estimate| estimate.contrast(self.model().layout())),
            estimate: estimate.map(|estimate| (estimate.field.clone(), estimate.variance.clone())),
            learned: self.known.learned(),
        }
    }

    /// Returns to the best shape and starts afresh: what the plugins believe is what led away from
    /// it. What they had learned about the mirrors by then is kept.
    pub(super) fn back_off(&mut self, verdict: Verdict, left: Shape, observer: &mut dyn Observer) -> Result<()> {
        let what = format!(
            "the loop diverged: in iteration {} the contrast was about {:.1e}, after {:.1e}",
            self.record.iteration + 1,
            left.level(),
            self.best.darkest.level()
        );
        let best = Shape { estimate: None, ..self.best.darkest.clone() };
        self.known.prediction = None;
        self.revisit(Shape { estimate: None, ..left }, best.clone(), observer)?;
        self.known.rebase(best.learned)?;
        self.parts.start_afresh(&self.known.context(self.record.iteration))?;
        self.refresh_prediction()?;

        if verdict == Verdict::BackOff {
            self.known.warn(format!("{what}; it starts again from its best shape, with smaller steps"));
            return self.finish_iteration(observer);
        }
        self.ledger.has_given_up = true;
        self.finish_iteration(observer)?;
        let mend = self.model_advice();
        Err(Error::numerical(format!("{what}; backing off did not help, so it stopped at its best shape"))
            .advise(format!("check the mirrors' orientation and gain and the sign of a vortex's charge, and {mend}")))
    }

    /// Returns to the best shape if the hole has long been worse, and says whether it did.
    pub(super) fn retreat_if_strayed(&mut self, present: Shape, observer: &mut dyn Observer) -> Result<bool> {
        if !self.best.has_strayed() || self.parts.safety.divergence_factor.is_none() {
            return Ok(false);
        }
        if self.may_be_drifting() {
            self.best.start_from(present);
            return Ok(false);
        }
        match self.watch.judge_stray(present.level(), self.best.darkest.level(), &self.parts.safety) {
            Verdict::CarryOn => self.retreat(present, self.best.favourite().clone(), observer)?,
            verdict => self.back_off(verdict, present, observer)?,
        }
        Ok(true)
    }

    /// Leaves a better shape on the mirrors if the run would end on a bad one, and says whether that took
    /// another row of the history.
    pub(super) fn retreat_at_the_end(&mut self, observer: &mut dyn Observer) -> Result<bool> {
        if self.recorded_iterations.is_some() || self.parts.safety.divergence_factor.is_none() {
            return Ok(false);
        }
        let context = self.known.context(self.record.iteration);
        let fresh = Brightness::by_band(&context, &self.waiting);
        let mut last = self.present_shape(Brightness::UNKNOWN);
        if self.record.contrast_measured.is_some() || fresh.iter().any(|band| band.is_known()) {
            last.seen = self.watch.see(context.layout, &fresh).seen;
        }
        // An estimator of single pixels may not have allowed for the errors of its last step.
        if let Some(estimate) = context.prediction.filter(|estimate| !estimate.is_joint()) {
            let spill = estimate.model_error.unwrap_or(Estimate::USUAL_MODEL_ERROR).powi(2) * self.ledger.step_light;
            last.estimated = last.estimated.max(spill);
        }

        let (can_look, recent) = (self.has_room_for(&self.monitor_shots()), &self.best.recent);
        let may_drift = self.may_be_drifting() || (!can_look && self.ledger.shows_drift());
        // At the worst, all of that shape's light was the drift of one iteration.
        let drifted = (1 + self.record.iteration.saturating_sub(recent.iteration)) as f64 * recent.level();
        // Steps that were taken with the whole hole saturated had nothing to go by.
        let is_blind = self.ledger.is_saturated && last.seen.most.is_infinite() && recent.seen.most.is_infinite();
        let target = if can_look && !may_drift { self.best.favourite() } else { recent };
        let target = if is_blind { &self.best.darkest } else { target };
        let predicted = context.prediction.map_or(f64::NAN, |estimate| estimate.contrast(context.layout));
        let is_worth_it =
            is_blind || (self.best.is_bad_end(&last, predicted) && (!may_drift || last.level() > MARGIN * drifted));
        if !is_worth_it || self.rig.realise(&target.command)? == self.known.command {
            return Ok(false);
        }
        let target = target.clone();
        self.record.forget_frames();
        if can_look && self.waiting.is_empty() {
            // The last step may have been better than it seems.
            (self.record.iteration, self.record.is_return) = (self.record.iteration + 1, false);
            self.monitor(self.monitor_shots(), observer)?;
            return self.finish_iteration(observer).map(|()| true);
        }
        self.waiting.clear();
        self.retreat(last, target, observer).map(|()| true)
    }

    /// Whether an old shape may no longer give the hole that it gave.
    fn may_be_drifting(&self) -> bool {
        self.best.is_drifting || self.parts.takes_science_frames()
    }

    /// Steps back from `left` to `target`. The plugins carry on from there.
    fn retreat(&mut self, left: Shape, target: Shape, observer: &mut dyn Observer) -> Result<()> {
        self.revisit(left, target, observer)?;
        self.refresh_prediction()?;
        self.recall_estimate();
        self.record_estimate();
        self.finish_iteration(observer)
    }

    /// Makes this iteration's step the one from `left` to `shape`, and looks at the hole there as far as the
    /// stage's frames allow. If the bench has changed so that `left` was the better, that becomes the best.
    fn revisit(&mut self, left: Shape, mut shape: Shape, observer: &mut dyn Observer) -> Result<()> {
        shape.command = self.rig.realise(&shape.command)?;
        self.step_to(shape.command.clone())?;
        (self.record.is_return, self.record.is_excursion) = (true, false);
        (self.record.contrast_estimated, self.record.estimated_uncertainty) = (None, None);
        self.ledger.forget_images();
        self.watch.forget_bands();
        self.known.contrast = [shape.level(), shape.seen.most, self.known.contrast]
            .into_iter()
            .find(|contrast| contrast.is_normal() && *contrast > 0.0)
            .unwrap_or(1.0);
        self.monitor(self.monitor_shots(), observer)?;

        let context = self.known.context(self.record.iteration);
        let sight = self.watch.see(context.layout, &Brightness::by_band(&context, &self.waiting));
        let seen = if sight.stale_bands == 0 { sight.seen } else { Brightness::UNKNOWN };
        if self.record.contrast_measured.is_some() {
            self.known.contrast = self.seen_contrast(seen);
        }
        if self.best.revisit(shape, seen, self.record.iteration) {
            self.watch.flat_contrast = self.watch.flat_contrast.max(seen.most);
            // Only the first time, or a fast drift would have the mirrors go to and fro for ever.
            if !std::mem::replace(&mut self.best.is_drifting, true) && MARGIN * left.level() < seen.least {
                let seen = Brightness { most: left.seen.most.min(MARGIN * left.level()), ..left.seen };
                self.best.start_from(Shape { iteration: self.record.iteration, seen, ..left });
            }
        }
        Ok(())
    }

    /// After a return, the estimate that was made at that shape is better than one carried there and back.
    pub(super) fn recall_estimate(&mut self) {
        let shape = &self.best.recent;
        let recalled = shape.estimate.as_ref().filter(|_| self.record.is_return && shape.command == self.known.command);
        if let Some((field, variance)) = recalled {
            self.known.recall(field, variance);
        }
    }

    /// Takes note of the first frames after a pause. If the hole has brightened meanwhile, the plugins
    /// know it no longer, and start afresh with what they have learned about the mirrors.
    pub(super) fn take_up_after_pause(&mut self, before: Brightness, seen: Brightness) -> Result<()> {
        if seen.least <= MARGIN * before.most.max(self.known.contrast) {
            return Ok(());
        }
        self.known.warn(format!(
            "the hole brightened to {:.1e} or more while the run was stopped, so its field is estimated afresh",
            seen.least
        ));
        self.known.rebase(self.known.learned())?;
        (self.known.prediction, self.known.idle_s) = (None, 0.0);
        self.known.contrast = if seen.most.is_finite() { (seen.least * seen.most).sqrt() } else { seen.least };
        self.watch.flat_contrast = self.watch.flat_contrast.max(seen.most);
        self.best.start_from(self.present_shape(seen));
        self.parts.start_afresh(&self.known.context(self.record.iteration))?;
        self.refresh_prediction()
    }
}
