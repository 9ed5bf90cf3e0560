//! The Kalman gain for unknowns y that are white before the measurement.
//!
//! With rows A = R^(-1/2) H L, their covariance after it is M⁻¹, where M = I + Aᵀ A, and K = M⁻¹ Aᵀ. That never inverts
//! P, which may be singular, and its cost is linear in the pixels. Where the rows are fewer than the unknowns, the
//! paper's K = Aᵀ S⁻¹ with S = I + A Aᵀ is the same and costs less.

use darkhole_core::{Complex64, Result};
use darkhole_linalg::{self as linalg, Information, Mat, MatRef, Parallel};

use super::Full;
use super::bins::{Bins, Details};
use super::prior::{JITTER, Prior};
use crate::filter::covariance::{Fit, Member, Problem, Solution, signs};
use crate::filter::measurement::{Fields, Image, Measurement, Rows};

/// A sum over n speckles has a relative rms of √(2/n), so the mean of this many ensemble members is good to 5% for n =
/// 100.
const MEMBERS: usize = 8;

pub(crate) struct Gain {
    /// A, and a copy in double precision if the factor needed that.
    rows: Mat<f32>,
    precise_rows: Option<Mat<f64>>,
    /// The factorisation of S if the rows are few, and otherwise of M.
    factor: Information,
    /// Each pixel's row's part in that of its bin.
    shares: Vec<f64>,
}

/// K ν.
pub(crate) struct Update {
    /// The change of y.
    pub unknowns: Vec<f64>,
    pub details: Details,
}

impl Gain {
    pub(super) fn new(prior: &Prior, measurement: &Measurement, rows: &Rows) -> Result<Self> {
        let (bins, shares) = (prior.bins.count(), prior.bins.shares(&rows.weights));
        let mut single = Mat::<f32>::zeros(bins * measurement.images.len(), prior.size());
        for (number, ((image, rows), shares)) in rows.by_image(measurement).zip(shares.chunks(prior.pixels)).enumerate()
        {
            for (unknown, slope) in image.unknowns() {
                let slopes: Vec<_> =
                    rows.iter().zip(shares.iter().cycle()).map(|(row, share)| slope(row) * share).collect();
                prior.add_rows(single.subrows_mut(number * bins, bins), unknown, &slopes);
            }
        }
        let factor =
            Information::new(if single.nrows() < single.ncols() { single.as_ref() } else { single.transpose() })?;
        let precise_rows = (!factor.is_single_precision()).then(|| linalg::widened(single.as_ref()));
        Ok(Self { rows: single, precise_rows, factor, shares })
    }

    fn has_few_rows(&self) -> bool {
        self.rows.nrows() < self.rows.ncols()
    }

    /// A, or its transpose, times `columns`.
    fn rows_times(&self, columns: MatRef<'_, f64>, is_transposed: bool) -> Mat<f64> {
        if let Some(rows) = &self.precise_rows {
            return linalg::product(if is_transposed { rows.transpose() } else { rows.as_ref() }, columns);
        }
        let rows = if is_transposed { self.rows.transpose() } else { self.rows.as_ref() };
        linalg::widened(linalg::single_product(rows, linalg::narrowed(columns).as_ref()).as_ref())
    }

    /// K × each column.
    fn times(&self, innovations: &Mat<f64>) -> Mat<f64> {
        if self.has_few_rows() {
            self.rows_times(self.factor.solve(innovations.as_ref()).as_ref(), true)
        } else {
            self.factor.solve(self.rows_times(innovations.as_ref(), true).as_ref())
        }
    }

    /// Each pixel's value times its share.
    fn shared(&self, values: impl IntoIterator<Item = f64>) -> Vec<f64> {
        values.into_iter().zip(&self.shares).map(|(value, share)| value * share).collect()
    }

