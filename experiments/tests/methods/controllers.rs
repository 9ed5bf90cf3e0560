use darkhole_core::contract::Toy;
use darkhole_core::*;
use darkhole_linalg::{self as linalg, Cholesky, Mat};
use proptest::prelude::*;

use crate::stand::{Stand, distance, plugin, seeded};

fn step_of(controller: &str, stand: &Stand, estimate: &Estimate) -> Command {
    plugin::<dyn Controller>(controller, &stand.setup).step(&stand.context(), estimate).unwrap()
}

/// The contrast after `step`, to first order.
fn contrast_after(step: &Command, stand: &Stand, estimate: &Estimate) -> f64 {
    let field: Vec<_> =
        estimate.field.iter().zip(stand.jacobian.apply(step)).map(|(field, change)| field + change).collect();
    stand.layout().contrast(&field)
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn no_smaller_stroke_reaches_the_same_target(seed in 0..1000u64, logarithm in -3.0..-0.1f64, bands in 1..3usize) {
        let (stand, share) = (Stand::new(Toy::layout(bands), seed), 10f64.powf(logarithm));
        let estimate = stand.perfect_estimate();
        let step = step_of(&format!("StrokeMin(target: Share({share}), least_log_regularisation: -9)"), &stand, &estimate);
        let target = share * stand.layout().contrast(&estimate.field);
        prop_assert!((contrast_after(&step, &stand, &estimate) / target - 1.0).abs() < 1e-2);
        // The problem is convex, so a rival near the step would exist if any did.
        for number in 0..20 {
            let other = &step + &stand.shape(number, step.rms_nm() * 0.02 * (number % 5) as f64);
            let rival = &other * (0.99 * step.rms_nm() / other.rms_nm());
            prop_assert!(contrast_after(&rival, &stand, &estimate) > contrast_after(&step, &stand, &estimate));
        }
    }
}

#[test]
fn conjugation_solves_the_weighted_normal_equations() {
    let mut layout = Toy::layout(2);
    layout.bands[1].weight = 3.0;
    layout.hole.iter_mut().for_each(|pixel| pixel.weight = pixel.position.0.abs().powi(2));
    let stand = Stand::new(layout, 4);
    let (estimate, pixels, gamma) = (
        stand.perfect_estimate(),
        stand.layout().hole.len(),
        linalg::matrix(stand.jacobian.values(), 2 * stand.layout().samples()),
    );
    let roots: Vec<f64> =
        stand.layout().weights().chunks(pixels).flat_map(|band| band.repeat(2)).map(f64::sqrt).collect();
    let weighted = Mat::from_fn(gamma.nrows(), gamma.ncols(), |row, column| roots[row] * gamma[(row, column)]);
    let field: Vec<f64> = estimate
        .field
        .chunks(pixels)
        .flat_map(linalg::split_parts)
        .zip(&roots)
        .map(|(part, root)| -part * root)
        .collect();
    let mut normal = linalg::gram(weighted.transpose());
    let regularisation = 1e-3 * linalg::eigen(normal.as_ref()).unwrap().0[0];
    (0..normal.nrows()).for_each(|index| normal[(index, index)] += regularisation);
    let expected = Cholesky::new(normal.as_ref()).unwrap().solve(&linalg::apply(weighted.transpose(), &field));

    assert!(distance(&step_of("Efc(log_regularisation: Fixed(-3))", &stand, &estimate), &expected) < 1e-3);
    let mut scheduled = plugin::<dyn Controller>("Efc(log_regularisation: Schedule([-1, -3]))", &stand.setup);
    let errors = [0, 1, 7].map(|iteration| {
        let mut context = stand.context();
        context.iteration = iteration;
        distance(&scheduled.step(&context, &estimate).unwrap(), &expected)
    });
    assert!(errors[0] > 0.1 && errors[1] < 1e-3 && errors[2] < 1e-3, "{errors:?}");
}

