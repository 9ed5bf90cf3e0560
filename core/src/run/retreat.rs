//! Going back to the best shape, and how a run ends. Each return is a row of the history.

use std::any::Any;

use super::iteration::Arrival;
use super::request::{Task, Turn, end, move_to};
use super::taking::Look;
use super::watch::{MARGIN, Shape, Verdict};
use super::{Limits, Loop, Outcome};
use crate::{Command, CustomModel, Error, Fault, Frame, Result, Shot};

/// The share of the hole that must be saturated for a frame to be of no use.
const BLINDING_SHARE: f64 = 0.5;
/// An ending tries the best shape, and may then prefer the one that it left.
const RETURNS_AT_THE_END: usize = 2;

/// A return from one shape to the best.
pub(super) struct Retreat {
    verdict: Verdict,
    left: Shape,
    best: Shape,
}

impl Loop {
    /// The share of its light that an old shape gains in each iteration. A hole that is held for science is not risked
    /// on a lower guess than all of it.
    pub(super) fn drift(&self) -> f64 {
        if self.parts.takes_science_frames() { 1.0 } else { self.ledger.drift() }
    }

    /// Asks for a step back to the best shape.
    pub(super) fn retreat(&self, verdict: Verdict, limits: Limits<'_>) -> Turn {
        let (left, best) = (self.watch.present.clone(), self.watch.best.clone());
        move_to(limits.realise(&best.command)?, Arrival::Return(Box::new(Retreat { verdict, left, best })))
    }

    pub(super) fn look_after_return(&mut self, command: Command, retreat: Box<Retreat>) -> Turn {
        let Retreat { verdict, ref best, .. } = *retreat;
        if verdict != Verdict::GoBack {
            self.known.prediction = None;
        }
        self.step_to(command);
        (self.record.is_return, self.record.is_excursion) = (true, false);
        self.ledger.forget_images();
        (self.watch.present.level, self.known.light) = (best.level, best.level);
        if verdict == Verdict::GoBack {
            self.refresh_prediction()?;
        }
        self.record_estimate();
        self.look(self.monitor_shots(), Look::Return(retreat))
    }

    /// After divergence the plugins start afresh, since what they believe is what led away. What they had learned at the
    /// best shape is kept.
    pub(super) fn judge_return(&mut self, Retreat { verdict, left, best }: Retreat) -> Turn {
        let what = format!(
            "the loop diverged: in iteration {} the contrast was about {:.1e}, after {:.1e}",
            self.record.iteration, left.level, best.level
        );
        self.ledger.is_steady =
            self.watch.present.bounds.least <= best.bounds.most && self.watch.present.measured.is_some();
        self.watch.note_return(left);
        self.follow_level();
        if self.is_blinded() {
            return self.row(Task::Fail(Fault::Saturation.error()));
        }
        if verdict == Verdict::GoBack {
            return self.row(Task::Plan);
        }

        self.start_afresh(best.learned)?;
        if verdict == Verdict::BackOff {
            self.known.warn(format!("{what}; it starts again from its best shape, with smaller steps"));
            return self.row(Task::Plan);
        }
        self.ledger.misfit = Some(
            "its steps kept brightening it, even at a fraction of their size; raise the controller's \
             `least_log_regularisation` or `log_regularisation`",
        );
        self.row(Task::Fail(
            self.model_fault(format!("{what}; backing off did not help, so it stopped at its best shape")),
        ))
    }

    /// Whether the frames that wait are so saturated that they give the estimator nothing to go by.
    pub(super) fn is_blinded(&self) -> bool {
        let is_blinded = |frame: &Frame| frame.saturated_share() > BLINDING_SHARE;
        self.recorded_iterations.is_none() && !self.waiting.is_empty() && self.waiting.iter().all(is_blinded)
    }

    fn start_afresh(&mut self, learned: super::Learned) -> Result<()> {
        self.known.abandon_fit();
        self.known.rebase(learned.doubted())?;
        self.parts.start_afresh(&self.known.context(self.record.iteration))?;
        self.refresh_prediction()
    }

