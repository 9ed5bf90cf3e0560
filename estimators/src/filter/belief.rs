//! The filter's state and its covariance.

use std::ops::Range;

use darkhole_core::linalg::{self, Mat, MatRef};
use darkhole_core::{Basis, Complex64, Layout, Result, State};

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

    /// The expected |error|² of each sample of the field, within the basis.
    pub fn field_variance(&self, basis: &Basis, layout: &Layout) -> Vec<f64> {
        let in_band = |band: usize| {
            let (fields, range) = (basis.band_matrix(band), basis.band_range(band));
            let block = self.covariance.submatrix(range.start, range.start, range.len(), range.len());
            let parts = linalg::row_dots(linalg::product(fields, block).as_ref(), fields);
            let pixels = layout.hole.len();
            (0..pixels).map(move |pixel| (parts[pixel] + parts[pixel + pixels]).max(0.0))
        };
        (0..layout.bands.len()).flat_map(in_band).collect()
    }

    pub fn save(&self) -> State {
        State::new()
            .with_field("field", &self.field)
            .with("incoherent", &*self.incoherent)
            .with("modes_nm", &*self.modes_nm)
            .with("covariance", lower_triangle(&self.covariance))
    }

    pub fn restore(&mut self, state: &State) -> Result<()> {
        self.field = state.field("field", self.field.len())?;
        self.incoherent = state.values("incoherent", self.incoherent.len())?.to_vec();
        self.modes_nm = state.values("modes_nm", self.modes_nm.len())?.to_vec();
        restore_symmetric(&mut self.covariance, state, "covariance")
    }
}

/// A symmetric matrix as each column from the diagonal down.
pub(super) fn lower_triangle(matrix: &Mat<f64>) -> Vec<f64> {
    let mut values = Vec::with_capacity(matrix.nrows() * (matrix.nrows() + 1) / 2);
    (0..matrix.ncols()).for_each(|column| values.extend_from_slice(&matrix.col_as_slice(column)[column..]));
    values
}

/// Fills `matrix` from a saved [`lower_triangle`].
pub(super) fn restore_symmetric(matrix: &mut Mat<f64>, state: &State, name: &str) -> Result<()> {
    let size = matrix.nrows();
    let places = (0..size).flat_map(|column| (column..size).map(move |row| (row, column)));
    for ((row, column), &value) in places.zip(state.values(name, size * (size + 1) / 2)?) {
        (matrix[(row, column)], matrix[(column, row)]) = (value, value);
    }
    Ok(())
}
