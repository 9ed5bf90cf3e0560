//! A covariance that needs no matrix: a variance for each actuator, conditioned on the last few measurements.
//!
//! The field's error is Γ a, for a complex error a of each actuator. Aberrations, steps and drift add to each actuator
//! on its own, so Q is diagonal in a. Only measurements tie actuators together, and what an old one said is soon buried
//! under new errors. So the last few are kept exactly, as their H and R, and older ones only as a lower variance. That
//! is a moving-horizon estimator with a diagonal arrival cost.
//!
//! P is never formed. Its size comes from an ensemble of one member, which has gone through every step and every gain
//! of the run, so the claimed variance includes what the window forgets and what the solver leaves undone. The member's
//! aberrations are white, and so have more power than a bench's in the weak modes that stay unknown. So the variance is
//! scaled by the power of the real innovations over that of the member's, as in adaptive inflation.

mod blocks;
mod gain;
mod learning;
mod pixels;
mod quadrature;

use darkhole_core::{Command, Complex64, Context, Estimate, Result, State};
use darkhole_linalg::{self as linalg, Parallel};
use serde::{Deserialize, Serialize};

use super::covariance::{Correction, Covariance, Fit, Member, PriorVariances, Problem, Solution, signs};
use super::fit::mean_power;
use super::measurement::{Fields, Measurement, Rows};
use super::mirrors::Mirrors;
use super::options::{CovarianceForm, Options, Window};
use super::process_noise::{Noise, actuator_variances};
use super::start::{AMPLITUDE_SHARE, CHROMATIC_SHARE, Start};
use super::transition::Phi;
use crate::pixel::Symmetric;
use gain::{Change, Gain, complex};
use pixels::Pixels;
use quadrature::{Quadrature, sum_shapes};

/// The variance of each part of a pixel's white error, over the mean |error|². More follows light from outside the hole
/// sooner, and averages less between pixels.
const WHITE_SHARE: f64 = 0.1;
/// The member's errors come from streams after this one, and its noise from those before.
const FIRST_ERROR_STREAM: u64 = 1 << 32;

#[derive(Serialize, Deserialize)]
pub(super) struct Windowed {
    #[serde(skip)]
    settings: Window,
    /// The measurements that are kept, the oldest first.
    window: Vec<Observation>,
    /// The real and the imaginary part of a.
    #[serde(skip)]
    parts: [Quadrature; 2],
    /// The steps since the last measurement.
    step: Command,
    /// The variance of each learned error.
    variances: Vec<f64>,
    /// The variance of each sample's incoherent light, which has no covariance with the rest.
    light_variances: Vec<f64>,
    /// The ensemble member's errors, and how many times they have been added to.
    member: Correction,
    draws: usize,
    /// [`Update::ratio`] in each band's last measurement.
    ratios: Vec<f64>,
}

/// What one iteration's frames in one band say about its field: Hᵀ R⁻¹ H at each pixel.
#[derive(Serialize, Deserialize)]
struct Observation {
    band: usize,
    information: Vec<Symmetric>,
}

pub(super) struct Update {
    /// The real one and the member's.
    changes: [Change; 2],
    /// The power of the real innovations over that of the member's.
    ratio: f64,
}

impl Observation {
    /// The diagonal of Γᵀ Hᵀ R⁻¹ H Γ, if each actuator lights the hole evenly.
    fn diagonal(&self, mirrors: &Mirrors) -> Vec<f64> {
        let level = self.information.iter().map(|pixel| pixel.trace()).sum::<f64>() / 2.0;
        mirrors.light.iter().map(|light| level * light).collect()
    }
}

impl Covariance for Windowed {
    type Prior = ();
    type Gain = (Gain, Vec<Pixels>);
    type Update = Update;

    const NAME: &str = "windowed";
    const NEEDS_BASIS: bool = false;
    const RELINEARISES: bool = false;
    const FITS_JOINTLY: bool = true;

