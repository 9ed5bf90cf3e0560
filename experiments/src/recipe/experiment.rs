//! The settings of a whole recipe.

use darkhole_core::settings::FilePath;
use darkhole_core::{
    Backend, BandSchedule, Choice, Command, Controller, Error, Estimator, Exposure, Layout, ModelSource, ProbeStrategy,
    Result, Role, Safety, Setup, Stage, Stop, Target, choices, settings,
};
use darkhole_optics::{DarkHole, Instrument};

use crate::folder::{CommandFiles, CommandUnit};

// What a recipe that names no methods gets.
const MODEL: &str = "Optics()";
const BACKEND: &str = "Simulator()";
const ESTIMATOR: &str = "Iekf(learn: [Instrument, MirrorGains, Registration])";
const CONTROLLER: &str = "StrokeMin()";
/// The first of these that suits the other parts.
const PROBES: [&str; 3] = ["Optimal()", "SincCos()", "SincCos(pairs: 2)"];

settings! {
    /// A recipe: an instrument, a dark hole, and how to dig it.
    pub struct Experiment {
        /// The start of all randomness, the simulator's included.
        pub seed: u64 = 1,
        /// The optics, mirrors and camera, as their operators know them.
        pub instrument: InstrumentSource,
        /// The part of the image to darken.
        pub dark_hole: DarkHole,
        /// A part of that whose contrast the history gives as well. It changes nothing in the digging.
        pub scoring_region: Option<DarkHole> = None,
        /// Where the mirrors' effect on the field comes from.
        pub model: Choice<dyn ModelSource> = built_in(MODEL),
        /// Where the frames come from.
        pub backend: Choice<dyn Backend> = built_in(BACKEND),
        /// The mirrors' first shape: a command file, or a run folder for its final command and what it
        /// learned about the mirrors. Flat by default.
        pub start: Option<FilePath> = None,
        /// In place of `start`, a file for each mirror.
        pub start_mirrors: Vec<FilePath> = Vec::new(),
        /// The unit of those files. By default the one that they state, or else nanometres.
        pub start_unit: Option<CommandUnit> = None,
        /// Which frames to take. By default the first of `Optimal()`, `SincCos()` and `SincCos(pairs: 2)` that suits
        /// the estimator.
        pub probes: Option<Choice<dyn ProbeStrategy>> = None,
        /// From frames to a field.
        pub estimator: Choice<dyn Estimator> = built_in(ESTIMATOR),
        /// From a field to a step of the mirrors.
        pub controller: Choice<dyn Controller> = built_in(CONTROLLER),
        /// An unprobed frame in each band follows every so many iterations. With 0, only the run's start and end have one.
        pub monitor_every: usize = 1 => 0..=10_000_000,
        /// The bands that an iteration's probes are exposed in.
        pub band_schedule: BandSchedule = BandSchedule::Automatic,
        /// How long each frame is.
        pub exposure: Exposure = Exposure::Fixed,
        /// What is done about divergence, passing faults and cosmic rays.
        pub safety: Safety = Safety::default(),
        /// The rms relative error that the loop's Jacobians may have, which saves time. 0 is the most exact.
        /// By default 0.001, or 0.005 in a hole so large that the Jacobian is matrix-free.
        pub jacobian_tolerance: Option<f64> = None => 0.0..=0.1,
        /// The star and the roll to slew to. By default the instrument's star, at a roll of 0.
        pub target: Option<Target> = None,
        /// Take plain science frames, and do not move the mirrors.
        pub open_loop: bool = false,
        /// When the first stage ends.
        pub stop: Stop = Stop::default(),
        /// Later stages.
        pub then: Vec<LaterStage> = Vec::new(),
    }
}

