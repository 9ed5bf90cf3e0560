//! `Process` against benches written in the shell's language, and the example benches.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use darkhole::{Recipe, RunFolder};
use darkhole_core::contract::{Toy, check_backend};
use darkhole_core::*;
use proptest::prelude::*;
use tempfile::TempDir;

const HELLO: &str = r#"{"protocol":1,"mirrors":[[2,1],[1,3]],"frame":[3,2]}"#;

/// Two small mirrors, six pixels and a sensor of two modes.
fn setup() -> Setup {
    let camera = CameraLayout::new(3, 2, 1.0);
    let hole = vec![HolePixel::new(&camera, 0, 1.0)];
    let mut layout = Layout::new(600.0, vec![MirrorLayout::new(2, 1, 0.3), MirrorLayout::new(1, 3, 0.3)], camera, hole);
    layout.sensor_modes = vec![Command::flat(5); 2];
    Toy::setup(layout, 1)
}

/// A folder with `bench.sh`, which logs its requests and runs these commands to answer them.
fn script(on_hello: &str, on_expose: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let text = format!(
        r#"echo $$ >pid
        while read -r request; do
            echo "$request" >>requests
            case $request in *hello*) {on_hello};; *expose*) {on_expose};; *) echo '{{}}';; esac
        done"#
    );
    fs::write(folder.path().join("bench.sh"), text).unwrap();
    folder
}

fn process(folder: &TempDir, settings: &str) -> Box<dyn Backend> {
    let parse = || settings::parse::<Choice<dyn Backend>>(&format!("Process({settings})"));
    settings::relative_to(folder.path(), parse).unwrap().build(&setup()).unwrap()
}

const SHELL: &str = r#"command: ["sh", "bench.sh"]"#;

fn say(line: &str) -> String {
    format!("printf '%s\\n' '{line}'")
}

fn shot() -> Shot {
    Shot::new(0, Purpose::Single, Arc::new(vec![1.0, 2.0, 3.0, 4.0, 0.1].into()), 0.25)
}

