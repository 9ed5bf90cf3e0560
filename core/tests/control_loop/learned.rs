//! What was learned about the mirrors outlives the estimator that learned it.

use std::sync::{Arc, Mutex};

use darkhole_core::contract::Toy;
use darkhole_core::*;

use crate::parts::{digging, estimator, nudge, until, with_gain};
use crate::rig::Bench;

/// For each update: the gain of the model that it was shown, and the pause that it was told of.
type Log = Arc<Mutex<Vec<(f64, f64)>>>;

/// An estimator that finds every gain to be 1.1 times its model's.
fn learner(log: &Log) -> Option<Box<dyn Estimator>> {
    let log = Arc::clone(log);
    estimator(move |context, frames| {
        let (nominal, mut poke) = (Toy::setup(Toy::layout(1), 1).model, Command::flat(288));
        poke[66] = 1e-3;
        let gain_of = |field: Vec<Complex64>| {
            (context.layout.contrast(&field) / context.layout.contrast(&nominal.field(&poke))).sqrt()
        };
        let gain = gain_of(context.model.field(&poke));
        assert!((gain_of(context.jacobian.apply(&poke)) / gain - 1.0).abs() < 1e-2);
        log.lock().unwrap().push(((gain * 1e3).round() / 1e3, context.idle_s));

        let (mut estimate, mut correction) = (nudge(context, frames)?, MirrorCorrection::none(144));
        correction.gains.fill(1.1);
        estimate.corrections = Some(vec![correction; 2]);
        Ok(estimate)
    })
}

fn gains(log: &Log) -> Vec<f64> {
    std::mem::take(&mut *log.lock().unwrap()).into_iter().map(|(gain, _)| gain).collect()
}

#[test]
fn each_new_estimator_gets_all_that_those_before_it_learned_even_after_resuming() {
    let log = Log::default();
    let stages = || {
        let mut stages = vec![digging("(iterations: 2)")];
        stages.extend((0..3).map(|_| until("(iterations: 1)")));
        [0, 2, 3].into_iter().for_each(|stage| stages[stage].estimator = learner(&log));
        stages
    };
    let whole = Bench::plain().run(stages());
    let expected = [1.0, 1.0, 1.0, 1.1, 1.21];
    assert_eq!(gains(&log), expected);
    for (iteration, state) in whole.states.iter().enumerate() {
        assert_eq!(Bench::plain().resume(stages(), state).commands, whole.commands[iteration + 1..]);
        assert_eq!(gains(&log), expected[iteration..]);
    }
}

#[test]
fn a_back_off_keeps_what_was_known_at_the_best_shape() {
    let (log, mut stage) = (Log::default(), digging("(iterations: 7)"));
    stage.estimator = learner(&log);
    stage.controller = with_gain(|iteration| if iteration == 3 { 100.0 } else { 0.7 });
    let run = Bench::plain().run(vec![stage]);
    assert!(run.records[5].is_return);
    assert_eq!(gains(&log), [1.0, 1.0, 1.0, 1.0, 1.0, 1.1, 1.1]);
}

#[test]
fn after_a_pause_old_frames_are_dropped_and_a_hole_that_has_drifted_is_estimated_afresh() {
    for (drift, gain, idle_s) in [(1.0, 1.0, 3600.0), (1.5, 1.1, 0.0)] {
        let log = Log::default();
        let stages = || {
            let mut stage = digging("(iterations: 12)");
            stage.estimator = learner(&log);
            vec![stage]
        };
        let (before, mut bench) = (Bench::plain().run(stages()), Bench::plain());
        gains(&log);
        bench.toy.hidden_field.iter_mut().for_each(|field| *field *= drift);
        bench.pause_s = 3600.0;
        let after = bench.resume(stages(), &before.states[5]);

        assert_eq!(log.lock().unwrap()[..2], [(gain, idle_s), (gain, 0.0)]);
        assert_eq!(after.frames[0].shot.purpose, Purpose::Unprobed);
        assert!(after.final_contrast() < 3e-8 && after.records.iter().all(|record| !record.is_return));
        assert_eq!(
            after.warnings.iter().filter(|warning| warning.contains("stopped")).count(),
            usize::from(drift > 1.0)
        );
    }
}
