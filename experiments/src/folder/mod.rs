//! Run folders, as `docs/run-folder.md` describes them.

mod checkpoint;
pub(crate) mod disk;
pub(crate) mod history;
pub(crate) mod inputs;
mod iteration;
mod layout;
mod reader;
mod results;
mod summary;
mod writer;

use std::path::{Path, PathBuf};

use darkhole_backends::recording;
use darkhole_core::{Error, Result};

pub use iteration::Iteration;
pub(crate) use iteration::split;
pub use reader::RunFolder;
pub(crate) use summary::best_contrast;
pub use summary::{Status, Summary};
pub(crate) use writer::Writer;

pub(crate) const RECIPE: &str = "recipe.ron";
const COMMAND: &str = "command.fits";

/// The file with the shape that a run left its mirrors in.
pub(crate) fn final_command(folder: &Path) -> Result<PathBuf> {
    let is_running = Summary::read(folder)?.status == Status::Running;
    let last_iteration =
        (0..).map(|iteration| recording::iteration_path(folder, iteration)).take_while(|path| path.exists());
    let left_in = Some(folder.join(COMMAND)).filter(|path| !is_running && path.exists());
    left_in.or_else(|| last_iteration.last()).ok_or_else(|| {
        Error::input(format!("the run in {} never reached a command", folder.display())).advise("resume it first")
    })
}
