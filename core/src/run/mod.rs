//! The loop: probes → backend → frames → estimator → controller → backend.
//!
//! This file holds a run's life from start to close, `iteration` one turn of it, `shots` and `taking` the
//! frames of that turn, and `watch` and `retreat` what is done about a hole that gets worse.

mod checkpoint;
mod clock;
mod compatibility;
mod diagnosis;
mod exposure;
mod goal;
mod iteration;
mod knowledge;
mod learned;
mod ledger;
mod observer;
mod recording;
mod retreat;
mod rig;
mod safety;
mod shots;
mod stage;
mod survey;
mod taking;
mod watch;

use std::collections::{HashSet, VecDeque};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use crate::measurement::Screen;
use crate::{Backend, Command, Complex64, Error, ErrorKind, Estimate, Frame, Model, Result, Setup, State};
use clock::Clock;
pub use clock::Overheads;
pub use diagnosis::Diagnosis;
pub(crate) use exposure::Metering;
pub use exposure::{AutomaticExposure, Exposure};
use knowledge::Knowledge;
pub use learned::Learned;
use ledger::Ledger;
pub use observer::{Observer, Outcome, Record};
pub use recording::{Cue, Recording};
pub use rig::Rig;
pub use safety::Safety;
pub(crate) use safety::{is_panic, without_panic};
use stage::Parts;
pub use stage::{BandSchedule, Stage, Stop};
pub use survey::{Survey, Surveyed};
use taking::Bench;
use watch::Watch;

/// A run in progress. It owns iteration, stopping and the mirrors' limits.
///
/// After any error, an observer's or a plugin's panic included, and when it is dropped, the
/// mirrors hold the last control command with no probe on it and the backend is closed.
pub struct Loop {
    bench: Bench,
    parts: Parts,
    later: VecDeque<Stage>,
    known: Knowledge,
    watch: Watch,
    ledger: Ledger,
    record: Record,
    /// The iterations and frames that earlier stages took.
    stage_start: (usize, usize),
    /// The frames about the present command that the estimator has yet to see. Between iterations they are unprobed.
    waiting: Vec<Frame>,
    /// The length of the backend's recording, if it plays one.
    recorded_iterations: Option<usize>,
    true_field: Option<Vec<Complex64>>,
    /// The iterations in a row with too large a consistency, scale of R and scale of Q.
    misfit_iterations: [usize; 3],
    /// The iterations in a row that ended with an estimate at the stage's goal.
    unproven_iterations: usize,
    warned: HashSet<String>,
    outcome: Option<Outcome>,
}

impl Loop {
    /// Refuses stages whose parts cannot work together, with a combination that would. It does not
    /// open the backend.
    pub fn check(setup: &Setup, backend: &mut dyn Backend, stages: &[Stage]) -> Result<()> {
        let recorded = backend.recording().map(|recording| recording.capabilities());
        compatibility::check_stages(stages, setup, recorded.as_ref())
    }

    /// Opens the backend, sets the mirrors to `command` and takes the first unprobed frames.
    pub fn start(
        setup: &Setup,
        backend: Box<dyn Backend>,
        stages: Vec<Stage>,
        command: &Command,
        observer: &mut dyn Observer,
    ) -> Result<Self> {
        Self::start_knowing(setup, backend, stages, command, Learned::default(), observer)
    }

    /// Like [`Loop::start`], with what an earlier run learned about the mirrors.
    #[doc(hidden)]
    pub fn start_knowing(
        setup: &Setup,
        mut backend: Box<dyn Backend>,
        stages: Vec<Stage>,
        command: &Command,
        learned: Learned,
        observer: &mut dyn Observer,
    ) -> Result<Self> {
        let (mut run, cue) = without_panic(|| {
            let cue = backend.recording().map(|recording| recording.cue(0)).transpose()?;
            let command = cue.as_ref().map_or(command, |cue| &cue.command);
            Ok((Self::open(setup, backend, stages, command, learned)?, cue))
        })?;
        run.safely(observer, |run, observer| run.begin(cue, observer))?;
        Ok(run)
    }

    /// Like [`Loop::start_knowing`], on a bench whose model has just been measured.
    #[doc(hidden)]
    pub fn start_after(
        survey: Surveyed,
        setup: &Setup,
        stages: Vec<Stage>,
        command: &Command,
        learned: Learned,
        observer: &mut dyn Observer,
    ) -> Result<Self> {
        let Surveyed { bench: Bench { mut rig, clock, .. }, record, cue } = survey;
        let mut run = without_panic(|| {
            Self::check(setup, rig.backend(), &stages)?;
            Self::on(rig, setup, stages, cue.as_ref().map_or(command, |cue| &cue.command), learned)
        })?;
        (run.bench.clock, run.record.frames, run.record.probe_frames) = (clock, record.frames, record.probe_frames);
        run.safely(observer, |run, observer| run.begin(cue, observer))?;
        Ok(run)
    }

    fn open(
        setup: &Setup,
        mut backend: Box<dyn Backend>,
        stages: Vec<Stage>,
        command: &Command,
        learned: Learned,
    ) -> Result<Self> {
        Self::check(setup, backend.as_mut(), &stages)?;
        let safety = stages.first().and_then(|first| first.safety.clone()).unwrap_or_default();
        Self::on(Rig::open_with(backend, setup.model.layout(), safety)?, setup, stages, command, learned)
    }

