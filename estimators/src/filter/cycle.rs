//! The state, and one iteration: the time update, and then the measurement update.

use std::sync::Arc;

use darkhole_core::{Command, Complex64, Context, Estimate, Estimator, Frame, Incoherent, Pair, Result, Shot, State};
use serde::{Deserialize, Serialize};

use super::covariance::{Correction, Covariance};
use super::fit::{Expectation, Fitted, Fitter};
use super::incoherent::Light;
use super::measurement::{Mean, Measurement};
use super::measurement_noise::RowNoise;
use super::mirrors::Mirrors;
use super::options::{Learn, MeasurementNoise, Options};
use super::process_noise::Noise;
use super::start::Start;
use super::transition::Phi;
use super::trend::Trend;
use super::tuning::{Evidence, Tuning, normalised_innovation_squared, real_and_expected};

/// If a correction is this many times larger than P predicts, P is inflated and the frames are fitted again.
const INFLATION_THRESHOLD: f64 = 5.0;

/// The state x and what the filter has adapted, apart from the mirrors.
#[derive(Serialize, Deserialize)]
struct Belief {
    /// The field at `command`, and the light that does not interfere.
    field: Vec<Complex64>,
    light: Light,
    command: Command,
    tuning: Tuning,
    /// The variance of the field outside the range of Γ. It counts as measurement noise.
    outside_variance: f64,
    /// The variance added for the coherent light that the frames show and a measured or fitted model cannot account for.
    unseen_variance: f64,
    /// With a fitted model, the contrast of the error that the last update found in its prediction.
    #[serde(default)]
    surprise: f64,
    /// The last update's normalised innovation squared. With an ensemble, the larger ratio of its [`Evidence`].
    consistency: Option<f64>,
}

pub(super) struct Cycle<C: Covariance> {
    options: Options,
    phi: Arc<Phi>,
    belief: Belief,
    /// Γ, with the part of x that is learned of the mirrors.
    mirrors: Mirrors,
    /// P.
    covariance: C,
    /// The gradients of the last few updates. They are kept only while it holds a hole.
    trend: Trend,
    /// The interval of this iteration's time update, once that has been made.
    interval_s: Option<f64>,
    expected: Option<Expectation<C>>,
    /// The last command that the loop has asked about, and the change of the field on the way there.
    foreseen: Option<(Command, Vec<Complex64>)>,
}

impl<C: Covariance> Estimator for Cycle<C> {
    /// One iteration of the paper's filter.
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        let shots: Vec<Shot> = frames.iter().map(|frame| frame.shot.clone()).collect();
        // x ← Φ (x + Γ u), and P ← Φ P Φᵀ + Q.
        self.follow_step(context)?;
        let elapsed_s = self.time_update(&shots, context)?;
        self.read_sensor(frames, context)?;

        self.belief.consistency = None;
        let predicted = (context.is_fitted && !self.options.raw_frames).then(|| self.belief.field.clone());
        // The Q and R that these frames adapt apply from the next iteration.
        let mut tuned = self.belief.tuning.clone();
        for pass in 0..self.options.passes {
            // K = P Hᵀ (H P Hᵀ + R)⁻¹, and ν = z − h(x).
            let Some(mut fitted) = self.fit(&shots, frames, context)? else { break };
            if pass == 0 && self.adapt(&mut tuned, &fitted, elapsed_s, context) {
                fitted = self.fit(&shots, frames, context)?.unwrap_or(fitted);
            }
            // x ← x + K ν, and P ← (I − K H) P.
            self.correct(fitted)?;
            if pass + 1 < self.options.passes {
                self.covariance.add(&Noise::Repeated { scale: self.belief.tuning.error_scale }, &self.mirrors)?;
            }
        }
        let Belief { field, light, .. } = &mut self.belief;
        let process_noise = light.process_noise(context.contrast.min(context.layout.contrast(field)));
        self.covariance.add_light_noise(&vec![process_noise; light.contrast.len()]);
        self.covariance.finish();
        if context.model.jacobian_error() > 0.0 || context.is_fitted {
            self.match_coherent_light(frames, context);
        }
        if let Some(predicted) = predicted {
            let correction = self.belief.field.iter().zip(predicted).map(|(field, predicted)| field - predicted);
            // A pair shows one of the error's two quadratures.
            self.belief.surprise = 2.0 * context.layout.mean(correction.map(|change| change.norm_sqr()));
        }
        (self.belief.tuning, self.interval_s, self.foreseen) = (tuned, None, None);
        Ok(self.estimate())
    }

    /// All that needs no frame: the time update, the probes' fields and the first gain.
    fn prepare(&mut self, context: &Context<'_>, shots: &[Shot]) -> Result<()> {
        self.follow_step(context)?;
        self.time_update(shots, context)?;
        // A sensor's reading comes with the frames, and changes the covariance before they are used.
        if (!self.options.use_sensor || context.layout.sensor_modes.is_empty())
            && let Some(mut expected) = self.expect(shots, context)?
        {
            self.fitter(context).anticipate(&mut expected)?;
            self.expected = Some(expected);
        }
        Ok(())
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.estimate_at(context).map(Some)
    }

    fn contrast_at(&mut self, context: &Context<'_>, command: &Command) -> Option<f64> {
        let (_, change) = self.foreseen.insert((command.clone(), self.mirrors.change(&self.belief.command, command)));
        let field = self.belief.field.iter().zip(change).map(|(field, change)| field + *change);
        Some(context.layout.mean(field.map(|sample| sample.norm_sqr())))
    }

    fn save(&self) -> State {
        let state = self.trend.save(State::of(&self.belief));
        state.with_value("mirrors", &self.mirrors.save()).with_part(C::NAME, self.covariance.save())
    }
}

