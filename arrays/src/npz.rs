//! NumPy's `.npz`: a zip archive with one `.npy` for each name, stored or deflated.

use std::io::Read;

use flate2::bufread::DeflateDecoder;
use rawzip::{CompressionMethod, ZipArchive};

use crate::{Array, Choice, Error, Result, damaged, limits, npy};

pub(crate) const MAGIC: &[u8] = b"PK\x03\x04";

pub(crate) fn read(bytes: &[u8], choice: Choice<'_>) -> Result<Array> {
    let archive = ZipArchive::from_slice(bytes).map_err(damaged)?;
    let (mut entries, mut names, mut members) = (archive.entries(), Vec::new(), Vec::new());
    while let Some(entry) = entries.next_entry().map_err(damaged)? {
        if let Some(name) = entry.file_path().as_ref().strip_suffix(b".npy") {
            names.push(String::from_utf8_lossy(name).replace(char::is_control, " "));
            members.push((entry.wayfinder(), entry.compression_method()));
            limits::variables(names.len())?;
        }
    }
    if names.is_empty() {
        return Err(Error::input("it is a zip archive without NumPy arrays, such as .xlsx")
            .advise("unpack it, or save the sheet as CSV"));
    }
    let (place, method) = members[choice.unordered().among(&names)?];
    let member = archive.get_entry(place).map_err(damaged)?;
    let decoder = || -> Box<dyn Read + '_> {
        if method == CompressionMethod::STORE {
            Box::new(member.data())
        } else {
            Box::new(DeflateDecoder::new(member.data()))
        }
    };
    if ![CompressionMethod::STORE, CompressionMethod::DEFLATE].contains(&method) {
        return Err(
            Error::input("it is compressed in a way that NumPy does not use").advise("save it with numpy.savez")
        );
    }
    npy::declared_shape(&limits::start_of(decoder())).map(|shape| limits::count(&shape)).transpose()?;
    let content = limits::inflate(|| member.verifying_reader(decoder()))?;
    if content.starts_with(npy::MAGIC) { npy::read(&content) } else { Err(damaged("a member is not a .npy file")) }
}
