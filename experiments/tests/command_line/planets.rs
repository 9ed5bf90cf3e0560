//! A listed planet is there, and light that is no star's does not hold a hole back.

use darkhole::{Recipe, Run, RunFolder, RunOptions};
use proptest::prelude::*;
use proptest::sample::select;

use crate::honesty::configuration;
use crate::{VORTEX, Workspace};

/// Each leaves light that the filter takes for incoherent. The last is a filter that is 10% wide, unknown to the recipe.
fn benches() -> Vec<String> {
    let instrument = VORTEX[VORTEX.find("Instrument(").unwrap()..VORTEX.find("dark_hole").unwrap()].trim_end();
    let wide = format!("instrument: {}", instrument.replace("635,", "635, bandwidth: 0.1,"));
    vec!["drift_nm_per_root_s: 0.1,".to_owned(), "flaws: Laboratory(),".to_owned(), wide]
}

fn dug(workspace: &Workspace, changes: &[&str]) -> RunFolder {
    let recipe =
        changes.iter().fold(Recipe::from_text(VORTEX, ".").unwrap(), |recipe, change| recipe.with(change).unwrap());
    // A method that diverges on a flawed bench still lists what it has found.
    drop(Run::start(&recipe, RunOptions::new().out(workspace.path("run"))).unwrap().finish());
    RunFolder::open(workspace.path("run")).unwrap()
}

fn listed(seed: u64, bench: &str) -> Vec<Vec<f64>> {
    let workspace = Workspace::new();
    dug(&workspace, &[&format!("seed={seed}"), "estimator=IntensityEkf()", &format!("backend=Simulator({bench})")]);
    let row = |line: &str| line.split(',').map(|cell| cell.parse().unwrap()).collect();
    workspace.read("run/planets.csv").lines().skip(1).map(row).collect()
}

proptest! {
    #![proptest_config(configuration())]

    /// At the stated rate of one in a thousand, 40 holes have none but once in 25 times.
    #[test]
    fn none_is_listed_under_drift_flaws_or_a_wide_filter(seed in 0..100_000_u64, bench in select(benches())) {
        prop_assert_eq!(listed(seed, &bench), Vec::<Vec<f64>>::new());
    }
}

#[test]
fn one_that_is_there_is_listed_alone() {
    for bench in benches() {
        let found = listed(1, &format!("{bench} planets: [(position: (4.2, 1), contrast: 1e-6)]"));
        assert!(found.len() == 1 && (found[0][0] - 4.2).hypot(found[0][1] - 1.0) < 0.3, "{bench} {found:?}");
    }
}

#[test]
fn stray_light_that_outshines_the_hole_hardly_slows_the_dig() {
    for methods in ["monitor_every=1", "estimator=IntensityEkf()", "estimator=Batch()"] {
        let end = |light: &str| dug(&Workspace::new(), &[methods, light]).summary().contrast_true.unwrap();
        let clean = end("seed=1");
        for light in ["backend.background_contrast=1e-5", "backend.planets=[(position: (4, 1), contrast: 1e-6)]"] {
            assert!(end(light) < 3.0 * clean, "{methods} with {light}: {:e} against {clean:e}", end(light));
        }
    }
}
