//! Recipes: from a file and its overrides to the parts of a run.

mod bench;
mod experiment;
pub(crate) mod outline;
mod overrides;
pub(crate) mod pretty;
mod source;

use std::error::Error as _;
use std::path::Path;
use std::sync::Arc;

use darkhole_backends::{Electrons, RealBench};
use darkhole_core::settings::FilePath;
use darkhole_core::{
    Backend, Command, Error, ErrorKind, Jacobian, Layout, Learned, Loop, MirrorLayout, Model, ModelSource, Result,
    Setup, Stage, Survey, array,
};
use darkhole_optics::{Instrument, Optics, Outline};

use crate::{RunOptions, Summary, folder};
pub(crate) use bench::Unplugged;
pub(crate) use experiment::Experiment;
use experiment::InstrumentSource;
use overrides::Override;
pub(crate) use overrides::split_values;
use source::Source;

/// The most stages in a recipe.
const MAX_STAGES: usize = 1000;
/// A full covariance works in the Jacobian's own basis, and with 0.005 a vortex took twice the frames to 10⁻⁹.
const HELD_TOLERANCE: f64 = 1e-3;
/// It lets the products of a large hole use a coarser grid, which makes a run three times as fast.
const LARGE_TOLERANCE: f64 = 5e-3;

/// A recipe that has been read, with every setting resolved and within its range.
///
/// Reading one, and [`check`](Self::check), start no program, load no library and touch no device.
#[derive(Clone, Debug)]
pub struct Recipe {
    /// Its instrument is always written out in full.
    experiment: Experiment,
    source: Source,
    instrument_source: Option<Source>,
    overrides: Vec<Override>,
    name: String,
    /// If it is a run folder's, the roles that that run's program filled with objects of its own.
    replaced_roles: Vec<String>,
}

/// All that a run is made of. None of it has touched a device.
pub(crate) struct Parts {
    pub setup: Setup,
    /// The recipe's instrument, which is the model too unless another is named.
    pub instrument: Setup,
    /// What must measure the model, and what it is told beforehand. Until it has, the one in `setup` only stands in.
    pub measurer: Option<(Box<dyn ModelSource>, Setup)>,
    pub backend: Box<dyn Backend>,
    /// Whether that is neither the recipe's simulator nor a recording.
    is_real: bool,
    pub stages: Vec<Stage>,
    pub start: Command,
    /// What the run that gave `start` had learned about the mirrors.
    pub learned: Learned,
    pub warnings: Vec<String>,
}

