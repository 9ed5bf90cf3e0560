//! What one pair of frames says at each pixel.
//!
//! The two shapes add the fields q ± p, where q is the probe's second order, or its lopsidedness if the limits bent it:
//!
//! ```text
//! I₊ − I₋      = 4 Re((E + q)* p)
//! (I₊ + I₋)/2 = |E + q|² + |p|² + b
//! ```

use crate::{Command, Complex64, Frame, Jacobian, Purpose};

/// The two frames of one probe in one band.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Pair<'a> {
    /// The frame with the probe added.
    pub plus: &'a Frame,
    /// The frame with the probe subtracted.
    pub minus: &'a Frame,
}

/// What a [`Pair`] says about the field E at one dark-hole pixel.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Measurement {
    /// The probe's field p.
    pub probe: Complex64,
    /// z = 4 Re(E* p), with noise. It is NaN where either frame misses the pixel.
    pub measured: f64,
    /// The variance of that noise, in contrast².
    pub variance: f64,
    /// The field q that both frames' shapes add alike.
    pub common: Complex64,
    /// The mean contrast of the two frames. Its variance is a quarter of z's.
    pub light: f64,
}

impl<'a> Pair<'a> {
    /// The pairs among one iteration's frames.
    pub fn among(frames: &'a [Frame]) -> Vec<Self> {
        let partner = |plus: &'a Frame| {
            let Purpose::Plus(number) = plus.shot.purpose else { return None };
            let matches =
                |frame: &&Frame| frame.shot.purpose == Purpose::Minus(number) && frame.shot.band == plus.shot.band;
            frames.iter().find(matches).map(|minus| Self { plus, minus })
        };
        frames.iter().filter_map(partner).collect()
    }

    /// The mean contrast of the coherent light, from the pairs among a loop's `frames` and no estimate: over many pixels,
    /// Σ z² = 8 Σ |p|² |E|² + noise. It is NaN without pairs.
    pub fn modulated_light(frames: &[Frame]) -> f64 {
        let pairs = Pair::among(frames).into_iter();
        let all = pairs.flat_map(|pair| pair.measurements_with(&pair.plus.probe, &pair.minus.probe));
        let (power, sensitivity) = all.filter(|pixel| pixel.measured.is_finite()).fold((0.0, 0.0), |sums, pixel| {
            (sums.0 + pixel.measured.powi(2) - pixel.variance, sums.1 + 8.0 * pixel.probe.norm_sqr())
        });
        power / sensitivity
    }

    /// Its place in [`Layout::bands`](crate::Layout::bands).
    pub fn band(&self) -> usize {
        self.plus.shot.band
    }

    /// For each dark-hole pixel, a measurement of the field at `command`.
    pub fn measurements(&self, jacobian: &Jacobian, command: &Command) -> Vec<Measurement> {
        let field_of = |frame: &Frame| jacobian.apply_in_band(&(&*frame.shot.command - command), self.band());
        self.measurements_with(&field_of(self.plus), &field_of(self.minus))
    }

    /// The same, given the fields that the two shapes add.
    ///
    /// This holds for a lopsided or nonlinear pair too: p = (p₊ − p₋)/2 and z = I₊ − I₋ − (|p₊|² − |p₋|²).
    pub fn measurements_with(&self, plus: &[Complex64], minus: &[Complex64]) -> Vec<Measurement> {
        let measure = |(pixel, (plus, minus)): (usize, (&Complex64, &Complex64))| {
            let (first, second) = (self.plus.contrast[pixel], self.minus.contrast[pixel]);
            Measurement {
                probe: (plus - minus) / 2.0,
                measured: first - second - (plus.norm_sqr() - minus.norm_sqr()),
                variance: self.plus.variance[pixel] + self.minus.variance[pixel],
                common: (plus + minus) / 2.0,
                light: (first + second) / 2.0,
            }
        };
        plus.iter().zip(minus).enumerate().map(measure).collect()
    }
}
