//! An approximate inverse of the arrays' normal equations.
//!
//! A ripple of any map lights two speckles, so the maps' terms of one frequency are tied to each other and to little
//! else. Each such block is estimated from random vectors whose covariance is the whole matrix. A gain is a block of one.

use darkhole_core::Result;
use darkhole_linalg::{self as linalg, Cholesky, Mat, Parallel};
use rand_chacha::ChaCha8Rng;

use super::equations::Equations;

/// The random vectors. Each block has many more samples, from the frequencies around it.
const SAMPLES: usize = 8;

pub(super) struct Preconditioner {
    /// One over each gain's curvature.
    of_gains: Vec<f64>,
    /// The values of one map, and the maps.
    terms: usize,
    maps: usize,
    /// Each entry of the inverse of the block of all the maps' terms at f and −f, for each f of one half of the plane.
    inverses: Vec<Vec<f64>>,
}

impl Preconditioner {
    pub fn new(equations: &Equations<'_>, random: &mut ChaCha8Rng) -> Result<Self> {
        let samples: Vec<Vec<f64>> = (0..SAMPLES).map(|_| equations.random_pull(random)).collect();
        let (arrays, side) = (&equations.parameters.arrays, equations.parameters.harmonics.terms);
        let (gains, terms, maps) = (arrays[0].deviations.len(), side * side, arrays.len() - 1);
        let mean_square = |at: usize| samples.iter().map(|sample| sample[at].powi(2)).sum::<f64>() / SAMPLES as f64;
        let of_gains = (0..gains).map(|at| (equations.ridge + mean_square(at)).recip()).collect();
        let mut preconditioner = Self { of_gains, terms, maps, inverses: Vec::new() };

        let deviations = equations.of_arrays();
        let inverse = |frequency: usize| -> Result<Mat<f64>> {
            let (x, y) = (frequency % side, frequency / side);
            let around = |at: usize| at.saturating_sub(1)..side.min(at + 2);
            let near: Vec<usize> = around(y).flat_map(|y| around(x).map(move |x| y * side + x)).collect();
            // The frames' precision is smooth in frequency, where the prior may not be.
            let own: Vec<f64> = preconditioner.places(frequency).map(|at| deviations[at]).collect();
            let mut vectors = Mat::zeros(2 * maps, near.len() * SAMPLES);
            for (number, &near) in near.iter().enumerate() {
                for (row, at) in preconditioner.places(near).enumerate() {
                    let scale = if deviations[at] > 0.0 { own[row] / deviations[at] } else { 0.0 };
                    samples
                        .iter()
                        .enumerate()
                        .for_each(|(sample, values)| vectors[(row, number * SAMPLES + sample)] = scale * values[at]);
                }
            }
            // A ripple moved by a quarter of its period is as good a sample.
            let (gram, mut block) = (linalg::gram(vectors.as_ref()), Mat::zeros(2 * maps, 2 * maps));
            linalg::add_scaled(block.as_mut(), 0.5 / vectors.ncols() as f64, gram.as_ref());
            linalg::add_turned(&mut block, 0.5 / vectors.ncols() as f64, gram.as_ref());
            (0..2 * maps).for_each(|at| block[(at, at)] += equations.ridge);
            Ok(Cholesky::new(block.as_ref())?.inverse())
        };
        let (blocks, size) = ((0..terms / 2).try_in_parallel(inverse)?, 2 * maps);
        let entry = |at: usize| blocks.iter().map(|block| block[(at / size, at % size)]).collect();
        preconditioner.inverses = (0..size * size).map(entry).collect();
        Ok(preconditioner)
    }

    /// The places in a vector of one frequency's block.
    fn places(&self, frequency: usize) -> impl Iterator<Item = usize> + use<> {
        let (first, terms) = (self.of_gains.len(), self.terms);
        (0..self.maps).flat_map(move |map| [frequency, terms - 1 - frequency].map(|term| first + map * terms + term))
    }

    /// It leaves out each map's constant term, which the constraints set.
    pub fn apply(&self, values: &[f64]) -> Vec<f64> {
        let mut result = vec![0.0; values.len()];
        result.iter_mut().zip(values).zip(&self.of_gains).for_each(|((result, value), share)| *result = value * share);
        let (first, half, size) = (self.of_gains.len(), self.terms / 2, 2 * self.maps);
        let part = |row: usize| {
            let map = &values[first + row / 2 * self.terms..][..self.terms];
            if row.is_multiple_of(2) { map[..half].to_vec() } else { map.iter().rev().take(half).copied().collect() }
        };
        let parts: Vec<Vec<f64>> = (0..size).map(part).collect();
        for row in 0..size {
            let mut sums = vec![0.0; half];
            for (entries, part) in self.inverses[row * size..].iter().zip(&parts) {
                sums.iter_mut().zip(entries).zip(part).for_each(|((sum, entry), value)| *sum += entry * value);
            }
            let map = result[first + row / 2 * self.terms..][..self.terms].iter_mut();
            match row % 2 {
                0 => map.zip(sums).for_each(|(result, sum)| *result = sum),
                _ => map.rev().zip(sums).for_each(|(result, sum)| *result = sum),
            }
        }
        result
    }
}
