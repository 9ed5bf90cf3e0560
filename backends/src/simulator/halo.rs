//! The light that adaptive optics leaves about the star. A long exposure averages the turbulence, so it does not
//! interfere with the speckles of the instrument.

use std::f64::consts::{FRAC_1_SQRT_2, PI};

use darkhole_core::{Layout, settings};

use super::noise::{Noise, Source, log_normal};

/// The σ in λ/D of the Gaussian that has the curvature of the Airy pattern's peak: √2 / π.
const SPECKLE_SIGMA: f64 = 1.0 / (FRAC_1_SQRT_2 * PI);
/// A Gaussian is cut off this many σ out.
const REACH_SIGMAS: f64 = 3.0;

settings! {
    /// The halo behind adaptive optics. Each variation is an rms fraction, and is new in each frame.
    pub struct Halo {
        /// Its mean over the dark hole and over many frames.
        pub contrast: f64 = 1e-4 => 0.0..=0.1,
        /// It falls with the separation r as (1 + r² / this²) to the power of −`exponent`/2. In λ₀/D.
        pub radius: f64 = 4.0 => 0.1..=2000.0,
        /// Its slope far out. Kolmogorov's turbulence has 11/3 where it is not corrected.
        pub exponent: f64 = 2.0 => 0.0..=6.0,
        /// Of the whole halo, as the seeing changes.
        pub variation: f64 = 0.2 => 0.0..=1.0,
        /// Of each speckle, which is about √(its lifetime / the exposure).
        pub speckle_variation: f64 = 0.01 => 0.0..=1.0,
        /// Of all the light, as the sky's transparency and the Strehl ratio change.
        pub flux_variation: f64 = 0.1 => 0.0..=1.0,
    }
}

impl Halo {
    /// Adds it to the contrast at each pixel of a frame, and then varies the flux.
    pub fn add_light(&self, contrast: &mut [f64], layout: &Layout, seed: u64, frame: usize) {
        let profile = |(x, y): (f64, f64)| (1.0 + (x * x + y * y) / self.radius.powi(2)).powf(-self.exponent / 2.0);
        let in_hole = layout.mean(layout.bands.iter().flat_map(|_| &layout.hole).map(|pixel| profile(pixel.position)));
        let mut noise = Noise::new(seed, Source::Halo, frame);
        let level = self.contrast / in_hole * log_normal(self.variation, noise.normal(1.0));
        let flux = log_normal(self.flux_variation, noise.normal(1.0));
        for (pixel, (contrast, score)) in contrast.iter_mut().zip(speckles(layout, &mut noise)).enumerate() {
            let halo = level * profile(layout.camera.position(pixel)) * log_normal(self.speckle_variation, score);
            *contrast = flux * (*contrast + halo);
        }
    }
}

/// A standard normal number at each pixel, which is correlated over a speckle.
fn speckles(layout: &Layout, noise: &mut Noise) -> Vec<f64> {
    let (camera, sigma) = (&layout.camera, SPECKLE_SIGMA * layout.camera.pixels_per_lambda_d);
    let reach = (REACH_SIGMAS * sigma).ceil() as usize;
    let kernel: Vec<f64> =
        (0..=2 * reach).map(|at| (-0.5 * (at.abs_diff(reach) as f64 / sigma).powi(2)).exp()).collect();
    let power: f64 = kernel.iter().map(|weight| weight * weight).sum();
    let mut rows = Vec::new();
    for _ in 0..camera.height + 2 * reach {
        let white: Vec<f64> = (0..camera.width + 2 * reach).map(|_| noise.normal(1.0)).collect();
        rows.extend(white.windows(kernel.len()).map(|window| darkhole_linalg::dot(window, &kernel)));
    }
    let down = |pixel: usize| rows[pixel..].iter().step_by(camera.width).zip(&kernel).map(|(sum, weight)| sum * weight);
    (0..camera.pixels()).map(|pixel| down(pixel).sum::<f64>() / power).collect()
}
