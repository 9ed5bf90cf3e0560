//! The stages of a run: their parts, and when each ends.

use crate::registry::{self, Role};
use crate::{Capabilities, Capability, Choice, Controller, Error, Estimator, ProbeStrategy, Result, Setup, settings};

const ITERATIONS_IF_UNSAID: usize = 30;
const ITERATIONS_FOR_A_CONTRAST: usize = 200;

crate::settings! {
    /// When a stage ends: whichever comes first, counted from the stage's own start. With none of
    /// them it ends after 30 iterations, and with `contrast` alone after 200 at most.
    pub struct Stop {
        /// After this many iterations.
        pub iterations: Option<usize> = None => 1..=10_000_000,
        /// Before an iteration that would take the frames, probed or not, past this many.
        pub frames: Option<usize> = None => 1..=100_000_000,
        /// Once the mean contrast is this or lower: as measured, or else as estimated.
        pub contrast: Option<f64> = None => 1e-20..=1.0,
    }
}

impl Stop {
    /// The most iterations that a stage may take, unless only its frames are limited.
    pub fn iteration_limit(&self) -> Option<usize> {
        match (self.iterations, self.frames, self.contrast) {
            (None, None, None) => Some(ITERATIONS_IF_UNSAID),
            (None, None, Some(_)) => Some(ITERATIONS_FOR_A_CONTRAST),
            (iterations, ..) => iterations,
        }
    }
}

crate::choices! {
    /// The bands that an iteration's probes are exposed in.
    #[derive(Copy, PartialEq, Eq)]
    pub enum BandSchedule {
        /// `InTurn` if the estimator shares what it learns between bands, and otherwise `Every`.
        Automatic,
        /// All of them.
        Every,
        /// One, and the next in the next iteration.
        InTurn,
    }
}

/// One stage of a run. What it leaves as `None` is kept, with its state, from the stage before; so
/// the first stage must name all three parts.
#[derive(Default)]
#[non_exhaustive]
pub struct Stage {
    /// Which frames to take.
    pub probes: Option<Box<dyn ProbeStrategy>>,
    /// From frames to a field.
    pub estimator: Option<Box<dyn Estimator>>,
    /// From a field to a step.
    pub controller: Option<Box<dyn Controller>>,
    /// An unprobed frame in each band follows every so many iterations; never if 0. At first, 1.
    pub monitor_every: Option<usize>,
    /// The bands to probe in. At first, [`BandSchedule::Automatic`].
    pub band_schedule: Option<BandSchedule>,
    /// When it ends.
    pub stop: Stop,
}

/// The parts and settings in force.
pub(super) struct Parts {
    pub probes: Box<dyn ProbeStrategy>,
    pub estimator: Box<dyn Estimator>,
    pub controller: Box<dyn Controller>,
    pub monitor_every: usize,
    pub band_schedule: BandSchedule,
    pub stop: Stop,
}

impl Parts {
    pub fn of_first(stage: Stage) -> Result<Self> {
        let (Some(probes), Some(estimator), Some(controller)) = (stage.probes, stage.estimator, stage.controller)
        else {
            return Err(Error::input("the first stage needs probes, an estimator and a controller"));
        };
        Ok(Self {
            probes,
            estimator,
            controller,
            monitor_every: stage.monitor_every.unwrap_or(1),
            band_schedule: stage.band_schedule.unwrap_or(BandSchedule::Automatic),
            stop: stage.stop,
        })
    }

    pub fn enter(&mut self, stage: Stage) {
        fn replace<T>(part: &mut T, new: Option<T>) {
            if let Some(new) = new {
                *part = new;
            }
        }
        replace(&mut self.probes, stage.probes);
        replace(&mut self.estimator, stage.estimator);
        replace(&mut self.controller, stage.controller);
        replace(&mut self.monitor_every, stage.monitor_every);
        replace(&mut self.band_schedule, stage.band_schedule);
        self.stop = stage.stop;
    }

    /// The bands that the probes of this iteration are exposed in.
    pub fn bands(&self, bands: usize, iteration: usize) -> Vec<usize> {
        let in_turn = match self.band_schedule {
            BandSchedule::Automatic => self.estimator.capabilities().gives.contains(&Capability::SHARED_BANDS),
            schedule => schedule == BandSchedule::InTurn,
        };
        if in_turn { vec![iteration % bands] } else { (0..bands).collect() }
    }
}

/// The recipe's fields for the three parts, in the order of every array below.
const FIELDS: [&str; 3] = ["probes", "estimator", "controller"];

/// Refuses a run in which some stage's parts cannot work together.
pub(super) fn check_stages(stages: &[Stage], setup: &Setup) -> Result<()> {
    let mut parts: [Capabilities; 3] = Default::default();
    for (number, stage) in stages.iter().enumerate() {
        let named = [
            stage.probes.as_ref().map(|part| part.capabilities()),
            stage.estimator.as_ref().map(|part| part.capabilities()),
            stage.controller.as_ref().map(|part| part.capabilities()),
        ];
        for (part, new) in parts.iter_mut().zip(named) {
            *part = new.unwrap_or_else(|| part.clone());
        }
        if let Some((part, need)) = unmet_need(&parts) {
            let error = Error::input(format!("it needs {}, which the other parts do not give", need.description()))
                .within(FIELDS[part])
                .advise(working_combinations(&parts, setup));
            return Err(if number == 0 { error } else { error.within(format!("then.{}", number - 1)) });
        }
    }
    Ok(())
}

fn unmet_need(parts: &[Capabilities; 3]) -> Option<(usize, Capability)> {
    let is_given = |need: &Capability| parts.iter().any(|part| part.gives.contains(need));
    let unmet =
        |(number, part): (usize, &Capabilities)| Some((number, *part.needs.iter().find(|need| !is_given(need))?));
    parts.iter().enumerate().find_map(unmet)
}

/// Asks the registry which plugins, at their defaults, would mend `parts` in place of one of them.
fn working_combinations(parts: &[Capabilities; 3], setup: &Setup) -> String {
    fn candidates<R: Role + ?Sized>(setup: &Setup, ask: fn(&R) -> Capabilities) -> Vec<(&'static str, Capabilities)> {
        let at_defaults = |name: &'static str| {
            let plugin = settings::parse::<Choice<R>>(&format!("{name}()")).ok()?.build(setup).ok()?;
            Some((name, ask(&plugin)))
        };
        let plugins = registry::plugins().into_iter().filter(|plugin| plugin.role() == R::NAME);
        plugins.filter_map(|plugin| at_defaults(plugin.name())).collect()
    }
    let all = [
        candidates::<dyn ProbeStrategy>(setup, |part| part.capabilities()),
        candidates::<dyn Estimator>(setup, |part| part.capabilities()),
        candidates::<dyn Controller>(setup, |part| part.capabilities()),
    ];
    let mut repairs = Vec::new();
    for (number, candidates) in all.into_iter().enumerate() {
        for (name, capabilities) in candidates {
            let mut trial = parts.clone();
            trial[number] = capabilities;
            if unmet_need(&trial).is_none() {
                repairs.push(format!("`{}: {name}()`", FIELDS[number]));
            }
        }
    }
    if repairs.is_empty() {
        "change more than one part; `darkhole list` shows them all".to_owned()
    } else {
        format!("it would work with {}", repairs.join(" or "))
    }
}
