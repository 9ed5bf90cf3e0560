//! The calibration of implicit EFC (Haffert et al. 2023): both signs of two probes on both signs of each mode.
//!
//! It gives Zⱼ = Re(pⱼ* G) for each probe's field pⱼ. The probes are themselves sums of modes, so Z also holds the sizes
//! of their fields and the angle between them, and each pixel's two rows can be solved for G, up to a phase.

use std::f64::consts::TAU;

use darkhole_core::{Command, Complex64, Error, Jacobian, MirrorLayout, Result};
use darkhole_linalg::{self as linalg, Mat};

use super::fit::at;
use super::samples::{Bench, Sample};
use super::waves;

/// The modes are those whose plane waves light the hole with at least this share of the strongest's field.
pub const WEAKEST: f64 = 0.1;
/// The probes peak at this many times the modes' rms height, since they cover little of the mirror.
const PROBE_PEAK: f64 = 5.0;
/// Where the probes are nearly in phase, one quadrature is unobserved. The regularisation is this share of their light.
const DAMPING: f64 = 0.01;
const SIGNS: [(f64, f64); 4] = [(1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)];
pub const SHAPES_PER_MODE: usize = 2 * SIGNS.len();

pub fn measure(bench: &mut Bench<'_, '_>, mirrors: &[MirrorLayout], centre: (f64, f64)) -> Result<Jacobian> {
    let (layout, pixels, bands) = (bench.layout, bench.layout.hole.len(), bench.layout.bands.len());
    let ideal: Vec<_> = (0..bands).map(|band| waves::matrix(layout, mirrors, band)).collect();
    let modes = modes(bench, &linalg::stack(ideal.clone()))?;
    let (needed, left) = (SHAPES_PER_MODE * modes.ncols(), bench.survey.shapes_left());
    if needed > left {
        return Err(Error::input(format!(
            "the textbook calibration needs {} frames more than it allows",
            (needed - left) * bands
        ))
        .within("stop")
        .advise("allow them, or use `calibration: Shared`"));
    }
    // As sums of the modes.
    let probes = probes(bench, &ideal[0], centre).map(|probe| linalg::apply(modes.transpose(), &probe));
    let shapes = probes.each_ref().map(|probe| Command::from(linalg::apply(modes.as_ref(), probe)));
    let size_nm = bench.height_nm * (layout.mirrors[0].actuators() as f64).sqrt() / 2.0;

    // Each band has the first probe's rows above the second's.
    let mut slopes = Mat::zeros(2 * pixels * bands, modes.ncols());
    for number in 0..modes.ncols() {
        let mode = &Command::from(modes.col_as_slice(number).to_vec()) * size_nm;
        let signed = |probe: &Command| SIGNS.map(|signs| &(probe * signs.0) + &(&mode * signs.1));
        let samples = bench.expose(&shapes.iter().flat_map(signed).collect::<Vec<_>>())?;
        for (row, slope) in slopes.col_as_slice_mut(number).iter_mut().enumerate() {
            let (band, probe, pixel) = (row / pixels / 2, row / pixels % 2, row % pixels);
            let term = |(bands, signs): (&Vec<Sample>, (f64, f64))| signs.0 * signs.1 * bands[band].contrast[pixel];
            let sum: f64 = samples[SIGNS.len() * probe..].iter().zip(SIGNS).map(term).sum();
            *slope = if sum.is_finite() { sum / (8.0 * size_nm) } else { 0.0 };
        }
    }

    let products = probes.each_ref().map(|probe| linalg::apply(slopes.as_ref(), probe));
    for (band, ideal) in ideal.iter().enumerate() {
        let expected = shapes.each_ref().map(|shape| linalg::join_parts(&linalg::apply(ideal.as_ref(), shape)));
        for (pixel, (first, second)) in expected[0].iter().zip(&expected[1]).enumerate() {
            let rows = [2 * band * pixels + pixel, (2 * band + 1) * pixels + pixel];
            let (lights, both) =
                ([products[0][rows[0]], products[1][rows[1]]], products[0][rows[1]] + products[1][rows[0]]);
            let fields = probe_fields(lights, both / 2.0, first.conj() * second);
            for mode in 0..modes.ncols() {
                let field = solve(fields, rows.map(|row| slopes[(row, mode)]));
                (slopes[(rows[0], mode)], slopes[(rows[1], mode)]) = (field.re, field.im);
            }
        }
    }
    Ok(waves::jacobian(layout, &linalg::product(slopes.as_ref(), modes.transpose())))
}

