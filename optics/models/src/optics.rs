//! The recipe's own optics.

use std::sync::Arc;

use darkhole_core::{Command, Model, ModelSource, Plugin, Result, Setup, register, settings};

settings! {
    /// Propagates light through the recipe's `instrument`.
    struct OpticsSettings {}
}

struct Optics;
register!(ModelSource: Optics);

impl Plugin for Optics {
    type Settings = OpticsSettings;

    fn build(_: &OpticsSettings, _: &Setup) -> Result<Self> {
        Ok(Self)
    }
}

impl ModelSource for Optics {
    fn model(&self, setup: &Setup, _: &Command) -> Result<Arc<dyn Model>> {
        Ok(Arc::clone(&setup.model))
    }
}
