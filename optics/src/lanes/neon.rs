//! The unit of 64-bit ARM: Neon, which has each part in two registers.

use std::arch::aarch64::{float32x4_t, float64x2_t};

use pulp::aarch64::Neon;
use pulp::cast;

use super::split::Split;
use super::{LANES, Lanes, Real, Streaming};

/// One instruction on each of the two registers.
macro_rules! both {
    ($unit:ident.$instruction:ident($($pair:expr),*)) => {
        [$unit.neon.$instruction($($pair[0]),*), $unit.neon.$instruction($($pair[1]),*)]
    };
}

macro_rules! split {
    ($real:ty, $half:ty, $splat:ident, $add:ident, $sub:ident, $mul:ident, $add_mul:ident) => {
        impl Split<$real> for Neon {
            type Part = [$half; 2];
            inlined! { self,
                read(values: <$real as Real>::Array) -> Self::Part = cast(values);
                write(values: Self::Part) -> <$real as Real>::Array = cast(values);
                splat(value: $real) -> Self::Part = [self.neon.$splat(value); 2];
                add(a: Self::Part, b: Self::Part) -> Self::Part = both!(self.$add(a, b));
                subtract(a: Self::Part, b: Self::Part) -> Self::Part = both!(self.$sub(a, b));
                multiply(a: Self::Part, b: Self::Part) -> Self::Part = both!(self.$mul(a, b));
                multiply_add(a: Self::Part, b: Self::Part, c: Self::Part) -> Self::Part = both!(self.$add_mul(c, a, b));
            }
        }
    };
}
split!(f32, float32x4_t, vdupq_n_f32, vaddq_f32, vsubq_f32, vmulq_f32, vfmaq_f32);
split!(f64, float64x2_t, vdupq_n_f64, vaddq_f64, vsubq_f64, vmulq_f64, vfmaq_f64);

impl Streaming for Neon {
    #[inline(always)]
    fn widened_plus(self, sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4] {
        let (neon, weights) = (self.neon, cast(weights));
        let weights = [neon.vcvt_f64_f32(neon.vget_low_f32(weights)), neon.vcvt_high_f64_f32(weights)];
        cast(Split::<f64>::multiply_add(self, weights, [neon.vdupq_n_f64(scale); 2], cast(sums)))
    }

    /// Stable Rust has no such hint for ARM.
    #[inline(always)]
    fn fetch(self, _: *const f32) {}

    #[inline(always)]
    fn transpose(self, block: &[Lanes; LANES], turned: &mut [Lanes; LANES]) {
        let neon = self.neon;
        for is_real in [true, false] {
            // Each of the four squares of four by four is transposed in two rounds of shuffles.
            for (down, across) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                let mut rows = [neon.vdupq_n_f32(0.0); 4];
                for (row, lanes) in rows.iter_mut().zip(&block[4 * down..]) {
                    *row = cast(if is_real { &lanes.re } else { &lanes.im }.as_chunks::<4>().0[across]);
                }
                let [a, b, c, d] = rows;
                let (low, high) = (neon.vzip1q_f32(a, c), neon.vzip2q_f32(a, c));
                let (other_low, other_high) = (neon.vzip1q_f32(b, d), neon.vzip2q_f32(b, d));
                let columns = [
                    neon.vzip1q_f32(low, other_low),
                    neon.vzip2q_f32(low, other_low),
                    neon.vzip1q_f32(high, other_high),
                    neon.vzip2q_f32(high, other_high),
                ];
                for (lanes, column) in turned[4 * across..].iter_mut().zip(columns) {
                    let part = if is_real { &mut lanes.re } else { &mut lanes.im };
                    part.as_chunks_mut::<4>().0[down] = cast(column);
                }
            }
        }
    }
}
