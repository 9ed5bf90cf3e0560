//! Γ: the filter's model of the mirrors, which gives the field of a move and its uncertainty.

pub(super) mod errors;

use std::sync::Arc;

use darkhole_core::{Basis, Command, Complex64, Context, Jacobian, Layout, MirrorCorrection, Model, Result, State};
use darkhole_linalg::Parallel;
use serde::{Deserialize, Serialize};

use super::options::Options;
use errors::{Errors, Quantity};

/// The Jacobian is renewed once the learned registration has moved any actuator this far.
const REREGISTER_PITCHES: f64 = 0.04;
/// The controller and the probes get a new Jacobian once the learned gains and phases have changed by this rms. Less
/// keeps theirs more exact, and each renewal costs them a decomposition.
const REPUBLISH_CHANGE: f64 = 0.03;

/// The model's Jacobian at one shape of the mirrors.
struct Linearisation {
    /// Whether it is still the one that the loop computed.
    is_first: bool,
    /// The heights that it was taken at. Empty if they are not known.
    heights_nm: Command,
    /// The learned errors that the model had.
    learned: Vec<f64>,
    jacobian: Arc<Jacobian>,
}

pub(super) struct Mirrors {
    nominal: Arc<dyn Model>,
    /// `nominal` with the learned registration. Gains and phases are applied here instead, so
    /// that their sensitivities do not depend on what has been learned.
    registered: Arc<dyn Model>,
    is_nonlinear: bool,
    relinearise_nm: Option<f64>,
    /// The basis that all its Jacobians share, if they have any.
    basis: Option<Arc<Basis>>,
    /// The contrast that 1 nm of each actuator makes.
    pub light: Vec<f64>,
    pub errors: Errors,
    /// The estimates of the learned errors, and each actuator's gain and the beam's phasor there that they give.
    values: Vec<f64>,
    gains: Vec<f64>,
    phasors: Vec<Complex64>,
    linearisation: Linearisation,
    /// Γ with those phasors, but without the gains.
    pub gamma: Arc<Jacobian>,
    /// The Jacobian for others to use, and the learned factor on each actuator that it has.
    published: (Arc<Jacobian>, Vec<Complex64>),
}

/// [`Mirrors`] without the Jacobians, which are computed again.
#[derive(Serialize, Deserialize)]
pub(super) struct Saved {
    illuminated: Vec<usize>,
    learned: Vec<f64>,
    relinearised: bool,
    linearised_at_nm: Command,
    linearised_with: Vec<f64>,
    published: Vec<Complex64>,
}

impl Mirrors {
    /// Mirrors with nothing learned. A `saved` filter has already chosen the actuators with errors of their own.
    pub fn new(options: &Options, needs_basis: bool, saved: Option<&Saved>, context: &Context<'_>) -> Result<Self> {
        let (first, layout) = (context.first_jacobian, context.layout);
        let light = first.actuator_contrasts(layout);
        let illuminated =
            saved.map_or_else(|| errors::illuminated_actuators(&light), |saved| saved.illuminated.clone());
        State::require("illuminated", illuminated.iter().chain([&light.len()]).is_sorted_by(|a, b| a < b))?;
        let (errors, ones) = (Errors::new(options, context, illuminated), vec![Complex64::ONE; light.len()]);
        let values = vec![0.0; errors.learned.len()];
        // Only the run's first iteration can be sure that the first Jacobian is about its command.
        let heights_nm = if context.iteration == 0 { context.command.clone() } else { Command::default() };
        let jacobian = Arc::clone(first);
        Ok(Self {
            nominal: Arc::clone(context.model),
            registered: Arc::clone(context.model),
            is_nonlinear: options.is_nonlinear,
            relinearise_nm: options.relinearise_nm,
            basis: (needs_basis || first.is_held()).then(|| first.basis().cloned()).transpose()?,
            gains: vec![1.0; light.len()],
            phasors: ones.clone(),
            light,
            errors,
            linearisation: Linearisation { is_first: true, heights_nm, learned: values.clone(), jacobian },
            values,
            gamma: Arc::clone(first),
            published: (Arc::clone(first), ones),
        })
    }

