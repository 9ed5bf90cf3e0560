//! Fitting a window's unknowns to its frames: linearise, solve, and repeat until it settles.

use darkhole_core::{Layout, Result, linalg, statistics};

use super::belief::Belief;
use super::gain::{Fit, Gain};
use super::mirrors::Mirrors;
use super::options::Options;
use super::window::{Linear, Point, Window};

/// The fit has settled once the field moves by less than this share of its own variance.
const SETTLED: f64 = 0.1;
/// A row whose residual is this many times the typical one is a cosmic ray or a bad pixel.
const OUTLIER_DEVIATIONS: f64 = 10.0;
/// A few imagined rows that fit exactly as expected steady the ratios where there are few real ones.
const STEADYING_ROWS: f64 = 5.0;

pub(super) struct Solver<'a> {
    pub window: &'a Window,
    pub belief: &'a Belief,
    pub mirrors: &'a Mirrors,
    pub options: &'a Options,
    pub layout: &'a Layout,
    pub noise_scale: f64,
    pub outside_variance: f64,
}

/// A linearisation with its gain. The first needs no frame, so it can be made while they are taken.
pub(super) struct Attempt {
    pub gain: Gain,
    expected: Vec<f64>,
    /// One over each row's noise, or zero for a row that is left out.
    weights: Vec<f64>,
}

pub(super) struct Solution {
    pub gain: Gain,
    pub fit: Fit,
    /// The size of the field's correction over what the covariance allowed for: 1 if P is honest.
    pub field_ratio: f64,
    /// The size of the residuals over what the noise allowed for: 1 if R is honest.
    pub noise_ratio: f64,
}

impl Solver<'_> {
    pub fn attempt(&self, point: &Point, is_usable: impl Fn(usize) -> bool) -> Result<Attempt> {
        let noise = self.options.measurement_noise;
        let Linear { mut slopes, expected, variance } =
            self.window.linearise(point, self.belief, self.mirrors, noise, self.outside_variance, self.layout);
        let weight = |(row, variance): (usize, &f64)| {
            if is_usable(row) { (self.noise_scale * variance).sqrt().recip() } else { 0.0 }
        };
        let weights: Vec<f64> = variance.iter().enumerate().map(weight).collect();
        for unknown in 0..slopes.ncols() {
            slopes.col_as_slice_mut(unknown).iter_mut().zip(&weights).for_each(|(slope, weight)| *slope *= weight);
        }
        Ok(Attempt { gain: Gain::new(slopes, self.window.prior.as_ref())?, expected, weights })
    }

    /// Fits `measured`, unless all of it is missing. `first` is the attempt at the prior with no
    /// row missing, if that has been made.
    pub fn solve(&self, measured: &[f64], first: Option<Attempt>) -> Result<Option<Solution>> {
        let mut usable: Vec<bool> = measured.iter().map(|value| value.is_finite()).collect();
        if !usable.contains(&true) {
            return Ok(None);
        }
        let mut ready = first.filter(|_| !usable.contains(&false));
        let (prior, mut point) = (self.window.prior_point(), self.window.prior_point());
        let field_unknowns = self.window.selected.partition_point(|&index| index < self.mirrors.basis.rank());
        let (mut linearisations, mut may_reject) = (1, self.options.adapt);
        loop {
            let attempt = ready.take().map_or_else(|| self.attempt(&point, |row| usable[row]), Ok)?;
            let mut innovation = attempt.gain.predict(&point.mean);
            for row in (0..measured.len()).filter(|&row| usable[row]) {
                innovation[row] += attempt.weights[row] * (measured[row] - attempt.expected[row]);
            }
            let mut fit = attempt.gain.fit(&innovation);
            if may_reject && reject_outliers(&fit.residuals, &mut usable) {
                may_reject = false;
                continue;
            }

            let rows = usable.iter().filter(|&&is_usable| is_usable).count() as f64;
            let ratio = |observed: f64, expected: f64| (observed + STEADYING_ROWS) / (expected + STEADYING_ROWS);
            let freedom = attempt.gain.degrees_of_freedom(fit.pull.len()).clamp(0.0, rows);
            let field_size = linalg::dot(&fit.pull[..field_unknowns], &fit.change[..field_unknowns]);
            let field_ratio = ratio(field_size.max(0.0), attempt.gain.degrees_of_freedom(field_unknowns).max(0.0));
            let noise_ratio = ratio(linalg::dot(&fit.residuals, &fit.residuals), rows - freedom);
            if linearisations > 1 {
                let prior = self.window.prior.as_ref();
                let force = self.window.curvature_force(&attempt.gain, &attempt.weights, self.mirrors, self.layout);
                attempt.gain.push(&mut fit, &force, prior);
            }
            let variance: Vec<f64> = prior
                .variance
                .iter()
                .enumerate()
                .map(|(index, before)| before - attempt.gain.variance_removed(index))
                .collect();
            let moved: f64 = (0..field_unknowns).map(|index| (fit.change[index] - point.mean[index]).powi(2)).sum();
            if linearisations >= self.options.linearisations
                || moved < SETTLED * variance[..field_unknowns].iter().sum::<f64>()
            {
                return Ok(Some(Solution { gain: attempt.gain, fit, field_ratio, noise_ratio }));
            }
            // Only the first fit narrows the spread. Intensity leaves signs open, and a spread that
            // kept narrowing would grow sure of whichever sign the fit had drifted towards.
            if linearisations == 1 {
                point.variance = variance;
            }
            (point.mean, linearisations) = (fit.change, linearisations + 1);
        }
    }
}

/// Marks rows with wild residuals as unusable, and says whether there were any.
fn reject_outliers(residuals: &[f64], usable: &mut [bool]) -> bool {
    let typical = statistics::scatter(residuals.iter().zip(&*usable).filter(|row| *row.1).map(|row| *row.0)).max(1.0);
    let wild: Vec<usize> =
        (0..residuals.len()).filter(|&row| residuals[row].abs() > OUTLIER_DEVIATIONS * typical).collect();
    wild.iter().for_each(|&row| usable[row] = false);
    !wild.is_empty()
}
