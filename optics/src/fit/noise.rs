//! How far each pixel of each frame is believed.
//!
//! A residual has Student's distribution, whose scale² is κ × the camera's variance + (ε × the light around it)². The
//! model's error ε is learned, so the frames count for little while the model is poor. Each pixel also has a response
//! and a stray light of its own, alike in all frames. Those are integrated out.

use darkhole_core::CameraLayout;
use darkhole_linalg::Parallel;

use super::exposure::Exposure;

/// The degrees of freedom of Student's distribution. Four is the usual choice for robust regression.
pub(super) const FREEDOM: f64 = 4.0;
/// The scale of a pixel's error of response, as a flat field leaves it.
const RESPONSE_ERROR: f64 = 0.02;
/// The scale of its stray light, over the least light that it ever gets.
const STRAY_SHARE: f64 = 0.03;
/// ε does not fall below this. No bench's model is better, and firmer frames only make the equations harder to solve.
const LEAST_ERROR: f64 = 0.02;
/// κ is 0.7 for normal noise as the camera states it, and may be somewhat less.
const LEAST_FACTOR: f64 = 0.5;
/// A pixel that gets less than this share of the model's light is dead, or behind a mask that the model lacks.
const HIDDEN_SHARE: f64 = 0.02;
/// About so many pixels err alike while the model is far off, if the camera samples its image critically.
const PIXELS_TO_A_SPECKLE: f64 = 4.0;
/// The passes of the expectation–maximisation at each step of the search.
const PASSES: usize = 3;

/// The rms of the normal prior that stands for Student's of this scale, about a value this far out.
pub(super) fn widened(scale: f64, value: f64) -> f64 {
    if scale > 0.0 { (scale * scale + value * value / FREEDOM).sqrt() } else { 0.0 }
}

#[derive(Clone)]
pub(super) struct Noise {
    /// ε and κ.
    pub model_error: f64,
    pub camera_factor: f64,
    /// Each pixel's error of response, and its stray counts a second.
    pub pixels: Vec<[f64; 2]>,
    /// The least rate of counts around each pixel, or else the camera's noise.
    faintest: Vec<f64>,
    pub is_hidden: Vec<bool>,
}

/// With W the weights and U the pixels' errors over their priors, the residuals r cost (W r)ᵀ (I + U Uᵀ)⁻¹ (W r).
pub(super) struct Weights {
    /// One over each residual's rms, frame after frame. It is 0 for one that is not used.
    pub each: Vec<f64>,
    /// For each residual, its two entries of U.
    pub loadings: Vec<[f64; 2]>,
    /// For each pixel, the lower triangle of the factor L of (I + Uᵀ U)⁻¹ = L Lᵀ.
    factors: Vec<[f64; 3]>,
}

/// The frames beside the model.
pub(super) struct Comparison<'a> {
    pub exposures: &'a [Exposure],
    pub camera: &'a CameraLayout,
    /// The model's, frame after frame.
    pub counts: &'a [f64],
    /// Each frame's.
    pub biases: Vec<f64>,
}

impl Comparison<'_> {
    /// Frames less model, with 0 for a missing pixel.
    pub fn residuals(&self) -> Vec<f64> {
        let measured = self.exposures.iter().flat_map(|exposure| &exposure.counts);
        measured
            .zip(self.counts)
            .map(|(measured, model)| if measured.is_nan() { 0.0 } else { measured - model })
            .collect()
    }

    /// `value(frame, pixel)`, frame after frame.
    fn at_each_pixel<T: Clone + Send>(&self, value: impl Fn(usize, usize) -> T + Sync) -> Vec<T> {
        let of_frame = |frame: usize| Vec::from_iter((0..self.camera.pixels()).map(|pixel| value(frame, pixel)));
        (0..self.exposures.len()).map_in_parallel(of_frame).concat()
    }

    /// The model's light in one pixel of one frame.
    pub fn light(&self, frame: usize, pixel: usize) -> f64 {
        self.counts[frame * self.camera.pixels() + pixel] - self.biases[frame]
    }

    /// The camera's variance there, and the square of the light around it.
    fn variances(&self, frame: usize, pixel: usize) -> [f64; 2] {
        let (exposure, light) = (&self.exposures[frame], self.light(frame, pixel));
        let around = ((exposure.smoothed[pixel] - self.biases[frame]).max(0.0) + light) / 2.0;
        [exposure.variance(light.max(around), self.camera), around * around]
    }
}

