//! The loop's context, on its way to a user's object.

use std::sync::Arc;

use darkhole::core::{self, Basis, Command, Context, Estimate, Layout};
use darkhole_linalg::{self as linalg, Mat};
use numpy::{IntoPyArray, PyArray1, ToPyArray};
use pyo3::prelude::*;

use crate::errors::exception;
use crate::model::{Jacobian, Model, check_room, command_for};
use crate::threads::Threads;
use crate::values::{self, Dictionary, dictionary};

/// A copy of a context, which can be sent to Python's thread.
pub struct Scene {
    model: Arc<dyn core::Model>,
    pub jacobian: Arc<core::Jacobian>,
    /// That of the context's Jacobian, for which `jacobian` may be a dense view.
    jacobian_serial: u64,
    gate: core::Gate,
    command: Command,
    last_step: Option<Command>,
    prediction: Option<Estimate>,
    covariance: Option<Covariance>,
    contrast: f64,
    light: f64,
    iteration: usize,
    probed_band: Option<usize>,
    spare_iterations: usize,
    threads: Threads,
}

impl Scene {
    pub fn of(context: &Context<'_>) -> Self {
        Self {
            model: Arc::clone(context.model),
            jacobian: Arc::clone(context.jacobian),
            jacobian_serial: context.jacobian.serial(),
            gate: context.gate.clone(),
            command: context.command.clone(),
            last_step: context.last_step.cloned(),
            prediction: context.prediction.cloned(),
            covariance: Covariance::of(context),
            contrast: context.contrast,
            light: context.light,
            iteration: context.iteration,
            probed_band: context.probed_band,
            spare_iterations: context.spare_iterations,
            threads: Threads::present(),
        }
    }

    pub fn described(self, py: Python<'_>) -> PyResult<Dictionary<'_>> {
        let (model, threads) = (|| Arc::clone(&self.model), self.threads);
        Ok(dictionary!(py,
            model: Model { model: model(), threads },
            // They tell the adapter, which holds on to the last of each, whether this is another.
            model_address: Arc::as_ptr(&self.model).addr(),
            jacobian_serial: self.jacobian_serial,
            jacobian: Jacobian { jacobian: self.jacobian, model: model(), threads },
            gate: Gate { gate: self.gate, model: model() },
            covariance: self.covariance,
            command: self.command.to_pyarray(py),
            last_step: self.last_step.map(|step| step.to_pyarray(py)),
            prediction: values::estimate(py, self.prediction.as_ref())?,
            contrast: self.contrast,
            light: self.light,
            iteration: self.iteration,
            probed_band: self.probed_band,
            spare_iterations: self.spare_iterations,
        ))
    }
}

#[pyclass(frozen, module = "darkhole._native")]
pub struct Gate {
    gate: core::Gate,
    model: Arc<dyn core::Model>,
}

#[pymethods]
impl Gate {
    fn admit<'py>(&self, py: Python<'py>, command: &Bound<'_, PyAny>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(self.gate.admit(&command_for(self.model.layout(), command)?).map_err(exception)?.to_pyarray(py))
    }
}

#[pyclass(frozen, module = "darkhole._native")]
pub struct Covariance {
    covariance: core::Covariance,
    /// The model in whose terms it is wanted.
    model: Arc<dyn core::Model>,
    threads: Threads,
}

impl Covariance {
    /// The prediction's. A filter that follows a mixture keeps only that of all its fields.
    fn of(context: &Context<'_>) -> Option<Self> {
        let kept = |context: &Context<'_>| context.prediction?.covariance.clone();
        let covariance = kept(context).or_else(|| kept(&context.mixed()))?;
        Some(Self { covariance, model: Arc::clone(context.model), threads: Threads::present() })
    }
}

#[pymethods]
impl Covariance {
    /// B P Bᵀ, whose rows and columns run over (band, re/im, pixel).
    fn values<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let (covariance, model) = (self.covariance.clone(), Arc::clone(&self.model));
        let expand = move || {
            let (layout, side) = (model.layout(), 2 * model.layout().samples());
            check_room(&format!("a covariance of {side} x {side}"), 8.0 * (side as f64).powi(2))?;
            let fields = fields_of(covariance.basis(), layout);
            let half = linalg::product(fields.as_ref(), covariance.matrix());
            let whole = linalg::product(half.as_ref(), fields.transpose());
            Ok((0..side).flat_map(|column| whole.col_as_slice(column)).copied().collect::<Vec<_>>())
        };
        Ok(self.threads.compute(py, expand)?.into_pyarray(py))
    }
}

/// The part of a covariance over (band, re/im, pixel) that lies in the basis: Bᵀ C B.
pub fn reduced(covariance: &[f64], basis: &Arc<Basis>, layout: &Layout) -> core::Covariance {
    let fields = fields_of(basis, layout);
    let half = linalg::product(linalg::matrix(covariance, fields.nrows()), fields.as_ref());
    core::Covariance::from_matrix(Arc::clone(basis), &linalg::product(fields.transpose(), half.as_ref()))
}

/// B, with a block for each band. From the basis of a mixture, a layout of one field gets the rows of the mean.
fn fields_of(basis: &Basis, layout: &Layout) -> Mat<f64> {
    let (mut fields, pixels) = (Mat::zeros(2 * layout.samples(), basis.rank()), layout.hole.len());
    for band in 0..layout.bands.len() {
        let block = basis.band_matrix(band);
        let held = block.nrows() / 2;
        let scale = (pixels as f64 / held as f64).sqrt();
        for (place, column) in basis.band_range(band).enumerate() {
            for (row, field) in
                fields.col_as_slice_mut(column)[2 * band * pixels..][..2 * pixels].iter_mut().enumerate()
            {
                *field = scale * block[(row / pixels * held + row % pixels, place)];
            }
        }
    }
    fields
}
