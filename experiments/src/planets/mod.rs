//! Finding point sources in an image, and how faint a one would have been found.

mod rings;
mod tails;
#[cfg(test)]
mod tests;

use darkhole_core::{Incoherent, Layout, Model};
use darkhole_folder::results::Planet;
use darkhole_linalg::statistics::{median, scatter};

use crate::throughput;
use rings::{CORE, Cores};

/// A candidate stands this many standard deviations above the noise that its image states. The threshold of its ring
/// counts as the same significance.
const LEAST_SIGNIFICANCE: f64 = 5.0;
/// The chance that noise and speckles alone give a candidate anywhere in a hole.
pub(crate) const FALSE_ALARM_RATE: f64 = 1e-3;
const MOST_CANDIDATES: usize = 12;
/// Each leftover closes a disc of 1 λ/D to the search, and about twenty of those cover a candidate's rings.
const MOST_FITS: usize = 60;
/// What is this much fainter than a candidate may be the error of that candidate's own image.
const DYNAMIC_RANGE: f64 = 0.03;
/// The position is refined by steps of these sizes, in pixels.
const REFINEMENTS: [f64; 2] = [0.5, 0.2];
/// A ring's limit is the median over this many places in it: one to a quadrant.
const LIMIT_PLACES: usize = 4;

/// An image to search, with a value for each pixel of a layout's hole.
pub(crate) struct Scene<'a> {
    pub layout: &'a Layout,
    /// NaN where it is missing.
    pub light: Vec<f64>,
    /// That of the later half of its frames less that of the earlier half, or zeros.
    pub change: Vec<f64>,
    pub variance: Vec<f64>,
    /// The share of that which is independent from pixel to pixel, as photon noise is.
    pub white_share: f64,
    /// The image of a source as bright as the star, at this (x, y).
    pub source: &'a dyn Fn((f64, f64)) -> Vec<f64>,
    /// For the whole hole.
    pub false_alarm_rate: f64,
    /// Whether a hole that is too small to show its noise well is searched as if it did, at some cost in false alarms.
    pub is_lenient: bool,
}

/// A point source fitted at one place.
struct Fit {
    position: (f64, f64),
    image: Vec<f64>,
    contrast: f64,
    /// One over the formal variance of `contrast`.
    information: f64,
}

impl Fit {
    /// The fall in χ² that it brings, as a number of standard deviations.
    fn merit(&self) -> f64 {
        self.contrast * self.information.sqrt()
    }

    /// Whether a source of this contrast at this place may be what it has left behind.
    fn may_leave(&self, position: (f64, f64), contrast: f64) -> bool {
        let distance = distance(position, self.position);
        distance < 1.0 || contrast < DYNAMIC_RANGE * self.contrast && distance < 4.0
    }
}

/// The point sources that stand out from an even background, the brightest first.
///
/// Each is fitted with the model's image of a source at its place, and subtracted. Errors of the estimate are
/// speckles, which look like planets, so it must stand above what those at its separation could reach. A source whose
/// core is not wholly in the hole is not listed: starlight that leaks in from outside looks the same. What a brighter
/// source leaves behind is passed over, and the search goes on elsewhere.
pub fn find_planets(incoherent: &Incoherent, model: &dyn Model) -> Vec<Planet> {
    let (layout, pixels) = (model.layout(), model.layout().hole.len());
    let weights = weights_of(&incoherent.contrast, &incoherent.variance);
    let bands = |pixel: usize| (pixel..weights.len()).step_by(pixels);
    let variance: Vec<f64> = (0..pixels).map(|pixel| bands(pixel).map(|at| weights[at]).sum::<f64>().recip()).collect();
    let over_bands = |values: &[f64]| -> Vec<f64> {
        let sum = |pixel: usize| bands(pixel).map(|at| weights[at] * finite_or_zero(values[at])).sum::<f64>();
        (0..pixels).map(|pixel| sum(pixel) * variance[pixel]).collect()
    };
    let (light, source) = (over_bands(&incoherent.contrast), |position| over_bands(&model.point_source(position)));
    // Noise differs from each pixel to the next, and the speckles that an estimator's variance also covers do not.
    let white = scatter(light.windows(2).map(|pair| pair[1] - pair[0])).powi(2) / 2.0;
    let white_share = (white / median(variance.iter().copied())).min(1.0);
    let (variance, change) = (variance.clone(), vec![0.0; pixels]);
    Search::of(Scene {
        layout,
        light,
        change,
        variance,
        white_share,
        source: &source,
        false_alarm_rate: FALSE_ALARM_RATE,
        is_lenient: true,
    })
    .planets()
}

