use darkhole_core::contract::Toy;
use darkhole_core::*;

use crate::stand::{Stand, distance, median, plugin, simulate, small_lyot};

fn shapes(text: &str, stand: &Stand, context: &Context<'_>) -> Vec<Command> {
    let shape = |probe| match probe {
        Probe::Pair(shape) | Probe::Single(shape) => shape,
        other => panic!("{other:?}"),
    };
    plugin::<dyn ProbeStrategy>(text, &stand.setup).plan(context).unwrap().into_iter().map(shape).collect()
}

/// For each pixel, |sin| of the angle between two probes' fields.
fn quadrature(stand: &Stand, first: &Command, second: &Command) -> Vec<f64> {
    let fields = stand.jacobian.apply(first).into_iter().zip(stand.jacobian.apply(second));
    fields.map(|(a, b)| (a.conj() * b).arg().sin().abs()).collect()
}

#[test]
fn sinc_cos_lights_every_pixel_and_turns_a_quarter_between_iterations() {
    let stand = Stand::new(Toy::layout(1), 1);
    let mut context = stand.context();
    let first = shapes("SincCos(contrast: 1e-6)", &stand, &context).remove(0);
    context.iteration = 1;
    let second = shapes("SincCos(contrast: 1e-6)", &stand, &context).remove(0);
    let field = stand.jacobian.apply(&first);
    assert!((stand.layout().contrast(&field) / 1e-6 - 1.0).abs() < 1e-9);
    assert!(field.iter().all(|sample| (2e-7..3e-6).contains(&sample.norm_sqr())));
    assert!(quadrature(&stand, &first, &second).iter().all(|&sine| sine > 0.9));
}

#[test]
fn a_probes_brightness_follows_the_hole_but_stays_linear() {
    let mut stand = Stand::new(Toy::layout(1), 1);
    let heights = [1e-8, 1e-6, 1.0].map(|contrast| {
        stand.contrast = contrast;
        shapes("SincCos()", &stand, &stand.context())[0].peak_nm()
    });
    assert!((heights[1] / heights[0] - 10.0).abs() < 0.3);
    assert!(4.0 * std::f64::consts::PI * heights[2] / 600.0 < 0.61);
}

#[test]
fn single_actuator_pokes_differ_in_phase_and_avoid_dead_actuators() {
    let mut layout = Toy::layout(1);
    layout.mirrors.iter_mut().for_each(|mirror| mirror.dead = vec![65, 66, 77, 78]);
    let stand = Stand::new(layout, 1);
    let pokes = shapes("SingleActuator(pairs: 2)", &stand, &stand.context());
    assert!(
        pokes.iter().all(|poke| poke.iter().filter(|height| **height != 0.0).count() == 1 && stand.gate.allows(poke))
    );
    assert!(median(quadrature(&stand, &pokes[0], &pokes[1])) > 0.8);
}

#[test]
fn control_shape_is_the_last_step_or_its_sum_on_one_mirror() {
    let stand = Stand::new(Toy::layout(1), 1);
    let (step, mut context) = (stand.shape(1, 1.0), stand.context());
    context.last_step = Some(&step);
    let unit = |shape: &Command| shape * shape.rms_nm().recip();
    assert!(distance(&unit(&shapes("ControlShape()", &stand, &context)[0]), &unit(&step)) < 1e-12);
    let sum: Command = (0..288).map(|index| if index < 144 { 0.0 } else { step[index] + step[index - 144] }).collect();
    assert!(
        distance(&unit(&shapes("ControlShape(collapse_onto_mirror: 1)", &stand, &context)[0]), &unit(&sum)) < 1e-12
    );
}

/// The filter's variance and its true squared error after the first pair.
fn left_by_one_pair(probes: &str, seed: u64) -> [f64; 2] {
    let mut stand = Stand::new(Toy::layout(1), seed);
    let mut filter = plugin::<dyn Estimator>("Kalman()", &stand.setup);
    let (prior, mut context) = (filter.predict(&stand.context()).unwrap(), stand.context());
    context.prediction = prior.as_ref();
    let frames = stand.pairs(&shapes(probes, &stand, &context));
    let estimate = filter.update(&stand.context(), &frames).unwrap();
    let errors =
        estimate.field.iter().zip(stand.perfect_estimate().field).map(|(found, real)| (found - real).norm_sqr());
    [stand.layout().mean(estimate.variance.iter().copied()), stand.layout().mean(errors)]
}

