//! A sequence in one run: slews, rolls, the open loop, and what its science frames show.

use darkhole::core::{Backend, Choice, Record, Setup, array, settings};
use darkhole::{Recipe, Run, RunFolder, RunOptions};

use crate::asking::readouts;
use crate::reports::data;
use crate::resuming::resume_after_every_iteration;
use crate::{UNFITTED, VORTEX, Workspace, small};

const SHIPPED: &str = include_str!("../../recipes/observation.ron");
/// A third of its hold on a coarser pupil, with a planet that is ten times as bright.
const QUICK: [&str; 6] = [
    "instrument.pupil.samples=48",
    UNFITTED,
    "stop.frames=28",
    "then.0.stop.seconds=4500",
    "then.1.stop.seconds=4500",
    "then.0.target.planets.0.contrast=1e-8",
];
const SHORT_DIG: &str = "stop.iterations=6";
/// On [`VORTEX`], whose star gives 10¹⁰ counts a second: a reference, and two rolls on a star that is 20 times fainter.
const OPEN_SEQUENCE: [&str; 3] = [
    UNFITTED,
    SHORT_DIG,
    "then=[
        (open_loop: true, exposure: Automatic(shortest_s: 100, longest_s: 100), stop: (frames: 2)),
        (target: (peak_counts_per_s: 5e8, planets: [(position: (4, -1.5), contrast: 5e-7)], slew_s: 500), stop: (seconds: 300)),
        (target: (roll_deg: 40, slew_s: 70), stop: (iterations: 3)),
    ]",
];

fn changed(recipe: Recipe, changes: &[&str]) -> Recipe {
    changes.iter().fold(recipe, |recipe, change| recipe.with(change).unwrap())
}

fn vortex(changes: &[&str]) -> Recipe {
    changed(Recipe::from_text(VORTEX, ".").unwrap(), changes)
}

fn run(workspace: &Workspace, name: &str, recipe: &Recipe) -> RunFolder {
    Run::start(recipe, RunOptions::new().out(workspace.path(name))).unwrap().finish().unwrap();
    RunFolder::open(workspace.path(name)).unwrap()
}

/// The numbers of each row of a table in `science/`.
fn table(workspace: &Workspace, name: &str) -> Vec<Vec<f64>> {
    let row = |line: &str| line.split(',').map_while(|cell| cell.parse().ok()).collect();
    workspace.read(name).lines().skip(1).map(row).collect()
}

#[track_caller]
fn assert_planet(found: &[Vec<f64>], (x, y): (f64, f64), contrast: f64, tolerance: f64) {
    let [planet] = found else { panic!("{found:?}") };
    assert!(
        (planet[0] - x).hypot(planet[1] - y) < 0.25 && (planet[2] / contrast - 1.0).abs() < tolerance,
        "{planet:?}"
    );
}

#[test]
fn a_short_form_of_the_shipped_observation_finds_its_planet_and_lists_none_without_it() {
    let workspace = Workspace::new();
    let recipe = changed(Recipe::from_text(SHIPPED, ".").unwrap(), &QUICK);
    run(&workspace, "with", &recipe);
    assert_planet(&table(&workspace, "with/science/planets.csv"), (6.4, -1.2), 1e-8, 0.3);
    run(&workspace, "without", &recipe.with("then.0.target.planets=[]").unwrap());
    assert_eq!(table(&workspace, "without/science/planets.csv"), Vec::<Vec<f64>>::new());
}

