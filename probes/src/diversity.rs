//! Phase diversity for a fit of the instrument: random heights on all the actuators.
//!
//! They light the whole camera and show each actuator's gain. The fit knows a probe's own light, so it needs no partner.

use darkhole_core::{Command, Context, Probe};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::brightness;

/// A frame after a step has this many times a pair's light, so that its phase is the probe's wherever the hole is.
const BRIGHTENING: f64 = 3.0;

/// So many single frames, of this mean `contrast` if one is given. A fit that has no frames yet gets as many pairs
/// too, which tell a field from its opposite and let the loop check the bench.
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
    let (contrast, pairs) = (contrast.unwrap_or_else(usual), if is_first { count } else { 0 });
    let probe = |number: usize| {
        let signs: Command = context.command.iter().map(|_| if random.random() { 1.0 } else { -1.0 }).collect();
        let shape = brightness::scaled(signs, contrast, context);
        if number < pairs { Probe::Pair(shape) } else { Probe::Single(shape) }
    };
    (0..pairs + count).map(probe).collect()
}
