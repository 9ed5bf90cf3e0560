//! Run folders, as `docs/run-folder.md` describes them.

mod checkpoint;
mod command;
pub(crate) mod disk;
pub(crate) mod history;
pub(crate) mod inputs;
mod iteration;
mod layout;
mod reader;
mod results;
mod summary;
mod writer;

pub(crate) use command::final_command;
pub use command::read_command;
pub use iteration::Iteration;
pub(crate) use iteration::split;
pub use reader::RunFolder;
pub(crate) use results::read_planets;
pub(crate) use summary::best_contrast;
pub use summary::{Status, Summary};
pub(crate) use writer::Writer;

pub(crate) const RECIPE: &str = "recipe.ron";
const COMMAND: &str = "command.fits";
