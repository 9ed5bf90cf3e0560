//! Nothing is lost: crashes, full disks, dead benches and Ctrl-C.

use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use darkhole::core::{Backend, Choice, Command, Error, ErrorKind, Readout, Result, Setup, Shot, settings};
use darkhole::{Recipe, Run, RunOptions, Status};

use crate::{Workspace, small};

const LONG: &str = "run small.ron --set stop.iterations=150 --set backend.drift_nm_per_root_s=0.05";

/// Takes so many iterations and leaves.
pub fn interrupt_after(iterations: usize, recipe: &Recipe, workspace: &Workspace, name: &str) {
    let mut run = Run::start(recipe, RunOptions::new().out(workspace.path(name))).unwrap();
    (0..iterations).for_each(|_| assert!(run.step().unwrap()));
}

/// Insists that a run which is left after each iteration ends as the one in `whole` does.
pub fn resume_after_every_iteration(recipe: &Recipe, workspace: &Workspace) {
    Run::start(recipe, RunOptions::new().out(workspace.path("whole"))).unwrap().finish().unwrap();
    interrupt_after(0, recipe, workspace, "halting");
    while let Some(mut run) = Run::resume(workspace.path("halting"), RunOptions::new()).unwrap() {
        let before = run.record().iteration;
        run.step().unwrap();
        // A slow disk makes a simulation skip a checkpoint, but never the first after resuming.
        assert!(run.record().iteration > before || run.summary().status == Status::Finished);
    }
    assert_eq!(
        workspace.read("halting/history.csv"),
        workspace.read("whole/history.csv"),
        "{}",
        workspace.read("whole/recipe.ron")
    );
    workspace.assert_same("whole", "halting");
}

#[test]
fn killed_again_and_again_it_ends_with_the_same_bytes() {
    let workspace = Workspace::new();
    workspace.succeed(&format!("{LONG} --out whole --threads 1"));
    let mut child = workspace.spawn(&format!("{LONG} --out killed --threads 1"));
    workspace.wait_for("killed");
    for round in 0..12 {
        std::thread::sleep(Duration::from_micros(round * 377));
        child.kill().unwrap();
        child.wait().unwrap();
        child = workspace.spawn("resume killed");
        workspace.wait_for(&format!("killed/frames/{:06}.fits", 5 + 31 * round));
    }
    assert!(child.wait().unwrap().success());
    workspace.assert_same("whole", "killed");
}

#[test]
fn every_method_resumes_number_for_number_after_every_iteration() {
    let cases: [&[&str]; 13] = [
        &[
            "probes=Optimal",
            "estimator=Iekf(learn: [Instrument, MirrorGains])",
            "backend=Simulator(drift_nm_per_root_s: 0.1, flaws: Only(flux_variation: 0.1, flux_correlation_s: 0))",
            "stop.iterations=7",
            "then=[(probes: Unprobed(), stop: (iterations: 4)), (probes: Optimal(), stop: (iterations: 2))]",
        ],
        // The fit finds a mixture, and then gives way to the filter.
        &[
            "probes=Optimal",
            "estimator=Iekf(learn: [Instrument, Registration])",
            "backend.flaws=Laboratory()",
            "instrument.bandwidth=0.05",
            "stop.iterations=8",
        ],
        &[
            "estimator=Iekf(learn: [Gains, Registration])",
            "stop.iterations=3",
            "then=[(estimator: Iekf(), stop: (iterations: 3))]",
        ],
        &["estimator=Batch", "probes.pairs=2", "controller=Efc"],
        &["probes=ControlShape", "monitor_every=0"],
        &["probes=Optimal", "estimator=Iekf(learn: [Gains, Registration])", "monitor_every=2"],
        &["probes=SingleFrame", "estimator=IntensityEkf", "backend.drift_nm_per_root_s=0.1"],
        &[
            "estimator=IntensityEkf(bin_pixels: true)",
            "instrument.camera=(size: (53, 13), pixels_per_lambda_d: 4)",
            "stop.iterations=3",
        ],
        &["probes=SingleActuator", "instrument.bands_nm=[620, 650]", "instrument.mirrors.0.max_height_nm=8"],
        &[
            "stop.iterations=3",
            "then=[(estimator: IntensityEkf(), stop: (frames: 6)), (probes: Dither(), stop: (iterations: 3))]",
        ],
        &["estimator.covariance=PerPixel", "exposure=Automatic"],
        &["probes=Optimal", "estimator=Iekf(learn: [Gains])", "instrument.bandwidth=0.05", "stop.iterations=3"],
        &[
            "estimator=Batch",
            "probes.pairs=2",
            "instrument.star.jitter=0.01",
            "stop.iterations=2",
            "then=[(estimator: Kalman(), stop: (iterations: 2))]",
        ],
    ];
    for changes in cases {
        let workspace = Workspace::new();
        let recipe = changes.iter().fold(small(), |recipe, change| recipe.with(change).unwrap());
        resume_after_every_iteration(&recipe, &workspace);
    }
}