#[test]
fn an_open_loop_leaves_the_mirrors_still_and_each_subtraction_shows_the_planet_on_the_sky() {
    let workspace = Workspace::new();
    let folder = run(&workspace, "run", &vortex(&OPEN_SEQUENCE));
    let (history, camera) = (folder.history(), &folder.layout().camera);
    assert_eq!(Vec::from_iter(history[6..].iter().map(|row| row.stage)), [0, 1, 1, 2, 2, 2, 3, 3, 3]);
    assert_eq!((folder.summary().science_frames, history[14].probe_frames), (8, history[6].probe_frames));
    assert_eq!(history[14].seconds.unwrap() - history[6].seconds.unwrap(), 8.0 * 100.0 + 500.0 + 70.0);
    let frames = Vec::from_iter((history[6].frames..history[14].frames).map(|number| folder.frame(number).unwrap()));
    assert!(frames.iter().all(|frame| *frame.shot.command == folder.iteration(6).unwrap().command));
    assert_eq!(
        Vec::from_iter(frames.iter().map(|frame| frame.shot.overhead_s)),
        [0.0, 0.0, 500.0, 0.0, 0.0, 70.0, 0.0, 0.0]
    );

    // The sum at the second roll, from the raw counts, has the planet turned by 40° from x towards y.
    let sums = array::read_all(workspace.path("run/science/sums-1.fits")).unwrap();
    let counts = |pixel: usize| frames[5..].iter().map(|frame| frame.readout.counts[pixel]).sum::<f64>();
    let hole = || folder.layout().hole.iter().map(|pixel| pixel.index);
    assert!(hole().all(|pixel| (sums[1].values()[pixel] * 5e8 * 300.0 - counts(pixel)).abs() < 1e-6));
    let (x, y) = camera.position(hole().max_by(|&a, &b| counts(a).total_cmp(&counts(b))).unwrap());
    assert!((x - 4.03).hypot(y - 1.42) < 0.33, "{x} {y}");

    assert_planet(&table(&workspace, "run/science/planets.csv"), (4.0, -1.5), 5e-7, 0.05);
    let images = array::read_all(workspace.path("run/science/sky-1.fits")).unwrap();
    for image in &images {
        let (side, values) =
            (image.shape()[1], image.values().iter().enumerate().filter(|(_, value)| value.is_finite()));
        let brightest = values.max_by(|a, b| a.1.total_cmp(b.1)).unwrap().0;
        let [x, y] = [brightest % side, brightest / side].map(|pixel| (pixel as f64 - (side / 2) as f64) / 2.2);
        assert!((x - 4.0).hypot(y + 1.5) < 0.33, "{:?}: {x} {y}", image.name());
    }
    // The speckles stand still, so another star's take them away.
    let limit = |method: &str| {
        let limits = workspace.read("run/science/limits.csv");
        let rows = limits.lines().filter(|row| row.ends_with(&format!(",1,{method}")));
        rows.map(|row| row.split(',').nth(1).unwrap().parse().unwrap()).fold(f64::INFINITY, f64::min)
    };
    assert!(images.len() == 4 && limit("reference") < limit("sum") / 3.0, "{} {}", limit("reference"), limit("sum"));
    let shown = data(&workspace.read("run/report.html"));
    assert_eq!(shown["science"][1]["planets"].as_array().unwrap().len(), 1);

    workspace.write("run/science/sky-1.fits", "torn");
    workspace.succeed("report run");
    assert!(workspace.read("run/report.html").contains("sky-1.fits"));
}

#[test]
fn bad_and_clipped_pixels_outside_the_hole_are_blank_in_the_science_frames() {
    const FULL_COUNTS: f64 = 3e6;
    let changes = ["open_loop=true", "stop.iterations=2", "safety.bad_pixels=[(2, 1)]"];
    let (workspace, recipe) = (Workspace::new(), changed(small(), &changes));
    let (mut bench, options) = (recipe.simulator().unwrap(), RunOptions::new().out(workspace.path("run")));
    let mut run = Run::start(&recipe, options.without_backend()).unwrap();
    while let shots @ [_, ..] = &run.ask().unwrap()[..] {
        let mut frames = readouts(&mut *bench, shots);
        frames.iter_mut().flat_map(|frame| &mut frame.counts).for_each(|counts| *counts = counts.min(FULL_COUNTS));
        run.tell(frames).unwrap();
    }
    let counts = RunFolder::open(run.path()).unwrap().frame(run.record().frames - 1).unwrap().readout.counts;
    let cube = array::read(workspace.path("run/science/frames-0.fits")).unwrap();
    assert!(counts.contains(&FULL_COUNTS));
    for (pixel, (&counts, contrast)) in counts.iter().zip(cube.values().rchunks(33 * 13).next().unwrap()).enumerate() {
        let is_lost = counts == FULL_COUNTS || pixel == 33 + 2;
        assert!(if is_lost { contrast.is_nan() } else { (contrast * 1e9 - counts).abs() < 1.0 }, "{pixel}: {contrast}");
    }
}

