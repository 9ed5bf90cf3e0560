//! One turn of the loop, from its frames to the next command.

use super::best::{Best, LOOSENESS};
use super::brightness::{self, Brightness};
use super::divergence::{Sight, Verdict};
use super::shots::Plan;
use super::{Cue, Loop, Observer};
use crate::{Command, Complex64, Context, Error, ErrorKind, Frame, Result};

/// The loop warns of a misfit that lasts this many iterations.
const MISFIT_ITERATIONS: usize = 4;
/// Innovations of twice their predicted rms are a misfit.
const OVERCONFIDENT_RATIO: f64 = 4.0;
/// So are errors that a filter has had to take for five times the rms of its settings.
const LARGE_SCALE: f64 = 25.0;

impl Loop {
    /// Sets the first command and takes the first look.
    pub(super) fn begin(&mut self, cue: Option<Cue>, observer: &mut dyn Observer) -> Result<()> {
        self.rig.set_mirrors(&self.known.command)?;
        match cue {
            Some(cue) => {
                self.pass_over(&cue.probing, observer).and_then(|()| self.monitor(cue.monitoring, observer))?
            }
            None => self.look_first(observer)?,
        }
        let context = self.known.context(0);
        let seen = self.watch.see(context.layout, &Brightness::by_band(&context, &self.waiting)).seen;
        self.known.contrast = self.seen_contrast(seen);
        self.note_glare(&[]);
        if self.known.command == self.rig.realise(&Command::flat(self.known.command.len()))? {
            self.watch.flat_contrast = seen.most;
        }
        self.best = Best::new(self.present_shape(seen));
        if let Some(first) = self.record.contrast_measured.zip(self.record.measured_uncertainty) {
            // Saturation may have hidden most of it.
            self.ledger.first_light = if self.record.is_saturated { (seen.most, first.1) } else { first };
        }
        self.refresh_prediction()?;
        self.finish_iteration(observer)
    }

    pub(super) fn iterate(&mut self, plan: Plan, observer: &mut dyn Observer) -> Result<()> {
        self.record.forget_frames();
        let frames = self.expose_while_preparing(&plan.shots, observer)?;
        self.note_glare(&frames);
        let is_excused = self.parts.controller.expects_brighter_hole();
        let sight = if plan.recorded.is_none() && !frames.is_empty() { Some(self.judge_by(&frames)?) } else { None };
        if let Some(sight) = sight {
            let verdict = self.watch.judge(sight, self.best.ceiling, &self.parts.safety, is_excused);
            if verdict != Verdict::CarryOn {
                self.audit(&frames, |_| Ok(None))?;
                return self.back_off(verdict, self.present_shape(sight.seen), observer);
            }
        }

        self.audit(&frames, |run| run.update(&frames))?;
        let overstatement = self.overstatement();
        // Frames that show nothing, as when a probe saturates them, must not lend the shape an earlier one's bounds.
        if let Some(sight) = sight.filter(|sight| sight.stale_bands < self.model().layout().bands.len()) {
            let present = self.present_shape(sight.seen);
            self.best.note(present.clone(), sight.stale_bands == 0, is_excused);
            if self.retreat_if_strayed(present, observer)? {
                return Ok(());
            }
        }

        let command = match &plan.recorded {
            Some(cue) => cue.command.clone(),
            None => self.control(&frames)?,
        };
        let before = self.known.prediction.as_ref().map(|estimate| estimate.field.clone()).unwrap_or_default();
        self.step_to(command)?;
        (self.record.is_return, self.record.is_excursion) = (false, self.parts.controller.expects_brighter_hole());
        self.refresh_prediction()?;
        self.record_estimate();
        self.known.contrast /= overstatement;
        self.ledger.note_step(&self.known.context(self.record.iteration), &before);

        let (every, iterations) = (self.parts.monitor_every, self.record.iteration - self.stage_start.0);
        let is_due = self.wants_proof() || (every > 0 && iterations.is_multiple_of(every));
        let shots = match plan.recorded {
            Some(cue) => cue.monitoring,
            None if is_due => self.monitor_shots(),
            None => Vec::new(),
        };
        self.monitor(shots, observer)?;
        self.finish_iteration(observer)
    }

    /// The factor by which the estimate is brighter than unprobed frames of the same shape allow, or 1. An estimator
    /// that doubts far too much would otherwise get probes so bright that their frames hide the hole.
    fn overstatement(&self) -> f64 {
        let super::Record { contrast_measured, measured_uncertainty, is_saturated, .. } = self.record;
        let most = contrast_measured.zip(measured_uncertainty).filter(|_| !is_saturated);
        let factor = most
            .map_or(1.0, |(light, noise)| self.known.contrast / (light.max(0.0) + brightness::SIGNIFICANCE * noise));
        if factor > LOOSENESS && factor.is_finite() { factor } else { 1.0 }
    }

    /// What `frames` prove about the hole.
    fn judge_by(&mut self, frames: &[Frame]) -> Result<Sight> {
        let context = self.known.context(self.record.iteration);
        let fresh = Brightness::by_band(&context, frames);
        let before = self.watch.see(context.layout, &[]).seen;
        let sight = self.watch.see(context.layout, &fresh);
        if context.idle_s > 0.0 {
            self.take_up_after_pause(before, sight.seen)?;
        }
        Ok(sight)
    }

    /// Enters `frames` in the ledger, against the prediction from before `update` and the contrast that it gives.
    fn audit(&mut self, frames: &[Frame], update: impl FnOnce(&mut Self) -> Result<Option<f64>>) -> Result<()> {
        let (mut entry, change) = self.ledger.observe(&self.known.context(self.record.iteration), frames);
        if change.predicted_rms().is_finite() {
            self.record.change_predicted = Some(change.predicted_rms());
            self.record.change_measured = Some(change.measured_rms());
            self.record.change_correlation = change.agreement();
        }
        entry.estimated = update(self)?.unwrap_or(f64::NAN);
        self.ledger.enter(entry);
        self.known.idle_s = 0.0;
        Ok(())
    }

