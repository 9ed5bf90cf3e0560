//! A recipe being carried out: the loop, with its folder as an observer.

use std::any::Any;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use darkhole_core::{
    Backend, Command, Controller, Error, ErrorKind, Estimate, Estimator, Fault, Frame, Loop, Model, ModelSource,
    Observer, Outcome, ProbeStrategy, Record, Result, Setup, Stage, State, Survey,
};
use darkhole_folder::{frame, response};
use darkhole_optics::Optics;

use crate::folder::disk::Lock;
use crate::folder::{self, Writer};
use crate::recipe::Parts;
use crate::report::LiveReport;
use crate::{Recipe, RunFolder, Status, Summary};

/// What a program can add to a recipe.
#[derive(Default)]
pub struct RunOptions {
    out: Option<PathBuf>,
    model: Option<Box<dyn ModelSource>>,
    backend: Option<Box<dyn Backend>>,
    estimator: Option<Box<dyn Estimator>>,
    controller: Option<Box<dyn Controller>>,
    probes: Option<Box<dyn ProbeStrategy>>,
    observer: Option<Box<dyn Observer + Send>>,
    herald: Option<Herald>,
}

type Herald = Box<dyn FnOnce(&Path) + Send>;

impl RunOptions {
    /// Adds nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// The folder of a new run, which must be new or empty. By default, a numbered one under `runs/`.
    #[must_use]
    pub fn out(self, folder: impl Into<PathBuf>) -> Self {
        Self { out: Some(folder.into()), ..self }
    }

    /// A model in place of the recipe's.
    #[must_use]
    pub fn model(self, model: Box<dyn ModelSource>) -> Self {
        Self { model: Some(model), ..self }
    }

    /// A backend in place of the recipe's.
    #[must_use]
    pub fn backend(self, backend: Box<dyn Backend>) -> Self {
        Self { backend: Some(backend), ..self }
    }

    /// An estimator in place of the one that the recipe's first stage names.
    #[must_use]
    pub fn estimator(self, estimator: Box<dyn Estimator>) -> Self {
        Self { estimator: Some(estimator), ..self }
    }

    /// Likewise a controller.
    #[must_use]
    pub fn controller(self, controller: Box<dyn Controller>) -> Self {
        Self { controller: Some(controller), ..self }
    }

    /// Likewise a probe strategy.
    #[must_use]
    pub fn probes(self, probes: Box<dyn ProbeStrategy>) -> Self {
        Self { probes: Some(probes), ..self }
    }

    /// An observer, which is told of each frame, iteration and warning once the folder has it.
    #[must_use]
    pub fn observer(self, observer: Box<dyn Observer + Send>) -> Self {
        Self { observer: Some(observer), ..self }
    }

    /// What is told the run's folder before the first frame, which with a measured model is long before the run starts.
    #[doc(hidden)]
    #[must_use]
    pub fn herald(self, herald: impl FnOnce(&Path) + Send + 'static) -> Self {
        Self { herald: Some(Box::new(herald)), ..self }
    }

    /// [`Recipe::check`] of a run with these parts.
    pub fn check(mut self, recipe: &Recipe) -> Result<Vec<String>> {
        Ok(self.parts(&mut recipe.clone())?.warnings)
    }

    fn own_parts(&self) -> Vec<String> {
        let roles = [
            ("backend", self.backend.is_some()),
            ("estimator", self.estimator.is_some()),
            ("controller", self.controller.is_some()),
            ("probes", self.probes.is_some()),
            ("model", self.model.is_some()),
        ];
        roles.into_iter().filter(|(_, is_own)| *is_own).map(|(role, _)| role.to_owned()).collect()
    }

    /// The recipe's parts with these in their places, checked against each other.
    pub(crate) fn parts(&mut self, recipe: &mut Recipe) -> Result<Parts> {
        let own_parts = self.own_parts();
        let mut parts = recipe.parts_with(self.model.take(), self.backend.take())?;
        parts.warnings.extend(recipe.replaced_roles().iter().filter(|role| !own_parts.contains(role)).map(|role| {
            format!("the run that this recipe is from had a program's own {role} in place of the one that it names")
        }));
        if let Some(estimator) = self.estimator.take() {
            parts.stages[0].estimator = Some(estimator);
        }
        if let Some(controller) = self.controller.take() {
            parts.stages[0].controller = Some(controller);
        }
        if let Some(probes) = self.probes.take() {
            parts.stages[0].probes = Some(probes);
        }
        recipe.fit_together(&mut parts)?;
        Ok(parts)
    }
}