impl<C: Covariance> Cycle<C> {
    /// A filter at its start, or as it was saved.
    pub fn new(options: &Options, phi: &Arc<Phi>, context: &Context<'_>, saved: Option<&State>) -> Result<Self> {
        let saved_mirrors = saved.map(|state| state.value("mirrors")).transpose()?;
        let mut mirrors = Mirrors::new(options, C::NEEDS_BASIS, saved_mirrors.as_ref(), context)?;
        let (mut start, (light, light_variances)) = (Start::new(context), Light::new(options, context));
        let mut covariance = C::new(&mut start, &mirrors, options, context)?;
        covariance.add_light_noise(&light_variances);
        let is_paper_noise = options.measurement_noise == MeasurementNoise::Constant;
        let mut belief = Belief {
            outside_variance: if is_paper_noise { 0.0 } else { start.outside_variance() },
            field: start.field,
            light,
            command: context.command.clone(),
            tuning: Tuning::after(context.prediction.and_then(|earlier| earlier.noise_scales)),
            unseen_variance: 0.0,
            surprise: 0.0,
            consistency: None,
        };
        if let Some((state, saved_mirrors)) = saved.zip(saved_mirrors) {
            belief = state.read_like(&belief)?;
            mirrors.restore(saved_mirrors)?;
            covariance.restore(&state.part(C::NAME), &mirrors)?;
        }
        let (options, phi) = (options.clone(), Arc::clone(phi));
        let trend = Trend::saved(saved, context.layout)?;
        Ok(Self { options, phi, belief, mirrors, covariance, trend, interval_s: None, expected: None, foreseen: None })
    }

    /// The estimate at the context's command.
    pub fn estimate_at(&mut self, context: &Context<'_>) -> Result<Estimate> {
        self.follow_step(context)?;
        // A move has errors that do not shrink with it, such as the drivers' rounding. So a prediction is believed no
        // further than the last one was borne out.
        let mut estimate = self.estimate();
        let factor = (self.belief.surprise / context.layout.mean(estimate.variance.iter().copied())).max(1.0);
        estimate.variance.iter_mut().for_each(|variance| *variance *= factor);
        Ok(estimate)
    }

    /// A second measurement update, by pixels that the first left out, after b has gained the variances of a `walk`.
    /// R takes the field's error there to have this `variance`.
    pub fn refine(&mut self, context: &Context<'_>, frames: &[Frame], variance: f64, walk: &[f64]) -> Result<Estimate> {
        self.covariance.add_light_noise(walk);
        let shots: Vec<Shot> = frames.iter().map(|frame| frame.shot.clone()).collect();
        if let Some(mut expected) = self.expect(&shots, context)? {
            expected.point.variances[..expected.measurement.bands.len()].fill(variance);
            self.fitter(context).fit(expected, frames)?.map_or(Ok(()), |fitted| self.correct(fitted))?;
        }
        Ok(self.estimate())
    }

