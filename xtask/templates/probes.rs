//! The `MyProbes` probe strategy.

use darkhole_core::{
    Capabilities, Capability, Command, Complex64, Context, Plugin, Probe, ProbeStrategy, Result, Setup, register,
    settings,
};

settings! {
    /// One pair that lights the hole evenly, with a phase that turns. `darkhole list` shows this text.
    struct MyProbesSettings {
        /// How far the phase turns from one iteration to the next.
        turn_deg: f64 = 90.0 => 1.0..=179.0,
    }
}

/// Whatever it remembers between iterations must also go through `save` and `restore`.
struct MyProbes {
    turn_deg: f64,
}

register!(ProbeStrategy: MyProbes);

impl Plugin for MyProbes {
    type Settings = MyProbesSettings;

    fn build(settings: &MyProbesSettings, _setup: &Setup) -> Result<Self> {
        Ok(Self { turn_deg: settings.turn_deg })
    }
}

impl ProbeStrategy for MyProbes {
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>> {
        // The Jacobian's adjoint turns a field into a shape that makes much the same field.
        let phase = (self.turn_deg * context.iteration as f64).to_radians();
        let wanted = vec![Complex64::cis(phase); context.layout.samples()];
        let shape = Command::from(context.jacobian.adjoint(&wanted));

        // Bright enough to beat the noise, and faint enough to stay linear.
        let contrast = (1e-5 * context.contrast).sqrt();
        let unscaled = context.layout.contrast(&context.jacobian.apply(&shape));
        Ok(vec![Probe::Pair(&shape * (contrast / unscaled).sqrt())])
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().giving([Capability::PAIRS])
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn keeps_the_contract() -> darkhole_core::Result<()> {
        darkhole_core::contract::check_probes("MyProbes()")
    }
}