/// Orthonormal commands that light the hole, each on one mirror.
fn modes(bench: &Bench<'_, '_>, ideal: &Mat<f64>) -> Result<Mat<f64>> {
    let mut all = Mat::zeros(ideal.ncols(), 0);
    for range in (0..bench.layout.mirrors.len()).map(|mirror| bench.layout.mirror_range(mirror)) {
        let (powers, own) = linalg::eigen(linalg::gram(ideal.subcols(range.start, range.len()).transpose()).as_ref())?;
        let (first, strong) =
            (all.ncols(), powers.iter().take_while(|&&power| power >= WEAKEST.powi(2) * powers[0]).count());
        let height =
            |row: usize, mode: usize| if range.contains(&row) { own[(row - range.start, mode - first)] } else { 0.0 };
        all.resize_with(ideal.ncols(), first + strong, height);
    }
    Ok(all)
}

/// The sums of the cosines and of the sines that light the hole, on the first mirror. The sines change sign across the
/// axis that the hole lies farthest from.
fn probes(bench: &Bench<'_, '_>, ideal: &Mat<f64>, (x, y): (f64, f64)) -> [Vec<f64>; 2] {
    let frequencies = bench.layout.frequencies(0);
    let is_wide = frequencies.iter().map(|(u, v)| u.abs() - v.abs()).sum::<f64>() >= 0.0;
    let is_upper = frequencies.iter().all(|(_, v)| *v > 0.0) || frequencies.iter().all(|(_, v)| *v < 0.0);
    let is_right = frequencies.iter().all(|(u, _)| *u >= 0.0) || frequencies.iter().all(|(u, _)| *u <= 0.0);
    let side = |u: f64, v: f64| if is_right || (is_wide && !is_upper) { u.signum() } else { v.signum() };
    [false, true].map(|is_sine| {
        let height = |actuator: usize| {
            let term = |(pixel, &(u, v)): (usize, &(f64, f64))| {
                let field = Complex64::cis(-TAU * (u * x + v * y))
                    * if is_sine { Complex64::I * side(u, v) } else { Complex64::ONE };
                (at(ideal.as_ref(), pixel, actuator).conj() * field).re
            };
            if actuator < bench.layout.mirrors[0].actuators() {
                frequencies.iter().enumerate().map(term).sum()
            } else {
                0.0
            }
        };
        let shape: Command = (0..ideal.ncols()).map(height).collect();
        (&shape * (PROBE_PEAK * bench.height_nm / shape.peak_nm().max(f64::MIN_POSITIVE))).to_vec()
    })
}

/// Two fields with these `lights` and this real part of p₁* p₂. Its imaginary part has the sign of the `expected` one.
fn probe_fields(lights: [f64; 2], both: f64, expected: Complex64) -> [Complex64; 2] {
    let [first, second] = lights.map(|light| light.max(0.0).sqrt());
    let angle = (both / (first * second).max(f64::MIN_POSITIVE)).clamp(-1.0, 1.0).acos();
    [first.into(), Complex64::from_polar(second, angle.copysign(expected.im))]
}

/// The field g for which each Re(p* g) is nearest its slope.
fn solve(probes: [Complex64; 2], slopes: [f64; 2]) -> Complex64 {
    // The normal equations are a g + b g* = c.
    let a = (0.5 + DAMPING) * (probes[0].norm_sqr() + probes[1].norm_sqr());
    let (b, c) = ((probes[0].powi(2) + probes[1].powi(2)) / 2.0, probes[0] * slopes[0] + probes[1] * slopes[1]);
    if a > 0.0 { (a * c - b * c.conj()) / (a * a - b.norm_sqr()) } else { Complex64::ZERO }
}