#[test]
fn a_pair_from_the_side_or_an_optimal_one_leaves_far_less_unknown_than_one_in_the_middle() {
    // The search starts from random shapes, and what it leaves scatters by twice its lead over the side.
    let summed = |probes| {
        let each = (1..=60).map(|seed| left_by_one_pair(probes, seed));
        each.fold([0.0; 2], |sums, left| [sums[0] + left[0], sums[1] + left[1]])
    };
    let [middle, aside, optimal] =
        ["SincCos(contrast: 1e-5, centre_diameters: (0, 0))", "SincCos(contrast: 1e-5)", "Optimal(contrast: 1e-5)"]
            .map(summed);
    for kind in 0..2 {
        assert!(aside[kind].max(optimal[kind]) < 0.5 * middle[kind], "{middle:?}, {aside:?}, {optimal:?}");
    }
    assert!(optimal[0] < aside[0], "{aside:?}, {optimal:?}");
}

#[test]
fn a_pair_lights_both_halves_of_a_hole_behind_a_vortex() {
    let trace = simulate(
        &small_lyot(1, "", "peak_counts_per_s: 1e12"),
        "start_contrast: 1e-9",
        ["SincCos(contrast: 1e-5)", "Kalman()", "Efc()"],
        1,
    );
    let layout = small_lyot(1, "", "").model.layout().clone();
    let [left, right] = [-1.0, 1.0].map(|side| {
        let in_half =
            trace.frames[1].contrast.iter().zip(&layout.hole).filter(|(_, pixel)| pixel.position.0 * side > 0.0);
        in_half.map(|(contrast, _)| contrast).sum::<f64>()
    });
    assert!((0.5..2.0).contains(&(left / right)), "{left:e} and {right:e}");
}

#[test]
fn single_frame_takes_pairs_to_warm_up_and_when_the_filter_is_lost() {
    let stand = Stand::new(Toy::layout(1), 1);
    let mut prior = plugin::<dyn Estimator>("IntensityEkf()", &stand.setup).predict(&stand.context()).unwrap().unwrap();
    let mut probes = plugin::<dyn ProbeStrategy>("SingleFrame(search_steps: 0)", &stand.setup);
    let took_a_pair = [(0, 1.0), (1, 1.0), (2, 1.0), (3, 9.0), (4, 1.2)].map(|(iteration, consistency)| {
        prior.consistency = Some(consistency);
        let mut context = stand.context();
        (context.prediction, context.iteration) = (Some(&prior), iteration);
        matches!(probes.plan(&context).unwrap()[..], [Probe::Pair(_)])
    });
    assert_eq!(took_a_pair, [true, true, false, true, false]);
}

#[test]
fn optimal_designs_its_probe_whatever_basis_the_jacobian_has() {
    let mut stand = Stand::new(Toy::layout(1), 1);
    let frames = stand.pairs(&[stand.shape(0, 5.0)]);
    let estimate = plugin::<dyn Estimator>("Kalman()", &stand.setup).update(&stand.context(), &frames).unwrap();
    let plan = |jacobian: &std::sync::Arc<Jacobian>, prediction: &Estimate| {
        let mut context = stand.context();
        (context.jacobian, context.prediction) = (jacobian, Some(prediction));
        shapes("Optimal()", &stand, &context).remove(0)
    };
    let copy = || Jacobian::new(stand.layout(), stand.jacobian.values().to_vec());
    let rows = 2 * stand.layout().samples();
    let uneven = stand.jacobian.values().iter().enumerate().map(|(at, value)| value * (1 + at / rows % 2) as f64);
    let other_basis = Jacobian::new(stand.layout(), uneven.collect()).basis().unwrap().clone();
    assert!(other_basis != *stand.jacobian.basis().unwrap());

    let designed = plan(&stand.jacobian, &estimate);
    for jacobian in [copy(), copy().with_basis(other_basis)] {
        assert!(distance(&plan(&jacobian.into(), &estimate), &designed) < 1e-6);
    }
    let mut without_covariance = estimate.clone();
    without_covariance.covariance = None;
    assert!(distance(&plan(&stand.jacobian, &without_covariance), &designed) > 0.1);

    let two_bands = Stand::new(Toy::layout(2), 1);
    assert!(two_bands.jacobian.low_rank_in(stand.jacobian.basis().unwrap()).is_err());
}