impl Noise {
    pub fn new(exposures: &[Exposure], camera: &CameraLayout) -> Self {
        let faintest = |pixel: usize| {
            let rate = |frame: &Exposure| (frame.smoothed[pixel] + frame.variance(0.0, camera).sqrt()) / frame.seconds;
            exposures.iter().map(rate).fold(f64::INFINITY, f64::min)
        };
        Self {
            model_error: 1.0,
            camera_factor: 1.0,
            pixels: vec![[0.0; 2]; camera.pixels()],
            faintest: (0..camera.pixels()).map(faintest).collect(),
            is_hidden: vec![false; camera.pixels()],
        }
    }

    /// What the pixel's own errors add in one frame.
    pub fn of_pixel(&self, comparison: &Comparison<'_>, frame: usize, pixel: usize) -> f64 {
        let [response, stray] = self.pixels[pixel];
        response * comparison.light(frame, pixel) + stray * comparison.exposures[frame].seconds
    }

    /// A residual's scale², from its [`Comparison::variances`].
    fn scale_squared(&self, [of_camera, light_squared]: [f64; 2]) -> f64 {
        self.camera_factor * of_camera + self.model_error.powi(2) * light_squared
    }

    /// Learns from the residuals of the frames that are used, and gives their weights.
    pub fn learn(&mut self, comparison: &Comparison<'_>, is_used: &[bool], is_far: bool) -> Weights {
        let (pixels, residuals) = (comparison.camera.pixels(), comparison.residuals());
        self.find_hidden(comparison, is_used);
        let variances = |frame: usize, pixel: usize| {
            let is_known =
                is_used[frame] && !self.is_hidden[pixel] && !comparison.exposures[frame].counts[pixel].is_nan();
            is_known.then(|| comparison.variances(frame, pixel))
        };
        let variances: Vec<Option<[f64; 2]>> = comparison.at_each_pixel(variances);
        let mut leverages = vec![0.0; residuals.len()];
        let mut pass = 0;
        loop {
            // What the pixels' errors leave, made as large as if they had not been fitted to it.
            let left = |frame: usize, pixel: usize| {
                let at = frame * pixels + pixel;
                (residuals[at] - self.of_pixel(comparison, frame, pixel)) / (1.0_f64 - leverages[at]).sqrt()
            };
            let left: Vec<f64> = comparison.at_each_pixel(left);
            self.learn_scale(&left, &variances);
            if is_far {
                return Weights::new(
                    far_weights(&residuals, &variances, comparison.exposures[0].pixels_alike()),
                    &vec![[0.0; 2]; pixels],
                    comparison,
                );
            }
            let scores = |frame: usize, pixel: usize| {
                let inverse = self.scale_squared(variances[frame * pixels + pixel]?).sqrt().recip();
                Some((left[frame * pixels + pixel] * inverse, inverse))
            };
            let scores: Vec<Option<(f64, f64)>> = comparison.at_each_pixel(scores);
            let inflation = inflation(&scores, comparison.camera);
            let each = comparison.at_each_pixel(|frame, pixel| {
                scores[frame * pixels + pixel]
                    .map_or(0.0, |(score, inverse)| inverse * (trust(score) / inflation).sqrt())
            });
            let priors: Vec<[f64; 2]> = (0..pixels).map(|pixel| self.priors(pixel)).collect();
            let weights = Weights::new(each, &priors, comparison);
            let errors = weights.pixel_errors(0, weights.times(&residuals).chunks(pixels)).into_iter().zip(priors);
            self.pixels = errors.map(|(errors, priors)| [errors[0] * priors[0], errors[1] * priors[1]]).collect();
            pass += 1;
            if pass == PASSES {
                return weights;
            }
            leverages = weights.leverages();
        }
    }

    fn find_hidden(&mut self, comparison: &Comparison<'_>, is_used: &[bool]) {
        for (pixel, is_hidden) in self.is_hidden.iter_mut().enumerate() {
            let (mut seen, mut expected, mut variance, mut floors) = (0.0, 0.0, 0.0, 0.0);
            for (frame, exposure) in comparison.exposures.iter().enumerate() {
                if is_used[frame] && !exposure.counts[pixel].is_nan() {
                    seen += exposure.counts[pixel] - exposure.floor;
                    expected += comparison.light(frame, pixel);
                    floors += exposure.floor;
                    variance += exposure.variance(0.0, comparison.camera);
                }
            }
            // Only light that is ten times the noise and the bias can be missed.
            *is_hidden =
                seen < HIDDEN_SHARE * expected && expected * expected > 100.0 * variance && expected > 10.0 * floors;
        }
    }

