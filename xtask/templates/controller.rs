//! The `MyController` controller.

use darkhole_core::{Command, Context, Controller, Estimate, Plugin, Result, Setup, register, settings};

settings! {
    /// Walks down the gradient of the estimated contrast. `darkhole list` shows this text.
    struct MyControllerSettings {
        /// The descents that make up one step of the mirrors. More dig deeper, and trust the model more.
        descents: usize = 10 => 1..=1000,
    }
}

/// Whatever it remembers between iterations must also go through `save` and `restore`.
struct MyController {
    descents: usize,
}

register!(Controller: MyController);

impl Plugin for MyController {
    type Settings = MyControllerSettings;

    fn build(settings: &MyControllerSettings, _setup: &Setup) -> Result<Self> {
        Ok(Self { descents: settings.descents })
    }
}

impl Controller for MyController {
    fn step(&mut self, context: &Context<'_>, estimate: &Estimate) -> Result<Command> {
        let mut step = Command::flat(context.layout.actuators());
        let mut field = estimate.field.clone();
        for _ in 0..self.descents {
            let mut gradient = Command::from(context.jacobian.adjoint(&field));
            context.gate.follow_ties(&mut gradient);
            let change = context.jacobian.apply(&gradient);

            // The length that leaves the least light.
            let slope: f64 = gradient.iter().map(|slope| slope * slope).sum();
            let length = slope / change.iter().map(|change| change.norm_sqr()).sum::<f64>();
            if !length.is_finite() {
                break;
            }
            step = &step - &(&gradient * length);
            field.iter_mut().zip(change).for_each(|(field, change)| *field -= length * change);
        }
        Ok(&context.gate.admit(&(context.command + &step))? - context.command)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn keeps_the_contract() -> darkhole_core::Result<()> {
        darkhole_core::contract::check_controller("MyController()")
    }
}
