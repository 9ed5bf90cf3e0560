//! A driver on a thread of its own. A call into C cannot be cancelled, but the wait for it can be given up.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use darkhole_core::{Error, ErrorKind, Result};

use super::Device;

/// Added to the timeout so that a driver's own, which has a better message, expires first.
const GRACE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub(super) struct TimeLimits {
    pub(super) call: Duration,
    pub(super) opening: Duration,
}

type Job<D> = Box<dyn FnOnce(&mut D) + Send>;

/// Calls run in the order they were made, even those given up on. So if a hung mirror wakes, the safe shape that was
/// sent last is the one that stays.
pub(super) struct Worker<D: Device + ?Sized> {
    name: String,
    limits: TimeLimits,
    /// The driver, until its thread starts.
    idle: Option<Box<D>>,
    jobs: Option<Sender<Job<D>>>,
    is_open: bool,
    /// Whether the last call ran out of time.
    is_late: bool,
}

impl<D: Device + ?Sized> Worker<D> {
    pub(super) fn new(driver: Box<D>, limits: TimeLimits) -> Self {
        Self { name: driver.name(), limits, idle: Some(driver), jobs: None, is_open: false, is_late: false }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn open(&mut self) -> Result<()> {
        self.close()?;
        if let Some(mut driver) = self.idle.take() {
            let (jobs, queue) = mpsc::channel::<Job<D>>();
            // The driver outlives its panic, so that it can still be closed.
            let serve =
                move || queue.into_iter().for_each(|job| drop(catch_unwind(AssertUnwindSafe(|| job(&mut driver)))));
            std::thread::Builder::new()
                .spawn(serve)
                .map_err(|cause| Error::device(format!("cannot start a thread for {}: {cause}", self.name)))?;
            self.jobs = Some(jobs);
        }
        self.is_open = true;
        let timeout = self.limits.call;
        self.call_slow(move |driver| driver.open(timeout))
    }

    /// Does `work`, which is expected to take `duration`.
    pub(super) fn call<T: Send + 'static>(
        &mut self,
        duration: Duration,
        work: impl FnOnce(&mut D) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.wait(duration + self.limits.call, work)
    }

    /// Does `work` that is part of opening or closing.
    pub(super) fn call_slow<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut D) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.wait(self.limits.opening, work)
    }

    pub(super) fn close(&mut self) -> Result<()> {
        if !self.is_open {
            return Ok(());
        }
        // A device that has already timed out gets only the short timeout.
        let limit = if self.is_late { self.limits.call.min(self.limits.opening) } else { self.limits.opening };
        let closed = self.wait(limit, |driver| driver.close());
        self.is_open = false;
        closed
    }

    fn wait<T: Send + 'static>(
        &mut self,
        limit: Duration,
        work: impl FnOnce(&mut D) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let name = &self.name;
        let jobs =
            self.jobs.as_ref().filter(|_| self.is_open).ok_or_else(|| Error::device(format!("{name} is not open")))?;
        let (reply, answer) = mpsc::channel();
        let _ = jobs.send(Box::new(move |driver| drop(reply.send(work(driver)))));
        let answer = answer.recv_timeout(limit + GRACE);
        let was_late = std::mem::replace(&mut self.is_late, matches!(answer, Err(RecvTimeoutError::Timeout)));
        let error = match answer {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => error,
            Err(RecvTimeoutError::Disconnected) => Error::new(ErrorKind::Plugin, "its driver panicked"),
            Err(RecvTimeoutError::Timeout) => {
                let kind = if was_late { ErrorKind::Device } else { ErrorKind::Transient };
                Error::new(kind, format!("no answer within {limit:.1?}"))
                    .advise("check its power and cables, or raise `timeout_s` or `slow_timeout_s`")
            }
        };
        let named = Error::new(error.kind(), format!("{name}: {}", error.message()));
        Err(match error.advice() {
            Some(advice) => named.advise(advice).caused_by(error),
            None => named.caused_by(error),
        })
    }
}

impl<D: Device + ?Sized> Drop for Worker<D> {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
