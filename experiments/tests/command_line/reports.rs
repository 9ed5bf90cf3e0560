//! `report.html`, `darkhole report` and `darkhole compare`. `tests/browser/` looks at their figures.

use base64::Engine;
use darkhole::{Run, RunFolder, RunOptions};
use serde_json::{Value, json};

use crate::Workspace;

const HEADER: &str = "iteration,stage,frames,probe_frames,contrast_measured,contrast_estimated,contrast_true\n";

/// The numbers that a report's figures are drawn from.
pub fn data(page: &str) -> Value {
    let (_, rest) = page.split_once(r#"id="data">"#).unwrap();
    serde_json::from_str(rest.split_once("</script>").unwrap().0).unwrap()
}

pub fn plane(text: &Value) -> Vec<f64> {
    let bytes = base64::engine::general_purpose::STANDARD.decode(text.as_str().unwrap()).unwrap();
    bytes.chunks(2).map(|half| f64::from(f32::from_le_bytes([0, 0, half[0], half[1]]))).collect()
}

fn edit_summary(workspace: &Workspace, folder: &str, key: &str, value: Value) {
    let name = format!("{folder}/summary.json");
    let mut summary: Value = serde_json::from_str(&workspace.read(&name)).unwrap();
    summary[key] = value;
    workspace.write(&name, summary.to_string());
}

#[test]
fn a_run_writes_a_report_with_its_own_numbers_and_the_same_can_be_had_again() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out run");
    let (page, folder) = (workspace.read("run/report.html"), RunFolder::open(workspace.path("run")).unwrap());
    let data = data(&page);
    let truths: Vec<_> = folder.history().iter().map(|record| record.contrast_true).collect();
    assert_eq!(data["history"]["true"], json!(truths));
    let close = |packed: Vec<f64>, exact: &[f64]| {
        packed.len() == exact.len() && packed.iter().zip(exact).all(|(a, b)| (a - b).abs() <= b.abs() / 256.0)
    };
    let last = &data["snapshots"][6];
    assert!(close(plane(&last["command"]), &folder.command().unwrap()));
    assert!(close(plane(&last["image"]), &folder.image(6).unwrap().unwrap()));
    assert!(close(plane(&last["variance"]), &folder.iteration(6).unwrap().estimate.unwrap().variance));

    for again in ["report run", "resume run"] {
        std::fs::remove_file(workspace.path("run/report.html")).unwrap();
        workspace.succeed(again);
        assert!(workspace.read("run/report.html") == page, "{again}");
    }
}

#[test]
fn a_run_that_is_unfinished_damaged_or_never_began_has_a_report_that_says_so() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out run");
    edit_summary(&workspace, "run", "status", json!("running"));
    workspace.write("run/iterations/000003.fits", "torn");
    workspace.succeed("report run");
    let page = workspace.read("run/report.html");
    assert!(page.contains("the run is unfinished") && page.contains("000003.fits"));
    assert_eq!(data(&page)["snapshots"].as_array().unwrap().len(), 6);

    let dead = r#"backend=Process(command: ["sh", "-c", "exit 3"])"#;
    assert_eq!(workspace.attempt("run small.ron --out dead --set", &[dead]).status, Some(1));
    assert!(workspace.read("dead/report.html").contains("the run failed: "));
}

#[test]
fn a_long_run_on_a_large_camera_has_a_small_report_that_keeps_both_ends() {
    let workspace = Workspace::new();
    let camera = "instrument.camera=(size: (300, 100), pixels_per_lambda_d: 20.0)";
    let hole = "dark_hole=Rectangle(x: (5.8, 6.0), y: (-0.1, 0.1), sides: One)";
    let words = "run small.ron --out run --set stop.iterations=130 --set monitor_every=10 --set safety.divergence_factor=None --set";
    assert_eq!(workspace.attempt(words, &[camera, "--set", hole]).status, Some(0));
    let page = workspace.read("run/report.html");
    let data = data(&page);
    let iterations: Vec<_> = data["snapshots"].as_array().unwrap().iter().map(|one| &one["iteration"]).collect();
    assert!(page.len() < 5_000_000 && iterations.len() < 131);
    assert_eq!([iterations[0], iterations[1], iterations[iterations.len() - 1]], [0, 1, 130]);

    assert_eq!(data["camera"]["cells"], json!([150, 50]));
    let image = RunFolder::open(workspace.path("run")).unwrap().image(0).unwrap().unwrap();
    let mean = [0, 1, 300, 301].iter().map(|offset| image[20 * 300 + 260 + offset]).sum::<f64>() / 4.0;
    assert!((plane(&data["snapshots"][0]["image"])[10 * 150 + 130] / mean - 1.0).abs() < 0.004);
}

