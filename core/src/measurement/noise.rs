//! The variance of what frames measure.

use crate::Layout;

/// However many photons it has, a frame is trusted to this fraction: that of a good flat field, or a steady laser.
const PRECISION: f64 = 0.01;

/// The noise to expect of frames that have yet to be taken, from [`Context::noise`](crate::Context::noise).
#[derive(Clone, Copy)]
pub struct NoiseModel<'a> {
    pub(crate) layout: &'a Layout,
    pub(crate) unmodulated: &'a [f64],
    pub(crate) flux: f64,
}

impl NoiseModel<'_> {
    /// The share of a bright pixel's change, in power, that no model has: drift finer than the mirrors' pitch, and the
    /// error of its own field. With less, a filter's errors pile up in the modes that light the hole alone.
    pub const UNMODELLED_SHARE: f64 = 0.04;
    /// The loop leaves a change of flux of up to this share alone.
    pub const UNFOLLOWED_FLUX: f64 = super::flux::LEAST_CHANGE;

    /// The variance, in contrast², of a pixel with this much light of all kinds.
    pub fn of_frame(&self, light: f64, exposure_s: f64) -> f64 {
        self.of_camera(light, exposure_s) + (PRECISION * light).powi(2)
    }

    /// The part of that which is new in each frame: photon and read noise.
    pub fn of_camera(&self, light: f64, exposure_s: f64) -> f64 {
        self.layout.camera.variance(light, self.flux * exposure_s)
    }

    /// The contrast whose photon noise equals the camera's noise in the dark.
    pub fn dark_contrast(&self, exposure_s: f64) -> f64 {
        let camera = &self.layout.camera;
        self.of_camera(0.0, exposure_s) * camera.peak_counts_per_s * self.flux * exposure_s / camera.excess_variance()
    }

    /// The light that the last frames showed at a pixel of the hole beyond the estimate of the star's: a planet, or
    /// stray light. Its photons are as noisy as any.
    pub fn unmodulated(&self, band: usize, pixel: usize) -> f64 {
        self.unmodulated.get(band * self.layout.hole_pixels() + pixel).copied().unwrap_or(0.0)
    }

    /// The pixels that share one error of the field, and so do not average it away. An image has four independent
    /// values to each (λ/D)².
    pub fn oversampling(&self) -> f64 {
        (self.layout.camera.pixels_per_lambda_d.powi(2) / 4.0).max(1.0)
    }

    /// The variance that an error δp of the probe's field adds to a pair's difference 4 Re(E* p), given |E|² and the
    /// mean |δp|².
    pub fn of_probe_error(field_power: f64, error_power: f64) -> f64 {
        8.0 * field_power * error_power
    }
}