impl Recipe {
    /// Reads a recipe file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let recipe =
            Self::new(Source::read(path)?, path.file_stem().unwrap_or_default().to_string_lossy().into_owned())?;
        let run = path.ends_with(folder::RECIPE).then(|| Summary::read(&recipe.source.folder).ok()).flatten();
        Ok(Self { replaced_roles: run.map(|run| run.own_parts).unwrap_or_default(), ..recipe })
    }

    /// Reads a recipe's text, whose paths start from `folder`.
    pub fn from_text(text: &str, folder: impl AsRef<Path>) -> Result<Self> {
        let text = array::decode_text(text.as_bytes())?;
        Self::new(Source::new("the recipe".to_owned(), text, folder.as_ref())?, "run".to_owned())
    }

    fn new(source: Source, name: String) -> Result<Self> {
        let (experiment, overrides, replaced_roles) = (source.parse()?, Vec::new(), Vec::new());
        let mut recipe = Self { experiment, source, instrument_source: None, overrides, name, replaced_roles };
        recipe.resolve()?;
        Ok(recipe)
    }

    /// The recipe with one field replaced, as `--set` does it: `"estimator.passes=2"`.
    pub fn with(mut self, assignment: &str) -> Result<Self> {
        let change = Override::parse(assignment)?;
        if self.experiment.probes.is_none() && change.touches("probes") && !change.covers("probes") {
            // A setting of the probes needs probes to belong to. All else stays open for later changes.
            let mut settled = self.clone();
            settled.settle()?;
            self.experiment.probes = settled.experiment.probes;
        }
        self.experiment = change.apply(&self.experiment, &self.source.folder)?;
        if change.covers("instrument") {
            self.instrument_source = None;
        }
        self.replaced_roles.retain(|role| !change.covers(role));
        self.overrides.push(change);
        self.resolve()?;
        Ok(self)
    }

    /// The recipe with another seed.
    #[must_use]
    pub fn with_seed(mut self, seed: u64) -> Self {
        self.experiment.seed = seed;
        self
    }

    /// Its seed.
    pub fn seed(&self) -> u64 {
        self.experiment.seed
    }

    /// The resolved recipe: every setting, with the instrument written out and absolute paths.
    /// Probes that it does not name are `None`, as they are chosen when it is run.
    pub fn to_ron(&self) -> Result<String> {
        pretty::to_ron("Experiment", &self.experiment)
    }

    /// Writes the resolved recipe to a file, with copies of the files that it names in `inputs/` beside that.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        folder::inputs::write_with_copies(path.as_ref(), "Experiment", &self.experiment)
    }

    /// The model that it names, with the most exact Jacobian that that can give.
    pub fn model(&self) -> Result<Arc<dyn Model>> {
        let instrument = self.instrument_setup(false)?;
        let source = self.model_source(&instrument)?;
        if source.measures() {
            let error = Error::input("it is measured on the bench, so only a run has it").within("model");
            return Err(self.point_at(error.advise("name a run's `response.fits` in `Jacobian(…)`")));
        }
        // Only a model that is linearised once cares about the start, so a start that cannot be read is no obstacle.
        let layout = instrument.model.layout();
        let start = self.experiment.start_command(layout);
        self.model_from(&*source, &instrument, &start.unwrap_or_else(|_| Command::flat(layout.actuators())))
    }

    /// The sizes, the camera and the hole that any model of it must have. It needs no optics.
    pub fn layout(&self) -> Result<Layout> {
        Ok(self.instrument_setup(false)?.model.layout().clone())
    }

    /// Its backend, which must be the simulator, as a run would have it. No gate stands before it.
    pub fn simulator(&self) -> Result<Box<dyn Backend>> {
        if !self.is_simulated() {
            let error = Error::input(format!("it is `{}`, and not the simulator", self.experiment.backend.name()));
            return Err(self.point_at(error.advise("set it to `Simulator()`").within("backend")));
        }
        self.named_backend(&self.instrument_setup(true)?).map_err(|error| self.point_at(error))
    }

    /// Makes every check that needs no frame, and returns the warnings.
    pub fn check(&self) -> Result<Vec<String>> {
        self.clone().settle()
    }

    /// [`check`](Self::check), keeping the probes and the covariances that it chose.
    pub(crate) fn settle(&mut self) -> Result<Vec<String>> {
        Ok(RunOptions::new().parts(self)?.warnings)
    }

    pub(crate) fn replaced_roles(&self) -> &[String] {
        &self.replaced_roles
    }

    /// Refuses parts that cannot work together. If `parts` have no probes, they and the recipe get
    /// the first default ones that can.
    pub(crate) fn fit_together(&mut self, parts: &mut Parts) -> Result<()> {
        if parts.is_real {
            self.require_measured_camera()?;
        }
        parts.warnings.extend(parts.backend.warnings());
        let later = self.experiment.then.iter_mut().filter_map(|stage| stage.estimator.as_mut());
        later.chain([&mut self.experiment.estimator]).for_each(|estimator| estimator.resolve(&parts.setup));
        if let Some((source, prior)) = &parts.measurer {
            Survey::check(&**source, prior, &parts.stages[0].stop).map_err(|error| self.point_at(error))?;
        }
        let check = |parts: &mut Parts| Loop::check(&parts.setup, parts.backend.as_mut(), &parts.stages);
        if parts.stages[0].probes.is_some() {
            return check(parts).map_err(|error| self.point_at(error));
        }
        let mut outcome = Ok(());
        for probes in Experiment::default_probes() {
            outcome = probes.build(&parts.setup).map_err(|error| error.within("probes")).and_then(|built| {
                parts.stages[0].probes = Some(built);
                check(parts)
            });
            if outcome.is_ok() {
                self.experiment.probes = Some(probes);
                break;
            }
        }
        outcome.map_err(|error| self.point_at(error))
    }

    pub(crate) fn experiment(&self) -> &Experiment {
        &self.experiment
    }

    /// The name of its file, without the suffix.
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn with_name(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    /// Whether its frames can be had again, number for number.
    pub(crate) fn is_simulated(&self) -> bool {
        self.experiment.backend.name() == "Simulator"
    }

    pub(crate) fn instrument(&self) -> &Instrument {
        match &self.experiment.instrument {
            InstrumentSource::Instrument(instrument) => instrument,
            _ => unreachable!("`resolve` writes the instrument out"),
        }
    }

    pub(crate) fn optics(&self) -> Result<Optics> {
        let Experiment { dark_hole, scoring_region, .. } = &self.experiment;
        let scored = |optics| scoring_region.iter().try_fold(optics, Optics::with_scoring_region);
        Optics::new(self.instrument(), dark_hole).and_then(scored).map_err(|error| self.point_at(error))
    }

    /// The instrument alone: its optics if it has any, or else its outline. Only a run's Jacobians are loose.
    fn instrument_setup(&self, is_for_run: bool) -> Result<Setup> {
        let Experiment { dark_hole, scoring_region, seed, .. } = &self.experiment;
        let model: Arc<dyn Model> = if self.instrument().has_optics() {
            let optics = self.optics()?;
            let usual = if Jacobian::is_held_for(optics.layout()) { HELD_TOLERANCE } else { LARGE_TOLERANCE };
            let tolerance = self.experiment.jacobian_tolerance.unwrap_or(usual);
            Arc::new(if is_for_run { optics.with_jacobian_tolerance(tolerance) } else { optics })
        } else {
            let outline = Outline::new(self.instrument(), dark_hole, scoring_region.as_ref());
            Arc::new(outline.map_err(|error| self.point_at(error))?)
        };
        Ok(Setup::new(model, *seed))
    }

    fn model_source(&self, instrument: &Setup) -> Result<Box<dyn ModelSource>> {
        self.experiment.model.build(instrument).map_err(|error| self.point_at(error.within("model")))
    }

    fn model_from(&self, source: &dyn ModelSource, instrument: &Setup, start: &Command) -> Result<Arc<dyn Model>> {
        let model = source.model(instrument, start);
        let model = model.and_then(|model| check_layout(model.layout(), instrument.model.layout()).map(|()| model));
        let model = model.map_err(|error| self.point_at(error.within("model")))?;
        if Arc::ptr_eq(&model, &instrument.model) && !self.instrument().has_optics() {
            // An outline is no model, and this says which length is missing.
            self.optics()?;
        }
        Ok(model)
    }

    /// A simulator simulates the `instrument`, whatever the model.
    fn named_backend(&self, instrument: &Setup) -> Result<Box<dyn Backend>> {
        let Experiment { backend, start, seed, .. } = &self.experiment;
        let mut backend = backend.build(instrument).map_err(|error| error.within("backend"))?;
        if let Some(earlier) = start.as_deref().filter(|_| self.is_simulated()) {
            darkhole_folder::drift::carry_on(&mut *backend, earlier, *seed);
        }
        Ok(backend)
    }

    pub(crate) fn parts(&self) -> Result<Parts> {
        self.parts_with(None, None)
    }

    /// Its parts, with a program's own model and backend in place of those that it names.
    pub(crate) fn parts_with(
        &self,
        own_model: Option<Box<dyn ModelSource>>,
        own_backend: Option<Box<dyn Backend>>,
    ) -> Result<Parts> {
        let experiment = &self.experiment;
        let instrument = self.instrument_setup(true)?;
        let mut warnings = instrument.model.warnings();
        let build = || {
            let start = experiment.start_command(instrument.model.layout())?;
            let (named, mut prior) = (self.model_source(&instrument)?, instrument.clone());
            let source = match own_model {
                // It takes the place of the optics, which a measurement has only for a prior.
                Some(own) if named.measures() && !own.measures() => {
                    prior.model = self.model_from(&*own, &instrument, &start)?;
                    named
                }
                own => own.unwrap_or(named),
            };
            let model = self.model_from(&*source, &instrument, &start)?;
            let is_optical = Arc::ptr_eq(&model, &instrument.model);
            if !is_optical {
                warnings.extend(model.warnings().iter().map(|warning| format!("model: {warning}")));
            }
            if instrument.model.mixture().is_some() && model.mixture().is_none() {
                warnings.push(
                    "model: it has one field for each band, so the instrument's mixture of light is not darkened"
                        .into(),
                );
            }
            // What an earlier run learned about the mirrors is in a new measurement already.
            let earlier = experiment.start.as_deref().filter(|_| !source.measures());
            let learned = folder::mirrors_of(self.instrument(), model.layout())
                .read(earlier, model.layout(), is_optical, &mut warnings)
                .map_err(|error| error.within("start"))?;
            let setup = Setup::new(model, experiment.seed);
            let stages = experiment.stages(&setup)?;
            let is_simulated = own_backend.is_none() && self.is_simulated();
            let mut backend = own_backend.map_or_else(|| self.named_backend(&instrument), Ok)?;
            let is_real = !is_simulated && backend.recording().is_none();
            if is_real || backend.recording().is_some_and(|recording| recording.is_raw()) {
                let layout = instrument.model.layout();
                let electrons =
                    if backend.gives_electrons() { Electrons::new(layout, None) } else { self.electrons(layout) }?;
                backend = Box::new(RealBench { backend, start: start.clone(), electrons });
            }
            let measurer = source.measures().then_some((source, prior));
            Ok(Parts {
                setup,
                instrument: instrument.clone(),
                measurer,
                backend,
                is_real,
                stages,
                start,
                learned,
                warnings,
            })
        };
        build().map_err(|error| self.point_at(error))
    }

    /// Adds to a mistake the line that its field stands on: in an override, the instrument file or
    /// the recipe.
    pub(crate) fn point_at(&self, error: Error) -> Error {
        let is_bare_mistake = error.kind() == ErrorKind::Input && error.source().is_none();
        let Some(field) = error.field().filter(|_| is_bare_mistake).map(str::to_owned) else { return error };
        let in_instrument = self.instrument_source.as_ref().zip(field.strip_prefix("instrument."));
        let is_finer = |change: &&Override| in_instrument.is_none() || !change.covers("instrument");
        match (self.overrides.iter().rfind(|change| change.touches(&field)).filter(is_finer), in_instrument) {
            (Some(change), _) => change.point_at(error),
            (None, Some((source, path))) => source.point_at(error, path),
            (None, None) => self.source.point_at(error, &field),
        }
    }

    /// Writes the instrument out, and turns a run folder to start from into its command.
    fn resolve(&mut self) -> Result<()> {
        let instrument = match &self.experiment.instrument {
            InstrumentSource::Instrument(instrument) => (**instrument).clone(),
            InstrumentSource::Princeton(_) => Instrument::princeton(),
            InstrumentSource::File(path) => {
                let source = Source::read(path).map_err(|error| self.point_at(error.within("instrument")))?;
                self.instrument_source.insert(source).parse()?
            }
        };
        self.experiment.instrument = InstrumentSource::Instrument(Box::new(instrument));
        if let Some(start) = self.experiment.start.as_deref().filter(|start| start.is_dir()) {
            let command = folder::final_command(start).map_err(|error| self.point_at(error.within("start")))?;
            self.experiment.start = Some(FilePath::new(command));
        }
        if self.experiment.then.len() >= MAX_STAGES {
            let error = Error::input(format!("there are more than {MAX_STAGES} stages")).advise("merge some");
            return Err(self.point_at(error.within("then")));
        }
        Ok(())
    }
}

