//! Pairwise least squares, the paper's baseline.

use darkhole_core::{
    Capabilities, Capability, Complex64, Context, Estimate, Estimator, Frame, Measurement, Pair, Plugin, Result, Setup,
    register, settings,
};

use crate::pixel::Symmetric;

/// The field is taken to be no more than about this many times brighter than the hole's mean. That
/// decides a pixel that the probes did not modulate, and hardly touches one that they did.
const BRIGHTEST_FIELD: f64 = 30.0;

settings! {
    /// Least squares on each iteration's probe pairs alone, pixel by pixel. It needs two pairs or
    /// more, and remembers nothing.
    pub(crate) struct BatchSettings {
        /// How far a probe's real field may be from the model's, as an rms fraction. It enters the
        /// reported variance, not the estimate.
        probe_error: f64 = 0.2 => 0.0..=2.0,
    }
}

struct Batch(BatchSettings);
register!(Estimator: Batch);

impl Plugin for Batch {
    type Settings = BatchSettings;

    fn build(settings: &BatchSettings, _: &Setup) -> Result<Self> {
        Ok(Self(settings.clone()))
    }
}

impl Estimator for Batch {
    /// x = (Hᵀ R⁻¹ H)⁻¹ Hᵀ R⁻¹ z, where a row of H is 4 [Re p, Im p].
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        let faintest = Symmetric::round(2.0 / (BRIGHTEST_FIELD * context.contrast));
        let mut sums = vec![(faintest, Complex64::ZERO); context.layout.samples()];
        for pair in Pair::among(frames) {
            let sums = &mut sums[context.layout.band_range(pair.band())];
            let measurements = pair.measurements(context.jacobian, context.command);
            for ((information, evidence), Measurement { probe, measured, variance, .. }) in
                sums.iter_mut().zip(measurements)
            {
                if measured.is_finite() {
                    *information = *information + Symmetric::outer(4.0 * probe) * variance.recip();
                    *evidence += 4.0 * probe * measured / variance;
                }
            }
        }
        let solve = |(information, evidence): (Symmetric, Complex64)| {
            // Keeps a pixel that one quadrature alone reached from being singular to rounding.
            let covariance = (information + Symmetric::round(1e-12 * information.trace())).inverse();
            let field = covariance.apply(evidence);
            // The bound above is for the solver. An unseen pixel is expected to be like the others.
            (field, covariance.trace().min(context.contrast) + self.0.probe_error.powi(2) * field.norm_sqr())
        };
        let (field, variance) = sums.into_iter().map(solve).unzip();
        Ok(Estimate::new(field, variance))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().needing([Capability::TWO_PAIRS])
    }
}
