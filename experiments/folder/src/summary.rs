//! `summary.json`: the format's version, and how the run stands.

use std::collections::BTreeMap;
use std::path::Path;

use darkhole_core::{Error, Record, Result, array};
use serde::{Deserialize, Serialize};

use super::{FORMAT, disk};

/// The file that makes a folder a run folder.
pub const FILE: &str = "summary.json";

/// How a run stands, as its `summary.json` gives it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Summary {
    /// The version of the folder's format.
    pub format: u64,
    /// The version of darkhole that began the run.
    pub version: String,
    /// The name of the recipe's file, without its suffix.
    pub name: String,
    /// The recipe's seed.
    pub seed: u64,
    /// The threads that it began with.
    pub threads: usize,
    /// Whether it has ended, and how.
    pub status: Status,
    /// Why it ended: the stop that it reached (`iterations`, `frames`, `seconds`, `contrast` or `recording`), or the error.
    pub reason: Option<String>,
    /// Why it stopped, where the frames show that: see [`Fault::name`](darkhole_core::Fault::name).
    pub fault: Option<String>,
    /// The whole iterations.
    pub iterations: usize,
    /// All their frames.
    pub frames: usize,
    /// Those of them that had a probe on.
    pub probe_frames: usize,
    /// Those of them that are for science.
    pub science_frames: usize,
    /// See [`Record::seconds`].
    pub seconds: Option<f64>,
    /// The last mean contrast of all the light, if a monitor's frame measured it.
    pub contrast_measured: Option<f64>,
    /// See [`Record::measured_uncertainty`].
    pub measured_uncertainty: Option<f64>,
    /// See [`Record::is_saturated`].
    pub is_saturated: bool,
    /// The last mean contrast of the coherent light, as the estimator expects it.
    pub contrast_estimated: Option<f64>,
    /// See [`Record::estimated_uncertainty`].
    pub estimated_uncertainty: Option<f64>,
    /// The last mean contrast of the star's light, as a simulation knows it.
    pub contrast_true: Option<f64>,
    /// All the light that is left, and its parts, if unsaturated frames showed it.
    pub light: Option<RemainingLight>,
    /// The modelled share of a planet's light in the core of its image, in the middle of the hole: with the mirrors
    /// flat, and as they were left.
    pub throughput: Option<[f64; 2]>,
    /// Where the light is a mixture, the mean contrast that the last estimate puts down to each of its causes.
    pub mixture: BTreeMap<String, f64>,
    /// What holds the hole back: `frames`, `noise`, `incoherent`, `drift`, `stroke` or `model`, if the frames can tell.
    pub limit: Option<String>,
    /// One sentence with that cause, its evidence and what to try.
    pub diagnosis: Option<String>,
    /// What needed the user's attention.
    pub warnings: Vec<String>,
    /// The roles, such as `backend`, that a program filled with objects of its own in place of the recipe's.
    pub own_parts: Vec<String>,
    /// By role, what the program calls those objects.
    pub own_names: BTreeMap<String, String>,
}

/// The light that is left in the hole, as mean contrasts. Its three parts add up to `all`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RemainingLight {
    /// All of it. It is never below zero, though a measurement may be.
    pub all: f64,
    /// The standard deviation of that.
    pub uncertainty: f64,
    /// Whether unprobed frames measured it, on the shape that was left. Otherwise it is inferred from the last probed ones and the last step.
    pub is_measured: bool,
    /// The coherent light that the frames resolve.
    pub coherent: f64,
    /// The light that probes do not modulate.
    pub incoherent: f64,
    /// The coherent light that the camera's noise hides.
    pub noise: f64,
}

/// Whether a run has ended, and how.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// It is going on, or it was killed.
    #[default]
    Running,
    /// It reached its last stop.
    Finished,
    /// It was asked to stop.
    Interrupted,
    /// An error stopped it.
    Failed,
}

#[doc(hidden)]
impl Summary {
    /// That of a run which this program is about to begin.
    pub fn new(name: &str, seed: u64, threads: usize) -> Self {
        let (version, name) = (env!("CARGO_PKG_VERSION").to_owned(), name.to_owned());
        Self { format: FORMAT, version, name, seed, threads, ..Self::default() }
    }

    /// The run's one number, and whether it is only an upper limit: see [`figure_or_limit`].
    pub fn headline(&self) -> Option<(f64, bool)> {
        let light = self.light.map(|light| (light.all, Some(light.uncertainty)));
        light.or(self.contrast_measured.map(|contrast| (contrast, self.measured_uncertainty))).map(figure_or_limit)
    }

    pub fn read(folder: &Path) -> Result<Self> {
        serde_json::from_value(read_json(folder)?).map_err(|cause| {
            Error::input(format!("{} is damaged: {cause}", folder.join(FILE).display()))
                .advise("copy the run folder again")
        })
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let path = folder.join(FILE);
        let text = serde_json::to_string_pretty(self).map_err(|cause| Error::storage(&path, cause.into()))?;
        disk::replace(&path, text + "\n")
    }

    pub fn advance_to(&mut self, record: &Record) {
        (self.iterations, self.frames, self.probe_frames) = (record.iteration, record.frames, record.probe_frames);
        (self.science_frames, self.seconds) = (record.science_frames, record.seconds);
        self.contrast_measured = record.contrast_measured;
        self.contrast_estimated = record.contrast_estimated;
        self.contrast_true = record.contrast_true;
        (self.measured_uncertainty, self.is_saturated) = (record.measured_uncertainty, record.is_saturated);
        self.estimated_uncertainty = record.estimated_uncertainty;
        (self.light, self.limit, self.diagnosis, self.mixture) = Default::default();
    }
}

impl RemainingLight {
    /// From all the light with its uncertainty, and its coherent, incoherent and noise parts.
    pub fn new((all, uncertainty): (f64, f64), is_measured: bool, [coherent, incoherent, noise]: [f64; 3]) -> Self {
        Self { all, uncertainty, is_measured, coherent, incoherent, noise }
    }
}

/// Reads `summary.json`, refusing a folder that is not a run's or is of a newer format.
fn read_json(folder: &Path) -> Result<serde_json::Value> {
    let (path, name) = (folder.join(FILE), folder.display());
    if !path.exists() {
        let problem =
            if folder.is_dir() { "has no summary.json, so it is not a run folder" } else { "is not a folder" };
        return Err(Error::input(format!("{name} {problem}"))
            .advise("name a folder that `darkhole run` wrote, or one in a sweep's `runs/`"));
    }
    let damaged = |detail: String| {
        Error::input(format!("{} is damaged: {detail}", path.display())).advise("copy the run folder again")
    };
    let summary: serde_json::Value =
        serde_json::from_str(&array::read_text(&path)?).map_err(|cause| damaged(cause.to_string()))?;
    match summary["format"].as_u64() {
        Some(1..=FORMAT) => Ok(summary),
        Some(format @ 1..) => {
            Err(Error::input(format!("{name} is of format {format}, and this darkhole reads up to format {FORMAT}"))
                .advise("install a newer darkhole; the folder has not been changed"))
        }
        _ => Err(damaged("it gives no format".to_owned())),
    }
}

/// A measurement, or its upper limit if it is within this many standard deviations of zero.
const DETECTION: f64 = 2.0;

/// A measured contrast with its standard deviation, as one figure above zero, and whether that is only an upper limit.
pub fn figure_or_limit((contrast, noise): (f64, Option<f64>)) -> (f64, bool) {
    let reach = DETECTION * noise.unwrap_or(contrast.min(0.0).abs());
    if contrast > reach { (contrast, false) } else { (contrast.max(0.0) + reach, true) }
}
