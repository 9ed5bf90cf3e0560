//! Ctrl-C and its kin: a request to stop at the next safe moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use darkhole_core::{Error, ErrorKind, Result};

use super::Console;

/// Whether the user has asked to stop.
#[derive(Clone, Debug)]
pub(crate) struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// From now on, signals make a request where they would have ended the process.
    pub fn listen(console: Console) -> Self {
        let interrupt = Self(Arc::default());
        if let Err(cause) = catch_signals(interrupt.clone(), console) {
            console.warning(&format!("Ctrl-C will end the program at once, as it cannot be caught: {cause}"));
        }
        interrupt
    }

    pub fn request(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Fails once there has been a request.
    pub fn check(&self) -> Result<()> {
        if self.0.load(Ordering::Relaxed) { Err(Error::new(ErrorKind::Interrupted, "interrupted")) } else { Ok(()) }
    }
}

#[cfg(unix)]
fn catch_signals(interrupt: Interrupt, console: Console) -> std::io::Result<()> {
    use std::time::{Duration, Instant};

    use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

    /// Signals often come in twos, which must not cost the mirrors their safe shape.
    const GRACE: Duration = Duration::from_secs(3);

    // Past a limit on file size, a write then fails as on a full disk.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let hang_up = ends_the_process(SIGHUP).then_some(SIGHUP);
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM].into_iter().chain(hang_up))?;
    let watch = move || {
        let mut first: Option<Instant> = None;
        for signal in signals.forever() {
            interrupt.request();
            match first {
                Some(first) if signal == SIGINT && first.elapsed() > GRACE => signal_hook::low_level::exit(130),
                Some(_) => {}
                None => console
                    .note("stopping safely; if that takes long, Ctrl-C again leaves at once, even with a probe on"),
            }
            first.get_or_insert_with(Instant::now);
        }
    };
    std::thread::Builder::new().spawn(watch).map(drop)
}

/// Whether a signal is known not to be ignored. Catching one that `nohup` has set aside would stop
/// the run at logout.
#[cfg(unix)]
fn ends_the_process(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|ignored| ignored >> (signal - 1) & 1 == 0)
}

#[cfg(not(unix))]
fn catch_signals(interrupt: Interrupt, _: Console) -> std::io::Result<()> {
    signal_hook::flag::register(signal_hook::consts::SIGINT, interrupt.0).map(drop)
}
