use darkhole_core::contract::Toy;
use darkhole_core::*;
use proptest::prelude::*;

use crate::parts::{cases, controller, digging, estimator, nudge, probes};
use crate::rig::Bench;

fn limited(max_height_nm: f64, max_neighbour_nm: f64) -> Layout {
    let mut layout = Toy::layout(1);
    layout.mirrors[1] = MirrorLayout::new(13, 10, 1.0 / 12.0);
    for mirror in &mut layout.mirrors {
        (mirror.max_height_nm, mirror.max_neighbour_nm) = (max_height_nm, max_neighbour_nm);
    }
    layout
}

/// The limits, checked for every two actuators without the gate's help.
fn keeps_limits(layout: &Layout, command: &Command) -> bool {
    layout.mirrors.iter().enumerate().all(|(number, mirror)| {
        let (heights, width) = (&command[layout.mirror_range(number)], mirror.width);
        let present = || (0..heights.len()).filter(|actuator| !mirror.absent.contains(actuator));
        let touch = |a: usize, b: usize| (a % width).abs_diff(b % width) <= 1 && (a / width).abs_diff(b / width) <= 1;
        heights.iter().all(|height| height.abs() <= mirror.max_height_nm)
            && present()
                .all(|a| present().all(|b| !touch(a, b) || (heights[a] - heights[b]).abs() <= mirror.max_neighbour_nm))
    })
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn any_command_comes_out_safe_and_a_second_pass_changes_nothing(
        heights in prop::collection::vec(-1.0..1.0_f64, 274),
        scale in prop::sample::select(vec![0.1, 3.0, 30.0, 1e6, 1e300]),
        (max_height_nm, max_neighbour_nm) in (0.5..50.0, 0.01..20.0),
        faulty in prop::sample::subsequence((0..130).collect::<Vec<usize>>(), 8).prop_shuffle(),
        (low_nm, high_nm) in (-20.0..0.0, 0.0..20.0),
    ) {
        let mut layout = limited(max_height_nm, max_neighbour_nm);
        let mirror = &mut layout.mirrors[1];
        (mirror.dead, mirror.absent) = (faulty[..2].to_vec(), faulty[2..3].to_vec());
        mirror.tied = vec![faulty[3..6].to_vec(), vec![faulty[0], faulty[6]], vec![faulty[5], faulty[7]]];
        let range = DriverRange::new(vec![low_nm; 274].into(), vec![high_nm; 274].into());
        let gate = Gate::new(&layout, Some(&range)).unwrap();

        let safe = gate.admit(&(&Command::from(heights) * scale)).unwrap();
        prop_assert!(keeps_limits(&layout, &safe));
        prop_assert!(safe.iter().all(|height| (low_nm..=high_nm).contains(height)));
        let height = |place: usize| safe[144 + faulty[place]];
        prop_assert_eq!([0, 1, 2, 6].map(height), [0.0; 4]);
        prop_assert_eq!([4, 5, 7].map(height), [height(3); 3]);
        prop_assert_eq!(gate.admit(&safe).unwrap(), safe);
    }

    #[test]
    fn a_mirror_without_a_range_stays_near_its_start_and_keeps_its_other_rules(
        start in prop::collection::vec(-3000.0..3000.0_f64, 274),
        heights in prop::collection::vec(-1.0..1.0_f64, 274),
        scale in prop::sample::select(vec![10.0, 1e3, 1e300]),
        max_neighbour_nm in prop::sample::select(vec![20.0, 900.0, f64::INFINITY]),
    ) {
        let mut layout = limited(f64::INFINITY, max_neighbour_nm);
        (layout.mirrors[1].dead, layout.mirrors[1].tied) = (vec![7], vec![vec![20, 95]]);
        let start = Gate::new(&layout, None).unwrap().admit(&start.into()).unwrap();
        let mut range = DriverRange::new(vec![f64::NEG_INFINITY; 274].into(), vec![f64::INFINITY; 274].into());
        range = DriverRange::near(&start, Some(range));
        let (gate, wanted) = (Gate::new(&layout, Some(&range)).unwrap(), &start + &(&Command::from(heights) * scale));
        prop_assert!(gate.allows(&start));
        for safe in [gate.admit(&wanted).unwrap(), gate.project(&wanted).unwrap()] {
            prop_assert!(keeps_limits(&layout, &safe) && safe[151] == 0.0 && safe[164] == safe[239]);
            prop_assert!((&safe - &start).peak_nm() <= layout.wavelength_nm / 2.0 + 1e-9);
        }
    }

    #[test]
    fn the_gate_allows_exactly_what_keeps_the_limits(heights in prop::collection::vec(-1.0..1.0_f64, 274), scale in 0.99..1.03) {
        let (layout, command) = (limited(1.02, 1.98), &Command::from(heights) * scale);
        prop_assert_eq!(Gate::new(&layout, None).unwrap().allows(&command), keeps_limits(&layout, &command));
    }
}

#[test]
fn a_full_range_checkerboard_keeps_its_pattern_at_the_neighbour_limit() {
    let layout = limited(100.0, 10.0);
    let sign =
        |actuator: usize| if actuator >= 144 { 0.0 } else { 1.0 - 2.0 * ((actuator / 12 + actuator % 12) % 2) as f64 };
    let safe =
        Gate::new(&layout, None).unwrap().admit(&(0..274).map(|actuator| 100.0 * sign(actuator)).collect()).unwrap();
    assert!(keeps_limits(&layout, &safe));
    assert!((0..274).all(|actuator| (safe[actuator] - 5.0 * sign(actuator)).abs() < 1e-6));
}

