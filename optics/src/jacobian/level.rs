//! The coarsest grid that gives the same derivative as the full model, found by trying one direction of the mirrors.

use darkhole_core::{Command, Model};
use darkhole_linalg as linalg;
use faer::c64;

use super::operator::BandOperator;
use crate::Optics;
use crate::propagation::once;

/// An influence function is cut off at this share of the tolerance. It is small because the error sums over the whole
/// ring beyond the cut.
const NEGLIGIBLE_SHARE: f64 = 0.1;
/// A step so small that the field is linear in it to 10⁻⁹.
const TRIAL_STEP_NM: f64 = 1e-3;

/// The height at which an influence function is cut off.
pub(super) fn negligible(optics: &Optics) -> f32 {
    (NEGLIGIBLE_SHARE * optics.tolerance) as f32
}

pub(super) fn coarsest(optics: &Optics, command: &Command) -> usize {
    // Stroke and aberrations only add detail to the beam, so a grid that is too coarse without them is not tried again.
    let design = optics.unfitted.as_deref().unwrap_or(optics);
    let original = design.original.as_deref().unwrap_or(design);
    let at_rest = || coarsest_from(original, &Command::flat(command.len()), optics.levels() - 1);
    coarsest_from(optics, command, *once(&design.cache.level_at_rest, at_rest))
}

fn coarsest_from(optics: &Optics, command: &Command, first: usize) -> usize {
    if first == 0 {
        return 0;
    }
    // The hole lies at the highest frequencies in the shortest band, so a grid that serves it serves all.
    let bands = 0..optics.layout.bands.len();
    let band = bands.min_by(|&a, &b| optics.wavelength_m(a).total_cmp(&optics.wavelength_m(b))).unwrap_or(0);
    let direction = Command::chirp(command.len(), 1.0);
    let step = &direction * TRIAL_STEP_NM;
    let field = |command: Command| optics.band_field(&command, band);
    let (ahead, behind) = linalg::both(|| field(command + &step), || field(command - &step));
    let exact: Vec<c64> =
        ahead.iter().zip(behind).map(|(ahead, behind)| (ahead - behind) / (2.0 * TRIAL_STEP_NM)).collect();
    let allowed = optics.tolerance.powi(2) * exact.iter().map(c64::norm_sqr).sum::<f64>();

    let direction: Vec<c64> = direction.iter().map(c64::from).collect();
    let agrees = |&level: &usize| {
        let found = BandOperator::in_bands(optics, command, band..band + 1, level)[0].product(optics, &direction);
        found.iter().zip(&exact).map(|(found, exact)| (found - exact).norm_sqr()).sum::<f64>() <= allowed
    };
    (1..=first).rev().find(agrees).unwrap_or(0)
}
