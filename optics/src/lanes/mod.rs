//! Complex numbers that go through the same arithmetic: eight in single precision, or four in double.
//!
//! With a different wave in each lane, a Fourier transform needs no shuffling within a vector, and each weight of an
//! influence function is loaded once for all the sums. The compiler does not find this vector code by itself, so the
//! arithmetic goes through a [`Unit`], which [`with_unit!`] chooses when the program runs.

use faer::{c32, c64};
use num_complex::Complex;

pub(crate) const LANES: usize = 8;
pub(crate) const DOUBLE_LANES: usize = 4;

/// A precision.
pub(crate) trait Real: Copy + Default + Send + Sync {
    /// One number for each lane.
    type Array: Copy + Default + Send + Sync + std::fmt::Debug + AsRef<[Self]> + AsMut<[Self]>;

    fn rounded(value: f64) -> Self;
}

impl Real for f32 {
    type Array = [f32; LANES];

    #[inline(always)]
    fn rounded(value: f64) -> Self {
        value as f32
    }
}

impl Real for f64 {
    type Array = [f64; DOUBLE_LANES];

    #[inline(always)]
    fn rounded(value: f64) -> Self {
        value
    }
}

/// The numbers in memory: one cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub(crate) struct Lanes<R: Real = f32> {
    pub re: R::Array,
    pub im: R::Array,
}

impl<R: Real> Lanes<R> {
    #[inline(always)]
    pub fn from_fn(value: impl Fn(usize) -> Complex<R>) -> Self {
        let mut lanes = Self::default();
        for lane in 0..lanes.re.as_ref().len() {
            Complex { re: lanes.re.as_mut()[lane], im: lanes.im.as_mut()[lane] } = value(lane);
        }
        lanes
    }

    #[inline(always)]
    pub fn lane(&self, lane: usize) -> Complex<R> {
        Complex::new(self.re.as_ref()[lane], self.im.as_ref()[lane])
    }
}

pub(crate) fn single(value: c64) -> c32 {
    c32::new(value.re as f32, value.im as f32)
}

pub(crate) fn double(value: c32) -> c64 {
    c64::new(value.re.into(), value.im.into())
}

