//! MATLAB's `.mat`: level 4, level 5 as `save -v6` and `save -v7` write it, and version 7.3.
//!
//! Axes keep MATLAB's order, as in SciPy, so `mask(y, x)` there is `mask[y, x]` here.

pub(crate) mod hdf5;
pub(crate) mod variables;

use std::cell::OnceCell;
use std::io::Read;

use flate2::read::ZlibDecoder;

use super::element::{ByteOrder, Element};
use super::{Array, Choice, Contents, damaged, limits, truncated};
use crate::Result;
use variables::{NOT_NUMERIC, SPARSE, STRUCT, Summary, Variables, find, listed};

const HEADER_BYTES: usize = 128;
/// Enough of a compressed variable to hold its class, shape and name.
const PREVIEW_BYTES: u64 = 1024;
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
const COMPLEX_FLAG: u32 = 0x800;
pub(super) const SAVE_AS_V7: &str = "save it again with save('-v7', 'name.mat', 'variable')";

pub(super) fn is_level_5(bytes: &[u8]) -> bool {
    bytes.starts_with(b"MATLAB 5.0 MAT-file")
        || matches!(bytes.get(124..128), Some([0, 1, b'I', b'M'] | [1, 0, b'M', b'I']))
}

pub(super) fn is_version_7_3(bytes: &[u8]) -> bool {
    matches!(bytes.get(124..128), Some([0, 2, b'I', b'M'] | [2, 0, b'M', b'I']))
}

/// Level 4 has no signature, so the first variable's header must make sense.
pub(super) fn is_level_4(bytes: &[u8]) -> bool {
    Level4::parse(&mut Cursor { bytes, order: ByteOrder::Little }).is_ok()
}

/// A level 5 file, with no variable unpacked.
struct Level5<'a> {
    order: ByteOrder,
    /// Each with the type and the bytes of its element.
    variables: Variables<(u32, &'a [u8])>,
    notes: Vec<String>,
}

fn level_5(bytes: &[u8]) -> Result<Level5<'_>> {
    let (header, rest) = bytes.split_at_checked(HEADER_BYTES).ok_or_else(truncated)?;
    let order = match header[124..] {
        [0, 1, b'I', b'M'] => ByteOrder::Little,
        [1, 0, b'M', b'I'] => ByteOrder::Big,
        _ => return Err(damaged("its header gives no known version")),
    };
    let mut file = Cursor { bytes: rest, order };
    let (mut variables, mut notes, mut count) = (Vec::new(), Vec::new(), 0);
    while !file.bytes.is_empty() {
        count += 1;
        limits::variables(count)?;
        let (kind, data) = file.element()?;
        let mut preview = Vec::new();
        let start = match kind {
            MATRIX => data,
            COMPRESSED => {
                ZlibDecoder::new(data).take(PREVIEW_BYTES).read_to_end(&mut preview).map_err(damaged)?;
                preview.get(8..).ok_or_else(truncated)?
            }
            _ => return Err(damaged("it holds something other than variables")),
        };
        let mut variable = Cursor { bytes: start, order };
        let summary = variable.summary()?;
        if summary.obstacle == Some(NOT_NUMERIC) {
            notes.extend(variable.text().map(|text| format!("{}: {text}", summary.name)));
        }
        // MATLAB keeps the insides of its objects in a variable without a name.
        if !summary.name.is_empty() {
            variables.push((summary, (kind, data)));
        }
    }
    Ok(Level5 { order, variables, notes })
}

pub(super) fn contents_of_level_5(bytes: &[u8]) -> Result<Contents> {
    level_5(bytes).map(|file| listed(file.variables))
}

pub(super) fn read_level_5(bytes: &[u8], choice: Choice<'_>) -> Result<Array> {
    let Level5 { order, variables, mut notes } = level_5(bytes)?;
    // Only a whole variable is ever compressed, so at most one is unpacked.
    let inflated = OnceCell::new();
    let content = |(kind, mut bytes)| {
        if kind == COMPRESSED {
            let whole = limits::inflate(|| ZlibDecoder::new(bytes))?;
            bytes = inflated.get_or_init(|| whole).get(8..).ok_or_else(truncated)?;
        }
        let mut cursor = Cursor { bytes, order };
        cursor.summary().map(|_| cursor)
    };
    // Beside several arrays, a note could be about any of them.
    if variables.iter().filter(|(summary, _)| summary.is_array()).count() != 1 {
        notes.clear();
    }
    let (summary, place) = find(variables, choice, |place| content(place)?.fields())?;
    limits::count(&summary.shape)?;
    let mut variable = content(place)?;
    let mut array = summary.array(|count| variable.numbers(count))?;
    array.notes.append(&mut notes);
    Ok(array)
}

fn level_4(bytes: &[u8]) -> Result<Variables<(Element, Cursor<'_>)>> {
    let mut file = Cursor { bytes, order: ByteOrder::Little };
    let mut variables = Vec::new();
    while !file.bytes.is_empty() {
        let Level4 { summary, element } = Level4::parse(&mut file)?;
        let factors = summary.shape.iter().copied().chain([element.bytes(), 1 + usize::from(summary.complex)]);
        let length = factors.fold(1, usize::saturating_mul);
        variables.push((summary, (element, Cursor { bytes: file.take(length)?, order: file.order })));
        limits::variables(variables.len())?;
    }
    Ok(variables)
}

pub(super) fn contents_of_level_4(bytes: &[u8]) -> Result<Contents> {
    level_4(bytes).map(listed)
}

pub(super) fn read_level_4(bytes: &[u8], choice: Choice<'_>) -> Result<Array> {
    let (summary, (element, mut data)) = find(level_4(bytes)?, choice, |_| Ok(Vec::new()))?;
    summary.array(|count| element.decode(data.take(count * element.bytes())?, count, data.order))
}

