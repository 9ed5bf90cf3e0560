//! Recipes, and the types of their settings.

use std::path::PathBuf;
use std::sync::Arc;

use darkhole::core::array::Contents;
use darkhole::core::{registry, settings};
use pyo3::prelude::*;

use crate::errors::exception;
use crate::model::Model;
use crate::run::{Adapters, options};
use crate::threads::{Threads, abandoned};
use crate::values::{self, Dictionary};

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

    /// It builds the optics if it has to choose the probes.
    fn with_override(&self, py: Python<'_>, assignment: String) -> PyResult<Self> {
        let recipe = self.0.clone();
        Threads::USUAL.compute(py, move || recipe.with(&assignment)).map(Self)
    }

    fn to_ron(&self) -> PyResult<String> {
        self.0.to_ron().map_err(exception)
    }

    fn save(&self, path: PathBuf) -> PyResult<()> {
        self.0.save(path).map_err(exception)
    }

    fn check(&self, py: Python<'_>, adapters: Adapters) -> PyResult<Vec<String>> {
        let (recipe, options) = (self.0.clone(), options(adapters));
        Threads::USUAL.compute(py, move || options.check(&recipe))
    }

    fn layout<'py>(&self, py: Python<'py>) -> PyResult<Dictionary<'py>> {
        let recipe = self.0.clone();
        values::layout(py, &Threads::USUAL.compute(py, move || recipe.layout())?)
    }

    fn check_recording(&self, py: Python<'_>, path: PathBuf, contents: Contents) -> PyResult<()> {
        let recipe = self.0.clone();
        Threads::USUAL.compute(py, move || darkhole::check_recording(&recipe, &path, &contents))
    }

    /// The text of `fit.json`.
    fn fit(&self, py: Python<'_>, frames: PathBuf, out: PathBuf, threads: Threads) -> PyResult<String> {
        // Once Python has left, as on Ctrl-C, nothing else holds this, and the fit stops.
        let (recipe, waiting) = (self.0.clone(), Arc::new(()));
        let is_awaited = Arc::downgrade(&waiting);
        let progress = move || is_awaited.upgrade().map(drop).ok_or_else(abandoned);
        let summary = threads.compute(py, move || darkhole::fit(&recipe, &frames, &out, &progress))?;
        Ok(serde_json::json!(summary).to_string())
    }

    fn model(&self, py: Python<'_>, threads: Threads) -> PyResult<Model> {
        let recipe = self.0.clone();
        Ok(Model { model: threads.compute(py, move || recipe.model())?, threads })
    }
}

type Entries = Vec<(&'static str, &'static str)>;

/// Each type of settings: its name, whether it is a choice, and each entry's name and Rust type.
#[pyfunction]
pub fn schemas() -> Vec<(&'static str, bool, Entries)> {
    let entries =
        |schema: &settings::Schema| schema.entries().iter().map(|entry| (entry.name, entry.type_name)).collect();
    settings::schemas().into_iter().map(|schema| (schema.name(), schema.is_choice(), entries(schema))).collect()
}

/// Each plugin's name, and that of its type of settings.
#[pyfunction]
pub fn plugin_schemas() -> Entries {
    registry::plugins().iter().map(|plugin| (plugin.name(), plugin.schema().name())).collect()
}
