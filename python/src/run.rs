//! A run that Python steps. The interpreter is released while it computes.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use darkhole::RunOptions;
use darkhole::core::{ErrorKind, Frame, Loop, Observer, Result};
use numpy::ToPyArray;
use pyo3::prelude::*;

use crate::errors::Raised;
use crate::model::{Model, Recipe};
use crate::plugins::{PythonBackend, PythonEstimator};
use crate::values::{self, Dictionary, dictionary};

#[pyclass(module = "darkhole._native")]
pub struct Run {
    /// There until it is closed. Python's borrow is the real lock; this one only makes the class `Sync`.
    run: Mutex<Option<darkhole::Run>>,
    raised: Raised,
}

#[pymethods]
impl Run {
    #[staticmethod]
    fn start(
        py: Python<'_>,
        recipe: &Recipe,
        out: Option<PathBuf>,
        backend: Option<Py<PyAny>>,
        estimator: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let raised = Raised::default();
        let options = out.into_iter().fold(options(&raised, backend, estimator), RunOptions::out);
        let run = py.detach(|| darkhole::Run::start(&recipe.0, options)).map_err(|error| raised.behind(error))?;
        Ok(Self { run: Mutex::new(Some(run)), raised })
    }

    #[staticmethod]
    fn resume(
        py: Python<'_>,
        folder: PathBuf,
        backend: Option<Py<PyAny>>,
        estimator: Option<Py<PyAny>>,
    ) -> PyResult<Self> {
        let raised = Raised::default();
        let options = options(&raised, backend, estimator);
        let run = py.detach(|| darkhole::Run::resume(folder, options)).map_err(|error| raised.behind(error))?;
        Ok(Self { run: Mutex::new(run), raised })
    }

    fn step(&mut self, py: Python<'_>) -> PyResult<bool> {
        let stepped = self.open().as_mut().map_or(Ok(false), |run| py.detach(|| run.step()));
        stepped.map_err(|error| self.raised.behind(error))
    }

    /// Where it stands, unless it is closed.
    fn standing<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Dictionary<'py>>> {
        let Some(run) = self.open() else { return Ok(None) };
        Ok(Some(dictionary!(py,
            folder: run.path(),
            model: Model(run.model().clone()),
            warnings: &run.summary().warnings,
            record: values::record(py, run.record())?,
            command: run.command().to_pyarray(py),
            estimate: values::estimate(py, run.estimate())?,
        )))
    }

    /// Lets go of the backend and the folder. A run that has not ended is left ready to resume.
    fn close(&mut self, py: Python<'_>) -> PyResult<()> {
        let run = self.open().take();
        py.detach(|| drop(run));
        self.raised.unreported()
    }
}

impl Run {
    fn open(&mut self) -> &mut Option<darkhole::Run> {
        self.run.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

fn options(raised: &Raised, backend: Option<Py<PyAny>>, estimator: Option<Py<PyAny>>) -> RunOptions {
    let mut options = RunOptions::new().observer(Box::new(Signals(raised.clone())));
    if let Some(adapter) = backend {
        options = options.backend(Box::new(PythonBackend::new(adapter, raised.clone())));
    }
    if let Some(adapter) = estimator {
        options = options.estimator(Box::new(PythonEstimator::new(adapter, raised.clone())));
    }
    options
}

/// Lets Python's signal handlers run after each frame and iteration, so that Ctrl-C ends the run.
struct Signals(Raised);

impl Observer for Signals {
    fn frame(&mut self, _: usize, _: &Frame) -> Result<()> {
        self.0.forget_passing_fault();
        self.0.call(ErrorKind::Interrupted, |py| py.check_signals())
    }

    fn iteration(&mut self, _: &Loop) -> Result<()> {
        self.0.call(ErrorKind::Interrupted, |py| py.check_signals())
    }
}
