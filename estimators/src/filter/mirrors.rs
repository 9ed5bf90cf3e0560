//! What a filter believes about the mirrors: the field that a move makes, and how wrong that may be.

use std::sync::Arc;

use darkhole_core::linalg::{self, Mat, MatRef};
use darkhole_core::{Basis, Command, Complex64, Context, Jacobian, Layout, MirrorCorrection, Model, Result, State};

use super::effects::{Effects, Move};
use super::linearisation::Linearisation;
use super::options::Options;
use super::parameters::{self, Errors, Quantity};

/// The Jacobian is renewed once the learned registration has moved any actuator this far.
const REREGISTER_PITCHES: f64 = 0.04;
/// The controller and the probes get a new Jacobian once the learned gains and phases have changed
/// by this rms, as each costs them a decomposition.
const REPUBLISH_CHANGE: f64 = 0.03;

pub(super) struct Mirrors {
    nominal: Arc<dyn Model>,
    /// `nominal` with the learned registration. Gains and phases are applied here instead, so
    /// that their sensitivities do not depend on what has been learned.
    registered: Arc<dyn Model>,
    relinearise_nm: Option<f64>,
    pub basis: Arc<Basis>,
    pub errors: Errors,
    /// The estimates of the learned errors.
    values: Vec<f64>,
    /// Each actuator's share of all their light in the hole.
    light_shares: Vec<f64>,
    /// Γ in the basis with the beam's estimated phase, if there is one.
    phased: Option<Mat<f64>>,
    linearisation: Linearisation,
    /// The Jacobian for others to use, and the learned factor on each actuator that it has.
    pub jacobian: Arc<Jacobian>,
    published: Vec<Complex64>,
}

impl Mirrors {
    /// `lit` are the actuators with errors of their own, if a checkpoint has chosen them already.
    pub fn new(options: &Options, lit: Option<Vec<usize>>, context: &Context<'_>) -> Result<Self> {
        let first = context.first_jacobian;
        let light = first.actuator_contrasts(context.layout);
        let errors = Errors::new(options, context.layout, lit.unwrap_or_else(|| parameters::lit_actuators(&light)));
        let (total, values) = (light.iter().sum::<f64>(), vec![0.0; errors.learned.len()]);
        // Only the run's first iteration can be sure that the first Jacobian is about its command.
        let heights_nm = if context.iteration == 0 { context.command.clone() } else { Command::default() };
        Ok(Self {
            nominal: Arc::clone(context.model),
            registered: Arc::clone(context.model),
            relinearise_nm: options.relinearise_nm,
            basis: Arc::clone(first.basis()?),
            linearisation: Linearisation {
                is_first: true,
                heights_nm,
                learned: values.clone(),
                jacobian: Arc::clone(first),
            },
            errors,
            values,
            light_shares: light.iter().map(|light| light / total).collect(),
            phased: None,
            jacobian: Arc::clone(first),
            published: vec![Complex64::ONE; light.len()],
        })
    }

    pub fn layout(&self) -> &Layout {
        self.nominal.layout()
    }

    pub fn is_nonlinear(&self) -> bool {
        self.relinearise_nm.is_some()
    }

