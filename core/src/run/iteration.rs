//! One turn of the loop, from its frames to the next command.

use super::ledger::step_light;
use super::request::{Task, Turn, move_to};
use super::retreat::Retreat;
use super::shots::Plan;
use super::taking::Look;
use super::watch::{MARGIN, Verdict};
use super::{Exposure, Limits, Loop, Request};
use crate::measurement::View;
use crate::{Command, Context, Error, ErrorKind, Estimate, Fault, Frame, Result, Shot};

/// The shares of a step that are tried in turn, until one is not predicted to brighten the hole.
const STEP_SHARES: [f64; 5] = [1.0, 0.5, 0.25, 0.125, 0.0];
/// The loop warns of a misfit that lasts this many iterations.
const MISFIT_ITERATIONS: usize = 4;
/// Innovations of twice their predicted rms are a misfit.
const OVERCONFIDENT_RATIO: f64 = 4.0;
/// So are errors that a filter has had to take for five times the rms of its settings.
const LARGE_SCALE: f64 = 25.0;

/// Why the mirrors move.
pub(super) enum Arrival {
    Start,
    Step { plan: Plan, step_light: f64, is_bump: bool },
    Return(Box<Retreat>),
    Fault(Fault),
}

impl Loop {
    /// Goes on once the mirrors hold `command`.
    pub(super) fn arrive(&mut self, command: Command, arrival: Arrival) -> Turn {
        self.clock.note_step(&command);
        match arrival {
            Arrival::Start => match self.cue.take() {
                Some(cue) => Ok((Request::Expose(cue.probing), Task::PassOver(cue.monitoring))),
                None => self.look(self.unprobed_shots(self.known.metering.first_s(self.model().layout())), Look::First),
            },
            Arrival::Step { plan, step_light, is_bump } => self.follow_step(command, plan, step_light, is_bump),
            Arrival::Return(retreat) => self.look_after_return(command, retreat),
            Arrival::Fault(fault) => {
                self.watch.present = self.watch.best.clone();
                self.known.move_to(command);
                self.refresh_prediction().and(Err(fault.error()))
            }
        }
    }

    /// Makes the first row, from the first look.
    pub(super) fn begin(&mut self, limits: Limits<'_>) -> Turn {
        self.note_glare();
        self.known.note_unmodulated(&self.views());
        let present = &self.watch.present;
        self.ledger.began_flat = self.known.command == limits.realise(&Command::flat(self.known.command.len()))?;
        if self.ledger.began_flat {
            self.watch.flat_contrast = present.bounds.most;
        }
        self.ledger.first_light = present.measured.map_or((f64::NAN, f64::NAN), |(_, noise)| (present.level, noise));
        self.watch.start_over();
        self.refresh_prediction()?;
        self.row(if self.is_blinded() { Task::Fail(Fault::Saturation.error()) } else { Task::Plan })
    }

    /// Estimates the field from the frames that wait, and asks for the controller's step, or for one back.
    pub(super) fn iterate(&mut self, plan: Plan, limits: Limits<'_>) -> Turn {
        self.note_glare();
        let is_blinded = self.is_blinded();
        let frames = self.update()?;
        if self.parts.is_open_loop {
            self.watch.forget_best();
        } else if plan.recorded.is_none() && !frames.is_empty() {
            let is_excused = self.parts.controller.expects_brighter_hole();
            let best = self.parts.safety.divergence_factor.filter(|_| is_blinded).map(|_| self.watch.best.clone());
            let verdict = self.watch.judge(self.drift(), is_excused, &self.parts.safety);
            match (verdict, best) {
                (Verdict::CarryOn, Some(best)) => {
                    self.watch.best = best;
                    return self.retreat(Verdict::GoBack, limits);
                }
                (Verdict::CarryOn, None) => {}
                (verdict, _) => return self.retreat(verdict, limits),
            }
        }

        let (command, step_light, is_bump) = match &plan.recorded {
            Some(cue) => {
                let context = self.known.context(self.record.iteration);
                (cue.command.clone(), step_light(&context, &(&cue.command - context.command)), false)
            }
            None if self.parts.is_open_loop => (self.known.command.clone(), 0.0, false),
            None => self.control(&frames, limits)?,
        };
        move_to(command, Arrival::Step { plan, step_light, is_bump })
    }

