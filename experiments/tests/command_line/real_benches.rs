//! What any real bench gets and must have, on backends from outside darkhole.

use std::sync::{Arc, Mutex};

use darkhole::core::array::{Image, write_fits};
use darkhole::core::settings::parse;
use darkhole::core::{
    self, Backend, Choice, Command, Context, Controller, ErrorKind, Estimate, Plugin, Readout, Result, Setup, Shot,
};
use darkhole::{Recipe, Run, RunFolder, RunOptions};

use crate::{SMALL, VORTEX, Workspace, small};

const ACTUATORS: usize = 196;
const HALF_WAVE_NM: f64 = 317.5;

core::settings! {
    /// The simulator behind a camera that gives raw counts. Its first pixel is saturated.
    pub struct RawSettings {
        /// What each read adds.
        bias_counts: f64 = 0.0 => -1e6..=1e6,
        /// What each second adds.
        dark_counts_per_s: f64 = 0.0 => 0.0..=1e6,
        /// Its gain.
        electrons_per_count: f64 = 1.0 => 0.01..=100.0,
        /// How many reads make a frame.
        reads: f64 = 1.0 => 1.0..=100.0,
    }
}

struct Raw {
    settings: RawSettings,
    simulator: Box<dyn Backend>,
    sent: Arc<Mutex<Vec<Command>>>,
}

core::register!(Backend: Raw);

impl Plugin for Raw {
    type Settings = RawSettings;

    fn build(settings: &RawSettings, setup: &Setup) -> Result<Self> {
        let simulator = parse::<Choice<dyn Backend>>("Simulator()")?.build(setup)?;
        Ok(Self { settings: settings.clone(), simulator, sent: Arc::default() })
    }
}

impl Backend for Raw {
    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.sent.lock().unwrap().push(command.clone());
        self.simulator.set_mirrors(command)
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        let (mut readout, camera) = (self.simulator.expose(shot)?, &self.settings);
        let dark = camera.bias_counts * camera.reads + camera.dark_counts_per_s * shot.exposure_s;
        readout.counts.iter_mut().for_each(|counts| *counts = *counts / camera.electrons_per_count + dark);
        (readout.counts[0], readout.reads) = (f64::INFINITY, camera.reads);
        Ok(readout)
    }
}

/// Raises every actuator by 200 nm at each step.
struct Climbing;

impl Controller for Climbing {
    fn step(&mut self, _: &Context<'_>, _: &Estimate) -> Result<Command> {
        Ok(vec![200.0; ACTUATORS].into())
    }
}

/// The least and greatest height that is sent in three steps up from a piston of 1000 nm, with a resumption before the last.
fn heights_sent(limit: &str) -> (f64, f64) {
    let (workspace, sent) = (Workspace::new(), Arc::new(Mutex::new(Vec::new())));
    write_fits(workspace.path("start.fits"), &[Image::new(&[14, 14], &[1000.0; ACTUATORS])]).unwrap();
    let recipe = Recipe::from_text(&SMALL.replace("pitch_um:", &format!("{limit} pitch_um:")), workspace.path(""));
    let recipe =
        recipe.and_then(|recipe| recipe.with("start=start.fits")?.with("safety.divergence_factor=None")).unwrap();
    let options = || {
        let bench = Raw::build(&RawSettings::default(), &Setup::new(recipe.model().unwrap(), 1)).unwrap();
        RunOptions::new().backend(Box::new(Raw { sent: Arc::clone(&sent), ..bench })).controller(Box::new(Climbing))
    };
    let mut run = Run::start(&recipe, options().out(workspace.path("run"))).unwrap();
    assert!(run.step().unwrap() && run.step().unwrap());
    drop(run);
    assert!(Run::resume(workspace.path("run"), options()).unwrap().unwrap().step().unwrap());
    let heights_nm: Vec<f64> = sent.lock().unwrap().iter().flat_map(|command| command.to_vec()).collect();
    (heights_nm.iter().copied().fold(f64::MAX, f64::min), heights_nm.iter().copied().fold(f64::MIN, f64::max))
}

#[test]
fn a_mirror_without_a_range_stays_within_half_a_wave_of_its_start_even_when_resumed() {
    for limit in ["", "max_neighbour_nm: 500,"] {
        let (least_nm, greatest_nm) = heights_sent(limit);
        assert!(
            least_nm >= 1000.0 - HALF_WAVE_NM && greatest_nm == 1000.0 + HALF_WAVE_NM,
            "{least_nm} to {greatest_nm}"
        );
    }
    assert_eq!(heights_sent("max_height_nm: 1500,").1, 1500.0);
}

