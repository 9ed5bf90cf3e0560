//! Factorising symmetric matrices.

use std::fmt;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::linalg::{evd, triangular_solve};

use crate::{Mat, MatMut, MatRef, mirror_lower, parallelism, trace};

/// Why a matrix could not be factorised.
#[derive(Clone, Copy, Debug)]
pub struct Failure(&'static str);

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0)
    }
}

impl std::error::Error for Failure {}

impl From<Failure> for darkhole_error::Error {
    fn from(failure: Failure) -> Self {
        Self::numerical(failure.to_string())
    }
}

/// The eigenvalues of a symmetric matrix from the largest down, and its eigenvectors as columns.
#[inline(never)]
pub fn eigen(matrix: MatRef<'_, f64>) -> Result<(Vec<f64>, Mat<f64>), Failure> {
    let size = matrix.nrows();
    if !matrix.is_all_finite() {
        return Err(Failure("a matrix to be decomposed is not finite"));
    }
    // The reduction to a tridiagonal works a column at a time, so threads pay only on large matrices.
    let threads = parallelism(size * size * 8);
    let (mut values, mut vectors) = (faer::diag::Diag::<f64>::zeros(size), Mat::zeros(size, size));
    let scratch =
        evd::self_adjoint_evd_scratch::<f64>(size, evd::ComputeEigenvectors::Yes, threads, Default::default());
    evd::self_adjoint_evd(
        matrix,
        values.as_mut(),
        Some(vectors.as_mut()),
        threads,
        MemStack::new(&mut MemBuffer::new(scratch)),
        Default::default(),
    )
    .map_err(|_| Failure("an eigendecomposition did not converge"))?;
    Ok((values.column_vector().iter().rev().copied().collect(), vectors.as_ref().reverse_cols().to_owned()))
}

/// The factor L of a symmetric positive matrix L Lᵀ.
#[derive(Clone, Debug)]
pub struct Cholesky(pub(crate) Mat<f64>);

impl Cholesky {
    /// Factorises `matrix`. If rounding has left it indefinite, jitter is added to the diagonal: the least of 10⁻¹⁴,
    /// 10⁻¹², … 10⁻⁶ that succeeds. The unknowns may differ in unit, so the jitter is relative to each entry. It is
    /// relative to the diagonal's mean only if that fails, or for an entry that is not positive.
    #[inline(never)]
    pub fn new(matrix: MatRef<'_, f64>) -> Result<Self, Failure> {
        let (size, scale) = (matrix.nrows(), (trace(matrix) / matrix.nrows() as f64).max(1e-280));
        let (mut factor, threads) = (Mat::zeros(size, size), parallelism(size.pow(3) / 24));
        let mut scratch =
            MemBuffer::new(llt::factor::cholesky_in_place_scratch::<f64>(size, threads, Default::default()));
        let shares = [1e-14, 1e-12, 1e-10, 1e-8, 1e-6];
        for (own, common) in
            [(0.0, 0.0)].into_iter().chain(shares.map(|own| (own, 0.0))).chain(shares.map(|both| (both, both)))
        {
            factor.copy_from_triangular_lower(matrix);
            for index in 0..size {
                let entry = &mut factor[(index, index)];
                *entry += common * scale + own * if *entry > 0.0 { *entry } else { scale };
            }
            let (as_it_is, stack) = (Default::default(), MemStack::new(&mut scratch));
            if llt::factor::cholesky_in_place(factor.as_mut(), as_it_is, threads, stack, Default::default()).is_ok() {
                (0..size).for_each(|column| factor.col_as_slice_mut(column)[..column].fill(0.0));
                return Ok(Self(factor));
            }
        }
        Err(Failure("a covariance is not positive"))
    }

    /// L.
    pub fn lower(&self) -> MatRef<'_, f64> {
        self.0.as_ref()
    }

    /// Replaces `columns` with L⁻¹ × columns.
    #[inline(never)]
    pub fn whiten(&self, columns: MatMut<'_, f64>) {
        let threads = parallelism(self.0.nrows().pow(2) * columns.ncols() / 2);
        triangular_solve::solve_lower_triangular_in_place(self.0.as_ref(), columns, threads);
    }

    /// L⁻¹ × vector.
    pub fn whitened(&self, vector: &[f64]) -> Vec<f64> {
        let mut result = vector.to_vec();
        self.whiten(MatMut::from_column_major_slice_mut(&mut result, vector.len(), 1));
        result
    }

    /// Replaces `columns` with L⁻ᵀ × columns.
    #[inline(never)]
    pub fn whiten_transposed(&self, columns: MatMut<'_, f64>) {
        let threads = parallelism(self.0.nrows().pow(2) * columns.ncols() / 2);
        triangular_solve::solve_upper_triangular_in_place(self.0.transpose(), columns, threads);
    }

    /// Replaces `columns` with (L Lᵀ)⁻¹ × columns.
    pub fn solve_in_place(&self, mut columns: MatMut<'_, f64>) {
        self.whiten(columns.as_mut());
        self.whiten_transposed(columns);
    }

    /// (L Lᵀ)⁻¹.
    #[inline(never)]
    pub fn inverse(&self) -> Mat<f64> {
        let size = self.0.nrows();
        let (mut inverse, threads) = (Mat::zeros(size, size), parallelism(size.pow(3) / 12));
        let mut scratch = MemBuffer::new(llt::inverse::inverse_scratch::<f64>(size, threads));
        llt::inverse::inverse(inverse.as_mut(), self.0.as_ref(), threads, MemStack::new(&mut scratch));
        mirror_lower(inverse.as_mut());
        inverse
    }

    /// (L Lᵀ)⁻¹ × vector.
    pub fn solve(&self, vector: &[f64]) -> Vec<f64> {
        let mut result = self.whitened(vector);
        self.whiten_transposed(MatMut::from_column_major_slice_mut(&mut result, vector.len(), 1));
        result
    }
}
