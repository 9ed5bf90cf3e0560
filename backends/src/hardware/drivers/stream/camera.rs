//! A camera that another program runs freely into a stream.

use std::time::Duration;

use darkhole_core::settings::Location;
use darkhole_core::{Plugin, Result, Setup};

use super::Stream;
use crate::hardware::drivers::{overdue, poll, transient};
use crate::hardware::{CameraDriver, Device, RawFrame, Region};

darkhole_core::settings! {
    /// A camera's ImageStreamIO stream. Its frames are added up to make each exposure.
    pub struct StreamCameraSettings {
        /// The stream, such as "camsci1".
        name: String,
        /// The exposure of each of its frames, which the camera's own program sets.
        frame_s: f64 => 1e-7..=1e5,
        /// How many frames may be under way at any moment, and so are skipped after the mirrors settle: one being
        /// exposed, one being read out, and any more in the camera's buffers.
        skip_frames: u32 = 2 => 1..=10_000,
        /// Its folder. Default: MILK_SHM_DIR, /milk/shm or /tmp, whichever exists first.
        folder: Option<Location> = None,
    }
}

struct ImageStream {
    settings: StreamCameraSettings,
    stream: Stream,
    timeout: Duration,
    /// The count of updates at which a frame is new enough. Clocks cannot judge that: writers stamp frames with
    /// either TAI or UTC.
    fresh_from: u64,
    /// The count of updates when the camera was last looked at.
    seen: u64,
}

darkhole_core::register!(CameraDriver: ImageStream);

impl Plugin for ImageStream {
    type Settings = StreamCameraSettings;

    fn build(settings: &StreamCameraSettings, _setup: &Setup) -> Result<Self> {
        let stream = Stream::new(&settings.name, settings.folder.as_ref(), false)?;
        Ok(Self { settings: settings.clone(), stream, timeout: Duration::ZERO, fresh_from: u64::MAX, seen: 0 })
    }
}

impl Device for ImageStream {
    fn name(&self) -> String {
        self.stream.name()
    }

    fn open(&mut self, timeout: Duration) -> Result<()> {
        self.timeout = timeout;
        self.stream.open().map(drop)
    }

    fn close(&mut self) -> Result<()> {
        self.stream.shared = None;
        Ok(())
    }
}

impl CameraDriver for ImageStream {
    fn sensor_size(&self) -> (usize, usize) {
        self.stream.size()
    }

    fn set_region(&mut self, _wanted: Region) -> Result<Region> {
        Ok(Region::new((0, 0), self.stream.size()))
    }

    fn discard_frames(&mut self) -> Result<()> {
        self.seen = self.stream.current()?.updates();
        self.fresh_from = self.seen.saturating_add(u64::from(self.settings.skip_frames) + 1);
        Ok(())
    }

    fn wait_s(&self, _seconds: f64) -> f64 {
        self.settings.frame_s * f64::from(self.settings.skip_frames + 1)
    }

    fn expose(&mut self, seconds: f64) -> Result<RawFrame> {
        let (exposure_s, wait_s) = (self.settings.frame_s, self.wait_s(seconds));
        let (shared, path) = (self.stream.shared.as_ref().ok_or_else(super::not_open)?, &self.stream.path);
        let frame = poll(Duration::from_secs_f64(wait_s) + self.timeout, || {
            if !shared.is_at(path) || shared.updates() < self.seen {
                return Err(transient("it was made again during an exposure"));
            }
            Ok(if shared.updates() >= self.fresh_from { shared.read() } else { None })
        })?;
        let (updates, counts) = frame.ok_or_else(|| overdue("a new frame"))?;
        (self.seen, self.fresh_from) = (updates, updates.saturating_add(1));
        Ok(RawFrame { counts, exposure_s, full_scale_counts: shared.header.pixel.greatest })
    }
}
