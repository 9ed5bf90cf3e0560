//! From a model of cgi-howfsc, the Roman Coronagraph's loop, to a recipe with files of its own.
//!
//! Nothing else in darkhole knows that program's conventions. `docs/own-files.md` sets them beside ours.

mod files;
mod mirror;
mod model;
mod planes;

use std::path::Path;

use darkhole_core::{Error, Result, array};
use darkhole_folder::disk;

use crate::Recipe;
use crate::recipe::pretty;
use files::{Files, misread, refuse_pointer, yaml_limits};
use model::Model;
use planes::{APERTURE, MASK, Planes, STOP};

pub const RECIPE: &str = "recipe.ron";

const HEADING: &str = "\
// Imported from a cgi-howfsc model. A command is gain × (volts − dminit) in nm, before crosstalk.
// The model does not describe the camera's counts: set its `peak_counts_per_s`, `read_noise_counts` and `exposure_s`.
";

/// How the model's pupil lies in ours.
struct Frame {
    /// −1 if it is turned half a turn, which gives a transform of the other sign.
    sign: f64,
    /// Between its samples.
    spacing_m: f64,
}

/// Writes the recipe and its files into `folder`, checks that they make an instrument, and returns the warnings.
pub fn import(path: &Path, folder: &Path) -> Result<Vec<String>> {
    refuse_pointer(path)?;
    let model: Model =
        serde_saphyr::from_str_with_options(&array::read_text(path)?, yaml_limits()).map_err(misread(path))?;
    let (files, mut warnings) = (Files { source: path.parent().unwrap_or(Path::new("")), target: folder }, Vec::new());
    let text = pretty::laid_out("Experiment", &recipe(&model, &files, &mut warnings)?)?;
    disk::replace(&folder.join(RECIPE), HEADING.to_owned() + &text)?;
    let beyond_us = |error: Error| {
        let field = error.field().map_or_else(String::new, |field| format!("`{field}`: "));
        Error::input(format!("darkhole cannot express this model: {field}{}", error.message()))
            .advise(error.advice().unwrap_or("check the model's numbers and their units"))
    };
    let optics = Recipe::load(folder.join(RECIPE)).and_then(|recipe| recipe.optics()).map_err(beyond_us)?;
    warnings.extend_from_slice(optics.warnings());
    Ok(warnings)
}

fn recipe(Model { dms, init, sls }: &Model, files: &Files<'_>, warnings: &mut Vec<String>) -> Result<String> {
    let bands: Vec<_> = sls.values().collect();
    let Some(middle) = bands.get(bands.len() / 2).copied() else {
        return Err(Error::input("there is no band").advise("list them as 0, 1, …").within("sls"));
    };
    // Free space takes the size of a sample from the last mirror's longer side, which its tilt does not shorten.
    let last = &dms.second.registration;
    let frame = Frame { sign: -middle.ft_dir.sign(), spacing_m: dms.second.pitch / last.ppact_cx.max(last.ppact_cy) };
    let mirror = |index: usize, mirror, start| {
        mirror::settings(mirror, start, index, &frame, files).map_err(|error| error.within(format!("DM{}", index + 1)))
    };
    let mirrors = [mirror(0, &dms.first, &init.first)?, mirror(1, &dms.second, &init.second)?].join(", ");
    let bands_nm: Vec<_> = bands.iter().map(|band| number(band.lam * 1e9)).collect();

    // A ramp behind the focal mask only moves the image on the camera.
    let (planes, shift) = (Planes { bands, frame: &frame, files }, (middle.lyot.tip, middle.lyot.tilt));
    let across = planes.diameter_samples()?;
    let (camera, dark_hole) = planes.camera(shift, warnings)?;
    let (aperture, aperture_side) = planes.pupil(APERTURE, "aperture", (0.0, 0.0))?;
    let (mask, _) = planes.pupil(MASK, "mask", (0.0, 0.0))?;
    let (stop, stop_side) = planes.pupil(STOP, "stop", shift)?;
    // An odd number keeps a sample on the axis, so that no plane need be resampled.
    let samples = (across * aperture_side.max(stop_side)).round().max(across.ceil()) as usize | 1;
    Ok(format!(
        "(instrument: Instrument(wavelength_nm: {}, bands_nm: [{}],
            pupil: (diameter_mm: {}, samples: {samples}, diameter_samples: {}, aperture: {aperture}, mask: {mask}),
            mirrors: [{mirrors}], coronagraph: Complex({}, stop: {stop}), {camera}),
        dark_hole: {dark_hole})",
        number(middle.lam * 1e9),
        bands_nm.join(", "),
        number(across * frame.spacing_m * 1e3),
        number(across),
        planes.focal_mask()?,
    ))
}

/// To twelve figures, which hides the rounding of a change of units.
fn number(value: f64) -> String {
    pretty::number(format!("{value:.11e}").parse::<f64>().unwrap_or(value) + 0.0)
}

fn pair(first: f64, second: f64) -> String {
    format!("({}, {})", number(first), number(second))
}
