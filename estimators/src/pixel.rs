//! The 2 x 2 algebra of one pixel's real and imaginary parts.

use std::ops::{Add, Mul};

use darkhole_core::Complex64;
use serde::{Deserialize, Serialize};

/// A symmetric matrix over (Re E, Im E).
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Symmetric {
    pub real: f64,
    pub cross: f64,
    pub imaginary: f64,
}

impl Symmetric {
    /// A multiple of the identity.
    pub fn round(diagonal: f64) -> Self {
        Self { real: diagonal, cross: 0.0, imaginary: diagonal }
    }

    /// v vᵀ.
    pub fn outer(vector: Complex64) -> Self {
        Self { real: vector.re * vector.re, cross: vector.re * vector.im, imaginary: vector.im * vector.im }
    }

    pub fn trace(self) -> f64 {
        self.real + self.imaginary
    }

    pub fn apply(self, vector: Complex64) -> Complex64 {
        Complex64::new(
            self.real * vector.re + self.cross * vector.im,
            self.cross * vector.re + self.imaginary * vector.im,
        )
    }

    pub fn determinant(self) -> f64 {
        self.real * self.imaginary - self.cross * self.cross
    }

    pub fn inverse(self) -> Self {
        Self { real: self.imaginary, cross: -self.cross, imaginary: self.real } * self.determinant().recip()
    }

    /// (I + variance × self)⁻¹ × vector.
    pub fn damped(self, variance: f64, vector: Complex64) -> Complex64 {
        (Self::round(1.0) + self * variance).inverse().apply(vector)
    }

    /// (self⁻¹ + variance)⁻¹: this precision, for a field that has another error of that variance in each part.
    pub fn with_added_variance(self, variance: f64) -> Self {
        let lost = variance * self.determinant().max(0.0);
        (self + Self::round(lost)) * (1.0 + variance * (self.trace() + lost)).recip()
    }

    /// (self⁻¹ + information)⁻¹: this covariance after a measurement. It is a sum of positive terms, with no inverse.
    pub fn conditioned(self, information: Self) -> Self {
        let (determinant, Self { real, cross, imaginary }) = (self.determinant().max(0.0), information);
        let overlap = self.real * real + 2.0 * self.cross * cross + self.imaginary * imaginary;
        let adjugate = Self { real: imaginary, cross: -cross, imaginary: real };
        (self + adjugate * determinant) * (1.0 + overlap + determinant * information.determinant().max(0.0)).recip()
    }

    /// The covariance of `factor` × E, if this is the covariance of E.
    pub fn transformed_by(self, factor: Complex64) -> Self {
        let circular = self.trace() * factor.norm_sqr();
        let elliptic = Complex64::new(self.real - self.imaginary, 2.0 * self.cross) * factor * factor;
        Self { real: circular + elliptic.re, cross: elliptic.im, imaginary: circular - elliptic.re } * 0.5
    }
}

impl Add for Symmetric {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            real: self.real + other.real,
            cross: self.cross + other.cross,
            imaginary: self.imaginary + other.imaginary,
        }
    }
}

impl Mul<f64> for Symmetric {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { real: self.real * factor, cross: self.cross * factor, imaginary: self.imaginary * factor }
    }
}

/// Re(a* b): the scalar product of two fields as vectors in the plane.
pub(crate) fn along(first: Complex64, second: Complex64) -> f64 {
    first.re * second.re + first.im * second.im
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_precision_with_added_variance_is_the_inverse_of_the_summed_covariances() {
        let precision = Symmetric { real: 3.0, cross: -1.0, imaginary: 0.5 };
        let (exact, vector) = ((precision.inverse() + Symmetric::round(0.7)).inverse(), Complex64::new(0.3, -2.0));
        assert!((precision.with_added_variance(0.7).apply(vector) - exact.apply(vector)).norm() < 1e-12);
        assert!((precision.damped(0.7, precision.apply(vector)) - exact.apply(vector)).norm() < 1e-12);
    }

    #[test]
    fn conditioning_adds_information() {
        let (covariance, vector) = (Symmetric { real: 3.0, cross: -1.0, imaginary: 0.5 }, Complex64::new(0.3, -2.0));
        let information = Symmetric { real: 0.2, cross: 0.4, imaginary: 5.0 };
        let exact = (covariance.inverse() + information).inverse();
        assert!((covariance.conditioned(information).apply(vector) - exact.apply(vector)).norm() < 1e-12);
    }
}
