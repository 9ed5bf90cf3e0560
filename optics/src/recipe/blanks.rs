//! Blank samples in a pupil's images. Interferometers and many programs save NaN wherever there is no light.

use darkhole_core::array::Array;
use darkhole_core::{Error, Result};
use faer::c64;

use super::plausibility::DARK;
use crate::propagation::Plane;

/// The four samples that share an edge with one, as far as they are in the image.
fn neighbours(at: usize, width: usize, height: usize) -> impl Iterator<Item = usize> {
    let (x, y) = (at % width, at / width);
    let places = [(x.wrapping_sub(1), y), (x + 1, y), (x, y.wrapping_sub(1)), (x, y + 1)];
    places.into_iter().filter(move |&(x, y)| x < width && y < height).map(move |(x, y)| y * width + x)
}

/// Makes the blanks of an amplitude dark, if they surround the beam. A lone one is a sample that was lost.
pub(super) fn darkened(image: Array) -> Result<Array> {
    let (&[.., height, width], values) = (image.shape(), image.values()) else { return image.finite() };
    let is_outside = |plane: &[f64]| {
        let is_lone = |at: usize| {
            plane[at].is_nan() && neighbours(at, width, height).filter(|&other| plane[other].abs() > 0.0).count() == 4
        };
        [0, width - 1, plane.len() - width, plane.len() - 1].iter().all(|&corner| plane[corner].is_nan())
            && !(0..plane.len()).any(is_lone)
    };
    if values.chunks(width * height).all(is_outside) {
        return image.map(|value| if value.is_nan() { 0.0 } else { value }).finite();
    }
    image.finite()
}

/// Carries a map of phase on into its blanks, so that the beam's grey rim has no step in it.
pub(super) fn filled(mut map: Plane<f64>) -> Plane<f64> {
    // Two steps along the axes reach a diagonal neighbour, which interpolation uses.
    for _ in 0..2 {
        let known =
            |at: usize| neighbours(at, map.width, map.height).map(|other| map.values[other]).find(|it| !it.is_nan());
        let blanks = (0..map.values.len()).filter(|&at| map.values[at].is_nan());
        let found: Vec<_> = blanks.filter_map(|at| Some((at, known(at)?))).collect();
        found.into_iter().for_each(|(at, value)| map.values[at] = value);
    }
    map.map(|&value| if value.is_nan() { 0.0 } else { value })
}

/// Where a map of phase is blank, on the pupil's samples.
pub(super) struct Blanks {
    pub origin: String,
    pub shares: Plane,
    /// The pupil's samples by which the map's rim and the beam's may differ.
    pub margin: usize,
}

impl Blanks {
    /// Refuses blanks where the product of `planes` is illuminated.
    pub fn check(&self, planes: &[&Plane]) -> Result<()> {
        let side = self.shares.width;
        let light = |at: usize| planes.iter().map(|plane| plane.values[at]).product::<c64>().norm();
        let dark = DARK * (0..side * side).map(light).fold(0.0, f64::max);
        let mut is_inside: Vec<bool> = (0..side * side).map(|at| light(at) > dark).collect();
        for _ in 0..self.margin {
            let stays =
                |at: usize| is_inside[at] && neighbours(at, side, side).filter(|&it| is_inside[it]).count() == 4;
            is_inside = (0..side * side).map(stays).collect();
        }
        match (0..side * side).filter(|&at| is_inside[at] && self.shares.values[at].re > 0.5).count() {
            0 => Ok(()),
            count => {
                Err(Error::input(format!("{} is blank at {count} of the pupil's illuminated samples", self.origin))
                    .advise(
                        "fill them in, or cut the beam to the map, as in `Product([Circle(diameter: …), Image(…)])`",
                    ))
            }
        }
    }
}
