//! Q: the process noise, which the estimate's error gains between one measurement and the next.
//!
//! Each part is an error of the actuators, which Γ carries to the field, so any form of the covariance can add it.

use darkhole_core::{Layout, Result};
use darkhole_linalg::Mat;

use super::covariance::signs;
use super::mirrors::Mirrors;
use super::options::{ConstantNoise, Options, ProcessNoise};
use super::tuning::Tuning;

pub(super) enum Noise {
    /// The paper's σ² Γ K Γᵀ, times `scale`.
    Constant { noise: ConstantNoise, scale: f64 },
    /// New aberrations, which resemble white noise on the actuators, over this time.
    Drift { variance_nm2: f64, elapsed_s: f64 },
    /// The instrument's disturbances: each mode's command, times the rms of its change.
    Modes(Mat<f64>),
    /// The mirrors' part of this iteration's Q once more, as in the paper's iterated filter.
    Repeated { scale: f64 },
}

impl Noise {
    /// The factor on the variance of what the mirrors' errors do to a step, if that is part of Q.
    pub fn of_step(options: &Options, tuning: &Tuning) -> Option<f64> {
        matches!(options.process_noise, ProcessNoise::Step).then_some(tuning.error_scale)
    }

    /// What each iteration adds, whether or not the mirrors have moved.
    pub fn of_interval(options: &Options, tuning: &Tuning, elapsed_s: f64, layout: &Layout) -> Result<Vec<Self>> {
        let rate = options.drift_nm_per_root_s.powi(2) + tuning.drift_nm2_per_s;
        let mut parts = vec![Self::Drift { variance_nm2: rate * elapsed_s, elapsed_s }];
        if let ProcessNoise::Constant(noise) = &options.process_noise {
            parts.push(Self::Constant { noise: noise.clone(), scale: tuning.error_scale });
        }
        if !layout.disturbances.is_empty() {
            let (commands, variances) = (layout.disturbances.commands()?, layout.disturbances.variances_nm2(elapsed_s));
            let height = |actuator: usize, mode: usize| variances[mode].sqrt() * commands[mode][actuator];
            parts.push(Self::Modes(Mat::from_fn(layout.actuators(), commands.len(), height)));
        }
        Ok(parts)
    }
}

/// Each actuator's variance from some `modes`, for a covariance that cannot tie actuators together. White noise in
/// those proportions is scaled to make as much light in the hole as the modes do.
pub(super) fn actuator_variances(modes: &Mat<f64>, mirrors: &Mirrors) -> Vec<f64> {
    let variances = darkhole_linalg::row_dots(modes.as_ref(), modes.as_ref());
    // The sum of the modes, with signs that follow no pattern, has their light on average.
    let sum = darkhole_linalg::apply(modes.as_ref(), &Vec::from_iter(signs(0).take(modes.ncols())));
    let scale =
        mirrors.layout().contrast(&mirrors.gamma.apply(&sum)) / darkhole_linalg::dot(&variances, &mirrors.light);
    variances.into_iter().map(|variance| if variance > 0.0 { scale * variance } else { 0.0 }).collect()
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
