//! Taking frames until they can be believed.

use std::sync::Arc;

use super::request::{Task, Turn};
use super::retreat::Retreat;
use super::shots::Plan;
use super::{Limits, Loop, Observer, Request, exposure};
use crate::measurement::{Screen, hole_mean};
use crate::{Command, Complex64, Context, Error, Fault, Frame, Purpose, Readout, Result, Shot};

/// The greatest height of the probe that tests the bench. It is 0.3 rad, so its field stays nearly linear.
const TEST_PROBE_WAVES: f64 = 0.025;

/// What unprobed frames are taken for.
pub(super) enum Look {
    First,
    Row,
    Return(Box<Retreat>),
}

enum Aim {
    Estimate(Plan),
    Look(Look),
}

#[derive(Clone, Copy, PartialEq)]
enum Round {
    First,
    Retake,
    /// Of [`Loop::test_shots`].
    Test,
}

/// A set of shots, until each has a frame that can be believed.
pub(super) struct Collection {
    aim: Aim,
    round: Round,
    /// The order in which the estimator gets the frames.
    order: Vec<Shot>,
    /// Those to take again.
    owed: Vec<Shot>,
    last_fault: Option<Fault>,
    is_tested: bool,
}

/// The field that the Jacobian expects of a shot's probe.
pub(super) fn probe_field(context: &Context<'_>, shot: &Shot) -> Vec<Complex64> {
    if *shot.command == *context.command {
        return vec![Complex64::ZERO; context.layout.hole.len()];
    }
    context.jacobian.apply_in_band(&(&*shot.command - context.command), shot.band)
}

/// The contrast that the prediction expects of the star in a frame: |E + p|², with the uncertainty of E and the rest of
/// a mixture. It owes nothing to that frame, so it can be subtracted without taking a planet's photons along.
fn expected_starlight(context: &Context<'_>, frame: &Frame) -> Vec<f64> {
    let Some(estimate) = context.prediction else { return Vec::new() };
    let at = |(sample, probe): (usize, &Complex64)| {
        (estimate.field[sample] + probe).norm_sqr() + estimate.variance[sample] + estimate.rest_of_mixture(sample)
    };
    context.layout.band_range(frame.shot.band).zip(&frame.probe).map(at).collect()
}

impl Loop {
    /// Asks for an iteration's probed shots.
    pub(super) fn probe(&mut self, plan: Plan) -> Turn {
        self.record.forget_frames();
        self.collect(plan.shots.clone(), Aim::Estimate(plan))
    }

    /// Asks for unprobed shots, as far as the stage allows. The estimator gets them with the next probes, and they give
    /// the measured contrast if they cover all bands.
    pub(super) fn look(&mut self, mut shots: Vec<Shot>, look: Look) -> Turn {
        shots.truncate(self.room_for(&shots));
        self.waiting.retain(|earlier| shots.iter().all(|shot| shot.band != earlier.shot.band));
        self.collect(shots, Aim::Look(look))
    }

    fn collect(&self, shots: Vec<Shot>, aim: Aim) -> Turn {
        let order = self.waiting.iter().map(|frame| &frame.shot).chain(&shots).cloned().collect();
        let is_tested = self.recorded_iterations.is_some();
        let collection = Collection { aim, round: Round::First, order, owed: Vec::new(), last_fault: None, is_tested };
        Ok((Request::Expose(shots), Task::Collect(Box::new(collection))))
    }

    /// Forgets the frames that were just taken, and takes the first look.
    pub(super) fn pass_over(&mut self, shots: Vec<Shot>) -> Turn {
        (self.taken, self.screen) = (Vec::new(), Screen::new(self.known.nominal.layout()));
        self.look(shots, Look::First)
    }

