//! The wall time and peak memory of a program.

use std::collections::BTreeMap;
use std::fmt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::Result;

/// What one run of a program took.
pub struct Cost {
    pub seconds: f64,
    /// Known on Linux only.
    megabytes: Option<f64>,
    /// The lines of its output that are a name and a number.
    figures: BTreeMap<String, f64>,
}

impl Cost {
    pub fn of(command: &mut Command) -> Result<Self> {
        let (name, start) = (format!("{command:?}"), Instant::now());
        let child = command.stdout(Stdio::piped()).spawn().map_err(|cause| format!("cannot start {name}: {cause}"))?;
        let (status_file, has_ended) = (format!("/proc/{}/status", child.id()), AtomicBool::new(false));
        let (output, seconds, megabytes) = std::thread::scope(|scope| {
            // The kernel keeps the high-water mark, so only the program's last few milliseconds can be missed.
            let watcher = scope.spawn(|| {
                let mut peak = None;
                while !has_ended.load(Ordering::Relaxed) {
                    peak = peak_megabytes(&status_file).or(peak);
                    std::thread::sleep(Duration::from_millis(4));
                }
                peak
            });
            let (output, seconds) = (child.wait_with_output(), start.elapsed().as_secs_f64());
            has_ended.store(true, Ordering::Relaxed);
            (output, seconds, watcher.join().ok().flatten())
        });
        let output = output?;
        if !output.status.success() {
            return Err(format!("{name} ended with {}", output.status).into());
        }
        let figure =
            |line: &str| line.split_once(' ').and_then(|(name, value)| Some((name.to_owned(), value.parse().ok()?)));
        Ok(Self {
            seconds,
            megabytes,
            figures: String::from_utf8_lossy(&output.stdout).lines().filter_map(figure).collect(),
        })
    }

    /// The middle one of several runs, or the first if that takes long.
    pub fn typical(mut run: impl FnMut() -> Result<Self>) -> Result<Self> {
        let mut costs = vec![run()?];
        while costs.len() < 5 && costs[0].seconds < 3.0 {
            costs.push(run()?);
        }
        costs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        Ok(costs.swap_remove(costs.len() / 2))
    }

    pub fn figure(&self, name: &str) -> Result<f64> {
        Ok(*self.figures.get(name).ok_or(format!("a timing program did not print `{name}`"))?)
    }

    pub fn memory(&self) -> String {
        self.megabytes.map_or_else(|| "unknown memory".to_owned(), |megabytes| format!("{megabytes:.0} MB"))
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}, {}", duration(self.seconds), self.memory())
    }
}

fn peak_megabytes(status_file: &str) -> Option<f64> {
    let status = std::fs::read_to_string(status_file).ok()?;
    let kibibytes: f64 =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024.0 / 1e6)
}

/// A time to two or three figures.
pub fn duration(seconds: f64) -> String {
    match seconds {
        ..0.01 => format!("{:.1} ms", seconds * 1e3),
        ..0.1 => format!("{:.0} ms", seconds * 1e3),
        ..10.0 => format!("{seconds:.2} s"),
        _ => format!("{seconds:.1} s"),
    }
}
