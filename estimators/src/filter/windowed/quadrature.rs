//! The errors of the actuators in one quadrature: those of height, or those that turn the light's phase instead.

use darkhole_core::{Command, Result, State};
use darkhole_linalg::{self as linalg, Cholesky, Mat};

use super::blocks::Blocks;
use crate::filter::mirrors::Mirrors;
use crate::filter::mirrors::errors::Parameter;

pub(super) struct Quadrature {
    is_phase: bool,
    /// Over the present errors in each band, and then those at each measurement in the window.
    pub blocks: Blocks,
    /// The places among the learned errors of those that many actuators share, and the inverse of their covariance.
    pub shared: Vec<usize>,
    pub precision: Mat<f64>,
    /// The places of those that one actuator has alone.
    pub own: Vec<usize>,
    /// The mirrors' part of Q since the last update, at a scale of 1.
    pub mirror_noise: Vec<f64>,
}

impl Quadrature {
    pub fn new(is_phase: bool, mirrors: &Mirrors) -> Self {
        let (learned, layout) = (&mirrors.errors.learned, mirrors.layout());
        let places = (0..learned.len()).filter(|&place| learned[place].quantity.is_phase() == is_phase);
        let (own, shared): (Vec<_>, Vec<_>) = places.partition(|&place| learned[place].quantity.is_own());
        let mut precision = Mat::zeros(shared.len(), shared.len());
        shared.iter().enumerate().for_each(|(row, &place)| precision[(row, row)] = learned[place].deviation.powi(-2));
        let blocks = Blocks::zeros(layout.bands.len(), layout.actuators());
        Self { is_phase, blocks, shared, precision, own, mirror_noise: vec![0.0; layout.actuators()] }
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

    /// Writes the variances of its shared errors into those of all that are learned.
    pub fn tell_variances(&self, variances: &mut [f64]) -> Result<()> {
        if !self.shared.is_empty() {
            let covariance = Cholesky::new(self.precision.as_ref())?.inverse();
            self.shared.iter().enumerate().for_each(|(row, &place)| variances[place] = covariance[(row, row)]);
        }
        Ok(())
    }

    pub fn save(&self) -> State {
        let precision = (0..self.shared.len()).flat_map(|column| self.precision.col_as_slice(column)).copied();
        let state = State::new().with("precision", precision.collect::<Vec<_>>());
        state.with("blocks", self.blocks.flattened()).with("blur", &*self.mirror_noise)
    }

    pub fn restore(&mut self, state: &State, size: usize) -> Result<()> {
        let (actuators, shared) = (self.mirror_noise.len(), self.shared.len());
        self.blocks = Blocks::saved(state, "blocks", size, actuators)?;
        self.precision = linalg::matrix(state.values("precision", shared * shared)?, shared).to_owned();
        self.mirror_noise = state.values("blur", actuators)?.to_vec();
        Ok(())
    }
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
