//! Planning an iteration's frames, and taking them.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::brightness::{noise_of_mean, probe_contrast, with_saturated_pixels};
use super::{Clock, Cue, Exposure, Loop, Observer, Outcome, Record, Rig, exposure};
use crate::{Context, Error, ErrorKind, Frame, Probe, Purpose, Result, Shot};

/// The frames that an iteration takes before its step.
pub(super) struct Plan {
    pub shots: Vec<Shot>,
    /// What a recording says comes after them.
    pub recorded: Option<Cue>,
}

impl Loop {
    /// The next iteration's frames, or the limit of the stage that they would pass.
    pub(super) fn plan(&mut self) -> Result<ControlFlow<Outcome, Plan>> {
        if let Some(recording) = self.rig.backend().recording() {
            let mut cue = recording.cue(self.record.iteration + 1)?;
            let shots = std::mem::take(&mut cue.probing);
            return Ok(self.limit_passed_by(&shots).map_or(Continue(Plan { shots, recorded: Some(cue) }), Break));
        }
        let probed_band = self.parts.probed_band(self.model().layout().bands.len(), self.record.iteration);
        let context = Context { probed_band, ..self.known.context(self.record.iteration) };
        let before = self.parts.probes.save();
        let mut probes = self.parts.probes.plan(&context)?;
        let has_unprobed = probes.iter().any(|probe| matches!(probe, Probe::Unprobed));
        if (self.parts.estimator.needs_unprobed_frame(&context) || context.idle_s > 0.0) && !has_unprobed {
            probes.insert(0, Probe::Unprobed);
        }
        let mut shots = Vec::new();
        for (number, probe) in probes.iter().enumerate() {
            shots.extend(self.shots_of(&context, number, probe)?);
        }
        let shots = self.clock.schedule(shots);
        if let Some(limit) = self.limit_passed_by(&shots) {
            // The next stage may keep these probes, which must not count a plan that was never used.
            self.parts.probes.restore(&context, &before)?;
            return Ok(Break(limit));
        }
        Ok(Continue(Plan { shots, recorded: None }))
    }

    /// The limit that an iteration with these shots and a step would pass.
    fn limit_passed_by(&self, shots: &[Shot]) -> Option<Outcome> {
        if shots.len() > self.frames_left() {
            return Some(Outcome::Frames);
        }
        let (layout, limit_s) = (self.model().layout(), self.parts.stop.seconds?);
        let step_s = layout.overheads.mirror_move_s;
        let is_late = if shots.is_empty() {
            // Each counts as an exposure at least, or iterations without frames would never stop.
            let idle_s = (self.record.iteration + 1 - self.stage_start.0) as f64 * layout.camera.exposure_s;
            idle_s.max(self.clock.stage_s() + step_s) > limit_s
        } else {
            self.clock.fitting(shots, limit_s, step_s) < shots.len()
        };
        is_late.then_some(Outcome::Seconds)
    }

    /// How many of `shots` the stage's frames and seconds allow.
    fn room_for(&self, shots: &[Shot]) -> usize {
        self.clock.fitting(shots, self.parts.stop.seconds.unwrap_or(f64::INFINITY), 0.0).min(self.frames_left())
    }

    pub(super) fn has_room_for(&self, shots: &[Shot]) -> bool {
        self.room_for(shots) == shots.len()
    }

    /// One probe's shots, which have passed the gate. They share one exposure time.
    fn shots_of(&self, context: &Context<'_>, number: usize, probe: &Probe) -> Result<Vec<Shot>> {
        let command = context.command;
        let shapes = match probe {
            Probe::Pair(shape) | Probe::Single(shape) if shape.len() != command.len() => {
                return Err(Error::new(ErrorKind::Plugin, "a probe does not have one height for each actuator"));
            }
            Probe::Pair(shape) => {
                vec![(Purpose::Plus(number), command + shape), (Purpose::Minus(number), command - shape)]
            }
            Probe::Single(shape) => vec![(Purpose::Single, command + shape)],
            Probe::Unprobed => vec![(Purpose::Unprobed, command.clone())],
        };
        let mut bands =
            context.probed_band.map_or_else(|| (0..context.layout.bands.len()).collect(), |band| vec![band]);
        if matches!(probe, Probe::Unprobed) {
            bands.retain(|&band| self.waiting.iter().all(|frame| frame.shot.band != band));
        }
        let mut shots = Vec::new();
        for (purpose, shape) in shapes {
            let shape = Arc::new(self.rig.realise(&shape)?);
            shots.extend(bands.iter().map(|&band| Shot::new(band, purpose, Arc::clone(&shape), 0.0)));
        }
        let brightest = || shots.iter().map(|shot| expected_contrast(context, shot)).fold(0.0, f64::max);
        let exposure_s = self.known.exposure.length_s(context.layout, brightest, self.known.glare);
        shots.iter_mut().for_each(|shot| shot.exposure_s = exposure_s);
        Ok(shots)
    }

    /// Takes the shots while the estimator prepares for them. Returns all that it has yet to see.
    pub(super) fn expose_while_preparing(&mut self, shots: &[Shot], observer: &mut dyn Observer) -> Result<Vec<Frame>> {
        let mut frames = std::mem::take(&mut self.waiting);
        let all_shots: Vec<Shot> = frames.iter().map(|frame| &frame.shot).chain(shots).cloned().collect();
        let context = self.known.context(self.record.iteration);
        let (estimator, mut prepared) = (&mut self.parts.estimator, Ok(()));
        // A thread of its own would compute in the global pool, whichever pool the loop was started in.
        rayon::in_place_scope(|scope| {
            scope.spawn(|_| prepared = estimator.prepare(&context, &all_shots));
            self.rig.announce(shots)?;
            shots.iter().try_for_each(|shot| {
                take(&mut self.rig, &mut self.record, &mut self.clock, &context, shot, observer)
                    .map(|frame| frames.push(frame))
            })
        })?;
        prepared.map(|()| frames)
    }

