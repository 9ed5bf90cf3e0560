//! Planning an iteration's frames, within the stage's limits.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::taking::probe_field;
use super::{Cue, Limits, Loop, Outcome};
use crate::measurement::hole_mean;
use crate::{Complex64, Context, Error, ErrorKind, Probe, Purpose, Result, Shot};

/// The frames that an iteration takes before its step.
pub(super) struct Plan {
    pub shots: Vec<Shot>,
    /// What a recording says comes after them.
    pub recorded: Option<Cue>,
}

impl Loop {
    /// The next iteration's frames, or the limit of the stage that they would pass.
    pub(super) fn plan(&mut self, limits: Limits<'_>) -> Result<ControlFlow<Outcome, Plan>> {
        if let Some(cue) = &self.cue {
            let limit = self.limit_passed_by(if self.parts.is_open_loop { &cue.monitoring } else { &cue.probing });
            let shots = cue.probing.clone();
            return Ok(limit.map_or_else(|| Continue(Plan { shots, recorded: self.cue.take() }), Break));
        }
        if self.parts.is_open_loop {
            // Its frames are the looks that end each row.
            let limit = self.limit_passed_by(&self.monitor_shots());
            return Ok(limit.map_or(Continue(Plan { shots: Vec::new(), recorded: None }), Break));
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
            shots.extend(self.shots_of(&context, number, probe, limits)?);
        }
        let shots = self.clock.schedule(shots);
        if let Some(limit) = self.limit_passed_by(&shots) {
            // The next stage may keep these probes, which must not count a plan that was never used.
            self.parts.probes.restore(&context, &before)?;
            return Ok(Break(limit));
        }
        Ok(Continue(Plan { shots, recorded: None }))
    }

    /// The unprobed looks that the run's end may need: at its last shape, and at a better one.
    pub(super) fn looks_kept(&self) -> usize {
        let is_last = self.later.is_empty() && self.recorded_iterations.is_none() && !self.parts.is_open_loop;
        if is_last { 1 + usize::from(self.parts.safety.divergence_factor.is_some()) } else { 0 }
    }

    /// `shots`, and then so many looks, each after a move of the mirrors.
    pub(super) fn with_looks(&self, mut shots: Vec<Shot>, looks: usize) -> Vec<Shot> {
        let (overheads, mut look) = (self.model().layout().overheads, self.monitor_shots());
        let change_s = if look.len() > 1 { overheads.filter_change_s } else { 0.0 };
        look.iter_mut().for_each(|shot| shot.overhead_s = overheads.readout_s + change_s);
        look[0].overhead_s += overheads.mirror_move_s;
        (0..looks).for_each(|_| shots.extend_from_slice(&look));
        shots
    }

    /// The limit that an iteration with these shots and a step would pass.
    pub(super) fn limit_passed_by(&self, shots: &[Shot]) -> Option<Outcome> {
        let all = self.with_looks(shots.to_vec(), self.looks_kept());
        if all.len() > self.frames_left() {
            return Some(Outcome::Frames);
        }
        let (layout, limit_s) = (self.model().layout(), self.parts.stop.seconds?);
        let (clock, step_s) = (&self.clock, layout.overheads.mirror_move_s);
        // An iteration without frames counts as an exposure, or such iterations would never stop.
        let idle_s = (self.record.iteration + 1 - self.stage_start.0) as f64 * layout.camera.exposure_s;
        let is_idle = shots.is_empty() && idle_s.max(clock.stage_s() + step_s) > limit_s;
        let spare_s = if all.len() > shots.len() { 0.0 } else { step_s };
        (is_idle || clock.fitting(&all, limit_s, spare_s) < all.len()).then_some(Outcome::Seconds)
    }

    /// How many of `shots` the stage's frames and seconds allow.
    pub(super) fn room_for(&self, shots: &[Shot]) -> usize {
        self.clock.fitting(shots, self.parts.stop.seconds.unwrap_or(f64::INFINITY), 0.0).min(self.frames_left())
    }

    pub(super) fn has_room_for(&self, shots: &[Shot]) -> bool {
        self.room_for(shots) == shots.len()
    }

    /// One probe's shots, which have passed the gate. They share one exposure time.
    fn shots_of(&self, context: &Context<'_>, number: usize, probe: &Probe, limits: Limits<'_>) -> Result<Vec<Shot>> {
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
        // After a pause, the hole is unknown in every band.
        let is_look = matches!(probe, Probe::Unprobed);
        let only = context.probed_band.filter(|_| !is_look || context.idle_s == 0.0);
        let mut bands = only.map_or_else(|| (0..context.layout.bands.len()).collect(), |band| vec![band]);
        if is_look {
            bands.retain(|&band| self.waiting.iter().all(|frame| frame.shot.band != band));
        }
        let mut shots = Vec::new();
        for (purpose, shape) in shapes {
            let shape = Arc::new(limits.realise(&shape)?);
            shots.extend(bands.iter().map(|&band| self.pointing.shot(band, purpose, Arc::clone(&shape), 0.0)));
        }
        let probe_light = |shot| hole_mean(context.layout, probe_field(context, shot).iter().map(Complex64::norm_sqr));
        let brightest = || context.flux * (context.light + shots.iter().map(probe_light).fold(0.0, f64::max));
        let exposure_s = self.known.metering.length_s(context.layout, brightest);
        shots.iter_mut().for_each(|shot| shot.exposure_s = exposure_s);
        Ok(shots)
    }

    /// An unprobed shot in each band.
    pub(super) fn monitor_shots(&self) -> Vec<Shot> {
        self.unprobed_shots(self.known.context(self.record.iteration).exposure_s(self.known.light))
    }

    pub(super) fn unprobed_shots(&self, exposure_s: f64) -> Vec<Shot> {
        let (layout, command) = (self.model().layout(), Arc::new(self.known.command.clone()));
        let shot = |band| self.pointing.shot(band, Purpose::Unprobed, Arc::clone(&command), exposure_s);
        let mut shots: Vec<Shot> = (0..layout.bands.len()).map(shot).collect();
        if layout.overheads.filter_change_s > 0.0 {
            // They end in the band that is probed next.
            let next = self.parts.probed_band(shots.len(), self.record.iteration);
            shots.sort_by_key(|shot| Some(shot.band) == next);
        }
        self.clock.schedule(shots)
    }
}
