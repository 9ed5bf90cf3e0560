//! Which form the covariance takes. It is chosen once, from the settings and the layout.

use darkhole_core::{Error, Jacobian, Layout, Result, State, array};

use super::covariance::Covariance;
use super::full::{self, Full};
use super::options::{CovarianceForm, Options, ProcessNoise, Transition, Window};
use super::per_pixel::PerPixel;
use super::windowed::Windowed;

/// The form that the settings name, if it can serve them; or the one that `Automatic` stands for.
pub(crate) fn choose(options: &Options, layout: &Layout) -> Result<CovarianceForm> {
    let fits_in_full = full::check_size(options, layout);
    let has_matrix = matches!(options.transition, Transition::File(_));
    let has_sensor = options.use_sensor && !layout.sensor_modes.is_empty();
    let needs_full = |what: &str| Error::input(format!("{what} needs the full covariance"));
    let form = match &options.covariance {
        CovarianceForm::Automatic if !has_matrix => {
            let is_wanted = has_sensor || options.raw_frames || Jacobian::is_held_for(layout);
            let is_full = is_wanted && fits_in_full.is_ok();
            Ok(if is_full { CovarianceForm::Full } else { CovarianceForm::Windowed(Window::default()) })
        }
        CovarianceForm::Automatic | CovarianceForm::Full => fits_in_full.map(|()| CovarianceForm::Full),
        _ if has_matrix => Err(needs_full("a transition matrix").within("transition").advise("use `covariance: Full`")),
        CovarianceForm::PerPixel if options.is_nonlinear => {
            Err(Error::input("only `Kalman` can keep a covariance for each pixel")
                .within("covariance")
                .advise("use `covariance: Windowed()`, which also suits the largest holes"))
        }
        named => Ok(named.clone()),
    }?;
    if has_sensor && !matches!(form, CovarianceForm::Full) {
        let error = needs_full("the instrument's sensor").within("use_sensor");
        array::doubt(error.advise("use `use_sensor: false`, or `covariance: Full` on a hole that is small enough"))?;
    }
    Ok(form)
}

/// Refuses a setting that differs from its default, although the chosen form has no use for it.
pub(super) fn refuse_unused_settings(options: &Options, defaults: &Options) -> Result<()> {
    let (errors, usual) = (&options.mirror_errors, &defaults.mirror_errors);
    let is_coupled = matches!(&options.process_noise, ProcessNoise::Constant(noise) if noise.coupling > 0.0);
    let (name, changes) = match options.covariance {
        CovarianceForm::Windowed(_) => (
            "a windowed covariance",
            [
                ("linearisations", options.linearisations != defaults.linearisations),
                ("process_noise.coupling", is_coupled),
            ],
        ),
        CovarianceForm::PerPixel => (
            "`covariance: PerPixel`",
            [
                ("mirror_errors.aberration_rad", errors.aberration_rad != usual.aberration_rad),
                ("mirror_errors.rotation_deg", errors.rotation_deg != usual.rotation_deg),
            ],
        ),
        _ => return Ok(()),
    };
    let mut changes = [("bin_pixels", options.bin_pixels == Some(true))].into_iter().chain(changes);
    let Some((setting, _)) = changes.find(|(_, is_changed)| *is_changed) else { return Ok(()) };
    let error = Error::input(format!("it does nothing with {name}")).within(setting);
    array::doubt(error.advise("leave it out, or use `covariance: Full`"))
}

/// The form that a checkpoint has. A run keeps to it, whatever `Automatic` would now choose.
pub(super) fn of_checkpoint(state: &State, chosen: &CovarianceForm) -> CovarianceForm {
    match chosen {
        _ if state.has(Full::NAME) => CovarianceForm::Full,
        _ if state.has(PerPixel::NAME) => CovarianceForm::PerPixel,
        CovarianceForm::Full if state.has(Windowed::NAME) => CovarianceForm::Windowed(Window::default()),
        _ => chosen.clone(),
    }
}