/// A scene, with the sources that have been found in it.
pub(crate) struct Search<'a> {
    /// Its light is without them and without the background, and zero where it was missing.
    scene: Scene<'a>,
    weights: Vec<f64>,
    cores: Cores<'a>,
    found: Vec<Fit>,
}

impl<'a> Search<'a> {
    pub fn of(mut scene: Scene<'a>) -> Self {
        scene.change.iter_mut().for_each(|change| *change = finite_or_zero(*change));
        let weights = weights_of(&scene.light, &scene.variance);
        let white = weights.iter().map(|weight| finite_or_zero(scene.white_share / weight));
        let cores = Cores::new(&scene, &white.collect::<Vec<_>>());
        let mut search = Self { scene, weights, cores, found: Vec::new() };
        search.gather();
        // Two planets in one ring would hide each other, so all are taken out first, and then the weakest put back.
        while let Some((weakest, _)) = (search.significances().into_iter().enumerate())
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .filter(|(_, significance)| *significance < LEAST_SIGNIFICANCE)
        {
            let fit = search.found.remove(weakest);
            search.add(&fit.image, fit.contrast);
        }
        search
    }

    /// Those whose cores are whole, the brightest first.
    pub fn planets(&self) -> Vec<Planet> {
        let whole = self.found.iter().zip(self.significances()).filter(|(fit, _)| self.cores.is_whole(fit.position));
        let planet =
            |(fit, significance): (&Fit, f64)| Planet { position: fit.position, contrast: fit.contrast, significance };
        let mut planets: Vec<Planet> = whole.map(planet).collect();
        planets.sort_by(|a, b| b.contrast.total_cmp(&a.contrast));
        planets
    }

    /// For each ring that has whole cores: its separation, and the contrast of a source that would be at the threshold.
    pub fn limits(&self) -> Vec<(f64, f64)> {
        let (hole, sums) = (&self.scene.layout.hole, self.cores.sums(&self.scene.light));
        let limit = |mut ring: Vec<usize>| {
            ring.retain(|&place| self.cores.is_whole(hole[place].position));
            let separation = median(ring.iter().map(|&place| throughput::separation(&hole[place])));
            let (_, threshold) =
                self.cores.threshold(&sums, separation, |position| self.is_clear(position, f64::INFINITY));
            let at = |&place: &usize| {
                let fit = self.fit(hole[place].position);
                (threshold / self.cores.sum(&fit.image, fit.position)).max(LEAST_SIGNIFICANCE / fit.information.sqrt())
            };
            let contrast = median(ring.iter().step_by(ring.len().div_ceil(LIMIT_PLACES).max(1)).map(at));
            (contrast > 0.0).then_some((separation, contrast))
        };
        throughput::rings(self.scene.layout).into_iter().filter_map(limit).collect()
    }

    /// Takes out each source that stands above the bulk of the image, the most significant first.
    fn gather(&mut self) {
        let (hole, mut misses) = (&self.scene.layout.hole, 0);
        let mut open: Vec<usize> = (0..hole.len()).collect();
        for _ in 0..MOST_FITS {
            self.level();
            let Some((start, fit)) = self.brightest_source(&open) else { break };
            let bulk = scatter(self.cores.sums(&self.scene.light));
            let is_leftover = self.found.iter().any(|brighter| brighter.may_leave(fit.position, fit.contrast));
            if is_leftover || self.cores.sum(&self.scene.light, fit.position) < LEAST_SIGNIFICANCE * bulk {
                open.retain(|&pixel| distance(hole[pixel].position, start) >= 1.0);
                misses += usize::from(!is_leftover);
            } else {
                self.add(&fit.image, -fit.contrast);
                self.found.push(fit);
            }
            if misses.max(self.found.len()) == MOST_CANDIDATES {
                break;
            }
        }
    }

    /// Subtracts the median light.
    fn level(&mut self) {
        let known = self.scene.light.iter().zip(&self.weights).filter(|(_, weight)| **weight > 0.0);
        let background = median(known.map(|(light, _)| *light));
        let left = |(light, weight): (&f64, &f64)| if *weight > 0.0 { light - background } else { 0.0 };
        self.scene.light = self.scene.light.iter().zip(&self.weights).map(left).collect();
    }

