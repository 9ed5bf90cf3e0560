//! A goal is met only when frames bear it out.

use darkhole_core::contract::Toy;
use darkhole_core::*;

use crate::parts::{digging, estimator, nudge};
use crate::rig::Bench;

fn unmonitored(stop: &str) -> Stage {
    let mut stage = digging(stop);
    stage.monitor_every = Some(0);
    stage
}

#[test]
fn a_run_stops_at_the_first_frame_that_shows_its_contrast() {
    for stage in [digging("(contrast: 1e-7)"), unmonitored("(contrast: 1e-7)")] {
        let run = Bench::plain().run(vec![stage]);
        let reached = |record: &Record| record.contrast_measured.is_some_and(|contrast| contrast <= 1e-7);
        assert_eq!(run.records.iter().position(reached), Some(run.last().iteration));
        assert!(run.outcome == Some(Outcome::Contrast) && (1e-8..1e-7).contains(&run.final_contrast()));
    }
}

#[test]
fn light_that_the_estimate_misses_keeps_a_goal_from_being_met_at_little_cost() {
    let mut bench = Bench::plain();
    bench.toy.incoherent.fill(1e-6);
    let run = bench.run(vec![unmonitored("(contrast: 1e-7, iterations: 30)")]);
    assert_eq!(run.outcome, Some(Outcome::Iterations), "{:?}", run.error);
    assert!(run.last().contrast_estimated.unwrap() < 1e-7, "{:?}", run.records);
    // The first look, proofs after 1, 2, 4, 8 and 16 claims, and the two looks of the ending.
    assert!((3..=8).contains(&(run.last().frames - run.last().probe_frames)), "{:?}", run.last());
}

#[test]
fn a_saturated_frame_is_only_a_lower_bound_but_a_hot_pixel_is_just_missing() {
    let mut layout = Toy::layout(1);
    layout.camera.saturation_counts = 1e5;
    let run = Bench::new(layout.clone(), 1).run(vec![digging("(contrast: 9e-6, iterations: 1)")]);
    let first = &run.records[0];
    assert!(first.is_saturated && (4e-6..9e-6).contains(&first.contrast_measured.unwrap()), "{first:?}");
    assert_eq!(run.last().iteration, 1);

    layout.camera.saturation_counts = 1e7;
    let (hot, mut bench) = (layout.hole[24].index, Bench::new(layout, 1));
    bench.tamper = Box::new(move |_, readout| readout.counts[hot] = 1e7);
    assert_eq!(bench.run(vec![digging("(contrast: 1e-7)")]).outcome, Some(Outcome::Contrast));
}

#[test]
fn a_dark_level_that_is_a_little_too_high_does_not_meet_a_goal() {
    // It hides 1.5 × 10⁻⁷ of each pixel's light, which the read noise keeps from showing as negative.
    let mut layout = Toy::layout(1);
    layout.camera.read_noise_counts = 500.0;
    let (mut bench, mut stage) = (Bench::new(layout, 1), digging("(contrast: 3e-8, iterations: 12)"));
    bench.tamper = Box::new(|_, readout| readout.counts.iter_mut().for_each(|counts| *counts -= 1500.0));
    stage.controller = crate::parts::with_gain(|_| 0.3);
    let run = bench.run(vec![stage]);
    assert_eq!(Fault::of(run.error.as_ref().unwrap()), Some(Fault::DarkLevel));
    assert!(run.records.iter().any(|record| record.contrast_measured.unwrap() < 2e-8), "{:?}", run.contrasts());
}

#[test]
fn bands_count_in_the_uncertainty_by_their_weights() {
    let uncertainty = |weights: [f64; 3]| {
        let mut layout = Toy::layout(3);
        layout.camera.read_noise_counts = 1e5;
        layout.bands.iter_mut().zip(weights).for_each(|(band, weight)| band.weight = weight);
        Bench::new(layout, 1).run(vec![digging("(frames: 3)")]).last().measured_uncertainty.unwrap()
    };
    let one_band = 1e-5 / 98_f64.sqrt();
    assert!((uncertainty([1.0, 1e-6, 1e-6]) / one_band - 1.0).abs() < 1e-3);
    assert!((uncertainty([1.0; 3]) * 3_f64.sqrt() / one_band - 1.0).abs() < 1e-3);
}

#[test]
fn a_goal_below_the_cameras_noise_is_not_met_by_chance_and_the_user_is_told() {
    let mut layout = Toy::layout(1);
    layout.camera.read_noise_counts = 1e7;
    let run = Bench::new(layout, 1).run(vec![digging("(iterations: 10, contrast: 1e-12)")]);
    assert!(run.records.iter().any(|record| record.contrast_measured.unwrap() < 0.0));
    assert_eq!(run.outcome, Some(Outcome::Iterations));
    assert!(run.warnings.iter().any(|warning| warning.contains("cannot measure as deep")), "{:?}", run.warnings);
}

#[test]
fn the_stated_uncertainty_is_the_scatter_of_the_measurements() {
    let mut layout = Toy::layout(2);
    layout.camera.read_noise_counts = 1e4;
    let run = Bench::new(layout, 1).run(vec![digging("(iterations: 60)")]);
    let deviation = |record: &Record| {
        (record.contrast_measured.unwrap() - record.contrast_true.unwrap()) / record.measured_uncertainty.unwrap()
    };
    let mean_square = run.records.iter().map(|record| deviation(record).powi(2)).sum::<f64>() / 61.0;
    assert!((0.6..1.5).contains(&mean_square), "{mean_square}");
}

#[test]
fn noise_scales_are_recorded_and_a_large_one_that_lasts_gets_a_warning() {
    for (last_iteration, warnings) in [(3, 0), (4, 1)] {
        let mut stage = digging("(iterations: 6)");
        stage.estimator = estimator(move |context, frames| {
            let mut estimate = nudge(context, frames)?;
            let scale = if context.iteration < last_iteration { 100.0 } else { 1.0 };
            (estimate.consistency, estimate.noise_scales) = (Some(1.0), Some(NoiseScales::new(2.0, scale, 0.0)));
            Ok(estimate)
        });
        let run = Bench::plain().run(vec![stage]);
        assert_eq!((run.records[1].process_scale, run.records[1].measurement_scale), (Some(2.0), Some(100.0)));
        assert_eq!(run.warnings.iter().filter(|warning| warning.contains("scale R")).count(), warnings);
    }
}
