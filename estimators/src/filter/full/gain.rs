//! The Kalman gain for unknowns y that are white before the measurement.
//!
//! With rows A = R^(-1/2) H L, their covariance after it is M⁻¹, where M = I + Aᵀ A, and K = M⁻¹ Aᵀ. That never inverts
//! P, which may be singular, and its cost is linear in the pixels. Where the rows are fewer than the unknowns, the
//! paper's K = Aᵀ S⁻¹ with S = I + A Aᵀ is the same and costs less.

use darkhole_core::{Complex64, Result};
use darkhole_linalg::{self as linalg, Cholesky, Mat, MatRef};

use super::Full;
use super::prior::{JITTER, Prior};
use crate::filter::covariance::{Fit, Problem, Solution, Twin, signs};
use crate::filter::measurement::{Fields, Measurement, Rows};

/// A sum over the speckles varies by about the root of two over their number, so this many twins find it to 5% in a
/// hole of a hundred.
const TWINS: usize = 8;
/// Aᵀ A is rounded by about 10⁻⁷ of its largest eigenvalue, which must stay well below the 1 in M. That eigenvalue is
/// seldom a tenth of the trace, so single precision serves up to this trace.
const LARGEST_ROUGH_TRACE: f64 = 5e6;

pub(crate) struct Gain {
    rows: Matrix,
    /// Of S if the rows are few, and otherwise of M.
    factor: Cholesky,
    has_few_rows: bool,
}

enum Matrix {
    Rough(Mat<f32>),
    Precise(Mat<f64>),
}

impl Matrix {
    /// It, or its transpose, times `columns`.
    fn times(&self, columns: MatRef<'_, f64>, is_transposed: bool) -> Mat<f64> {
        match self {
            Self::Rough(matrix) => {
                let matrix = if is_transposed { matrix.transpose() } else { matrix.as_ref() };
                linalg::widened(linalg::rough_product(matrix, linalg::narrowed(columns).as_ref()).as_ref())
            }
            Self::Precise(matrix) => {
                linalg::product(if is_transposed { matrix.transpose() } else { matrix.as_ref() }, columns)
            }
        }
    }
}

impl Gain {
    pub(super) fn new(prior: &Prior, measurement: &Measurement, rows: &Rows) -> Result<Self> {
        let pixels = rows.weights.len() / measurement.images.len();
        let mut rough = Mat::<f32>::zeros(rows.weights.len(), prior.size());
        for (number, (image, rows)) in rows.by_image(measurement).enumerate() {
            for (unknown, slope) in image.unknowns() {
                let slopes: Vec<_> = rows.iter().map(slope).collect();
                linalg::add_slopes(rough.subrows_mut(number * pixels, pixels), &slopes, prior.fields[unknown].as_ref());
            }
        }
        let has_few_rows = rough.nrows() < rough.ncols();
        let is_rough = f64::from(rough.squared_norm_l2()) <= LARGEST_ROUGH_TRACE;
        let rows = if is_rough { Matrix::Rough(rough) } else { Matrix::Precise(linalg::widened(rough.as_ref())) };
        let mut square = match &rows {
            Matrix::Rough(rows) => linalg::rough_gram(if has_few_rows { rows.as_ref() } else { rows.transpose() }),
            Matrix::Precise(rows) => linalg::gram(if has_few_rows { rows.as_ref() } else { rows.transpose() }),
        };
        (0..square.nrows()).for_each(|index| square[(index, index)] += 1.0);
        Ok(Self { rows, factor: Cholesky::new(square.as_ref())?, has_few_rows })
    }

    /// K × each column.
    fn times(&self, innovations: &Mat<f64>) -> Mat<f64> {
        let solved = |mut columns: Mat<f64>| {
            self.factor.solve_in_place(columns.as_mut());
            columns
        };
        if self.has_few_rows {
            self.rows.times(solved(innovations.clone()).as_ref(), true)
        } else {
            solved(self.rows.times(innovations.as_ref(), true))
        }
    }

    pub(super) fn solve(&self, problem: &Problem<'_, Full>, innovation: &[f64]) -> Solution<Vec<f64>> {
        // The first column is for the real frames.
        let (mut draws, prior) = (signs(problem.stream), problem.prior);
        let mut errors = Mat::zeros(prior.size(), 1 + TWINS);
        (1..=TWINS).for_each(|twin| errors.col_as_slice_mut(twin).fill_with(|| draws.next().unwrap_or(0.0)));
        let mut innovations = self.rows.times(errors.as_ref(), false);
        innovations.col_as_slice_mut(0).copy_from_slice(innovation);
        for twin in 1..=TWINS {
            let noise = problem.rows.noise(&mut draws);
            innovations.col_as_slice_mut(twin).iter_mut().zip(noise).for_each(|(sum, noise)| *sum += noise);
        }

        let changes = self.times(&innovations);
        let residuals = innovations - self.rows.times(changes.as_ref(), false);
        let left = prior.expand((errors - &changes).subcols(1, TWINS));
        let fit = |(column, change)| Fit { change, residuals: residuals.col_as_slice(column).to_vec() };
        let mut fits: Vec<Fit> = prior.expand(changes.as_ref()).into_iter().enumerate().map(fit).collect();
        let twins = fits.drain(1..).zip(left).map(|(fit, left)| Twin { fit, left }).collect();
        Solution { real: fits.remove(0), twins, update: changes.col_as_slice(0).to_vec() }
    }

