//! Recipes, their optical models, and Jacobians.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use darkhole::core::{self, Command, Complex64, Error, Layout};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use crate::errors::exception;
use crate::values::{self, Dictionary};

type Field<'py> = Bound<'py, PyArray1<Complex64>>;

#[pyclass(frozen, module = "darkhole._native")]
pub struct Recipe(pub darkhole::Recipe);

#[pymethods]
impl Recipe {
    #[staticmethod]
    fn load(path: PathBuf) -> PyResult<Self> {
        darkhole::Recipe::load(path).map(Self).map_err(exception)
    }

    #[staticmethod]
    fn from_text(text: &str, folder: PathBuf) -> PyResult<Self> {
        darkhole::Recipe::from_text(text, folder).map(Self).map_err(exception)
    }

    fn with_override(&self, assignment: &str) -> PyResult<Self> {
        self.0.clone().with(assignment).map(Self).map_err(exception)
    }

    fn to_ron(&self) -> PyResult<String> {
        self.0.to_ron().map_err(exception)
    }

    fn check(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        py.detach(|| self.0.check()).map_err(exception)
    }

    fn model(&self, py: Python<'_>) -> PyResult<Model> {
        py.detach(|| self.0.model()).map(Model).map_err(exception)
    }
}

#[pyclass(frozen, module = "darkhole._native")]
pub struct Model(pub Arc<dyn core::Model>);

#[pymethods]
impl Model {
    fn layout<'py>(&self, py: Python<'py>) -> PyResult<Dictionary<'py>> {
        values::layout(py, self.0.layout())
    }

    fn read_command<'py>(&self, py: Python<'py>, path: PathBuf) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(PyArray1::from_slice(py, &darkhole::read_command(Some(&path), self.0.layout()).map_err(exception)?))
    }

    fn camera_field<'py>(&self, py: Python<'py>, command: &Bound<'_, PyAny>) -> PyResult<Field<'py>> {
        let (command, bands) = (command_for(self.0.layout(), command)?, 0..self.0.layout().bands.len());
        let field: Vec<_> = py.detach(|| bands.flat_map(|band| self.0.camera_field(&command, band)).collect());
        Ok(field.into_pyarray(py))
    }

    /// A large one takes long and cannot be stopped, so Ctrl-C leaves it to finish unheard.
    fn jacobian(&self, py: Python<'_>, command: &Bound<'_, PyAny>) -> PyResult<Jacobian> {
        let (model, command) = (Arc::clone(&self.0), command_for(self.0.layout(), command)?);
        let (sender, receiver) = mpsc::channel();
        std::thread::spawn(move || drop(sender.send(model.jacobian(&command))));
        let jacobian = py.detach(move || {
            loop {
                match receiver.recv_timeout(Duration::from_millis(50)) {
                    Ok(jacobian) => return Ok(jacobian),
                    Err(mpsc::RecvTimeoutError::Timeout) => Python::attach(|py| py.check_signals())?,
                    Err(_) => return Err(exception(Error::numerical("the Jacobian could not be computed"))),
                }
            }
        })?;
        Ok(Jacobian { jacobian: Arc::new(jacobian), model: Arc::clone(&self.0) })
    }
}

#[pyclass(frozen, module = "darkhole._native")]
pub struct Jacobian {
    pub jacobian: Arc<core::Jacobian>,
    pub model: Arc<dyn core::Model>,
}

#[pymethods]
impl Jacobian {
    /// Over (actuator, band, dark-hole pixel).
    fn values<'py>(&self, py: Python<'py>) -> Field<'py> {
        let (parts, pixels) = (self.jacobian.values(), self.model.layout().hole.len());
        let mut values = Vec::with_capacity(parts.len() / 2);
        for (real, imaginary) in parts.chunks(2 * pixels).map(|band| band.split_at(pixels)) {
            values.extend(real.iter().zip(imaginary).map(|(&re, &im)| Complex64::new(re, im)));
        }
        values.into_pyarray(py)
    }

    fn apply<'py>(&self, py: Python<'py>, step: &Bound<'_, PyAny>) -> PyResult<Field<'py>> {
        Ok(self.jacobian.apply(&command_for(self.model.layout(), step)?).into_pyarray(py))
    }
}

fn command_for(layout: &Layout, heights_nm: &Bound<'_, PyAny>) -> PyResult<Command> {
    let heights_nm: Vec<f64> = values::values_of(heights_nm)?;
    if heights_nm.len() != layout.actuators() || !heights_nm.iter().all(|height| height.is_finite()) {
        let problem = format!("a command needs a finite height for each of {} actuators", layout.actuators());
        return Err(exception(Error::input(problem)));
    }
    Ok(heights_nm.into())
}
