//! FITS. `fitsio-pure` parses and formats cards and decompresses tiles; none of its types leave this module.

mod read;
mod tiles;
mod write;

use fitsio_pure::header;
use fitsio_pure::value::Value;

pub(super) use read::{contents, declared_shape, read, read_all};
pub use write::{Image, write_fits, write_fits_to};

const BLOCK: usize = 2880;
const CARD: usize = 80;

/// The value of a FITS header card.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Card {
    /// `T` or `F`.
    Logical(bool),
    /// A whole number.
    Integer(i64),
    /// Any other number. One that is not finite is written as an undefined value.
    Real(f64),
    /// Text of any length. FITS allows only printable ASCII, so other characters are written as `\u{e9}`.
    Text(String),
}

macro_rules! card_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Card {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

card_from!(bool => Logical, i32 => Integer, i64 => Integer, f64 => Real, &str => Text, String => Text);

impl From<usize> for Card {
    fn from(value: usize) -> Self {
        i64::try_from(value).map_or(Self::Real(value as f64), Self::Integer)
    }
}

/// The value of the first card with this keyword.
fn value<'a>(cards: &'a [header::Card], keyword: &str) -> Option<&'a Value> {
    cards.iter().find(|card| card.keyword_str() == keyword)?.value.as_ref()
}
