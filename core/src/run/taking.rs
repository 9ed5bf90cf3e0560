//! Taking frames until they can be believed.

use std::sync::Arc;

use super::{Clock, Loop, Observer, Record, Rig};
use crate::measurement::{Screen, hole_mean};
use crate::{Command, Complex64, Context, Fault, Frame, Purpose, Result, Shot};

/// The greatest height of the probe that tests the bench. It is 0.3 rad, so its field stays nearly linear.
const TEST_PROBE_WAVES: f64 = 0.025;

/// An open backend, with its time and the checks on its frames.
pub(super) struct Bench {
    pub rig: Rig,
    pub clock: Clock,
    pub screen: Screen,
}

/// A frame, and why it cannot be true.
type Taken = (Frame, Option<Fault>);

impl Bench {
    /// Takes the shots, checks and counts their frames, and shows them to the observer.
    fn take(
        &mut self,
        shots: &[Shot],
        context: &Context<'_>,
        record: &mut Record,
        observer: &mut dyn Observer,
    ) -> Result<Vec<Taken>> {
        self.rig.announce(shots)?;
        let take = |shot: &Shot| {
            let (layout, band) = (context.layout, shot.band);
            let mut frame = Frame::new(layout, shot.clone(), self.rig.read(shot)?)?;
            frame.probe = probe_field(context, shot);
            let field = context.prediction.map_or(&[][..], |estimate| &estimate.field[layout.band_range(band)]);
            let fault = self.screen.examine(&mut frame, (context.command, field), layout, self.rig.safety());
            observer.frame(record.frames, &frame)?;
            self.clock.note_frame(shot);
            record.count_frame(shot);
            Ok((frame, fault))
        };
        shots.iter().map(take).collect()
    }
}

/// The field that the Jacobian expects of a shot's probe.
pub(super) fn probe_field(context: &Context<'_>, shot: &Shot) -> Vec<Complex64> {
    if *shot.command == *context.command {
        return vec![Complex64::ZERO; context.layout.hole.len()];
    }
    context.jacobian.apply_in_band(&(&*shot.command - context.command), shot.band)
}

impl Loop {
    /// Takes an iteration's probed shots while the estimator prepares for them. Says whether the stage had room to get
    /// them all.
    pub(super) fn expose_while_preparing(&mut self, shots: &[Shot], observer: &mut dyn Observer) -> Result<bool> {
        let all_shots: Vec<Shot> = self.waiting.iter().map(|frame| &frame.shot).chain(shots).cloned().collect();
        let context = self.known.context(self.record.iteration);
        let (estimator, mut prepared) = (&mut self.parts.estimator, Ok(()));
        // A thread of its own would compute in the global pool, whichever pool the loop was started in.
        let taken = rayon::in_place_scope(|scope| {
            scope.spawn(|_| prepared = estimator.prepare(&context, &all_shots));
            self.bench.take(shots, &context, &mut self.record, observer)
        })?;
        prepared?;
        Ok(self.retake_bad(taken, self.looks_kept().min(1), observer)?.is_none())
    }

    /// Takes unprobed shots, as far as the stage allows, and keeps them for the estimator. They give the measured
    /// contrast if they cover all bands.
    pub(super) fn monitor(&mut self, mut shots: Vec<Shot>, observer: &mut dyn Observer) -> Result<()> {
        shots.truncate(self.room_for(&shots));
        self.waiting.retain(|earlier| shots.iter().all(|shot| shot.band != earlier.shot.band));
        let taken = self.bench.take(&shots, &self.known.context(self.record.iteration), &mut self.record, observer)?;
        if let Some(fault) = self.retake_bad(taken, 0, observer)?.filter(|_| self.later.is_empty()) {
            return Err(self.stop_for(fault)?);
        }
        self.waiting.sort_by_key(|frame| frame.shot.band);
        self.record_measurement();
        self.see_waiting();
        self.follow_level();
        Ok(())
    }

    /// Takes recorded frames that no method here has a use for, such as those that measured that run's model.
    pub(super) fn pass_over(&mut self, shots: &[Shot], observer: &mut dyn Observer) -> Result<()> {
        self.bench.take(shots, &self.known.context(0), &mut self.record, observer)?;
        self.bench.screen = Screen::new(self.known.nominal.layout());
        Ok(())
    }

