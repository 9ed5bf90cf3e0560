//! `darkhole list`.

use clap::Args;
use darkhole_core::Result;
use serde_json::json;

use super::Session;
use crate::reference::{self, Topic};

/// List the plugins, or show the settings of a plugin or of another part of a recipe
#[derive(Args)]
#[command(after_help = "\
Examples:
  darkhole list
  darkhole list Kalman
  darkhole list Experiment       the fields of a recipe
  darkhole list Mirror")]
pub struct List {
    /// A plugin, a role such as `estimator`, or a kind of settings such as `Camera`
    name: Option<String>,
    /// Print the whole reference of settings, as Markdown
    #[arg(long, conflicts_with = "name")]
    markdown: bool,
}

impl List {
    pub fn execute(self, session: &Session) -> Result<()> {
        let mut plugins = reference::plugins();
        let is_role = |name: &String| plugins.iter().any(|plugin| plugin.role == Some(name));
        if self.markdown {
            session.console.result(&reference::markdown(), &json!(reference::topics()))
        } else if let Some(name) = self.name.as_ref().filter(|name| !is_role(name)) {
            let topics = reference::named(name)?;
            session.console.result(&topics.iter().map(Topic::page).collect::<Vec<_>>().join("\n"), &json!(topics))
        } else {
            plugins.retain(|plugin| self.name.is_none() || plugin.role == self.name.as_deref());
            session.console.result(&reference::overview(&plugins), &json!(plugins))
        }
    }
}
