//! The regularised step, within the mirrors' limits.

use darkhole_core::linalg;
use darkhole_core::{Command, Context, Result};

use crate::modes::Modes;

/// The rounds of the search for a step within the limits.
const ROUNDS: usize = 240;
/// The pull between the free step and the safe one, as shares of the strongest mode's power. A
/// strong pull settles the strong modes quickly, and weaker ones then settle the rest.
const PULLS: [f64; 3] = [1e-1, 1e-2, 1e-3];

/// Minimises |amplitudes + response × u|² + price × |u|² over all steps u, in nanometres.
pub(crate) fn free_step(modes: &Modes, amplitudes: &[f64], price: f64, context: &Context<'_>) -> Command {
    modes.in_nm(&nearest_minimum(modes, amplitudes, price, &Command::flat(context.command.len())))
}

/// The same over the steps that the gate allows, for modes that price all actuators alike.
///
/// It alternates between the free minimum and the gate's nearest safe shape (the alternating
/// direction method of multipliers). Actuators with room then make up for those at their limit, as
/// they could not if the step were clipped.
pub(crate) fn step(modes: &Modes, amplitudes: &[f64], price: f64, context: &Context<'_>) -> Result<Command> {
    let (none, free) = (Command::flat(context.command.len()), free_step(modes, amplitudes, price, context));
    if context.gate.allows(&(context.command + &free)) {
        return Ok(free);
    }

    let made_safe = |step: &Command| {
        Ok::<_, darkhole_core::Error>(&context.gate.project(&(context.command + step))? - context.command)
    };
    let cost = |step: &Command| {
        let left = left_after(modes, amplitudes, step);
        linalg::dot(&left, &left) + price * linalg::dot(step, step)
    };
    let mut best = (cost(&none), none.clone());
    let (mut safe, mut tension, mut last_pull) = (made_safe(&free)?, none, 1.0);
    for share in PULLS {
        let pull = (share * modes.powers[0]).max(price);
        (tension, last_pull) = (&tension * (last_pull / pull), pull);
        for _ in 0..ROUNDS / PULLS.len() {
            let trial = cost(&safe);
            if trial < best.0 {
                best = (trial, safe.clone());
            }
            let anchor = &(&safe - &tension) * (pull / (price + pull));
            let stretched = &nearest_minimum(modes, amplitudes, price + pull, &anchor) + &tension;
            safe = made_safe(&stretched)?;
            tension = &stretched - &safe;
        }
    }
    Ok(best.1)
}

/// The u that minimises |amplitudes + response × u|² + price × |u − anchor|².
fn nearest_minimum(modes: &Modes, amplitudes: &[f64], price: f64, anchor: &Command) -> Command {
    let mut left = left_after(modes, amplitudes, anchor);
    left.iter_mut().zip(&modes.powers).for_each(|(left, power)| *left /= power + price);
    anchor - &modes.heights(&left).into()
}

fn left_after(modes: &Modes, amplitudes: &[f64], step: &Command) -> Vec<f64> {
    modes.response(step).into_iter().zip(amplitudes).map(|(change, before)| before + change).collect()
}
