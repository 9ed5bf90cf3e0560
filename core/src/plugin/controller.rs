//! From a field to a step of the mirrors.

use crate::{Capabilities, Command, Context, Estimate, Result, Role, State};

/// Chooses how the mirrors move to cancel the estimated field.
pub trait Controller: Send {
    /// The step to add to `context.command`. It should keep within `context.gate`, as the loop
    /// otherwise bends it until it does.
    fn step(&mut self, context: &Context<'_>, estimate: &Estimate) -> Result<Command>;

    /// Whether it has brightened the hole on purpose and is yet to recover. Meanwhile the loop allows
    /// a thousand times the usual rise before it calls the run diverging.
    fn expects_brighter_hole(&self) -> bool {
        false
    }

    /// Whether its last step was meant to be bolder than the estimate justifies, as a β-bump is. The loop shortens any
    /// other step that is predicted to brighten the hole.
    fn is_bold(&self) -> bool {
        self.expects_brighter_hole()
    }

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

impl Role for dyn Controller {
    const NAME: &'static str = "controller";
}
