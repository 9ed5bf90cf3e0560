//! One run of a plugin on the toy bench.

use super::ideal::Ideal;
use super::partners::{Conjugation, EvenProbes};
use super::{Toy, ToyBench};
use crate::linalg::Cholesky;
use crate::{
    Backend, Capabilities, Command, Complex64, Context, Controller, Error, ErrorKind, Estimate, Estimator, Frame,
    Layout, Learned, Loop, Observer, ProbeStrategy, Record, Result, Rig, Safety, Setup, Stage, State,
};

pub(super) type Maker<R> = Box<dyn Fn(&Setup) -> Result<Box<R>>>;

/// The plugin under test, as a way to make one afresh.
#[doc(hidden)]
pub enum Subject {
    Probes(Maker<dyn ProbeStrategy>),
    Estimator(Maker<dyn Estimator>),
    Controller(Maker<dyn Controller>),
}

impl Subject {
    /// The part of a checkpoint that is its own.
    pub(super) fn state_name(&self) -> &'static str {
        match self {
            Self::Probes(_) => "probes",
            Self::Estimator(_) => "estimator",
            Self::Controller(_) => "controller",
        }
    }
}

/// The conditions of a run.
#[derive(Clone, Copy, Debug)]
pub(super) struct Case {
    pub seed: u64,
    pub bands: usize,
    pub missing_share: f64,
    pub max_height_nm: f64,
    pub calls: Calls,
}

/// How an estimator is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Calls {
    AsUsual,
    /// Without `prepare`, and with each `predict` twice.
    Irregularly,
    /// Without `prepare`, and without the frames of every other iteration.
    WithoutFrames,
    /// Without `prepare`, and with every pixel missing.
    WithoutPixels,
}

impl Case {
    pub fn plain(seed: u64) -> Self {
        Self { seed, bands: 1, missing_share: 0.0, max_height_nm: f64::INFINITY, calls: Calls::AsUsual }
    }

    pub fn assemble(&self, subject: &Subject, iterations: usize) -> Result<Trial> {
        let mut layout = Toy::layout(self.bands);
        // A smaller hole than the toy's own keeps a whole check to a second or so.
        layout.hole.retain(|pixel| pixel.position.0.abs() < 3.01 && pixel.position.1.abs() < 0.7);
        layout.mirrors.iter_mut().for_each(|mirror| mirror.max_height_nm = self.max_height_nm);
        let setup = Toy::setup(layout, self.seed);
        let mut bench = ToyBench::new(&setup);
        bench.missing_share = self.missing_share;
        let mut stage = stage(Box::new(Ideal::new(&bench)), iterations);
        match subject {
            Subject::Probes(make) => stage.probes = Some(make(&setup)?),
            Subject::Controller(make) => stage.controller = Some(make(&setup)?),
            Subject::Estimator(make) if self.calls == Calls::AsUsual => stage.estimator = Some(make(&setup)?),
            Subject::Estimator(make) => stage.estimator = Some(Box::new(Unusual(make(&setup)?, self.calls))),
        }
        Ok(Trial { setup, backend: Box::new(bench), stage })
    }
}

/// A stage of reference parts, in which the loop does not rescue a plugin that diverges.
pub(super) fn stage(estimator: Box<dyn Estimator>, iterations: usize) -> Stage {
    let mut stage = Stage {
        probes: Some(Box::new(EvenProbes)),
        estimator: Some(estimator),
        controller: Some(Box::new(Conjugation)),
        safety: Some(Safety { divergence_factor: None, ..Safety::default() }),
        ..Stage::default()
    };
    stage.stop.iterations = Some(iterations);
    stage
}

/// A run that is ready to start.
pub(super) struct Trial {
    pub setup: Setup,
    pub backend: Box<dyn Backend>,
    pub stage: Stage,
}

impl Trial {
    /// Runs to the end, from the start or from a checkpoint.
    pub fn run(self, checkpoint: Option<&State>) -> Result<(Loop, History)> {
        let (Self { setup, backend, stage }, mut history) = (self, History::default());
        let flat = Command::flat(setup.model.layout().actuators());
        let (mut rig, mut run) = match checkpoint {
            None => Rig::start(&setup, backend, vec![stage], &flat, Learned::default())?,
            Some(state) => Rig::resume(&setup, backend, vec![stage], state)?,
        };
        while rig.step(&mut run, &mut history)?.is_none() {}
        rig.close().map(|()| (run, history))
    }