#[test]
fn a_source_that_is_in_only_half_of_the_frames_is_no_planet() {
    let workspace = Workspace::new();
    let recipe = vortex(&[UNFITTED, SHORT_DIG, "then=[(open_loop: true, stop: (frames: 4))]"]);
    let (model, setup) = (recipe.model().unwrap(), Setup::new(recipe.model().unwrap(), 1));
    let recipe =
        changed(recipe, &["instrument.camera.peak_counts_per_s=1e10", "instrument.camera.read_noise_counts=2"]);
    for (name, shares) in [("steady", [1.0; 4]), ("late", [0.0, 0.0, 2.0, 2.0])] {
        let mut bench = settings::parse::<Choice<dyn Backend>>("Simulator()").unwrap().build(&setup).unwrap();
        let mut run = Run::start(&recipe, RunOptions::new().out(workspace.path(name)).without_backend()).unwrap();
        while let shots @ [_, ..] = &run.ask().unwrap()[..] {
            let mut readouts = readouts(&mut *bench, shots);
            let counts = if run.record().stage == 1 { 3e3 * shares[run.record().science_frames] } else { 0.0 };
            let pixels = model.layout().hole.iter().zip(model.point_source((4.0, 1.0)));
            pixels.for_each(|(pixel, light)| readouts[0].counts[pixel.index] += counts * light);
            run.tell(readouts).unwrap();
        }
    }
    assert_planet(&table(&workspace, "steady/science/planets.csv"), (4.0, 1.0), 3e-6, 0.1);
    assert_eq!(table(&workspace, "late/science/planets.csv"), Vec::<Vec<f64>>::new());
}

#[test]
fn a_far_fainter_or_brighter_star_is_no_fault_and_has_the_same_contrast() {
    for (first, second) in [(1e12, 1e9), (1e9, 1e12)] {
        let stages = [
            format!("target=(peak_counts_per_s: {first})"),
            format!(
                "then=[(target: (peak_counts_per_s: {second}, planets: [(position: (4, 1), contrast: 0)]), stop: (iterations: 4))]"
            ),
        ];
        let camera = [
            "instrument.camera.saturation_counts=1e7",
            "exposure=Automatic(target_counts: 1e4, shortest_s: 1e-6, longest_s: 1e6)",
        ];
        let workspace = Workspace::new();
        let folder = run(
            &workspace,
            "run",
            &changed(vortex(&[&[UNFITTED, SHORT_DIG][..], &camera].concat()), &[&stages[0], &stages[1]]),
        );
        assert_eq!(folder.summary().warnings, Vec::<String>::new());
        let is_sound = |row: &Record| {
            (row.contrast_measured.unwrap() / row.contrast_true.unwrap() - 1.0).abs() < 0.05 && !row.is_return
        };
        assert!(folder.history().iter().all(is_sound), "{:?}", folder.history());
        assert!(folder.history()[10].contrast_true < folder.history()[6].contrast_true);
        // The first frame after the slew already has the length for the new star.
        let [before, after] =
            [1, 0].map(|back| folder.frame(folder.history()[6].frames - back).unwrap().shot.exposure_s);
        assert!((0.01..1.0).contains(&(after * second / (before * first))), "{before} {after}");
    }
}

#[test]
fn a_hole_that_brightens_in_a_slew_is_dug_again_without_a_return() {
    let then = "then=[(target: (roll_deg: 10, slew_s: 1e5), stop: (iterations: 5))]";
    let workspace = Workspace::new();
    let folder = run(&workspace, "run", &vortex(&[UNFITTED, SHORT_DIG, then, "backend.drift_nm_per_root_s=0.003"]));
    let history = folder.history();
    let seen = folder.frame(history[6].frames).unwrap().contrast;
    assert!(folder.layout().mean(seen) > 30.0 * history[6].contrast_true.unwrap());
    assert!(history.iter().all(|row| !row.is_return) && folder.summary().warnings.is_empty());
    assert!(history[11].contrast_true.unwrap() < 3.0 * history[6].contrast_true.unwrap(), "{history:?}");
}

#[test]
fn a_sequence_resumes_and_replays_number_for_number() {
    let changes = [
        "estimator=IntensityEkf()",
        "backend.drift_nm_per_root_s=0.01",
        "target=(peak_counts_per_s: 2e10, slew_s: 5)",
        "stop.iterations=3",
        "then=[
            (probes: Dither(), target: (peak_counts_per_s: 3e9, planets: [(position: (5, 0), contrast: 1e-6)], slew_s: 50), stop: (iterations: 2)),
            (open_loop: true, target: (roll_deg: 5, slew_s: 9), stop: (seconds: 0.25)),
            (open_loop: false, target: (peak_counts_per_s: 2e10), stop: (iterations: 2)),
        ]",
    ];
    let (workspace, recipe) = (Workspace::new(), changed(small(), &changes));
    resume_after_every_iteration(&recipe, &workspace);
    let whole = RunFolder::open(workspace.path("whole")).unwrap();
    let pointing =
        |row: usize| whole.frame(whole.frames_of(row).start).map(|frame| (frame.shot.star, frame.shot.roll_deg));
    assert_eq!([0, 4, 6, 8].map(|row| pointing(row).unwrap()), [(1, 0.0), (2, 0.0), (2, 5.0), (1, 5.0)]);

    let replay = run(&workspace, "replay", &recipe.with(&format!("backend=Replay(run: {:?})", whole.path())).unwrap());
    let figures = |row: &Record| (row.stage, row.seconds, row.contrast_measured, row.contrast_estimated);
    assert_eq!(
        Vec::from_iter(replay.history().iter().map(figures)),
        Vec::from_iter(whole.history().iter().map(figures))
    );
    assert_eq!(workspace.files("replay/science"), workspace.files("whole/science"));
}

