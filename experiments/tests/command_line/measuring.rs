//! `model: Measured()`, on a simulator whose optics it is not told.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use darkhole::core::{Backend, Choice, Command, Complex64, Error, Readout, Result, Setup, Shot, settings};
use darkhole::{Recipe, Run, RunFolder, RunOptions};

use crate::models::{Theirs, with_optics, without_optics};
use crate::resuming::interrupt_after;
use crate::{VORTEX, Workspace};

const BLIND: &str = "model=Measured(use_optics: false, shapes: 150)";

fn recipe(changes: &[&str]) -> Recipe {
    let changes = ["monitor_every=0", "stop.iterations=6"].iter().chain(changes);
    changes.fold(Recipe::from_text(VORTEX, ".").unwrap(), |recipe, change| recipe.with(change).unwrap())
}

fn run(workspace: &Workspace, name: &str, changes: &[&str]) -> RunFolder {
    Run::start(&recipe(changes), RunOptions::new().out(workspace.path(name))).unwrap().finish().unwrap();
    RunFolder::open(workspace.path(name)).unwrap()
}

/// The frames before the first step, and how many times darker the hole became.
fn outcome(run: &RunFolder) -> (usize, f64) {
    let [first, .., last] = run.history() else { panic!("it took no step") };
    (first.frames, first.contrast_true.unwrap() / last.contrast_true.unwrap())
}

fn warns(run: &RunFolder, words: &str) -> bool {
    run.summary().warnings.iter().any(|warning| warning.contains(words))
}

#[test]
fn shared_frames_dig_as_the_textbook_does_in_a_fraction_of_its_frames() {
    let workspace = Workspace::new();
    let turned = "instrument.mirrors.0.rotation_deg=25";
    let shared = run(&workspace, "shared", &[BLIND, turned]);
    let textbook = run(&workspace, "textbook", &["model=Measured(calibration: Textbook())", turned]);
    let [shared_outcome, textbook_outcome] = [&shared, &textbook].map(outcome);
    assert!(shared_outcome.0 == 151 && textbook_outcome.0 > 3 * 151, "{shared_outcome:?}, {textbook_outcome:?}");
    assert!(shared_outcome.1 > 100.0 && textbook_outcome.1 > 30.0, "{shared_outcome:?}, {textbook_outcome:?}");
    assert_eq!(workspace.files("shared/frames").len(), shared.summary().frames);
    workspace.succeed("bound shared");
}

#[test]
fn two_mirrors_in_two_bands_dig_both_sides() {
    let mirrors = "instrument.mirrors=[(actuators: 12, pitch_um: 400), \
                   (actuators: 12, pitch_um: 400, distance_to_pupil_mm: 300, rotation_deg: 180)]";
    let more = ["instrument.bands_nm=[620, 650]", "dark_hole=Annulus(radius: (2.5, 4))", "stop.iterations=8"];
    let (frames, darkening) = outcome(&run(&Workspace::new(), "run", &[&[BLIND, mirrors], &more[..]].concat()));
    assert!(frames == 302 && darkening > 30.0, "{frames}, {darkening}");
}

#[test]
fn optics_are_a_prior_unless_the_frames_contradict_them() {
    let workspace = Workspace::new();
    let helped = run(&workspace, "helped", &["model=Measured(shapes: 48)"]);
    assert!(outcome(&helped).1 > 100.0 && !warns(&helped, "optics"), "{:?}", helped.summary());
    let bench = VORTEX.split_once("instrument: ").unwrap().1.split_once("dark_hole").unwrap().0;
    let bench = format!("backend=Simulator(instrument: {bench})");
    let misled =
        run(&workspace, "misled", &["model=Measured(shapes: 150)", &bench, "instrument.mirrors.0.flip_x=true"]);
    assert!(outcome(&misled).1 > 100.0 && warns(&misled, "measured without them"), "{:?}", misled.summary());
}

#[test]
fn a_saved_response_serves_until_the_mirror_has_moved() {
    let workspace = Workspace::new();
    run(&workspace, "first", &[BLIND]);
    let (saved, start) = (workspace.path("first/response.fits"), format!("start={:?}", workspace.path("first")));
    let reused = format!("model=Measured(use_optics: false, shapes: 150, response: {saved:?})");
    let again = run(&workspace, "again", &[&reused, &start]);
    assert!(outcome(&again).0 < 20 && outcome(&again).1 > 0.8, "{:?}", outcome(&again));
    assert_eq!(workspace.files("again")[std::path::Path::new("response.fits")], std::fs::read(&saved).unwrap());
    assert!(outcome(&run(&workspace, "named", &[&format!("model=Jacobian({saved:?})")])).1 > 100.0);

    let moved = run(&workspace, "moved", &[&reused, "instrument.mirrors.0.rotation_deg=20"]);
    assert!(warns(&moved, "no longer fits") && outcome(&moved).1 > 100.0, "{:?}", moved.summary());
    assert!(
        recipe(&[&reused, "instrument.bandwidth=0.1"]).check().unwrap().iter().any(|line| line.contains("mixture"))
    );
}

