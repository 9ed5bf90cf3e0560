//! Carrying out a sweep's runs as a Slurm job array.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use darkhole_core::{Error, Result, array};

use super::queue::{self, Job, output};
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
/// What `sbatch` says of an array with more tasks than the user may queue, as in `QOSMaxSubmitJobPerUserLimit` and
/// `AssocGrpSubmitJobsLimit`, or than the cluster allows.
const TOO_MANY_TASKS: [&str; 2] = ["SubmitJob", "Invalid job array specification"];
/// The queue is asked less and less often, between these.
const POLLS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));

/// Submits the unfinished runs, unless an earlier array is still at them, and waits for the end.
pub fn run_on_slurm(sweep: &Sweep, sbatch: &[String], worker: &mut Worker<'_>, tell: &dyn Fn(&str)) -> Result<()> {
    let mut waiting = sweep.unfinished();
    if waiting.is_empty() {
        return Ok(());
    }
    let folder = sweep.folder.join(FOLDER);
    let folder = fs::create_dir_all(&folder).and_then(|()| folder.canonicalize()).map_err(disk::failed(&folder))?;
    let (record, clusters) = (folder.join("job"), queue::clusters(sbatch));
    let job = match array::read_text(&record).ok().and_then(|text| Job::parse(&text)) {
        Some(job) if job.is_queued()? => job,
        // A job has no record if this command was killed, or `sbatch` timed out, just as Slurm took it.
        _ => match Job::working_in(&folder, clusters.as_deref())? {
            Some(job) => job,
            None => submit(sweep, &folder, &waiting, sbatch, worker, tell)?,
        },
    };
    disk::replace(&record, job.to_string())?;
    tell(&format!("waiting for {}, which goes on if you leave", job.in_words()));

    let began = Instant::now();
    loop {
        // A busy controller may fail to answer, which says nothing about the job.
        let is_over = job.is_queued().is_ok_and(|queued| !queued);
        let has_ended = |run: &mut usize| {
            sweep.standing(*run).status == Some(Status::Finished) || sweep.failure_path(*run).exists()
        };
        waiting.extract_if(.., has_ended).for_each(|run| (worker.ended)(run));
        if is_over {
            return Ok(());
        }
        let due = Instant::now() + (began.elapsed() / 10).clamp(POLLS.0, POLLS.1);
        while Instant::now() < due {
            (worker.check_interrupt)().map_err(|error| {
                error.advise(format!("the Slurm job goes on; `{}` would stop it", job.cancelling_command()))
            })?;
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

/// Slurm's limits on a user's queued jobs count every task. They come from several places and depend on what else is
/// queued, so only its refusal can tell them. The array is halved until it fits.
fn submit(
    sweep: &Sweep,
    folder: &Path,
    runs: &[usize],
    sbatch: &[String],
    worker: &Worker<'_>,
    tell: &dyn Fn(&str),
) -> Result<Job> {
    // `scontrol` can ask only one cluster.
    let cluster = queue::clusters(sbatch).filter(|clusters| !clusters.contains(',') && clusters != "all");
    let configuration = output(queue::asking("scontrol", cluster.as_deref()).args(["show", "config"]))?;
    let mut tasks = runs.len().min(array_limit(&configuration)?);
    disk::replace(&folder.join("task.sh"), SCRIPT)?;
    loop {
        match submit_array(sweep, folder, runs, tasks, sbatch, worker) {
            Err(error) if TOO_MANY_TASKS.iter().any(|words| error.message().contains(words)) => {
                if tasks == 1 {
                    return Err(error.advise("wait until some of your other jobs have ended"));
                }
                tasks = tasks.div_ceil(2);
            }
            Ok(job) if tasks < runs.len() => {
                let most = runs.len().div_ceil(tasks);
                tell(&format!("to keep within Slurm's limits, each of {tasks} tasks takes up to {most} runs in turn"));
                return Ok(job);
            }
            outcome => return outcome,
        }
    }
}

fn submit_array(
    sweep: &Sweep,
    folder: &Path,
    runs: &[usize],
    tasks: usize,
    sbatch: &[String],
    worker: &Worker<'_>,
) -> Result<Job> {
    let mut shares = vec![String::new(); tasks];
    for (place, &run) in runs.iter().enumerate() {
        shares[place % tasks] += &format!("{run} ");
        let _ = fs::remove_file(sweep.failure_path(run));
    }
    disk::replace(&folder.join("shares.txt"), shares.join("\n") + "\n")?;

    let throttle = sweep.means.jobs.map_or_else(String::new, |jobs| format!("%{jobs}"));
    let mut command = Command::new("sbatch");
    // It would keep the job's number to itself until the end.
    command.env_remove("SBATCH_WAIT");
    // Slurm reads patterns in the whole path of its log, and a job whose log cannot be opened dies.
    let is_plain = !folder.to_string_lossy().contains(['%', '\\']);
    let log = if is_plain { "--output=%A_%a.log" } else { "--output=/dev/null" };
    command.current_dir(folder).args(["--job-name=darkhole-sweep", log, "--open-mode=append", "--ntasks=1"]);
    command.arg(format!("--cpus-per-task={}", sweep.means.threads)).args(sbatch);
    command
        .args(["--parsable", &format!("--array=0-{}{throttle}", tasks - 1), "task.sh"])
        .args(worker.task_words(sweep)?);
    let reply = output(&mut command)?;
    let job = reply.lines().rev().find_map(Job::parse);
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