/// Evaluates `$body` with `$unit` as the best [`Unit`] of this processor. Whatever it calls with the unit must be
/// `#[inline(always)]`, so it is best written with plain loops rather than closures.
macro_rules! with_unit {
    (|$unit:ident| $body:expr) => {
        'chosen: {
            #[cfg(target_arch = "x86_64")]
            $crate::lanes::with_unit!('chosen, pulp::x86::V4, $unit, $body);
            #[cfg(target_arch = "x86_64")]
            $crate::lanes::with_unit!('chosen, pulp::x86::V3, $unit, $body);
            #[cfg(target_arch = "aarch64")]
            $crate::lanes::with_unit!('chosen, pulp::aarch64::Neon, $unit, $body);
            let $unit = $crate::lanes::Portable;
            $body
        }
    };
    ($chosen:lifetime, $type:ty, $unit:ident, $body:expr) => {
        if let Some($unit) = <$type>::try_new() {
            break $chosen $unit.vectorize($crate::lanes::once(
                #[inline(always)]
                || $body,
            ));
        }
    };
}
pub(crate) use with_unit;

/// The bound makes the closure `FnOnce` itself. Any other kind is called through a shim, which is not inlined.
#[inline(always)]
pub(crate) fn once<T, F: FnOnce() -> T>(kernel: F) -> F {
    kernel
}

/// Arithmetic on the real and imaginary parts of all the lanes, each part by itself.
pub(crate) trait Unit<R: Real>: Copy {
    type Register: Copy;

    fn pack(self, values: &Lanes<R>) -> Self::Register;
    fn unpack(self, values: Self::Register) -> Lanes<R>;
    /// The same real and imaginary part in every lane.
    fn pair(self, re: R, im: R) -> Self::Register;
    /// One value in both parts of every lane.
    fn repeat(self, value: R) -> Self::Register;
    /// Each lane's value in both of its parts.
    fn twice(self, values: &R::Array) -> Self::Register;
    /// Each lane's real part in both of its parts, and then its imaginary part.
    fn parts(self, a: Self::Register) -> [Self::Register; 2];
    /// i × a
    fn turned(self, a: Self::Register) -> Self::Register;
    fn sum(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn difference(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn product(self, a: Self::Register, b: Self::Register) -> Self::Register;
    /// a × b + c
    fn product_plus(self, a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register;

    #[inline(always)]
    fn vector(self, register: Self::Register) -> Vector<Self, R> {
        Vector { unit: self, register }
    }

    #[inline(always)]
    fn load(self, lanes: &Lanes<R>) -> Vector<Self, R> {
        self.vector(self.pack(lanes))
    }

    #[inline(always)]
    fn zero(self) -> Vector<Self, R> {
        self.vector(self.repeat(R::default()))
    }

    /// The sum of `values` times `weights`, of which there are no more than values.
    #[inline(always)]
    fn dot(self, values: &[Lanes<R>], weights: &[R]) -> Vector<Self, R> {
        // Two sums, so that one addition need not wait for the last.
        let (mut even, mut odd) = (self.zero(), self.zero());
        let ((pairs, last), (weight_pairs, last_weight)) = (values[..weights.len()].as_chunks(), weights.as_chunks());
        for ([first, second], [first_weight, second_weight]) in pairs.iter().zip(weight_pairs) {
            even = even.plus(self.load(first), *first_weight);
            odd = odd.plus(self.load(second), *second_weight);
        }
        if let ([value], [weight]) = (last, last_weight) {
            even = even.plus(self.load(value), *weight);
        }
        even + odd
    }
}

/// What a unit needs for working through more memory than the caches hold.
pub(crate) trait Streaming: Copy {
    /// sums + weights × scale.
    fn widened_plus(self, sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4];
    /// Hints that the memory at `address`, which need not be valid, will soon be read.
    fn fetch(self, address: *const f32);
    /// Lane j of `block[i]` goes to lane i of `turned[j]`.
    fn transpose(self, block: &[Lanes; LANES], turned: &mut [Lanes; LANES]);
}

/// Implements a trait from a table of its methods, each of which has to be inlined.
macro_rules! inlined {
    ($this:ident, $($method:ident($($name:ident: $input:ty),*) -> $output:ty = $body:expr;)*) => {
        $(#[inline(always)] fn $method($this, $($name: $input),*) -> $output { $body })*
    };
}

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "aarch64")]
mod neon;
mod split;
mod vector;

pub(crate) use split::Portable;
pub(crate) use vector::Vector;

#[cfg(test)]
mod tests {
    use std::array::from_fn;

    use super::*;

    /// Every operation of a unit, on whole numbers, for which fused and separate arithmetic agree exactly.
    #[inline(always)]
    fn results<U: Unit<f32> + Unit<f64> + Streaming>(unit: U) -> String {
        let value = |index: usize, lane: usize| c64::new((8 * index + lane) as f64, 3.0 - (index * lane * lane) as f64);
        let singles: [Lanes; LANES] = from_fn(|index| Lanes::from_fn(|lane| single(value(index, lane))));
        let doubles: [Lanes<f64>; 2] = from_fn(|index| Lanes::from_fn(|lane| value(index + 1, lane)));
        let (a, b) = (unit.load(&singles[2]), unit.load(&singles[5]));
        let (c, d) = (unit.load(&doubles[0]), unit.load(&doubles[1]));
        let mut turned = [Lanes::default(); LANES];
        unit.transpose(&singles, &mut turned);
        let widened = unit.widened_plus([1.0, 2.0, 3.0, 4.0], [5.0, -6.0, 7.0, 9.0], 3.0);
        let in_single = [a + b, a - b, a * b.conjugate(), a.plus(b, 3.0), a.plus_each(b, &singles[1].re), a.cross(b).0];
        let in_double = [c + d, c - d, c * d.conjugate(), c.plus(d, 3.0), c.plus_each(d, &doubles[0].re), c.cross(d).0];
        assert_eq!((a * b).stored().lane(3), singles[2].lane(3) * singles[5].lane(3));
        assert_eq!((c * value(2, 1)).stored().lane(2), value(1, 2) * value(2, 1));
        let (in_single, in_double) = (in_single.map(Vector::stored), in_double.map(Vector::stored));
        format!("{in_single:?} {in_double:?} {turned:?} {widened:?}")
    }

    #[test]
    fn this_processors_units_agree_with_plain_loops() {
        assert_eq!(with_unit!(|unit| results(unit)), results(Portable));
        #[cfg(target_arch = "x86_64")]
        pulp::x86::V3::try_new().into_iter().for_each(|unit| assert_eq!(results(unit), results(Portable)));
        #[cfg(target_arch = "aarch64")]
        assert!(pulp::aarch64::Neon::is_available());
    }
}
