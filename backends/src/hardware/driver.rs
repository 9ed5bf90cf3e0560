//! What a driver must do. One may block for as long as it likes: the backend stops waiting at the recipe's limit.

use std::time::Duration;

use darkhole_core::{Result, Role};

use super::Region;

/// What all drivers have in common.
///
/// A fault that may pass should have the kind [`Transient`](darkhole_core::ErrorKind::Transient), so that the loop
/// tries again.
pub trait Device: Send + 'static {
    /// What messages call it. Mirrors whose drivers give the same name share one driver.
    fn name(&self) -> String;

    /// Connects, without moving anything. A driver that waits in a loop of its own should give up after `timeout`,
    /// here and in later calls, so that it is free for the next attempt.
    fn open(&mut self, timeout: Duration) -> Result<()>;

    /// Releases the device. It is also called after a failed [`open`](Self::open).
    fn close(&mut self) -> Result<()> {
        Ok(())
    }
}

/// The electronics of one or more deformable mirrors: a list of channels, each with a level.
pub trait MirrorDriver: Device {
    /// The least and greatest level. It is asked before the device is open.
    fn range(&self) -> (f64, f64);

    /// How many channels the open device has.
    fn channels(&self) -> usize;

    /// Sets every channel. There is one level for each, finite and within the range, or 0 if no actuator uses it.
    fn send(&mut self, levels: &[f64]) -> Result<()>;

    /// Fails if the channels may no longer hold what was last sent. It is asked after each frame.
    fn check_held(&mut self) -> Result<()> {
        Ok(())
    }

    /// What its user should know before it is opened, such as that closing it takes the shape off the mirror.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }
}

/// A camera.
pub trait CameraDriver: Device {
    /// The (width, height) of the open device's whole sensor.
    fn sensor_size(&self) -> (usize, usize);

    /// Chooses the part of the sensor to read, which lies inside it. Gives the part that frames will cover, which may
    /// be larger.
    fn set_region(&mut self, wanted: Region) -> Result<Region>;

    /// For a camera that runs freely: no frame that has begun by now may be given later.
    fn discard_frames(&mut self) -> Result<()> {
        Ok(())
    }

    /// How long a frame of `seconds` may take to come, apart from its readout. The timeout starts after that.
    fn wait_s(&self, seconds: f64) -> f64 {
        seconds
    }

    /// Takes one frame.
    fn expose(&mut self, seconds: f64) -> Result<RawFrame>;
}

/// A filter wheel or a tunable source.
pub trait FilterDriver: Device {
    /// Changes to this one of the instrument's bands, and returns once it is in place.
    fn select(&mut self, band: usize) -> Result<()>;
}

/// A frame as the camera gave it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RawFrame {
    /// The region's pixels, row by row.
    pub counts: Vec<f64>,
    /// How long it really lasted.
    pub exposure_s: f64,
    /// The greatest count that the camera can give.
    pub full_scale_counts: f64,
}

impl RawFrame {
    /// A frame from a camera whose full scale is unknown.
    pub fn new(counts: Vec<f64>, exposure_s: f64) -> Self {
        Self { counts, exposure_s, full_scale_counts: f64::INFINITY }
    }
}

impl Role for dyn MirrorDriver {
    const NAME: &'static str = "mirror driver";
}

impl Role for dyn CameraDriver {
    const NAME: &'static str = "camera driver";
}

impl Role for dyn FilterDriver {
    const NAME: &'static str = "filter driver";
}
