//! A recipe's simulator, as a bench that Python drives.

use std::sync::{Arc, Mutex};

use darkhole::core::{Backend, Command, Complex64, Planet, Purpose, Result, Shot, Target};
use numpy::{IntoPyArray, PyArray1};
use pyo3::prelude::*;

use crate::recipe::Recipe;
use crate::run::locked;
use crate::threads::Threads;
use crate::values::{self, Dictionary};

/// Each one's position and contrast.
type Planets = Option<Vec<((f64, f64), f64)>>;
/// A sensor's modes, and their covariance.
type Reading = Option<(Vec<f64>, Vec<f64>)>;
type List<'py, T> = Bound<'py, PyArray1<T>>;

pub fn planets_of(target: &Target) -> Planets {
    target.planets.as_ref().map(|planets| planets.iter().map(|planet| (planet.position, planet.contrast)).collect())
}

#[pyclass(frozen, module = "darkhole._native")]
pub struct Simulator {
    backend: Arc<Mutex<Box<dyn Backend>>>,
    threads: Threads,
}

#[pymethods]
impl Simulator {
    #[new]
    fn open(py: Python<'_>, recipe: &Recipe, threads: Threads) -> PyResult<Self> {
        let recipe = recipe.0.clone();
        let open = move || recipe.simulator().and_then(|mut backend| backend.open().map(|()| backend));
        Ok(Self { backend: Arc::new(Mutex::new(threads.compute(py, open)?)), threads })
    }

    fn set_mirrors(&self, py: Python<'_>, heights_nm: &Bound<'_, PyAny>) -> PyResult<()> {
        let command: Command = values::values_of::<f64>(heights_nm)?.into();
        self.work(py, move |backend| backend.set_mirrors(&command))
    }

    fn expose<'py>(
        &self,
        py: Python<'py>,
        seconds: f64,
        band: usize,
        overhead_s: f64,
    ) -> PyResult<(List<'py, f64>, Reading)> {
        // It goes by the shape that its mirrors hold.
        let mut shot = Shot::new(band, Purpose::Single, Arc::new(Command::flat(0)), seconds);
        shot.overhead_s = overhead_s;
        let readout = self.work(py, move |backend| backend.expose(&shot))?;
        Ok((readout.counts.into_pyarray(py), readout.sensor.map(|sensor| (sensor.modes_nm, sensor.covariance_nm2))))
    }

    fn point(
        &self,
        py: Python<'_>,
        magnitude: Option<f64>,
        peak_counts_per_s: Option<f64>,
        roll_deg: f64,
        planets: Planets,
    ) -> PyResult<()> {
        let mut target = Target::default();
        (target.magnitude, target.peak_counts_per_s, target.roll_deg) = (magnitude, peak_counts_per_s, Some(roll_deg));
        target.planets = planets.map(|all| all.into_iter().map(|(at, contrast)| Planet::new(at, contrast)).collect());
        self.work(py, move |backend| backend.point(&target))
    }

    fn true_field<'py>(&self, py: Python<'py>) -> PyResult<List<'py, Complex64>> {
        Ok(self.work(py, |backend| Ok(backend.true_field()))?.unwrap_or_default().into_pyarray(py))
    }

    fn true_contrasts<'py>(&self, py: Python<'py>) -> PyResult<List<'py, f64>> {
        Ok(self.work(py, |backend| Ok(backend.true_contrasts()))?.unwrap_or_default().into_pyarray(py))
    }

    fn save<'py>(&self, py: Python<'py>) -> PyResult<Dictionary<'py>> {
        values::state(py, &self.work(py, |backend| Ok(backend.save()))?)
    }

    fn restore(&self, py: Python<'_>, lists: &Bound<'_, PyAny>) -> PyResult<()> {
        let state = values::state_from(lists)?;
        self.work(py, move |backend| backend.restore(&state))
    }
}

impl Simulator {
    fn work<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut dyn Backend) -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let backend = Arc::clone(&self.backend);
        self.threads.finish(py, move || work(locked(&backend).as_mut()))
    }
}
