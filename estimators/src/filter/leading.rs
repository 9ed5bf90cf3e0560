//! The start of a run, while a fit of the instrument leads. `docs/filter.md` gives the equations.
//!
//! The estimate is the fitted model's own field. A fit has no honest variance for what it does not model, so that comes
//! from how far the model missed each frame before it had seen it.

use std::sync::Arc;

use darkhole_core::{
    Command, Context, Estimate, Estimator, FittedModel, Frame, Model, PreparedFit, Purpose, Readout, Result, Shot,
    State, step_light,
};
use serde::{Deserialize, Serialize};

use super::options::Options;

/// A hole has been dug before if it is this many times darker than the model's at its shape or at the flat, and is not
/// as many times brighter than the model's at its shape. Faint probes would then teach a fit little.
const DUG: f64 = 10.0;
/// Speckles have nulls, so a hole whose darkest pixel has this share of its light lies under a halo. The fit has no
/// parameter for that, and pairs are blind to it.
const HALO: f64 = 0.2;
/// N speckles have no pixel below a share s with a chance of about exp(−3 N s). With fewer than this, that would be over
/// one in a thousand, so the share rises.
const FEWEST_SPECKLES: f64 = 12.0;
/// A fit has failed if no step has brought the hole below this share of its first light.
const FAILED: f64 = 0.5;
/// It leads while each two steps darken the hole this many times. A pair and the filter do about as much, in less time.
const LEAST_FALL: f64 = 3.0;
/// And for no more frames than this, since it fits them all in each iteration.
const MOST_FRAMES: usize = 20;
/// The share of an innovation that is left as the field's variance: after the first frames, which show both of its
/// quadratures, and after later ones.
const UNSEEN_SHARES: (f64, f64) = (0.002, 0.2);
/// The factor on that for the filter, which loses little by too much doubt.
const HANDED_ON: f64 = 3.0;
/// The rms relative error of an actuator's field after the first frames, the share of it that each later frame leaves,
/// and its floor. With a lower floor the steps on a Lyot coronagraph outrun the fit.
const FIRST_MODEL_ERROR: f64 = 0.1;
const LEARNING: f64 = 0.8;
const LEAST_MODEL_ERROR: f64 = 0.03;
/// The share of `mirror_errors` that a fit leaves. Adaptation can raise that to more than the whole.
const ERRORS_LEFT: f64 = 0.25;

/// The filter's options, with the smaller errors of a model that has been fitted.
pub(super) fn narrowed(mut options: Options, context: &Context<'_>) -> Options {
    if context.is_fitted {
        let errors = &mut options.mirror_errors;
        let all = [
            &mut errors.actuator_gain,
            &mut errors.mirror_gain,
            &mut errors.aberration_rad,
            &mut errors.phase_rad,
            &mut errors.offset_pitches,
            &mut errors.rotation_deg,
        ];
        all.into_iter().for_each(|rms| *rms *= ERRORS_LEFT);
    }
    options
}

/// What the fit's predictions have shown.
#[derive(Serialize, Deserialize)]
struct Record {
    /// The control command, and the contrast of the field's error there.
    command: Command,
    variance: f64,
    model_error: f64,
    consistency: Option<f64>,
    /// The star's light before any step, and after each.
    lights: Vec<f64>,
    is_over: bool,
}

/// A [`Shot`] and its [`Readout`], as far as the fit uses them.
#[derive(Serialize, Deserialize)]
struct SavedFrame {
    band: usize,
    command: Command,
    exposure_s: f64,
    brightness: f64,
    counts: Vec<f64>,
    reads: f64,
}

pub(super) struct Leading {
    model: Arc<dyn Model>,
    frames: Vec<(Shot, Readout)>,
    memory: State,
    prepared: Option<PreparedFit>,
    record: Record,
}

impl Leading {
    pub const NAME: &str = "leading";

