//! One band's Jacobian, fitted to the frames of random shapes.
//!
//! The model is G(ξ, a) = f(ξ) B(ξ, a) Σᵣ φᵣ(ξ) cᵣ(a), for pixel ξ and actuator a. B is the prior Jacobian, f a factor
//! for each pixel and mirror, the φᵣ are smooth over the hole, and the cᵣ nearly smooth over each mirror. A frame of
//! the shape u is s² (|E + G u|² + b), with flux s² and incoherent light b. The fit is to the square roots of the
//! frames, in which the mirrors' errors have the same variance at any brightness.

use std::ops::Range;

use darkhole_core::{Complex64, Layout, Result};
use darkhole_linalg::{self as linalg, Mat, MatRef, narrowed, single_product, widened};

use super::descent::descend;
use super::samples::Sample;

/// The correlation length, in λ/D, of the masks' effect on an actuator's field.
const DETAIL_LAMBDA_D: f64 = 3.0;
/// A function φᵣ with less than this share of that effect's variance is left out.
const LEAST_SHARE: f64 = 2e-3;
/// The most landmark pixels in Nyström's method.
const ANCHORS: usize = 400;
/// The prior standard deviation of the difference between neighbouring actuators: in c₀ (the gain), and in the other cᵣ
/// together.
const ROUGHNESS: [f64; 2] = [0.2, 0.15];
/// The prior's weight on each cᵣ itself, over its weight on neighbours' differences. The correlation length is 1/√ of
/// this, in actuators.
const ANCHORING: f64 = 0.02;
/// The expected model error, rms, as a share of the shapes' field.
const MISFIT: f64 = 0.16;
/// This share of a pixel's mean light is added before the root is taken, which is steep at zero.
const PEDESTAL: f64 = 0.1;
/// b and |E|² are nearly degenerate, so b has a prior of zero, with the weight of this share of the frames.
const BACKGROUND_WEIGHT: f64 = 0.02;

/// Fields are in units of the root of each pixel's mean light, and shapes in those of their usual height.
pub struct Fit<'a> {
    layout: &'a Layout,
    height_nm: f64,
    /// Each pixel's mean contrast.
    units: Vec<f64>,
    /// B, real parts above imaginary ones. A random shape on all mirrors gives each pixel a mean light of 1.
    prior: Mat<f64>,
    /// The φᵣ as columns, of which the first is 1, and the weight on the differences of each one's cᵣ.
    functions: Mat<f64>,
    stiffness: Vec<f64>,
    /// The start of c₀.
    illuminated: Vec<f64>,
    /// The rms field of a random shape.
    strength: f64,
    /// c as an (r, re/im, actuator) matrix, then each pixel's f for each mirror, E and b, then each frame's s − 1.
    unknowns: Vec<f64>,
}

/// Samples as columns.
struct Data {
    shapes: Mat<f32>,
    roots: Mat<f64>,
    /// The camera's part in the variance of each root, which is infinite for a missing pixel.
    noise: Mat<f64>,
}

impl<'a> Fit<'a> {
    /// The start of a fit, with c₀ = `illuminated`. The first sample has no shape on it.
    pub fn new(
        layout: &'a Layout,
        band: usize,
        prior: (Mat<f64>, &[f64]),
        height_nm: f64,
        samples: &[Sample],
    ) -> Result<Self> {
        let (pixels, (mut prior, illuminated)) = (layout.hole.len(), prior);
        let unit = |pixel: usize| {
            let noise = mean(samples.iter().map(|sample| sample.variance[pixel].sqrt()));
            mean(samples.iter().map(|sample| sample.contrast[pixel])).max(noise).max(f64::MIN_POSITIVE)
        };
        let units: Vec<f64> = (0..pixels).map(unit).collect();
        for pixel in 0..pixels {
            let light =
                |(actuator, illuminated): (usize, &f64)| illuminated * at(prior.as_ref(), pixel, actuator).norm_sqr();
            let size = illuminated.iter().enumerate().map(light).sum::<f64>().sqrt().max(f64::MIN_POSITIVE.sqrt());
            [pixel, pixels + pixel]
                .into_iter()
                .for_each(|row| prior.row_mut(row).iter_mut().for_each(|part| *part /= size));
        }
        let plain: Vec<f64> = samples[0].contrast.iter().zip(&units).map(|(plain, unit)| plain / unit).collect();
        let strength = (1.0 - mean(plain.iter().copied())).clamp(0.01, 1.0).sqrt();
        let (functions, shares) = smooth_functions(&layout.frequencies(band))?;
        // Neighbouring pixels' residuals are correlated, so only one in each half of a speckle counts as independent.
        let variance = (MISFIT * strength * layout.camera.pixels_per_lambda_d).powi(2) / 2.0;
        let spreads = [ROUGHNESS[0].powi(2)].into_iter().chain(shares.iter().map(|share| share * ROUGHNESS[1].powi(2)));
        let stiffness = spreads.map(|spread| variance / spread).collect();
        let (illuminated, unknowns) = (illuminated.to_vec(), Vec::new());
        let mut fit = Self { layout, height_nm, units, prior, functions, stiffness, illuminated, strength, unknowns };
        fit.guess(samples, &plain);
        Ok(fit)
    }