    pub fn history(self, checkpoint: Option<&State>) -> Result<History> {
        Ok(self.run(checkpoint)?.1)
    }
}

/// What a run did in each iteration.
#[derive(Default)]
pub(super) struct History {
    pub rows: Vec<(Record, Command)>,
    pub checkpoints: Vec<State>,
    /// For each band, the least |error|² of any estimate, as a share of the true |field|².
    least_errors: Vec<f64>,
}

impl History {
    /// Refuses a run that ends less than `factor` times darker than it began.
    pub fn darkens(&self, factor: f64) -> Result<()> {
        let contrast = |row: Option<&(Record, Command)>| {
            row.and_then(|(record, _)| record.contrast_true.or(record.contrast_measured)).unwrap_or(f64::NAN)
        };
        let (first, last) = (contrast(self.rows.first()), contrast(self.rows.last()));
        require(last * factor <= first, || {
            format!("the contrast went from {first:.1e} to {last:.1e}, not {factor} times darker")
        })
    }

    /// Refuses a run in which some band's estimate was never near the truth. Digging one band
    /// darkens the others too, so the contrast alone would not show that.
    pub fn finds_every_band(&self) -> Result<()> {
        let lost = self.least_errors.iter().position(|&error| error > 0.5);
        require(lost.is_none(), || format!("the estimate of band {} never came near the true field", lost.unwrap_or(0)))
    }

    fn note_errors(&mut self, layout: &Layout, field: &[Complex64], truth: &[Complex64]) {
        self.least_errors.resize(layout.bands.len(), f64::INFINITY);
        for (band, least) in self.least_errors.iter_mut().enumerate() {
            let error: f64 = layout.band_range(band).map(|sample| (field[sample] - truth[sample]).norm_sqr()).sum();
            *least = least.min(error / truth[layout.band_range(band)].iter().map(Complex64::norm_sqr).sum::<f64>());
        }
    }

    /// Refuses a run whose iterations are not the last ones of `whole`.
    pub fn repeats(&self, whole: &Self, how: &str) -> Result<()> {
        require(whole.rows.ends_with(&self.rows), || format!("the numbers differ {how}"))
    }
}

impl Observer for History {
    fn iteration(&mut self, run: &Loop) -> Result<()> {
        if let Some(estimate) = run.estimate() {
            if let Some(truth) = run.true_field() {
                self.note_errors(run.model().layout(), &estimate.field, truth);
            }
            let incoherent = estimate.incoherent.as_ref();
            let mut variances =
                estimate.variance.iter().chain(incoherent.into_iter().flat_map(|light| &light.variance));
            let is_sound = variances.all(|variance| (0.0..f64::INFINITY).contains(variance));
            require(is_sound, || "a variance is negative or not finite".to_owned())?;
            let is_positive = estimate.covariance.as_ref().is_none_or(|one| Cholesky::new(one.matrix()).is_ok());
            require(is_positive, || "the covariance is not positive".to_owned())?;
            let figures = estimate.consistency.iter().chain(&estimate.model_error);
            let is_finite =
                figures.chain(incoherent.into_iter().flat_map(|light| &light.contrast)).all(|value| value.is_finite());
            require(is_finite, || "the consistency, model error or incoherent light is not finite".to_owned())?;
        }
        self.rows.push((run.record().clone(), run.command().clone()));
        self.checkpoints.push(run.save());
        Ok(())
    }
}

pub(super) fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::new(ErrorKind::Plugin, otherwise())) }
}

/// Calls an estimator in ways that the trait allows but the loop seldom uses.
struct Unusual(Box<dyn Estimator>, Calls);

impl Estimator for Unusual {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        let withheld = self.1 == Calls::WithoutFrames && context.iteration.is_multiple_of(2);
        let mut frames = if withheld { Vec::new() } else { frames.to_vec() };
        if self.1 == Calls::WithoutPixels {
            frames.iter_mut().for_each(|frame| frame.contrast.fill(f64::NAN));
        }
        self.0.update(context, &frames)
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.0.predict(context)?;
        self.0.predict(context)
    }

    fn needs_unprobed_frame(&self, context: &Context<'_>) -> bool {
        self.0.needs_unprobed_frame(context)
    }

    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }
}
