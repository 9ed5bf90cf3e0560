//! Finding point sources in the incoherent light.

use darkhole_core::{HolePixel, Incoherent, Layout, Model};
use darkhole_folder::results::Planet;
use darkhole_linalg::statistics::{median, scatter};

/// A candidate stands this many standard deviations above the rest of the hole.
const LEAST_SIGNIFICANCE: f64 = 5.0;
/// The chance that speckles alone give a candidate anywhere in a hole.
const FALSE_ALARM_RATE: f64 = 1e-3;
/// The [`scatter`] of speckles about their median, over their mean brightness: asinh(1/2) / 0.6745.
const SPECKLE_SCATTER: f64 = 0.713;
/// The radius of a planet's core in λ/D, to half its peak behind a stop of 70% of the pupil.
const CORE: f64 = 0.75;
const MOST_CANDIDATES: usize = 12;
/// Each leftover closes a disc of 1 λ/D to the search, and about twenty of those cover a candidate's rings.
const MOST_FITS: usize = 60;
/// What is this much fainter than a candidate may be the error of that candidate's own image.
const DYNAMIC_RANGE: f64 = 0.03;
/// The position is refined by steps of these sizes, in pixels.
const REFINEMENTS: [f64; 2] = [0.5, 0.2];

/// A point source fitted at one place.
struct Fit {
    position: (f64, f64),
    image: Vec<f64>,
    contrast: f64,
    /// One over the formal variance of `contrast`.
    information: f64,
}

impl Fit {
    fn new(model: &dyn Model, position: (f64, f64), light: &[f64], weights: &[f64]) -> Self {
        let image = model.point_source(position);
        let sum =
            |other: &[f64]| image.iter().zip(other).zip(weights).map(|((a, b), weight)| a * b * weight).sum::<f64>();
        let (information, overlap) = (sum(&image), sum(light));
        Self { position, contrast: overlap / information, information, image }
    }

    /// The fall in χ² that it brings, as a number of standard deviations.
    fn merit(&self) -> f64 {
        self.contrast * self.information.sqrt()
    }
}

/// The point sources that stand out from an even background, the brightest first.
///
/// Each is fitted with the model's image of a source at its place, and subtracted. Errors of the estimate are
/// speckles, which look like planets, so its uncertainty allows for the speckles that then remain. A source whose core
/// is not wholly in the hole is not listed: starlight that leaks in from outside looks the same. What a brighter
/// source leaves behind is passed over, and the search goes on elsewhere.
pub fn find_planets(incoherent: &Incoherent, model: &dyn Model) -> Vec<Planet> {
    let weights: Vec<f64> = incoherent.variance.iter().map(|variance| variance.recip()).map(finite_or_zero).collect();
    let mut light: Vec<f64> = incoherent.contrast.iter().copied().map(finite_or_zero).collect();
    let (mut planets, mut misses) = (Vec::<Planet>::new(), 0);
    let mut open: Vec<usize> = (0..model.layout().hole.len()).collect();
    for _ in 0..MOST_FITS {
        let background = median(light.iter().copied());
        light.iter_mut().for_each(|light| *light -= background);
        let Some((start, fit)) = brightest_source(model, &open, &light, &weights) else { break };
        let is_leftover = planets.iter().any(|brighter| {
            let distance = distance(fit.position, brighter.position);
            distance < 1.0 || fit.contrast < DYNAMIC_RANGE * brighter.contrast && distance < 4.0
        });
        if is_leftover {
            open.retain(|&pixel| distance(model.layout().hole[pixel].position, start) >= 1.0);
            continue;
        }
        light.iter_mut().zip(&fit.image).for_each(|(light, image)| *light -= fit.contrast * image);
        let significance = fit.contrast / uncertainty(incoherent, &fit, &light, model.layout());
        if significance.is_nan() || significance < LEAST_SIGNIFICANCE {
            // It may only have been of the wrong shape.
            light.iter_mut().zip(&fit.image).for_each(|(light, image)| *light += fit.contrast * image);
            open.retain(|&pixel| distance(model.layout().hole[pixel].position, start) >= 1.0);
            misses += 1;
        } else {
            planets.push(Planet { position: fit.position, contrast: fit.contrast, significance });
        }
        if misses.max(planets.len()) == MOST_CANDIDATES {
            break;
        }
    }
    planets.retain(|planet| is_inside(planet.position, model.layout()));
    planets.sort_by(|a, b| b.contrast.total_cmp(&a.contrast));
    planets
}

