//! Optical models and their Jacobians.

use std::path::PathBuf;
use std::sync::Arc;

use darkhole::core::{self, Command, Complex64, Error, Layout, Result};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use crate::errors::exception;
use crate::threads::Threads;
use crate::values::{self, Dictionary};

type Field<'py> = Bound<'py, PyArray1<Complex64>>;

#[pyclass(frozen, module = "darkhole._native")]
pub struct Model {
    pub model: Arc<dyn core::Model>,
    pub threads: Threads,
}

#[pymethods]
impl Model {
    fn layout<'py>(&self, py: Python<'py>) -> PyResult<Dictionary<'py>> {
        values::layout(py, self.model.layout())
    }

    fn read_command<'py>(&self, py: Python<'py>, path: PathBuf) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(PyArray1::from_slice(py, &darkhole::read_command(Some(&path), self.model.layout()).map_err(exception)?))
    }

    fn camera_field<'py>(&self, py: Python<'py>, command: &Bound<'_, PyAny>) -> PyResult<Field<'py>> {
        let (model, command) = (Arc::clone(&self.model), command_for(self.model.layout(), command)?);
        let bands = 0..model.layout().bands.len();
        let field = move || Ok(bands.flat_map(|band| model.camera_field(&command, band)).collect::<Vec<_>>());
        Ok(self.threads.compute(py, field)?.into_pyarray(py))
    }

    fn jacobian(&self, py: Python<'_>, command: &Bound<'_, PyAny>) -> PyResult<Jacobian> {
        let (model, command) = (Arc::clone(&self.model), command_for(self.model.layout(), command)?);
        let jacobian = self.threads.compute(py, move || Ok(Arc::new(model.jacobian(&command))))?;
        Ok(Jacobian { jacobian, model: Arc::clone(&self.model), threads: self.threads })
    }
}

#[pyclass(frozen, module = "darkhole._native")]
pub struct Jacobian {
    pub jacobian: Arc<core::Jacobian>,
    pub model: Arc<dyn core::Model>,
    pub threads: Threads,
}

#[pymethods]
impl Jacobian {
    /// Over (actuator, band, dark-hole pixel).
    fn values<'py>(&self, py: Python<'py>) -> PyResult<Field<'py>> {
        let (jacobian, layout) = (Arc::clone(&self.jacobian), self.model.layout());
        let (actuators, bands, pixels) = (layout.actuators(), layout.bands.len(), layout.hole.len());
        let what = format!("a Jacobian of {actuators} actuators x {bands} bands x {pixels} pixels");
        check_room(&what, dense_bytes(layout))
            .map_err(|error| exception(error.advise("`field_of` and `adjoint` of a context need no matrix")))?;
        let values = move || {
            let mut values = Vec::with_capacity(actuators * bands * pixels);
            for (real, imaginary) in jacobian.values().chunks(2 * pixels).map(|band| band.split_at(pixels)) {
                values.extend(real.iter().zip(imaginary).map(|(&re, &im)| Complex64::new(re, im)));
            }
            Ok(values)
        };
        Ok(self.threads.compute(py, values)?.into_pyarray(py))
    }

    fn apply<'py>(&self, py: Python<'py>, step: &Bound<'_, PyAny>) -> PyResult<Field<'py>> {
        let (jacobian, step) = (Arc::clone(&self.jacobian), command_for(self.model.layout(), step)?);
        Ok(self.threads.compute(py, move || Ok(jacobian.apply(&step)))?.into_pyarray(py))
    }

    fn adjoint<'py>(&self, py: Python<'py>, field: &Bound<'_, PyAny>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let (jacobian, field) = (Arc::clone(&self.jacobian), values::values_of(field)?);
        Ok(self.threads.compute(py, move || Ok(jacobian.adjoint(&field)))?.into_pyarray(py))
    }
}

/// The size of a Jacobian as a matrix.
pub fn dense_bytes(layout: &Layout) -> f64 {
    size_of::<Complex64>() as f64 * layout.actuators() as f64 * layout.samples() as f64
}

/// Refuses an array for Python that would not fit in memory beside the one that it is copied from.
pub fn check_room(what: &str, bytes: f64) -> Result<()> {
    core::memory::check(&format!("as an array, {what}"), 2.0 * bytes)
}

pub fn command_for(layout: &Layout, heights_nm: &Bound<'_, PyAny>) -> PyResult<Command> {
    let heights_nm: Vec<f64> = values::values_of(heights_nm)?;
    if heights_nm.len() != layout.actuators() || !heights_nm.iter().all(|height| height.is_finite()) {
        let problem = format!("a command needs a finite height for each of {} actuators", layout.actuators());
        return Err(exception(Error::input(problem)));
    }
    Ok(heights_nm.into())
}
