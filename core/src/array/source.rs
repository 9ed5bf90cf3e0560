//! From a path to an array: the selector, the bytes, and which format they are in.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;

use super::{Array, Choice, fits, limits};
use crate::{Error, Result};

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// Reads the array in a file. A FITS file gives its primary image, or else its only image; any other choice among
/// several arrays needs a name after the path, as in `pupil.fits[SCI]`.
pub fn read(path: impl AsRef<Path>) -> Result<Array> {
    read_choosing(path.as_ref(), Choice::Obvious)
}

/// Like [`read`], but a FITS file with several images gives the first. Commands are read so.
pub fn read_first(path: impl AsRef<Path>) -> Result<Array> {
    read_choosing(path.as_ref(), Choice::First)
}

/// Reads every image of a FITS file in order, each with its name and cards.
pub fn read_all(path: impl AsRef<Path>) -> Result<Vec<Array>> {
    let origin = path.as_ref().display().to_string();
    let arrays = load(path.as_ref(), limits::BYTES).and_then(gunzip).and_then(|bytes| fits::read_all(&bytes));
    let arrays = arrays.map_err(|error| unreadable(&origin, &error))?;
    Ok(arrays.into_iter().map(|array| Array { origin: origin.clone(), ..array }).collect())
}

/// Reads the first image of a FITS file that is already in memory. Messages call it `origin`.
pub fn read_fits_bytes(bytes: &[u8], origin: &str) -> Result<Array> {
    labelled(origin.to_owned(), fits::read(bytes, Choice::First))
}

/// Splits `masks.mat[ripple]` into the file and the name of the array in it. A file whose own name ends in brackets
/// is left whole.
pub fn split_selector(path: &Path) -> (PathBuf, Option<String>) {
    let parts = path.file_name().and_then(|name| name.to_str()?.strip_suffix(']')?.rsplit_once('['));
    match parts {
        Some((file, selector)) if !file.is_empty() && !path.exists() => {
            (path.with_file_name(file), Some(selector.trim().to_owned()))
        }
        _ => (path.to_owned(), None),
    }
}

fn read_choosing(path: &Path, unnamed: Choice<'_>) -> Result<Array> {
    let (file, selector) = split_selector(path);
    let choice = selector.as_deref().map_or(unnamed, Choice::Named);
    labelled(path.display().to_string(), load(&file, limits::BYTES).and_then(|bytes| parse(bytes, choice)))
}

pub(super) fn parse(bytes: Vec<u8>, choice: Choice<'_>) -> Result<Array> {
    fits::read(&gunzip(bytes)?, choice)
}

fn gunzip(bytes: Vec<u8>) -> Result<Vec<u8>> {
    if bytes.starts_with(GZIP_MAGIC) { limits::inflate(|| MultiGzDecoder::new(&bytes[..])) } else { Ok(bytes) }
}

/// The bytes of a file of at most `limit` bytes.
pub(super) fn load(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let failed = |cause: std::io::Error| match cause.kind() {
        ErrorKind::NotFound => Error::input("there is no such file")
            .advise("check the path; one in a recipe is relative to the file that holds it"),
        _ => Error::input(cause.to_string()),
    };
    // Opening a pipe could wait for ever, and a device could give bytes for ever.
    let metadata = path.metadata().map_err(failed)?;
    if !metadata.is_file() {
        return Err(Error::input("it is a folder, a pipe or a device").advise("name an ordinary file"));
    }
    if metadata.len() > limit as u64 {
        return Err(Error::input(format!("it has {} bytes, and the limit is {limit}", metadata.len()))
            .advise("check that it is the right file"));
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize);
    File::open(path).and_then(|file| file.take(limit as u64).read_to_end(&mut bytes)).map_err(failed)?;
    Ok(bytes)
}

fn labelled(origin: String, array: Result<Array>) -> Result<Array> {
    match array {
        Ok(array) => Ok(Array { origin, ..array }),
        Err(error) => Err(unreadable(&origin, &error)),
    }
}

/// Puts the file's name in front of what a format's reader found.
pub(super) fn unreadable(origin: &str, error: &Error) -> Error {
    let named = Error::input(format!("cannot read {origin}: {}", error.message()));
    match error.advice() {
        Some(advice) => named.advise(advice),
        None => named,
    }
}
