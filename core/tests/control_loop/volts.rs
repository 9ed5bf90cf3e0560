//! The gate's rules in volts, checked in volts.

use darkhole_core::contract::Toy;
use darkhole_core::*;
use proptest::prelude::*;

use crate::parts::{cases, digging};
use crate::rig::Bench;

const SIDE: usize = 12;
const ACTUATORS: usize = SIDE * SIDE;
const SLACK_V: f64 = 1e-3;

/// The toy's first mirror alone, with an uneven flat from 20 to 60 V and gains from 1 to 2 times `gain_nm`.
fn in_volts(law: Law, gain_nm: f64, (max_neighbour, max_corner): (f64, f64)) -> Layout {
    let uneven = |actuator: usize, stride: usize| (actuator * actuator * stride % 101) as f64 / 100.0;
    let flat = (0..ACTUATORS).map(|actuator| 20.0 + 3.0 * (actuator % SIDE) as f64 + 7.0 * uneven(actuator, 37));
    let gains_nm = (0..ACTUATORS).map(|actuator| gain_nm * (1.0 + uneven(actuator, 59)));
    let mut voltages = Voltages::new(flat.collect(), gains_nm.collect());
    (voltages.law, voltages.range) = (law, (0.0, 100.0));
    (voltages.max_neighbour_voltage, voltages.max_corner_voltage) = (max_neighbour, max_corner);
    let mut layout = Toy::layout(1);
    layout.mirrors.truncate(1);
    layout.mirrors[0].voltages = Some(voltages);
    layout
}

fn rules(layout: &mut Layout) -> &mut Voltages {
    layout.mirrors[0].voltages.as_mut().unwrap()
}

fn volts(rules: &Voltages, command: &Command) -> Vec<f64> {
    let volts = |((flat, gain_nm), height_nm): ((&f64, &f64), &f64)| match rules.law {
        Law::Quadratic => (flat * flat + height_nm / gain_nm).abs().sqrt(),
        _ => flat + height_nm / gain_nm,
    };
    rules.flat.iter().zip(&rules.gains_nm).zip(command.iter()).map(volts).collect()
}

/// The most that any two neighbours pass their limit by.
fn excess_v(rules: &Voltages, command: &Command) -> f64 {
    let strain: Vec<f64> = volts(rules, command).iter().zip(&rules.unstrained).map(|(v, free)| v - free).collect();
    let excess = |a: usize, b: usize| match ((a % SIDE).abs_diff(b % SIDE), (a / SIDE).abs_diff(b / SIDE)) {
        (0, 1) | (1, 0) => (strain[a] - strain[b]).abs() - rules.max_neighbour_voltage,
        (1, 1) => (strain[a] - strain[b]).abs() - rules.max_corner_voltage,
        _ => f64::MIN,
    };
    (0..ACTUATORS).flat_map(|a| (0..a).map(move |b| excess(a, b))).fold(f64::MIN, f64::max)
}

proptest! {
    #![proptest_config(cases(200))]

    #[test]
    fn any_command_comes_out_within_the_rules_in_volts(
        heights in prop::collection::vec(-1.0..1.0_f64, ACTUATORS),
        scale in prop::sample::select(vec![10.0, 100.0, 1e3, 1e300]),
        (law, gain_nm) in prop::sample::select(vec![(Law::Linear, 4.0), (Law::Quadratic, 0.04)]),
        sign in prop::sample::select(vec![1.0, -1.0]),
        limits in (18.0..50.0, 18.0..75.0),
        max_neighbour_nm in prop::sample::select(vec![60.0, f64::INFINITY]),
    ) {
        let mut layout = in_volts(law, sign * gain_nm, limits);
        let mirror = &mut layout.mirrors[0];
        (mirror.dead, mirror.tied, mirror.max_neighbour_nm) = (vec![30], vec![vec![52, 64, 100]], max_neighbour_nm);
        [52, 64, 100].into_iter().for_each(|tied| rules(&mut layout).flat[tied] = 35.0);
        rules(&mut layout).unstrained[77] = 5.0;
        let (gate, command) = (Gate::new(&layout, None).unwrap(), &Command::from(heights) * scale);
        for safe in [gate.admit(&command).unwrap(), gate.project(&command).unwrap()] {
            let volts = volts(rules(&mut layout), &safe);
            prop_assert!(excess_v(rules(&mut layout), &safe) <= SLACK_V);
            prop_assert!(volts.iter().all(|&volts| (-SLACK_V..=100.0 + SLACK_V).contains(&volts)));
            prop_assert!((volts[52] - volts[64]).abs().max((volts[52] - volts[100]).abs()) <= SLACK_V);
            prop_assert_eq!(safe[30], 0.0);
            prop_assert_eq!(gate.admit(&safe).unwrap(), safe);
        }
    }

    #[test]
    fn the_gate_allows_exactly_what_keeps_the_rules(
        heights in prop::collection::vec(-1.0..1.0_f64, ACTUATORS),
        scale in 8.0..16.0,
        (law, gain_nm) in prop::sample::select(vec![(Law::Linear, -1.5), (Law::Quadratic, 0.03)]),
    ) {
        let (mut layout, command) = (in_volts(law, gain_nm, (17.0, 19.0)), &Command::from(heights) * scale);
        let is_allowed = Gate::new(&layout, None).unwrap().allows(&command);
        prop_assert_eq!(is_allowed, excess_v(rules(&mut layout), &command) <= 0.0);
    }
}

