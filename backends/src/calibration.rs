//! From a raw frame to electrons in the instrument's rows and columns.

use darkhole_core::array::{self, Array};
use darkhole_core::settings::FilePath;
use darkhole_core::{CameraLayout, Error, Result};
use darkhole_linalg::statistics;
use darkhole_optics::{CameraCalibration, Map};

use crate::hardware::{RawFrame, Region};

/// A pixel is saturated from this share of full scale: a 12- or 14-bit ADC, shifted into 16 bits, stops short of 65535.
pub const SATURATED_FRACTION: f64 = 0.999;
/// Symmetry gives at most eight pixels of a square grid the same light, so more that share the top are clipped.
const SYMMETRIC_PIXELS: usize = 8;
/// A shared maximum means clipping only in a frame that spans at least this many counts, as even an 8-bit one does.
const LEAST_CLIPPED_SPAN_COUNTS: f64 = 255.0;
/// Exposures with a smaller relative difference count as equal, which allows for rounding in a header.
const SAME_EXPOSURE: f64 = 0.01;
const MAX_COUNTS: f64 = 1e20;

enum Source {
    Uniform(f64),
    Image(Array),
}

/// The calibration files, read before any device is touched.
pub(crate) struct Files {
    settings: CameraCalibration,
    dark: Option<Source>,
    bias: Option<Source>,
    flat_field: Option<Source>,
    bad_pixels: Option<Source>,
}

impl Files {
    /// The sensor's size is not known yet, but a file of it must at least hold `frame`.
    pub(crate) fn read(settings: &CameraCalibration, bad_pixels: &Option<FilePath>, frame: Region) -> Result<Self> {
        let source = |map: Map, is_good: fn(f64) -> bool| {
            let uniform = |value: f64| {
                if is_good(value) {
                    return Ok(Source::Uniform(value));
                }
                Err(Error::input(format!("{value:e} is not finite, or is more than a camera counts"))
                    .advise("give a number of counts"))
            };
            let file = |path: &FilePath| {
                let image = array::read(path)?.in_one_of(&["count", "1"])?.0.two_dimensional()?;
                if size(&image) != frame.size && !Region::new((0, 0), size(&image)).contains(frame) {
                    return Err(misfit(&image, frame));
                }
                if 2 * image.values().iter().filter(|&&value| is_good(value)).count() < frame.size.0 * frame.size.1 {
                    let problem = format!("{} leaves fewer than half of the frame's pixels", image.origin());
                    return Err(Error::input(problem)
                        .advise("a good pixel has a finite dark and bias, a response above 0, and 0 in `bad_pixels`"));
                }
                Ok(Source::Image(image))
            };
            map.either(uniform, file)
        };
        let read = |field: &str, map: Option<Map>, is_good: fn(f64) -> bool| {
            map.map(|map| source(map, is_good)).transpose().map_err(|error| error.within(field))
        };
        let is_counts = |counts: f64| counts.abs() <= MAX_COUNTS;
        let file = |path: &Option<FilePath>| path.clone().map(Map::File);
        Ok(Self {
            settings: settings.clone(),
            dark: read("dark_counts", settings.dark_counts.clone(), is_counts)?,
            bias: read("bias_counts", settings.bias_counts.clone(), is_counts)?,
            flat_field: read("flat_field", file(&settings.flat_field), |response| {
                response > 0.0 && response.is_finite()
            })?,
            bad_pixels: read("bad_pixels", file(bad_pixels), |mark| mark == 0.0)?,
        })
    }

    fn dark_exposure_s(&self) -> Option<f64> {
        let in_header = if let Some(Source::Image(image)) = &self.dark { image.number("EXPTIME") } else { None };
        self.settings.dark_exposure_s.or(in_header.filter(|&seconds| seconds > 0.0))
    }
}

fn size(image: &Array) -> (usize, usize) {
    (image.shape()[1], image.shape()[0])
}

fn misfit(image: &Array, frame: Region) -> Error {
    let ((width, height), origin) = (size(image), image.origin());
    Error::input(format!("{origin} is {width} x {height}, which is neither the whole sensor nor the frame's {frame}"))
        .advise("save it as the camera gives it, before any flip or turn")
}

struct Pixel {
    /// Its place in a raw frame.
    place: usize,
    offset_counts: f64,
    dark_counts_per_s: f64,
    /// Electrons for each count. NaN at a bad pixel.
    scale: f64,
}

pub(crate) struct Calibration {
    /// In the instrument's order.
    pixels: Vec<Pixel>,
    /// The least raw count that is known to be saturated.
    ceiling_counts: f64,
    offset_electrons: f64,
    /// Added back after a dark frame is subtracted, since the loop subtracts the instrument's dark rate too.
    restored_dark_per_s: f64,
    /// Without a bias, the dark cannot be scaled.
    is_dark_alone: bool,
    /// The one exposure for which a dark without a bias is valid: its own if that is known, or else the first frame's.
    suited_s: Option<f64>,
}