    /// Brings κ and ε towards their most likely values, each by the residuals that it governs.
    fn learn_scale(&mut self, residuals: &[f64], variances: &[Option<[f64; 2]>]) {
        // So many give each to about a percent.
        const SAMPLE: usize = 1 << 14;
        let stride = (residuals.len() / SAMPLE) | 1;
        let sample: Vec<(f64, [f64; 2])> = residuals
            .iter()
            .zip(variances)
            .step_by(stride)
            .filter_map(|(left, variances)| Some((left * left, (*variances)?)))
            .collect();
        for _ in 0..2 * PASSES {
            let (mut found, mut expected) = ([f64::MIN_POSITIVE; 2], [f64::MIN_POSITIVE; 2]);
            for &(square, variances) in &sample {
                let whole = self.scale_squared(variances);
                let (weighted, of_camera) =
                    ((FREEDOM + 1.0) * square / (FREEDOM * whole + square), self.camera_factor * variances[0] / whole);
                for (part, share) in [of_camera, 1.0 - of_camera].into_iter().enumerate() {
                    found[part] += share * weighted;
                    expected[part] += share;
                }
            }
            self.camera_factor = (self.camera_factor * found[0] / expected[0]).max(LEAST_FACTOR);
            self.model_error = (self.model_error * (found[1] / expected[1]).sqrt()).clamp(LEAST_ERROR, 2.0);
        }
    }

    fn priors(&self, pixel: usize) -> [f64; 2] {
        let [response, stray] = self.pixels[pixel];
        [widened(RESPONSE_ERROR, response), widened(STRAY_SHARE * self.faintest[pixel], stray)]
    }
}

/// Weights for a model that is still far off. They compare amplitudes, so the bright parts and the low orders lead, as
/// phase retrieval needs. Only a residual beyond all the light around it is an outlier.
fn far_weights(residuals: &[f64], variances: &[Option<[f64; 2]>], pixels_alike: f64) -> Vec<f64> {
    let weight = |(residual, variances): (&f64, &Option<[f64; 2]>)| {
        let [of_camera, light_squared] = variances.unwrap_or([f64::INFINITY; 2]);
        trust(residual / (of_camera + light_squared).sqrt()) / (of_camera).sqrt()
    };
    let weights: Vec<f64> = residuals.iter().zip(variances).map(weight).collect();
    let squares: f64 = weights.iter().zip(residuals).map(|(weight, residual)| (weight * residual).powi(2)).sum();
    let factor =
        (variances.iter().flatten().count() as f64 / squares / (PIXELS_TO_A_SPECKLE * pixels_alike)).sqrt().min(1.0);
    weights.into_iter().map(|weight| weight * factor).collect()
}

/// The weight that Student's distribution gives a residual of so many scales.
pub(super) fn trust(score: f64) -> f64 {
    (FREEDOM + 1.0) / (FREEDOM + score * score)
}

/// The factor on the variance that makes the weights honest (Huber's sandwich). Errors of the model are alike over a
/// speckle, so the residuals' pulls are summed over squares 2 λ/D wide before they are squared.
fn inflation(scores: &[Option<(f64, f64)>], camera: &CameraLayout) -> f64 {
    let side = (2.0 * camera.pixels_per_lambda_d).ceil() as usize;
    let across = camera.width.div_ceil(side);
    let of_frame = |scores: &[Option<(f64, f64)>]| {
        let (mut pulls, mut weights, mut slopes) = (vec![0.0; across * camera.height.div_ceil(side)], 0.0, 0.0);
        for (row, scores) in scores.chunks(camera.width).enumerate() {
            for (pull, scores) in pulls[row / side * across..].iter_mut().zip(scores.chunks(side)) {
                for &(score, _) in scores.iter().flatten() {
                    *pull += trust(score) * score;
                    weights += trust(score);
                    slopes += trust(score) * (FREEDOM - score * score) / (FREEDOM + score * score);
                }
            }
        }
        [pulls.iter().map(|pull| pull * pull).sum(), weights, slopes]
    };
    let sums: Vec<[f64; 3]> = scores.chunks(camera.pixels()).map_in_parallel(of_frame);
    let [pulls, weights, slopes] = [0, 1, 2].map(|part| sums.iter().map(|sums| sums[part]).sum::<f64>());
    (pulls * weights / (slopes * slopes)).max(1.0).min((side * side) as f64)
}

impl Weights {
    fn new(each: Vec<f64>, priors: &[[f64; 2]], comparison: &Comparison<'_>) -> Self {
        let pixels = priors.len();
        let loading = |frame: usize, pixel: usize| {
            let weight = each[frame * pixels + pixel];
            [
                weight * priors[pixel][0] * comparison.light(frame, pixel),
                weight * priors[pixel][1] * comparison.exposures[frame].seconds,
            ]
        };
        let loadings: Vec<[f64; 2]> = comparison.at_each_pixel(loading);
        let mut normals = vec![[1.0, 0.0, 1.0]; pixels];
        for frame in loadings.chunks(pixels) {
            for (normal, [first, second]) in normals.iter_mut().zip(frame) {
                *normal = [normal[0] + first * first, normal[1] + first * second, normal[2] + second * second];
            }
        }
        let factor = |[a, b, c]: [f64; 3]| {
            let first = (c / (a * c - b * b)).sqrt();
            [first, -b / c * first, c.sqrt().recip()]
        };
        Self { each, loadings, factors: normals.into_iter().map(factor).collect() }
    }

