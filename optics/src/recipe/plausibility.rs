//! Plausibility checks on an image: what is probably a mistake, though it could be meant.

use std::f64::consts::FRAC_PI_4;

use darkhole_core::Error;
use faer::c64;

use crate::propagation::{Plane, centred};

/// A sample with less than this share of the greatest amplitude is dark.
pub(super) const DARK: f64 = 0.01;
/// Resampling a hard edge undershoots by up to about a fifth, and a map of phase or surface by far more.
const MOST_UNDERSHOOT: f64 = 0.3;

fn peak(image: &Plane) -> f64 {
    image.values.iter().fold(0.0, |peak, value| value.norm().max(peak))
}

/// Whether a real image is negative in places, as an amplitude is not.
pub(super) fn is_signed(image: &Plane) -> bool {
    let peak = peak(image);
    image.values.iter().any(|value| value.re < -MOST_UNDERSHOOT * peak)
}

/// Where the light begins and ends along x and along y, in samples. A grey sample counts for its share.
fn edges(image: &Plane) -> Option<[(f64, f64); 2]> {
    let (mut across, mut down, dark) = (vec![0.0; image.width], vec![0.0; image.height], DARK * peak(image));
    for (at, value) in image.values.iter().enumerate() {
        for brightest in [&mut across[at % image.width], &mut down[at / image.width]] {
            *brightest = value.norm().max(*brightest);
        }
    }
    let edges = |profile: &[f64]| {
        let (first, last) = (profile.iter().position(|&it| it > dark)?, profile.iter().rposition(|&it| it > dark)?);
        let share = |edge: usize, inner: usize| (profile[edge] / profile[inner.clamp(first, last)]).min(1.0);
        Some((first as f64 + 0.5 - share(first, first + 1), last as f64 - 0.5 + share(last, last.saturating_sub(1))))
    };
    Some([edges(&across)?, edges(&down)?])
}

/// The samples across the beam, if it leaves a margin all round. The corners of a polygon count.
pub(super) fn padded_diameter(image: &Plane) -> Option<f64> {
    let ([(left, right), (bottom, top)], half) = (edges(image)?, peak(image) / 2.0);
    let radius = |at: usize| {
        ((at % image.width) as f64 - (left + right) / 2.0).hypot((at / image.width) as f64 - (bottom + top) / 2.0)
    };
    let farthest = (0..image.values.len()).filter(|&at| image.values[at].norm() > half).map(radius).fold(0.0, f64::max);
    let diameter = (right - left).max(top - bottom).max(2.0 * farthest);
    // A shaped pupil is mostly dark, and need not reach the beam's edge.
    let open = image.values.iter().filter(|value| value.norm() > half).count() as f64;
    let is_filled = open > 0.5 * FRAC_PI_4 * diameter * diameter;
    (is_filled && diameter < image.width as f64 - 1.5).then_some((10.0 * diameter).round() / 10.0)
}

/// The point half a sample from its middle along both axes, if the image is centred there. Transforms have their axis
/// on sample n/2, and a flip takes that to n/2 − 1.
pub(super) fn other_centre(image: &Plane) -> Option<(f64, f64)> {
    let (width, height, outline) = (image.width, image.height, edges(image));
    // Turning it half a turn about c takes x to 2c − x.
    let mismatch = |(right, top): (usize, usize)| -> f64 {
        let places = (1..height - 1).flat_map(|y| (1..width - 1).map(move |x| (x, y)));
        places.map(|(x, y)| c64::norm_sqr(&(image.at(x, y) - image.at(right - x, top - y)))).sum()
    };
    let about_middle = mismatch((width - 1, height - 1));
    // Struts and aberrations spoil the symmetry, but not the outline.
    let is_there = |(low, high): (f64, f64), twice: usize| ((low + high - twice as f64) / 2.0).abs() < 0.15;
    let is_centre = |&(right, top): &(usize, usize)| {
        outline.is_some_and(|[x, y]| is_there(x, right) && is_there(y, top))
            || mismatch((right, top)) < 0.1 * about_middle
    };
    let sides = |count: usize| [count, count.saturating_sub(2)];
    let mut twice_centres = sides(width).into_iter().flat_map(|right| sides(height).map(|top| (right, top)));
    let upright = (width / 2 * 2, height / 2 * 2);
    let found = Some(upright).filter(|&it| it != (width - 1, height - 1) && is_centre(&it));
    found.or_else(|| twice_centres.find(is_centre)).map(|(right, top)| (right as f64 / 2.0, top as f64 / 2.0))
}

/// The advice for an image whose centre looks to be `centre`. `line` puts a setting where it belongs.
pub(super) fn off_centre(image: &Plane, (x, y): (f64, f64), line: impl Fn(String) -> String) -> Error {
    let (column, row) = (-centred(0, image.width), -centred(0, image.height));
    let [there, middle] = [(x, y), (column, row)].map(|(x, y)| line(format!("centre: ({x}, {y})")));
    Error::input("it looks centred half a sample from its middle")
        .advise(format!("if the optical axis is there, {there}; if it is in the middle, {middle}"))
}
