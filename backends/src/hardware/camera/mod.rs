//! The camera: where its frame lies on the sensor, and adding up frames into one exposure.

mod timing;

use std::time::Duration;

use darkhole_core::settings::FilePath;
use darkhole_core::{CameraLayout, Choice, Error, Readout, Result, Setup};
use darkhole_optics::{CameraCalibration, Map};

use super::orientation::Orientation;
use super::worker::{TimeLimits, Worker};
use super::{CameraDriver, Region};
use crate::calibration::{Calibration, Files};
use timing::Timing;

darkhole_core::settings! {
    /// The science camera: its driver and its calibration. Files are in the sensor's own rows and columns, and cover
    /// either the whole sensor or just the frame.
    pub(super) struct HardwareCamera {
        /// The camera itself.
        driver: Choice<dyn CameraDriver>,
        /// The sensor's (column, row), counted from 0, at which the frame begins. Its size is the instrument's. The
        /// frame is centred on the sensor unless this or `star_pixel` is given.
        corner_pixel: Option<(usize, usize)> = None => 0..=1_000_000,
        /// The sensor's (column, row) nearest the star, which places the frame around it. Any fraction of a pixel
        /// belongs in the instrument's camera.
        star_pixel: Option<(usize, usize)> = None => 0..=1_000_000,
        /// What turns the sensor's image into the instrument's.
        orientation: Orientation = Orientation::default(),
        /// The counts of a frame without light, which are subtracted. Alone, it serves frames of one length only.
        dark_counts: Option<Map> = None,
        /// The counts of a frame of no length. With it, the rest of `dark_counts` is scaled to each exposure.
        bias_counts: Option<Map> = None,
        /// How long `dark_counts` was exposed. Default: its file's `EXPTIME`, or else the instrument's exposure.
        dark_exposure_s: Option<f64> = None => 1e-9..=1e6,
        /// The response of each pixel to even light, without the dark. Frames are divided by it, scaled to a median
        /// of 1.
        flat_field: Option<FilePath> = None,
        /// A map that is 0 at good pixels and anything else at bad ones.
        bad_pixels: Option<FilePath> = None,
        /// Electrons for each of the camera's counts. The instrument's counts are electrons, for the photon noise.
        electrons_per_count: f64 = 1.0 => 1e-6..=1e6,
        /// The steps and the offset of its exposures, which matter when those are short.
        timing: Timing = Timing::default(),
        /// A longer exposure is the sum of several equal frames, none longer than this.
        longest_frame_s: Option<f64> = None => 1e-6..=1e6,
        /// Must be 1, and is accepted so that stored recipes open. To add up frames, use `longest_frame_s`.
        average: usize = 1 => 1..=100_000,
    }
}

impl HardwareCamera {
    fn calibration(&self) -> CameraCalibration {
        let mut calibration = CameraCalibration::default();
        (calibration.dark_counts, calibration.bias_counts) = (self.dark_counts.clone(), self.bias_counts.clone());
        (calibration.dark_exposure_s, calibration.flat_field) = (self.dark_exposure_s, self.flat_field.clone());
        calibration.electrons_per_count = self.electrons_per_count;
        calibration
    }
}

pub(super) struct Camera {
    driver: Worker<dyn CameraDriver>,
    settings: HardwareCamera,
    layout: CameraLayout,
    files: Files,
    /// The frame's (width, height) on the sensor, and its corner unless it is centred.
    size: (usize, usize),
    corner: Option<(usize, usize)>,
    /// Known once the sensor is: the region that the driver reads, and what to do with it.
    reading: Option<(Region, Calibration)>,
}

impl Camera {
    pub(super) fn new(settings: &HardwareCamera, setup: &Setup, limits: TimeLimits) -> Result<Self> {
        let layout = setup.model.layout().camera.clone();
        if settings.average > 1 {
            let (frame_s, total_s) = (layout.exposure_s, layout.exposure_s * settings.average as f64);
            return Err(Error::input("a mean of frames hides their time and their photons from the run")
                .advise(format!(
                    "write `longest_frame_s: {frame_s}` in its place, and `exposure_s: {total_s}` in the instrument's camera"
                ))
                .within("average"));
        }
        let size = settings.orientation.device_size((layout.width, layout.height));
        let corner = match settings.star_pixel {
            Some(star) => Some(corner_around(star, settings, &layout).map_err(|error| error.within("star_pixel"))?),
            None => settings.corner_pixel,
        };
        Ok(Self {
            driver: Worker::new(settings.driver.build(setup).map_err(|error| error.within("driver"))?, limits),
            files: Files::read(
                &settings.calibration(),
                &settings.bad_pixels,
                Region::new(corner.unwrap_or_default(), size),
            )?,
            settings: settings.clone(),
            layout,
            size,
            corner,
            reading: None,
        })
    }

