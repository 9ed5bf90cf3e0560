//! A program's own parts, in place of a recipe's.

use std::collections::BTreeMap;
use std::path::PathBuf;

use darkhole_core::{Backend, Controller, Estimator, ModelSource, Observer, ProbeStrategy, Result};

use crate::Recipe;
use crate::recipe::{Parts, Unplugged};

/// What a program can add to a recipe.
#[derive(Default)]
pub struct RunOptions {
    pub(super) out: Option<PathBuf>,
    model: Option<Box<dyn ModelSource>>,
    backend: Option<Box<dyn Backend>>,
    estimator: Option<Box<dyn Estimator>>,
    controller: Option<Box<dyn Controller>>,
    probes: Option<Box<dyn ProbeStrategy>>,
    pub(super) observer: Option<Box<dyn Observer + Send>>,
    pub(super) is_told: bool,
    pub(super) names: BTreeMap<String, String>,
}

impl RunOptions {
    /// Adds nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// The folder of a new run, which must be new or empty. By default, a numbered one under `runs/`.
    #[must_use]
    pub fn out(self, folder: impl Into<PathBuf>) -> Self {
        Self { out: Some(folder.into()), ..self }
    }

    /// A model in place of the recipe's.
    #[must_use]
    pub fn model(self, model: Box<dyn ModelSource>) -> Self {
        Self { model: Some(model), ..self }
    }

    /// A backend in place of the recipe's.
    #[must_use]
    pub fn backend(self, backend: Box<dyn Backend>) -> Self {
        Self { backend: Some(backend), is_told: false, ..self }
    }

    /// No backend at all: the program takes the frames, by [`Run::ask`](super::Run::ask) and
    /// [`Run::tell`](super::Run::tell).
    #[must_use]
    pub fn without_backend(self) -> Self {
        Self { backend: Some(Box::new(Unplugged)), is_told: true, ..self }
    }

    /// An estimator in place of the one that the recipe's first stage names.
    #[must_use]
    pub fn estimator(self, estimator: Box<dyn Estimator>) -> Self {
        Self { estimator: Some(estimator), ..self }
    }

    /// Likewise a controller.
    #[must_use]
    pub fn controller(self, controller: Box<dyn Controller>) -> Self {
        Self { controller: Some(controller), ..self }
    }

    /// Likewise a probe strategy.
    #[must_use]
    pub fn probes(self, probes: Box<dyn ProbeStrategy>) -> Self {
        Self { probes: Some(probes), ..self }
    }

    /// What comparisons call the part in a role, such as `estimator`, that one of those has filled.
    #[must_use]
    pub fn named(mut self, role: impl Into<String>, name: impl Into<String>) -> Self {
        self.names.insert(role.into(), name.into());
        self
    }

    /// An observer, which is told of each frame, iteration and warning once the folder has it.
    #[must_use]
    pub fn observer(self, observer: Box<dyn Observer + Send>) -> Self {
        Self { observer: Some(observer), ..self }
    }

    /// [`Recipe::check`] of a run with these parts.
    pub fn check(mut self, recipe: &Recipe) -> Result<Vec<String>> {
        Ok(self.parts(&mut recipe.clone())?.warnings)
    }

    pub(super) fn own_parts(&self) -> Vec<String> {
        let roles = [
            ("backend", self.backend.is_some()),
            ("estimator", self.estimator.is_some()),
            ("controller", self.controller.is_some()),
            ("probes", self.probes.is_some()),
            ("model", self.model.is_some()),
        ];
        roles.into_iter().filter(|(_, is_own)| *is_own).map(|(role, _)| role.to_owned()).collect()
    }

    /// The recipe's parts with these in their places, checked against each other.
    pub(crate) fn parts(&mut self, recipe: &mut Recipe) -> Result<Parts> {
        let own_parts = self.own_parts();
        let mut parts = recipe.parts_with(self.model.take(), self.backend.take())?;
        parts.warnings.extend(recipe.replaced_roles().iter().filter(|role| !own_parts.contains(role)).map(|role| {
            format!("the run that this recipe is from had a program's own {role} in place of the one that it names")
        }));
        if let Some(estimator) = self.estimator.take() {
            parts.stages[0].estimator = Some(estimator);
        }
        if let Some(controller) = self.controller.take() {
            parts.stages[0].controller = Some(controller);
        }
        if let Some(probes) = self.probes.take() {
            parts.stages[0].probes = Some(probes);
        }
        recipe.fit_together(&mut parts)?;
        Ok(parts)
    }
}
