//! Adapting Q and R to the innovations, by covariance matching.
//!
//! Q has two parts, one from the mirrors' errors and one from drift. With the log-likelihood's gradient v = Hᵀ S⁻¹ ν, a
//! part of the right size gives the real frames the same vᵀ Q v as the ensemble. Each is scaled towards that, in
//! proportion to its share in the correction. R is scaled until it explains the residuals.

use darkhole_core::NoiseScales;
use serde::{Deserialize, Serialize};

use super::covariance::{Covariance, Fit};
use super::fit::{Fitted, variances_left};
use super::measurement::Fields;
use crate::pixel::along;

/// Added to both sides of each ratio, as pseudo-observations that steady it where there are few rows.
const STEADYING_ROWS: f64 = 5.0;
/// R, or a part that makes up all of Q, changes by its ratio to this power. More adapts faster, and follows noise more;
/// 0.5 would be the geometric mean of the old scale and the new.
const ADAPTATION_RATE: f64 = 0.6;
/// A ratio beyond this, or its inverse, comes from one bad frame.
const GREATEST_RATIO: f64 = 10.0;
/// A part of Q counts as at least this share of a correction, or one that has fallen would never rise again.
const LEAST_SHARE: f64 = 0.05;
/// The mirrors' errors are between a third of their settings and five times them, which is the whole of a step.
const ERROR_SCALE_RANGE: (f64, f64) = (0.1, 30.0);
/// Each iteration raises the mirrors' scale to this power, so that it relaxes to 1 and a lasting excess is put down to
/// drift.
const RETURN_TO_SETTINGS: f64 = 0.9;
/// Drift is assumed after this many corrections in a row that are this much too large, and starts at this share of the
/// field's posterior variance. Fewer finds drift sooner, and more often where there is none.
const DRIFT_DETECTION: (usize, f64) = (3, 1.5);
const FIRST_DRIFT_SHARE: f64 = 0.2;
/// R is never taken to be less than the camera's noise.
const NOISE_SCALE_RANGE: (f64, f64) = (1.0, 1e6);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Tuning {
    /// Multiplies the variance of the mirror errors.
    pub error_scale: f64,
    /// The drift beyond that of the settings.
    pub drift_nm2_per_s: f64,
    /// Multiplies R.
    pub noise_scale: f64,
    large_corrections: usize,
}

/// How a fit compares with those of its ensemble.
pub(super) struct Evidence {
    /// The size of the field's correction over what the covariance allowed for: 1 if P is consistent.
    pub field_ratio: f64,
    /// The size of the residuals over what the noise allowed for: 1 if R is consistent.
    pub noise_ratio: f64,
    /// v for the real frames, and then for each ensemble member.
    pub gradients: Vec<Fields>,
    /// The degrees of freedom for signal: the expected tr(K H) of the field.
    freedom: f64,
    /// The mean |error|² that is left in the bands exposed.
    remaining: f64,
}

/// The first of some figures, which is the real frames', and the mean of the ensemble's.
pub(super) fn real_and_expected(mut figures: impl ExactSizeIterator<Item = f64>) -> (f64, f64) {
    let (real, ensemble) = (figures.next().unwrap_or(0.0), figures.len().max(1));
    (real, figures.sum::<f64>() / ensemble as f64)
}

impl Evidence {
    pub fn of<C: Covariance>(Fitted { measurement, rows, solution, .. }: &Fitted<C>) -> Self {
        let fits: Vec<&Fit> =
            [&solution.real].into_iter().chain(solution.ensemble.iter().map(|member| &member.fit)).collect();
        let gradients: Vec<Fields> = fits.iter().map(|fit| rows.gradient(measurement, &fit.residuals)).collect();
        let correction = |(fit, gradient): (&&Fit, &Fields)| {
            gradient
                .iter()
                .flatten()
                .zip(fit.change.iter().flatten())
                .map(|(&gradient, &change)| along(gradient, change))
                .sum()
        };
        let corrections = real_and_expected(fits.iter().zip(&gradients).map(correction));
        let residuals = real_and_expected(fits.iter().map(|fit| darkhole_linalg::dot(&fit.residuals, &fit.residuals)));
        let ratio =
            |(real, expected): (f64, f64)| (real.max(0.0) + STEADYING_ROWS) / (expected.max(0.0) + STEADYING_ROWS);
        let bands = measurement.bands.len();
        Self {
            field_ratio: ratio(corrections),
            noise_ratio: ratio(residuals),
            gradients,
            freedom: corrections.1.max(1.0),
            remaining: variances_left(&solution.ensemble)[..bands].iter().sum::<f64>() / bands as f64,
        }
    }
}

/// νᵀ S⁻¹ ν for each row. With the residuals r = S⁻¹ ν in units of the noise, that is rᵀ r + rᵀ H K ν.
pub(super) fn normalised_innovation_squared<C: Covariance>(
    Fitted { measurement, rows, solution, .. }: &Fitted<C>,
) -> f64 {
    let Fit { change, residuals } = &solution.real;
    let sum =
        darkhole_linalg::dot(residuals, residuals) + darkhole_linalg::dot(residuals, &rows.apply(measurement, change));
    sum.max(0.0) / rows.weights.iter().filter(|&&weight| weight > 0.0).count() as f64
}

fn clamped(ratio: f64) -> f64 {
    ratio.clamp(GREATEST_RATIO.recip(), GREATEST_RATIO)
}

