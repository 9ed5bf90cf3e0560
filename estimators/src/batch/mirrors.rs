//! The Jacobian that `Batch` renews, and what the steps show of its errors.
//!
//! A mirror that lies δ from its place in the model has its field multiplied by exp(−2πi ξ·δ). For the mirror
//! that probes, the estimate turns by the same phase and nothing is lost. Any other then pushes the wrong way: at
//! 8 λ/D on 24 actuators, half a pitch is a radian. So offsets are fitted relative to the probing mirror.
//!
//! The beam's smooth phase errors do the same to each part of a mirror, relative to the place that probes.

use std::f64::consts::TAU;
use std::sync::Arc;

use darkhole_core::{Command, Complex64, Context, Estimate, Jacobian, Layout, MirrorCorrection, Model, Result, State};
use darkhole_linalg::{self as linalg, Cholesky, Parallel};
use serde::{Deserialize, Serialize};

use crate::pixel::along;
use crate::ripples::Ripple;

/// The prior rms of a mirror's offset along each axis: that of one aligned by eye.
const PRIOR_PITCHES: f64 = 0.3;
/// The prior rms of the beam's smooth phase, as the filters have it, and its highest frequency in cycles across the pupil.
const PRIOR_RAD: f64 = 0.25;
const HIGHEST_RIPPLE_CYCLES: f64 = 2.6;
/// A change of the fit by this share of its prior renews the Jacobian.
const NOTICEABLE: f64 = 0.1;
/// The gain ratio that a step should reach: its achieved fall in contrast over the predicted one. More regularises
/// harder, which is slower on a well-modelled bench and safer on a flawed one.
const TARGET_GAIN_RATIO: f64 = 0.6;
/// The range of the model's error: from that of a calibrated mirror to that of no model at all.
const MODEL_ERRORS: (f64, f64) = (0.1, 1.0);

/// The model and its Jacobian at one shape of the mirrors.
pub(super) struct Linearisation {
    pub model: Arc<dyn Model>,
    pub jacobian: Arc<Jacobian>,
    command: Command,
    /// The Jacobian without the beam's phase.
    plain: Arc<Jacobian>,
    /// The errors that it has, in units of their priors: the offsets along x and y for each mirror, and then the
    /// coefficients of [`phase_shapes`].
    applied: Vec<f64>,
    /// Whether it is the loop's first Jacobian.
    is_first: bool,
}

impl Linearisation {
    fn new(command: Command, applied: Vec<f64>, is_first: bool, context: &Context<'_>) -> Result<Self> {
        let model = match corrections(&applied, context) {
            Some(corrections) => context.model.corrected(&corrections)?,
            None => Arc::clone(context.model),
        };
        let plain = if is_first { Arc::clone(context.first_jacobian) } else { Arc::new(model.jacobian(&command)) };
        let mut linearisation = Self { model, jacobian: Arc::clone(&plain), plain, command, applied, is_first };
        linearisation.turn(context.layout);
        Ok(linearisation)
    }

    /// Gives the Jacobian the beam's phase.
    fn turn(&mut self, layout: &Layout) {
        let (coefficients, mut phases) = (&self.applied[2 * layout.mirrors.len()..], vec![0.0; layout.actuators()]);
        if coefficients.iter().any(|&coefficient| coefficient != 0.0) {
            for (coefficient, shape) in coefficients.iter().zip(phase_shapes(layout)) {
                phases.iter_mut().zip(shape).for_each(|(phase, shape)| *phase += coefficient * shape);
            }
            self.jacobian = Arc::new(self.plain.scaled(&phases.into_iter().map(Complex64::cis).collect::<Vec<_>>()));
        }
    }
}

pub(super) struct Mirrors {
    pub linearisation: Linearisation,
    /// The fit's normal equations without the prior: the matrix row by row, and the right side.
    information: Vec<f64>,
    evidence: Vec<f64>,
    /// As [`Estimate::model_error`].
    pub model_error: f64,
    /// The measured and the estimated light at the last update.
    last: (f64, f64),
}

