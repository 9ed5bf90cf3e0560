//! What hangs off the loop: files, plots and progress.

use super::Loop;
use crate::{Frame, Result};

/// Is told what the loop does. An error from an observer ends the run.
pub trait Observer {
    /// A frame has been taken. `number` counts the run's frames from 0.
    fn frame(&mut self, _number: usize, _frame: &Frame) -> Result<()> {
        Ok(())
    }

    /// The start, or an iteration, is complete. [`Loop::save`] now gives a checkpoint.
    fn iteration(&mut self, _run: &Loop) -> Result<()> {
        Ok(())
    }

    /// Something needs the user's attention.
    fn warning(&mut self, _message: &str) {}
}

/// Where a run stands after its start or an iteration: one row of its history. Contrasts are means
/// over the dark hole, with the mirrors at the new command.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Record {
    /// The iterations finished, so 0 at the start.
    pub iteration: usize,
    /// The stage, from 0.
    pub stage: usize,
    /// All frames so far.
    pub frames: usize,
    /// The frames so far that had a probe on: the paper's count.
    pub probe_frames: usize,
    /// From the monitor's frames, if it took any.
    pub contrast_measured: Option<f64>,
    /// The estimator's expectation.
    pub contrast_estimated: Option<f64>,
    /// A simulation's truth.
    pub contrast_true: Option<f64>,
    /// See [`Estimate::consistency`](crate::Estimate::consistency).
    pub consistency: Option<f64>,
}

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The last stage took all its iterations.
    Iterations,
    /// The last stage had too few frames left for another iteration.
    Frames,
    /// The last stage reached its contrast.
    Contrast,
    /// The backend's recording has no more iterations.
    Recording,
}
