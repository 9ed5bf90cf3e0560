//! `darkhole run` and `darkhole resume`.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use clap::Args;
use darkhole_core::{Record, Result};
use darkhole_folder::science::{self, Findings};
use serde_json::json;

use super::interrupt::Interrupt;
use super::pace::Pace;
use super::progress::RunProgress;
use super::{RecipeArguments, Session, use_threads};
use crate::sweep::Sweep;
use crate::{Planet, Recipe, Run, RunFolder, RunOptions, Summary, figures, folder, report};

/// Run an experiment, and write its folder
#[derive(Args)]
#[command(after_help = "\
Examples:
  darkhole run recipe.ron
  darkhole run recipe.ron --out runs/tonight --seed 7
  darkhole run recipe.ron --set stop.frames=40 --set start=runs/tonight")]
pub struct Start {
    #[command(flatten)]
    recipe: RecipeArguments,
    /// The run's folder, which must be new or empty [default: runs/RECIPE-NUMBER]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

/// Continue an interrupted run from its last whole iteration, or a sweep
#[derive(Args)]
#[command(after_help = "Example:\n  darkhole resume runs/tonight")]
pub struct Resume {
    /// The run's or the sweep's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

impl Start {
    pub fn execute(self, session: &Session) -> Result<()> {
        let recipe = self.recipe.load()?;
        let begin = |options| Run::start(&recipe, self.out.into_iter().fold(options, RunOptions::out)).map(Some);
        complete(begin, Some((&recipe, &[])), session).map(drop)
    }
}

impl Resume {
    pub fn execute(self, session: &Session) -> Result<()> {
        if Sweep::is_in(&self.folder) {
            return super::sweep::resume(&self.folder, session);
        }
        let summary = Summary::read(&self.folder)?;
        // Sums are split among the threads, so the same count is needed for the same numbers.
        use_threads(summary.threads.min(1024));
        let recipe = Recipe::load(self.folder.join(folder::RECIPE));
        let history = folder::history::read(&self.folder).unwrap_or_default();
        let begin = |options| Run::resume(&self.folder, options);
        if complete(begin, recipe.as_ref().ok().map(|recipe| (recipe, &history[..])), session)? {
            return Ok(());
        }
        // The run may have been killed between its end and its report.
        if !report::is_final(&self.folder)
            && let Err(error) = RunFolder::open(&self.folder).and_then(|folder| folder.write_report())
        {
            session.console.warning(error.message());
        }
        show(&Summary::read(&self.folder)?, &self.folder, "already finished: ", session)
    }
}

/// Takes a run to its end, and says whether there was one to `begin`. `plan` is its recipe and what it has done already.
fn complete(
    begin: impl FnOnce(RunOptions) -> Result<Option<Run>>,
    plan: Option<(&Recipe, &[Record])>,
    session: &Session,
) -> Result<bool> {
    let (console, folder) = (session.console, Arc::new(OnceLock::new()));
    let stops = plan.into_iter().flat_map(|(recipe, _)| recipe.experiment().stops().cloned());
    let pace = Pace::new(stops.collect(), plan.map_or(&[], |(_, history)| history));
    let progress = RunProgress::new(console, Interrupt::listen(console), pace, Arc::clone(&folder));
    let options = RunOptions::new().observer(Box::new(progress));
    let ended = begin(options).and_then(|run| run.map(Run::finish).transpose());
    let Some(folder) = folder.get() else { return ended.map(|_| false) };
    let summary = ended.inspect_err(|_| {
        if Summary::read(folder).is_ok_and(|summary| summary.frames > 0) {
            console.note(&format!("what was measured is kept; continue with {}", super::suggested("resume", folder)));
        }
    })?;
    summary.map_or(Ok(false), |summary| show(&summary, folder, "", session).map(|()| true))
}

/// A line for a star's deepest limit, and one for each of its planets.
fn findings_in_words(Findings { star, reductions, planets, .. }: &Findings) -> Vec<String> {
    let limit = reductions.first().and_then(|best| Some((best.median_limit()?, best.method.name())));
    let about = limit.map_or("the hole is too small to search".to_owned(), |(contrast, method)| {
        format!("a median detection limit of {contrast:.1e}, by `{method}`")
    });
    let planet = |&Planet { position: (x, y), contrast, significance }: &Planet| {
        let contrast = figures::contrast(contrast, contrast / significance);
        format!("  a planet of {contrast} at ({x:.2}, {y:.2}) λ/D, {significance:.1} σ")
    };
    let none = if planets.is_empty() { ", and no planet" } else { "" };
    [format!("star {star}: {about}{none}")].into_iter().chain(planets.iter().map(planet)).collect()
}

fn show(summary: &Summary, folder: &Path, preface: &str, session: &Session) -> Result<()> {
    let (frames, probed, iterations) = (summary.frames, summary.probe_frames, summary.iterations);
    let (all, kind) =
        figures::all_light(summary).unwrap_or(("unknown".to_owned(), "too few unsaturated frames showed it"));
    let mut lines = vec![format!(
        "{preface}contrast {all} (all light, {kind}) after {frames} frames ({probed} probed) in {iterations} iterations: {}",
        folder.display()
    )];
    lines.extend(summary.throughput.map(|[flat, last]| {
        format!("a planet's throughput {:.1}%, from {:.1}% with flat mirrors (modelled)", 100.0 * last, 100.0 * flat)
    }));
    lines.extend(summary.contrast_true.map(|contrast| format!("the star's light {contrast:.2e} (simulated)")));
    lines.extend(summary.diagnosis.clone());
    // The report says so if they cannot be read.
    lines.extend(science::read(folder).iter().flatten().flat_map(findings_in_words));
    let mut json = json!(summary);
    json["folder"] = json!(folder.to_string_lossy());
    session.console.result(&lines.join("\n"), &json)
}
