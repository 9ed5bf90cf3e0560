//! No probe at all.

use darkhole_core::{
    Capabilities, Capability, Context, Plugin, Probe, ProbeStrategy, Result, Setup, register, settings,
};

settings! {
    /// One plain frame in each iteration, so every frame serves science. In a stage that holds a hole, the field is read
    /// from the bright pixels outside it: linear dark field control. With a pinhole beside the Lyot stop it can also dig,
    /// as a self-coherent camera.
    struct UnprobedSettings {}
}

struct Unprobed;
register!(ProbeStrategy: Unprobed);

impl Plugin for Unprobed {
    type Settings = UnprobedSettings;

    fn build(_: &UnprobedSettings, _: &Setup) -> Result<Self> {
        Ok(Self)
    }
}

impl ProbeStrategy for Unprobed {
    fn plan(&mut self, _: &Context<'_>) -> Result<Vec<Probe>> {
        Ok(vec![Probe::Unprobed])
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().giving([Capability::SCIENCE_FRAMES]).needing([Capability::PLAIN_FRAMES])
    }
}
