//! Array files: one reader for every format, and the FITS writer.
//!
//! [`read`] knows a file by its content, whatever its suffix. Where a file holds several arrays, a name in square
//! brackets after the path chooses one: `pupil.fits[SCI]`, `masks.npz[ripple]`, `run.mat[out.dm1.V]`. Shapes are in NumPy's order, so the
//! last axis varies fastest and is FITS's `NAXIS1`.
//!
//! [`Array::in_unit`] converts from the unit that a file states in its header, its headings or its notes, or that the
//! brackets give: `figure.npy[in m]`.

mod conversion;
mod curve;
mod doubt;
mod element;
mod encoding;
mod fits;
mod heading;
mod limits;
mod mat;
mod npy;
mod npz;
mod remarks;
mod rename;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod unit;

pub use curve::Ordinate;
pub use doubt::{doubt, on_trust};
pub use encoding::{decode_text, read_text};
pub use fits::{Card, Image, write_fits, write_fits_to};
pub use limits::with_most_values;
pub use rename::{DRAFT_SUFFIX, rename, replace};
pub use source::{contents, read, read_all, read_complex, read_first, read_fits_bytes, split_selector};

use darkhole_error::{Error, Result};

/// The name and the shape of each array in a file.
pub type Contents = Vec<(String, Vec<usize>)>;

/// The numbers of a file, with their shape, their FITS header and where they came from.
#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    shape: Vec<usize>,
    values: Vec<f64>,
    /// The imaginary parts, until [`read_complex`] takes them.
    imaginary: Option<Vec<f64>>,
    cards: Vec<(String, Card)>,
    /// A table's column headings, or none.
    headings: Vec<String>,
    /// The other words that it came with: titles, comments, a footer, its name in an archive.
    notes: Vec<String>,
    remarks: Box<remarks::Remarks>,
    origin: String,
}

impl Array {
    /// The caller has checked that `values` fills `shape`.
    fn new(shape: Vec<usize>, values: Vec<f64>) -> Self {
        let (cards, headings, notes, remarks, origin) = Default::default();
        Self { shape, values, imaginary: None, cards, headings, notes, remarks, origin }
    }

    /// The length of each axis, slowest first.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The values, row by row. Blank pixels are NaN.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// Gives up the values without a copy.
    pub fn into_values(self) -> Vec<f64> {
        self.values
    }

    /// The same array with each value changed.
    #[must_use]
    pub fn map(mut self, change: impl Fn(f64) -> f64) -> Self {
        self.values.iter_mut().for_each(|value| *value = change(*value));
        self
    }

    /// The file that this came from, for messages.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// The name of the FITS extension.
    pub fn name(&self) -> Option<&str> {
        self.text("EXTNAME")
    }

    /// A FITS header card. An extension inherits the cards of an empty primary header.
    pub fn card(&self, keyword: &str) -> Option<&Card> {
        self.cards.iter().find(|(name, _)| name.eq_ignore_ascii_case(keyword)).map(|(_, card)| card)
    }

    /// The number in a FITS header card, such as `P2PD_M`, also where it was written as text.
    pub fn number(&self, keyword: &str) -> Option<f64> {
        match self.card(keyword)? {
            Card::Integer(value) => Some(*value as f64),
            Card::Real(value) => Some(*value),
            Card::Text(text) => text.trim().parse().ok(),
            Card::Logical(_) => None,
        }
    }

    /// The text in a FITS header card.
    pub fn text(&self, keyword: &str) -> Option<&str> {
        match self.card(keyword)? {
            Card::Text(text) => Some(text),
            _ => None,
        }
    }

    /// Drops the axes of length one.
    #[must_use]
    pub fn squeezed(mut self) -> Self {
        self.shape.retain(|&length| length != 1);
        self
    }

    /// Insists on two axes, apart from any of length one. The shape is then `[height, width]`.
    pub fn two_dimensional(self) -> Result<Self> {
        let found = describe(&self.shape);
        let array = if self.shape.len() == 2 { self } else { self.squeezed() };
        if array.shape.len() != 2 {
            return Err(Error::input(format!("{} holds {found} values, which is not one image", array.origin))
                .advise("save a single two-dimensional array"));
        }
        Ok(array)
    }

