//! Saving a loop between iterations, and continuing it number for number.

use std::sync::Arc;

use super::migration::migrated;
use super::{Learned, Ledger, Loop, Record, Safety, Stage, Watch, without_panic};
use crate::measurement::{Screen, pixels};
use crate::{
    Backend, Command, Error, Estimate, Frame, Incoherent, Layout, Purpose, Readout, Result, SensorReading, Setup, Shot,
    State,
};

const MISFITS: [&str; 3] = ["overconfident_iterations", "large_r_iterations", "large_q_iterations"];
/// The figures of a record that every checkpoint has.
const FIRST_FIGURES: usize = 4;

impl Loop {
    /// The state of the loop and of all its plugins. It is a checkpoint between iterations, not
    /// after an error.
    pub fn save(&self) -> State {
        let known = &self.known;
        let mut state = save_record(&self.record)
            .with_count("stage_start_iteration", self.stage_start.0)
            .with_count("stage_start_frames", self.stage_start.1)
            .with_count("unproven_iterations", self.unproven_iterations)
            .with("inherited", known.inherited.to_numbers())
            .with("first_command_nm", &*known.first_command)
            .with("command_nm", &*known.command)
            .with("contrast", [known.contrast])
            .with("glare", [known.metering.glare])
            .with("full_counts", [known.metering.full_counts])
            .with("unmodulated", &*known.unmodulated)
            .with_part("prediction", known.prediction.as_ref().map(save_estimate).unwrap_or_default())
            .with_part("clock", self.bench.clock.save())
            .with_part("watch", self.watch.save())
            .with_part("screen", self.bench.screen.save())
            .with_part("ledger", self.ledger.save())
            .with_part("probes", self.parts.probes.save())
            .with_part("estimator", self.parts.estimator.save())
            .with_part("controller", self.parts.controller.save())
            .with_part("backend", self.bench.rig.save());
        for (name, iterations) in MISFITS.into_iter().zip(self.misfit_iterations) {
            state = state.with_count(name, iterations);
        }
        if let Some(step) = &known.last_step {
            state = state.with("last_step_nm", &**step);
        }
        for frame in &self.waiting {
            state = state.with_part(&format!("waiting.{}", frame.shot.band), save_frame(frame));
        }
        state
    }

    /// Opens the backend and continues from what [`Loop::save`] gave, with the same stages. The
    /// mirrors do not move unless all of the state can be restored.
    pub fn resume(setup: &Setup, backend: Box<dyn Backend>, stages: Vec<Stage>, state: &State) -> Result<Self> {
        let layout = setup.model.layout();
        let state = &migrated(state, layout)?;
        let command = |name: &str| finite(state, name, layout.actuators()).map(Command::from);
        let record = restore_record(state)?;
        let stage_start = (state.count("stage_start_iteration")?, state.count("stage_start_frames")?);
        if record.stage >= stages.len() || stage_start.0 > record.iteration || stage_start.1 > record.frames {
            return Err(Error::input("the checkpoint does not fit the recipe's stages"));
        }
        let (first_command, last_command) = (command("first_command_nm")?, command("command_nm")?);
        let inherited = Learned::from_numbers(state.get("inherited").unwrap_or_default(), layout)?;

        without_panic(|| {
            let mut run = Self::open(setup, backend, stages, &first_command, inherited)?;
            let later = run.later.split_off(record.stage);
            std::mem::replace(&mut run.later, later).into_iter().for_each(|stage| run.enter(stage));
            (run.record, run.stage_start) = (record, stage_start);
            // The limits may be tighter than they were.
            run.known.command =
                if run.recorded_iterations.is_some() { last_command } else { run.bench.rig.realise(&last_command)? };
            run.known.last_step = state.get("last_step_nm").map(|_| command("last_step_nm")).transpose()?;
            run.restore(state, layout)?;
            run.bench.rig.set_mirrors(&run.known.command)?;
            run.true_field = run.bench.rig.backend().true_field();
            Ok(run)
        })
    }

    /// Starts the plugins afresh, as a back-off does, and says whether they then are as new.
    pub(crate) fn forgets(&mut self) -> Result<bool> {
        self.known.prediction = None;
        self.parts.start_afresh(&self.known.context(self.record.iteration))?;
        Ok(self.parts.are_unused())
    }

    fn restore(&mut self, state: &State, layout: &Layout) -> Result<()> {
        for (iterations, name) in self.misfit_iterations.iter_mut().zip(MISFITS) {
            *iterations = count_or_zero(state, name)?;
        }
        self.unproven_iterations = count_or_zero(state, "unproven_iterations")?;
        self.known.metering.glare = positive(state, "glare")?;
        self.known.metering.full_counts = state.number("full_counts").unwrap_or(f64::INFINITY);
        if state.get("unmodulated").is_some() {
            self.known.unmodulated = finite(state, "unmodulated", layout.samples())?;
        }
        self.bench.clock.restore(&state.part("clock"), &self.known.command)?;
        self.watch = Watch::restored(&state.part("watch"), layout)?;
        self.bench.screen = Screen::restored(&state.part("screen"), layout)?;
        self.ledger = Ledger::restored(&state.part("ledger"), layout)?;
        self.known.contrast = positive(state, "contrast")?;
        (self.known.light, self.known.flux) = (self.watch.present.level, self.bench.screen.flux());
        let prediction = state.part("prediction");
        if !prediction.is_empty() {
            self.known.accept(restore_estimate(&prediction, layout)?)?;
        }
        for band in 0..layout.bands.len() {
            let frame = state.part(&format!("waiting.{band}"));
            if !frame.is_empty() {
                self.waiting.push(restore_frame(&frame, layout, band, &self.known.command, &self.parts.safety)?);
            }
        }
        self.record_measurement();

        let context = self.known.context(self.record.iteration);
        self.parts.probes.restore(&context, &state.part("probes"))?;
        self.parts.estimator.restore(&context, &state.part("estimator"))?;
        self.parts.controller.restore(&context, &state.part("controller"))?;
        self.bench.rig.backend().restore(&state.part("backend"))?;
        self.refresh_prediction()
    }
}