#[test]
fn only_a_real_bench_must_state_its_peak_rate_and_read_noise() {
    let workspace = Workspace::new();
    let bare =
        Recipe::from_text(VORTEX, workspace.path("")).and_then(|recipe| recipe.with("stop.iterations=1")).unwrap();
    Run::start(&bare, RunOptions::new().out(workspace.path("run"))).unwrap().finish().unwrap();
    // A simulation's resolved recipe must not pass its defaults off as measurements.
    let resolved = Recipe::load(workspace.path("run/recipe.ron")).unwrap();
    resolved.clone().with(&format!("backend=Replay(run: {:?})", workspace.path("run"))).unwrap().check().unwrap();
    let mut real = resolved.with("backend=Raw()").unwrap();
    for (missing, mending) in [
        ("`peak_counts_per_s` or `read_noise_counts`", "instrument.camera.peak_counts_per_s=1e8"),
        ("`read_noise_counts`", "instrument.camera.read_noise_counts=0"),
    ] {
        let error = real.check().unwrap_err();
        assert!(error.kind() == ErrorKind::Input && error.message().ends_with(&format!("for {missing}")), "{error}");
        assert!(error.advice().unwrap().contains("darkhole calibrate"));
        real = real.with(mending).unwrap();
    }
    real.check().unwrap();
}

fn first_frame(workspace: &Workspace, name: &str, recipe: &Recipe) -> Readout {
    // Saturation may end it there.
    drop(Run::start(recipe, RunOptions::new().out(workspace.path(name))));
    RunFolder::open(workspace.path(name)).unwrap().frame(0).unwrap().readout
}

#[test]
fn raw_counts_become_electrons_and_saturation_survives_the_folder_and_a_replay() {
    let workspace = Workspace::new();
    let electrons = first_frame(&workspace, "simulated", &small()).counts;
    let raw = small().with("backend=Raw(bias_counts: 100, dark_counts_per_s: 30, electrons_per_count: 4, reads: 3)");
    let calibration =
        "(bias_counts: Uniform(100), dark_counts: Uniform(160), dark_exposure_s: 2, electrons_per_count: 4)";
    let raw = raw.and_then(|raw| raw.with(&format!("instrument.camera.calibration={calibration}"))).unwrap();
    let replay = raw.clone().with(&format!("backend=Replay(run: {:?})", workspace.path("raw"))).unwrap();
    for readout in [first_frame(&workspace, "raw", &raw), first_frame(&workspace, "replayed", &replay)] {
        assert_eq!((readout.counts[0], readout.reads), (f64::INFINITY, 3.0));
        assert!(readout.counts.iter().zip(&electrons).skip(1).all(|(found, real)| (found - real).abs() < 1e-6));
    }

    // The bias takes a raw count over the level, and the pixel is saturated although its electrons are fewer.
    let clipping = raw.with("backend.reads=1").and_then(|raw| raw.with("instrument.camera.saturation_counts=5000"));
    let clipped = first_frame(&workspace, "clipped", &clipping.unwrap()).counts;
    let level = 5000.0 - 4.0 * 103.0;
    assert!(electrons.iter().any(|electrons| (level..5000.0).contains(electrons)));
    assert!((1..clipped.len()).all(|pixel| clipped[pixel].is_infinite() == (electrons[pixel] >= level)));
}

#[test]
fn calibrate_measures_what_a_real_bench_must_state_and_corrects_its_dark_level() {
    let workspace = Workspace::new();
    let bench = |bias_counts: f64| {
        let text = VORTEX
            .replace("(29, 29)", "(41, 41)")
            .replace("stop: (it", &format!("backend: Raw(bias_counts: {bias_counts}), stop: (it"));
        workspace.write("recipe.ron", &text);
        Recipe::from_text(&text, workspace.path("")).unwrap()
    };
    let calibrated = |bias_counts: f64| {
        let recipe = bench(bias_counts);
        let words = [
            "calibrate".into(),
            workspace.path("recipe.ron"),
            "--quiet".into(),
            "--force".into(),
            "--out".into(),
            workspace.path("bench.ron"),
        ];
        assert_eq!(darkhole::command_line(["darkhole"], words), 0);
        recipe.with(r#"instrument=File("bench.ron")"#).unwrap()
    };
    let (sound, offset) =
        (first_frame(&workspace, "sound", &calibrated(0.0)), first_frame(&workspace, "offset", &calibrated(-1.5)));
    // The level comes from 8 frames of 420 pixels with a noise of 2, so its standard error is 0.035.
    let differences = offset.counts.iter().zip(&sound.counts).map(|(offset, sound)| offset - sound);
    let difference = darkhole_linalg::statistics::median(differences.filter(|difference| difference.is_finite()));
    assert!(difference.abs() < 0.14, "{difference}");
}

#[test]
fn a_stored_run_still_opens_although_its_bench_would_now_be_refused() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out run");
    let bench = r#"backend: Hardware(
        mirrors: [(driver: Alpao(serial: "A"), flat_voltage: Uniform(0), gain_nm: Uniform(1000))],
        camera: (driver: Zwo(), average: 4),
    ), probes:"#;
    workspace.write("run/recipe.ron", SMALL.replace("probes:", bench));
    workspace.attempt("check run/recipe.ron", &[]).assert_fails(2, "no range and no neighbour rule");
    for command in ["report", "compare", "assess", "bound"] {
        workspace.succeed(&format!("{command} run"));
    }
}
