//! Complex numbers that go through the same arithmetic: eight in single precision, or four in double.
//!
//! With a different wave in each lane, a Fourier transform needs no shuffling within a vector, and each weight of an
//! influence function is loaded once for all the sums. The compiler does not find this vector code by itself, so the
//! arithmetic goes through a [`Unit`], which [`with_unit!`] chooses when the program runs.

use std::array::from_fn;
use std::ops::{Add, Mul, Sub};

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
        match $crate::lanes::wide_unit() {
            #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
            Some($unit) => $crate::lanes::on_wide_unit(
                $unit,
                #[inline(always)]
                || $body,
            ),
            _ => {
                let $unit = $crate::lanes::Portable;
                $body
            }
        }
    };
}
pub(crate) use with_unit;

/// The vector instructions of this kind of processor, if this one has them.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[inline(always)]
pub(crate) fn wide_unit() -> Option<Wide> {
    Wide::try_new()
}

/// The bound makes the closure `FnOnce` itself. Any other kind is called through a shim, which is not inlined.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[inline(always)]
pub(crate) fn on_wide_unit<T>(unit: Wide, kernel: impl FnOnce() -> T) -> T {
    unit.vectorize(kernel)
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub(crate) fn wide_unit() -> Option<Portable> {
    None
}

/// Arithmetic on a real number in each lane.
pub(crate) trait Unit<R: Real>: Copy {
    type Register: Copy;

    fn pack(self, values: R::Array) -> Self::Register;
    fn unpack(self, values: Self::Register) -> R::Array;
    fn repeat(self, value: R) -> Self::Register;
    fn sum(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn difference(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn product(self, a: Self::Register, b: Self::Register) -> Self::Register;
    /// a × b + c
    fn product_plus(self, a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register;
    /// a × b − c
    fn product_minus(self, a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register;

    #[inline(always)]
    fn load(self, lanes: &Lanes<R>) -> Vector<Self, R> {
        Vector { unit: self, re: self.pack(lanes.re), im: self.pack(lanes.im) }
    }

    #[inline(always)]
    fn zero(self) -> Vector<Self, R> {
        Vector { unit: self, re: self.repeat(R::default()), im: self.repeat(R::default()) }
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

/// Implements [`Unit`] from a table of its methods, each of which has to be inlined.
macro_rules! unit {
    ($type:ty, $real:ty, $register:ty, $this:ident,
     $($method:ident($($name:ident: $input:ty),*) -> $output:ty = $body:expr;)*) => {
        impl Unit<$real> for $type {
            type Register = $register;
            $(#[inline(always)] fn $method($this, $($name: $input),*) -> $output { $body })*
        }
    };
}

/// For any processor.
#[derive(Clone, Copy)]
pub(crate) struct Portable;

macro_rules! portable {
    ($real:ty) => {
        unit! { Portable, $real, <$real as Real>::Array, self,
            pack(values: Self::Register) -> Self::Register = values;
            unpack(values: Self::Register) -> Self::Register = values;
            repeat(value: $real) -> Self::Register = from_fn(|_| value);
            sum(a: Self::Register, b: Self::Register) -> Self::Register = from_fn(|lane| a[lane] + b[lane]);
            difference(a: Self::Register, b: Self::Register) -> Self::Register = from_fn(|lane| a[lane] - b[lane]);
            product(a: Self::Register, b: Self::Register) -> Self::Register = from_fn(|lane| a[lane] * b[lane]);
            product_plus(a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register =
                from_fn(|lane| a[lane] * b[lane] + c[lane]);
            product_minus(a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register =
                from_fn(|lane| a[lane] * b[lane] - c[lane]);
        }
    };
}
portable!(f32);
portable!(f64);

impl Streaming for Portable {
    #[inline(always)]
    fn widened_plus(self, sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4] {
        from_fn(|at| sums[at] + f64::from(weights[at]) * scale)
    }

    #[inline(always)]
    fn fetch(self, _: *const f32) {}

    #[inline(always)]
    fn transpose(self, block: &[Lanes; LANES], turned: &mut [Lanes; LANES]) {
        *turned = from_fn(|index| Lanes::from_fn(|lane| block[lane].lane(index)));
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
pub(crate) use avx2::Wide;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(target_arch = "aarch64")]
pub(crate) use neon::Wide;

/// The numbers in registers.
#[derive(Clone, Copy)]
pub(crate) struct Vector<U: Unit<R>, R: Real> {
    unit: U,
    re: U::Register,
    im: U::Register,
}

impl<U: Unit<R>, R: Real> Vector<U, R> {
    #[inline(always)]
    pub fn stored(self) -> Lanes<R> {
        Lanes { re: self.unit.unpack(self.re), im: self.unit.unpack(self.im) }
    }

    #[inline(always)]
    pub fn from_parts(unit: U, re: U::Register, im: U::Register) -> Self {
        Self { unit, re, im }
    }

    /// With real and imaginary parts exchanged, if `is_wanted`.
    #[inline(always)]
    pub fn swapped_if(self, is_wanted: bool) -> Self {
        if is_wanted { Self { re: self.im, im: self.re, ..self } } else { self }
    }

    /// self + other × factor
    #[inline(always)]
    pub fn plus(self, other: Self, factor: R) -> Self {
        let (unit, factor) = (self.unit, self.unit.repeat(factor));
        Self {
            unit,
            re: unit.product_plus(other.re, factor, self.re),
            im: unit.product_plus(other.im, factor, self.im),
        }
    }

    /// self + other × factors, with a factor for each lane.
    #[inline(always)]
    pub fn plus_each(self, other: Self, factors: &R::Array) -> Self {
        let (unit, factors) = (self.unit, self.unit.pack(*factors));
        Self {
            unit,
            re: unit.product_plus(other.re, factors, self.re),
            im: unit.product_plus(other.im, factors, self.im),
        }
    }

    #[inline(always)]
    pub fn conjugate(self) -> Self {
        Self { im: self.unit.difference(self.unit.repeat(R::default()), self.im), ..self }
    }

    /// self − i × other, and self + i × other.
    #[inline(always)]
    pub fn cross(self, other: Self) -> (Self, Self) {
        let unit = self.unit;
        (
            Self { unit, re: unit.sum(self.re, other.im), im: unit.difference(self.im, other.re) },
            Self { unit, re: unit.difference(self.re, other.im), im: unit.sum(self.im, other.re) },
        )
    }
}

impl<U: Unit<R>, R: Real> Add for Vector<U, R> {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self { re: self.unit.sum(self.re, other.re), im: self.unit.sum(self.im, other.im), ..self }
    }
}

impl<U: Unit<R>, R: Real> Sub for Vector<U, R> {
    type Output = Self;
    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self { re: self.unit.difference(self.re, other.re), im: self.unit.difference(self.im, other.im), ..self }
    }
}

impl<U: Unit<R>, R: Real> Mul for Vector<U, R> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let unit = self.unit;
        let re = unit.product_minus(self.re, other.re, unit.product(other.im, self.im));
        Self { unit, re, im: unit.product_plus(self.re, other.im, unit.product(other.re, self.im)) }
    }
}

impl<U: Unit<R>, R: Real> Mul<R> for Vector<U, R> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, factor: R) -> Self {
        let (unit, factor) = (self.unit, self.unit.repeat(factor));
        Self { unit, re: unit.product(factor, self.re), im: unit.product(factor, self.im) }
    }
}

impl<U: Unit<R>, R: Real> Mul<Complex<R>> for Vector<U, R> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, factor: Complex<R>) -> Self {
        self * Self { re: self.unit.repeat(factor.re), im: self.unit.repeat(factor.im), ..self }
    }
}

#[cfg(test)]
mod tests {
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
        let in_single = [a + b, a - b, a * b, a.plus(b, 3.0)].map(Vector::stored);
        let in_double = [c + d, c - d, c * d, c.plus(d, 3.0)].map(Vector::stored);
        format!("{in_single:?} {in_double:?} {turned:?} {widened:?}")
    }

    #[test]
    fn this_processors_unit_agrees_with_plain_loops() {
        assert!(wide_unit().is_some() || !cfg!(target_arch = "aarch64"));
        assert_eq!(with_unit!(|unit| results(unit)), results(Portable));
    }
}
