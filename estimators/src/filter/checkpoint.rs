//! Saving a running filter, and taking it up again.
//!
//! The basis follows the last bits of the Jacobian, which differ between processors and versions.
//! So a checkpoint holds the basis that its covariances refer to, and they are carried over to the
//! present one.

use darkhole_core::linalg::{self, Mat, MatRef};
use darkhole_core::{Basis, Complex64, Context, Error, Layout, Result, State};

use super::options::Options;
use super::running::Running;

impl Running {
    pub fn save(&self) -> State {
        let belief = State::new()
            .with_field("field", &self.belief.field)
            .with("incoherent", &*self.belief.incoherent)
            .with("modes_nm", &*self.belief.modes_nm)
            .with("covariance", lower_triangle(&self.belief.covariance));
        let basis =
            (0..self.mirrors.layout().bands.len()).map(|band| (band.to_string(), firsts_of(&self.mirrors.basis, band)));
        State::new()
            .with_part("basis", basis.collect())
            .with("lit", self.mirrors.errors.lit.iter().map(|&actuator| actuator as f64).collect::<Vec<_>>())
            .with_part("mirrors", self.mirrors.save())
            .with_part("belief", belief)
            .with_part("tuning", self.tuning.save())
            .with_part("sensor", self.sensor.save())
            .with("command_nm", &*self.command)
            .with("blur", lower_triangle(&self.blur))
            .with("outside_variance", [self.outside_variance])
            .with("consistency", self.consistency.as_slice())
    }

    pub fn restore(options: &Options, context: &Context<'_>, state: &State) -> Result<Self> {
        let mut filter = Self::start(options, Some(saved_actuators(state, context.layout)?), context)?;
        let (belief, rank) = (&mut filter.belief, filter.mirrors.basis.rank());
        belief.field = state.field("belief.field", belief.field.len())?;
        belief.incoherent = state.values("belief.incoherent", belief.incoherent.len())?.to_vec();
        belief.modes_nm = state.values("belief.modes_nm", belief.modes_nm.len())?.to_vec();

        let change = change_of_basis(state, &filter.mirrors.basis, context.layout)?;
        let covariance = |name: &str, size: usize| match &change {
            Some(change) => symmetric(state, name, size - rank + change.ncols()).map(|old| carried(&old, change)),
            None => symmetric(state, name, size),
        };
        belief.covariance = covariance("belief.covariance", belief.covariance.nrows())?;
        filter.blur = covariance("blur", rank)?;

        filter.mirrors.restore(&state.part("mirrors"))?;
        filter.tuning.restore(&state.part("tuning"))?;
        filter.sensor.restore(&state.part("sensor"), filter.belief.modes_nm.len())?;
        filter.command = state.values("command_nm", context.layout.actuators())?.to_vec().into();
        filter.outside_variance = state.number("outside_variance")?;
        filter.consistency = state.get("consistency").and_then(|values| values.first().copied());
        Ok(filter)
    }
}

fn damaged(name: &str) -> Error {
    Error::input(format!("the saved state's `{name}` does not fit the instrument"))
        .advise("resume with the recipe that the run began with, or start a new run from its last command")
}

fn saved_actuators(state: &State, layout: &Layout) -> Result<Vec<usize>> {
    let is_actuator = |number: &f64| (0.0..layout.actuators() as f64).contains(number);
    let fits = |numbers: &&[f64]| numbers.iter().all(is_actuator) && numbers.is_sorted_by(|a, b| a + 1.0 <= *b);
    let numbers = state.get("lit").filter(fits).ok_or_else(|| damaged("lit"))?;
    Ok(numbers.iter().map(|&number| number as usize).collect())
}

/// The first of each two fields of a band. The other is i times it.
fn firsts_of(basis: &Basis, band: usize) -> Vec<f64> {
    let fields = basis.band_matrix(band);
    (0..fields.ncols()).step_by(2).map(|index| linalg::column_of(fields, index)).collect::<Vec<_>>().concat()
}

/// The matrix that turns saved coefficients into present ones, unless they are the same.
fn change_of_basis(state: &State, basis: &Basis, layout: &Layout) -> Result<Option<Mat<f64>>> {
    let (bands, parts) = (0..layout.bands.len(), 2 * layout.hole.len());
    let saved = |band: usize| {
        let fits = |values: &&[f64]| values.len().is_multiple_of(parts) && values.len() <= parts * parts / 2;
        state.get(&format!("basis.{band}")).filter(fits).ok_or_else(|| damaged("basis"))
    };
    let saved: Vec<&[f64]> = bands.clone().map(saved).collect::<Result<_>>()?;
    if bands.clone().all(|band| saved[band] == firsts_of(basis, band)) {
        return Ok(None);
    }
    let mut change = Mat::zeros(basis.rank(), saved.iter().map(|values| 2 * values.len() / parts).sum());
    let mut columns = 0..;
    for band in bands {
        let old = MatRef::from_column_major_slice(saved[band], parts, saved[band].len() / parts);
        let overlaps = linalg::product(basis.band_matrix(band).transpose(), old);
        for (index, column) in (0..2 * old.ncols()).zip(&mut columns) {
            let entries = &mut change.col_as_slice_mut(column)[basis.band_range(band)];
            entries.copy_from_slice(overlaps.col_as_slice(index / 2));
            linalg::scale_pairs(entries, Complex64::I.powu(index as u32 % 2));
        }
    }
    Ok(Some(change))
}

/// A covariance whose first unknowns have been multiplied by `change`.
fn carried(covariance: &Mat<f64>, change: &Mat<f64>) -> Mat<f64> {
    let carry_rows = |matrix: MatRef<'_, f64>| {
        let (first, rest) = matrix.split_at_row(change.ncols());
        linalg::stack(vec![linalg::product(change.as_ref(), first), rest.to_owned()])
    };
    let new = carry_rows(carry_rows(covariance.as_ref()).transpose());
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
