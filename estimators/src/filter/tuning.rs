//! Learning Q and R from the innovations.
//!
//! Q has two parts, one from the mirrors' errors and one from drift. With v = Hᵀ S⁻¹ ν and
//! M = Hᵀ S⁻¹ H, a part of the right size has vᵀ Q v = tr(M Q) on average. Each is scaled towards
//! that, in proportion to its share in the correction. R is scaled until it explains the residuals.

use darkhole_core::linalg::{self, Mat, MatRef};
use darkhole_core::{Result, State};

use super::solver::Solution;

const ERROR_SCALE_RANGE: (f64, f64) = (0.1, 30.0);
/// A part that makes up all of Q changes by its ratio to this power.
const PACE: f64 = 0.6;
/// Each iteration raises the mirrors' scale to this power, so what lasts is put down to drift.
const RETURN_TO_SETTINGS: f64 = 0.9;
/// Drift is suspected after this many corrections in a row that are this much too large, and then
/// starts at this share of the field's remaining variance.
const DRIFT_SUSPICION: (usize, f64) = (3, 1.5);
const FIRST_DRIFT_SHARE: f64 = 0.2;
/// R is never taken to be less than the camera's noise.
const NOISE_SCALE_RANGE: (f64, f64) = (1.0, 1e6);

pub(super) struct Tuning {
    /// Multiplies the variance of the mirror errors.
    pub error_scale: f64,
    /// The drift beyond that of the settings.
    pub drift_nm2_per_s: f64,
    /// Multiplies R.
    pub noise_scale: f64,
    surprises: usize,
}

/// What went into one update's Q.
pub(super) struct Process<'a> {
    /// The mirrors' part, at a scale of 1.
    pub errors: MatRef<'a, f64>,
    /// The drift's part, for 1 nm².
    pub drift: MatRef<'a, f64>,
    pub elapsed_s: f64,
    /// The trace of the field's covariance before the update.
    pub variance: f64,
}

impl Tuning {
    pub fn new() -> Self {
        Self { error_scale: 1.0, drift_nm2_per_s: 0.0, noise_scale: 1.0, surprises: 0 }
    }

    /// Takes in one update, whose first unknowns are the field's coefficients `selected`.
    pub fn observe(&mut self, solution: &Solution, selected: &[usize], process: &Process<'_>) {
        let size = selected.len();
        let (gain, pull) = (&solution.gain, &solution.fit.pull[..size]);
        let information = linalg::gram(gain.whitened.subcols(0, size).transpose());
        let freedom = gain.degrees_of_freedom(size).max(1.0);
        // The factor that a part of this size should change by.
        let factor = |whole: MatRef<'_, f64>, scale: f64| {
            let part = Mat::from_fn(size, size, |row, column| scale * whole[(selected[row], selected[column])]);
            let expected: f64 = linalg::row_dots(information.as_ref(), part.as_ref()).iter().sum();
            let observed = linalg::dot(pull, &linalg::apply(part.as_ref(), pull));
            let ratio = if expected > 0.0 { (observed / expected).clamp(0.1, 10.0) } else { 1.0 };
            ratio.powf(PACE * (expected / freedom).clamp(0.05, 1.0).sqrt())
        };
        let scale = self.error_scale.powf(RETURN_TO_SETTINGS) * factor(process.errors, self.error_scale);
        self.error_scale = scale.clamp(ERROR_SCALE_RANGE.0, ERROR_SCALE_RANGE.1);
        self.drift_nm2_per_s *= factor(process.drift, self.drift_nm2_per_s * process.elapsed_s);
        // A false drift sustains itself, as it makes the controller bold, so it is let go quickly.
        self.drift_nm2_per_s *= (solution.field_ratio / 0.7).min(1.0).powi(3);

        let remaining = process.variance - (0..size).map(|index| gain.variance_removed(index)).sum::<f64>();
        let remaining_nm2_per_s = remaining.max(0.0) / (process.elapsed_s * linalg::trace(process.drift));
        self.surprises = if solution.field_ratio > DRIFT_SUSPICION.1 { self.surprises + 1 } else { 0 };
        if self.surprises >= DRIFT_SUSPICION.0 {
            let least = self.drift_nm2_per_s.max(FIRST_DRIFT_SHARE * remaining_nm2_per_s);
            self.drift_nm2_per_s = least * solution.field_ratio.min(10.0).sqrt();
        }

        let noise_scale = self.noise_scale * solution.noise_ratio.clamp(0.1, 10.0).powf(0.7);
        self.noise_scale = noise_scale.clamp(NOISE_SCALE_RANGE.0, NOISE_SCALE_RANGE.1);
    }

    pub fn save(&self) -> State {
        State::new()
            .with("error_scale", [self.error_scale])
            .with("drift_nm2_per_s", [self.drift_nm2_per_s])
            .with("noise_scale", [self.noise_scale])
            .with_count("surprises", self.surprises)
    }

    pub fn restore(&mut self, state: &State) -> Result<()> {
        self.error_scale = state.number("error_scale")?;
        self.drift_nm2_per_s = state.number("drift_nm2_per_s")?;
        self.noise_scale = state.number("noise_scale")?;
        self.surprises = state.count("surprises")?;
        Ok(())
    }
}
