//! Which frames to take.

use crate::{Capabilities, Command, Context, Result, Role, State};

/// Chooses the mirror shapes that make the field visible.
pub trait ProbeStrategy: Send {
    /// The probes of this iteration. With none, the estimator gets no new probed frame.
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>>;

    /// What it gives and needs.
    fn capabilities(&self) -> Capabilities {
        Capabilities::new()
    }

    /// All that it remembers between iterations.
    fn save(&self) -> State {
        State::new()
    }

    /// Takes back what [`save`](Self::save) gave, at any earlier time, and forgets all since.
    fn restore(&mut self, _context: &Context<'_>, _state: &State) -> Result<()> {
        Ok(())
    }
}

impl Role for dyn ProbeStrategy {
    const NAME: &'static str = "probes";
}

/// A shape to add to the control command, for one frame or two in each band that the iteration
/// exposes in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Probe {
    /// Two frames: one with the shape added, one with it subtracted.
    Pair(Command),
    /// One frame with the shape added.
    Single(Command),
    /// One frame with no shape. The monitor's frame serves, if there is one.
    Unprobed,
}