/// That of a fit's contrast, given the light that it leaves.
///
/// A speckle exceeds x times their mean with the chance exp(−x), so the brightest of N reaches ln(N / rate) times
/// it. That level counts as the least significance.
fn uncertainty(incoherent: &Incoherent, fit: &Fit, left: &[f64], layout: &Layout) -> f64 {
    let (whole, peak) = (scatter(left.iter().copied()), fit.image.iter().copied().fold(0.0, f64::max));
    // Noise differs from each pixel to the next, and speckles do not.
    let noise = scatter(left.windows(2).map(|pair| pair[1] - pair[0])).powi(2) / 2.0;
    let noise = noise.min(median(incoherent.variance.iter().copied()));
    let speckle = (whole.powi(2) - noise).max(0.0).sqrt() / SPECKLE_SCATTER;
    let speckles = layout.hole.len() as f64 / layout.camera.pixels_per_lambda_d.powi(2);
    let brightest = speckle * (speckles.max(1.0) / FALSE_ALARM_RATE).ln();
    // What is left beside it shows a shape that is no planet's, or a brighter part of the hole.
    let is_near = |(pixel, _): &(&HolePixel, &f64)| distance(pixel.position, fit.position) < 2.0 * CORE;
    let near: Vec<f64> = layout.hole.iter().cycle().zip(left).filter(is_near).map(|(_, left)| left * left).collect();
    let nearby = (near.iter().sum::<f64>() / near.len() as f64).sqrt();
    fit.information.sqrt().recip().max(whole.max(nearby).hypot(brightest / LEAST_SIGNIFICANCE) / peak)
}

/// Whether all the pixels of a core about `position` are the hole's.
fn is_inside(position: (f64, f64), layout: &Layout) -> bool {
    let (scale, star) = (layout.camera.pixels_per_lambda_d, layout.camera.star_pixel);
    let (middle, reach) = ((star.0 + scale * position.0, star.1 + scale * position.1), (CORE * scale).max(1.0));
    let span = |middle: f64| (middle - reach).ceil() as i64..=(middle + reach).floor() as i64;
    let pixels = span(middle.1).flat_map(|row| span(middle.0).map(move |column| (column as f64, row as f64)));
    pixels.filter(|&pixel| distance(pixel, middle) <= reach).all(|(column, row)| {
        let place = ((column - star.0) / scale, (row - star.1) / scale);
        layout.hole.iter().any(|pixel| scale * distance(pixel.position, place) < 0.5)
    })
}

/// Starts at the most significant of the `open` pixels, and walks while the fit improves. Gives that start too.
fn brightest_source(model: &dyn Model, open: &[usize], light: &[f64], weights: &[f64]) -> Option<((f64, f64), Fit)> {
    let layout: &Layout = model.layout();
    let pixels = layout.hole.len();
    let significance =
        |pixel: usize| (pixel..light.len()).step_by(pixels).map(|at| light[at] * weights[at].sqrt()).sum::<f64>();
    let start = layout.hole[*open.iter().max_by(|&&a, &&b| significance(a).total_cmp(&significance(b)))?].position;
    let mut best = Fit::new(model, start, light, weights);
    if best.merit().is_nan() || best.merit() < LEAST_SIGNIFICANCE {
        return None;
    }
    for step in REFINEMENTS.map(|pixels| pixels / layout.camera.pixels_per_lambda_d) {
        for (along_x, along_y) in [(step, 0.0), (-step, 0.0), (0.0, step), (0.0, -step)] {
            for _ in 0..3 {
                let trial = Fit::new(model, (best.position.0 + along_x, best.position.1 + along_y), light, weights);
                if trial.merit() > best.merit() {
                    best = trial;
                } else {
                    break;
                }
            }
        }
    }
    Some((start, best))
}

fn distance(a: (f64, f64), b: (f64, f64)) -> f64 {
    (a.0 - b.0).hypot(a.1 - b.1)
}

fn finite_or_zero(value: f64) -> f64 {
    if value.is_finite() { value } else { 0.0 }
}