fn requests(folder: &Path) -> Vec<serde_json::Value> {
    let text = fs::read_to_string(folder.join("requests")).unwrap_or_default();
    text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

/// Takes one frame behind the gate, and closes.
fn one_frame(folder: &TempDir, settings: &str) -> Result<Readout> {
    let setup = setup();
    let mut rig = Rig::open(process(folder, settings), setup.model.layout())?;
    let frame = rig.take(setup.model.layout(), &shot())?;
    rig.close().map(|()| frame.readout)
}

#[test]
fn the_shortest_frame_is_not_one_of_no_time() {
    let folder = script(&say(HELLO), &say(r#"{"counts":[1,2,3,4,5,6]}"#));
    let (mut bench, mut dark) = (process(&folder, SHELL), shot());
    dark.exposure_s = 0.0;
    bench.open().and_then(|()| bench.expose(&dark)).and_then(|_| bench.close()).unwrap();
    assert_eq!(requests(folder.path())[1]["seconds"], 1e-6);
}

fn is_running(folder: &Path) -> bool {
    let test = format!("kill -0 {}", fs::read_to_string(folder.join("pid")).unwrap().trim());
    std::process::Command::new("sh").args(["-c", &test]).stderr(Stdio::null()).status().unwrap().success()
}

#[test]
fn the_requests_are_the_protocols_and_building_starts_nothing() {
    let reply = r#"{"counts":[1,2.5,null,-4,5e3,0],"sensor":{"modes_nm":[1,2],"covariance_nm2":[3,4]},"other":[{}]}"#;
    let folder = script(&say(HELLO), &say(reply));
    drop(process(&folder, SHELL));
    assert!(!folder.path().join("pid").exists());

    let readout = one_frame(&folder, SHELL).unwrap();
    assert_eq!(format!("{:?}", readout.counts), "[1.0, 2.5, NaN, -4.0, 5000.0, 0.0]");
    assert_eq!(readout.sensor, SensorReading::new(vec![1.0, 2.0], vec![3.0, 4.0]).ok());
    let expected = serde_json::json!([
        {"op": "hello", "protocol": 1},
        {"op": "set_mirrors", "heights_nm": [[1.0, 2.0], [3.0, 4.0, 0.1]]},
        {"op": "expose", "seconds": 0.25, "wavelength_nm": 600.0},
        {"op": "set_mirrors", "heights_nm": [[0.0, 0.0], [0.0, 0.0, 0.0]]},
        {"op": "close"},
    ]);
    assert_eq!(serde_json::Value::from(requests(folder.path())), expected);
    assert!(!is_running(folder.path()));
}

#[test]
fn replies_are_read_as_programs_really_write_them() {
    let hello = "printf '\\357\\273\\277{\"protocol\": 1.0, \"error\": null, \"mirrors\": [[2.0, 1], [1, 3]], \"frame\": [3, 2]}\\r\\n\\r\\n'";
    let reply = r#"{"note": "a \"NaN\" \\", "counts": [NaN, Infinity, -Infinity, -Inf, 1e999, 6], "sensor": {"modes_nm": [NaN, 1], "covariance_nm2": [1, 1]}}"#;
    let readout = one_frame(&script(hello, &say(reply)), SHELL).unwrap();
    assert_eq!((format!("{:?}", readout.counts).as_str(), readout.sensor), ("[NaN, inf, NaN, NaN, inf, 6.0]", None));
}

#[test]
fn the_shape_that_the_mirrors_held_is_kept_before_it_is_replaced() {
    let folder = script(&say(&HELLO.replace('}', r#","heights_nm":[[1,2],[3,4,5]]}"#)), ":");
    let kept_before = |first: [f64; 5]| {
        let mut bench = process(&folder, SHELL);
        bench.note_folder(folder.path());
        bench.open().and_then(|()| bench.set_mirrors(&first.to_vec().into())).unwrap();
        bench.warnings().concat()
    };
    assert_eq!(kept_before([1.0, 2.0, 3.0, 4.0, 5.0]), "");
    for name in ["found-shape-0.fits", "found-shape-1.fits"] {
        assert!(kept_before([0.0; 5]).contains(name));
        let kept = darkhole::read_command(Some(&folder.path().join(name)), setup().model.layout()).unwrap();
        assert_eq!(*kept, [1.0, 2.0, 3.0, 4.0, 5.0]);
    }
}

#[test]
fn a_program_is_found_beside_the_recipe() {
    let folder = script(&say(HELLO), &say(r#"{"counts":[1,2,3,4,5,6]}"#));
    std::os::unix::fs::symlink("/bin/sh", folder.path().join("my shell")).unwrap();
    one_frame(&folder, r#"command: ["./my shell", "bench.sh"]"#).unwrap();

    fs::set_permissions(folder.path().join("bench.sh"), fs::Permissions::from_mode(0o644)).unwrap();
    for command in ["./bench.sh", "sh bench.sh"] {
        let error = one_frame(&folder, &format!("command: [{command:?}]")).unwrap_err();
        assert!(error.message().starts_with(&format!("cannot start `{command}`")), "{error}");
    }
}

#[test]
fn a_bench_that_is_not_the_recipes_is_refused_before_its_mirrors_move() {
    let hellos = [
        (say(&HELLO.replace("[3,2]", "[2,3]")), "a frame of 2 x 3, but the recipe says 3 x 2"),
        (say(&HELLO.replace(",[1,3]", "")), "mirrors of 2 x 1, but the recipe says 2 x 1 and 1 x 3"),
        (say(&HELLO.replace(":1,", ":2,")), "speaks protocol 2"),
        (say("{}"), "has no `protocol`"),
        (say("Camera ready."), "it begins `Camera ready.`"),
        (say(r#"{"error":"the laser is off"}"#), "the laser is off"),
        ("exit 3".to_owned(), "ended (exit status: 3) before it answered `hello`"),
    ];
    for (hello, words) in hellos {
        let folder = script(&hello, ":");
        let error = one_frame(&folder, SHELL).unwrap_err();
        assert!(error.kind() == ErrorKind::Device && error.message().contains(words), "{error}");
        assert!(
            requests(folder.path()).iter().all(|request| request["op"] != "set_mirrors") && !is_running(folder.path())
        );
        let is_understood = words.contains("recipe says") || words.contains("protocol");
        assert_eq!(requests(folder.path()).last().unwrap()["op"], if is_understood { "close" } else { "hello" });
    }
}

#[test]
fn a_bad_frame_is_a_clear_error_and_the_probe_comes_off() {
    let replies = [
        (r#"{"counts":[1,2,3]}"#, "3 counts for a frame of 3 x 2"),
        (r#"{"counts":[[1,2,3],[4,5,6]]}"#, "is not understood"),
        (r#"{"counts":["1",2,3,4,5,6]}"#, "is not understood"),
        (r#"{"counts":[1,2,3,4,5,6],"reads":0}"#, "has 0e0 `reads`"),
        (r#"{"counts":[1,2,3,4"#, "is not understood"),
        ("[1,2,3,4,5,6]", "not a JSON object"),
        ("{}", "has no `counts`"),
        (r#"{"error":"the \u001b[2Jshutter is stuck"}"#, "the  [2Jshutter is stuck (try 4 of 4)"),
        (
            r#"{"counts":[1,2,3,4,5,6],"sensor":{"modes_nm":[1],"covariance_nm2":[1]}}"#,
            "reads 1 modes, but the recipe names 2",
        ),
        (r#"{"counts":[1,2,3,4,5,6],"sensor":{"modes_nm":[1,2],"covariance_nm2":[1,0]}}"#, "variance of zero"),
    ];
    for (reply, words) in replies {
        let folder = script(&say(HELLO), &say(reply));
        let error = one_frame(&folder, SHELL).unwrap_err();
        assert!(error.kind() == ErrorKind::Device && error.message().contains(words), "{error}");
        assert_left_flat(folder.path());
    }
}

#[track_caller]
fn assert_left_flat(folder: &Path) {
    let [.., shape, close] = &requests(folder)[..] else { panic!("too few requests") };
    assert_eq!((shape["heights_nm"][0][0].as_f64(), close["op"].as_str()), (Some(0.0), Some("close")));
}

#[test]
fn a_bench_that_dies_hangs_or_never_ends_its_line_is_a_clear_error_and_is_gone() {
    let faults = [
        ("kill -9 $$", "", "ended (signal: 9"),
        ("(while [ -e pid ]; do sleep 0.2; done) & exit 4", "", "ended (exit status: 4)"),
        ("sleep 600", ", timeout_s: 2", "did not answer `expose` within 2.25 s"),
        ("cat /dev/zero", "", "bytes long"),
    ];
    // They mostly wait, so they do it together.
    std::thread::scope(|scope| {
        for (on_expose, limit, words) in faults {
            scope.spawn(move || {
                let folder = script(&say(HELLO), on_expose);
                let error = one_frame(&folder, &format!("{SHELL}{limit}")).unwrap_err();
                assert!(error.kind() == ErrorKind::Device && error.message().contains(words), "{error}");
                assert!(!is_running(folder.path()));
            });
        }
        let error = one_frame(&script("sleep 600", ":"), &format!("{SHELL}, start_timeout_s: 0.1")).unwrap_err();
        assert!(error.to_string().contains("start_timeout_s"), "{error}");
    });
}

#[test]
fn a_late_frame_is_never_taken_for_a_newer_one() {
    let late = r#"if [ -e once ]; then echo '{"counts":[2,2,2,2,2,2]}'; else touch once; until [ -e go ]; do sleep 0.05; done; echo '{"counts":[1,1,1,1,1,1]}'; fi"#;
    let folder = script(&say(HELLO), late);
    let mut backend = process(&folder, &format!("{SHELL}, timeout_s: 1.75"));
    backend.open().unwrap();
    assert!(backend.expose(&shot()).is_err());
    fs::write(folder.path().join("go"), "").unwrap();
    assert_eq!(backend.expose(&shot()).unwrap().counts, [2.0; 6]);
}

#[test]
fn the_bench_outlives_the_terminals_ctrl_c_and_is_left_without_a_probe() {
    let hello = say(r#"{"protocol":1,"mirrors":[[20,20]],"frame":[53,11]}"#);
    let frame = say(&format!(r#"{{"counts":{:?}}}"#, [1; 53 * 11]));
    let folder = script(
        &hello,
        &format!(
            "case $(grep -c expose requests) in 3) touch probing; until [ -e go ]; do sleep 0.05; done;; esac; {frame}"
        ),
    );
    let recipe = crate::small::recipe(folder.path(), &format!("probes: SincCos(), backend: Process({SHELL})")).unwrap();
    fs::write(folder.path().join("recipe.ron"), recipe.to_ron().unwrap()).unwrap();

    let mut darkhole = std::process::Command::new(env!("CARGO_BIN_EXE_darkhole"));
    darkhole.args(["run", "recipe.ron", "--out", "run", "--quiet"]).current_dir(&folder).process_group(0);
    let mut darkhole = darkhole.stdin(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    while !folder.path().join("probing").exists() {
        assert!(darkhole.try_wait().unwrap().is_none());
        std::thread::sleep(Duration::from_millis(20));
    }
    // A terminal signals the whole group.
    let interrupt = format!("kill -INT -{}", darkhole.id());
    assert!(std::process::Command::new("sh").args(["-c", &interrupt]).status().unwrap().success());
    fs::write(folder.path().join("go"), "").unwrap();

    assert_eq!(darkhole.wait().unwrap().code(), Some(130));
    assert_left_flat(folder.path());
    assert_eq!(RunFolder::open(folder.path().join("run")).unwrap().frame(2).unwrap().readout.counts[0], 1.0);
}

#[test]
fn no_reply_causes_a_panic_or_a_misshapen_frame() {
    const GOOD: &str = r#"{"counts":[1,2.5,null,NaN,5e3,0],"sensor":{"modes_nm":[1,2],"covariance_nm2":[3,0,0,4]},"frame":[3,2],"a":"\"é"}"#;
    let folder = script(&say(HELLO), "cat reply");
    let backend = std::cell::RefCell::new(process(&folder, SHELL));
    backend.borrow_mut().open().unwrap();
    let words = ["", "[", "]", "{", "}", ",", "\"", "\\", "-", "e999", "null", "é", "\"error\":", "\0"]
        .map(|word| word.as_bytes().to_vec());
    let piece =
        prop_oneof![4 => prop::sample::select(words.to_vec()), 1 => any::<Vec<u8>>(), 1 => Just(vec![b'['; 100_000])];
    let edits = prop::collection::vec((any::<prop::sample::Index>(), 0..4_usize, piece), 1..3);
    let config = ProptestConfig {
        cases: 400,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    proptest!(config, |(edits in edits)| {
        let mut line = GOOD.as_bytes().to_vec();
        for (place, length, piece) in edits {
            let start = place.index(line.len());
            line.splice(start..(start + length).min(line.len()), piece.into_iter().filter(|&byte| byte != b'\n'));
        }
        fs::write(folder.path().join("reply"), [line, vec![b'\n']].concat()).unwrap();
        match backend.borrow_mut().expose(&shot()) {
            Ok(readout) => prop_assert!(readout.counts.len() == 6 && readout.sensor.is_none_or(|sensor| sensor.modes_nm.len() == 2)),
            Err(error) => prop_assert!(error.message().len() < 2000 && !error.message().contains(char::is_control)),
        }
    });
}

/// An example bench keeps the contract, and its recipe digs on it.
fn check_example(recipe: &str, command: &str) {
    let (examples, out) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/benches"), tempfile::tempdir().unwrap());
    let recipe = Recipe::load(examples.join(recipe)).unwrap();
    check_backend(
        &format!("Process(command: {command}, folder: {examples:?})"),
        &Setup::new(recipe.model().unwrap(), 1),
    )
    .unwrap();

    darkhole::Run::start(&recipe, darkhole::RunOptions::new().out(out.path().join("run"))).unwrap().finish().unwrap();
    let run = RunFolder::open(out.path().join("run")).unwrap();
    let contrasts: Vec<f64> = run.history().iter().filter_map(|record| record.contrast_measured).collect();
    assert!(contrasts[contrasts.len() - 1] < contrasts[0] / 300.0, "{contrasts:?}");
}

#[test]
#[ignore = "needs Python with NumPy"]
fn the_example_in_python_digs() {
    check_example("python.ron", r#"["python3", "bench.py"]"#);
}

#[test]
#[ignore = "needs Octave"]
fn the_example_in_octave_digs() {
    check_example("octave.ron", r#"["octave-cli", "--quiet", "--no-history", "--eval", "bench"]"#);
}
