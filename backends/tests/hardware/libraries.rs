//! The drivers of C libraries, through libloading, with each library's faults.

use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use darkhole_core::ErrorKind::{Device, Input, Plugin, Transient};
use darkhole_core::{Backend, Command, Result, Rig, Safety};

use crate::assert_fails;
use crate::bench::{ACTUATORS, BIAS, Bench, FRAME, SIDE, build, expose, open, setup, tiny};
use crate::stand_in::StandIn;

/// The width of the stand-in's sensor.
pub const SENSOR_WIDTH: usize = 120;
pub const BOSTON: &str = r#"driver: Boston(serial: "25cw018#008", LIBRARY), first_channel: 0"#;
const ALPAO: &str = r#"driver: Alpao(serial: "BAX390", LIBRARY), first_channel: 0"#;

/// The tiny instrument's backend, with this mirror driver and the stand-in camera.
fn tiny_backend(stand_in: &StandIn, driver: &str, zwo: &str) -> String {
    stand_in.fill(&format!(
        "Hardware(mirrors: [({driver}, flat_voltage: Uniform(0.5), gain_nm: Uniform(1000), settle_s: 0)],
            camera: (driver: Zwo(LIBRARY, {zwo})), timeout_s: 0.5)"
    ))
}

fn open_tiny(stand_in: &StandIn, driver: &str, zwo: &str) -> Result<Box<dyn Backend>> {
    open(&tiny(""), &tiny_backend(stand_in, driver, zwo))
}

/// A stand-in that answers `event` with whatever code is stored in the result.
fn failing(event: &'static str, code: i32) -> (StandIn, Arc<AtomicI32>) {
    let code = Arc::new(AtomicI32::new(code));
    let shared = Arc::clone(&code);
    (StandIn::new(move |name, _| if name == event { shared.load(SeqCst) } else { 0 }), code)
}

/// A stand-in that gives `value` for one of its settings.
fn with_setting(setting: &'static str, value: f64) -> StandIn {
    StandIn::new(move |name, data| {
        if name == setting {
            data[0] = value;
        }
        0
    })
}

/// Lays the bench's frame on the stand-in's sensor, with the pixel at (column, row) where `place` says.
fn illuminate(bench: &Bench, sensor: &mut [f64], place: impl Fn(usize, usize) -> (usize, usize)) {
    let frame = bench.frame(0, sensor[0]);
    sensor.fill(BIAS);
    for (index, counts) in frame.into_iter().enumerate() {
        let (column, row) = place(index % FRAME.0, index / FRAME.0);
        sensor[row * SENSOR_WIDTH + column] = counts;
    }
}

#[test]
fn two_boston_mirrors_on_one_driver_and_a_turned_zwo_dig_a_hole() {
    let bench = Bench::new("");
    let light = bench.clone();
    let stand_in = StandIn::new(move |event, data| {
        let height_nm = |level: f64| -0.05 * ((200.0 * level).powi(2) - 100_f64.powi(2));
        match event {
            "outputs" => {
                light.shape(0, |column, row| height_nm(data[row * SIDE + column]));
                light.shape(1, |column, row| height_nm(data[1024 + row * SIDE + SIDE - 1 - column]));
            }
            // The sensor's x runs along the instrument's y, and its y against the instrument's x.
            "ASIStartExposure" => illuminate(&light, data, |column, row| (53 + row, 71 - column)),
            _ => {}
        }
        0
    });
    let mirror = r#"driver: Boston(serial: "25CW018#008", LIBRARY), flat_voltage: Uniform(100), gain_nm: Uniform(-0.05),
        law: Quadratic, full_scale_voltage: 200, dac_bits: 14, settle_s: 0"#;
    let backend = stand_in.fill(&format!(
        "Hardware(mirrors: [({mirror}), ({mirror}, first_channel: 1024, orientation: (flip_x: true))],
            camera: (driver: Zwo(LIBRARY), star_pixel: (63, 56), orientation: (quarter_turns: 1), bias_counts: Uniform({BIAS})))"
    ));
    let (command, dug) = bench.dig(&backend);
    assert_eq!(
        ["BMCOpen", "BMCClose", "BMCClearArray", "ASICloseCamera"].map(|event| stand_in.heard(event).len()),
        [1, 1, 0, 1]
    );
    for levels in stand_in.heard("BMCSetArray") {
        assert!(levels.iter().all(|level| (0.0..=1.0).contains(level) && (level * 16384.0).fract() == 0.0));
        assert!(levels[ACTUATORS..1024].iter().all(|&level| level == 0.0));
    }

    // Closing took the hole away. It comes back for as long as the mirrors alone are held open.
    assert!(stand_in.heard("outputs").pop().unwrap().iter().all(|&level| level == 0.0));
    assert!(bench.true_contrast() > 30.0 * dug);
    let backend = build(&bench.setup, &backend).unwrap();
    let mut rig = Rig::open_mirrors(backend, bench.setup.model.layout(), Safety::default()).unwrap();
    rig.set_mirrors(&command).unwrap();
    assert_eq!(bench.true_contrast(), dug);
    rig.close().unwrap();
    assert_eq!(["BMCClose", "ASICloseCamera"].map(|event| stand_in.heard(event).len()), [2, 1]);
}