    /// Predicts the field after a step, and looks at the hole if that is due.
    fn follow_step(&mut self, command: Command, plan: Plan, step_light: f64, is_bump: bool) -> Turn {
        let before = self.known.prediction.as_ref().map(|estimate| estimate.field.clone()).unwrap_or_default();
        self.step_to(command);
        (self.record.is_return, self.record.is_excursion, self.watch.returns) = (false, is_bump, 0);
        self.refresh_prediction()?;
        self.record_estimate();
        self.ledger.note_step(&self.known.context(self.record.iteration), &before, step_light);
        self.see_waiting();
        self.follow_level();

        let shots = match plan.recorded {
            Some(cue) => cue.monitoring,
            None if self.parts.is_open_loop || self.is_look_due(&plan.shots) => self.monitor_shots(),
            None => Vec::new(),
        };
        self.look(shots, Look::Row)
    }

    /// Whether the monitor, a goal or the run's end calls for unprobed frames, after an iteration with these `shots`.
    fn is_look_due(&mut self, shots: &[Shot]) -> bool {
        let (every, iterations) = (self.parts.monitor_every, self.record.iteration - self.stage_start.0);
        // A fit takes more frames in its first iteration than in the next.
        let is_out_of_room = !self.known.is_fitting && self.limit_passed_by(shots).is_some();
        let is_last = self.later.is_empty() && (self.stage_outcome().is_some() || is_out_of_room);
        self.wants_proof() || (every > 0 && iterations.is_multiple_of(every)) || is_last
    }

    /// Gives the frames that wait to the ledger and the estimator, and returns them.
    fn update(&mut self) -> Result<Vec<Frame>> {
        let views = self.views();
        if self.known.idle_s > 0.0 {
            let before = self.watch.present.level;
            self.see(&views);
            self.take_up_after_pause(before)?;
        }
        let (frames, context) = (std::mem::take(&mut self.waiting), self.known.context(self.record.iteration));
        let (mut entry, change) = self.ledger.observe(&context, &views, &frames);
        if change.predicted_rms().is_finite() {
            self.record.change_predicted = Some(change.predicted_rms());
            self.record.change_measured = Some(change.measured_rms());
            self.record.change_correlation = change.agreement();
        }
        let estimate = self.parts.estimator.update(&context, &frames)?;
        self.record.consistency = estimate.consistency;
        self.record.set_noise_scales(estimate.noise_scales);
        self.known.accept(estimate)?;
        (entry.estimated, self.known.idle_s) = (self.known.estimated().unwrap_or(f64::NAN), 0.0);
        self.ledger.enter(entry, &self.known.command);
        self.known.note_unmodulated(&views);
        self.see(&views);
        self.follow_level();
        Ok(frames)
    }

    fn views(&self) -> Vec<Option<View>> {
        View::by_band(&self.known.context(self.record.iteration), &self.waiting, self.screen.probe_gain.unwrap_or(1.0))
    }

    pub(super) fn see_waiting(&mut self) {
        self.see(&self.views());
    }

    /// Tells the watch what is known of the present shape.
    fn see(&mut self, views: &[Option<View>]) {
        let (incoherent, uncertainty) = self.ledger.incoherent();
        self.watch.see(&self.known.context(self.record.iteration), views, (incoherent - uncertainty).max(0.0));
        let present = &mut self.watch.present;
        (present.command, present.learned) = (self.known.command.clone(), self.known.learned());
        let measured = self.record.contrast_measured.zip(self.record.measured_uncertainty);
        present.measured = measured.filter(|_| !self.record.is_saturated);
        present.iteration = self.record.iteration;
    }

    /// Gives the plugins that level, and no more starlight than it allows.
    pub(super) fn follow_level(&mut self) {
        let (level, estimated) = (self.watch.present.level, self.known.estimated().filter(|contrast| *contrast > 0.0));
        (self.known.light, self.known.contrast) = (level, estimated.map_or(level, |contrast| contrast.min(level)));
        self.known.flux = self.screen.flux() * self.pointing.brightness;
    }

    /// Learns from the frames that wait how much room the next exposures must leave.
    fn note_glare(&mut self) {
        let follows = |exposure: &Exposure| !matches!(exposure, Exposure::Fixed);
        if follows(&self.known.metering.rule) || self.later.iter().flat_map(|stage| &stage.exposure).any(follows) {
            let (layout, light) = (self.known.nominal.layout(), self.known.light);
            self.known.metering.note_glare(layout, &self.waiting, |frame| light + frame.probe_light(layout));
        }
    }

    pub(super) fn record_estimate(&mut self) {
        self.record.contrast_estimated = self.known.estimated();
        let variance = self.estimate().map(|estimate| self.model().layout().mean(estimate.variance.iter().copied()));
        self.record.estimated_uncertainty = variance.filter(|variance| variance.is_finite());
    }

