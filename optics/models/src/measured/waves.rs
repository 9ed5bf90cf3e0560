//! The plane-wave approximation to any instrument's Jacobian: the actuator at x sends the wave exp(−2πi ξ·x) to the
//! pixel ξ.

use std::f64::consts::{PI, TAU};

use darkhole_core::{Complex64, Jacobian, Layout, MirrorLayout};
use darkhole_linalg::{self as linalg, Mat};

/// Each actuator's wave in one band as a column, real parts above imaginary ones.
pub fn matrix(layout: &Layout, mirrors: &[MirrorLayout], band: usize) -> Mat<f64> {
    let (frequencies, mut waves) = (layout.frequencies(band), Mat::zeros(2 * layout.hole.len(), layout.actuators()));
    for (actuator, (x, y)) in places(mirrors).enumerate() {
        let wave: Vec<_> = frequencies.iter().map(|(u, v)| Complex64::cis(-TAU * (u * x + v * y))).collect();
        waves.col_as_slice_mut(actuator).copy_from_slice(&linalg::split_parts(&wave));
    }
    waves
}

/// Each actuator's (x, y) in pupil diameters.
pub fn places(mirrors: &[MirrorLayout]) -> impl Iterator<Item = (f64, f64)> {
    mirrors.iter().flat_map(|mirror| (0..mirror.actuators()).map(|actuator| mirror.position(actuator)))
}

/// The Jacobian of the recipe's mirrors with nothing in the beam.
pub fn ideal_jacobian(layout: &Layout) -> Jacobian {
    let strength = 4.0 * PI / layout.wavelength_nm / layout.actuators() as f64;
    let in_band = |band| {
        let waves = matrix(layout, &layout.mirrors, band);
        Mat::from_fn(waves.nrows(), waves.ncols(), |row, actuator| strength * waves[(row, actuator)])
    };
    jacobian(layout, &linalg::stack((0..layout.bands.len()).map(in_band).collect()))
}

/// The Jacobian that has these columns, each with band below band.
pub fn jacobian(layout: &Layout, columns: &Mat<f64>) -> Jacobian {
    Jacobian::new(layout, (0..columns.ncols()).flat_map(|actuator| columns.col_as_slice(actuator)).copied().collect())
}