    /// Starts the phases of E and of the later mirrors from their interference with the first mirror's field.
    fn guess(&mut self, samples: &[Sample], plain: &[f64]) {
        let (functions, data) = (self.functions.ncols(), self.data(samples));
        self.unknowns = vec![0.0; self.pixel_range(self.units.len()).start];
        self.illuminated
            .iter()
            .enumerate()
            .for_each(|(actuator, &illuminated)| self.unknowns[functions * actuator] = illuminated);
        let fields = self.prior_fields(&data);
        for (pixel, plain) in plain.iter().enumerate() {
            let turn = |beat: Complex64| Complex64::cis(beat.arg());
            let of = |mirror: usize, frame: usize| at(fields[mirror].as_ref(), pixel, frame);
            let factor =
                |mirror| self.strength * turn(data.beat(pixel, |frame| of(0, frame) * of(mirror, frame).conj()));
            let mut own: Vec<Complex64> = (0..fields.len()).map(factor).collect();
            own[0] = self.strength.into();
            let beat = data
                .beat(pixel, |frame| own.iter().enumerate().map(|(mirror, factor)| factor * of(mirror, frame)).sum());
            own.push(plain.max(0.0).sqrt() * turn(beat));
            let range = self.pixel_range(pixel);
            self.unknowns[range]
                .iter_mut()
                .zip(own.iter().flat_map(|z| [z.re, z.im]))
                .for_each(|(to, part)| *to = part);
        }
    }

    /// For each mirror, whether the frames fit the conjugate of its prior better, given the first mirror's.
    pub fn conjugate_mirrors(&self, samples: &[Sample]) -> Vec<bool> {
        let data = self.data(samples);
        let fields = self.prior_fields(&data);
        let power = |other: &Mat<f64>, turn: fn(&Complex64) -> Complex64| -> f64 {
            let both = |pixel, frame| at(fields[0].as_ref(), pixel, frame) * turn(&at(other.as_ref(), pixel, frame));
            (0..self.units.len()).map(|pixel| data.beat(pixel, |frame| both(pixel, frame)).norm_sqr()).sum()
        };
        let is_conjugate = |other: &Mat<f64>| power(other, |field| *field) > power(other, Complex64::conj);
        [false].into_iter().chain(fields[1..].iter().map(is_conjugate)).collect()
    }

    /// Each mirror's field in each frame, by the prior.
    fn prior_fields(&self, data: &Data) -> Vec<Mat<f64>> {
        let illuminated = Mat::from_fn(self.illuminated.len(), data.shapes.ncols(), |row, frame| {
            self.illuminated[row] * f64::from(data.shapes[(row, frame)])
        });
        let of_mirror = |range: Range<usize>| {
            linalg::product(self.prior.subcols(range.start, range.len()), illuminated.subrows(range.start, range.len()))
        };
        (0..self.layout.mirrors.len()).map(|mirror| of_mirror(self.layout.mirror_range(mirror))).collect()
    }

    /// Takes so many steps towards the best fit to `samples`, which begin with those of the last call.
    pub fn improve(&mut self, samples: &[Sample], steps: usize) {
        let (data, mut unknowns) = (self.data(samples), std::mem::take(&mut self.unknowns));
        let (pixels, frames, first_flux) = (self.units.len(), samples.len(), self.pixel_range(self.units.len()).start);
        unknowns.resize(first_flux + frames, 0.0);
        let seen = (pixels * frames) as f64 * self.strength.powi(2) / self.illuminated.iter().sum::<f64>() / 2.0;
        let of_actuators = self.stiffness.iter().map(|stiffness| seen + 4.0 * stiffness).cycle();
        let mut curvatures: Vec<f64> = of_actuators.take(self.pixel_range(0).start).collect();
        curvatures.resize(first_flux, frames as f64 / 2.0);
        curvatures.resize(unknowns.len(), pixels as f64);
        descend(&mut unknowns, &curvatures, steps, |unknowns| self.cost(unknowns, &data));
        self.unknowns = unknowns;
    }

