//! The one error type: what failed, where in the recipe, and what to try.

use std::fmt;
use std::path::Path;

/// A result whose error is darkhole's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Whose fault an [`Error`] is, which decides the exit status and whether to retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A mistake in a recipe, a flag or a file that one of them names.
    Input,
    /// A bench or device failed for good.
    Device,
    /// A bench or device failed in a way that may pass, so the loop tries again.
    Transient,
    /// A result could not be stored.
    Storage,
    /// A computation broke down, or the loop diverged.
    Numerical,
    /// A plugin panicked or broke its contract.
    Plugin,
    /// The user asked the run to stop.
    Interrupted,
}

/// A failure, with the recipe field that caused it and a repair where they are known.
pub struct Error(Box<Details>);

struct Details {
    kind: ErrorKind,
    message: String,
    field: Option<String>,
    advice: Option<String>,
    source: Option<Box<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// An error of any kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details { kind, message: message.into(), field: None, advice: None, source: None }))
    }

    /// A mistake in the user's input.
    pub fn input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    /// A lasting failure of a bench or device.
    pub fn device(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Device, message)
    }

    /// A computation that broke down.
    pub fn numerical(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Numerical, message)
    }

    /// A failure to write `path`.
    pub fn storage(path: &Path, cause: std::io::Error) -> Self {
        Self::new(ErrorKind::Storage, format!("cannot write {}: {cause}", path.display()))
            .advise("check that the folder exists, is writable and has room")
            .caused_by(cause)
    }

    /// Says what to try.
    #[must_use]
    pub fn advise(mut self, advice: impl Into<String>) -> Self {
        self.0.advice = Some(advice.into());
        self
    }

    /// Names the recipe field at fault. Each caller on the way out adds its own part in front, so
    /// `.within("pitch_um").within("mirrors.0")` gives `mirrors.0.pitch_um`.
    #[must_use]
    pub fn within(mut self, field: impl fmt::Display) -> Self {
        self.0.field = Some(match self.0.field.take() {
            Some(inner) => format!("{field}.{inner}"),
            None => field.to_string(),
        });
        self
    }

    /// Keeps the underlying error for callers that want to inspect it.
    #[must_use]
    pub fn caused_by(mut self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        self.0.source = Some(Box::new(source));
        self
    }

    /// Whose fault this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// What failed.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The dotted path of the recipe field at fault.
    pub fn field(&self) -> Option<&str> {
        self.0.field.as_deref()
    }

    /// What to try.
    pub fn advice(&self) -> Option<&str> {
        self.0.advice.as_deref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(field) = self.field() {
            write!(formatter, "{field}: ")?;
        }
        formatter.write_str(self.message())?;
        match self.advice() {
            Some(advice) => write!(formatter, "; {advice}"),
            None => Ok(()),
        }
    }
}

/// This is what a failing test or `main` prints, so it too is meant to be read.
impl fmt::Debug for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "[{:?}] {self}", self.kind())
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}
