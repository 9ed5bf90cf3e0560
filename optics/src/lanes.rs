//! Eight complex numbers that go through the same arithmetic.
//!
//! With a different wave in each lane, a Fourier transform needs no shuffling within a vector, and each weight of an
//! influence function is loaded once for eight sums. The compiler does not find this vector code by itself, so the
//! arithmetic goes through a [`Unit`], which [`with_unit!`] chooses when the program runs.

use std::array::from_fn;
use std::ops::{Add, Mul, Sub};

use faer::{c32, c64};

pub(crate) const LANES: usize = 8;

/// The eight numbers in memory: one cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub(crate) struct Lanes {
    pub re: [f32; LANES],
    pub im: [f32; LANES],
}

impl Lanes {
    #[inline(always)]
    pub fn from_fn(value: impl Fn(usize) -> c32) -> Self {
        let mut lanes = Self::default();
        for lane in 0..LANES {
            c32 { re: lanes.re[lane], im: lanes.im[lane] } = value(lane);
        }
        lanes
    }

    #[inline(always)]
    pub fn lane(&self, lane: usize) -> c32 {
        c32::new(self.re[lane], self.im[lane])
    }
}

pub(crate) fn single(value: c64) -> c32 {
    c32::new(value.re as f32, value.im as f32)
}