    pub(super) fn open(&mut self) -> Result<()> {
        self.driver.open()?;
        let sensor = self.driver.call_slow(|driver| Ok(driver.sensor_size()))?;
        let centred = (sensor.0.saturating_sub(self.size.0) / 2, sensor.1.saturating_sub(self.size.1) / 2);
        let frame = Region::new(self.corner.unwrap_or(centred), self.size);
        let name = self.driver.name().to_owned();
        if !Region::new((0, 0), sensor).contains(frame) {
            return Err(Error::device(format!(
                "{name} has {} x {} pixels, which do not hold {frame}",
                sensor.0, sensor.1
            ))
            .advise("check the camera's `size`, `corner_pixel` and `star_pixel`"));
        }
        let read = self.driver.call_slow(move |driver| driver.set_region(frame))?;
        if !read.contains(frame) {
            return Err(Error::device(format!("{name} reads {read}, which do not hold {frame}"))
                .advise("move the frame away from the sensor's edge"));
        }
        let places = self.settings.orientation.device_places((self.layout.width, self.layout.height));
        self.reading = Some((read, Calibration::new(&self.files, &self.layout, &places, sensor, read, frame)?));
        Ok(())
    }

    /// Counts for an exposure of `seconds`. A camera that cannot expose for so long gives several frames, and the sum
    /// is scaled by the time that they really took. No time at all asks for its shortest frame, as it is.
    pub(super) fn expose(&mut self, seconds: f64) -> Result<Readout> {
        let (read, calibration) = self.reading.as_mut().ok_or_else(|| Error::device("the camera is not open"))?;
        let name = self.driver.name().to_owned();
        let unusable = |what: String| Error::device(format!("{name} gave a frame of {what}"));
        let parts = self.settings.longest_frame_s.map_or(1.0, |longest_s| (seconds / longest_s).ceil().max(1.0));
        let request_s = self.settings.timing.request_s(seconds / parts);
        let wait_s = self
            .driver
            .call(Duration::ZERO, move |driver| driver.discard_frames().map(|()| driver.wait_s(request_s)))?;
        let duration =
            Duration::try_from_secs_f64(wait_s).map_err(|_| Error::device(format!("cannot expose for {seconds} s")))?;

        let (mut sum, mut total_s, mut frames) = (vec![0.0; self.layout.pixels()], 0.0, 0.0);
        loop {
            let mut frame = self.driver.call(duration, move |driver| driver.expose(request_s))?;
            frame.exposure_s = self.settings.timing.real_s(frame.exposure_s);
            if frame.counts.len() != read.pixels() {
                return Err(unusable(format!("{} pixels instead of {}", frame.counts.len(), read.pixels())));
            }
            if !(frame.exposure_s.is_finite() && frame.exposure_s > 0.0) {
                return Err(unusable(format!("{} s", frame.exposure_s)));
            }
            sum.iter_mut().zip(calibration.electrons(&frame)?).for_each(|(sum, electrons)| *sum += electrons);
            (total_s, frames) = (total_s + frame.exposure_s, frames + 1.0);
            if total_s + frame.exposure_s / 2.0 >= seconds {
                let scale = if seconds > 0.0 { seconds / total_s } else { 1.0 };
                let mut readout = Readout::new(sum.into_iter().map(|counts| counts * scale).collect());
                readout.reads = frames * scale;
                return Ok(readout);
            }
        }
    }

    pub(super) fn close(&mut self) -> Result<()> {
        self.driver.close()
    }
}

/// The corner that puts the sensor's pixel `star` at the frame's pixel nearest the instrument's star.
fn corner_around(star: (usize, usize), settings: &HardwareCamera, layout: &CameraLayout) -> Result<(usize, usize)> {
    if settings.corner_pixel.is_some() {
        return Err(Error::input("`corner_pixel` places the frame too").advise("give only one of them"));
    }
    let (size, (column, row)) =
        ((layout.width, layout.height), (layout.star_pixel.0.round(), layout.star_pixel.1.round()));
    if !((0.0..size.0 as f64).contains(&column) && (0.0..size.1 as f64).contains(&row)) {
        return Err(Error::input("the instrument's star lies outside its frame").advise("give `corner_pixel` instead"));
    }
    let place = settings.orientation.device_places(size)[row as usize * size.0 + column as usize];
    let width = settings.orientation.device_size(size).0;
    star.0.checked_sub(place % width).zip(star.1.checked_sub(place / width)).ok_or_else(|| {
        Error::input("a frame around it would run off the sensor").advise("make the instrument's camera smaller")
    })
}
