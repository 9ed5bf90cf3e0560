//! Saving a loop between iterations, and continuing it number for number.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Learned, Ledger, Limits, Loop, Pointing, Record, Safety, Stage, Task, without_panic};
use crate::measurement::{Screen, pixels};
use crate::{
    Command, Complex64, Error, Estimate, Frame, Incoherent, Layout, Purpose, Readout, Result, SensorReading, Setup,
    Shot, State,
};

/// What the loop itself counts and knows. Its parts and plugins are saved beside it, each under its name.
#[derive(Serialize, Deserialize)]
struct Saved {
    record: Record,
    stage_start: (usize, usize),
    misfit_iterations: [usize; 3],
    unproven_iterations: usize,
    inherited: Learned,
    #[serde(default)]
    is_fitting: bool,
    first_command_nm: Command,
    command_nm: Command,
    last_step_nm: Option<Command>,
    contrast: f64,
    glare: f64,
    full_counts: f64,
    unmodulated: Vec<f64>,
    prediction: Option<SavedEstimate>,
}

impl Loop {
    /// The state of the loop and of all its plugins. It is a checkpoint between iterations, not
    /// after an error.
    pub fn save(&self) -> State {
        let known = &self.known;
        let mut state = State::of(&Saved {
            record: self.record.clone(),
            stage_start: self.stage_start,
            misfit_iterations: self.misfit_iterations,
            unproven_iterations: self.unproven_iterations,
            inherited: known.inherited.clone(),
            is_fitting: known.is_fitting,
            first_command_nm: known.first_command.clone(),
            command_nm: known.command.clone(),
            last_step_nm: known.last_step.clone(),
            contrast: known.contrast,
            glare: known.metering.glare,
            full_counts: known.metering.full_counts,
            unmodulated: known.unmodulated.clone(),
            prediction: known.prediction.as_ref().map(SavedEstimate::of),
        });
        for frame in &self.waiting {
            state = state.with_value(&format!("waiting.{}", frame.shot.band), &SavedFrame::of(frame));
        }
        state
            .with_value("clock", &self.clock)
            .with_value("pointing", &self.pointing)
            .with_value("screen", &self.screen)
            .with_value("watch", &self.watch)
            .with_value("ledger", &self.ledger)
            .with_part("fit", known.parameters())
            .with_part("probes", self.parts.probes.save())
            .with_part("estimator", self.parts.estimator.save())
            .with_part("controller", self.parts.controller.save())
            .with_part("backend", self.backend_state.clone())
    }

    /// Continues from what [`Loop::save`] gave, with the same stages. The other arguments are those of [`Loop::new`].
    pub fn resume(
        setup: &Setup,
        stages: Vec<Stage>,
        state: &State,
        limits: Limits<'_>,
        recorded_iterations: Option<usize>,
    ) -> Result<Self> {
        let (saved, layout) = (state.read::<Saved>()?, setup.model.layout());
        saved.check(stages.len(), layout)?;
        without_panic(|| {
            let (first, mut learned) = (&saved.first_command_nm, saved.inherited.clone());
            (learned.fit, learned.is_fitting) = (state.part("fit"), saved.is_fitting);
            let mut run = Self::new(setup, stages, first, learned, limits, recorded_iterations)?;
            run.task = Task::Plan;
            let later = run.later.split_off(saved.record.stage);
            std::mem::replace(&mut run.later, later).into_iter().try_for_each(|stage| run.enter(stage))?;
            // The limits may be tighter than they were.
            run.known.command = match run.recorded_iterations {
                Some(_) => saved.command_nm.clone(),
                None => limits.realise(&saved.command_nm)?,
            };
            run.restore(saved, state, layout).map(|()| run)
        })
    }

    /// Starts the plugins afresh, as a back-off does, and says whether they then are as new.
    pub(crate) fn forgets(&mut self) -> Result<bool> {
        self.known.prediction = None;
        self.parts.start_afresh(&self.known.context(self.record.iteration))?;
        Ok(self.parts.are_unused())
    }

    fn restore(&mut self, saved: Saved, state: &State, layout: &Layout) -> Result<()> {
        (self.record, self.stage_start) = (saved.record, saved.stage_start);
        (self.misfit_iterations, self.unproven_iterations) = (saved.misfit_iterations, saved.unproven_iterations);
        self.clock.restore(state.value("clock")?, &self.known.command)?;
        self.pointing = state.value::<Option<_>>("pointing")?.unwrap_or(Pointing::FIRST);
        self.pointing.check()?;
        self.watch = state.value("watch")?;
        self.watch.check(layout)?;
        // These two only sum up past frames, so the run can go on without them.
        self.screen = state.value::<Option<_>>("screen")?.unwrap_or_else(|| Screen::new(layout));
        self.screen.check(layout)?;
        self.ledger = state.value::<Option<_>>("ledger")?.unwrap_or_else(|| Ledger::new(layout));
        self.ledger.check(layout)?;

        let known = &mut self.known;
        (known.last_step, known.contrast, known.unmodulated) = (saved.last_step_nm, saved.contrast, saved.unmodulated);
        (known.metering.glare, known.metering.full_counts) = (saved.glare, saved.full_counts);
        (known.light, known.flux) = (self.watch.present.level, self.screen.flux() * self.pointing.brightness);
        if let Some(prediction) = saved.prediction {
            known.accept(prediction.into_estimate(layout)?)?;
        }
        for band in 0..layout.bands.len() {
            if let Some(frame) = state.value::<Option<SavedFrame>>(&format!("waiting.{band}"))? {
                let command = Arc::new(known.command.clone());
                let shot = self.pointing.shot(band, Purpose::Unprobed, command, frame.exposure_s);
                self.waiting.push(frame.into_frame(shot, layout, &self.parts.safety)?);
            }
        }
        self.record_measurement();

        let context = self.known.context(self.record.iteration);
        self.parts.probes.restore(&context, &state.part("probes"))?;
        self.parts.estimator.restore(&context, &state.part("estimator"))?;
        self.parts.controller.restore(&context, &state.part("controller"))?;
        self.backend_state = state.part("backend");
        self.refresh_prediction()
    }
}

