//! Pixels that no estimator should believe: dead ones, cosmic rays, and saturated ones.
//!
//! Light that has passed the pupil has no detail finer than λ/D, so speckles and planets spread
//! over their neighbours. A cosmic ray does not, and that alone tells them apart.

use std::f64::consts::PI;

use crate::{CameraLayout, Frame, HolePixel, Layout, Safety, linalg, statistics};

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
/// A plateau has more pixels than a symmetric image repeats, within this share of their photon noise.
const PLATEAU: (usize, f64) = (9, 0.1);
/// Below this many standard deviations, whole counts or an even light could make one.
const LOWEST_PLATEAU: f64 = 20.0;

/// Marks dead pixels, cosmic rays and pixels at `full_counts` as missing, and lists those that light has saturated. The
/// raw counts stay as they are.
pub(crate) fn mark(frame: &mut Frame, full_counts: f64, layout: &Layout, safety: &Safety) {
    let (camera, raw) = (&layout.camera, &frame.readout.counts);
    let full_counts = full_counts.min(frame.full_counts);
    // A backend that marks saturation itself does not say where, but the brightest other pixel is near that.
    let is_marked = full_counts.is_infinite() && raw.contains(&f64::INFINITY);
    let brightest = || raw.iter().copied().filter(|counts| counts.is_finite()).fold(0.0, f64::max).next_up();
    frame.full_counts = if is_marked { brightest() } else { full_counts };

    let known = |&counts: &f64| if counts >= frame.full_counts { frame.full_counts } else { counts };
    let mut image = Image { camera, counts: raw.iter().map(known).collect() };
    for &(column, row) in &safety.bad_pixels {
        image.counts[row * camera.width + column] = f64::NAN;
    }
    camera.bad_pixels.iter().for_each(|&pixel| image.counts[pixel] = f64::NAN);
    let noise_counts = camera.read_noise_counts.max(1.0);
    let is_by_light = |pixel: usize| {
        let window = window(camera, &image.counts, pixel, 1);
        let is_light = |sharpness| !is_hit(camera, window, sharpness, noise_counts);
        image.counts[pixel] >= frame.full_counts && sharpness(camera.pixels_per_lambda_d).is_none_or(is_light)
    };
    frame.saturated = (0..layout.hole.len()).filter(|&place| is_by_light(layout.hole[place].index)).collect();
    if safety.reject_cosmic_rays {
        let wavelength_ratio = layout.bands[frame.shot.band].wavelength_nm / layout.wavelength_nm;
        image.remove_hits(&layout.hole, camera.pixels_per_lambda_d * wavelength_ratio);
    }
    let is_missing = |pixel: usize| image.counts[pixel].is_nan() || image.counts[pixel] >= frame.full_counts;
    frame.missing = (0..camera.pixels()).filter(|&pixel| is_missing(pixel)).collect();
    for (contrast, _) in frame.contrast.iter_mut().zip(&layout.hole).filter(|(_, pixel)| is_missing(pixel.index)) {
        *contrast = f64::NAN;
    }
}

/// The level at which a frame is clipped, or infinity. Photon noise never lets many pixels agree at the very top.
pub(super) fn plateau(frame: &Frame, camera: &CameraLayout) -> f64 {
    let counts = &frame.readout.counts;
    let top = counts.iter().copied().filter(|counts| counts.is_finite()).fold(0.0, f64::max);
    let noise = (top + camera.read_noise_counts.powi(2)).sqrt();
    let level = top - PLATEAU.1 * noise;
    let within = |from: f64, to: f64| counts.iter().filter(|&&counts| from <= counts && counts <= to).count();
    // Unclipped light thins out towards its top, so as many lie just below.
    let is_flat = within(level, top) >= PLATEAU.0 * (1 + within(2.0 * level - top, level));
    if top > LOWEST_PLATEAU * noise && top < frame.full_counts && is_flat { level } else { f64::INFINITY }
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
