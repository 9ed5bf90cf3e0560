use darkhole_core::contract::{Toy, ToyBench};
use darkhole_core::*;
use darkhole_linalg as linalg;

use crate::stand::{Stand, distance, median, plugin, run, simulate, small_lyot, stage};

/// For probes that are just as the model says.
const EXACT: &str = "Batch(probe_error: 0)";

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
    let estimate = plugin::<dyn Estimator>(EXACT, &stand.setup).update(&stand.context(), &frames).unwrap();
    assert!(distance(&linalg::split_parts(&estimate.field), &linalg::split_parts(&stand.bench.hidden_field)) < 1e-3);
}

#[test]
fn it_is_the_limit_of_a_filter_with_no_prior() {
    // Batch takes photon noise from the frames and a filter from its prediction, so here read noise is all that counts.
    let mut layout = Toy::layout(1);
    (layout.camera.peak_counts_per_s, layout.camera.read_noise_counts) = (1e20, 1e11);
    let mut stand = Stand::new(layout, 2);
    stand.contrast = 1.0;
    let frames = stand.pairs(&[0, 1, 2].map(|number| stand.shape(number, 2.0)));
    let [batch, filter] = [
        "Batch(probe_error: 0, relinearise_nm: None)",
        "Kalman(covariance: PerPixel, measurement_noise: Constant, adapt: false)",
    ]
    .map(|text| plugin::<dyn Estimator>(text, &stand.setup).update(&stand.context(), &frames).unwrap());
    let apart = distance(&linalg::split_parts(&filter.field), &linalg::split_parts(&batch.field));
    assert!(apart < 1e-5, "{apart}");
    assert!(distance(&filter.variance, &batch.variance) < 1e-4);
}

#[test]
fn a_quadrature_that_no_probe_reached_is_left_at_zero_and_uncertain() {
    let mut stand = quiet_stand();
    let shape = stand.shape(0, 0.02);
    let frames = stand.pairs(&[shape.clone(), &shape * 2.0]);
    let mut linear = plugin::<dyn Estimator>("Batch(probe_error: 0, relinearise_nm: None)", &stand.setup);
    let estimate = linear.update(&stand.context(), &frames).unwrap();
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
    let estimate = plugin::<dyn Estimator>(EXACT, &stand.setup).update(&stand.context(), &frames).unwrap();
    assert!(distance(&linalg::split_parts(&estimate.field), &linalg::split_parts(&stand.bench.hidden_field)) < 3e-3);
}

#[test]
fn an_unprobed_frame_takes_the_mirrors_gain_out_of_the_estimate() {
    let (mut stand, mut correction) = (quiet_stand(), MirrorCorrection::none(144));
    correction.gains.fill(0.7);
    stand.bench.truth = stand.bench.truth.corrected(&[correction.clone(), correction]).unwrap();
    let mut frames = stand.pairs(&[0, 1, 2, 3].map(|number| stand.shape(number, 2.0)));
    frames.push(stand.take(Purpose::Unprobed, &Command::flat(288)));
    let [measured, modelled] =
        ["Batch(probe_error: 0.1)", "Batch(probe_error: 0.1, measure_probes: false)"].map(|text| {
            let estimate = plugin::<dyn Estimator>(text, &stand.setup).update(&stand.context(), &frames).unwrap();
            // Pixels that are ill conditioned would blur the comparison.
            median(
                estimate
                    .field
                    .iter()
                    .zip(&stand.bench.hidden_field)
                    .map(|(found, real)| (found / real - 1.0).norm())
                    .collect(),
            )
        });
    assert!(measured < 0.03 && modelled > 0.25, "{measured} {modelled}");
}

#[test]
fn probes_that_differ_by_less_than_their_error_do_not_make_up_the_second_quadrature() {
    let mut stand = quiet_stand();
    let first = stand.shape(0, 2.0);
    let mut frames = stand.pairs(&[first.clone(), &first + &stand.shape(1, 0.02)]);
    // The source flickers, which plain least squares would take for a huge field.
    frames[2].contrast.iter_mut().for_each(|contrast| *contrast *= 1.05);
    let estimate = plugin::<dyn Estimator>("Batch()", &stand.setup).update(&stand.context(), &frames).unwrap();
    assert!(stand.layout().contrast(&estimate.field) < 0.7e-5);
    assert!(estimate.variance.iter().all(|&variance| variance >= stand.contrast));
}

#[test]
fn it_finds_the_offset_between_two_mirrors_and_digs_the_deeper_for_it() {
    let (setup, mut offset) = (Toy::setup(Toy::layout(1), 3), MirrorCorrection::none(144));
    offset.offset_pitches = (0.5, -0.3);
    let [fitted, plain] = ["Batch()", "Batch(fit_offsets: false)"].map(|estimator| {
        let mut bench = ToyBench::new(&setup);
        bench.truth = bench.truth.corrected(&[MirrorCorrection::none(144), offset.clone()]).unwrap();
        let stages = vec![stage(&setup, ["SincCos(pairs: 2, mirror: 0)", estimator, "Efc()"], 8)];
        run(&setup, Box::new(bench), stages).unwrap()
    });
    let [probing, other] =
        [0, 1].map(|mirror| fitted.last_estimate().corrections.as_ref().unwrap()[mirror].offset_pitches);
    // The hole lies along x, and says little about y.
    assert!(probing == (0.0, 0.0) && (other.0 - 0.5).abs() < 0.03 && (other.1 + 0.3).abs() < 0.2, "{other:?}");
    assert!(fitted.last_contrast() < plain.last_contrast() / 10.0, "{:?}", [fitted.contrasts(), plain.contrasts()]);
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

#[test]
fn the_widest_probe_error_raises_the_variance_and_still_finds_the_field() {
    let mut stand = quiet_stand();
    let frames = stand.pairs(&[0, 1, 2].map(|number| stand.shape(number, 0.5)));
    let estimate =
        plugin::<dyn Estimator>("Batch(probe_error: 2)", &stand.setup).update(&stand.context(), &frames).unwrap();
    let apart = distance(&linalg::split_parts(&estimate.field), &linalg::split_parts(&stand.bench.hidden_field));
    assert!(apart < 0.6, "{apart}");
    assert!(estimate.field.iter().zip(&estimate.variance).all(|(field, variance)| *variance >= 4.0 * field.norm_sqr()));
}

#[test]
fn it_fits_the_beams_smooth_phase_and_so_digs_through_low_orders() {
    let bench = "surface_error_nm: 12, spectrum_cycles: (0.5, 20), offset_error_pitches: 0";
    for seed in 1..=3 {
        let [fitted, plain] = ["Batch()", "Batch(fit_offsets: false)"].map(|batch| {
            simulate(&small_lyot(seed, "", ""), bench, ["SincCos(pairs: 3)", batch, "Efc()"], 10).last_contrast()
        });
        assert!(fitted < plain / 2.0, "{fitted:e} against {plain:e}");
    }
}
