//! The filter's state and its covariance.

use std::ops::Range;

use darkhole_core::linalg::{self, Mat, MatRef};
use darkhole_core::{Basis, Complex64};

/// The estimate, and the covariance of its errors.
///
/// The covariance runs over the field's coefficients in the basis, then the learned mirror errors,
/// each sample's incoherent light and the sensor's modes. The field itself is kept pixel by pixel,
/// so what the model knows of it outside the basis is not lost.
pub(super) struct Belief {
    pub field: Vec<Complex64>,
    pub incoherent: Vec<f64>,
    pub modes_nm: Vec<f64>,
    pub covariance: Mat<f64>,
    rank: usize,
    learned: usize,
}

impl Belief {
    /// A belief that is certain, until its covariance is filled in.
    pub fn new(field: Vec<Complex64>, rank: usize, learned: usize, incoherent: usize, modes: usize) -> Self {
        let size = rank + learned + incoherent + modes;
        let (incoherent, modes_nm) = (vec![0.0; incoherent], vec![0.0; modes]);
        Self { field, incoherent, modes_nm, covariance: Mat::zeros(size, size), rank, learned }
    }

    pub fn learned_range(&self) -> Range<usize> {
        self.rank..self.rank + self.learned
    }

    pub fn incoherent_range(&self) -> Range<usize> {
        self.learned_range().end..self.learned_range().end + self.incoherent.len()
    }

    pub fn modes_range(&self) -> Range<usize> {
        self.incoherent_range().end..self.covariance.nrows()
    }

    pub fn field_covariance(&self) -> MatRef<'_, f64> {
        self.covariance.submatrix(0, 0, self.rank, self.rank)
    }

    /// Adds noise to the field.
    pub fn blur(&mut self, factor: f64, noise: MatRef<'_, f64>) {
        linalg::add_scaled(self.covariance.submatrix_mut(0, 0, self.rank, self.rank), factor, noise);
    }

    /// Adds independent noise to some of the state.
    pub fn blur_each(&mut self, range: Range<usize>, variances: impl IntoIterator<Item = f64>) {
        range.zip(variances).for_each(|(index, variance)| self.covariance[(index, index)] += variance);
    }

    /// Carries the covariance through a new error of the field: `kept` times its old error, or the
    /// old error itself, plus `mixed` times the errors in `source`.
    pub fn propagate(&mut self, kept: Option<MatRef<'_, f64>>, mixed: Option<(MatRef<'_, f64>, Range<usize>)>) {
        let map = |matrix: MatRef<'_, f64>| {
            let old = matrix.subrows(0, self.rank);
            let mut new = kept.map_or_else(|| old.to_owned(), |kept| linalg::product(kept, old));
            if let Some((mixed, source)) = &mixed {
                linalg::add_product(new.as_mut(), 1.0, *mixed, matrix.subrows(source.start, source.len()));
            }
            new
        };
        let rows = map(self.covariance.as_ref());
        let corner = map(rows.transpose());
        self.covariance.subrows_mut(0, self.rank).copy_from(&rows);
        self.covariance.subcols_mut(0, self.rank).copy_from(rows.transpose());
        let symmetric =
            Mat::from_fn(self.rank, self.rank, |row, column| (corner[(row, column)] + corner[(column, row)]) / 2.0);
        self.covariance.submatrix_mut(0, 0, self.rank, self.rank).copy_from(&symmetric);
    }

    /// Adds a correction of the whole state, but for the mirrors' part.
    pub fn correct(&mut self, change: &[f64], basis: &Basis) {
        let (incoherent, modes) = (&change[self.incoherent_range()], &change[self.modes_range()]);
        self.field.iter_mut().zip(basis.expand(&change[..self.rank])).for_each(|(field, change)| *field += change);
        self.incoherent.iter_mut().zip(incoherent).for_each(|(light, change)| *light += change);
        self.modes_nm.iter_mut().zip(modes).for_each(|(mode, change)| *mode += change);
    }
}
