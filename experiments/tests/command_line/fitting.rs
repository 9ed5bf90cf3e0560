//! `darkhole fit` against the simulator's hidden truth, and recordings as other programs save them.

use std::sync::Arc;

use darkhole::core::array::{self, Image, write_fits};
use darkhole::core::settings::parse;
use darkhole::core::{Backend, Choice, Command, Model, Purpose, Setup, Shot};
use darkhole::{Recipe, RunFolder};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use serde_json::Value;

use crate::{VORTEX, Workspace};

const SIDE: usize = 12;
const PUPIL: &str = "pupil: (diameter_mm: 5.5, samples: 44, aperture: Circle())";
const LYOT: &str = "coronagraph: Lyot(spot_radius: 1.8, stop: Circle(diameter: 0.8))";
/// The simulator then adds its aberrations and any flaws, and nothing to what the test says of the mirrors.
const EXACT: &str = "offset_error_pitches: 0, rotation_error_deg: 0, mirror_gain_error: 0, actuator_gain_error: 0";

fn instrument(parts: &str, mirror: &str) -> String {
    let camera = "camera: (size: (33, 31), pixels_per_lambda_d: 2.6, peak_counts_per_s: 1e10, read_noise_counts: 3)";
    format!(
        "Instrument(wavelength_nm: 635, {PUPIL}, mirrors: [(actuators: {SIDE}, pitch_um: 500, {mirror})], {camera}, {parts})"
    )
}

fn recipe(instrument: &str) -> String {
    format!("Experiment(instrument: {instrument}, dark_hole: Sector(radius: (2.5, 5), angle_deg: (-80, 80)))")
}

fn normal(count: usize, rms: f64, random: &mut ChaCha8Rng) -> Vec<f64> {
    (0..count).map(|_| rms * random.sample::<f64, _>(StandardNormal)).collect()
}

/// A flat frame, and then opposite shapes with no pattern.
fn rough_shapes(pairs: usize, seed: u64) -> Vec<Command> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let shapes = (0..pairs).map(|_| Command::from(normal(SIDE * SIDE, 5.0, &mut random)));
    [Command::flat(SIDE * SIDE)].into_iter().chain(shapes.flat_map(|shape| [&shape * -1.0, shape])).collect()
}

/// A simulated bench of which the fit is told nothing.
struct Bench(Box<dyn Backend>, Arc<dyn Model>);

impl Bench {
    fn new(workspace: &Workspace, truth: &str, settings: &str, seed: u64) -> Self {
        let model = Recipe::from_text(&recipe(truth), workspace.path("")).unwrap().model().unwrap();
        let choice: Choice<dyn Backend> = parse(&format!("Simulator({EXACT}, {settings})")).unwrap();
        let mut backend = choice.build(&Setup::new(Arc::clone(&model), seed)).unwrap();
        backend.open().unwrap();
        Self(backend, model)
    }

    fn counts(&mut self, command: &Command) -> Vec<f64> {
        self.0.set_mirrors(command).unwrap();
        self.0.expose(&Shot::new(0, Purpose::Single, Arc::new(command.clone()), 0.1)).unwrap().counts
    }

    fn record(&mut self, workspace: &Workspace, commands: &[Command]) {
        let counts: Vec<f64> = commands.iter().flat_map(|command| self.counts(command)).collect();
        let (camera, heights) =
            (&self.1.layout().camera, commands.iter().flat_map(|command| command.to_vec()).collect());
        let arrays = [
            ("counts", vec![commands.len(), camera.height, camera.width], counts),
            ("commands_nm", vec![commands.len(), 1, SIDE, SIDE], heights),
        ];
        workspace.write("frames.mat", mat_file(&arrays));
    }
}

/// A MATLAB file of level 5, from arrays whose values are in NumPy's order.
pub fn mat_file(arrays: &[(&str, Vec<usize>, Vec<f64>)]) -> Vec<u8> {
    let element = |kind: u32, mut bytes: Vec<u8>| {
        let tag = [kind, bytes.len() as u32].map(u32::to_le_bytes).concat();
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        [tag, bytes].concat()
    };
    let mut file = [format!("{:124}", "MATLAB 5.0 MAT-file").as_bytes(), b"\0\x01IM"].concat();
    for (name, shape, values) in arrays {
        let place = |at: usize| {
            shape.iter().fold((0, at), |(place, rest), length| (place * length + rest % length, rest / length)).0
        };
        let parts = [
            element(6, [6_u32, 0].map(u32::to_le_bytes).concat()),
            element(5, shape.iter().flat_map(|&length| (length as u32).to_le_bytes()).collect()),
            element(1, name.as_bytes().to_vec()),
            element(9, (0..values.len()).flat_map(|at| values[place(at)].to_le_bytes()).collect()),
        ];
        file.extend(element(14, parts.concat()));
    }
    file
}

