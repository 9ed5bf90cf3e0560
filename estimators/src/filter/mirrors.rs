//! What a filter believes about the mirrors: the field that a move makes, and how wrong that may be.

use std::ops::Range;
use std::sync::Arc;

use darkhole_core::linalg::{self, Mat, MatRef};
use darkhole_core::{Basis, Command, Complex64, Context, Jacobian, Layout, MirrorCorrection, Model, Result, State};

use super::linearisation::{Linearisation, quarter_turn};
use super::options::Options;
use super::parameters::{self, Parameter, Quantity};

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
    /// Multiplication by i, in the basis.
    pub quarter_turn: Mat<f64>,
    /// The errors that the filter's state holds, and their estimates.
    pub learned: Vec<Parameter>,
    values: Vec<f64>,
    /// The errors that it treats as new in each iteration.
    unlearned: Vec<Parameter>,
    /// Each actuator's share of all their light in the hole.
    light_shares: Vec<f64>,
    /// The beam's smooth phase errors at each actuator.
    ripples: Mat<f64>,
    /// The Jacobian in the basis with the beam's estimated phase but no gains, and i times that.
    in_phase: Mat<f64>,
    in_quadrature: Mat<f64>,
    linearisation: Linearisation,
    /// The Jacobian for others to use, and the learned factor on each actuator that it has.
    pub jacobian: Arc<Jacobian>,
    published: Vec<Complex64>,
}

impl Mirrors {
    pub fn new(options: &Options, context: &Context<'_>) -> Result<Self> {
        let first = context.first_jacobian;
        let basis = Arc::clone(first.basis()?);
        let quarter_turn = quarter_turn(&basis, context.layout);
        let light = first.actuator_contrasts(context.layout);
        let (learned, unlearned) = parameters::list(options, context.layout, &light);
        let total: f64 = light.iter().sum();
        let values = vec![0.0; learned.len()];
        // Only the run's first iteration can be sure that the first Jacobian is about its command.
        let heights_nm = if context.iteration == 0 { context.command.clone() } else { Command::default() };
        let mut linearisation =
            Linearisation::new(Arc::clone(first), heights_nm, values.clone(), &quarter_turn, context.layout)?;
        linearisation.is_first = true;
        Ok(Self {
            ripples: parameters::ripple_shapes(
                context.layout,
                if options.tracks_aberrations { &learned } else { &unlearned },
            ),
            in_phase: first.reduced()?.to_owned(),
            in_quadrature: linearisation.reduced_times(light.iter().map(|_| Complex64::I))?,
            published: vec![Complex64::ONE; light.len()],
            nominal: Arc::clone(context.model),
            registered: Arc::clone(context.model),
            relinearise_nm: options.relinearise_nm,
            basis,
            quarter_turn,
            learned,
            values,
            unlearned,
            light_shares: light.iter().map(|light| light / total).collect(),
            linearisation,
            jacobian: Arc::clone(first),
        })
    }

    fn layout(&self) -> &Layout {
        self.nominal.layout()
    }

    pub fn is_nonlinear(&self) -> bool {
        self.relinearise_nm.is_some()
    }

