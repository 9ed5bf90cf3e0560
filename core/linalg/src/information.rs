//! I + A Aᵀ, the matrix that a Kalman gain inverts once the state and the noise are whitened.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};

use crate::single::lower_gram;
use crate::{Cholesky, Failure, Mat, MatMut, MatRef, gram, mirror_lower, narrowed, parallelism, single_gram, widened};

/// A Aᵀ is rounded by about 10⁻⁷ of its largest eigenvalue, which must stay well below 1. That eigenvalue is seldom a
/// tenth of the trace, so single precision serves up to this trace.
const LARGEST_SINGLE_PRECISION_TRACE: f32 = 5e6;

/// The factor L of I + A Aᵀ = L Lᵀ, in single precision where that is enough.
pub struct Information(Factor);

enum Factor {
    Single(Mat<f32>),
    Double(Cholesky),
}

impl Information {
    /// For this A.
    #[inline(never)]
    pub fn new(matrix: MatRef<'_, f32>) -> Result<Self, Failure> {
        let size = matrix.nrows();
        if matrix.squared_norm_l2() <= LARGEST_SINGLE_PRECISION_TRACE {
            let (mut factor, threads, as_it_is) =
                (lower_gram(matrix), parallelism(size.pow(3) / 48), Default::default());
            (0..size).for_each(|index| factor[(index, index)] += 1.0);
            let mut scratch =
                MemBuffer::new(llt::factor::cholesky_in_place_scratch::<f32>(size, threads, Default::default()));
            let stack = MemStack::new(&mut scratch);
            if llt::factor::cholesky_in_place(factor.as_mut(), as_it_is, threads, stack, Default::default()).is_ok() {
                return Ok(Self(Factor::Single(factor)));
            }
        }
        let mut square = gram(widened(matrix).as_ref());
        (0..size).for_each(|index| square[(index, index)] += 1.0);
        Ok(Self(Factor::Double(Cholesky::new(square.as_ref())?)))
    }

    /// Whether single precision was enough, as it then is for products with A.
    pub fn is_single_precision(&self) -> bool {
        matches!(self.0, Factor::Single(_))
    }

    /// (I + A Aᵀ)⁻¹ × columns.
    #[inline(never)]
    pub fn solve(&self, columns: MatRef<'_, f64>) -> Mat<f64> {
        match &self.0 {
            Factor::Single(factor) => {
                let (mut solved, threads) =
                    (narrowed(columns), parallelism(factor.nrows().pow(2) * columns.ncols() / 8));
                solve_lower_triangular_in_place(factor.as_ref(), solved.as_mut(), threads);
                solve_upper_triangular_in_place(factor.transpose(), solved.as_mut(), threads);
                widened(solved.as_ref())
            }
            Factor::Double(factor) => {
                let mut solved = columns.to_owned();
                factor.solve_in_place(solved.as_mut());
                solved
            }
        }
    }

    /// Replaces `columns` with L⁻¹ × columns, in double precision.
    pub fn whiten(&self, columns: MatMut<'_, f64>) {
        match &self.0 {
            Factor::Single(factor) => Cholesky(widened(factor.as_ref())).whiten(columns),
            Factor::Double(factor) => factor.whiten(columns),
        }
    }

    /// columnsᵀ (I + A Aᵀ)⁻¹ columns.
    #[inline(never)]
    pub fn between(&self, mut columns: Mat<f32>) -> Mat<f64> {
        let Factor::Single(factor) = &self.0 else {
            let mut columns = widened(columns.as_ref());
            self.whiten(columns.as_mut());
            return gram(columns.transpose());
        };
        let threads = parallelism(factor.nrows().pow(2) * columns.ncols() / 4);
        solve_lower_triangular_in_place(factor.as_ref(), columns.as_mut(), threads);
        single_gram(columns.transpose())
    }

    /// (I + A Aᵀ)⁻¹.
    #[inline(never)]
    pub fn inverse(&self) -> Mat<f32> {
        match &self.0 {
            Factor::Single(factor) => {
                let size = factor.nrows();
                let (mut inverse, threads) = (Mat::zeros(size, size), parallelism(size.pow(3) / 24));
                let mut scratch = MemBuffer::new(llt::inverse::inverse_scratch::<f32>(size, threads));
                llt::inverse::inverse(inverse.as_mut(), factor.as_ref(), threads, MemStack::new(&mut scratch));
                mirror_lower(inverse.as_mut());
                inverse
            }
            Factor::Double(factor) => narrowed(factor.inverse().as_ref()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::product;

    #[test]
    fn both_precisions_undo_the_matrix_that_they_factorise() {
        let columns = Mat::from_fn(40, 3, |row, column| ((row * row + column) as f64).cos());
        for (scale, is_single_precision) in [(0.5, true), (200.0, false)] {
            let matrix = Mat::from_fn(40, 30, |row, column| scale * ((row * row * (column + 1)) as f32).sin());
            let (information, wide) = (Information::new(matrix.as_ref()).unwrap(), widened(matrix.as_ref()));
            assert_eq!(information.is_single_precision(), is_single_precision);
            let solved = information.solve(columns.as_ref());
            let again = &solved + product(wide.as_ref(), product(wide.transpose(), solved.as_ref()).as_ref());
            assert!((again - &columns).norm_max() < 1e-4);

            let (between, mut white) = (product(columns.transpose(), solved.as_ref()), columns.clone());
            information.whiten(white.as_mut());
            assert!((gram(white.transpose()) - &between).norm_max() < 1e-4);
            assert!((information.between(narrowed(columns.as_ref())) - between).norm_max() < 1e-4);
            assert!(
                (product(widened(information.inverse().as_ref()).as_ref(), columns.as_ref()) - solved).norm_max()
                    < 1e-4
            );
        }
    }
}
