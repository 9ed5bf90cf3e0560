//! The settings that all the filters share.

use darkhole_core::settings::FilePath;
use darkhole_core::{Layout, choices, settings};

choices! {
    /// The process noise Q: the uncertainty that a step of the mirrors adds to the field.
    pub(crate) enum ProcessNoise {
        /// What `mirror_errors` would do to the step, so that Q grows with it.
        Step,
        /// The paper's Q = σ² Γ K Γᵀ, the same in every iteration.
        Constant(ConstantNoise),
    }
}

settings! {
    /// The paper's constant process noise.
    pub(crate) struct ConstantNoise {
        /// σ, the rms error of an actuator.
        pub actuator_nm: f64 = 0.02 => 0.0..=1e3,
        /// The correlation in K between actuators that share an edge. With 0, K is the identity.
        pub coupling: f64 = 0.0 => 0.0..=0.25,
    }
}

choices! {
    /// The measurement noise R.
    #[derive(Copy, PartialEq)]
    pub(crate) enum MeasurementNoise {
        /// For each pixel: its photon and read noise, and what `mirror_errors` would do to the probe.
        PerPixel,
        /// The paper's: the camera's noise in the dark, the same for all pixels.
        Constant,
    }
}

choices! {
    /// The transition Φ: what the field does by itself between iterations.
    pub(crate) enum Transition {
        /// Nothing.
        Identity,
        /// It decays and turns in phase at steady rates.
        Exponential(Exponential),
        /// Each iteration multiplies it by a square matrix, whose rows and columns run over (band,
        /// re/im, dark-hole pixel).
        File(FilePath),
    }
}

settings! {
    /// A field that is multiplied by exp((−decay + i turn) t) over t seconds of exposures and overheads.
    pub(crate) struct Exponential {
        /// The rate of decay of its amplitude.
        pub decay_per_s: f64 = 0.0 => 0.0..=1e6,
        /// The rate at which its phase turns.
        pub turn_rad_per_s: f64 = 0.0 => -1e6..=1e6,
    }
}

settings! {
    /// How far the real mirrors are expected to be from the model, each as an rms.
    pub(crate) struct MirrorErrors {
        /// Each actuator's gain, as a fraction.
        pub actuator_gain: f64 = 0.2 => 0.0..=2.0,
        /// The gain that a mirror's actuators have in common, as a fraction.
        pub mirror_gain: f64 = 0.1 => 0.0..=2.0,
        /// The smooth part of the beam's phase, up to 5 cycles across the pupil. It turns the field
        /// that an actuator makes.
        pub aberration_rad: f64 = 0.25 => 0.0..=2.0,
        /// The rest of the beam's phase, at each actuator.
        pub phase_rad: f64 = 0.1 => 0.0..=2.0,
        /// Each mirror's offset along each axis.
        pub offset_pitches: f64 = 0.2 => 0.0..=2.0,
        /// Each mirror's rotation.
        pub rotation_deg: f64 = 0.3 => 0.0..=10.0,
    }
}

choices! {
    /// Something about the bench that a filter can learn from the frames that it takes anyway.
    #[derive(Copy, PartialEq)]
    pub(crate) enum Learn {
        /// All that `darkhole fit` finds, from every pixel of a run's first frames. That model leads for as long as its
        /// steps darken the hole, and the filter then goes on with it. It does nothing for a model without optics.
        Instrument,
        /// Each actuator's gain. It includes `MirrorGains`.
        Gains,
        /// One gain for each mirror.
        MirrorGains,
        /// Each mirror's offset and rotation.
        Registration,
        /// The phase of the light at each actuator. It belongs to the day's aberrations, so it is
        /// not written to the instrument file.
        Phases,
    }
}

choices! {
    /// How much of the covariance a filter keeps.
    pub(crate) enum CovarianceForm {
        /// `Full`, or `Windowed` if the hole is too large for that to be quick. The resolved recipe says which.
        Automatic,
        /// The paper's, between all pixels and bands, in the Jacobian's low-rank basis.
        Full,
        /// What the last few probes have shown, on top of a variance for each actuator. It needs no matrix.
        Windowed(Window),
        /// A 2 x 2 matrix for each pixel, for `Kalman` only. It is the quickest, and needs the most frames.
        PerPixel,
    }
}

settings! {
    /// The work that a windowed covariance does. Its time goes as the product of the two.
    pub(crate) struct Window {
        /// How many earlier measurements it keeps, counting one for each band exposed in an iteration.
        pub measurements: usize = 4 => 0..=64,
        /// The most rounds of conjugate gradients in one update.
        pub rounds: usize = 30 => 1..=10000,
    }
}

