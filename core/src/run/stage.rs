//! The stages of a run: their parts, and when each ends.

use super::{Exposure, Safety};
use crate::{Capability, Context, Controller, Error, Estimator, ProbeStrategy, Result, State, Target};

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
        /// Before an iteration that would take the exposures and the instrument's `overheads` past this long.
        pub seconds: Option<f64> = None => 1e-9..=1e9,
        /// Once the mean contrast is this or lower: all the light, as unprobed frames measure it. They
        /// are taken when the estimate gets there, whatever `monitor_every` says.
        pub contrast: Option<f64> = None => 1e-20..=1.0,
    }
}

impl Stop {
    /// The most iterations that a stage may take, unless only its frames or seconds are limited.
    pub fn iteration_limit(&self) -> Option<usize> {
        match (self.iterations, self.frames, self.seconds, self.contrast) {
            (None, None, None, None) => Some(ITERATIONS_IF_UNSAID),
            (None, None, None, Some(_)) => Some(ITERATIONS_FOR_A_CONTRAST),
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
    /// How long each frame is. At first, [`Exposure::Fixed`].
    pub exposure: Option<Exposure>,
    /// What is done about faults. At first, the defaults.
    pub safety: Option<Safety>,
    /// The star and the roll to slew to. At first, the instrument's star at a roll of 0.
    pub target: Option<Target>,
    /// Whether it only takes plain science frames, with the mirrors still. At first, no.
    pub open_loop: Option<bool>,
    /// When it ends.
    pub stop: Stop,
}

impl Stage {
    pub(super) fn needs_covariance(&self) -> bool {
        let (probes, controller) = (self.probes.as_ref(), self.controller.as_ref());
        let parts = [probes.map(|part| part.capabilities()), controller.map(|part| part.capabilities())];
        parts.iter().flatten().any(|part| part.needs.contains(&Capability::COVARIANCE))
    }
}

/// The parts and settings in force.
pub(super) struct Parts {
    pub probes: Box<dyn ProbeStrategy>,
    pub estimator: Box<dyn Estimator>,
    pub controller: Box<dyn Controller>,
    pub monitor_every: usize,
    pub band_schedule: BandSchedule,
    pub safety: Safety,
    pub is_open_loop: bool,
    pub stop: Stop,
    /// The states of probes, estimator and controller as they were built.
    unused: [State; 3],
}

impl Parts {
    pub fn of_first(stage: Stage) -> Result<Self> {
        let (Some(probes), Some(estimator), Some(controller)) = (stage.probes, stage.estimator, stage.controller)
        else {
            return Err(Error::input("the first stage needs probes, an estimator and a controller"));
        };
        Ok(Self {
            unused: [probes.save(), estimator.save(), controller.save()],
            probes,
            estimator,
            controller,
            monitor_every: stage.monitor_every.unwrap_or(1),
            band_schedule: stage.band_schedule.unwrap_or(BandSchedule::Automatic),
            safety: stage.safety.unwrap_or_default(),
            is_open_loop: stage.open_loop.unwrap_or(false),
            stop: stage.stop,
        })
    }

    pub fn enter(&mut self, stage: Stage) {
        fn replace<T>(part: &mut T, new: Option<T>) {
            if let Some(new) = new {
                *part = new;
            }
        }
        replace(&mut self.unused[0], stage.probes.as_ref().map(|part| part.save()));
        replace(&mut self.unused[1], stage.estimator.as_ref().map(|part| part.save()));
        replace(&mut self.unused[2], stage.controller.as_ref().map(|part| part.save()));
        replace(&mut self.probes, stage.probes);
        replace(&mut self.estimator, stage.estimator);
        replace(&mut self.controller, stage.controller);
        replace(&mut self.monitor_every, stage.monitor_every);
        replace(&mut self.band_schedule, stage.band_schedule);
        replace(&mut self.safety, stage.safety);
        replace(&mut self.is_open_loop, stage.open_loop);
        self.stop = stage.stop;
    }

    /// Has probes, estimator and controller forget all that they have learned.
    pub fn start_afresh(&mut self, context: &Context<'_>) -> Result<()> {
        self.probes.restore(context, &self.unused[0])?;
        self.restart_estimator(context)?;
        self.controller.restore(context, &self.unused[2])
    }

    pub fn restart_estimator(&mut self, context: &Context<'_>) -> Result<()> {
        self.estimator.restore(context, &self.unused[1])
    }

    pub fn is_unprobed(&self) -> bool {
        self.probes.capabilities().needs.contains(&Capability::PLAIN_FRAMES)
    }

    /// Whether they hold what they did when they were built, to the bit.
    pub fn are_unused(&self) -> bool {
        let bits = |state: &State| -> Vec<(String, Vec<u64>)> {
            state
                .iter()
                .map(|(name, values)| (name.to_owned(), values.iter().map(|value| value.to_bits()).collect()))
                .collect()
        };
        [self.probes.save(), self.estimator.save(), self.controller.save()]
            .iter()
            .map(bits)
            .eq(self.unused.iter().map(bits))
    }

    pub fn takes_science_frames(&self) -> bool {
        self.is_open_loop || self.probes.capabilities().gives.contains(&Capability::SCIENCE_FRAMES)
    }

    /// The band that the probes of this iteration are exposed in, if there is only one.
    pub fn probed_band(&self, bands: usize, iteration: usize) -> Option<usize> {
        let in_turn = match self.band_schedule {
            BandSchedule::Automatic => self.estimator.capabilities().gives.contains(&Capability::SHARED_BANDS),
            schedule => schedule == BandSchedule::InTurn,
        };
        (in_turn || bands == 1).then_some(iteration % bands)
    }
}
