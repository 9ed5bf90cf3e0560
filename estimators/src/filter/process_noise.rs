//! Q: the process noise, which the estimate's error gains between one measurement and the next.
//!
//! Each part is an error of the actuators, which Γ carries to the field, so any form of the covariance can add it.

use darkhole_core::Layout;

use super::options::{ConstantNoise, Options, ProcessNoise};
use super::tuning::Tuning;

pub(super) enum Noise {
    /// The paper's σ² Γ K Γᵀ, times `scale`.
    Constant { noise: ConstantNoise, scale: f64 },
    /// New aberrations, which resemble white noise on the actuators, over this time.
    Drift { variance_nm2: f64, elapsed_s: f64 },
    /// The mirrors' part of this iteration's Q once more, as in the paper's iterated filter.
    Repeated { scale: f64 },
}

impl Noise {
    /// The factor on the variance of what the mirrors' errors do to a step, if that is part of Q.
    pub fn of_step(options: &Options, tuning: &Tuning) -> Option<f64> {
        matches!(options.process_noise, ProcessNoise::Step).then_some(tuning.error_scale)
    }

    /// What each iteration adds, whether or not the mirrors have moved.
    pub fn of_interval(options: &Options, tuning: &Tuning, elapsed_s: f64) -> Vec<Self> {
        let rate = options.drift_nm_per_root_s.powi(2) + tuning.drift_nm2_per_s;
        let mut parts = vec![Self::Drift { variance_nm2: rate * elapsed_s, elapsed_s }];
        if let ProcessNoise::Constant(noise) = &options.process_noise {
            parts.push(Self::Constant { noise: noise.clone(), scale: tuning.error_scale });
        }
        parts
    }
}

/// Each two actuators that share an edge: the entries of K off its diagonal.
pub(super) fn coupled_neighbours(layout: &Layout) -> impl Iterator<Item = (usize, usize)> + '_ {
    layout.mirrors.iter().enumerate().flat_map(|(number, mirror)| {
        let range = layout.mirror_range(number);
        range.clone().flat_map(move |actuator| {
            let beside = (!(actuator - range.start + 1).is_multiple_of(mirror.width)).then_some(actuator + 1);
            let below = Some(actuator + mirror.width).filter(|below| *below < range.end);
            beside.into_iter().chain(below).map(move |other| (actuator, other))
        })
    })
}