    /// The part of a pause that counts at this rate of drift. The loop has found the hole no brighter since, so the
    /// drift cannot have added more than the hole's own light.
    pub fn idle_s(&self, rate_nm2_per_s: f64, context: &Context<'_>) -> f64 {
        context.idle_s.min(context.contrast / (rate_nm2_per_s * self.light.iter().sum::<f64>()))
    }

    pub fn layout(&self) -> &Layout {
        self.nominal.layout()
    }

    /// The Jacobian for the controller and the probes, unless the filter keeps to the model's first.
    pub fn published(&self) -> Option<Arc<Jacobian>> {
        self.relinearise_nm.map(|_| Arc::clone(&self.published.0))
    }

    /// What has been learned, for each mirror.
    pub fn corrections(&self) -> Vec<MirrorCorrection> {
        errors::corrections(self.layout(), &self.errors.learned, &self.values)
    }

    /// The heights that the actuators are believed to reach.
    pub fn heights(&self, command: &Command) -> Command {
        command.iter().zip(&self.gains).map(|(height, gain)| height * gain).collect()
    }

    /// How the field in all bands changes as the mirrors go from one command to another.
    pub fn change(&self, from: &Command, to: &Command) -> Vec<Complex64> {
        (0..self.layout().bands.len()).map_in_parallel(|band| self.changes(from, &[to], band).concat()).concat()
    }

    /// How the field in one band changes as the mirrors go from `from` to each of `targets`.
    pub fn changes(&self, from: &Command, targets: &[&Command], band: usize) -> Vec<Vec<Complex64>> {
        let (plain, mut start) = (&self.linearisation.jacobian, None);
        let change = |&target: &&Command| {
            if target == from {
                return vec![Complex64::ZERO; self.layout().hole.len()];
            }
            if !self.is_nonlinear {
                return plain.apply_in_band(&(target - from), band);
            }
            let start = start.get_or_insert_with(|| self.registered.band_field(&self.heights(from), band));
            let mut change = self.registered.band_field(&self.heights(target), band);
            change.iter_mut().zip(start).for_each(|(change, start)| *change -= *start);
            // The model has no aberrations, so what they add is taken to first order in the step.
            if self.gamma.serial() != plain.serial() {
                let step = self.heights(&(target - from));
                let turned: Vec<_> = step.iter().zip(&self.phasors).map(|(nm, phasor)| nm * (phasor - 1.0)).collect();
                change.iter_mut().zip(plain.product(&turned, band)).for_each(|(change, added)| *change += added);
            }
            change
        };
        targets.iter().map(change).collect()
    }

    /// The rms relative error of an actuator's field, given the variances of the learned errors.
    pub fn actuator_error(&self, learned_variances: &[f64], error_scale: f64) -> f64 {
        let Errors { learned, shared_noise, gain_noise, phase_noise_rad, .. } = &self.errors;
        let shared = shared_noise.iter().map(|parameter| (parameter, error_scale * parameter.deviation.powi(2)));
        let total: f64 = self.light.iter().sum();
        let weighted =
            learned.iter().zip(learned_variances.iter().copied()).chain(shared).map(|(parameter, variance)| {
                match parameter.quantity {
                    Quantity::Gain(actuator) | Quantity::Phase(actuator) => variance * self.light[actuator] / total,
                    Quantity::Aberration(_) => variance / 2.0,
                    _ => 0.0,
                }
            });
        (weighted.sum::<f64>() + error_scale * (gain_noise.powi(2) + phase_noise_rad.powi(2))).max(0.0).sqrt()
    }

    /// Adds a measurement's correction to the learned errors.
    pub fn learn(&mut self, change: &[f64], command: &Command) -> Result<()> {
        if self.errors.learned.is_empty() {
            return Ok(());
        }
        self.set_learned(self.values.iter().zip(change).map(|(value, change)| value + change).collect())?;
        let moved = self.errors.learned.iter().zip(&self.values).zip(&self.linearisation.learned);
        let mut moved = moved.map(|((parameter, new), old)| parameter.pitches_moved(self.layout(), new - old));
        if moved.any(|pitches| pitches > REREGISTER_PITCHES) {
            return self.relinearise(command);
        }
        let factors = self.factors();
        let changes = factors.iter().zip(&self.published.1).map(|(new, old)| (new - old).norm_sqr());
        let change: f64 = changes.zip(&self.light).map(|(change, light)| change * light).sum();
        if change > REPUBLISH_CHANGE.powi(2) * self.light.iter().sum::<f64>() {
            self.publish(factors);
        }
        self.gamma = self.times(&self.phasors);
        Ok(())
    }

