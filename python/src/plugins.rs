//! The loop's parts, as calls to the adapters of `_adapters.py` and through them to a user's objects.

use std::sync::Arc;

use darkhole::core::contract::{self, Subject};
use darkhole::core::{
    Backend, Capabilities, Capability, Command, Complex64, Context, Controller, Error, ErrorKind, Estimate, Estimator,
    Frame, Measurement, Pair, Probe, ProbeStrategy, Readout, Result, SensorReading, Setup, Shot, State, Target,
};
use numpy::{Element, PyArray1, ToPyArray};
use pyo3::prelude::*;

use crate::context::{self, Scene};
use crate::errors::exception;
use crate::model::dense_bytes;
use crate::simulator::planets_of;
use crate::threads::{self, Threads, or_unwind};
use crate::values::{self, dictionary, values_of};

/// The largest Jacobian that is written out for an estimator that has not asked for it.
const UNASKED_BYTES: f64 = 64e6;

/// By the names that the adapters use.
const CAPABILITIES: [(&str, Capability); 5] = [
    ("pairs", Capability::PAIRS),
    ("two_pairs", Capability::TWO_PAIRS),
    ("single_frames", Capability::SINGLE_FRAMES),
    ("covariance", Capability::COVARIANCE),
    ("joint", Capability::JOINT),
];

/// The adapter of a user's object, in any role.
#[derive(Clone)]
pub struct Adapter {
    object: Arc<Py<PyAny>>,
    /// What its exceptions are to the loop.
    kind: ErrorKind,
}

impl Adapter {
    pub fn new(object: Py<PyAny>, kind: ErrorKind) -> Self {
        Self { object: Arc::new(object), kind }
    }

    pub fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<T> + Send + 'static,
    ) -> Result<T> {
        let object = Arc::clone(&self.object);
        threads::call(self.kind, move |py| work(object.bind(py)))
    }

    fn declares(&self, flag: &'static str) -> bool {
        or_unwind(self.call(move |adapter| adapter.getattr(flag)?.is_truthy()))
    }

    fn declared_capabilities(&self) -> Capabilities {
        let named = |list: &'static str| {
            let names: Vec<String> = or_unwind(self.call(move |adapter| adapter.getattr(list)?.extract()));
            let is_named = move |(name, _): &(&str, Capability)| names.iter().any(|other| other == name);
            CAPABILITIES.into_iter().filter(is_named).map(|(_, capability)| capability)
        };
        Capabilities::new().giving(named("gives")).needing(named("needs"))
    }

    fn saved(&self) -> State {
        or_unwind(self.call(|adapter| values::state_from(&adapter.call_method0("save")?)))
    }

    /// What a method of the simulator behind a backend gives, if there is one.
    fn truth<T: Element + Clone + Send + 'static>(&self, method: &'static str) -> Option<Vec<T>> {
        or_unwind(self.call(move |adapter| {
            let values = adapter.call_method1("truth", (method,))?;
            (!values.is_none()).then(|| values_of(&values)).transpose()
        }))
    }

    fn take_back(&self, state: &State) -> Result<()> {
        let state = state.clone();
        self.call(move |adapter| adapter.call_method1("restore", (values::state(adapter.py(), &state)?,)).map(drop))
    }
}

/// From the `Counts` of `_adapters.py`.
pub fn readout_from(counts: &Bound<'_, PyAny>) -> PyResult<Readout> {
    let mut readout = Readout::new(values_of(&counts.get_item(0)?)?);
    if let Some((modes_nm, covariance_nm2)) = counts.get_item(1)?.extract()? {
        readout.sensor = Some(SensorReading::new(modes_nm, covariance_nm2).map_err(exception)?);
    }
    Ok(readout)
}

impl Backend for Adapter {
    fn open(&mut self) -> Result<()> {
        self.call(|adapter| adapter.call_method0("open").map(drop))
    }

    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        let command = command.clone();
        self.call(move |adapter| adapter.call_method1("set_mirrors", (command.to_pyarray(adapter.py()),)).map(drop))
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        let request = (shot.exposure_s, shot.band, shot.overhead_s);
        self.call(move |adapter| readout_from(&adapter.call_method1("expose", request)?))
    }

    fn check_target(&self, _: &Target) -> Result<()> {
        if self.call(|adapter| adapter.getattr("can_point")?.is_truthy())? {
            return Ok(());
        }
        Err(Error::input("the backend has no method `point`, so it cannot change its star or its roll")
            .advise("give it one, or remove the target"))
    }

    fn point(&mut self, target: &Target) -> Result<()> {
        let request = (target.magnitude, target.peak_counts_per_s, target.roll_deg.unwrap_or(0.0), planets_of(target));
        self.call(move |adapter| adapter.call_method1("point", request).map(drop))
    }

    fn gives_electrons(&self) -> bool {
        or_unwind(self.call(|adapter| Ok(!adapter.getattr("simulator")?.is_none())))
    }

    fn true_field(&mut self) -> Option<Vec<Complex64>> {
        self.truth("true_field")
    }

    fn true_contrasts(&mut self) -> Option<Vec<f64>> {
        self.truth("true_contrasts")
    }

    fn close(&mut self) -> Result<()> {
        self.call(|adapter| adapter.call_method0("close").map(drop))
    }

    fn save(&self) -> State {
        self.saved()
    }

    fn restore(&mut self, state: &State) -> Result<()> {
        self.take_back(state)
    }
}