#[test]
fn a_mirror_needs_both_a_range_and_a_neighbour_rule() {
    let stand_in = StandIn::new(|_, _| 0);
    let built = |mirror: &str, limits: &str| {
        let setup = setup(&format!("(actuators: 3, pitch_um: 3000, {mirror})"), (5, 3), "");
        build(&setup, &tiny_backend(&stand_in, &format!("{limits} {ALPAO}"), ""))
    };
    let volts = |limits: &str| format!("voltages: (flat_voltage: Uniform(0.5), gain_nm: Uniform(1000), {limits})");
    let (range, rule) = ("voltage_range: (0, 0.8),", "max_neighbour_voltage: 0.1,");
    for (mirror, limits, words) in [
        ("", "", "mirrors.0: it has no range and no neighbour rule"),
        (&volts(""), "", "no range and no neighbour rule"),
        ("max_height_nm: 99", "", "has no neighbour rule"),
        ("", &format!("{range} max_corner_voltage: 0.1,"), "has no neighbour rule"),
        ("max_neighbour_nm: 99", "", "has no range,"),
        ("", rule, "has no range,"),
    ] {
        assert_fails(built(mirror, limits), Input, words);
    }
    let both = format!("{range} {rule}");
    for (mirror, limits) in
        [("", &*both), (&volts(&both), ""), ("max_height_nm: 99", rule), ("max_neighbour_nm: 99", range)]
    {
        assert!(built(mirror, limits).unwrap().warnings().is_empty());
    }
}

#[test]
fn a_driver_that_drops_its_shape_gets_a_warning() {
    let stand_in = StandIn::new(|_, _| 0);
    let warnings = |driver: &str| build(&tiny(""), &tiny_backend(&stand_in, driver, "")).unwrap().warnings().join("\n");
    assert!(warnings(BOSTON).contains("sets every actuator to 0 V"));
    assert_eq!(warnings(&BOSTON.replace("LIBRARY", "LIBRARY, zero_on_close: true")), "");
}

#[test]
fn two_alpao_mirrors_dig_a_hole() {
    let bench = Bench::new("");
    let light = bench.clone();
    let stand_in = StandIn::new(move |event, data| {
        match event {
            "NbOfActuator" => data[0] = ACTUATORS as f64,
            "asdkSend BAX1" => light.shape(0, |column, row| 3000.0 * (data[row * SIDE + column] + 0.1)),
            "asdkSend BAX2" => light.shape(1, |column, row| 3000.0 * (data[row * SIDE + column] + 0.1)),
            "ASIStartExposure" => illuminate(&light, data, |column, row| (3 + column, 60 + row)),
            _ => {}
        }
        0
    });
    let mirror = |serial| {
        format!(
            "(driver: Alpao(serial: {serial:?}, LIBRARY), flat_voltage: Uniform(-0.1), gain_nm: Uniform(3000), settle_s: 0)"
        )
    };
    bench.assert_digs(&stand_in.fill(&format!(
        "Hardware(mirrors: [{}, {}], camera: (driver: Zwo(LIBRARY), corner_pixel: (3, 60), dark_counts: Uniform({BIAS})))",
        mirror("BAX1"),
        mirror("BAX2")
    )));
    assert_eq!(["asdkRelease", "asdkReset"].map(|event| stand_in.heard(event).len()), [2, 0]);
}

