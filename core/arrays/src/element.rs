//! The binary number types and memory layouts that the formats share.

use super::truncated;
use crate::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Element {
    U8,
    I8,
    U16,
    I16,
    U32,
    I32,
    U64,
    I64,
    F16,
    F32,
    F64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ByteOrder {
    Big,
    Little,
}

impl Element {
    pub(super) fn bytes(self) -> usize {
        match self {
            Self::U8 | Self::I8 => 1,
            Self::U16 | Self::I16 | Self::F16 => 2,
            Self::U32 | Self::I32 | Self::F32 => 4,
            Self::U64 | Self::I64 | Self::F64 => 8,
        }
    }

    /// The first `count` numbers in `bytes`.
    pub(super) fn decode(self, bytes: &[u8], count: usize, order: ByteOrder) -> Result<Vec<f64>> {
        macro_rules! decode {
            ($number:ty) => {
                decode!($number, |number| number as f64)
            };
            ($number:ty, $widen:expr) => {{
                let words = bytes.as_chunks().0.get(..count).ok_or_else(truncated)?.iter().copied();
                match order {
                    ByteOrder::Big => words.map(<$number>::from_be_bytes).map($widen).collect(),
                    ByteOrder::Little => words.map(<$number>::from_le_bytes).map($widen).collect(),
                }
            }};
        }
        Ok(match self {
            Self::U8 => decode!(u8),
            Self::I8 => decode!(i8),
            Self::U16 => decode!(u16),
            Self::I16 => decode!(i16),
            Self::U32 => decode!(u32),
            Self::I32 => decode!(i32),
            Self::U64 => decode!(u64),
            Self::I64 => decode!(i64),
            Self::F16 => decode!(u16, half_precision),
            Self::F32 => decode!(f32),
            Self::F64 => decode!(f64, |number| number),
        })
    }
}

fn half_precision(bits: u16) -> f64 {
    let fraction = f64::from(bits & 0x3ff) / 1024.0;
    let magnitude = match (bits >> 10) & 0x1f {
        0 => fraction * 2_f64.powi(-14),
        31 if fraction == 0.0 => f64::INFINITY,
        31 => f64::NAN,
        exponent => (1.0 + fraction) * 2_f64.powi(i32::from(exponent) - 15),
    };
    if bits >> 15 == 1 { -magnitude } else { magnitude }
}

/// Reorders values whose first axis varies fastest, as in Fortran and MATLAB, so that the last does.
pub(super) fn row_major(shape: &[usize], values: &[f64]) -> Vec<f64> {
    let strides: Vec<usize> = (0..shape.len()).map(|axis| shape[..axis].iter().product()).collect();
    let (mut index, mut source) = (vec![0; shape.len()], 0);
    let mut reordered = Vec::with_capacity(values.len());
    while reordered.len() < values.len() {
        reordered.push(values[source]);
        for axis in (0..shape.len()).rev() {
            index[axis] += 1;
            source += strides[axis];
            if index[axis] < shape[axis] {
                break;
            }
            index[axis] = 0;
            source -= strides[axis] * shape[axis];
        }
    }
    reordered
}