fn save_record(record: &Record) -> State {
    let mut copy = record.clone();
    State::new()
        .with_count("iteration", record.iteration)
        .with_count("stage", record.stage)
        .with_count("frames", record.frames)
        .with_count("probe_frames", record.probe_frames)
        .with("figures", copy.figures().map(|(_, figure)| figure.unwrap_or(f64::NAN)))
        .with("flags", copy.flags().map(|(_, flag)| f64::from(*flag)))
}

fn restore_record(state: &State) -> Result<Record> {
    let mut record = Record {
        iteration: state.count("iteration")?,
        stage: state.count("stage")?,
        frames: state.count("frames")?,
        probe_frames: state.count("probe_frames")?,
        ..Record::default()
    };
    let figures = state.get("figures").filter(|figures| figures.len() >= FIRST_FIGURES);
    let figures = record.figures().into_iter().zip(figures.ok_or_else(|| impossible("figures"))?);
    figures.for_each(|((_, figure), &saved)| *figure = known(saved));
    let flags = record.flags().into_iter().zip(state.get("flags").unwrap_or_default());
    flags.for_each(|((_, flag), &saved)| *flag = saved == 1.0);
    Ok(record)
}

/// A count that older checkpoints lack.
fn count_or_zero(state: &State, name: &str) -> Result<usize> {
    state.get(name).map_or(Ok(0), |_| state.count(name))
}

/// All but the large parts, which an estimator that has them gives again when asked to predict.
fn save_estimate(estimate: &Estimate) -> State {
    let figures = [estimate.model_error, estimate.consistency].map(|figure| figure.unwrap_or(f64::NAN));
    let state = State::new()
        .with_field("field", &estimate.field)
        .with("variance", &*estimate.variance)
        .with("corrections", Learned::default().then(estimate.corrections.as_deref()).to_numbers())
        .with("figures", figures);
    match &estimate.incoherent {
        Some(light) => state.with("incoherent", &*light.contrast).with("incoherent_variance", &*light.variance),
        None => state,
    }
}

fn restore_estimate(state: &State, layout: &Layout) -> Result<Estimate> {
    let samples = layout.samples();
    let list = |name: &str| state.values(name, samples).map(<[f64]>::to_vec);
    let mut estimate = Estimate::new(state.field("field", samples)?, list("variance")?);
    let figures = state.values("figures", 2)?;
    (estimate.model_error, estimate.consistency) = (known(figures[0]), known(figures[1]));
    let learned = Learned::from_numbers(state.get("corrections").unwrap_or_default(), layout)?;
    estimate.corrections = learned.corrections().map(<[_]>::to_vec);
    if state.get("incoherent").is_some() {
        estimate.incoherent = Some(Incoherent::new(list("incoherent")?, list("incoherent_variance")?));
    }
    Ok(estimate)
}

fn save_frame(frame: &Frame) -> State {
    let state = State::new()
        .with("exposure_s", [frame.shot.exposure_s])
        .with("overhead_s", [frame.shot.overhead_s])
        .with("counts", &*frame.readout.counts)
        .with("contrast", &*frame.contrast)
        .with("variance", &*frame.variance)
        .with("levels", [frame.flux, frame.full_counts, frame.readout.reads]);
    match &frame.readout.sensor {
        Some(sensor) => state.with("modes_nm", &*sensor.modes_nm).with("covariance_nm2", &*sensor.covariance_nm2),
        None => state,
    }
}

fn restore_frame(state: &State, layout: &Layout, band: usize, command: &Command, safety: &Safety) -> Result<Frame> {
    let mut readout = Readout::new(state.values("counts", layout.camera.pixels())?.to_vec());
    if let (Some(modes), Some(covariance)) = (state.get("modes_nm"), state.get("covariance_nm2")) {
        readout.sensor = Some(SensorReading::new(modes.to_vec(), covariance.to_vec())?);
    }
    let mut shot = Shot::new(band, Purpose::Unprobed, Arc::new(command.clone()), positive(state, "exposure_s")?);
    if state.get("overhead_s").is_some() {
        shot.overhead_s = finite(state, "overhead_s", 1)?[0];
    }
    let [flux, full_counts, reads] = state.array("levels").unwrap_or([1.0, f64::INFINITY, 1.0]);
    readout.reads = reads;
    let mut frame = Frame::new(layout, shot, readout)?;
    pixels::mark(&mut frame, full_counts, layout, safety);
    frame.flux = flux;
    frame.variance = state.values("variance", layout.hole.len()).map_or(frame.variance, <[f64]>::to_vec);
    frame.contrast = state.values("contrast", layout.hole.len())?.to_vec();
    Ok(frame)
}

fn known(figure: f64) -> Option<f64> {
    Some(figure).filter(|figure| !figure.is_nan())
}

pub(super) fn finite(state: &State, name: &str, length: usize) -> Result<Vec<f64>> {
    let values = state.values(name, length)?;
    if values.iter().all(|value| value.is_finite()) { Ok(values.to_vec()) } else { Err(impossible(name)) }
}

fn positive(state: &State, name: &str) -> Result<f64> {
    Some(finite(state, name, 1)?[0]).filter(|&number| number > 0.0).ok_or_else(|| impossible(name))
}

fn impossible(name: &str) -> Error {
    Error::input(format!("the saved state's `{name}` is damaged")).advise("start a new run from the last command")
}