struct Cursor<'a> {
    bytes: &'a [u8],
    order: ByteOrder,
}

impl<'a> Cursor<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.bytes.split_off(..length).ok_or_else(truncated)
    }

    fn word(&mut self) -> Result<u32> {
        Ok(Element::U32.decode(self.take(4)?, 1, self.order)?[0] as u32)
    }

    /// A level 5 data element: its type and its bytes. One of up to four bytes shares a word with its length.
    fn element(&mut self) -> Result<(u32, &'a [u8])> {
        let tag = self.word()?;
        if tag >> 16 != 0 {
            let data = self.take(4)?.get(..(tag >> 16) as usize).ok_or_else(|| damaged("an element is too long"))?;
            return Ok((tag & 0xffff, data));
        }
        let length = self.word()? as usize;
        let data = self.take(length)?;
        if tag != COMPRESSED {
            self.take((length.next_multiple_of(8) - length).min(self.bytes.len()))?;
        }
        Ok((tag, data))
    }

    fn summary(&mut self) -> Result<Summary> {
        const OPAQUE_CLASS: u32 = 17;
        let flags = Cursor { bytes: self.element()?.1, order: self.order }.word()?;
        let class = flags & 0xff;
        let lengths = if class == OPAQUE_CLASS { &[] } else { self.element()?.1 };
        let shape = Element::U32.decode(lengths, (lengths.len() / 4).min(limits::AXES + 1), self.order)?;
        Ok(Summary {
            name: printable(self.element()?.1),
            shape: shape.iter().map(|&length| length as usize).collect(),
            complex: flags & COMPLEX_FLAG != 0,
            obstacle: match class {
                6..=15 => None,
                5 => Some(SPARSE),
                2 if shape.iter().all(|&length| length == 1.0) => Some(STRUCT),
                _ => Some(NOT_NUMERIC),
            },
        })
    }

    /// What follows a struct's summary: the width of its fields' names, those names, and a nameless variable for each.
    fn fields(&mut self) -> Result<Variables<(u32, &'a [u8])>> {
        let width = Cursor { bytes: self.element()?.1, order: self.order }.word()? as usize;
        let names = self.element()?.1.chunks(width.max(1));
        limits::variables(names.len())?;
        let field = |name: &[u8]| {
            let (name, (_, bytes)) = (printable(name.split(|&byte| byte == 0).next().unwrap_or(name)), self.element()?);
            // An empty field may be stored as nothing at all.
            let summary = match bytes {
                [] => Summary { name, shape: vec![0, 0], complex: false, obstacle: None },
                _ => Summary { name, ..Cursor { bytes, order: self.order }.summary()? },
            };
            Ok((summary, (MATRIX, bytes)))
        };
        names.map(field).collect()
    }

    /// What follows the summary of a short string, in UTF-8 or in 16 bits.
    fn text(&mut self) -> Option<String> {
        let text = match self.element().ok().filter(|(_, data)| data.len() as u64 <= PREVIEW_BYTES)? {
            (16, data) => String::from_utf8_lossy(data).into_owned(),
            (4 | 17, data) => {
                let units = Element::U16.decode(data, data.len() / 2, self.order).ok()?;
                String::from_utf16_lossy(&units.iter().map(|&unit| unit as u16).collect::<Vec<_>>())
            }
            _ => return None,
        };
        Some(text.replace(char::is_control, " "))
    }

    /// MATLAB stores numbers in the narrowest type that holds them, whatever their class.
    fn numbers(&mut self, count: usize) -> Result<Vec<f64>> {
        let (kind, data) = self.element()?;
        let element = match kind {
            1 => Element::I8,
            2 => Element::U8,
            3 => Element::I16,
            4 => Element::U16,
            5 => Element::I32,
            6 => Element::U32,
            7 => Element::F32,
            9 => Element::F64,
            12 => Element::I64,
            13 => Element::U64,
            _ => return Err(damaged("its numbers are of an unknown type")),
        };
        if data.len() != count * element.bytes() {
            return Err(damaged("a variable's numbers do not fill its shape"));
        }
        element.decode(data, count, self.order)
    }
}

struct Level4 {
    summary: Summary,
    element: Element,
}

impl Level4 {
    /// The first word's decimal digits give the byte order, nothing, the number type and the kind of matrix.
    fn parse(file: &mut Cursor<'_>) -> Result<Self> {
        file.order = if matches!(file.bytes, [0, 0, 3 | 4, ..]) { ByteOrder::Big } else { ByteOrder::Little };
        let [code, rows, columns, complex, name_length] =
            [file.word()?, file.word()?, file.word()?, file.word()?, file.word()?];
        let code = code.wrapping_sub(if file.order == ByteOrder::Big { 1000 } else { 0 }) as usize;
        let elements = [Element::F64, Element::F32, Element::I32, Element::I16, Element::U16, Element::U8];
        let obstacles = [None, Some(NOT_NUMERIC), Some(SPARSE)];
        match (elements.get(code / 10), obstacles.get(code % 10), complex, file.take(name_length as usize)?) {
            (Some(&element), Some(&obstacle), 0 | 1, [name @ .., 0])
                if name.first().is_some_and(u8::is_ascii_graphic) =>
            {
                let shape = vec![rows as usize, columns as usize];
                Ok(Self { summary: Summary { name: printable(name), shape, complex: complex == 1, obstacle }, element })
            }
            _ => Err(damaged("a variable's header makes no sense")),
        }
    }
}

fn printable(name: &[u8]) -> String {
    name[..name.len().min(200)].escape_ascii().to_string()
}