#[test]
fn users_text_stays_text() {
    let workspace = Workspace::new();
    let text = "</script><!--<b onclick='x'>&amp;";
    workspace.succeed("run small.ron --out <b>");
    edit_summary(&workspace, "<b>", "name", json!(text));
    edit_summary(&workspace, "<b>", "warnings", json!([text]));
    workspace.write("<b>/recipe.ron", text);
    workspace.succeed("report <b>");
    workspace.succeed("compare <b>");
    for page in [workspace.read("<b>/report.html"), workspace.read("compare.html")] {
        assert!(!page.contains("<b>") && !page.contains("<b ") && !page.contains("<!--"));
    }
    assert_eq!(data(&workspace.read("<b>/report.html"))["name"], text);
}

#[test]
fn looking_at_a_folder_starts_nothing_and_leaves_a_newer_format_untouched() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out run");
    let bench = format!(r#"backend: Process(command: ["touch", {:?}]), probes:"#, workspace.path("started"));
    workspace.write("run/recipe.ron", crate::SMALL.replace("probes:", &bench));
    workspace.succeed("report run");
    workspace.succeed("compare run");
    assert!(!workspace.path("started").exists());

    workspace.succeed("run small.ron --out newer");
    edit_summary(&workspace, "newer", "format", json!(2));
    let before = workspace.files("newer");
    for words in ["report newer", "compare run newer", "compare run --out newer/compare.html"] {
        workspace.attempt(words, &[]).assert_fails(2, "format");
    }
    assert!(workspace.files("newer") == before);

    workspace.attempt("compare run --out small.ron", &[]).assert_fails(2, "is not a report");
    workspace.attempt("report run --out run/history.csv", &[]).assert_fails(2, "is not a report");
    workspace.attempt("compare run --contrast 0", &[]).assert_fails(2, "between 0 and 1");
    workspace.attempt("report nowhere", &[]).assert_fails(2, "is not a folder");
}

#[test]
fn compare_counts_the_frames_and_is_not_fooled_by_a_lucky_measurement() {
    let workspace = Workspace::new();
    let histories = [
        ("simulated", "0,0,1,0,,,1e-4\n1,0,4,2,,,2e-6\n2,0,7,4,,,9e-8\n"),
        ("bench", "0,0,1,0,1e-4,,\n1,0,6,4,1e-9,5e-7,\n2,0,11,8,-1e-8,2e-7,\n"),
    ];
    for (name, rows) in histories {
        workspace.succeed(&format!("run small.ron --set stop.iterations=1 --out {name}"));
        workspace.write(&format!("{name}/history.csv"), format!("{HEADER}{rows}"));
    }
    let table = "\
frames to reach a contrast
run        finished  last contrast  to 1e-6  to 1e-7
simulated       1/1         9.0e-8        7        7
bench           1/1         2.0e-7        6        -
compare.html
";
    assert_eq!(workspace.succeed("compare simulated bench/ --contrast 1e-6,1e-7").output, table);
    let reply = workspace.succeed("compare bench --contrast 1e-7 --by measured --json").json();
    assert_eq!(reply["rows"][0]["reached"][0]["probe_frames"]["median"], 4.0);
    assert!(workspace.succeed("compare simulated").output.contains("contrast  to 1e-5  to 1e-6  to 1e-7\n"));
}

#[test]
fn a_sweep_gives_medians_and_quartiles_that_count_the_runs_that_failed() {
    let workspace = Workspace::new();
    workspace.succeed("sweep small.ron --seeds 4 --set stop.iterations=1 --out sweep");
    assert!(workspace.read("sweep/report.html").contains("4 of 4 runs finished"));
    for (run, end) in ["3,2,,,1e-8", "5,4,,,2e-8", "9,8,,,4e-8", "3,2,,,1e-3"].iter().enumerate() {
        workspace.write(&format!("sweep/runs/{run:04}/history.csv"), format!("{HEADER}0,0,1,0,,,1e-4\n1,0,{end}\n"));
    }
    edit_summary(&workspace, "sweep/runs/0003", "status", json!("failed"));
    let row = &workspace.succeed("compare sweep --contrast 1e-7 --json").json()["rows"][0];
    assert_eq!(row["reached"][0]["frames"], json!({"lower": 4.5, "median": 7.0, "upper": null}));
    assert_eq!(row["finished"], 3);

    workspace.succeed("report sweep");
    let page = workspace.read("sweep/report.html");
    assert!(page.contains("run 3 (small) failed"));
    // At 5 frames the four stand at 1e-8, 2e-8, 1e-4 and 1e-3.
    let point = &data(&page)["lines"][0]["frames"][2];
    assert!(point[0] == 5.0 && (point[1]["median"].as_f64().unwrap() - 5.001e-5).abs() < 1e-12, "{point}");
}

