//! Writing images as FITS, straight from the caller's memory.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;

use fitsio_pure::header::{self, serialize_header};
use fitsio_pure::value::Value;

use super::{BLOCK, Card};
use crate::describe;
use crate::{Error, Result};

/// Bytes converted and written at a time: few system calls, and still within the cache.
const CHUNK_BYTES: usize = 1 << 18;

/// One image to write, with its header cards. It borrows its values.
pub struct Image<'a> {
    shape: Vec<usize>,
    values: Values<'a>,
    cards: Vec<(String, Card)>,
}

enum Values<'a> {
    Double(&'a [f64]),
    Single(&'a [f32]),
}

impl<'a> Image<'a> {
    /// A double-precision image whose `shape` is in NumPy's order. An empty shape with no values is a bare header.
    pub fn new(shape: &[usize], values: &'a [f64]) -> Self {
        Self { shape: shape.to_vec(), values: Values::Double(values), cards: Vec::new() }
    }

    /// A single-precision image.
    pub fn single(shape: &[usize], values: &'a [f32]) -> Self {
        Self { values: Values::Single(values), ..Self::new(shape, &[]) }
    }

    /// Names the extension.
    #[must_use]
    pub fn named(self, name: &str) -> Self {
        self.card("EXTNAME", name)
    }

    /// Adds a header card. A keyword has at most eight capitals, digits, hyphens and underscores.
    #[must_use]
    pub fn card(mut self, keyword: &str, value: impl Into<Card>) -> Self {
        self.cards.push((keyword.to_owned(), value.into()));
        self
    }

    fn header(&self, primary: bool) -> io::Result<Vec<u8>> {
        let whole = |keyword: &str, value: i64| (keyword.to_owned(), Value::Integer(value));
        let mut cards = vec![
            if primary {
                ("SIMPLE".into(), Value::Logical(true))
            } else {
                ("XTENSION".into(), Value::String("IMAGE".into()))
            },
            whole("BITPIX", -8 * self.bytes_per_value() as i64),
            whole("NAXIS", self.shape.len() as i64),
        ];
        cards.extend(
            self.shape.iter().rev().zip(1..).map(|(&length, axis)| whole(&format!("NAXIS{axis}"), length as i64)),
        );
        if primary {
            cards.push(("EXTEND".into(), Value::Logical(true)));
        } else {
            cards.extend([whole("PCOUNT", 0), whole("GCOUNT", 1)]);
        }
        cards.extend(self.cards.iter().map(|(keyword, card)| {
            let value = match card {
                Card::Logical(value) => Value::Logical(*value),
                Card::Integer(value) => Value::Integer(*value),
                Card::Real(value) if value.is_finite() => Value::Float(*value),
                Card::Real(_) => Value::Undefined,
                Card::Text(text) => Value::String(escaped(text)),
            };
            (keyword.clone(), value)
        }));
        let card = |(keyword, value): (String, Value)| {
            header::Card::new(&keyword, value)
                .map_err(|_| io::Error::other(format!("{keyword:?} is not a FITS keyword")))
        };
        let cards = cards.into_iter().map(card).collect::<io::Result<Vec<_>>>()?;
        serialize_header(&cards).map_err(|cause| io::Error::other(cause.to_string()))
    }

    fn bytes_per_value(&self) -> usize {
        if matches!(self.values, Values::Double(_)) { 8 } else { 4 }
    }

    fn write(&self, writer: &mut impl Write, primary: bool) -> io::Result<()> {
        let count = if self.shape.is_empty() { 0 } else { self.shape.iter().product() };
        let given = match &self.values {
            Values::Double(values) => values.len(),
            Values::Single(values) => values.len(),
        };
        if given != count {
            return Err(io::Error::other(format!("{given} values do not fill an image of {}", describe(&self.shape))));
        }
        writer.write_all(&self.header(primary)?)?;
        match &self.values {
            Values::Double(values) => write_words(writer, values, f64::to_be_bytes)?,
            Values::Single(values) => write_words(writer, values, f32::to_be_bytes)?,
        }
        let length = count * self.bytes_per_value();
        writer.write_all(&[0; BLOCK][..length.next_multiple_of(BLOCK) - length])
    }
}

/// Writes a FITS file whose primary image is the first of `images`. The file appears whole or not at all, and an
/// older one stays until then.
pub fn write_fits(path: impl AsRef<Path>, images: &[Image<'_>]) -> Result<()> {
    let path = path.as_ref();
    let write = |file: &mut File| write_fits_to(BufWriter::with_capacity(CHUNK_BYTES, file), images);
    // Renaming would replace a link, a pipe or a device instead of writing through it.
    let outcome = if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        File::create(path).and_then(|mut file| write(&mut file))
    } else {
        crate::replace(&fs::canonicalize(path).unwrap_or_else(|_| path.to_owned()), write)
    };
    outcome.map_err(|cause| Error::storage(path, cause))
}

/// Writes the bytes of a FITS file and flushes them, for a caller that looks after the file itself.
pub fn write_fits_to(mut writer: impl Write, images: &[Image<'_>]) -> io::Result<()> {
    for (number, image) in images.iter().enumerate() {
        image.write(&mut writer, number == 0)?;
    }
    writer.flush()
}

fn write_words<T: Copy, const N: usize>(
    writer: &mut impl Write,
    values: &[T],
    word: impl Fn(T) -> [u8; N],
) -> io::Result<()> {
    let mut words = Vec::new();
    for chunk in values.chunks(CHUNK_BYTES / N) {
        words.clear();
        words.extend(chunk.iter().map(|&value| word(value)));
        writer.write_all(words.as_flattened())?;
    }
    Ok(())
}

/// Keeps text within printable ASCII. A final ampersand would mean that the next card continues it.
fn escaped(text: &str) -> String {
    let mut escaped = String::new();
    for (index, character) in text.char_indices() {
        if (' '..='~').contains(&character) && !(character == '&' && text[index + 1..].trim_end().is_empty()) {
            escaped.push(character);
        } else {
            escaped.extend(character.escape_unicode());
        }
    }
    escaped
}
