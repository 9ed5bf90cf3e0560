//! A run that starts from another's folder knows what that one learned about the mirrors.

use darkhole::core::array;
use darkhole::{Recipe, RunFolder};

use crate::{VORTEX, Workspace};

const LEARNING: &str = "--set estimator=Iekf(learn:[MirrorGains,Registration]) --set backend.mirror_gain_error=0.2";

/// The mean gain that a run's learned instrument has.
fn learned_gain(workspace: &Workspace, run: &str) -> f64 {
    let gains = array::read(workspace.path(&format!("{run}/learned-instrument-gains-0.fits"))).unwrap();
    gains.values().iter().sum::<f64>() / gains.values().len() as f64
}

#[test]
fn it_is_handed_on_from_run_to_run_and_never_counted_twice() {
    let workspace = Workspace::new();
    workspace.succeed(&format!("run small.ron --out first {LEARNING}"));
    let gain = learned_gain(&workspace, "first");
    assert!((gain - 1.0).abs() > 0.01, "{gain}");

    // An estimator that learns nothing passes it on, and so does the folder's own recipe.
    workspace.succeed("run small.ron --out second --set start=first --set backend.mirror_gain_error=0.2");
    workspace.succeed("run second/recipe.ron --out again");
    assert_eq!([learned_gain(&workspace, "second"), learned_gain(&workspace, "again")], [gain; 2]);
    workspace.succeed(&format!("run small.ron --out third --set start=second/command.fits {LEARNING}"));
    let learned = |file: &str| array::read(workspace.path(&format!("{file}[LEARNED]"))).unwrap().into_values();
    assert_eq!(learned("third/iterations/000000.fits"), learned("first/command.fits"));
    assert_ne!(learned("third/command.fits"), learned("first/command.fits"));

    let told = "run small.ron --out told --set start=first --set instrument=File(\"first/learned-instrument.ron\")";
    assert!(workspace.succeed(told).errors.contains("what that run learned about them is not added"));
    assert!(!workspace.path("told/learned-instrument.ron").exists());
}

#[test]
fn the_simulator_stays_the_same_bench_for_a_learned_instrument() {
    let workspace = Workspace::new();
    workspace.succeed(&format!("run small.ron --out first {LEARNING}"));
    let again = |from: &str, out: &str| {
        let told = format!("--set start=first --set instrument=File(\"{from}/learned-instrument.ron\")");
        workspace.succeed(&format!("run small.ron --out {out} {told} {LEARNING}"));
    };
    again("first", "second");
    again("second", "third");
    let history = |run: &str| darkhole::RunFolder::open(workspace.path(run)).unwrap().history().to_vec();
    let dug = history("first").last().unwrap().contrast_true.unwrap();
    for run in ["second", "third"] {
        assert!((history(run)[0].contrast_true.unwrap() / dug - 1.0).abs() < 1e-6, "{run}");
    }
}

#[test]
fn a_run_from_a_dug_holes_folder_stays_as_dark() {
    let workspace = Workspace::new();
    workspace.write("vortex.ron", VORTEX);
    workspace.succeed("run vortex.ron --out first");
    workspace.succeed("run vortex.ron --out second --set start=first");
    let [first, second] = ["first", "second"].map(|run| {
        let folder = darkhole::RunFolder::open(workspace.path(run)).unwrap();
        folder.history().iter().map(|row| row.contrast_true.unwrap()).collect::<Vec<_>>()
    });
    let dug = first[first.len() - 1];
    assert!(dug < 1e-3 * first[0] && second.iter().all(|&held| held < 2.0 * dug), "{first:?}, then {second:?}");
}

#[test]
fn a_fitted_model_is_handed_on_and_written_as_an_instrument() {
    let workspace = Workspace::new();
    workspace.write("vortex.ron", VORTEX);
    workspace.succeed("run vortex.ron --out first --set stop.iterations=4");
    workspace.succeed("run vortex.ron --out second --set start=first --set stop.iterations=1");
    let figure =
        |run: &str| array::read(workspace.path(&format!("{run}/command.fits[FIT figure 0]"))).unwrap().into_values();
    assert!(figure("first").iter().any(|&term| term != 0.0) && figure("second") == figure("first"));

    // The recipe's own optics have no aberrations, so they make the dug shape as bright as the bench began.
    let light = |flags: &str| {
        workspace.succeed(&format!("field vortex.ron --command first/command.fits --out field.fits {flags}"));
        let (field, layout) = (
            array::read(workspace.path("field.fits")).unwrap(),
            Recipe::from_text(VORTEX, ".").unwrap().layout().unwrap(),
        );
        std::fs::remove_file(workspace.path("field.fits")).unwrap();
        let parts = layout.hole.iter().flat_map(|pixel| [pixel.index, layout.camera.pixels() + pixel.index]);
        parts.map(|at| field.values()[at].powi(2)).sum::<f64>()
    };
    assert!(light("--set instrument=File(\"first/learned-instrument.ron\")") < 1e-2 * light(""));
}

#[test]
fn the_simulators_drift_goes_on_from_the_run_that_start_names() {
    let workspace = Workspace::new();
    let run = |name: &str, flags: &str| {
        workspace.succeed(&format!("run small.ron --out {name} --set backend.drift_nm_per_root_s=1 {flags}"));
        RunFolder::open(workspace.path(name)).unwrap().history().to_vec()
    };
    let (first, second) = (run("first", "--set stop.iterations=40"), run("second", "--set start=first"));
    // One more frame's drift lies between them. Without the 121 before, the shape would leave all of those.
    let ratio = second[0].contrast_true.unwrap() / first.last().unwrap().contrast_true.unwrap();
    assert!((0.7..2.0).contains(&ratio), "{ratio}");
}

#[test]
fn what_is_learned_goes_on_with_its_uncertainty() {
    let workspace = Workspace::new();
    workspace.write("vortex.ron", crate::VORTEX);
    let run = |words: &str| {
        workspace.succeed(&format!("run vortex.ron --set estimator=Iekf(learn:[Gains,Registration]) {words}"))
    };
    let rms =
        |run: &str| array::read(workspace.path(&format!("{run}/command.fits[LEARNED_RMS]"))).unwrap().into_values();
    run("--out long --set stop.iterations=8");
    run("--out short --set stop.iterations=1");
    run("--out next --set stop.iterations=1 --set start=long");
    workspace.succeed("fit vortex.ron long --out fit");
    run("--out fitted --set stop.iterations=1 --set instrument=File(\"fit/instrument.ron\")");
    // An actuator in the middle of the beam, after the offsets, the rotation and the shared gain.
    let [long, short, next, fitted] = ["long", "short", "next", "fitted"].map(|run| rms(run)[4 + 7 * 16 + 6]);
    assert!(long < 0.6 * short && next < 0.6 * short && fitted < 0.6 * short, "{long} {short} {next} {fitted}");
    let of_fit = array::read(workspace.path("fit/instrument-fit.fits[uncertainty 0]")).unwrap().into_values();
    for correlations in [&rms("long")[4 + 16 * 16..], &of_fit[4 + 16 * 16..]] {
        assert!(correlations.len() == 16 && correlations.iter().step_by(5).all(|own| (own - 1.0).abs() < 1e-9));
        assert!(correlations[1] != 0.0 && (correlations[1] - correlations[4]).abs() < 1e-6, "{correlations:?}");
    }
}
