//! Text as editors and spreadsheets save it.

use std::path::Path;

use encoding_rs::UTF_8;

use super::limits;
use super::source::{load, unreadable};
use crate::{Error, Result};

/// Reads a text file of at most 16 MiB, such as a recipe, through [`decode_text`].
pub fn read_text(path: impl AsRef<Path>) -> Result<String> {
    let path = path.as_ref();
    load(path, limits::TEXT_BYTES)
        .and_then(|bytes| decode_text(&bytes))
        .map_err(|error| unreadable(&path.display().to_string(), &error))
}

/// Decodes UTF-8, or the UTF-16 that a byte-order mark announces. Every line then ends with `\n`. A byte of another
/// encoding becomes U+FFFD, which does no harm in a comment.
pub fn decode_text(bytes: &[u8]) -> Result<String> {
    let (text, ..) = UTF_8.decode(bytes);
    // Old DOS programs end a file with Ctrl-Z, and a file that was converted twice has two marks.
    let text = text.trim_end_matches(['\u{1a}', '\0']).trim_start_matches('\u{feff}');
    if text.bytes().any(|byte| byte < b'\t') {
        return Err(Error::input("it is not text").advise("check that it is the right file, and save it as UTF-8"));
    }
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.to_owned() })
}
