//! Telling a diverging loop from one that bounces, and remembering the shape to go back to.

use super::Safety;
use super::brightness::Brightness;
use crate::{Command, Result, State};

/// A bounce is over within this many iterations.
const PATIENCE: usize = 3;
/// A hole this many times brighter than with flat mirrors is too bright, whatever the best was.
const TIMES_THE_FLAT: f64 = 2.0;
/// A controller that expects a brighter hole is allowed this many times more.
const EXCUSED_RISE: f64 = 1000.0;
/// One back-off is forgiven after this many good iterations in a row.
const PROBATION: usize = 20;

/// What the loop should do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    CarryOn,
    BackOff,
    GiveUp,
}

pub(super) struct Watch {
    /// The shape that is proven darkest, and the most that its contrast can be.
    best_command: Command,
    best_contrast: f64,
    /// The most that the contrast with flat mirrors can be, if they were ever seen.
    flat_contrast: f64,
    bad_iterations: usize,
    good_iterations: usize,
    back_offs: usize,
}

impl Watch {
    pub fn new(command: &Command) -> Self {
        Self {
            best_command: command.clone(),
            best_contrast: f64::INFINITY,
            flat_contrast: f64::INFINITY,
            bad_iterations: 0,
            good_iterations: 0,
            back_offs: 0,
        }
    }

    pub fn best_command(&self) -> &Command {
        &self.best_command
    }

    pub fn best_contrast(&self) -> f64 {
        self.best_contrast
    }

    /// The share of the controller's step to take.
    pub fn gain(&self) -> f64 {
        0.5_f64.powf(self.back_offs as f64)
    }

    /// Takes note of the first frames. `is_flat` says that the mirrors were.
    pub fn begin(&mut self, seen: Brightness, is_flat: bool) {
        self.best_contrast = seen.most;
        self.flat_contrast = if is_flat { seen.most } else { f64::INFINITY };
    }

    /// Takes note of a new look at the best shape. If the bench has drifted meanwhile, what it once
    /// gave is no longer a fair measure.
    pub fn revisit(&mut self, seen: Brightness) {
        if seen.least > self.best_contrast && seen.most.is_finite() {
            self.best_contrast = seen.most;
            self.flat_contrast = self.flat_contrast.max(seen.most);
        }
    }

    /// `is_excused` says that the controller has brightened the hole on purpose.
    pub fn judge(&mut self, command: &Command, seen: Brightness, safety: &Safety, is_excused: bool) -> Verdict {
        if seen.most < self.best_contrast {
            (self.best_command, self.best_contrast) = (command.clone(), seen.most);
        }
        let Some(factor) = safety.divergence_factor else { return Verdict::CarryOn };
        let allowed = if is_excused { EXCUSED_RISE * factor } else { factor };
        let too_bright = (allowed * self.best_contrast).min(TIMES_THE_FLAT * self.flat_contrast);
        if seen.least <= too_bright {
            (self.bad_iterations, self.good_iterations) = (0, self.good_iterations + 1);
            if self.good_iterations.is_multiple_of(PROBATION) {
                self.back_offs = self.back_offs.saturating_sub(1);
            }
            return Verdict::CarryOn;
        }
        (self.bad_iterations, self.good_iterations) = (self.bad_iterations + 1, 0);
        if self.bad_iterations < PATIENCE && seen.least <= factor * too_bright {
            return Verdict::CarryOn;
        }
        self.bad_iterations = 0;
        if self.back_offs < safety.back_offs {
            self.back_offs += 1;
            Verdict::BackOff
        } else {
            // Whoever resumes the run has mended something, and gets a whole new try.
            self.back_offs = 0;
            Verdict::GiveUp
        }
    }

    pub fn save(&self) -> State {
        State::new()
            .with("best_command_nm", &*self.best_command)
            .with("best_contrast", [self.best_contrast])
            .with("flat_contrast", [self.flat_contrast])
            .with_count("bad_iterations", self.bad_iterations)
            .with_count("good_iterations", self.good_iterations)
            .with_count("back_offs", self.back_offs)
    }

    pub fn restored(state: &State, actuators: usize) -> Result<Self> {
        Ok(Self {
            best_command: super::checkpoint::finite(state, "best_command_nm", actuators)?.into(),
            best_contrast: state.number("best_contrast")?,
            flat_contrast: state.number("flat_contrast")?,
            bad_iterations: state.count("bad_iterations")?,
            good_iterations: state.count("good_iterations")?,
            back_offs: state.count("back_offs")?,
        })
    }
}