    /// Makes, checks and counts the frames of `shots`.
    pub(super) fn take_in(
        &mut self,
        shots: &[Shot],
        mut readouts: impl Iterator<Item = Result<Readout>>,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        let (context, mut prepared) = (self.known.context(self.record.iteration), Ok(()));
        let is_observing =
            context.is_observing && matches!(&self.task, Task::Collect(collection) if collection.round != Round::Test);
        // A thread of its own would compute in the global pool, whichever pool the loop was started in.
        rayon::in_place_scope(|scope| {
            if let Task::Collect(collection) = &self.task
                && let Collection { aim: Aim::Estimate(_), round: Round::First, order, .. } = &**collection
            {
                scope.spawn(|_| prepared = self.parts.estimator.prepare(&context, order));
            }
            for shot in shots {
                let readout = readouts.next().unwrap_or_else(|| Err(Error::input("a shot has no readout")))?;
                let (layout, mut frame) = (context.layout, Frame::new(context.layout, shot.clone(), readout)?);
                // Until a survey has measured the model, nothing says what light a shape should add.
                if !matches!(self.task, Task::Sample(_)) {
                    frame.probe = probe_field(&context, shot);
                }
                let field = context.prediction.map_or(&[][..], |known| &known.field[layout.band_range(shot.band)]);
                let fault = self.screen.examine(&mut frame, (context.command, field), layout, &self.parts.safety);
                frame.is_science = is_observing && fault.is_none() && !exposure::is_saturated(&frame);
                if frame.is_science {
                    frame.starlight = expected_starlight(&context, &frame);
                }
                observer.frame(self.record.frames, &frame)?;
                self.clock.note_frame(shot);
                self.record.count_frame(&frame);
                self.taken.push((frame, fault));
            }
            Ok(())
        })
        .and(prepared)
    }

    /// Asks again for the frames that were bad, the last first: the mirrors have not moved since that one, so a camera
    /// that is late then catches up. A fault that lasts ends the run.
    pub(super) fn examine(&mut self, mut collection: Box<Collection>, limits: Limits<'_>) -> Turn {
        let looks = if let Aim::Estimate(_) = collection.aim { self.looks_kept().min(1) } else { 0 };
        let may_test = collection.last_fault.is_some() && !collection.is_tested;
        if std::mem::replace(&mut collection.round, Round::Retake) == Round::Test {
            let good = self.taken.drain(..).filter(|(_, fault)| fault.is_none()).map(|(frame, _)| frame);
            self.screen.examine_test(&Vec::from_iter(good), self.known.nominal.layout());
        } else if let Some(weak) = self.sort_out(&mut collection).filter(|_| may_test) {
            collection.is_tested = true;
            let shots = self.test_shots(&weak, collection.order.len(), limits)?;
            if self.has_room_for(&self.with_looks(shots.clone(), looks)) {
                collection.round = Round::Test;
                return Ok((Request::Expose(self.clock.schedule(shots)), Task::Collect(collection)));
            }
        }
        self.waiting.sort_by_key(|frame| collection.order.iter().position(|shot| is_same_picture(shot, &frame.shot)));
        if let Some(fault) = self.screen.loss.filter(|_| self.screen.has_lasted(&self.parts.safety)) {
            return self.stop_for(fault, limits);
        }
        if collection.owed.is_empty() || self.recorded_iterations.is_some() {
            self.screen.loss.take().iter().for_each(|fault| self.known.warn(format!("frames were lost: {fault}")));
            return self.go_on(collection.aim, None, limits);
        }
        if !self.has_room_for(&self.with_looks(collection.owed.clone(), looks)) {
            return self.go_on(collection.aim, collection.last_fault.or(Some(Fault::Saturation)), limits);
        }
        Ok((Request::Expose(self.clock.schedule(Vec::from_iter(collection.owed.pop()))), Task::Collect(collection)))
    }

    /// Adds the good frames to those that wait, and the others to those that are owed. Gives a shot whose probe was weak.
    fn sort_out(&mut self, Collection { owed, last_fault, .. }: &mut Collection) -> Option<Shot> {
        let (model, is_recorded) = (Arc::clone(self.model()), self.recorded_iterations.is_some());
        let (mut may_be_late, mut weak) = (false, None);
        for (frame, fault) in std::mem::take(&mut self.taken) {
            if fault == Some(Fault::NoResponse) {
                weak = Some(frame.shot.clone());
            }
            may_be_late |= matches!(fault, Some(Fault::StaleFrames | Fault::NoResponse));
            *last_fault = fault.or(*last_fault);
            self.known.metering.note_saturation(&frame);
            let shorter_s = self.known.metering.retake_s(model.layout(), &frame).filter(|_| !is_recorded);
            if is_recorded {
                // A recording has its own second tries.
                self.waiting.retain(|earlier| !is_same_picture(&earlier.shot, &frame.shot));
            }
            if fault.is_some() || (may_be_late && !is_recorded) {
                owed.push(frame.shot);
            } else if let Some(exposure_s) = shorter_s.filter(|_| self.frames_left() > owed.len()) {
                owed.push(Shot { exposure_s, ..frame.shot });
            } else {
                self.waiting.push(frame);
            }
        }
        if owed.is_empty()
            && !is_recorded
            && let Some((band, fault)) = self.screen.examine_pairs(&self.waiting, model.layout())
        {
            owed.extend(self.waiting.extract_if(.., |frame| frame.shot.band == band).map(|frame| frame.shot));
            weak = owed.last().filter(|_| matches!(fault, Fault::NoLight | Fault::NoResponse)).cloned();
            self.screen.lose(owed.len(), fault);
            *last_fault = Some(fault);
        }
        weak
    }

