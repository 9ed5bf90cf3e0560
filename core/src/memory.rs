//! How much memory there is, so that a problem which is too large can be refused before it takes any.

use std::fs::read_to_string;

use crate::{Error, Result};

/// Where the machine does not say how much memory it has.
const ASSUMED_MEMORY_BYTES: f64 = 64e9;

/// Refuses `what` if it would not fit in the machine's memory.
pub fn check(what: &str, needed_bytes: f64) -> Result<()> {
    let (needed, available) = (needed_bytes / 1e9, available_bytes() / 1e9);
    if needed <= available {
        return Ok(());
    }
    Err(Error::input(format!("{what} needs about {needed:.1} GB, and the machine allows {available:.1} GB"))
        .advise("make the dark hole smaller, bin the camera, or use fewer bands or actuators"))
}

/// The least of the machine's memory, the container's limit and the process's own.
pub fn available_bytes() -> f64 {
    let number_after = |path: &str, label: &str| -> Option<f64> {
        read_to_string(path)
            .ok()?
            .lines()
            .find_map(|line| line.strip_prefix(label))?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    let machine =
        number_after("/proc/meminfo", "MemTotal:").map_or(ASSUMED_MEMORY_BYTES, |kibibytes| kibibytes * 1024.0);
    let limits = [
        number_after("/sys/fs/cgroup/memory.max", ""),
        number_after("/sys/fs/cgroup/memory/memory.limit_in_bytes", ""),
        number_after("/proc/self/limits", "Max address space"),
    ];
    limits.into_iter().flatten().fold(machine, f64::min)
}