#[test]
fn a_dim_actuator_pays_less_for_its_stroke() {
    let stand = Stand::new(Toy::layout(1), 4);
    let (estimate, light) = (stand.perfect_estimate(), stand.jacobian.actuator_contrasts(stand.layout()));
    let step = step_of("Efc(log_regularisation: Fixed(-3), dim_actuator_price: 0.05)", &stand, &estimate);
    // At the minimum of contrast + Σ α u², each actuator's slope of the contrast is −α u.
    let left: Vec<_> =
        estimate.field.iter().zip(stand.jacobian.apply(&step)).map(|(field, more)| field + more).collect();
    let slopes = stand.jacobian.adjoint(&left);
    let typical = linalg::dot(&light, &light) / light.iter().sum::<f64>();
    let paid: Vec<f64> = step.iter().zip(&light).map(|(nm, light)| -nm * (0.05 + 0.95 * light / typical)).collect();
    let alike: Vec<f64> = step.iter().map(|nm| -nm).collect();
    let misfit = |paid: &[f64]| {
        let regularisation = linalg::dot(&slopes, paid) / linalg::dot(paid, paid);
        distance(&paid.iter().map(|paid| regularisation * paid).collect::<Vec<_>>(), &slopes)
    };
    assert!(misfit(&paid) < 1e-3 && misfit(&alike) > 0.1, "{}, {}", misfit(&paid), misfit(&alike));
}

#[test]
fn steps_are_bolder_while_the_actuators_are_being_learned() {
    let stand = Stand::new(Toy::layout(1), 6);
    let [plain, learning] = [false, true].map(|learns| {
        let mut estimate = stand.perfect_estimate();
        (estimate.learns_actuators, estimate.model_error) = (learns, Some(1.0));
        contrast_after(&step_of("Efc()", &stand, &estimate), &stand, &estimate)
    });
    assert!(learning < 0.7 * plain, "{learning:e} against {plain:e}");
}

#[test]
fn the_first_step_from_a_dug_shape_is_the_cautious_one_that_ends_a_stage() {
    let mut stand = Stand::new(Toy::layout(1), 6);
    let estimate = stand.perfect_estimate();
    let from_flat = step_of("Efc()", &stand, &estimate).rms_nm();
    stand.command = stand.shape(1, 1e-3);
    let mut ending = stand.context();
    ending.spare_iterations = 0;
    let last = plugin::<dyn Controller>("Efc()", &stand.setup).step(&ending, &estimate).unwrap();
    assert_eq!(step_of("Efc()", &stand, &estimate), last);
    assert!(last.rms_nm() < 0.9 * from_flat, "{} against {from_flat}", last.rms_nm());
}

#[test]
fn a_target_out_of_reach_gets_a_modest_step_that_helps() {
    let mut layout = Toy::layout(1);
    layout.mirrors.truncate(1);
    let stand = Stand::new(layout, 5);
    // Half of this is an amplitude error, which one mirror cannot cancel on both sides.
    let mut estimate = stand.perfect_estimate();
    estimate.field.iter_mut().for_each(|field| *field *= Complex64::new(1.0, 1.0));
    let step = step_of("StrokeMin(target: Contrast(1e-20))", &stand, &estimate);
    let left = contrast_after(&step, &stand, &estimate) / stand.layout().contrast(&estimate.field);
    assert!((0.45..0.55).contains(&left) && step.peak_nm() < 10.0, "{left}, {} nm", step.peak_nm());
}

#[test]
fn a_target_already_met_moves_nothing() {
    let stand = Stand::new(Toy::layout(1), 5);
    assert_eq!(step_of("StrokeMin(target: Contrast(1e-3))", &stand, &stand.perfect_estimate()).peak_nm(), 0.0);
}

