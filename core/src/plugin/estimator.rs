//! From frames to a field.

use crate::{Capabilities, Command, Context, Estimate, Frame, Result, Role, Shot, State};

/// Estimates the field in the dark hole from frames.
///
/// In each iteration the loop calls [`prepare`](Self::prepare), [`update`](Self::update) and,
/// after the mirrors have moved, [`predict`](Self::predict). Only `update` is required. A whole
/// estimator, which moves the loop's prediction part of the way towards each measurement:
///
/// ```
/// use darkhole_core::*;
///
/// settings! {
///     /// Corrects the predicted field along each probe.
///     struct NudgeSettings {
///         /// The share of each innovation to accept.
///         gain: f64 = 0.8 => 0.01..=1.0,
///     }
/// }
///
/// struct Nudge(NudgeSettings);
/// register!(Estimator: Nudge);
///
/// impl Plugin for Nudge {
///     type Settings = NudgeSettings;
///     fn build(settings: &NudgeSettings, _: &Setup) -> Result<Self> {
///         Ok(Self(settings.clone()))
///     }
/// }
///
/// impl Estimator for Nudge {
///     fn update(&mut self, context: &Context, frames: &[Frame]) -> Result<Estimate> {
///         let unknown = vec![Complex64::ZERO; context.layout.samples()];
///         let mut field = context.prediction.map_or(unknown, |last| last.field.clone());
///         for pair in Pair::among(frames) {
///             let band = &mut field[context.layout.band_range(pair.band())];
///             for (field, Measurement { probe, measured, variance, .. }) in
///                 band.iter_mut().zip(pair.measurements(context.jacobian, context.command))
///             {
///                 let innovation = measured - 4.0 * (field.conj() * probe).re;
///                 if innovation.is_finite() {
///                     let power = 4.0 * probe.norm_sqr() + variance.sqrt();
///                     *field += self.0.gain * innovation * probe / power;
///                 }
///             }
///         }
///         let variance = field.iter().map(|field| 0.1 * field.norm_sqr()).collect();
///         Ok(Estimate::new(field, variance))
///     }
/// }
///
/// assert_eq!(settings::parse::<Choice<dyn Estimator>>("Nudge(gain: 0.5)")?.name(), "Nudge");
/// # Ok::<(), Error>(())
/// ```
pub trait Estimator: Send {
    /// Estimates the field at `context.command` from the frames taken since the mirrors moved
    /// there, in their order. There may be none, and any pixel may be missing.
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate>;

    /// Does work that needs no measurement, on another thread, while the camera takes `shots`.
    /// `update` then gets their frames, and must give the same numbers whether or not this ran.
    fn prepare(&mut self, _context: &Context<'_>, _shots: &[Shot]) -> Result<()> {
        Ok(())
    }

    /// The estimate carried forward to `context.command`, without new frames. With `None` the loop
    /// adds the Jacobian's field of the step to the last estimate.
    ///
    /// It is called before the first iteration, after each step and after
    /// [`restore`](Self::restore), so calling it again at one command must change nothing. On
    /// the first call, `context.prediction` is the estimate of an earlier stage, if there was one.
    fn predict(&mut self, _context: &Context<'_>) -> Result<Option<Estimate>> {
        Ok(None)
    }

    /// The mean contrast that its field would have with the mirrors at `command`, if it knows that better than the
    /// Jacobian does. The loop asks before each step.
    fn contrast_at(&mut self, _context: &Context<'_>, _command: &Command) -> Option<f64> {
        None
    }

    /// Whether this iteration must include a frame without a probe. It counts like any other.
    fn needs_unprobed_frame(&self, _context: &Context<'_>) -> bool {
        false
    }

    /// What it gives and needs.
    fn capabilities(&self) -> Capabilities {
        Capabilities::new()
    }

    /// All that it remembers between iterations.
    fn save(&self) -> State {
        State::new()
    }

    /// Takes back what [`save`](Self::save) gave, at any earlier time, and forgets all since.
    fn restore(&mut self, _context: &Context<'_>, _state: &State) -> Result<()> {
        Ok(())
    }
}

impl Role for dyn Estimator {
    const NAME: &'static str = "estimator";
}
