//! `format-1/` is a run that the first release left when it was killed in its third iteration, and
//! `format-1-second-release/` one that 0.1.1 left. `format-1-filters/` has what resuming needs of the first release's runs
//! with its other filters, and `format-1-second-release-methods/` the same of 0.1.1. `format-1-third-release/` is a run
//! with the default methods that was interrupted while a fit still led its filter. Users have such folders, so they must
//! keep working as they are: never write them again.

use std::path::Path;

use darkhole::core::{ErrorKind, Layout, State};
use darkhole::{RunFolder, Status};
use darkhole_folder::checkpoint::{Checkpoint, Checkpoints};
use serde_json::json;

use crate::Workspace;
use crate::reports::data;

const METHODS: [&str; 8] = [
    "format-1-filters/default",
    "format-1-filters/intensity",
    "format-1-filters/per-pixel",
    "format-1-second-release-methods/batch",
    "format-1-second-release-methods/binned-sensor",
    "format-1-second-release-methods/per-pixel",
    "format-1-second-release-methods/windowed",
    "format-1-second-release-methods/windowed-intensity",
];

/// A workspace with a copy of the folder, called `old`.
fn workspace() -> Workspace {
    desk_with("format-1")
}

fn desk_with(name: &str) -> Workspace {
    let (workspace, kept) =
        (Workspace::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/command_line").join(name));
    for (name, bytes) in workspace.files(kept.to_str().unwrap()) {
        workspace.write(&format!("old/{}", name.display()), bytes);
    }
    workspace
}

/// A simulation that could not use its checkpoint would begin again.
#[track_caller]
fn resume_at_the_third_iteration(workspace: &Workspace) {
    let progress = workspace.succeed("resume old").errors;
    let first_row = progress.lines().find_map(|line| line.split_whitespace().next()?.parse::<usize>().ok());
    assert_eq!(first_row, Some(3), "{progress}");
}

#[test]
fn it_opens() {
    let folder = RunFolder::open(workspace().path("old")).unwrap();
    assert_eq!((folder.summary().format, folder.summary().status), (1, Status::Running));
    assert_eq!((folder.summary().iterations, folder.summary().frames, folder.layout().hole.len()), (2, 7, 25));
}

#[test]
fn it_resumes_from_its_checkpoint_and_digs() {
    let workspace = workspace();
    let before = workspace.read("old/history.csv");
    resume_at_the_third_iteration(&workspace);
    assert!(workspace.read("old/history.csv").lines().zip(before.lines()).all(|(now, then)| now.starts_with(then)));
    let folder = RunFolder::open(workspace.path("old")).unwrap();
    let contrast = |iteration: usize| folder.history()[iteration].contrast_true.unwrap();
    assert!(folder.history().len() == 9 && contrast(8) < contrast(2) / 3.0, "{:?}", folder.history());
    assert!(folder.image(1).unwrap().is_some() && folder.iteration(2).unwrap().estimate.is_some());
}

#[test]
fn each_method_of_both_releases_resumes_with_what_it_knew() {
    for name in METHODS {
        let workspace = desk_with(name);
        workspace.succeed("resume old");
        let history = RunFolder::open(workspace.path("old")).unwrap().history().to_vec();
        // A simulation without a checkpoint would have begun again, and written these. An ending may look at an earlier shape.
        assert!(
            history.iter().filter(|row| !row.is_return).count() == 9
                && !workspace.path("old/iterations/000002.fits").exists(),
            "{name}"
        );
        let contrast = |iteration: usize| history[iteration].contrast_true.unwrap();
        assert!(contrast(3) < contrast(2) && contrast(8) < contrast(2) / 10.0, "{name}: {history:?}");
    }
}

/// The state in a folder's newest checkpoint as it was written, and the folder's layout.
fn written(name: &str) -> (State, Layout) {
    let workspace = desk_with(name);
    let layout = RunFolder::open(workspace.path("old")).unwrap().layout().clone();
    (Checkpoints::new(&workspace.path("old")).newest(2).unwrap().state, layout)
}

/// `state` with `change` made to each list. It leaves out those for which that gives `None`.
fn changed(state: &State, change: impl Fn(&str, &[f64]) -> Option<Vec<f64>>) -> Checkpoint {
    let lists = state.iter().filter_map(|(name, list)| Some((name.to_owned(), change(name, list)?)));
    Checkpoint { iteration: 2, state: lists.collect() }
}

#[test]
fn the_state_of_a_users_plugins_passes_through_the_migration() {
    let (state, layout) = written("format-1-second-release");
    let roles = ["probes", "estimator", "controller", "backend"];
    let own: State = ["field", "covariance", "command_nm", "figures", "lit", "halved_to", "twin.field", "frames"]
        .into_iter()
        .map(|name| (name.to_owned(), vec![1.0, 2.0]))
        .collect();
    let mut checkpoint =
        changed(&state, |name, list| (!roles.iter().any(|role| name.starts_with(role))).then(|| list.to_vec()));
    checkpoint.state = roles.iter().fold(checkpoint.state, |state, role| state.with_part(role, own.clone()));
    let migrated = checkpoint.into_state(&layout).unwrap();
    assert!(migrated.has("record") && roles.iter().all(|role| migrated.part(role) == own), "{migrated:?}");
}

#[test]
fn the_migration_takes_or_refuses_any_list_that_is_missing_or_cut_short() {
    for folder in METHODS {
        let (state, layout) = written(folder);
        for ((damaged, list), kept) in state.iter().flat_map(|list| [None, Some(0), Some(1)].map(|kept| (list, kept))) {
            let cut = kept.map(|kept| list[..list.len().min(kept)].to_vec());
            let checkpoint =
                changed(&state, |name, list| if name == damaged { cut.clone() } else { Some(list.to_vec()) });
            match checkpoint.into_state(&layout) {
                Ok(migrated) => assert!(migrated.has("record"), "{folder}: {damaged}"),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Input, "{folder}: {damaged}"),
            }
        }
    }
}