impl Saved {
    fn check(&self, stages: usize, layout: &Layout) -> Result<()> {
        let (record, (first_iteration, first_frame)) = (&self.record, self.stage_start);
        if record.stage >= stages || first_iteration > record.iteration || first_frame > record.frames {
            return Err(Error::input("the checkpoint does not fit the recipe's stages"));
        }
        check_list("first_command_nm", &self.first_command_nm, layout.actuators())?;
        check_list("command_nm", &self.command_nm, layout.actuators())?;
        self.last_step_nm.iter().try_for_each(|step| check_list("last_step_nm", step, layout.actuators()))?;
        check_list("unmodulated", &self.unmodulated, layout.samples())?;
        check_positive("contrast", self.contrast)?;
        check_positive("glare", self.glare)?;
        self.inherited.check(layout)
    }
}

/// An [`Estimate`] without its large parts, which an estimator that has them gives again when asked to predict.
#[derive(Serialize, Deserialize)]
struct SavedEstimate {
    field: Vec<Complex64>,
    variance: Vec<f64>,
    /// Its contrast and variance.
    incoherent: Option<[Vec<f64>; 2]>,
    corrections: Learned,
    model_error: Option<f64>,
    consistency: Option<f64>,
}

impl SavedEstimate {
    fn of(estimate: &Estimate) -> Self {
        Self {
            field: estimate.field.clone(),
            variance: estimate.variance.clone(),
            incoherent: estimate.incoherent.clone().map(|light| [light.contrast, light.variance]),
            corrections: Learned::default().then(estimate.corrections.as_deref()),
            model_error: estimate.model_error,
            consistency: estimate.consistency,
        }
    }

    fn into_estimate(self, layout: &Layout) -> Result<Estimate> {
        let mut lengths = self.incoherent.iter().flatten().map(Vec::len).chain([self.field.len(), self.variance.len()]);
        State::require("prediction", lengths.all(|length| length == layout.samples()))?;
        self.corrections.check(layout)?;
        Ok(Estimate {
            incoherent: self.incoherent.map(|[contrast, variance]| Incoherent::new(contrast, variance)),
            corrections: self.corrections.corrections().map(<[_]>::to_vec),
            model_error: self.model_error,
            consistency: self.consistency,
            ..Estimate::new(self.field, self.variance)
        })
    }
}

/// An unprobed [`Frame`] about the control command.
#[derive(Serialize, Deserialize)]
struct SavedFrame {
    exposure_s: f64,
    overhead_s: f64,
    counts: Vec<f64>,
    reads: f64,
    sensor: Option<SensorReading>,
    contrast: Vec<f64>,
    variance: Vec<f64>,
    flux: f64,
    #[serde(default)]
    flicker: f64,
    full_counts: f64,
}

impl SavedFrame {
    fn of(frame: &Frame) -> Self {
        let Frame {
            shot,
            readout: Readout { counts, reads, sensor },
            contrast,
            variance,
            flux,
            flicker,
            full_counts,
            ..
        } = frame.clone();
        let Shot { exposure_s, overhead_s, .. } = shot;
        Self { exposure_s, overhead_s, counts, reads, sensor, contrast, variance, flux, flicker, full_counts }
    }

    fn into_frame(self, shot: Shot, layout: &Layout, safety: &Safety) -> Result<Frame> {
        let Self { exposure_s, overhead_s, counts, reads, sensor, contrast, variance, flux, flicker, full_counts } =
            self;
        let fits = counts.len() == layout.camera.pixels() && [contrast.len(), variance.len()] == [layout.hole.len(); 2];
        State::require("waiting", fits && overhead_s.is_finite())?;
        check_positive("exposure_s", exposure_s)?;
        let sensor = sensor.map(|sensor| SensorReading::new(sensor.modes_nm, sensor.covariance_nm2)).transpose()?;
        let mut frame = Frame::new(layout, Shot { overhead_s, ..shot }, Readout { counts, reads, sensor })?;
        pixels::mark(&mut frame, full_counts, layout, safety);
        Ok(Frame { contrast, variance, flux, flicker, ..frame })
    }
}

/// Refuses a list that was read, unless it is finite and has this length.
pub(super) fn check_list(name: &str, values: &[f64], length: usize) -> Result<()> {
    State::require(name, values.len() == length && values.iter().all(|value| value.is_finite()))
}

fn check_positive(name: &str, number: f64) -> Result<()> {
    State::require(name, number.is_finite() && number > 0.0)
}
