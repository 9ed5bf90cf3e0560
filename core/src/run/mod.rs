//! The loop: probes → backend → frames → estimator → controller → backend.

mod checkpoint;
mod observer;
mod rig;
mod stage;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use crate::{
    Backend, Command, Complex64, Context, Error, ErrorKind, Estimate, Frame, Gate, Jacobian, Model, Probe, Purpose,
    Result, Setup, Shot,
};
pub use observer::{Observer, Outcome, Record};
pub use rig::Rig;
use stage::Parts;
pub use stage::{BandSchedule, Stage, Stop};

/// The loop warns after this many iterations in a row whose innovations are this much too large.
const OVERCONFIDENT_ITERATIONS: usize = 4;
const OVERCONFIDENT_RATIO: f64 = 4.0;

/// A run in progress. It owns iteration, stopping and the mirrors' limits.
pub struct Loop {
    rig: Rig,
    parts: Parts,
    later: VecDeque<Stage>,
    known: Knowledge,
    record: Record,
    /// The iterations and frames that earlier stages took.
    stage_start: (usize, usize),
    /// Unprobed frames at the present command, which the estimator has yet to see.
    waiting: Vec<Frame>,
    true_field: Option<Vec<Complex64>>,
    overconfident_iterations: usize,
    warned: Vec<String>,
}

/// All that a [`Context`] is made of.
struct Knowledge {
    model: Arc<dyn Model>,
    gate: Arc<Gate>,
    first_command: Command,
    first_jacobian: Arc<Jacobian>,
    command: Command,
    last_step: Option<Command>,
    prediction: Option<Estimate>,
    contrast: f64,
    warnings: Mutex<Vec<String>>,
}

impl Knowledge {
    fn context(&self, iteration: usize) -> Context<'_> {
        self.context_with(self.prediction.as_ref(), iteration)
    }

    fn context_with<'a>(&'a self, latest: Option<&'a Estimate>, iteration: usize) -> Context<'a> {
        let jacobian = latest.and_then(|estimate| estimate.jacobian.as_ref()).unwrap_or(&self.first_jacobian);
        Context {
            last_step: self.last_step.as_ref(),
            prediction: latest,
            first_jacobian: &self.first_jacobian,
            iteration,
            warnings: Some(&self.warnings),
            ..Context::new(&self.model, jacobian, &self.gate, &self.command, self.contrast)
        }
    }
}

impl Loop {
    /// Refuses stages whose parts cannot work together, with a combination that would. It touches
    /// no device.
    pub fn check(setup: &Setup, stages: &[Stage]) -> Result<()> {
        stage::check_stages(stages, setup)
    }

    /// Opens the backend, sets the mirrors to `command` and takes the first unprobed frames.
    pub fn start(
        setup: &Setup,
        backend: Box<dyn Backend>,
        stages: Vec<Stage>,
        command: &Command,
        observer: &mut dyn Observer,
    ) -> Result<Self> {
        let mut run = Self::open(setup, backend, stages, command)?;
        run.rig.set_mirrors(&run.known.command)?;
        run.monitor(observer)?;
        run.refresh_prediction()?;
        run.finish_iteration(observer)?;
        Ok(run)
    }

    fn open(setup: &Setup, backend: Box<dyn Backend>, stages: Vec<Stage>, command: &Command) -> Result<Self> {
        Self::check(setup, &stages)?;
        let mut later = VecDeque::from(stages);
        let parts = Parts::of_first(later.pop_front().unwrap_or_default())?;
        let rig = Rig::open(backend, setup.model.layout())?;
        let command = rig.realise(command)?;
        let known = Knowledge {
            model: Arc::clone(&setup.model),
            gate: Arc::clone(rig.gate()),
            first_jacobian: Arc::new(setup.model.jacobian(&command)),
            first_command: command.clone(),
            command,
            last_step: None,
            prediction: None,
            contrast: 1.0,
            warnings: Mutex::default(),
        };
        Ok(Self {
            rig,
            parts,
            later,
            known,
            record: Record::default(),
            stage_start: (0, 0),
            waiting: Vec::new(),
            true_field: None,
            overconfident_iterations: 0,
            warned: Vec::new(),
        })
    }

    /// Takes one iteration, or says why the run is over.
    pub fn step(&mut self, observer: &mut dyn Observer) -> Result<Option<Outcome>> {
        loop {
            let outcome = match self.stage_outcome() {
                Some(outcome) => outcome,
                None => match self.plan()? {
                    shots if shots.len() > self.frames_left() => Outcome::Frames,
                    shots => return self.iterate(&shots, observer).map(|()| None),
                },
            };
            let Some(next) = self.later.pop_front() else { return Ok(Some(outcome)) };
            self.parts.enter(next);
            self.record.stage += 1;
            self.stage_start = (self.record.iteration, self.record.frames);
            self.refresh_prediction()?;
        }
    }

