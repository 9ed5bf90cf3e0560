//! `darkhole sweep`, and the task that it starts for each run.

use std::io::Read;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use clap::Args;
use darkhole_core::{Error, ErrorKind, Result};

use super::interrupt::Interrupt;
use super::pace::Pace;
use super::progress::RunProgress;
use super::{Session, load_with};
use crate::report::limit_mark;
use crate::sweep::{self, Axis, Lock, Means, Sweep, Tally, Worker};
use crate::{RunOptions, Status};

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
        let recipes: Vec<_> =
            self.recipes.iter().map(|path| load_with(path, &self.overrides)).collect::<Result<_>>()?;
        let means = Means {
            jobs: self.jobs.map(NonZeroUsize::get),
            threads: session.threads.unwrap_or(1),
            sbatch: self.slurm.then_some(self.sbatch),
            stage: self.stage,
        };
        let (sweep, _lock) = Sweep::begin(&recipes, &axes, seeds, means, self.out.as_deref())?;
        complete(&sweep, session)
    }
}

pub fn resume(folder: &Path, session: &Session) -> Result<()> {
    let sweep = Sweep::open(folder)?;
    if let Some((role, name)) =
        sweep.unfinished().into_iter().find_map(|run| sweep.plan.case_of(run).own_parts.first_key_value())
    {
        return Err(Error::input(format!("this sweep has yet to run a program's own {role}, {name}"))
            .advise("call that program's sweep again, with the same `out`"));
    }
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
        let (standing, name) = (sweep.standing(run), sweep.plan.run_label(run));
        match (standing.status, standing.contrast) {
            (Some(Status::Finished), Some(end)) => {
                console.note(&format!("[{done}/{total}] {}{:.1e}  {name}", limit_mark(&[end]), end.0))
            }
            (Some(Status::Finished), None) => console.note(&format!("[{done}/{total}] {name}")),
            _ => console.warning(&sweep.trouble(run)),
        }
    };
    let mut worker = Worker { program: &session.program, check_interrupt: &|| interrupt.check(), ended: &mut ended };
    let outcome = match &sweep.means.sbatch {
        Some(sbatch) => sweep::run_on_slurm(sweep, sbatch, &mut worker, &|line| console.note(line)),
        None => sweep::run_here(sweep, &unfinished, sweep.jobs(), &mut worker),
    };
    drop(bar);
    let tally = sweep.gather();
    let continuing = format!("continue with {}", super::suggested("resume", &sweep.folder));
    outcome.inspect_err(|_| console.note(&continuing))?;
    let Tally { text, json, unfinished } = tally?;
    console.result(&text, &json)?;
    if unfinished > 0 {
        return Err(Error::new(ErrorKind::Device, format!("{unfinished} of {total} runs did not finish"))
            .advise(format!("the table's `reason` column says why; to try them again, {continuing}")));
    }
    Ok(())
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
