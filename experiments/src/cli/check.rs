//! `darkhole check`.

use std::path::{Path, PathBuf};

use clap::Args;
use darkhole_core::{Error, Model, Result};
use serde_json::json;

use super::{RecipeArguments, Session};
use crate::folder::disk;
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
        session.console.result(&text, &json!({"recipe": text, "warnings": warnings, "file": file}))?;
        warnings.iter().for_each(|warning| session.console.warning(warning));
        session.console.note(
            &file.map_or("the recipe is valid".to_owned(), |file| {
                format!("the recipe is valid, and is drawn in {file}")
            }),
        );
        Ok(())
    }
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
