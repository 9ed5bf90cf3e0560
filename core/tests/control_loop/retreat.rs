//! A run does not end much above its best.

use darkhole_core::contract::Toy;
use darkhole_core::*;

use crate::parts::{command_for, controller, digging, estimator, even_probe, monitored, with_gain};
use crate::rig::{Bench, Run};

fn end_over_best(run: &Run) -> f64 {
    run.final_contrast() / run.contrasts().into_iter().fold(f64::INFINITY, f64::min)
}

fn returns(run: &Run) -> usize {
    run.records.iter().filter(|record| record.is_return).count()
}

#[test]
fn a_run_that_digs_never_goes_back() {
    for every in [0, 1, 3] {
        let run = Bench::plain().run(vec![monitored(every, 8)]);
        assert_eq!((returns(&run), run.last().iteration, run.warnings.len()), (0, 8, 0));
    }
}

#[test]
fn a_bad_last_step_is_taken_back_and_the_last_frame_looks_at_what_is_left() {
    for (every, stop) in [(1, "(iterations: 3)"), (1, "(frames: 17)"), (0, "(iterations: 3)"), (0, "(frames: 15)")] {
        let mut stage = digging(stop);
        stage.monitor_every = Some(every);
        stage.controller = with_gain(|iteration| if iteration < 2 { 0.7 } else { 4.0 });
        let run = Bench::plain().run(vec![stage]);
        let contrasts = run.contrasts();
        assert!(contrasts[3] > 3.0 * contrasts[2], "the history shows the bad step: {contrasts:?}");
        assert_eq!((returns(&run), run.last().iteration, run.commands.last()), (1, 4, Some(&run.commands[2])));
        assert!((run.last().contrast_measured.unwrap() / contrasts[2] - 1.0).abs() < 0.02);
        assert_eq!(*run.frames.last().unwrap().shot.command, run.commands[2]);
        assert_eq!(run.last().frames, run.exposures());
        run.assert_left_safe();
    }
}

#[test]
fn a_bad_step_is_taken_back_even_if_it_saturates_the_frames() {
    for kick in [2e-4, 1e-2] {
        let (mut layout, mut stage) = (Toy::layout(1), monitored(1, 1));
        layout.camera.saturation_counts = 8e5;
        stage.controller = controller(move |context, _| Ok(even_probe(context, 0.0, kick)));
        let run = Bench::new(layout, 1).run(vec![stage]);
        assert!(run.records[1].is_saturated && end_over_best(&run) < 1.01);
    }
}

#[test]
fn an_ordinary_step_that_is_predicted_to_brighten_the_hole_is_shortened() {
    struct Overshooting(f64);
    impl Controller for Overshooting {
        fn step(&mut self, context: &Context, estimate: &Estimate) -> Result<Command> {
            Ok(&command_for(context, &estimate.field) * -self.0)
        }
    }
    // Three times the cancelling step leaves 4 times the light, and half of that a quarter. The wrong sign always adds.
    for (gain, most) in [(3.0, 0.3), (-3.0, 1.0)] {
        let mut stage = monitored(1, 3);
        stage.controller = Some(Box::new(Overshooting(gain)));
        let run = Bench::plain().run(vec![stage]);
        assert!(run.contrasts().windows(2).all(|step| step[1] <= most * step[0]), "{:?}", run.contrasts());
        assert!(run.records.iter().all(|record| !record.is_excursion && !record.is_return));
    }
}

#[test]
fn a_hole_that_creeps_is_brought_back_before_it_diverges() {
    for every in [0, 1] {
        let mut stage = monitored(every, 60);
        stage.controller = controller(|context, estimate| {
            let gain = if context.iteration < 4 { -0.7 } else { 0.1 };
            Ok(&command_for(context, &estimate.field) * gain)
        });
        let run = Bench::plain().run(vec![stage]);
        assert!(end_over_best(&run) < 2.0 && returns(&run) > 3, "{:?}", run.contrasts());
        assert!(run.contrasts()[4..].iter().all(|&contrast| contrast < 8.0 * run.contrasts()[4]));
        assert_eq!(run.warnings, [""; 0]);
    }
}