/// Fits `given` to the workspace's frames, and reads `fit.json`.
fn fit(workspace: &Workspace, given: &str, out: &str) -> Value {
    workspace.write("recipe.ron", recipe(given));
    workspace.succeed(&format!("fit recipe.ron frames.mat --out {out}"));
    serde_json::from_str(&workspace.read(&format!("{out}/fit.json"))).unwrap()
}

fn fitted_model(workspace: &Workspace, out: &str) -> Arc<dyn Model> {
    Recipe::from_text(&recipe(&format!("File(\"{out}/instrument.ron\")")), workspace.path("")).unwrap().model().unwrap()
}

fn says(summary: &Value, words: &str) -> bool {
    summary["differences"].as_array().unwrap().iter().any(|difference| difference.as_str().unwrap().contains(words))
}

fn figure(summary: &Value, name: &str) -> (f64, f64) {
    let figure = summary["figures"].as_array().unwrap().iter().find(|figure| figure["name"] == name).unwrap();
    (figure["value"].as_f64().unwrap(), figure["uncertainty"].as_f64().unwrap())
}

#[test]
fn the_truth_lies_within_the_uncertainties_as_often_as_it_should() {
    let seeds = std::env::var("FIT_SEEDS").map_or(8, |seeds| seeds.parse().unwrap());
    let (mut of_scalars, mut of_gains) = (Vec::new(), Vec::new());
    for seed in 0..seeds {
        let (workspace, mut random) = (Workspace::new(), ChaCha8Rng::seed_from_u64(100 + seed));
        let coronagraph = [LYOT, "coronagraph: Vortex(charge: 4)"][seed as usize % 2];
        let [x, y, turn, wide, tall, width, stop_x, stop_y] = normal(8, 1.0, &mut random)[..] else { unreachable!() };
        let truths = [
            ("mirrors.0.offset_pitches.0", 0.2 * x),
            ("mirrors.0.offset_pitches.1", 0.2 * y),
            ("mirrors.0.rotation_deg", 0.5 * turn),
            ("mirrors.0.scale.0", 1.0 + 0.01 * wide),
            ("mirrors.0.scale.1", 1.0 + 0.01 * tall),
            ("mirrors.0.influence_scale", 1.0 + 0.05 * width),
            ("alignment.stop_offset_diameters.0", 0.005 * stop_x),
            ("alignment.stop_offset_diameters.1", 0.005 * stop_y),
            ("camera.pixels_per_lambda_d", 2.6 * 1.01),
            ("alignment.stop_scale", 1.0),
        ];
        let [x, y, turn, wide, tall, width, stop_x, stop_y, ..] = truths.map(|(_, value)| value);
        let gains: Vec<f64> = normal(SIDE * SIDE, 0.1, &mut random).into_iter().map(|error| 1.0 + error).collect();
        write_fits(workspace.path("gains.fits"), &[Image::new(&[SIDE, SIDE], &gains)]).unwrap();
        let truth = instrument(
            &format!("{coronagraph}, alignment: (stop_offset_diameters: ({stop_x}, {stop_y}))"),
            &format!(
                r#"offset_pitches: ({x}, {y}), rotation_deg: {turn}, scale: ({wide}, {tall}), influence_scale: {width}, gains: "gains.fits""#
            ),
        );
        // The flaws that are left out would add to those values in directions that the test cannot know.
        let flaws = "flaws: Laboratory(camera_rotation_deg: 0, stop_offset_diameters: 0, stuck_actuators: 0)";
        Bench::new(&workspace, &truth, flaws, seed).record(&workspace, &rough_shapes(5, seed));

        let summary = fit(&workspace, &instrument(coronagraph, ""), "fit");
        assert_eq!(summary["verdict"], "good", "{}", summary["misfit"]);
        of_scalars.extend(truths.map(|(name, truth)| (figure(&summary, name).0 - truth) / figure(&summary, name).1));
        let [found, rms] = ["values", "uncertainties"]
            .map(|key| serde_json::from_value::<Vec<f64>>(summary["gains"][0][key].clone()).unwrap());
        // The gains' uncertainties leave out that of the factor which they share.
        let known: Vec<usize> = (0..gains.len()).filter(|&at| rms[at] < 0.05).collect();
        let shared = known.iter().map(|&at| found[at] / gains[at]).sum::<f64>() / known.len() as f64;
        assert!(known.len() > 50, "{}", known.len());
        of_gains.extend(known.iter().map(|&at| (found[at] - shared * gains[at]) / rms[at]));
    }
    // A normal law has 68% and 95%. An uncertainty that is known to a quarter makes those 65% and 92%.
    for (name, scores) in [("gains", of_gains), ("scalars", of_scalars)] {
        let within =
            |reach: f64| scores.iter().filter(|score| score.abs() < reach).count() as f64 / scores.len() as f64;
        println!("{name}: {:.2} within one, {:.2} within two, of {}", within(1.0), within(2.0), scores.len());
        assert!((0.5..0.9).contains(&within(1.0)) && within(2.0) > 0.85, "{name}");
    }
}