    fn update(&mut self, frames: &[Frame]) -> Result<Option<f64>> {
        let estimate = self.parts.estimator.update(&self.known.context(self.record.iteration), frames)?;
        self.record.consistency = estimate.consistency;
        self.record.set_noise_scales(estimate.noise_scales);
        self.known.accept(estimate)?;
        Ok(self.known.follow_estimate())
    }

    pub(super) fn record_estimate(&mut self) {
        self.record.contrast_estimated = self.known.follow_estimate();
        let variance = self.estimate().map(|estimate| self.model().layout().mean(estimate.variance.iter().copied()));
        self.record.estimated_uncertainty = variance.filter(|variance| variance.is_finite());
    }

    /// The command that the controller's step really leads to.
    fn control(&mut self, frames: &[Frame]) -> Result<Command> {
        let spare_iterations = self.spare_iterations(frames);
        let context = Context { spare_iterations, ..self.known.context(self.record.iteration).mixed() };
        let Some(estimate) = context.prediction else { return Ok(context.command.clone()) };
        let step = self.parts.controller.step(&context, estimate)?;
        if step.len() != context.command.len() {
            return Err(Error::new(ErrorKind::Plugin, "a step does not have one height for each actuator"));
        }
        self.rig.realise(&(context.command + &(&step * self.watch.gain())))
    }

    /// How many more iterations with such `frames` the stage has room for.
    fn spare_iterations(&self, frames: &[Frame]) -> usize {
        if self.parts.takes_science_frames() {
            return 0;
        }
        let taken = self.record.iteration + 1 - self.stage_start.0;
        let by_iterations = self.parts.stop.iteration_limit().map_or(usize::MAX, |limit| limit.saturating_sub(taken));
        let each_s: f64 = frames.iter().map(|frame| frame.shot.duration_s()).sum();
        let by_seconds = self.parts.stop.seconds.map_or(f64::INFINITY, |limit| (limit - self.clock.stage_s()) / each_s);
        by_iterations.min(self.frames_left() / frames.len().max(1)).min(by_seconds as usize)
    }

    pub(super) fn step_to(&mut self, command: Command) -> Result<()> {
        self.rig.set_mirrors(&command)?;
        self.clock.note_step(&command);
        self.known.move_to(command);
        self.record.iteration += 1;
        Ok(())
    }

    /// The contrast from the waiting frames, above zero even if the hole is darker than their
    /// noise or saturates them.
    pub(super) fn seen_contrast(&self, seen: Brightness) -> f64 {
        let camera = &self.model().layout().camera;
        let noise = brightness::noise_of_mean(&self.waiting);
        let floor = if noise > 0.0 { noise } else { camera.variance(0.0, camera.exposure_s).sqrt() };
        self.record.contrast_measured.unwrap_or(0.0).max(seen.least).max(floor)
    }

    pub(super) fn refresh_prediction(&mut self) -> Result<()> {
        let prediction = self.parts.estimator.predict(&self.known.context(self.record.iteration))?;
        match prediction {
            Some(prediction) => self.known.accept(prediction)?,
            None => self.known.fill_out(),
        }
        Ok(())
    }

    fn record_truth_and_scores(&mut self) {
        self.true_field = self.rig.backend().true_field();
        let mixed = self.rig.backend().true_contrasts();
        let truth = mixed.or_else(|| self.true_field().map(|field| field.iter().map(Complex64::norm_sqr).collect()));
        let (layout, estimate) =
            (self.model().layout(), self.estimate().filter(|_| self.record.contrast_estimated.is_some()));
        let score = truth.as_ref().and_then(|truth| layout.score(truth.iter().copied()));
        (self.record.score_estimated, self.record.score_true, self.record.contrast_true) = (
            estimate.and_then(|estimate| layout.score(estimate.sample_contrasts())),
            score,
            truth.map(|truth| layout.mean(truth)),
        );
    }

    pub(super) fn finish_iteration(&mut self, observer: &mut dyn Observer) -> Result<()> {
        self.record.seconds = self.record.seconds.and(Some(self.clock.run_s()));
        self.record_truth_and_scores();
        self.check_fit();
        self.check_depth();
        self.pass_on_warnings(observer);
        observer.iteration(self)
    }

    /// Warns if the frames have not fitted the estimator's settings for some time.
    fn check_fit(&mut self) {
        let record = &self.record;
        let misfits = [
            (
                record.consistency,
                OVERCONFIDENT_RATIO,
                "the estimator is overconfident: its innovations stay far larger than it predicts; \
                 check the instrument with `darkhole calibrate`, or raise its noise settings",
            ),
            (
                record.measurement_scale,
                LARGE_SCALE,
                "the frames fit the model far worse than the camera's noise explains, and the \
                 estimator has had to scale R up (`measurement_scale` in history.csv); check the camera's settings, and \
                 the instrument with `darkhole calibrate`",
            ),
            (
                record.process_scale,
                LARGE_SCALE,
                "the steps do far from what the model says, and the estimator has had to scale Q \
                 up (`process_scale` in history.csv); check the mirrors with `darkhole calibrate`",
            ),
        ];
        for (iterations, (figure, limit, warning)) in self.misfit_iterations.iter_mut().zip(misfits) {
            *iterations = if figure.is_some_and(|figure| figure > limit) { *iterations + 1 } else { 0 };
            if *iterations >= MISFIT_ITERATIONS {
                self.known.warn(warning);
            }
        }
    }
}