impl Calibration {
    /// For a camera that reads the region `read` of its sensor, of which `frame` is wanted. `places` gives each of the
    /// instrument's pixels its index in `frame`.
    pub(crate) fn new(
        files: &Files,
        layout: &CameraLayout,
        places: &[usize],
        sensor: (usize, usize),
        read: Region,
        frame: Region,
    ) -> Result<Self> {
        let settings = &files.settings;
        let values = |source: Option<&Source>, absent: f64| -> Result<Vec<f64>> {
            match source.unwrap_or(&Source::Uniform(absent)) {
                Source::Uniform(value) => Ok(vec![*value; places.len()]),
                Source::Image(image) => {
                    let covered =
                        [frame, Region::new((0, 0), sensor)].into_iter().find(|region| region.size == size(image));
                    let covered = covered.ok_or_else(|| misfit(image, frame))?;
                    Ok(places.iter().map(|&place| image.values()[covered.place_of(frame, place)]).collect())
                }
            }
        };
        // A dark or a bias alone is a fixed offset.
        let dark = values(files.dark.as_ref().or(files.bias.as_ref()), 0.0)?;
        let bias = values(files.bias.as_ref().or(files.dark.as_ref()), 0.0)?;
        let (response, bad) = (values(files.flat_field.as_ref(), 1.0)?, values(files.bad_pixels.as_ref(), 0.0)?);

        let is_good = |index: usize| bad[index] == 0.0 && response[index] > 0.0 && response[index].is_finite();
        let good: Vec<f64> = (0..places.len()).filter(|&index| is_good(index)).map(|index| response[index]).collect();
        if 2 * good.len() < places.len() {
            return Err(Error::input("`bad_pixels` and `flat_field` leave fewer than half of the frame's pixels")
                .advise("mark good pixels with 0 in the first, and give them a response above 0 in the second"));
        }
        let scale = settings.electrons_per_count * statistics::median(good);
        let pixel = |(index, &place): (usize, &usize)| Pixel {
            place: read.place_of(frame, place),
            offset_counts: bias[index],
            dark_counts_per_s: (dark[index] - bias[index]) / files.dark_exposure_s().unwrap_or(layout.exposure_s),
            scale: if is_good(index) { scale / response[index] } else { f64::NAN },
        };
        Ok(Self {
            pixels: places.iter().enumerate().map(pixel).collect(),
            ceiling_counts: layout.saturation_counts / settings.electrons_per_count,
            offset_electrons: settings.offset_electrons,
            restored_dark_per_s: if files.dark.is_some() { layout.dark_counts_per_s } else { 0.0 },
            is_dark_alone: files.dark.is_some() && files.bias.is_none(),
            suited_s: files.dark_exposure_s(),
        })
    }

    /// One frame's electrons: NaN where a pixel is bad, and +∞ where it is saturated. Saturation is judged here, since
    /// it no longer shows once the dark is gone.
    pub(crate) fn electrons(&mut self, frame: &RawFrame) -> Result<Vec<f64>> {
        self.check_dark(frame.exposure_s)?;
        self.ceiling_counts = self.ceiling_counts.min(self.plateau_counts(frame).unwrap_or(f64::INFINITY));
        let ceiling = self.ceiling_counts.min(SATURATED_FRACTION * frame.full_scale_counts);
        let added = self.restored_dark_per_s * frame.exposure_s - self.offset_electrons;
        let electrons = |pixel: &Pixel| {
            let (raw, dark) =
                (frame.counts[pixel.place], pixel.offset_counts + pixel.dark_counts_per_s * frame.exposure_s);
            match (raw - dark) * pixel.scale + added {
                _ if raw >= ceiling && (dark * pixel.scale).is_finite() => f64::INFINITY,
                electrons if electrons.is_finite() => electrons,
                _ => f64::NAN,
            }
        };
        Ok(self.pixels.iter().map(electrons).collect())
    }

    /// The level at which the frame is clipped, if it is. A stream's type or a recipe may allow more than the camera.
    fn plateau_counts(&self, frame: &RawFrame) -> Option<f64> {
        let good = self.pixels.iter().filter(|pixel| pixel.scale.is_finite());
        let counts = good.map(|pixel| frame.counts[pixel.place]).filter(|counts| counts.is_finite());
        let (least, top) = (counts.clone().reduce(f64::min)?, counts.clone().reduce(f64::max)?);
        let is_flat = counts.filter(|&counts| counts == top).count() > SYMMETRIC_PIXELS;
        (is_flat && top - least >= LEAST_CLIPPED_SPAN_COUNTS).then_some(top)
    }

    fn check_dark(&mut self, exposure_s: f64) -> Result<()> {
        let suited_s = *self.suited_s.get_or_insert(exposure_s);
        if !self.is_dark_alone || (exposure_s - suited_s).abs() <= SAME_EXPOSURE * suited_s {
            return Ok(());
        }
        Err(Error::input(format!(
            "the camera's `dark_counts` suits frames of {suited_s} s, and cannot be scaled to one of {exposure_s:.3e} s"
        ))
        .advise(
            "add `bias_counts`, the counts of the camera's shortest frame without light; or keep the exposure fixed",
        ))
    }
}
