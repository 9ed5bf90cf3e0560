//! Overheads, from the recipe to the filters, the folder and the comparison.

use darkhole::RunFolder;

use crate::Workspace;

const SLOW: &str = "--set instrument.overheads=(mirror_move_s:5,readout_s:2)";

fn open(workspace: &Workspace, run: &str) -> RunFolder {
    RunFolder::open(workspace.path(run)).unwrap()
}

#[test]
fn seconds_end_a_run_and_are_in_its_folder_its_replay_and_its_comparison() {
    let workspace = Workspace::new();
    let summary = workspace.succeed(&format!("run small.ron --out slow {SLOW} --set stop=(seconds:75) --json")).json();
    // The first frame, and then three frames and three moves in each iteration. It keeps 7.1 s for another look.
    let seconds =
        |run: &str| open(&workspace, run).history().iter().map(|row| row.seconds.unwrap()).collect::<Vec<_>>();
    assert!(seconds("slow").iter().zip([2.1, 23.4, 44.7, 66.0]).all(|(found, due)| (found - due).abs() < 1e-9));
    assert!(summary["reason"] == "seconds" && summary["iterations"] == 3 && summary["seconds"] == seconds("slow")[3]);

    workspace.succeed("run slow/recipe.ron --set backend=Replay(run:\".\") --out replayed");
    assert_eq!(seconds("replayed"), seconds("slow"));

    let target = open(&workspace, "slow").history()[1].contrast_true.unwrap();
    let words = format!("compare slow --contrast {target:e}");
    assert_eq!(
        workspace.succeed(&format!("{words} --json")).json()["rows"][0]["reached"][0]["seconds"]["median"],
        seconds("slow")[1]
    );
    assert!(workspace.succeed(&words).output.split_once("seconds to reach a contrast").unwrap().1.contains(" 23.4\n"));
}

/// Drift goes as rate² × time, so a readout of three exposures is as twice the rate, for the bench and the filter alike.
#[test]
fn the_bench_and_the_filters_drift_on_through_overheads() {
    let workspace = Workspace::new();
    for covariance in ["Full", "PerPixel", "Windowed()"] {
        let end = |rate: f64, readout_s: f64| {
            let (out, rate) = (format!("{covariance}-{rate}-{readout_s}"), format!("drift_nm_per_root_s:{rate}"));
            let parts = format!(
                "--set backend=Simulator({rate}) --set estimator=Kalman({rate},covariance:{covariance},adapt:false)"
            );
            let words =
                format!("run small.ron --out {out} {parts} --set instrument.overheads.readout_s={readout_s} --json");
            let summary =
                workspace.succeed(&format!("{words} --set stop.iterations=3 --set backend.photon_noise=false")).json();
            ["contrast_true", "estimated_uncertainty"].map(|key| summary[key].as_f64().unwrap())
        };
        let (slow, fast) = (end(2.0, 0.3), end(4.0, 0.0));
        assert!(slow.iter().zip(fast).all(|(slow, fast)| (slow / fast - 1.0).abs() < 1e-4), "{slow:?} {fast:?}");
    }
}