    /// The relative rms error of its prediction of the shapes' field in `samples`, with the camera's noise subtracted.
    pub fn error(&self, samples: &[Sample]) -> f64 {
        let data = self.data(samples);
        let fields = widened(single_product(self.response(&self.unknowns).1.as_ref(), data.shapes.as_ref()).as_ref());
        let (mut missed, mut light) = (0.0, 0.0);
        for frame in 0..samples.len() {
            let known = || (0..self.units.len()).filter(|&pixel| data.noise[(pixel, frame)].is_finite());
            let root = |pixel| self.root(&self.unknowns, pixel, at(fields.as_ref(), pixel, frame)).0;
            let flux = known().map(|pixel| data.roots[(pixel, frame)]).sum::<f64>() / known().map(root).sum::<f64>();
            for pixel in known() {
                let (noise, weight) = (data.noise[(pixel, frame)], self.weight(data.noise[(pixel, frame)]));
                missed += weight * ((flux * root(pixel) - data.roots[(pixel, frame)]).powi(2) - noise);
                // An intensity shows only one of the error's two quadratures.
                light += weight * at(fields.as_ref(), pixel, frame).norm_sqr() / 2.0;
            }
        }
        (missed.max(0.0) / light).sqrt()
    }

    /// G in √contrast per nanometre, real parts above imaginary ones.
    pub fn jacobian(&self) -> Mat<f64> {
        let response = self.response(&self.unknowns).1;
        let scales: Vec<f64> = self.units.repeat(2).iter().map(|unit| unit.sqrt() / self.height_nm).collect();
        Mat::from_fn(response.nrows(), response.ncols(), |row, actuator| {
            scales[row] * f64::from(response[(row, actuator)])
        })
    }

    fn data(&self, samples: &[Sample]) -> Data {
        let (pixels, frames) = (self.units.len(), samples.len());
        let shapes = Mat::from_fn(self.illuminated.len(), frames, |row, frame| {
            (samples[frame].shape[row] / self.height_nm) as f32
        });
        let light = |pixel: usize, frame: usize| samples[frame].contrast[pixel] / self.units[pixel];
        let roots = Mat::from_fn(pixels, frames, |pixel, frame| (light(pixel, frame).max(0.0) + PEDESTAL).sqrt());
        let noise = Mat::from_fn(pixels, frames, |pixel, frame| {
            let noise = samples[frame].variance[pixel] / (2.0 * self.units[pixel] * roots[(pixel, frame)]).powi(2);
            if light(pixel, frame).is_finite() { noise } else { f64::INFINITY }
        });
        Data { shapes, roots, noise }
    }

    fn weight(&self, noise: f64) -> f64 {
        1.0 / (1.0 + noise / (MISFIT * self.strength * self.layout.camera.pixels_per_lambda_d).powi(2) * 2.0)
    }

    /// Where a pixel's unknowns lie.
    fn pixel_range(&self, pixel: usize) -> Range<usize> {
        let (first, each) = (2 * self.functions.ncols() * self.illuminated.len(), 2 * self.layout.mirrors.len() + 3);
        first + pixel * each..first + (pixel + 1) * each
    }

    /// Each pixel's f for one mirror.
    fn factors(&self, unknowns: &[f64], mirror: usize) -> Vec<Complex64> {
        let factor = |own: &[f64]| Complex64::new(own[2 * mirror], own[2 * mirror + 1]);
        (0..self.units.len()).map(|pixel| factor(&unknowns[self.pixel_range(pixel)])).collect()
    }

    /// The root of a pixel's light where a shape adds `field`, and all its field.
    fn root(&self, unknowns: &[f64], pixel: usize, field: Complex64) -> (f64, Complex64) {
        let end = self.pixel_range(pixel).end;
        let field = field + Complex64::new(unknowns[end - 3], unknowns[end - 2]);
        ((field.norm_sqr() + unknowns[end - 1] + PEDESTAL).max(PEDESTAL.powi(2)).sqrt(), field)
    }