    fn new(start: &mut Start, mirrors: &Mirrors, options: &Options, context: &Context<'_>) -> Result<Self> {
        let (actuators, learned) = (context.layout.actuators(), &mirrors.errors.learned);
        let CovarianceForm::Windowed(settings) = &options.covariance else {
            unreachable!("the options chose this form")
        };
        let mut windowed = Self {
            settings: settings.clone(),
            window: Vec::new(),
            parts: [Quadrature::new(false, mirrors)?, Quadrature::new(true, mirrors)?],
            step: Command::flat(actuators),
            variances: learned.iter().map(|parameter| parameter.deviation.powi(2)).collect(),
            light_variances: vec![0.0; options.light_samples(context.layout)],
            member: Correction {
                light: vec![0.0; options.light_samples(context.layout)],
                field: vec![Complex64::ZERO; context.layout.samples()],
                learned: learned
                    .iter()
                    .zip(signs(FIRST_ERROR_STREAM))
                    .map(|(one, sign)| sign * one.deviation)
                    .collect(),
            },
            draws: 0,
            ratios: vec![1.0; context.layout.bands.len()],
        };
        // What a dug hole keeps is as much amplitude as phase, and as much chromatic as not.
        let [amplitude, chromatic] = [AMPLITUDE_SHARE, CHROMATIC_SHARE].map(|share| share.max(start.cancelled_share()));
        let variance_nm2 = start.variance / (mirrors.light.iter().sum::<f64>() * (1.0 + amplitude) * (1.0 + chromatic));
        windowed.disturb([1.0, amplitude].map(|share| vec![share * variance_nm2; actuators]), chromatic, None, mirrors);
        Ok(windowed)
    }

    fn step(&mut self, step: &Command, error_scale: Option<f64>, mirrors: &Mirrors) -> Result<()> {
        let (learned, bands) = (&mirrors.errors.learned, mirrors.layout().bands.len());
        let ensemble = self.parts.each_ref().map(|part| {
            let errors =
                part.shared.iter().chain(&part.own).map(|&place| (&learned[place], self.member.learned[place]));
            sum_shapes(errors, 1, step, mirrors)
        });
        let noise = self.parts.each_mut().map(|part| {
            let own = part.own.iter().map(|&place| (&learned[place], self.variances[place]));
            part.blocks.add(bands, &sum_shapes(own, 2, step, mirrors), 0.0);
            let noise = if error_scale.is_some() { part.noise(step, mirrors) } else { vec![0.0; step.len()] };
            part.mirror_noise.iter_mut().zip(&noise).for_each(|(mirror_noise, noise)| *mirror_noise += noise);
            noise.into_iter().map(|noise| noise * error_scale.unwrap_or(0.0)).collect()
        });
        self.disturb(noise, CHROMATIC_SHARE, Some(complex(&ensemble[0], &ensemble[1])), mirrors);
        self.step = &self.step + step;
        Ok(())
    }

    fn apply_transition(&mut self, phi: &Phi, elapsed_s: f64, _: &Mirrors) {
        let Some(factor) = phi.factor(elapsed_s) else { return };
        let turn = Complex64::cis(factor.arg());
        let old = self.parts.each_ref().map(|part| part.blocks.clone());
        for (part, other) in self.parts.iter_mut().zip(old.iter().rev()) {
            part.blocks.mix(turn.re.powi(2), turn.im.powi(2), other);
        }
        let pixels = self.window.iter_mut().flat_map(|seen| &mut seen.information);
        pixels.for_each(|pixel| *pixel = pixel.transformed_by(turn));
        self.member.field.iter_mut().for_each(|error| *error *= turn);
        self.inflate(factor.norm_sqr().max(f64::EPSILON));
    }

