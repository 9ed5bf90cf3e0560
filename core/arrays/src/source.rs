//! From a path to an array: the selector, the bytes, and which format they are in.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;

use super::remarks::Remarks;
use super::{Array, Choice, Contents, decode_text, fits, limits, mat, npy, npz, text};
use crate::{Error, Result};

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
const FITS_MAGIC: &[u8] = b"SIMPLE  =";
const SAVE_AS_KNOWN: &str = "save the numbers as FITS, .npy, .npz, .mat or CSV";

/// Files that people bring by mistake: how each starts, what it is, and what to do.
const FOREIGN: &[(&[u8], &str, &str)] = &[
    (b"\xd0\xcf\x11\xe0", "an Excel workbook", "save the sheet as CSV"),
    (b"\x89HDF", "an HDF5 file", "save it as FITS or .npy, or from MATLAB or Octave with save -v7"),
    (b"Octave-1-", "in Octave's binary format", mat::SAVE_AS_V7),
    (b"\x89PNG", "a PNG picture", SAVE_AS_KNOWN),
    (b"\xff\xd8\xff", "a JPEG picture", SAVE_AS_KNOWN),
    (b"II*\0", "a TIFF picture", SAVE_AS_KNOWN),
    (b"MM\0*", "a TIFF picture", SAVE_AS_KNOWN),
    (b"BZh", "compressed with bzip2", "unpack it, or compress it with gzip"),
    (b"\xfd7zXZ", "compressed with xz", "unpack it, or compress it with gzip"),
    (b"version https://git-lfs", "a Git LFS pointer, not the data", "fetch the data with git lfs pull"),
];

/// Reads the array in a file. A FITS file gives its primary image, or else its only image; any other choice among
/// several arrays needs a name after the path, as in `pupil.fits[SCI]`.
pub fn read(path: impl AsRef<Path>) -> Result<Array> {
    read_choosing(path.as_ref(), Choice::Obvious).and_then(real)
}

/// Lists a file's named arrays without unpacking any, so that a large file of the wrong kind can be refused at once.
pub fn contents(path: impl AsRef<Path>) -> Result<Contents> {
    let listed = load(path.as_ref(), limits::BYTES).and_then(list);
    listed.map_err(|error| unreadable(&path.as_ref().display().to_string(), &error))
}

/// Like [`read`], but a FITS file with several images gives the first. Commands are read so.
pub fn read_first(path: impl AsRef<Path>) -> Result<Array> {
    read_choosing(path.as_ref(), Choice::First).and_then(real)
}

/// Like [`read`], for a file that may hold complex numbers, as NumPy's and MATLAB's can. Gives the real parts and, if
/// there are any, the imaginary parts.
pub fn read_complex(path: impl AsRef<Path>) -> Result<(Array, Option<Array>)> {
    let mut array = read_choosing(path.as_ref(), Choice::Obvious)?;
    let imaginary = array.imaginary.take();
    let imaginary = imaginary.map(|values| {
        let (origin, notes, remarks) = (array.origin.clone(), array.notes.clone(), array.remarks.clone());
        Array { origin, notes, remarks, ..Array::new(array.shape.clone(), values) }
    });
    Ok((array, imaginary))
}

/// Reads every image of a FITS file in order, each with its name and cards.
pub fn read_all(path: impl AsRef<Path>) -> Result<Vec<Array>> {
    let origin = path.as_ref().display().to_string();
    let arrays = load_array(path.as_ref(), Choice::First).and_then(gunzip).and_then(|bytes| fits::read_all(&bytes));
    let arrays = arrays.map_err(|error| unreadable(&origin, &error))?;
    Ok(arrays.into_iter().map(|array| Array { origin: origin.clone(), ..array }).collect())
}

/// Reads the first image of a FITS file that is already in memory. Messages call it `origin`.
pub fn read_fits_bytes(bytes: &[u8], origin: &str) -> Result<Array> {
    labelled(origin.to_owned(), fits::read(bytes, Choice::First))
}

/// Splits `masks.mat[ripple]` into the file and what its brackets say. A file whose own name ends in brackets
/// is left whole.
pub fn split_selector(path: &Path) -> (PathBuf, Option<String>) {
    // A unit may have a slash in it, so this is not a matter of the path's last part.
    match path.to_str().and_then(|path| path.strip_suffix(']')?.rsplit_once('[')) {
        Some((file, selector)) if !file.is_empty() && !file.ends_with(std::path::is_separator) && !path.exists() => {
            // Windows turns that slash round when it joins paths.
            (file.into(), Some(selector.trim().replace('\\', "/")))
        }
        _ => (path.to_owned(), None),
    }
}

fn read_choosing(path: &Path, unnamed: Choice<'_>) -> Result<Array> {
    let (file, selector) = split_selector(path);
    let remarks = Remarks::parse(selector.as_deref());
    let choice = remarks.name.as_deref().map_or(unnamed, Choice::Named);
    let array = labelled(path.display().to_string(), load_array(&file, choice).and_then(|bytes| parse(bytes, choice)))?;
    Ok(Array { remarks: Box::new(remarks), ..array })
}