    pub fn pixels(&self) -> usize {
        self.factors.len()
    }

    /// W × counts.
    pub fn times(&self, counts: &[f64]) -> Vec<f64> {
        counts.iter().zip(&self.each).map(|(counts, weight)| counts * weight).collect()
    }

    /// Lᵀ × one pixel's part of Uᵀ y.
    pub fn reduced(&self, pixel: usize, [first, second]: [f64; 2]) -> [f64; 2] {
        let [a, b, c] = self.factors[pixel];
        [a * first + b * second, c * second]
    }

    /// The share of each residual that its pixel's errors take up.
    fn leverages(&self) -> Vec<f64> {
        let leverage = |(pixel, &loading): (usize, &[f64; 2])| {
            self.reduced(pixel, loading).iter().map(|part| part * part).sum::<f64>()
        };
        let of_frame = |frame: &[[f64; 2]]| Vec::from_iter(frame.iter().enumerate().map(|one| leverage(one).min(0.9)));
        self.loadings.chunks(self.pixels()).map_in_parallel(of_frame).concat()
    }

    /// Some pixels' errors over their priors, from each frame's weighted residuals y there: (I + Uᵀ U)⁻¹ Uᵀ y.
    fn pixel_errors<'a>(&self, first: usize, frames: impl Iterator<Item = &'a [f64]>) -> Vec<[f64; 2]> {
        let mut sums = Vec::new();
        for (at, values) in (first..).step_by(self.pixels()).zip(frames) {
            sums.resize(values.len(), [0.0; 2]);
            for ((sum, value), [first, second]) in sums.iter_mut().zip(values).zip(&self.loadings[at..]) {
                *sum = [sum[0] + value * first, sum[1] + value * second];
            }
        }
        for (pixel, sum) in (first..).zip(&mut sums) {
            let ([a, b, c], [first, second]) = (self.factors[pixel], self.reduced(pixel, *sum));
            *sum = [a * first, b * first + c * second];
        }
        sums
    }

    /// y += U × errors, one pair for each pixel.
    pub fn add_pixel_errors(&self, weighted: &mut [f64], errors: &[[f64; 2]]) {
        for (values, loadings) in weighted.chunks_mut(self.pixels()).zip(self.loadings.chunks(self.pixels())) {
            for ((value, [first, second]), errors) in values.iter_mut().zip(loadings).zip(errors) {
                *value += first * errors[0] + second * errors[1];
            }
        }
    }

    /// Sets y to W (I + U Uᵀ)⁻¹ y, which weighs what the pixels' errors leave of it. `frames` has each frame's part of y
    /// over some pixels, from the `first` on.
    pub fn weigh_rest(&self, first: usize, frames: &mut [&mut [f64]]) {
        let errors = self.pixel_errors(first, frames.iter().map(|values| &**values));
        for (at, values) in (first..).step_by(self.pixels()).zip(frames) {
            let terms = self.loadings[at..].iter().zip(&errors).zip(&self.each[at..]);
            for (value, (([first, second], errors), weight)) in values.iter_mut().zip(terms) {
                *value = weight * (*value - first * errors[0] - second * errors[1]);
            }
        }
    }

    /// W (I + U Uᵀ)⁻¹ W × residuals: half the gradient of their cost.
    pub fn pull_of(&self, residuals: &[f64]) -> Vec<f64> {
        let mut pull = self.times(residuals);
        self.weigh_rest(0, &mut Vec::from_iter(pull.chunks_mut(self.pixels())));
        pull
    }

    /// The mean logarithm of the weights that are used.
    pub fn mean_logarithm(&self) -> f64 {
        let used = || self.each.iter().filter(|&&weight| weight > 0.0);
        used().map(|weight| weight.ln()).sum::<f64>() / used().count() as f64
    }

    /// The weighted rms of a change of the counts, over that of the counts.
    pub fn relative_change(&self, before: &[f64], after: &[f64]) -> f64 {
        let (before, after) = (self.times(before), self.times(after));
        let change: f64 = before.iter().zip(&after).map(|(before, after)| (after - before).powi(2)).sum();
        (change / darkhole_linalg::dot(&after, &after)).sqrt()
    }

    /// The cost of these residuals.
    pub fn cost(&self, residuals: &[f64]) -> f64 {
        darkhole_linalg::dot(residuals, &self.pull_of(residuals))
    }
}
