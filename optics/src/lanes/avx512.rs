//! The unit of AVX-512, which has the real parts in one half of a register and the imaginary parts in the other.

use std::arch::x86_64::{__m512, __m512d};

use pulp::cast;
use pulp::x86::V4;

use super::{LANES, Lanes, Real, Streaming, Unit};

/// Choices among a register's four quarters.
const SWAPPED: i32 = 0b01_00_11_10;
const REAL_TWICE: i32 = 0b01_00_01_00;
const IMAGINARY_TWICE: i32 = 0b11_10_11_10;

macro_rules! unit {
    ($real:ty, $register:ty, $upper_half:literal,
     $splat:ident, $blend:ident, $shuffle:ident, $xor:ident, $add:ident, $sub:ident, $mul:ident, $mul_add:ident) => {
        impl Unit<$real> for V4 {
            type Register = $register;
            inlined! { self,
                pack(values: &Lanes<$real>) -> $register = cast([values.re, values.im]);
                unpack(a: $register) -> Lanes<$real> = {
                    let [re, im] = cast(a);
                    Lanes { re, im }
                };
                pair(re: $real, im: $real) -> $register = self.avx512f.$blend($upper_half, self.repeat(re), self.repeat(im));
                repeat(value: $real) -> $register = self.avx512f.$splat(value);
                twice(values: &<$real as Real>::Array) -> $register = {
                    let lower = self.avx512f._mm512_castps256_ps512(cast(*values));
                    cast(self.avx512f._mm512_shuffle_f32x4::<REAL_TWICE>(lower, lower))
                };
                parts(a: $register) -> [$register; 2] =
                    [self.avx512f.$shuffle::<REAL_TWICE>(a, a), self.avx512f.$shuffle::<IMAGINARY_TWICE>(a, a)];
                turned(a: $register) -> $register =
                    self.avx512dq.$xor(self.avx512f.$shuffle::<SWAPPED>(a, a), Unit::<$real>::pair(self, -0.0, 0.0));
                sum(a: $register, b: $register) -> $register = self.avx512f.$add(a, b);
                difference(a: $register, b: $register) -> $register = self.avx512f.$sub(a, b);
                product(a: $register, b: $register) -> $register = self.avx512f.$mul(a, b);
                product_plus(a: $register, b: $register, c: $register) -> $register = self.avx512f.$mul_add(a, b, c);
            }
        }
    };
}
unit! { f32, __m512, 0xff00, _mm512_set1_ps, _mm512_mask_blend_ps, _mm512_shuffle_f32x4, _mm512_xor_ps,
_mm512_add_ps, _mm512_sub_ps, _mm512_mul_ps, _mm512_fmadd_ps }
unit! { f64, __m512d, 0xf0, _mm512_set1_pd, _mm512_mask_blend_pd, _mm512_shuffle_f64x2, _mm512_xor_pd,
_mm512_add_pd, _mm512_sub_pd, _mm512_mul_pd, _mm512_fmadd_pd }

impl Streaming for V4 {
    #[inline(always)]
    fn widened_plus(self, sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4] {
        (*self).widened_plus(sums, weights, scale)
    }

    #[inline(always)]
    fn fetch(self, address: *const f32) {
        (*self).fetch(address);
    }

    /// Three perfect shuffles of eight rows transpose them.
    #[inline(always)]
    fn transpose(self, block: &[Lanes; LANES], turned: &mut [Lanes; LANES]) {
        const INTERLEAVED: [[i32; 16]; 2] = [
            [0, 16, 1, 17, 2, 18, 3, 19, 8, 24, 9, 25, 10, 26, 11, 27],
            [4, 20, 5, 21, 6, 22, 7, 23, 12, 28, 13, 29, 14, 30, 15, 31],
        ];
        let mut rows = [self.repeat(0.0_f32); LANES];
        for (row, lanes) in rows.iter_mut().zip(block) {
            *row = self.pack(lanes);
        }
        for _round in 0..3 {
            let before = rows;
            for (index, row) in rows.iter_mut().enumerate() {
                let (near, far) = (before[index / 2], before[index / 2 + LANES / 2]);
                *row = self.avx512f._mm512_permutex2var_ps(near, cast(INTERLEAVED[index % 2]), far);
            }
        }
        for (lanes, row) in turned.iter_mut().zip(rows) {
            *lanes = self.unpack(row);
        }
    }
}
