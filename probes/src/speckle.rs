//! A probe of random speckle.
//!
//! Its light comes from the whole pupil, so its product with the star's field has finer detail than either, and one pair
//! shows nearly all of the field to an estimator that fits the pixels together. It also takes the least stroke.

use darkhole_core::{Command, Complex64, Context};
use darkhole_linalg as linalg;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

/// The mirrors light the far side of a hole least. Each of these rounds of descent evens that out further.
const ROUNDS: usize = 3;

/// Heights that light the hole evenly in this band, at random phases.
pub(crate) fn shape(band: usize, random: &mut ChaCha8Rng, context: &Context<'_>) -> Command {
    let phasor = |_| Complex64::cis(random.random_range(0.0..std::f64::consts::TAU));
    let mut wanted: Vec<Complex64> = (0..context.layout.hole.len()).map(phasor).collect();
    let mut shape = Command::flat(context.command.len());
    for _ in 0..ROUNDS {
        let mut direction: Command = context.jacobian.adjoint_product(&wanted, band).iter().map(|sum| sum.re).collect();
        context.gate.follow_ties(&mut direction);
        let field = context.jacobian.apply_in_band(&direction, band);
        let power: f64 = field.iter().map(Complex64::norm_sqr).sum();
        let stride = linalg::dot(&direction, &direction) / power.max(f64::MIN_POSITIVE);
        wanted.iter_mut().zip(field).for_each(|(wanted, field)| *wanted -= stride * field);
        shape = &shape + &(&direction * stride);
    }
    shape
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use darkhole_core::Gate;
    use darkhole_core::contract::Toy;
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn it_lights_the_near_and_far_side_of_the_hole_alike_and_keeps_to_the_ties() {
        let mut layout = Toy::layout(1);
        (layout.mirrors[0].dead, layout.mirrors[1].tied) = (vec![65], vec![vec![77, 78]]);
        let (gate, flat) = (Gate::new(&layout, None).unwrap(), Command::flat(layout.actuators()));
        let model = Toy::setup(layout, 1).model;
        let jacobian = Arc::new(model.jacobian(&flat));
        let context = Context::new(&model, &jacobian, &gate, &flat, 1e-5);
        let (mut random, mut sides) = (ChaCha8Rng::seed_from_u64(1), [0.0; 2]);
        for _ in 0..20 {
            let shape = shape(0, &mut random, &context);
            assert!(gate.allows(&shape));
            for (sample, pixel) in jacobian.apply(&shape).iter().zip(&model.layout().hole) {
                sides[usize::from(pixel.position.0.abs() > 3.1)] += sample.norm_sqr();
            }
        }
        // Four columns of pixels against three.
        assert!((0.7..1.4).contains(&(sides[0] / 4.0 / (sides[1] / 3.0))), "{sides:?}");
    }
}