#[test]
fn returns_do_not_ratchet_upwards_on_the_word_of_a_hopeful_estimator() {
    let mut stage = monitored(1, 80);
    stage.estimator = estimator(|context, _| {
        Ok(Estimate::new(vec![Complex64::ZERO; 98], vec![1e-8 / (1 + context.iteration) as f64; 98]))
    });
    let hidden = Bench::plain().toy.hidden_field;
    stage.controller = controller(move |context, _| Ok(&command_for(context, &hidden) * 0.04));
    let run = Bench::plain().run(vec![stage]);
    assert!(returns(&run) > 3 && end_over_best(&run) < 1.35, "{:?}", run.contrasts());
}

#[test]
fn a_drifting_bench_is_not_left_on_a_shape_that_was_good_long_ago() {
    for iterations in [17, 19, 20, 21, 23, 40] {
        let (mut bench, mut frames) = (Bench::plain(), 0);
        let first = bench.toy.hidden_field.clone();
        bench.tamper = Box::new(move |toy, _| {
            frames += 1;
            let growth = 1.0 + 0.0015 * f64::from(frames - 60).max(0.0);
            toy.hidden_field = first.iter().map(|field| growth * field).collect();
        });
        let run = bench.run(vec![monitored(1, iterations)]);
        // The loop lags by about an iteration's drift, and a return costs two more. Six would give 3 × 10⁻⁸.
        assert!(run.final_contrast() < 1.5e-8 && returns(&run) <= 2, "{:?}", run.contrasts());
    }
}

#[test]
fn bands_that_are_probed_in_turn_are_judged_together() {
    let with_a_bright_band = |stage: Stage| {
        let (mut bench, mut stage) = (Bench::new(Toy::layout(3), 1), stage);
        let band = bench.setup.model.layout().band_range(0);
        bench.toy.incoherent[band].fill(3e-5);
        stage.band_schedule = Some(BandSchedule::InTurn);
        bench.run(vec![stage])
    };
    let sound = with_a_bright_band(monitored(0, 18));
    assert!(sound.final_contrast() < 1e-6 && sound.warnings.is_empty(), "{:?}", sound.warnings);

    let mut stage = monitored(0, 100);
    stage.controller = controller(|context, _| Ok(even_probe(context, 0.0, 2e-6)));
    let unsound = with_a_bright_band(stage);
    assert!(unsound.warnings.iter().any(|warning| warning.contains("diverged")), "{:?}", unsound.contrasts());
    assert!(unsound.contrasts().last().unwrap() < &2e-5, "{:?}", unsound.contrasts());
}

#[test]
fn only_the_bold_step_is_marked_and_the_recovery_is_given_its_time() {
    struct Bumping(usize);
    impl Controller for Bumping {
        fn step(&mut self, context: &Context, estimate: &Estimate) -> Result<Command> {
            self.0 = context.iteration;
            Ok(&command_for(context, &estimate.field)
                * match self.0 {
                    3 => 5.0,
                    4..12 => 0.0,
                    _ => -0.7,
                })
        }
        fn expects_brighter_hole(&self) -> bool {
            (3..15).contains(&self.0)
        }
    }
    let mut stage = monitored(1, 20);
    stage.controller = Some(Box::new(Bumping(0)));
    let run = Bench::plain().run(vec![stage]);
    let marked = run.records.iter().filter(|record| record.is_excursion).map(|record| record.iteration);
    assert!(marked.eq([4]) && returns(&run) == 0 && end_over_best(&run) < 1.1);
}

#[test]
fn a_run_whose_steps_should_have_darkened_the_hole_and_did_not_has_failed() {
    for every in [0, 1] {
        // The estimate is that of another bench, so the steps do nothing for this one.
        let (mut stage, other) = (monitored(every, 3), Bench::new(Toy::layout(1), 2).toy.hidden_field);
        stage.estimator = estimator(move |_, _| Ok(Estimate::new(other.clone(), vec![1e-7; 98])));
        let run = Bench::plain().run(vec![stage]);
        assert_eq!(Fault::of(run.error.as_ref().unwrap()), Some(Fault::Model));
        assert_eq!(run.commands.last(), run.commands.first());

        let mut idle = monitored(every, 3);
        idle.controller = with_gain(|_| 0.0);
        assert_eq!(Bench::plain().run(vec![idle]).outcome, Some(Outcome::Iterations));
    }
}