/// A run, which writes its folder as it goes.
///
/// When it ends, for whatever reason, the mirrors are left with no probe on them, the backend is
/// closed and the folder says why. Dropping a run early interrupts it, so that it can be resumed.
pub struct Run {
    /// There until the run ends.
    control: Option<Loop>,
    audience: Audience,
    recipe: Recipe,
    model: Arc<dyn Model>,
    /// The recipe's instrument, whatever the model.
    instrument: Arc<dyn Model>,
    last: (Record, Command, Option<Estimate>),
}

impl Run {
    /// Checks the recipe, makes the folder, opens the backend and takes the first frames.
    pub fn start(recipe: &Recipe, mut options: RunOptions) -> Result<Self> {
        let (mut recipe, own_parts) = (recipe.clone(), options.own_parts());
        let parts = options.parts(&mut recipe)?;
        let writer = Writer::create(options.out.as_deref(), &recipe, parts.setup.model.layout(), own_parts)?;
        Self::begin(recipe, parts, Audience::new(writer, options), None)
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
        Self::begin(recipe, parts, Audience::new(writer, options), state).map(Some)
    }

    fn begin(recipe: Recipe, parts: Parts, mut audience: Audience, state: Option<State>) -> Result<Self> {
        audience.writer.is_optical = Arc::ptr_eq(&parts.setup.model, &parts.instrument.model);
        parts.warnings.iter().for_each(|warning| audience.warning(warning));
        let (model, last) = (Arc::clone(&parts.setup.model), (Record::default(), parts.start.clone(), None));
        let instrument = Arc::clone(&parts.instrument.model);
        let opened = open(&recipe, parts, &mut audience, state);
        let model = opened.as_ref().map_or(model, |control| Arc::clone(control.model()));
        let mut run = Self { control: None, audience, recipe, model, instrument, last };
        match opened {
            Ok(control) => run.control = Some(control),
            Err(error) => run.end(Err(error))?,
        }
        Ok(run)
    }

    /// Takes one iteration and gives `true`, or gives `false` as the run is over.
    pub fn step(&mut self) -> Result<bool> {
        let Some(control) = &mut self.control else { return Ok(false) };
        match control.step(&mut self.audience).transpose() {
            None => Ok(true),
            Some(ending) => self.end(ending).map(|()| false),
        }
    }

    /// Takes all the iterations that are left.
    pub fn finish(mut self) -> Result<Summary> {
        while self.step()? {}
        Ok(self.summary().clone())
    }

    /// The absolute path of its folder.
    pub fn path(&self) -> &Path {
        self.audience.writer.path()
    }

    /// How it stands.
    pub fn summary(&self) -> &Summary {
        self.audience.writer.summary()
    }

    /// The instrument as its operators know it.
    pub fn model(&self) -> &Arc<dyn Model> {
        &self.model
    }

    /// The latest row of the history.
    pub fn record(&self) -> &Record {
        self.control.as_ref().map_or(&self.last.0, Loop::record)
    }

    /// The control command that the mirrors hold.
    pub fn command(&self) -> &Command {
        self.control.as_ref().map_or(&self.last.1, Loop::command)
    }

    /// The estimate at that command.
    pub fn estimate(&self) -> Option<&Estimate> {
        self.control.as_ref().map_or(self.last.2.as_ref(), Loop::estimate)
    }

    /// A planet's modelled throughput with flat mirrors and with the last command, if the instrument has optics.
    fn throughput(&self) -> Option<[f64; 2]> {
        let (optics, command) = ((&*self.instrument as &dyn Any).downcast_ref::<Optics>()?, self.command());
        let place = crate::throughput::middle(optics.layout())?;
        let (flat, last) = rayon::join(
            || optics.throughput(&Command::flat(command.len()), place),
            || optics.throughput(command, place),
        );
        Some([flat, last]).filter(|_| (flat + last).is_finite())
    }

