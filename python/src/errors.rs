//! Errors on their way out to Python, and Python's exceptions on their way through the loop.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use darkhole::core::{Error, ErrorKind, Result};
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;

mod classes {
    pyo3::import_exception!(darkhole._errors, Error);
    pyo3::import_exception!(darkhole._errors, InputError);
    pyo3::import_exception!(darkhole._errors, DeviceError);
    pyo3::import_exception!(darkhole._errors, TransientError);
}

/// The exception for an error, with the words that the command line would show.
pub fn exception(error: Error) -> PyErr {
    let text = darkhole::explain(&error);
    let text = text.strip_prefix("error: ").unwrap_or(&text).to_owned();
    match error.kind() {
        ErrorKind::Input => classes::InputError::new_err(text),
        ErrorKind::Device | ErrorKind::Transient => classes::DeviceError::new_err(text),
        _ => classes::Error::new_err(text),
    }
}

/// Keeps the exception that ends a run while the loop makes the mirrors safe, so that the very same
/// one, with its traceback, can be raised afterwards.
#[derive(Clone, Default)]
pub struct Raised(Arc<Mutex<Option<(PyErr, ErrorKind)>>>);

impl Raised {
    /// Calls into Python. An exception becomes an error of this kind, unless it is of a kind of its own.
    pub fn call<T>(&self, kind: ErrorKind, work: impl FnOnce(Python<'_>) -> PyResult<T>) -> Result<T> {
        Python::attach(|py| {
            work(py).map_err(|exception| {
                let kind = if exception.is_instance_of::<PyKeyboardInterrupt>(py) {
                    ErrorKind::Interrupted
                } else if exception.is_instance_of::<classes::TransientError>(py) {
                    ErrorKind::Transient
                } else {
                    kind
                };
                let error = Error::new(kind, exception.to_string());
                // The first lasting one is the cause, and what follows comes of tidying up.
                self.forget_passing_fault();
                self.kept().get_or_insert((exception, kind));
                error
            })
        })
    }

    /// As [`Raised::call`], for a method that cannot return an error. The loop catches the unwinding.
    pub fn call_or_unwind<T>(&self, work: impl FnOnce(Python<'_>) -> PyResult<T>) -> T {
        self.call(ErrorKind::Plugin, work)
            .unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error.to_string())))
    }

    pub fn forget_passing_fault(&self) {
        let _forgotten = self.kept().take_if(|(_, kind)| *kind == ErrorKind::Transient);
    }

    /// The exception behind an error of the loop.
    pub fn behind(&self, error: Error) -> PyErr {
        let kept = self.kept().take();
        let is_cause = |(_, kind): &(PyErr, ErrorKind)| {
            *kind != ErrorKind::Transient || matches!(error.kind(), ErrorKind::Device | ErrorKind::Transient)
        };
        kept.filter(is_cause).map_or_else(|| exception(error), |(exception, _)| exception)
    }

    /// Raises what was raised where the loop had no way to report it.
    pub fn unreported(&self) -> PyResult<()> {
        self.forget_passing_fault();
        self.kept().take().map_or(Ok(()), |(exception, _)| Err(exception))
    }

    fn kept(&self) -> MutexGuard<'_, Option<(PyErr, ErrorKind)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
