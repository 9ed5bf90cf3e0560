//! A sweep whose runs Python carries out, each on a thread of its own.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use darkhole::core::{Error, ErrorKind, Frame, Observer, Result};
use darkhole::sweep::{self, Axis, Lock, Means, Value};
use pyo3::prelude::*;

use crate::errors::exception;
use crate::recipe::Recipe;
use crate::run::{Adapters, locked, options};
use crate::threads::Threads;

/// Each field that varies, with the name and the text of each of its values.
type Axes = Vec<(String, Vec<(String, Option<String>)>)>;

#[pyclass(frozen, module = "darkhole._native")]
pub struct Sweep {
    sweep: Arc<sweep::Sweep>,
    /// There until it is closed.
    lock: Mutex<Option<Lock>>,
    stop: Stop,
}

#[pymethods]
impl Sweep {
    /// `means` are the jobs, the threads of each, and the stage to score.
    #[new]
    fn begin(
        py: Python<'_>,
        recipes: Vec<PyRef<'_, Recipe>>,
        axes: Axes,
        seeds: Vec<u64>,
        means: (Option<usize>, usize, Option<usize>),
        out: Option<PathBuf>,
    ) -> PyResult<Self> {
        let (recipes, (jobs, threads, stage)) = (Vec::from_iter(recipes.iter().map(|recipe| recipe.0.clone())), means);
        let begin = move || {
            let values = |values: Vec<_>| values.into_iter().map(|(name, text)| Value { name, text }).collect();
            let axes = axes.into_iter().map(|(path, all)| Axis::new(path, values(all))).collect::<Result<Vec<_>>>()?;
            let means = Means { jobs, threads, sbatch: None, stage };
            let (mut sweep, lock) = sweep::Sweep::begin(&recipes, &axes, seeds, means, out.as_deref())?;
            // A user's object may change the working folder.
            sweep.folder = std::path::absolute(&sweep.folder).map_err(|cause| Error::storage(&sweep.folder, cause))?;
            Ok((sweep, lock))
        };
        let (sweep, lock) = Threads::USUAL.finish(py, begin)?;
        Ok(Self { sweep: Arc::new(sweep), lock: Mutex::new(Some(lock)), stop: Stop::default() })
    }

    fn jobs(&self) -> usize {
        self.sweep.jobs()
    }

    fn unfinished(&self) -> Vec<usize> {
        self.sweep.unfinished()
    }

    /// Each run's folder, and the name of its case.
    fn runs(&self) -> Vec<(PathBuf, String)> {
        let plan = &self.sweep.plan;
        (0..plan.runs()).map(|run| (self.sweep.run_folder(run), plan.label(plan.run(run).0))).collect()
    }

    /// A run's recipe, and the name of the user's object in each role.
    fn parts(&self, run: usize) -> PyResult<(Recipe, BTreeMap<String, String>)> {
        Ok((Recipe(self.sweep.recipe(run).map_err(exception)?), self.sweep.plan.case_of(run).own_parts.clone()))
    }

    fn carry_out(&self, py: Python<'_>, run: usize, adapters: Adapters, threads: Threads) -> PyResult<()> {
        let (sweep, options) = (Arc::clone(&self.sweep), options(adapters).observer(Box::new(self.stop.clone())));
        threads.finish(py, move || sweep::run_one(&sweep, run, options))
    }

    fn trouble(&self, run: usize) -> String {
        self.sweep.trouble(run)
    }

    fn stop(&self) {
        self.stop.0.store(true, Ordering::Relaxed);
    }

    /// Writes the table and the report, and lets go of the folder. It gives the tally as text and as JSON.
    fn close(&self, py: Python<'_>) -> PyResult<(String, String)> {
        let (sweep, _lock) = (Arc::clone(&self.sweep), locked(&self.lock).take());
        let tally = Threads::USUAL.finish(py, move || sweep.gather())?;
        Ok((tally.text, tally.json.to_string()))
    }
}

/// Interrupts runs after their present frame. Ctrl-C cannot, as it reaches only Python's main thread.
#[derive(Clone, Default)]
struct Stop(Arc<AtomicBool>);

impl Observer for Stop {
    fn frame(&mut self, _: usize, _: &Frame) -> Result<()> {
        if self.0.load(Ordering::Relaxed) {
            Err(Error::new(ErrorKind::Interrupted, "the sweep was stopped"))
        } else {
            Ok(())
        }
    }
}
