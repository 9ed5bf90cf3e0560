//! The model's own field, for design.

use std::sync::Arc;

use darkhole_core::{
    Command, Context, Error, Estimate, Estimator, Frame, Jacobian, Plugin, Result, Setup, register, settings,
};

settings! {
    /// Ignores the frames, and gives the model's field and its Jacobian at each command. The controller then finds the
    /// mirror shapes of a hybrid design, or the best that an instrument can do. It knows nothing of a bench's errors.
    struct ModelledSettings {
        /// How far the controller is to expect a step's field to be from linear, as an rms fraction. Less is bolder.
        model_error: f64 = 0.1 => 1e-4..=2.0,
    }
}

struct Modelled {
    model_error: f64,
    /// The last command, and the Jacobian about it.
    linearisation: Option<(Command, Arc<Jacobian>)>,
}
register!(Estimator: Modelled);

impl Plugin for Modelled {
    type Settings = ModelledSettings;

    fn build(settings: &ModelledSettings, setup: &Setup) -> Result<Self> {
        if !setup.model.knows_field() {
            return Err(Error::input("it needs the model's own field, and this model has only the mirrors' effect")
                .advise("it would work with `model: Optics()`, or with an estimator that uses the frames"));
        }
        Ok(Self { model_error: settings.model_error, linearisation: None })
    }
}

impl Estimator for Modelled {
    fn update(&mut self, context: &Context<'_>, _: &[Frame]) -> Result<Estimate> {
        let context = &context.mixed();
        if self.linearisation.as_ref().is_none_or(|(command, _)| command != context.command) {
            let (first, mut jacobian) = (context.first_jacobian, context.model.jacobian(context.command));
            if first.is_held() {
                jacobian = jacobian.with_basis(Arc::clone(first.basis()?));
            }
            self.linearisation = Some((context.command.clone(), Arc::new(jacobian)));
        }
        let mut estimate = Estimate::new(context.model.field(context.command), vec![0.0; context.layout.samples()]);
        estimate.jacobian = self.linearisation.as_ref().map(|(_, jacobian)| Arc::clone(jacobian));
        (estimate.fits_jointly, estimate.model_error) = (true, Some(self.model_error));
        Ok(estimate)
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.update(context, &[]).map(Some)
    }
}
