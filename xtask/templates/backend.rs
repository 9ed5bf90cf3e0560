//! The `MyBackend` backend.

use std::sync::Arc;

use darkhole_core::{Backend, Command, Model, Plugin, Readout, Result, Setup, Shot, register, settings};

settings! {
    /// The model itself as a bench, with bumps on its mirrors. `darkhole list` shows this text.
    struct MyBackendSettings {
        /// The height of the bumps.
        bumps_nm: f64 = 2.0 => 0.0..=100.0,
    }
}

/// Devices are opened in `open` and let go in `close`, never in `build`.
struct MyBackend {
    model: Arc<dyn Model>,
    bumps: Command,
    surface: Command,
}

register!(Backend: MyBackend);

impl Plugin for MyBackend {
    type Settings = MyBackendSettings;

    fn build(settings: &MyBackendSettings, setup: &Setup) -> Result<Self> {
        let bump = |actuator: usize| settings.bumps_nm * (actuator as f64 + (setup.seed % 1000) as f64).powi(2).sin();
        let bumps: Command = (0..setup.model.layout().actuators()).map(bump).collect();
        Ok(Self { model: Arc::clone(&setup.model), surface: bumps.clone(), bumps })
    }
}

impl Backend for MyBackend {
    /// The command has passed the gate. Return once the mirrors have settled.
    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.surface = command + &self.bumps;
        Ok(())
    }

    /// The whole camera in counts, row by row, with NaN for a bad pixel.
    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        let camera = &self.model.layout().camera;
        let field = self.model.camera_field(&self.surface, shot.band);
        let rates = field.iter().map(|field| field.norm_sqr() * camera.peak_counts_per_s + camera.dark_counts_per_s);
        Ok(Readout::new(rates.map(|rate| rate * shot.exposure_s).collect()))
    }
}

#[cfg(test)]
mod tests {
    use darkhole_core::contract::{Toy, check_backend};

    #[test]
    fn keeps_the_contract() -> darkhole_core::Result<()> {
        check_backend("MyBackend()", &Toy::setup(Toy::layout(2), 1))
    }
}