/// The least contrast within the limits, by gradient descent with momentum on a stiff penalty.
fn best_within(height_nm: f64, neighbour_nm: f64, stand: &Stand, estimate: &Estimate) -> f64 {
    let touch =
        |&(a, b): &(usize, usize)| a / 144 == b / 144 && (a % 12).abs_diff(b % 12) < 2 && (a / 12).abs_diff(b / 12) < 2;
    let neighbours: Vec<_> = (0..288).flat_map(|a| (0..a).map(move |b| (a, b))).filter(touch).collect();
    let largest =
        linalg::eigen(linalg::gram(linalg::matrix(stand.jacobian.values(), 2 * stand.layout().samples())).as_ref())
            .unwrap()
            .0[0];
    let (mut step, mut last) = (Command::flat(288), Command::flat(288));
    for round in 0..4000 {
        let ahead = &step + &(&(&step - &last) * (round as f64 / (round as f64 + 3.0)));
        let field: Vec<_> =
            estimate.field.iter().zip(stand.jacobian.apply(&ahead)).map(|(field, change)| field + change).collect();
        let mut slope = &Command::from(stand.jacobian.adjoint(&field)) * largest.recip();
        for &(a, b) in &neighbours {
            let excess = ahead[a] - ahead[b] - (ahead[a] - ahead[b]).clamp(-neighbour_nm, neighbour_nm);
            (slope[a], slope[b]) = (slope[a] + 10.0 * excess, slope[b] - 10.0 * excess);
        }
        let next =
            (&ahead - &(&slope * (1.0 / 130.0))).iter().map(|height| height.clamp(-height_nm, height_nm)).collect();
        last = std::mem::replace(&mut step, next);
    }
    contrast_after(&step, stand, estimate)
}

#[test]
fn a_step_within_the_limits_is_near_the_best_that_they_allow() {
    let free = Stand::new(Toy::layout(1), 6);
    let estimate = free.perfect_estimate();
    let wanted = step_of("Efc()", &free, &estimate);
    for (height, neighbour) in [(0.3, 10.0), (0.3, 0.35), (10.0, 0.3)] {
        let (mut layout, limits) = (Toy::layout(1), (height * wanted.peak_nm(), neighbour * wanted.peak_nm()));
        layout.mirrors.iter_mut().for_each(|mirror| (mirror.max_height_nm, mirror.max_neighbour_nm) = limits);
        let limited = Stand::new(layout, 6);
        let best = best_within(limits.0, limits.1, &limited, &estimate);
        let clipped = contrast_after(&limited.gate.admit(&wanted).unwrap(), &limited, &estimate);
        for controller in ["StrokeMin()", "Efc()"] {
            let step = step_of(controller, &limited, &estimate);
            assert!(distance(&limited.gate.admit(&step).unwrap(), &step) < 1e-6);
            let unevenly_priced = controller.replace("()", "(dim_actuator_price: 0.01)");
            assert_eq!(step, step_of(&unevenly_priced, &limited, &estimate));
            let reached = contrast_after(&step, &limited, &estimate);
            assert!(
                reached < 1.15 * best && reached < clipped,
                "{controller} {limits:?}: {reached:e}, {best:e}, {clipped:e}"
            );
        }
    }
}

#[test]
fn live_actuators_make_up_for_dead_and_tied_ones() {
    let mut layout = Toy::layout(1);
    layout.mirrors.iter_mut().for_each(|mirror| (mirror.dead, mirror.tied) = (vec![65, 53], vec![vec![77, 78]]));
    let stand = Stand::new(layout, 6);
    let estimate = stand.perfect_estimate();
    let step = step_of("Efc(log_regularisation: Fixed(-7))", &stand, &estimate);
    assert!(stand.gate.allows(&step) && contrast_after(&step, &stand, &estimate) < 1e-4 * stand.contrast);
}

#[test]
fn a_later_stages_schedule_begins_with_its_first_entry() {
    let stand = Stand::new(Toy::layout(1), 1);
    let (mut context, estimate) = (stand.context(), stand.perfect_estimate());
    context.iteration = 7;
    let step = |settings: &str| {
        plugin::<dyn Controller>(&format!("Efc(log_regularisation: {settings})"), &stand.setup)
            .step(&context, &estimate)
    };
    assert_eq!(step("Schedule([-1, -5])").unwrap(), step("Fixed(-1)").unwrap());
}
