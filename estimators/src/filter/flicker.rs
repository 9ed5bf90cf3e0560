//! What a frame has of its own where the light flickers: a factor on the star's light, and one on the rest.
//!
//! Behind adaptive optics the rest is a halo, whose changes are far brighter than the speckles. Each image's two factors
//! are fitted to its innovation, and taken out of z before the gain sees it.

use darkhole_core::Frame;

use super::measurement_noise::Linearised;

/// Takes them from `measured`. `noise` is the diagonal of R.
pub(super) fn remove(measured: &mut [f64], frames: &[Frame], linear: &Linearised<'_>, noise: &[f64]) {
    let Linearised { measurement, mean, point, line, .. } = *linear;
    let pixels = mean.layout.hole_pixels();
    for (number, (image, rows)) in measurement.images.iter().zip(line.rows.chunks(mean.layout.hole.len())).enumerate() {
        let (first, shots) = (number * pixels, || image.terms.iter().map(|term| term.shot));
        // In bright pixels, a change of flux that the loop leaves alone far outweighs any drift.
        let least = if measurement.is_differential { darkhole_core::NoiseModel::UNFOLLOWED_FLUX } else { 0.0 };
        let prior: f64 = shots().map(|shot| frames[shot].flicker.max(least).powi(2)).sum();
        let patterns = |pixel: usize| {
            let of_shots = |light: &dyn Fn(usize) -> f64| shots().map(light).sum::<f64>() / image.terms.len() as f64;
            let expected = of_shots(&|shot| line.intensities[shot][pixel]);
            let known = mean.light.get(image.band * pixels + pixel).copied().unwrap_or(0.0);
            // The mean of a pair's frames is free of their difference, so it can show the rest.
            let is_difference = image.moments()[0] == 0.0;
            let unknown = if is_difference { of_shots(&|shot| frames[shot].contrast[pixel]) - expected } else { 0.0 };
            [expected - known, known + unknown]
        };
        // The normal equations, with the innovation's variance as if each pixel stood alone.
        let ([mut a, mut b, mut c], mut pulls) = ([prior.recip(), 0.0, prior.recip()], [0.0; 2]);
        for pixel in (0..pixels).filter(|&pixel| prior > 0.0 && measured[first + pixel].is_finite()) {
            let spread = |row| -> f64 {
                image.unknowns().map(|(unknown, slope)| slope(row).norm_sqr() * point.variances[unknown] / 2.0).sum()
            };
            let (weight, [star, rest]) = ((noise[first + pixel] + spread(&rows[pixel])).recip(), patterns(pixel));
            let innovation = measured[first + pixel] - line.expected[first + pixel];
            [a, b, c] = [a + weight * star * star, b + weight * star * rest, c + weight * rest * rest];
            pulls = [pulls[0] + weight * star * innovation, pulls[1] + weight * rest * innovation];
        }
        let factors = [c * pulls[0] - b * pulls[1], a * pulls[1] - b * pulls[0]].map(|sum| sum / (a * c - b * b));
        for pixel in (0..pixels).filter(|_| prior > 0.0) {
            measured[first + pixel] -= darkhole_linalg::dot(&factors, &patterns(pixel));
        }
    }
}
