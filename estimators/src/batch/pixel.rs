//! Least squares at one pixel.

use darkhole_core::{Complex64, Measurement, NoiseModel};

/// The field is taken to be no more than about this many times brighter than the hole's mean. That
/// decides a pixel that is lost in noise, and hardly touches one that is not.
const BRIGHTEST_FIELD: f64 = 30.0;
/// A field may outshine its pixel's measured light by this many standard deviations of the noise.
const SIGNIFICANCE: f64 = 3.0;

/// One pixel's normal equations for z = H x, where x = (Re E, Im E) and a row of H is 4 (Re p, Im p).
///
/// A symmetric 2 × 2 matrix Σ h hᵀ is kept as Σ |h|² and Σ h², with h as a complex number. Its
/// eigenvalues are then (Σ |h|² ± |Σ h²|)/2, and the greater one's vector has half the phase of Σ h².
#[derive(Clone)]
pub(super) struct Pixel {
    /// Hᵀ R⁻¹ H.
    information: (f64, Complex64),
    /// Hᵀ R⁻¹ z.
    evidence: Complex64,
    /// What the probes' errors alone would add to an eigenvalue.
    false_information: f64,
    /// The most light that the pixel can have without a probe.
    brightest: f64,
}

impl Pixel {
    pub fn new() -> Self {
        let information = (0.0, Complex64::ZERO);
        Self { information, evidence: Complex64::ZERO, false_information: 0.0, brightest: f64::INFINITY }
    }

    /// `error` is the mean |δp|², and `light`, which comes with its variance, is no less than |E|².
    pub fn add(&mut self, sample: &Measurement, error: f64, light: (f64, f64)) {
        let (row, weight) =
            (4.0 * sample.probe, (sample.variance + NoiseModel::of_probe_error(light.0.max(0.0), error)).recip());
        self.information.0 += weight * row.norm_sqr();
        self.information.1 += weight * row * row;
        self.evidence += weight * sample.measured * row;
        self.false_information += weight * NoiseModel::of_probe_error(1.0, error);
        // Only errors of the probes call for this bound. Noise alone is best left unbiased.
        if error > 0.0 {
            self.brightest = self.brightest.min(light.0.max(0.0) + SIGNIFICANCE * light.1.sqrt());
        }
    }

    /// x = (Hᵀ R⁻¹ H)⁻¹ Hᵀ R⁻¹ z along each eigenvector that is well conditioned, and its variance.
    pub fn solve(self, contrast: f64) -> (Complex64, f64) {
        let (total, elongation) = self.information;
        let strong = Complex64::cis(elongation.arg() / 2.0);
        let (mut field, mut variance) = (Complex64::ZERO, 0.0);
        for (direction, sign) in [(strong, 1.0), (strong * Complex64::I, -1.0)] {
            let eigenvalue = (total + sign * elongation.norm()) / 2.0;
            // The second term is for an eigenvalue that is zero but for rounding.
            if eigenvalue > self.false_information + 1e-12 * total {
                let information = eigenvalue + 2.0 / (BRIGHTEST_FIELD * contrast);
                field += direction * (direction.conj() * self.evidence).re / information;
                variance += information.recip();
            } else {
                variance = f64::INFINITY;
            }
        }
        // An unseen pixel is expected to be like the others.
        (field * (self.brightest / field.norm_sqr()).sqrt().min(1.0), variance.min(contrast))
    }
}
