//! Sweeps: recipes run over seeds and grids of settings, as `docs/sweeps.md` describes them.

mod local;
mod plan;
mod queue;
mod slurm;
mod table;
mod tally;

use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use darkhole_core::{Error, Result, array};
use serde::{Deserialize, Serialize};

use crate::folder::{disk, inputs};
use crate::report::{self, Comparison};
use crate::{Recipe, Status, Summary};
pub use darkhole_folder::disk::Lock;
pub use local::{Worker, run_here, run_one};
pub use plan::{Axis, MAX_RUNS, Plan, Value, parse_seeds};
pub use slurm::run_on_slurm;
pub use tally::Tally;

pub const MANIFEST: &str = "sweep.json";
pub const FORMAT: u64 = 1;
const CASES: &str = "cases";
const RUNS: &str = "runs";

/// `sweep.json`.
#[derive(Serialize, Deserialize)]
struct Manifest {
    format: u64,
    #[serde(flatten)]
    plan: Plan,
    #[serde(flatten)]
    means: Means,
}

/// Where and how the runs are carried out and scored, which may change when a sweep is continued.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Means {
    /// The most runs at a time.
    pub jobs: Option<usize>,
    /// The threads of each run.
    pub threads: usize,
    /// For a sweep on Slurm, the user's arguments for `sbatch`.
    pub sbatch: Option<Vec<String>>,
    /// The stage whose mean contrast scores each run.
    pub stage: Option<usize>,
}

/// A sweep's folder.
pub struct Sweep {
    pub folder: PathBuf,
    pub plan: Plan,
    pub means: Means,
}

/// How one run of a sweep stands.
pub struct Standing {
    /// `None` if it has not begun.
    pub status: Option<Status>,
    pub reason: String,
    pub contrast: Option<(f64, bool)>,
}

impl Sweep {
    pub fn is_in(folder: &Path) -> bool {
        folder.join(MANIFEST).is_file()
    }

    /// Plans a sweep, and makes the folder `out`, or a numbered one under `runs/`, with a recipe for each case. A folder
    /// that holds the same sweep is taken up instead.
    pub fn begin(
        recipes: &[Recipe],
        axes: &[Axis],
        seeds: Vec<u64>,
        mut means: Means,
        out: Option<&Path>,
    ) -> Result<(Self, Lock)> {
        let (plan, cases) = Plan::new(recipes, axes, seeds)?;
        // A grid may hold combinations that cannot work, but if none can there is a mistake to show. A program's own parts
        // are known only to their runs.
        if plan.cases.iter().all(|case| case.own_parts.is_empty())
            && let Err(error) = cases[0].check()
            && !cases[1..].iter().any(|case| case.check().is_ok())
        {
            return Err(error);
        }
        if let Some(stage) = means.stage.filter(|&stage| cases.iter().all(|case| stage > case.experiment().then.len()))
        {
            return Err(Error::input(format!("no recipe has a stage {stage}")).advise("count `--stage` from 0"));
        }
        // Two runs must never drive one bench at once unasked.
        let has_own_backend = plan.cases.iter().any(|case| case.own_parts.contains_key("backend"));
        means.jobs = means.jobs.or((has_own_backend || !cases.iter().all(Recipe::is_simulated)).then_some(1));
        Self::create(out, plan, &cases, means)
    }