    /// Insists on `shape`, apart from axes of length one on either side.
    pub fn with_shape(mut self, shape: &[usize]) -> Result<Self> {
        let long = |shape: &[usize]| shape.iter().copied().filter(|&length| length != 1).collect::<Vec<_>>();
        let (found, wanted) = (long(&self.shape), long(shape));
        if found != wanted {
            let advice = if found.iter().rev().eq(&wanted) {
                "its axes are in the opposite order: transpose it"
            } else {
                "check that it is the right file; shapes give rows before columns"
            };
            let (origin, found, wanted) = (&self.origin, describe(&self.shape), describe(shape));
            return Err(
                Error::input(format!("{origin} holds {found} values, where {wanted} are needed")).advise(advice)
            );
        }
        self.shape = shape.to_vec();
        Ok(self)
    }

    /// Insists that no value is blank, NaN or infinite.
    pub fn finite(self) -> Result<Self> {
        let Some(first) = self.values.iter().position(|value| !value.is_finite()) else { return Ok(self) };
        let mut rest = first;
        let mut index = vec![0; self.shape.len()];
        for (place, length) in index.iter_mut().zip(&self.shape).rev() {
            (*place, rest) = (rest % length, rest / length);
        }
        let count = self.values.iter().filter(|value| !value.is_finite()).count();
        Err(Error::input(format!(
            "{} has blank or non-finite values ({count} in all, the first at {index:?}, counting from 0)",
            self.origin
        ))
        .advise("replace them with numbers"))
    }
}

/// A shape as messages give it, such as `32 x 32`.
fn describe(shape: &[usize]) -> String {
    if shape.is_empty() {
        return "1".to_owned();
    }
    shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" x ")
}

/// A file that ends too soon.
fn truncated() -> Error {
    Error::input("it is truncated").advise("copy or save it again")
}

/// A file whose structure makes no sense.
fn damaged(detail: impl std::fmt::Display) -> Error {
    Error::input(format!("it is damaged ({detail})")).advise("copy or save it again")
}

/// Which of the arrays in a file is wanted.
#[derive(Clone, Copy)]
enum Choice<'a> {
    /// The only one, or a FITS file's primary image.
    Obvious,
    First,
    Named(&'a str),
}

impl Choice<'_> {
    /// For a format whose arrays have no order that their author chose, so that none is the first.
    fn unordered(self) -> Self {
        if matches!(self, Self::First) { Self::Obvious } else { self }
    }

    /// For a format that holds one array without a name.
    fn unnamed(self) -> Result<()> {
        match self {
            Self::Named(name) => {
                Err(Error::input(format!("it has no array named {name}, since its one array has no name"))
                    .advise(format!("leave out [{name}]")))
            }
            Self::Obvious | Self::First => Ok(()),
        }
    }

    /// The index into `names` of the wanted array. An exact name wins over one in another letter case.
    fn among(self, names: &[String]) -> Result<usize> {
        let list = || names.iter().take(20).map(String::as_str).collect::<Vec<_>>().join(", ");
        match self {
            _ if names.is_empty() => {
                Err(Error::input("it holds no array of numbers").advise("save the data as an image or a plain matrix"))
            }
            Self::First => Ok(0),
            Self::Obvious if names.len() == 1 => Ok(0),
            Self::Obvious => Err(Error::input(format!("it holds several arrays: {}", list()))
                .advise(format!("choose one by adding its name to the path, as in [{}]", names[0]))),
            Self::Named(wanted) => {
                let matching = |same: fn(&str, &str) -> bool| {
                    (0..names.len()).filter(|&index| same(&names[index], wanted)).collect::<Vec<_>>()
                };
                let exact = matching(|name, wanted| name == wanted);
                match if exact.is_empty() { matching(str::eq_ignore_ascii_case) } else { exact }[..] {
                    [index] => Ok(index),
                    [] => Err(Error::input(format!("it has no array named {wanted}"))
                        .advise(format!("choose one of {}", list()))),
                    _ => Err(Error::input(format!("it has several arrays named {wanted}"))
                        .advise("rename one, or choose a FITS extension by its number, as in [2]")),
                }
            }
        }
    }
}
