//! Electric field conjugation (Give'on et al., 2007).

use darkhole_core::{
    Command, Context, Controller, Error, Estimate, Plugin, Result, Setup, State, choices, register, settings,
};

use crate::solver::Solver;

/// The iterations that the hole is given to recover from the end of a schedule.
const SETTLING_ITERATIONS: usize = 4;
const LOGARITHM_RANGE: std::ops::RangeInclusive<f64> = -16.0..=4.0;

choices! {
    /// The regularisation, as log₁₀ of its ratio to the Jacobian's largest squared singular value,
    /// from -16 to 4.
    enum LogRegularisation {
        /// It follows from the estimate's uncertainty.
        Automatic,
        /// The same in every iteration.
        Fixed(f64),
        /// One value for each of its steps, in turn. The last one holds from then on.
        Schedule(Vec<f64>),
    }
}

settings! {
    /// Electric field conjugation: the step that best cancels the estimated field, with a penalty
    /// on its stroke.
    struct EfcSettings {
        /// Tikhonov's regularisation: the weight of that penalty.
        log_regularisation: LogRegularisation = LogRegularisation::Automatic,
        /// The share of the estimated field that a step tries to cancel.
        gain: f64 = 1.0 => 0.001..=1.0,
        /// The regularisation of an actuator that puts no light in the hole, over that of a typical one. By default 1;
        /// or, if the regularisation is automatic and the estimator renews the Jacobian, it falls to 0.01 as the steps
        /// shrink.
        dim_actuator_price: Option<f64> = None => 1e-6..=1.0,
        /// Let the automatic regularisation make β-bumps, which brighten the hole for a few iterations, when only that
        /// can clear the mirrors' weak modes and the stage has time to recover.
        excursions: bool = true,
    }
}

struct Efc {
    /// Empty if automatic.
    schedule: Vec<f64>,
    is_scheduled: bool,
    /// The steps that it has taken.
    steps: usize,
    gain: f64,
    solver: Solver,
}
register!(Controller: Efc);

impl Plugin for Efc {
    type Settings = EfcSettings;

    fn build(settings: &EfcSettings, _: &Setup) -> Result<Self> {
        let refuse = |message: String| {
            Err(Error::input(message).within("log_regularisation").advise("give logarithms from -16 to 4, such as -4"))
        };
        let schedule = match &settings.log_regularisation {
            LogRegularisation::Automatic => Vec::new(),
            LogRegularisation::Fixed(logarithm) => vec![*logarithm],
            LogRegularisation::Schedule(values) if values.is_empty() => return refuse("the schedule is empty".into()),
            LogRegularisation::Schedule(values) => values.clone(),
        };
        match schedule.iter().find(|logarithm| !LOGARITHM_RANGE.contains(logarithm)) {
            Some(logarithm) => refuse(format!("{logarithm} is out of range")),
            None => Ok(Self {
                solver: Solver::new(settings.dim_actuator_price, schedule.is_empty(), settings.excursions),
                schedule,
                is_scheduled: matches!(settings.log_regularisation, LogRegularisation::Schedule(_)),
                steps: 0,
                gain: settings.gain,
            }),
        }
    }
}

impl Controller for Efc {
    fn step(&mut self, context: &Context<'_>, estimate: &Estimate) -> Result<Command> {
        let scheduled = self.schedule.get(self.steps).or(self.schedule.last());
        self.steps += 1;
        let step = self.solver.step(context, estimate, |problem, automatic| match scheduled {
            Some(&logarithm) => 10f64.powf(logarithm) * problem.largest_power(),
            None => automatic.regularisation(problem, 0.0, context),
        })?;
        // The safe commands form a convex set, so part of a safe step is safe.
        Ok(&step * self.gain)
    }

    fn expects_brighter_hole(&self) -> bool {
        let is_mid_schedule = self.schedule.len() > 1 && self.steps <= self.schedule.len() + SETTLING_ITERATIONS;
        self.solver.automatic.is_recovering() || is_mid_schedule
    }

    /// A schedule is how users write their own β-bumps, so each of its entries counts as one.
    fn is_bold(&self) -> bool {
        self.solver.automatic.is_bump || (self.is_scheduled && self.steps <= self.schedule.len())
    }

    fn save(&self) -> State {
        State::of(&self.solver.automatic).with_value("steps", &self.steps)
    }

    fn restore(&mut self, _: &Context<'_>, state: &State) -> Result<()> {
        self.steps = state.value("steps")?;
        self.solver.automatic.restore(state)
    }
}
