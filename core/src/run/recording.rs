//! A past run, which decides the frames and commands in place of probes and controller.

use crate::{Capabilities, Command, Result, Shot};

/// What a [`Backend`](crate::Backend) that plays back a run tells the loop.
pub trait Recording {
    /// The iterations that it holds, besides the start.
    fn iterations(&self) -> usize;

    /// What its frames give and need, as a probe strategy would say.
    fn capabilities(&self) -> Capabilities;

    /// Whether its counts are the camera's own, which the instrument's calibration has yet to be applied to.
    fn is_raw(&self) -> bool {
        false
    }

    /// Winds to an iteration, or to the start for 0. The backend's next exposures are then that
    /// iteration's, in their order.
    fn cue(&mut self, iteration: usize) -> Result<Cue>;
}

/// What happened in one iteration of a [`Recording`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cue {
    /// The frames taken before the step.
    pub probing: Vec<Shot>,
    /// The control command after the step.
    pub command: Command,
    /// The unprobed frames taken at that command.
    pub monitoring: Vec<Shot>,
}

impl Cue {
    /// An iteration from its parts.
    pub fn new(probing: Vec<Shot>, command: Command, monitoring: Vec<Shot>) -> Self {
        Self { probing, command, monitoring }
    }
}
