//! `darkhole sweep`.

use std::collections::BTreeMap;

use crate::{SMALL, Workspace, wait_until};

type Row = BTreeMap<String, String>;

fn table(workspace: &Workspace, sweep: &str) -> Vec<Row> {
    let mut reader = csv::Reader::from_path(workspace.path(sweep).join("sweep.csv")).unwrap();
    reader.deserialize().map(Result::unwrap).collect()
}

#[test]
fn each_run_of_a_grid_equals_the_same_run_alone() {
    let workspace = Workspace::new();
    let grid = "--vary controller=StrokeMin(),Efc() --vary dark_hole.x=(4,6),(4.5,6) --seeds 3,5..6";
    let result =
        workspace.succeed(&format!("sweep small.ron {grid} --set stop.iterations=3 --out sweep --json")).json();
    let rows = table(&workspace, "sweep");
    assert_eq!(rows.len(), 4 * 3 * 4);

    workspace.succeed("run small.ron --set controller=Efc() --set dark_hole.x=(4,6) --seed 5 --set stop.iterations=3 --threads 1 --out alone");
    let of_case = || rows.iter().filter(|row| row["controller"] == "Efc()" && row["dark_hole.x"] == "(4,6)");
    let swept: Vec<_> = of_case().filter(|row| row["seed"] == "5").map(|row| &row["contrast_true"]).collect();
    let alone = workspace.read("alone/history.csv");
    assert_eq!(swept, alone.lines().skip(1).map(|line| line.split(',').nth(6).unwrap()).collect::<Vec<_>>());

    let mut ends: Vec<f64> =
        of_case().filter(|row| row["iteration"] == "3").map(|row| row["contrast_measured"].parse().unwrap()).collect();
    ends.sort_by(f64::total_cmp);
    assert_eq!(result["cases"][2]["case"], 2);
    assert_eq!(result["cases"][2]["median_contrast"], ends[1]);
}

#[test]
fn a_failed_run_does_not_stop_the_others() {
    let workspace = Workspace::new();
    workspace
        .attempt("sweep small.ron --vary estimator=Batch,Kalman --seeds 2 --out sweep", &[])
        .assert_fails(1, "2 of 4 runs");
    let rows = table(&workspace, "sweep");
    let with = |estimator: &str, status: &str| {
        rows.iter().filter(|row| row["estimator"] == estimator && row["status"] == status).count()
    };
    assert_eq!((with("Batch", "failed"), with("Kalman", "finished"), rows.len()), (2, 14, 16));
    assert!(rows[0]["reason"].contains("probe pairs"));
}

#[test]
fn mistakes_are_refused_before_any_run() {
    let workspace = Workspace::new();
    let mistakes = [
        ("--vary probes.pair=1,2", "did you mean `pairs`"),
        ("--vary probes.pairs=1,-2", "probes.pairs"),
        ("--vary probes.pairs", "no values"),
        ("--vary seed=1,2", "--seeds"),
        ("--seeds 0", "empty range"),
        ("--seeds 0..18446744073709551615", "more than"),
        ("--seeds many", "whole numbers"),
        ("--set dark_hole.x=(40,60) --seeds 3", "dark_hole"),
    ];
    mistakes
        .iter()
        .for_each(|(flags, words)| workspace.attempt(&format!("sweep small.ron {flags}"), &[]).assert_fails(2, words));
    assert!(!workspace.path("runs").exists());
}

#[test]
fn a_killed_sweep_leaves_no_worker_behind_and_continues_to_the_same_table() {
    let workspace = Workspace::new();
    let sweep = "sweep small.ron --seeds 4 --jobs 2 --set stop.iterations=100";
    workspace.succeed(&format!("{sweep} --out whole"));
    let mut child = workspace.spawn(&format!("{sweep} --out killed"));
    workspace.wait_for("killed/runs/0002/iterations/000001.fits");
    child.kill().unwrap();
    child.wait().unwrap();
    wait_until("the worker to stop", || !workspace.read("killed/runs/0002/summary.json").contains("running"));

    workspace.attempt(&format!("{sweep} --out killed --set monitor_every=2"), &[]).assert_fails(2, "other recipes");
    workspace.succeed(&format!("{sweep} --out killed"));
    assert_eq!(workspace.read("killed/sweep.csv"), workspace.read("whole/sweep.csv"));
    assert_eq!(workspace.succeed("resume killed").errors, "");
}

#[test]
fn a_spreadsheet_takes_names_as_text() {
    let workspace = Workspace::new();
    workspace.write("=1+1;@SUM(A1),x.ron", SMALL);
    workspace.succeed(
        "sweep =1+1;@SUM(A1),x.ron --vary instrument.mirrors.0.rotation_deg=-1 --set stop.iterations=1 --out sweep",
    );
    let row = &table(&workspace, "sweep")[0];
    assert_eq!((&*row["recipe"], &*row["instrument.mirrors.0.rotation_deg"]), ("'=1+1;'@SUM(A1),x", "-1"));
}

#[test]
fn without_slurm_the_error_says_so() {
    let workspace = Workspace::new();
    let reply: crate::Reply =
        workspace.command("sweep small.ron --slurm", &[]).env("PATH", workspace.path("")).output().unwrap().into();
    reply.assert_fails(1, "can submit Slurm jobs");
}
