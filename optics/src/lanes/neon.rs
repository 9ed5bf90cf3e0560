//! The unit of 64-bit ARM: Neon, which has the lanes in two registers.

use std::arch::aarch64::{float32x4_t, float64x2_t};

pub(crate) use pulp::aarch64::Neon as Wide;
use pulp::cast;

use super::{LANES, Lanes, Real, Streaming, Unit};

/// One instruction on each of the two registers.
macro_rules! both {
    ($unit:ident.$instruction:ident($($pair:expr),*)) => {
        [$unit.neon.$instruction($($pair[0]),*), $unit.neon.$instruction($($pair[1]),*)]
    };
}

macro_rules! wide {
    ($real:ty, $half:ty, $splat:ident, $add:ident, $sub:ident, $mul:ident, $add_mul:ident, $negate:ident) => {
        unit! { Wide, $real, [$half; 2], self,
            pack(values: <$real as Real>::Array) -> Self::Register = cast(values);
            unpack(values: Self::Register) -> <$real as Real>::Array = cast(values);
            repeat(value: $real) -> Self::Register = [self.neon.$splat(value); 2];
            sum(a: Self::Register, b: Self::Register) -> Self::Register = both!(self.$add(a, b));
            difference(a: Self::Register, b: Self::Register) -> Self::Register = both!(self.$sub(a, b));
            product(a: Self::Register, b: Self::Register) -> Self::Register = both!(self.$mul(a, b));
            product_plus(a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register =
                both!(self.$add_mul(c, a, b));
            product_minus(a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register =
                Unit::<$real>::product_plus(self, a, b, both!(self.$negate(c)));
        }
    };
}
wide!(f32, float32x4_t, vdupq_n_f32, vaddq_f32, vsubq_f32, vmulq_f32, vfmaq_f32, vnegq_f32);
wide!(f64, float64x2_t, vdupq_n_f64, vaddq_f64, vsubq_f64, vmulq_f64, vfmaq_f64, vnegq_f64);

impl Streaming for Wide {
    #[inline(always)]
    fn widened_plus(self, sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4] {
        let (neon, weights) = (self.neon, cast(weights));
        let weights = [neon.vcvt_f64_f32(neon.vget_low_f32(weights)), neon.vcvt_high_f64_f32(weights)];
        cast(Unit::<f64>::product_plus(self, weights, [neon.vdupq_n_f64(scale); 2], cast(sums)))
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
