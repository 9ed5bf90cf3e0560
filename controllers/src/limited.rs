//! The regularised step, within the mirrors' limits.

use darkhole_core::{Command, Context, Result};
use darkhole_linalg as linalg;

use crate::problem::Problem;
use crate::response::Response;

/// The most rounds of the search. They resolve powers down to about (2 / rounds)² of the strongest.
const ROUNDS: usize = 300;
/// It ends once the later half of its rounds has gained less than this share of the whole cost. The excess falls as the
/// square of their number, so a third as much is left. It also ends once no more than that could be gained.
const NEGLIGIBLE_GAIN: f64 = 0.05;
/// Its momentum needs some rounds to grow.
const FEWEST_ROUNDS: usize = 20;

/// The step u within the mirrors' limits that minimises contrast + α |u|², given the `free` minimum, which breaks them.
/// The response must regularise all actuators alike.
///
/// It is projected gradient descent with momentum (FISTA), from the nearest safe shape. Actuators with room then make
/// up for those at their limit, as they could not if the step were clipped.
pub(crate) fn step(
    free: &Command,
    regularisation: f64,
    problem: &Problem<'_>,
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
    let unmoved = cost(&none, &slope_at(&none));
    let mut best = (unmoved, none);
    let mut step = made_safe(free)?;
    let (mut last_goal, mut costs, least) = (None, Vec::new(), problem.cost_at(regularisation));
    for round in 0..ROUNDS {
        let slope = slope_at(&step);
        // The plain descent is linear in the step, so momentum can be added to its goal.
        let goal = &step - &(&slope * (problem.largest_power() + regularisation).recip());
        if cost(&step, &slope) < best.0 {
            best = (cost(&step, &slope), step);
        }
        costs.push(least + best.0);
        // Until it has found a step, the best is none, and says nothing of its progress.
        let has_stalled = round >= FEWEST_ROUNDS
            && costs[round] < least + unmoved
            && costs[round / 2] < (1.0 + NEGLIGIBLE_GAIN) * costs[round];
        if has_stalled || best.0 < NEGLIGIBLE_GAIN / 3.0 * least {
            break;
        }
        let momentum = round as f64 / (round as f64 + 3.0);
        step = made_safe(&(&goal + &(&(&goal - last_goal.as_ref().unwrap_or(&goal)) * momentum)))?;
        last_goal = Some(goal);
    }
    Ok(best.1)
}
