use std::sync::Arc;

use darkhole_core::contract::Toy;
use darkhole_core::*;
use darkhole_linalg as linalg;

use crate::stand::{Stand, distance, plugin};

/// The estimate from an unprobed frame and three pairs, without noise and with a strong dark current.
fn estimate(estimator: &str, unprobed_s: f64, probed_s: f64) -> Estimate {
    let mut layout = Toy::layout(1);
    // So many photons that the filters weigh the frames alike, whatever their length.
    (layout.camera.peak_counts_per_s, layout.camera.dark_counts_per_s) = (1e18, 1e12);
    let mut stand = Stand::new(layout, 2);
    stand.bench.noisy = false;
    let mut shots = vec![Shot::new(0, Purpose::Unprobed, Arc::new(stand.command.clone()), unprobed_s)];
    for number in 0..3 {
        let probe = stand.shape(number, 2.0);
        shots.push(Shot::new(0, Purpose::Plus(number), Arc::new(&probe * 1.0), probed_s));
        shots.push(Shot::new(0, Purpose::Minus(number), Arc::new(&probe * -1.0), probed_s));
    }
    let take = |shot: Shot| {
        stand.bench.set_mirrors(&shot.command).unwrap();
        let readout = stand.bench.expose(&shot).unwrap();
        Frame::new(stand.layout(), shot, readout).unwrap()
    };
    let frames: Vec<_> = shots.into_iter().map(take).collect();
    plugin::<dyn Estimator>(estimator, &stand.setup).update(&stand.context(), &frames).unwrap()
}

#[test]
fn exposures_ten_times_apart_give_the_same_noise_free_estimate() {
    for estimator in ["Batch()", "Kalman()", "Kalman(covariance: PerPixel)", "Iekf()", "IntensityEkf()"] {
        let even = estimate(estimator, 1.0, 1.0);
        for (unprobed_s, probed_s) in [(10.0, 1.0), (1.0, 10.0)] {
            let uneven = estimate(estimator, unprobed_s, probed_s);
            let apart = distance(&linalg::split_parts(&uneven.field), &linalg::split_parts(&even.field));
            assert!(apart < 1e-3, "{estimator}: the fields are {apart} apart");
            for (uneven, even) in uneven.incoherent.iter().zip(&even.incoherent) {
                let mut pixels = uneven.contrast.iter().zip(&even.contrast);
                assert!(pixels.all(|(uneven, even)| (uneven - even).abs() < 1e-8), "{estimator}");
            }
        }
    }
}