#[test]
fn a_target_that_cannot_be_reached_is_refused_by_check() {
    let workspace = Workspace::new();
    let check = |more: &[&str]| workspace.attempt("check small.ron --set", more);
    check(&["then=[(target: (magnitude: 5))]"]).assert_fails(2, "then.0.target.magnitude");
    check(&["target=(planets: [(position: (900, 0), contrast: 1e-9)])"]).assert_fails(2, "far off the camera");
    let refusal = changed(small(), &["backend=Holder()", "target=(roll_deg: 5)"]).check().unwrap_err();
    assert!(refusal.field() == Some("target") && refusal.message().contains("cannot change its star"), "{refusal}");
}

#[cfg(unix)]
#[test]
fn a_bench_is_told_each_target_whole_and_one_that_cannot_point_is_left_alone() {
    let workspace = Workspace::new();
    let script = r#"while read -r request; do
        echo "$request" >>requests
        case $request in
            *hello*) echo "{\"protocol\":1,\"mirrors\":[[14,14]],\"frame\":[33,13]$1}";;
            *expose*) echo "{\"counts\":[$(cat counts)]}";;
            *) echo '{}';;
        esac
    done"#;
    workspace.write("bench.sh", script);
    workspace.write("counts", ["100"; 33 * 13].join(","));
    let attempt = |offer: &str| {
        let backend = format!(r#"--set=backend=Process(command: ["sh", "bench.sh", {offer:?}])"#);
        let then = "--set=then=[(target: (peak_counts_per_s: 9e9), stop: (frames: 1)), (target: (roll_deg: 26), stop: (frames: 1))]";
        workspace.attempt("run small.ron --set open_loop=true --set stop=(frames:1)", &[&backend, then])
    };
    attempt("").assert_fails(1, "can_point");
    assert!(!workspace.read("requests").contains("set_mirrors"));
    let reply = attempt(r#","can_point":true"#);
    assert_eq!(reply.status, Some(0), "{reply:?}");
    let requests = workspace.read("requests");
    let points = requests.lines().filter(|line| line.contains("point")).map(|line| serde_json::from_str(line).unwrap());
    let wanted =
        [0.0, 26.0].map(|roll_deg| serde_json::json!({"op": "point", "peak_counts_per_s": 9e9, "roll_deg": roll_deg}));
    assert_eq!(points.collect::<Vec<serde_json::Value>>(), wanted);
}

#[test]
fn sweep_and_compare_score_a_stage_by_its_mean() {
    let workspace = Workspace::new();
    let sweep = "sweep small.ron --seeds 1 --set backend.drift_nm_per_root_s=0.1 --set stop.iterations=2";
    let swept =
        workspace.succeed(&format!("{sweep} --set then=[(stop:(iterations:3))] --stage 1 --out sweep --json")).json();
    let folder = RunFolder::open(workspace.path("sweep/runs/0000")).unwrap();
    let mean =
        |contrast: fn(&Record) -> Option<f64>| folder.history()[3..6].iter().filter_map(contrast).sum::<f64>() / 3.0;
    let compared = workspace.succeed("compare sweep --stage 1 --by measured --json").json();
    let figures = [
        (&swept["cases"][0]["median_mean_contrast"], mean(|row| row.contrast_true)),
        (&compared["rows"][0]["mean_contrast"]["median"], mean(|row| row.contrast_measured)),
    ];
    assert!(figures.iter().all(|(got, wanted)| (got.as_f64().unwrap() / wanted - 1.0).abs() < 1e-12), "{figures:?}");
    assert!(workspace.read("sweep/report.html").contains("mean of stage 1"));
    workspace.attempt("compare sweep --stage 2", &[]).assert_fails(2, "stage 2");
    workspace.attempt(&format!("{sweep} --stage 1"), &[]).assert_fails(2, "no recipe has a stage 1");
}