    /// Does all of the tidying up, whichever part of it fails, and gives the first error.
    fn end(&mut self, mut ending: Result<Outcome>) -> Result<()> {
        if let Some(control) = self.control.take() {
            self.last = (control.record().clone(), control.command().clone(), control.estimate().cloned());
            let written = self.audience.writer.results(&control);
            let closed = control.close();
            ending = ending.and_then(|outcome| written.and(closed).map(|()| outcome));
        }
        let (status, reason) = match &ending {
            Ok(outcome) => (Status::Finished, format!("{outcome:?}").to_lowercase()),
            Err(error) if error.kind() == ErrorKind::Interrupted => (Status::Interrupted, error.to_string()),
            Err(error) => (Status::Failed, error.to_string()),
        };
        let fault = ending.as_ref().err().and_then(Fault::of);
        let recorded = self.audience.writer.end(status, reason, fault, self.throughput());
        // The folder does not keep this warning, which the next report would make untrue.
        let reported = RunFolder::open(self.path()).and_then(|folder| folder.write_report());
        if let (Err(error), Some(observer)) = (reported, &mut self.audience.observer) {
            observer.warning(&format!("the report could not be written: {}", error.message()));
        }
        ending.map_err(|error| self.recipe.point_at(error)).and(recorded)
    }
}

/// Starts the loop, after measuring its model if need be, or takes it up from `state`.
fn open(recipe: &Recipe, parts: Parts, audience: &mut Audience, state: Option<State>) -> Result<Loop> {
    let Parts { mut setup, instrument, measurer, mut backend, mut stages, start, learned, .. } = parts;
    let (layout, folder) = (instrument.model.layout(), audience.writer.path().to_owned());
    backend.note_folder(&folder);
    if let Some(state) = state {
        if measurer.is_some() {
            setup = adopt_response(recipe, &instrument, &mut stages, &mut audience.writer)?;
        }
        let mut control = Loop::resume(&setup, backend, stages, &state)?;
        audience.writer.pause_s().into_iter().for_each(|seconds| control.note_pause(seconds));
        return Ok(control);
    }
    let Some((source, prior)) = measurer else {
        return Loop::start_knowing(&setup, backend, stages, &start, learned, audience);
    };
    let mut earlier = (0..audience.writer.kept_frames()).map_while(|number| frame::read(&folder, number, layout).ok());
    let (measured, survey) = Survey::conduct(&*source, &prior, backend, (&stages[0], &start), &mut earlier, audience)?;
    response::write(&folder, layout, &measured)?;
    let setup = adopt_response(recipe, &instrument, &mut stages, &mut audience.writer)?;
    Loop::start_after(survey, &setup, stages, &start, learned, audience)
}

/// Makes the folder's response the model, and builds the recipe's methods again for it. A program's own stay.
fn adopt_response(recipe: &Recipe, instrument: &Setup, stages: &mut Vec<Stage>, writer: &mut Writer) -> Result<Setup> {
    let setup = Setup::new(Arc::new(response::model(writer.path(), instrument.model.layout())?), instrument.seed);
    let before = std::mem::replace(stages, recipe.experiment().stages(&setup)?).swap_remove(0);
    let is_own = |role: &str| writer.summary().own_parts.iter().any(|own| own == role);
    let first = &mut stages[0];
    first.probes = before.probes.filter(|_| is_own("probes")).or(first.probes.take());
    first.estimator = before.estimator.filter(|_| is_own("estimator")).or(first.estimator.take());
    first.controller = before.controller.filter(|_| is_own("controller")).or(first.controller.take());
    writer.take_measured_model(recipe, setup.model.layout()).map(|()| setup)
}

impl Drop for Run {
    fn drop(&mut self) {
        if self.control.is_some() {
            let _ = self.end(Err(Error::new(ErrorKind::Interrupted, "the program left the run before its end")));
        }
    }
}

/// The folder and its report, and after them the caller's observer.
struct Audience {
    writer: Writer,
    report: LiveReport,
    observer: Option<Box<dyn Observer + Send>>,
}

impl Audience {
    fn new(writer: Writer, RunOptions { observer, herald, .. }: RunOptions) -> Self {
        herald.into_iter().for_each(|herald| herald(writer.path()));
        Self { writer, report: LiveReport::new(), observer }
    }
}

impl Observer for Audience {
    fn frame(&mut self, number: usize, frame: &Frame) -> Result<()> {
        self.writer.frame(number, frame)?;
        if self.writer.is_before_first_row() {
            self.report.refresh(self.writer.path());
        }
        self.observer.as_mut().map_or(Ok(()), |observer| observer.frame(number, frame))
    }

    fn iteration(&mut self, run: &Loop) -> Result<()> {
        self.writer.iteration(run)?;
        self.report.refresh(self.writer.path());
        self.observer.as_mut().map_or(Ok(()), |observer| observer.iteration(run))
    }

    fn warning(&mut self, message: &str) {
        if self.writer.warning(message)
            && let Some(observer) = &mut self.observer
        {
            observer.warning(message);
        }
    }
}
