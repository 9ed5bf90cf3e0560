//! NumPy's `.npy`, versions 1 to 3: a Python dictionary that describes the array, then its bytes.

use super::element::{ByteOrder, Element, row_major};
use super::{Array, damaged, limits, truncated};
use crate::{Error, Result};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";

pub(super) fn read(bytes: &[u8]) -> Result<Array> {
    let (header, data) = header_and_data(bytes)?;
    let (element, order, parts) = number_type(entry(header, "descr")?)?;
    let shape = shape(entry(header, "shape")?).ok_or_else(|| damaged("its shape makes no sense"))?;
    let by_columns = match entry(header, "fortran_order")? {
        value if value.starts_with("True") => true,
        value if value.starts_with("False") => false,
        _ => return Err(damaged("its order makes no sense")),
    };
    let count = limits::count(&shape)? * parts;
    if data.len() > count * element.bytes() {
        return Err(Error::input("it holds more than its first array").advise("save each array in a file of its own"));
    }
    let numbers = element.decode(data, count, order)?;
    let arrange = |values: Vec<f64>| if by_columns { row_major(&shape, &values) } else { values };
    let part = |first: usize| arrange(numbers.iter().skip(first).step_by(2).copied().collect());
    let (values, imaginary) = if parts == 2 { (part(0), Some(part(1))) } else { (arrange(numbers), None) };
    Ok(Array { imaginary, ..Array::new(shape, values) })
}

/// The shape that the start of a file declares, if that is a `.npy` file.
pub(super) fn declared_shape(start: &[u8]) -> Option<Vec<usize>> {
    let (header, _) = start.starts_with(MAGIC).then(|| header_and_data(start))?.ok()?;
    shape(entry(header, "shape").ok()?)
}

/// Whether the start of a file declares more than one number.
pub(super) fn is_array(start: &[u8]) -> bool {
    let is_numbers = || entry(header_and_data(start)?.0, "descr").and_then(number_type);
    declared_shape(start).is_some_and(|shape| shape.iter().any(|&length| length > 1)) && is_numbers().is_ok()
}

/// The start of the text in a file that holds a string.
pub(super) fn text(start: &[u8]) -> Option<String> {
    let (header, data) = start.starts_with(MAGIC).then(|| header_and_data(start))?.ok()?;
    let text: String = match entry(header, "descr").ok()?.get(1..3)? {
        "<U" => data.as_chunks().0.iter().filter_map(|&word| char::from_u32(u32::from_le_bytes(word))).collect(),
        "|S" => String::from_utf8_lossy(data).into_owned(),
        _ => return None,
    };
    Some(text.replace(char::is_control, " "))
}

fn header_and_data(bytes: &[u8]) -> Result<(&str, &[u8])> {
    let (header_length, rest) = match &bytes[MAGIC.len()..] {
        [1, _, a, b, rest @ ..] => (u32::from_le_bytes([*a, *b, 0, 0]), rest),
        [2 | 3, _, a, b, c, d, rest @ ..] => (u32::from_le_bytes([*a, *b, *c, *d]), rest),
        [major @ (0 | 4..), ..] => {
            return Err(Error::input(format!("it is a .npy file of version {major}, and only 1 to 3 can be read"))
                .advise("save it with numpy.lib.format.write_array(file, array, version=(1, 0))"));
        }
        _ => return Err(truncated()),
    };
    let (header, data) = rest.split_at_checked(header_length as usize).ok_or_else(truncated)?;
    Ok((str::from_utf8(header).map_err(|_| damaged("its header is not text"))?, data))
}

/// The header from the start of this key's value.
fn entry<'a>(header: &'a str, key: &str) -> Result<&'a str> {
    let value = header.split_once(key).and_then(|(_, rest)| rest.split_once(':'));
    value.map(|(_, value)| value.trim_start()).ok_or_else(|| damaged(format_args!("its header has no {key}")))
}

/// Python 2 wrote large lengths as `256L`.
fn shape(value: &str) -> Option<Vec<usize>> {
    let lengths = value.strip_prefix('(')?.split_once(')')?.0.split(',').map(str::trim);
    lengths
        .filter(|length| !length.is_empty())
        .take(limits::AXES + 1)
        .map(|length| length.trim_end_matches('L').parse().ok())
        .collect()
}

/// A description such as `'<f8'` as its element, its byte order and the elements in one value.
fn number_type(value: &str) -> Result<(Element, ByteOrder, usize)> {
    let name = value.strip_prefix(['\'', '"']).and_then(|rest| rest.split(['\'', '"']).next()).unwrap_or_default();
    let order = if name.starts_with('>') { ByteOrder::Big } else { ByteOrder::Little };
    let (element, parts) = match name.trim_start_matches(['<', '>', '|', '=']) {
        "b1" | "u1" => (Element::U8, 1),
        "i1" => (Element::I8, 1),
        "u2" => (Element::U16, 1),
        "i2" => (Element::I16, 1),
        "u4" => (Element::U32, 1),
        "i4" => (Element::I32, 1),
        "u8" => (Element::U64, 1),
        "i8" => (Element::I64, 1),
        "f2" => (Element::F16, 1),
        "f4" => (Element::F32, 1),
        "f8" => (Element::F64, 1),
        "c8" => (Element::F32, 2),
        "c16" => (Element::F64, 2),
        "f12" | "f16" | "c24" | "c32" => {
            return Err(Error::input(
                "it holds long doubles, whose bits mean different numbers on different computers",
            )
            .advise("save array.astype(float), or array.astype(complex)"));
        }
        _ => {
            return Err(Error::input("it holds objects, text, dates or records, not plain numbers")
                .advise("save numpy.asarray(array, dtype=float)"));
        }
    };
    Ok((element, order, parts))
}
