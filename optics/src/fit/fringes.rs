//! The part of a frame that is finer than the pupil can make.
//!
//! Speckles hold no frequency above one cycle per λ/D. What lies above is their fringes with the wave from a pinhole beside
//! the Lyot stop. That is linear in their field, so a fit to it alone has no false minimum.

use std::f64::consts::PI;

use darkhole_core::{CameraLayout, Complex64};
use darkhole_linalg::{self as linalg, Mat};

use crate::propagation::{Planes, centred};

/// Whether the stop is open more than D from its centre, at a place whose fringes are within the camera's Nyquist limit.
pub(super) fn are_made(planes: &Planes, camera: &CameraLayout) -> bool {
    let is_pinhole = |(sample, passed): (usize, &Complex64)| {
        let [x, y] = [sample % planes.samples, sample / planes.samples]
            .map(|at| centred(at, planes.samples) / planes.diameter_samples);
        *passed != Complex64::ZERO && x.hypot(y) > 1.0 && x.abs().max(y.abs()) < camera.pixels_per_lambda_d / 2.0
    };
    planes.stop.iter().any(|stop| stop.values.iter().enumerate().any(is_pinhole))
}

/// A projection on the terms of an image's cosine transform that lie above that frequency.
pub(super) struct Fringes {
    /// Orthonormal cosines along x and y, one to a row.
    waves: [Mat<f64>; 2],
    /// The frequency of each axis's first cosine, in cycles per λ/D.
    steps: [f64; 2],
}

impl Fringes {
    /// `pixels_per_lambda_d` is that of the frame's own wavelength.
    pub fn new(camera: &CameraLayout, pixels_per_lambda_d: f64) -> Self {
        let cosines = |count: usize| {
            Mat::from_fn(count, count, |term, pixel| {
                let phase = PI * term as f64 * (pixel as f64 + 0.5) / count as f64;
                (if term == 0 { 1.0 } else { 2.0 } / count as f64).sqrt() * phase.cos()
            })
        };
        let sides = [camera.width, camera.height];
        Self { waves: sides.map(cosines), steps: sides.map(|count| pixels_per_lambda_d / (2 * count) as f64) }
    }

    pub fn keep(&self, image: &mut [f64]) {
        let [along_x, along_y] = self.waves.each_ref().map(Mat::as_ref);
        let rows = linalg::product(along_x, linalg::matrix(image, along_x.nrows()));
        let terms = linalg::product(rows.as_ref(), along_y.transpose());
        let is_fine = |x: usize, y: usize| (x as f64 * self.steps[0]).hypot(y as f64 * self.steps[1]) > 1.0;
        let terms = Mat::from_fn(terms.nrows(), terms.ncols(), |x, y| if is_fine(x, y) { terms[(x, y)] } else { 0.0 });
        let kept = linalg::product(linalg::product(along_x.transpose(), terms.as_ref()).as_ref(), along_y);
        image.chunks_mut(kept.nrows()).enumerate().for_each(|(y, row)| row.copy_from_slice(kept.col_as_slice(y)));
    }
}
