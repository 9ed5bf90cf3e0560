//! Where the frames come from.

use std::path::Path;

use crate::{Command, Complex64, DriverRange, Error, Readout, Recording, Result, Role, Shot, State, Target};

/// A bench, real or simulated: mirrors to set and a camera to read.
///
/// An error of the kind [`Transient`](crate::ErrorKind::Transient) is tried again.
pub trait Backend: Send {
    /// Tells it, before it is opened, where to keep whatever the run would otherwise destroy.
    fn note_folder(&mut self, _run_folder: &Path) {}

    /// Starts programs and opens devices. Nothing is touched before this.
    fn open(&mut self) -> Result<()> {
        Ok(())
    }

    /// In place of [`open`](Self::open) when no frame will be taken, so that the camera can stay free for other programs.
    fn open_mirrors(&mut self) -> Result<()> {
        self.open()
    }

    /// What its user should know. It is asked before it is opened, also by `darkhole check`, and again as a run goes
    /// on. Each is shown once.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// Tells it of the next frames, in their order, before the mirrors move for the first. Every shot is announced, with
    /// a command that has passed the gate. A failure or an interruption may leave some untaken.
    fn announce(&mut self, _shots: &[Shot]) -> Result<()> {
        Ok(())
    }

    /// Moves the mirrors to a command that has passed the gate, and returns once they have settled.
    fn set_mirrors(&mut self, command: &Command) -> Result<()>;

    /// Takes a frame with the mirrors as they are. One that changes the camera's raw counts must judge saturation
    /// before it does, and mark it with +∞.
    fn expose(&mut self, shot: &Shot) -> Result<Readout>;

    /// Refuses a target that it could not [`point`](Self::point) at. It may be asked before [`open`](Self::open).
    fn check_target(&self, _target: &Target) -> Result<()> {
        Err(Error::input("this backend cannot change its star or its roll").advise("remove the target"))
    }

    /// Moves to a target, and returns once it is there. The loop has merged the earlier ones into it, so what it leaves
    /// out is as it was at the start. A backend that can do so overrides
    /// [`check_target`](Self::check_target) too.
    fn point(&mut self, target: &Target) -> Result<()> {
        self.check_target(target)
    }

    /// Lets go of programs and devices.
    fn close(&mut self) -> Result<()> {
        Ok(())
    }

    /// The heights that the drivers can reach, for the gate. It is asked after [`open`](Self::open).
    fn driver_range(&self) -> Option<DriverRange> {
        None
    }

    /// Whether it makes sure that each mirror has safe limits. If not, a recipe's mirror that has no range stays within
    /// half a wavelength of its starting shape.
    fn ensures_limits(&self) -> bool {
        false
    }

    /// Whether its counts are electrons whatever the instrument's `camera.calibration` says, as a simulator's are.
    fn gives_electrons(&self) -> bool {
        false
    }

    /// The shape that the mirrors really take for `command`, where the drivers round it.
    fn rounded(&self, command: Command) -> Command {
        command
    }

    /// A simulation's true field of the star in the dark hole, band after band, with the mirrors as
    /// they are. Only observers are shown it.
    fn true_field(&mut self) -> Option<Vec<Complex64>> {
        None
    }

    /// Likewise the contrast of all the star's light, where that is a mixture and the field only its mean.
    fn true_contrasts(&mut self) -> Option<Vec<f64>> {
        None
    }

    /// A simulation's real mean count rate at a contrast of 1.
    fn true_peak_counts_per_s(&self) -> Option<f64> {
        None
    }

    /// The past run that it plays back, if it does. It may be asked before [`open`](Self::open).
    fn recording(&mut self) -> Option<&mut dyn Recording> {
        None
    }

    /// All that it remembers between iterations.
    fn save(&self) -> State {
        State::new()
    }

    /// Takes back what [`save`](Self::save) gave. It is called after [`open`](Self::open).
    fn restore(&mut self, _state: &State) -> Result<()> {
        Ok(())
    }
}

impl Role for dyn Backend {
    const NAME: &'static str = "backend";
}
