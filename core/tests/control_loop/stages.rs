use std::sync::mpsc;
use std::time::Duration;

use darkhole_core::contract::Toy;
use darkhole_core::*;
use proptest::prelude::*;

use crate::parts::{Turning, cases, digging, estimator, nudge, probes, until};
use crate::rig::Bench;

proptest! {
    #![proptest_config(cases(40))]

    #[test]
    fn no_stage_exceeds_its_frames_or_stops_early(
        bands in 1..=3_usize, pairs in 1..=2_usize, monitor_every in 0..=2_usize, limits in (1..30_usize, 1..30_usize),
    ) {
        let mut first = digging(&format!("(frames: {})", limits.0));
        first.probes = Some(Box::new(Turning { pairs, made: 0 }));
        first.monitor_every = Some(monitor_every);
        let run = Bench::new(Toy::layout(bands), 1).run(vec![first, until(&format!("(frames: {})", limits.1))]);
        let in_first = run.records.iter().rfind(|record| record.stage == 0).unwrap().frames;
        // The last stage keeps room for two looks.
        for (taken, limit, looks) in [(in_first, limits.0, 0), (run.exposures() - in_first, limits.1, 2)] {
            prop_assert!(taken <= limit && taken + (2 * pairs + looks) * bands > limit);
        }
        prop_assert_eq!((run.outcome, run.last().frames), (Some(Outcome::Frames), run.exposures()));
        let steps = run.commands.windows(2).filter(|step| step[0] != step[1]).count();
        prop_assert_eq!(run.last().probe_frames, 2 * pairs * bands * steps);
        prop_assert!(run.last().contrast_measured.is_some() || limits.1 < bands);
    }
}

#[test]
fn a_stage_counts_from_its_own_start_and_keeps_what_it_does_not_name() {
    let whole = Bench::plain().run(vec![digging("(iterations: 5)")]);
    // The first stage plans a third iteration, for which it has no room.
    let staged = Bench::plain().run(vec![digging("(frames: 13)"), until("(iterations: 3)")]);
    assert_eq!(staged.commands, whole.commands);
    assert_eq!(staged.records.iter().map(|record| record.stage).collect::<Vec<_>>(), [0, 0, 0, 1, 1, 1]);
}

#[test]
fn a_new_estimator_starts_from_the_last_estimate() {
    let mut second = until("(iterations: 3)");
    second.estimator = estimator(|context, _| Ok(context.prediction.expect("the first stage's").clone()));
    second.probes = probes(|_| Ok(Vec::new()));
    let run = Bench::plain().run(vec![digging("(iterations: 1)"), second]);
    assert!(run.final_contrast() < run.contrasts()[1] / 3.0);
    assert_eq!(run.last().probe_frames, 4);
}

#[test]
fn probes_that_take_no_frames_still_stop() {
    let mut stage = digging("(frames: 5)");
    (stage.probes, stage.monitor_every) = (probes(|_| Ok(Vec::new())), Some(0));
    let run = Bench::plain().run(vec![stage]);
    assert_eq!((run.last().iteration, run.exposures()), (5, 2));
}

#[test]
fn an_unprobed_frame_counts_and_the_monitors_serves() {
    for (every, frames) in [(0, 5), (1, 5)] {
        let mut stage = digging("(iterations: 4)");
        (stage.probes, stage.monitor_every) = (probes(|_| Ok(vec![Probe::Unprobed])), Some(every));
        stage.estimator = estimator(|context, frames| {
            assert!(frames.len() == 1 && *frames[0].shot.command == *context.command);
            nudge(context, frames)
        });
        let run = Bench::plain().run(vec![stage]);
        assert_eq!((run.outcome, run.last().frames, run.last().probe_frames), (Some(Outcome::Iterations), frames, 0));
    }
}

#[test]
fn bands_in_turn_are_probed_one_at_a_time() {
    let mut stage = digging("(iterations: 4)");
    (stage.band_schedule, stage.monitor_every) = (Some(BandSchedule::InTurn), Some(0));
    let run = Bench::new(Toy::layout(3), 1).run(vec![stage]);
    let bands: Vec<usize> = run.frames.iter().map(|frame| frame.shot.band).collect();
    assert_eq!(bands, [[0, 1, 2].as_slice(), &[0; 4], &[1; 4], &[2; 4], &[0; 4], &[0, 1, 2]].concat());
}

#[test]
fn parts_that_cannot_work_together_are_refused_before_the_bench_is_opened() {
    struct Needy;
    impl Estimator for Needy {
        fn update(&mut self, _: &Context, _: &[Frame]) -> Result<Estimate> {
            unreachable!()
        }
        fn capabilities(&self) -> Capabilities {
            Capabilities::new().needing([Capability::new("a second camera")])
        }
    }
    let mut second = until("()");
    second.estimator = Some(Box::new(Needy));
    let run = Bench::plain().run(vec![digging("()"), second]);
    let message = run.error.unwrap().to_string();
    assert!(
        message.starts_with("then.0.estimator: it needs a second camera") && message.contains("`estimator: Sound()`"),
        "{message}"
    );
    assert!(run.events.is_empty());
}

#[test]
fn the_estimator_prepares_while_the_camera_exposes_and_the_numbers_do_not_change() {
    /// Cannot finish preparing until the bench has taken all the shots.
    struct Patient(mpsc::Receiver<()>, Vec<Shot>);
    impl Estimator for Patient {
        fn prepare(&mut self, _: &Context, shots: &[Shot]) -> Result<()> {
            shots.iter().for_each(|_| self.0.recv_timeout(Duration::from_secs(60)).unwrap());
            self.1 = shots.to_vec();
            Ok(())
        }
        fn update(&mut self, context: &Context, frames: &[Frame]) -> Result<Estimate> {
            let described = |shot: &Shot| (shot.purpose, shot.command.clone());
            assert!(frames.iter().map(|frame| described(&frame.shot)).eq(self.1.iter().map(described)));
            nudge(context, frames)
        }
    }
    let ((taken, waiting), mut bench, mut stage) = (mpsc::channel(), Bench::plain(), digging("(iterations: 4)"));
    bench.tamper = Box::new(move |_, _| taken.send(()).unwrap());
    stage.estimator = Some(Box::new(Patient(waiting, Vec::new())));
    assert_eq!(bench.run(vec![stage]).records, Bench::plain().run(vec![digging("(iterations: 4)")]).records);
}
