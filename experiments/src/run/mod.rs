//! A recipe being carried out: the loop, with its folder as an observer.

mod measuring;
mod observers;
mod options;
mod told;

use std::any::Any;
use std::path::Path;
use std::sync::Arc;

use darkhole_core::{
    Command, Error, ErrorKind, Estimate, Fault, Loop, Model, Observer, Outcome, Record, Result, Rig, Setup, State,
};
use darkhole_optics::Optics;

use crate::folder::disk::Lock;
use crate::folder::{self, Writer};
use crate::recipe::Parts;
use crate::{Recipe, RunFolder, Status, Summary, science};
use measuring::Suspended;
use observers::Observers;
pub use options::RunOptions;
use told::Told;

/// A run, which writes its folder as it goes.
///
/// When it ends, for whatever reason, the mirrors are left with no probe on them, the backend is
/// closed and the folder says why. Dropping a run early interrupts it, so that it can be resumed.
pub struct Run {
    /// There until the run ends.
    live: Option<(Loop, Bench)>,
    observers: Observers,
    recipe: Recipe,
    model: Arc<dyn Model>,
    /// The recipe's instrument, whatever the model.
    instrument: Setup,
    last: (Record, Command, Option<Estimate>),
}

/// What drives the loop.
enum Bench {
    Backend(Rig),
    Program(Told),
}

impl Run {
    /// Checks the recipe, makes the folder, opens the backend and takes the first frames.
    pub fn start(recipe: &Recipe, mut options: RunOptions) -> Result<Self> {
        let mut summary = Summary::new(recipe.name(), recipe.seed(), rayon::current_num_threads());
        (summary.own_parts, summary.own_names) = (options.own_parts(), options.names.clone());
        let mut recipe = recipe.clone();
        let parts = options.parts(&mut recipe)?;
        let writer = Writer::create(options.out.as_deref(), &recipe, parts.setup.model.layout(), summary)?;
        Self::begin(recipe, parts, writer, options, None)
    }

    /// Continues the run in `folder` from its last whole iteration, or gives `None` if it is
    /// finished. A run that began with a program's own parts needs such again.
    pub fn resume(folder: impl AsRef<Path>, mut options: RunOptions) -> Result<Option<Self>> {
        let folder = folder.as_ref();
        // Nothing may be touched in a folder that is finished or of a newer format, not even the lock.
        if Summary::read(folder)?.status == Status::Finished {
            return Ok(None);
        }
        let lock = Lock::take(folder)?;
        let summary = Summary::read(folder)?;
        if summary.status == Status::Finished {
            return Ok(None);
        }
        if summary.own_parts != options.own_parts() {
            let own = if summary.own_parts.is_empty() { "none".to_owned() } else { summary.own_parts.join(", ") };
            return Err(Error::input(format!("this run began with other parts of a program's own: {own}"))
                .advise("resume it from the program that began it, with the same kinds of object"));
        }
        let mut recipe = Recipe::load(folder.join(folder::RECIPE))?;
        let (parts, mut doubts) = darkhole_core::array::on_trust(|| options.parts(&mut recipe));
        let mut parts = parts?;
        parts.warnings.append(&mut doubts);
        let (writer, state) = Writer::reopen(folder, lock, &recipe, &parts)?;
        Self::begin(recipe, parts, writer, options, state).map(Some)
    }

    fn begin(
        recipe: Recipe,
        parts: Parts,
        mut writer: Writer,
        options: RunOptions,
        state: Option<State>,
    ) -> Result<Self> {
        writer.is_optical = Arc::ptr_eq(&parts.setup.model, &parts.instrument.model);
        let mut run = Self {
            live: None,
            observers: Observers::new(writer, options.observer),
            recipe,
            model: Arc::clone(&parts.setup.model),
            instrument: parts.instrument.clone(),
            last: (Record::default(), parts.start.clone(), None),
        };
        parts.warnings.iter().for_each(|warning| run.observers.warning(warning));
        let opened = match state {
            Some(state) => run.take_up(parts, &state, options.is_told),
            None => run.open(parts, options.is_told),
        };
        run.or_end(opened).map(|()| run)
    }

    /// Starts the loop, after measuring its model if need be. A backend takes the first frames at once.
    fn open(&mut self, parts: Parts, is_told: bool) -> Result<()> {
        let Parts { setup, measurer, mut backend, stages, start, learned, .. } = parts;
        if is_told {
            let mut told = Told::new(&self.recipe, &setup, &start)?;
            let control = Loop::new(&setup, stages, &start, learned, told.limits(), None)?;
            told.survey =
                measurer.map(|(source, prior)| Suspended::begin(source, prior, control.survey_terms())).transpose()?;
            self.live = Some((control, Bench::Program(told)));
            return self.follow_survey();
        }
        backend.note_folder(self.path());
        let (mut rig, mut control) = Rig::start(&setup, backend, stages, &start, learned)?;
        if let Some((source, prior)) = measurer {
            let response = measuring::on_backend(&*source, &prior, &mut rig, &mut control, &mut self.observers)?;
            let (setup, stages) = self.keep_response(&response)?;
            control.adopt(&setup, stages)?;
        }
        let first_row = rig.step(&mut control, &mut self.observers);
        self.live = Some((control, Bench::Backend(rig)));
        first_row.map(drop)
    }

