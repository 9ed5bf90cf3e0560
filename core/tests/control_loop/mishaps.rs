//! The checks that need no light outside the hole, which the toy's camera does not have.

use darkhole_core::contract::Toy;
use darkhole_core::*;

use crate::parts::monitored;
use crate::rig::{Bench, Run};

/// A run whose counts `spoil` changes, in the frames of this `span`.
fn spoilt(span: std::ops::Range<usize>, mut spoil: impl FnMut(&mut Vec<f64>) + Send + 'static) -> Run {
    let (mut bench, mut frames) = (Bench::plain(), 0..);
    bench.tamper = Box::new(move |_, readout| {
        if span.contains(&frames.next().unwrap()) {
            spoil(&mut readout.counts);
        }
    });
    bench.run(vec![monitored(1, 6)])
}

#[test]
fn missing_frames_cost_only_themselves_until_they_have_lasted() {
    let healthy = spoilt(0..0, |_| ());
    for lost in [1, 9] {
        let run = spoilt(7..7 + lost, |counts| counts.fill(f64::NAN));
        assert_eq!((run.outcome, run.exposures()), (Some(Outcome::Iterations), healthy.exposures() + lost));
        assert!(run.final_contrast() < 1.2 * healthy.final_contrast() && run.warnings[0].contains("lost"));
    }
    let run = spoilt(12..usize::MAX, |counts| counts.fill(f64::NAN));
    assert_eq!((Fault::of(run.error.as_ref().unwrap()), run.exposures()), (Some(Fault::NoLight), 12 + 10));
    assert_eq!(run.shapes().last(), Some(&run.commands[2]));
}

#[test]
fn a_source_that_fails_shows_in_the_probes_light() {
    for share in [0.0, 0.01] {
        let run = spoilt(11..usize::MAX, move |counts| counts.iter_mut().for_each(|counts| *counts *= share));
        assert_eq!(Fault::of(run.error.as_ref().unwrap()), Some(Fault::NoLight), "{share}");
    }
}

#[test]
fn a_level_that_frames_clip_at_is_found_and_automatic_exposure_keeps_below_it() {
    let (mut bench, mut stage) = (Bench::plain(), monitored(1, 6));
    bench.tamper =
        Box::new(|_, readout| readout.counts.iter_mut().for_each(|counts| *counts = counts.clamp(0.0, 4094.0)));
    stage.exposure = settings::parse("Automatic(target_counts: 1e6)").ok();
    let run = bench.run(vec![stage]);
    let is_true =
        |record: &Record| (record.contrast_measured.unwrap() / record.contrast_true.unwrap() - 1.0).abs() < 0.05;
    assert!(run.records.iter().all(is_true) && run.final_contrast() < 1e-7, "{:?}", run.records);
}

#[test]
fn a_frame_of_several_reads_has_the_noise_and_the_range_of_them_all() {
    let mut layout = Toy::layout(1);
    (layout.camera.read_noise_counts, layout.camera.saturation_counts) = (3.0, 1000.0);
    let mut readout = Readout::new(vec![2000.0; layout.camera.pixels()]);
    readout.reads = 4.0;
    let frame = Frame::new(&layout, Shot::new(0, Purpose::Unprobed, Command::flat(288).into(), 2.0), readout).unwrap();
    assert!((frame.contrast[0] / 1e-7 - 1.0).abs() < 1e-12);
    assert!((frame.variance[0] * 4e20 / (2000.0 + 4.0 * 9.0) - 1.0).abs() < 1e-12);
}
