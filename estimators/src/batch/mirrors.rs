//! The Jacobian that `Batch` renews, and what the steps show of its errors.
//!
//! A mirror that lies δ from its place in the model has its field multiplied by exp(−2πi ξ·δ). For the mirror
//! that probes, the estimate turns by the same phase and nothing is lost. Any other then pushes the wrong way: at
//! 8 λ/D on 24 actuators, half a pitch is a radian. So offsets are fitted relative to the probing mirror.

use std::f64::consts::TAU;
use std::sync::Arc;

use darkhole_core::{Command, Complex64, Context, Error, Estimate, Jacobian, MirrorCorrection, Model, Result, State};
use darkhole_linalg::{self as linalg, Cholesky};

/// The prior rms of a mirror's offset along each axis: that of one aligned by eye.
const PRIOR_PITCHES: f64 = 0.3;
/// A change of the fit by this share of its prior renews the Jacobian.
const NOTICEABLE: f64 = 0.1;
/// The share of its predicted gain that a step should achieve. At 0.4, flawed vortex and Lyot benches ended up to
/// three times brighter.
const KEPT_PROMISE: f64 = 0.6;
/// From that of a calibrated mirror to that of no model at all.
const MODEL_ERRORS: (f64, f64) = (0.1, 1.0);

/// The model and its Jacobian at one shape of the mirrors.
pub(super) struct Linearisation {
    pub model: Arc<dyn Model>,
    pub jacobian: Arc<Jacobian>,
    command: Command,
    /// The offsets that the model has, along x and y for each mirror, in units of their prior.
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
        let jacobian = if is_first { Arc::clone(context.first_jacobian) } else { Arc::new(model.jacobian(&command)) };
        Ok(Self { model, jacobian, command, applied, is_first })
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

impl Mirrors {
    pub fn new(context: &Context<'_>) -> Result<Self> {
        let size = 2 * context.layout.mirrors.len();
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
    /// As in Levenberg and Marquardt's method, steps that keep too little of their promise are regularised more, and
    /// others less. The automatic controllers do that by the model's error.
    pub fn judge(&mut self, light: f64, estimated: f64, predicted: Option<f64>) {
        let (last_light, last_estimated) = std::mem::replace(&mut self.last, (light, estimated));
        let promised = last_estimated - predicted.unwrap_or(f64::NAN);
        let kept = (last_light - light) / promised;
        if promised > 0.0 && kept.is_finite() {
            let error = self.model_error * 4_f64.powf(KEPT_PROMISE - kept.clamp(0.0, 1.0));
            self.model_error = error.clamp(MODEL_ERRORS.0, MODEL_ERRORS.1);
        }
    }

    /// Fits the offsets to `missed`, the field that was found after `step` less the one predicted. `probe`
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
        // Errors of the field are independent only from speckle to speckle.
        let speckles = layout.hole.len() as f64 / layout.camera.pixels_per_lambda_d.powi(2);
        let weight = speckles / layout.contrast(missed);
        let overlap = |first: &[Complex64], second: &[Complex64]| {
            weight * layout.mean(first.iter().zip(second).map(|(first, second)| (first.conj() * second).re))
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
        let has_changed = fitted.iter().zip(applied).any(|(fitted, applied)| (fitted - applied).abs() > NOTICEABLE);
        if has_changed || (context.command - command).rms_nm() > limit_nm {
            self.linearisation = Linearisation::new(context.command.clone(), fitted, false, context)?;
        }
        Ok(())
    }

    pub fn save(&self) -> State {
        State::new()
            .with("linearised_at_nm", &*self.linearisation.command)
            .with("applied", &*self.linearisation.applied)
            .with_count("is_first", usize::from(self.linearisation.is_first))
            .with("information", &*self.information)
            .with("figures", [self.model_error, self.last.0, self.last.1])
            .with("evidence", &*self.evidence)
    }

    pub fn restored(state: &State, context: &Context<'_>) -> Result<Self> {
        let list = |name: &str, length: usize| {
            let values = state.values(name, length)?;
            let damaged = || Error::input(format!("the saved state's `{name}` is damaged"));
            let is_finite = values.iter().all(|value| value.is_finite());
            is_finite.then(|| values.to_vec()).ok_or_else(|| damaged().advise("start a new run from the last command"))
        };
        let (size, is_first) = (2 * context.layout.mirrors.len(), state.count("is_first")? == 1);
        let figures = list("figures", 3)?;
        let command = list("linearised_at_nm", context.command.len())?.into();
        Ok(Self {
            linearisation: Linearisation::new(command, list("applied", size)?, is_first, context)?,
            information: list("information", size * size)?,
            model_error: figures[0],
            last: (figures[1], figures[2]),
            evidence: list("evidence", size)?,
        })
    }
}

fn corrections(numbers: &[f64], context: &Context<'_>) -> Option<Vec<MirrorCorrection>> {
    let mirrors = context.layout.mirrors.iter().zip(numbers.chunks(2)).map(|(mirror, numbers)| {
        // Beyond three priors the fit has gone astray, as it does when the model is of another instrument.
        let [x, y] = std::array::from_fn(|index| PRIOR_PITCHES * numbers[index].clamp(-3.0, 3.0));
        let mut correction = MirrorCorrection::none(mirror.actuators());
        correction.offset_pitches = (x, y);
        correction
    });
    numbers.iter().any(|&number| number != 0.0).then(|| mirrors.collect())
}
