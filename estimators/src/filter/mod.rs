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
//! | P and K | `covariance`, held by `full` or `windowed` |

mod covariance;
mod cycle;
mod fit;
mod full;
mod incoherent;
mod measurement;
mod measurement_noise;
mod mirrors;
pub(crate) mod options;
mod per_pixel;
mod process_noise;
mod start;
mod transition;
mod tuning;
mod windowed;

use std::sync::Arc;

use darkhole_core::{
    Capabilities, Capability, Command, Context, Error, Estimate, Estimator, Frame, Jacobian, Layout, Result, Setup,
    Shot, State, array,
};

use cycle::Cycle;
use options::{CovarianceForm, Options, ProcessNoise, Transition};
use per_pixel::PerPixel;
use transition::Phi;

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Full,
    Windowed,
    PerPixel,
}

pub(crate) struct Filter {
    options: Options,
    phi: Arc<Phi>,
    /// The form that the settings ask for, and the one in use, which a checkpoint may have decided.
    chosen: Form,
    form: Form,
    /// Whether the form was left to it and the full one would fit, so that a partner that needs it can have it.
    could_be_full: bool,
    /// It starts at the first call, when the Jacobian and the contrast are known.
    running: Option<Box<dyn Estimator>>,
}

impl Filter {
    /// `defaults` are its options where a recipe sets none.
    pub fn new(options: Options, defaults: &Options, setup: &Setup) -> Result<Self> {
        let layout = setup.model.layout();
        let fits_in_full = full::check_size(&options, layout);
        let could_be_full = matches!(options.covariance, CovarianceForm::Automatic) && fits_in_full.is_ok();
        let form = Form::chosen(&options, layout, fits_in_full)?;
        if let Some(setting) = form.ignored(&options, defaults) {
            let name = if form == Form::Windowed { "a windowed covariance" } else { "`covariance: PerPixel`" };
            let error = Error::input(format!("it does nothing with {name}")).within(setting);
            array::doubt(error.advise("leave it out, or use `covariance: Full`"))?;
        }
        let phi = Phi::new(&options.transition, layout).map_err(|error| error.within("transition"))?;
        Ok(Self { options, phi: Arc::new(phi), chosen: form, form, could_be_full, running: None })
    }

    /// The context that it works in. Only the full form follows all the fields of a mixture, and Φ from a file is for one.
    fn own<'a>(&self, context: &Context<'a>) -> Context<'a> {
        if self.form == Form::Full && !matches!(*self.phi, Phi::Matrix(_)) { context.mixed() } else { *context }
    }

    fn begin(&self, context: &Context<'_>, saved: Option<&State>) -> Result<Box<dyn Estimator>> {
        let (options, phi, context) = (&self.options, &self.phi, &self.own(context));
        Ok(match self.form {
            Form::Full => Box::new(Cycle::<full::Full>::new(options, phi, context, saved)?),
            Form::Windowed => Box::new(Cycle::<windowed::Windowed>::new(options, phi, context, saved)?),
            Form::PerPixel => Box::new(PerPixel::new(options, phi, context, saved)?),
        })
    }

    fn with_running<T: Send>(
        &mut self,
        context: &Context<'_>,
        work: impl FnOnce(&mut dyn Estimator, &Context<'_>) -> Result<T> + Send,
    ) -> Result<T> {
        if self.running.is_none() && self.could_be_full && context.is_covariance_needed {
            self.form = Form::Full;
        }
        darkhole_linalg::in_pool(|| {
            let running = self.running.take().map_or_else(|| self.begin(context, None), Ok)?;
            let context = self.own(context);
            work(self.running.insert(running).as_mut(), &context)
        })
    }
}

