//! The halo behind adaptive optics.

use super::*;

/// So many frames of the halo alone, in contrast.
fn frames(model: &Arc<Optics>, halo: &str, count: usize) -> Vec<Vec<f64>> {
    let star = expose(&mut *open(model, &format!("{PERFECT}, {QUIET}"), 1), 0, 1.0).counts;
    let mut bench = open(model, &format!("{PERFECT}, {QUIET}, halo: ({halo})"), 1);
    let less_star = |counts: Vec<f64>| counts.iter().zip(&star).map(|(all, star)| (all - star) / 1e8).collect();
    (0..count).map(|_| less_star(expose(&mut *bench, 0, 1.0).counts)).collect()
}

fn rms_fraction(values: &[f64]) -> f64 {
    let middle = mean(values.iter().copied());
    mean(values.iter().map(|value| (value / middle - 1.0).powi(2))).sqrt()
}

#[test]
fn it_has_its_mean_and_its_profile_and_differs_in_each_frame() {
    let model = model("");
    let (layout, frames) =
        (model.layout(), frames(&model, "contrast: 1e-3, speckle_variation: 0, flux_variation: 0", 400));
    let levels: Vec<_> = frames.iter().map(|frame| layout.mean(layout.hole.iter().map(|at| frame[at.index]))).collect();
    assert!((mean(levels.iter().copied()) / 1e-3 - 1.0).abs() < 0.03 && (rms_fraction(&levels) - 0.2).abs() < 0.025);
    // The star's pixel, and that 4 λ/D to its right.
    assert!((frames[0][16 * 41 + 20] / frames[0][16 * 41 + 28] - 2.0).abs() < 1e-6);
}

#[test]
fn its_speckles_are_as_wide_as_the_stars_image() {
    let halo = "exponent: 0, variation: 0, speckle_variation: 0.05, flux_variation: 0";
    let changes: Vec<f64> = frames(&model(""), halo, 40).concat().iter().map(|light| light / 1e-4 - 1.0).collect();
    let covariance = |lag: usize| mean(changes.iter().zip(&changes[lag..]).map(|(a, b)| a * b)) / 0.05_f64.powi(2);
    // The Airy pattern's overlap with itself is 0.72 at half a λ/D, and under 0.05 at 2.
    assert!((covariance(0) - 1.0).abs() < 0.05 && (covariance(41) - 0.72).abs() < 0.06 && covariance(4).abs() < 0.05);
}

#[test]
fn the_flux_varies_and_the_stars_field_does_not() {
    let model = model("");
    let mut bench = open(&model, &format!("{QUIET}, halo: (contrast: 0)"), 1);
    let field = bench.true_field();
    let sums: Vec<f64> = (0..400).map(|_| expose(&mut *bench, 0, 1.0).counts.iter().sum()).collect();
    assert!((rms_fraction(&sums) - 0.1).abs() < 0.012 && bench.true_field() == field);
}
