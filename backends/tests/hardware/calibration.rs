//! From heights to levels and from raw frames to counts, against figures worked by hand.

use std::time::{Duration, Instant};

use darkhole_backends::hardware::{Device, MirrorDriver};
use darkhole_core::ErrorKind::{self, Input};
use darkhole_core::{Command, Gate, Plugin, Result, Rig, Setup};
use proptest::prelude::*;

use crate::bench::{WIDE, build, expose, open, setup, tiny};
use crate::libraries::{BOSTON, SENSOR_WIDTH};
use crate::stand_in::StandIn;
use crate::{assert_fails, seeded};

const PLAIN: &str = "flat_voltage: Uniform(0), gain_nm: Uniform(100)";

/// A stand-in whose sensor shows 4 × (100 × row + column), with these files beside it.
fn stand_in(files: &[(&str, &str)]) -> StandIn {
    let stand_in = StandIn::new(|event, data| {
        if event == "ASIStartExposure" {
            data.iter_mut().zip(0..).for_each(|(counts, place)| {
                *counts = (4 * (100 * (place / SENSOR_WIDTH) + place % SENSOR_WIDTH)) as f64
            });
            data[50 * SENSOR_WIDTH] = 1e6;
        }
        0
    });
    files.iter().for_each(|(name, text)| std::fs::write(stand_in.folder.path().join(name), text).unwrap());
    stand_in
}

fn hardware(stand_in: &StandIn, mirror: &str, camera: &str, rest: &str) -> String {
    stand_in
        .fill(&format!("Hardware(mirrors: [({BOSTON}, {mirror})], camera: (driver: Zwo(LIBRARY), {camera}), {rest})"))
}

/// The first nine levels after a command of these heights.
fn levels(stand_in: &StandIn, setup: &Setup, mirror: &str, heights_nm: [u8; 9]) -> Vec<f64> {
    let mut backend = open(setup, &hardware(stand_in, mirror, "", "")).unwrap();
    backend.set_mirrors(&heights_nm.map(f64::from).into_iter().collect()).unwrap();
    stand_in.heard("BMCSetArray").pop().unwrap()[..9].iter().map(|level| (level * 1e6).round() / 1e4).collect()
}

fn frame(stand_in: &StandIn, camera: &str, seconds: f64) -> Result<Vec<f64>> {
    expose(&mut open(&tiny(""), &hardware(stand_in, PLAIN, camera, ""))?, 0, seconds)
}

#[test]
fn every_flip_and_turn_moves_a_mirror_as_numpy_would() {
    // With y down the page, a turn from x towards y is numpy.rot90(device, -1).
    let stand_in = stand_in(&[]);
    for (orientation, device) in [
        ("", [1, 2, 3, 4, 5, 6, 7, 8, 9]),
        ("quarter_turns: 1", [3, 6, 9, 2, 5, 8, 1, 4, 7]),
        ("quarter_turns: 2", [9, 8, 7, 6, 5, 4, 3, 2, 1]),
        ("quarter_turns: -1", [7, 4, 1, 8, 5, 2, 9, 6, 3]),
        ("flip_x: true", [3, 2, 1, 6, 5, 4, 9, 8, 7]),
        ("flip_y: true", [7, 8, 9, 4, 5, 6, 1, 2, 3]),
        ("flip_x: true, quarter_turns: 1", [9, 6, 3, 8, 5, 2, 7, 4, 1]),
        ("flip_x: true, quarter_turns: 3", [1, 4, 7, 2, 5, 8, 3, 6, 9]),
    ] {
        let mirror = format!("{PLAIN}, orientation: ({orientation})");
        assert_eq!(
            levels(&stand_in, &tiny(""), &mirror, [1, 2, 3, 4, 5, 6, 7, 8, 9]),
            device.map(f64::from),
            "{orientation}"
        );
    }
}

