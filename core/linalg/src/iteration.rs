//! Solving equations whose matrix is known only by its products.

use crate::dot;

/// When a search ends.
#[derive(Clone, Copy)]
pub struct Limits {
    /// After so many products.
    pub most_steps: usize,
    /// Or once the last few steps have together lowered the quadratic by less than this share of what all have.
    pub tolerance: f64,
}

/// The x with A x = `right`, by preconditioned conjugate gradients. `product` multiplies by A, which is symmetric and
/// positive, and `precondition` by something like its inverse.
pub fn conjugate_gradients(
    right: Vec<f64>,
    product: impl Fn(&[f64]) -> Vec<f64>,
    precondition: impl Fn(&[f64]) -> Vec<f64>,
    Limits { most_steps, tolerance }: Limits,
) -> Vec<f64> {
    // The gains of a few steps estimate the error that is left.
    const FEW: usize = 4;
    let (mut solution, mut direction, mut left) = (vec![0.0; right.len()], precondition(&right), right);
    let (mut size, mut gains) = (dot(&left, &direction), Vec::new());
    while gains.len() < most_steps && size > 0.0 {
        let change = product(&direction);
        let length = size / dot(&direction, &change);
        if !(length > 0.0 && length.is_finite()) {
            break;
        }
        solution.iter_mut().zip(&direction).for_each(|(value, direction)| *value += length * direction);
        left.iter_mut().zip(change).for_each(|(left, change)| *left -= length * change);
        gains.push(length * size);
        if gains.iter().rev().take(FEW).sum::<f64>() < tolerance * gains.iter().sum::<f64>() {
            break;
        }
        let next = precondition(&left);
        let before = std::mem::replace(&mut size, dot(&left, &next));
        direction.iter_mut().zip(next).for_each(|(direction, next)| *direction = next + size / before * *direction);
    }
    solution
}

/// The value in `low..=high` at which `holds` turns true, by bisection of its logarithm.
pub fn threshold(mut low: f64, mut high: f64, holds: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..50 {
        let middle = low.sqrt() * high.sqrt();
        *(if holds(middle) { &mut high } else { &mut low }) = middle;
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Cholesky, Mat, apply};

    #[test]
    fn it_agrees_with_a_factorisation() {
        let matrix = Mat::from_fn(12, 12, |row, column| {
            0.8_f64.powi(row.abs_diff(column) as i32) * ((row + 1) * (column + 1)) as f64
        });
        let right: Vec<f64> = (0..12).map(|at| f64::from(at).sin()).collect();
        let scaled = |left: &[f64]| left.iter().enumerate().map(|(at, left)| left / matrix[(at, at)]).collect();
        let limits = Limits { most_steps: 40, tolerance: 1e-20 };
        let found = conjugate_gradients(right.clone(), |step| apply(matrix.as_ref(), step), scaled, limits);
        let expected = Cholesky::new(matrix.as_ref()).unwrap().solve(&right);
        assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-9));
    }
}
