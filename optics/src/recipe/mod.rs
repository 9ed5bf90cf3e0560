//! The instrument and the dark hole as a recipe describes them, and the checks that one value cannot make alone.

mod as_built;
mod blanks;
mod calibration;
mod coronagraph;
mod crosstalk;
mod dark_hole;
mod disturbance;
mod image;
mod instrument;
mod light;
mod mirror;
mod placed;
mod planes;
mod plausibility;
mod segments;
mod sensor;
mod shape;
mod simulated;
mod voltages;

pub(crate) use as_built::uncertainty_name;
pub use as_built::{AberrationMaps, Alignment};
pub use calibration::CameraCalibration;
pub use coronagraph::{ComplexMask, Coronagraph, FourQuadrant, Lyot, MaskOutside, Vortex};
pub use crosstalk::Crosstalk;
pub use dark_hole::{Annulus, DarkHole, Rectangle, Sector, Sides};
pub use disturbance::{
    Decorrelation, Disturbance, Motion, Ramp, TimeSeries, Walk, WavefrontMode, WavefrontModes, Zernikes,
};
pub use image::PupilImage;
pub use instrument::{Camera, FieldStop, Instrument, Pupil};
pub use light::{JitteringMode, Jones, Neighbour, Polarisation, Star, Telescope};
pub(crate) use mirror::gains_file;
pub use mirror::{Gaussian, Influence, Mirror};
pub use segments::Segments;
pub use sensor::{FourierModes, Sensor};
pub use shape::{Circle, Hexagons, Ripple, Shape};
pub use simulated::Uncalibrated;
pub use voltages::{Map, MirrorVoltages};

use darkhole_core::array::{self, Array};
use darkhole_core::{Error, Result, memory};

use crate::propagation::Plane;

/// A sample of an image takes 8 bytes in its file and 8 as a number, and then 16 in each of three complex planes: as it
/// was read, with its phase, and turned.
const BYTES_PER_SAMPLE: f64 = 64.0;

/// Does `read`, which refuses an array that would not fit in memory before it takes any.
fn within_memory<T>(read: impl FnOnce() -> T) -> T {
    array::with_most_values((memory::available_bytes() / BYTES_PER_SAMPLE) as usize, read)
}

fn read(path: &std::path::Path) -> Result<Array> {
    within_memory(|| array::read(path))
}

fn plane(image: Array) -> Plane<f64> {
    Plane { height: image.shape()[0], width: image.shape()[1], values: image.into_values() }
}

/// Refuses a list of `what` unless it has one item for all bands, or one for each.
pub(crate) fn per_band<'a, T>(items: &'a [T], bands: usize, what: &str) -> Result<&'a [T]> {
    if [1, bands].contains(&items.len()) {
        return Ok(items);
    }
    Err(Error::input(format!("there are {} {what} for {bands} bands", items.len()))
        .advise("give one for all bands, or one for each"))
}

/// Each band's magnification, from a list that may be empty.
fn magnifications(given: &[f64], bands: usize) -> Result<Vec<f64>> {
    let check = || match given.iter().find(|size| size.abs() < 0.25) {
        Some(size) => Err(Error::input(format!("{size} is too small")).advise("give a ratio, which is near 1 or −1")),
        None => per_band(if given.is_empty() { &[1.0] } else { given }, bands, "magnifications"),
    };
    Ok(check().map_err(|error| error.within("band_magnifications"))?.iter().copied().cycle().take(bands).collect())
}

/// Refuses a mask that would amplify. Resampling may overshoot a little.
fn passive(mask: Plane, path: &std::path::Path) -> Result<Plane> {
    if mask.samples().iter().all(|value| value.norm() <= 1.5) {
        return Ok(mask);
    }
    Err(Error::input(format!("{} transmits more light than it gets", path.display()))
        .advise("save the complex amplitude, with a modulus up to 1"))
}

/// Refuses a pair of limits that is the wrong way round.
fn ordered((low, high): (f64, f64), field: &str) -> Result<()> {
    if low <= high {
        return Ok(());
    }
    Err(Error::input(format!("{low} is above {high}")).advise(format!("write ({high}, {low})")).within(field))
}
