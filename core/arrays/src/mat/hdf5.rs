//! MATLAB 7.3, which is HDF5: a variable is a dataset with its axes reversed, and a struct is a group.

use hdf5_pure::{Dataset, Datatype, DatatypeByteOrder, File, Group};

use super::SAVE_AS_V7;
use super::variables::{NOT_NUMERIC, SPARSE, STRUCT, Summary, Variables, find, listed};
use crate::element::{ByteOrder, Element};
use crate::{Array, Choice, Contents, Error, Result, damaged, limits};

const NUMERIC_CLASSES: [&str; 11] =
    ["double", "single", "logical", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"];

pub(crate) fn contents(bytes: Vec<u8>) -> Result<Contents> {
    members(&File::from_bytes(bytes).map_err(unreadable)?.root(), "").map(listed)
}

pub(crate) fn read(bytes: Vec<u8>, choice: Choice<'_>) -> Result<Array> {
    let file = File::from_bytes(bytes).map_err(unreadable)?;
    let fields = |path: String| members(&file.group(&path).map_err(unreadable)?, &format!("{path}/"));
    let (summary, path) = find(members(&file.root(), "")?, choice, fields)?;
    let (dataset, count) = (file.dataset(&path).map_err(unreadable)?, limits::count(&summary.shape)?);
    // A chunk is unpacked whole, however little of it the array uses.
    dataset.chunk_shape().map_err(unreadable)?.map(|chunk| limits::count(&lengths(&chunk))).transpose()?;
    let parts =
        if summary.complex { complex_parts(&dataset, count)? } else { vec![dataset.read_f64().map_err(unreadable)?] };
    let mut parts = parts.into_iter().filter(|part| part.len() == count);
    summary.array(|_| parts.next().ok_or_else(|| damaged("a variable's numbers do not fill its shape")))
}

/// The variables of a group, each with its path. MATLAB's own records have names that start with `#`.
fn members(group: &Group, prefix: &str) -> Result<Variables<String>> {
    // Opening each by its name would search the whole group each time.
    let (datasets, groups) = (group.iter_datasets().map_err(unreadable)?, group.iter_groups().map_err(unreadable)?);
    limits::variables(datasets.len() + groups.len())?;
    let matrix = |name: &str, dataset: Dataset| {
        let (notes, shape) = (dataset.attrs()?, lengths(&dataset.shape()?));
        let class = notes.get("MATLAB_class").and_then(|class| class.as_str());
        Ok(Summary {
            name: name.escape_debug().collect(),
            // An empty array is stored as the list of its lengths.
            shape: if notes.contains_key("MATLAB_empty") { vec![0] } else { shape.into_iter().rev().collect() },
            complex: matches!(dataset.datatype()?, Datatype::Compound { .. }),
            obstacle: class.is_none_or(|class| !NUMERIC_CLASSES.contains(&class)).then_some(NOT_NUMERIC),
        })
    };
    let folder = |name: &str, group: Group| {
        let obstacle = if group.attrs()?.contains_key("MATLAB_sparse") { SPARSE } else { STRUCT };
        Ok(Summary { name: name.escape_debug().collect(), shape: vec![1, 1], complex: false, obstacle: Some(obstacle) })
    };
    let datasets = datasets.filter(|(name, _)| !name.starts_with('#')).map(|(name, it)| (matrix(&name, it), name));
    let groups = groups.filter(|(name, _)| !name.starts_with('#')).map(|(name, it)| (folder(&name, it), name));
    let with_path = |(summary, name): (Result<Summary, hdf5_pure::Error>, String)| {
        Ok((summary.map_err(unreadable)?, format!("{prefix}{name}")))
    };
    datasets.chain(groups).map(with_path).collect()
}

/// MATLAB 7.4 used a layout that the HDF5 reader does not know.
fn unreadable(cause: hdf5_pure::Error) -> Error {
    Error::input(format!("it is damaged, or from an early MATLAB ({cause})")).advise(SAVE_AS_V7)
}

fn lengths(shape: &[u64]) -> Vec<usize> {
    shape.iter().map(|&length| usize::try_from(length).unwrap_or(usize::MAX)).collect()
}

/// A complex number is a record of `real` and `imag`.
fn complex_parts(dataset: &Dataset, count: usize) -> Result<Vec<Vec<f64>>> {
    let unknown = || damaged("its complex numbers are of an unknown type");
    let Datatype::Compound { size: record @ (8 | 16), members } = dataset.datatype().map_err(unreadable)? else {
        return Err(unknown());
    };
    let (records, width) = (dataset.read_raw().map_err(unreadable)?, record as usize / 2);
    let part = |name: &str| {
        let member = members.iter().find(|member| member.name == name).ok_or_else(unknown)?;
        let Datatype::FloatingPoint { size, byte_order, .. } = &member.datatype else { return Err(unknown()) };
        if *size != record / 2 || ![0, width as u64].contains(&member.byte_offset) {
            return Err(unknown());
        }
        let order = if *byte_order == DatatypeByteOrder::BigEndian { ByteOrder::Big } else { ByteOrder::Little };
        let both = if width == 4 { Element::F32 } else { Element::F64 }.decode(&records, 2 * count, order)?;
        Ok(both.into_iter().skip(usize::from(member.byte_offset > 0)).step_by(2).collect())
    };
    Ok(vec![part("real")?, part("imag")?])
}
