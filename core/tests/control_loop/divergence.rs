use darkhole_core::contract::Toy;
use darkhole_core::*;

use crate::parts::{command_for, controller, estimator, even_probe, monitored, probes, with_gain};
use crate::rig::{Bench, Run};

fn back_offs(run: &Run) -> usize {
    run.warnings.iter().filter(|warning| warning.contains("diverged")).count()
}

#[track_caller]
fn assert_stopped_at_its_best(run: &Run) {
    let (error, contrasts) = (run.error.as_ref().expect("it stops"), run.contrasts());
    assert!(Fault::of(error) == Some(Fault::Model) && error.message().contains("diverged"), "{error}");
    assert_eq!(back_offs(run), 2);
    let least = contrasts.iter().copied().fold(f64::INFINITY, f64::min);
    assert!(contrasts[contrasts.len() - 1] <= 1.5 * least, "{contrasts:?}");
    run.assert_left_safe();
}

#[test]
fn a_loop_that_overshoots_backs_off_and_then_digs() {
    for every in [0, 1] {
        let mut stage = monitored(every, 25);
        stage.controller = with_gain(|_| 3.0);
        let run = Bench::plain().run(vec![stage]);
        assert!(run.final_contrast() < 1e-7, "{:?}", run.contrasts());
        assert_eq!(back_offs(&run), 1);
    }
}

#[test]
fn a_loop_that_turns_bad_stops_at_its_best_shape() {
    for every in [0, 1, 4] {
        let mut stage = monitored(every, 100);
        stage.controller = with_gain(|iteration| if iteration < 4 { 0.7 } else { -2.0 });
        let run = Bench::plain().run(vec![stage]);
        assert_stopped_at_its_best(&run);
        // It brightens 9 times a step, and is caught at once beyond 20 times the flat's 10⁻⁵.
        assert!(run.contrasts().iter().all(|&contrast| contrast < 9.0 * 2e-4));
    }
}

#[test]
fn an_estimator_that_sees_a_perfect_hole_cannot_hide_divergence() {
    let mut stage = monitored(0, 100);
    stage.estimator = estimator(|_, _| Ok(Estimate::new(vec![Complex64::ZERO; 98], vec![1e-12; 98])));
    stage.controller = controller(|context, _| Ok(even_probe(context, 0.0, 2e-6)));
    assert_stopped_at_its_best(&Bench::plain().run(vec![stage]));
}

#[test]
fn divergence_shows_through_probes_that_outshine_the_hole_and_through_saturation() {
    let mut stage = monitored(0, 100);
    stage.probes = probes(|context| {
        Ok([0.0, 1.6].map(|phase| Probe::Pair(even_probe(context, phase, 3.0 * context.contrast))).into())
    });
    stage.controller = with_gain(|_| -1.0);
    assert_stopped_at_its_best(&Bench::plain().run(vec![stage]));

    let (mut layout, mut stage) = (Toy::layout(1), monitored(1, 100));
    layout.camera.saturation_counts = 8e5;
    stage.controller = controller(|context, _| Ok(even_probe(context, 0.0, 1e-2)));
    assert_stopped_at_its_best(&Bench::new(layout, 1).run(vec![stage]));
}

#[test]
fn bounces_are_not_divergence() {
    for every in [0, 1] {
        let mut stage = monitored(every, 40);
        stage.controller = controller(|context, estimate| {
            let kick = even_probe(context, 1.0, 20.0 * context.contrast);
            Ok(if context.iteration % 8 == 5 { kick } else { &command_for(context, &estimate.field) * -0.7 })
        });
        let run = Bench::plain().run(vec![stage]);
        assert!(run.contrasts().windows(2).any(|step| step[1] > 10.0 * step[0]), "{:?}", run.contrasts());
        assert_eq!((back_offs(&run), run.outcome), (0, Some(Outcome::Iterations)));
    }
}

#[test]
fn noise_wrong_gains_and_stray_light_are_not_divergence() {
    for (seed, (read_noise_counts, gain, stray)) in
        [(3e4, 1.0, 0.0), (0.0, 1.3, 0.0), (0.0, 0.5, 0.0), (0.0, 1.0, 3e-6)].into_iter().enumerate()
    {
        for every in [0, 1, 5] {
            let mut layout = Toy::layout(2);
            layout.camera.read_noise_counts = read_noise_counts;
            let (mut bench, mut correction) = (Bench::new(layout, seed as u64), MirrorCorrection::none(144));
            correction.gains.fill(gain);
            bench.toy.truth = bench.toy.truth.corrected(&[correction.clone(), correction]).unwrap();
            bench.toy.incoherent.fill(stray);
            let mut stage = monitored(every, 20);
            stage.band_schedule = Some(if every == 5 { BandSchedule::InTurn } else { BandSchedule::Every });
            let run = bench.run(vec![stage]);
            assert!(run.final_contrast() < 3e-6 && back_offs(&run) == 0, "{seed} {every}: {:?}", run.contrasts());
        }
    }
}

#[test]
fn a_bench_that_gets_brighter_for_good_is_not_held_to_its_old_best() {
    let (mut bench, mut frames) = (Bench::plain(), 0);
    bench.tamper = Box::new(move |toy, _| {
        frames += 1;
        toy.incoherent.fill(if frames > 40 { 1e-6 } else { 0.0 });
    });
    let run = bench.run(vec![monitored(1, 40)]);
    assert!(run.final_contrast() < 1e-8);
    assert_eq!(back_offs(&run), 1);
}

#[test]
fn a_back_off_makes_the_plugins_forget() {
    /// Goes wrong for good once it has been used four times.
    struct Souring(usize);
    impl Controller for Souring {
        fn step(&mut self, context: &Context, estimate: &Estimate) -> Result<Command> {
            self.0 += 1;
            Ok(&command_for(context, &estimate.field) * if self.0 > 4 { 3.0 } else { -0.7 })
        }
        fn is_bold(&self) -> bool {
            true
        }
        fn save(&self) -> State {
            State::new().with_value("uses", &self.0)
        }
        fn restore(&mut self, _: &Context, state: &State) -> Result<()> {
            state.value("uses").map(|uses| self.0 = uses)
        }
    }
    let mut stage = monitored(1, 11);
    stage.controller = Some(Box::new(Souring(0)));
    let run = Bench::plain().run(vec![stage]);
    assert_eq!(back_offs(&run), 1);
    assert!(run.final_contrast() < run.contrasts()[4] / 2.0, "{:?}", run.contrasts());
}

#[test]
fn the_watch_can_be_turned_off() {
    let mut stage = monitored(1, 5);
    (stage.controller, stage.safety) = (with_gain(|_| -1.0), settings::parse("(divergence_factor: None)").ok());
    assert!(Bench::plain().run(vec![stage]).final_contrast() > 1e-3);
}