settings! {
    /// A later stage. It replaces the parts that it names, and keeps the rest with their state.
    pub struct LaterStage {
        /// Which frames to take.
        pub probes: Option<Choice<dyn ProbeStrategy>> = None,
        /// From frames to a field. A new estimator starts from the last estimate.
        pub estimator: Option<Choice<dyn Estimator>> = None,
        /// From a field to a step of the mirrors.
        pub controller: Option<Choice<dyn Controller>> = None,
        /// An unprobed frame in each band follows every so many iterations; never if 0.
        pub monitor_every: Option<usize> = None => 0..=10_000_000,
        /// The bands that an iteration's probes are exposed in.
        pub band_schedule: Option<BandSchedule> = None,
        /// How long each frame is.
        pub exposure: Option<Exposure> = None,
        /// What is done about divergence, passing faults and cosmic rays.
        pub safety: Option<Safety> = None,
        /// The star and the roll to slew to. The estimate, what was learned and the drift go on.
        pub target: Option<Target> = None,
        /// Take plain science frames, and do not move the mirrors.
        pub open_loop: Option<bool> = None,
        /// When it ends, counted from its own start, which is after its slew.
        pub stop: Stop = Stop::default(),
    }
}

choices! {
    /// Where a recipe's instrument is written down.
    pub enum InstrumentSource {
        /// In the recipe itself.
        Instrument(Box<Instrument>),
        /// In a file that holds an `Instrument(…)`.
        File(FilePath),
        /// Built in: the Princeton High Contrast Imaging Laboratory, with the `Ripple()` pupil.
        Princeton(Princeton),
    }
}

settings! {
    /// The built-in instrument has no settings of its own. `--set instrument.…` changes any of its fields.
    pub struct Princeton {}
}

fn built_in<R: Role + ?Sized>(text: &str) -> Choice<R> {
    settings::parse(text).expect("this crate links its default plugins, which need no settings")
}

impl Experiment {
    /// The probes to try where the recipe names none, the best first.
    pub fn default_probes() -> [Choice<dyn ProbeStrategy>; 3] {
        PROBES.map(built_in)
    }

    /// The mirrors' first shape.
    pub fn start_command(&self, layout: &Layout) -> Result<Command> {
        let field = if self.start_mirrors.is_empty() { "start" } else { "start_mirrors" };
        if self.start.is_some() && !self.start_mirrors.is_empty() {
            return Err(Error::input("`start` gives a first shape too")
                .advise("remove one, or set this to []")
                .within(field));
        }
        let paths = self.start.iter().chain(&self.start_mirrors).map(|path| &**path).collect();
        let files = CommandFiles { paths, unit: self.start_unit.map(|unit| (unit.symbol(), "start_unit")) };
        files.read(layout).map_err(|error| error.within(field))
    }

    /// Builds the parts that each stage names.
    pub fn stages(&self, setup: &Setup) -> Result<Vec<Stage>> {
        let first = LaterStage {
            probes: self.probes.clone(),
            estimator: Some(self.estimator.clone()),
            controller: Some(self.controller.clone()),
            monitor_every: Some(self.monitor_every),
            band_schedule: Some(self.band_schedule),
            exposure: Some(self.exposure.clone()),
            safety: Some(self.safety.clone()),
            target: self.target.clone(),
            open_loop: Some(self.open_loop),
            stop: self.stop.clone(),
        };
        let later = self.then.iter().enumerate();
        let later =
            later.map(|(number, stage)| stage.build(setup).map_err(|error| error.within(format!("then.{number}"))));
        std::iter::once(first.build(setup)).chain(later).collect()
    }

    /// Every stage's stop.
    pub fn stops(&self) -> impl Iterator<Item = &Stop> {
        std::iter::once(&self.stop).chain(self.then.iter().map(|stage| &stage.stop))
    }
}

impl LaterStage {
    fn build(&self, setup: &Setup) -> Result<Stage> {
        fn part<R: Role + ?Sized>(choice: Option<&Choice<R>>, field: &str, setup: &Setup) -> Result<Option<Box<R>>> {
            choice.map(|choice| choice.build(setup).map_err(|error| error.within(field))).transpose()
        }
        let mut stage = Stage::default();
        stage.probes = part(self.probes.as_ref(), "probes", setup)?;
        stage.estimator = part(self.estimator.as_ref(), "estimator", setup)?;
        stage.controller = part(self.controller.as_ref(), "controller", setup)?;
        (stage.monitor_every, stage.band_schedule) = (self.monitor_every, self.band_schedule);
        (stage.exposure, stage.safety) = (self.exposure.clone(), self.safety.clone());
        (stage.target, stage.open_loop) = (self.target.clone(), self.open_loop);
        stage.stop = self.stop.clone();
        Ok(stage)
    }
}