    /// Σ φᵣ cᵣ, with all real columns before the imaginary ones; and G.
    fn response(&self, unknowns: &[f64]) -> (Mat<f64>, Mat<f32>) {
        let (pixels, actuators) = (self.units.len(), self.illuminated.len());
        let coefficients = linalg::matrix(&unknowns[..self.pixel_range(0).start], self.functions.ncols());
        let (sums, mut response) =
            (linalg::product(self.functions.as_ref(), coefficients), Mat::zeros(2 * pixels, actuators));
        for mirror in 0..self.layout.mirrors.len() {
            let factors = self.factors(unknowns, mirror);
            for actuator in self.layout.mirror_range(mirror) {
                let (real, imaginary) = response.col_as_slice_mut(actuator).split_at_mut(pixels);
                let terms = column(&self.prior, actuator).zip(pair(&sums, actuator)).zip(&factors);
                for (((prior, sum), factor), (re, im)) in terms.zip(real.iter_mut().zip(imaginary)) {
                    let field = factor * prior * sum;
                    (*re, *im) = (field.re as f32, field.im as f32);
                }
            }
        }
        (sums, response)
    }

    /// Half the sum of the weighted squares, and its gradient.
    fn cost(&self, unknowns: &[f64], data: &Data) -> (f64, Vec<f64>) {
        let (pixels, frames, actuators) = (self.units.len(), data.shapes.ncols(), self.illuminated.len());
        let (mut sums, response) = self.response(unknowns);
        let mut fields = widened(single_product(response.as_ref(), data.shapes.as_ref()).as_ref());
        let (mut cost, mut gradient, first_flux) = (0.0, vec![0.0; unknowns.len()], self.pixel_range(pixels).start);
        for frame in 0..frames {
            let flux = 1.0 + unknowns[first_flux + frame];
            for pixel in 0..pixels {
                let (root, field) = self.root(unknowns, pixel, at(fields.as_ref(), pixel, frame));
                let missed = flux * root - data.roots[(pixel, frame)];
                let pull = self.weight(data.noise[(pixel, frame)]) * missed;
                let (slope, end) = (pull * flux / root, self.pixel_range(pixel).end);
                cost += pull * missed / 2.0;
                gradient[first_flux + frame] += pull * root;
                (fields[(pixel, frame)], fields[(pixels + pixel, frame)]) = (slope * field.re, slope * field.im);
                gradient[end - 3] += slope * field.re;
                gradient[end - 2] += slope * field.im;
                gradient[end - 1] += slope / 2.0;
            }
        }
        let pulls = widened(single_product(narrowed(fields.as_ref()).as_ref(), data.shapes.transpose()).as_ref());
        for mirror in 0..self.layout.mirrors.len() {
            let (factors, mut on_factors) = (self.factors(unknowns, mirror), vec![Complex64::ZERO; pixels]);
            for actuator in self.layout.mirror_range(mirror) {
                let pulls: Vec<_> = column(&pulls, actuator)
                    .zip(column(&self.prior, actuator))
                    .map(|(pull, prior)| pull * prior.conj())
                    .collect();
                on_factors
                    .iter_mut()
                    .zip(&pulls)
                    .zip(pair(&sums, actuator))
                    .for_each(|((to, pull), sum)| *to += pull * sum.conj());
                // Their memory is reused for the gradient with respect to them.
                let on_sums = || pulls.iter().zip(&factors).map(|(pull, factor)| pull * factor.conj());
                sums.col_as_slice_mut(actuator).iter_mut().zip(on_sums()).for_each(|(to, pull)| *to = pull.re);
                sums.col_as_slice_mut(actuators + actuator)
                    .iter_mut()
                    .zip(on_sums())
                    .for_each(|(to, pull)| *to = pull.im);
            }
            for (pixel, pull) in on_factors.iter().enumerate() {
                gradient[self.pixel_range(pixel)][2 * mirror..][..2].copy_from_slice(&[pull.re, pull.im]);
            }
        }
        let on_coefficients = linalg::product(self.functions.transpose(), sums.as_ref());
        let columns = (0..2 * actuators).flat_map(|place| on_coefficients.col_as_slice(place));
        gradient.iter_mut().zip(columns).for_each(|(to, pull)| *to = *pull);
        (cost + self.add_priors(unknowns, frames, &mut gradient), gradient)
    }