#[test]
fn a_flawed_bench_is_described_and_predicted_and_a_second_fit_changes_nothing() {
    let workspace = Workspace::new();
    let flaws = "flaws: Laboratory(stop_offset_diameters: 0.02, stuck_actuators: 2, flux_ratio: 0.6)";
    let mut bench = Bench::new(&workspace, &instrument(&format!("{LYOT}, bandwidth: 0.05"), ""), flaws, 5);
    bench.record(&workspace, &rough_shapes(5, 1));
    let summary = fit(&workspace, &instrument(LYOT, ""), "first");
    for words in
        ["% of D off", "2 actuators of mirror 0 do not move", "% fainter", "the filter has", "ahead of the focal mask"]
    {
        assert!(says(&summary, words), "{words}: {}", summary["differences"]);
    }
    let [x, y] = [0, 1].map(|axis| figure(&summary, &format!("alignment.stop_offset_diameters.{axis}")).0);
    let [(width, _), (_, rms)] = ["bandwidth", "alignment.stop_offset_diameters.0"].map(|name| figure(&summary, name));
    assert!(
        (x.hypot(y) - 0.02).abs() < 4.0 * rms && rms < 0.002 && (width - 0.05).abs() < 0.01,
        "{x}, {y} ± {rms}; {width}"
    );
    assert!(workspace.read("first/report.html").contains("2 actuators of mirror 0 do not move"));

    // A shape that it has not seen.
    let (model, shape) = (fitted_model(&workspace, "first"), &rough_shapes(1, 2)[1]);
    let (field, counts) = (model.camera_field(shape, 0), bench.counts(shape));
    let mut shares: Vec<f64> = field
        .iter()
        .zip(counts)
        .map(|(field, counts)| model.layout().camera.contrast(counts, 0.1) / field.norm_sqr())
        .collect();
    shares.sort_by(f64::total_cmp);
    assert!((shares[shares.len() / 4] - 1.0).abs().max(shares[3 * shares.len() / 4] - 1.0) < 0.2, "{shares:.2?}");

    let again = fit(&workspace, r#"File("first/instrument.ron")"#, "second");
    assert_eq!(again["differences"], serde_json::json!([]));
    let moved: f64 = fitted_model(&workspace, "second")
        .camera_field(shape, 0)
        .iter()
        .zip(&field)
        .map(|(now, then)| (now - then).norm_sqr())
        .sum();
    assert!(moved < 1e-12 * field.iter().map(|field| field.norm_sqr()).sum::<f64>(), "{moved}");
}

#[test]
fn a_stop_that_is_turned_half_a_turn_is_found_and_one_that_is_not_is_left() {
    let strut =
        |turn_deg: f64| LYOT.replace("0.8", &format!("0.8, struts: 1, strut_width: 0.05, rotation_deg: {turn_deg}"));
    for real_deg in [210.0, 30.0] {
        let workspace = Workspace::new();
        Bench::new(&workspace, &instrument(&strut(real_deg), ""), "", 1).record(&workspace, &rough_shapes(3, 1));
        let summary = fit(&workspace, &instrument(&strut(30.0), ""), "fit");
        assert_eq!(
            says(&summary, "the Lyot stop is turned half a turn"),
            real_deg == 210.0,
            "{}",
            summary["differences"]
        );
        assert!((30.0 + figure(&summary, "alignment.stop_rotation_deg").0 - real_deg).abs() < 0.5);
    }
}

#[test]
fn the_flat_undoes_more_than_a_radian_within_the_mirrors_limits() {
    let place = |at: usize| (at as f64 - 5.5) / 5.5;
    let through_focus = |(depth_nm, sign): (f64, f64)| {
        (0..SIDE * SIDE).map(|at| depth_nm * (place(at % SIDE).powi(2) + sign * place(at / SIDE).powi(2))).collect()
    };
    let shapes = [-120.0, -50.0, 50.0, 120.0].into_iter().flat_map(|depth_nm| [(depth_nm, 1.0), (depth_nm, -1.0)]);
    let shapes: Vec<Command> = shapes.map(through_focus).collect();
    for (seed, limits) in [(1, ""), (2, ""), (3, "max_height_nm: 40, max_neighbour_nm: 15")] {
        let workspace = Workspace::new();
        let aberrations = "surface_error_nm: 75, spectrum_cycles: (0.9, 2), amplitude_error: 0.05";
        let mut bench = Bench::new(&workspace, &instrument("", ""), aberrations, seed);
        bench.record(&workspace, &shapes);
        fit(&workspace, &instrument("", limits), "fit");
        let flat = Command::from(array::read(workspace.path("fit/flat.fits")).unwrap().into_values());
        // The light in the brightest (λ/D)², wherever the star's tilt has put it.
        let mut strehl = |command: &Command| {
            let mut counts = bench.counts(command);
            counts.sort_by(|a, b| b.total_cmp(a));
            counts[..7].iter().sum::<f64>()
        };
        let (before, after) = (strehl(&Command::flat(flat.len())), strehl(&flat));
        let mut perfect =
            Bench::new(&workspace, &instrument("", ""), "start_contrast: 0", seed).counts(&Command::flat(flat.len()));
        perfect.sort_by(|a, b| b.total_cmp(a));
        let perfect: f64 = perfect[..7].iter().sum();
        if limits.is_empty() {
            assert!(
                before < 0.5 * perfect && after > 0.9 * perfect,
                "seed {seed}: {} and {}",
                before / perfect,
                after / perfect
            );
        } else {
            let is_gentle =
                flat.chunks(SIDE).flat_map(|row| row.windows(2)).all(|pair| (pair[0] - pair[1]).abs() <= 15.0);
            assert!(
                flat.peak_nm() <= 40.0 && is_gentle && after > 1.3 * before,
                "{} and {}",
                before / perfect,
                after / perfect
            );
        }
    }
}

#[test]
fn a_fit_that_fails_leaves_a_report_and_no_instrument() {
    let workspace = Workspace::new();
    Bench::new(&workspace, &instrument(LYOT, "rotation_deg: 90"), "", 1).record(&workspace, &rough_shapes(3, 1));
    workspace.write("recipe.ron", recipe(&instrument(LYOT, "")));
    workspace.attempt("fit recipe.ron frames.mat --out fit", &[]).assert_fails(1, "the fit has failed");
    assert!(
        workspace.read("fit/report.html").contains("The fit has failed")
            && !workspace.path("fit/instrument.ron").exists()
    );
    workspace.attempt("fit recipe.ron frames.mat --out fit", &[]).assert_fails(2, "already holds something");
}

#[test]
fn speckles_behind_a_vortex_are_not_put_down_to_a_brighter_star() {
    let workspace = Workspace::new();
    workspace.write("vortex.ron", VORTEX);
    workspace.succeed("run vortex.ron --out run --set stop=(frames:12) --set instrument.camera.peak_counts_per_s=1e12");
    let summary = workspace.succeed("fit run/recipe.ron run --out fit --json").json();
    let star = &summary["figures"][0];
    let [value, uncertainty] = ["value", "uncertainty"].map(|name| star[name].as_f64().unwrap());
    assert!((value / 1e12).ln().abs() < 0.3 && (value - 1e12).abs() < 3.0 * uncertainty, "{star}");
    assert_eq!(star["confounded_with"][0], "mirror 0's stroke");
}

#[test]
fn a_run_folder_is_fitted_and_the_simulator_stays_the_same_bench() {
    let workspace = Workspace::new();
    workspace.write("vortex.ron", VORTEX);
    workspace.succeed(&format!("run vortex.ron --out run --set stop.iterations=4 --set {}", crate::UNFITTED));
    assert_ne!(workspace.succeed("fit vortex.ron run --out fit --json").json()["verdict"], "failed");
    workspace.succeed(
        r#"run run/recipe.ron --out again --set stop.iterations=1 --set instrument=File("fit/instrument.ron")"#,
    );
    let [run, again] = ["run", "again"].map(|name| RunFolder::open(workspace.path(name)).unwrap().history().to_vec());
    let [(start, step), (same_start, better_step)] =
        [run, again].map(|rows| (rows[0].contrast_true.unwrap(), rows[1].contrast_true.unwrap()));
    assert!((same_start / start - 1.0).abs() < 0.05 && better_step < step, "{start} {step} {same_start} {better_step}");
}

#[test]
fn a_recording_that_cannot_be_what_it_should_is_refused_with_the_cause() {
    let workspace = Workspace::new();
    workspace.write("recipe.ron", recipe(&instrument(LYOT, "")));
    let filled = |name, shape: &[usize], scale: f64| {
        (name, shape.to_vec(), (0..shape.iter().product::<usize>()).map(|at| scale * (at as f64).sin()).collect())
    };
    let (counts, commands) = (filled("counts", &[4, 31, 33], 1.0), filled("commands_nm", &[4, SIDE, SIDE], 1.0));
    let with = |more| vec![counts.clone(), commands.clone(), more];
    let cases = [
        (vec![counts.clone()], 2, "no array named commands_nm, only counts"),
        (vec![filled("counts", &[31, 33, 4], 1.0), commands.clone()], 2, "frames on the last axis"),
        (vec![filled("counts", &[4, 33, 31], 1.0), commands.clone()], 2, "rows before columns"),
        (vec![counts.clone(), filled("commands_nm", &[5, SIDE, SIDE], 1.0)], 2, "5 commands for 4 frames"),
        (vec![counts.clone(), filled("commands_nm", &[4, SIDE, SIDE], 1e-8)], 2, "in metres"),
        (vec![counts.clone(), filled("commands_nm", &[4, SIDE, SIDE], f64::NAN)], 2, "blank"),
        (vec![counts.clone(), filled("commands_nm", &[4, SIDE, SIDE], 0.0)], 2, "the same shape in all"),
        (vec![filled("counts", &[2, 31, 33], 1.0), filled("commands_nm", &[2, SIDE, SIDE], 1.0)], 2, "at least 3"),
        (with(("exposure_s", vec![1, 4], vec![0.1, 0.1, 0.0, 0.1])), 2, "is 0.0e0 for frame 2"),
        (with(("exposure_s", vec![1, 1], vec![1e300])), 2, "give seconds"),
        (with(("ExposureTime", vec![1, 1], vec![0.2])), 2, "ExposureTime, but none named exposure_s"),
        (vec![filled("counts", &[4, 31, 33], 1e290), commands.clone()], 2, "which no camera counts"),
        (with(("wavelength_nm", vec![1, 1], vec![0.635])), 2, "not a band"),
        (vec![counts.clone(), commands.clone()], 1, "do not differ by more than their noise"),
        (vec![filled("counts", &[4, 31, 33], f64::NAN), commands.clone()], 2, "no pixel"),
    ];
    for (arrays, status, words) in cases {
        workspace.write("frames.mat", mat_file(&arrays));
        workspace.attempt("fit recipe.ron frames.mat --out fit", &[]).assert_fails(status, words);
        assert!(!workspace.path("fit").exists());
    }
}

#[test]
fn a_recording_is_replayed_as_the_run_folder_that_it_came_from() {
    let workspace = Workspace::new();
    workspace.write("vortex.ron", VORTEX);
    workspace.succeed(
        "run vortex.ron --out run --set stop.iterations=4 --set estimator=Kalman() --set probes=SincCos(pairs:2)",
    );
    let run = RunFolder::open(workspace.path("run")).unwrap();
    let frames: Vec<_> = (0..run.summary().frames).map(|number| run.frame(number).unwrap()).collect();
    let counts =
        ("counts", vec![frames.len(), 29, 29], frames.iter().flat_map(|frame| frame.readout.counts.clone()).collect());
    let commands =
        ("commands_nm", vec![frames.len(), 256], frames.iter().flat_map(|frame| frame.shot.command.to_vec()).collect());
    workspace.write("frames.mat", mat_file(&[counts, commands]));
    workspace.succeed(r#"run vortex.ron --out replay --set estimator=Kalman() --set backend=Replay(run:"frames.mat")"#);
    let replay = RunFolder::open(workspace.path("replay")).unwrap();
    for (then, now) in run.history().iter().zip(replay.history()).skip(1) {
        assert_eq!(now.frames, then.frames);
        assert!((now.contrast_estimated.unwrap() / then.contrast_estimated.unwrap() - 1.0).abs() < 1e-6);
    }
    assert_eq!(replay.history().len(), run.history().len());
}
