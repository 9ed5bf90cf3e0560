//! `darkhole check`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use clap::Args;
use darkhole_core::{Error, Model, Result};
use serde_json::json;

use super::{RecipeArguments, Session};
use crate::folder::disk;
use crate::recipe::Experiment;
use crate::{Recipe, report};

/// Validate a recipe and show its resolved settings, starting nothing and touching no hardware
#[derive(Args)]
#[command(
    after_help = "Examples:\n  darkhole check recipe.ron --out instrument.html\n  darkhole check recipe.ron --set probes.pairs=2 > resolved.ron"
)]
pub struct Check {
    #[command(flatten)]
    recipe: RecipeArguments,
    /// Also draw the instrument as it was understood, in this HTML file. It may replace only an earlier report
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Check {
    pub fn execute(self, session: &Session) -> Result<()> {
        let mut recipe = self.recipe.load()?;
        let warnings = recipe.settle()?;
        let text = recipe.to_ron()?;
        self.out.iter().try_for_each(|out| draw(&recipe, &warnings, &text, out))?;
        let file = self.out.as_ref().map(|out| out.to_string_lossy());
        let verdict = verdict(&self.recipe.recipe, &recipe, warnings.len());
        session.console.note(&verdict);
        warnings.iter().for_each(|warning| session.console.warning(warning));
        file.iter().for_each(|file| session.console.note(&format!("the instrument is drawn in {file}")));
        session.console.result(&text, &json!({"recipe": text, "warnings": warnings, "file": file}))?;
        // The settings fill more than a screen.
        if std::io::stdout().is_terminal() {
            session.console.note(&verdict);
        }
        Ok(())
    }
}

fn verdict(path: &Path, recipe: &Recipe, warnings: usize) -> String {
    let Experiment { probes, estimator, controller, backend, then, .. } = recipe.experiment();
    let with = match warnings {
        0 => String::new(),
        1 => ", with a warning".to_owned(),
        _ => format!(", with {warnings} warnings"),
    };
    let parts = probes.iter().map(|probes| probes.name()).chain([estimator.name()]).collect::<Vec<_>>().join(", ");
    let verb = if then.is_empty() { "runs" } else { "begins with" };
    format!("{} is valid{with}: it {verb} {parts} and {} on {}", path.display(), controller.name(), backend.name())
}

fn draw(recipe: &Recipe, warnings: &[String], text: &str, out: &Path) -> Result<()> {
    if !report::may_be_replaced(out) {
        return Err(Error::input(format!("{} is already there, and is not a report", out.display()))
            .advise("name a new file, such as instrument.html")
            .within("--out"));
    }
    let optics = recipe.optics()?;
    let start = recipe.experiment().start_command(optics.layout())?;
    out.parent().map_or(Ok(()), std::fs::create_dir_all).map_err(disk::failed(out))?;
    disk::replace(out, report::instrument_page(recipe.name(), &optics, &start, warnings, text))
}
