//! A Jacobian that is stored as its values.

use std::ops::Range;
use std::sync::Arc;

use super::{JacobianFactors, JacobianOperator};
use crate::Complex64;
use crate::linalg::{self, Mat, MatMut, MatRef, join_parts, split_parts};

/// Γ, column by column. Each band has its real rows above its imaginary ones.
#[derive(Clone)]
pub(super) struct Matrix {
    pub values: Arc<Vec<f64>>,
    pub bands: usize,
    pub pixels: usize,
}

impl Matrix {
    fn band(&self, band: usize) -> MatRef<'_, f64> {
        let rows = 2 * self.pixels;
        linalg::matrix(&self.values, rows * self.bands).subrows(rows * band, rows)
    }
}

impl JacobianOperator for Matrix {
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        let parts = split_parts(heights_nm);
        let (real, imaginary) = parts.split_at(heights_nm.len());
        // A probe is real, and often on one mirror alone.
        if imaginary.iter().all(|&height| height == 0.0) {
            let moved = linalg::nonzero_span(real);
            return join_parts(&linalg::apply(self.band(band).subcols(moved.start, moved.len()), &real[moved]));
        }
        let fields = linalg::product(self.band(band), linalg::matrix(&parts, heights_nm.len()));
        let [real, imaginary] = [0, 1].map(|part| join_parts(fields.col_as_slice(part)));
        real.iter().zip(imaginary).map(|(real, imaginary)| real + Complex64::I * imaginary).collect()
    }

    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64> {
        // Im z = Re(−i z).
        let turned: Vec<_> = field.iter().map(|sample| -Complex64::I * sample).collect();
        let parts = [split_parts(field), split_parts(&turned)].concat();
        let sums = linalg::product(self.band(band).transpose(), linalg::matrix(&parts, 2 * self.pixels));
        sums.row_iter().map(|parts| Complex64::new(parts[0], parts[1])).collect()
    }

    fn is_explicit(&self) -> bool {
        true
    }
}

impl JacobianFactors for Matrix {
    fn modes(&self, _: usize) -> Option<usize> {
        None
    }

    fn write_columns(&self, band: usize, actuators: Range<usize>, mut target: MatMut<'_, f64>) {
        target.copy_from(self.band(band).subcols(actuators.start, actuators.len()));
    }

    fn fields(&self, band: usize, commands: MatRef<'_, f64>) -> Mat<f64> {
        linalg::product(self.band(band), commands)
    }

    fn project(&self, band: usize, basis: MatRef<'_, f64>, mut target: MatMut<'_, f64>) {
        target.fill(0.0);
        linalg::add_product(target, 1.0, basis.transpose(), self.band(band));
    }

    fn light(&self, band: usize, weights: &[f64]) -> Vec<f64> {
        let light = |actuator| {
            let parts = linalg::column_of(self.band(band), actuator);
            parts.iter().zip(weights.iter().cycle()).map(|(value, weight)| weight * value * value).sum()
        };
        (0..self.band(band).ncols()).map(light).collect()
    }
}