/// Refuses a model that differs from the recipe in more than its optics. The loop takes its limits and its exposures
/// from the model.
fn check_layout(model: &Layout, recipe: &Layout) -> Result<()> {
    // As text, since a flat's voltages may be NaN.
    let parts = |layout: &Layout| {
        let limits = layout.mirrors.iter().map(|mirror| {
            let MirrorLayout { max_height_nm, max_neighbour_nm, absent, dead, tied, voltages, .. } = mirror;
            (max_height_nm, max_neighbour_nm, absent, dead, tied, voltages)
        });
        [
            ("mirrors' limits and faults", format!("{:?}", limits.collect::<Vec<_>>())),
            ("bands", format!("{:?}", (layout.wavelength_nm, &layout.bands))),
            ("camera's settings", format!("{:?}", layout.camera)),
            ("dark hole's weights", format!("{:?}", (&layout.hole, &layout.score_weights))),
            ("overheads", format!("{:?}", layout.overheads)),
        ]
    };
    let differing = if std::ptr::eq(model, recipe) {
        None
    } else if model.has_sizes_of(recipe) {
        parts(model).into_iter().zip(parts(recipe)).find(|(own, wanted)| own != wanted).map(|((what, _), _)| what)
    } else {
        Some("mirrors, camera, dark hole or bands")
    };
    differing.map_or(Ok(()), |what| {
        Err(Error::input(format!("its {what} are not those of the recipe"))
            .advise("make it from the recipe's layout, or from a recipe that differs only in its optics"))
    })
}