/// Two actuators that break one rule, with room all round, have their nearest safe shape along that rule's normal.
#[test]
fn the_projection_is_the_nearest_shape_in_nanometres() {
    let mut layout = in_volts(Law::Linear, 1.0, (30.0, 60.0));
    let rules = rules(&mut layout);
    rules.flat.fill(50.0);
    (rules.flat[65], rules.gains_nm[65], rules.gains_nm[66]) = (55.0, 2.0, 4.0);
    let mut command = Command::flat(ACTUATORS);
    (command[65], command[66]) = (30.0, -80.0);
    // They are at 70 and 30 V, which is 10 V too far. The normal is (1/2, −1/4), whose square is 5/16.
    let mut expected = Command::flat(ACTUATORS);
    (expected[65], expected[66]) = (30.0 - 16.0, -80.0 + 8.0);
    let nearest = Gate::new(&layout, None).unwrap().project(&command).unwrap();
    assert!((&nearest - &expected).peak_nm() < 1e-6, "{:?}", &nearest[65..67]);
}

/// A tied group is one voltage, however many actuators share it.
#[test]
fn a_large_tied_group_is_projected_as_one() {
    let mut layout = in_volts(Law::Linear, 1.0, (10.0, 100.0));
    layout.mirrors[0].tied = vec![(1..ACTUATORS).collect()];
    let rules = rules(&mut layout);
    rules.flat.fill(50.0);
    let (gains_nm, mut command) = (rules.gains_nm.clone(), Command::flat(ACTUATORS));
    command[0] = 30.0 * gains_nm[0];
    // The 20 V too many are shared in inverse proportion to the squared gains.
    let (own, group) = (gains_nm[0].powi(2), gains_nm[1..].iter().map(|gain_nm| gain_nm * gain_nm).sum::<f64>());
    let gate = Gate::new(&layout, None).unwrap();
    let nearest = gate.project(&command).unwrap();
    assert!((nearest[77] / gains_nm[77] - 20.0 * own / (own + group)).abs() < 0.05, "{}", nearest[77] / gains_nm[77]);

    let mut factors: Vec<f64> = (1..=ACTUATORS).map(|actuator| actuator as f64 / 100.0).collect();
    gate.average_within_ties(&mut factors);
    assert!(gate.allows(&gains_nm.iter().zip(factors).map(|(gain_nm, factor)| gain_nm * factor).collect()));
}

#[test]
fn a_flat_that_breaks_a_rule_is_refused_with_its_place() {
    let refusal = |change: fn(&mut Voltages)| {
        let mut layout = in_volts(Law::Linear, 4.0, (20.0, 20.0));
        change(rules(&mut layout));
        Gate::new(&layout, None).unwrap_err().to_string()
    };
    assert!(refusal(|rules| rules.flat[143] = 99.0).contains("(10, 10) and actuator (11, 11) differ"));
    assert!(refusal(|rules| rules.flat[13] = 101.0).contains("(1, 1) is flat at 101"));
    assert!(refusal(|rules| rules.gains_nm[2] = -4.0).contains("negative at actuator (2, 0)"));
    assert!(refusal(|rules| rules.flat.truncate(9)).contains("one value for each actuator"));
}

#[test]
fn no_probe_or_step_breaks_a_rule_even_if_the_drivers_round() {
    for step_nm in [None, Some(0.002)] {
        let mut layout = Toy::layout(1);
        layout.mirrors[0] = in_volts(Law::Linear, 0.02, (12.0, 14.0)).mirrors.remove(0);
        let rules = rules(&mut layout).clone();
        let mut bench = Bench::new(layout, 1);
        bench.step_nm = step_nm;
        let run = bench.run(vec![digging("(iterations: 6)")]);
        assert!(run.error.is_none(), "{:?}", run.error);
        let excess_v = run.shapes().map(|shape| excess_v(&rules, shape)).fold(f64::MIN, f64::max);
        assert!((-0.3..=SLACK_V).contains(&excess_v), "the limit is reached and kept: {excess_v}");
    }
}
