//! The `MyEstimator` estimator.

use darkhole_core::{
    Capabilities, Capability, Complex64, Context, Estimate, Estimator, Frame, Measurement, Pair, Plugin, Result, Setup,
    register, settings,
};

settings! {
    /// Corrects the predicted field along each probe. `darkhole list` shows this text.
    struct MyEstimatorSettings {
        /// The share of each correction to accept.
        gain: f64 = 0.8 => 0.01..=1.0,
    }
}

/// Whatever it remembers between iterations must also go through `save` and `restore`.
struct MyEstimator {
    gain: f64,
}

register!(Estimator: MyEstimator);

impl Plugin for MyEstimator {
    type Settings = MyEstimatorSettings;

    fn build(settings: &MyEstimatorSettings, _setup: &Setup) -> Result<Self> {
        Ok(Self { gain: settings.gain })
    }
}

impl Estimator for MyEstimator {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        // The loop has added the field of the mirrors' last step to the last estimate.
        let unknown = || vec![Complex64::ZERO; context.layout.samples()];
        let mut field = context.prediction.map_or_else(unknown, |prediction| prediction.field.clone());

        for pair in Pair::among(frames) {
            let band = &mut field[context.layout.band_range(pair.band())];
            let measurements = pair.measurements(context.jacobian, context.command);
            for (field, Measurement { probe, measured, variance, .. }) in band.iter_mut().zip(measurements) {
                // A missing pixel is NaN.
                if measured.is_finite() {
                    let innovation = measured - 4.0 * (field.conj() * probe).re;
                    // The second term keeps noise out where the probe is faint.
                    let power = 4.0 * probe.norm_sqr() + variance / (2.0 * context.contrast);
                    *field += self.gain * innovation * probe / power;
                }
            }
        }
        let variance = field.iter().map(|field| 0.1 * field.norm_sqr()).collect();
        Ok(Estimate::new(field, variance))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().needing([Capability::PAIRS])
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn keeps_the_contract() -> darkhole_core::Result<()> {
        darkhole_core::contract::check_estimator("MyEstimator()")
    }
}
