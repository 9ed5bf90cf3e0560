//! `darkhole sweep`, and the task that it starts for each run.

use std::io::Read;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use clap::Args;
use darkhole_core::{Error, ErrorKind, Result};
use serde_json::json;

use super::interrupt::Interrupt;
use super::pace::Pace;
use super::progress::RunProgress;
use super::{Session, load_with};
use crate::folder::disk::Lock;
use crate::report::{self, Comparison, Group, Source, Spread, limit_mark};
use crate::sweep::{self, Axis, Means, Plan, Sweep, Worker};
use crate::{Recipe, RunOptions, Status};

/// Run recipes over seeds and grids of settings, on all cores or on Slurm
#[derive(Args)]
#[command(after_help = "\
Examples:
  darkhole sweep recipe.ron --seeds 20
  darkhole sweep recipe.ron --seeds 10 --vary 'estimator=Kalman(),Iekf()' --vary probes.pairs=1,2
  darkhole sweep a.ron b.ron --seeds 1..500 --slurm --sbatch=--time=30 --out runs/big

The same command with the same --out continues a sweep, and so does `darkhole resume DIR`.")]
pub struct Start {
    /// The recipes' files
    #[arg(required = true, value_name = "RECIPE")]
    recipes: Vec<PathBuf>,
    /// A count, for the seeds from 1, or a list such as 3,7,11..20 [default: the recipe's seed]
    #[arg(long)]
    seeds: Option<String>,
    /// A field and the values that it takes; several make a grid
    #[arg(long, value_name = "PATH=A,B,…")]
    vary: Vec<String>,
    /// Replace one field in every run
    #[arg(long = "set", value_name = "PATH=VALUE")]
    overrides: Vec<String>,
    /// Also score each run by its mean contrast over this stage, counted from 0, which is how holding is judged
    #[arg(long, value_name = "N")]
    stage: Option<usize>,
    /// The sweep's folder [default: runs/RECIPE-sweep-NUMBER]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The most runs at a time, each with --threads threads (here 1 by default) [default: all cores on the simulator, else 1]
    #[arg(long, short, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Submit the runs as a Slurm job array, and wait for them
    #[arg(long)]
    slurm: bool,
    /// An argument for sbatch, such as --partition=short
    #[arg(long, value_name = "ARGUMENT", requires = "slurm", allow_hyphen_values = true)]
    sbatch: Vec<String>,
}

#[derive(Args)]
pub struct Task {
    folder: PathBuf,
    /// Carry out this run, until standard input closes
    #[arg(long, conflicts_with = "share", required_unless_present = "share")]
    run: Option<usize>,
    /// Carry out the runs of this task of a Slurm array
    #[arg(long)]
    share: Option<usize>,
}

impl Start {
    pub fn execute(self, session: &Session) -> Result<()> {
        let axes = self.vary.iter().map(|axis| Axis::parse(axis)).collect::<Result<Vec<_>>>()?;
        let seeds = self.seeds.as_deref().map(sweep::parse_seeds).transpose()?.unwrap_or_default();
        let recipes = self.recipes.iter().map(|path| load_with(path, &self.overrides)).collect::<Result<_>>()?;
        let (plan, cases) = Plan::new(recipes, &axes, seeds)?;
        // A grid may hold combinations that cannot work, but if none can there is a mistake to show.
        if let Err(error) = cases[0].check()
            && !cases[1..].iter().any(|case| case.check().is_ok())
        {
            return Err(error);
        }
        if let Some(stage) = self.stage.filter(|&stage| cases.iter().all(|case| stage > case.experiment().then.len())) {
            return Err(Error::input(format!("no recipe has a stage {stage}")).advise("count `--stage` from 0"));
        }
        // Two runs must never drive one bench at once unasked.
        let alone = (!cases.iter().all(Recipe::is_simulated)).then_some(1);
        let jobs = self.jobs.map(NonZeroUsize::get).or(alone);
        let means = Means {
            jobs,
            threads: session.threads.unwrap_or(1),
            sbatch: self.slurm.then_some(self.sbatch),
            stage: self.stage,
        };
        let (sweep, _lock) = Sweep::create(self.out.as_deref(), plan, &cases, means)?;
        complete(&sweep, session)
    }
}

pub fn resume(folder: &Path, session: &Session) -> Result<()> {
    let sweep = Sweep::open(folder)?;
    let _lock = Lock::take(folder)?;
    complete(&sweep, session)
}

