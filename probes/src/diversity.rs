//! Phase diversity for a fit of the instrument: random heights on all the actuators.
//!
//! They light the whole camera and show each actuator's gain. The fit knows a probe's own light, so it needs no partner.

use darkhole_core::{Command, Context, Probe};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::brightness;

/// A frame after a step has this many times a pair's light, so that its phase is the probe's wherever the hole is.
const BRIGHTENING: f64 = 3.0;

/// So many single frames, of this mean `contrast` if one is given. A fit that has no frames yet gets pairs, and one more
/// of them: from a pair and a single frame, it takes part of the field for its opposite in about one run of twenty.
pub(crate) fn probes(
    count: usize,
    contrast: Option<f64>,
    is_first: bool,
    seed: u64,
    context: &Context<'_>,
) -> Vec<Probe> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    random.set_stream(context.iteration as u64);
    let usual = || brightness::for_pairs(context) * if is_first { 1.0 } else { BRIGHTENING };
    let contrast = contrast.unwrap_or_else(usual);
    let shape = |_| {
        let signs: Command = context.command.iter().map(|_| if random.random() { 1.0 } else { -1.0 }).collect();
        brightness::scaled(signs, contrast, context)
    };
    (0..count + usize::from(is_first)).map(shape).map(if is_first { Probe::Pair } else { Probe::Single }).collect()
}
