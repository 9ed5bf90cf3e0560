//! This build beside another, taking turns on the same recipes.

use super::Bench;
use super::cases::{self, Princeton};
use super::measure::duration;
use crate::Result;

const SINGLE_FRAMES: &str = "probes: SingleFrame(), estimator: IntensityEkf(learn: [MirrorGains, Registration]),";
const TURNS: usize = 3;
/// A longer run is made only once.
const LONG_S: f64 = 60.0;

pub(super) fn table(ours: &Bench, theirs: &Bench) -> Result<String> {
    let mut table = "| Work | 0.1.0 | Now | Times faster |\n|---|---|---|---|\n".to_owned();
    for (work, recipe) in [
        ("A vortex, default methods, 41 frames", cases::vortex("")),
        ("The same with `SingleFrame` and a learning `IntensityEkf`", cases::vortex(SINGLE_FRAMES)),
        ("`roman.ron`", cases::shipped("roman")?),
    ] {
        let dig = |bench: &Bench| bench.dig(&recipe).map(|(cost, end)| (cost.seconds, (cost, end)));
        let [(old_s, (old, old_end)), (new_s, (new, new_end))] = in_turns([theirs, ours], dig)?;
        let ratio = old_s / new_s;
        table += &format!("| {work} | {old}, ends at {old_end:.1e} | {new}, ends at {new_end:.1e} | {ratio:.1} |\n");
    }
    let step = |bench: &Bench| Ok((bench.parts(&Princeton::BUILT_IN.recipe())?.figure("step_s")?, ()));
    let [(old_s, ()), (new_s, ())] = in_turns([theirs, ours], step)?;
    let (old, new) = (duration(old_s), duration(new_s));
    Ok(table
        + &format!("| A step of `Kalman` and `StrokeMin` on `Princeton()` | {old} | {new} | {:.1} |\n", old_s / new_s))
}

/// Each build's median time, with what else that run gave. Turns share out the changes of the machine's speed.
fn in_turns<T>(benches: [&Bench; 2], run: impl Fn(&Bench) -> Result<(f64, T)>) -> Result<[(f64, T); 2]> {
    let mut runs: [Vec<(f64, T)>; 2] = [Vec::new(), Vec::new()];
    while runs[0].len() < TURNS && runs[0].first().is_none_or(|&(seconds, _)| seconds < LONG_S) {
        for (runs, bench) in runs.iter_mut().zip(benches) {
            runs.push(run(bench)?);
        }
    }
    Ok(runs.map(|mut runs| {
        runs.sort_by(|a, b| a.0.total_cmp(&b.0));
        runs.swap_remove(runs.len() / 2)
    }))
}
