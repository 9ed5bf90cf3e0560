//! The loop: probes → backend → frames → estimator → controller → backend.
//!
//! `request` is how it is driven, and `driving` does that with a backend. This file holds a run's stages, `iteration` one
//! turn of it, `shots` and `taking` the frames of that turn, and `watch` and `retreat` what is done about a hole that
//! gets worse. `pointing` changes the star and the roll.

mod checkpoint;
mod clock;
mod compatibility;
mod driving;
mod exposure;
mod goal;
mod iteration;
mod knowledge;
mod learned;
mod ledger;
mod limits;
mod observer;
mod pointing;
mod recording;
mod request;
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
use crate::{Backend, Command, Complex64, Context, Estimate, Fault, Frame, Model, Result, Setup, Shot, State, Target};
use clock::Clock;
pub use clock::Overheads;
pub(crate) use exposure::Metering;
pub use exposure::{AutomaticExposure, Exposure};
use knowledge::Knowledge;
pub use learned::Learned;
pub use ledger::{Entry, Ledger, step_light};
pub use limits::Limits;
pub use observer::{Observer, Outcome, Record};
use pointing::{Itinerary, Pointing};
pub use recording::{Cue, Recording};
pub use request::Request;
use request::{Task, Turn};
pub use rig::Rig;
pub use safety::Safety;
pub(crate) use safety::{is_panic, without_panic};
use stage::Parts;
pub use stage::{BandSchedule, Stage, Stop};
pub use survey::{Sampler, Samples, Survey, SurveyTerms};
use watch::Watch;

/// A run in progress. It owns iteration and stopping, and every command that it gives is within the mirrors' limits.
///
/// It touches no device and no file. It [`ask`](Self::ask)s for moves and shots, and is told their frames:
/// see [`tell`](Self::tell). A [`Rig`] does that with a backend.
pub struct Loop {
    task: Task,
    /// The shots that wait for their readouts.
    asked: Vec<Shot>,
    /// The frames that it was last told of, each with the reason if it cannot be true.
    taken: Vec<(Frame, Option<Fault>)>,
    clock: Clock,
    screen: Screen,
    parts: Parts,
    later: VecDeque<Stage>,
    itinerary: Itinerary,
    pointing: Pointing,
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
    /// What that says of the next row.
    cue: Option<Cue>,
    true_field: Option<Vec<Complex64>>,
    backend_state: State,
    /// The iterations in a row with too large a consistency, scale of R and scale of Q.
    misfit_iterations: [usize; 3],
    /// The iterations in a row that ended with an estimate at the stage's goal.
    unproven_iterations: usize,
    warned: HashSet<String>,
}

impl Loop {
    /// Refuses stages whose parts cannot work together, with a combination that would, and targets that cannot be
    /// reached. It does not open the backend.
    pub fn check(setup: &Setup, backend: &mut dyn Backend, stages: &[Stage]) -> Result<()> {
        let recorded = backend.recording().map(|recording| recording.capabilities());
        pointing::check_targets(stages, setup.model.layout(), backend)?;
        compatibility::check_stages(stages, setup, recorded.as_ref())
    }

    /// A run that begins at `command`, with what an earlier one `learned` about the mirrors. If it replays a recording of
    /// so many iterations, its commands are the recorded ones whatever the limits.
    pub fn new(
        setup: &Setup,
        stages: Vec<Stage>,
        command: &Command,
        learned: Learned,
        limits: Limits<'_>,
        recorded_iterations: Option<usize>,
    ) -> Result<Self> {
        let needs_covariance = stages.iter().any(Stage::needs_covariance);
        let mut later = VecDeque::from(stages);
        let mut first = later.pop_front().unwrap_or_default();
        let (exposure, target) = (first.exposure.take(), first.target.take());
        let parts = without_panic(|| Parts::of_first(first))?;
        let real = if recorded_iterations.is_some() { command.clone() } else { limits.realise(command)? };
        let mut known = without_panic(|| Knowledge::new(&setup.model, learned, limits.gate, real))?;
        known.needs_covariance = needs_covariance;
        let layout = setup.model.layout();
        let mut run = Self {
            task: Task::Start,
            asked: Vec::new(),
            taken: Vec::new(),
            clock: Clock::new(layout.overheads, &known.command),
            screen: Screen::new(layout),
            watch: Watch::new(known.command.clone(), layout),
            ledger: Ledger::new(layout),
            parts,
            later,
            itinerary: Itinerary::new(),
            pointing: Pointing::FIRST,
            known,
            record: Record { seconds: Some(0.0), ..Record::default() },
            stage_start: (0, 0),
            waiting: Vec::new(),
            recorded_iterations,
            cue: None,
            true_field: None,
            backend_state: State::new(),
            misfit_iterations: [0; 3],
            unproven_iterations: 0,
            warned: HashSet::new(),
        };
        run.begin_stage(exposure, target.as_ref(), true)?;
        if let Some(target) = target {
            run.slew(target.slew_s, Pointing::FIRST);
            run.clock.start_stage();
        }
        Ok(run)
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

    /// What its plugins are told.
    pub fn context(&self) -> Context<'_> {
        self.known.context(self.record.iteration)
    }

