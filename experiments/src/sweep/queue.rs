//! Asking Slurm about a job, whatever cluster it is on and whatever the user's variables would hide.

use std::fmt::{self, Display};
use std::path::Path;
use std::process::Command;

use darkhole_core::{Error, Result};

/// The variables that choose the clusters for `sbatch`, in the order that it goes by. The second holds for all of
/// Slurm's commands.
const CLUSTER_VARIABLES: [&str; 2] = ["SBATCH_CLUSTERS", "SLURM_CLUSTERS"];

/// A job array, written as `sbatch --parsable` does: `ID`, or `ID;cluster`.
#[derive(Debug, PartialEq)]
pub struct Job {
    id: u64,
    cluster: Option<String>,
}

impl Display for Job {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.id)?;
        self.cluster.iter().try_for_each(|cluster| write!(formatter, ";{cluster}"))
    }
}

impl Job {
    pub fn parse(line: &str) -> Option<Self> {
        let (id, cluster) = line.split_once(';').map_or((line, None), |(id, cluster)| (id, Some(cluster.trim())));
        Some(Self { id: id.trim().parse().ok()?, cluster: cluster.map(str::to_owned) })
    }

    /// The user's job that works in `folder`, if there is one on these clusters.
    pub fn working_in(folder: &Path, clusters: Option<&str>) -> Result<Option<Self>> {
        let listing = match output(asking("squeue", clusters).args(["--all", "--me", "--format=%F %Z"])) {
            // An old Slurm has no `--me`.
            Err(error) if error.message().contains("--me") => return Ok(None),
            listing => listing?,
        };
        let mut cluster = None;
        Ok(listing.lines().find_map(|line| {
            cluster = line.strip_prefix("CLUSTER: ").or(cluster);
            let (id, _) = line.split_once(' ').filter(|(_, place)| Path::new(place) == folder)?;
            Some(Self { id: id.parse().ok()?, cluster: cluster.map(str::to_owned) })
        }))
    }

    /// Whether any of its tasks waits or runs.
    pub fn is_queued(&self) -> Result<bool> {
        let mut command = asking("squeue", self.cluster.as_deref());
        match output(command.args(["--all", "--noheader", "--format=%F", &format!("--jobs={}", self.id)])) {
            // Slurm forgets a job some minutes after its end.
            Err(error) if error.message().contains("Invalid job id") => Ok(false),
            // The cluster's name may stand above the list, even an empty one.
            reply => Ok(reply?.lines().any(|line| line.trim().parse() == Ok(self.id))),
        }
    }

    pub fn in_words(&self) -> String {
        format!("Slurm job {}{}", self.id, self.cluster.as_ref().map_or_else(String::new, |name| format!(" on {name}")))
    }

    pub fn cancelling_command(&self) -> String {
        let cluster = self.cluster.as_ref().map_or_else(String::new, |name| format!("--clusters={name} "));
        format!("scancel {cluster}{}", self.id)
    }
}

/// The clusters that `sbatch` chooses among with these arguments, unless it uses the local one.
pub fn clusters(sbatch: &[String]) -> Option<String> {
    let named = |(place, word): (usize, &String)| {
        let rest = ["--clusters", "--cluster", "-M"].iter().find_map(|flag| word.strip_prefix(flag))?;
        match rest {
            "" => sbatch.get(place + 1).cloned(),
            _ if word.starts_with("--") => rest.strip_prefix('=').map(str::to_owned),
            _ => Some(rest.to_owned()),
        }
    };
    let from_variables = || CLUSTER_VARIABLES.iter().find_map(|name| std::env::var(name).ok());
    sbatch.iter().enumerate().rev().find_map(named).or_else(from_variables)
}

/// One of Slurm's commands, for these clusters and with none of the user's filters.
pub fn asking(program: &str, clusters: Option<&str>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("SQUEUE_") || CLUSTER_VARIABLES.contains(&name)) {
            command.env_remove(name);
        }
    }
    command.args(clusters.map(|clusters| format!("--clusters={clusters}")));
    command
}

pub fn output(command: &mut Command) -> Result<String> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clusters_are_found_however_sbatch_is_given_them() {
        for words in
            ["-M far", "-Mfar", "--clusters=far", "--cluster far", "-M near --clusters far --cluster-constraint=x"]
        {
            let words: Vec<_> = words.split(' ').map(str::to_owned).collect();
            assert_eq!(clusters(&words).as_deref(), Some("far"), "{words:?}");
        }
    }
}
