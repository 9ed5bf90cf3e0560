//! How bright a probe should be.

use darkhole_core::{Command, Context, Estimate};

/// No probe turns the phase of the light by more than this, so that its field stays nearly linear.
const LARGEST_PHASE_RAD: f64 = 0.6;

/// The contrast whose photon noise equals the camera's noise in the dark.
pub(crate) fn read_noise_contrast(context: &Context<'_>) -> f64 {
    let camera = &context.layout.camera;
    camera.variance(0.0, camera.exposure_s) * camera.peak_counts_per_s * camera.exposure_s
}

/// The contrast for a pair. A pair's noise in the field goes as (hole + probe + read noise) / probe,
/// so there is little to gain beyond the sum of the other two.
pub(crate) fn for_pairs(context: &Context<'_>) -> f64 {
    context.contrast + 2.0 * read_noise_contrast(context)
}

/// The contrast for a single frame. With no partner to cancel them, the probe's own error grows
/// with its contrast, while the square of the field's error and the read noise fall with it.
pub(crate) fn for_single_frames(context: &Context<'_>) -> f64 {
    let camera = &context.layout.camera;
    let read_noise = camera.variance(0.0, camera.exposure_s).sqrt();
    0.7 * uncertainty(context).hypot(read_noise) / model_error(context).max(0.1)
}

/// The contrast of the predicted field's error.
pub(crate) fn uncertainty(context: &Context<'_>) -> f64 {
    context.prediction.map_or(context.contrast, |estimate| context.layout.mean(estimate.variance.iter().copied()))
}

/// The relative error of a field that the mirrors make.
pub(crate) fn model_error(context: &Context<'_>) -> f64 {
    context.prediction.and_then(|estimate| estimate.model_error).unwrap_or(Estimate::USUAL_MODEL_ERROR)
}

/// The greatest height that a probe may have.
pub(crate) fn largest_height_nm(context: &Context<'_>) -> f64 {
    LARGEST_PHASE_RAD * context.layout.wavelength_nm / (4.0 * std::f64::consts::PI)
}

/// `shape` scaled to this mean contrast, or as near as the mirrors' linear range allows.
pub(crate) fn scaled(mut shape: Command, contrast: f64, context: &Context<'_>) -> Command {
    context.gate.follow_ties(&mut shape);
    let own = context.layout.contrast(&context.jacobian.apply(&shape));
    let factor = (contrast / own).sqrt().min(largest_height_nm(context) / shape.peak_nm());
    if !factor.is_finite() {
        context.warn("a probe puts no light into the dark hole; check that its actuators are in the beam and alive");
        return shape;
    }
    &shape * factor
}
