//! A backend behind its gate.

use std::sync::Arc;

use crate::{Backend, Command, Complex64, Frame, Gate, Layout, Result, Shot, State};

/// An open backend, reachable only through its [`Gate`].
pub struct Rig {
    backend: Box<dyn Backend>,
    gate: Arc<Gate>,
    held: Option<Command>,
}

impl Rig {
    /// Opens `backend` and sets up its gate.
    pub fn open(mut backend: Box<dyn Backend>, layout: &Layout) -> Result<Self> {
        backend.open()?;
        let gate = Arc::new(Gate::new(layout, backend.driver_range().as_ref())?);
        Ok(Self { backend, gate, held: None })
    }

    /// The limits in force.
    pub fn gate(&self) -> &Arc<Gate> {
        &self.gate
    }

    /// The shape that the mirrors would really take if given `command`.
    pub fn realise(&self, command: &Command) -> Result<Command> {
        Ok(self.backend.rounded(self.gate.admit(command)?))
    }

    /// Moves the mirrors to the safe shape nearest `command`, unless they are there.
    pub fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        let safe = self.gate.admit(command)?;
        if self.held.as_ref() != Some(&safe) {
            self.held = None;
            self.backend.set_mirrors(&safe)?;
            self.held = Some(safe);
        }
        Ok(())
    }

    /// Moves the mirrors to the shot's command and takes its frame.
    pub fn take(&mut self, layout: &Layout, shot: &Shot) -> Result<Frame> {
        self.set_mirrors(&shot.command)?;
        Frame::new(layout, shot.clone(), self.backend.expose(shot)?)
    }

    /// Lets go of the backend's programs and devices.
    pub fn close(mut self) -> Result<()> {
        self.backend.close()
    }

    pub(super) fn true_field(&mut self) -> Option<Vec<Complex64>> {
        self.backend.true_field()
    }

    pub(super) fn save(&self) -> State {
        self.backend.save()
    }

    pub(super) fn restore(&mut self, state: &State) -> Result<()> {
        self.held = None;
        self.backend.restore(state)
    }
}
