//! Where the mirrors' effect on the field comes from.

use std::sync::Arc;

use crate::{Command, Jacobian, Model, Result, Role, Setup, Survey};

/// Gives a run its [`Model`]. [`CustomModel`](crate::CustomModel) makes one from a Jacobian or a field.
pub trait ModelSource: Send {
    /// The model for a run that begins at `start`. `darkhole check` calls this too, so it must touch no device.
    ///
    /// `setup.model` is the recipe's instrument. Its layout has the sizes, the camera and the hole that the result
    /// must have too, but it has a field only if the recipe describes the optics.
    fn model(&self, setup: &Setup, start: &Command) -> Result<Arc<dyn Model>>;

    /// Whether a run begins with [`measure`](Self::measure). Then `model` only stands in for the result, in checks.
    fn measures(&self) -> bool {
        false
    }

    /// Measures the Jacobian on the bench, and its [`Model::jacobian_error`]. The run keeps both, and makes them its model.
    fn measure(&self, setup: &Setup, survey: &mut Survey<'_>) -> Result<(Jacobian, f64)> {
        let model = self.model(setup, survey.start())?;
        Ok((model.jacobian(survey.start()), model.jacobian_error()))
    }
}

impl Role for dyn ModelSource {
    const NAME: &'static str = "model";
}