    /// Closes the backend, leaving the mirrors at the last command with no probe on it.
    pub fn close(mut self) -> Result<()> {
        self.rig.set_mirrors(&self.known.command)?;
        self.rig.close()
    }

    /// The latest row of the history.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// The control command that the mirrors hold.
    pub fn command(&self) -> &Command {
        &self.known.command
    }

    /// The estimate, carried forward to that command.
    pub fn estimate(&self) -> Option<&Estimate> {
        self.known.prediction.as_ref()
    }

    /// A simulation's true field at that command.
    pub fn true_field(&self) -> Option<&[Complex64]> {
        self.true_field.as_deref()
    }

    /// The instrument as its operators know it.
    pub fn model(&self) -> &Arc<dyn Model> {
        &self.known.model
    }

    fn stage_outcome(&self) -> Option<Outcome> {
        let (stop, iterations) = (&self.parts.stop, self.record.iteration - self.stage_start.0);
        let contrast = self.record.contrast_measured.or(self.record.contrast_estimated);
        if stop.contrast.zip(contrast).is_some_and(|(target, contrast)| contrast <= target) {
            Some(Outcome::Contrast)
        } else if stop.iteration_limit().is_some_and(|limit| iterations >= limit) {
            Some(Outcome::Iterations)
        } else {
            // Iterations count against the frames too, or probes that take none would never stop.
            let idle = stop.iterations.is_none() && stop.frames.is_some_and(|limit| iterations >= limit);
            (idle || self.frames_left() == 0).then_some(Outcome::Frames)
        }
    }

    fn frames_left(&self) -> usize {
        let taken = self.record.frames - self.stage_start.1;
        self.parts.stop.frames.map_or(usize::MAX, |limit| limit.saturating_sub(taken))
    }

    /// Turns the strategy's probes into shots that have passed the gate.
    fn plan(&mut self) -> Result<Vec<Shot>> {
        let layout = self.known.model.layout();
        let bands = self.parts.bands(layout.bands.len(), self.record.iteration);
        let (command, mut shots) = (&self.known.command, Vec::new());
        let probed_band = (bands.len() == 1).then_some(bands[0]);
        let context = Context { probed_band, ..self.known.context(self.record.iteration) };
        let mut probes = self.parts.probes.plan(&context)?;
        if self.parts.estimator.wants_unprobed_frame(&context)
            && !probes.iter().any(|probe| matches!(probe, Probe::Unprobed))
        {
            probes.insert(0, Probe::Unprobed);
        }
        for (number, probe) in probes.iter().enumerate() {
            let shapes = match probe {
                Probe::Pair(shape) | Probe::Single(shape) if shape.len() != command.len() => {
                    return Err(Error::new(ErrorKind::Plugin, "a probe does not have one height for each actuator"));
                }
                Probe::Pair(shape) => {
                    vec![(Purpose::Plus(number), command + shape), (Purpose::Minus(number), command - shape)]
                }
                Probe::Single(shape) => vec![(Purpose::Single, command + shape)],
                Probe::Unprobed if self.waiting.is_empty() => vec![(Purpose::Unprobed, command.clone())],
                Probe::Unprobed => Vec::new(),
            };
            for (purpose, shape) in shapes {
                let shape = Arc::new(self.rig.realise(&shape)?);
                let exposure_s = layout.camera.exposure_s;
                shots.extend(bands.iter().map(|&band| Shot::new(band, purpose, Arc::clone(&shape), exposure_s)));
            }
        }
        Ok(shots)
    }

    fn iterate(&mut self, shots: &[Shot], observer: &mut dyn Observer) -> Result<()> {
        let frames = self.expose_while_preparing(shots, observer)?;
        let iteration = self.record.iteration;
        let mut estimate = self.parts.estimator.update(&self.known.context(iteration), &frames)?;
        let layout = self.known.model.layout();
        if estimate.field.len() != layout.samples() || estimate.variance.len() != layout.samples() {
            return Err(Error::new(ErrorKind::Plugin, "an estimate does not have one sample for each pixel and band"));
        }
        self.known.contrast = positive_or(estimate.contrast(layout), self.known.contrast);

        let context = self.known.context_with(Some(&estimate), iteration);
        let wanted = self.parts.controller.step(&context, &estimate)?;
        if wanted.len() != context.command.len() {
            return Err(Error::new(ErrorKind::Plugin, "a step does not have one height for each actuator"));
        }
        let command = self.rig.realise(&(context.command + &wanted))?;
        let step = &command - context.command;
        self.rig.set_mirrors(&command)?;

        let change = context.jacobian.apply(&step);
        estimate.field.iter_mut().zip(change).for_each(|(field, change)| *field += change);
        self.record.iteration += 1;
        self.record.consistency = estimate.consistency;
        (self.known.command, self.known.last_step, self.known.prediction) = (command, Some(step), Some(estimate));
        self.refresh_prediction()?;

        self.record.contrast_estimated = self.estimate().map(|estimate| estimate.contrast(self.model().layout()));
        self.known.contrast = positive_or(self.record.contrast_estimated.unwrap_or(f64::NAN), self.known.contrast);
        self.record.contrast_measured = None;
        let (every, iterations) = (self.parts.monitor_every, self.record.iteration - self.stage_start.0);
        if every > 0 && iterations.is_multiple_of(every) {
            self.monitor(observer)?;
        }
        self.finish_iteration(observer)
    }