    fn add(&mut self, noise: &Noise, mirrors: &Mirrors) -> Result<()> {
        let each = |variance_nm2: f64| vec![variance_nm2; self.step.len()];
        let variances = match *noise {
            Noise::Drift { variance_nm2, .. } if variance_nm2 <= 0.0 => return Ok(()),
            Noise::Drift { variance_nm2, .. } => [each(variance_nm2), each(AMPLITUDE_SHARE * variance_nm2)],
            Noise::Modes(ref modes) => [actuator_variances(modes, mirrors), each(0.0)],
            Noise::Repeated { scale } => self
                .parts
                .each_ref()
                .map(|part| part.mirror_noise.iter().map(|mirror_noise| scale * mirror_noise).collect()),
            // Only the diagonal of K is kept.
            Noise::Constant { ref noise, scale } => {
                self.parts[0].mirror_noise = each(noise.actuator_nm.powi(2));
                [each(scale * noise.actuator_nm.powi(2)), each(0.0)]
            }
        };
        self.disturb(variances, CHROMATIC_SHARE, None, mirrors);
        Ok(())
    }

    fn add_light_noise(&mut self, variances: &[f64]) {
        self.draws += 1;
        self.light_variances.iter_mut().zip(variances).for_each(|(sum, variance)| *sum += variance);
        let draws = variances.iter().zip(signs(FIRST_ERROR_STREAM + self.draws as u64));
        self.member.light.iter_mut().zip(draws).for_each(|(error, (variance, sign))| *error += sign * variance.sqrt());
    }

    fn inflate(&mut self, factor: f64) {
        self.parts.iter_mut().for_each(|part| part.blocks.scale(factor));
        self.window
            .iter_mut()
            .flat_map(|seen| &mut seen.information)
            .for_each(|pixel| *pixel = *pixel * factor.recip());
        self.member.field.iter_mut().for_each(|error| *error *= factor.sqrt());
    }

    fn prior(&self, measurement: &Measurement, error_scale: f64, mirrors: &Mirrors) -> Result<((), PriorVariances)> {
        let of_probe = |(_, shape): &(usize, Command)| {
            let learned = mirrors.errors.learned.iter().zip(self.variances.iter().copied());
            let [real, imaginary] =
                self.parts.each_ref().map(|part| linalg::dot(&part.noise(shape, mirrors), &mirrors.light));
            linalg::dot(&sum_shapes(learned, 2, shape, mirrors), &mirrors.light) + error_scale * (real + imaginary)
        };
        let mut fitted: Vec<f64> = measurement.bands.iter().map(|&band| self.variance(band, mirrors)).collect();
        let mut unfitted = vec![0.0; measurement.bands.len() + measurement.lights];
        unfitted.extend(measurement.probes.iter().map(of_probe));
        fitted.resize(unfitted.len(), 0.0);
        Ok(((), PriorVariances { fitted, unfitted }))
    }

    fn gain(&self, (): &(), measurement: &Measurement, rows: &Rows, mirrors: &Mirrors) -> Result<(Gain, Vec<Pixels>)> {
        let of_band = |(unknown, &band): (usize, &usize)| {
            let light = self.light_variances.get(mirrors.layout().band_range(band)).unwrap_or_default();
            Pixels::new(measurement, rows, unknown, WHITE_SHARE * self.variance(band, mirrors), light)
        };
        let pixels: Vec<Pixels> = measurement.bands.iter().enumerate().map(of_band).collect();
        let seen = |(pixels, &band): (&Pixels, &usize)| Observation { band, information: pixels.information() };
        Ok((Gain::new(self, pixels.iter().zip(&measurement.bands).map(seen).collect(), mirrors)?, pixels))
    }

