//! A Jacobian from any other code.

use std::sync::Arc;

use darkhole_core::settings::{FilePath, Schema, Settings};
use darkhole_core::{Command, Error, Model, ModelSource, Plugin, Result, Setup, register};
use serde::{Deserialize, Serialize};

use crate::file::{self, Reading};

/// A path alone stands in the brackets, which `settings!` cannot declare.
#[derive(Clone, Deserialize, Serialize)]
#[serde(transparent)]
struct JacobianFile(FilePath);

impl Settings for JacobianFile {
    const SCHEMA: &'static Schema = &Schema {
        name: "JacobianFile",
        meaning: "A Jacobian from any code, written `Jacobian(\"file\")`. It is in √contrast per nanometre, over \
                  (actuator, band, re/im, dark-hole pixel) as `darkhole jacobian` writes it, or complex without re/im.",
        is_choice: false,
        entries: Vec::new,
    };
}

struct Jacobian(JacobianFile);
register!(ModelSource: Jacobian);

impl Plugin for Jacobian {
    type Settings = JacobianFile;

    fn build(settings: &JacobianFile, _: &Setup) -> Result<Self> {
        Ok(Self(settings.clone()))
    }
}

impl ModelSource for Jacobian {
    fn model(&self, setup: &Setup, _: &Command) -> Result<Arc<dyn Model>> {
        let layout = setup.model.layout();
        match file::read(&self.0.0, layout)? {
            Reading::Whole(response) => Ok(Arc::new(response.into_model(layout)?)),
            Reading::Lacking(what) => Err(Error::input(format!("{} was measured without {what}", self.0.0.display()))
                .advise("keep within that run's bands and dark hole, or measure again with `Measured()`")),
        }
    }
}
