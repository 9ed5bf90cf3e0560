//! What the loop knows, from which each plugin's [`Context`] is made.

use std::sync::{Arc, Mutex, PoisonError};

use super::{Learned, Metering};
use crate::measurement::View;
use crate::mixture::Mixture;
use crate::{Command, Context, Error, ErrorKind, Estimate, Gate, Jacobian, Model, Result, State};

pub(super) struct Knowledge {
    /// The recipe's model.
    pub nominal: Arc<dyn Model>,
    /// That with the parameters that a fit has found, and whether it is still at work on them.
    fitted: Arc<dyn Model>,
    pub is_fitting: bool,
    /// What earlier estimators learned about its mirrors, and the model with that in it, which plugins see.
    pub inherited: Learned,
    corrected: Arc<dyn Model>,
    pub gate: Arc<Gate>,
    /// The command that the first Jacobian is about.
    pub first_command: Command,
    first_jacobian: Arc<Jacobian>,
    mixture: Option<Mixture>,
    pub command: Command,
    pub last_step: Option<Command>,
    pub prediction: Option<Estimate>,
    /// As in a [`Context`] and its noise.
    pub contrast: f64,
    pub light: f64,
    pub unmodulated: Vec<f64>,
    pub flux: f64,
    pub metering: Metering,
    /// The length of a pause that no frame has followed yet.
    pub idle_s: f64,
    pub needs_covariance: bool,
    pub is_observing: bool,
    pub is_unprobed: bool,
    warnings: Mutex<Vec<String>>,
}

impl Knowledge {
    pub fn new(nominal: &Arc<dyn Model>, mut inherited: Learned, gate: &Arc<Gate>, command: Command) -> Result<Self> {
        let (parameters, is_fitting) = (std::mem::take(&mut inherited.fit), inherited.is_fitting);
        let fitted = match nominal.fittable().filter(|_| !parameters.is_empty()) {
            Some(model) => model.with_parameters(&parameters)?,
            None => Arc::clone(nominal),
        };
        inherited.is_fitting = false;
        let model = corrected(&fitted, &inherited)?;
        let (first_jacobian, mixture) = linearised(&*model, &command, is_fitting);
        Ok(Self {
            nominal: Arc::clone(nominal),
            fitted,
            is_fitting,
            inherited,
            gate: Arc::clone(gate),
            first_jacobian,
            mixture,
            corrected: model,
            first_command: command.clone(),
            command,
            last_step: None,
            prediction: None,
            contrast: 1.0,
            light: 1.0,
            unmodulated: vec![0.0; nominal.layout().samples()],
            flux: 1.0,
            metering: Metering::FIXED,
            idle_s: 0.0,
            needs_covariance: false,
            is_observing: false,
            is_unprobed: false,
            warnings: Mutex::default(),
        })
    }

    /// All that is known about the mirrors, relative to the fitted model.
    pub fn learned(&self) -> Learned {
        self.inherited.then(self.prediction.as_ref().and_then(|estimate| estimate.corrections.as_deref()))
    }

    /// What a fit has found.
    pub fn parameters(&self) -> State {
        self.fitted.fittable().map(|model| model.parameters().clone()).unwrap_or_default()
    }

    /// Puts `learned` into the model, for an estimator that starts now.
    pub fn rebase(&mut self, learned: Learned) -> Result<()> {
        if let Some(estimate) = &mut self.prediction {
            (estimate.corrections, estimate.fitted) = (None, None);
        }
        if std::mem::take(&mut self.is_fitting) || learned != self.inherited {
            self.remodel(learned)?;
        }
        Ok(())
    }

    /// Goes back to the recipe's model if a fit is still at work, since no frames have vouched for that.
    pub fn abandon_fit(&mut self) {
        if self.is_fitting {
            self.fitted = Arc::clone(&self.nominal);
        }
    }

    fn remodel(&mut self, learned: Learned) -> Result<()> {
        self.corrected = corrected(&self.fitted, &learned)?;
        (self.inherited, self.first_command) = (learned, self.command.clone());
        let (jacobian, mixture) = linearised(&*self.corrected, &self.command, self.is_fitting);
        let before = std::mem::replace(&mut self.mixture, mixture);
        self.first_jacobian = jacobian;
        self.prediction.iter_mut().for_each(|estimate| estimate.jacobian = None);
        if let Some((mixture, before)) = self.mixture.as_mut().zip(before) {
            mixture.estimate = before.estimate.map(|estimate| Estimate { jacobian: None, ..estimate });
            mixture.is_estimated = before.is_estimated;
        }
        Ok(())
    }