impl Controller for Adapter {
    fn step(&mut self, context: &Context<'_>, estimate: &Estimate) -> Result<Command> {
        let (scene, estimate) = (Scene::of(context), estimate.clone());
        self.call(move |adapter| {
            let arguments = (scene.described(adapter.py())?, values::estimate(adapter.py(), Some(&estimate))?);
            Ok(values_of::<f64>(&adapter.call_method1("step", arguments)?)?.into())
        })
    }

    fn expects_brighter_hole(&self) -> bool {
        self.declares("expects_brighter_hole")
    }

    fn capabilities(&self) -> Capabilities {
        self.declared_capabilities()
    }

    fn save(&self) -> State {
        self.saved()
    }

    fn restore(&mut self, _: &Context<'_>, state: &State) -> Result<()> {
        self.take_back(state)
    }
}

impl ProbeStrategy for Adapter {
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>> {
        let scene = Scene::of(context);
        self.call(move |adapter| {
            let probes: Vec<(Option<Bound<'_, PyAny>>, bool)> =
                adapter.call_method1("plan", (scene.described(adapter.py())?,))?.extract()?;
            let probe = |probe: &(Option<Bound<'_, PyAny>>, bool)| match probe {
                (None, _) => Ok(Probe::Unprobed),
                (Some(shape), true) => Ok(Probe::Pair(values_of::<f64>(shape)?.into())),
                (Some(shape), false) => Ok(Probe::Single(values_of::<f64>(shape)?.into())),
            };
            probes.iter().map(probe).collect()
        })
    }

    fn capabilities(&self) -> Capabilities {
        self.declared_capabilities()
    }

    fn save(&self) -> State {
        self.saved()
    }

    fn restore(&mut self, _: &Context<'_>, state: &State) -> Result<()> {
        self.take_back(state)
    }
}

/// An estimator's context, with its Jacobian as a matrix if that is small.
fn scene_for_estimator(context: &Context<'_>) -> Result<Scene> {
    let mut scene = Scene::of(context);
    if context.jacobian.is_held() && dense_bytes(context.layout) <= UNASKED_BYTES {
        scene.jacobian = context.jacobian.dense()?;
    }
    Ok(scene)
}

/// An estimate, and its covariance over (band, re/im, pixel).
type Reply = (Estimate, Option<Vec<f64>>);

fn reply_from(parts: &Bound<'_, PyAny>) -> PyResult<Reply> {
    let covariance = parts.get_item("covariance")?;
    Ok((values::estimate_from(parts)?, (!covariance.is_none()).then(|| values_of(&covariance)).transpose()?))
}

/// Where the Jacobian is too large to have a basis, the built-in parts can use only that the estimate is joint.
fn with_covariance((mut estimate, covariance): Reply, context: &Context<'_>) -> Result<Estimate> {
    estimate.fits_jointly = covariance.is_some();
    if let Some(covariance) = covariance.filter(|_| context.jacobian.is_held()) {
        estimate.covariance = Some(context::reduced(&covariance, context.jacobian.basis()?, context.layout));
    }
    Ok(estimate)
}

impl Estimator for Adapter {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        let (scene, frames) = (scene_for_estimator(context)?, frames.to_vec());
        let measure = |pair: &Pair<'_>| (pair.band(), pair.measurements(&scene.jacobian, context.command));
        let pairs: Vec<_> = Pair::among(&frames).iter().map(measure).collect();
        let reply = self.call(move |adapter| {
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
            reply_from(&adapter.call_method1("update", (scene.described(py)?, frames, pairs))?)
        })?;
        with_covariance(reply, context)
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        let scene = scene_for_estimator(context)?;
        let reply = self.call(move |adapter| {
            let reply = adapter.call_method1("predict", (scene.described(adapter.py())?,))?;
            (!reply.is_none()).then(|| reply_from(&reply)).transpose()
        })?;
        reply.map(|reply| with_covariance(reply, context)).transpose()
    }

    fn needs_unprobed_frame(&self, _: &Context<'_>) -> bool {
        self.declares("needs_unprobed_frame")
    }

    fn capabilities(&self) -> Capabilities {
        self.declared_capabilities()
    }

    fn save(&self) -> State {
        self.saved()
    }

    fn restore(&mut self, _: &Context<'_>, state: &State) -> Result<()> {
        self.take_back(state)
    }
}

/// Holds what `make` gives, an adapter in this role, to the contract. It gives the words for a broken clause.
#[pyfunction]
pub fn check_contract(py: Python<'_>, role: String, name: String, make: Py<PyAny>) -> PyResult<Option<String>> {
    let make = Adapter::new(make, ErrorKind::Plugin);
    let fresh = move |_: &Setup| make.call(|make| Ok(Adapter::new(make.call0()?.unbind(), ErrorKind::Plugin)));
    Threads::USUAL.despite_exceptions(py, move || {
        let subject = match role.as_str() {
            "estimator" => Subject::Estimator(Box::new(move |setup| Ok(Box::new(fresh(setup)?)))),
            "controller" => Subject::Controller(Box::new(move |setup| Ok(Box::new(fresh(setup)?)))),
            _ => Subject::Probes(Box::new(move |setup| Ok(Box::new(fresh(setup)?)))),
        };
        Ok(contract::check(&name, &subject).err().as_ref().map(Error::to_string))
    })
}