#[test]
fn corners_touch_but_the_ends_of_rows_and_other_mirrors_do_not() {
    let gate = Gate::new(&limited(100.0, 10.0), None).unwrap();
    let allows_opposed = |up: usize, down: usize| {
        let mut command = Command::flat(274);
        (command[up], command[down]) = (6.0, -6.0);
        gate.allows(&command)
    };
    for (up, down) in [(0, 1), (0, 12), (0, 13), (11, 22), (132, 121), (143, 130), (144, 158), (273, 259)] {
        assert!(!allows_opposed(up, down), "{up} and {down} touch");
    }
    for (up, down) in [(11, 12), (12, 23), (11, 24), (143, 144), (132, 144), (156, 157), (0, 2)] {
        assert!(allows_opposed(up, down), "{up} and {down} do not touch");
    }
}

#[test]
fn nothing_is_near_a_command_that_is_not_finite_or_of_another_length() {
    let gate = Gate::new(&limited(f64::INFINITY, f64::INFINITY), None).unwrap();
    for height in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
        let mut command = Command::flat(274);
        command[200] = height;
        assert!(gate.admit(&command).is_err());
    }
    assert!(gate.admit(&Command::flat(273)).is_err());
}

#[test]
fn a_flat_outside_the_drivers_range_is_refused() {
    let range = DriverRange::new(vec![1.0; 274].into(), vec![9.0; 274].into());
    assert!(Gate::new(&limited(5.0, 5.0), Some(&range)).unwrap_err().to_string().contains("flat"));
}

#[test]
fn a_probe_on_an_actuator_near_its_limit_is_clipped_and_the_estimator_is_told() {
    let layout = limited(2.0, f64::INFINITY);
    let poke =
        |height_nm: f64| (0..274).map(|actuator| if actuator == 65 { height_nm } else { 0.0 }).collect::<Command>();
    let mut bench = Bench::new(layout, 1);
    bench.toy.noisy = false;
    let toy = bench.toy.clone();
    let mut stage = digging("(iterations: 2)");
    stage.probes = probes(move |_| Ok(vec![Probe::Pair(poke(0.5))]));
    stage.controller = controller(move |context, _| Ok(&poke(1.9) - context.command));
    stage.estimator = estimator(move |context, frames| {
        let pair = Pair::among(frames)[0];
        let jacobian = context.model.jacobian(context.command);
        for (Measurement { probe, measured, .. }, field) in
            pair.measurements(&jacobian, context.command).iter().zip(toy.field(context.command))
        {
            assert!(
                (measured - 4.0 * (field.conj() * probe).re).abs() < 0.02 * 4.0 * field.norm() * probe.norm() + 1e-11
            );
        }
        nudge(context, frames)
    });
    let run = bench.run(vec![stage]);
    assert!(run.error.is_none(), "{:?}", run.error);
    let heights: Vec<f64> = run.frames.iter().map(|frame| frame.shot.command[65]).collect();
    assert_eq!(heights, [0.0, 0.5, -0.5, 1.9, 2.0, 1.4, 1.9]);
}

#[test]
fn no_shape_passes_the_limits_and_each_frame_knows_its_shape_even_if_the_drivers_round() {
    for step_nm in [None, Some(0.01)] {
        let mut layout = limited(0.7, 0.5);
        (layout.mirrors[0].dead, layout.mirrors[0].tied) = (vec![66], vec![vec![50, 51]]);
        let mut bench = Bench::new(layout.clone(), 1);
        bench.step_nm = step_nm;
        let run = bench.run(vec![digging("(iterations: 8)")]);
        assert!(run.final_contrast() < 5e-6);
        assert!(run.shapes().all(|shape| keeps_limits(&layout, shape)));
        assert!(run.shapes().any(|shape| shape.peak_nm() > 0.68), "the limits are reached");
        assert!(run.shapes().all(|shape| shape[66].abs().max((shape[50] - shape[51]).abs()) <= step_nm.unwrap_or(0.0)));
        assert!(step_nm.is_none() || run.shapes().all(|shape| shape.iter().all(|&height| height > -0.406)));
        let told: Vec<&Command> = run.frames.iter().map(|frame| &*frame.shot.command).collect();
        assert_eq!(told, run.exposed_shapes());
        run.assert_left_safe();
    }
}

#[test]
fn a_backend_cannot_round_its_way_past_the_gate() {
    struct Inflating;
    impl Backend for Inflating {
        fn set_mirrors(&mut self, command: &Command) -> Result<()> {
            assert!(command.peak_nm() <= 1.0);
            Ok(())
        }
        fn expose(&mut self, _: &Shot) -> Result<Readout> {
            unreachable!()
        }
        fn rounded(&self, command: Command) -> Command {
            &command * 2.0
        }
    }
    let mut rig = Rig::open(Box::new(Inflating), &limited(1.0, 9.0)).unwrap();
    assert_eq!(rig.set_mirrors(&vec![0.9; 274].into()).unwrap_err().kind(), ErrorKind::Plugin);
}
