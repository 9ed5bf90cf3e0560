//! Complex arithmetic in registers.

use std::ops::{Add, Mul, Sub};

use num_complex::Complex;

use super::{Lanes, Real, Unit};

/// The numbers in registers.
#[derive(Clone, Copy)]
pub(crate) struct Vector<U: Unit<R>, R: Real> {
    pub(super) unit: U,
    pub(super) register: U::Register,
}

impl<U: Unit<R>, R: Real> Vector<U, R> {
    #[inline(always)]
    pub fn stored(self) -> Lanes<R> {
        self.unit.unpack(self.register)
    }

    /// self + other × factor
    #[inline(always)]
    pub fn plus(self, other: Self, factor: R) -> Self {
        Self { register: self.unit.product_plus(other.register, self.unit.repeat(factor), self.register), ..self }
    }

    /// self + other × factors, with a factor for each lane.
    #[inline(always)]
    pub fn plus_each(self, other: Self, factors: &R::Array) -> Self {
        Self { register: self.unit.product_plus(other.register, self.unit.twice(factors), self.register), ..self }
    }

    #[inline(always)]
    pub fn conjugate(self) -> Self {
        Self { register: self.unit.product(self.register, self.unit.pair(R::rounded(1.0), R::rounded(-1.0))), ..self }
    }

    /// self − i × other, and self + i × other.
    #[inline(always)]
    pub fn cross(self, other: Self) -> (Self, Self) {
        let turned = Self { register: self.unit.turned(other.register), ..self };
        (self - turned, self + turned)
    }

    /// self × (re + i im)
    #[inline(always)]
    fn times(self, [re, im]: [U::Register; 2]) -> Self {
        let Self { unit, register } = self;
        Self { unit, register: unit.product_plus(register, re, unit.product(unit.turned(register), im)) }
    }
}

macro_rules! operator {
    ($trait:ident<$other:ty>::$method:ident = |$this:ident, $name:ident| $body:expr) => {
        impl<U: Unit<R>, R: Real> $trait<$other> for Vector<U, R> {
            type Output = Self;
            inlined!($this, $method($name: $other) -> Self = $body;);
        }
    };
}
operator!(Add<Self>::add = |self, other| self.unit.vector(self.unit.sum(self.register, other.register)));
operator!(Sub<Self>::sub = |self, other| self.unit.vector(self.unit.difference(self.register, other.register)));
operator!(Mul<Self>::mul = |self, other| self.times(self.unit.parts(other.register)));
operator!(Mul<R>::mul = |self, factor| self.unit.vector(self.unit.product(self.register, self.unit.repeat(factor))));
operator!(Mul<Complex<R>>::mul = |self, factor| self.times([self.unit.repeat(factor.re), self.unit.repeat(factor.im)]));
