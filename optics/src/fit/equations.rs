//! The normal equations of one Gauss–Newton step.
//!
//! Every unknown is divided by its prior's rms. The scalars and the frames' errors, with columns S, are few, and are
//! eliminated exactly. That leaves (ρ I + Jᵀ N J) δ = … for the arrays, which conjugate gradients solve. N is the
//! residuals' precision with the pixels' errors and S integrated out, and ρ − 1 is Levenberg's damping.

use darkhole_core::Result;
use darkhole_linalg::{self as linalg, Cholesky, Mat, Parallel};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::columns::{Columns, add_column, overlap};
use super::derivative::Derivative;
use super::noise::Weights;
use super::parameters::{FRAME_ERRORS, Parameters};
use super::preconditioner::Preconditioner;

/// The pixels whose columns are multiplied at once, so that they stay in the cache.
const BLOCK: usize = 256;
/// The most pixels that one thread weighs in all frames. Their columns are read in runs of this length.
const RUN: usize = 2048;

pub(super) struct Equations<'a> {
    pub parameters: &'a Parameters,
    derivative: &'a Derivative<'a>,
    weights: &'a Weights,
    columns: &'a Columns,
    /// Each unknown's prior rms, or 0 if it is held.
    pub deviations: &'a [f64],
    pub ridge: f64,
    /// Of ρ I + Sᵀ (I + U Uᵀ)⁻¹ S.
    pub factor: Cholesky,
}

pub(super) fn signs(count: usize, random: &mut ChaCha8Rng) -> Vec<f64> {
    let words: Vec<u64> = (0..count.div_ceil(64)).map(|_| random.random()).collect();
    (0..count).map(|at| (words[at / 64] >> (at % 64) & 1) as f64 * 2.0 - 1.0).collect()
}

impl<'a> Equations<'a> {
    pub fn new(
        parameters: &'a Parameters,
        derivative: &'a Derivative<'a>,
        (weights, columns): (&'a Weights, &'a Columns),
        deviations: &'a [f64],
        ridge: f64,
    ) -> Result<Self> {
        let (count, threads) = (parameters.first_of_arrays(), linalg::threads());
        let blocks: Vec<usize> = (0..weights.pixels()).step_by(BLOCK).collect();
        let of_blocks = |firsts: &[usize]| {
            let mut sum = Mat::zeros(count, count);
            firsts.iter().for_each(|&first| add_normal(&mut sum, parameters, columns, weights, first));
            sum
        };
        let sums: Vec<Mat<f64>> = blocks.chunks(blocks.len().div_ceil(threads)).map_in_parallel(of_blocks);
        let normal = Mat::from_fn(count, count, |row, column| {
            let sum: f64 = sums.iter().map(|sum| sum[(row, column)]).sum();
            sum * deviations[row] * deviations[column] + if row == column { ridge } else { 0.0 }
        });
        Ok(Self {
            parameters,
            derivative,
            weights,
            columns,
            deviations,
            ridge,
            factor: Cholesky::new(normal.as_ref())?,
        })
    }

    /// Each column that has a part in a frame, with the number of its unknown.
    fn columns_in(&self, frame: usize) -> impl Iterator<Item = (usize, &[f32])> {
        columns_in(self.parameters, self.columns, frame, self.weights.pixels())
            .filter(|(unknown, _)| self.deviations[*unknown] > 0.0)
    }

    /// What `work` makes of each run of pixels, given the first of them and each frame's part of `values`.
    fn in_runs<T: Send>(&self, values: &mut [f64], work: impl Fn(usize, &mut [&mut [f64]]) -> T + Sync) -> Vec<T> {
        let pixels = self.weights.pixels();
        let length = pixels.div_ceil(2 * pixels.div_ceil(2 * RUN));
        let mut runs: Vec<Vec<&mut [f64]>> = (0..pixels).step_by(length).map(|_| Vec::new()).collect();
        for frame in values.chunks_mut(pixels) {
            runs.iter_mut().zip(frame.chunks_mut(length)).for_each(|(run, part)| run.push(part));
        }
        runs.into_iter().enumerate().map_in_parallel(|(number, mut frames)| work(number * length, &mut frames))
    }

    /// Sᵀ (I + U Uᵀ)⁻¹ y.
    fn pulls(&self, weighted: &[f64]) -> Vec<f64> {
        let none = vec![0.0; self.parameters.first_of_arrays()];
        let of_runs = self.in_runs(&mut weighted.to_vec(), |first, frames| {
            let mut pulls = none.clone();
            self.weights.weigh_rest(first, frames);
            for (frame, left) in frames.iter().enumerate() {
                for (unknown, column) in self.columns_in(frame) {
                    pulls[unknown] += overlap(&column[first..][..left.len()], left) * self.deviations[unknown];
                }
            }
            pulls
        });
        of_runs.iter().fold(none, |sums, pulls| linalg::plus(sums, 1.0, pulls))
    }

    /// The step of the eliminated unknowns that best fits weighted residuals y, from where they are. With none given they
    /// are at their priors' means.
    pub fn eliminated_step(&self, weighted: &[f64], from: &[f64]) -> Vec<f64> {
        let mut pulls = self.pulls(weighted);
        pulls.iter_mut().zip(from).for_each(|(pull, value)| *pull -= value);
        self.factor.solve(&pulls)
    }

