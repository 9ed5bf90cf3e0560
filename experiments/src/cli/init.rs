//! `darkhole init`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use clap::Args;
use darkhole_core::{Error, Result, settings};
use serde_json::json;

use super::Session;

/// The name and text of each recipe in `recipes/`.
const SHIPPED: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/recipes.rs"));

/// Write a commented recipe to start from, or any of those that darkhole ships
#[derive(Args)]
#[command(after_help = "\
Examples:
  darkhole init                  writes recipe.ron
  darkhole init --list
  darkhole init kalman-1-pair    writes kalman-1-pair.ron")]
pub struct Init {
    /// A shipped recipe [default: starter]
    name: Option<String>,
    /// The file to write, which must be new [default: recipe.ron, or NAME.ron]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// List the shipped recipes instead
    #[arg(long, conflicts_with_all = ["name", "out"])]
    list: bool,
}

impl Init {
    pub fn execute(self, session: &Session) -> Result<()> {
        if self.list {
            return list(session);
        }
        let name = self.name.as_deref().map(|name| name.trim_end_matches(".ron"));
        let wanted = name.unwrap_or("starter");
        let Some((_, text)) = SHIPPED.iter().find(|(name, _)| *name == wanted) else {
            let advice = settings::suggest(wanted, SHIPPED.iter().map(|(name, _)| *name));
            return Err(Error::input(format!("no shipped recipe is called `{wanted}`")).advise(advice));
        };
        let path = self.out.unwrap_or_else(|| format!("{}.ron", name.unwrap_or("recipe")).into());
        match File::create_new(&path).and_then(|mut file| file.write_all(text.as_bytes())) {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {
                Err(Error::input(format!("{} is already there", path.display()))
                    .advise("name another file with `--out`"))
            }
            Err(cause) => Err(Error::storage(&path, cause)),
            Ok(()) => {
                session.console.result(&path.display().to_string(), &json!({"file": path.to_string_lossy()}))?;
                session.console.note(&format!("dig its dark hole with {}", super::suggested("run", &path)));
                Ok(())
            }
        }
    }
}

fn list(session: &Session) -> Result<()> {
    let about = |text: &str| {
        let comment = Vec::from_iter(text.lines().map_while(|line| line.strip_prefix("// "))).join(" ");
        comment.split_inclusive(". ").next().unwrap_or_default().trim_end().to_owned()
    };
    let width = SHIPPED.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let lines: Vec<_> = SHIPPED.iter().map(|(name, text)| format!("{name:width$}  {}", about(text))).collect();
    let json = SHIPPED.iter().map(|(name, text)| json!({"name": name, "meaning": about(text)})).collect();
    session.console.result(&lines.join("\n"), &json)
}
