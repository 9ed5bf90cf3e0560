//! The paper's experiments on the simulator, beside its laboratory results.

use std::fmt::Write;

use crate::sweep::{Flags, Row, Runner, counts};
use crate::{Result, publish, root};

/// The contrast at which the paper compares its estimators.
const CONTRAST: f64 = 2.5e-7;

/// Each recipe, with the contrast that the paper reached and the probe frames that it took.
const EXPERIMENTS: [(&str, &str); 8] = [
    ("batch-4-pairs", "2.3e-7 in 240"),
    ("kalman-4-pairs", "4.0e-7 in 160"),
    ("kalman-3-pairs", "5.0e-7 in 120"),
    ("kalman-2-pairs", "2.3e-7 in 120"),
    ("kalman-1-pair", "2.5e-7 in 86"),
    ("kalman-as-written", "2.5e-7 in 86"),
    ("control-shape-one-mirror", "2.3e-6"),
    ("control-shape", "not tried"),
];
const BATCH: usize = 0;
const ONE_PAIR: usize = 4;
const AS_WRITTEN: usize = 5;

pub fn paper(arguments: &[String]) -> Result {
    let flags = Flags::parse(arguments)?;
    let recipes = EXPERIMENTS.map(|(name, _)| root().join(format!("experiments/recipes/{name}.ron")));
    let histories = &Runner::new(flags.seeds)?.sweep("paper", &recipes)?.cases;
    let needed: Vec<_> = histories.iter().map(|runs| runs.count_to(CONTRAST, |row| row.probe_frames)).collect();

    let mut table = format!(
        "| Recipe | Laboratory: contrast in probe frames | Simulated: the same at the end | Simulated: probe frames to {CONTRAST:e} |\n|---|---|---|---|\n"
    );
    for (((name, laboratory), runs), needed) in EXPERIMENTS.iter().zip(histories).zip(&needed) {
        let at_the_end = |figure: fn(&Row) -> f64| runs.spread(|history| history.last().map_or(f64::NAN, figure))[1];
        let (contrast, frames) = (at_the_end(|row| row.contrast), at_the_end(|row| row.probe_frames));
        writeln!(table, "| `{name}` | {laboratory} | {contrast:.1e} in {frames} | {} |", counts(*needed))?;
    }
    writeln!(
        table,
        "\nMedians over {} seeds, with their range. Of the probe frames of batch with four pairs, one pair needs {:.2} with \
         the filter as written,\n{:.2} with `Kalman()`, and {:.2} in the paper.",
        flags.seeds,
        needed[AS_WRITTEN][1] / needed[BATCH][1],
        needed[ONE_PAIR][1] / needed[BATCH][1],
        86.0 / 240.0,
    )?;
    publish("docs/paper.md", "results", &table, flags.write)
}
