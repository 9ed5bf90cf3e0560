use darkhole_core::contract::Toy;
use darkhole_core::*;

use crate::parts::{digging, monitored, probes, until};
use crate::rig::{Bench, Event, Run};

/// Its frames take 1 s, and each readout 2 s.
fn bench(bands: usize, filter_change_s: f64, mirror_move_s: f64) -> Bench {
    let mut layout = Toy::layout(bands);
    let text = format!("(filter_change_s: {filter_change_s}, mirror_move_s: {mirror_move_s}, readout_s: 2)");
    layout.overheads = settings::parse(&text).unwrap();
    Bench::new(layout, 1)
}

/// The changes of filter and of shape that the bench really saw.
fn changes(run: &Run) -> (usize, usize) {
    let filters = run.frames.windows(2).filter(|frames| frames[0].shot.band != frames[1].shot.band).count();
    (filters, run.events.iter().filter(|event| matches!(event, Event::Set(_))).count() - 1)
}

#[test]
fn the_dearer_change_is_made_least_often_and_every_second_is_counted() {
    // After the first look's 2 changes of filter, each of 4 iterations has 4 shapes in 3 bands, and a step. The last
    // look has 2 more.
    for (filter_s, move_s, least) in [(60.0, 5.0, (4 + 4 * 2, 4 * (1 + 3 * 3 + 1))), (1.0, 5.0, (4 + 4 * 4 * 2, 4 * 5))]
    {
        let run = bench(3, filter_s, move_s).run(vec![monitored(0, 4)]);
        assert_eq!(changes(&run), least);
        let due_s = least.0 as f64 * filter_s + least.1 as f64 * move_s + 3.0 * run.exposures() as f64;
        assert_eq!(run.last().seconds, Some(due_s));
        assert_eq!(run.frames.iter().map(|frame| frame.shot.duration_s()).sum::<f64>(), due_s);
        assert!(run.final_contrast() < run.contrasts()[0] / 5.0);
    }
}

#[test]
fn unprobed_frames_lead_from_the_band_that_was_probed_to_the_next() {
    let mut stage = monitored(1, 5);
    stage.band_schedule = Some(BandSchedule::InTurn);
    let run = bench(3, 60.0, 5.0).run(vec![stage]);
    assert_eq!(changes(&run), (2 * 6, 5 * 5));
    assert!(run.records.iter().all(|record| record.contrast_measured.is_some()));
}

#[test]
fn readouts_alone_change_no_frame() {
    let contrasts = |bench: Bench| -> Vec<_> {
        bench.run(vec![monitored(2, 3)]).frames.into_iter().map(|frame| frame.contrast).collect()
    };
    assert!(contrasts(bench(2, 0.0, 0.0)) == contrasts(Bench::new(Toy::layout(2), 1)));
}

#[test]
fn each_stage_keeps_within_its_seconds_and_uses_most_of_them() {
    for limit_s in [1.0, 70.0, 700.0, 777.0, 810.0, 850.0] {
        let stop = format!("(seconds: {limit_s})");
        let run = bench(2, 60.0, 5.0).run(vec![digging(&stop), until(&stop)]);
        let first_s = run.records.iter().rfind(|record| record.stage == 0).unwrap().seconds.unwrap();
        // An iteration's probes and step take 124 s, and the last stage keeps 131 s for each of two looks.
        for (taken_s, kept_s) in [(first_s, 124.0), (run.last().seconds.unwrap() - first_s, 124.0 + 2.0 * 131.0)] {
            assert!((limit_s - kept_s..=limit_s).contains(&taken_s), "{taken_s} of {limit_s}");
        }
        assert_eq!(run.outcome, Some(Outcome::Seconds));
    }
}

#[test]
fn seconds_end_a_stage_that_takes_no_frames() {
    let mut stage = digging("(seconds: 40)");
    (stage.probes, stage.monitor_every) = (probes(|_| Ok(Vec::new())), Some(0));
    let run = Bench::plain().run(vec![stage]);
    assert_eq!((run.outcome, run.last().iteration), (Some(Outcome::Seconds), 40));
}

#[test]
fn a_resumed_run_keeps_its_time_and_its_order() {
    let stages = || vec![monitored(2, 3), until("(seconds: 700)")];
    let whole = bench(3, 60.0, 5.0).run(stages());
    for (iteration, state) in whole.states.iter().enumerate() {
        assert_eq!(bench(3, 60.0, 5.0).resume(stages(), state).records, whole.records[iteration + 1..]);
    }
}
