use std::sync::LazyLock;

use darkhole_core::contract::Toy;
use darkhole_core::*;
use proptest::prelude::*;

use crate::parts::{Turning, cases, digging, until, with_gain};
use crate::rig::{Bench, Run};

/// Two bands, missing pixels, cosmic rays, a sensor, saturation and drivers that round.
fn bench() -> Bench {
    let mut layout = Toy::layout(2);
    layout.camera.saturation_counts = 1e5;
    let mut bench = Bench::new(layout, 3);
    (bench.toy.missing_share, bench.step_nm) = (0.03, Some(0.001));
    bench.tamper = Box::new(|_, readout| {
        readout.counts[6 * 31 + 6] += 9e4;
        readout.sensor = Some(SensorReading::new(vec![1.0], vec![2.0]).unwrap());
    });
    bench
}

/// A stage that runs out of frames, one with no room at all, and one that has to back off.
fn stages() -> Vec<Stage> {
    let (mut first, mut third, mut last) = (digging("(frames: 40)"), until("(iterations: 8)"), until("(frames: 9)"));
    first.exposure = settings::parse("Automatic()").ok();
    (third.controller, third.monitor_every) = (with_gain(|iteration| if iteration < 7 { -4.0 } else { 0.7 }), Some(2));
    last.probes = Some(Box::new(Turning { pairs: 1, made: 0 }));
    vec![first, until("(frames: 3)"), third, last]
}

static WHOLE: LazyLock<Run> = LazyLock::new(|| bench().run(stages()));

#[test]
fn a_run_continues_from_every_checkpoint_number_for_number() {
    assert!(WHOLE.warnings.iter().any(|warning| warning.contains("diverged")), "{:?}", WHOLE.contrasts());
    assert_eq!((WHOLE.outcome, WHOLE.last().stage), (Some(Outcome::Frames), 3));
    for (iteration, state) in WHOLE.states.iter().enumerate() {
        let resumed = bench().resume(stages(), state);
        assert_eq!(resumed.records, WHOLE.records[iteration + 1..]);
        assert_eq!(resumed.commands, WHOLE.commands[iteration + 1..]);
        assert_eq!(resumed.shapes().next(), Some(&WHOLE.commands[iteration]));
        assert_eq!(format!("{:?}", resumed.last_state), format!("{:?}", WHOLE.last_state));
    }
}

#[test]
fn a_finished_run_stays_finished() {
    let resumed = bench().resume(stages(), &WHOLE.last_state);
    assert_eq!((resumed.outcome, resumed.exposures()), (WHOLE.outcome, 0));
}

#[test]
fn a_checkpoint_of_another_instrument_or_of_more_stages_is_refused() {
    for run in
        [Bench::plain().resume(stages(), &WHOLE.states[1]), bench().resume(vec![digging("()")], &WHOLE.last_state)]
    {
        assert_eq!(run.error.as_ref().unwrap().kind(), ErrorKind::Input);
        assert_eq!(run.shapes().count(), 0);
    }
}

proptest! {
    #![proptest_config(cases(150))]

    #[test]
    fn a_damaged_checkpoint_causes_no_panic_and_no_unsafe_shape(
        list in any::<prop::sample::Index>(),
        resize in prop::option::weighted(0.3, 0..4_usize),
        value in prop::sample::select(vec![f64::NAN, f64::INFINITY, -1.0, 0.0, 0.5, 3.0, 9e14, 1e300, -1e300, 5e-324]),
    ) {
        let mut lists: Vec<_> = WHOLE.states[WHOLE.states.len() - 2].iter().map(|(name, values)| (name.to_owned(), values.to_vec())).collect();
        let (_, values) = list.get_mut(&mut lists);
        *values = vec![value; resize.unwrap_or(values.len())];
        let run = bench().resume(stages(), &lists.into_iter().collect());
        prop_assert!(run.error.as_ref().is_none_or(|error| error.kind() != ErrorKind::Plugin), "{:?}", run.error);
        prop_assert!(run.shapes().all(|shape| shape.iter().all(|height| (-0.401..100.001).contains(height))));
        let is_refused = run.error.as_ref().is_some_and(|error| error.kind() == ErrorKind::Input);
        prop_assert!(!is_refused || run.shapes().count() == 0);
    }
}