    /// Jᵀ × what that step and the pixels' errors leave of y.
    pub fn pull_on_arrays(&self, mut weighted: Vec<f64>, from: &[f64]) -> Vec<f64> {
        let (step, pixels) = (self.eliminated_step(&weighted, from), self.weights.pixels());
        self.in_runs(&mut weighted, |first, frames| {
            for (frame, left) in frames.iter_mut().enumerate() {
                let mut counts = vec![0.0; left.len()];
                for (unknown, column) in self.columns_in(frame) {
                    add_column(&mut counts, step[unknown] * self.deviations[unknown], &column[first..]);
                }
                let terms = counts.iter().zip(&self.weights.each[frame * pixels + first..]);
                left.iter_mut().zip(terms).for_each(|(left, (counts, weight))| *left -= weight * counts);
            }
            self.weights.weigh_rest(first, frames);
        });
        let mut pull = self.derivative.adjoint_product(&weighted);
        pull.iter_mut().zip(self.of_arrays()).for_each(|(pull, deviation)| *pull *= deviation);
        self.constrained(pull)
    }

    pub fn of_arrays(&self) -> &[f64] {
        &self.deviations[self.parameters.first_of_arrays()..]
    }

    pub fn constrained(&self, mut arrays: Vec<f64>) -> Vec<f64> {
        self.parameters.parts().for_each(|(array, part)| array.constrain(&mut arrays[part]));
        arrays
    }

    /// A step of the arrays in their own units.
    pub fn in_units(&self, step: &[f64]) -> Vec<f64> {
        self.constrained(step.to_vec()).iter().zip(self.of_arrays()).map(|(step, deviation)| step * deviation).collect()
    }

    /// J × a step of the arrays.
    pub fn change(&self, step: &[f64]) -> Vec<f64> {
        self.weights.times(&self.derivative.product(&self.in_units(step)))
    }

    /// A random vector whose covariance is Jᵀ N J.
    pub fn random_pull(&self, random: &mut ChaCha8Rng) -> Vec<f64> {
        let mut noise = signs(self.weights.each.len(), random);
        self.weights.add_pixel_errors(&mut noise, signs(2 * self.weights.pixels(), random).as_chunks().0);
        let from: Vec<f64> =
            signs(self.parameters.first_of_arrays(), random).iter().map(|sign| sign * self.ridge.sqrt()).collect();
        self.pull_on_arrays(noise, &from)
    }

    /// (ρ I + Jᵀ N J) × a step of the arrays.
    pub fn curvature(&self, step: &[f64]) -> Vec<f64> {
        let mut product = self.pull_on_arrays(self.change(step), &[]);
        product.iter_mut().zip(step).for_each(|(sum, step)| *sum += self.ridge * step);
        product
    }

    /// The step of the arrays whose [`curvature`](Self::curvature) is `pull`.
    pub fn solve(&self, pull: Vec<f64>, preconditioner: &Preconditioner, limits: linalg::Limits) -> Vec<f64> {
        linalg::conjugate_gradients(
            pull,
            |step| self.curvature(step),
            |left| self.constrained(preconditioner.apply(left)),
            limits,
        )
    }
}

fn columns_in<'a>(
    parameters: &Parameters,
    columns: &'a Columns,
    frame: usize,
    pixels: usize,
) -> impl Iterator<Item = (usize, &'a [f32])> {
    let own = (parameters.scalars.len() + FRAME_ERRORS * frame..).zip(&columns.of_frames);
    columns
        .of_scalars
        .iter()
        .enumerate()
        .filter(|(_, column)| !column.is_empty())
        .chain(own)
        .map(move |(unknown, column)| (unknown, &column[frame * pixels..][..pixels]))
}

/// Adds Sᵀ (I + U Uᵀ)⁻¹ S = Sᵀ S − Bᵀ B over a block of pixels, where B = Lᵀ Uᵀ S.
fn add_normal(sum: &mut Mat<f64>, parameters: &Parameters, columns: &Columns, weights: &Weights, first: usize) {
    let pixels = weights.pixels();
    let block = first..pixels.min(first + BLOCK);
    let mut taken = Mat::zeros(2 * block.len(), sum.nrows());
    for (frame, (each, loadings)) in weights.each.chunks(pixels).zip(weights.loadings.chunks(pixels)).enumerate() {
        let (unknowns, parts): (Vec<usize>, Vec<&[f32]>) = columns_in(parameters, columns, frame, pixels).unzip();
        let reduced: Vec<[f64; 2]> = block.clone().map(|pixel| weights.reduced(pixel, loadings[pixel])).collect();
        let mut weighted = Mat::zeros(block.len(), parts.len());
        for (number, (&unknown, part)) in unknowns.iter().zip(parts).enumerate() {
            let (column, sums) = (weighted.col_as_slice_mut(number), taken.col_as_slice_mut(unknown).as_chunks_mut().0);
            for ((entry, part), weight) in column.iter_mut().zip(&part[block.clone()]).zip(&each[block.clone()]) {
                *entry = weight * f64::from(*part);
            }
            for (([first, second], reduced), entry) in sums.iter_mut().zip(&reduced).zip(column) {
                (*first, *second) = (*first + reduced[0] * *entry, *second + reduced[1] * *entry);
            }
        }
        let gram = linalg::product(weighted.transpose(), weighted.as_ref());
        for (column, &to) in unknowns.iter().enumerate() {
            unknowns.iter().enumerate().for_each(|(row, &from)| sum[(from, to)] += gram[(row, column)]);
        }
    }
    linalg::add_product(sum.as_mut(), -1.0, taken.transpose(), taken.as_ref());
}