    /// What to do about a model that errs.
    pub fn model_advice(&self) -> &'static str {
        let is_custom = (&**self.model() as &dyn Any).is::<CustomModel>();
        match (is_custom, self.model().jacobian_error() > 0.0) {
            (false, _) => "run `darkhole calibrate`",
            (true, false) => "mend the model, or measure it with `model: Measured()`",
            (true, true) => "measure the model with more `shapes`",
        }
    }

    fn model_fault(&self, message: String) -> Error {
        let mend = self.model_advice();
        Error::numerical(message)
            .advise(format!("check the mirrors' orientation and gain and the sign of a vortex's charge, and {mend}"))
            .caused_by(Fault::Model)
    }

    /// Ends the run, unless it takes another row to look at the hole or to go back to a better one.
    pub(super) fn conclude(&mut self, outcome: Outcome, limits: Limits<'_>) -> Turn {
        if self.recorded_iterations.is_some() {
            return end(outcome);
        }
        self.record.forget_frames();
        if self.record.contrast_measured.is_none() && self.has_room_for(&self.monitor_shots()) {
            return self.look_again(self.monitor_shots());
        }
        let may_return = self.parts.safety.divergence_factor.is_some() && self.watch.returns < RETURNS_AT_THE_END;
        if may_return && outcome != Outcome::Contrast && self.watch.is_worse(self.drift()) {
            return self.retreat(Verdict::GoBack, limits);
        }
        if self.record.is_saturated || (self.watch.present.measured.is_none() && self.ledger.is_saturated) {
            let shorter_s =
                self.waiting.first().and_then(|frame| self.known.metering.shorter_s(self.model().layout(), frame));
            let shots =
                shorter_s.map(|exposure_s| self.unprobed_shots(exposure_s)).filter(|shots| self.has_room_for(shots));
            return self.look_again(shots.ok_or_else(|| Fault::Saturation.error())?);
        }
        if !self.parts.is_open_loop && self.ledger.has_failed(self.watch.present.level) {
            self.ledger.misfit = Some("its steps should have darkened it, and did not; check the mirrors' orientation");
            return Err(self.model_fault("the steps should have darkened the hole, and did not".to_owned()));
        }
        end(outcome)
    }

    /// A row with no step, and unprobed frames.
    pub(super) fn look_again(&mut self, shots: Vec<Shot>) -> Turn {
        self.record.iteration += 1;
        (self.record.is_return, self.record.is_excursion) = (false, false);
        self.look(shots, Look::Row)
    }

    /// Leaves the mirrors on the last shape that good frames have vouched for, and ends the run with `fault`.
    pub(super) fn stop_for(&mut self, fault: Fault, limits: Limits<'_>) -> Turn {
        let (light, noise) = self.ledger.first_light;
        if self.record.iteration == 0
            && light > 3.0 * noise
            && matches!(fault, Fault::NoLight | Fault::NoResponse | Fault::Model)
        {
            // Too little flux, too little gain and a probe that is aimed elsewhere all look alike.
            self.ledger.misfit =
                Some("the first probes did not add the light that it says; check `camera.peak_counts_per_s`");
        }
        self.record_measurement();
        self.see_waiting();
        let (present, best) = (&self.watch.present, &self.watch.best);
        let is_vouched = !self.waiting.is_empty() && present.bounds.most <= MARGIN * best.bounds.most;
        if (!is_vouched || self.watch.is_worse(self.drift())) && best.command != self.known.command {
            return move_to(limits.realise(&best.command)?, Arrival::Fault(fault));
        }
        Err(fault.error())
    }

    /// Takes note of the first frames after a pause, given the level `before` it. If the hole has brightened meanwhile,
    /// the plugins know it no longer, and start afresh with what they have learned about the mirrors.
    pub(super) fn take_up_after_pause(&mut self, before: f64) -> Result<()> {
        let bounds = self.watch.present.bounds;
        if bounds.least <= MARGIN * before {
            return Ok(());
        }
        self.known.warn(format!(
            "the hole brightened to {:.1e} or more while the run was stopped, so its field is estimated afresh",
            bounds.least
        ));
        let learned = self.known.learned();
        (self.known.prediction, self.known.idle_s) = (None, 0.0);
        self.follow_level();
        self.watch.flat_contrast = self.watch.flat_contrast.max(bounds.most);
        self.watch.start_over();
        self.start_afresh(learned)
    }
}