    /// An unprobed shot in each band.
    pub(super) fn monitor_shots(&self) -> Vec<Shot> {
        let layout = self.model().layout();
        let exposure_s = self.known.exposure.length_s(layout, || self.known.contrast, self.known.glare);
        self.unprobed_shots(exposure_s)
    }

    fn unprobed_shots(&self, exposure_s: f64) -> Vec<Shot> {
        let (layout, command) = (self.model().layout(), Arc::new(self.known.command.clone()));
        let shot = |band| Shot::new(band, Purpose::Unprobed, Arc::clone(&command), exposure_s);
        let mut shots: Vec<Shot> = (0..layout.bands.len()).map(shot).collect();
        if layout.overheads.filter_change_s > 0.0 {
            // They end in the band that is probed next.
            let next = self.parts.probed_band(shots.len(), self.record.iteration);
            shots.sort_by_key(|shot| Some(shot.band) == next);
        }
        self.clock.schedule(shots)
    }

    /// Takes recorded frames that no method here has a use for, such as those that measured that run's model.
    pub(super) fn pass_over(&mut self, shots: &[Shot], observer: &mut dyn Observer) -> Result<()> {
        let context = self.known.context(0);
        let pass = |shot| take(&mut self.rig, &mut self.record, &mut self.clock, &context, shot, observer).map(drop);
        shots.iter().try_for_each(pass)
    }

    /// Takes the run's first frames, and takes them again for as long as that cures saturation.
    pub(super) fn look_first(&mut self, observer: &mut dyn Observer) -> Result<()> {
        let model = Arc::clone(self.model());
        let layout = model.layout();
        let mut next_s = Some(self.known.exposure.first_s(layout));
        while let Some(exposure_s) = next_s {
            self.monitor(self.unprobed_shots(exposure_s), observer)?;
            next_s = self.waiting.iter().find_map(|frame| self.known.exposure.retake_s(layout, frame));
            next_s = next_s.filter(|&exposure_s| self.has_room_for(&self.unprobed_shots(exposure_s)));
        }
        Ok(())
    }

    /// Takes unprobed shots, as far as the stage allows, and keeps the last in each band
    /// for the estimator. They give the measured contrast if they cover all bands.
    pub(super) fn monitor(&mut self, mut shots: Vec<Shot>, observer: &mut dyn Observer) -> Result<()> {
        shots.truncate(self.room_for(&shots));
        self.rig.announce(&shots)?;
        let context = self.known.context(self.record.iteration);
        for shot in &shots {
            let frame = take(&mut self.rig, &mut self.record, &mut self.clock, &context, shot, observer)?;
            self.waiting.retain(|earlier| earlier.shot.band != shot.band);
            self.waiting.push(frame);
        }
        self.waiting.sort_by_key(|frame| frame.shot.band);
        self.record_measurement();
        Ok(())
    }

    pub(super) fn record_measurement(&mut self) {
        let layout = self.known.nominal.layout();
        let (contrasts, saturated): (Vec<_>, Vec<_>) =
            self.waiting.iter().map(|frame| with_saturated_pixels(layout, frame)).unzip();
        let covers_all = contrasts.len() == layout.bands.len();
        let measured = covers_all.then(|| layout.mean(contrasts.concat())).filter(|contrast| contrast.is_finite());
        self.record.contrast_measured = measured;
        self.record.score_measured = measured.and_then(|_| layout.score(contrasts.concat()));
        self.record.measured_uncertainty = measured.map(|_| noise_of_mean(&self.waiting));
        self.record.is_saturated = measured.is_some() && saturated.contains(&true);
    }

    /// Learns from `frames`, and from those that wait, how much room the next exposures must leave.
    pub(super) fn note_glare(&mut self, frames: &[Frame]) {
        let context = self.known.context(self.record.iteration);
        let glare =
            |frame: &Frame| exposure::bright_contrast(context.layout, frame) / expected_contrast(&context, &frame.shot);
        let follows = |exposure: &Exposure| !matches!(exposure, Exposure::Fixed);
        let is_needed =
            follows(&self.known.exposure) || self.later.iter().flat_map(|stage| &stage.exposure).any(follows);
        if is_needed && let Some(glare) = frames.iter().chain(&self.waiting).map(glare).reduce(f64::max) {
            self.known.glare = glare.clamp(1.0, f64::MAX);
        }
    }
}

fn expected_contrast(context: &Context<'_>, shot: &Shot) -> f64 {
    context.contrast + probe_contrast(context, shot)
}

/// Takes one frame, counts it and shows it to the observer.
fn take(
    rig: &mut Rig,
    record: &mut Record,
    clock: &mut Clock,
    context: &Context<'_>,
    shot: &Shot,
    observer: &mut dyn Observer,
) -> Result<Frame> {
    let frame = rig.take(context.layout, shot)?;
    if exposure::is_saturated(context.layout, &frame) {
        let advice =
            if matches!(context.exposure.0, Exposure::Fixed) { "; `exposure: Automatic()` avoids that" } else { "" };
        context.warn(format!("parts of the dark hole saturate the camera, and count as missing{advice}"));
    } else if frame.contrast.iter().all(|contrast| contrast.is_nan()) {
        context.warn("a frame has no good pixel in the dark hole");
    }
    observer.frame(record.frames, &frame)?;
    clock.note_frame(shot);
    record.count_frame(shot);
    Ok(frame)
}
