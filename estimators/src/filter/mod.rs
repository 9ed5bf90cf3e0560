//! The filter behind `Kalman`, `Iekf` and `IntensityEkf`. `docs/filter.md` gives its equations.
//!
//! | In the paper | Here |
//! |---|---|
//! | One iteration | `cycle` |
//! | x and P at the start | `start` |
//! | Γ, and how wrong it may be | `mirrors` |
//! | Φ | `transition` |
//! | Q | `process_noise` |
//! | z and H | `measurement` |
//! | R | `measurement_noise` |
//! | Frames with no probe | `watching` |
//! | P and K | `covariance`, as `full`, `windowed` or `per_pixel`; `form` chooses |

mod covariance;
mod cycle;
mod fit;
mod flicker;
pub(crate) mod form;
mod full;
mod incoherent;
mod leading;
mod measurement;
mod measurement_noise;
mod mirrors;
pub(crate) mod options;
mod per_pixel;
mod process_noise;
mod start;
mod transition;
mod trend;
mod tuning;
mod watching;
mod windowed;

use std::sync::Arc;

use darkhole_core::{
    Capabilities, Capability, Command, Context, Estimate, Estimator, Frame, Result, Setup, Shot, State,
};

use cycle::Cycle;
use full::Full;
use leading::Leading;
use options::{CovarianceForm, Learn, Options};
use per_pixel::PerPixel;
use transition::Phi;
use watching::Watching;
use windowed::Windowed;

pub(crate) struct Filter {
    /// Their covariance is never `Automatic`.
    options: Options,
    /// Those for frames with no probe, if it can read them.
    unprobed: Option<Options>,
    phi: Arc<Phi>,
    /// One of these starts at the first call, when the Jacobian and the contrast are known. The fit gives way to the other.
    leading: Option<Leading>,
    running: Option<Box<dyn Estimator>>,
}

impl Filter {
    /// `defaults` are its options where a recipe sets none.
    pub fn new(mut options: Options, defaults: &Options, setup: &Setup) -> Result<Self> {
        let layout = setup.model.layout();
        options.covariance = form::choose(&options, layout)?;
        form::refuse_unused_settings(&options, defaults)?;
        let phi = Phi::new(&options.transition, layout).map_err(|error| error.within("transition"))?;
        let unprobed = watching::options(&options, layout).filter(|_| setup.model.fittable().is_some());
        Ok(Self { options, unprobed, phi: Arc::new(phi), leading: None, running: None })
    }

    fn is_full(&self) -> bool {
        matches!(self.options.covariance, CovarianceForm::Full)
    }

    /// The context that it works in. Only the full form follows all the fields of a mixture, and Φ from a file is for one.
    fn own<'a>(&self, context: &Context<'a>) -> Context<'a> {
        if self.is_full() && !matches!(*self.phi, Phi::Matrix(_)) && !context.is_unprobed {
            context.mixed()
        } else {
            *context
        }
    }

    fn begin(&self, context: &Context<'_>, saved: Option<&State>) -> Result<Box<dyn Estimator>> {
        if let Some(options) = self.unprobed.clone().filter(|_| context.is_unprobed) {
            return Ok(Box::new(Watching::new(&leading::narrowed(options, context), &self.phi, context, saved)?));
        }
        let options = &leading::narrowed(self.options.clone(), context);
        let (phi, context) = (&self.phi, &self.own(context));
        Ok(match options.covariance {
            CovarianceForm::Full => Box::new(Cycle::<Full>::new(options, phi, context, saved)?),
            CovarianceForm::Windowed(_) => Box::new(Cycle::<Windowed>::new(options, phi, context, saved)?),
            CovarianceForm::PerPixel => Box::new(Cycle::<PerPixel>::new(options, phi, context, saved)?),
            CovarianceForm::Automatic => unreachable!("`new` chooses a form"),
        })
    }

    /// The filter takes over with the next frames, from the fit's prediction for them.
    fn relieve(&mut self) {
        self.leading.take_if(|leading| leading.is_over());
    }

    fn with_running<T: Send>(
        &mut self,
        context: &Context<'_>,
        work: impl FnOnce(&mut dyn Estimator, &Context<'_>) -> Result<T> + Send,
    ) -> Result<T> {
        darkhole_linalg::in_pool(|| {
            if self.options.learn.contains(&Learn::Instrument) && self.running.is_none() && self.leading.is_none() {
                self.leading = Leading::if_it_suits(context)?;
            }
            if let Some(leading) = &mut self.leading {
                return work(leading, context);
            }
            let running = self.running.take().map_or_else(|| self.begin(context, None), Ok)?;
            let context = self.own(context);
            work(self.running.insert(running).as_mut(), &context)
        })
    }
}

impl Estimator for Filter {
    fn prepare(&mut self, context: &Context<'_>, shots: &[Shot]) -> Result<()> {
        self.relieve();
        self.with_running(context, |running, context| running.prepare(context, shots))
    }

    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        self.relieve();
        self.with_running(context, |running, context| running.update(context, frames))
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.with_running(context, |running, context| running.predict(context))
    }

    fn contrast_at(&mut self, context: &Context<'_>, command: &Command) -> Option<f64> {
        self.with_running(context, |running, context| Ok(running.contrast_at(context, command))).ok()?
    }

    fn capabilities(&self) -> Capabilities {
        let is_joint = !matches!(self.options.covariance, CovarianceForm::PerPixel);
        Capabilities::new()
            .giving(self.is_full().then_some(Capability::COVARIANCE))
            .giving([Capability::JOINT, Capability::SHARED_BANDS].into_iter().filter(|_| is_joint))
            .giving((self.options.raw_frames && self.is_full()).then_some(Capability::SINGLE_FRAMES))
            .giving(self.unprobed.as_ref().map(|_| Capability::PLAIN_FRAMES))
    }

    fn save(&self) -> State {
        match &self.leading {
            Some(leading) => State::new().with_part(Leading::NAME, leading.save()),
            None => self.running.as_ref().map_or_else(State::new, |running| running.save()),
        }
    }

    fn restore(&mut self, context: &Context<'_>, state: &State) -> Result<()> {
        self.running = None;
        self.leading =
            state.has(Leading::NAME).then(|| Leading::saved(&state.part(Leading::NAME), context)).transpose()?;
        if state.is_empty() || self.leading.is_some() {
            return Ok(());
        }
        if !context.is_unprobed {
            self.options.covariance = form::of_checkpoint(state, &self.options.covariance);
        }
        self.running = Some(self.begin(context, Some(state))?);
        Ok(())
    }
}
