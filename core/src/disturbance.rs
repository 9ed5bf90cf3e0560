//! Modes of the wavefront that change with time. The simulator follows the same laws that a filter is told of.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use crate::{Command, Result};

/// How one mode's coefficient changes. Each mode has its own random numbers.
#[derive(Clone, Debug, PartialEq)]
pub enum TimeLaw {
    /// A random walk from 0.
    Walk {
        /// Its rms after a second.
        nm_per_root_s: f64,
    },
    /// A straight line from 0.
    Ramp {
        /// The rms of its slope.
        nm_per_s: f64,
    },
    /// An Ornstein–Uhlenbeck process, which is stationary from the start.
    Decorrelation {
        /// Its rms about 0.
        rms_nm: f64,
        /// The time in which its correlation falls to 1/e.
        time_s: f64,
    },
    /// Straight lines between values. The last one then holds.
    Series {
        /// From time 0. There is at least one.
        values_nm: Arc<[f64]>,
        /// The time between two.
        step_s: f64,
    },
}

impl TimeLaw {
    /// The mean square of its change over this time. Only a walk's changes are independent of one another.
    pub fn variance_nm2(&self, elapsed_s: f64) -> f64 {
        match self {
            Self::Walk { nm_per_root_s } => nm_per_root_s.powi(2) * elapsed_s,
            Self::Ramp { nm_per_s } => (nm_per_s * elapsed_s).powi(2),
            Self::Decorrelation { rms_nm, time_s } => -2.0 * rms_nm.powi(2) * (-elapsed_s / time_s).exp_m1(),
            Self::Series { values_nm, step_s } => {
                let lag = elapsed_s / step_s;
                let starts = values_nm.len().saturating_sub(lag.ceil() as usize).max(1);
                let change = |start: usize| between(values_nm, start as f64 + lag) - values_nm[start];
                (0..starts).map(|start| change(start).powi(2)).sum::<f64>() / starts as f64
            }
        }
    }

    /// The coefficient at time 0. `own` is a standard normal number that the mode keeps.
    pub fn start_nm(&self, own: f64) -> f64 {
        match self {
            Self::Walk { .. } | Self::Ramp { .. } => 0.0,
            Self::Decorrelation { rms_nm, .. } => rms_nm * own,
            Self::Series { values_nm, .. } => values_nm[0],
        }
    }

    /// The coefficient at the time `now_s`, if it was `before_nm` so many `seconds` earlier. `fresh` is a standard
    /// normal number that is new for this step.
    pub fn next_nm(&self, before_nm: f64, seconds: f64, now_s: f64, own: f64, fresh: f64) -> f64 {
        match self {
            Self::Walk { nm_per_root_s } => before_nm + nm_per_root_s * seconds.sqrt() * fresh,
            Self::Ramp { nm_per_s } => nm_per_s * own * now_s,
            Self::Decorrelation { rms_nm, time_s } => {
                let kept = (-seconds / time_s).exp();
                kept * before_nm + rms_nm * (1.0 - kept * kept).sqrt() * fresh
            }
            Self::Series { values_nm, step_s } => between(values_nm, now_s / step_s),
        }
    }
}

/// The value at a place in the list that need not be whole.
fn between(values: &[f64], place: f64) -> f64 {
    let [below, above] = [place.floor(), place.ceil()].map(|place| values[(place as usize).min(values.len() - 1)]);
    below + place.fract() * (above - below)
}

/// The modes of the instrument's `disturbances`, in order. A coefficient is in nanometres of wavefront.
#[derive(Clone, Default)]
pub struct Disturbances {
    /// The assertion keeps a layout usable across `catch_unwind`.
    known: Option<Arc<AssertUnwindSafe<Known>>>,
}

struct Known {
    laws: Vec<TimeLaw>,
    find_commands: Box<dyn Fn() -> Result<Vec<Command>> + Send + Sync>,
    commands: OnceLock<Vec<Command>>,
}

impl Disturbances {
    /// `find_commands` gives [`Self::commands`]. That takes a Jacobian, so it waits until they are needed.
    pub fn new(laws: Vec<TimeLaw>, find_commands: impl Fn() -> Result<Vec<Command>> + Send + Sync + 'static) -> Self {
        let known = Known { laws, find_commands: Box::new(find_commands), commands: OnceLock::new() };
        Self { known: Some(Arc::new(AssertUnwindSafe(known))) }
    }

    /// Each mode's law.
    pub fn laws(&self) -> &[TimeLaw] {
        self.known.as_ref().map_or(&[], |known| &known.laws)
    }

    /// Whether there are no modes.
    pub fn is_empty(&self) -> bool {
        self.laws().is_empty()
    }

    /// The mean square of each mode's change over this time.
    pub fn variances_nm2(&self, elapsed_s: f64) -> Vec<f64> {
        self.laws().iter().map(|law| law.variance_nm2(elapsed_s)).collect()
    }

    /// For each mode, the command that does to the hole what one nanometre of it does, as far as the mirrors can.
    /// A Jacobian carries them to fields, as it does [`Layout::sensor_modes`](crate::Layout::sensor_modes).
    pub fn commands(&self) -> Result<&[Command]> {
        let Some(known) = &self.known else { return Ok(&[]) };
        if let Some(commands) = known.commands.get() {
            return Ok(commands);
        }
        let commands = (known.find_commands)()?;
        Ok(known.commands.get_or_init(|| commands))
    }
}

impl fmt::Debug for Disturbances {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Disturbances({} modes)", self.laws().len())
    }
}
