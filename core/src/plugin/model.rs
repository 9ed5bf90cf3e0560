//! Where the mirrors' effect on the field comes from.

use std::sync::Arc;

use crate::{Command, Model, Result, Role, Setup};

/// Gives a run its [`Model`]. [`CustomModel`](crate::CustomModel) makes one from a Jacobian or a field.
pub trait ModelSource: Send {
    /// The model for a run that begins at `start`. `darkhole check` calls this too, so it must touch no device.
    ///
    /// `setup.model` is the recipe's instrument. Its layout has the sizes, the camera and the hole that the result
    /// must have too, but it has a field only if the recipe describes the optics.
    fn model(&self, setup: &Setup, start: &Command) -> Result<Arc<dyn Model>>;
}

impl Role for dyn ModelSource {
    const NAME: &'static str = "model";
}
