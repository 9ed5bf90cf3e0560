//! A backend and an estimator that call the adapters of `_adapters.py`, and through them a user's objects.

use std::sync::Arc;

use darkhole::core::{
    Backend, Capabilities, Capability, Command, Context, ErrorKind, Estimate, Estimator, Frame, Measurement, Pair,
    Readout, Result, SensorReading, Shot, State,
};
use numpy::{PyArray1, ToPyArray};
use pyo3::prelude::*;

use crate::errors::{Raised, exception};
use crate::model::{Jacobian, Model};
use crate::values::{self, Dictionary, dictionary, values_of};

pub struct PythonBackend {
    adapter: Py<PyAny>,
    raised: Raised,
}

impl PythonBackend {
    pub fn new(adapter: Py<PyAny>, raised: Raised) -> Self {
        Self { adapter, raised }
    }

    fn call<T>(&self, work: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<T>) -> Result<T> {
        self.raised.call(ErrorKind::Device, |py| work(self.adapter.bind(py)))
    }
}

impl Backend for PythonBackend {
    fn open(&mut self) -> Result<()> {
        self.call(|adapter| adapter.call_method0("open").map(drop))
    }

    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.call(|adapter| adapter.call_method1("set_mirrors", (command.to_pyarray(adapter.py()),)).map(drop))
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        self.call(|adapter| {
            let reply = adapter.call_method1("expose", (shot.exposure_s, shot.band))?;
            let mut readout = Readout::new(values_of(&reply.get_item(0)?)?);
            if let Some((modes_nm, covariance_nm2)) = reply.get_item(1)?.extract()? {
                readout.sensor = Some(SensorReading::new(modes_nm, covariance_nm2).map_err(exception)?);
            }
            Ok(readout)
        })
    }

    fn close(&mut self) -> Result<()> {
        self.call(|adapter| adapter.call_method0("close").map(drop))
    }

    fn save(&self) -> State {
        saved(&self.adapter, &self.raised)
    }

    fn restore(&mut self, state: &State) -> Result<()> {
        self.call(|adapter| restore(adapter, state))
    }
}

pub struct PythonEstimator {
    adapter: Py<PyAny>,
    raised: Raised,
}

impl PythonEstimator {
    pub fn new(adapter: Py<PyAny>, raised: Raised) -> Self {
        Self { adapter, raised }
    }

    /// The context's Jacobian as a matrix, if it can be held.
    fn dense_jacobian(&self, context: &Context<'_>) -> Result<Arc<darkhole::core::Jacobian>> {
        if context.jacobian.is_held() { context.jacobian.dense() } else { Ok(Arc::clone(context.jacobian)) }
    }

    fn call<T>(&self, work: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<T>) -> Result<T> {
        self.raised.call(ErrorKind::Plugin, |py| work(self.adapter.bind(py)))
    }

    fn declares(&self, flag: &str) -> bool {
        Python::attach(|py| self.adapter.bind(py).getattr(flag)?.is_truthy()).unwrap_or(false)
    }
}

impl Estimator for PythonEstimator {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        let (jacobian, mut context) = (self.dense_jacobian(context)?, *context);
        context.jacobian = &jacobian;
        let measure = |pair: &Pair<'_>| (pair.band(), pair.measurements(context.jacobian, context.command));
        let pairs: Vec<_> = Pair::among(frames).iter().map(measure).collect();
        self.call(|adapter| {
            let py = adapter.py();
            let pair = |(band, pixels): (usize, Vec<Measurement>)| {
                Ok(dictionary!(py,
                    band: band,
                    probe: PyArray1::from_iter(py, pixels.iter().map(|pixel| pixel.probe)),
                    measured: PyArray1::from_iter(py, pixels.iter().map(|pixel| pixel.measured)),
                    variance: PyArray1::from_iter(py, pixels.iter().map(|pixel| pixel.variance)),
                ))
            };
            let pairs = pairs.into_iter().map(pair).collect::<PyResult<Vec<_>>>()?;
            let frames = frames.iter().map(|frame| values::frame(py, frame)).collect::<PyResult<Vec<_>>>()?;
            values::estimate_from(&adapter.call_method1("update", (described(py, &context)?, frames, pairs))?)
        })
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        let (jacobian, mut context) = (self.dense_jacobian(context)?, *context);
        context.jacobian = &jacobian;
        self.call(|adapter| {
            let reply = adapter.call_method1("predict", (described(adapter.py(), &context)?,))?;
            (!reply.is_none()).then(|| values::estimate_from(&reply)).transpose()
        })
    }

    fn needs_unprobed_frame(&self, _: &Context<'_>) -> bool {
        self.declares("needs_unprobed_frame")
    }

    fn capabilities(&self) -> Capabilities {
        let pairs = Python::attach(|py| self.adapter.bind(py).getattr("needs_pairs")?.extract()).unwrap_or(0);
        Capabilities::new()
            .giving(self.declares("uses_single_frames").then_some(Capability::SINGLE_FRAMES))
            .needing([Capability::PAIRS, Capability::TWO_PAIRS].into_iter().take(pairs))
    }

    fn save(&self) -> State {
        saved(&self.adapter, &self.raised)
    }

    fn restore(&mut self, _: &Context<'_>, state: &State) -> Result<()> {
        self.call(|adapter| restore(adapter, state))
    }
}

fn described<'py>(py: Python<'py>, context: &Context<'_>) -> PyResult<Dictionary<'py>> {
    Ok(dictionary!(py,
        model: Model(Arc::clone(context.model)),
        jacobian: Jacobian { jacobian: Arc::clone(context.jacobian), model: Arc::clone(context.model) },
        // It tells the adapter, which holds on to the last Jacobian, whether this is another.
        jacobian_address: Arc::as_ptr(context.jacobian).addr(),
        command: context.command.to_pyarray(py),
        last_step: context.last_step.map(|step| step.to_pyarray(py)),
        prediction: values::estimate(py, context.prediction)?,
        contrast: context.contrast,
        iteration: context.iteration,
    ))
}

fn saved(adapter: &Py<PyAny>, raised: &Raised) -> State {
    raised.call_or_unwind(|py| values::state_from(&adapter.bind(py).call_method0("save")?))
}

fn restore(adapter: &Bound<'_, PyAny>, state: &State) -> PyResult<()> {
    adapter.call_method1("restore", (values::state(adapter.py(), state)?,)).map(drop)
}
