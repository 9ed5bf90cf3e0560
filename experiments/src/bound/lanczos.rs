//! The variances of a covariance R Rᵀ that is too large to hold, by stochastic Lanczos quadrature.
//!
//! A bound is a sum over the variances λ of some f(λ). For z of random signs, (Rz)ᵀ g(R Rᵀ) Rz has that sum as its mean,
//! with g(λ) = f(λ) / λ. Lanczos's recurrence from Rz gives Gauss's rule for it. Each even derivative of the bounds' g is
//! positive, so the rule falls short, and what it gives is still a bound.

use darkhole_core::{Complex64, Result};
use darkhole_linalg::{self as linalg, Mat, dot, join_parts, split_parts};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

/// The rule converges as conjugate gradients do, so this serves for variances down to about 1/this² of the greatest.
const STEPS: usize = 100;
/// A sum of n like terms errs by √(2 / (n × this)), which is about 2% in the smallest hole that is matrix-free.
const STARTS: u64 = 2;
/// The recurrence ends once all that is left is the rounding of products in single precision.
const ROUNDING: f64 = 1e-5;

/// R, which makes a field of so many independent numbers of variance 1.
pub trait Root: Sync {
    fn numbers(&self) -> usize;
    fn field(&self, numbers: &[f64]) -> Vec<Complex64>;
    fn adjoint(&self, field: &[Complex64]) -> Vec<f64>;
}

pub fn signs(count: usize, seed: u64) -> Vec<f64> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    (0..count).map(|_| if random.random() { 1.0 } else { -1.0 }).collect()
}

/// A few variances, each with the number of fields that it stands for.
pub fn variances(root: &impl Root) -> Result<Vec<(f64, f64)>> {
    let rules: Result<Vec<_>> = (0..STARTS).into_par_iter().map(|seed| rule(root, seed)).collect();
    Ok(rules?.concat().into_iter().map(|(variance, fields)| (variance, fields / STARTS as f64)).collect())
}

fn rule(root: &impl Root, seed: u64) -> Result<Vec<(f64, f64)>> {
    let mut next = split_parts(&root.field(&signs(root.numbers(), seed)));
    let (light, mut last) = (dot(&next, &next), vec![0.0; next.len()]);
    let (mut diagonal, mut lengths) = (Vec::<f64>::new(), Vec::new());
    while diagonal.len() < STEPS {
        let length = dot(&next, &next).sqrt();
        if length <= diagonal.first().map_or(0.0, |first| ROUNDING * first) {
            break;
        }
        let now: Vec<f64> = next.iter().map(|part| part / length).collect();
        let numbers = root.adjoint(&join_parts(&now));
        let (along, product) = (dot(&numbers, &numbers), split_parts(&root.field(&numbers)));
        next = (0..now.len()).map(|at| product[at] - along * now[at] - length * last[at]).collect();
        last = now;
        diagonal.push(along);
        lengths.push(length);
    }
    if diagonal.is_empty() {
        return Ok(Vec::new());
    }
    let entry = |row: usize, column: usize| match row.abs_diff(column) {
        0 => diagonal[row],
        1 => lengths[row.max(column)],
        _ => 0.0,
    };
    let (nodes, vectors) = linalg::eigen(Mat::from_fn(diagonal.len(), diagonal.len(), entry).as_ref())?;
    Ok(nodes.into_iter().enumerate().map(|(at, node)| (node, light * vectors[(0, at)].powi(2) / node)).collect())
}
