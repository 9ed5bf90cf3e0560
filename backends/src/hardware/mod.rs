//! Real mirrors, a real camera and a way to change the band, as one backend.
//!
//! A driver speaks to one device in the device's own terms, and is a plugin like any other: implement
//! [`MirrorDriver`], [`CameraDriver`] or [`FilterDriver`] and [`register!`](darkhole_core::register!) it. The backend
//! adds calibration, settling and time limits, and calls each driver on a thread of its own.

mod camera;
mod driver;
mod drivers;
mod mirror;
mod orientation;
mod region;
mod worker;

use std::time::Duration;

use darkhole_core::{Backend, Choice, Command, DriverRange, Error, Plugin, Readout, Result, Setup, Shot};

pub use crate::calibration::SATURATED_FRACTION;
use camera::{Camera, HardwareCamera};
pub use driver::{CameraDriver, Device, FilterDriver, MirrorDriver, RawFrame};
use mirror::{HardwareMirror, Mirrors};
pub use region::Region;
use worker::{TimeLimits, Worker};

darkhole_core::settings! {
    /// Real mirrors and a real camera, each through its driver.
    struct HardwareSettings {
        /// One for each of the instrument's mirrors, in the same order.
        mirrors: Vec<HardwareMirror>,
        /// The science camera.
        camera: HardwareCamera,
        /// What changes the band, if there are several.
        filter: Option<Choice<dyn FilterDriver>> = None,
        /// The wait after the band has changed.
        filter_settle_s: f64 = 0.0 => 0.0..=3600.0,
        /// The longest wait for a mirror to answer, or for a frame once its exposure is over.
        timeout_s: f64 = 10.0 => 0.01..=86400.0,
        /// The longest wait for a device to open or close, or for the band to change.
        slow_timeout_s: f64 = 60.0 => 0.01..=86400.0,
    }
}

/// The backend that drives real devices.
struct Hardware {
    mirrors: Mirrors,
    camera: Camera,
    filter: Option<Filter>,
}

struct Filter {
    driver: Worker<dyn FilterDriver>,
    settle: Duration,
    /// The band in place, if it is known.
    band: Option<usize>,
}

darkhole_core::register!(Backend: Hardware);

impl Plugin for Hardware {
    type Settings = HardwareSettings;

    fn build(settings: &HardwareSettings, setup: &Setup) -> Result<Self> {
        let slow = Duration::from_secs_f64(settings.slow_timeout_s);
        let limits = TimeLimits { call: Duration::from_secs_f64(settings.timeout_s), opening: slow };
        let filter = match &settings.filter {
            Some(choice) => Some(Filter {
                driver: Worker::new(
                    choice.build(setup).map_err(|error| error.within("filter"))?,
                    TimeLimits { call: slow, opening: slow },
                ),
                settle: Duration::from_secs_f64(settings.filter_settle_s),
                band: None,
            }),
            None if setup.model.layout().bands.len() > 1 => {
                return Err(Error::input("the instrument has several bands, but nothing changes between them")
                    .advise("add `filter: IndiWheel(…)` or `filter: Program(command: […])`")
                    .within("filter"));
            }
            None => None,
        };
        Ok(Self {
            mirrors: Mirrors::new(&settings.mirrors, setup, limits).map_err(|error| error.within("mirrors"))?,
            camera: Camera::new(&settings.camera, setup, limits).map_err(|error| error.within("camera"))?,
            filter,
        })
    }
}

impl Backend for Hardware {
    /// The mirrors come last, so that a fault elsewhere leaves them untouched.
    fn open(&mut self) -> Result<()> {
        let opened = (self.camera.open())
            .and_then(|()| self.filter.as_mut().map_or(Ok(()), |filter| filter.driver.open()))
            .and_then(|()| self.mirrors.open());
        if opened.is_err() {
            let _ = self.close();
        }
        opened
    }

    fn open_mirrors(&mut self) -> Result<()> {
        self.mirrors.open().inspect_err(|_| drop(self.close()))
    }

    fn warnings(&self) -> Vec<String> {
        self.mirrors.warnings.clone()
    }

    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.mirrors.set(command)
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        if let Some(filter) = self.filter.as_mut().filter(|filter| filter.band != Some(shot.band)) {
            let band = shot.band;
            filter.band = None;
            filter.driver.call(Duration::ZERO, move |driver| driver.select(band))?;
            std::thread::sleep(filter.settle);
            filter.band = Some(band);
        }
        let readout = self.camera.expose(shot.exposure_s)?;
        self.mirrors.check_held().map(|()| readout)
    }

    /// Closes every device, whichever of them fail.
    fn close(&mut self) -> Result<()> {
        let (mirrors, camera) = (self.mirrors.close(), self.camera.close());
        let filter = self.filter.as_mut().map_or(Ok(()), |filter| {
            filter.band = None;
            filter.driver.close()
        });
        mirrors.and(camera).and(filter)
    }

    fn driver_range(&self) -> Option<DriverRange> {
        Some(self.mirrors.range())
    }

    fn ensures_limits(&self) -> bool {
        true
    }

    fn rounded(&self, command: Command) -> Command {
        self.mirrors.rounded(command)
    }
}