    /// Whether its stage only takes plain frames.
    pub fn is_open_loop(&self) -> bool {
        self.parts.is_open_loop
    }

    /// What the frames of its last iterations showed.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// All the light in the hole with its standard deviation, and whether unprobed frames measured that.
    pub fn light(&self) -> ((f64, f64), bool) {
        let present = &self.watch.present;
        let inferred = (present.level, (present.level / 2.0).min(present.bounds.most - present.bounds.least));
        (present.measured.unwrap_or(inferred), present.measured.is_some())
    }

    /// All that has been learned about the bench, relative to [`Loop::model`].
    pub fn learned(&self) -> Learned {
        let mut learned = self.known.learned();
        learned.fit = self.known.parameters();
        learned
    }

    /// What its backend remembered at the latest row.
    pub fn backend_state(&self) -> &State {
        &self.backend_state
    }

    /// Tells a resumed loop that its bench has drifted unseen for this long. The frames from before
    /// are not used, and the next iteration takes an unprobed one.
    pub fn note_pause(&mut self, seconds: f64) {
        if seconds > 0.0 && seconds.is_finite() && self.recorded_iterations.is_none() {
            self.waiting.clear();
            self.screen.forget_frames();
            if self.record.iteration == 0 {
                // No probe has yet shown that the source then had its usual flux.
                self.screen = Screen::new(self.known.nominal.layout());
            }
            self.ledger.forget_images();
            self.known.idle_s += seconds;
        }
    }

    /// Shows the observer each warning that it has not yet been shown.
    pub fn pass_on_warnings(&mut self, observer: &mut dyn Observer) {
        for warning in self.known.take_warnings() {
            if !self.warned.contains(&warning) {
                observer.warning(&warning);
                self.warned.insert(warning);
            }
        }
    }

    /// Begins an iteration of the first stage that has room for one.
    fn advance(&mut self, limits: Limits<'_>) -> Turn {
        loop {
            if self.recorded_iterations.is_some_and(|iterations| self.record.iteration >= iterations) {
                return request::end(Outcome::Recording);
            }
            let outcome = match self.stage_outcome() {
                Some(outcome) => outcome,
                None if self.recorded_iterations.is_some() && self.cue.is_none() => {
                    return Ok((Request::Replay(self.record.iteration + 1), Task::Plan));
                }
                None => match self.plan(limits)? {
                    Continue(plan) => return self.probe(plan),
                    Break(outcome) => outcome,
                },
            };
            if matches!(outcome, Outcome::Frames | Outcome::Seconds) && self.record.iteration == self.stage_start.0 {
                let stage = self.record.stage + 1;
                self.known.warn(format!("the `stop` of stage {stage} leaves no room for one iteration"));
            }
            let Some(next) = self.later.pop_front() else { return self.conclude(outcome, limits) };
            let (is_new, was_unprobed) = (next.estimator.is_some(), self.known.is_unprobed);
            self.unproven_iterations = 0;
            let (slew_s, before) = (next.target.as_ref().map(|target| target.slew_s), self.pointing);
            self.enter(next)?;
            if is_new || self.known.is_unprobed != was_unprobed {
                self.known.rebase(self.known.learned())?;
                self.watch.forget_estimates();
                self.parts.restart_estimator(&self.known.context(self.record.iteration))?;
            }
            slew_s.into_iter().for_each(|seconds| self.slew(seconds, before));
            self.record.stage += 1;
            self.stage_start = (self.record.iteration, self.record.frames);
            self.clock.start_stage();
            self.refresh_prediction()?;
            if let Some(target) = self.itinerary.take_due() {
                return Ok((Request::Point(target), Task::Plan));
            }
        }
    }

    fn enter(&mut self, mut stage: Stage) -> Result<()> {
        let (exposure, target) = (stage.exposure.take(), stage.target.take());
        self.parts.enter(stage);
        self.begin_stage(exposure, target.as_ref(), false)
    }

    /// Takes up the rest of the stage whose parts are now in force.
    fn begin_stage(&mut self, exposure: Option<Exposure>, target: Option<&Target>, is_first: bool) -> Result<()> {
        if let Some(exposure) = exposure {
            self.known.metering.rule = exposure;
        }
        self.known.is_unprobed = self.parts.is_unprobed();
        // A first stage with no probe digs.
        self.known.is_observing = self.parts.takes_science_frames() && !(is_first && self.known.is_unprobed);
        target.map_or(Ok(()), |target| self.aim_at(target))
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
