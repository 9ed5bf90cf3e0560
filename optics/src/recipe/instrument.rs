//! The whole instrument, its pupil and its camera.

use std::path::Path;

use darkhole_core::array;
use darkhole_core::settings::FilePath;
use darkhole_core::{Band, CameraLayout, Emccd, Error, MirrorCorrection, Overheads, Result, choices, settings};

use super::mirror::gains_file;
use super::{
    AberrationMaps, Alignment, CameraCalibration, Coronagraph, DarkHole, Disturbance, Mirror, Polarisation, Sensor,
    Shape, Star, Telescope, Uncalibrated,
};

const MOST_BANDS: usize = 64;
const MOST_MIRRORS: usize = 8;
const LEAST_DIAMETER_MM: f64 = 0.1;
const LEAST_PITCH_UM: f64 = 5.0;
/// What a simulated camera has, unless the recipe says.
const SIMULATED_PEAK_COUNTS_PER_S: f64 = 1e10;
const SIMULATED_READ_NOISE_COUNTS: f64 = 2.0;

settings! {
    /// A coronagraph with its deformable mirrors and camera, as its operators know it.
    #[derive(PartialEq)]
    pub struct Instrument {
        /// The λ₀ of λ₀/D.
        pub wavelength_nm: f64 => 100.0..=30000.0,
        /// The bands that frames are taken in. Empty for `wavelength_nm` alone.
        pub bands_nm: Vec<f64> = Vec::new() => 100.0..=30000.0,
        /// Each band's weight in the mean contrast. Empty for equal weights.
        pub band_weights: Vec<f64> = Vec::new() => 1e-6..=1e6,
        /// The full width of each band's filter, over its wavelength.
        pub bandwidth: f64 = 0.0 => 0.0..=0.6,
        /// In its place, each band's filter as a table of wavelengths and transmissions.
        pub filters: Vec<FilePath> = Vec::new(),
        /// How many wavelengths stand for a filter. By default, what its width and the hole's size need.
        pub wavelengths_per_band: Option<usize> = None => 2..=24,
        /// The pupil, and how finely it is sampled. A recipe with another `model` than `Optics()` may leave it out.
        pub pupil: Pupil = Pupil::unknown(),
        /// The deformable mirrors, in the order that the light meets them.
        pub mirrors: Vec<Mirror>,
        /// The focal mask and Lyot stop. A shaped pupil needs none.
        pub coronagraph: Option<Coronagraph> = None,
        /// What multiplies the image, in a plane conjugate to the camera.
        pub field_stop: Option<FieldStop> = None,
        /// Where the masks really lie.
        pub alignment: Option<Alignment> = None,
        /// The aberrations that are known.
        pub aberrations: Option<AberrationMaps> = None,
        /// The telescope, for a star that is given by its magnitude.
        pub telescope: Option<Telescope> = None,
        /// How bright the star is, where it lies, and how its light is spread.
        pub star: Star = Star::default(),
        /// The aberrations that depend on the polarisation.
        pub polarisation: Option<Polarisation> = None,
        /// The science camera.
        pub camera: Camera,
        /// How the wavefront changes with time. The simulator follows it, and the filters expect it.
        pub disturbances: Vec<Disturbance> = Vec::new(),
        /// The modes that a wavefront sensor reads, if there is one.
        pub sensor: Option<Sensor> = None,
        /// What the bench spends besides exposing.
        pub overheads: Overheads = Overheads::default(),
        /// Written by `darkhole fit`: how far it moved each value, so that another fit keeps the same priors.
        pub fit: Option<FilePath> = None,
        /// Written when the simulator is calibrated or learned. It takes these values in place of the measured ones.
        pub simulated: Option<Uncalibrated> = None,
    }
}

settings! {
    /// The pupil. With neither an aperture nor a mask, the mask is a circle.
    #[derive(PartialEq)]
    pub struct Pupil {
        /// The D of λ₀/D, in the beam that meets the mirrors. 0 if it is not known.
        pub diameter_mm: f64 => 0.0..=1000.0,
        /// Samples along each side of a pupil plane. A mask file has this many rows and columns.
        pub samples: usize = 256 => 8..=4096,
        /// How many of those lie across D, whole or not, if the planes are padded. By default all.
        pub diameter_samples: Option<f64> = None => 8.0..=4096.0,
        /// What cuts the beam before the first mirror. Without it the beam is unbounded.
        pub aperture: Option<Shape> = None,
        /// The shaped pupil or apodiser, after the last mirror.
        pub mask: Option<Shape> = None,
    }
}

impl Pupil {
    fn unknown() -> Self {
        settings::parse("(diameter_mm: 0)").expect("a pupil needs only its diameter")
    }

    /// Samples across D.
    pub(crate) fn across(&self) -> f64 {
        self.diameter_samples.unwrap_or(self.samples as f64)
    }
}

