//! Pixels that no estimator should believe: dead ones, and cosmic rays.
//!
//! Light that has passed the pupil has no detail finer than λ/D, so speckles and planets spread
//! over their neighbours. A cosmic ray does not, and that alone tells them apart.

use std::f64::consts::PI;

use super::Safety;
use crate::{CameraLayout, Frame, HolePixel, Layout, linalg, statistics};

/// A hit stands this many standard deviations above the sharpest peak that light can make.
const SIGNIFICANCE: f64 = 6.0;
/// Peaks up to this many times narrower than a square pupil's image of a star count as light.
const NARROWEST_PEAK: f64 = 1.5;
/// With fewer known neighbours than this, a steep slope may look like a peak.
const NEIGHBOURS_ALL_ROUND: usize = 6;
/// Each pass takes a pixel off both ends of a track.
const PASSES: usize = 4;
/// A pixel is compared with those this far away: the nearest, and those beyond a small blob.
const SPACINGS: [usize; 2] = [1, 2];

/// Marks dead pixels and cosmic rays as missing. The raw counts stay as they are.
pub(super) fn reject(frame: &mut Frame, layout: &Layout, safety: &Safety) {
    let camera = &layout.camera;
    let mut image = Image { camera, counts: frame.readout.counts.clone() };
    for &(column, row) in &safety.bad_pixels {
        image.counts[row * camera.width + column] = f64::NAN;
    }
    camera.bad_pixels.iter().for_each(|&pixel| image.counts[pixel] = f64::NAN);
    if safety.reject_cosmic_rays {
        let wavelength_ratio = layout.bands[frame.shot.band].wavelength_nm / layout.wavelength_nm;
        image.remove_hits(&layout.hole, camera.pixels_per_lambda_d * wavelength_ratio);
    }
    for (contrast, pixel) in frame.contrast.iter_mut().zip(&layout.hole) {
        if image.counts[pixel.index].is_nan() {
            *contrast = f64::NAN;
        }
    }
}

/// Whether a pixel is saturated, and has the bright neighbours that a hot pixel or a cosmic ray lacks.
pub(super) fn is_saturated_by_light(camera: &CameraLayout, counts: &[f64], pixel: usize) -> bool {
    if !(camera.saturation_counts..f64::INFINITY).contains(&counts[pixel]) {
        return false;
    }
    let noise_counts = camera.read_noise_counts.max(1.0);
    sharpness(camera.pixels_per_lambda_d)
        .is_none_or(|sharpness| !is_hit(camera, window(camera, counts, pixel, 1), sharpness, noise_counts))
}

/// How many times brighter than the next pixel light can make a peak. A camera that samples too
/// coarsely has no such limit.
fn sharpness(pixels_per_lambda_d: f64) -> Option<f64> {
    let angle = PI * NARROWEST_PEAK / pixels_per_lambda_d;
    (angle < 0.9 * PI).then(|| (angle / angle.sin()).powi(2))
}

struct Image<'a> {
    camera: &'a CameraLayout,
    counts: Vec<f64>,
}

impl Image<'_> {
    fn remove_hits(&mut self, hole: &[HolePixel], pixels_per_lambda_d: f64) {
        let pixels = || hole.iter().map(|pixel| pixel.index);
        // The recipe's read noise may be too low, so the frame has its say.
        let noise_counts = self.camera.read_noise_counts.max(self.scatter(pixels())).max(1.0);
        for spacing in SPACINGS {
            let Some(sharpness) = sharpness(pixels_per_lambda_d / spacing as f64) else { return };
            for _ in 0..PASSES {
                let is_hit = |&pixel: &usize| {
                    is_hit(self.camera, window(self.camera, &self.counts, pixel, spacing), sharpness, noise_counts)
                };
                let hits: Vec<usize> = pixels().filter(is_hit).collect();
                if hits.is_empty() {
                    break;
                }
                hits.into_iter().for_each(|pixel| self.counts[pixel] = f64::NAN);
            }
        }
    }

    /// The noise of a pixel, from the median of a difference that smooth light hardly enters
    /// (Immerkær, 1996).
    fn scatter(&self, pixels: impl Iterator<Item = usize>) -> f64 {
        const WEIGHTS: [f64; 9] = [1.0, -2.0, 1.0, -2.0, 4.0, -2.0, 1.0, -2.0, 1.0];
        /// The root of the sum of their squares.
        const NOISE_GAIN: f64 = 6.0;
        statistics::scatter(pixels.map(|pixel| linalg::dot(&window(self.camera, &self.counts, pixel, 1), &WEIGHTS)))
            / NOISE_GAIN
    }
}

/// 3 × 3 pixels about one, `spacing` apart and row by row, with NaN beyond the edge.
fn window(camera: &CameraLayout, counts: &[f64], pixel: usize, spacing: usize) -> [f64; 9] {
    let (width, height) = (camera.width, camera.height);
    let middle = (pixel % width, pixel / width);
    std::array::from_fn(|place| {
        let column = (middle.0 + place % 3 * spacing).wrapping_sub(spacing);
        let row = (middle.1 + place / 3 * spacing).wrapping_sub(spacing);
        if column < width && row < height { counts[row * width + column] } else { f64::NAN }
    })
}

/// Whether the middle of a window is too bright to be light.
fn is_hit(camera: &CameraLayout, window: [f64; 9], sharpness: f64, noise_counts: f64) -> bool {
    let (mut known, mut brightest, mut second) = (0, 0.0_f64, 0.0_f64);
    for &counts in window[..4].iter().chain(&window[5..]).filter(|counts| counts.is_finite()) {
        (known, brightest, second) = (known + 1, brightest.max(counts), second.max(brightest.min(counts)));
    }
    let light = match known {
        // The brightest neighbour may have been hit too.
        NEIGHBOURS_ALL_ROUND.. => sharpness * second,
        3.. => (2.0 * sharpness).powi(2) * brightest,
        _ => return false,
    };
    window[4] > light + SIGNIFICANCE * (camera.excess_variance() * (light + noise_counts * noise_counts)).sqrt()
}