    fn solve(&self, problem: &Problem<'_, Self>, innovation: &[f64], mirrors: &Mirrors) -> Solution<Update> {
        let (Problem { measurement, rows, gain: (gain, pixels), .. }, layout) = (problem, mirrors.layout());
        let unknowns = |field: &[Complex64], light: &[f64]| {
            let bands = measurement.bands.iter().map(|&band| layout.band_range(band));
            let lights =
                bands.clone().take(measurement.lights).map(|band| light[band].iter().map(Complex64::from).collect());
            let mut unknowns: Fields = bands.map(|band| field[band].to_vec()).chain(lights).collect();
            unknowns.resize(unknowns.len() + measurement.probes.len(), vec![Complex64::ZERO; layout.hole.len()]);
            unknowns
        };
        let fit = |innovation: &[f64]| {
            let gradients: Vec<_> =
                pixels.iter().map(|pixels| pixels.gradients(measurement, rows, innovation)).collect();
            let marginal_gradient =
                pixels.iter().zip(&gradients).map(|(pixels, gradients)| pixels.marginal_gradient(gradients));
            let mut update = gain.solve(self, &marginal_gradient.collect(), mirrors);
            for ((pixels, gradients), &band) in pixels.iter().zip(&gradients).zip(&measurement.bands) {
                let light = update.light.get_mut(layout.band_range(band)).unwrap_or_default();
                pixels.finish(gradients, &mut update.field[layout.band_range(band)], light);
            }
            let change = unknowns(&update.field, &update.light);
            let residuals = innovation.iter().zip(rows.apply(measurement, &change)).map(|(all, fitted)| all - fitted);
            (Fit { residuals: residuals.collect(), change }, update)
        };
        let mut left = unknowns(&self.member.field, &self.member.light);
        let (seen, noise) = (rows.apply(measurement, &left), rows.noise(signs(problem.stream)));
        let simulated: Vec<f64> = seen.into_iter().zip(noise).map(|(seen, noise)| seen + noise).collect();
        let ((real, update), (fit, member_update)) = linalg::both(|| fit(innovation), || fit(&simulated));
        left.iter_mut().flatten().zip(fit.change.iter().flatten()).for_each(|(error, change)| *error -= change);
        let ratio = linalg::dot(innovation, innovation) / linalg::dot(&simulated, &simulated);
        Solution {
            real,
            ensemble: vec![Member { fit, left }],
            update: Update { changes: [update, member_update], ratio },
        }
    }

    fn weigh(&mut self, measurement: &Measurement, gradients: &[Fields], mirrors: &Mirrors) -> Vec<[f64; 2]> {
        let weigh = |gradient: &Fields| {
            let mut sums = vec![Complex64::ZERO; self.step.len()];
            for (&band, gradient) in measurement.bands.iter().zip(gradient) {
                sums.iter_mut().zip(mirrors.gamma.adjoint_product(gradient, band)).for_each(|(sum, term)| *sum += term);
            }
            let (real, imaginary): (Vec<f64>, Vec<f64>) =
                sums.iter().map(|sum| (sum.re.powi(2), sum.im.powi(2))).unzip();
            let mirror_noise =
                linalg::dot(&real, &self.parts[0].mirror_noise) + linalg::dot(&imaginary, &self.parts[1].mirror_noise);
            [mirror_noise, real.iter().sum::<f64>() + AMPLITUDE_SHARE * imaginary.iter().sum::<f64>()]
        };
        gradients.iter().map_in_parallel(weigh)
    }

    fn condition(
        &mut self,
        (): (),
        (gain, pixels): Self::Gain,
        Update { changes, ratio }: Update,
        mirrors: &Mirrors,
    ) -> Result<Correction> {
        let [real, member] = self.learn(&gain, changes, mirrors)?;
        self.member.field.iter_mut().zip(member.field).for_each(|(error, change)| *error -= change);
        if ratio.is_normal() {
            gain.new.iter().for_each(|seen| self.ratios[seen.band] = ratio);
        }
        self.member.learned.iter_mut().zip(member.learned).for_each(|(error, change)| *error -= change);
        self.member.light.iter_mut().zip(member.light).for_each(|(error, change)| *error -= change);
        for (pixels, seen) in pixels.iter().zip(&gain.new) {
            pixels.condition_light(
                self.light_variances.get_mut(mirrors.layout().band_range(seen.band)).unwrap_or_default(),
            );
        }
        self.step.fill(0.0);

        // The new measurements join the window. The oldest leave it, and lower each actuator's variance as they go.
        let (bands, old) = (mirrors.layout().bands.len(), self.window.len());
        let rows: Vec<usize> = (0..bands + old).chain(gain.new.iter().map(|seen| seen.band)).collect();
        self.window.extend(gain.new);
        let leaving = self.window.len().saturating_sub(self.settings.measurements);
        let diagonals: Vec<_> = self.window.drain(..leaving).map(|seen| seen.diagonal(mirrors)).collect();
        for part in &mut self.parts {
            let mut blocks = part.blocks.select(&rows);
            (bands..).zip(&diagonals).for_each(|(row, diagonal)| blocks.condition(row, diagonal));
            part.blocks = blocks.select(&(0..bands).chain(bands + leaving..rows.len()).collect::<Vec<_>>());
        }
        Ok(real)
    }

