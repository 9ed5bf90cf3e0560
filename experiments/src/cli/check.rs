//! `darkhole check`.

use clap::Args;
use darkhole_core::Result;
use serde_json::json;

use super::{RecipeArguments, Session};

/// Validate a recipe and show its resolved settings, starting nothing and touching no hardware
#[derive(Args)]
#[command(after_help = "Example:\n  darkhole check recipe.ron --set probes.pairs=2 > resolved.ron")]
pub struct Check {
    #[command(flatten)]
    recipe: RecipeArguments,
}

impl Check {
    pub fn execute(self, session: &Session) -> Result<()> {
        let mut recipe = self.recipe.load()?;
        let warnings = recipe.settle()?;
        let text = recipe.to_ron()?;
        session.console.result(&text, &json!({"recipe": text, "warnings": warnings}))?;
        warnings.iter().for_each(|warning| session.console.warning(warning));
        session.console.note("the recipe is valid");
        Ok(())
    }
}