    /// The time update for a step of the mirrors.
    fn follow_step(&mut self, context: &Context<'_>) -> Result<()> {
        let Belief { field, command, tuning, .. } = &mut self.belief;
        if command == context.command {
            return Ok(());
        }
        let (step, error_scale) = (context.command - &*command, Noise::of_step(&self.options, tuning));
        let foreseen = self.foreseen.take().filter(|(command, _)| command == context.command);
        let (change, stepped) = darkhole_linalg::both(
            || foreseen.map_or_else(|| self.mirrors.change(command, context.command), |(_, change)| change),
            || self.covariance.step(&step, error_scale, &self.mirrors),
        );
        field.iter_mut().zip(change).for_each(|(field, change)| *field += change);
        (*command, self.expected) = (context.command.clone(), None);
        stepped
    }

    /// The rest of the time update, once for each iteration. Returns the time that the shots take.
    fn time_update(&mut self, shots: &[Shot], context: &Context<'_>) -> Result<f64> {
        if let Some(elapsed_s) = self.interval_s {
            return Ok(elapsed_s);
        }
        self.mirrors.follow(context.command)?;
        let rate_nm2_per_s = self.options.drift_nm_per_root_s.powi(2) + self.belief.tuning.drift_nm2_per_s;
        let elapsed_s = shots.iter().map(Shot::duration_s).sum::<f64>() + self.mirrors.idle_s(rate_nm2_per_s, context);
        self.phi.advance(&mut self.belief.field, elapsed_s, context.layout);
        self.covariance.apply_transition(&self.phi, elapsed_s, &self.mirrors);
        for noise in Noise::of_interval(&self.options, &self.belief.tuning, elapsed_s, context.layout)? {
            self.covariance.add(&noise, &self.mirrors)?;
        }
        let variance = shots.first().map_or(0.0, |shot| self.belief.light.change_of_sky(shot, &self.options, context));
        if variance > 0.0 {
            self.covariance.add_light_noise(&vec![variance; self.belief.light.contrast.len()]);
        }
        Ok(*self.interval_s.insert(elapsed_s))
    }

    fn read_sensor(&mut self, frames: &[Frame], context: &Context<'_>) -> Result<()> {
        let readings: Vec<_> = frames.iter().filter_map(|frame| frame.readout.sensor.as_ref()).collect();
        if !self.options.use_sensor || readings.is_empty() {
            return Ok(());
        }
        let correction = self.covariance.read_sensor(&readings, &self.mirrors, context)?;
        correction.map_or(Ok(()), |correction| self.apply(correction))
    }