/// Evaluates `$body` with `$unit` as the best [`Unit`] of this processor. Whatever it calls with the unit must be
/// `#[inline(always)]`, so it is best written with plain loops rather than closures.
macro_rules! with_unit {
    (|$unit:ident| $body:expr) => {
        match $crate::lanes::wide_unit() {
            #[cfg(target_arch = "x86_64")]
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

/// AVX2 with fused multiply-add, if this processor has it.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn wide_unit() -> Option<pulp::x86::V3> {
    pulp::x86::V3::try_new()
}

/// The bound makes the closure `FnOnce` itself. Any other kind is called through a shim, which is not inlined.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(crate) fn on_wide_unit<T>(unit: pulp::x86::V3, kernel: impl FnOnce() -> T) -> T {
    unit.vectorize(kernel)
}

#[cfg(not(target_arch = "x86_64"))]
pub(crate) fn wide_unit() -> Option<Portable> {
    None
}

/// Arithmetic on eight real numbers.
pub(crate) trait Unit: Copy {
    type Register: Copy;

    fn pack(self, values: [f32; LANES]) -> Self::Register;
    fn unpack(self, values: Self::Register) -> [f32; LANES];
    fn repeat(self, value: f32) -> Self::Register;
    fn sum(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn difference(self, a: Self::Register, b: Self::Register) -> Self::Register;
    fn product(self, a: Self::Register, b: Self::Register) -> Self::Register;
    /// a × b + c
    fn product_plus(self, a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register;
    /// a × b − c
    fn product_minus(self, a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register;
    /// sums + weights × scale, in double precision.
    fn widened_plus(self, sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4];
    /// Hints that the memory at `address`, which need not be valid, will soon be read.
    fn fetch(self, address: *const f32);

    #[inline(always)]
    fn load(self, lanes: &Lanes) -> Vector<Self> {
        Vector { unit: self, re: self.pack(lanes.re), im: self.pack(lanes.im) }
    }

    #[inline(always)]
    fn zero(self) -> Vector<Self> {
        Vector { unit: self, re: self.repeat(0.0), im: self.repeat(0.0) }
    }

    /// The sum of `values` times `weights`, of which there are no more than values.
    #[inline(always)]
    fn dot(self, values: &[Lanes], weights: &[f32]) -> Vector<Self> {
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

/// Implements [`Unit`] from a table of its methods, each of which has to be inlined.
macro_rules! unit {
    ($type:ty, $register:ty, $this:ident, $($method:ident($($name:ident: $input:ty),*) -> $output:ty = $body:expr;)*) => {
        impl Unit for $type {
            type Register = $register;
            $(#[inline(always)] fn $method($this, $($name: $input),*) -> $output { $body })*
        }
    };
}

/// For any processor.
#[derive(Clone, Copy)]
pub(crate) struct Portable;

unit! { Portable, [f32; LANES], self,
    pack(values: [f32; LANES]) -> Self::Register = values;
    unpack(values: Self::Register) -> [f32; LANES] = values;
    repeat(value: f32) -> Self::Register = [value; LANES];
    sum(a: Self::Register, b: Self::Register) -> Self::Register = from_fn(|lane| a[lane] + b[lane]);
    difference(a: Self::Register, b: Self::Register) -> Self::Register = from_fn(|lane| a[lane] - b[lane]);
    product(a: Self::Register, b: Self::Register) -> Self::Register = from_fn(|lane| a[lane] * b[lane]);
    product_plus(a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register =
        self.sum(self.product(a, b), c);
    product_minus(a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register =
        self.difference(self.product(a, b), c);
    widened_plus(sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4] =
        from_fn(|at| sums[at] + f64::from(weights[at]) * scale);
    fetch(_address: *const f32) -> () = ();
}

#[cfg(target_arch = "x86_64")]
unit! { pulp::x86::V3, pulp::f32x8, self,
    pack(values: [f32; LANES]) -> Self::Register = pulp::cast(values);
    unpack(values: Self::Register) -> [f32; LANES] = pulp::cast(values);
    repeat(value: f32) -> Self::Register = self.splat_f32x8(value);
    sum(a: Self::Register, b: Self::Register) -> Self::Register = self.add_f32x8(a, b);
    difference(a: Self::Register, b: Self::Register) -> Self::Register = self.sub_f32x8(a, b);
    product(a: Self::Register, b: Self::Register) -> Self::Register = self.mul_f32x8(a, b);
    product_plus(a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register =
        self.mul_add_f32x8(a, b, c);
    product_minus(a: Self::Register, b: Self::Register, c: Self::Register) -> Self::Register =
        self.mul_sub_f32x8(a, b, c);
    widened_plus(sums: [f64; 4], weights: [f32; 4], scale: f64) -> [f64; 4] = {
        let weights = self.convert_f32x4_to_f64x4(pulp::cast(weights));
        pulp::cast(self.mul_add_f64x4(weights, self.splat_f64x4(scale), pulp::cast(sums)))
    };
    fetch(address: *const f32) -> () = self.sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
}

/// The eight numbers in registers.
#[derive(Clone, Copy)]
pub(crate) struct Vector<U: Unit> {
    unit: U,
    re: U::Register,
    im: U::Register,
}

impl<U: Unit> Vector<U> {
    #[inline(always)]
    pub fn stored(self) -> Lanes {
        Lanes { re: self.unit.unpack(self.re), im: self.unit.unpack(self.im) }
    }

    /// self + other × factor
    #[inline(always)]
    pub fn plus(self, other: Self, factor: f32) -> Self {
        let (unit, factor) = (self.unit, self.unit.repeat(factor));
        Self {
            unit,
            re: unit.product_plus(other.re, factor, self.re),
            im: unit.product_plus(other.im, factor, self.im),
        }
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

impl<U: Unit> Add for Vector<U> {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self { re: self.unit.sum(self.re, other.re), im: self.unit.sum(self.im, other.im), ..self }
    }
}

impl<U: Unit> Sub for Vector<U> {
    type Output = Self;
    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self { re: self.unit.difference(self.re, other.re), im: self.unit.difference(self.im, other.im), ..self }
    }
}

impl<U: Unit> Mul for Vector<U> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let unit = self.unit;
        let re = unit.product_minus(self.re, other.re, unit.product(self.im, other.im));
        Self { unit, re, im: unit.product_plus(self.re, other.im, unit.product(self.im, other.re)) }
    }
}

impl<U: Unit> Mul<f32> for Vector<U> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, factor: f32) -> Self {
        let (unit, factor) = (self.unit, self.unit.repeat(factor));
        Self { unit, re: unit.product(self.re, factor), im: unit.product(self.im, factor) }
    }
}

impl<U: Unit> Mul<c32> for Vector<U> {
    type Output = Self;
    #[inline(always)]
    fn mul(self, factor: c32) -> Self {
        self * Self { re: self.unit.repeat(factor.re), im: self.unit.repeat(factor.im), ..self }
    }
}