#[test]
fn a_saved_response_serves_any_part_of_its_bands_and_hole_and_no_other() {
    let workspace = Workspace::new();
    let (bands, once) = ("instrument.bands_nm=[620, 650]", "stop.iterations=1");
    run(&workspace, "first", &["model=Measured(shapes: 48)", bands, once]);
    let saved = workspace.path("first/response.fits");
    let named = format!("model=Jacobian({saved:?})");
    let fields = |changes: &[&str]| {
        let model = recipe(&[&[&named[..]], changes].concat()).model()?;
        let (layout, shape) = (model.layout(), (0..256).map(|actuator| f64::from(actuator).sin()).collect());
        let labels = layout.bands.iter().flat_map(|band| layout.hole.iter().map(|at| (band.wavelength_nm, at.index)));
        Ok::<Vec<_>, Error>(labels.zip(model.field(&shape)).collect())
    };
    let (whole, part) = (fields(&[bands]), fields(&["instrument.bands_nm=[650, 620]", "dark_hole.radius=(3, 5)"]));
    let (whole, part) = (whole.unwrap(), part.unwrap());
    let is_among =
        |(label, field): &(_, Complex64)| whole.iter().any(|own| own.0 == *label && (own.1 - field).norm() < 1e-15);
    assert!(part.len() < whole.len() && part.iter().all(is_among));

    let (redder, opposite) = ("instrument.bands_nm=[620, 660]", "dark_hole.angle_deg=(100, 260)");
    assert!(fields(&[redder]).unwrap_err().message().contains("without the band at 660 nm"));
    assert!(fields(&[bands, opposite]).unwrap_err().message().contains("without the pixel at"));
    let again = run(&workspace, "again", &[&format!("model=Measured(shapes: 48, response: {saved:?})"), redder, once]);
    assert!(warns(&again, "lacks the band at 660 nm") && outcome(&again).0 > 96, "{:?}", again.summary());
}

#[test]
fn a_programs_own_model_is_the_prior() {
    let workspace = Workspace::new();
    let own = Theirs(with_optics(&workspace).model().unwrap(), true);
    let recipe = without_optics(&workspace, "Measured(shapes: 36)").with("monitor_every=0").unwrap();
    // Without one, the grid alone takes more.
    assert!(recipe.clone().with("stop.frames=38").unwrap().check().is_err());
    Run::start(&recipe, RunOptions::new().model(Box::new(own)).out(workspace.path("run"))).unwrap().finish().unwrap();
    let (frames, darkening) = outcome(&RunFolder::open(workspace.path("run")).unwrap());
    assert!(frames == 37 && darkening > 30.0, "{frames}, {darkening}");
}

#[test]
fn its_frames_keep_within_the_mirrors_limits_the_cameras_range_and_the_stop() {
    let workspace = Workspace::new();
    let limits = ["instrument.mirrors.0.max_height_nm=2", "instrument.camera.saturation_counts=20000"];
    let tight = recipe(&[&["model=Measured()", "stop=(frames: 200, iterations: 1)"], &limits[..]].concat());
    // The measurement shortens its frames, but the run's own are fixed, and saturate.
    assert!(Run::start(&tight, RunOptions::new().out(workspace.path("tight"))).and_then(Run::finish).is_err());
    let tight = RunFolder::open(workspace.path("tight")).unwrap();
    assert!((60..=150).contains(&tight.summary().frames), "{:?}", tight.summary());
    let frames: Vec<_> = (0..tight.summary().frames - 1).map(|number| tight.frame(number).unwrap()).collect();
    assert!(frames.iter().all(|frame| frame.shot.command.peak_nm() <= 2.0 + 1e-6));
    let is_whole = |frame: &darkhole::core::Frame| frame.contrast.iter().all(|contrast| contrast.is_finite());
    assert!(!is_whole(&frames[0]) && frames[frames.len() - 16..].iter().all(is_whole));

    let textbook = recipe(&["model=Measured(calibration: Textbook())", "stop=(frames: 40)"]);
    let short = Run::start(&textbook, RunOptions::new().out(workspace.path("short")));
    assert!(short.is_err_and(|error| error.field() == Some("stop")));
    assert!(workspace.files("short/frames").len() <= 40);
}

#[test]
fn a_stop_with_no_room_for_the_measurement_is_refused_before_any_frame() {
    let slow = "instrument.overheads=(readout_s: 2, mirror_move_s: 5)";
    for (changes, words) in [
        (&[BLIND, "stop=(frames: 150)"][..], "at least 151 frames"),
        (&["model=Measured()", "stop=(frames: 60)", "instrument.bands_nm=[620, 650]"], "at least 70 frames"),
        (&[BLIND, "stop=(seconds: 1000)", slow], "at least 1052 s"),
    ] {
        let error = recipe(changes).check().unwrap_err();
        assert!(error.to_string().contains(words) && error.field() == Some("stop"), "{error}");
    }
    let just = run(&Workspace::new(), "run", &["model=Measured()", "stop=(frames: 35)"]);
    assert!(warns(&just, "no room for one iteration") && just.summary().frames == 35, "{:?}", just.summary());
}

