//! Where on the image the camera's pixels really lie, and the area over which each collects light.
//!
//! A turned camera has no separable transform. So the optics give their image on an upright grid, which is fine enough
//! that a cubic through the four nearest samples on each axis errs by well under 1% of the light close by.

use std::iter::Sum;
use std::ops::Mul;

use darkhole_core::{CameraLayout, Complex64, Error, Result};

use super::flaws::Flaws;

const SAMPLES_PER_LAMBDA_D: f64 = 8.0;
/// A field on this many takes 1 GiB.
const MOST_SAMPLES: f64 = (1 << 26) as f64;
/// Gauss and Legendre's three places across a width of 1, at 0 and ±√0.15, and their weights.
const ACROSS_A_PIXEL: [(f64, f64); 3] =
    [(-0.387_298_334_620_741_7, 5.0 / 18.0), (0.0, 8.0 / 18.0), (0.387_298_334_620_741_7, 5.0 / 18.0)];

/// Positions are x + iy.
pub(super) struct Sampling {
    /// Each pixel's centre, in samples from the grid's first.
    centres: Vec<Complex64>,
    /// The points of a pixel, in samples from its centre, and their weights.
    points: Vec<(Complex64, f64)>,
    /// The x of the grid's columns and the y of its rows, in λ₀/D.
    pub grid: [Vec<f64>; 2],
}

impl Sampling {
    /// `star_shift` is in pixels. The optics count positions from `origin`, and have no detail finer than `detail`, both
    /// in λ₀/D. There is none if the pixels are the model's own points.
    pub fn new(
        flaws: &Flaws,
        camera: &CameraLayout,
        star_shift: Complex64,
        origin: Complex64,
        detail: f64,
    ) -> Result<Option<Self>> {
        let to_sky =
            Complex64::from_polar(1.0 + flaws.camera_scale_error, flaws.camera_rotation_deg.to_radians()).inv();
        if (to_sky, star_shift, origin, flaws.pixel_width) == (Complex64::ONE, Complex64::ZERO, Complex64::ZERO, 0.0) {
            return Ok(None);
        }
        let (spacing, pitch) = (detail / SAMPLES_PER_LAMBDA_D, to_sky / camera.pixels_per_lambda_d);
        let centre = |pixel: usize| {
            let (x, y) = camera.position(pixel);
            (Complex64::new(x, y) * to_sky - star_shift * pitch - origin) / spacing
        };
        let centres: Vec<Complex64> = (0..camera.pixels()).map(centre).collect();
        let side = pitch * flaws.pixel_width / spacing;
        let places: &[_] = if flaws.pixel_width > 0.0 { &ACROSS_A_PIXEL } else { &[(0.0, 1.0)] };
        let in_row = |&(y, down): &(f64, f64)| {
            places.iter().map(move |&(x, across)| (Complex64::new(x, y) * side, across * down))
        };

        let margin = side.norm() + 3.0;
        let span = |part: fn(&Complex64) -> f64| {
            let first = centres.iter().map(part).fold(f64::INFINITY, f64::min) - margin;
            (first, (centres.iter().map(part).fold(first, f64::max) + margin - first).ceil())
        };
        let spans = [span(|centre| centre.re), span(|centre| centre.im)];
        if spans[0].1 * spans[1].1 > MOST_SAMPLES {
            return Err(Error::input("the camera spans too many λ/D for pixels that have an area or are out of place")
                .advise("make `instrument.camera.size` smaller")
                .within("flaws"));
        }
        Ok(Some(Self {
            centres: centres.iter().map(|centre| centre - Complex64::new(spans[0].0, spans[1].0)).collect(),
            points: places.iter().flat_map(in_row).collect(),
            grid: spans.map(|(first, count)| (0..count as usize).map(|at| (first + at as f64) * spacing).collect()),
        }))
    }

    /// Each pixel's mean of an intensity on the grid.
    pub fn collect(&self, intensity: &[f64]) -> Vec<f64> {
        let mean = |centre: &Complex64| {
            self.points.iter().map(|(point, weight)| weight * self.at(intensity, centre + point)).sum::<f64>().max(0.0)
        };
        self.centres.iter().map(mean).collect()
    }

    /// A field on the grid, at one pixel's centre.
    pub fn at_centre(&self, field: &[Complex64], pixel: usize) -> Complex64 {
        self.at(field, self.centres[pixel])
    }

    fn at<T: Copy + Mul<f64, Output = T> + Sum>(&self, image: &[T], place: Complex64) -> T {
        let ((column, across), (row, down)) = (cubic(place.re), cubic(place.im));
        let along_row = |row: usize| {
            let samples = &image[row * self.grid[0].len() + column..];
            samples.iter().zip(across).map(|(&sample, weight)| sample * weight).sum::<T>()
        };
        (row..).zip(down).map(|(row, weight)| along_row(row) * weight).sum()
    }
}

/// The first of the four samples about a place, and Lagrange's weights for them.
fn cubic(place: f64) -> (usize, [f64; 4]) {
    let [a, b, c, d] = [1.0, 0.0, -1.0, -2.0].map(|step| place.fract() + step);
    (place as usize - 1, [-b * c * d / 6.0, a * c * d / 2.0, -a * b * d / 2.0, a * b * c / 6.0])
}
