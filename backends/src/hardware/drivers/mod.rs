//! The built-in drivers. Each registers itself.

mod alpao;
mod boston;
mod indi;
mod library;
mod program;
// The streams hold glibc's semaphores.
#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64", target_endian = "little"))]
mod stream;
mod zwo;

use std::time::{Duration, Instant};

use darkhole_core::{Error, ErrorKind, Result};

/// A fault that may pass.
fn transient(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Transient, message)
}

/// A wait that ran out of time.
fn overdue(what: &str) -> Error {
    transient(format!("time ran out waiting for {what}"))
        .advise("check the device, or raise `timeout_s` or `slow_timeout_s`")
}

/// A driver that is used before it is opened.
fn not_open() -> Error {
    Error::device("it is not open")
}

/// Asks `ready` until it gives something, or `limit` has passed. The pause grows with the time already waited.
fn poll<T>(limit: Duration, mut ready: impl FnMut() -> Result<Option<T>>) -> Result<Option<T>> {
    let start = Instant::now();
    loop {
        let (answer, waited) = (ready()?, start.elapsed());
        if answer.is_some() || waited >= limit {
            return Ok(answer);
        }
        std::thread::sleep((waited / 50).clamp(Duration::from_micros(100), Duration::from_millis(5)));
    }
}