    /// The command that the controller's step really leads to, its [`step_light`], and whether it is a β-bump. Any other
    /// step that is predicted to brighten the hole is shortened.
    fn control(&mut self, frames: &[Frame], limits: Limits<'_>) -> Result<(Command, f64, bool)> {
        let spare_iterations = self.spare_iterations(frames);
        let plain = self.known.context(self.record.iteration);
        let context = Context { spare_iterations, ..plain }.mixed();
        let Some(estimate) = context.prediction else { return Ok((context.command.clone(), 0.0, false)) };
        let step = self.parts.controller.step(&context, estimate)?;
        if step.len() != context.command.len() {
            return Err(Error::new(ErrorKind::Plugin, "a step does not have one height for each actuator"));
        }
        let whole = limits.realise(&(context.command + &(&step * self.watch.gain())))?;
        let (step, uncertainty) = (&whole - context.command, context.layout.mean(estimate.variance.iter().copied()));
        let (step_light, error) =
            (step_light(&plain, &step), estimate.model_error.unwrap_or(Estimate::USUAL_MODEL_ERROR));
        let mut contrast_at = |command: &Command, share: f64| {
            let linear = || {
                let change = context.jacobian.apply(&(command - context.command));
                context
                    .layout
                    .mean(estimate.field.iter().zip(change).map(|(field, change)| (field + change).norm_sqr()))
            };
            let field = self.parts.estimator.contrast_at(&plain, command).unwrap_or_else(linear);
            field + uncertainty + (share * error).powi(2) * step_light
        };
        let (present, is_bold) = (contrast_at(context.command, 0.0), self.parts.controller.is_bold());
        let mut command = whole;
        for (share, next) in STEP_SHARES.into_iter().zip(&STEP_SHARES[1..]) {
            let is_brighter = contrast_at(&command, share) > MARGIN * present;
            if !is_brighter || is_bold || self.parts.safety.divergence_factor.is_none() {
                return Ok((command, share * share * step_light, is_brighter && is_bold));
            }
            command = limits.realise(&(context.command + &(&step * *next)))?;
        }
        Ok((command, 0.0, false))
    }

    /// How many more iterations with such `frames` the stage has room for.
    fn spare_iterations(&self, frames: &[Frame]) -> usize {
        if self.parts.takes_science_frames() {
            return 0;
        }
        let (taken, looks) =
            (self.record.iteration + 1 - self.stage_start.0, self.with_looks(Vec::new(), self.looks_kept()));
        let by_iterations = self.parts.stop.iteration_limit().map_or(usize::MAX, |limit| limit.saturating_sub(taken));
        let each_s: f64 = frames.iter().map(|frame| frame.shot.duration_s()).sum();
        let spent_s = self.clock.stage_s() + looks.iter().map(Shot::duration_s).sum::<f64>();
        let by_seconds = self.parts.stop.seconds.map_or(f64::INFINITY, |limit| (limit - spent_s) / each_s);
        by_iterations.min(self.frames_left().saturating_sub(looks.len()) / frames.len().max(1)).min(by_seconds as usize)
    }

    pub(super) fn step_to(&mut self, command: Command) {
        self.known.move_to(command);
        self.record.iteration += 1;
        self.waiting.clear();
        self.record_measurement();
    }

    pub(super) fn refresh_prediction(&mut self) -> Result<()> {
        let prediction = self.parts.estimator.predict(&self.known.context(self.record.iteration))?;
        match prediction {
            Some(prediction) => self.known.accept(prediction)?,
            None => self.known.complete_modes(),
        }
        Ok(())
    }

    /// Completes a row of the history.
    pub(super) fn row(&mut self, next: Task) -> Turn {
        self.record.seconds = self.record.seconds.and(Some(self.clock.run_s()));
        let estimate = self.estimate().filter(|_| self.record.contrast_estimated.is_some());
        self.record.score_estimated = estimate.and_then(|known| self.model().layout().score(known.sample_contrasts()));
        self.check_fit();
        self.check_depth();
        Ok((Request::Row, next))
    }

    /// Warns if the frames have not fitted the estimator's settings for some time.
    fn check_fit(&mut self) {
        let record = &self.record;
        let misfits = [
            (
                record.consistency,
                OVERCONFIDENT_RATIO,
                "the estimator is overconfident: its innovations stay far larger than it predicts; \
                 check the instrument with `darkhole calibrate`, or raise `estimator.mirror_errors`",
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
