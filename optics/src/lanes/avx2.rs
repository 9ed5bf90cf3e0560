//! The unit of most x86-64 processors: AVX2 with fused multiply-add.

use pulp::x86::V3;

use super::split::Split;
use super::{LANES, Lanes, Real, Streaming};

macro_rules! split {
    ($real:ty, $part:ty, $splat:ident, $add:ident, $sub:ident, $mul:ident, $mul_add:ident) => {
        impl Split<$real> for V3 {
            type Part = $part;
            inlined! { self,
                read(values: <$real as Real>::Array) -> $part = pulp::cast(values);
                write(values: $part) -> <$real as Real>::Array = pulp::cast(values);
                splat(value: $real) -> $part = self.$splat(value);
                add(a: $part, b: $part) -> $part = self.$add(a, b);
                subtract(a: $part, b: $part) -> $part = self.$sub(a, b);
                multiply(a: $part, b: $part) -> $part = self.$mul(a, b);
                multiply_add(a: $part, b: $part, c: $part) -> $part = self.$mul_add(a, b, c);
            }
        }
    };
}
split!(f32, pulp::f32x8, splat_f32x8, add_f32x8, sub_f32x8, mul_f32x8, mul_add_f32x8);
split!(f64, pulp::f64x4, splat_f64x4, add_f64x4, sub_f64x4, mul_f64x4, mul_add_f64x4);

impl Streaming for V3 {
    #[inline(always)]
    fn widened_plus(self, sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4] {
        let weights = self.convert_f32x4_to_f64x4(pulp::cast(weights));
        pulp::cast(self.mul_add_f64x4(weights, self.splat_f64x4(scale), pulp::cast(sums)))
    }

    #[inline(always)]
    fn fetch(self, address: *const f32) {
        self.sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }

    #[inline(always)]
    fn transpose(self, block: &[Lanes; LANES], turned: &mut [Lanes; LANES]) {
        let avx = self.avx;
        for is_real in [true, false] {
            for half in [0, 4] {
                // Each 128 bits hold a square of four by four, which is transposed in two rounds of shuffles.
                let mut rows = [avx._mm256_setzero_ps(); 4];
                for (index, row) in rows.iter_mut().enumerate() {
                    let (near, far) = (&block[index], &block[index + 4]);
                    let (near, far) = if is_real { (&near.re, &far.re) } else { (&near.im, &far.im) };
                    *row = pulp::cast([near.as_chunks::<4>().0[half / 4], far.as_chunks().0[half / 4]]);
                }
                let [a, b, c, d] = rows;
                let (low, high) = (avx._mm256_unpacklo_ps(a, c), avx._mm256_unpackhi_ps(a, c));
                let (other_low, other_high) = (avx._mm256_unpacklo_ps(b, d), avx._mm256_unpackhi_ps(b, d));
                let columns = [
                    avx._mm256_unpacklo_ps(low, other_low),
                    avx._mm256_unpackhi_ps(low, other_low),
                    avx._mm256_unpacklo_ps(high, other_high),
                    avx._mm256_unpackhi_ps(high, other_high),
                ];
                for (lanes, column) in turned[half..].iter_mut().zip(columns) {
                    *if is_real { &mut lanes.re } else { &mut lanes.im } = pulp::cast(column);
                }
            }
        }
    }
}
