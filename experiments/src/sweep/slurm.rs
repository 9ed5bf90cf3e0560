//! Carrying out a sweep's runs as a Slurm job array.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use darkhole_core::{Error, Result, array};

use super::{Sweep, Worker};
use crate::Status;
use crate::folder::disk;

const FOLDER: &str = "slurm";
/// Nothing of the user's is written into the script. Paths reach it as arguments, which no shell reads.
const SCRIPT: &str = r#"#!/bin/sh
exec "$@" --share="$SLURM_ARRAY_TASK_ID" >>"${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID.log" 2>&1
"#;
/// Slurm's own default for `MaxArraySize`.
const USUAL_ARRAY_SIZE: usize = 1001;
/// The queue is asked less and less often, between these.
const POLLS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));

/// Submits the unfinished runs, unless an earlier array is still at them, and waits for the end.
pub fn run_on_slurm(sweep: &Sweep, sbatch: &[String], worker: &mut Worker<'_>, tell: &dyn Fn(&str)) -> Result<()> {
    let mut waiting = sweep.unfinished();
    if waiting.is_empty() {
        return Ok(());
    }
    let record = sweep.folder.join(FOLDER).join("job");
    let earlier = array::read_text(&record).ok().and_then(|text| text.trim().parse().ok());
    let job = match earlier.map(|job| is_queued(job).map(|queued| queued.then_some(job))).transpose()?.flatten() {
        Some(job) => job,
        None => submit(sweep, &waiting, sbatch, worker)?,
    };
    disk::replace(&record, job.to_string())?;
    tell(&format!("waiting for Slurm job {job}, which goes on if you leave"));

    let began = Instant::now();
    loop {
        // A busy controller may fail to answer, which says nothing about the job.
        let is_over = is_queued(job).is_ok_and(|queued| !queued);
        let has_ended = |run: &mut usize| {
            sweep.standing(*run).status == Some(Status::Finished) || sweep.failure_path(*run).exists()
        };
        waiting.extract_if(.., has_ended).for_each(|run| (worker.ended)(run));
        if is_over {
            return Ok(());
        }
        let due = Instant::now() + (began.elapsed() / 10).clamp(POLLS.0, POLLS.1);
        while Instant::now() < due {
            (worker.check_interrupt)()
                .map_err(|error| error.advise(format!("the Slurm job goes on; `scancel {job}` would stop it")))?;
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

fn submit(sweep: &Sweep, runs: &[usize], sbatch: &[String], worker: &Worker<'_>) -> Result<u64> {
    let configuration = output(Command::new("scontrol").args(["show", "config"]))?;
    let tasks = runs.len().min(array_limit(&configuration)?);
    let folder = sweep.folder.join(FOLDER);
    fs::create_dir_all(&folder).map_err(disk::failed(&folder))?;
    disk::replace(&folder.join("task.sh"), SCRIPT)?;
    let mut shares = vec![String::new(); tasks];
    for (place, &run) in runs.iter().enumerate() {
        shares[place % tasks] += &format!("{run} ");
        let _ = fs::remove_file(sweep.failure_path(run));
    }
    disk::replace(&folder.join("shares.txt"), shares.join("\n") + "\n")?;

    let throttle = sweep.means.jobs.map_or_else(String::new, |jobs| format!("%{jobs}"));
    let mut command = Command::new("sbatch");
    // Slurm reads patterns in the whole path of its log, and a job whose log cannot be opened dies.
    let is_plain = folder.canonicalize().is_ok_and(|folder| !folder.to_string_lossy().contains(['%', '\\']));
    let log = if is_plain { "--output=%A_%a.log" } else { "--output=/dev/null" };
    command.current_dir(&folder).args(["--job-name=darkhole-sweep", log, "--open-mode=append", "--ntasks=1"]);
    command.arg(format!("--cpus-per-task={}", sweep.means.threads)).args(sbatch);
    command
        .args(["--parsable", &format!("--array=0-{}{throttle}", tasks - 1), "task.sh"])
        .args(worker.task_words(sweep)?);
    let reply = output(&mut command)?;
    let job = reply.lines().rev().find_map(|line| line.split(';').next()?.trim().parse().ok());
    job.ok_or_else(|| Error::device(format!("sbatch gave no job number, but `{}`", reply.trim())))
}

impl Sweep {
    /// The runs that one task of the array carries out.
    pub fn share(&self, task: usize) -> Result<Vec<usize>> {
        let path = self.folder.join(FOLDER).join("shares.txt");
        let run = |word: &str| word.parse().ok().filter(|&run| run < self.plan.runs());
        let runs =
            array::read_text(&path)?.lines().nth(task).and_then(|line| line.split_whitespace().map(run).collect());
        runs.ok_or_else(|| Error::input(format!("{} has no runs for task {task}", path.display())))
    }
}

/// The most tasks in one array, from the output of `scontrol show config`.
fn array_limit(configuration: &str) -> Result<usize> {
    let setting = |name: &str| {
        let (_, rest) = configuration.split_once(name)?;
        rest.trim_start_matches([' ', '='])
            .split(|character: char| !character.is_ascii_digit())
            .next()?
            .parse::<usize>()
            .ok()
    };
    // Each task counts as a job, and others need room in the queue too.
    let others = [setting("max_array_tasks"), setting("MaxJobCount").map(|jobs| jobs.div_ceil(2))];
    match others.into_iter().flatten().fold(setting("MaxArraySize").unwrap_or(USUAL_ARRAY_SIZE), usize::min) {
        0 => Err(Error::device("this cluster has job arrays turned off")
            .advise("run the sweep within one job, without `--slurm`")),
        limit => Ok(limit),
    }
}

fn is_queued(job: u64) -> Result<bool> {
    match output(Command::new("squeue").args(["--noheader", "--format=%i", &format!("--jobs={job}")])) {
        // Slurm forgets a job some minutes after its end.
        Err(error) if error.message().contains("Invalid job id") => Ok(false),
        reply => Ok(!reply?.trim().is_empty()),
    }
}

fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().to_string_lossy().into_owned();
    let output = command.output().map_err(|cause| {
        Error::device(format!("cannot start {name}: {cause}"))
            .advise("use `--slurm` on a machine that can submit Slurm jobs")
    })?;
    if !output.status.success() {
        return Err(Error::device(format!("{name} failed: {}", String::from_utf8_lossy(&output.stderr).trim()))
            .advise("pass what the cluster needs with `--sbatch`, as in `--sbatch=--partition=short`"));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
