//! How much of what the mirrors did to the frames a model leaves unexplained.

use serde::Serialize;

use super::exposure::Exposure;
use super::noise::{FREEDOM, Noise};
use super::search::Search;

/// A pixel counts if the light around it is this many times its noise, so that a misjudged noise changes little.
const LEAST_SIGNAL: f64 = 10.0;
/// A residual counts in proportion to the light around it, and as an outlier from this share of that on.
const RELATIVE_SCALE: f64 = 0.3;
/// A good model predicts a step's field to a fifth, which is what the controllers assume.
const GOOD: f64 = 0.2 * 0.2;
/// One that explains less than half of the change would not darken a hole.
const FAILED: f64 = 0.5;

/// The same for the light itself, as an rms share. A false minimum can follow the change and still miss that.
const GOOD_RESIDUAL: f64 = 0.05;
const FAILED_RESIDUAL: f64 = 0.15;

/// How far a model is from some frames, beyond the camera's noise.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Misfit {
    /// The share of the frames' change, in squares, that it does not predict.
    pub of_change: f64,
    /// Its rms residual over the light, which the bright pixels lead.
    pub of_light: f64,
}

/// What the frames that were held back say of a fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// It predicts them well enough to dig with.
    Good,
    /// It predicts most of their change, and the bench does something that it lacks.
    Rough,
    /// It does not.
    Failed,
}

impl Verdict {
    pub(super) fn of(misfit: Misfit) -> Self {
        match (misfit.of_change, misfit.of_light) {
            (..=GOOD, ..=GOOD_RESIDUAL) => Self::Good,
            (..=FAILED, ..=FAILED_RESIDUAL) => Self::Rough,
            _ => Self::Failed,
        }
    }
}

impl Search<'_> {
    /// The squared residuals of the frames that are `judged`, over those of a model in which the mirrors do nothing: the
    /// mean of the frames that are used. The camera's noise is taken from both. `noise` has the pixels' own errors, and
    /// `camera_factor` is a κ that chooses the pixels. It is NaN if the frames do not differ.
    pub fn misfit(&self, judged: &[bool], noise: &Noise, camera_factor: f64) -> Misfit {
        let comparison = self.point.beside(self.exposures);
        let camera = comparison.camera;
        let (mut of_model, mut of_mean, mut of_noise) = (0.0, 0.0, 0.0);
        let (mut missed, mut all_light) = (0.0, 0.0);
        for (frame, exposure) in self.exposures.iter().enumerate().filter(|(frame, _)| judged[*frame]) {
            let (light, bias) = (
                |frame: usize, pixel: usize| self.exposures[frame].counts[pixel] - comparison.biases[frame],
                comparison.biases[frame],
            );
            let left = |frame: usize, pixel: usize| {
                light(frame, pixel) - comparison.light(frame, pixel) - noise.of_pixel(&comparison, frame, pixel)
            };
            let (mean, mean_left) = (self.mean_like(frame, &light), self.mean_like(frame, &left));
            // Each pixel's light, the mean's, the residual, the camera's variance, and the scale².
            let terms = |pixel: usize| {
                let (around, light) = (exposure.smoothed[pixel] - bias, light(frame, pixel));
                let variance = exposure.variance(around, camera);
                let is_bright = around > LEAST_SIGNAL * (variance * camera_factor.max(1.0)).sqrt();
                let residual = left(frame, pixel);
                (is_bright && (light + mean[pixel]).is_finite() && !noise.is_hidden[pixel]).then(|| {
                    [light, mean[pixel], residual, variance, (RELATIVE_SCALE * around).powi(2), mean_left[pixel]]
                })
            };
            let terms: Vec<[f64; 6]> = (0..camera.pixels()).filter_map(terms).collect();
            let sum = |term: fn(&[f64; 6]) -> f64| terms.iter().map(|terms| term(terms) / terms[4]).sum::<f64>();
            let flux = sum(|[light, mean, ..]| light * mean) / sum(|[_, mean, ..]| mean * mean);
            for [light, mean, residual, variance, scale_squared, mean_left] in terms {
                let loss = |residual: f64| FREEDOM * (residual * residual / (FREEDOM * scale_squared)).ln_1p();
                let (around, noise) =
                    (scale_squared.sqrt() / RELATIVE_SCALE, variance * camera_factor.min(1.0) / scale_squared);
                missed += around * RELATIVE_SCALE.powi(2) * (loss(residual) - noise);
                all_light += around;
                of_model += loss(residual - mean_left);
                of_mean += loss(light - flux * mean);
                of_noise += noise;
            }
        }
        // The mean of the frames has some noise of its own.
        let of_change =
            if of_mean > 2.0 * of_noise { (of_model - of_noise).max(0.0) / (of_mean - of_noise) } else { f64::NAN };
        Misfit { of_change, of_light: (missed / all_light).max(0.0).sqrt() }
    }

    /// What the other frames that are used lead one to expect of some `counts` in this frame, going by those of its band
    /// if there are any. The faint frames count most, as their errors are least.
    fn mean_like(&self, frame: usize, counts: &dyn Fn(usize, usize) -> f64) -> Vec<f64> {
        let (own, others) = (&self.exposures[frame], || {
            (0..self.exposures.len()).filter(|&other| self.is_used[other] && other != frame)
        });
        let is_alike = |other: &usize| self.exposures[*other].band == own.band;
        let has_alike = others().any(|other| is_alike(&other));
        let others: Vec<usize> = others().filter(|other| is_alike(other) || !has_alike).collect();
        let mean = |pixel: usize| {
            let (mut sum, mut weights) = (0.0, 0.0);
            for &other in others.iter().filter(|&&other| counts(other, pixel).is_finite()) {
                let Exposure { seconds, smoothed, .. } = &self.exposures[other];
                let weight = (seconds / (1.0 + smoothed[pixel])).powi(2);
                (sum, weights) = (sum + weight * counts(other, pixel) / seconds, weights + weight);
            }
            own.seconds * sum / weights
        };
        (0..own.counts.len()).map(mean).collect()
    }
}
