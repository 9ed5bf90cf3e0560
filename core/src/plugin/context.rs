//! What the loop tells its estimator, controller and probes.

use std::sync::{Arc, Mutex, PoisonError};

use crate::measurement::plain;
use crate::mixture::Mixture;
use crate::run::Metering;
use crate::{
    Command, Estimate, Gate, Jacobian, Layout, MirrorCorrection, MirrorUncertainty, Model, NoiseModel, Result,
};

/// The state of the loop as a plugin may see it. The simulator's truth is never part of it.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Context<'a> {
    /// The instrument as its operators know it, with what estimators before the present one learned
    /// about the mirrors. It changes only when an estimator starts, or gives a [fitted](Estimate::fitted) one.
    pub model: &'a Arc<dyn Model>,
    /// The model's layout.
    pub layout: &'a Layout,
    /// The best Jacobian so far: the last estimate's if it has one, or else the model's about the
    /// first command.
    pub jacobian: &'a Arc<Jacobian>,
    /// The model's Jacobian about the run's first command, or about the one at which the model last changed.
    pub first_jacobian: &'a Arc<Jacobian>,
    /// The mirrors' limits.
    pub gate: &'a Gate,
    /// The control command that the mirrors hold, without any probe.
    pub command: &'a Command,
    /// The step that led to it, once there has been one.
    pub last_step: Option<&'a Command>,
    /// The last estimate, carried forward to `command`.
    pub prediction: Option<&'a Estimate>,
    /// The best knowledge of the mean contrast of the star's light at `command`. It is above zero.
    pub contrast: f64,
    /// That of all the light, with planets and stray light. It is no less than `contrast`.
    pub light: f64,
    /// The iterations finished so far, in all stages.
    pub iteration: usize,
    /// While probes are planned, the one band that they will be exposed in; `None` for all of them.
    pub probed_band: Option<usize>,
    /// While a step is chosen, about how many more iterations may pass before the hole has to be
    /// dark: those left in the stage, or none if its frames are for science.
    pub spare_iterations: usize,
    /// The seconds for which the run was stopped just before this iteration, while the bench drifted on.
    pub idle_s: f64,
    /// Whether `model` has been [fitted](crate::Fittable) to this run's frames, or to those of the run that it starts from.
    pub is_fitted: bool,
    /// Whether the probes or the controller of any stage need each estimate to have a covariance.
    pub needs_covariance: bool,
    /// Whether the stage holds a hole, or leaves it alone, while it takes frames for science.
    pub is_observing: bool,
    /// Whether the stage's probes need [`PLAIN_FRAMES`](crate::Capability::PLAIN_FRAMES). When that changes, the estimator
    /// starts again from its last estimate, as a new one would.
    pub is_unprobed: bool,
    /// What the model has from earlier estimators.
    pub(crate) inherited: &'a [MirrorCorrection],
    pub(crate) metering: &'a Metering,
    /// As in a [`NoiseModel`].
    pub(crate) unmodulated: &'a [f64],
    pub(crate) flux: f64,
    pub(crate) mixture: Option<&'a Mixture>,
    pub(crate) warnings: Option<&'a Mutex<Vec<String>>>,
}

impl<'a> Context<'a> {
    /// The context of a first iteration, for calling a plugin outside the loop.
    pub fn new(
        model: &'a Arc<dyn Model>,
        jacobian: &'a Arc<Jacobian>,
        gate: &'a Gate,
        command: &'a Command,
        contrast: f64,
    ) -> Self {
        let layout = model.layout();
        Self {
            model,
            layout,
            jacobian,
            first_jacobian: jacobian,
            probed_band: None,
            spare_iterations: 0,
            idle_s: 0.0,
            is_fitted: false,
            needs_covariance: false,
            is_observing: false,
            is_unprobed: false,
            gate,
            command,
            last_step: None,
            prediction: None,
            contrast,
            iteration: 0,
            light: contrast,
            inherited: &[],
            metering: &Metering::FIXED,
            unmodulated: &[],
            flux: 1.0,
            warnings: None,
            mixture: None,
        }
    }

    /// The same context for all the fields of a [`Model::mixture`]: its model, layout, Jacobians and prediction are
    /// theirs. Without a mixture it is this one.
    ///
    /// An estimator may work in either, and give its estimate in the same. Frames and incoherent light keep one sample
    /// for each pixel and band. A controller is always given this one, and so darkens the sum.
    #[must_use]
    pub fn mixed(&self) -> Self {
        let Some(Mixture { model, first_jacobian, estimate, .. }) = self.mixture else { return *self };
        let prediction = self.prediction.and(estimate.as_ref());
        let jacobian = prediction.and_then(|estimate| estimate.jacobian.as_ref()).unwrap_or(first_jacobian);
        Self { model, layout: model.layout(), jacobian, first_jacobian, prediction, mixture: None, ..*self }
    }

    /// Its model over the [watched pixels](Layout::watched_pixels), and the place among those of each pixel of the hole.
    pub fn watching(&self) -> Result<(Arc<dyn Model>, Vec<usize>)> {
        plain::watching(&**self.model)
    }

    /// The same context for a model of other pixels, with a Jacobian and a prediction of those.
    #[must_use]
    pub fn with_model(
        &self,
        model: &'a Arc<dyn Model>,
        jacobian: &'a Arc<Jacobian>,
        prediction: Option<&'a Estimate>,
    ) -> Self {
        let (layout, first_jacobian) = (model.layout(), jacobian);
        Self { model, layout, jacobian, first_jacobian, prediction, unmodulated: &[], mixture: None, ..*self }
    }

    /// How well `model` has a mirror: as an earlier stage or run left it, or else as a fit did.
    pub fn uncertainty(&self, mirror: usize) -> Option<&'a MirrorUncertainty> {
        let inherited = self.inherited.get(mirror).and_then(|correction| correction.uncertainty.as_ref());
        inherited.or(self.layout.mirrors[mirror].uncertainty.as_ref())
    }

    /// The mean contrast that the prediction puts down to each cause of a mixture, the mean field's first.
    pub fn causes(&self) -> Vec<(&'static str, f64)> {
        self.prediction.and(self.mixture).map(|mixture| mixture.causes(self.layout)).unwrap_or_default()
    }

    /// The length that the loop would give a frame with this mean contrast, the hole's and the probe's together.
    pub fn exposure_s(&self, contrast: f64) -> f64 {
        self.metering.length_s(self.layout, || self.flux * contrast)
    }

    /// The noise to expect of the next frames.
    pub fn noise(&self) -> NoiseModel<'a> {
        NoiseModel { layout: self.layout, unmodulated: self.unmodulated, flux: self.flux }
    }

    /// Tells the user something that needs their attention. A warning is shown once, however often
    /// it is given.
    pub fn warn(&self, message: impl Into<String>) {
        if let Some(warnings) = self.warnings {
            warnings.lock().unwrap_or_else(PoisonError::into_inner).push(message.into());
        }
    }
}
