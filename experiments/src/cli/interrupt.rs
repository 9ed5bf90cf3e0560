//! Ctrl-C and other signals: a request to stop at the next safe moment.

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

    /// A second signal within this time is ignored, so that a duplicate does not leave a probe on the mirrors.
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

/// Whether a signal is known not to be ignored. Catching one that `nohup` ignores would stop
/// the run at logout.
#[cfg(unix)]
#[allow(unsafe_code)]
fn ends_the_process(signal: i32) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and without a new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut action) == 0 && action.sa_sigaction != libc::SIG_IGN
    }
}

/// Windows has no signals to wait for, so the flag is watched. Ctrl-Break is left to end the process.
#[cfg(not(unix))]
fn catch_signals(interrupt: Interrupt, console: Console) -> std::io::Result<()> {
    signal_hook::flag::register(signal_hook::consts::SIGINT, Arc::clone(&interrupt.0))?;
    let watch = move || {
        while interrupt.check().is_ok() {
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        console.note("stopping safely; if that takes long, Ctrl-Break leaves at once, even with a probe on");
    };
    std::thread::Builder::new().spawn(watch).map(drop)
}