    /// The force that turns the most probable unknowns into their mean: −Σ ∇²h K, summed over rows.
    ///
    /// A pair measures the product of field and probe. Left alone, the fit would make the probe too bright, since a
    /// fainter field is more probable; but fainter fields are also fewer.
    fn curvature_force(&self, Problem { measurement, prior, rows, .. }: &Problem<'_, Full>) -> Fields {
        let (inverse, pixels) =
            (linalg::narrowed(self.factor.inverse().as_ref()), rows.weights.len() / measurement.images.len());
        let rough = match &self.rows {
            Matrix::Rough(rough) => rough,
            Matrix::Precise(precise) => &linalg::narrowed(precise.as_ref()),
        };
        // Kᵀ.
        let [left, right] = if self.has_few_rows { [&inverse, rough] } else { [rough, &inverse] };
        let (gains, mut force) =
            (linalg::rough_product(left.as_ref(), right.as_ref()), measurement.zeros(prior.samples));
        let share = pixels as f64 / prior.samples as f64;
        for (number, image) in measurement.images.iter().enumerate() {
            let ([plain, odd, even], unknowns) = (image.moments(), [Some(image.field), image.probe]);
            for (source, couplings) in unknowns.into_iter().flatten().zip([[plain, odd], [odd, even]]) {
                // How each row moves this unknown at the row's own pixel.
                let (fields, mut moved) = (&prior.fields[source], vec![0.0_f32; prior.fields[source].nrows()]);
                for column in 0..fields.ncols() {
                    let gains = &gains.col_as_slice(column)[number * pixels..][..pixels];
                    for (sums, parts) in moved.chunks_mut(pixels).zip(fields.col_as_slice(column).chunks(pixels)) {
                        sums.iter_mut()
                            .zip(parts.iter().zip(gains))
                            .for_each(|(sum, (part, gain))| *sum += part * gain);
                    }
                }
                for (target, coupling) in unknowns.into_iter().flatten().zip(couplings) {
                    let (real, imaginary) = moved.split_at(moved.len() / 2);
                    let weights = rows.weights[number * pixels..][..pixels].iter().cycle();
                    for ((force, weight), (&re, &im)) in
                        force[target].iter_mut().zip(weights).zip(real.iter().zip(imaginary))
                    {
                        *force -= 2.0 * share * coupling * weight * Complex64::new(re.into(), im.into());
                    }
                }
            }
        }
        force
    }

    /// Moves a solution by M⁻¹ × that force.
    pub(super) fn move_to_mean(&self, problem: &Problem<'_, Full>, solution: &mut Solution<Vec<f64>>) {
        let (prior, mut pushed) = (problem.prior, problem.prior.reduce(&self.curvature_force(problem)));
        if self.has_few_rows {
            // M⁻¹ = I − K A.
            let resisted = self.times(&self.rows.times(linalg::column(&pushed), false));
            pushed.iter_mut().zip(resisted.col_as_slice(0)).for_each(|(pushed, resisted)| *pushed -= resisted);
        } else {
            pushed = self.factor.solve(&pushed);
        }
        solution.update.iter_mut().zip(pushed).for_each(|(change, pushed)| *change += pushed);
        solution.real.change = prior.expand(linalg::column(&solution.update)).remove(0);
    }

    /// Updates the state's covariance, and returns the change of its mean.
    ///
    /// The state is X y, plus a part that y says nothing about. So P⁺ = X M⁻¹ Xᵀ + (P − X Xᵀ), where the last term
    /// vanishes for the state that is among the unknowns; or P⁺ = P − X Aᵀ S⁻¹ A Xᵀ.
    pub(super) fn condition(&self, prior: Prior, update: &[f64], covariance: &mut Mat<f64>) -> Vec<f64> {
        let Prior { selected, others, mut cross, root, .. } = prior;
        root.whiten(cross.as_mut());
        let mut reach = Mat::zeros(update.len(), covariance.nrows());
        for (row, &index) in selected.iter().enumerate() {
            reach
                .col_mut(index)
                .subrows_mut(0, row + 1)
                .copy_from(root.lower().row(row).subcols(0, row + 1).transpose());
        }
        for (column, &index) in others.iter().enumerate() {
            reach.col_as_slice_mut(index).copy_from_slice(cross.col_as_slice(column));
        }
        let change = linalg::apply(reach.transpose(), update);
        if self.has_few_rows {
            let mut seen = self.rows.times(reach.as_ref(), false);
            self.factor.whiten(seen.as_mut());
            selected.iter().for_each(|&index| covariance[(index, index)] *= 1.0 + JITTER);
            linalg::add_symmetric(covariance.as_mut(), -1.0, seen.transpose(), seen.transpose());
            return change;
        }

        let mut unexplained =
            Mat::from_fn(others.len(), others.len(), |row, column| covariance[(others[row], others[column])]);
        linalg::add_symmetric(unexplained.as_mut(), -1.0, cross.transpose(), cross.transpose());
        self.factor.whiten(reach.as_mut());
        covariance.fill(0.0);
        linalg::add_symmetric(covariance.as_mut(), 1.0, reach.transpose(), reach.transpose());
        for (column, &index) in others.iter().enumerate() {
            let entries = covariance.col_as_slice_mut(index);
            others.iter().zip(unexplained.col_as_slice(column)).for_each(|(&row, more)| entries[row] += more);
        }
        change
    }
}
