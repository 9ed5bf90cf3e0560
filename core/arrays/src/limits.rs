//! Limits on what a file may ask for, checked before the memory is taken.

use std::cell::Cell;
use std::io::Read;

use super::{damaged, describe};
use crate::{Error, Result};

/// The most values in one array: 8192 × 16384, which is 1 GiB as `f64`.
pub(super) const VALUES: usize = 1 << 27;
/// The words that a table as text may have besides its values, for labels and notes.
const OTHER_WORDS: usize = VALUES / 64;
/// The most axes of one array.
pub(super) const AXES: usize = 16;
/// The most bytes in a file, before or after decompression: the largest array and its headers.
pub(super) const BYTES: usize = 8 * VALUES + (1 << 20);
/// The most bytes in a recipe or other text that is not an array.
pub(super) const TEXT_BYTES: usize = 16 << 20;
/// The start of a file, which is looked at before the rest takes any memory.
const START_BYTES: u64 = 1 << 16;
/// The most variables in a `.mat` or `.npz` file, or fields in a struct.
const VARIABLES: usize = 100_000;
/// The most cards in all the headers of a FITS file. Those of the first count again with each image that inherits them.
const CARDS: usize = 1_000_000;
const SAVE_ALONE: &str = "save the array in a file of its own";

thread_local! {
    static MOST_VALUES: Cell<usize> = const { Cell::new(VALUES) };
}

/// Does `read` with a lower limit on the values in an array, for a caller that knows how many it can use.
pub fn with_most_values<T>(most: usize, read: impl FnOnce() -> T) -> T {
    let before = MOST_VALUES.replace(most.min(VALUES));
    let result = read();
    MOST_VALUES.set(before);
    result
}

/// The most words in a table as text.
pub(super) fn words() -> usize {
    MOST_VALUES.get() + OTHER_WORDS
}

/// A compressed file up to this size cannot pass the limit on values, since deflate's ratio is at most 1032.
pub(super) fn harmless_bytes() -> u64 {
    MOST_VALUES.get() as u64 / 1032
}

fn too_many(message: String) -> Error {
    let is_lowered = MOST_VALUES.get() < VALUES;
    Error::input(message).advise(if is_lowered {
        "check that it is the right file, and crop or bin it"
    } else {
        "crop or bin the array"
    })
}

pub(super) fn variables(count: usize) -> Result<()> {
    if count > VARIABLES {
        return Err(Error::input(format!("it holds more than the limit of {VARIABLES} variables")).advise(SAVE_ALONE));
    }
    Ok(())
}

pub(super) fn cards(count: usize) -> Result<()> {
    if count > CARDS {
        return Err(Error::input(format!("its headers hold more than the limit of {CARDS} cards")).advise(SAVE_ALONE));
    }
    Ok(())
}

/// The number of values in an array of this shape.
pub(super) fn count(shape: &[usize]) -> Result<usize> {
    if shape.len() > AXES {
        return Err(Error::input(format!("it has more than the limit of {AXES} axes")).advise("reshape the array"));
    }
    match shape.iter().try_fold(1_usize, |count, &length| count.checked_mul(length)) {
        Some(0) => Err(Error::input(format!("its array is empty ({})", describe(shape))).advise("save it again")),
        Some(count) if count <= MOST_VALUES.get() => Ok(count),
        _ => Err(too_many(format!("it holds {} values, and the limit is {}", describe(shape), MOST_VALUES.get()))),
    }
}

/// How many bytes a decoder gives, found without keeping them. More bytes or words than these are an error.
pub(super) fn inflated_length(mut decoder: impl Read, most_bytes: usize, most_words: usize) -> Result<usize> {
    // The first byte is the last of the piece before.
    let (mut piece, mut length, mut words) = (vec![b' '; 1 << 16], 0, 0);
    loop {
        let read = decoder.read(&mut piece[1..]).map_err(damaged)?;
        if read == 0 {
            return Ok(length);
        }
        length += read;
        if most_words < usize::MAX {
            words += word_starts(&piece[..=read]);
            piece[0] = piece[read];
        }
        if words > most_words {
            return Err(too_many(format!("it holds more than the limit of {} values", MOST_VALUES.get())));
        }
        if length > most_bytes {
            return Err(Error::input(format!("it decompresses to more than the limit of {most_bytes} bytes"))
                .advise("crop or bin the array"));
        }
    }
}

/// It has no branches, so that it becomes vector instructions.
fn word_starts(text: &[u8]) -> usize {
    let separates = |byte: u8| (byte.wrapping_sub(1) < b' ') | (byte == b',') | (byte == b';') | (byte == b'|');
    let starts = text.iter().zip(&text[1..]).map(|(&before, &byte)| separates(before) & !separates(byte));
    starts.fold(0_u16, |count, starts| count.wrapping_add(starts.into())).into()
}

/// The first bytes that a decoder gives. If it is damaged, reading it whole will say so.
pub(super) fn start_of(decoder: impl Read) -> Vec<u8> {
    let mut start = Vec::new();
    let _ = decoder.take(START_BYTES).read_to_end(&mut start);
    start
}

/// An empty list that can take so many bytes.
pub(super) fn room_for(length: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(length).map_err(|_| too_many(format!("its {length} bytes do not fit in memory")))?;
    Ok(bytes)
}

pub(super) fn read_exactly(mut decoder: impl Read, length: usize) -> Result<Vec<u8>> {
    let mut bytes = room_for(length)?;
    bytes.resize(length, 0);
    decoder.read_exact(&mut bytes).map_err(damaged)?;
    Ok(bytes)
}

/// Decompresses in two passes, so that a small file that would swell past the limit takes no memory.
pub(super) fn inflate<R: Read>(decoder: impl Fn() -> R) -> Result<Vec<u8>> {
    read_exactly(decoder(), inflated_length(decoder(), BYTES, usize::MAX)?)
}
