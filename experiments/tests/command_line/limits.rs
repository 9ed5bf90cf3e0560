//! A run names what was put in its way.

use darkhole::{Recipe, Run, RunOptions, Summary};

use crate::Workspace;

const VORTEX: &str = "Instrument(
    wavelength_nm: 635, pupil: (diameter_mm: 3.5, samples: 40, aperture: Circle()), coronagraph: Vortex(charge: 6),
    mirrors: [(actuators: 12, pitch_um: 300)], camera: (size: (25, 25), pixels_per_lambda_d: 2.2, peak_counts_per_s: 1e12),
)";

fn summary(changes: &[&str]) -> Summary {
    let text = format!("Experiment(instrument: {VORTEX}, dark_hole: Sector(radius: (2.2, 4.8), angle_deg: (-70, 70)))");
    let recipe = Recipe::from_text(&text, ".").unwrap().with("stop.iterations=24").unwrap();
    let (workspace, recipe) =
        (Workspace::new(), changes.iter().fold(recipe, |recipe, change| recipe.with(change).unwrap()));
    let mut run = Run::start(&recipe, RunOptions::new().out(workspace.path("run"))).unwrap();
    while run.step().unwrap_or(false) {}
    run.summary().clone()
}

#[test]
fn each_cause_is_named_with_or_without_unprobed_frames() {
    let causes = [
        ("frames", "stop.iterations=2"),
        ("noise", "instrument.camera.peak_counts_per_s=1e7"),
        ("incoherent", "backend.background_contrast=3e-7"),
        ("drift", "backend.drift_nm_per_root_s=0.5"),
        ("stroke", "instrument.mirrors.0.max_height_nm=4"),
    ];
    let methods: [&[&str]; 2] = [&[], &["monitor_every=0", "probes=SincCos()", "estimator=Kalman()", "seed=2"]];
    for ((cause, change), methods) in causes.into_iter().flat_map(|cause| methods.map(|methods| (cause, methods))) {
        let summary = summary(&[&[change], methods].concat());
        assert_eq!(summary.limit.as_deref(), Some(cause), "{methods:?}: {summary:?}");
        let light = summary.light.unwrap();
        assert!((light.coherent + light.incoherent + light.noise - light.all.max(0.0)).abs() <= 1e-9 * light.all.abs());
        assert!(cause != "incoherent" || (light.incoherent / 3e-7 - 1.0).abs() < 0.1, "{light:?}");
    }
}

#[test]
fn a_flipped_mirror_and_a_vortex_of_the_wrong_sign_are_suspected() {
    for (right, wrong) in [("charge: 6", "charge: -6"), ("pitch_um: 300", "pitch_um: 300, flip_x: true")] {
        let summary = summary(&[&format!("backend=Simulator(instrument: {})", VORTEX.replace(right, wrong))]);
        let sentence = summary.diagnosis.as_deref().unwrap();
        assert_eq!(summary.limit.as_deref(), Some("model"), "{sentence}");
        assert!(sentence.contains("flipped") && sentence.contains("wrong sign"), "{sentence}");
    }
}

#[test]
fn many_steps_too_small_to_see_do_not_hide_a_vortex_of_the_wrong_sign() {
    let bench = format!("backend=Simulator(instrument: {})", VORTEX.replace("charge: 6", "charge: -6"));
    for seed in ["seed=1", "seed=2", "seed=3"] {
        let summary = summary(&[&bench, seed, "safety.divergence_factor=None", "stop.iterations=60"]);
        assert_eq!(summary.limit.as_deref(), Some("model"), "{summary:?}");
    }
}

#[test]
fn frames_that_cannot_tell_say_so() {
    let summary = summary(&["stop=(frames: 1)"]);
    assert!(summary.limit.is_none() && summary.diagnosis.as_deref().unwrap().contains("tell"), "{summary:?}");
}

#[test]
fn slow_drift_is_named_in_a_stage_that_takes_no_steps() {
    let idle = "then=[(controller: StrokeMin(target: Contrast(0.1)), stop: (iterations: 60))]";
    let summary = summary(&["backend.drift_nm_per_root_s=0.3", "stop.iterations=6", idle]);
    assert_eq!(summary.limit.as_deref(), Some("drift"), "{summary:?}");
}

#[test]
fn stray_light_in_a_dug_hole_is_not_blamed_on_the_mirrors() {
    let workspace = Workspace::new();
    workspace.write("vortex.ron", crate::VORTEX);
    workspace.succeed("run vortex.ron --out dug");
    let again = "run vortex.ron --set start=dug --set backend.background_contrast=1e-6 --json";
    assert_eq!(workspace.succeed(again).json()["limit"], "incoherent");
}

#[test]
fn a_recovery_from_a_bump_is_not_counted_as_progress() {
    let bump = "then=[(controller: Efc(log_regularisation: Schedule([-8, -2])), stop: (iterations: 9))]";
    let summary = summary(&["stop.iterations=16", bump]);
    assert_ne!(summary.limit.as_deref(), Some("frames"), "{summary:?}");
}

#[test]
fn a_run_that_more_iterations_would_darken_does_not_blame_a_right_model() {
    let exact = "backend=Simulator(actuator_gain_error: 0, mirror_gain_error: 0, offset_error_pitches: 0, rotation_error_deg: 0)";
    for seed in ["seed=1", "seed=2", "seed=3"] {
        let [short, long] = ["stop.iterations=8", "stop.iterations=24"].map(|stop| summary(&[exact, seed, stop]));
        assert!(long.contrast_true.unwrap() < short.contrast_true.unwrap() / 2.0, "{long:?}");
        assert_eq!(short.limit.as_deref(), Some("frames"), "{short:?}");
    }
}

#[test]
fn planets_that_the_estimator_has_found_count_as_incoherent_light() {
    let planet = "backend.planets=[(position: (3.5, 0.5), contrast: 1e-7)]";
    let summary = summary(&[planet, "estimator=IntensityEkf", "stop.iterations=12"]);
    let light = summary.light.unwrap();
    assert!((light.incoherent / (light.all - summary.contrast_true.unwrap()) - 1.0).abs() < 0.3, "{summary:?}");
}
