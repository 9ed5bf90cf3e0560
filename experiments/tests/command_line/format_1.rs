//! `format-1/` is a run that the first release left when it was killed in its third iteration.
//! Users have such folders, so it must keep working as it is: never write it again.

use std::path::Path;

use darkhole::{RunFolder, Status};

use crate::Desk;

/// A desk with a copy of the folder, called `old`.
fn desk() -> Desk {
    let (desk, kept) = (Desk::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/command_line/format-1"));
    for (name, bytes) in desk.files(kept.to_str().unwrap()) {
        desk.write(&format!("old/{}", name.display()), bytes);
    }
    desk
}

#[test]
fn it_opens() {
    let folder = RunFolder::open(desk().path("old")).unwrap();
    assert_eq!((folder.summary().format, folder.summary().status), (1, Status::Running));
    assert_eq!((folder.summary().iterations, folder.summary().frames, folder.layout().hole.len()), (2, 7, 25));
}

#[test]
fn it_resumes_from_its_checkpoint_and_digs() {
    let desk = desk();
    let before = desk.read("old/history.csv");
    let progress = desk.succeed("resume old").errors;
    let first_row = progress.lines().find_map(|line| line.split_whitespace().next()?.parse::<usize>().ok());
    assert_eq!(first_row, Some(3), "{progress}");
    assert!(desk.read("old/history.csv").lines().zip(before.lines()).all(|(now, then)| now.starts_with(then)));
    let folder = RunFolder::open(desk.path("old")).unwrap();
    let contrast = |iteration: usize| folder.history()[iteration].contrast_true.unwrap();
    assert!(folder.history().len() == 9 && contrast(8) < contrast(2) / 3.0, "{:?}", folder.history());
    assert!(folder.image(1).unwrap().is_some() && folder.iteration(2).unwrap().estimate.is_some());
}

#[test]
fn it_gets_a_report() {
    let desk = desk();
    desk.succeed("report old");
    assert!(desk.read("old/report.html").contains("Kalman("));
}

#[test]
fn it_replays() {
    let desk = desk();
    desk.succeed("run old/recipe.ron --set backend=Replay(run:\".\") --set estimator=Iekf --out replayed");
    let [old, replayed] = ["old", "replayed"].map(|name| RunFolder::open(desk.path(name)).unwrap());
    let measured = |folder: &RunFolder| folder.history().iter().map(|row| row.contrast_measured).collect::<Vec<_>>();
    assert_eq!(measured(&replayed), measured(&old));
    assert!(replayed.summary().contrast_estimated.is_some());
}
