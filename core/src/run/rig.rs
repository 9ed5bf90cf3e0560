//! A backend behind its gate.

use std::sync::Arc;
use std::time::Duration;

use super::{Limits, Safety, without_panic};
use crate::measurement::pixels;
use crate::{Backend, Command, Error, ErrorKind, Frame, Gate, Layout, Readout, Result, Shot, Target};

/// An open backend, reachable only through its [`Gate`].
///
/// However it ends, by [`Rig::close`], by being dropped or in a panic, it first takes the last
/// shot's shape off the mirrors and then closes the devices.
pub struct Rig {
    backend: Box<dyn Backend>,
    gate: Arc<Gate>,
    safety: Safety,
    is_open: bool,
    /// What the mirrors hold, unless that is in doubt.
    held: Option<Command>,
    /// The shape to leave them in. There is none until they have been touched.
    resting: Option<Command>,
    /// The shots that the backend has been told of and has yet to take.
    announced: usize,
    warnings: Vec<String>,
}

impl Rig {
    /// Opens `backend` and sets up its gate.
    pub fn open(backend: Box<dyn Backend>, layout: &Layout) -> Result<Self> {
        Self::open_with(backend, layout, Safety::default())
    }

    /// Like [`Rig::open`], with a recipe's rules for retries and bad pixels.
    pub fn open_with(backend: Box<dyn Backend>, layout: &Layout, safety: Safety) -> Result<Self> {
        Self::open_by(|backend| backend.open(), backend, layout, safety)
    }

    /// Like [`Rig::open_with`], for a rig that will take no frame.
    pub fn open_mirrors(backend: Box<dyn Backend>, layout: &Layout, safety: Safety) -> Result<Self> {
        Self::open_by(|backend| backend.open_mirrors(), backend, layout, safety)
    }

    fn open_by(
        open: fn(&mut dyn Backend) -> Result<()>,
        backend: Box<dyn Backend>,
        layout: &Layout,
        safety: Safety,
    ) -> Result<Self> {
        let gate = Arc::new(Gate::new(layout, None)?);
        // From here on, a failure drops the rig, which closes whatever did open.
        let mut rig = Self {
            backend,
            gate,
            safety,
            is_open: true,
            held: None,
            resting: None,
            announced: 0,
            warnings: Vec::new(),
        };
        rig.retrying(open)?;
        if let Some(range) = rig.backend.driver_range() {
            rig.gate = Arc::new(Gate::new(layout, Some(&range))?);
        }
        Ok(rig)
    }

    /// The limits in force.
    pub fn gate(&self) -> &Arc<Gate> {
        &self.gate
    }

    /// The same with the drivers' rounding.
    pub fn limits(&self) -> Limits<'_> {
        Limits { gate: &self.gate, backend: Some(self.backend.as_ref()) }
    }

    /// Moves the mirrors to the safe shape nearest `command`, and makes that the shape to leave
    /// them in. Until this is called, that is the flat.
    pub fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.move_to(command)?;
        self.resting.clone_from(&self.held);
        Ok(())
    }

    pub(super) fn point(&mut self, target: &Target) -> Result<()> {
        self.retrying(|backend| backend.point(target))
    }

    /// Tells the backend that these are the next shots to be taken.
    pub fn announce(&mut self, shots: &[Shot]) -> Result<()> {
        let safe = |shot: &Shot| Ok(Shot { command: Arc::new(self.limits().realise(&shot.command)?), ..shot.clone() });
        let shots = shots.iter().map(safe).collect::<Result<Vec<_>>>()?;
        self.announced = shots.len();
        if shots.is_empty() { Ok(()) } else { self.retrying(|backend| backend.announce(&shots)) }
    }

    /// Moves the mirrors to the shot's command and takes its frame, in which dead pixels and
    /// cosmic rays are missing.
    pub fn take(&mut self, layout: &Layout, shot: &Shot) -> Result<Frame> {
        let mut frame = Frame::new(layout, shot.clone(), self.read(shot)?)?;
        pixels::mark(&mut frame, f64::INFINITY, layout, &self.safety);
        Ok(frame)
    }

    /// The same as the backend gives it.
    pub(super) fn read(&mut self, shot: &Shot) -> Result<Readout> {
        if self.announced == 0 {
            self.announce(std::slice::from_ref(shot))?;
        }
        self.announced -= 1;
        self.move_to(&shot.command)?;
        self.retrying(|backend| backend.expose(shot))
    }

    /// Lets go of the backend's programs and devices.
    pub fn close(mut self) -> Result<()> {
        self.shut_down()
    }

    /// Closes the devices even if the mirrors cannot be moved. A second call does nothing.
    pub(super) fn shut_down(&mut self) -> Result<()> {
        if !self.is_open {
            return Ok(());
        }
        let rested = self.resting.take().map_or(Ok(()), |resting| without_panic(|| self.move_to(&resting)));
        self.is_open = false;
        let closed = without_panic(|| self.backend.close());
        rested
            .map_err(|error| {
                Error::new(error.kind(), format!("the mirrors may still hold a probe: {}", error.message()))
            })
            .and(closed)
    }

    pub(super) fn is_open(&self) -> bool {
        self.is_open
    }

    pub(super) fn set_safety(&mut self, safety: &Safety) {
        self.safety = safety.clone();
    }

    pub(super) fn take_warnings(&mut self) -> Vec<String> {
        let of_backend = if self.is_open { self.backend.warnings() } else { Vec::new() };
        [std::mem::take(&mut self.warnings), of_backend].concat()
    }

    /// The backend, for what does not move the mirrors.
    pub(super) fn backend(&mut self) -> &mut dyn Backend {
        self.backend.as_mut()
    }

    fn move_to(&mut self, command: &Command) -> Result<()> {
        if self.held.as_ref() != Some(command) {
            let safe = self.limits().realise(command)?;
            self.resting.get_or_insert_with(|| Command::flat(safe.len()));
            self.held = None;
            self.retrying(|backend| backend.set_mirrors(&safe))?;
            self.held = Some(safe);
        }
        Ok(())
    }

    fn retrying<T>(&mut self, mut request: impl FnMut(&mut dyn Backend) -> Result<T>) -> Result<T> {
        let mut tries = 0;
        loop {
            let fault = match request(self.backend.as_mut()) {
                Err(fault) if fault.kind() == ErrorKind::Transient => fault,
                answer => return answer,
            };
            tries += 1;
            if tries > self.safety.retries {
                let advice =
                    fault.advice().unwrap_or("mend the fault and resume, or raise `safety.retries`").to_owned();
                return Err(Error::device(format!("{} (try {tries} of {tries})", fault.message()))
                    .advise(advice)
                    .caused_by(fault));
            }
            self.warnings.push(format!("{}; it was tried again", fault.message()));
            let wait_s = self.safety.retry_wait_s * f64::from(1 << (tries - 1).min(5));
            std::thread::sleep(Duration::try_from_secs_f64(wait_s).unwrap_or_default());
        }
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        // Whoever wants to hear of a failure here calls `close`.
        self.shut_down().ok();
    }
}