    fn add(&mut self, image: &[f64], contrast: f64) {
        self.scene.light.iter_mut().zip(image).for_each(|(light, image)| *light += contrast * image);
    }

    fn fit(&self, position: (f64, f64)) -> Fit {
        let seen = |(light, weight): (f64, &f64)| if *weight > 0.0 { light } else { 0.0 };
        let image: Vec<f64> = (self.scene.source)(position).into_iter().zip(&self.weights).map(seen).collect();
        let sum = |other: &[f64]| {
            image.iter().zip(other).zip(&self.weights).map(|((a, b), weight)| a * b * weight).sum::<f64>()
        };
        let (information, overlap) = (sum(&image), sum(&self.scene.light));
        Fit { position, contrast: overlap / information, information, image }
    }

    /// Starts at the most significant core of the `open` pixels, and walks while the fit improves. Gives that start too.
    fn brightest_source(&self, open: &[usize]) -> Option<((f64, f64), Fit)> {
        let layout = self.scene.layout;
        let scores = self.scene.light.iter().zip(&self.weights).map(|(light, weight)| light * weight.sqrt());
        let scores = self.cores.sums(&scores.collect::<Vec<_>>());
        let start = layout.hole[*open.iter().max_by(|&&a, &&b| scores[a].total_cmp(&scores[b]))?].position;
        let mut best = self.fit(start);
        for step in REFINEMENTS.map(|pixels| pixels / layout.camera.pixels_per_lambda_d) {
            for (along_x, along_y) in [(step, 0.0), (-step, 0.0), (0.0, step), (0.0, -step)] {
                for _ in 0..3 {
                    let trial = self.fit((best.position.0 + along_x, best.position.1 + along_y));
                    if trial.merit() > best.merit() {
                        best = trial;
                    } else {
                        break;
                    }
                }
            }
        }
        (best.merit() >= LEAST_SIGNIFICANCE).then_some((start, best))
    }

    /// Whether a core at this place is a fair sample of the noise that a source of this contrast has to stand above.
    fn is_clear(&self, position: (f64, f64), contrast: f64) -> bool {
        let disturbs = |fit: &Fit| distance(position, fit.position) < 2.0 * CORE || fit.may_leave(position, contrast);
        !self.found.iter().any(disturbs)
    }

    /// That of each source: the least that the stated noise, its ring and its shape give it. A speckle that came or
    /// went has none: it has changed by more than its mean, which is by three times or more.
    fn significances(&self) -> Vec<f64> {
        let sums = self.cores.sums(&self.scene.light);
        let significance = |fit: &Fit| {
            let separation = fit.position.0.hypot(fit.position.1);
            let (mean, threshold) =
                self.cores.threshold(&sums, separation, |position| self.is_clear(position, fit.contrast));
            let own = fit.contrast * self.cores.sum(&fit.image, fit.position);
            let excess = own + self.cores.sum(&self.scene.light, fit.position) - mean;
            // What is left beside it shows a shape that is no planet's, or a brighter part of the hole.
            let pixels = self.scene.layout.hole.iter().zip(&sums);
            let near = pixels.filter(|(pixel, _)| distance(pixel.position, fit.position) < 2.0 * CORE);
            let near: Vec<f64> = near.map(|(_, left)| (left - mean).powi(2)).collect();
            let nearby = (near.iter().sum::<f64>() / near.len() as f64).sqrt();
            let is_steady = self.cores.sum(&self.scene.change, fit.position).abs() < excess;
            if is_steady { fit.merit().min(excess / nearby.max(threshold / LEAST_SIGNIFICANCE)) } else { 0.0 }
        };
        self.found.iter().map(significance).collect()
    }
}

/// One over each variance, or 0 where the light is missing.
fn weights_of(light: &[f64], variance: &[f64]) -> Vec<f64> {
    let weight =
        |(light, variance): (&f64, &f64)| if light.is_finite() { finite_or_zero(variance.recip()) } else { 0.0 };
    light.iter().zip(variance).map(weight).collect()
}

fn distance(a: (f64, f64), b: (f64, f64)) -> f64 {
    (a.0 - b.0).hypot(a.1 - b.1)
}

fn finite_or_zero(value: f64) -> f64 {
    if value.is_finite() { value } else { 0.0 }
}