    /// Shots that test the source and the mirrors after the probe of a `weak` one has failed twice, with a probe that needs
    /// no actuator in particular. They are the pair of this `number`, and no estimator sees their frames.
    fn test_shots(&self, weak: &Shot, number: usize, limits: Limits<'_>) -> Result<Vec<Shot>> {
        let context = self.known.context(self.record.iteration);
        let light_of = |field: Vec<Complex64>| hole_mean(context.layout, field.iter().map(Complex64::norm_sqr));
        // sin k² has a flat spectrum.
        let shape = Command::chirp(context.command.len(), 1.0);
        let wanted = light_of(probe_field(&context, weak)).max(context.light);
        let height_nm = (wanted / light_of(context.jacobian.apply_in_band(&shape, weak.band))).sqrt();
        let shape = &shape * height_nm.min(TEST_PROBE_WAVES * context.layout.wavelength_nm);
        let shot = |(purpose, sign): (Purpose, f64)| {
            let command = limits.realise(&(context.command + &(&shape * sign)))?;
            Ok(self.pointing.shot(weak.band, purpose, Arc::new(command), weak.exposure_s))
        };
        [(Purpose::Unprobed, 0.0), (Purpose::Plus(number), 1.0), (Purpose::Minus(number), -1.0)]
            .into_iter()
            .map(shot)
            .collect()
    }

    /// Uses the frames that wait. They are incomplete if the stage had no room to wait a `fault` out.
    fn go_on(&mut self, aim: Aim, fault: Option<Fault>, limits: Limits<'_>) -> Turn {
        match (aim, fault) {
            (Aim::Estimate(plan), None) => self.iterate(plan, limits),
            (Aim::Estimate(_), Some(_)) => {
                self.waiting.retain(|frame| frame.shot.purpose == Purpose::Unprobed);
                self.look_again(self.monitor_shots())
            }
            (Aim::Look(_), Some(fault)) if self.later.is_empty() => self.stop_for(fault, limits),
            (Aim::Look(look), _) => {
                self.waiting.sort_by_key(|frame| frame.shot.band);
                self.record_measurement();
                self.see_waiting();
                self.follow_level();
                match look {
                    Look::First => self.begin(limits),
                    Look::Row => self.row(Task::Plan),
                    Look::Return(retreat) => self.judge_return(*retreat),
                }
            }
        }
    }

    pub(super) fn record_measurement(&mut self) {
        let layout = self.known.nominal.layout();
        let frames: Vec<&Frame> = self.waiting.iter().filter(|frame| frame.shot.purpose == Purpose::Unprobed).collect();
        let contrasts: Vec<f64> = frames.iter().flat_map(|frame| frame.filled(layout)).collect();
        let measured = (frames.len() == layout.bands.len()).then(|| layout.mean(contrasts.iter().copied()));
        let measured = measured.filter(|contrast| contrast.is_finite());
        let total: f64 = layout.bands.iter().map(|band| band.weight).sum();
        let variance = |frame: &&Frame| (layout.bands[frame.shot.band].weight / total * frame.light(layout).1).powi(2);
        self.record.contrast_measured = measured;
        self.record.score_measured = measured.and_then(|_| layout.score(contrasts));
        self.record.measured_uncertainty = measured.map(|_| frames.iter().map(variance).sum::<f64>().sqrt());
        self.record.is_saturated = measured.is_some() && frames.iter().any(|frame| !frame.saturated.is_empty());
        self.record.flux = Some(self.screen.flux());
    }
}

fn is_same_picture(first: &Shot, second: &Shot) -> bool {
    (first.band, first.purpose, &first.command) == (second.band, second.purpose, &second.command)
}
