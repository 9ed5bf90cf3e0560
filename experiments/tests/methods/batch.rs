use darkhole_core::contract::{Toy, ToyBench};
use darkhole_core::*;

use crate::stand::{Stand, distance, plugin, run, stage};

fn quiet_stand() -> Stand {
    let mut stand = Stand::new(Toy::layout(1), 2);
    stand.bench.noisy = false;
    stand
}

#[test]
fn it_recovers_a_field_without_noise() {
    let mut stand = quiet_stand();
    stand.contrast = 1.0;
    let frames = stand.pairs(&[0, 1, 2].map(|number| stand.shape(number, 0.02)));
    let estimate = plugin::<dyn Estimator>("Batch()", &stand.setup).update(&stand.context(), &frames).unwrap();
    assert!(distance(&linalg::split_parts(&estimate.field), &linalg::split_parts(&stand.bench.hidden_field)) < 1e-3);
}

#[test]
fn it_is_the_limit_of_a_filter_with_no_prior() {
    let mut stand = Stand::new(Toy::layout(1), 2);
    stand.contrast = 1.0;
    let frames = stand.pairs(&[0, 1, 2].map(|number| stand.shape(number, 2.0)));
    let exact_mirrors = "(actuator_gain: 0, mirror_gain: 0, aberration_rad: 0, phase_rad: 0, offset_pitches: 0)";
    let [batch, filter] =
        ["Batch(probe_error: 0)".to_owned(), format!("Kalman(covariance: PerPixel, mirror_errors: {exact_mirrors})")]
            .map(|text| plugin::<dyn Estimator>(&text, &stand.setup).update(&stand.context(), &frames).unwrap());
    assert!(distance(&linalg::split_parts(&filter.field), &linalg::split_parts(&batch.field)) < 1e-5);
    assert!(distance(&filter.variance, &batch.variance) < 1e-4);
}

#[test]
fn a_quadrature_that_no_probe_reached_is_left_at_zero_and_uncertain() {
    let mut stand = quiet_stand();
    let shape = stand.shape(0, 0.02);
    let frames = stand.pairs(&[shape.clone(), &shape * 2.0]);
    let estimate = plugin::<dyn Estimator>("Batch()", &stand.setup).update(&stand.context(), &frames).unwrap();
    for ((field, variance), probe) in estimate.field.iter().zip(&estimate.variance).zip(stand.jacobian.apply(&shape)) {
        assert!((field * probe.conj()).im.abs() < 1e-6 * (field * probe).norm());
        assert!(*variance >= stand.contrast);
    }
}

#[test]
fn a_pair_made_lopsided_by_the_limits_still_measures_the_field() {
    let mut stand = quiet_stand();
    stand.contrast = 1.0;
    let mut frames = Vec::new();
    for number in 0..3 {
        let shape = stand.shape(number, 0.05);
        let clipped: Command = shape.iter().map(|height| (-height).min(0.01)).collect();
        frames.extend([stand.take(Purpose::Plus(number), &shape), stand.take(Purpose::Minus(number), &clipped)]);
    }
    let estimate = plugin::<dyn Estimator>("Batch()", &stand.setup).update(&stand.context(), &frames).unwrap();
    assert!(distance(&linalg::split_parts(&estimate.field), &linalg::split_parts(&stand.bench.hidden_field)) < 3e-3);
}

#[test]
fn it_refuses_fewer_than_two_pairs_and_names_what_would_work() {
    let setup = Toy::setup(Toy::layout(1), 1);
    for probes in ["SincCos(pairs: 1)", "SingleFrame()"] {
        let stages = vec![stage(&setup, [probes, "Batch()", "StrokeMin()"], 1)];
        let error = run(&setup, Box::new(ToyBench::new(&setup)), stages).err().unwrap();
        assert_eq!(error.kind(), ErrorKind::Input);
        assert!(error.to_string().contains("`estimator: IntensityEkf()`"), "{error}");
    }
}