    /// Γ in the basis, with the beam's estimated phase but without the learned gains.
    pub fn reduced(&self) -> Result<MatRef<'_, f64>> {
        self.phased.as_ref().map_or_else(|| self.linearisation.jacobian.reduced(), |phased| Ok(phased.as_ref()))
    }

    /// What has been learned, for each mirror.
    pub fn corrections(&self) -> Vec<MirrorCorrection> {
        parameters::corrections(self.layout(), &self.errors.learned, &self.values)
    }

    fn gains(&self) -> Vec<f64> {
        self.corrections().into_iter().flat_map(|mirror| mirror.gains).collect()
    }

    /// The heights that the actuators are believed to reach.
    fn heights(&self, command: &Command) -> Command {
        command.iter().zip(self.gains()).map(|(height, gain)| height * gain).collect()
    }

    /// How the field in one band changes as the mirrors go from `from` to each of `targets`.
    pub fn changes(&self, from: &Command, targets: &[&Command], band: usize) -> Result<Vec<Vec<Complex64>>> {
        let (plain, rows, mut start) = (self.linearisation.jacobian.reduced()?, self.basis.band_range(band), None);
        let linear = |gamma: MatRef<'_, f64>, heights: &Command| {
            let moved = linalg::nonzero_span(heights);
            let gamma = gamma.submatrix(rows.start, moved.start, rows.len(), moved.len());
            self.basis.expand_in_band(&linalg::apply(gamma, &heights[moved]), band)
        };
        let change = |&target: &&Command| {
            if target == from {
                return vec![Complex64::ZERO; self.layout().hole.len()];
            }
            if !self.is_nonlinear() {
                return self.linearisation.jacobian.apply_in_band(&(target - from), band);
            }
            let start = start.get_or_insert_with(|| self.registered.band_field(&self.heights(from), band));
            let mut change = self.registered.band_field(&self.heights(target), band);
            change.iter_mut().zip(start).for_each(|(change, start)| *change -= *start);
            // The model has no aberrations, so what they add is taken to first order in the step.
            if let Some(phased) = &self.phased {
                let step = self.heights(&(target - from));
                let added = linear(phased.as_ref(), &step).into_iter().zip(linear(plain, &step));
                change.iter_mut().zip(added).for_each(|(change, (with, without))| *change += with - without);
            }
            change
        };
        Ok(targets.iter().map(change).collect())
    }

    /// What their errors do to these moves.
    pub fn effects<'a>(&'a self, moves: &'a [Move]) -> Result<Effects<'a>> {
        Ok(Effects::new(moves, self.reduced()?, &self.gains(), &self.errors, self.layout()))
    }

    /// The rms relative error of an actuator's field, given the variances of the learned errors.
    pub fn actuator_error(&self, learned_variances: impl Iterator<Item = f64>, error_scale: f64) -> f64 {
        let Errors { learned, shared_noise, gain_noise, phase_noise_rad, .. } = &self.errors;
        let shared = shared_noise.iter().map(|parameter| (parameter, error_scale * parameter.deviation.powi(2)));
        let weighted =
            learned.iter().zip(learned_variances).chain(shared).map(|(parameter, variance)| match parameter.quantity {
                Quantity::Gain(actuator) | Quantity::Phase(actuator) => variance * self.light_shares[actuator],
                Quantity::Aberration(_) => variance / 2.0,
                _ => 0.0,
            });
        (weighted.sum::<f64>() + error_scale * (gain_noise.powi(2) + phase_noise_rad.powi(2))).max(0.0).sqrt()
    }

    /// Adds a measurement's correction to the learned errors.
    pub fn learn(&mut self, change: &[f64], command: &Command) -> Result<()> {
        if self.errors.learned.is_empty() {
            return Ok(());
        }
        self.values.iter_mut().zip(change).for_each(|(value, change)| *value += change);
        self.registered = self.register(&self.values)?;
        let moved = self.errors.learned.iter().zip(&self.values).zip(&self.linearisation.learned);
        let mut moved = moved.map(|((parameter, new), old)| parameter.pitches_moved(self.layout(), new - old));
        if moved.any(|pitches| pitches > REREGISTER_PITCHES) {
            return self.relinearise(command);
        }
        let factors = self.factors();
        let changes = factors.iter().zip(&self.published).map(|(new, old)| (new - old).norm_sqr());
        if linalg::dot(&changes.collect::<Vec<_>>(), &self.light_shares).sqrt() > REPUBLISH_CHANGE {
            self.publish(factors)?;
        }
        self.turn_by_phases()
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

    fn relinearise(&mut self, command: &Command) -> Result<()> {
        self.linearise(self.heights(command), self.values.clone())?;
        self.publish(self.factors())?;
        self.turn_by_phases()
    }

    fn register(&self, values: &[f64]) -> Result<Arc<dyn Model>> {
        let mut corrections = parameters::corrections(self.layout(), &self.errors.learned, values);
        if corrections.iter().all(|mirror| mirror.offset_pitches == (0.0, 0.0) && mirror.rotation_deg == 0.0) {
            return Ok(Arc::clone(&self.nominal));
        }
        corrections.iter_mut().for_each(|mirror| mirror.gains.fill(1.0));
        self.nominal.corrected(&corrections)
    }

    fn linearise(&mut self, heights_nm: Command, values: Vec<f64>) -> Result<()> {
        let model = if values == self.values { Arc::clone(&self.registered) } else { self.register(&values)? };
        let jacobian = Arc::new(model.jacobian(&heights_nm).with_basis(Arc::clone(&self.basis)));
        self.linearisation = Linearisation { is_first: false, heights_nm, learned: values, jacobian };
        Ok(())
    }

    /// Each actuator's gain, times the beam's phasor there.
    fn factors(&self) -> Vec<Complex64> {
        let phasors = self
            .errors
            .phasors(&self.values, self.layout())
            .into_iter()
            .flatten()
            .chain(std::iter::repeat(Complex64::ONE));
        self.gains().into_iter().zip(phasors).map(|(gain, phasor)| gain * phasor).collect()
    }

    fn publish(&mut self, factors: Vec<Complex64>) -> Result<()> {
        self.jacobian = self.linearisation.times(&factors, self.layout())?;
        self.published = factors;
        Ok(())
    }

    fn turn_by_phases(&mut self) -> Result<()> {
        // The old one goes first, as it may be large.
        self.phased = None;
        self.phased = self
            .errors
            .phasors(&self.values, self.layout())
            .map(|phasors| self.linearisation.reduced_times(&phasors))
            .transpose()?;
        Ok(())
    }

    pub fn save(&self) -> State {
        State::new()
            .with("learned", &*self.values)
            .with("linearised_at_nm", &*self.linearisation.heights_nm)
            .with("linearised_with", &*self.linearisation.learned)
            .with_field("published", &self.published)
            .with_count("relinearised", usize::from(!self.linearisation.is_first))
    }

    pub fn restore(&mut self, state: &State) -> Result<()> {
        self.values = state.values("learned", self.errors.learned.len())?.to_vec();
        self.registered = self.register(&self.values)?;
        let is_relinearised = state.count("relinearised")? == 1;
        let is_unknown = !is_relinearised && state.get("linearised_at_nm").is_some_and(<[f64]>::is_empty);
        let length = if is_unknown { 0 } else { self.layout().actuators() };
        let heights_nm = Command::from(state.values("linearised_at_nm", length)?.to_vec());
        if is_relinearised {
            self.linearise(heights_nm, state.values("linearised_with", self.errors.learned.len())?.to_vec())?;
        } else {
            self.linearisation.heights_nm = heights_nm;
        }
        let published =
            if self.is_nonlinear() { state.field("published", self.published.len())? } else { self.factors() };
        self.publish(published)?;
        self.turn_by_phases()
    }
}
