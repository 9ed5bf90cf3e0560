//! The gate together with the drivers' rounding.

use std::sync::Arc;

use crate::{Backend, Command, Error, ErrorKind, Gate, Result};

/// A command that rounding moves by no more than this has been rounded already.
const ROUNDED_ALREADY_NM: f64 = 1e-9;

/// The shapes that the mirrors can take.
#[derive(Clone, Copy)]
pub struct Limits<'a> {
    pub(super) gate: &'a Arc<Gate>,
    /// Only its rounding is used.
    pub(super) backend: Option<&'a dyn Backend>,
}

impl<'a> Limits<'a> {
    /// Those of mirrors that take any safe command exactly.
    pub fn of(gate: &'a Arc<Gate>) -> Self {
        Self { gate, backend: None }
    }

    /// The shape that the mirrors would really take if given `command`. Given that, they take it unchanged.
    pub fn realise(self, command: &Command) -> Result<Command> {
        let rounded = |command| self.backend.iter().fold(command, |command, backend| backend.rounded(command));
        if self.gate.allows_rounded(command) && (&rounded(command.clone()) - command).peak_nm() <= ROUNDED_ALREADY_NM {
            return Ok(command.clone());
        }
        let real = rounded(self.gate.admit(command)?);
        if !self.gate.allows_rounded(&real) {
            return Err(Error::new(ErrorKind::Plugin, "the backend rounds a safe command to one beyond the limits")
                .advise("its `DriverRange::rounding_nm` must cover its rounding"));
        }
        Ok(real)
    }
}