    fn on(mut rig: Rig, setup: &Setup, stages: Vec<Stage>, command: &Command, learned: Learned) -> Result<Self> {
        let recorded_iterations = rig.backend().recording().map(|recording| recording.iterations());
        let mut later = VecDeque::from(stages);
        let mut first = later.pop_front().unwrap_or_default();
        let exposure = first.exposure.take().unwrap_or(Exposure::Fixed);
        let parts = Parts::of_first(first)?;
        let real = if recorded_iterations.is_some() { command.clone() } else { rig.realise(command)? };
        let mut known = Knowledge::new(&setup.model, learned, rig.gate(), real)?;
        known.metering.rule = exposure;
        let layout = setup.model.layout();
        Ok(Self {
            watch: Watch::new(known.command.clone(), layout),
            ledger: Ledger::new(layout),
            bench: Bench { rig, clock: Clock::new(layout.overheads, &known.command), screen: Screen::new(layout) },
            parts,
            later,
            known,
            record: Record { seconds: Some(0.0), ..Record::default() },
            stage_start: (0, 0),
            waiting: Vec::new(),
            recorded_iterations,
            true_field: None,
            misfit_iterations: [0; 3],
            unproven_iterations: 0,
            warned: HashSet::new(),
            outcome: None,
        })
    }

    /// Takes one iteration, or says why the run is over.
    pub fn step(&mut self, observer: &mut dyn Observer) -> Result<Option<Outcome>> {
        if !self.bench.rig.is_open() {
            return Err(Error::new(ErrorKind::Device, "the run has failed, and its backend is closed")
                .advise("resume it from its last checkpoint"));
        }
        if self.outcome.is_none() {
            self.outcome = self.safely(observer, Self::advance)?;
        }
        Ok(self.outcome)
    }

    /// Closes the backend, leaving the mirrors at the last command with no probe on it.
    pub fn close(self) -> Result<()> {
        self.bench.rig.close()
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
        &self.known.nominal
    }

    /// All that has been learned about the mirrors, relative to [`Loop::model`].
    #[doc(hidden)]
    pub fn learned(&self) -> Learned {
        self.known.learned()
    }

    /// What its backend remembers.
    #[doc(hidden)]
    pub fn bench_state(&self) -> State {
        self.bench.rig.save()
    }

    /// Tells a resumed loop that its bench has drifted unseen for this long. The frames from before
    /// are not used, and the next iteration takes an unprobed one.
    #[doc(hidden)]
    pub fn note_pause(&mut self, seconds: f64) {
        if seconds > 0.0 && seconds.is_finite() && self.recorded_iterations.is_none() {
            self.waiting.clear();
            self.bench.screen.forget_frames();
            if self.record.iteration == 0 {
                // No probe has yet shown that the source then had its usual flux.
                self.bench.screen = Screen::new(self.known.nominal.layout());
            }
            self.ledger.forget_images();
            self.known.idle_s += seconds;
        }
    }

    /// Does `work`, and shuts the rig down if it fails in any way.
    fn safely<T>(
        &mut self,
        observer: &mut dyn Observer,
        work: impl FnOnce(&mut Self, &mut dyn Observer) -> Result<T>,
    ) -> Result<T> {
        let result = without_panic(|| work(self, observer));
        if result.is_err()
            && let Err(also) = self.bench.rig.shut_down()
        {
            self.known.warn(also.message());
        }
        self.pass_on_warnings(observer);
        result
    }

    fn pass_on_warnings(&mut self, observer: &mut dyn Observer) {
        for warning in self.bench.rig.take_warnings().into_iter().chain(self.known.take_warnings()) {
            if !self.warned.contains(&warning) {
                observer.warning(&warning);
                self.warned.insert(warning);
            }
        }
    }

    /// Takes an iteration of the first stage that has room for one.
    fn advance(&mut self, observer: &mut dyn Observer) -> Result<Option<Outcome>> {
        loop {
            if self.recorded_iterations.is_some_and(|iterations| self.record.iteration >= iterations) {
                return Ok(Some(Outcome::Recording));
            }
            let outcome = match self.stage_outcome() {
                Some(outcome) => outcome,
                None => match self.plan()? {
                    Continue(plan) => return self.iterate(plan, observer).map(|()| None),
                    Break(outcome) => outcome,
                },
            };
            if matches!(outcome, Outcome::Frames | Outcome::Seconds) && self.record.iteration == self.stage_start.0 {
                let stage = self.record.stage + 1;
                self.known.warn(format!("the `stop` of stage {stage} leaves no room for one iteration"));
            }
            let Some(next) = self.later.pop_front() else { return self.conclude(outcome, observer) };
            if next.estimator.is_some() {
                self.known.rebase(self.known.learned())?;
                self.watch.forget_estimates();
            }
            self.unproven_iterations = 0;
            self.enter(next);
            self.record.stage += 1;
            self.stage_start = (self.record.iteration, self.record.frames);
            self.bench.clock.start_stage();
            self.refresh_prediction()?;
        }
    }

    fn enter(&mut self, mut stage: Stage) {
        if let Some(exposure) = stage.exposure.take() {
            self.known.metering.rule = exposure;
        }
        self.parts.enter(stage);
        self.bench.rig.set_safety(&self.parts.safety);
    }

    fn stage_outcome(&self) -> Option<Outcome> {
        let (stop, iterations) = (&self.parts.stop, self.record.iteration - self.stage_start.0);
        let iteration_limit = if self.recorded_iterations.is_some() { stop.iterations } else { stop.iteration_limit() };
        if stop.contrast.is_some_and(|target| self.has_reached(target)) {
            Some(Outcome::Contrast)
        } else if iteration_limit.is_some_and(|limit| iterations >= limit) {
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
}
