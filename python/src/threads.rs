//! Where computations run, and how they call back into Python.
//!
//! A computation has a pool of threads to itself, and the Python thread that asked for it waits with the interpreter
//! released. Whatever the computation wants of Python, from any of its threads, is sent back to that thread. So:
//!
//! - a user's objects are called one call at a time, on the user's own thread, where Ctrl-C arrives;
//! - they may start computations of their own, which get another pool and cannot wait on the first;
//! - rayon's global pool, which does not survive a fork, is never used.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use darkhole::core::{Error, ErrorKind, Result};
use pyo3::prelude::*;

use crate::errors::{Raised, exception};

/// Enough for a run, for what its objects compute meanwhile, and for a few more Python threads.
const MOST_IDLE_POOLS: usize = 8;
/// That of a main thread on Linux, where the command computes.
const STACK_BYTES: usize = 8 << 20;
const SIGNALS_EVERY: Duration = Duration::from_millis(50);

type Call = Box<dyn FnOnce(Python<'_>, &mut Raised) + Send>;

thread_local! {
    /// From a pool's thread to the Python thread that waits for it. `None` says that the work is done.
    static CALLER: OnceCell<Sender<Option<Call>>> = const { OnceCell::new() };
}

/// It is locked only while the interpreter is held, so never during a fork.
static IDLE: Mutex<Vec<Pool>> = Mutex::new(Vec::new());

/// For how long Python waits for a computation.
#[derive(Clone, Copy, PartialEq)]
enum Patience {
    ToTheEnd,
    UntilException,
    UntilInterrupted,
}

/// How many threads a computation gets.
#[derive(Clone, Copy, PartialEq, FromPyObject)]
pub struct Threads(Option<usize>);

impl Threads {
    /// `RAYON_NUM_THREADS`, or one for each core.
    pub const USUAL: Self = Self(None);

    /// Those of the computation that calls this.
    pub fn present() -> Self {
        Self(Some(rayon::current_num_threads()))
    }

    /// Does `work` to its end, whatever Python raises meanwhile, as it may have mirrors to make safe.
    pub fn finish<T: Send + 'static>(
        self,
        py: Python<'_>,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        self.serve(py, Patience::ToTheEnd, work)
    }

    /// Does `work`, unless Python raises an exception first, as for Ctrl-C. It is then left to end unheard.
    pub fn compute<T: Send + 'static>(
        self,
        py: Python<'_>,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        self.serve(py, Patience::UntilException, work)
    }

    /// As [`Threads::compute`], for work that judges the exceptions itself. Only Ctrl-C leaves it.
    pub fn despite_exceptions<T: Send + 'static>(
        self,
        py: Python<'_>,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        self.serve(py, Patience::UntilInterrupted, work)
    }

    fn serve<T: Send + 'static>(
        self,
        py: Python<'_>,
        patience: Patience,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let (mut pool, mut raised) = (Pool::take(self)?, Raised::default());
        let ((reply, outcome), caller) = (mpsc::channel(), pool.caller.clone());
        pool.workers.spawn(move || {
            let _unheard = reply.send(catch_unwind(AssertUnwindSafe(work)));
            let _unheard = caller.send(None);
        });
        loop {
            let calls = &mut pool.calls;
            match py.detach(move || calls.recv_timeout(SIGNALS_EVERY)) {
                Ok(Some(call)) => call(py, &mut raised),
                Ok(None) => break,
                Err(_) if patience == Patience::ToTheEnd => {}
                Err(_) => py.check_signals()?,
            }
            if patience == Patience::UntilInterrupted && !raised.is_interruption() {
                raised = Raised::default();
            }
            if patience != Patience::ToTheEnd && raised.is_lasting() {
                return raised.settle(Err(abandoned()));
            }
        }
        pool.give_back();
        match outcome.recv() {
            Ok(Err(panic)) if !raised.is_lasting() => resume_unwind(panic),
            outcome => raised.settle(outcome.ok().and_then(Result::ok).unwrap_or_else(|| Err(abandoned()))),
        }
    }
}

/// Has the Python thread that waits for this computation do `work`. An exception becomes an error of this kind.
pub fn call<T: Send + 'static>(
    kind: ErrorKind,
    work: impl FnOnce(Python<'_>) -> PyResult<T> + Send + 'static,
) -> Result<T> {
    let (reply, answer) = mpsc::channel();
    let call: Call = Box::new(move |py, raised| {
        let _unheard = reply.send(work(py).map_err(|exception| raised.note(py, kind, exception)));
    });
    match CALLER.with(|caller| caller.get().cloned()) {
        Some(caller) => drop(caller.send(Some(call))),
        // The command line computes without a pool of ours.
        None => Python::attach(|py| call(py, &mut Raised::default())),
    }
    answer.recv().unwrap_or_else(|_| Err(abandoned()))
}

/// For a method that cannot return an error. The loop catches the unwinding, which prints nothing.
pub fn or_unwind<T>(outcome: Result<T>) -> T {
    outcome.unwrap_or_else(|error| resume_unwind(Box::new(error.to_string())))
}

pub fn abandoned() -> Error {
    Error::new(ErrorKind::Interrupted, "Python no longer waits for this computation")
}

struct Pool {
    threads: Threads,
    process: u32,
    workers: rayon::ThreadPool,
    caller: Sender<Option<Call>>,
    calls: Receiver<Option<Call>>,
}

impl Pool {
    fn take(threads: Threads) -> PyResult<Self> {
        let (mut idle, process) = (IDLE.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
        // A forked process has its parent's pools without their threads, which may have held any of their locks.
        idle.extract_if(.., |pool| pool.process != process).for_each(std::mem::forget);
        if let Some(place) = idle.iter().rposition(|pool| pool.threads == threads) {
            return Ok(idle.remove(place));
        }
        let (caller, calls) = mpsc::channel();
        let line = caller.clone();
        let workers = rayon::ThreadPoolBuilder::new()
            .num_threads(threads.0.unwrap_or(0))
            .stack_size(STACK_BYTES)
            .start_handler(move |_| CALLER.with(|caller| drop(caller.set(line.clone()))))
            .build()
            .map_err(|cause| {
                exception(Error::input(format!("cannot start the threads: {cause}")).advise("use fewer"))
            })?;
        Ok(Self { threads, process, workers, caller, calls })
    }

    fn give_back(self) {
        let mut idle = IDLE.lock().unwrap_or_else(PoisonError::into_inner);
        if idle.len() == MOST_IDLE_POOLS {
            idle.remove(0);
        }
        idle.push(self);
    }
}
