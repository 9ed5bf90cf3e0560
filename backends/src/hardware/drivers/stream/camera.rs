//! A free-running camera, whose frames another program writes to a stream.

use std::time::{Duration, Instant};

use darkhole_core::settings::Location;
use darkhole_core::{Error, Plugin, Result, Setup};

use super::Stream;
use super::rate::Rate;
use crate::hardware::drivers::indi::exposure::{Exposure, IndiExposure};
use crate::hardware::drivers::{not_open, overdue, poll, transient};
use crate::hardware::{CameraDriver, Device, RawFrame, Region};

/// The first frame waits until the rate has been measured for this many frames, or for [`LONGEST_MEASUREMENT`]. With
/// the usual three frames in flight, that detects a `frame_s` which is 20% too long.
const MEASURED_FRAMES: f64 = 30.0;
const LONGEST_MEASUREMENT: Duration = Duration::from_secs(1);

darkhole_core::settings! {
    /// A camera's ImageStreamIO stream. Give either `frame_s` or `exposure`.
    pub struct StreamCameraSettings {
        /// The stream, such as "camsci1".
        name: String,
        /// The exposure of each of its frames, which the camera's own program sets. Frames are added up to make each
        /// of the run's exposures.
        frame_s: Option<f64> = None => 1e-7..=1e5,
        /// With `frame_s`, the longest that the camera waits between frames, if that is longer than they last.
        dead_time_s: f64 = 0.0 => 0.0..=1e5,
        /// The INDI property through which the run sets the exposure of its frames.
        exposure: Option<IndiExposure> = None,
        /// How many frames may be under way at any moment, and so are skipped after the mirrors settle: one being
        /// exposed, one being read out, and any more in the camera's buffers.
        skip_frames: u32 = 2 => 1..=10_000,
        /// Its folder. Default: MILK_SHM_DIR, /milk/shm or /tmp, whichever exists first.
        folder: Option<Location> = None,
    }
}

struct ImageStream {
    stream: Stream,
    exposure: Option<Exposure>,
    /// The length of the frames that now begin.
    frame_s: f64,
    dead_time_s: f64,
    /// The frames that may have begun at any moment, with the first that has not.
    under_way: u64,
    timeout: Duration,
    rate: Rate,
    first_frame_due: Instant,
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
        if settings.frame_s.is_some() == settings.exposure.is_some() {
            return Err(Error::input("the length of its frames must come from one place")
                .advise("give either `frame_s`, or the INDI property that sets it as `exposure`")
                .within("frame_s"));
        }
        if settings.exposure.is_some() && settings.dead_time_s > 0.0 {
            return Err(Error::input("a camera that reports its exposure has no use for it")
                .advise("remove it")
                .within("dead_time_s"));
        }
        let exposure = settings.exposure.as_ref().map(Exposure::new).transpose();
        Ok(Self {
            stream: Stream::new(&settings.name, settings.folder.as_ref(), false)?,
            exposure: exposure.map_err(|error| error.within("exposure"))?,
            frame_s: settings.frame_s.unwrap_or_default(),
            dead_time_s: settings.dead_time_s,
            under_way: u64::from(settings.skip_frames) + 1,
            timeout: Duration::ZERO,
            rate: Rate::starting(|| u64::MAX),
            first_frame_due: Instant::now(),
            fresh_from: u64::MAX,
            seen: 0,
        })
    }
}

impl ImageStream {
    /// Reads the camera's exposure. If it has changed, skips the frames in flight, whose length is unknown, and returns
    /// `true`.
    fn follow(&mut self, reported: impl FnOnce(&mut Exposure) -> Result<f64>) -> Result<bool> {
        let Some(exposure) = &mut self.exposure else { return Ok(false) };
        let (changes, frame_s) = (exposure.changes(), reported(exposure)?);
        if frame_s == self.frame_s && exposure.changes() == changes {
            return Ok(false);
        }
        let shared = self.stream.current()?;
        (self.frame_s, self.rate) = (frame_s, Rate::starting(|| shared.updates()));
        self.discard_frames().map(|()| true)
    }

    fn next_frame(&mut self, wait_s: f64) -> Result<RawFrame> {
        let (shared, path) = (self.stream.shared.as_ref().ok_or_else(not_open)?, &self.stream.path);
        let frame = poll(Duration::from_secs_f64(wait_s) + self.timeout, || {
            if !shared.is_at(path) || shared.updates() < self.seen {
                return Err(transient("it was made again during an exposure"));
            }
            Ok(if shared.updates() >= self.fresh_from { shared.read() } else { None })
        })?;
        let (updates, counts) = frame.ok_or_else(|| overdue("a new frame"))?;
        (self.seen, self.fresh_from) = (updates, updates.saturating_add(1));
        Ok(RawFrame { full_scale_counts: shared.header.pixel.greatest, ..RawFrame::new(counts, self.frame_s) })
    }
}

impl Device for ImageStream {
    fn name(&self) -> String {
        self.stream.name()
    }

    fn open(&mut self, timeout: Duration) -> Result<()> {
        self.timeout = timeout;
        let shared = self.stream.open()?;
        self.rate = Rate::starting(|| shared.updates());
        if self.exposure.is_none() {
            let measurement = Duration::from_secs_f64(MEASURED_FRAMES * self.frame_s);
            self.first_frame_due = Instant::now() + measurement.min(LONGEST_MEASUREMENT).min(timeout);
        }
        self.follow(|exposure| exposure.open(timeout)).map(drop)
    }

    fn close(&mut self) -> Result<()> {
        self.exposure.iter_mut().for_each(Exposure::close);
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
        std::thread::sleep(self.first_frame_due.saturating_duration_since(Instant::now()));
        self.seen = self.stream.current()?.updates();
        self.fresh_from = self.seen.saturating_add(self.under_way);
        Ok(())
    }

    fn wait_s(&self, seconds: f64) -> f64 {
        let skipping_s = |frame_s: f64| frame_s.clamp(0.0, 1e6) * self.under_way as f64;
        match &self.exposure {
            // A camera may report first the requested exposure and then the real one, so frames may be skipped twice.
            Some(exposure) => {
                exposure.patience(self.frame_s).as_secs_f64() + 2.0 * skipping_s(self.frame_s.max(seconds))
            }
            None => skipping_s(self.frame_s),
        }
    }

    fn expose(&mut self, seconds: f64) -> Result<RawFrame> {
        let wait_s = self.wait_s(seconds);
        self.follow(|exposure| exposure.set(seconds))?;
        for _ in 0..2 {
            let frame = self.next_frame(wait_s)?;
            if !self.follow(Exposure::seconds)? {
                let shared = self.stream.current()?;
                // A camera that reports its exposure is believed.
                if self.exposure.is_none() {
                    self.rate.check_spacing(|| shared.updates(), self.frame_s, self.dead_time_s)?;
                }
                return self.rate.check(|| shared.updates(), self.frame_s, self.under_way).map(|()| frame);
            }
        }
        Err(transient("its exposure keeps changing").advise("stop whatever else sets it"))
    }
}
