//! Stroke minimisation (Pueyo et al., 2009), the paper's controller.

use darkhole_core::{
    Command, Context, Controller, Estimate, Plugin, Result, Setup, State, choices, register, settings,
};

use crate::solver::Solver;

choices! {
    /// The contrast that a step aims for.
    #[derive(Copy)]
    enum StepTarget {
        /// This share of the estimated field's present contrast, from 0 to 1.
        Share(f64),
        /// This contrast.
        Contrast(f64),
    }
}

settings! {
    /// The least stroke, on all mirrors together, that reaches a contrast target. If the target is
    /// out of reach, it goes as far towards it as the estimate's uncertainty justifies.
    struct StrokeMinSettings {
        /// What each step aims for.
        target: StepTarget = StepTarget::Share(0.001),
        /// The least regularisation, as log₁₀ of its ratio to the largest squared singular value.
        /// By default it follows from the estimate's uncertainty.
        least_log_regularisation: Option<f64> = None => -16.0..=4.0,
        /// The regularisation of an actuator that puts no light in the hole, over that of a typical one. By default 1;
        /// or, if the regularisation is automatic and the estimator renews the Jacobian, it falls to 0.01 as the steps
        /// shrink.
        dim_actuator_price: Option<f64> = None => 1e-6..=1.0,
        /// Let the automatic regularisation make β-bumps, which brighten the hole for a few iterations, when only that
        /// can clear the mirrors' weak modes and the stage has time to recover.
        excursions: bool = true,
    }
}

struct StrokeMin {
    settings: StrokeMinSettings,
    solver: Solver,
}
register!(Controller: StrokeMin);

impl Plugin for StrokeMin {
    type Settings = StrokeMinSettings;

    fn build(settings: &StrokeMinSettings, _: &Setup) -> Result<Self> {
        let (StepTarget::Share(value) | StepTarget::Contrast(value)) = settings.target;
        if !(0.0..1.0).contains(&value) {
            let error = darkhole_core::Error::input(format!("{value} is out of range")).within("target");
            return Err(error.advise("give a value from 0 to just below 1"));
        }
        let solver =
            Solver::new(settings.dim_actuator_price, settings.least_log_regularisation.is_none(), settings.excursions);
        Ok(Self { settings: settings.clone(), solver })
    }
}

impl Controller for StrokeMin {
    fn step(&mut self, context: &Context<'_>, estimate: &Estimate) -> Result<Command> {
        let present = context.layout.contrast(&estimate.field);
        let target = match self.settings.target {
            StepTarget::Share(share) => share * present,
            StepTarget::Contrast(contrast) => contrast,
        };
        if present <= target {
            return Ok(Command::flat(context.command.len()));
        }
        self.solver.step(context, estimate, |problem, automatic| match self.settings.least_log_regularisation {
            Some(logarithm) => problem.regularisation_reaching(target, 10f64.powf(logarithm) * problem.largest_power()),
            None => automatic.regularisation(
                problem,
                problem.regularisation_reaching(target, problem.regularisation_range().0),
                context,
            ),
        })
    }

    fn expects_brighter_hole(&self) -> bool {
        self.solver.automatic.is_recovering()
    }

    fn is_bold(&self) -> bool {
        self.solver.automatic.is_bump
    }

    fn save(&self) -> State {
        State::of(&self.solver.automatic)
    }

    fn restore(&mut self, _: &Context<'_>, state: &State) -> Result<()> {
        self.solver.automatic.restore(state)
    }
}