    fn finish(&mut self) {
        self.parts.iter_mut().for_each(|part| part.mirror_noise.fill(0.0));
    }

    fn learned_variances(&self) -> Vec<f64> {
        self.variances.clone()
    }

    fn shared_covariance(&self) -> impl Fn(usize, usize) -> f64 {
        let (part, covariance) = (&self.parts[0], self.parts[0].covariance().ok());
        move |first, second| match ([first, second].map(|place| part.shared.binary_search(&place)), &covariance) {
            ([Ok(row), Ok(column)], Some(covariance)) => covariance[(row, column)],
            _ => 0.0,
        }
    }

    fn light_variances(&self) -> Vec<f64> {
        self.light_variances.clone()
    }

    fn estimate(&self, field: Vec<Complex64>, mirrors: &Mirrors) -> Estimate {
        let in_band = |band: usize| vec![self.ratios[band] * self.variance(band, mirrors); mirrors.layout().hole.len()];
        let mut estimate = Estimate::new(field, (0..mirrors.layout().bands.len()).flat_map(in_band).collect());
        estimate.fits_jointly = true;
        estimate
    }

    fn save(&self) -> State {
        State::of(self).with_value("real", &self.parts[0]).with_value("imaginary", &self.parts[1])
    }

    fn restore(&mut self, state: &State, mirrors: &Mirrors) -> Result<()> {
        // The window's length sets that of the blocks.
        self.window = state.value("window")?;
        let (bands, pixels) = (mirrors.layout().bands.len(), mirrors.layout().hole.len());
        State::require("window", self.window.iter().all(|seen| seen.band < bands && seen.information.len() == pixels))?;
        for (part, name) in self.parts.iter_mut().zip(["real", "imaginary"]) {
            part.restore(&state.part(name), bands + self.window.len())?;
        }
        *self =
            Self { settings: self.settings.clone(), parts: std::mem::take(&mut self.parts), ..state.read_like(self)? };
        Ok(())
    }
}

impl Windowed {
    /// The mean |error|² in one band.
    fn variance(&self, band: usize, mirrors: &Mirrors) -> f64 {
        mean_power(self.member.field[mirrors.layout().band_range(band)].iter().copied())
    }

    /// Adds errors of these variances to the two parts of a, and `chromatic` times as much to each band alone. The
    /// member gets a draw of them, on top of any that it is `known` to have.
    fn disturb(&mut self, variances: [Vec<f64>; 2], chromatic: f64, known: Option<Vec<Complex64>>, mirrors: &Mirrors) {
        let (bands, pixels) = (mirrors.layout().bands.len(), mirrors.layout().hole.len());
        self.parts
            .iter_mut()
            .zip(&variances)
            .for_each(|(part, variances)| part.blocks.add(bands, variances, chromatic));
        self.draws += 1;
        let mut signs = signs(FIRST_ERROR_STREAM + self.draws as u64);
        let mut with_draw = |heights: &[Complex64], share: f64| -> Vec<Complex64> {
            let draws =
                variances.iter().flatten().zip(&mut signs).map(|(variance, sign)| sign * (share * variance).sqrt());
            let draws = linalg::join_parts(&draws.collect::<Vec<_>>());
            heights.iter().zip(draws).map(|(height, draw)| height + draw).collect()
        };
        let common = with_draw(&known.unwrap_or_else(|| vec![Complex64::ZERO; variances[0].len()]), 1.0);
        let heights: Vec<_> = (0..bands).map(|_| with_draw(&common, chromatic)).collect();
        self.member.field.chunks_mut(pixels).zip(heights).enumerate().map_in_parallel(|(band, (errors, heights))| {
            errors.iter_mut().zip(mirrors.gamma.product(&heights, band)).for_each(|(error, more)| *error += more);
        });
    }
}
