//! The regularised step, within the mirrors' limits.

use darkhole_core::{Command, Context, Result};
use darkhole_linalg as linalg;

use crate::response::Response;

/// The rounds of the search. They resolve powers down to about (2 / rounds)² of the strongest.
const ROUNDS: usize = 300;

/// The step u within the mirrors' limits that minimises contrast + α |u|², given the `free` minimum, which breaks them.
/// The response must regularise all actuators alike.
///
/// It is projected gradient descent with momentum (FISTA), from the nearest safe shape. Actuators with room then make
/// up for those at their limit, as they could not if the step were clipped.
pub(crate) fn step(
    free: &Command,
    regularisation: f64,
    largest_power: f64,
    response: &Response,
    context: &Context<'_>,
) -> Result<Command> {
    let made_safe =
        |step: &Command| -> Result<_> { Ok(&context.gate.project(&(context.command + step))? - context.command) };
    // The cost is a parabola about the free step, whose slope at u is (curvature + α)(u − free).
    let slope_at = |step: &Command| {
        let departure = step - free;
        &Command::from(response.curvature(&departure, context)) + &(&departure * regularisation)
    };
    let cost = |step: &Command, slope: &Command| linalg::dot(&(step - free), slope);
    let none = Command::flat(free.len());
    let mut best = (cost(&none, &slope_at(&none)), none);
    let mut step = made_safe(free)?;
    let mut last_goal = None;
    for round in 0..ROUNDS {
        let slope = slope_at(&step);
        // The plain descent is linear in the step, so momentum can be added to its goal.
        let goal = &step - &(&slope * (largest_power + regularisation).recip());
        if cost(&step, &slope) < best.0 {
            best = (cost(&step, &slope), step);
        }
        let momentum = round as f64 / (round as f64 + 3.0);
        step = made_safe(&(&goal + &(&(&goal - last_goal.as_ref().unwrap_or(&goal)) * momentum)))?;
        last_goal = Some(goal);
    }
    Ok(best.1)
}