    fn fitter<'a>(&'a self, context: &'a Context<'_>) -> Fitter<'a, C> {
        Fitter {
            mean: Mean { field: &self.belief.field, light: &self.belief.light.contrast, layout: context.layout },
            covariance: &self.covariance,
            mirrors: &self.mirrors,
            noise: RowNoise {
                frames: context.noise(),
                oversampling: if C::FITS_JOINTLY { context.noise().oversampling() } else { 1.0 },
                kind: self.options.measurement_noise,
                scale: self.belief.tuning.noise_scale,
                outside_variance: self.belief.outside_variance,
            },
            options: &self.options,
            stream: context.iteration as u64,
        }
    }

    /// What the filter expects of `shots`, unless it can use none of them.
    fn expect(&self, shots: &[Shot], context: &Context<'_>) -> Result<Option<Expectation<C>>> {
        let Belief { command, tuning, .. } = &self.belief;
        let measurement = Measurement::new(shots, &self.options, context);
        measurement.map(|one| self.fitter(context).expect(one, command, tuning.error_scale)).transpose()
    }

    fn fit(&mut self, shots: &[Shot], frames: &[Frame], context: &Context<'_>) -> Result<Option<Fitted<C>>> {
        let expected = match self.expected.take().filter(|expected| expected.measurement.is_of(shots)) {
            Some(expected) => Some(expected),
            None => self.expect(shots, context)?,
        };
        expected.map_or(Ok(None), |expected| self.fitter(context).fit(expected, frames))
    }

    /// Adapts Q and R to a fit. Returns whether it inflated P, so that the fit must be made again.
    fn adapt(&mut self, tuning: &mut Tuning, fitted: &Fitted<C>, elapsed_s: f64, context: &Context<'_>) -> bool {
        if !C::FITS_JOINTLY {
            let ratio = *self.belief.consistency.insert(normalised_innovation_squared(fitted));
            if self.options.adapt {
                tuning.match_innovations(ratio);
            }
            return false;
        }
        let evidence = Evidence::of(fitted);
        self.belief.consistency = Some(evidence.field_ratio.max(evidence.noise_ratio));
        if !self.options.adapt {
            return false;
        }
        let weights = self.covariance.weigh(&fitted.measurement, &evidence.gradients, &self.mirrors);
        let lasting = (context.is_observing && self.options.raw_frames).then(|| {
            let sizes = weights.iter().map(|[_, of_drift]| of_drift.sqrt());
            let sums =
                self.trend.add(&fitted.measurement.bands, evidence.gradients.iter().zip(sizes), self.mirrors.layout());
            let weights = self.covariance.weigh(&fitted.measurement, &sums, &self.mirrors);
            let (observed, expected) = real_and_expected(weights.iter().map(|[_, of_drift]| *of_drift));
            observed / expected
        });
        let lasting = lasting.filter(|ratio| ratio.is_finite());
        tuning.observe(&evidence, (&weights, lasting), elapsed_s, self.mirrors.light.iter().sum());
        // Where only changes of the light count, nothing but drift makes a surprise, and a wider P would never narrow again.
        let inflates = evidence.field_ratio > INFLATION_THRESHOLD && !self.options.is_differential;
        if inflates {
            self.covariance.inflate(evidence.field_ratio);
        }
        inflates
    }

    /// The errors of a measured or fitted model are the same in every step and probe, while Q and R take them as independent.
    /// But a consistent estimate has |E|² + variance = the light that pairs modulate, so any shortfall is added to the
    /// variance.
    fn match_coherent_light(&mut self, frames: &[Frame], context: &Context<'_>) {
        let (modulated, layout, Estimate { field, variance, .. }) =
            (Pair::modulated_light(frames), context.layout, self.estimate());
        // Probes modulate only the first of a mixture's fields.
        let is_first = |sample: usize| (sample / layout.hole_pixels()).is_multiple_of(layout.fields_per_pixel());
        let claimed = (0..field.len()).map(|at| f64::from(is_first(at)) * field[at].norm_sqr() + variance[at]);
        let lacking = modulated - layout.mean(claimed);
        if lacking.is_finite() {
            // One iteration's figure is noisy, so it is averaged over about three.
            self.belief.unseen_variance = (self.belief.unseen_variance + lacking / 3.0).min(modulated / 2.0).max(0.0);
        }
    }

    fn correct(&mut self, fitted: Fitted<C>) -> Result<()> {
        let Fitted { prior, gain, solution, .. } = fitted;
        let correction = self.covariance.condition(prior, gain, solution.update, &self.mirrors)?;
        self.apply(correction)
    }

    fn apply(&mut self, correction: Correction) -> Result<()> {
        self.belief.field.iter_mut().zip(correction.field).for_each(|(field, change)| *field += change);
        self.belief.light.contrast.iter_mut().zip(correction.light).for_each(|(light, change)| *light += change);
        self.mirrors.learn(&correction.learned, &self.belief.command)
    }

    fn estimate(&self) -> Estimate {
        let mut estimate = self.covariance.estimate(self.belief.field.clone(), &self.mirrors);
        let outside = self.belief.outside_variance + self.belief.unseen_variance;
        estimate.variance.iter_mut().for_each(|variance| *variance += outside);
        let light = || Incoherent::new(self.belief.light.contrast.clone(), self.covariance.light_variances());
        estimate.incoherent = self.options.has_incoherent_state().then(light);
        (estimate.jacobian, estimate.takes_steps_as_linear) = (self.mirrors.published(), !self.options.is_nonlinear);
        estimate.model_error = Some(self.covariance.model_error(self.belief.tuning.error_scale, &self.mirrors));
        estimate.consistency = self.belief.consistency;
        estimate.noise_scales = self.options.adapt.then(|| self.belief.tuning.scales());
        estimate.learns_actuators = self.options.learn.contains(&Learn::Gains);
        if self.options.learn.iter().any(|what| *what != Learn::Phases) {
            let (variances, shared) = (self.covariance.learned_variances(), self.covariance.shared_covariance());
            let known = self.mirrors.errors.uncertainties(&variances, shared, self.mirrors.layout());
            let corrections = estimate.corrections.insert(self.mirrors.corrections());
            corrections.iter_mut().zip(known).for_each(|(correction, known)| correction.uncertainty = Some(known));
        }
        estimate
    }
}