/// [`Mirrors`] without the Jacobian, which is computed again.
#[derive(Serialize, Deserialize)]
struct Saved {
    linearised_at_nm: Command,
    applied: Vec<f64>,
    is_first: bool,
    information: Vec<f64>,
    evidence: Vec<f64>,
    model_error: f64,
    last: (f64, f64),
}

impl Mirrors {
    pub fn new(context: &Context<'_>) -> Result<Self> {
        let size = unknowns(context.layout);
        let linearisation =
            Linearisation::new(context.command.clone(), vec![0.0; size], context.iteration == 0, context)?;
        Ok(Self {
            linearisation,
            information: vec![0.0; size * size],
            evidence: vec![0.0; size],
            model_error: Estimate::USUAL_MODEL_ERROR,
            last: (0.0, 0.0),
        })
    }

    pub fn corrections(&self, context: &Context<'_>) -> Option<Vec<MirrorCorrection>> {
        corrections(&self.linearisation.applied, context)
    }

    /// Takes in the light that is now in the hole, the light of the field that was estimated in it, and the
    /// light that the last step was predicted to leave.
    ///
    /// As in the Levenberg–Marquardt method, a low gain ratio raises the regularisation and a high one lowers it. The
    /// automatic controllers follow through the model's error.
    pub fn judge(&mut self, light: f64, estimated: f64, predicted: Option<f64>) {
        let (last_light, last_estimated) = std::mem::replace(&mut self.last, (light, estimated));
        let predicted_fall = last_estimated - predicted.unwrap_or(f64::NAN);
        let gain_ratio = (last_light - light) / predicted_fall;
        if predicted_fall > 0.0 && gain_ratio.is_finite() {
            let error = self.model_error * 4_f64.powf(TARGET_GAIN_RATIO - gain_ratio.clamp(0.0, 1.0));
            self.model_error = error.clamp(MODEL_ERRORS.0, MODEL_ERRORS.1);
        }
    }

    /// Fits the offsets and the beam's phase to `missed`, the field that was found after `step` less the one predicted. `probe`
    /// shows which mirrors probed.
    pub fn register(&mut self, step: &Command, missed: &[Complex64], probe: &Command, context: &Context<'_>) {
        let (layout, mut columns) = (context.layout, Vec::<Vec<Complex64>>::new());
        for (number, mirror) in layout.mirrors.iter().enumerate() {
            let (own, mut alone) = (layout.mirror_range(number), Command::flat(step.len()));
            alone[own.clone()].copy_from_slice(&step[own.clone()]);
            let field = self.linearisation.jacobian.apply(&alone);
            let is_probing = probe[own].iter().any(|height| height.abs() > probe.peak_nm() / 2.0);
            let reach = if is_probing { 0.0 } else { PRIOR_PITCHES * mirror.pitch() };
            for axis in 0..2 {
                let frequencies = (0..layout.bands.len()).flat_map(|band| layout.frequencies(band));
                let cycles = frequencies.map(|frequency| <[f64; 2]>::from(frequency)[axis]);
                columns.push(
                    cycles.zip(&field).map(|(cycles, field)| -Complex64::I * TAU * cycles * reach * field).collect(),
                );
            }
        }
        let turned = |shape: &Vec<f64>| {
            let field = self
                .linearisation
                .jacobian
                .apply(&step.iter().zip(shape).map(|(nm, rad)| nm * rad).collect::<Command>());
            field.into_iter().map(|field| Complex64::I * field).collect()
        };
        columns.extend(phase_shapes(layout).iter().map_in_parallel(turned));
        // Errors of the field are independent only from speckle to speckle.
        let speckles = layout.hole.len() as f64 / layout.camera.pixels_per_lambda_d.powi(2);
        let weight = speckles / layout.contrast(missed);
        let shares = layout.weights();
        let overlap = |first: &[Complex64], second: &[Complex64]| {
            weight
                * first
                    .iter()
                    .zip(second)
                    .zip(&shares)
                    .map(|((&first, &second), share)| share * along(first, second))
                    .sum::<f64>()
        };
        if !weight.is_finite() {
            return;
        }
        let rows = self.information.chunks_mut(columns.len()).zip(&mut self.evidence);
        for ((information, evidence), row) in rows.zip(&columns) {
            *evidence += overlap(row, missed);
            for ((information, column), applied) in
                information.iter_mut().zip(&columns).zip(&self.linearisation.applied)
            {
                let new = overlap(row, column);
                *information += new;
                *evidence += new * applied;
            }
        }
    }