    /// The negative log prior. Its gradient is added to `gradient`.
    fn add_priors(&self, unknowns: &[f64], frames: usize, gradient: &mut [f64]) -> f64 {
        let (functions, actuators, mut cost) = (self.functions.ncols(), self.illuminated.len(), 0.0);
        // A quadratic penalty on an unknown's difference from another, or from a constant.
        let mut spring = |weight: f64, own: usize, other: Option<usize>, rest: f64| {
            let stretch = unknowns[own] - other.map_or(rest, |other| unknowns[other]);
            cost += weight * stretch * stretch / 2.0;
            gradient[own] += weight * stretch;
            other.into_iter().for_each(|other| gradient[other] -= weight * stretch);
        };
        for (number, mirror) in self.layout.mirrors.iter().enumerate() {
            for (place, actuator) in self.layout.mirror_range(number).enumerate() {
                let strides =
                    [(place % mirror.width > 0).then_some(1), (place >= mirror.width).then_some(mirror.width)];
                for (function, &stiffness) in self.stiffness.iter().enumerate() {
                    for part in 0..2 {
                        let own = (part * actuators + actuator) * functions + function;
                        spring(
                            ANCHORING * stiffness,
                            own,
                            None,
                            if function + part == 0 { self.illuminated[actuator] } else { 0.0 },
                        );
                        strides
                            .iter()
                            .flatten()
                            .for_each(|stride| spring(stiffness, own, Some(own - stride * functions), 0.0));
                    }
                }
            }
        }
        let pixels = self.units.len();
        (0..pixels)
            .for_each(|pixel| spring(BACKGROUND_WEIGHT * frames as f64, self.pixel_range(pixel).end - 1, None, 0.0));
        // The fluxes are degenerate with the fields' scale. A prior with one pixel's weight keeps them near 1.
        (self.pixel_range(pixels).start..unknowns.len()).for_each(|flux| spring(1.0, flux, None, 0.0));
        cost
    }
}

impl Data {
    /// Σ (a pixel's light − its mean) × `field`, over the frames that have it.
    fn beat(&self, pixel: usize, field: impl Fn(usize) -> Complex64) -> Complex64 {
        let known = (0..self.roots.ncols()).filter(|&frame| self.noise[(pixel, frame)].is_finite());
        known.map(|frame| (self.roots[(pixel, frame)].powi(2) - PEDESTAL - 1.0) * field(frame)).sum()
    }
}

/// A constant, and the leading functions of a Gaussian process over the pixels, by Nyström's method. Each has an rms
/// of 1. Also the share of the process in each but the constant.
fn smooth_functions(pixels: &[(f64, f64)]) -> Result<(Mat<f64>, Vec<f64>)> {
    let anchors: Vec<_> = pixels.iter().step_by(pixels.len().div_ceil(ANCHORS)).collect();
    let likeness = |(x, y): &(f64, f64), anchor: usize| {
        let apart = (x - anchors[anchor].0).hypot(y - anchors[anchor].1) / DETAIL_LAMBDA_D;
        (-apart * apart / 2.0).exp() / anchors.len() as f64
    };
    let among = Mat::from_fn(anchors.len(), anchors.len(), |row, column| likeness(anchors[row], column));
    let (mut shares, vectors) = linalg::eigen(among.as_ref())?;
    shares.retain(|&share| share > LEAST_SHARE);
    let to_pixels = Mat::from_fn(pixels.len(), anchors.len(), |pixel, anchor| likeness(&pixels[pixel], anchor));
    let (leading, size) =
        (linalg::product(to_pixels.as_ref(), vectors.subcols(0, shares.len())), (anchors.len() as f64).sqrt());
    let value =
        |pixel, function: usize| function.checked_sub(1).map_or(1.0, |at| leading[(pixel, at)] * size / shares[at]);
    Ok((Mat::from_fn(pixels.len(), shares.len() + 1, value), shares))
}

/// The mean of the values that are finite.
fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.filter(|value| value.is_finite()).fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

/// One sample of a matrix with real parts above imaginary ones.
pub fn at(parts: MatRef<'_, f64>, pixel: usize, column: usize) -> Complex64 {
    Complex64::new(parts[(pixel, column)], parts[(parts.nrows() / 2 + pixel, column)])
}

/// One column of such a matrix.
fn column(parts: &Mat<f64>, column: usize) -> impl Iterator<Item = Complex64> {
    let (real, imaginary) = parts.col_as_slice(column).split_at(parts.nrows() / 2);
    real.iter().zip(imaginary).map(|(&re, &im)| Complex64::new(re, im))
}

/// One column of a matrix with real columns before imaginary ones.
fn pair(parts: &Mat<f64>, column: usize) -> impl Iterator<Item = Complex64> {
    let (real, imaginary) = (parts.col_as_slice(column), parts.col_as_slice(parts.ncols() / 2 + column));
    real.iter().zip(imaginary).map(|(&re, &im)| Complex64::new(re, im))
}
