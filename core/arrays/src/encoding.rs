//! Text as editors and spreadsheets save it.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::limits;
use super::source::{load, unreadable};
use crate::{Error, Result};

/// Reads a text file of at most 16 MiB, such as a recipe, through [`decode_text`].
#[doc(hidden)]
pub fn read_text(path: impl AsRef<Path>) -> Result<String> {
    let path = path.as_ref();
    load(path, limits::TEXT_BYTES)
        .and_then(|bytes| decode_text(&bytes))
        .map_err(|error| unreadable(&path.display().to_string(), &error))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, or else Windows-1252. Every line then ends with `\n`.
#[doc(hidden)]
pub fn decode_text(bytes: &[u8]) -> Result<String> {
    let not_text = || Error::input("it is not text").advise("check that it is the right file, and save it as UTF-8");
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess(bytes), 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]).ok_or_else(not_text)?;
    // Old DOS programs end a file with Ctrl-Z, and a file that was converted twice has two marks.
    let text = text.trim_end_matches(['\u{1a}', '\0']).trim_start_matches('\u{feff}');
    if text.bytes().any(|byte| byte < b'\t') {
        return Err(not_text());
    }
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.to_owned() })
}

/// UTF-16 without a mark shows in the zero half of each Latin character.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let pairs = bytes[..bytes.len().min(512)].as_chunks::<2>().0;
    let mostly =
        |zero: usize| 2 * pairs.iter().filter(|pair| pair[zero] == 0 && pair[1 - zero] != 0).count() > pairs.len();
    if mostly(1) {
        UTF_16LE
    } else if mostly(0) {
        UTF_16BE
    } else if str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        WINDOWS_1252
    }
}
