//! The errors that each pixel has alone, which are eliminated before the actuators' are solved for.
//!
//! One is the incoherent light's. The other is a white error of the field. It stands for light that leaks in from outside
//! the hole: the actuators make that only through their weakest modes, which conjugate gradients would take thousands of
//! rounds to reach.

use darkhole_core::Complex64;

use crate::filter::measurement::{Measurement, Rows};
use crate::pixel::{Symmetric, along};

/// The rows of one band, pixel by pixel.
pub(crate) struct Pixels {
    /// The place of the band's field among the unknowns.
    unknown: usize,
    white_variance: f64,
    pixels: Vec<Pixel>,
}

#[derive(Clone, Default)]
struct Pixel {
    /// Hᵀ R⁻¹ H for the field, once the light is eliminated; and between the field and the light.
    information: Symmetric,
    shared: Complex64,
    /// The light's variance after the measurement, if the field were known.
    light_variance: f64,
}

/// Hᵀ R⁻¹ ν at a pixel, for the field and for the light.
type Gradient = (Complex64, f64);

impl Pixels {
    pub(super) fn new(
        measurement: &Measurement,
        rows: &Rows,
        unknown: usize,
        white_variance: f64,
        light_variances: &[f64],
    ) -> Self {
        let mut sums = vec![(Pixel::default(), 0.0); rows.rows.len() / measurement.images.len()];
        for (_, rows) in rows.by_image(measurement).filter(|(image, _)| image.field == unknown) {
            for ((pixel, precision), row) in sums.iter_mut().zip(rows) {
                pixel.information = pixel.information + Symmetric::outer(row.along_field);
                pixel.shared += row.along_field * row.along_light;
                *precision += row.along_light.powi(2);
            }
        }
        for ((pixel, precision), variance) in sums.iter_mut().zip(light_variances) {
            pixel.light_variance = variance / (1.0 + variance * *precision);
            pixel.information = pixel.information + Symmetric::outer(pixel.shared) * -pixel.light_variance;
        }
        Self { unknown, white_variance, pixels: sums.into_iter().map(|(pixel, _)| pixel).collect() }
    }

    /// Hᵀ R⁻¹ H for the actuators' field, with these errors counted in R.
    pub(super) fn information(&self) -> Vec<Symmetric> {
        self.pixels.iter().map(|pixel| pixel.information.with_added_variance(self.white_variance)).collect()
    }

    pub(super) fn gradients(&self, measurement: &Measurement, rows: &Rows, innovation: &[f64]) -> Vec<Gradient> {
        let mut gradients = vec![Gradient::default(); self.pixels.len()];
        let images = rows.by_image(measurement).zip(innovation.chunks(gradients.len()));
        for ((_, rows), innovation) in images.filter(|((image, _), _)| image.field == self.unknown) {
            for ((gradient, row), value) in gradients.iter_mut().zip(rows).zip(innovation) {
                *gradient = (gradient.0 + row.along_field * value, gradient.1 + row.along_light * value);
            }
        }
        gradients
    }

    /// Hᵀ R⁻¹ ν for the actuators' field, likewise.
    pub(super) fn marginal_gradient(&self, gradients: &[Gradient]) -> Vec<Complex64> {
        self.pixels
            .iter()
            .zip(gradients)
            .map(|(pixel, &gradient)| self.left(pixel, gradient, Complex64::ZERO))
            .collect()
    }

    /// The log-likelihood's gradient along a pixel's field, after this change of it.
    fn left(&self, pixel: &Pixel, (field, light): Gradient, change: Complex64) -> Complex64 {
        let gradient = field - pixel.shared * pixel.light_variance * light - pixel.information.apply(change);
        pixel.information.damped(self.white_variance, gradient)
    }

    /// Adds the pixels' own changes to that of the actuators' field.
    pub(super) fn finish(&self, gradients: &[Gradient], field: &mut [Complex64], light: &mut [f64]) {
        for ((pixel, &gradient), change) in self.pixels.iter().zip(gradients).zip(&mut *field) {
            *change += self.white_variance * self.left(pixel, gradient, *change);
        }
        for (((pixel, gradient), &field), change) in self.pixels.iter().zip(gradients).zip(&*field).zip(light) {
            *change = pixel.light_variance * (gradient.1 - along(pixel.shared, field));
        }
    }

    /// Gives the light the variance that it has after the measurement, with the field's white error still unknown.
    pub(super) fn condition_light(&self, light_variances: &mut [f64]) {
        for (pixel, variance) in self.pixels.iter().zip(light_variances) {
            let reach = pixel.shared * pixel.light_variance;
            let through_field = along(reach, pixel.information.damped(self.white_variance, reach));
            *variance = pixel.light_variance + self.white_variance * through_field;
        }
    }
}