    /// Γ in the basis, with the beam's estimated phase but without the learned gains.
    pub fn reduced(&self) -> MatRef<'_, f64> {
        self.in_phase.as_ref()
    }

    /// What has been learned, for each mirror.
    pub fn corrections(&self) -> Vec<MirrorCorrection> {
        parameters::corrections(self.layout(), &self.learned, &self.values)
    }

    fn gains(&self) -> Vec<f64> {
        self.corrections().into_iter().flat_map(|mirror| mirror.gains).collect()
    }

    /// exp(iφ) for the beam's estimated phase φ at each actuator, if that is estimated at all.
    fn phasors(&self) -> Option<Vec<Complex64>> {
        let estimates = || self.learned.iter().map(|parameter| parameter.quantity).zip(self.values.iter().copied());
        let smooth: Vec<f64> =
            estimates().filter(|(what, _)| matches!(what, Quantity::Aberration(_))).map(|one| one.1).collect();
        let mut phases = (!smooth.is_empty()).then(|| linalg::apply(self.ripples.as_ref(), &smooth));
        for (quantity, value) in estimates() {
            if let Quantity::Phase(actuator) = quantity {
                phases.get_or_insert_with(|| vec![0.0; self.layout().actuators()])[actuator] += value;
            }
        }
        Some(phases?.into_iter().map(Complex64::cis).collect())
    }

    /// The heights that the actuators are believed to reach.
    fn heights(&self, command: &Command) -> Command {
        command.iter().zip(self.gains()).map(|(height, gain)| height * gain).collect()
    }

    /// How the field in one band changes as the mirrors go from `from` to each of `targets`.
    pub fn changes(&self, from: &Command, targets: &[&Command], band: usize) -> Vec<Vec<Complex64>> {
        let plain = &self.linearisation.jacobian;
        let (phasors, mut start) = (self.phasors(), None);
        let change = |&target: &&Command| {
            if target == from {
                return vec![Complex64::ZERO; self.layout().hole.len()];
            }
            let step = target - from;
            if !self.is_nonlinear() {
                return plain.apply_in_band(&step, band);
            }
            let start = start.get_or_insert_with(|| self.registered.band_field(&self.heights(from), band));
            let mut change = self.registered.band_field(&self.heights(target), band);
            change.iter_mut().zip(start).for_each(|(change, start)| *change -= *start);
            // The model has no aberrations, so what they add is taken to first order in the step.
            for (phasors, unit) in
                phasors.iter().flat_map(|phasors| [(phasors, Complex64::ONE), (phasors, Complex64::I)])
            {
                let heights = self.heights(&step);
                let part: Vec<f64> =
                    heights.iter().zip(phasors).map(|(nm, phasor)| nm * ((phasor - 1.0) / unit).re).collect();
                change
                    .iter_mut()
                    .zip(plain.apply_in_band(&part, band))
                    .for_each(|(change, extra)| *change += unit * extra);
            }
            change
        };
        targets.iter().map(change).collect()
    }

    /// The derivative of a move's field with respect to each learned error, for some of the basis.
    pub fn learned_effect(&self, step: &Command, rows: Range<usize>) -> Result<Mat<f64>> {
        self.effect(&self.learned, step, rows, |_| 1.0)
    }

    /// The covariance of some moves' fields, each in part of the basis, from the errors that are not
    /// learned. One draw of those serves all the moves, so their fields' errors are correlated.
    pub fn unlearned_covariance(&self, moves: &[(Command, Range<usize>)]) -> Result<Mat<f64>> {
        let matters = |parameter: &&Parameter| match parameter.quantity {
            Quantity::Gain(actuator) | Quantity::Phase(actuator) => moves.iter().any(|(step, _)| step[actuator] != 0.0),
            _ => true,
        };
        let parameters: Vec<Parameter> = self.unlearned.iter().filter(matters).copied().collect();
        let effect =
            |(step, rows): &(Command, Range<usize>)| self.effect(&parameters, step, rows.clone(), |one| one.deviation);
        Ok(linalg::gram(linalg::stack(moves.iter().map(effect).collect::<Result<_>>()?).as_ref()))
    }

    /// The rms relative error of an actuator's field, given the variances of the learned errors.
    pub fn actuator_error(&self, learned_variances: impl Iterator<Item = f64>, error_scale: f64) -> f64 {
        let unlearned = self.unlearned.iter().map(|parameter| (parameter, error_scale * parameter.deviation.powi(2)));
        let weighted = self.learned.iter().zip(learned_variances).chain(unlearned).map(|(parameter, variance)| {
            match parameter.quantity {
                Quantity::Gain(actuator) | Quantity::Phase(actuator) => variance * self.light_shares[actuator],
                Quantity::Aberration(_) => variance / 2.0,
                _ => 0.0,
            }
        });
        weighted.sum::<f64>().max(0.0).sqrt()
    }

    fn effect(
        &self,
        parameters: &[Parameter],
        step: &Command,
        rows: Range<usize>,
        unit: fn(&Parameter) -> f64,
    ) -> Result<Mat<f64>> {
        let plain = self.in_phase.subrows(rows.start, rows.len());
        let turned = self.in_quadrature.subrows(rows.start, rows.len());
        let heights = self.heights(step);
        let mut effect = Mat::zeros(rows.len(), parameters.len());
        let first_ripple =
            parameters.iter().position(|parameter| matches!(parameter.quantity, Quantity::Aberration(_)));
        if let Some(first) = first_ripple {
            let moved = linalg::nonzero_span(&heights);
            let mut shapes = self.ripples.subrows(moved.start, moved.len()).to_owned();
            for (index, unit) in parameters[first..][..shapes.ncols()].iter().map(unit).enumerate() {
                let shape = shapes.col_as_slice_mut(index).iter_mut();
                shape.zip(&heights[moved.clone()]).for_each(|(shape, nm)| *shape *= nm * unit);
            }
            let target = effect.subcols_mut(first, shapes.ncols());
            linalg::add_product(target, 1.0, turned.subcols(moved.start, moved.len()), shapes.as_ref());
        }
        for (index, parameter) in parameters.iter().enumerate() {
            let (target, unit) = (effect.subcols_mut(index, 1), unit(parameter));
            match parameter.quantity {
                Quantity::Gain(actuator) => {
                    linalg::add_scaled(target, unit * step[actuator], plain.subcols(actuator, 1))
                }
                Quantity::Phase(actuator) => {
                    linalg::add_scaled(target, unit * heights[actuator], turned.subcols(actuator, 1))
                }
                Quantity::Aberration(_) => {}
                Quantity::MirrorGain(mirror) => {
                    let part = self.layout().mirror_range(mirror);
                    linalg::add_product(
                        target,
                        unit,
                        plain.subcols(part.start, part.len()),
                        linalg::column(&step[part]),
                    );
                }
                Quantity::Motion(mirror, motion) => {
                    let part = self.layout().mirror_range(mirror);
                    let shape = motion.equivalent_shape(&self.layout().mirrors[mirror], &heights[part.clone()]);
                    linalg::add_product(target, unit, plain.subcols(part.start, part.len()), linalg::column(&shape));
                }
            }
        }
        Ok(effect)
    }

    /// Adds a measurement's correction to the learned errors.
    pub fn learn(&mut self, change: &[f64], command: &Command) -> Result<()> {
        if self.learned.is_empty() {
            return Ok(());
        }
        self.values.iter_mut().zip(change).for_each(|(value, change)| *value += change);
        self.registered = self.register(&self.values)?;
        let moved = self.learned.iter().zip(&self.values).zip(&self.linearisation.learned);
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
        let mut corrections = parameters::corrections(self.layout(), &self.learned, values);
        if corrections.iter().all(|mirror| mirror.offset_pitches == (0.0, 0.0) && mirror.rotation_deg == 0.0) {
            return Ok(Arc::clone(&self.nominal));
        }
        corrections.iter_mut().for_each(|mirror| mirror.gains.fill(1.0));
        self.nominal.corrected(&corrections)
    }

    fn linearise(&mut self, heights_nm: Command, values: Vec<f64>) -> Result<()> {
        let model = if values == self.values { Arc::clone(&self.registered) } else { self.register(&values)? };
        let jacobian = Arc::new(model.jacobian(&heights_nm).with_basis(Arc::clone(&self.basis)));
        self.linearisation = Linearisation::new(jacobian, heights_nm, values, &self.quarter_turn, self.layout())?;
        Ok(())
    }

    /// Each actuator's gain, times the beam's phasor there.
    fn factors(&self) -> Vec<Complex64> {
        let phasors = self.phasors().into_iter().flatten().chain(std::iter::repeat(Complex64::ONE));
        self.gains().into_iter().zip(phasors).map(|(gain, phasor)| gain * phasor).collect()
    }

    fn publish(&mut self, factors: Vec<Complex64>) -> Result<()> {
        self.jacobian = self.linearisation.times(&factors, self.layout())?;
        self.published = factors;
        Ok(())
    }

    fn turn_by_phases(&mut self) -> Result<()> {
        let phasors = self.phasors().unwrap_or_else(|| vec![Complex64::ONE; self.published.len()]);
        self.in_phase = self.linearisation.reduced_times(phasors.iter().copied())?;
        self.in_quadrature = self.linearisation.reduced_times(phasors.iter().map(|phasor| phasor * Complex64::I))?;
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
        self.values = state.values("learned", self.learned.len())?.to_vec();
        self.registered = self.register(&self.values)?;
        let is_relinearised = state.count("relinearised")? == 1;
        let is_unknown = !is_relinearised && state.get("linearised_at_nm").is_some_and(<[f64]>::is_empty);
        let length = if is_unknown { 0 } else { self.layout().actuators() };
        let heights_nm = Command::from(state.values("linearised_at_nm", length)?.to_vec());
        if is_relinearised {
            self.linearise(heights_nm, state.values("linearised_with", self.learned.len())?.to_vec())?;
        } else {
            self.linearisation.heights_nm = heights_nm;
        }
        let published =
            if self.is_nonlinear() { state.field("published", self.published.len())? } else { self.factors() };
        self.publish(published)?;
        self.turn_by_phases()
    }
}