/// A bench that counts its frames, and dies at one of them.
struct Mortal(Box<dyn Backend>, Arc<AtomicUsize>, usize);

impl Backend for Mortal {
    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.0.set_mirrors(command)
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        if self.1.fetch_add(1, Ordering::Relaxed) == self.2 {
            Err(Error::device("no power"))
        } else {
            self.0.expose(shot)
        }
    }
}

#[test]
fn a_crash_costs_no_frame_of_the_measurement() {
    let (workspace, taken) = (Workspace::new(), Arc::new(AtomicUsize::new(0)));
    let setup = Setup::new(recipe(&[]).model().unwrap(), 1);
    let bench = |last: usize| {
        let mut simulator = settings::parse::<Choice<dyn Backend>>("Simulator()").unwrap().build(&setup).unwrap();
        simulator.open().unwrap();
        RunOptions::new().backend(Box::new(Mortal(simulator, Arc::clone(&taken), last)))
    };
    let real = recipe(&[BLIND, "instrument.camera.peak_counts_per_s=1e10", "instrument.camera.read_noise_counts=2"]);
    assert!(Run::start(&real, bench(40).out(workspace.path("run"))).is_err());
    assert_eq!(RunFolder::open(workspace.path("run")).unwrap().summary().frames, 40);
    assert!(Run::resume(workspace.path("run"), bench(120)).is_err());
    let summary = Run::resume(workspace.path("run"), bench(usize::MAX)).unwrap().unwrap().finish().unwrap();
    assert_eq!(taken.load(Ordering::Relaxed), summary.frames + 2);
    assert!(!workspace.path("run/abandoned").exists());
    let frames = workspace.files("run/frames").len();
    let measured = RunFolder::open(workspace.path("run")).unwrap().history()[0].contrast_measured.unwrap();
    assert!(frames == summary.frames && summary.contrast_estimated.unwrap() < measured / 100.0, "{summary:?}");
}

#[test]
fn the_dig_resumes_and_replays_number_for_number() {
    let workspace = Workspace::new();
    let whole = run(&workspace, "whole", &["model=Measured(shapes: 48)"]);
    interrupt_after(2, &recipe(&["model=Measured(shapes: 48)"]), &workspace, "halting");
    Run::resume(workspace.path("halting"), RunOptions::new()).unwrap().unwrap().finish().unwrap();
    workspace.assert_same("whole", "halting");

    let replay = format!("backend=Replay(run: {:?})", workspace.path("whole"));
    let estimates =
        |run: &RunFolder| run.history().iter().map(|row| (row.frames, row.contrast_estimated)).collect::<Vec<_>>();
    assert_eq!(estimates(&run(&workspace, "replayed", &["model=Measured(shapes: 48)", &replay])), estimates(&whole));
    // As if it had been cut off among the first frames.
    let summary = workspace.read("replayed/summary.json").replace("finished", "interrupted");
    workspace.write("replayed/summary.json", summary);
    workspace.write(
        "replayed/history.csv",
        workspace.read("replayed/history.csv").lines().next().unwrap().to_owned() + "\n",
    );
    (20..whole.summary().frames)
        .for_each(|number| std::fs::remove_file(workspace.path(&format!("replayed/frames/{number:06}.fits"))).unwrap());
    workspace.succeed("resume replayed");
    assert_eq!(estimates(&RunFolder::open(workspace.path("replayed")).unwrap()), estimates(&whole));
    // The optics have no use for the frames of the measurement.
    assert_eq!(run(&workspace, "modelled", &[&replay]).summary().frames, whole.summary().frames);
}

#[test]
fn the_filter_claims_no_more_than_it_knows_of_a_stalled_hole() {
    let (workspace, mut ratios) = (Workspace::new(), Vec::new());
    for seed in ["1", "2", "3"] {
        let run = run(&workspace, seed, &["model=Measured()", "stop.iterations=20", &format!("seed={seed}")]);
        assert!(!run.summary().diagnosis.as_ref().unwrap().contains("`model: Measured()`"));
        for iteration in (11..=20).map(|number| run.iteration(number).unwrap()) {
            let (estimate, truth) = (iteration.estimate.unwrap(), iteration.true_field.unwrap());
            let error: f64 = estimate.field.iter().zip(truth).map(|(field, truth)| (field - truth).norm_sqr()).sum();
            ratios.push(error / estimate.variance.iter().sum::<f64>());
        }
    }
    let mean = ratios.iter().sum::<f64>() / ratios.len() as f64;
    assert!((0.5..2.0).contains(&mean), "{ratios:?}");
}
