//! Writing and reading run folders as a whole. The format of each file in them is `darkhole_folder`'s.

mod command;
pub(crate) mod inputs;
mod reader;
mod writer;

pub use command::read_command;
pub(crate) use command::{CommandFiles, CommandUnit, final_command};
pub(crate) use darkhole_folder::iteration::split;
pub(crate) use darkhole_folder::results::read_planets;
pub(crate) use darkhole_folder::summary::figure_or_limit;
pub use darkhole_folder::{Iteration, RemainingLight, Status, Summary};
pub(crate) use darkhole_folder::{RECIPE, disk, history, learned};
pub use reader::RunFolder;
pub(crate) use writer::Writer;

/// The mirrors as `instrument` describes them, for what is learned about them.
pub(crate) fn mirrors_of(instrument: &darkhole_optics::Instrument, layout: &darkhole_core::Layout) -> learned::Mirrors {
    learned::Mirrors::new(layout, instrument.mirrors.iter().map(|mirror| mirror.gains.as_deref()))
}
