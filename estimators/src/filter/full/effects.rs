//! What the mirrors' errors do to the field of a move, to first order.

use std::ops::Range;

use darkhole_core::{Command, Complex64, Layout};
use darkhole_linalg::{self as linalg, Mat, MatRef};

use crate::filter::mirrors::Mirrors;
use crate::filter::mirrors::errors::{Errors, Parameter, Quantity};

/// A poke's field is kept in units of this times the move's greatest height, so that the squares of
/// the faintest stay within single precision.
const POKE_UNIT_PER_NM: f64 = 1e-10;
/// A product in single precision may fall short of positive by this share of its diagonal.
const ROUNDING: f64 = 1e-5;

/// A step or a probe.
pub(super) struct Move {
    pub command: Command,
    /// The coefficients of its field that matter.
    pub rows: Range<usize>,
}

/// The errors' effects on some moves, whose rows are stacked. One draw of the errors serves all the
/// moves, so their fields' errors are correlated.
pub(super) struct Effects<'a> {
    gamma: MatRef<'a, f64>,
    errors: &'a Errors,
    layout: &'a Layout,
    /// Each move, and the heights that it is believed to reach.
    moves: Vec<(&'a Move, Command)>,
    /// The places among the illuminated actuators from the first that moves to the last.
    moved: Range<usize>,
    /// The field of each of those alone, in `poke_unit`. It only weighs errors, so single precision serves.
    pokes: Mat<f32>,
    poke_unit: f64,
}

impl<'a> Effects<'a> {
    /// `gamma` is that of `mirrors`, in the basis.
    pub fn new(moves: &'a [Move], gamma: MatRef<'a, f64>, mirrors: &'a Mirrors) -> Self {
        let (errors, layout) = (&mirrors.errors, mirrors.layout());
        let moves: Vec<_> = moves.iter().map(|one| (one, mirrors.heights(&one.command))).collect();
        let reach = |&actuator: &usize| moves.iter().map(|(_, heights)| heights[actuator].abs()).sum();
        let moved = linalg::nonzero_span(&errors.illuminated.iter().map(reach).collect::<Vec<f64>>());
        let peak_nm = moves.iter().map(|(one, _)| one.command.peak_nm()).fold(1e-100, f64::max);
        let poke_unit = POKE_UNIT_PER_NM * peak_nm;
        let mut pokes = Mat::zeros(moves.iter().map(|(one, _)| one.rows.len()).sum(), moved.len());
        for (column, &actuator) in errors.illuminated[moved.clone()].iter().enumerate() {
            let (mut rest, unit_field) = (pokes.col_as_slice_mut(column), linalg::column_of(gamma, actuator));
            for (one, heights) in &moves {
                let (poke, height);
                ((poke, rest), height) = (rest.split_at_mut(one.rows.len()), heights[actuator] / poke_unit);
                poke.iter_mut()
                    .zip(&unit_field[one.rows.clone()])
                    .for_each(|(poke, unit)| *poke = (height * unit) as f32);
            }
        }
        Self { gamma, errors, layout, moves, moved, pokes, poke_unit }
    }

    /// The derivative of the fields with respect to each learned error.
    pub fn of_learned(&self) -> Mat<f64> {
        self.derivatives(&self.errors.learned, |_| 1.0)
    }

    /// The fields' covariance from the errors that are not learned.
    pub fn noise(&self) -> Mat<f64> {
        let shared = || linalg::gram(self.derivatives(&self.errors.shared_noise, |one| one.deviation).as_ref());
        let (mut covariance, mut own) = linalg::both(shared, || linalg::single_gram(self.pokes.as_ref()));
        (0..own.nrows()).for_each(|index| own[(index, index)] *= 1.0 + ROUNDING);
        linalg::add_scaled(covariance.as_mut(), (self.errors.gain_noise * self.poke_unit).powi(2), own.as_ref());
        // An error of phase does what one of gain does, times i.
        linalg::add_turned(&mut covariance, (self.errors.phase_noise_rad * self.poke_unit).powi(2), own.as_ref());
        covariance
    }

    /// The fields' change for one `unit` of each parameter.
    fn derivatives(&self, parameters: &[Parameter], unit: fn(&Parameter) -> f64) -> Mat<f64> {
        let has_ripples = parameters.iter().any(|parameter| matches!(parameter.quantity, Quantity::Aberration(_)));
        let ripples = self.errors.ripples.subrows(self.moved.start, self.moved.len());
        let rippled =
            linalg::single_product(self.pokes.as_ref(), if has_ripples { ripples } else { ripples.subcols(0, 0) });
        let mut result = Mat::zeros(self.pokes.nrows(), parameters.len());
        for (index, parameter) in parameters.iter().enumerate() {
            let column = result.col_as_slice_mut(index);
            if let Quantity::Aberration(number) = parameter.quantity {
                column
                    .iter_mut()
                    .zip(rippled.col_as_slice(number))
                    .for_each(|(wide, &narrow)| *wide = self.poke_unit * f64::from(narrow));
            } else {
                column.copy_from_slice(&self.equivalent_field(parameter.quantity));
            }
            linalg::scale_pairs(
                column,
                unit(parameter) * if parameter.quantity.is_phase() { Complex64::I } else { Complex64::ONE },
            );
        }
        result
    }

    /// The fields of the heights that act as one unit of this error does, but for a factor of i.
    fn equivalent_field(&self, quantity: Quantity) -> Vec<f64> {
        let of_move = |(one, heights): &(&Move, Command)| {
            let (first, shape) = self.errors.shape(quantity, &one.command, heights, self.layout);
            let span = linalg::nonzero_span(&shape);
            linalg::apply(
                self.gamma.submatrix(one.rows.start, first + span.start, one.rows.len(), span.len()),
                &shape[span],
            )
        };
        self.moves.iter().flat_map(of_move).collect()
    }
}

/// The first of `rows` that hold all but `share` of the errors of this command's field, and the summed squares of the
/// single actuators' fields in the others.
pub(super) fn leading_rows(
    command: &Command,
    gamma: MatRef<'_, f64>,
    rows: Range<usize>,
    share: f64,
) -> (Range<usize>, f64) {
    let mut powers = vec![0.0; rows.len()];
    for (actuator, height_nm) in command.iter().enumerate().filter(|(_, height_nm)| **height_nm != 0.0) {
        let field = &linalg::column_of(gamma, actuator)[rows.clone()];
        powers.iter_mut().zip(field).for_each(|(power, part)| *power += (height_nm * part).powi(2));
    }
    let (spare, mut dropped, mut count) = (share * powers.iter().sum::<f64>(), 0.0, rows.len());
    while count > 2 && dropped + powers[count - 2] + powers[count - 1] < spare {
        (dropped, count) = (dropped + powers[count - 2] + powers[count - 1], count - 2);
    }
    (rows.start..rows.start + count, dropped)
}