#[test]
fn a_library_is_loaded_only_on_opening_and_a_missing_one_is_explained() {
    let stand_in = StandIn::new(|_, _| 0);
    let missing = tiny_backend(&stand_in, &BOSTON.replace("LIBRARY", r#"library: "FOLDER/absent.so""#), "");
    let mut backend = build(&tiny(""), &missing).unwrap();
    assert!(stand_in.heard("cameras").is_empty());
    assert_fails(backend.open(), Device, "absent.so (");
    assert_fails(backend.open(), Device, "the driver's `library` or the variable DARKHOLE_BOSTON_LIBRARY");
    assert_eq!(stand_in.heard("ASICloseCamera").len(), 2);
    assert_fails(open_tiny(&stand_in, &BOSTON.replace("25cw", ""), ""), Input, "mirrors.0.driver.serial");
    let with_profiles = BOSTON.replace("LIBRARY", r#"LIBRARY, profiles: "FOLDER""#);
    assert_fails(open_tiny(&stand_in, &with_profiles, ""), Device, "has no function BMCSetProfilesPath");
}

#[test]
fn a_failed_alpao_start_is_noticed_and_its_handle_released_unused() {
    let zeroing = ALPAO.replace("LIBRARY", "LIBRARY, zero_on_close: true");
    for (stand_in, words) in
        [(failing("asdkInit", 32).0, "[code 32: fault 32]"), (with_setting("NbOfActuator", 0.0), "0 actuators")]
    {
        let mut backend = build(&tiny(""), &tiny_backend(&stand_in, &zeroing, "")).unwrap();
        assert_fails(backend.open(), Device, words);
        assert_fails(backend.set_mirrors(&Command::flat(9)), Device, "not open");
        assert_eq!(stand_in.heard("asdkRelease").len(), 1);
    }
}

#[test]
fn nothing_out_of_range_reaches_a_library_that_would_take_it() {
    let stand_in = StandIn::new(|_, _| 0);
    let mut backend = open_tiny(&stand_in, ALPAO, "").unwrap();
    for height_nm in [f64::NAN, f64::INFINITY, 500.001, -1500.001] {
        assert_fails(backend.set_mirrors(&vec![height_nm; 9].into()), Plugin, "kept from the mirrors");
    }
    assert_fails(backend.set_mirrors(&Command::flat(8)), Plugin, "8 heights for 9 actuators");
    assert!(stand_in.heard("asdkSend BAX390").is_empty());
}

#[test]
fn passing_faults_of_a_mirror_are_told_from_lasting_ones() {
    for (driver, event, passing, lasting) in [(BOSTON, "BMCSetArray", 12, 2), (ALPAO, "asdkSend BAX390", 258, 257)] {
        let (stand_in, code) = failing(event, passing);
        let mut backend = open_tiny(&stand_in, driver, "").unwrap();
        assert_fails(backend.set_mirrors(&Command::flat(9)), Transient, &format!("code {passing}"));
        code.store(0, SeqCst);
        backend.set_mirrors(&Command::flat(9)).unwrap();
        code.store(lasting, SeqCst);
        assert_fails(backend.set_mirrors(&Command::flat(9)), Device, &format!("code {lasting}"));
    }
}

#[test]
fn a_mirror_of_another_size_is_refused_before_it_moves() {
    assert_fails(open_tiny(&failing("BMCOpen", 2).0, BOSTON, ""), Device, "code 2 (no hardware)");
    for (count, words) in
        [(5000.0, "reports 5000 actuators"), (8.0, "has 8 channels, but the recipe's actuators take 9")]
    {
        let stand_in = with_setting("ActCount", count);
        assert_fails(open_tiny(&stand_in, BOSTON, ""), Device, words);
        assert_eq!(["BMCSetArray", "BMCClose"].map(|event| stand_in.heard(event).len()), [0, 1]);
    }
    assert_fails(
        open_tiny(&StandIn::new(|_, _| 0), &ALPAO.replace(", first_channel: 0", ""), ""),
        Device,
        "has 97 channels",
    );
}

#[test]
fn mirrors_are_zeroed_on_request_and_closed_when_dropped() {
    for (driver, zeroed, closed) in [(BOSTON, "BMCClearArray", "BMCClose"), (ALPAO, "asdkReset", "asdkRelease")] {
        let stand_in = StandIn::new(|_, _| 0);
        drop(open_tiny(&stand_in, &driver.replace("LIBRARY", "LIBRARY, zero_on_close: true"), "").unwrap());
        assert!(!stand_in.heard(zeroed).is_empty());
        assert_eq!(stand_in.heard(closed).len(), 1);
    }
}

#[test]
fn a_hung_call_is_given_up_and_the_last_shape_wins_if_it_wakes() {
    static HANG: Mutex<()> = Mutex::new(());
    let stand_in = StandIn::new(|event, _| {
        drop((event == "BMCSetArray").then(|| HANG.lock()));
        0
    });
    let mut backend = open_tiny(&stand_in, BOSTON, "").unwrap();
    let hang = HANG.lock();
    assert_fails(backend.set_mirrors(&vec![100.0; 9].into()), Transient, "25CW018#008: no answer within");
    assert_fails(backend.set_mirrors(&Command::flat(9)), Device, "no answer within");
    drop(hang);
    backend.close().unwrap();
    assert_eq!(stand_in.heard("BMCSetArray").iter().map(|levels| levels[0]).collect::<Vec<_>>(), [0.6, 0.5]);
}

#[test]
fn a_failed_or_endless_exposure_is_never_used_and_the_next_one_works() {
    let exposures = AtomicUsize::new(0);
    let stand_in = StandIn::new(move |event, data| {
        if event != "ASIStartExposure" {
            return 0;
        }
        let number = exposures.fetch_add(1, SeqCst);
        data.fill(100.0 * number as f64);
        [3, 1, 0][number]
    });
    let mut backend = open_tiny(&stand_in, BOSTON, "").unwrap();
    assert_fails(expose(&mut backend, 0, 0.01), Transient, "an exposure failed");
    assert_fails(expose(&mut backend, 0, 0.01), Transient, "");
    assert_eq!(expose(&mut backend, 0, 0.01).unwrap(), [200.0; 15]);
}

#[test]
fn zwo_settings_are_read_back() {
    let stand_in = with_setting("cameras", 2.0);
    assert_fails(open_tiny(&stand_in, BOSTON, ""), Device, "do not pick one of ZWO ASI178MM, ZWO ASI120MC");
    assert_fails(
        open_tiny(&stand_in, BOSTON, r#"model: "asi178", gain: 600"#),
        Device,
        "Gain became 510 instead of 600",
    );
    open_tiny(&stand_in, BOSTON, "index: 0, gain: 100, offset: 8, temperature_c: -10").unwrap();
    let (stand_in, _) = failing("ASIGetExpStatus", 5);
    assert_fails(expose(&mut open_tiny(&stand_in, BOSTON, "").unwrap(), 0, 0.01), Device, "removed");
}

#[test]
fn only_a_zwo_camera_with_a_trigger_is_taken_out_of_that_mode() {
    for has_trigger in [0, 1] {
        let stand_in = with_setting("IsTriggerCam", has_trigger as f64);
        expose(&mut open_tiny(&stand_in, BOSTON, "").unwrap(), 0, 0.01).unwrap();
        assert_eq!(stand_in.heard("ASISetCameraMode").len(), has_trigger);
    }
}

#[test]
fn an_exposure_that_the_camera_clamps_still_gives_the_right_counts() {
    let stand_in = StandIn::new(|event, data| {
        if event == "ASIStartExposure" {
            data.fill(if data[0] == 1.0 { 1000.0 } else { data[0] * 1e6 });
        }
        0
    });
    let mut backend = open_tiny(&stand_in, BOSTON, "").unwrap();
    assert_eq!(expose(&mut backend, 0, 8e-6).unwrap(), [8.0; 15]);
    assert_eq!(expose(&mut backend, 0, 3.0).unwrap(), [3000.0; 15]);
    assert_eq!(stand_in.heard("ASIStartExposure").len(), 1 + 3);
    // The darks of a calibration must keep their read noise.
    assert_eq!(expose(&mut backend, 0, 0.0).unwrap(), [32.0; 15]);
}

#[test]
fn two_zwo_cameras_of_one_model_are_told_apart_by_their_ids() {
    let stand_in = with_setting("cameras", 3.0);
    let all = r#"ZWO ASI178MM (ID "science1"), ZWO ASI120MC, ZWO ASI178MM (ID "3")"#;
    assert_fails(open_tiny(&stand_in, BOSTON, r#"id: "science""#), Device, all);
    assert_eq!(["ASIOpenCamera", "ASICloseCamera"].map(|event| stand_in.heard(event).len()), [3, 3]);
    // Only the first can be initialised.
    expose(&mut open_tiny(&stand_in, BOSTON, r#"id: "science1""#).unwrap(), 0, 0.01).unwrap();
    assert_fails(open_tiny(&stand_in, BOSTON, r#"model: "178", id: "3""#), Device, "ASIInitCamera");
}

#[test]
fn a_camera_with_steps_and_an_offset_gives_the_right_counts_once_it_has_its_timing() {
    // A step begins at 1 µs and every 33 µs after. The first lasts 96 µs, and each microsecond gives 4 counts.
    let stand_in = StandIn::new(|event, data| {
        if event == "ASIStartExposure" {
            data.fill(4.0 * (96.0 + 33.0 * (((data[0] * 1e6).round() - 1.0) / 33.0).floor()));
        }
        0
    });
    let plain = tiny_backend(&stand_in, BOSTON, "");
    assert_eq!(expose(&mut open(&tiny(""), &plain).unwrap(), 0, 200e-6).unwrap()[0], 4.0 * 294.0);
    let timed = plain.replace("camera: (", "camera: (timing: (step_s: 33e-6, base_s: 50e-6, offset_s: 79e-6), ");
    let mut backend = open(&tiny(""), &timed).unwrap();
    for microseconds in [10.0, 140.0, 200.0, 213.0, 5000.0] {
        let counts = expose(&mut backend, 0, microseconds / 1e6).unwrap()[0];
        assert!((counts / (4.0 * microseconds) - 1.0).abs() < 1e-9, "{counts} in {microseconds} µs");
    }
    assert_eq!(stand_in.heard("ASIStartExposure").len(), 1 + 5);
}
