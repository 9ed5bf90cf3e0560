//! Saving a loop between iterations, and continuing it number for number.

use std::sync::Arc;

use super::{Loop, Record, Stage};
use crate::{
    Backend, Command, Error, Estimate, Frame, Layout, Purpose, Readout, Result, SensorReading, Setup, Shot, State,
};

impl Loop {
    /// The state of the loop and of all its plugins.
    pub fn save(&self) -> State {
        let (record, known) = (&self.record, &self.known);
        let figures = [record.contrast_measured, record.contrast_estimated, record.contrast_true, record.consistency];
        let mut state = State::new()
            .with_count("iteration", record.iteration)
            .with_count("stage", record.stage)
            .with_count("frames", record.frames)
            .with_count("probe_frames", record.probe_frames)
            .with("figures", figures.map(|figure| figure.unwrap_or(f64::NAN)))
            .with_count("stage_start_iteration", self.stage_start.0)
            .with_count("stage_start_frames", self.stage_start.1)
            .with_count("overconfident_iterations", self.overconfident_iterations)
            .with("first_command_nm", &*known.first_command)
            .with("command_nm", &*known.command)
            .with("contrast", [known.contrast])
            .with_count("waiting_frames", self.waiting.len())
            .with_part("probes", self.parts.probes.save())
            .with_part("estimator", self.parts.estimator.save())
            .with_part("controller", self.parts.controller.save())
            .with_part("backend", self.rig.save());
        if let Some(step) = &known.last_step {
            state = state.with("last_step_nm", &**step);
        }
        if let Some(prediction) = &known.prediction {
            state = state.with_field("field", &prediction.field).with("variance", &*prediction.variance);
        }
        for (band, frame) in self.waiting.iter().enumerate() {
            state = state.with_part(&format!("waiting.{band}"), save_frame(frame));
        }
        state
    }

    /// Opens the backend and continues from what [`Loop::save`] gave, with the same stages.
    pub fn resume(setup: &Setup, backend: Box<dyn Backend>, stages: Vec<Stage>, state: &State) -> Result<Self> {
        let layout = setup.model.layout();
        let command = |name: &str| Ok::<_, Error>(Command::from(state.values(name, layout.actuators())?.to_vec()));
        let figure =
            |index: usize| Ok::<_, Error>(Some(state.values("figures", 4)?[index]).filter(|figure| !figure.is_nan()));
        let record = Record {
            iteration: state.count("iteration")?,
            stage: state.count("stage")?,
            frames: state.count("frames")?,
            probe_frames: state.count("probe_frames")?,
            contrast_measured: figure(0)?,
            contrast_estimated: figure(1)?,
            contrast_true: figure(2)?,
            consistency: figure(3)?,
        };
        let stage_start = (state.count("stage_start_iteration")?, state.count("stage_start_frames")?);
        if record.stage >= stages.len() || stage_start.0 > record.iteration || stage_start.1 > record.frames {
            return Err(Error::input("the checkpoint does not fit the recipe's stages"));
        }

        let mut run = Self::open(setup, backend, stages, &command("first_command_nm")?)?;
        run.later.drain(..record.stage).for_each(|stage| run.parts.enter(stage));
        (run.record, run.stage_start) = (record, stage_start);
        run.overconfident_iterations = state.count("overconfident_iterations")?;
        run.known.command = command("command_nm")?;
        run.known.contrast = state.number("contrast")?;
        run.known.last_step = state.get("last_step_nm").map(|_| command("last_step_nm")).transpose()?;
        if state.get("field").is_some() {
            let variance = state.values("variance", layout.samples())?.to_vec();
            run.known.prediction = Some(Estimate::new(state.field("field", layout.samples())?, variance));
        }
        for band in 0..state.count("waiting_frames")?.min(layout.bands.len()) {
            run.waiting.push(restore_frame(&state.part(&format!("waiting.{band}")), layout, band, &run.known.command)?);
        }

        let context = run.known.context(run.record.iteration);
        run.parts.probes.restore(&context, &state.part("probes"))?;
        run.parts.estimator.restore(&context, &state.part("estimator"))?;
        run.parts.controller.restore(&context, &state.part("controller"))?;
        run.rig.restore(&state.part("backend"))?;
        run.rig.set_mirrors(&run.known.command)?;
        run.refresh_prediction()?;
        Ok(run)
    }
}

fn save_frame(frame: &Frame) -> State {
    let state = State::new().with("exposure_s", [frame.shot.exposure_s]).with("counts", &*frame.readout.counts);
    match &frame.readout.sensor {
        Some(sensor) => state.with("modes_nm", &*sensor.modes_nm).with("covariance_nm2", &*sensor.covariance_nm2),
        None => state,
    }
}

fn restore_frame(state: &State, layout: &Layout, band: usize, command: &Command) -> Result<Frame> {
    let mut readout = Readout::new(state.values("counts", layout.camera.pixels())?.to_vec());
    if let (Some(modes), Some(covariance)) = (state.get("modes_nm"), state.get("covariance_nm2")) {
        readout.sensor = Some(SensorReading::new(modes.to_vec(), covariance.to_vec())?);
    }
    Frame::new(
        layout,
        Shot::new(band, Purpose::Unprobed, Arc::new(command.clone()), state.number("exposure_s")?),
        readout,
    )
}