choices! {
    /// A stop on the camera's pixels.
    #[derive(PartialEq)]
    pub enum FieldStop {
        /// A region that passes all its light, written as a dark hole is.
        Opening(DarkHole),
        /// One file for all bands, or one for each: a real or complex image the size of the camera.
        Files(Vec<FilePath>),
    }
}

settings! {
    /// The science camera.
    #[derive(PartialEq)]
    pub struct Camera {
        /// Its (width, height) in pixels.
        pub size: (usize, usize) => 1..=8192,
        /// The plate scale at `wavelength_nm`.
        pub pixels_per_lambda_d: f64 => 0.5..=100.0,
        /// How many times larger than that the image is in each band. Negative: it is turned half a turn as well.
        pub band_magnifications: Vec<f64> = Vec::new() => -4.0..=4.0,
        /// The star's (column, row), counted from 0 at the first pixel's centre. By default the middle of the frame.
        pub star_pixel: Option<(f64, f64)> = None => -20000.0..=20000.0,
        /// The count rate of the star's peak pixel with the focal mask removed. A real bench must have it; a simulated
        /// one has that of `star.magnitude` by default, or else 1e10.
        pub peak_counts_per_s: Option<f64> = None => 1.0..=1e20,
        /// The rms noise of one pixel in one frame. A real bench must have it; a simulated one has 2 by default.
        pub read_noise_counts: Option<f64> = None => 0.0..=1e6,
        /// The count rate of a pixel in the dark.
        pub dark_counts_per_s: f64 = 0.0 => 0.0..=1e9,
        /// A pixel with this many counts is saturated, and counts as missing.
        pub saturation_counts: Option<f64> = None => 1.0..=1e20,
        /// The length of a frame.
        pub exposure_s: f64 = 0.1 => 1e-7..=1e5,
        /// An image the size of the camera that is not 0 at each pixel that always counts as missing.
        pub bad_pixels: Option<FilePath> = None,
        /// How it is read, if it multiplies its electrons. Rates and noise are then in electrons before the gain.
        pub emccd: Option<Emccd> = None,
        /// The dark, bias, flat field and gain of a real bench whose frames are not yet in electrons.
        pub calibration: Option<CameraCalibration> = None,
    }
}