    /// Tests the source and the mirrors after the probe of a `weak` shot has failed twice, with one that needs no actuator in
    /// particular. Its frames are the pair of this `number`, and no estimator sees them.
    fn test_bench(&mut self, weak: &Shot, number: usize, looks: usize, observer: &mut dyn Observer) -> Result<()> {
        let context = self.known.context(self.record.iteration);
        let light_of = |field: Vec<Complex64>| hole_mean(context.layout, field.iter().map(Complex64::norm_sqr));
        // sin k² has a flat spectrum.
        let shape = Command::from(Vec::from_iter((0..context.command.len()).map(|k| ((k * k) as f64).sin())));
        let wanted = light_of(probe_field(&context, weak)).max(context.light);
        let height_nm = (wanted / light_of(context.jacobian.apply_in_band(&shape, weak.band))).sqrt();
        let shape = &shape * height_nm.min(TEST_PROBE_WAVES * context.layout.wavelength_nm);
        let mut shots = Vec::new();
        for (purpose, sign) in [(Purpose::Unprobed, 0.0), (Purpose::Plus(number), 1.0), (Purpose::Minus(number), -1.0)]
        {
            let command = self.bench.rig.realise(&(context.command + &(&shape * sign)))?;
            shots.push(Shot::new(weak.band, purpose, Arc::new(command), weak.exposure_s));
        }
        if !self.has_room_for(&self.with_looks(shots.clone(), looks)) {
            return Ok(());
        }
        let shots = self.bench.clock.schedule(shots);
        let taken = self.bench.take(&shots, &context, &mut self.record, observer)?;
        let frames: Vec<Frame> =
            taken.into_iter().filter(|(_, fault)| fault.is_none()).map(|(frame, _)| frame).collect();
        self.bench.screen.examine_test(&frames, context.layout);
        Ok(())
    }

    /// Adds the good frames to those that wait, and takes the others again, the last first: the mirrors have not moved
    /// since that one, so a camera that is late then catches up. A fault that lasts is an error. One that the stage has
    /// no room to wait out, with so many `looks` to spare, is returned.
    fn retake_bad(
        &mut self,
        mut taken: Vec<Taken>,
        looks: usize,
        observer: &mut dyn Observer,
    ) -> Result<Option<Fault>> {
        let (model, is_recorded) = (Arc::clone(self.model()), self.recorded_iterations.is_some());
        let mut order: Vec<Shot> = self.waiting.iter().map(|frame| frame.shot.clone()).collect();
        order.extend(taken.iter().map(|(frame, _)| frame.shot.clone()));
        let place = |shot: &Shot| order.iter().position(|other| is_same_picture(other, shot));
        let (mut owed, mut last_fault, mut is_tested) = (Vec::<Shot>::new(), None, is_recorded);
        loop {
            let (mut may_be_late, mut weak, is_retake) = (false, None, last_fault.is_some());
            for (frame, fault) in taken {
                if fault == Some(Fault::NoResponse) {
                    weak = Some(frame.shot.clone());
                }
                may_be_late |= matches!(fault, Some(Fault::StaleFrames | Fault::NoResponse));
                last_fault = fault.or(last_fault);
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
                && let Some((band, fault)) = self.bench.screen.examine_pairs(&self.waiting, model.layout())
            {
                owed.extend(self.waiting.extract_if(.., |frame| frame.shot.band == band).map(|frame| frame.shot));
                weak = owed.last().filter(|_| matches!(fault, Fault::NoLight | Fault::NoResponse)).cloned();
                self.bench.screen.lose(owed.len(), fault);
                last_fault = Some(fault);
            }
            if let Some(shot) = weak.filter(|_| is_retake && !is_tested) {
                is_tested = true;
                self.test_bench(&shot, order.len(), looks, observer)?;
            }
            self.waiting.sort_by_key(|frame| place(&frame.shot));
            if let Some(fault) = self.bench.screen.loss.filter(|_| self.bench.screen.has_lasted(&self.parts.safety)) {
                return Err(self.stop_for(fault)?);
            }
            if owed.is_empty() || is_recorded {
                self.bench
                    .screen
                    .loss
                    .take()
                    .iter()
                    .for_each(|fault| self.known.warn(format!("frames were lost: {fault}")));
                return Ok(None);
            }
            if !self.has_room_for(&self.with_looks(owed.clone(), looks)) {
                return Ok(last_fault.or(Some(Fault::Saturation)));
            }
            let shots = self.bench.clock.schedule(Vec::from_iter(owed.pop()));
            taken = self.bench.take(&shots, &self.known.context(self.record.iteration), &mut self.record, observer)?;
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
        self.record.flux = Some(self.bench.screen.flux());
    }
}

fn is_same_picture(first: &Shot, second: &Shot) -> bool {
    (first.band, first.purpose, &first.command) == (second.band, second.purpose, &second.command)
}
