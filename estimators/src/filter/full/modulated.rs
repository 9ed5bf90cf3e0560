//! The basis at the samples that probes modulate: all of them, unless the light is a mixture.

use darkhole_core::{Basis, Layout};
use darkhole_linalg::{self as linalg, Mat, MatRef};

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

/// The expected |error|² of each of a band's `samples`. Those that `fields` lacks share what is left of the whole.
pub(super) fn variances(fields: &Mat<f32>, covariance: MatRef<'_, f64>, samples: usize) -> Vec<f64> {
    // Im E = Re(−i E), so the real rows serve for both parts; and xᵀ C x needs only half of C.
    let (real, mut both) = (fields.subrows(0, fields.nrows() / 2), covariance.to_owned());
    linalg::add_turned(&mut both, 1.0, covariance);
    (0..both.nrows()).for_each(|index| both[(index, index)] /= 2.0);
    let halves = linalg::single_product_with_lower(real, linalg::narrowed(both.as_ref()).as_ref());
    let mut sums = vec![0.0_f32; real.nrows()];
    for column in 0..both.ncols() {
        let terms = halves.col_as_slice(column).iter().zip(linalg::column_of(real, column));
        sums.iter_mut().zip(terms).for_each(|(sum, (half, field))| *sum += half * field);
    }
    let mut variances: Vec<f64> = sums.into_iter().map(|half| f64::from(2.0 * half).max(0.0)).collect();
    let left = (linalg::trace(covariance) - variances.iter().sum::<f64>()).max(0.0);
    variances.resize(samples, left / (samples - real.nrows()).max(1) as f64);
    variances
}
