//! The basis at the samples that probes modulate: all of them, unless the light is a mixture.

use darkhole_core::{Basis, Layout};
use darkhole_linalg::{self as linalg, Mat, MatRef};

use super::bins::Bins;
use super::fields_of;

/// A mixture's last fields are left out of H while they get less than this share of a probe's light. They then bias
/// the others by less than this share of their own light, and are still known through their covariance with them.
const NEGLECTED_SHARE: f64 = 1e-2;

/// Each band's basis in single precision, without those fields. `speckle` is the covariance of the mirrors' light.
pub(super) fn fields(basis: &Basis, speckle: &Mat<f64>, layout: &Layout) -> Vec<Mat<f32>> {
    let (pixels, count) = (layout.hole_pixels(), layout.fields_per_pixel());
    let of_band = |band: usize| {
        let (whole, mut light) = (fields_of(basis, band), vec![0.0; count]);
        for (column, row) in basis.band_range(band).enumerate() {
            for (number, parts) in linalg::column_of(whole, column).chunks(pixels).enumerate() {
                light[number % count] += speckle[(row, row)] * linalg::dot(parts, parts);
            }
        }
        let spare = NEGLECTED_SHARE * light.iter().sum::<f64>();
        let kept = pixels * (1..count).find(|&kept| light[kept..].iter().sum::<f64>() < spare).unwrap_or(count);
        linalg::narrowed(
            linalg::stack([0, count * pixels].map(|first| whole.subrows(first, kept).to_owned()).into()).as_ref(),
        )
    };
    (0..layout.bands.len()).map(of_band).collect()
}

/// The real rows of each band's fields at one pixel of each bin. A variance has little detail finer than that.
pub(super) fn sampled(bands: &[Mat<f32>], bins: &Bins, layout: &Layout) -> Vec<Mat<f32>> {
    let of_band = |fields: &Mat<f32>| {
        let firsts = (0..fields.nrows() / 2).step_by(layout.hole_pixels());
        let rows: Vec<usize> = firsts.flat_map(|first| bins.samples().map(move |pixel| first + pixel)).collect();
        Mat::from_fn(rows.len(), fields.ncols(), |row, column| fields[(rows[row], column)])
    };
    bands.iter().map(of_band).collect()
}

/// The expected |error|² of each of a band's `samples`. Those that the [`sampled`] rows lack share what is left of the whole.
pub(super) fn variances(real: &Mat<f32>, covariance: MatRef<'_, f64>, bins: &Bins, samples: usize) -> Vec<f64> {
    // Im E = Re(−i E), so the real rows serve for both parts; and xᵀ C x needs only half of C.
    let mut both = covariance.to_owned();
    linalg::add_turned(&mut both, 1.0, covariance);
    (0..both.nrows()).for_each(|index| both[(index, index)] /= 2.0);
    let halves = linalg::single_product_with_lower(real.as_ref(), linalg::narrowed(both.as_ref()).as_ref());
    let mut sums = vec![0.0_f32; real.nrows()];
    (0..both.ncols()).for_each(|at| linalg::add_products(&mut sums, halves.col_as_slice(at), real.col_as_slice(at)));
    let mut variances = bins.spread(&Vec::from_iter(sums.into_iter().map(|half| f64::from(2.0 * half).max(0.0))));
    let left = (linalg::trace(covariance) - variances.iter().sum::<f64>()).max(0.0);
    variances.resize(samples, left / (samples - variances.len()).max(1) as f64);
    variances
}