#[test]
fn the_report_follows_a_run_and_ends_as_if_written_once() {
    let workspace = Workspace::new();
    let recipe = crate::small().with("stop.iterations=1000000").and_then(|recipe| recipe.with("monitor_every=3"));
    let mut run = Run::start(&recipe.unwrap(), RunOptions::new().out(workspace.path("run"))).unwrap();
    for _ in 0..2 {
        let older = workspace.read("run/report.html");
        while workspace.read("run/report.html") == older {
            std::thread::sleep(std::time::Duration::from_millis(100));
            run.step().unwrap();
        }
    }
    let live = workspace.read("run/report.html");
    assert!(live.contains(r#"<p id="live""#) && !live.contains("the run is unfinished"));
    workspace.succeed("report run --out fresh.html");
    assert!(data(&live) == data(&workspace.read("fresh.html")));
    assert_eq!(data(&live)["snapshots"].as_array().unwrap().len(), run.record().iteration + 1);

    // A run that is killed just as it finishes leaves the report of one that goes on.
    workspace.succeed("run small.ron --out other");
    let last = workspace.read("other/report.html");
    workspace.write("other/report.html", live);
    workspace.succeed("resume other");
    assert!(workspace.read("other/report.html") == last && !last.contains(r#"<p id="live""#));
}

#[test]
fn the_scoring_regions_contrast_is_shown_if_there_is_one() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out plain");
    workspace.succeed("run small.ron --out scored --set scoring_region=Rectangle(x:(4,5),y:(-1,1))");
    let (page, folder) = (workspace.read("scored/report.html"), RunFolder::open(workspace.path("scored")).unwrap());
    let scores: Vec<_> = folder.history().iter().map(|record| record.score_true.unwrap()).collect();
    assert_eq!(data(&page)["history"]["scoreTrue"], json!(scores));
    assert!(
        page.contains(&format!("s light in the scoring region</td><td>{} × 10", &format!("{:.1e}", scores[6])[..3]))
    );
    assert!(page.contains("Scoring region") && !workspace.read("plain/report.html").contains("coring region"));
}

#[test]
fn compare_labels_runs_by_the_settings_in_which_they_differ() {
    let workspace = Workspace::new();
    for (name, changes) in [
        ("a", "--set probes.pairs=2"),
        ("b", "--set probes.pairs=2 --set estimator.covariance=PerPixel --set dark_hole.x=(4,5)"),
        ("c", "--set probes.pairs=3 --set estimator=Batch"),
        ("twin", "--set probes.pairs=2"),
    ] {
        workspace.succeed(&format!("run small.ron --set stop.iterations=1 --out {name} {changes}"));
    }
    let settings = |folders: &str| -> Vec<Value> {
        let reply = workspace.succeed(&format!("compare {folders} --json")).json();
        reply["rows"].as_array().unwrap().iter().map(|row| row["settings"].clone()).collect()
    };
    assert_eq!(settings("a twin"), ["", ""]);
    assert_eq!(settings("a c"), ["estimator=Kalman probes.pairs=2", "estimator=Batch probes.pairs=3"]);
    let all = settings("a b c");
    assert_eq!(all[1], "estimator.covariance=PerPixel dark_hole.x=(4.0,5.0) estimator=Kalman probes.pairs=2");
    assert_eq!(all[2], "estimator=Batch probes.pairs=3 dark_hole.x=(4.0,6.0)");
    assert!(workspace.succeed("compare a c").output.contains("\nestimator=Batch probes.pairs=3 (c)  "));
    assert_eq!(data(&workspace.read("compare.html"))["lines"][0]["label"], "estimator=Kalman probes.pairs=2 (a)");
}

#[test]
fn a_mixture_is_shown_as_its_mean_and_then_each_cause() {
    let workspace = Workspace::new();
    let light = "--set instrument.bandwidth=0.1 --set instrument.star.jitter=0.01";
    workspace.succeed(&format!("run small.ron --out run {light} --set stop=(seconds:1)"));
    let page = workspace.read("run/report.html");
    let rows = ["The mixture of starlight", "Its mean field", "Its spread from bandwidth", "Its spread from pointing"];
    assert!(rows.map(|row| page.find(&format!("<td>{row}</td>")).unwrap()).is_sorted());
    assert!(page.contains("until its time ran out"));
    assert_eq!(data(&page)["isMixture"], true);
}
