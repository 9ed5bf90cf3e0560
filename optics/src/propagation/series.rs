//! Smooth maps across the beam, as Fourier series that any grid can sample.

use std::f64::consts::TAU;
use std::sync::Arc;

use darkhole_linalg::{self as linalg, Mat, MatRef};

use super::plane::{Plane, centred};

/// Σ c(m, n) cas(2π m x / period) cas(2π n y / period), where cas = cos + sin, and m and n run from −M to M.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Series {
    pub coefficients: Arc<Plane<f64>>,
    pub period: f64,
}

/// Evenly spaced positions, in the unit of a period.
#[derive(Clone, Copy)]
pub(crate) struct Axis {
    pub count: usize,
    pub first: f64,
    pub spacing: f64,
}

impl Axis {
    pub fn centred(count: usize, spacing: f64) -> Self {
        Self { count, first: centred(0, count) * spacing, spacing }
    }

    /// cas(2π m x / period), with a row for each position and a column for each of `terms` values of m. Those that the
    /// positions cannot resolve are 0.
    pub fn waves(self, terms: usize, period: f64) -> Mat<f64> {
        Mat::from_fn(self.count, terms, |at, term| {
            let frequency = centred(term, terms) / period;
            let (sin, cos) = (TAU * frequency * (self.first + at as f64 * self.spacing)).sin_cos();
            if (frequency * self.spacing).abs() < 0.5 - 1e-9 { cos + sin } else { 0.0 }
        })
    }
}

/// `along` × `square` × `along`ᵀ: the same transform of both axes.
pub(crate) fn on_both_axes(along: MatRef<'_, f64>, square: &Plane<f64>) -> Plane<f64> {
    let product = linalg::product(linalg::product(along, square.matrix().transpose()).as_ref(), along.transpose());
    let values = (0..along.nrows()).flat_map(|row| product.col_as_slice(row)).copied().collect();
    Plane { width: along.nrows(), height: along.nrows(), values }
}

impl Series {
    /// The series through the samples of a square image of one period.
    pub fn through(image: &Plane<f64>, period: f64) -> Self {
        let side = image.width;
        let waves = Axis::centred(side, period / side as f64).waves((side - 1) | 1, period);
        let sums = on_both_axes(waves.transpose(), image);
        Self { coefficients: Arc::new(sums.map(|sum| sum / (side * side) as f64)), period }
    }

    /// The smallest such image.
    pub fn image(&self) -> Plane<f64> {
        let side = self.coefficients.width;
        self.sampled(Axis::centred(side, self.period / side as f64))
    }

    pub fn sampled(&self, axis: Axis) -> Plane<f64> {
        on_both_axes(axis.waves(self.coefficients.width, self.period).as_ref(), &self.coefficients)
    }

    /// The same map with more terms added, of the same period.
    pub fn plus(&self, more: &Plane<f64>) -> Self {
        let side = more.width.max(self.coefficients.width);
        let [mut sum, other] = [&*self.coefficients, more].map(|terms| terms.padded(side, (side - terms.width) / 2));
        sum.values.iter_mut().zip(other.values).for_each(|(sum, term)| *sum += term);
        Self { coefficients: Arc::new(sum), period: self.period }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_of_waves_is_interpolated_exactly() {
        let map = |x: f64, y: f64| 0.3 + (TAU * (2.0 * x - y) / 1.5 + 0.4).cos() - (TAU * 3.0 * y / 1.5).sin();
        for side in [7, 8] {
            let place = |at| centred(at, side) * 1.5 / side as f64;
            let series = Series::through(&Plane::from_fn(side, |x, y| map(place(x), place(y))), 1.5);
            let found = series.sampled(Axis { count: 20, first: -0.61, spacing: 0.07 });
            let expected = Plane::from_fn(20, |x, y| map(-0.61 + 0.07 * x as f64, -0.61 + 0.07 * y as f64));
            assert!((found.matrix() - expected.matrix()).norm_max() < 1e-12, "{side}");
        }
    }
}