    /// Takes the shots while the estimator prepares for them. Returns all that it has yet to see.
    fn expose_while_preparing(&mut self, shots: &[Shot], observer: &mut dyn Observer) -> Result<Vec<Frame>> {
        let mut frames = std::mem::take(&mut self.waiting);
        let all_shots: Vec<Shot> = frames.iter().map(|frame| &frame.shot).chain(shots).cloned().collect();
        let context = self.known.context(self.record.iteration);
        let estimator = &mut self.parts.estimator;
        std::thread::scope(|scope| {
            let preparation = scope.spawn(|| estimator.prepare(&context, &all_shots));
            for shot in shots {
                frames.push(take(&mut self.rig, &mut self.record, &context, shot, observer)?);
            }
            preparation.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        Ok(frames)
    }

    /// Takes an unprobed frame in each band, as far as the stage's frames allow.
    fn monitor(&mut self, observer: &mut dyn Observer) -> Result<()> {
        let context = self.known.context(self.record.iteration);
        let (layout, command) = (context.layout, Arc::new(context.command.clone()));
        let mut contrasts = Vec::new();
        for band in 0..layout.bands.len().min(self.frames_left()) {
            let shot = Shot::new(band, Purpose::Unprobed, Arc::clone(&command), layout.camera.exposure_s);
            let frame = take(&mut self.rig, &mut self.record, &context, &shot, observer)?;
            contrasts.extend_from_slice(&frame.contrast);
            self.waiting.push(frame);
        }
        self.record.contrast_measured = Some(layout.mean(contrasts)).filter(|contrast| contrast.is_finite());
        if self.record.iteration == 0 {
            // A hole darker than the noise can read as zero or less.
            let noise = layout.camera.variance(0.0, layout.camera.exposure_s).sqrt();
            self.known.contrast = self.record.contrast_measured.unwrap_or(0.0).max(noise / 10.0);
        }
        Ok(())
    }

    fn refresh_prediction(&mut self) -> Result<()> {
        if let Some(prediction) = self.parts.estimator.predict(&self.known.context(self.record.iteration))? {
            self.known.prediction = Some(prediction);
        }
        Ok(())
    }

    fn finish_iteration(&mut self, observer: &mut dyn Observer) -> Result<()> {
        self.true_field = self.rig.true_field();
        self.record.contrast_true = self.true_field().map(|field| self.model().layout().contrast(field));

        let mut warnings = std::mem::take(self.known.warnings.get_mut().unwrap_or_else(PoisonError::into_inner));
        let overconfident = self.record.consistency.is_some_and(|ratio| ratio > OVERCONFIDENT_RATIO);
        self.overconfident_iterations = if overconfident { self.overconfident_iterations + 1 } else { 0 };
        if self.overconfident_iterations >= OVERCONFIDENT_ITERATIONS {
            warnings.push(
                "the estimator is overconfident: its innovations stay far larger than it predicts; \
                 check the instrument with `darkhole calibrate`, or raise its noise settings"
                    .to_owned(),
            );
        }
        for warning in warnings {
            if !self.warned.contains(&warning) {
                observer.warning(&warning);
                self.warned.push(warning);
            }
        }
        observer.iteration(self)
    }
}

fn take(
    rig: &mut Rig,
    record: &mut Record,
    context: &Context<'_>,
    shot: &Shot,
    observer: &mut dyn Observer,
) -> Result<Frame> {
    let frame = rig.take(context.layout, shot)?;
    observer.frame(record.frames, &frame)?;
    record.frames += 1;
    record.probe_frames += usize::from(shot.purpose != Purpose::Unprobed);
    Ok(frame)
}

fn positive_or(value: f64, otherwise: f64) -> f64 {
    if value > 0.0 && value.is_finite() { value } else { otherwise }
}