pub(super) fn parse(bytes: Vec<u8>, choice: Choice<'_>) -> Result<Array> {
    let bytes = gunzip(bytes)?;
    match Format::of(&bytes)? {
        Format::Fits => fits::read(&bytes, choice),
        Format::Npy => choice.unnamed().and_then(|()| npy::read(&bytes)),
        Format::Npz => npz::read(&bytes, choice),
        Format::MatVersion73 => mat::hdf5::read(bytes, choice),
        Format::MatLevel5 => mat::read_level_5(&bytes, choice),
        Format::MatLevel4 => mat::read_level_4(&bytes, choice),
        Format::Text => text::read(&text_of(&bytes)?, choice),
    }
}

pub(super) fn list(bytes: Vec<u8>) -> Result<Contents> {
    let bytes = gunzip(bytes)?;
    match Format::of(&bytes)? {
        Format::Fits => fits::contents(&bytes),
        Format::Npy => Ok(Vec::new()),
        Format::Npz => npz::contents(&bytes),
        Format::MatVersion73 => mat::hdf5::contents(bytes),
        Format::MatLevel5 => mat::contents_of_level_5(&bytes),
        Format::MatLevel4 => mat::contents_of_level_4(&bytes),
        Format::Text => text::contents(&text_of(&bytes)?),
    }
}

enum Format {
    Fits,
    Npy,
    Npz,
    MatVersion73,
    MatLevel5,
    MatLevel4,
    Text,
}

impl Format {
    fn of(bytes: &[u8]) -> Result<Self> {
        let starts = |magic: &[u8]| bytes.starts_with(magic);
        if let Some((_, kind, advice)) = FOREIGN.iter().find(|(magic, ..)| starts(magic)) {
            return Err(Error::input(format!("it is {kind}")).advise(*advice));
        }
        Ok(match bytes {
            [] => return Err(Error::input("it is empty").advise("copy or save it again")),
            _ if starts(FITS_MAGIC) => Self::Fits,
            _ if starts(npy::MAGIC) => Self::Npy,
            _ if starts(npz::MAGIC) => Self::Npz,
            _ if mat::is_version_7_3(bytes) => Self::MatVersion73,
            _ if mat::is_level_5(bytes) => Self::MatLevel5,
            _ if mat::is_level_4(bytes) => Self::MatLevel4,
            _ => Self::Text,
        })
    }
}

fn text_of(bytes: &[u8]) -> Result<String> {
    limits::inflated_length(bytes, limits::BYTES, limits::words())?;
    let unknown = |_| Error::input("it is not FITS, .npy, .npz, .mat or text").advise(SAVE_AS_KNOWN);
    let text = decode_text(bytes).map_err(unknown)?;
    // A heading in µm or Å would lose its unit.
    if text.contains(char::REPLACEMENT_CHARACTER) {
        crate::doubt(Error::input("it has characters that are not UTF-8").advise("save it as UTF-8"))?;
    }
    Ok(text)
}

fn real(mut array: Array) -> Result<Array> {
    if array.imaginary.take().is_some_and(|parts| parts.iter().any(|&part| part != 0.0)) {
        return Err(Error::input(format!("{} holds complex numbers, where real ones are needed", array.origin))
            .advise("save its real part or its modulus"));
    }
    Ok(array)
}

fn gunzip(bytes: Vec<u8>) -> Result<Vec<u8>> {
    if !bytes.starts_with(GZIP_MAGIC) {
        return Ok(bytes);
    }
    let (decoder, mut start) = (|| MultiGzDecoder::new(&bytes[..]), Vec::new());
    // The first pass, which finds the length, also refuses text with too many numbers before it takes any memory.
    let is_binary = decoder().take(256).read_to_end(&mut start).is_err()
        || start.starts_with(FITS_MAGIC)
        || decode_text(&start).is_err();
    let length =
        limits::inflated_length(decoder(), limits::BYTES, if is_binary { usize::MAX } else { limits::words() })?;
    limits::read_exactly(decoder(), length)
}

/// The bytes of an array's file, unless its header shows that the wanted array is too large.
fn load_array(path: &Path, choice: Choice<'_>) -> Result<Vec<u8>> {
    // A name may choose a small extension behind a large primary image.
    let is_first = !matches!(choice, Choice::Named(_));
    let is_large = path.metadata().is_ok_and(|file| file.is_file() && file.len() > limits::harmless_bytes());
    if is_first
        && is_large
        && let Ok(file) = File::open(path)
    {
        let mut start = limits::start_of(file);
        if start.starts_with(GZIP_MAGIC) {
            start = limits::start_of(MultiGzDecoder::new(&start[..]));
        }
        let shape = npy::declared_shape(&start).or_else(|| fits::declared_shape(&start));
        shape.map(|shape| limits::count(&shape)).transpose()?;
    }
    load(path, limits::BYTES)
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
    let mut bytes = limits::room_for(metadata.len() as usize)?;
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
