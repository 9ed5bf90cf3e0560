use darkhole_core::contract::Toy;
use darkhole_core::*;
use proptest::prelude::*;

use crate::stand::{Stand, plugin, seeded};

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
