//! `darkhole fit`.

use std::path::PathBuf;

use clap::Args;
use darkhole_core::Result;
use serde_json::json;

use super::interrupt::Interrupt;
use super::{RecipeArguments, Session};
use crate::fit::{INSTRUMENT, fit};
use crate::report::{self, verdict_words};

/// Fit the instrument to a run folder's frames, or to anyone's
#[derive(Args)]
#[command(after_help = "\
Example:
  darkhole fit recipe.ron frames.npz --out fitted
  darkhole run recipe.ron --set 'instrument=File(\"fitted/instrument.ron\")'")]
pub struct Fit {
    #[command(flatten)]
    recipe: RecipeArguments,
    /// A run folder; or an .npz or .mat file with `counts` (frame, y, x) and `commands_nm` (frame, mirror, y, x)
    #[arg(value_hint = clap::ValueHint::AnyPath)]
    frames: PathBuf,
    /// The folder for the instrument, its flat and the report, which must be new or empty
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

impl Fit {
    pub fn execute(self, session: &Session) -> Result<()> {
        let (recipe, interrupt, page) =
            (self.recipe.load()?, Interrupt::listen(session.console), self.out.join(report::FILE));
        session.console.note("fitting");
        let had_page = page.exists();
        let summary = fit(&recipe, &self.frames, &self.out, &|| interrupt.check()).inspect_err(|_| {
            if page.exists() && !had_page {
                session.console.note(&format!("see the frames beside the model in {}", page.display()));
            }
        })?;
        let file = self.out.join(INSTRUMENT);
        let mut lines = vec![verdict_words(&summary)];
        lines.extend(summary.differences.iter().map(|difference| format!("- {difference}")));
        lines.extend(summary.differences.is_empty().then(|| "nothing clearly differs from the recipe".to_owned()));
        lines.push(format!("{}, {}", file.display(), page.display()));
        let json = json!({
            "verdict": summary.verdict, "misfit": summary.misfit, "frames": summary.frames,
            "differences": summary.differences, "figures": summary.figures, "file": file.to_string_lossy(),
        });
        session.console.result(&lines.join("\n"), &json)
    }
}
