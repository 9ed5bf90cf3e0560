//! `darkhole import`.

use std::path::PathBuf;

use clap::Args;
use darkhole_core::Result;
use darkhole_folder::disk;
use serde_json::json;

use super::Session;
use crate::import::{RECIPE, import};

/// Turn a cgi-howfsc model, such as the Roman Coronagraph's, into a recipe
#[derive(Args)]
#[command(after_help = "Example:\n  darkhole import howfsc_optical_model.yaml --out roman")]
pub struct Import {
    /// The model's YAML file
    #[arg(value_hint = clap::ValueHint::FilePath)]
    model: PathBuf,
    /// The folder for the recipe and its files, which must be new or empty
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

impl Import {
    pub fn execute(self, session: &Session) -> Result<()> {
        let out = std::path::absolute(&self.out).map_err(disk::failed(&self.out))?;
        disk::check_empty(&out)?;
        // The files appear only once they are all there and make an instrument.
        let parent = if out.exists() { &out } else { out.parent().unwrap_or(&out) };
        let draft =
            std::fs::create_dir_all(parent).and_then(|()| tempfile::tempdir_in(parent)).map_err(disk::failed(&out))?;
        let warnings = import(&self.model, draft.path())?;
        let publish = || {
            std::fs::create_dir_all(&out)?;
            draft.path().read_dir()?.try_for_each(|file| {
                file.and_then(|file| darkhole_core::array::rename(&file.path(), &out.join(file.file_name())))
            })
        };
        publish().map_err(disk::failed(&out))?;
        warnings.iter().for_each(|warning| session.console.warning(warning));
        let path = self.out.join(RECIPE);
        session
            .console
            .result(&path.display().to_string(), &json!({"file": path.to_string_lossy(), "warnings": warnings}))?;
        session.console.note(&format!("see what it holds with {}", super::suggested("check", &path)));
        Ok(())
    }
}
