//! What a filter believes about the mirrors: the field that a move makes, and how wrong that may be.

use std::ops::Range;
use std::sync::Arc;

use darkhole_core::linalg::{self, Mat, MatRef};
use darkhole_core::{Basis, Command, Complex64, Context, Jacobian, Layout, MirrorCorrection, Model, Result, State};

use super::options::Options;
use super::parameters::{self, Parameter, Quantity};

/// The Jacobian is renewed once the learned registration has moved any actuator this far.
const REREGISTER_PITCHES: f64 = 0.01;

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
    linearisation: Linearisation,
    /// The Jacobian with all that has been learned.
    pub jacobian: Arc<Jacobian>,
}

/// The registered model's Jacobian, and where it was taken.
struct Linearisation {
    /// Whether it is still the one that the loop computed.
    is_first: bool,
    heights_nm: Command,
    values: Vec<f64>,
    jacobian: Arc<Jacobian>,
    /// i times the Jacobian, in the basis.
    turned: Mat<f64>,
}

impl Mirrors {
    pub fn new(options: &Options, context: &Context<'_>) -> Result<Self> {
        let first = context.first_jacobian;
        let basis = Arc::clone(first.basis()?);
        let quarter_turn = quarter_turn(&basis, context.layout);
        let (learned, unlearned) = parameters::list(options, context.layout, first);
        let values = vec![0.0; learned.len()];
        let linearisation = Linearisation {
            is_first: true,
            // Only the run's first iteration can be sure that the first Jacobian is about its command.
            heights_nm: if context.iteration == 0 { context.command.clone() } else { Command::default() },
            values: values.clone(),
            turned: linalg::product(quarter_turn.as_ref(), first.reduced()?),
            jacobian: Arc::clone(first),
        };
        Ok(Self {
            nominal: Arc::clone(context.model),
            registered: Arc::clone(context.model),
            relinearise_nm: options.relinearise_nm,
            basis,
            quarter_turn,
            learned,
            values,
            unlearned,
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

    /// Γ in the basis, without the learned gains.
    pub fn plain_reduced(&self) -> Result<MatRef<'_, f64>> {
        self.linearisation.jacobian.reduced()
    }

    /// What has been learned, for each mirror.
    pub fn corrections(&self) -> Vec<MirrorCorrection> {
        parameters::corrections(self.layout(), &self.learned, &self.values)
    }

    fn gains(&self) -> Vec<f64> {
        self.corrections().into_iter().flat_map(|mirror| mirror.gains).collect()
    }

    fn phases_rad(&self) -> Option<Vec<f64>> {
        let mut phases = None;
        for (parameter, value) in self.learned.iter().zip(&self.values) {
            if let Quantity::Phase(actuator) = parameter.quantity {
                phases.get_or_insert_with(|| vec![0.0; self.layout().actuators()])[actuator] = *value;
            }
        }
        phases
    }

    /// The heights that the actuators are believed to reach.
    fn heights(&self, command: &Command) -> Command {
        command.iter().zip(self.gains()).map(|(height, gain)| height * gain).collect()
    }

    /// How the field in one band changes as the mirrors go from `from` to each of `targets`.
    pub fn changes(&self, from: &Command, targets: &[&Command], band: usize) -> Vec<Vec<Complex64>> {
        let plain = &self.linearisation.jacobian;
        let (phases, mut start) = (self.phases_rad(), None);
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
            if let Some(phases) = &phases {
                let turned: Vec<f64> = step.iter().zip(phases).map(|(height, phase)| height * phase).collect();
                let extra = plain.apply_in_band(&turned, band);
                change.iter_mut().zip(extra).for_each(|(change, extra)| *change += Complex64::I * extra);
            }
            change
        };
        targets.iter().map(change).collect()
    }

    /// The derivative of a move's field with respect to each learned error, for some of the basis.
    pub fn learned_effect(&self, step: &Command, rows: Range<usize>) -> Result<Mat<f64>> {
        self.effect(&self.learned, step, rows, |_| 1.0)
    }

    /// The error in a move's field from one standard deviation of each error that is not learned.
    pub fn unlearned_effect(&self, step: &Command, rows: Range<usize>) -> Result<Mat<f64>> {
        self.effect(&self.unlearned, step, rows, |parameter| parameter.deviation)
    }

    fn effect(
        &self,
        parameters: &[Parameter],
        step: &Command,
        rows: Range<usize>,
        unit: fn(&Parameter) -> f64,
    ) -> Result<Mat<f64>> {
        let plain = self.plain_reduced()?.subrows(rows.start, rows.len());
        let turned = self.linearisation.turned.subrows(rows.start, rows.len());
        let heights = self.heights(step);
        let mut effect = Mat::zeros(rows.len(), parameters.len());
        for (index, parameter) in parameters.iter().enumerate() {
            let (target, unit) = (effect.subcols_mut(index, 1), unit(parameter));
            match parameter.quantity {
                Quantity::Gain(actuator) => {
                    linalg::add_scaled(target, unit * step[actuator], plain.subcols(actuator, 1))
                }
                Quantity::Phase(actuator) => {
                    linalg::add_scaled(target, unit * step[actuator], turned.subcols(actuator, 1))
                }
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
        let moved = self.learned.iter().zip(&self.values).zip(&self.linearisation.values);
        let mut moved = moved.map(|((parameter, new), old)| parameter.pitches_moved(self.layout(), new - old));
        if moved.any(|pitches| pitches > REREGISTER_PITCHES) {
            self.linearise(self.heights(command), self.values.clone())?;
        }
        self.apply_gains();
        Ok(())
    }

    /// Renews the Jacobian if the mirrors have moved far enough from where it was taken.
    pub fn follow(&mut self, command: &Command) -> Result<()> {
        let Some(limit_nm) = self.relinearise_nm else { return Ok(()) };
        let (heights, old) = (self.heights(command), &self.linearisation.heights_nm);
        if old.is_empty() || (&heights - old).rms_nm() > limit_nm {
            self.linearise(heights, self.values.clone())?;
            self.apply_gains();
        }
        Ok(())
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
        let turned = linalg::product(self.quarter_turn.as_ref(), jacobian.reduced()?);
        self.linearisation = Linearisation { is_first: false, heights_nm, values, jacobian, turned };
        Ok(())
    }

    /// Multiplies each column of the Jacobian by its actuator's gain + i phase.
    fn apply_gains(&mut self) {
        let (gains, phases, plain) = (self.gains(), self.phases_rad(), &self.linearisation.jacobian);
        if phases.is_none() && gains.iter().all(|&gain| gain == 1.0) {
            self.jacobian = Arc::clone(plain);
            return;
        }
        let (pixels, rows) = (self.layout().hole.len(), 2 * self.layout().samples());
        let mut values = plain.values().to_vec();
        for (actuator, column) in values.chunks_mut(rows).enumerate() {
            let factor = Complex64::new(gains[actuator], phases.as_ref().map_or(0.0, |phases| phases[actuator]));
            for band in column.chunks_mut(2 * pixels) {
                let (real, imaginary) = band.split_at_mut(pixels);
                for (re, im) in real.iter_mut().zip(imaginary) {
                    Complex64 { re: *re, im: *im } = factor * Complex64::new(*re, *im);
                }
            }
        }
        self.jacobian = Arc::new(Jacobian::new(self.layout(), values).with_basis(Arc::clone(&self.basis)));
    }

    pub fn save(&self) -> State {
        State::new()
            .with("learned", &*self.values)
            .with("linearised_at_nm", &*self.linearisation.heights_nm)
            .with("linearised_with", &*self.linearisation.values)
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
        self.apply_gains();
        Ok(())
    }
}

/// Uᵀ i U, band by band.
fn quarter_turn(basis: &Basis, layout: &Layout) -> Mat<f64> {
    let mut turn = Mat::zeros(basis.rank(), basis.rank());
    for band in 0..layout.bands.len() {
        let (real, imaginary) = basis.band_matrix(band).split_at_row(layout.hole.len());
        let range = basis.band_range(band);
        let mut block = turn.submatrix_mut(range.start, range.start, range.len(), range.len());
        linalg::add_product(block.as_mut(), 1.0, imaginary.transpose(), real);
        linalg::add_product(block, -1.0, real.transpose(), imaginary);
    }
    turn
}