    pub fn context(&self, iteration: usize) -> Context<'_> {
        let latest = self.prediction.as_ref();
        let jacobian = latest.and_then(|estimate| estimate.jacobian.as_ref()).unwrap_or(&self.first_jacobian);
        Context {
            last_step: self.last_step.as_ref(),
            prediction: latest,
            first_jacobian: &self.first_jacobian,
            iteration,
            idle_s: self.idle_s,
            is_fitted: self.fitted.fittable().is_some_and(|model| !model.parameters().is_empty()),
            needs_covariance: self.needs_covariance,
            is_observing: self.is_observing,
            is_unprobed: self.is_unprobed,
            light: self.light,
            unmodulated: &self.unmodulated,
            flux: self.flux,
            inherited: self.inherited.corrections().unwrap_or_default(),
            metering: &self.metering,
            warnings: Some(&self.warnings),
            mixture: self.mixture.as_ref(),
            ..Context::new(&self.corrected, jacobian, &self.gate, &self.command, self.contrast)
        }
    }

    /// Takes an estimator's word for the field at the present command, if it is well formed.
    pub fn accept(&mut self, mut estimate: Estimate) -> Result<()> {
        // Its field is the model's own at this command, and so its Jacobian should be.
        if let Some(fit) = &estimate.fitted
            && !(Arc::ptr_eq(&fit.model, &self.corrected)
                && self.first_command == self.command
                && self.is_fitting != fit.is_final)
        {
            (self.fitted, self.is_fitting, self.mixture) = (Arc::clone(&fit.model), !fit.is_final, None);
            self.remodel(Learned::default())?;
        }
        let layout = self.corrected.layout();
        let all_modes = self.mixture.as_ref().map_or(1, |mixture| mixture.model.layout().fields_per_pixel());
        let modes = estimate.modes(layout).filter(|modes| [1, all_modes].contains(modes));
        let mut incoherent = estimate.incoherent.iter().flat_map(|light| [light.contrast.len(), light.variance.len()]);
        if modes.is_none() || incoherent.any(|length| length != layout.samples()) {
            return Err(Error::new(ErrorKind::Plugin, "an estimate does not have one sample for each pixel and band"));
        }
        if !estimate.field.iter().all(|sample| sample.is_finite()) {
            return Err(Error::numerical("the estimated field is not finite")
                .advise("an estimator must leave out missing pixels, which are NaN"));
        }
        let sizes = layout.mirrors.iter().map(|mirror| mirror.actuators());
        if estimate.corrections.as_ref().is_some_and(|all| !all.iter().map(|mirror| mirror.gains.len()).eq(sizes)) {
            return Err(Error::new(ErrorKind::Plugin, "an estimate does not have one correction for each actuator"));
        }
        estimate.other_modes.clear();
        match &mut self.mixture {
            Some(mixture) if modes > Some(1) => {
                estimate = mixture.first_mode(estimate, self.prediction.as_ref(), layout)
            }
            Some(mixture) => mixture.is_estimated = false,
            None => {}
        }
        self.prediction = Some(estimate);
        self.complete_modes();
        Ok(())
    }

    /// Brings a mixture's other modes into line with the estimate of its first.
    pub fn complete_modes(&mut self) {
        if let Some((mixture, estimate)) = self.mixture.as_mut().zip(self.prediction.as_mut()) {
            mixture.complete(estimate, &self.command);
        }
    }

    /// The estimate's mean contrast.
    pub fn estimated(&self) -> Option<f64> {
        Some(self.prediction.as_ref()?.contrast(self.corrected.layout())).filter(|contrast| contrast.is_finite())
    }

    /// Keeps the light in each band's image that is well beyond the estimate's, and beyond the errors of the probes.
    /// Before any estimate that is the light of its darkest pixels, since speckle has nulls.
    pub fn note_unmodulated(&mut self, views: &[Option<View>]) {
        let estimated = self.prediction.as_ref().map(Estimate::sample_contrasts);
        for (band, view) in views.iter().enumerate().filter_map(|(band, view)| Some((band, view.as_ref()?))) {
            let darkest = view.image.iter().map(|[light, _]| *light).fold(f64::NAN, f64::min);
            for (sample, [light, _]) in self.nominal.layout().band_range(band).zip(&view.image) {
                let beyond = estimated.as_ref().map(|star| light - 2.0 * (star[sample] + view.light_bias));
                self.unmodulated[sample] = beyond.unwrap_or(darkest).max(0.0);
            }
        }
    }

    /// Takes note of a new control command, and carries the estimate forward to it.
    pub fn move_to(&mut self, command: Command) {
        let step = &command - &self.command;
        if let Some(estimate) = &mut self.prediction {
            let change = estimate.jacobian.as_ref().unwrap_or(&self.first_jacobian).apply(&step);
            estimate.field.iter_mut().zip(change).for_each(|(field, change)| *field += change);
        }
        self.mixture.iter_mut().for_each(|mixture| mixture.is_estimated = false);
        (self.command, self.last_step) = (command, Some(step));
    }

    pub fn warn(&self, message: impl Into<String>) {
        self.context(0).warn(message);
    }

    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(self.warnings.get_mut().unwrap_or_else(PoisonError::into_inner))
    }
}

fn corrected(nominal: &Arc<dyn Model>, learned: &Learned) -> Result<Arc<dyn Model>> {
    learned.corrections().map_or_else(|| Ok(Arc::clone(nominal)), |corrections| nominal.corrected(corrections))
}

/// The Jacobian and the mixture about a command. A model that `is_passing` gets no matrices.
fn linearised(model: &dyn Model, command: &Command, is_passing: bool) -> (Arc<Jacobian>, Option<Mixture>) {
    let jacobian = |model: &dyn Model| {
        Arc::new(if is_passing { model.jacobian_operator(command) } else { model.jacobian(command) })
    };
    (jacobian(model), Mixture::of(model, jacobian))
}