fn complete(sweep: &Sweep, session: &Session) -> Result<()> {
    let (console, interrupt) = (session.console, Interrupt::listen(session.console));
    let (unfinished, total) = (sweep.unfinished(), sweep.plan.runs());
    let (bar, mut done) = (console.bar(Some(total)), total - unfinished.len());
    bar.iter().for_each(|bar| bar.set_position(done as u64));
    let mut ended = |run: usize| {
        done += 1;
        bar.iter().for_each(|bar| bar.set_position(done as u64));
        let (standing, (case, seed)) = (sweep.standing(run), sweep.plan.run(run));
        let name =
            format!("{}{}", sweep.plan.label(case), seed.map_or_else(String::new, |seed| format!(" seed={seed}")));
        match (standing.status, standing.contrast) {
            (Some(Status::Finished), Some(end)) => {
                console.note(&format!("[{done}/{total}] {}{:.2e}  {name}", limit_mark(&[end]), end.0))
            }
            (Some(Status::Finished), None) => console.note(&format!("[{done}/{total}] {name}")),
            _ => console.warning(&format!("run {run} ({name}) did not finish: {}", standing.reason)),
        }
    };
    let mut worker = Worker { program: &session.program, check_interrupt: &|| interrupt.check(), ended: &mut ended };
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let jobs = sweep.means.jobs.unwrap_or(cores / sweep.means.threads.max(1)).max(1);
    let outcome = match &sweep.means.sbatch {
        Some(sbatch) => sweep::run_on_slurm(sweep, sbatch, &mut worker, &|line| console.note(line)),
        None => sweep::run_here(sweep, &unfinished, jobs, &mut worker),
    };
    drop(bar);
    let table = gather(sweep);
    let continuing = format!("continue with {}", super::suggested("resume", &sweep.folder));
    outcome.inspect_err(|_| console.note(&continuing))?;
    let unfinished = show(sweep, &table?, session)?;
    if unfinished > 0 {
        return Err(Error::new(ErrorKind::Device, format!("{unfinished} of {total} runs did not finish"))
            .advise(format!("the table's `reason` column says why; to try them again, {continuing}")));
    }
    Ok(())
}

/// Gathers what the runs have written so far into the table and the report, and gives the path of the table.
fn gather(sweep: &Sweep) -> Result<PathBuf> {
    let table = sweep::write_table(sweep)?;
    report::write(&sweep.folder, &Comparison::sweep_page(sweep)).map(|_| table)
}

/// Prints each case's median final measurement and its scored stage's median mean, and gives the number of runs that did not finish.
fn show(sweep: &Sweep, table: &Path, session: &Session) -> Result<usize> {
    let (plan, mut lines, mut cases) = (&sweep.plan, Vec::new(), Vec::new());
    let (seeds, mut unfinished) = (plan.runs() / plan.cases.len(), 0);
    let scored = sweep.means.stage.map(|stage| (stage, Group::of_sweep(sweep)));
    for case in 0..plan.cases.len() {
        let standings = (case..plan.runs()).step_by(plan.cases.len()).map(|run| sweep.standing(run));
        let finished: Vec<_> = standings.filter(|standing| standing.status == Some(Status::Finished)).collect();
        let ends: Vec<_> = finished.iter().filter_map(|standing| standing.contrast).collect();
        let median = Spread::of(ends.iter().map(|end| end.0)).map(|ends| ends.median);
        let figure = median.map_or_else(String::new, |median| format!("{}{median:.2e}", limit_mark(&ends)));
        let mean = scored.as_ref().map(|(stage, groups)| {
            Spread::of(groups[case].stage_means(Source::Best, *stage)).map(|means| means.median)
        });
        let score = mean.map_or_else(String::new, |mean| {
            format!("{:>12}  ", mean.map_or_else(String::new, |mean| format!("{mean:.2e}")))
        });
        lines.push(format!("{:>8}  {figure:>15}  {score}{}", format!("{}/{seeds}", finished.len()), plan.label(case)));
        cases.push(json!({
            "case": case, "name": plan.label(case), "runs": seeds, "finished": finished.len(),
            "median_contrast": median, "median_mean_contrast": mean.flatten(),
        }));
        unfinished += seeds - finished.len();
    }
    let score = scored.map_or_else(String::new, |(stage, _)| format!("{:>12}  ", format!("stage {stage} mean")));
    let text = format!("finished  median contrast  {score}case\n{}\n{}", lines.join("\n"), table.display());
    let json = json!({"folder": sweep.folder.to_string_lossy(), "table": table.to_string_lossy(), "cases": cases});
    session.console.result(&text, &json).map(|()| unfinished)
}

impl Task {
    pub fn execute(self, session: &Session) -> Result<()> {
        let (sweep, interrupt) = (Sweep::open(&self.folder)?, Interrupt::listen(session.console));
        let Some(run) = self.run else {
            let mut worker =
                Worker { program: &session.program, check_interrupt: &|| interrupt.check(), ended: &mut |_| {} };
            return sweep::run_here(&sweep, &sweep.share(self.share.unwrap_or(0))?, 1, &mut worker);
        };
        let orphaned = interrupt.clone();
        std::thread::spawn(move || {
            let _ = std::io::stdin().read(&mut [0]);
            orphaned.request();
        });
        let progress = RunProgress::new(session.console, interrupt, Pace::new(Vec::new(), &[]), Default::default());
        sweep::run_one(&sweep, run, RunOptions::new().observer(Box::new(progress)))
    }
}
