//! Arrays as text: tables from MATLAB, NumPy and spreadsheets, and Octave's own format.

mod dialect;
mod margins;
mod octave;
mod table;

use super::{Array, Choice, Contents};
use crate::Result;

pub(super) fn contents(text: &str) -> Result<Contents> {
    if octave::recognises(text) { octave::contents(text) } else { Ok(Vec::new()) }
}

pub(super) fn read(text: &str, choice: Choice<'_>) -> Result<Array> {
    if octave::recognises(text) {
        return octave::read(text, choice);
    }
    choice.unnamed()?;
    table::read(text)
}