    fn create(out: Option<&Path>, plan: Plan, cases: &[Recipe], means: Means) -> Result<(Self, Lock)> {
        let mut sweep = Self { folder: PathBuf::new(), plan, means };
        let fill = |folder: &Path| {
            [CASES, RUNS]
                .iter()
                .try_for_each(|name| fs::create_dir_all(folder.join(name)))
                .map_err(disk::failed(folder))?;
            for (number, case) in cases.iter().enumerate() {
                inputs::write_with_copies(&case_path(folder, number), "Experiment", case.experiment())?;
            }
            sweep.write_manifest(folder)
        };
        let (folder, lock) = match out {
            Some(out) if Self::is_in(out) => {
                if Self::open(out)?.plan != sweep.plan {
                    return Err(Error::input(format!(
                        "{} holds a sweep with other recipes, seeds or settings",
                        out.display()
                    ))
                    .advise("choose another `--out`, or continue that sweep as it was with `darkhole resume`"));
                }
                let lock = Lock::take(out)?;
                sweep.write_manifest(out)?;
                (out.to_owned(), lock)
            }
            Some(out) => (out.to_owned(), disk::create(out, fill)?),
            None => disk::create_numbered(&format!("{}-sweep", cases[0].name()), fill)?,
        };
        sweep.folder = folder;
        Ok((sweep, lock))
    }

    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(MANIFEST);
        let damaged = |detail: String| {
            Error::input(format!("{} is damaged: {detail}", path.display())).advise("begin the sweep again")
        };
        let json: serde_json::Value =
            serde_json::from_str(&array::read_text(&path)?).map_err(|cause| damaged(cause.to_string()))?;
        if json["format"].as_u64().is_some_and(|format| format > FORMAT) {
            return Err(Error::input(format!("{} is of a newer format than this darkhole reads", folder.display()))
                .advise("install a newer darkhole; the folder has not been changed"));
        }
        let Manifest { plan, means, .. } = serde_json::from_value(json).map_err(|cause| damaged(cause.to_string()))?;
        plan.check()?;
        Ok(Self { folder: folder.to_owned(), plan, means })
    }

    pub fn run_folder(&self, run: usize) -> PathBuf {
        self.folder.join(RUNS).join(format!("{run:04}"))
    }

    /// The file that says why a run failed, where it could not say so in a folder of its own.
    fn failure_path(&self, run: usize) -> PathBuf {
        self.run_folder(run).with_extension("failed")
    }

    pub fn recipe(&self, run: usize) -> Result<Recipe> {
        let (case, seed) = self.plan.run(run);
        let recipe = Recipe::load(case_path(&self.folder, case))?;
        let seed = seed.unwrap_or(recipe.seed());
        Ok(recipe.with_seed(seed).with_name(&self.plan.cases[case].recipe))
    }

    pub fn standing(&self, run: usize) -> Standing {
        let summary = Summary::read(&self.run_folder(run)).ok();
        let contrast = summary.as_ref().and_then(Summary::headline);
        let (status, reason) = match (summary, array::read_text(self.failure_path(run))) {
            (Some(summary), failure) if summary.status == Status::Finished || failure.is_err() => {
                (Some(summary.status), summary.reason.unwrap_or_default())
            }
            (_, Ok(failure)) => (Some(Status::Failed), failure),
            (_, Err(_)) => (None, String::new()),
        };
        Standing { status, reason, contrast }
    }

    /// The runs that are still to do, those that failed included.
    pub fn unfinished(&self) -> Vec<usize> {
        (0..self.plan.runs()).filter(|&run| self.standing(run).status != Some(Status::Finished)).collect()
    }

    /// The most runs at a time on this machine.
    pub fn jobs(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.means.jobs.unwrap_or(cores / self.means.threads.max(1)).max(1)
    }

    /// What became of a run that did not finish.
    pub fn trouble(&self, run: usize) -> String {
        format!("run {run} ({}) did not finish: {}", self.plan.run_label(run), self.standing(run).reason)
    }

    /// Gathers what the runs have written so far into the table and the report.
    pub fn gather(&self) -> Result<Tally> {
        let table = table::write_table(self)?;
        report::write(&self.folder, &Comparison::sweep_page(self)).map(|_| Tally::of(self, &table))
    }

    fn write_manifest(&self, folder: &Path) -> Result<()> {
        let path = folder.join(MANIFEST);
        let manifest = Manifest { format: FORMAT, plan: self.plan.clone(), means: self.means.clone() };
        disk::replace(
            &path,
            serde_json::to_string_pretty(&manifest).map_err(|cause| Error::storage(&path, cause.into()))? + "\n",
        )
    }
}

fn case_path(folder: &Path, case: usize) -> PathBuf {
    folder.join(CASES).join(format!("{case:03}.ron"))
}
