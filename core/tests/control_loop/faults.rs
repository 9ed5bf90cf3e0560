use std::sync::Arc;

use darkhole_core::*;

use crate::parts::{controller, digging, estimator, nudge, probes};
use crate::rig::{Bench, Event, Run};

/// A bench whose exposures fail, by their number from 0, failed ones included.
fn failing(kind: ErrorKind, fails: impl Fn(usize) -> bool + Send + 'static) -> Bench {
    let (mut bench, mut exposures) = (Bench::plain(), 0);
    bench.fault = Box::new(move |event| {
        exposures += usize::from(*event == Event::Expose);
        if *event == Event::Expose && fails(exposures - 1) {
            Err(Error::new(kind, "the camera is busy"))
        } else {
            Ok(())
        }
    });
    bench
}

#[test]
fn a_finished_run_leaves_its_last_command() {
    let mut stage = digging("(iterations: 3)");
    stage.monitor_every = Some(0);
    let run = Bench::plain().run(vec![stage]);
    assert!(run.final_contrast() < 1e-6);
    assert_eq!(run.warnings, [""; 0]);
    run.assert_left_safe();
}

#[test]
fn ctrl_c_during_a_probe_takes_it_off() {
    for frame in 6..10 {
        let log = Run { interrupt_at: Some(frame), ..Run::default() };
        let run = Bench::plain().run_with(vec![digging("()")], None, log);
        assert_eq!(run.error.as_ref().unwrap().kind(), ErrorKind::Interrupted);
        assert_eq!((run.exposures(), run.last().iteration), (frame + 1, 1));
        run.assert_left_safe();
    }
}

#[test]
fn a_lasting_fault_is_not_retried_and_takes_the_probe_off() {
    let run = failing(ErrorKind::Device, |exposure| exposure == 7).run(vec![digging("()")]);
    assert_eq!(run.error.as_ref().unwrap().message(), "the camera is busy");
    run.assert_left_safe();
}

#[test]
fn a_passing_fault_changes_nothing_but_a_warning() {
    let run =
        failing(ErrorKind::Transient, |exposure| (7..10).contains(&exposure)).run(vec![digging("(iterations: 3)")]);
    assert_eq!(run.records, Bench::plain().run(vec![digging("(iterations: 3)")]).records);
    assert_eq!(run.warnings, ["the camera is busy; it was tried again"]);
}

#[test]
fn a_fault_that_does_not_pass_ends_the_run() {
    let run = failing(ErrorKind::Transient, |exposure| (7..11).contains(&exposure)).run(vec![digging("()")]);
    let error = run.error.as_ref().unwrap();
    assert_eq!((error.kind(), error.message()), (ErrorKind::Device, "the camera is busy (try 4 of 4)"));
    run.assert_left_safe();
}

#[test]
fn a_panic_in_any_part_is_an_error_and_takes_the_probe_off() {
    struct Unprepared;
    impl Estimator for Unprepared {
        fn prepare(&mut self, context: &Context, _: &[Shot]) -> Result<()> {
            assert!(context.iteration < 2, "out of bounds");
            Ok(())
        }
        fn update(&mut self, context: &Context, frames: &[Frame]) -> Result<Estimate> {
            nudge(context, frames)
        }
    }
    let spoilers: [fn(&mut Stage, &mut Bench); 5] = [
        |stage, _| stage.probes = probes(|_| panic!("out of bounds")),
        |stage, _| stage.estimator = estimator(|_, _| panic!("out of {}", "bounds".to_owned())),
        |stage, _| stage.estimator = Some(Box::new(Unprepared)),
        |stage, _| stage.controller = controller(|_, _| panic!("out of bounds")),
        |_, bench| {
            let mut frames = 0..7;
            bench.tamper = Box::new(move |_, _| assert!(frames.next().is_some(), "out of bounds"));
        },
    ];
    for spoil in spoilers {
        let (mut stage, mut bench) = (digging("()"), Bench::plain());
        spoil(&mut stage, &mut bench);
        let run = bench.run(vec![stage]);
        let error = run.error.as_ref().unwrap();
        assert_eq!((error.kind(), error.message()), (ErrorKind::Plugin, "a plugin panicked: out of bounds"));
        run.assert_left_safe();
    }
}

#[test]
fn malformed_output_never_reaches_the_mirrors() {
    let spoilers: [fn(&mut Stage); 6] = [
        |stage| stage.probes = probes(|_| Ok(vec![Probe::Pair(vec![f64::NAN; 288].into())])),
        |stage| stage.probes = probes(|_| Ok(vec![Probe::Single(Command::flat(3))])),
        |stage| stage.estimator = estimator(|_, _| Ok(Estimate::new(Vec::new(), Vec::new()))),
        |stage| stage.estimator = estimator(|_, _| Ok(Estimate::new(vec![f64::NAN.into(); 98], vec![0.0; 98]))),
        |stage| stage.controller = controller(|_, _| Ok(vec![f64::INFINITY; 288].into())),
        |stage| stage.controller = controller(|_, _| Ok(Command::flat(289))),
    ];
    for spoil in spoilers {
        let mut stage = digging("()");
        spoil(&mut stage);
        let run = Bench::plain().run(vec![stage]);
        assert!(!run.error.as_ref().unwrap().message().contains("panicked"));
        assert!(run.shapes().all(|shape| shape.len() == 288 && shape.iter().all(|height| height.is_finite())));
        run.assert_left_safe();
    }
}

#[test]
fn mirrors_that_cannot_be_moved_are_reported_and_the_bench_is_still_closed() {
    let (mut bench, mut requests) = (Bench::plain(), 0..4);
    bench.fault = Box::new(move |event| match event {
        Event::Set(_) if requests.next().is_none() => Err(Error::device("the driver is gone")),
        _ => Ok(()),
    });
    let run = bench.run(vec![digging("()")]);
    assert_eq!(run.warnings, ["the mirrors may still hold a probe: the driver is gone"]);
    assert_eq!(run.events.last(), Some(&Event::Close));
}

#[test]
fn a_bench_that_fails_to_open_is_closed_and_its_mirrors_are_left_alone() {
    let mut bench = Bench::plain();
    bench.fault = Box::new(|event| if *event == Event::Open { Err(Error::device("no camera")) } else { Ok(()) });
    assert_eq!(bench.run(vec![digging("()")]).events, [Event::Close]);
}

#[test]
fn a_dropped_rig_takes_the_last_shot_off() {
    let bench = Bench::plain();
    let (setup, events) = (bench.setup.clone(), bench.events());
    let mut rig = Rig::open(Box::new(bench), setup.model.layout()).unwrap();
    rig.take(setup.model.layout(), &Shot::new(0, Purpose::Single, Arc::new(vec![1.0; 288].into()), 1.0)).unwrap();
    drop(rig);
    assert!(events.lock().unwrap().ends_with(&[Event::Expose, Event::Set(Command::flat(288)), Event::Close]));
}
