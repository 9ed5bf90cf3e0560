//! K ν without a matrix, by preconditioned conjugate gradients.
//!
//! The unknowns u are the actuators' errors at each measurement in the window and at the new ones. With their
//! covariance C before any of those, and N = Γᵀ Hᵀ R⁻¹ H Γ for each, it solves (C⁻¹ + N) u = Γᵀ Hᵀ R⁻¹ ν. The
//! preconditioner Π = (C⁻¹ + h)⁻¹ puts the diagonal h in place of N, so that it falls apart actuator by actuator. As
//! C⁻¹ + N = Π⁻¹ + N − h, and the recurrence knows Π⁻¹ of each direction, C is never inverted.

use darkhole_core::{Complex64, Result};
use darkhole_linalg::{self as linalg, Cholesky, Mat, Parallel, plus};

use super::blocks::Blocks;
use super::quadrature::Quadrature;
use super::{Observation, Windowed};
use crate::filter::measurement::Fields;
use crate::filter::mirrors::Mirrors;

/// The search ends once the squared residual has fallen to this share, which leaves about as much of the variance.
const TOLERANCE: f64 = 1e-5;

pub(crate) struct Gain {
    /// The new measurements, one for each band exposed.
    pub(super) new: Vec<Observation>,
    /// The rows of the blocks that u has: the window's, then the new ones'.
    rows: Vec<usize>,
    /// h, for each of those in turn.
    diagonal: Vec<f64>,
    pub(super) parts: [Preconditioner; 2],
}

/// Π for one quadrature. The shared errors θ add S θ to the new measurements, which Woodbury's identity takes in.
pub(super) struct Preconditioner {
    blocks: Blocks,
    /// (I − Π h) × the mark of the new measurements: the share of S θ that the actuators' own errors do not explain.
    unexplained: Vec<f64>,
    /// The precision that the new measurements give an error which each actuator has gained since the last.
    pub precisions: Vec<f64>,
    shapes: Mat<f64>,
    /// Sᵀ × those precisions × S.
    pub information: Mat<f64>,
    /// The factorisation of that plus the precision of θ, if there is any θ.
    factor: Option<Cholesky>,
}

/// K ν.
pub(crate) struct Change {
    /// In all bands.
    pub(super) field: Vec<Complex64>,
    pub(super) light: Vec<f64>,
    /// For each quadrature, θ, and C⁻¹ u summed over the new measurements.
    pub(super) shared: [Vec<f64>; 2],
    pub(super) gradients: [Vec<f64>; 2],
}

impl Preconditioner {
    fn new(part: &Quadrature, rows: &[usize], diagonal: &[f64], old: usize, shapes: Mat<f64>) -> Result<Self> {
        let (mut blocks, actuators) = (part.blocks.select(rows), part.mirror_noise.len());
        diagonal.chunks(actuators).enumerate().for_each(|(row, precisions)| blocks.condition(row, precisions));
        let newest = &diagonal[old * actuators..];
        let unexplained_in = |row: usize| {
            blocks.row_times(row, old..rows.len(), newest).into_iter().map(move |share| f64::from(row >= old) - share)
        };
        let unexplained: Vec<f64> = (0..rows.len()).flat_map(unexplained_in).collect();
        let precisions = summed_products(newest, &unexplained[old * actuators..], actuators);
        let roots: Vec<f64> = precisions.iter().map(|precision| precision.max(0.0).sqrt()).collect();
        let weighted = Mat::from_fn(actuators, shapes.ncols(), |row, column| roots[row] * shapes[(row, column)]);
        let information = linalg::gram(weighted.transpose());
        let factor =
            (shapes.ncols() > 0).then(|| Cholesky::new((&information + part.precision()).as_ref())).transpose()?;
        Ok(Self { blocks, unexplained, precisions, shapes, information, factor })
    }

    /// The θ in Π × `vector`.
    fn shared(&self, vector: &[f64]) -> Vec<f64> {
        let Some(factor) = &self.factor else { return Vec::new() };
        let gradient = summed_products(&self.unexplained, vector, self.precisions.len());
        factor.solve(&linalg::apply(self.shapes.transpose(), &gradient))
    }

    fn apply(&self, vector: &[f64]) -> Vec<f64> {
        let rows = 0..vector.len() / self.precisions.len();
        let mut result =
            rows.clone().map(|row| self.blocks.row_times(row, rows.clone(), vector)).collect::<Vec<_>>().concat();
        let heights = linalg::apply(self.shapes.as_ref(), &self.shared(vector));
        let terms = self.unexplained.iter().zip(heights.iter().cycle());
        result.iter_mut().zip(terms).for_each(|(sum, (share, height))| *sum += share * height);
        result
    }
}

/// For each actuator, the sum over the measurements of left × right.
fn summed_products(left: &[f64], right: &[f64], actuators: usize) -> Vec<f64> {
    let mut sums = vec![0.0; actuators];
    for (left, right) in left.chunks(actuators).zip(right.chunks(actuators)) {
        sums.iter_mut().zip(left.iter().zip(right)).for_each(|(sum, (left, right))| *sum += left * right);
    }
    sums
}