impl Tuning {
    pub fn new() -> Self {
        Self { error_scale: 1.0, drift_nm2_per_s: 0.0, noise_scale: 1.0, large_corrections: 0 }
    }

    /// That of a filter which follows an earlier one. The drift is the bench's, and goes on.
    pub fn after(earlier: Option<NoiseScales>) -> Self {
        Self { drift_nm2_per_s: earlier.map_or(0.0, |scales| scales.drift_nm2_per_s), ..Self::new() }
    }

    pub fn scales(&self) -> NoiseScales {
        NoiseScales::new(self.error_scale, self.noise_scale, self.drift_nm2_per_s)
    }

    /// Takes in one update, with what [`Covariance::weigh`] made of it, the drift's ratio for the last few together if
    /// that is known, and the contrast of 1 nm² of drift.
    pub fn observe(
        &mut self,
        evidence: &Evidence,
        (weights, lasting): (&[[f64; 2]], Option<f64>),
        elapsed_s: f64,
        contrast_per_nm2: f64,
    ) {
        // The factor that a part of this size should change by.
        let factor = |part: usize, scale: f64| {
            let (observed, expected) = real_and_expected(weights.iter().map(|weights| scale * weights[part]));
            let ratio = if expected > 0.0 { clamped(observed / expected) } else { 1.0 };
            let ratio = lasting.filter(|_| part == 1).map_or(ratio, |lasting| (ratio * clamped(lasting)).sqrt());
            ratio.powf(ADAPTATION_RATE * (expected / evidence.freedom).clamp(LEAST_SHARE, 1.0).sqrt())
        };
        let scale = self.error_scale.powf(RETURN_TO_SETTINGS) * factor(0, self.error_scale);
        self.error_scale = scale.clamp(ERROR_SCALE_RANGE.0, ERROR_SCALE_RANGE.1);
        self.drift_nm2_per_s *= factor(1, self.drift_nm2_per_s * elapsed_s);

        let remaining_nm2_per_s = evidence.remaining / (elapsed_s * contrast_per_nm2);
        // Frames that show next to nothing also pull one way, so that may start a drift but not keep raising it.
        let ratio = lasting.filter(|_| self.drift_nm2_per_s == 0.0).unwrap_or(0.0).max(evidence.field_ratio);
        self.large_corrections = if ratio > DRIFT_DETECTION.1 { self.large_corrections + 1 } else { 0 };
        if self.large_corrections >= DRIFT_DETECTION.0 {
            let least = self.drift_nm2_per_s.max(FIRST_DRIFT_SHARE * remaining_nm2_per_s);
            self.drift_nm2_per_s = least * clamped(evidence.field_ratio).sqrt().max(1.0);
        }

        let noise_scale = self.noise_scale * clamped(evidence.noise_ratio).powf(ADAPTATION_RATE);
        self.noise_scale = noise_scale.clamp(NOISE_SCALE_RANGE.0, NOISE_SCALE_RANGE.1);
    }

    /// For pixels that are estimated alone. The mirrors' errors then set most of both Q and R, so one scale serves: the
    /// geometric mean of the old one and that which explains the innovations.
    pub fn match_innovations(&mut self, ratio: f64) {
        self.error_scale = (self.error_scale * ratio.sqrt()).clamp(ERROR_SCALE_RANGE.0, ERROR_SCALE_RANGE.1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn evidence(field_ratio: f64, noise_ratio: f64) -> Evidence {
        Evidence { field_ratio, noise_ratio, gradients: Vec::new(), freedom: 100.0, remaining: 1e-9 }
    }

    #[test]
    fn r_settles_where_it_explains_the_residuals_and_never_below_the_cameras() {
        for (true_scale, settled) in [(400.0, 400.0), (0.2, 1.0)] {
            let mut tuning = Tuning::new();
            for _ in 0..20 {
                tuning.observe(&evidence(1.0, true_scale / tuning.noise_scale), (&[[1.0, 1.0]; 2], None), 1.0, 1e-6);
            }
            assert!((tuning.noise_scale / settled - 1.0).abs() < 1e-3, "{}", tuning.noise_scale);
        }
    }

    #[test]
    fn a_trend_starts_a_drift_and_does_not_raise_it_while_the_corrections_are_small() {
        let mut tuning = Tuning::new();
        let mut after = |updates: usize| {
            for _ in 0..updates {
                // With no information, all the drift stays in the variance.
                let left = Evidence { remaining: 1e-9 + 1e-5 * tuning.drift_nm2_per_s, ..evidence(1.0, 1.0) };
                tuning.observe(&left, (&[[1.0, 0.01], [1.0, 1.0]], Some(8.0)), 1.0, 1e-6);
            }
            tuning.drift_nm2_per_s
        };
        let started = after(3);
        assert!(started > 0.0 && after(50) <= started);
    }

    #[test]
    fn only_large_corrections_in_a_row_start_a_drift() {
        let drift_after = |ratios: &[f64]| {
            let mut tuning = Tuning::new();
            ratios.iter().for_each(|&ratio| tuning.observe(&evidence(ratio, 1.0), (&[[1.0, 1.0]; 2], None), 1.0, 1e-6));
            tuning.drift_nm2_per_s
        };
        assert_eq!(drift_after(&[4.0, 4.0, 1.0, 4.0, 4.0]), 0.0);
        assert!(drift_after(&[4.0, 4.0, 4.0]) > 0.0);
    }
}
