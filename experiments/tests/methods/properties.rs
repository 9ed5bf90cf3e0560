use std::sync::Arc;

use darkhole_core::contract::Toy;
use darkhole_core::*;
use darkhole_linalg as linalg;
use proptest::prelude::*;

use crate::stand::{Stand, distance, plugin, seeded};

const FILTERS: [&str; 4] = [
    "Kalman()",
    "Kalman(passes: 3, process_noise: Constant())",
    "Iekf(learn: [Gains, Registration])",
    "IntensityEkf()",
];

/// For each iteration: the pairs, and log₁₀ of the probe's height and of the step's.
fn iterations() -> impl Strategy<Value = Vec<(usize, f64, f64)>> {
    prop::collection::vec((0..3usize, -2.0..1.0, -3.0..0.5), 1..5)
}

fn advance(stand: &mut Stand, number: usize, (pairs, probe, step): (usize, f64, f64)) -> Vec<Frame> {
    stand.command = &stand.command + &stand.shape(30 + number, 10f64.powf(step));
    let probes: Vec<_> = (0..pairs).map(|pair| stand.shape(3 * number + pair, 10f64.powf(probe))).collect();
    stand.pairs(&probes)
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn the_covariance_stays_symmetric_and_positive(
        filter in 0..FILTERS.len(), seed in 0..1000u64, missing_share in 0.0..0.5, iterations in iterations(),
    ) {
        let mut stand = Stand::new(Toy::layout(1), seed);
        stand.bench.missing_share = missing_share;
        let mut filter = plugin::<dyn Estimator>(FILTERS[filter], &stand.setup);
        for (number, iteration) in iterations.into_iter().enumerate() {
            let frames = advance(&mut stand, number, iteration);
            let covariance = filter.update(&stand.context(), &frames).unwrap().covariance.unwrap();
            prop_assert!(covariance.matrix() == covariance.matrix().transpose());
            let (values, _) = linalg::eigen(covariance.matrix()).unwrap();
            prop_assert!(values[values.len() - 1] > -1e-9 * values[0], "{values:?}");
        }
    }

    #[test]
    fn work_done_during_the_exposure_changes_no_number(
        filter in 0..FILTERS.len(), seed in 0..1000u64, misses_pixels: bool, iterations in iterations(),
    ) {
        let mut stand = Stand::new(Toy::layout(1), seed);
        stand.bench.missing_share = if misses_pixels { 0.1 } else { 0.0 };
        let [mut early, mut late] = [0, 1].map(|_| plugin::<dyn Estimator>(FILTERS[filter], &stand.setup));
        for (number, iteration) in iterations.into_iter().enumerate() {
            let frames = advance(&mut stand, number, iteration);
            let shots: Vec<Shot> = frames.iter().map(|frame| frame.shot.clone()).collect();
            early.prepare(&stand.context(), &shots).unwrap();
            let [early, late] = [&mut early, &mut late].map(|filter| filter.update(&stand.context(), &frames).unwrap());
            prop_assert_eq!((early.field, early.variance), (late.field, late.variance));
        }
    }
}

#[test]
fn a_saved_filter_carries_over_to_another_basis() {
    for text in FILTERS {
        let mut stand = Stand::new(Toy::layout(1), 3);
        let [mut unbroken, mut resumed] = [0, 1].map(|_| plugin::<dyn Estimator>(text, &stand.setup));
        let frames = advance(&mut stand, 0, (1, 0.0, -1.0));
        unbroken.update(&stand.context(), &frames).unwrap();

        // Uneven gains leave the span of the fields as it is, but turn the basis within it.
        let (model, rows) = (&stand.setup.model, 2 * stand.layout().samples());
        let uneven = stand.jacobian.values().iter().enumerate().map(|(at, value)| value * (1 + at / rows % 2) as f64);
        let basis = Arc::clone(Jacobian::new(stand.layout(), uneven.collect()).basis().unwrap());
        assert!(basis.band_matrix(0).col(0) != stand.jacobian.basis().unwrap().band_matrix(0).col(0));
        let other = Arc::new(model.jacobian(&Command::flat(stand.command.len())).with_basis(basis));
        let in_other_basis = |stand: &Stand, work: &mut dyn FnMut(&Context<'_>)| {
            work(&Context::new(&stand.setup.model, &other, &stand.gate, &stand.command, stand.contrast));
        };
        in_other_basis(&stand, &mut |context| resumed.restore(context, &unbroken.save()).unwrap());

        let frames = advance(&mut stand, 1, (1, 0.0, -1.0));
        let wanted = unbroken.update(&stand.context(), &frames).unwrap();
        in_other_basis(&stand, &mut |context| {
            let got = resumed.update(context, &frames).unwrap();
            let errors = [
                distance(&linalg::split_parts(&got.field), &linalg::split_parts(&wanted.field)),
                distance(&got.variance, &wanted.variance),
            ];
            assert!(errors.iter().all(|&error| error < 1e-2), "{text}: {errors:?}");
        });
    }
}

#[test]
fn a_filter_that_was_saved_without_bins_goes_on_without_them() {
    let mut layout = Toy::layout(1);
    layout.camera.pixels_per_lambda_d = 4.0;
    let mut stand = Stand::new(layout, 3);
    let [mut unbroken, mut resumed, mut binned] = [false, true, true]
        .map(|bins| plugin::<dyn Estimator>(&format!("IntensityEkf(bin_pixels: {bins})"), &stand.setup));
    let frames = advance(&mut stand, 0, (1, 0.0, -1.0));
    unbroken.update(&stand.context(), &frames).unwrap();
    binned.update(&stand.context(), &frames).unwrap();
    resumed.restore(&stand.context(), &unbroken.save()).unwrap();

    let frames = advance(&mut stand, 1, (1, 0.0, -1.0));
    let [unbroken, resumed, binned] = [unbroken, resumed, binned]
        .map(|mut filter| filter.update(&stand.context(), &frames).unwrap().incoherent.unwrap().contrast);
    assert_eq!(resumed, unbroken);
    assert_ne!(binned, unbroken);
}