    /// One for a run's first iteration, unless its hole has been dug before. A fit has no covariance to give.
    pub fn if_it_suits(context: &Context<'_>) -> Result<Option<Self>> {
        let is_dug = || {
            let [here, flat] =
                [context.command, &Command::flat(context.command.len())].map(|at| light(context.model, at));
            DUG * context.contrast < here.max(flat) && context.contrast < DUG * here
        };
        let speckles = context.layout.hole_speckles();
        let has_halo =
            context.noise().unmodulated(0, 0) > HALO * (FEWEST_SPECKLES / speckles).max(1.0) * context.contrast;
        let is_wanted =
            context.iteration == 0 && context.prediction.is_none() && !context.needs_covariance && !has_halo;
        let Some(model) = context.model.fittable().filter(|_| is_wanted && !is_dug()) else { return Ok(None) };
        let record = Record {
            command: context.command.clone(),
            variance: context.contrast,
            model_error: FIRST_MODEL_ERROR,
            consistency: None,
            lights: Vec::new(),
            is_over: false,
        };
        Ok(Some(Self {
            model: model.with_parameters(model.parameters())?,
            frames: Vec::new(),
            memory: State::new(),
            prepared: None,
            record,
        }))
    }

    /// The loop has restored the model already.
    pub fn saved(state: &State, context: &Context<'_>) -> Result<Self> {
        let (record, layout) = (state.value::<Record>("record")?, context.layout);
        let frame = |saved: SavedFrame| {
            let sizes = [saved.command.len(), saved.counts.len()] == [layout.actuators(), layout.camera.pixels()];
            State::require("frames", sizes && saved.band < layout.bands.len())?;
            let mut readout = Readout::new(saved.counts);
            readout.reads = saved.reads;
            let mut shot = Shot::new(saved.band, Purpose::Single, Arc::new(saved.command), saved.exposure_s);
            shot.brightness = saved.brightness;
            Ok((shot, readout))
        };
        State::require("record", record.command.len() == layout.actuators())?;
        let frames = state.value::<Vec<SavedFrame>>("frames")?.into_iter().map(frame).collect::<Result<_>>()?;
        Ok(Self { model: Arc::clone(context.model), frames, memory: state.part("memory"), prepared: None, record })
    }

    pub fn is_over(&self) -> bool {
        self.record.is_over
    }

    /// Adds the leakage of any step since the last call.
    fn follow(&mut self, context: &Context<'_>) {
        let Record { command, variance, model_error, .. } = &mut self.record;
        if command != context.command {
            *variance += model_error.powi(2) * step_light(context, &(context.command - command));
            command.clone_from(context.command);
        }
    }

    /// Fits all the frames, and judges by the new ones how well the last fit had predicted them.
    fn refit(&mut self, context: &Context<'_>) -> Result<()> {
        let Some(model) = self.model.fittable() else { return Ok(()) };
        let (fit, record) = (model.fit(&self.frames, &mut self.memory, self.prepared.take())?, &mut self.record);
        self.model = model.with_parameters(&fit.parameters)?;
        if !record.lights.is_empty() {
            let ratio = *record.consistency.insert(fit.innovation / record.variance);
            record.model_error =
                (LEARNING * record.model_error * ratio.sqrt()).clamp(LEAST_MODEL_ERROR, Estimate::USUAL_MODEL_ERROR);
        }
        record.variance =
            fit.residual + if record.lights.is_empty() { UNSEEN_SHARES.0 } else { UNSEEN_SHARES.1 } * fit.innovation;
        record.lights.push(light(&self.model, context.command) + record.variance);
        Ok(())
    }

    /// Whether the last two steps have gained less than a pair and the filter would. With no probes the steps are all the
    /// diversity that the fit gets, so it has twice as many.
    fn has_stalled(&self, context: &Context<'_>) -> bool {
        let (lights, steps) = (&self.record.lights, if context.is_unprobed { 4 } else { 2 });
        let (earlier, last) = lights.split_at(lights.len().saturating_sub(steps));
        let least = |lights: &[f64]| lights.iter().copied().fold(f64::INFINITY, f64::min);
        least(last) > least(earlier) / LEAST_FALL
    }

