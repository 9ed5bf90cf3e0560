//! How much memory there is, so that a problem which is too large can be refused before it takes any.

use sysinfo::System;

use crate::{Error, Result};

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
    let mut system = System::new();
    system.refresh_memory();
    let machine = Some(system.total_memory()).filter(|&bytes| bytes > 0);
    let container = machine.and_then(|_| system.cgroup_limits()).map(|limits| limits.total_memory);
    [machine, container, address_space_bytes()].into_iter().flatten().min().map_or(f64::INFINITY, |bytes| bytes as f64)
}

/// The limit of `ulimit -v` on Linux, which `sysinfo` does not report.
fn address_space_bytes() -> Option<u64> {
    let limits = std::fs::read_to_string("/proc/self/limits").ok()?;
    limits.split_once("Max address space")?.1.split_whitespace().next()?.parse().ok()
}
