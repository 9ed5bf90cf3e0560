//! Fitting a recipe's instrument to a run folder or a recording, and the folder that results.

use std::path::Path;

use darkhole_core::array::{Contents, Image, write_fits};
use darkhole_core::{Error, Layout, Model, Readout, Result, Shot};
use darkhole_folder::command::CommandCube;
use darkhole_folder::{frame, recording};
use darkhole_optics::Optics;
pub use darkhole_optics::fit::Summary as FitSummary;
use darkhole_optics::fit::{Fitted, Problem, Progress};

use crate::folder::inputs::write_with_copies;
use crate::folder::{self, disk};
use crate::{Recipe, Summary, report};

pub(crate) const INSTRUMENT: &str = "instrument.ron";

/// Fits the recipe's instrument to `frames`, a run folder or a recording, as `darkhole fit` does. `out` is a new or empty
/// folder. A fit that fails leaves its report there, and is an error. An error from `progress` ends the fit.
pub fn fit(recipe: &Recipe, frames: &Path, out: &Path, progress: Progress<'_>) -> Result<FitSummary> {
    let out = std::path::absolute(out).map_err(disk::failed(out))?;
    disk::check_empty(&out)?;
    let (optics, mut instrument) = (recipe.optics()?, recipe.instrument().clone());
    let (layout, is_simulated) = (optics.layout(), was_simulated(frames));
    // The fit finds the simulator's own errors, which that must not add to the fitted instrument again.
    instrument.simulated = is_simulated.then(|| instrument.before_fit());
    let (dark_hole, exposures) = (&recipe.experiment().dark_hole, read_frames(recipe, frames, layout)?);
    let fitted =
        Problem { instrument: &instrument, dark_hole, frames: &exposures, doubts_half_turns: false }.fit(progress)?;

    let name = frames.file_name().unwrap_or_default().to_string_lossy();
    disk::create(&out, |folder| {
        report::write(folder, &report::fit_page(&name, &fitted, layout, is_simulated))?;
        disk::replace(&folder.join("fit.json"), format!("{:#}\n", serde_json::json!(fitted.summary)))?;
        fitted.check().map_or(Ok(()), |()| write_instrument(&fitted, recipe, layout, folder))
    })?;
    fitted.check().map(|()| fitted.summary)
}

/// Refuses arrays that could not be the recording at `path`, before they are written there.
#[doc(hidden)]
pub fn check_recording(recipe: &Recipe, path: &Path, contents: &Contents) -> Result<()> {
    recording::count_frames(path, contents, &recipe.layout()?).map(drop)
}

fn was_simulated(frames: &Path) -> bool {
    let is_own = |summary: Summary| summary.own_parts.iter().any(|role| role == "backend");
    let recipe = || Recipe::load(frames.join(folder::RECIPE));
    Summary::read(frames).is_ok_and(|summary| !is_own(summary)) && recipe().is_ok_and(|recipe| recipe.is_simulated())
}

fn read_frames(recipe: &Recipe, path: &Path, layout: &Layout) -> Result<Vec<(Shot, Readout)>> {
    if path.is_dir() {
        Summary::read(path)?;
        let numbers = (0..).take_while(|&number| frame::path(path, number).exists());
        return numbers.map(|number| frame::read(path, number, layout)).collect();
    }
    let mut electrons = recipe.electrons(layout)?;
    let calibrated = |(shot, readout): (Shot, Readout)| electrons.of(readout, &shot).map(|readout| (shot, readout));
    recording::read(path, layout)?.into_iter().map(calibrated).collect()
}

fn write_instrument(fitted: &Fitted, recipe: &Recipe, layout: &Layout, folder: &Path) -> Result<()> {
    let path = folder.join(INSTRUMENT);
    let instrument = fitted.save(&path.with_extension(""))?;
    // The recipe's hole is the user's to move, if the star is far from where she had it.
    if let Err(error) = Optics::new(&instrument, &recipe.experiment().dark_hole)
        && error.field().is_some_and(|field| field.starts_with("instrument.mirrors"))
    {
        return Err(Error::numerical(format!("the fit led to an impossible instrument: {error}")));
    }
    write_with_copies(&path, "Instrument", &instrument)?;
    write_fits(folder.join("flat.fits"), &[CommandCube::new(layout, &fitted.flat()?).image()])?;
    let ([response, stray], shape) = (&fitted.pixels, [layout.camera.height, layout.camera.width]);
    let stray = Image::new(&shape, stray).named("STRAY").card("BUNIT", "count/s");
    write_fits(folder.join("pixels.fits"), &[Image::new(&shape, response).named("RESPONSE"), stray])
}