    fn take_up(&mut self, parts: Parts, state: &State, is_told: bool) -> Result<()> {
        let Parts { mut setup, measurer, mut backend, mut stages, start, .. } = parts;
        if measurer.is_some() {
            let own = stages.swap_remove(0);
            (setup, stages) = self.measured_parts()?;
            let first = &mut stages[0];
            first.probes = first.probes.take().or(own.probes);
            first.estimator = first.estimator.take().or(own.estimator);
            first.controller = first.controller.take().or(own.controller);
        }
        let (mut control, bench) = if is_told {
            let told = Told::new(&self.recipe, &setup, &start)?;
            (Loop::resume(&setup, stages, state, told.limits(), None)?, Bench::Program(told))
        } else {
            backend.note_folder(self.path());
            let (rig, control) = Rig::resume(&setup, backend, stages, state)?;
            (control, Bench::Backend(rig))
        };
        self.observers.writer.pause_s().into_iter().for_each(|seconds| control.note_pause(seconds));
        self.live = Some((control, bench));
        Ok(())
    }

    /// Takes one iteration and gives `true`, or gives `false` as the run is over.
    pub fn step(&mut self) -> Result<bool> {
        match &mut self.live {
            None => Ok(false),
            Some((_, Bench::Program(_))) => Err(Error::input("this run has no backend").advise("use `ask` and `tell`")),
            Some((control, Bench::Backend(rig))) => match rig.step(control, &mut self.observers).transpose() {
                None => Ok(true),
                Some(ending) => self.end(ending).map(|()| false),
            },
        }
    }

    /// Takes all the iterations that are left.
    pub fn finish(mut self) -> Result<Summary> {
        while self.step()? {}
        Ok(self.summary().clone())
    }

    /// The absolute path of its folder.
    pub fn path(&self) -> &Path {
        self.observers.writer.path()
    }

    /// How it stands.
    pub fn summary(&self) -> &Summary {
        self.observers.writer.summary()
    }

    /// The instrument as its operators know it.
    pub fn model(&self) -> &Arc<dyn Model> {
        &self.model
    }

    /// The latest row of the history.
    pub fn record(&self) -> &Record {
        self.control().map_or(&self.last.0, Loop::record)
    }

    /// The control command that the mirrors hold.
    pub fn command(&self) -> &Command {
        self.control().map_or(&self.last.1, Loop::command)
    }

    /// The estimate at that command.
    pub fn estimate(&self) -> Option<&Estimate> {
        self.control().map_or(self.last.2.as_ref(), Loop::estimate)
    }

    /// A planet's modelled throughput with flat mirrors and with the last command, if the instrument has optics.
    fn throughput(&self) -> Option<[f64; 2]> {
        let (optics, command) = ((&*self.instrument.model as &dyn Any).downcast_ref::<Optics>()?, self.command());
        let place = crate::throughput::middle(optics.layout())?;
        let (flat, last) = rayon::join(
            || optics.throughput(&Command::flat(command.len()), place),
            || optics.throughput(command, place),
        );
        Some([flat, last]).filter(|_| (flat + last).is_finite())
    }

    fn write_science(&mut self, control: &Loop) -> Result<()> {
        if self.summary().science_frames == 0 {
            return Ok(());
        }
        let diameter_m = self.recipe.instrument().telescope.map(|telescope| telescope.diameter_m);
        let remark = science::write_products(&RunFolder::open(self.path())?, &**control.model(), diameter_m)?;
        remark.iter().for_each(|remark| self.observers.warning(remark));
        Ok(())
    }

    fn control(&self) -> Option<&Loop> {
        self.live.as_ref().map(|(control, _)| control)
    }

    /// Ends the run if this is an error.
    fn or_end(&mut self, result: Result<()>) -> Result<()> {
        result.or_else(|error| self.end(Err(error)))
    }

    /// Does all of the tidying up, whichever part of it fails, and gives the first error.
    fn end(&mut self, mut ending: Result<Outcome>) -> Result<()> {
        if let Some((control, bench)) = self.live.take() {
            self.last = (control.record().clone(), control.command().clone(), control.estimate().cloned());
            let writer = &mut self.observers.writer;
            let written = if writer.is_before_first_row() { Ok(()) } else { writer.results(&control) };
            let closed = if let Bench::Backend(rig) = bench { rig.close() } else { Ok(()) };
            // An interrupted run has more frames to come, and its user is waiting.
            let is_interrupted = ending.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted);
            let reduced = if is_interrupted { Ok(()) } else { self.write_science(&control) };
            ending = ending.and_then(|outcome| written.and(closed).and(reduced).map(|()| outcome));
        }
        let (status, reason) = match &ending {
            Ok(outcome) => (Status::Finished, format!("{outcome:?}").to_lowercase()),
            Err(error) if error.kind() == ErrorKind::Interrupted => (Status::Interrupted, error.to_string()),
            Err(error) => (Status::Failed, error.to_string()),
        };
        let fault = ending.as_ref().err().and_then(Fault::of);
        let recorded = self.observers.writer.end(status, reason, fault, self.throughput());
        // The folder does not keep this warning, which the next report would make untrue.
        let reported = RunFolder::open(self.path()).and_then(|folder| folder.write_report());
        if let (Err(error), Some(observer)) = (reported, &mut self.observers.observer) {
            observer.warning(&format!("the report could not be written: {}", error.message()));
        }
        ending.map_err(|error| self.recipe.point_at(error)).and(recorded)
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if self.live.is_some() {
            let _ = self.end(Err(Error::new(ErrorKind::Interrupted, "the program left the run before its end")));
        }
    }
}
