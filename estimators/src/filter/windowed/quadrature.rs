//! The errors of the actuators in one quadrature: those of height, or those that turn the light's phase instead.

use darkhole_core::{Command, Result, State};
use darkhole_linalg::{self as linalg, Cholesky, Mat, MatMut, MatRef};
use serde::{Deserialize, Serialize};

use super::blocks::Blocks;
use crate::filter::mirrors::Mirrors;
use crate::filter::mirrors::errors::Parameter;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Quadrature {
    #[serde(skip)]
    is_phase: bool,
    /// Over the present errors in each band, and then those at each measurement in the window.
    pub blocks: Blocks,
    /// The places among the learned errors of those that many actuators share, and the inverse of their covariance.
    #[serde(skip)]
    pub shared: Vec<usize>,
    precision: Vec<f64>,
    /// The places of those that one actuator has alone.
    #[serde(skip)]
    pub own: Vec<usize>,
    /// The mirrors' part of Q since the last update, at a scale of 1.
    pub mirror_noise: Vec<f64>,
}

impl Quadrature {
    pub fn new(is_phase: bool, mirrors: &Mirrors) -> Result<Self> {
        let (learned, layout) = (&mirrors.errors.learned, mirrors.layout());
        let places = (0..learned.len()).filter(|&place| learned[place].quantity.is_phase() == is_phase);
        let (own, shared): (Vec<_>, Vec<_>) = places.partition(|&place| learned[place].quantity.is_own());
        let covariance = Mat::from_fn(shared.len(), shared.len(), |row, column| {
            mirrors.errors.covariance(shared[row], shared[column])
        });
        let precision = inverse(covariance.as_ref())?.col_iter().flat_map(|column| column.iter().copied()).collect();
        let blocks = Blocks::zeros(layout.bands.len(), layout.actuators());
        Ok(Self { is_phase, blocks, shared, precision, own, mirror_noise: vec![0.0; layout.actuators()] })
    }

    /// The variance at each actuator that the errors which are not learned give a move.
    pub fn noise(&self, command: &Command, mirrors: &Mirrors) -> Vec<f64> {
        let errors = &mirrors.errors;
        let shared = errors.shared_noise.iter().filter(|parameter| parameter.quantity.is_phase() == self.is_phase);
        let mut variances = sum_shapes(shared.map(|one| (one, one.deviation.powi(2))), 2, command, mirrors);
        let own = if self.is_phase { errors.phase_noise_rad } else { errors.gain_noise };
        variances.iter_mut().zip(mirrors.heights(command).iter()).for_each(|(sum, nm)| *sum += (own * nm).powi(2));
        variances
    }

    /// S: what each shared error does to a move, as a column.
    pub fn shapes(&self, command: &Command, mirrors: &Mirrors) -> Mat<f64> {
        let (mut shapes, heights) = (Mat::zeros(command.len(), self.shared.len()), mirrors.heights(command));
        for (column, &place) in self.shared.iter().enumerate() {
            let quantity = mirrors.errors.learned[place].quantity;
            let (first, shape) = mirrors.errors.shape(quantity, command, &heights, mirrors.layout());
            shapes.col_as_slice_mut(column)[first..][..shape.len()].copy_from_slice(&shape);
        }
        shapes
    }

    pub fn precision(&self) -> MatRef<'_, f64> {
        linalg::matrix(&self.precision, self.shared.len())
    }

    pub fn add_information(&mut self, share: f64, information: &Mat<f64>) {
        let precision = MatMut::from_column_major_slice_mut(&mut self.precision, self.shared.len(), self.shared.len());
        linalg::add_scaled(precision, share, information.as_ref());
    }

    /// That of its shared errors.
    pub fn covariance(&self) -> Result<Mat<f64>> {
        inverse(self.precision())
    }

    /// Writes the variances of its shared errors into those of all that are learned.
    pub fn tell_variances(&self, variances: &mut [f64]) -> Result<()> {
        let covariance = self.covariance()?;
        self.shared.iter().enumerate().for_each(|(row, &place)| variances[place] = covariance[(row, row)]);
        Ok(())
    }

    /// `size` is the number of rows of its blocks.
    pub fn restore(&mut self, state: &State, size: usize) -> Result<()> {
        self.blocks = Blocks::zeros(size, self.mirror_noise.len());
        Self { blocks: self.blocks, precision: self.precision, mirror_noise: self.mirror_noise, .. } =
            state.read_like(self)?;
        Ok(())
    }
}

fn inverse(matrix: MatRef<'_, f64>) -> Result<Mat<f64>> {
    Ok(if matrix.nrows() == 0 { Mat::zeros(0, 0) } else { Cholesky::new(matrix)?.inverse() })
}

/// Σ factor × shape^power over some errors, where a shape is what one unit of an error does to this move.
pub(super) fn sum_shapes<'a>(
    errors: impl Iterator<Item = (&'a Parameter, f64)>,
    power: i32,
    command: &Command,
    mirrors: &Mirrors,
) -> Vec<f64> {
    let (mut sums, heights) = (vec![0.0; command.len()], mirrors.heights(command));
    for (parameter, factor) in errors {
        let (first, shape) = mirrors.errors.shape(parameter.quantity, command, &heights, mirrors.layout());
        sums[first..].iter_mut().zip(shape).for_each(|(sum, nm)| *sum += factor * nm.powi(power));
    }
    sums
}