#[test]
fn the_second_releases_resumes_with_its_mixture_its_clock_and_its_score() {
    let workspace = desk_with("format-1-second-release");
    let before = RunFolder::open(workspace.path("old")).unwrap().history().to_vec();
    workspace.succeed("report old");
    resume_at_the_third_iteration(&workspace);
    let folder = RunFolder::open(workspace.path("old")).unwrap();
    assert!(folder.history().starts_with(&before));
    let [kept, last] = [2, 8].map(|iteration| &folder.history()[iteration]);
    assert!(last.stage == 1 && last.seconds > kept.seconds && !folder.summary().mixture.is_empty(), "{last:?}");
    assert!(last.score_true.unwrap() < kept.score_true.unwrap() / 2.0, "{kept:?}, {last:?}");
}

#[test]
fn the_third_releases_resumes_with_the_fit_that_led_it() {
    let workspace = desk_with("format-1-third-release");
    let kept = RunFolder::open(workspace.path("old")).unwrap();
    assert_eq!((kept.summary().status, kept.history().len()), (Status::Interrupted, 3));
    assert!(written("format-1-third-release").0.has("estimator.leading.frames"));
    for words in ["report old", "assess old --out assessed", "run old/recipe.ron --set start=. --set stop.iterations=1"]
    {
        workspace.succeed(words);
    }
    workspace.succeed(r#"check old/recipe.ron --set instrument=File("learned-instrument.ron")"#);

    resume_at_the_third_iteration(&workspace);
    let folder = RunFolder::open(workspace.path("old")).unwrap();
    assert!(
        folder.history().starts_with(kept.history()) && folder.summary().warnings.is_empty(),
        "{:?}",
        folder.summary()
    );
    let contrast = |iteration: usize| folder.history()[iteration].contrast_true.unwrap();
    assert!(contrast(3) < 2.0 * contrast(2) && contrast(8) < contrast(2) / 2.0, "{:?}", folder.history());
}

#[test]
fn a_file_that_its_release_took_does_not_keep_it_from_resuming() {
    let workspace = workspace();
    workspace.write("old/inputs/gains.csv", format!("# gain (nm)\n{}", workspace.read("old/inputs/gains.csv")));
    workspace.attempt("check old/recipe.ron", &[]).assert_fails(2, "gains.csv[as is]");
    assert!(workspace.succeed("resume old").errors.contains("cannot be converted"));
    assert_eq!(RunFolder::open(workspace.path("old")).unwrap().history().len(), 9);
    for words in ["report old", "compare old", "assess old", "bound old"] {
        workspace.succeed(words);
    }
}

#[test]
fn it_replays() {
    let workspace = workspace();
    workspace.succeed("run old/recipe.ron --set backend=Replay(run:\".\") --set estimator=Iekf --out replayed");
    let [old, replayed] = ["old", "replayed"].map(|name| RunFolder::open(workspace.path(name)).unwrap());
    let measured = |folder: &RunFolder| folder.history().iter().map(|row| row.contrast_measured).collect::<Vec<_>>();
    assert_eq!(measured(&replayed), measured(&old));
    assert!(replayed.summary().contrast_estimated.is_some());
}

#[test]
fn it_has_a_report_and_is_otherwise_left_as_it_was() {
    let workspace = workspace();
    let before = workspace.files("old");
    workspace.succeed("report old");
    let page = workspace.read("old/report.html");
    let (data, folder) = (data(&page), RunFolder::open(workspace.path("old")).unwrap());
    let truths: Vec<_> = folder.history().iter().map(|row| row.contrast_true.unwrap()).collect();
    assert_eq!(data["history"]["true"], json!(truths));
    let snapshots = data["snapshots"].as_array().unwrap();
    assert!(snapshots.len() == 3 && snapshots[2]["image"].is_string() && page.contains("the run is unfinished"));
    assert!(workspace.succeed("compare old").output.contains("old"));
    let mut after = workspace.files("old");
    after.remove(Path::new("report.html"));
    assert!(after == before);
}

#[test]
fn as_a_newer_format_it_is_refused_by_every_command_and_left_untouched() {
    let workspace = workspace();
    workspace.write("old/summary.json", workspace.read("old/summary.json").replace(r#""format": 1"#, r#""format": 2"#));
    let before = workspace.files(".");
    for words in [
        "resume old",
        "report old",
        "compare old",
        "run old/recipe.ron --set backend=Replay(run:\".\") --out replayed",
        "run old/recipe.ron --set start=. --out continued",
        "field old/recipe.ron --command old --out field.fits",
    ] {
        workspace.attempt(words, &[]).assert_fails(2, "format 2");
    }
    assert!(workspace.files(".") == before);
}

#[cfg(unix)]
#[test]
fn a_history_is_not_read_past_its_last_row() {
    let workspace = workspace();
    // The zeros take no room on the disk, and would fit in no memory.
    std::fs::File::options().append(true).open(workspace.path("old/history.csv")).unwrap().set_len(1 << 40).unwrap();
    assert_eq!(RunFolder::open(workspace.path("old")).unwrap().history().len(), 3);
}
