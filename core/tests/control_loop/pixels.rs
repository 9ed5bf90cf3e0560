use std::f64::consts::PI;
use std::sync::Arc;

use darkhole_core::contract::Toy;
use darkhole_core::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use crate::parts::digging;
use crate::rig::Bench;

const SIZE: usize = 80;

/// The pixels that the loop finds missing in this image, all of which is dark hole.
fn missing(counts: Vec<f64>, pixels_per_lambda_d: f64, read_noise_counts: f64) -> Vec<usize> {
    struct Still(Vec<f64>);
    impl Backend for Still {
        fn set_mirrors(&mut self, _: &Command) -> Result<()> {
            Ok(())
        }
        fn expose(&mut self, _: &Shot) -> Result<Readout> {
            Ok(Readout::new(self.0.clone()))
        }
    }
    let mut camera = CameraLayout::new(SIZE, SIZE, pixels_per_lambda_d);
    (camera.read_noise_counts, camera.saturation_counts) = (read_noise_counts, 1e9);
    let hole = (0..SIZE * SIZE).map(|index| HolePixel::new(&camera, index, 1.0)).collect();
    let layout = Layout::new(600.0, vec![MirrorLayout::new(1, 1, 1.0)], camera, hole);
    let shot = Shot::new(0, Purpose::Unprobed, Arc::new(Command::flat(1)), 1.0);
    let frame = Rig::open(Box::new(Still(counts)), &layout).unwrap().take(&layout, &shot).unwrap();
    (0..SIZE * SIZE).filter(|&pixel| frame.contrast[pixel].is_nan()).collect()
}

/// The image through a round pupil of light whose phase at each (x, y) is given, with this mean.
fn image(pixels_per_lambda_d: f64, mean_counts: f64, mut phase: impl FnMut(f64, f64) -> f64) -> Vec<f64> {
    let grid = (0..41 * 41).map(|place| (f64::from(place % 41 - 20) / 41.0, f64::from(place / 41 - 20) / 41.0));
    let pupil: Vec<_> = grid.filter(|(x, y)| x.hypot(*y) <= 0.5).map(|(x, y)| (x, y, phase(x, y))).collect();
    let intensity = |pixel: usize| {
        let (right, up) = ((pixel % SIZE) as f64 / pixels_per_lambda_d, (pixel / SIZE) as f64 / pixels_per_lambda_d);
        pupil
            .iter()
            .map(|(x, y, phase)| Complex64::cis(phase - 2.0 * PI * (right * x + up * y)))
            .sum::<Complex64>()
            .norm_sqr()
    };
    let image: Vec<f64> = (0..SIZE * SIZE).map(intensity).collect();
    let scale = mean_counts * image.len() as f64 / image.iter().sum::<f64>();
    image.iter().map(|value| value * scale).collect()
}

fn speckles(pixels_per_lambda_d: f64, mean_counts: f64) -> Vec<f64> {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let image = image(pixels_per_lambda_d, mean_counts, |_, _| random.random_range(0.0..2.0 * PI));
    image.iter().map(|counts| counts + (counts + 144.0).sqrt() * random.sample::<f64, _>(StandardNormal)).collect()
}

#[test]
fn speckles_and_noise_are_kept_at_any_sampling_and_brightness() {
    for sampling in [1.0, 2.0, 3.0, 4.0, 8.0] {
        for mean_counts in [3.0, 1e6] {
            assert_eq!(missing(speckles(sampling, mean_counts), sampling, 12.0), [0; 0], "{sampling} {mean_counts}");
        }
    }
    assert_eq!(missing(speckles(4.0, 3.0), 4.0, 0.0), [0; 0], "with the read noise left out of the recipe");
}

#[test]
fn a_bright_planet_in_a_black_hole_is_kept_even_beside_a_dead_pixel() {
    for sampling in [2.0, 3.0, 4.0] {
        let mut planet = image(sampling, 1e4, |x, y| 2.0 * PI * 40.0 * (x + y) / sampling);
        planet[40 * SIZE + 41] = f64::NAN;
        assert_eq!(missing(planet, sampling, 0.0), [40 * SIZE + 41]);
    }
}

