//! Learning Q and R from the innovations.
//!
//! Q has two parts, one from the mirrors' errors and one from drift, and the innovations'
//! covariance is linear in the size of each. Every iteration adds its Fisher scoring equations for
//! those two sizes to a running sum that slowly forgets.

use darkhole_core::linalg::{self, Mat, MatRef};
use darkhole_core::{Result, State};

use super::solver::Solution;

/// The share of the past that each iteration keeps.
const MEMORY: f64 = 0.85;
const ERROR_SCALE_RANGE: (f64, f64) = (0.05, 100.0);
/// The weight of the belief that the settings' mirror errors are right.
const ERROR_SCALE_INFORMATION: f64 = 1.0;
/// Drift is believed once its estimate is this many standard deviations above zero.
const DRIFT_SIGNIFICANCE: f64 = 3.0;
const DRIFT_SURPRISE: f64 = 1.3;
const NOISE_SCALE_RANGE: (f64, f64) = (1.0, 1e6);

pub(super) struct Tuning {
    /// Multiplies the variance of the mirror errors.
    pub error_scale: f64,
    /// The drift beyond that of the settings.
    pub drift_nm2_per_s: f64,
    /// Multiplies R.
    pub noise_scale: f64,
    /// The running information matrix (errors, cross, drift), and its right-hand side (errors, drift).
    sums: [f64; 5],
}

impl Tuning {
    pub fn new() -> Self {
        Self { error_scale: 1.0, drift_nm2_per_s: 0.0, noise_scale: 1.0, sums: [0.0; 5] }
    }

    /// Takes in one update. `parts` are the two parts of its Q at unit size, and `selected` the
    /// coefficients of the field that it measured, which are its first unknowns.
    pub fn observe(
        &mut self,
        solution: &Solution,
        selected: &[usize],
        parts: [(f64, MatRef<'_, f64>); 2],
        seed_nm2_per_s: f64,
    ) {
        let size = selected.len();
        let (pull, information) =
            (&solution.fit.pull[..size], linalg::gram(solution.gain.whitened.subcols(0, size).transpose()));
        // With M = Hᵀ S⁻¹ H and v = Hᵀ S⁻¹ ν, the score of a part Q is (vᵀ Q v − tr M Q)/2, and the
        // information shared by two parts is (tr M Q M Q′)/2.
        let [(errors, error_score), (drift, drift_score)] = parts.map(|(factor, whole)| {
            let part = Mat::from_fn(size, size, |row, column| factor * whole[(selected[row], selected[column])]);
            let seen = linalg::product(information.as_ref(), part.as_ref());
            let score = (linalg::dot(pull, &linalg::apply(part.as_ref(), pull)) - linalg::trace(seen.as_ref())) / 2.0;
            (seen, score)
        });
        let shared = |a: &Mat<f64>, b: &Mat<f64>| linalg::row_dots(a.as_ref(), b.transpose()).iter().sum::<f64>() / 2.0;
        let (own, cross, other) = (shared(&errors, &errors), shared(&errors, &drift), shared(&drift, &drift));
        let new = [
            own,
            cross,
            other,
            error_score + own * self.error_scale + cross * self.drift_nm2_per_s,
            drift_score + cross * self.error_scale + other * self.drift_nm2_per_s,
        ];
        self.sums.iter_mut().zip(new).for_each(|(sum, new)| *sum = MEMORY * *sum + new);
        // One iteration's surprise may be the prior's fault, so the drift grows only while the
        // innovations stay too large, and at first only to the size of the error that is left.
        let ceiling = match solution.state_ratio {
            ratio if ratio > DRIFT_SURPRISE => {
                (ratio.min(4.0) * self.drift_nm2_per_s).max(linalg::knob("DH_SEED", 0.1) * seed_nm2_per_s)
            }
            ratio => self.drift_nm2_per_s * ratio.max(0.3).min(1.0).powi(2),
        };
        self.solve(ceiling);
        let noise_scale = self.noise_scale * solution.noise_ratio.clamp(0.1, 10.0).powf(0.7);
        self.noise_scale = noise_scale.clamp(NOISE_SCALE_RANGE.0, NOISE_SCALE_RANGE.1);
    }

    fn solve(&mut self, ceiling_nm2_per_s: f64) {
        let [own, cross, other, error_side, drift_side] = self.sums;
        let (own, error_side) = (own + ERROR_SCALE_INFORMATION, error_side + ERROR_SCALE_INFORMATION);
        let drift_information = other - cross * cross / own;
        let drift = (drift_side - cross * error_side / own) / drift_information;
        // Once believed, drift needs less proof to stay.
        let needed = if self.drift_nm2_per_s > 0.0 { 1.0 } else { DRIFT_SIGNIFICANCE };
        self.drift_nm2_per_s =
            if drift * drift_information.sqrt() > needed { drift.min(ceiling_nm2_per_s) } else { 0.0 };
        let scale = (error_side - cross * self.drift_nm2_per_s) / own;
        let scale = scale.max(self.error_scale / 2.0).min(self.error_scale * 3.0);
        self.error_scale = scale.clamp(ERROR_SCALE_RANGE.0, ERROR_SCALE_RANGE.1);
    }

    pub fn save(&self) -> State {
        State::new()
            .with("error_scale", [self.error_scale])
            .with("drift_nm2_per_s", [self.drift_nm2_per_s])
            .with("noise_scale", [self.noise_scale])
            .with("sums", self.sums)
    }

    pub fn restore(&mut self, state: &State) -> Result<()> {
        self.error_scale = state.number("error_scale")?;
        self.drift_nm2_per_s = state.number("drift_nm2_per_s")?;
        self.noise_scale = state.number("noise_scale")?;
        self.sums.copy_from_slice(state.values("sums", 5)?);
        Ok(())
    }
}