    pub(super) fn solve(&self, problem: &Problem<'_, Full>, innovation: &[f64]) -> Solution<Update> {
        // The first column is for the real frames.
        let (mut draws, prior) = (signs(problem.stream), problem.prior);
        let mut errors = Mat::zeros(prior.size(), 1 + MEMBERS);
        (1..=MEMBERS).for_each(|member| errors.col_as_slice_mut(member).fill_with(|| draws.next().unwrap_or(0.0)));
        let mut innovations = self.rows_times(errors.as_ref(), false);
        for column in 0..=MEMBERS {
            let more = if column == 0 { innovation.to_vec() } else { problem.rows.noise(&mut draws).collect() };
            let more = prior.bins.sums(&self.shared(more));
            innovations.col_as_slice_mut(column).iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
        }

        let changes = self.times(&innovations);
        let residuals = innovations - self.rows_times(changes.as_ref(), false);
        let mut columns = changes.clone();
        columns.resize_with(prior.size(), 1 + 2 * MEMBERS, |row, column| {
            errors[(row, column - MEMBERS)] - changes[(row, column - MEMBERS)]
        });
        let mut unknowns = prior.expand(columns.as_ref());
        let left = unknowns.split_off(1 + MEMBERS);
        let fit = |(column, change)| Fit {
            change,
            residuals: self.shared(prior.bins.spread(residuals.col_as_slice(column))),
        };
        let mut fits: Vec<Fit> = unknowns.into_iter().enumerate().map(fit).collect();
        let ensemble = fits.drain(1..).zip(left).map(|(fit, left)| Member { fit, left }).collect();
        let update = Update { unknowns: changes.col_as_slice(0).to_vec(), details: Details::default() };
        Solution { real: fits.remove(0), ensemble, update }
    }

    /// f = −Σ ∇²h K, summed over rows. To second order, the posterior's mean lies M⁻¹ f from its mode.
    ///
    /// A pair measures the product of field and probe. The mode has too faint a field and too bright a probe, as it
    /// counts the prior's density and not the volume about it.
    fn curvature_force(&self, Problem { measurement, prior, rows, .. }: &Problem<'_, Full>) -> Fields {
        let (inverse, pixels, bins) = (self.factor.inverse(), prior.pixels, prior.bins.count());
        // Their product is Kᵀ.
        let [left, right] = if self.has_few_rows() { [&inverse, &self.rows] } else { [&self.rows, &inverse] };
        let (mut force, weights) = (measurement.zeros(prior.samples), self.shared(rows.weights.iter().copied()));
        let of_source = |source: usize| {
            let (fields, root) = (prior.fields_of(source)?, prior.root_of(source));
            let right = linalg::single_product_with_transposed_lower(right.subcols(0, root.ncols()), root);
            let in_image = |(number, image): (usize, &Image)| {
                let place = [Some(image.field), image.probe].iter().position(|&unknown| unknown == Some(source))?;
                let gains = linalg::single_product(left.subrows(number * bins, bins), right.as_ref());
                Some((number, place, at_own_pixels(fields, &gains, &prior.bins)))
            };
            Some(measurement.images.iter().enumerate().filter_map(in_image).collect::<Vec<_>>())
        };
        let moves: Vec<_> = (0..force.len()).map_in_parallel(of_source);
        let share = pixels as f64 / prior.samples as f64;
        for (number, place, moved) in moves.into_iter().flatten().flatten() {
            let image = &measurement.images[number];
            for (target, coupling) in
                [Some(image.field), image.probe].into_iter().flatten().zip(&image.moments()[place..])
            {
                let weights = weights[number * pixels..][..pixels].iter().cycle();
                for ((force, weight), moved) in force[target].iter_mut().zip(weights).zip(&moved) {
                    *force -= 2.0 * share * coupling * weight * moved;
                }
            }
        }
        force
    }