/// What a filter does, whichever plugin asked for it.
#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub process_noise: ProcessNoise,
    pub measurement_noise: MeasurementNoise,
    pub mirror_errors: MirrorErrors,
    pub transition: Transition,
    pub drift_nm_per_root_s: f64,
    pub use_sensor: bool,
    pub adapt: bool,
    /// How often each measurement is fed in.
    pub passes: usize,
    /// The most times that the measurement is linearised about the newest estimate.
    pub linearisations: usize,
    pub covariance: CovarianceForm,
    /// Whether the fields of steps and probes come from the model itself, and not from its Jacobian.
    pub is_nonlinear: bool,
    /// With a distance, the Jacobian is renewed once the mirrors have moved that far.
    pub relinearise_nm: Option<f64>,
    pub learn: Vec<Learn>,
    /// Whether the beam's smooth phase is part of the state.
    pub tracks_aberrations: bool,
    /// Whether it measures frames as they are, and not only a pair's difference.
    pub raw_frames: bool,
    /// Whether it goes by small changes of bright pixels, so that R has no floor for errors that stay the same.
    pub is_differential: bool,
    /// With raw frames, the prior rms of the incoherent light, if it is not to follow the contrast.
    pub incoherent_contrast: Option<f64>,
    /// Whether a full covariance measures neighbouring pixels as one, if that is not to follow the size of the hole.
    pub bin_pixels: Option<bool>,
}

impl Options {
    /// The length of b.
    pub fn light_samples(&self, layout: &Layout) -> usize {
        layout.hole_pixels() * self.light_bands(layout)
    }

    /// The bands that have such a state.
    pub fn light_bands(&self, layout: &Layout) -> usize {
        if self.has_incoherent_state() { layout.bands.len() } else { 0 }
    }

    pub fn has_incoherent_state(&self) -> bool {
        self.raw_frames && self.incoherent_contrast != Some(0.0)
    }
}

/// Declares a filter's settings, its own and then the shared ones, and builds the plugin from their `options()`.
macro_rules! filter_settings {
    ($(#[doc = $doc:literal])* struct $name:ident for $plugin:ident { $($own:tt)* }) => {
        darkhole_core::settings! {
            $(#[doc = $doc])*
            pub(crate) struct $name {
                $($own)*
                /// P, and how much of it to keep.
                covariance: CovarianceForm = CovarianceForm::Automatic,
                /// Whether a full covariance measures neighbouring pixels as one, in bins of up to half a λ/D, which is
                /// faster. By default, above 1000 pixels in all bands together, unless R is the paper's.
                bin_pixels: Option<bool> = None,
                /// Q, the uncertainty that a step of the mirrors adds.
                process_noise: ProcessNoise = ProcessNoise::Step,
                /// R, the noise of a measurement.
                measurement_noise: MeasurementNoise = MeasurementNoise::PerPixel,
                /// How far the real mirrors are expected to be from the model.
                mirror_errors: MirrorErrors = MirrorErrors::default(),
                /// Φ, what the field does by itself.
                transition: Transition = Transition::Identity,
                /// The random walk of the surface at each actuator, per root second of exposures and overheads.
                drift_nm_per_root_s: f64 = 0.0 => 0.0..=1e3,
                /// Fold in the readings of the instrument's `sensor`, where the backend gives any.
                use_sensor: bool = true,
                /// Scale Q and R, and raise the drift, until they explain the innovations.
                adapt: bool = true,
            }
        }

        impl $name {
            /// The paper's linear filter with the shared settings.
            fn linear_options(&self) -> Options {
                Options {
                    process_noise: self.process_noise.clone(),
                    measurement_noise: self.measurement_noise,
                    mirror_errors: self.mirror_errors.clone(),
                    transition: self.transition.clone(),
                    drift_nm_per_root_s: self.drift_nm_per_root_s,
                    use_sensor: self.use_sensor,
                    adapt: self.adapt,
                    passes: 1,
                    linearisations: 1,
                    covariance: self.covariance.clone(),
                    is_nonlinear: false,
                    relinearise_nm: None,
                    learn: Vec::new(),
                    tracks_aberrations: false,
                    raw_frames: false,
                    is_differential: false,
                    incoherent_contrast: None,
                    bin_pixels: self.bin_pixels,
                }
            }
        }

        impl darkhole_core::Plugin for $plugin {
            type Settings = $name;

            fn build(settings: &$name, setup: &darkhole_core::Setup) -> darkhole_core::Result<Self> {
                $crate::filter::Filter::new(settings.options(), &$name::default().options(), setup).map(Self)
            }

            fn resolve(settings: &$name, setup: &darkhole_core::Setup) -> Option<$name> {
                let covariance = $crate::filter::form::choose(&settings.options(), setup.model.layout()).ok()?;
                Some($name { covariance, ..settings.clone() })
            }
        }
    };
}
pub(crate) use filter_settings;

/// Makes a plugin that wraps a filter into an estimator.
macro_rules! estimator_by_filter {
    ($name:ident) => {
        const _: () = {
            use darkhole_core::{Capabilities, Command, Context, Estimate, Estimator, Frame, Result, Shot, State};

            impl Estimator for $name {
                fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
                    self.0.update(context, frames)
                }

                fn prepare(&mut self, context: &Context<'_>, shots: &[Shot]) -> Result<()> {
                    self.0.prepare(context, shots)
                }

                fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
                    self.0.predict(context)
                }

                fn contrast_at(&mut self, context: &Context<'_>, command: &Command) -> Option<f64> {
                    self.0.contrast_at(context, command)
                }

                fn capabilities(&self) -> Capabilities {
                    self.0.capabilities()
                }

                fn save(&self) -> State {
                    self.0.save()
                }

                fn restore(&mut self, context: &Context<'_>, state: &State) -> Result<()> {
                    self.0.restore(context, state)
                }
            }
    darkhole_core::register!(Estimator: $name);
        };
    };
}
pub(crate) use estimator_by_filter;