#[test]
fn torn_files_cost_an_iteration_at_most() {
    let workspace = Workspace::new();
    Run::start(&small(), RunOptions::new().out(workspace.path("whole"))).unwrap().finish().unwrap();
    for name in ["checkpoint-a.bin", "checkpoint-b.bin", "history.csv"] {
        interrupt_after(3, &small(), &workspace, "torn");
        let path = workspace.path("torn").join(name);
        let bytes = fs::read(&path).unwrap_or_default();
        fs::write(path, &bytes[..bytes.len().saturating_sub(9)]).unwrap();
        workspace.write("torn/frames/.1-2.partial", "half a frame");
        workspace.succeed("resume torn");
        workspace.assert_same("whole", "torn");
        fs::remove_dir_all(workspace.path("torn")).unwrap();
    }
}

#[cfg(unix)]
#[test]
fn a_full_disk_stops_the_run_and_loses_nothing() {
    let workspace = Workspace::new();
    let run = "run small.ron --set stop.iterations=600 --set dark_hole.x=(4,4.5) --set dark_hole.y=(0,0.5)";
    workspace.succeed(&format!("{run} --out whole"));
    // In blocks of 512 bytes: room for every file but a long history.
    let script = format!("ulimit -f 120; exec \"$0\" {} --out full", run.replace('(', "\\(").replace(')', "\\)"));
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_darkhole")]).current_dir(workspace.path(""));
    crate::Reply::from(shell.output().unwrap()).assert_fails(1, "cannot write");
    let folder = darkhole::RunFolder::open(workspace.path("full")).unwrap();
    assert!(folder.summary().status == Status::Failed && folder.history().len() > 10, "{:?}", folder.summary());
    workspace.succeed("resume full");
    workspace.assert_same("whole", "full");
}

#[cfg(unix)]
#[test]
fn a_signal_stops_the_run_cleanly_and_a_second_writer_is_refused() {
    for name in ["INT", "TERM"] {
        let workspace = Workspace::new();
        let mut child = workspace.spawn("run small.ron --out run --set stop.iterations=1000000");
        workspace.wait_for("run/iterations/000002.fits");
        workspace.attempt("resume run", &[]).assert_fails(1, "another darkhole is writing");
        crate::signal(&child, name);
        crate::signal(&child, name);
        assert_eq!(child.wait().unwrap().code(), Some(130));
        let folder = darkhole::RunFolder::open(workspace.path("run")).unwrap();
        assert_eq!(
            (folder.summary().status, folder.summary().iterations + 1),
            (Status::Interrupted, folder.history().len())
        );
        folder.command().unwrap();
    }
}