    /// Leaves the filter the fitted model if its steps have borne it out, and otherwise the recipe's.
    fn end(&mut self, context: &Context<'_>) -> Result<()> {
        let Record { lights, variance, model_error, is_over, .. } = &mut self.record;
        let has_failed = lights.len() != 1 && lights.iter().all(|light| *light > FAILED * lights[0]);
        if let Some(model) = self.model.fittable().filter(|_| has_failed) {
            self.model = model.with_parameters(&State::new())?;
            (*variance, *model_error) = (context.contrast / HANDED_ON, Estimate::USUAL_MODEL_ERROR);
        }
        // What it took for stray light may be a field that it has wrong, which only pairs can tell.
        let unexplained = context.light - light(&self.model, context.command);
        (*variance, *is_over) = ((HANDED_ON * *variance).max(unexplained), true);
        Ok(())
    }

    /// Of all the fields of the model's mixture.
    fn estimate(&self, context: &Context<'_>, is_final: bool) -> Estimate {
        let Record { variance, model_error, consistency, .. } = &self.record;
        let field = all_light(&self.model).field(context.command);
        // Of a mixture's fields the first has the error, and each is scaled by the root of their number.
        let (pixels, fields) = (context.layout.hole_pixels(), field.len() / context.layout.samples());
        let of_sample =
            |sample: usize| if (sample / pixels).is_multiple_of(fields) { variance * fields as f64 } else { 0.0 };
        let mut estimate = Estimate::new(Vec::new(), (0..field.len()).map(of_sample).collect());
        (estimate.field, estimate.fits_jointly, estimate.learns_actuators) = (field, true, true);
        (estimate.model_error, estimate.consistency) = (Some(*model_error), *consistency);
        estimate.fitted = Some(FittedModel::new(Arc::clone(&self.model), self.frames.len(), is_final));
        estimate
    }
}

impl Estimator for Leading {
    /// An error is left for the fit to meet.
    fn prepare(&mut self, _: &Context<'_>, shots: &[Shot]) -> Result<()> {
        let model = self.model.fittable().filter(|_| !self.memory.is_empty());
        self.prepared = model.and_then(|model| model.prepare_fit(&self.frames, shots, &self.memory).ok());
        Ok(())
    }

    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        self.follow(context);
        if !frames.is_empty() {
            self.frames.extend(frames.iter().map(|frame| (frame.shot.clone(), frame.readout.clone())));
            let outcome = self.refit(context);
            if let Err(error) = &outcome {
                context.warn(format!("the instrument is fitted no further: {}", error.message()));
            }
            if outcome.is_err() || self.has_stalled(context) || self.frames.len() >= MOST_FRAMES {
                self.end(context)?;
            }
        }
        Ok(self.estimate(context, false))
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.follow(context);
        Ok(Some(self.estimate(context, self.record.is_over)))
    }

    fn contrast_at(&mut self, _: &Context<'_>, command: &Command) -> Option<f64> {
        Some(light(&self.model, command))
    }

    fn save(&self) -> State {
        let saved = |(shot, readout): &(Shot, Readout)| SavedFrame {
            band: shot.band,
            command: (*shot.command).clone(),
            exposure_s: shot.exposure_s,
            brightness: shot.brightness,
            counts: readout.counts.clone(),
            reads: readout.reads,
        };
        let frames: Vec<SavedFrame> = self.frames.iter().map(saved).collect();
        State::new()
            .with_value("record", &self.record)
            .with_value("frames", &frames)
            .with_part("memory", self.memory.clone())
    }
}

fn all_light(model: &Arc<dyn Model>) -> Arc<dyn Model> {
    model.mixture().unwrap_or_else(|| Arc::clone(model))
}

/// The mean contrast that the model has at a command.
fn light(model: &Arc<dyn Model>, command: &Command) -> f64 {
    let model = all_light(model);
    model.layout().contrast(&model.field(command))
}
