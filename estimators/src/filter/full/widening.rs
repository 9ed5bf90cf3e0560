//! The start of a filter that watches more pixels than an earlier estimate has.

use std::sync::Arc;

use darkhole_core::{Complex64, Covariance, Estimate, Jacobian, Layout, Result};
use darkhole_linalg::{self as linalg, Cholesky, Mat};

use super::start::aberrations;

/// The `modelled` field over all of `layout`, corrected by an `earlier` estimate of some `samples` with its `variance`.
///
/// What the model has wrong is taken for aberrations as bright as its misfit there, of which that estimate is a
/// measurement. So a ripple that has moved the field in the hole moves it on the other side too.
pub(in crate::filter) fn widened(
    mut modelled: Vec<Complex64>,
    (samples, earlier, variance): (&[usize], &[Complex64], f64),
    jacobian: &Jacobian,
    layout: &Layout,
) -> Result<Estimate> {
    let (basis, pixels) = (jacobian.basis()?, layout.hole.len());
    let misses = Vec::from_iter(samples.iter().zip(earlier).map(|(&sample, field)| field - modelled[sample]));
    let power: f64 = misses.iter().map(|miss| miss.norm_sqr() + variance).sum();

    // Real parts above imaginary ones.
    let seen = Mat::from_fn(2 * samples.len(), basis.rank(), |row, column| {
        let (sample, part) = (samples[row % samples.len()], row / samples.len());
        let (band, range) = (sample / pixels, basis.band_range(sample / pixels));
        if range.contains(&column) {
            basis.band_matrix(band)[(part * pixels + sample % pixels, column - range.start)]
        } else {
            0.0
        }
    });
    let mut prior = aberrations(basis, jacobian.low_rank()?.coefficients(), layout);
    let mut reach = linalg::product(seen.as_ref(), prior.as_ref());
    let scale = power / linalg::row_dots(reach.as_ref(), seen.as_ref()).iter().sum::<f64>();
    (prior, reach) = (prior * scale, reach * scale);
    // The pixels of a speckle share its error.
    let noise = variance / 2.0 * layout.camera.pixels_per_lambda_d.powi(2);
    let innovations =
        linalg::product(reach.as_ref(), seen.transpose()) + Mat::<f64>::identity(seen.nrows(), seen.nrows()) * noise;
    let factor = Cholesky::new(innovations.as_ref())?;
    factor.whiten(reach.as_mut());
    linalg::add_symmetric(prior.as_mut(), -1.0, reach.transpose(), reach.transpose());
    let change = basis.expand(&linalg::apply(reach.transpose(), &factor.whitened(&linalg::split_parts(&misses))));
    modelled.iter_mut().zip(change).for_each(|(field, change)| *field += change);
    samples.iter().zip(earlier).for_each(|(&sample, &field)| modelled[sample] = field);

    let left = linalg::trace(prior.as_ref()) / layout.samples() as f64;
    let mut estimate = Estimate::new(modelled, vec![left; layout.samples()]);
    estimate.covariance = Some(Covariance::from_matrix(Arc::clone(basis), &prior));
    Ok(estimate)
}
