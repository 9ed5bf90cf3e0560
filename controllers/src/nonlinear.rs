//! The regularised step through the whole model, where the estimate is that model's own field.

use darkhole_core::{Command, Context, Result};
use darkhole_linalg::{self as linalg, dot, plus};

use crate::problem::Problem;
use crate::response::Response;

/// The most times that the model is linearised again. A first step takes two or three.
const ROUNDS: usize = 6;
/// The search ends within this share of what the linear step promised, or once a round gains less.
const NEGLIGIBLE: f64 = 0.08;
/// The linear step has cleared the weak modes. What its curvature adds lies mostly in strong ones, which take few products.
const LIMITS: linalg::Limits = linalg::Limits { most_steps: 50, tolerance: 0.002 };

/// The step u within the mirrors' limits that minimises contrast + α |u|², from the `linear` one, by Levenberg's method.
pub(crate) fn step(
    linear: Command,
    regularisation: f64,
    problem: &Problem<'_>,
    response: &Response,
    context: &Context<'_>,
) -> Result<Command> {
    let attempt = |step: &Command| -> Result<_> {
        let command = context.gate.project(&(context.command + step))?;
        let (step, field) = (&command - context.command, context.model.field(&command));
        let scaled = response.scaled(&step);
        Ok((context.layout.contrast(&field) + regularisation * dot(&scaled, &scaled), step, field))
    };
    let promised = problem.cost_at(regularisation);
    let (mut best, mut damping) = (attempt(&linear)?, 0.0);
    for _ in 0..ROUNDS {
        let (cost, step, field) = &best;
        if *cost < (1.0 + NEGLIGIBLE) * promised {
            break;
        }
        let here = response.with_jacobian(context.model.jacobian_operator(&(context.command + step)));
        let slope = plus(here.slope(field, context), regularisation, &response.scaled(step));
        let curvature = |change: &[f64]| plus(here.curvature(change, context), regularisation + damping, change);
        let change = response.in_nm(&linalg::conjugate_gradients(slope, curvature, <[f64]>::to_vec, LIMITS));
        let mut trial = attempt(&(step - &change))?;
        if trial.0 > *cost {
            (trial, damping) = (attempt(&(step - &(&change * 0.5)))?, 4.0 * damping + regularisation);
        }
        let gain = 1.0 - trial.0 / cost;
        if gain > 0.0 {
            best = trial;
        }
        if (0.0..NEGLIGIBLE).contains(&gain) {
            break;
        }
    }
    Ok(best.1)
}
