//! How bright a probe should be.

use darkhole_core::{Command, Context, Estimate};

/// No probe turns the phase of the light by more than this, so that its field stays nearly linear.
const LARGEST_PHASE_RAD: f64 = 0.6;
/// The relative error of a calibrated mirror. An estimator that claimed none would get probes of any brightness.
const LEAST_MODEL_ERROR: f64 = 0.1;
/// Under incoherent light, a pair is made bright enough that each pixel's variance is this share of the star's
/// contrast. More leaves photon noise in the estimate; less adds the errors of a brighter probe.
const FIELD_SHARE: f64 = 0.1;
/// Of so many visits to a band, one has such a faint probe. It is odd, so that they fall on every phase of a probe.
const FAINT_EVERY: usize = 5;

/// The length of a frame whose probe is as bright as the hole.
pub(crate) fn exposure_s(context: &Context<'_>) -> f64 {
    context.exposure_s(2.0 * context.light)
}

/// The contrast for a pair. A pair's noise in the field goes as (hole + probe + read noise) / probe,
/// so there is little to gain beyond the sum of the other two.
///
/// Planets and stray light count as light in the hole, but a probe's errors grow with it, so it is no brighter than it
/// takes to find the field through their photon noise.
pub(crate) fn for_pairs(context: &Context<'_>) -> f64 {
    // The errors of a bright probe pass for incoherent light, so an estimate of that gets some faint probes too.
    let is_wanted = context.prediction.is_some_and(|estimate| estimate.incoherent.is_some());
    let is_faint = is_wanted && (context.iteration / context.layout.bands.len()).is_multiple_of(FAINT_EVERY);
    let other = if is_faint { 0.0 } else { context.light - context.contrast };
    // A pair of frames with the variance σ² finds the field to σ² / 4|p|².
    let needed = context.noise().of_frame(other, exposure_s(context)) / (4.0 * FIELD_SHARE * context.contrast);
    context.contrast + other.min(needed) + 2.0 * context.noise().dark_contrast(exposure_s(context))
}

/// The contrast for a single frame. With no partner to cancel them, the probe's own error grows
/// with its contrast, while the square of the field's error and the noise of the other light fall with it.
pub(crate) fn for_single_frames(context: &Context<'_>) -> f64 {
    let noise = context.noise().of_frame(context.light - context.contrast, exposure_s(context)).sqrt();
    uncertainty(context).hypot(noise) / model_error(context).max(LEAST_MODEL_ERROR)
}

/// The contrast of the predicted field's error.
pub(crate) fn uncertainty(context: &Context<'_>) -> f64 {
    context.prediction.map_or(context.contrast, |estimate| context.layout.mean(estimate.variance.iter().copied()))
}

/// The contrast that the filter's estimated drift will add by the end of the next frame. The hole's contrast leaves
/// that out, and a single frame cannot tell the sign of a field that is much brighter than its probe.
pub(crate) fn coming_drift(context: &Context<'_>) -> f64 {
    let scales = context.prediction.and_then(|estimate| estimate.noise_scales);
    let Some(rate_nm2_per_s) = scales.map(|scales| scales.drift_nm2_per_s).filter(|&rate| rate > 0.0) else {
        return 0.0;
    };
    // The mirrors move for the step, and again for the probe.
    let overheads = context.layout.overheads;
    let seconds = exposure_s(context) + overheads.readout_s + 2.0 * overheads.mirror_move_s;
    rate_nm2_per_s * seconds * context.jacobian.actuator_contrasts(context.layout).iter().sum::<f64>()
}

/// The relative error of a field that the mirrors make.
pub(crate) fn model_error(context: &Context<'_>) -> f64 {
    context.prediction.and_then(|estimate| estimate.model_error).unwrap_or(Estimate::USUAL_MODEL_ERROR)
}

/// The greatest height that a probe may have.
fn largest_height_nm(context: &Context<'_>) -> f64 {
    LARGEST_PHASE_RAD * context.layout.wavelength_nm / (4.0 * std::f64::consts::PI)
}

/// `shape` scaled to this mean contrast, or as near as the mirrors' linear range allows.
pub(crate) fn scaled(mut shape: Command, contrast: f64, context: &Context<'_>) -> Command {
    context.gate.follow_ties(&mut shape);
    &shape * factor(&shape, contrast / context.layout.contrast(&context.jacobian.apply(&shape)), context)
}

/// What to multiply a shape by, to make it so many times brighter.
pub(crate) fn factor(shape: &Command, brightening: f64, context: &Context<'_>) -> f64 {
    let factor = brightening.sqrt().min(largest_height_nm(context) / shape.peak_nm());
    if factor.is_finite() {
        return factor;
    }
    context.warn("a probe puts no light into the dark hole; check that its actuators are in the beam and alive");
    1.0
}
