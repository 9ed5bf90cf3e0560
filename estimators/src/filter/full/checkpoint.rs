//! Saving and restoring a full covariance.
//!
//! The basis follows the last bits of the Jacobian, which differ between processors and versions.
//! So a checkpoint holds the basis that its covariances refer to, and they are transformed to the
//! present one.

use std::sync::Arc;

use darkhole_core::{Basis, Complex64, Layout, Result, State};
use darkhole_linalg::{self as linalg, Mat, MatRef};

use super::bins::Bins;
use super::{Full, fields_of, modulated};

impl Full {
    pub(super) fn saved(&self) -> State {
        let basis = (0..self.fields.len()).map(|band| (band.to_string(), firsts_of(&self.basis, band)));
        let mut state = State::new().with_part("basis", basis.collect());
        if !self.bins.are_pixels() {
            state = state.with("detail_variances", &*self.detail_variances);
        }
        state
            .with_value("sensor", &self.sensor)
            .with("matrix", lower_triangle(&self.matrix))
            .with("mirror_noise", lower_triangle(&self.mirror_noise))
    }

    pub(super) fn restore_from(&mut self, state: &State, layout: &Layout) -> Result<()> {
        let (modes, bands) = (self.matrix.nrows() - self.light.end, self.light.len() / self.bins.count());
        // A covariance that was saved without bins goes on without, whatever the settings would now choose.
        if state.get("detail_variances").is_none() {
            self.bins = Arc::new(Bins::of_area(1, layout));
            self.sampled_fields = modulated::sampled(&self.fields, &self.bins, layout);
            self.light.end = self.light.start + bands * layout.hole_pixels();
            self.detail_variances = vec![0.0; self.light.len()];
        } else {
            self.detail_variances = state.values("detail_variances", self.light.len())?.to_vec();
        }
        let (change, rank) = (change_of_basis(state, &self.basis, layout)?, self.basis.rank());
        let covariance = |name: &str, size: usize| match &change {
            Some(change) => symmetric(state, name, size - rank + change.ncols()).map(|old| transformed(&old, change)),
            None => symmetric(state, name, size),
        };
        (self.matrix, self.mirror_noise) =
            (covariance("matrix", self.light.end + modes)?, covariance("mirror_noise", rank)?);
        self.sensor.restore(state.value("sensor")?)
    }
}

/// The first of each two fields of a band. The other is i times it.
fn firsts_of(basis: &Basis, band: usize) -> Vec<f64> {
    let fields = fields_of(basis, band);
    (0..fields.ncols()).step_by(2).map(|index| linalg::column_of(fields, index)).collect::<Vec<_>>().concat()
}

/// The matrix that turns saved coefficients into present ones, unless they are the same.
fn change_of_basis(state: &State, basis: &Basis, layout: &Layout) -> Result<Option<Mat<f64>>> {
    let (bands, parts) = (0..layout.bands.len(), 2 * layout.hole.len());
    let saved = |band: usize| {
        let name = format!("basis.{band}");
        let fields = state.get(&name).map_or(0, <[f64]>::len) / parts;
        state.values(&name, parts * fields.min(parts / 2))
    };
    let saved: Vec<&[f64]> = bands.clone().map(saved).collect::<Result<_>>()?;
    if bands.clone().all(|band| saved[band] == firsts_of(basis, band)) {
        return Ok(None);
    }
    let mut change = Mat::zeros(basis.rank(), saved.iter().map(|values| 2 * values.len() / parts).sum());
    let mut columns = 0..;
    for band in bands {
        let old = MatRef::from_column_major_slice(saved[band], parts, saved[band].len() / parts);
        let overlaps = linalg::product(fields_of(basis, band).transpose(), old);
        for (index, column) in (0..2 * old.ncols()).zip(&mut columns) {
            let entries = &mut change.col_as_slice_mut(column)[basis.band_range(band)];
            entries.copy_from_slice(overlaps.col_as_slice(index / 2));
            linalg::scale_pairs(entries, Complex64::I.powu(index as u32 % 2));
        }
    }
    Ok(Some(change))
}

/// A covariance whose first unknowns have been multiplied by `change`.
fn transformed(covariance: &Mat<f64>, change: &Mat<f64>) -> Mat<f64> {
    let transform_rows = |matrix: MatRef<'_, f64>| {
        let (first, rest) = matrix.split_at_row(change.ncols());
        linalg::stack(vec![linalg::product(change.as_ref(), first), rest.to_owned()])
    };
    let new = transform_rows(transform_rows(covariance.as_ref()).transpose());
    Mat::from_fn(new.nrows(), new.nrows(), |row, column| new[(row.max(column), row.min(column))])
}

/// A symmetric matrix as each column from the diagonal down.
fn lower_triangle(matrix: &Mat<f64>) -> Vec<f64> {
    (0..matrix.ncols()).map(|column| &matrix.col_as_slice(column)[column..]).collect::<Vec<_>>().concat()
}

/// The matrix of a saved [`lower_triangle`].
fn symmetric(state: &State, name: &str, size: usize) -> Result<Mat<f64>> {
    let (values, mut matrix) = (state.values(name, size * (size + 1) / 2)?, Mat::zeros(size, size));
    let places = (0..size).flat_map(|column| (column..size).map(move |row| (row, column)));
    for ((row, column), &value) in places.zip(values) {
        (matrix[(row, column)], matrix[(column, row)]) = (value, value);
    }
    Ok(matrix)
}
