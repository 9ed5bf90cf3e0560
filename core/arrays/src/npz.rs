//! NumPy's `.npz`: a zip archive with one `.npy` for each name, stored or deflated.

use std::io::Read;

use flate2::bufread::DeflateDecoder;
use rawzip::{CompressionMethod, ZipArchive, ZipArchiveEntryWayfinder, ZipSliceArchive};

use crate::{Array, Choice, Contents, Error, Result, damaged, limits, npy};

pub(crate) const MAGIC: &[u8] = b"PK\x03\x04";
/// Enough of a member for its header and a line of text.
const PREVIEW_BYTES: u64 = 1024;

/// Each array's name, how to unpack it, and its first bytes.
#[derive(Default)]
struct Index {
    names: Vec<String>,
    members: Vec<(ZipArchiveEntryWayfinder, CompressionMethod)>,
    starts: Vec<Vec<u8>>,
}

impl Index {
    fn of(archive: &ZipSliceArchive<&[u8]>) -> Result<Self> {
        let (mut entries, mut index) = (archive.entries(), Self::default());
        while let Some(entry) = entries.next_entry().map_err(damaged)? {
            if let Some(name) = entry.file_path().as_ref().strip_suffix(b".npy") {
                index.names.push(String::from_utf8_lossy(name).replace(char::is_control, " "));
                index.members.push((entry.wayfinder(), entry.compression_method()));
                limits::variables(index.names.len())?;
            }
        }
        if index.names.is_empty() {
            return Err(Error::input("it is a zip archive without NumPy arrays, such as .xlsx")
                .advise("unpack it, or save the sheet as CSV"));
        }
        let start_of = |&(place, method): &(_, CompressionMethod)| {
            let mut start = Vec::new();
            // A member that is damaged is no array here, and says so if it is asked for.
            if let Ok(member) = archive.get_entry(place) {
                let _ = unpacked(member.data(), method).take(PREVIEW_BYTES).read_to_end(&mut start);
            }
            start
        };
        index.starts = index.members.iter().map(start_of).collect();
        Ok(index)
    }
}

pub(crate) fn contents(bytes: &[u8]) -> Result<Contents> {
    let Index { names, starts, .. } = Index::of(&ZipArchive::from_slice(bytes).map_err(damaged)?)?;
    Ok(names.into_iter().zip(starts.iter().map(|start| npy::declared_shape(start).unwrap_or_default())).collect())
}

pub(crate) fn read(bytes: &[u8], choice: Choice<'_>) -> Result<Array> {
    let archive = ZipArchive::from_slice(bytes).map_err(damaged)?;
    let Index { names, members, starts } = Index::of(&archive)?;
    // Without a name, notes and single numbers saved beside an array do not count.
    let arrays: Vec<usize> = (0..names.len()).filter(|&index| npy::is_array(&starts[index])).collect();
    let index = if matches!(choice, Choice::Named(_)) || arrays.is_empty() {
        choice.unordered().among(&names)?
    } else {
        arrays[choice.unordered().among(&arrays.iter().map(|&index| names[index].clone()).collect::<Vec<_>>())?]
    };
    // Beside several arrays, a note could be about any of them.
    let note = |(name, start): (&String, &Vec<u8>)| Some(format!("{name}: {}", npy::text(start)?));
    let notes = names.iter().zip(&starts).filter(|_| arrays.len() == 1).filter_map(note);
    let notes = notes.chain([names[index].clone()]).collect();

    let (place, method) = members[index];
    let member = archive.get_entry(place).map_err(damaged)?;
    let decoder = || unpacked(member.data(), method);
    if ![CompressionMethod::STORE, CompressionMethod::DEFLATE].contains(&method) {
        return Err(
            Error::input("it is compressed in a way that NumPy does not use").advise("save it with numpy.savez")
        );
    }
    npy::declared_shape(&limits::start_of(decoder())).map(|shape| limits::count(&shape)).transpose()?;
    let content = limits::inflate(|| member.verifying_reader(decoder()))?;
    if !content.starts_with(npy::MAGIC) {
        return Err(damaged("a member is not a .npy file"));
    }
    Ok(Array { notes, ..npy::read(&content)? })
}

fn unpacked(data: &[u8], method: CompressionMethod) -> Box<dyn Read + '_> {
    if method == CompressionMethod::STORE { Box::new(data) } else { Box::new(DeflateDecoder::new(data)) }
}