impl Instrument {
    /// The Princeton High Contrast Imaging Laboratory, with the `Ripple()` pupil and Gaussian influence functions.
    pub fn princeton() -> Self {
        let text = "(
            wavelength_nm: 635,
            pupil: (diameter_mm: 10, samples: 256, mask: Ripple()),
            mirrors: [
                (actuators: 32, pitch_um: 300, distance_to_pupil_mm: 870),
                (actuators: 32, pitch_um: 300, distance_to_pupil_mm: 533),
            ],
            camera: (size: (97, 65), pixels_per_lambda_d: 4, peak_counts_per_s: 2e8, read_noise_counts: 12),
        )";
        settings::parse(text).expect("the built-in instrument is valid")
    }

    /// This instrument with one correction applied to each mirror, to be saved for another recipe.
    ///
    /// Gains live in files, so those of mirror i are written to `<stem>-gains-<i>.fits` if they change.
    pub fn corrected(&self, corrections: &[MirrorCorrection], stem: &Path) -> Result<Self> {
        MirrorCorrection::check(corrections, self.mirrors.iter().map(|mirror| mirror.actuators.pow(2)))?;
        let mut instrument = self.clone();
        for (index, (mirror, correction)) in instrument.mirrors.iter_mut().zip(corrections).enumerate() {
            mirror.offset_pitches.0 += correction.offset_pitches.0;
            mirror.offset_pitches.1 += correction.offset_pitches.1;
            mirror.rotation_deg = (mirror.rotation_deg + correction.rotation_deg) % 360.0;
            if correction.gains.iter().any(|&gain| gain != 1.0) {
                // A run has already used these gains, so the plausibility checks are off.
                let (read, _) = array::on_trust(|| mirror.layout().and_then(|it| Ok((mirror.read_gains(&it)?, it))));
                let (known, layout) = read.map_err(|error| error.within(format!("mirrors.{index}")))?;
                let gains: Vec<f64> =
                    known.iter().zip(&correction.gains).map(|(known, factor)| known * factor).collect();
                mirror.gains = Some(gains_file(stem, index, &gains, &layout)?);
            }
        }
        Ok(instrument)
    }

    /// Whether it has the lengths that its optics need. Without them it is only an [`Outline`](crate::Outline).
    pub fn has_optics(&self) -> bool {
        self.pupil.diameter_mm != 0.0 && self.mirrors.iter().all(|mirror| mirror.pitch_um != 0.0)
    }

    /// Refuses a length that the optics need, if it is missing or in the wrong unit.
    pub(crate) fn check_lengths(&self) -> Result<()> {
        let pitches = self.mirrors.iter().enumerate();
        let pitches =
            pitches.map(|(index, mirror)| (format!("mirrors.{index}.pitch_um"), mirror.pitch_um, LEAST_PITCH_UM));
        let mut lengths =
            [("pupil.diameter_mm".to_owned(), self.pupil.diameter_mm, LEAST_DIAMETER_MM)].into_iter().chain(pitches);
        match lengths.find(|(_, length, least)| length < least) {
            None => Ok(()),
            Some((field, 0.0, _)) => Err(Error::input("missing, and the optics need it")
                .advise("add it; only a run with another `model` than `Optics()` can do without")
                .within(field)),
            Some((field, length, least)) => Err(Error::input(format!("{length} is out of range"))
                .advise(format!("give at least {least}, in the unit that its name ends with"))
                .within(field)),
        }
    }

    pub(crate) fn check_mirror_count(&self) -> Result<()> {
        if (1..=MOST_MIRRORS).contains(&self.mirrors.len()) {
            return Ok(());
        }
        Err(Error::input(format!("there are {} mirrors", self.mirrors.len()))
            .advise(format!("list from 1 to {MOST_MIRRORS}"))
            .within("mirrors"))
    }

    pub(crate) fn bands(&self) -> Result<Vec<Band>> {
        let wavelengths = if self.bands_nm.is_empty() { &[self.wavelength_nm][..] } else { &self.bands_nm };
        let refuse = |message: String, advice: &str| Err(Error::input(message).advise(advice).within("bands_nm"));
        if wavelengths.len() > MOST_BANDS {
            return refuse(format!("{} bands pass the limit of {MOST_BANDS}", wavelengths.len()), "list fewer");
        }
        for (index, band_nm) in wavelengths.iter().enumerate() {
            if wavelengths[..index].contains(band_nm) {
                return refuse(format!("{band_nm} nm is listed twice"), "use `band_weights` to favour a band");
            }
            if !(0.25..=4.0).contains(&(band_nm / self.wavelength_nm)) {
                let message = format!("{band_nm} nm is not within a factor of 4 of {} nm", self.wavelength_nm);
                return refuse(message, "check it and `wavelength_nm`, both in nanometres");
            }
        }
        if ![0, wavelengths.len()].contains(&self.band_weights.len()) {
            let message = format!("there are {} weights for {} bands", self.band_weights.len(), wavelengths.len());
            return Err(Error::input(message).advise("give one for each band, or none").within("band_weights"));
        }
        let weights = self.band_weights.iter().copied().chain(std::iter::repeat(1.0));
        Ok(wavelengths.iter().zip(weights).map(|(&wavelength_nm, weight)| Band::new(wavelength_nm, weight)).collect())
    }
}

impl Camera {
    pub(crate) fn layout(&self) -> Result<CameraLayout> {
        let mut camera = CameraLayout::new(self.size.0, self.size.1, self.pixels_per_lambda_d);
        camera.star_pixel = self.star_pixel.unwrap_or(camera.star_pixel);
        camera.peak_counts_per_s = self.peak_counts_per_s.unwrap_or(SIMULATED_PEAK_COUNTS_PER_S);
        camera.read_noise_counts = self.read_noise_counts.unwrap_or(SIMULATED_READ_NOISE_COUNTS);
        camera.dark_counts_per_s = self.dark_counts_per_s;
        camera.saturation_counts = self.saturation_counts.unwrap_or(f64::INFINITY);
        camera.exposure_s = self.exposure_s;
        camera.emccd.clone_from(&self.emccd);
        if let Some(Emccd::PhotonCounting(counting)) = &self.emccd {
            camera.read_noise_counts = 0.0;
            camera.saturation_counts = camera.saturation_counts.min(counting.reads as f64);
        }
        if let Some(path) = &self.bad_pixels {
            camera.bad_pixels = read_bad_pixels(path, &camera).map_err(|error| error.within("bad_pixels"))?;
        }
        if camera.dark_counts_per_s * camera.exposure_s >= camera.saturation_counts {
            return Err(Error::input("the dark current alone saturates every pixel")
                .advise("check `dark_counts_per_s` and `exposure_s`")
                .within("saturation_counts"));
        }
        Ok(camera)
    }
}

fn read_bad_pixels(path: &FilePath, camera: &CameraLayout) -> Result<Vec<usize>> {
    let marks = super::read(path)?.with_shape(&[camera.height, camera.width])?;
    let bad: Vec<usize> = (0..camera.pixels()).filter(|&pixel| marks.values()[pixel] != 0.0).collect();
    if 2 * bad.len() > camera.pixels() {
        return Err(Error::input(format!("{} marks more than half of the pixels as bad", marks.origin()))
            .advise("mark the good ones with 0"));
    }
    Ok(bad)
}
