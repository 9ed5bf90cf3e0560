//! Errors on their way out to Python, and Python's exceptions on their way through the loop.

use darkhole::core::{Error, ErrorKind};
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
#[derive(Default)]
pub struct Raised(Option<(PyErr, ErrorKind)>);

impl Raised {
    /// The error for an exception: one of this kind, unless it is of a kind of its own.
    pub fn note(&mut self, py: Python<'_>, kind: ErrorKind, exception: PyErr) -> Error {
        let kind = if exception.is_instance_of::<PyKeyboardInterrupt>(py) {
            ErrorKind::Interrupted
        } else if exception.is_instance_of::<classes::TransientError>(py) {
            ErrorKind::Transient
        } else {
            kind
        };
        let error = Error::new(kind, exception.to_string());
        // The first lasting one is the cause, and what follows comes of tidying up.
        if !self.is_lasting() {
            self.0 = Some((exception, kind));
        }
        error
    }

    pub fn is_lasting(&self) -> bool {
        self.0.as_ref().is_some_and(|(_, kind)| *kind != ErrorKind::Transient)
    }

    pub fn is_interruption(&self) -> bool {
        matches!(self.0, Some((_, ErrorKind::Interrupted)))
    }

    /// What a computation's outcome is to Python. An exception is raised even if the loop had no way to report it.
    pub fn settle<T>(self, outcome: Result<T, Error>) -> PyResult<T> {
        let is_lasting = self.is_lasting();
        match (self.0, outcome) {
            (Some((raised, _)), _) if is_lasting => Err(raised),
            (Some((raised, _)), Err(error)) if error.message().contains(&raised.to_string()) => Err(raised),
            (_, outcome) => outcome.map_err(exception),
        }
    }
}