impl Gain {
    pub(super) fn new(windowed: &Windowed, new: Vec<Observation>, mirrors: &Mirrors) -> Result<Self> {
        let (bands, old) = (mirrors.layout().bands.len(), windowed.window.len());
        let rows: Vec<usize> = (bands..bands + old).chain(new.iter().map(|seen| seen.band)).collect();
        let diagonal: Vec<f64> = windowed.window.iter().chain(&new).flat_map(|seen| seen.diagonal(mirrors)).collect();
        let of =
            |part: &Quadrature| Preconditioner::new(part, &rows, &diagonal, old, part.shapes(&windowed.step, mirrors));
        let (real, imaginary) = linalg::both(|| of(&windowed.parts[0]), || of(&windowed.parts[1]));
        Ok(Self { new, rows, diagonal, parts: [real?, imaginary?] })
    }

    /// The change for this Hᵀ R⁻¹ ν. Vectors run over (quadrature, measurement, actuator).
    pub(super) fn solve(&self, windowed: &Windowed, gradient: &Fields, mirrors: &Mirrors) -> Change {
        let (gamma, actuators, half) = (&mirrors.gamma, mirrors.light.len(), self.diagonal.len());
        let seen: Vec<&Observation> = windowed.window.iter().chain(&self.new).collect();
        let precondition =
            |vector: &[f64]| [0, 1].map(|part| self.parts[part].apply(&vector[part * half..][..half])).concat();
        let normal = |vector: &[f64]| {
            let of = |(number, seen): (usize, &&Observation)| {
                let [real, imaginary] = [0, half].map(|part| &vector[part + number * actuators..][..actuators]);
                let mut field = gamma.product(&complex(real, imaginary), seen.band);
                field.iter_mut().zip(&seen.information).for_each(|(field, pixel)| *field = pixel.apply(*field));
                gamma.adjoint_product(&field, seen.band)
            };
            linalg::split_parts(&seen.iter().enumerate().map_in_parallel(of).concat())
        };

        let mut target = vec![Complex64::ZERO; windowed.window.len() * actuators];
        self.new
            .iter()
            .zip(gradient)
            .for_each(|(seen, gradient)| target.extend(gamma.adjoint_product(gradient, seen.band)));
        let mut residual = linalg::split_parts(&target);
        // `stretched` is Π⁻¹ × `direction`, and `tension` is Π⁻¹ u.
        let (mut direction, mut stretched) = (precondition(&residual), residual.clone());
        let (mut errors, mut tension) = (vec![0.0; 2 * half], vec![0.0; 2 * half]);
        let first = linalg::dot(&residual, &direction);
        let mut size = first;
        for _ in 0..windowed.settings.rounds {
            if size <= TOLERANCE * first {
                break;
            }
            let mut response = normal(&direction);
            let terms = stretched.iter().zip(&direction).zip(self.diagonal.iter().cycle());
            response.iter_mut().zip(terms).for_each(|(sum, ((stretched, own), h))| *sum += stretched - h * own);
            let stride = size / linalg::dot(&direction, &response);
            errors = plus(errors, stride, &direction);
            tension = plus(tension, stride, &stretched);
            residual = plus(residual, -stride, &response);
            let (mut next, mut next_stretched, last) = (precondition(&residual), residual.clone(), size);
            size = linalg::dot(&residual, &next);
            next = plus(next, size / last, &direction);
            next_stretched = plus(next_stretched, size / last, &stretched);
            (direction, stretched) = (next, next_stretched);
        }
        self.change(windowed, &errors, &tension, mirrors)
    }

    /// Carries u to the present errors in every band, through their covariance with it.
    fn change(&self, windowed: &Windowed, errors: &[f64], tension: &[f64], mirrors: &Mirrors) -> Change {
        let (actuators, half) = (mirrors.light.len(), self.diagonal.len());
        let terms = tension.iter().zip(errors).zip(self.diagonal.iter().cycle());
        let gradients: Vec<f64> = terms.map(|((tension, error), h)| tension - h * error).collect();
        let shared = [0, 1].map(|part| self.parts[part].shared(&tension[part * half..][..half]));
        let in_band = |band: usize| {
            let [real, imaginary] = [0, 1].map(|part| {
                let mut heights =
                    windowed.parts[part].blocks.row_times(band, self.rows.iter().copied(), &gradients[part * half..]);
                heights = plus(heights, 1.0, &linalg::apply(self.parts[part].shapes.as_ref(), &shared[part]));
                heights
            });
            mirrors.gamma.product(&complex(&real, &imaginary), band)
        };
        let field = (0..mirrors.layout().bands.len()).flat_map(in_band).collect();
        let newest = windowed.window.len() * actuators..half;
        let gradients =
            [0, half].map(|part| summed_products(&gradients[part..][newest.clone()], &vec![1.0; half], actuators));
        Change { field, light: vec![0.0; windowed.light_variances.len()], shared, gradients }
    }
}

pub(super) fn complex(real: &[f64], imaginary: &[f64]) -> Vec<Complex64> {
    real.iter().zip(imaginary).map(|(&re, &im)| Complex64::new(re, im)).collect()
}