    /// Moves a solution by M⁻¹ f.
    pub(super) fn move_to_mean(&self, problem: &Problem<'_, Full>, solution: &mut Solution<Update>) {
        let (prior, mut pushed) = (problem.prior, problem.prior.reduce(&self.curvature_force(problem)));
        if self.has_few_rows() {
            // M⁻¹ = I − K A.
            let resisted = self.times(&self.rows_times(linalg::column(&pushed), false));
            pushed.iter_mut().zip(resisted.col_as_slice(0)).for_each(|(pushed, resisted)| *pushed -= resisted);
        } else {
            pushed = self.factor.solve(linalg::column(&pushed)).col_as_slice(0).to_vec();
        }
        solution.update.unknowns.iter_mut().zip(pushed).for_each(|(change, pushed)| *change += pushed);
        solution.real.change = prior.expand(linalg::column(&solution.update.unknowns)).remove(0);
    }

    /// Updates the state's covariance, and returns the change of its mean.
    ///
    /// The state is X y, plus a part that y says nothing about. So P⁺ = X M⁻¹ Xᵀ + (P − X Xᵀ), where the last term
    /// vanishes for the state that is among the unknowns; or P⁺ = P − X Aᵀ S⁻¹ A Xᵀ.
    pub(super) fn condition(&self, prior: Prior, update: &[f64], covariance: &mut Mat<f64>) -> Vec<f64> {
        let Prior { selected, others, mut cross, root, single_root, .. } = prior;
        root.whiten(cross.as_mut());
        let (own, size, mut change) = (selected.len(), covariance.nrows(), vec![0.0; covariance.nrows()]);
        let changes = [root.lower().subrows(0, own), cross.transpose()].map(|reach| linalg::apply(reach, update));
        selected.iter().chain(&others).zip(changes.concat()).for_each(|(&index, one)| change[index] = one);
        if self.has_few_rows() {
            selected.iter().for_each(|&index| covariance[(index, index)] *= 1.0 + JITTER);
        }
        if self.has_few_rows() && self.factor.is_single_precision() {
            let parts = [
                linalg::single_product_with_transposed_lower(
                    self.rows.subcols(0, own),
                    single_root.submatrix(0, 0, own, own),
                ),
                linalg::single_product(self.rows.as_ref(), linalg::narrowed(cross.as_ref()).as_ref()),
            ];
            let mut seen = Mat::zeros(self.rows.nrows(), size);
            for (&index, column) in selected.iter().chain(&others).zip(parts.iter().flat_map(Mat::col_iter)) {
                seen.col_mut(index).copy_from(column);
            }
            linalg::add_scaled(covariance.as_mut(), -1.0, self.factor.between(seen).as_ref());
            return change;
        }

        // Xᵀ.
        let mut reach = Mat::zeros(update.len(), size);
        for (row, &index) in selected.iter().enumerate() {
            reach
                .col_mut(index)
                .subrows_mut(0, row + 1)
                .copy_from(root.lower().row(row).subcols(0, row + 1).transpose());
        }
        for (column, &index) in others.iter().enumerate() {
            reach.col_as_slice_mut(index).copy_from_slice(cross.col_as_slice(column));
        }
        if self.has_few_rows() {
            let mut seen = self.rows_times(reach.as_ref(), false);
            self.factor.whiten(seen.as_mut());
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

/// How each pixel's row moves an unknown at that very pixel, given its bin's `gains` on the coefficients of those `fields`.
fn at_own_pixels(fields: MatRef<'_, f32>, gains: &Mat<f32>, bins: &Bins) -> Vec<Complex64> {
    let (mut moved, mut spread) = (vec![0.0_f32; fields.nrows()], Vec::new());
    for column in 0..fields.ncols() {
        let mut gains = gains.col_as_slice(column);
        if let Some(bins) = bins.of_pixels() {
            spread.clear();
            spread.extend(bins.iter().map(|&bin| gains[bin]));
            gains = &spread;
        }
        for (sums, parts) in moved.chunks_mut(gains.len()).zip(linalg::column_of(fields, column).chunks(gains.len())) {
            linalg::add_products(sums, parts, gains);
        }
    }
    linalg::join_parts(&moved.into_iter().map(f64::from).collect::<Vec<_>>())
}
