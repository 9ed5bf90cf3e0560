//! A run that Python steps.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use darkhole::RunOptions;
use darkhole::core::{Error, ErrorKind, Frame, Loop, Observer, Result};
use numpy::ToPyArray;
use pyo3::prelude::*;

use crate::errors::exception;
use crate::model::Model;
use crate::plugins::{Adapter, readout_from};
use crate::recipe::Recipe;
use crate::threads::{self, Threads};
use crate::values::{self, Dictionary, dictionary};

/// The name and the adapter of each of a user's objects, by its role.
pub type Adapters = HashMap<String, (Option<String>, Py<PyAny>)>;

#[pyclass(module = "darkhole._native")]
pub struct Run {
    /// There until it is closed. Python's borrow is the real lock; this one lets the run cross to a pool.
    run: Arc<Mutex<Option<darkhole::Run>>>,
    threads: Threads,
    /// A forked process has a copy of the run, but the mirrors and the folder are not its to touch.
    process: u32,
}

#[pymethods]
impl Run {
    #[staticmethod]
    fn start(
        py: Python<'_>,
        recipe: &Recipe,
        out: Option<PathBuf>,
        adapters: Adapters,
        threads: Threads,
    ) -> PyResult<Self> {
        let (recipe, options) = (recipe.0.clone(), out.into_iter().fold(options(adapters), RunOptions::out));
        Self::opened(py, threads, move || darkhole::Run::start(&recipe, options).map(Some))
    }

    #[staticmethod]
    fn resume(py: Python<'_>, folder: PathBuf, adapters: Adapters, threads: Threads) -> PyResult<Self> {
        let options = options(adapters);
        Self::opened(py, threads, move || darkhole::Run::resume(folder, options))
    }

    fn step(&mut self, py: Python<'_>) -> PyResult<bool> {
        self.work_on_open(py, darkhole::Run::step)
    }

    fn ask<'py>(&mut self, py: Python<'py>) -> PyResult<Vec<Dictionary<'py>>> {
        self.work_on_open(py, darkhole::Run::ask)?.iter().map(|shot| values::shot(py, shot)).collect()
    }

    fn tell(&mut self, py: Python<'_>, counts: Vec<Bound<'_, PyAny>>) -> PyResult<()> {
        let readouts = counts.iter().map(readout_from).collect::<PyResult<_>>()?;
        self.require_own()?;
        self.work_on(py, |run| run.as_mut().ok_or_else(darkhole::Run::no_more_frames)?.tell(readouts))
    }

    /// Where it stands, unless it is closed.
    fn standing<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Dictionary<'py>>> {
        let open = (!self.is_inherited()).then(|| locked(&self.run));
        let Some(Some(run)) = open.as_deref() else { return Ok(None) };
        Ok(Some(dictionary!(py,
            folder: run.path(),
            model: Model { model: run.model().clone(), threads: self.threads },
            warnings: &run.summary().warnings,
            record: values::record(py, run.record())?,
            command: run.command().to_pyarray(py),
            estimate: values::estimate(py, run.estimate())?,
        )))
    }

    /// Lets go of the backend and the folder. A run that has not ended is left ready to resume.
    fn close(&mut self, py: Python<'_>) -> PyResult<()> {
        if self.is_inherited() {
            std::mem::forget(Arc::clone(&self.run));
            return Ok(());
        }
        self.work_on(py, |run| {
            *run = None;
            Ok(())
        })
    }
}

impl Run {
    fn opened(
        py: Python<'_>,
        threads: Threads,
        open: impl FnOnce() -> Result<Option<darkhole::Run>> + Send + 'static,
    ) -> PyResult<Self> {
        let mut this = Self { run: Arc::default(), threads, process: std::process::id() };
        this.work_on(py, |run| open().map(|opened| *run = opened)).inspect_err(|_| drop(this.close(py)))?;
        Ok(this)
    }

    /// A run that is closed gives the default.
    fn work_on_open<T: Default + Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut darkhole::Run) -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        self.require_own()?;
        self.work_on(py, |run| run.as_mut().map_or_else(|| Ok(T::default()), work))
    }

    fn work_on<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut Option<darkhole::Run>) -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let run = Arc::clone(&self.run);
        self.threads.finish(py, move || work(&mut locked(&run)))
    }

    fn require_own(&self) -> PyResult<()> {
        if self.is_inherited() {
            let error = Error::input("this run belongs to the process that began it");
            return Err(exception(error.advise("send the recipe to the other process, and begin a run there")));
        }
        Ok(())
    }

    fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }
}

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn options(adapters: Adapters) -> RunOptions {
    adapters.into_iter().fold(RunOptions::new().observer(Box::new(Signals)), |options, (role, (name, object))| {
        let options = name.into_iter().fold(options, |options, name| options.named(&role, name));
        let adapter = Adapter::new(object, if role == "backend" { ErrorKind::Device } else { ErrorKind::Plugin });
        match role.as_str() {
            "no backend" => options.without_backend(),
            "backend" => options.backend(Box::new(adapter)),
            "model" => options.model(Box::new(adapter)),
            "estimator" => options.estimator(Box::new(adapter)),
            "controller" => options.controller(Box::new(adapter)),
            _ => options.probes(Box::new(adapter)),
        }
    })
}

/// Lets Python's signal handlers run after each frame and iteration, so that Ctrl-C ends the run.
struct Signals;

impl Observer for Signals {
    fn frame(&mut self, _: usize, _: &Frame) -> Result<()> {
        threads::call(ErrorKind::Interrupted, |py| py.check_signals())
    }

    fn iteration(&mut self, _: &Loop) -> Result<()> {
        threads::call(ErrorKind::Interrupted, |py| py.check_signals())
    }
}
