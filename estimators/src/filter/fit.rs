//! Fitting a measurement's unknowns to its frames: linearise, solve, and repeat until it converges.

use darkhole_core::{Command, Complex64, Frame, Result};
use darkhole_linalg::statistics;

use super::covariance::{Covariance, Member, Problem, Solution};
use super::flicker;
use super::measurement::{Fields, Mean, Measurement, Point, Rows};
use super::measurement_noise::{Linearised, RowNoise};
use super::mirrors::Mirrors;
use super::options::Options;

/// A row whose residual is this many times the typical one is a cosmic ray or a bad pixel.
const OUTLIER_DEVIATIONS: f64 = 10.0;

pub(super) struct Fitter<'a, C> {
    pub mean: Mean<'a>,
    pub covariance: &'a C,
    pub mirrors: &'a Mirrors,
    pub noise: RowNoise<'a>,
    pub options: &'a Options,
    pub stream: u64,
}

/// All of a fit that needs no frame, so that it can be made while they are taken.
pub(super) struct Expectation<C: Covariance> {
    pub measurement: Measurement,
    probe_fields: Fields,
    prior: C::Prior,
    unfitted: Vec<f64>,
    pub point: Point,
    /// H, R and K at that point with no row missing, until they are used.
    first: Option<(Rows, C::Gain)>,
}

pub(super) struct Fitted<C: Covariance> {
    pub measurement: Measurement,
    pub prior: C::Prior,
    pub rows: Rows,
    pub gain: C::Gain,
    pub solution: Solution<C::Update>,
}

impl<C: Covariance> Fitter<'_, C> {
    pub fn expect(&self, measurement: Measurement, command: &Command, error_scale: f64) -> Result<Expectation<C>> {
        let (prior, probe_fields) = darkhole_linalg::both(
            || self.covariance.prior(&measurement, error_scale, self.mirrors),
            || measurement.probe_fields(command, self.mirrors),
        );
        let (prior, prior_variances) = prior?;
        let variances = prior_variances
            .fitted
            .iter()
            .zip(&prior_variances.unfitted)
            .map(|(fitted, other)| fitted + other)
            .collect();
        let point = Point { offsets: measurement.zeros(self.mean.layout.hole.len()), variances };
        Ok(Expectation { measurement, probe_fields, prior, unfitted: prior_variances.unfitted, point, first: None })
    }

    /// Adds the first gain to an expectation, assuming that no pixel will be missing.
    pub fn anticipate(&self, expected: &mut Expectation<C>) -> Result<()> {
        expected.first = Some(self.linearise(expected, |_| true)?);
        Ok(())
    }

    fn linearise(&self, expected: &Expectation<C>, is_usable: impl Fn(usize) -> bool) -> Result<(Rows, C::Gain)> {
        let Expectation { measurement, point, unfitted, .. } = expected;
        let line = measurement.linearise(self.mean, &expected.probe_fields, point);
        let linear = Linearised { measurement, mean: self.mean, point, unfitted, line: &line };
        let weight = |(row, variance): (usize, f64)| if is_usable(row) { variance.sqrt().recip() } else { 0.0 };
        let weights = self.noise.variances(&linear).into_iter().enumerate().map(weight).collect();
        let rows = Rows::new(line, weights, self.mean.layout);
        let gain = self.covariance.gain(&expected.prior, measurement, &rows, self.mirrors)?;
        Ok((rows, gain))
    }

    /// Fits the frames, unless all their pixels are missing.
    pub fn fit(&self, mut expected: Expectation<C>, frames: &[Frame]) -> Result<Option<Fitted<C>>> {
        let mut measured = expected.measurement.measured(frames, self.mean.layout.hole_pixels());
        if self.options.is_differential || (self.options.adapt && frames.iter().any(|frame| frame.flicker > 0.0)) {
            let Expectation { measurement, point, unfitted, .. } = &expected;
            let line = measurement.linearise(self.mean, &expected.probe_fields, point);
            let linear = Linearised { measurement, mean: self.mean, point, unfitted, line: &line };
            flicker::remove(&mut measured, frames, &linear, &self.noise.variances(&linear));
        }
        let mut usable: Vec<bool> = measured.iter().map(|value| value.is_finite()).collect();
        if !usable.contains(&true) {
            return Ok(None);
        }
        let mut ready = expected.first.take().filter(|_| !usable.contains(&false));
        let most = if C::RELINEARISES { self.options.linearisations } else { 1 };
        let (mut linearisations, mut may_reject) = (1, self.options.adapt);
        loop {
            let (rows, gain) = ready.take().map_or_else(|| self.linearise(&expected, |row| usable[row]), Ok)?;
            let Expectation { measurement, prior, point, unfitted, .. } = &mut expected;
            let mut innovation = rows.apply(measurement, &point.offsets);
            for row in (0..measured.len()).filter(|&row| usable[row]) {
                innovation[row] += rows.weights[row] * (measured[row] - rows.expected[row]);
            }
            let problem = Problem { measurement, prior, rows: &rows, gain: &gain, stream: self.stream };
            let mut solution = self.covariance.solve(&problem, &innovation, self.mirrors);
            if std::mem::take(&mut may_reject) && reject_outliers(&solution.real.residuals, &mut usable) {
                continue;
            }
            if linearisations > 1 {
                self.covariance.move_to_mean(&problem, &mut solution);
            }

            let fitted = |expected: Expectation<C>, rows, gain, solution| {
                Ok(Some(Fitted { measurement: expected.measurement, prior: expected.prior, rows, gain, solution }))
            };
            if linearisations >= most {
                return fitted(expected, rows, gain, solution);
            }
            // It has converged once the field moves by less than its own error.
            let (left, bands) = (variances_left(&solution.ensemble), measurement.bands.len());
            let moved = solution.real.change.iter().zip(&point.offsets).take(bands);
            let moved: f64 = moved.map(|(new, old)| mean_power(new.iter().zip(old).map(|(new, old)| new - old))).sum();
            if moved < left[..bands].iter().sum::<f64>() {
                return fitted(expected, rows, gain, solution);
            }
            // Only the first fit lowers the variances in R. Intensity leaves the field's sign open, and variances that
            // kept falling would lock the fit onto whichever sign it had drifted towards.
            if linearisations == 1 {
                point.variances = left.iter().zip(&*unfitted).map(|(left, unfitted)| left + unfitted).collect();
            }
            (point.offsets, linearisations) = (solution.real.change, linearisations + 1);
        }
    }
}

pub(super) fn mean_power(field: impl ExactSizeIterator<Item = Complex64>) -> f64 {
    let samples = field.len() as f64;
    field.map(|sample| sample.norm_sqr()).sum::<f64>() / samples
}

/// The mean |error|² that a fit leaves in each unknown.
pub(super) fn variances_left(ensemble: &[Member]) -> Vec<f64> {
    let of =
        |unknown: usize| ensemble.iter().map(|member| mean_power(member.left[unknown].iter().copied())).sum::<f64>();
    (0..ensemble[0].left.len()).map(|unknown| of(unknown) / ensemble.len() as f64).collect()
}

/// Marks rows with wild residuals as unusable, and says whether there were any.
fn reject_outliers(residuals: &[f64], usable: &mut [bool]) -> bool {
    let typical = statistics::scatter(residuals.iter().zip(&*usable).filter(|row| *row.1).map(|row| *row.0)).max(1.0);
    let wild: Vec<usize> =
        (0..residuals.len()).filter(|&row| residuals[row].abs() > OUTLIER_DEVIATIONS * typical).collect();
    wild.iter().for_each(|&row| usable[row] = false);
    !wild.is_empty()
}