    /// Renews the Jacobian if the mirrors have moved far enough from where it was taken.
    pub fn follow(&mut self, command: &Command) -> Result<()> {
        let Some(limit_nm) = self.relinearise_nm else { return Ok(()) };
        let old = &self.linearisation.heights_nm;
        if old.is_empty() || (&self.heights(command) - old).rms_nm() > limit_nm {
            self.relinearise(command)
        } else {
            Ok(())
        }
    }

    fn set_learned(&mut self, values: Vec<f64>) -> Result<()> {
        (self.registered, self.phasors) = (self.register(&values)?, self.errors.phasors(&values, self.layout()));
        self.values = values;
        self.gains = self.corrections().into_iter().flat_map(|mirror| mirror.gains).collect();
        Ok(())
    }

    fn relinearise(&mut self, command: &Command) -> Result<()> {
        self.linearise(self.heights(command), self.values.clone())?;
        self.publish(self.factors());
        self.gamma = self.times(&self.phasors);
        Ok(())
    }

    fn register(&self, values: &[f64]) -> Result<Arc<dyn Model>> {
        let mut corrections = errors::corrections(self.layout(), &self.errors.learned, values);
        if corrections.iter().all(|mirror| mirror.offset_pitches == (0.0, 0.0) && mirror.rotation_deg == 0.0) {
            return Ok(Arc::clone(&self.nominal));
        }
        corrections.iter_mut().for_each(|mirror| mirror.gains.fill(1.0));
        self.nominal.corrected(&corrections)
    }

    fn linearise(&mut self, heights_nm: Command, values: Vec<f64>) -> Result<()> {
        let model = if values == self.values { Arc::clone(&self.registered) } else { self.register(&values)? };
        let mut jacobian = model.jacobian(&heights_nm);
        if let Some(basis) = &self.basis {
            jacobian = jacobian.with_basis(Arc::clone(basis));
        }
        let jacobian = Arc::new(jacobian);
        self.linearisation = Linearisation { is_first: false, heights_nm, learned: values, jacobian };
        Ok(())
    }

    /// Each actuator's gain, times the beam's phasor there.
    fn factors(&self) -> Vec<Complex64> {
        self.gains.iter().zip(&self.phasors).map(|(gain, phasor)| gain * phasor).collect()
    }

    /// The model's Jacobian with a factor on each actuator.
    fn times(&self, factors: &[Complex64]) -> Arc<Jacobian> {
        let plain = &self.linearisation.jacobian;
        let is_plain = factors.iter().all(|&factor| factor == Complex64::ONE);
        if is_plain { Arc::clone(plain) } else { Arc::new(plain.scaled(factors)) }
    }

    fn publish(&mut self, factors: Vec<Complex64>) {
        self.published = (self.times(&factors), factors);
    }

    pub fn save(&self) -> Saved {
        Saved {
            illuminated: self.errors.illuminated.clone(),
            learned: self.values.clone(),
            relinearised: !self.linearisation.is_first,
            linearised_at_nm: self.linearisation.heights_nm.clone(),
            linearised_with: self.linearisation.learned.clone(),
            published: self.published.1.clone(),
        }
    }

    pub fn restore(&mut self, saved: Saved) -> Result<()> {
        let Saved { learned, relinearised, linearised_at_nm, linearised_with, published, .. } = saved;
        let is_unknown = !relinearised && linearised_at_nm.is_empty();
        State::require("linearised_at_nm", is_unknown || linearised_at_nm.len() == self.gains.len())?;
        State::require("learned", [learned.len(), linearised_with.len()] == [self.values.len(); 2])?;
        State::require("published", published.len() == self.gains.len())?;
        self.set_learned(learned)?;
        if relinearised {
            self.linearise(linearised_at_nm, linearised_with)?;
        } else {
            self.linearisation.heights_nm = linearised_at_nm;
        }
        self.publish(published);
        self.gamma = self.times(&self.phasors);
        Ok(())
    }
}
