//! Exposures: what is asked of the camera, what it gives, and what estimators get.

use std::sync::Arc;

use crate::{CameraLayout, Command, Complex64, Error, Layout, Result};

/// Why a frame is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// The mirrors hold the control command alone.
    Unprobed,
    /// The probe of the iteration's pair with this number is added.
    Plus(usize),
    /// The probe of the iteration's pair with this number is subtracted.
    Minus(usize),
    /// A probe without a partner is added.
    Single,
}

impl Purpose {
    /// Its name in run folders and in Python, and the number of its pair.
    pub fn name_and_pair(self) -> (&'static str, Option<usize>) {
        match self {
            Self::Unprobed => ("unprobed", None),
            Self::Plus(pair) => ("plus", Some(pair)),
            Self::Minus(pair) => ("minus", Some(pair)),
            Self::Single => ("single", None),
        }
    }
}

/// One exposure, before it is taken.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Shot {
    /// Its place in [`Layout::bands`].
    pub band: usize,
    /// Why it is taken.
    pub purpose: Purpose,
    /// What the mirrors really hold: command and probe together, after the [`Gate`](crate::Gate).
    pub command: Arc<Command>,
    /// Its length.
    pub exposure_s: f64,
    /// The rest of the time since the frame before: the [`Overheads`](crate::Overheads) that it took, and any slew.
    pub overhead_s: f64,
    /// The number of the star: 0 for the instrument's, and then one for each other [`Target`](crate::Target)'s. Where this
    /// or the roll differs from the frame before, so does the incoherent light.
    pub star: usize,
    /// That star's peak rate over the camera's `peak_counts_per_s`.
    pub brightness: f64,
    /// See [`Target::roll_deg`](crate::Target::roll_deg).
    pub roll_deg: f64,
}

impl Shot {
    /// An exposure with the mirrors at `command`.
    pub fn new(band: usize, purpose: Purpose, command: Arc<Command>, exposure_s: f64) -> Self {
        Self { band, purpose, command, exposure_s, overhead_s: 0.0, star: 0, brightness: 1.0, roll_deg: 0.0 }
    }

    /// The time for which the bench drifts from the frame before to this one.
    pub fn duration_s(&self) -> f64 {
        self.exposure_s + self.overhead_s
    }
}

/// What a backend gives for one exposure.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Readout {
    /// The whole camera, row by row. NaN marks a bad pixel, and +∞ a saturated one.
    pub counts: Vec<f64>,
    /// How many reads of the camera were added up in those counts, each with its bias and its read noise.
    pub reads: f64,
    /// What another sensor read meanwhile.
    pub sensor: Option<SensorReading>,
}

impl Readout {
    /// A readout of the camera alone.
    pub fn new(counts: Vec<f64>) -> Self {
        Self { counts, reads: 1.0, sensor: None }
    }
}

/// Another sensor's reading of how far the wavefront has drifted, from any fixed zero, without the
/// mirrors' own effect.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct SensorReading {
    /// One coefficient for each of [`Layout::sensor_modes`].
    pub modes_nm: Vec<f64>,
    /// The covariance of their noise, row by row; or its diagonal alone.
    pub covariance_nm2: Vec<f64>,
}

impl SensorReading {
    /// A reading, if the sizes agree, all is finite and the variances are above zero.
    pub fn new(modes_nm: Vec<f64>, covariance_nm2: Vec<f64>) -> Result<Self> {
        let (modes, entries) = (modes_nm.len(), covariance_nm2.len());
        if entries != modes && entries != modes * modes {
            return Err(Error::device(format!("a sensor reading has {modes} modes but {entries} covariances"))
                .advise("give one variance for each mode, or the whole matrix"));
        }
        let reading = Self { modes_nm, covariance_nm2 };
        let finite = reading.modes_nm.iter().chain(&reading.covariance_nm2).all(|value| value.is_finite());
        if !finite || (0..modes).any(|mode| reading.covariance_between(mode, mode) <= 0.0) {
            return Err(Error::device("a sensor reading is not finite, or has a variance of zero or less"));
        }
        Ok(reading)
    }

