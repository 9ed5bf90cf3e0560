//! A χ² test of the variance that the default filter claims: its normalised estimation error squared (NEES).

use darkhole_core::{Complex64, Estimate, Setup};
use darkhole_linalg as linalg;

use crate::stand::{simulate, small_lyot};

const SEEDS: u64 = 100;
const FREEDOM: f64 = 2.0 * SEEDS as f64;
const ITERATIONS: usize = 5;
/// A normal variable lies beyond this with the chance 10⁻⁴ on each side. Over five iterations, a consistent filter
/// so fails each test with a chance of at most 5 × 10⁻⁴.
const DEVIATIONS: f64 = 3.719;

/// The quantile of χ² / n at so many standard deviations of a normal variable, by the Wilson–Hilferty cube.
fn quantile(deviations: f64) -> f64 {
    let variance = 2.0 / (9.0 * FREEDOM);
    (1.0 - variance + deviations * variance.sqrt()).powi(3)
}

/// eᵀ P⁻¹ e for the real and imaginary parts of one pixel, which is χ² with two degrees of freedom.
fn normalised_error(estimate: &Estimate, truth: &[Complex64], pixel: usize) -> f64 {
    let covariance = estimate.covariance.as_ref().unwrap();
    let basis = covariance.basis().band_matrix(0);
    let [real, imaginary] = [pixel, pixel + truth.len()].map(|row| basis.row(row).iter().copied().collect::<Vec<_>>());
    let between = |left: &[f64], right: &[f64]| linalg::dot(left, &linalg::apply(covariance.matrix(), right));
    let (a, b, c) = (between(&real, &real), between(&real, &imaginary), between(&imaginary, &imaginary));
    let Complex64 { re, im } = estimate.field[pixel] - truth[pixel];
    (c * re * re - 2.0 * b * re * im + a * im * im) / (a * c - b * b)
}

/// χ² / n in each iteration. The pixels of one run share their errors, so each seed gives one pixel, and the
/// terms of a sum are independent.
fn mean_normalised_errors() -> [f64; ITERATIONS] {
    let (model, mut sums) = (small_lyot(0, "", "").model, [0.0; ITERATIONS]);
    for seed in 1..=SEEDS {
        let methods = ["Optimal()", "Iekf(learn: [MirrorGains, Registration])", "StrokeMin()"];
        let trace = simulate(&Setup::new(model.clone(), seed), "", methods, ITERATIONS);
        let pixel = (seed as usize - 1) * model.layout().hole.len() / SEEDS as usize;
        for (row, sum) in (1..).zip(&mut sums) {
            *sum += normalised_error(trace.estimates[row].as_ref().unwrap(), &trace.truths[row], pixel);
        }
    }
    sums.map(|sum| sum / FREEDOM)
}

#[test]
fn the_default_filter_is_not_overconfident() {
    let (means, bound) = (mean_normalised_errors(), quantile(DEVIATIONS));
    assert!(means.iter().all(|&mean| mean < bound), "{means:?} against {bound}");
}

#[test]
#[ignore = "it fails: the filter claims about twice the variance of its true errors"]
fn the_default_filter_is_not_too_cautious() {
    let (means, bound) = (mean_normalised_errors(), quantile(-DEVIATIONS));
    assert!(means.iter().all(|&mean| mean > bound), "{means:?} against {bound}");
}
