//! The least error that the photons allow, whatever the probes, the estimator and the controller.
//!
//! A pixel that counts N |E|² photons has the Fisher information 4 N about the quadrature of E that its light lies in,
//! and none about the other. Over many pixels or frames, each of a set of orthonormal fields so gains 2 N. A field's
//! variance is summed over the pixels, so a mean contrast is the sum of the fields' variances over the samples.

use darkhole_core::CameraLayout;

/// The independent real fields that something adds to the hole.
pub struct Modes {
    /// Each with the number of fields that have it.
    pub variances: Vec<(f64, f64)>,
    /// Pixels × bands.
    pub samples: usize,
    /// The mean contrast of other fields, which a sensor is taken to read exactly, but one frame late.
    pub sensed: f64,
}

impl Modes {
    fn contrast(&self, left: impl Fn(f64) -> f64) -> f64 {
        let real = self.variances.iter().filter(|(variance, _)| *variance > 0.0);
        real.map(|&(variance, fields)| fields * left(variance)).sum::<f64>() / self.samples as f64
    }

    /// The same fields at this mean contrast.
    pub fn scaled_to(self, contrast: f64) -> Self {
        let factor = contrast / self.contrast(|variance| variance);
        Self {
            variances: self.variances.iter().map(|&(variance, fields)| (factor * variance, fields)).collect(),
            ..self
        }
    }

    /// The fewest peak counts in each band that leave `contrast` of these fields unknown (van Trees's inequality).
    pub fn counts_to_dig(&self, contrast: f64) -> f64 {
        let left = |counts: f64| self.contrast(|variance| (variance.recip() + 2.0 * counts).recip());
        if left(0.0) <= contrast { 0.0 } else { least(|counts| left(counts) <= contrast) }
    }

    /// The least mean contrast, any dither included, if they are each frame's drift and a frame is in one of `bands`.
    ///
    /// It is the steady state of Pogorelyuk et al.'s recursion (arXiv:2108.03269), P ← ((P + Q)⁻¹ + F)⁻¹, with F at its
    /// mean. A frame is taken with the error P + Q. Detector noise reduces F, and less so in a brighter hole. A
    /// dither's light helps no more than the error's own does, so the bound has no dither.
    pub fn contrast_held(&self, camera: &CameraLayout, exposure_s: f64, bands: usize) -> f64 {
        let peak_counts = camera.peak_counts_per_s * exposure_s;
        // `variance` has a floor of one count², which is not detector noise.
        let dark = Some(camera.variance(0.0, exposure_s) * peak_counts.powi(2)).filter(|&dark| dark > 1.0 + 1e-9);
        let left = |contrast: f64| {
            let counts = contrast * peak_counts;
            let share = counts / (camera.excess_variance() * counts + dark.unwrap_or(0.0));
            let information = 2.0 * peak_counts * share / bands as f64;
            self.sensed + self.contrast(|drift| (drift + (drift * drift + 4.0 * drift / information).sqrt()) / 2.0)
        };
        least(|contrast| left(contrast) <= contrast)
    }
}

/// The threshold above which a monotonic condition holds, by bisection of its logarithm.
fn least(holds: impl Fn(f64) -> bool) -> f64 {
    let (mut low, mut high) = (1e-40_f64, 1e40_f64);
    for _ in 0..60 {
        let middle = (low * high).sqrt();
        *(if holds(middle) { &mut high } else { &mut low }) = middle;
    }
    high
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use darkhole_core::Complex64;
    use darkhole_linalg::{self as linalg, Cholesky, Mat};
    use rand::{RngExt, SeedableRng};
    use rand_distr::StandardNormal;

    use super::*;

    #[test]
    fn a_pixel_that_is_free_and_unknown_takes_one_over_the_contrast() {
        let free = |variance: f64| Modes { variances: vec![(variance, 2.0 * 50.0)], samples: 50, sensed: 0.0 };
        assert!((free(1e6).counts_to_dig(1e-9) / 1e9 - 1.0).abs() < 1e-9);
        // What is known at the start is worth the counts that it would have taken.
        assert!((free(1.0).scaled_to(4e-9).counts_to_dig(1e-9) / 0.75e9 - 1.0).abs() < 1e-9);
        assert_eq!(free(1.0).scaled_to(4e-9).counts_to_dig(5e-9), 0.0);
    }

    #[test]
    fn a_fast_drift_leaves_itself_and_a_slow_one_its_geometric_mean_with_the_noise() {
        let camera = CameraLayout::new(1, 1, 1.0);
        let held = |drift: f64| {
            Modes { variances: vec![(drift / 2.0, 2.0)], samples: 1, sensed: 0.0 }.contrast_held(&camera, 1.0, 1)
        };
        assert!((held(1e-4) / 1e-4 - 1.0).abs() < 1e-5);
        assert!((held(1e-18) / (1e-18_f64 / 1e10).sqrt() - 1.0).abs() < 1e-3);
    }

    /// The recursion as it is published, with whole matrices and random errors, on 6 waves over 48 pixels.
    fn recursion(drifts: &[f64], peak_counts: f64, dark_counts: f64) -> f64 {
        let (pixels, size, mut random) = (48, drifts.len(), rand_chacha::ChaCha8Rng::seed_from_u64(1));
        let wave = |pixel: usize, mode: usize| {
            let phase = TAU * ((pixel * (mode / 2)) as f64 / pixels as f64 + (mode % 2) as f64 / 4.0);
            Complex64::from_polar((pixels as f64).sqrt().recip(), phase)
        };
        let (mut covariance, mut sum) = (Mat::zeros(size, size), 0.0);
        for frame in 0..1200 {
            (0..size).for_each(|mode| covariance[(mode, mode)] += drifts[mode]);
            sum += if frame < 200 { 0.0 } else { linalg::trace(covariance.as_ref()) / pixels as f64 / 1000.0 };
            let (root, draws) =
                (Cholesky::new(covariance.as_ref()).unwrap(), (0..size).map(|_| random.sample(StandardNormal)));
            let errors = linalg::apply(root.lower(), &draws.collect::<Vec<f64>>());
            let field = |pixel| (0..size).map(|mode| wave(pixel, mode) * errors[mode]).sum::<Complex64>();
            let fields: Vec<_> = (0..pixels).map(field).collect();
            let slopes = Mat::from_fn(size, pixels, |mode, pixel| {
                let counts = peak_counts * fields[pixel].norm_sqr() + dark_counts;
                2.0 * peak_counts * (fields[pixel].conj() * wave(pixel, mode)).re / counts.sqrt()
            });
            covariance = Cholesky::new((root.inverse() + linalg::gram(slopes.as_ref())).as_ref()).unwrap().inverse();
        }
        sum
    }

    #[test]
    fn it_is_just_below_the_recursion_with_random_errors() {
        let variances: Vec<f64> = (0..12).map(|mode| 4e-12 / f64::from(1 + mode / 2)).collect();
        let modes = Modes { variances: variances.iter().map(|&it| (it, 1.0)).collect(), samples: 48, sensed: 0.0 };
        let mut camera = CameraLayout::new(48, 1, 1.0);
        for (read_noise_counts, most) in [(0.0, 1.05), (2.0, 1.2)] {
            camera.read_noise_counts = read_noise_counts;
            let ratio = recursion(&variances, 1e10, read_noise_counts.powi(2)) / modes.contrast_held(&camera, 1.0, 1);
            assert!((1.0..most).contains(&ratio), "{ratio}");
        }
    }
}
