//! Where the mirrors' effect on the field comes from.

use std::sync::Arc;

use crate::{Command, CustomModel, Jacobian, Layout, Model, Result, Role, Setup, Survey};

/// Gives a run its [`Model`]. [`CustomModel`] makes one from a Jacobian or a field.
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

    /// The fewest shapes that [`measure`](Self::measure) exposes, each in every band. A run whose first `stop` has no
    /// room for them is refused before it takes any.
    fn fewest_shapes(&self, _setup: &Setup) -> usize {
        0
    }

    /// Measures the mirrors' effect on the bench. The run keeps it, and makes it its model.
    fn measure(&self, setup: &Setup, survey: &mut Survey<'_>) -> Result<Response> {
        let model = self.model(setup, survey.start())?;
        Ok(Response::new(model.jacobian(survey.start()), model.jacobian_error()))
    }
}

/// The mirrors' effect on the field, as it was measured.
#[derive(Debug)]
#[non_exhaustive]
pub struct Response {
    /// About the run's first command.
    pub jacobian: Jacobian,
    /// Its [`Model::jacobian_error`].
    pub error: f64,
}

impl Response {
    /// A Jacobian with its error.
    pub fn new(jacobian: Jacobian, error: f64) -> Self {
        Self { jacobian, error }
    }

    /// The linear model that it is on an instrument of this layout.
    pub fn into_model(self, layout: &Layout) -> Result<CustomModel> {
        Ok(CustomModel::new(layout, self.jacobian)?.with_jacobian_error(self.error))
    }
}

impl Role for dyn ModelSource {
    const NAME: &'static str = "model";
}