#[test]
fn maps_and_laws_give_each_channel_its_level() {
    let stand_in = stand_in(&[
        ("map", "0 5 0\n1 2 4\n0 3 0"),
        ("mask", "0 1 0\n1 1 1\n0 1 0"),
        ("flat", "NaN 10 NaN\n20 30 40\nNaN 50 NaN"),
        ("gains", "1\n2\n-4\n0.5\n8"),
    ]);
    let cross = setup(&format!("(actuators: 3, pitch_um: 3000, circle_pitches: 2, {WIDE})"), (5, 3), "");
    let maps = r#"flat_voltage: File("FOLDER/flat"), gain_nm: File("FOLDER/gains"), full_scale_voltage: 100"#;
    let heights_nm = [0, 8, 0, 8, 8, 8, 0, 8, 0];
    let in_rows = [18.0, 24.0, 28.0, 56.0, 51.0, 0.0, 0.0, 0.0, 0.0];
    assert_eq!(levels(&stand_in, &cross, maps, heights_nm), in_rows);
    assert_eq!(levels(&stand_in, &tiny(""), &format!(r#"{maps}, actuator_map: "FOLDER/mask""#), heights_nm), in_rows);
    let mapped = levels(&stand_in, &cross, &format!(r#"{maps}, actuator_map: "FOLDER/map""#), heights_nm);
    assert_eq!(mapped[..5], [28.0, 34.0, 48.0, 56.0, 11.0]);
    let quadratic = "flat_voltage: Uniform(30), gain_nm: Uniform(0.01), law: Quadratic, full_scale_voltage: 100";
    assert_eq!(levels(&stand_in, &tiny(""), quadratic, [0, 7, 16, 0, 0, 0, 0, 0, 0])[..3], [30.0, 40.0, 50.0]);
}

#[test]
fn the_gate_is_told_the_range_with_the_flat_added() {
    let mirror = "flat_voltage: Uniform(100), gain_nm: Uniform(-0.1), law: Quadratic, full_scale_voltage: 200, voltage_range: (20, 150)";
    let range = build(&tiny(""), &hardware(&stand_in(&[]), mirror, "", "")).unwrap().driver_range().unwrap();
    assert!((range.low_nm[4] + 1250.0).abs() < 1e-9 && (range.high_nm[4] - 960.0).abs() < 1e-9, "{range:?}");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, ..seeded() })]

    #[test]
    fn whatever_the_gate_admits_is_sent_in_range_and_reported_truly(
        (flat, gain_nm, bits, power) in (0.1..0.8, prop_oneof![-3000.0..-10.0_f64, 10.0..3000.0_f64], 6..16, 1..=2),
        heights_nm in prop::collection::vec(-3000.0..3000.0, 9),
    ) {
        let (stand_in, setup, law) = (stand_in(&[]), tiny(""), if power == 1 { "Linear" } else { "Quadratic" });
        let mirror = format!("flat_voltage: Uniform({flat}), gain_nm: Uniform({gain_nm}), law: {law}, dac_bits: {bits}, voltage_range: (0.1, 0.8), settle_s: 0");
        let mut backend = open(&setup, &hardware(&stand_in, &mirror, "", "")).unwrap();
        let range = backend.driver_range().unwrap();
        let admitted = Gate::new(setup.model.layout(), Some(&range)).unwrap().admit(&heights_nm.into()).unwrap();
        let rounded = backend.rounded(admitted.clone());
        prop_assert_eq!(&backend.rounded(rounded.clone()), &rounded);
        backend.set_mirrors(&Command::flat(9)).and_then(|()| backend.set_mirrors(&rounded)).unwrap();
        let sent = stand_in.heard("BMCSetArray");
        for actuator in 0..9 {
            let (flat, level): (f64, f64) = (sent[0][actuator], sent[1][actuator]);
            prop_assert!((0.1..=0.8).contains(&level));
            prop_assert!((gain_nm * (level.powi(power) - flat.powi(power)) - rounded[actuator]).abs() < 1e-9);
            prop_assert!((rounded[actuator] - admitted[actuator]).abs() <= range.rounding_nm + 1e-9);
        }
    }

    #[test]
    fn the_levels_that_are_sent_keep_the_neighbour_rule(
        (law, gain_nm) in prop::sample::select(vec![("Linear", 4.0), ("Linear", -4.0), ("Quadratic", 0.04), ("Quadratic", -0.04)]),
        (edge, corner) in (32.0..60.0_f64, 45.0..80.0_f64),
        bits in prop::sample::select(vec!["None", "8", "14"]),
        heights_nm in prop::collection::vec(-400.0..400.0, 9),
    ) {
        let gains: Vec<String> = [1.0, 0.6, 1.4, 0.8, 1.0, 1.2, 0.0, 0.7, 1.5].map(|gain| format!("{}", gain * gain_nm)).into();
        let stand_in = stand_in(&[("flat", "20 50 60\n10 40 70\n30 45 75"), ("gains", &gains.join("\n"))]);
        let mirror = format!(
            r#"flat_voltage: File("FOLDER/flat"), gain_nm: File("FOLDER/gains"), law: {law}, full_scale_voltage: 200, settle_s: 0,
            dac_bits: {bits}, max_neighbour_voltage: {edge}, max_corner_voltage: {corner}, orientation: (quarter_turns: 1)"#
        );
        let setup = tiny("");
        let mut rig = Rig::open(build(&setup, &hardware(&stand_in, &mirror, "", "")).unwrap(), setup.model.layout()).unwrap();
        rig.set_mirrors(&heights_nm.into()).unwrap();
        let levels = stand_in.heard("BMCSetArray").pop().unwrap();
        for (a, b) in (0..9_usize).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let limit = match ((a % 3).abs_diff(b % 3), (a / 3).abs_diff(b / 3)) {
                (0, 1) | (1, 0) => edge,
                (1, 1) => corner,
                _ => continue,
            };
            prop_assert!(200.0 * (levels[a] - levels[b]).abs() <= limit + 1e-3);
        }
    }
}

#[test]
fn a_shape_that_is_gentle_in_height_but_not_in_volts_never_reaches_the_driver() {
    let stand_in = stand_in(&[("flat", "50 50 50\n50 95 50\n50 50 50")]);
    let mirror =
        r#"flat_voltage: File("FOLDER/flat"), gain_nm: Uniform(1), full_scale_voltage: 200, max_neighbour_voltage: 50"#;
    let mut backend = open(&tiny(""), &hardware(&stand_in, mirror, "", "")).unwrap();
    let poke = |height_nm: f64| (0..9).map(|actuator| if actuator == 4 { height_nm } else { 0.0 }).collect();
    assert_fails(backend.set_mirrors(&poke(6.0)), ErrorKind::Plugin, "differ by 51");
    assert!(stand_in.heard("BMCSetArray").is_empty());
    backend.set_mirrors(&poke(-90.0)).unwrap();
    let tighter = mirror.replace("voltage: 50", "voltage: 40");
    assert_fails(build(&tiny(""), &hardware(&stand_in, &tighter, "", "")), Input, "the flat breaks the neighbour rule");
}

#[test]
fn the_instruments_voltages_must_be_those_that_are_sent() {
    let stand_in = stand_in(&[]);
    let volts = "voltages: (flat_voltage: Uniform(50), gain_nm: Uniform(4), voltage_range: (0, 100), max_neighbour_voltage: 30)";
    let setup = setup(&format!("(actuators: 3, pitch_um: 3000, {volts})"), (5, 3), "");
    let same = "flat_voltage: Uniform(50), gain_nm: Uniform(4), full_scale_voltage: 110, dac_bits: 16";
    build(&setup, &hardware(&stand_in, same, "", "")).unwrap();
    for (other, field) in [
        (same.replace("(50)", "(51)"), "flat_voltage: on channel 0"),
        (same.replace("(4)", "(3)"), "gain_nm: on channel 0"),
        (format!("{same}, law: Quadratic"), "law: on channel 0"),
    ] {
        assert_fails(build(&setup, &hardware(&stand_in, &other, "", "")), Input, field);
    }
}

#[test]
fn a_frame_is_cut_and_turned_as_the_recipe_says() {
    let stand_in = stand_in(&[]);
    let first_rows =
        |camera| frame(&stand_in, camera, 0.1).unwrap()[..6].iter().map(|counts| counts / 4.0).collect::<Vec<_>>();
    assert_eq!(first_rows(""), [4357.0, 4358.0, 4359.0, 4360.0, 4361.0, 4457.0]);
    assert_eq!(first_rows("corner_pixel: (115, 87)"), [8815.0, 8816.0, 8817.0, 8818.0, 8819.0, 8915.0]);
    assert_eq!(
        first_rows("star_pixel: (12, 21), orientation: (flip_x: true)"),
        [2014.0, 2013.0, 2012.0, 2011.0, 2010.0, 2114.0]
    );
    assert_eq!(
        first_rows("corner_pixel: (10, 20), orientation: (quarter_turns: 1)"),
        [2410.0, 2310.0, 2210.0, 2110.0, 2010.0, 2411.0]
    );
    assert_fails(
        frame(&stand_in, "corner_pixel: (116, 0)", 0.1),
        ErrorKind::Device,
        "120 x 90 pixels, which do not hold",
    );
}

#[test]
fn dark_flat_bad_and_saturated_pixels_are_applied() {
    let whole_sensor = (0..90).map(|row| format!("{row} ").repeat(120) + "\n").collect::<String>();
    let stand_in = stand_in(&[
        ("dark", &whole_sensor),
        ("flat", "5 10 5 0 5\n5 5 5 5 5\n5 5 5 5 5"),
        ("bad", "0 0 1 0 0\n0 0 0 0 0\n0 0 0 0 0"),
    ]);
    let camera = r#"corner_pixel: (0, 50), dark_counts: File("FOLDER/dark"), bias_counts: Uniform(10), flat_field: "FOLDER/flat",
        bad_pixels: "FOLDER/bad", electrons_per_count: 0.5, longest_frame_s: 0.2"#;
    // The dark of 50 counts in the instrument's 0.1 s is 10 of bias and 40 of current, so 90 in 0.2 s.
    let expected =
        [f64::INFINITY, (20004.0 - 90.0) / 4.0, f64::NAN, f64::NAN, (20016.0 - 90.0) / 2.0, (20400.0 - 92.0) / 2.0];
    for (counts, expected) in
        frame(&stand_in, camera, 0.6).unwrap().into_iter().zip(expected.map(|counts| 3.0 * counts))
    {
        assert!((counts - expected).abs() < 1e-6 || counts.to_string() == expected.to_string(), "{counts}, {expected}");
    }
    assert_eq!(stand_in.heard("ASIStartExposure").len(), 3);
}

#[test]
fn a_dark_without_a_bias_serves_only_frames_of_its_own_length() {
    let stand_in = stand_in(&[]);
    let camera = "corner_pixel: (10, 20), dark_counts: Uniform(40)";
    let mut backend = open(&tiny(""), &hardware(&stand_in, PLAIN, camera, "")).unwrap();
    assert_eq!(expose(&mut backend, 0, 0.1).unwrap()[0], 8000.0);
    assert_fails(expose(&mut backend, 0, 0.2), Input, "add `bias_counts`");
    backend.close().unwrap();
    assert_fails(frame(&stand_in, &format!("{camera}, dark_exposure_s: 1"), 0.1), Input, "suits frames of 1 s");
}

#[test]
fn mistakes_name_their_field_before_any_device_is_touched() {
    let stand_in = stand_in(&[
        ("small", "1 2\n3 4"),
        ("twice", "1 2 3\n4 5 6\n7 8 8"),
        ("half", "1 2 3\n4 5 6\n7 8 9.5"),
        ("blank", &("NaN ".repeat(40) + "\n").repeat(40)),
    ]);
    for (mirror, camera, words) in [
        (
            "flat_voltage: Uniform(140), gain_nm: Uniform(1)",
            "",
            "mirrors.0.flat_voltage: channel 0 is flat at 140, outside 0 to 1",
        ),
        ("flat_voltage: Uniform(0), gain_nm: Uniform(NaN)", "", "mirrors.0.gain_nm: channel 0 has NaN"),
        ("flat_voltage: Uniform(0), gain_nm: Uniform(0)", "", "no actuator can move"),
        (r#"flat_voltage: File("FOLDER/small"), gain_nm: Uniform(1)"#, "", "where 3 x 3 are needed"),
        (&format!("{PLAIN}, voltage_range: (1, 0)"), "", "mirrors.0.voltage_range"),
        (&format!(r#"{PLAIN}, actuator_map: "FOLDER/twice""#), "", "two actuators are on channel 7"),
        (&format!(r#"{PLAIN}, actuator_map: "FOLDER/half""#), "", "9.5 is not a channel's number"),
        (PLAIN, r#"dark_counts: File("FOLDER/small")"#, "camera.dark_counts: "),
        (PLAIN, "bias_counts: Uniform(inf)", "camera.bias_counts: inf is not finite"),
        (
            "flat_voltage: Uniform(0), gain_nm: Uniform(1.5e-6)",
            "",
            "gain_nm: it gives the mirror a whole stroke of 1.5e-6",
        ),
        ("flat_voltage: Uniform(0), gain_nm: Uniform(-1e30)", "", "gain_nm: it gives the mirror a whole stroke"),
        (PLAIN, "dark_counts: Uniform(1e30)", "more than a camera counts"),
        (PLAIN, r#"dark_counts: File("FOLDER/blank")"#, "fewer than half"),
        (PLAIN, r#"flat_field: "FOLDER/blank""#, "fewer than half"),
        (PLAIN, r#"bad_pixels: "FOLDER/blank""#, "fewer than half"),
        (PLAIN, "average: 16", "`longest_frame_s: 0.1` in its place, and `exposure_s: 1.6`"),
        (PLAIN, "star_pixel: (1, 1)", "run off the sensor"),
        (PLAIN, "star_pixel: (9, 9), corner_pixel: (0, 0)", "give only one"),
    ] {
        assert_fails(open(&tiny(""), &hardware(&stand_in, mirror, camera, "")), Input, words);
    }
    assert_fails(open(&tiny("600, 670"), &hardware(&stand_in, PLAIN, "", "")), Input, "several bands");
    let lost = r#"filter: Program(command: ["tune", "{band}"], folder: "FOLDER/absent")"#;
    assert_fails(open(&tiny("600, 670"), &hardware(&stand_in, PLAIN, "", lost)), Input, "filter.folder: there is no");
    assert!(stand_in.heard("cameras").is_empty());
}

#[test]
fn a_move_returns_only_once_the_mirror_has_settled() {
    let stand_in = stand_in(&[]);
    let mut backend = open(&tiny(""), &hardware(&stand_in, &format!("{PLAIN}, settle_s: 0.05"), "", "")).unwrap();
    let start = Instant::now();
    backend.set_mirrors(&Command::flat(9)).unwrap();
    assert!(start.elapsed() >= Duration::from_millis(50));
}

#[cfg(unix)]
#[test]
fn a_program_changes_the_band_only_when_it_must() {
    use darkhole_core::Backend;
    use darkhole_core::ErrorKind::Transient;

    let stand_in = stand_in(&[]);
    let with_script = |script: &str, timeout_s: f64| -> Box<dyn Backend> {
        let filter = format!(
            r#"filter: Program(command: ["sh", "-c", "{script}", "{{band}}:{{wavelength_nm}}"], folder: "FOLDER"), slow_timeout_s: {timeout_s}"#
        );
        open(&tiny("600, 670.5"), &hardware(&stand_in, PLAIN, "", &filter)).unwrap()
    };
    let mut backend = with_script("echo $0 >> log", 60.0);
    [0, 0, 1, 0].into_iter().for_each(|band| drop(expose(&mut backend, band, 0.1).unwrap()));
    assert_eq!(std::fs::read_to_string(stand_in.folder.path().join("log")).unwrap(), "0:600\n1:670.5\n0:600\n");
    backend.close().unwrap();
    assert_fails(expose(&mut with_script("exit 3", 60.0), 0, 0.1), Transient, "exit status: 3");
    assert_fails(expose(&mut with_script("exec sleep 60", 0.5), 0, 0.1), Transient, "the filter's program: ");
    assert_eq!(stand_in.heard("ASIStartExposure").len(), 4);
}

darkhole_core::settings! {
    /// A driver from outside the crate, with a bug.
    pub struct Clumsy {}
}

darkhole_core::register!(MirrorDriver: Clumsy);

impl Plugin for Clumsy {
    type Settings = Self;

    fn build(settings: &Self, _setup: &Setup) -> Result<Self> {
        Ok(settings.clone())
    }
}

impl Device for Clumsy {
    fn name(&self) -> String {
        "the clumsy mirror".to_owned()
    }

    fn open(&mut self, _timeout: Duration) -> Result<()> {
        Ok(())
    }
}

impl MirrorDriver for Clumsy {
    fn range(&self) -> (f64, f64) {
        (-1.0, 1.0)
    }

    fn channels(&self) -> usize {
        9
    }

    fn send(&mut self, levels: &[f64]) -> Result<()> {
        assert_eq!(levels[0], 0.0);
        Ok(())
    }
}

#[test]
fn a_driver_that_panics_can_still_be_made_safe() {
    let stand_in = stand_in(&[]);
    let settings = format!("Hardware(mirrors: [(driver: Clumsy(), {PLAIN})], camera: (driver: Zwo(LIBRARY)))");
    let mut backend = open(&tiny(""), &stand_in.fill(&settings)).unwrap();
    assert_fails(
        backend.set_mirrors(&vec![1.0; 9].into()),
        ErrorKind::Plugin,
        "the clumsy mirror: its driver panicked",
    );
    backend.set_mirrors(&Command::flat(9)).and_then(|()| backend.close()).unwrap();
}
