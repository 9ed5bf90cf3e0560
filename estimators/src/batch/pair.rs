//! One pair of frames, with the probe's amplitude measured: (I₊ + I₋)/2 − I₀ = |p|² + |q|² + 2 Re(E* q).

use darkhole_core::{Complex64, Frame, Measurement, Pair};

use super::pixel::Pixel;

/// A figure from the frames, and its variance. NaN where a frame misses the pixel.
type Reading = (f64, f64);

pub(super) struct Modulation {
    /// Each pixel's measurement, and its unprobed contrast.
    samples: Vec<(Measurement, Reading)>,
    /// The expected |error|² of p. The actuators' errors spread over the whole hole, and so are as large where
    /// the probe is faint.
    error: f64,
    relative_error: f64,
}

impl Modulation {
    /// `fields` are what the model says that the pair's two shapes add.
    pub fn new(pair: &Pair<'_>, unprobed: Option<&Frame>, fields: [Vec<Complex64>; 2], relative_error: f64) -> Self {
        let reading =
            |index| unprobed.map_or((f64::NAN, f64::NAN), |frame| (frame.contrast[index], frame.variance[index]));
        let samples: Vec<_> =
            pair.measurements_with(&fields[0], &fields[1]).into_iter().zip((0..).map(reading)).collect();
        let power = samples.iter().map(|(sample, _)| sample.probe.norm_sqr()).sum::<f64>() / samples.len() as f64;
        Self { samples, error: relative_error.powi(2) * power, relative_error }
    }

    pub fn add_to(&self, pixel: &mut Pixel, index: usize) {
        let (sample, unprobed) = &self.samples[index];
        if sample.measured.is_finite() {
            pixel.add(
                sample,
                self.error,
                if unprobed.0.is_finite() { *unprobed } else { (sample.light, sample.variance / 4.0) },
            );
        }
    }

    /// Draws |p|² from the model's towards the measured, as far as the errors of each allow: first by one factor
    /// for the whole hole, then pixel by pixel. `fields` are a first estimate of E, each with its variance.
    pub fn measure_amplitude(&mut self, fields: &[(Complex64, f64)]) {
        let measure = |((sample, unprobed), (field, variance)): (&(Measurement, Reading), &(Complex64, f64))| {
            let even = sample.common.norm_sqr();
            let power = sample.light - unprobed.0 - even - 2.0 * (field.conj() * sample.common).re;
            // q is known about as well as p², and E as well as p.
            let model_variance = 2.0 * even * (variance + 5.0 * self.relative_error.powi(2) * field.norm_sqr());
            (power, sample.variance / 4.0 + unprobed.1 + model_variance)
        };
        let powers: Vec<Reading> = self.samples.iter().zip(fields).map(measure).collect();
        let known = self.samples.iter().zip(&powers).filter(|(_, power)| power.0.is_finite());
        let [modelled, measured, variance] =
            known.fold([0.0; 3], |[modelled, measured, variance], ((sample, _), power)| {
                [modelled + sample.probe.norm_sqr(), measured + power.0, variance + power.1]
            });
        let model_variance = (2.0 * self.relative_error * modelled).powi(2);
        let factor = blend((modelled, model_variance), (measured, variance)) / modelled;
        if !factor.is_normal() {
            return;
        }
        self.error *= factor;
        for ((sample, _), measured) in self.samples.iter_mut().zip(powers) {
            let modelled = factor * sample.probe.norm_sqr();
            let power = blend((modelled, self.error * (2.0 * modelled + self.error)), measured);
            sample.probe = Complex64::from_polar(power.sqrt(), sample.probe.arg());
        }
    }
}

/// The weighted mean of two readings of a power, of which the second may be missing.
fn blend(modelled: Reading, measured: Reading) -> f64 {
    let change = (measured.0 - modelled.0) * modelled.1 / (modelled.1 + measured.1);
    (modelled.0 + if change.is_finite() { change } else { 0.0 }).max(0.0)
}
