//! `darkhole bound`.

use crate::Workspace;

#[test]
fn a_run_spends_more_photons_than_the_bound_which_goes_as_one_over_the_contrast() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out run");
    let bound = |flags: &str| workspace.succeed(&format!("bound run --json {flags}")).json();
    let figures = |reply: serde_json::Value| {
        ["contrast", "peak_counts", "least_peak_counts"].map(|key| reply["digging"][key].as_f64().unwrap())
    };
    let [contrast, spent, least] = figures(bound(""));
    // 19 frames of 1e9 counts. The hole has more pixels than the mirror has fields.
    assert!(
        (spent / 19e9 - 1.0).abs() < 1e-9 && (0.1..1.0).contains(&(least * contrast)),
        "{spent} {least} {contrast}"
    );
    assert!((2.0..2.5).contains(&(least / figures(bound(&format!("--contrast {:e}", 2.0 * contrast)))[2])));
    assert!(bound("--contrast 1e-15")["digging"].is_null() && bound("")["holding"].is_null());
    assert!(workspace.succeed("bound run --contrast 0.1").output.contains("began at"));
}

/// With plenty of photons all that cannot be known is one frame's drift, which the simulator also gives as a figure.
#[test]
fn a_bright_star_is_bound_by_one_frames_drift_overheads_included() {
    let workspace = Workspace::new();
    let bright = "--set instrument.camera.peak_counts_per_s=1e14 --set instrument.overheads.readout_s=3.9";
    workspace.succeed(&format!("run small.ron --out run {bright} --set backend.drift_nm_per_root_s=0.5"));
    let holding = &workspace.succeed("bound run --json").json()["holding"];
    let figure = |seed: usize| {
        let flags = "--set backend.surface_error_nm=1 --set backend.amplitude_error=0 --set stop.frames=1 --json";
        workspace.succeed(&format!("run small.ron --seed {seed} {flags}")).json()["contrast_true"].as_f64().unwrap()
    };
    let perfect = workspace.succeed("run small.ron --set backend.surface_error_nm=0 --set stop.frames=1 --json").json();
    let added = (0..12).map(figure).sum::<f64>() / 12.0 - perfect["contrast_true"].as_f64().unwrap();
    let least = holding["least_contrast"].as_f64().unwrap();
    assert!((least / added - 1.0).abs() < 0.35 && holding["contrast"].as_f64().unwrap() > least, "{holding} {added}");
}

#[test]
fn it_counts_the_photons_that_the_simulator_really_gives() {
    let workspace = Workspace::new();
    let figures = |name: &str, flags: &str| {
        workspace.succeed(&format!("run small.ron --out {name} --set backend.drift_nm_per_root_s=0.5 {flags}"));
        let reply = workspace.succeed(&format!("bound {name} --json")).json();
        [&reply["holding"]["least_contrast"], &reply["holding"]["contrast"]].map(|figure| figure.as_f64().unwrap())
    };
    let known = figures("known", "--set instrument.camera.peak_counts_per_s=5e9");
    let unknown = figures("unknown", "--set backend.flaws=Only(flux_ratio:0.5)");
    assert!((unknown[0] / known[0] - 1.0).abs() < 1e-9, "{known:?}, {unknown:?}");
    let slewed = figures("slewed", "--set then=[(target:(peak_counts_per_s:5e9),stop:(iterations:6))]");
    assert!((slewed[0] / known[0] - 1.0).abs() < 1e-9, "{known:?}, {slewed:?}");
    let truth = darkhole::RunFolder::open(workspace.path("unknown")).unwrap().summary().contrast_true.unwrap();
    assert!(unknown[1] > truth, "{unknown:?}, {truth}");
}

#[test]
fn a_sensor_does_not_beat_it() {
    let workspace = Workspace::new();
    workspace.succeed("init fusion --out fusion.ron");
    workspace.succeed("run fusion.ron --out run");
    let holding = &workspace.succeed("bound run --json").json()["holding"];
    assert!(holding["contrast"].as_f64().unwrap() > holding["least_contrast"].as_f64().unwrap(), "{holding}");
}

#[test]
fn a_disturbance_is_bound_if_it_walks_and_not_if_it_can_be_foreseen() {
    let workspace = Workspace::new();
    let holding = |name: &str, law: &str| {
        let list = format!("instrument.disturbances=[(modes:Zernikes(noll:(4,45)),law:{law})]");
        workspace.succeed(&format!("run small.ron --out {name} --set {list}"));
        workspace.succeed(&format!("bound {name} --json")).json()["holding"].clone()
    };
    let walk = holding("walk", "Walk(nm_per_root_s:0.1)");
    assert!(walk["contrast"].as_f64().unwrap() > walk["least_contrast"].as_f64().unwrap(), "{walk}");
    assert!(holding("ramp", "Ramp(nm_per_s:0.1)").is_null());
}
