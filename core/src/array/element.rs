//! The binary number types that the formats share.

use super::truncated;
use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Element {
    U8,
    I16,
    I32,
    I64,
    F32,
    F64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ByteOrder {
    Big,
}

impl Element {
    /// The first `count` numbers in `bytes`.
    pub(super) fn decode(self, bytes: &[u8], count: usize, order: ByteOrder) -> Result<Vec<f64>> {
        macro_rules! decode {
            ($number:ty) => {{
                let words = bytes.as_chunks().0.get(..count).ok_or_else(truncated)?.iter();
                match order {
                    ByteOrder::Big => words.map(|word| <$number>::from_be_bytes(*word) as f64).collect(),
                }
            }};
        }
        Ok(match self {
            Self::U8 => decode!(u8),
            Self::I16 => decode!(i16),
            Self::I32 => decode!(i32),
            Self::I64 => decode!(i64),
            Self::F32 => decode!(f32),
            Self::F64 => decode!(f64),
        })
    }
}
