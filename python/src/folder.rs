//! A run folder, open for reading.

use std::path::PathBuf;
use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1, ToPyArray};
use pyo3::prelude::*;

use crate::errors::exception;
use crate::threads::Threads;
use crate::values::{self, Dictionary, dictionary};

#[pyclass(frozen, module = "darkhole._native")]
pub struct RunFolder(Arc<darkhole::RunFolder>);

#[pymethods]
impl RunFolder {
    #[new]
    fn open(path: PathBuf) -> PyResult<Self> {
        darkhole::RunFolder::open(path).map(Arc::new).map(Self).map_err(exception)
    }

    fn summary(&self) -> String {
        values::summary(self.0.summary())
    }

    fn layout<'py>(&self, py: Python<'py>) -> PyResult<Dictionary<'py>> {
        values::layout(py, self.0.layout())
    }

    fn history<'py>(&self, py: Python<'py>) -> PyResult<Vec<Dictionary<'py>>> {
        self.0.history().iter().map(|record| values::record(py, record)).collect()
    }

    fn command<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(self.0.command().map_err(exception)?.to_pyarray(py))
    }

    fn iteration<'py>(&self, py: Python<'py>, iteration: usize) -> PyResult<Dictionary<'py>> {
        let iteration = self.0.iteration(iteration).map_err(exception)?;
        Ok(dictionary!(py,
            command: iteration.command.to_pyarray(py),
            estimate: values::estimate(py, iteration.estimate.as_ref())?,
            true_field: iteration.true_field.map(|field| field.into_pyarray(py)),
        ))
    }

    fn image<'py>(&self, py: Python<'py>, iteration: usize) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
        Ok(self.0.image(iteration).map_err(exception)?.map(|image| image.into_pyarray(py)))
    }

    fn frame<'py>(&self, py: Python<'py>, number: usize) -> PyResult<Dictionary<'py>> {
        values::frame(py, &self.0.frame(number).map_err(exception)?)
    }

    fn write_report(&self, py: Python<'_>) -> PyResult<PathBuf> {
        let folder = Arc::clone(&self.0);
        Threads::USUAL.finish(py, move || folder.write_report())
    }
}