impl Form {
    fn chosen(options: &Options, layout: &Layout, fits_in_full: Result<()>) -> Result<Self> {
        let has_matrix = matches!(options.transition, Transition::File(_));
        let has_sensor = options.use_sensor && !layout.sensor_modes.is_empty();
        let needs_full = |what: &str| Error::input(format!("{what} needs the full covariance"));
        match options.covariance {
            CovarianceForm::Automatic if !has_matrix => {
                let is_wanted = has_sensor || options.raw_frames || Jacobian::is_held_for(layout);
                Ok(if is_wanted && fits_in_full.is_ok() { Self::Full } else { Self::Windowed })
            }
            CovarianceForm::Automatic | CovarianceForm::Full => fits_in_full.map(|()| Self::Full),
            _ if has_matrix => {
                Err(needs_full("a transition matrix").within("transition").advise("use `covariance: Full`"))
            }
            _ if has_sensor => Err(needs_full("the instrument's sensor")
                .within("use_sensor")
                .advise("use `covariance: Full`, or `use_sensor: false`")),
            CovarianceForm::Windowed(_) => Ok(Self::Windowed),
            CovarianceForm::PerPixel if options.is_nonlinear => {
                Err(Error::input("only `Kalman` can keep a covariance for each pixel")
                    .within("covariance")
                    .advise("use `covariance: Windowed()`, which also suits the largest holes"))
            }
            CovarianceForm::PerPixel => Ok(Self::PerPixel),
        }
    }

    /// A setting that has been changed from its default, although this form has no use for it.
    fn ignored(self, options: &Options, defaults: &Options) -> Option<&'static str> {
        let (errors, usual) = (&options.mirror_errors, &defaults.mirror_errors);
        let is_coupled = matches!(&options.process_noise, ProcessNoise::Constant(noise) if noise.coupling > 0.0);
        let changes = [
            ("bin_pixels", self != Self::Full && options.bin_pixels == Some(true)),
            ("linearisations", self == Self::Windowed && options.linearisations != defaults.linearisations),
            ("process_noise.coupling", self == Self::Windowed && is_coupled),
            ("mirror_errors.aberration_rad", self == Self::PerPixel && errors.aberration_rad != usual.aberration_rad),
            ("mirror_errors.rotation_deg", self == Self::PerPixel && errors.rotation_deg != usual.rotation_deg),
        ];
        changes.into_iter().find_map(|(setting, is_ignored)| is_ignored.then_some(setting))
    }

    fn of_saved(state: &State) -> Option<Self> {
        let marks =
            [("belief.covariance", Self::Full), ("window.bands", Self::Windowed), ("covariance", Self::PerPixel)];
        marks.into_iter().find(|(name, _)| state.get(name).is_some()).map(|(_, form)| form)
    }
}

impl Estimator for Filter {
    fn prepare(&mut self, context: &Context<'_>, shots: &[Shot]) -> Result<()> {
        self.with_running(context, |running, context| running.prepare(context, shots))
    }

    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        self.with_running(context, |running, context| running.update(context, frames))
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.with_running(context, |running, context| running.predict(context))
    }

    fn contrast_at(&mut self, context: &Context<'_>, command: &Command) -> Option<f64> {
        self.with_running(context, |running, context| Ok(running.contrast_at(context, command))).ok()?
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new()
            .giving((self.form == Form::Full || self.could_be_full).then_some(Capability::COVARIANCE))
            .giving([Capability::JOINT, Capability::SHARED_BANDS].into_iter().filter(|_| self.form != Form::PerPixel))
            .giving((self.options.raw_frames && self.form == Form::Full).then_some(Capability::SINGLE_FRAMES))
    }

    fn save(&self) -> State {
        self.running.as_ref().map_or_else(State::new, |running| running.save())
    }

    fn restore(&mut self, context: &Context<'_>, state: &State) -> Result<()> {
        (self.form, self.running) = (Form::of_saved(state).unwrap_or(self.chosen), None);
        if !state.is_empty() {
            self.running = Some(self.begin(context, Some(state))?);
        }
        Ok(())
    }
}

fn damaged(name: &str) -> Error {
    Error::input(format!("the saved state's `{name}` does not fit the instrument"))
        .advise("resume with the recipe that the run began with, or start a new run from its last command")
}