#[test]
fn single_hits_pairs_and_tracks_are_rejected() {
    let hits = [(7, 9), (30, 12), (31, 12), (50, 40), (51, 41), (52, 42), (53, 43), (54, 44), (20, 70)]
        .map(|(column, row)| row * SIZE + column);
    for (sampling, mean_counts, hit_counts) in [(4.0, 20.0, 300.0), (4.0, 2000.0, 2e4), (2.0, 20.0, 5000.0)] {
        let mut counts = speckles(sampling, mean_counts);
        hits.iter().for_each(|&pixel| counts[pixel] += hit_counts);
        assert_eq!(missing(counts, sampling, 12.0), hits, "{sampling} {mean_counts}");
    }
}

#[test]
fn a_small_blob_is_rejected_where_the_camera_samples_finely() {
    let blob = [(20, 30), (21, 30), (20, 31), (21, 31)].map(|(column, row)| row * SIZE + column);
    let mut counts = speckles(4.0, 20.0);
    blob.iter().for_each(|&pixel| counts[pixel] += 5000.0);
    assert_eq!(missing(counts, 4.0, 12.0), blob);
}

#[test]
fn saturated_and_non_finite_pixels_are_missing() {
    let mut counts = vec![9.9e8; SIZE * SIZE];
    (counts[100], counts[200], counts[300], counts[400]) = (1e9, f64::INFINITY, f64::NEG_INFINITY, f64::NAN);
    assert_eq!(missing(counts, 4.0, 0.0), [100, 200, 300, 400]);
}

#[test]
fn a_run_under_cosmic_rays_digs_only_if_they_are_rejected() {
    let run = |safety: &str| {
        let (mut bench, mut random) = (Bench::plain(), ChaCha8Rng::seed_from_u64(2));
        bench.tamper = Box::new(move |_, readout| {
            readout.counts[random.random_range(4..9) * 31 + random.random_range(4..9)] += 3e6
        });
        let mut stage = digging("(iterations: 12)");
        stage.safety = Some(settings::parse(safety).unwrap());
        bench.run(vec![stage])
    };
    let guarded = run("()");
    assert!(guarded.final_contrast() < 1e-8);
    assert!(
        guarded.frames.iter().all(|frame| frame.readout.counts.iter().any(|&counts| counts > 2.9e6)),
        "raw counts stay raw"
    );
    assert!(run("(reject_cosmic_rays: false, divergence_factor: None)").final_contrast() > 1e-6);
}

#[test]
fn named_dead_pixels_are_missing_and_must_be_on_the_camera() {
    let run = |safety: &str| {
        let mut stage = digging("(iterations: 1)");
        stage.safety = Some(settings::parse(safety).unwrap());
        Bench::plain().run(vec![stage])
    };
    let place = Toy::layout(1).hole.iter().position(|pixel| pixel.index == 5 * 31 + 7).unwrap();
    for frame in run("(bad_pixels: [(7, 5), (0, 0)])").frames {
        assert!(frame.contrast.iter().enumerate().all(|(pixel, contrast)| contrast.is_nan() == (pixel == place)));
    }
    assert_eq!(run("(bad_pixels: [(5, 13)])").error.unwrap().field(), Some("safety.bad_pixels"));
}

#[test]
fn a_frame_over_other_pixels_lacks_the_dead_ones_and_those_that_the_loop_found_clipped() {
    let (mut bench, mut stage, mut wide) = (Bench::plain(), digging("(iterations: 1)"), Toy::layout(1));
    // Of two rows far from the hole, the first stands at a level that the camera's settings do not give.
    bench.tamper = Box::new(|_, readout| readout.counts[..2 * 31].copy_from_slice(&[[1e13; 31], [5.0; 31]].concat()));
    stage.safety = Some(settings::parse("(bad_pixels: [(3, 1)])").unwrap());
    wide.hole = (0..2 * 31).map(|index| HolePixel::new(&wide.camera, index, 1.0)).collect();
    let frame = bench.run(vec![stage]).frames[0].over(&wide).unwrap();
    let missing = Vec::from_iter((0..2 * 31).filter(|&pixel| frame.contrast[pixel].is_nan()));
    assert_eq!(missing, Vec::from_iter((0..31).chain([31 + 3])));
}
