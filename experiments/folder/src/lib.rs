//! The format of darkhole's run folders, as `docs/run-folder.md` describes it: a module for each kind of file, which
//! both writes and reads it.
//!
//! Programs read a folder through `darkhole::RunFolder`. Only the types shown here are part of the stable interface.

#[doc(hidden)]
pub mod checkpoint;
#[doc(hidden)]
pub mod command;
#[doc(hidden)]
pub mod disk;
pub mod drift;
mod fits_file;
#[doc(hidden)]
pub mod frame;
#[doc(hidden)]
pub mod history;
#[doc(hidden)]
pub mod iteration;
#[doc(hidden)]
pub mod layout;
#[doc(hidden)]
pub mod learned;
mod migration;
#[doc(hidden)]
pub mod recording;
#[doc(hidden)]
pub mod response;
#[doc(hidden)]
pub mod results;
#[doc(hidden)]
pub mod science;
#[doc(hidden)]
pub mod summary;

pub use iteration::Iteration;
pub use summary::{RemainingLight, Status, Summary};

/// The version of the format that this program writes, and the newest that it reads.
pub const FORMAT: u64 = 1;
/// The resolved recipe.
pub const RECIPE: &str = "recipe.ron";
/// The folder with copies of the files that the recipe names.
pub const INPUTS: &str = "inputs";
/// The folder for the frames of an iteration that was never finished.
pub const ABANDONED: &str = "abandoned";
/// The start of the names of the learned instrument's files.
pub const LEARNED_INSTRUMENT: &str = "learned-instrument";
