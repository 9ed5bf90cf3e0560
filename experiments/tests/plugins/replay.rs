use std::fs;

use darkhole::{Run, RunFolder, RunOptions};
use darkhole_core::contract::check_backend;
use darkhole_core::{ErrorKind, Record, Setup};

use crate::small::{recipe, run};

const KALMAN: &str = "probes: SincCos(pairs: 1), estimator: Kalman(),";
const REPLAY: &str = r#"backend: Replay(run: "first"),"#;

/// The history without the truth and the controller's intent, which a recording does not have.
fn seen(run: &RunFolder) -> Vec<Record> {
    let mut history = run.history().to_vec();
    history.iter_mut().for_each(|record| (record.contrast_true, record.stage, record.is_excursion) = (None, 0, false));
    history
}

#[test]
fn the_same_estimator_gives_the_same_numbers_even_if_the_replay_is_resumed() {
    let later = "then: [(probes: SingleFrame(), monitor_every: 0, stop: (iterations: 29))]";
    let folder = tempfile::tempdir().unwrap();
    let fields = format!(
        "probes: SincCos(), estimator: IntensityEkf(), exposure: Automatic(), monitor_every: 2, stop: (iterations: 3), \
         safety: (divergence_factor: None), {later}"
    );
    let first = run(folder.path(), "first", &fields).unwrap();

    let (replay, out) =
        (recipe(folder.path(), &format!("{REPLAY} estimator: IntensityEkf()")).unwrap(), folder.path().join("again"));
    let mut interrupted = Run::start(&replay, RunOptions::new().out(&out)).unwrap();
    (0..2).for_each(|_| assert!(interrupted.step().unwrap()));
    drop(interrupted);
    Run::resume(&out, RunOptions::new()).unwrap().unwrap().finish().unwrap();

    let again = RunFolder::open(out).unwrap();
    assert_eq!(again.history().len(), first.history().len());
    seen(&again).iter().zip(seen(&first)).for_each(|(again, first)| assert_eq!(*again, first));
    assert_eq!(again.command().unwrap(), first.command().unwrap());
}

#[test]
fn another_estimator_gets_the_same_frames_and_commands() {
    let folder = tempfile::tempdir().unwrap();
    let first = run(
        folder.path(),
        "first",
        "probes: SincCos(pairs: 2), estimator: Kalman(), band_schedule: Every, stop: (iterations: 5)",
    )
    .unwrap();
    let batch = run(folder.path(), "batch", &format!("{REPLAY} estimator: Batch(), stop: (iterations: 3)")).unwrap();
    assert_eq!(batch.history().len(), 4);
    for (replayed, recorded) in batch.history().iter().zip(first.history()).skip(1) {
        assert_eq!((replayed.frames, replayed.contrast_measured), (recorded.frames, recorded.contrast_measured));
        assert_ne!(replayed.contrast_estimated, recorded.contrast_estimated);
    }
    assert_eq!(batch.command().unwrap(), first.iteration(3).unwrap().command);

    let setup = Setup::new(recipe(folder.path(), "").unwrap().model().unwrap(), 1);
    check_backend(&format!("Replay(run: {:?})", first.path()), &setup).unwrap();
}

#[test]
fn a_recording_that_does_not_suit_is_refused_by_check() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = |fields: &str, change: &str| {
        let error = recipe(folder.path(), &format!("{REPLAY} {fields}"))
            .and_then(|recipe| recipe.with(change)?.check())
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Input);
        error.to_string()
    };
    assert!(refusal(KALMAN, "seed=1").contains("no such file"));

    run(folder.path(), "first", &format!("{KALMAN} stop: (iterations: 2)")).unwrap();
    let message = refusal("estimator: Batch(), probes: SincCos(pairs: 4)", "seed=1");
    assert!(
        message.contains("which the recording does not have") && message.contains("`estimator: Kalman()`"),
        "{message}"
    );
    assert!(refusal(KALMAN, "instrument.camera.size=(55, 11)").contains("55"));
    assert!(refusal(KALMAN, "instrument.bands_nm=[635]").contains("625 nm"));

    fs::remove_file(folder.path().join("first/frames/000003.fits")).unwrap();
    assert!(refusal(KALMAN, "seed=1").contains("000003.fits"));
}
