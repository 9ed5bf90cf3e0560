//! Starting a program that a recipe names.

use std::io;
use std::path::Path;
use std::process::Command;

/// A program and its arguments, to be run in `folder`. A bare name is looked up on the search path, and any other is
/// relative to `folder`.
pub(crate) fn command(words: &[String], folder: &Path) -> io::Result<Command> {
    let (program, arguments) = words.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    let (program, folder) = (Path::new(program), std::path::absolute(folder.join("."))?);
    // Systems disagree on whether a relative program is found from the old folder or the new.
    let mut command =
        Command::new(if program.components().count() > 1 { folder.join(program) } else { program.into() });
    command.args(arguments).current_dir(folder);
    Ok(command)
}
