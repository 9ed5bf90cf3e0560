//! Carrying out a sweep's runs on this machine, each in a process of its own, so that not even a
//! crash in one stops the others.

use std::ffi::OsString;
use std::fs::{self, File};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use darkhole_core::{Error, ErrorKind, Result};

use super::Sweep;
use crate::folder::disk::{self, Lock};
use crate::{Run, RunOptions, Status};

const POLL: Duration = Duration::from_millis(10);
/// How many polls a run waits for the worker of a sweep that was just killed to release its lock.
const LOCK_POLLS: usize = 1000;

/// What carrying out a sweep needs from the command line.
pub struct Worker<'a> {
    /// The words that start darkhole.
    pub program: &'a [OsString],
    /// Fails once the user wants to stop.
    pub check_interrupt: &'a dyn Fn() -> Result<()>,
    /// Is told of each run that ends.
    pub ended: &'a mut dyn FnMut(usize),
}

impl Worker<'_> {
    /// The words that start `darkhole sweep-task`, up to those that say which runs.
    pub(super) fn task_words(&self, sweep: &Sweep) -> Result<Vec<OsString>> {
        let folder = std::path::absolute(&sweep.folder).map_err(disk::failed(&sweep.folder))?;
        let threads = format!("--threads={}", sweep.means.threads);
        Ok([self.program, &["sweep-task".into(), folder.into(), threads.into(), "--quiet".into()]].concat())
    }
}

/// Carries out `runs`, `jobs` at a time.
pub fn run_here(sweep: &Sweep, runs: &[usize], jobs: usize, worker: &mut Worker<'_>) -> Result<()> {
    let (words, mut waiting, mut active) = (worker.task_words(sweep)?, runs.iter(), Vec::<(usize, Child)>::new());
    let mut outcome = Ok(());
    loop {
        outcome = outcome.and_then(|()| (worker.check_interrupt)());
        while outcome.is_ok()
            && active.len() < jobs
            && let Some(&run) = waiting.next()
        {
            outcome = spawn(sweep, run, &words).map(|child| active.push((run, child)));
        }
        if active.is_empty() {
            return outcome;
        }
        std::thread::sleep(POLL);
        active.retain_mut(|(run, child)| {
            if outcome.is_err() {
                // A task stops when its input closes, so none outlives a sweep, even one that is killed.
                child.stdin = None;
            }
            let Ok(Some(status)) = child.try_wait() else { return true };
            if outcome.is_ok() && (worker.check_interrupt)().is_ok() {
                record_crash(sweep, *run, status);
                (worker.ended)(*run);
            }
            false
        });
    }
}

fn spawn(sweep: &Sweep, run: usize, words: &[OsString]) -> Result<Child> {
    let path = sweep.run_folder(run).with_extension("log");
    let log = File::options().create(true).append(true).open(&path).map_err(disk::failed(&path))?;
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).arg(format!("--run={run}")).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log);
    command.spawn().map_err(|cause| Error::device(format!("cannot start {}: {cause}", words[0].display())))
}

/// Says that a run failed if its process ended without doing so itself, and drops an empty log.
fn record_crash(sweep: &Sweep, run: usize, status: ExitStatus) {
    let log = sweep.run_folder(run).with_extension("log");
    if matches!(sweep.standing(run).status, None | Some(Status::Running)) {
        let _ = disk::replace(&sweep.failure_path(run), format!("its process ended with {status}"));
    } else if log.metadata().is_ok_and(|log| log.len() == 0) {
        let _ = fs::remove_file(log);
    }
}

/// Begins or continues one run, in this process.
pub fn run_one(sweep: &Sweep, run: usize, options: RunOptions) -> Result<()> {
    let _ = fs::remove_file(sweep.failure_path(run));
    let folder = sweep.run_folder(run);
    let options =
        sweep.plan.case_of(run).own_parts.iter().fold(options, |options, (role, name)| options.named(role, name));
    let carry_out = || {
        let begun = if folder.exists() {
            (0..LOCK_POLLS).take_while(|_| Lock::take(&folder).is_err()).for_each(|_| std::thread::sleep(POLL));
            Run::resume(&folder, options)?
        } else {
            Some(Run::start(&sweep.recipe(run)?, options.out(&folder))?)
        };
        begun.map_or(Ok(()), |run| run.finish().map(drop))
    };
    carry_out().inspect_err(|error| {
        if error.kind() != ErrorKind::Interrupted {
            let _ = disk::replace(&sweep.failure_path(run), error.to_string());
        }
    })
}
