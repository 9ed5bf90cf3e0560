//! The time that a run takes on its bench, and the order of frames that wastes the least.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Command, Result, Shot, State};

crate::settings! {
    /// What the bench spends besides exposing. They add up, and the bench drifts on meanwhile.
    #[derive(Copy, PartialEq)]
    pub struct Overheads {
        /// Between two frames in different bands.
        pub filter_change_s: f64 = 0.0 => 0.0..=1e6,
        /// Each time that the mirrors take another shape, for a probe or a step.
        pub mirror_move_s: f64 = 0.0 => 0.0..=1e6,
        /// For each frame.
        pub readout_s: f64 = 0.0 => 0.0..=1e6,
    }
}

/// It goes by the recipe's overheads and not by the wall, so that a run can be repeated.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Clock {
    #[serde(skip)]
    overheads: Overheads,
    /// Up to the end of the last frame.
    framed_s: f64,
    /// The moves and slews since then, which the next frame carries.
    moving_s: f64,
    stage_start_s: f64,
    /// That of the last frame.
    band: Option<usize>,
    #[serde(skip)]
    shape: Arc<Command>,
}

impl Clock {
    /// It starts with the mirrors at `shape`, and the first frame's filter in place.
    pub fn new(overheads: Overheads, shape: &Command) -> Self {
        let shape = Arc::new(shape.clone());
        Self { overheads, framed_s: 0.0, moving_s: 0.0, stage_start_s: 0.0, band: None, shape }
    }

    pub fn run_s(&self) -> f64 {
        self.framed_s + self.moving_s
    }

    pub fn stage_s(&self) -> f64 {
        self.run_s() - self.stage_start_s
    }

    pub fn start_stage(&mut self) {
        self.stage_start_s = self.run_s();
    }

    pub fn note_step(&mut self, command: &Command) {
        self.moving_s += self.move_s(command);
        self.shape = Arc::new(command.clone());
    }

    pub fn note_slew(&mut self, seconds: f64) {
        self.moving_s += seconds;
    }

    pub fn note_frame(&mut self, shot: &Shot) {
        (self.framed_s, self.moving_s) = (self.framed_s + shot.duration_s(), 0.0);
        (self.band, self.shape) = (Some(shot.band), Arc::clone(&shot.command));
    }

    /// How many of `shots` end within `limit_s` of the stage's start, with `spare_s` left over.
    pub fn fitting(&self, shots: &[Shot], limit_s: f64, spare_s: f64) -> usize {
        // Ten frames of 0.1 s fit into a second.
        let mut left_s = limit_s * (1.0 + 1e-9) - spare_s - (self.framed_s - self.stage_start_s);
        let fits = |shot: &&Shot| {
            left_s -= shot.duration_s();
            left_s >= 0.0
        };
        shots.iter().take_while(fits).count()
    }

    /// `shots` in the quickest order, each with its overhead. Among equals the earlier stays first.
    ///
    /// Always taking the nearest shot makes the dearer change once for each band or shape, and the cheaper one between
    /// all other frames. Where each shape is exposed in each band, no order does with less.
    pub fn schedule(&self, mut shots: Vec<Shot>) -> Vec<Shot> {
        let (mut clock, mut scheduled) = (self.clone(), Vec::with_capacity(shots.len()));
        let nearest = |clock: &Self, shots: &[Shot]| {
            shots.iter().map(|shot| clock.change_s(shot)).enumerate().min_by(|a, b| a.1.total_cmp(&b.1))
        };
        while let Some((place, change_s)) = nearest(&clock, &shots) {
            let mut shot = shots.remove(place);
            shot.overhead_s = clock.moving_s + change_s + self.overheads.readout_s;
            clock.note_frame(&shot);
            scheduled.push(shot);
        }
        scheduled
    }

    fn change_s(&self, shot: &Shot) -> f64 {
        let changes_filter = self.band.is_some_and(|band| band != shot.band);
        self.move_s(&shot.command) + if changes_filter { self.overheads.filter_change_s } else { 0.0 }
    }

    fn move_s(&self, command: &Command) -> f64 {
        let move_s = self.overheads.mirror_move_s;
        if move_s > 0.0 && *command != *self.shape { move_s } else { 0.0 }
    }

    /// Goes on from a saved clock. Between iterations the mirrors hold the control command.
    pub fn restore(&mut self, saved: Self, command: &Command) -> Result<()> {
        *self = Self { overheads: self.overheads, shape: Arc::new(command.clone()), ..saved };
        State::require("clock", self.stage_s().is_finite())
    }
}
