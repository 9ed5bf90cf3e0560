//! One turn of the loop, from its frames to the next command.

use super::brightness::{self, Brightness};
use super::divergence::Verdict;
use super::shots::Plan;
use super::{Cue, Loop, Observer};
use crate::{Capability, Command, Context, Error, ErrorKind, Result};

/// The loop warns after this many iterations in a row whose innovations are this much too large.
const OVERCONFIDENT_ITERATIONS: usize = 4;
const OVERCONFIDENT_RATIO: f64 = 4.0;

impl Loop {
    /// Sets the first command and takes the first look.
    pub(super) fn begin(&mut self, cue: Option<Cue>, observer: &mut dyn Observer) -> Result<()> {
        self.rig.set_mirrors(&self.known.command)?;
        match cue {
            Some(cue) => self.monitor(cue.monitoring, observer)?,
            None => self.look_first(observer)?,
        }
        let seen = Brightness::of(&self.known.context(0), &self.waiting);
        self.known.contrast = self.seen_contrast(seen);
        self.note_glare(&[]);
        let flat = self.rig.realise(&Command::flat(self.known.command.len()))?;
        self.watch.begin(seen, self.known.command == flat);
        self.refresh_prediction()?;
        self.finish_iteration(observer)
    }

    pub(super) fn iterate(&mut self, plan: Plan, observer: &mut dyn Observer) -> Result<()> {
        let frames = self.expose_while_preparing(&plan.shots, observer)?;
        self.note_glare(&frames);
        let context = self.known.context(self.record.iteration);
        if plan.recorded.is_none() && !frames.is_empty() {
            let seen = Brightness::of(&context, &frames);
            match self.watch.judge(
                context.command,
                seen,
                &self.parts.safety,
                self.parts.controller.expects_brighter_hole(),
            ) {
                Verdict::CarryOn => {}
                verdict => return self.return_to_best(verdict, seen, observer),
            }
        }

        let estimate = self.parts.estimator.update(&context, &frames)?;
        self.record.consistency = estimate.consistency;
        self.known.accept(estimate)?;
        self.known.follow_estimate();

        let command = match &plan.recorded {
            Some(cue) => cue.command.clone(),
            None => self.control(frames.len())?,
        };
        self.step_to(command)?;
        self.refresh_prediction()?;
        self.record.contrast_estimated = self.known.follow_estimate();

        let (every, iterations) = (self.parts.monitor_every, self.record.iteration - self.stage_start.0);
        let shots = match plan.recorded {
            Some(cue) => cue.monitoring,
            None if every > 0 && iterations.is_multiple_of(every) => self.monitor_shots(),
            None => Vec::new(),
        };
        self.monitor(shots, observer)?;
        self.finish_iteration(observer)
    }

    /// The command that the controller's step really leads to.
    fn control(&mut self, frames_per_iteration: usize) -> Result<Command> {
        let spare_iterations = self.spare_iterations(frames_per_iteration);
        let context = Context { spare_iterations, ..self.known.context(self.record.iteration) };
        let Some(estimate) = context.prediction else { return Ok(context.command.clone()) };
        let step = self.parts.controller.step(&context, estimate)?;
        if step.len() != context.command.len() {
            return Err(Error::new(ErrorKind::Plugin, "a step does not have one height for each actuator"));
        }
        self.rig.realise(&(context.command + &(&step * self.watch.gain())))
    }

    fn spare_iterations(&self, frames_per_iteration: usize) -> usize {
        if self.parts.probes.capabilities().gives.contains(&Capability::SCIENCE_FRAMES) {
            return 0;
        }
        let taken = self.record.iteration + 1 - self.stage_start.0;
        let by_iterations = self.parts.stop.iteration_limit().map_or(usize::MAX, |limit| limit.saturating_sub(taken));
        by_iterations.min(self.frames_left() / frames_per_iteration.max(1))
    }

    fn step_to(&mut self, command: Command) -> Result<()> {
        self.rig.set_mirrors(&command)?;
        self.known.move_to(command);
        self.record.iteration += 1;
        Ok(())
    }

    /// Makes this iteration's step the one back to the best shape, and starts afresh from there:
    /// what the plugins believe is what led away from it.
    fn return_to_best(&mut self, verdict: Verdict, seen: Brightness, observer: &mut dyn Observer) -> Result<()> {
        let what = format!(
            "the loop diverged: in iteration {} the contrast was {:.1e} or more, after {:.1e} or less",
            self.record.iteration + 1,
            seen.least,
            self.watch.best_contrast()
        );
        self.known.prediction = None;
        self.step_to(self.rig.realise(self.watch.best_command())?)?;
        self.known.contrast = self.watch.best_contrast();
        self.monitor(self.monitor_shots(), observer)?;
        if self.record.contrast_measured.is_some() {
            let seen = Brightness::of(&self.known.context(self.record.iteration), &self.waiting);
            self.known.contrast = self.seen_contrast(seen);
            self.watch.revisit(seen);
        }
        self.parts.start_afresh(&self.known.context(self.record.iteration))?;
        self.refresh_prediction()?;
        (self.record.contrast_estimated, self.record.consistency) = (None, None);

        if verdict == Verdict::BackOff {
            self.known.warn(format!("{what}; it starts again from its best shape, with smaller steps"));
            return self.finish_iteration(observer);
        }
        self.finish_iteration(observer)?;
        Err(Error::numerical(format!("{what}; backing off did not help, so it stopped at its best shape"))
            .advise("check the mirrors' orientation, registration and gain with `darkhole calibrate`"))
    }

    /// The contrast from the waiting frames, above zero even if the hole is darker than their
    /// noise or saturates them.
    fn seen_contrast(&self, seen: Brightness) -> f64 {
        let camera = &self.model().layout().camera;
        let noise = brightness::noise_of_mean(&self.waiting);
        let floor = if noise > 0.0 { noise } else { camera.variance(0.0, camera.exposure_s).sqrt() };
        self.record.contrast_measured.unwrap_or(0.0).max(seen.least).max(floor)
    }

    pub(super) fn refresh_prediction(&mut self) -> Result<()> {
        let prediction = self.parts.estimator.predict(&self.known.context(self.record.iteration))?;
        prediction.map_or(Ok(()), |prediction| self.known.accept(prediction))
    }

    fn finish_iteration(&mut self, observer: &mut dyn Observer) -> Result<()> {
        self.true_field = self.rig.backend().true_field();
        self.record.contrast_true = self.true_field().map(|field| self.model().layout().contrast(field));
        let overconfident = self.record.consistency.is_some_and(|ratio| ratio > OVERCONFIDENT_RATIO);
        self.overconfident_iterations = if overconfident { self.overconfident_iterations + 1 } else { 0 };
        if self.overconfident_iterations >= OVERCONFIDENT_ITERATIONS {
            self.known.warn(
                "the estimator is overconfident: its innovations stay far larger than it predicts; \
                 check the instrument with `darkhole calibrate`, or raise its noise settings",
            );
        }
        self.pass_on_warnings(observer);
        observer.iteration(self)
    }
}