    /// Renews the Jacobian if the mirrors have moved by `limit_nm` rms, or the fit has changed.
    pub fn follow(&mut self, limit_nm: f64, context: &Context<'_>) -> Result<()> {
        let (size, mut matrix) = (self.evidence.len(), self.information.clone());
        matrix.iter_mut().step_by(size + 1).for_each(|diagonal| *diagonal += 1.0);
        let fitted = Cholesky::new(linalg::matrix(&matrix, size))?.solve(&self.evidence);
        let Linearisation { command, applied, .. } = &self.linearisation;
        let offsets = 2 * context.layout.mirrors.len();
        let has_moved =
            fitted.iter().zip(&applied[..offsets]).any(|(fitted, applied)| (fitted - applied).abs() > NOTICEABLE);
        if has_moved || (context.command - command).rms_nm() > limit_nm {
            self.linearisation = Linearisation::new(context.command.clone(), fitted, false, context)?;
        } else {
            self.linearisation.applied[offsets..].copy_from_slice(&fitted[offsets..]);
            self.linearisation.turn(context.layout);
        }
        Ok(())
    }

    pub fn save(&self) -> State {
        State::of(&Saved {
            linearised_at_nm: self.linearisation.command.clone(),
            applied: self.linearisation.applied.clone(),
            is_first: self.linearisation.is_first,
            information: self.information.clone(),
            evidence: self.evidence.clone(),
            model_error: self.model_error,
            last: self.last,
        })
    }

    pub fn restored(state: &State, context: &Context<'_>) -> Result<Self> {
        state.iter().try_for_each(|(name, list)| State::require(name, list.iter().all(|value| value.is_finite())))?;
        let Saved { linearised_at_nm, applied, is_first, information, evidence, model_error, last } = state.read()?;
        let size = unknowns(context.layout);
        State::require("linearised_at_nm", linearised_at_nm.len() == context.command.len())?;
        State::require("information", [applied.len(), evidence.len(), information.len()] == [size, size, size * size])?;
        let linearisation = Linearisation::new(linearised_at_nm, applied, is_first, context)?;
        Ok(Self { linearisation, information, evidence, model_error, last })
    }
}

fn unknowns(layout: &Layout) -> usize {
    2 * layout.mirrors.len() + 1 + Ripple::up_to(HIGHEST_RIPPLE_CYCLES).len()
}

/// The phase at each actuator for one unit of each coefficient: that where the probes lie, and then each ripple.
fn phase_shapes(layout: &Layout) -> Vec<Vec<f64>> {
    let scaled =
        |ripple: Ripple| ripple.at_actuators(layout).iter().map(|shape| PRIOR_RAD * ripple.deviation * shape).collect();
    std::iter::once(vec![PRIOR_RAD; layout.actuators()])
        .chain(Ripple::up_to(HIGHEST_RIPPLE_CYCLES).into_iter().map(scaled))
        .collect()
}

fn corrections(numbers: &[f64], context: &Context<'_>) -> Option<Vec<MirrorCorrection>> {
    let mirrors = context.layout.mirrors.iter().zip(numbers.chunks(2)).map(|(mirror, numbers)| {
        // Beyond three priors the fit has gone astray, as it does when the model is of another instrument.
        let [x, y] = std::array::from_fn(|index| PRIOR_PITCHES * numbers[index].clamp(-3.0, 3.0));
        let mut correction = MirrorCorrection::none(mirror.actuators());
        correction.offset_pitches = (x, y);
        correction
    });
    numbers[..2 * context.layout.mirrors.len()].iter().any(|&number| number != 0.0).then(|| mirrors.collect())
}
