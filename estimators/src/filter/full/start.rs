//! The field's covariance before any frame.

use std::sync::Arc;

use darkhole_core::{Basis, Context, Layout, Result};
use darkhole_linalg::{self as linalg, Cholesky, Mat, MatRef};

use crate::filter::start::{AMPLITUDE_SHARE, CHROMATIC_SHARE, Start, no_brighter_than};

/// The covariance of the field from aberrations that resemble 1 nm of white noise on the actuators.
pub(super) fn aberrations(basis: &Basis, gamma: MatRef<'_, f64>, layout: &Layout) -> Mat<f64> {
    let phase = linalg::gram(gamma);
    let mut covariance = phase.clone();
    linalg::add_turned(&mut covariance, AMPLITUDE_SHARE, phase.as_ref());
    for band in 0..layout.bands.len() {
        let range = basis.band_range(band);
        let block = covariance.submatrix_mut(range.start, range.start, range.len(), range.len());
        block.col_iter_mut().flat_map(|column| column.iter_mut()).for_each(|entry| *entry *= 1.0 + CHROMATIC_SHARE);
    }
    covariance
}

/// An earlier stage's covariance, or else that of the aberrations, `shape`, given how dark the hole is.
pub(super) fn covariance(
    start: &mut Start,
    shape: &Mat<f64>,
    basis: &Arc<Basis>,
    context: &Context<'_>,
) -> Result<Mat<f64>> {
    let earlier = context.prediction.and_then(|estimate| estimate.covariance.as_ref());
    if let Some(earlier) = earlier.filter(|covariance| covariance.basis() == basis) {
        return Ok(linalg::matrix(earlier.values(), basis.rank()).to_owned());
    }
    let (rank, total) = (basis.rank(), start.variance * context.layout.samples() as f64);
    let with_trace = |matrix: &Mat<f64>, trace: f64| matrix * (trace / linalg::trace(matrix.as_ref()));
    if start.cancelled_share() <= 0.0 {
        return Ok(with_trace(shape, total));
    }

    // A dug hole is as if each coefficient of the aberrations had been measured to be zero, with a precision κ. With
    // their covariance A, that leaves (I + κ A)⁻¹ of both A and the model's field.
    let precision = start.cancelled_share() * rank as f64 / total;
    let mut conditioned = with_trace(shape, start.aberrations * context.layout.samples() as f64);
    let factor = Cholesky::new((&conditioned * precision + Mat::<f64>::identity(rank, rank)).as_ref())?;
    factor.solve_in_place(conditioned.as_mut());
    if let Some(modelled) = &start.modelled {
        let whole = basis.reduce(modelled);
        let cancelled: Vec<f64> = whole.iter().zip(factor.solve(&whole)).map(|(whole, left)| whole - left).collect();
        let left = modelled.iter().zip(basis.expand(&cancelled)).map(|(whole, cancelled)| whole - cancelled);
        start.field = no_brighter_than(context.contrast, left.collect(), context.layout);
    }
    Ok(with_trace(&(&conditioned + conditioned.transpose()), total))
}