#[cfg(unix)]
#[test]
#[allow(unsafe_code)]
fn a_closed_terminal_stops_the_run_cleanly_unless_it_is_under_nohup() {
    use std::os::unix::process::CommandExt;

    // Both are set, since the tests may themselves be under nohup.
    for action in [libc::SIG_DFL, libc::SIG_IGN] {
        let workspace = Workspace::new();
        let mut command = workspace.command("run small.ron --quiet --out run --set stop.iterations=1000000", &[]);
        // SAFETY: `signal` is async-signal-safe, so it may be called between fork and exec.
        unsafe {
            command.pre_exec(move || {
                libc::signal(libc::SIGHUP, action);
                Ok(())
            })
        };
        let mut child = command.stderr(std::process::Stdio::null()).spawn().unwrap();
        workspace.wait_for("run/iterations/000002.fits");
        crate::signal(&child, "HUP");
        if action == libc::SIG_IGN {
            let later = workspace.read("run/history.csv").lines().count() + 50;
            workspace.wait_for(&format!("run/iterations/{later:06}.fits"));
            crate::signal(&child, "TERM");
        }
        assert_eq!(child.wait().unwrap().code(), Some(130));
    }
}

/// A simulator that outlives the runs on it, as a real bench does, behind a link that fails.
struct FlakyLink {
    bench: Arc<Mutex<Box<dyn Backend>>>,
    frames_left: usize,
}

impl Backend for FlakyLink {
    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.bench.lock().unwrap().set_mirrors(command)
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        self.frames_left = self.frames_left.checked_sub(1).ok_or_else(|| Error::device("the bench died"))?;
        self.bench.lock().unwrap().expose(shot)
    }
}

#[test]
fn a_bench_that_dies_mid_iteration_is_resumed_and_its_last_frames_are_kept() {
    let (workspace, recipe) = (Workspace::new(), small());
    let simulator = settings::parse::<Choice<dyn Backend>>("Simulator()").unwrap();
    let mut bench = simulator.build(&Setup::new(recipe.model().unwrap(), 1)).unwrap();
    bench.open().unwrap();
    let bench = Arc::new(Mutex::new(bench));
    let link = |frames_left| RunOptions::new().backend(Box::new(FlakyLink { bench: Arc::clone(&bench), frames_left }));

    let error = Run::start(&recipe, link(12).out(workspace.path("run"))).unwrap().finish().unwrap_err();
    assert_eq!((error.kind(), workspace.files("run/frames").len()), (ErrorKind::Device, 12));
    let kept = workspace.read("run/history.csv");
    let run = Run::resume(workspace.path("run"), link(100)).unwrap().unwrap();
    assert_eq!(run.record().iteration, 3);
    let summary = run.finish().unwrap();

    // The first frame after the pause is a new look at the hole.
    assert!(summary.frames == 20 && summary.contrast_measured.unwrap() < 5e-6, "{summary:?}");
    assert!(
        workspace.read("run/history.csv").starts_with(&kept) && workspace.read("run/history.csv").lines().count() == 8
    );
    assert_eq!((workspace.files("run/frames").len(), workspace.files("run/abandoned/001").len()), (20, 2));
}

#[cfg(unix)]
#[test]
fn a_bench_that_never_answers_exits_with_1_and_can_be_tried_again() {
    let workspace = Workspace::new();
    let backend = r#"backend=Process(command: ["sh", "-c", "echo once >> starts; exit 3"])"#;
    workspace.attempt("run small.ron --out run --set", &[backend]).assert_fails(1, "bench");
    workspace.attempt("resume run", &[]).assert_fails(1, "bench");
    assert_eq!(workspace.read("starts").lines().count(), 2);
    assert!(darkhole::RunFolder::open(workspace.path("run")).unwrap().history().is_empty());
}

#[test]
fn a_finished_run_says_so_and_a_newer_format_is_left_alone() {
    let workspace = Workspace::new();
    workspace.succeed("run small.ron --out finished");
    interrupt_after(2, &small(), &workspace, "newer");
    workspace.write("newer/summary.json", r#"{"format": 2, "status": {"some": "thing new"}}"#);
    fs::remove_file(workspace.path("newer/.lock")).unwrap();
    let before = workspace.files(".");
    assert!(workspace.succeed("resume finished").output.starts_with("already finished"));
    workspace.attempt("resume newer", &[]).assert_fails(2, "format 2");
    workspace.attempt("run small.ron --set start=newer", &[]).assert_fails(2, "format 2");
    workspace.attempt("resume .", &[]).assert_fails(2, "not a run folder");
    assert_eq!(workspace.files("."), before);
}