    /// The covariance of the noise of two modes.
    pub fn covariance_between(&self, first: usize, second: usize) -> f64 {
        let modes = self.modes_nm.len();
        match (self.covariance_nm2.len() == modes, first == second) {
            (true, true) => self.covariance_nm2[first],
            (true, false) => 0.0,
            (false, _) => self.covariance_nm2[first * modes + second],
        }
    }
}

/// One exposure, taken and calibrated.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Frame {
    /// What was asked for.
    pub shot: Shot,
    /// What the backend gave.
    pub readout: Readout,
    /// The contrast of each dark-hole pixel, at the source's usual flux. NaN marks one that is missing.
    pub contrast: Vec<f64>,
    /// The variance of each of those, in contrast².
    pub variance: Vec<f64>,
    /// The source's flux over its usual one, which the contrasts have been divided by.
    pub flux: f64,
    /// The rms share by which all the light has lately changed from frame to frame, and which has not been divided out.
    pub flicker: f64,
    /// Whether it passed the loop's checks in a stage that observes: one with the loop open, or with probes that give
    /// [`SCIENCE_FRAMES`](crate::Capability::SCIENCE_FRAMES).
    pub is_science: bool,
    /// If so, the contrast that the estimate expected of the star at each of those pixels, with the probe. Empty without one.
    pub starlight: Vec<f64>,
    /// The pixels of the whole camera that the loop left out: bad ones, clipped ones, and those hit by cosmic rays.
    pub missing: Vec<usize>,
    /// The counts at which the camera saturates, and the places in the hole where light has taken it there.
    pub(crate) full_counts: f64,
    pub(crate) saturated: Vec<usize>,
    /// The field that the loop's Jacobian expects of its probe.
    pub(crate) probe: Vec<Complex64>,
}

impl Frame {
    /// Turns counts into contrast over the dark hole.
    pub fn new(layout: &Layout, shot: Shot, readout: Readout) -> Result<Self> {
        let camera = &layout.camera;
        if readout.counts.len() != camera.pixels() {
            let (got, width, height) = (readout.counts.len(), camera.width, camera.height);
            return Err(Error::device(format!("a frame has {got} pixels, but the camera is {width} x {height}"))
                .advise("make `camera.size` match the bench"));
        }
        let (full_counts, probe) = (readout.reads * camera.saturation_counts, vec![Complex64::ZERO; layout.hole.len()]);
        let ([contrast, variance, starlight], [missing, saturated]) = Default::default();
        let mut frame = Self {
            shot,
            readout,
            contrast,
            variance,
            flux: 1.0,
            flicker: 0.0,
            is_science: false,
            starlight,
            missing,
            full_counts,
            saturated,
            probe,
        };
        frame.contrast =
            layout.hole.iter().map(|pixel| frame.contrast_of(frame.readout.counts[pixel.index], camera)).collect();
        frame.variance = frame.contrast.iter().map(|&contrast| frame.variance_of(contrast, camera)).collect();
        Ok(frame)
    }

    /// The contrast of each pixel of the whole camera, at the source's usual flux. NaN marks one that is missing.
    pub fn image(&self, camera: &CameraLayout) -> Vec<f64> {
        let mut image =
            Vec::from_iter(self.readout.counts.iter().map(|&counts| self.contrast_of(counts, camera) / self.flux));
        self.missing.iter().for_each(|&pixel| image[pixel] = f64::NAN);
        image
    }

    /// The contrast that so many counts stand for on its star, whatever the flux. It is NaN for a saturated pixel.
    pub fn contrast_of(&self, counts: f64, camera: &CameraLayout) -> f64 {
        camera.contrast(counts / self.readout.reads, self.shot.exposure_s / self.readout.reads) / self.shot.brightness
    }

    /// The variance of such a contrast.
    pub(crate) fn variance_of(&self, contrast: f64, camera: &CameraLayout) -> f64 {
        let (reads, brightness) = (self.readout.reads, self.shot.brightness);
        camera.variance(contrast * brightness, self.shot.exposure_s / reads) / (reads * brightness.powi(2))
    }
}
