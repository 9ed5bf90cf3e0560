//! The files that give a run's latest state in the form that people use: the command, the estimate,
//! incoherent light and planets.

use std::path::Path;

use darkhole_core::array::{self, Image};
use darkhole_core::{Estimate, Layout, Loop, Result};

use super::command::{self, CommandCube};
use super::learned::{Extensions, Mirrors};
use super::{disk, iteration};

const ESTIMATE: &str = "estimate.fits";
const INCOHERENT: &str = "incoherent.fits";
pub(crate) const PLANETS: &str = "planets.csv";
pub(crate) const PLANET_COLUMNS: &str = "x_lambda_d,y_lambda_d,contrast,significance";

/// A candidate planet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Planet {
    /// Its (x, y) from the star, in λ₀/D.
    pub position: (f64, f64),
    /// Its brightness over the star's.
    pub contrast: f64,
    /// That over its uncertainty.
    pub significance: f64,
}

pub fn write(folder: &Path, run: &Loop, mirrors: &Mirrors, seed: u64) -> Result<()> {
    let (layout, bench) = (run.model().layout(), run.backend_state());
    let path = folder.join(command::FILE);
    let (command, learned) = (CommandCube::new(layout, run.command()), Extensions::new(run, mirrors));
    let images: Vec<_> =
        [command.image()].into_iter().chain(learned.images()).chain(crate::drift::image(bench, seed)).collect();
    // On a full disk, an older command must not be left to pass for the last.
    array::write_fits(&path, &images).inspect_err(|_| drop(std::fs::remove_file(&path)))?;
    write_volts(folder, layout, run.command())?;
    let Some(estimate) = run.estimate() else { return Ok(()) };
    write_estimate(folder, layout, estimate)?;
    if let Some(incoherent) = &estimate.incoherent {
        let shape = [layout.bands.len(), layout.camera.height, layout.camera.width];
        let deviations: Vec<f64> = incoherent.variance.iter().map(|variance| variance.sqrt()).collect();
        let (contrast, uncertainty) = (on_camera(layout, &incoherent.contrast), on_camera(layout, &deviations));
        let images = [Image::new(&shape, &contrast), Image::new(&shape, &uncertainty).named("UNCERTAINTY")];
        array::write_fits(folder.join(INCOHERENT), &images)?;
    }
    Ok(())
}

/// The command as each mirror's driver takes it, for those whose voltages are known.
fn write_volts(folder: &Path, layout: &Layout, heights_nm: &[f64]) -> Result<()> {
    for (number, mirror) in layout.mirrors.iter().enumerate() {
        let Some(voltages) = &mirror.voltages else { continue };
        let volts = voltages.of_shape(mirror, &heights_nm[layout.mirror_range(number)]);
        let path = folder.join(format!("volts-{number}.fits"));
        array::write_fits(&path, &[Image::new(&[mirror.height, mirror.width], &volts).card("BUNIT", "V")])
            .inspect_err(|_| drop(std::fs::remove_file(&path)))?;
    }
    Ok(())
}

fn write_estimate(folder: &Path, layout: &Layout, estimate: &Estimate) -> Result<()> {
    let (bands, height, width) = (layout.bands.len(), layout.camera.height, layout.camera.width);
    let field = on_camera(layout, &iteration::split(&estimate.field, layout.hole.len()));
    let variance = on_camera(layout, &estimate.variance);
    let images = [
        Image::new(&[bands, 2, height, width], &field),
        Image::new(&[bands, height, width], &variance).named("VARIANCE"),
    ];
    array::write_fits(folder.join(ESTIMATE), &images)
}

pub fn write_planets(folder: &Path, planets: &[Planet]) -> Result<()> {
    let rows: String = planets.iter().map(|planet| planet_cells(planet) + "\n").collect();
    disk::replace(&folder.join(PLANETS), format!("{PLANET_COLUMNS}\n{rows}"))
}

pub(crate) fn planet_cells(&Planet { position: (x, y), contrast, significance }: &Planet) -> String {
    format!("{x:.3},{y:.3},{contrast:.4e},{significance:.1}")
}

/// The first candidates in `planets.csv`.
pub fn read_planets(folder: &Path, most: usize) -> Vec<Planet> {
    let text = array::read_text(folder.join(PLANETS)).unwrap_or_default();
    text.lines().filter_map(first_numbers).map(planet_of_cells).take(most).collect()
}

pub(crate) fn planet_of_cells([x, y, contrast, significance]: [f64; 4]) -> Planet {
    Planet { position: (x, y), contrast, significance }
}

/// The numbers that a table's row begins with, if it does.
pub(crate) fn first_numbers<const N: usize>(line: &str) -> Option<[f64; N]> {
    line.split(',').take(N).map(|cell| cell.trim().parse().ok()).collect::<Option<Vec<_>>>()?.try_into().ok()
}

/// Planes of dark-hole pixels as planes of the whole camera, NaN outside the hole.
fn on_camera(layout: &Layout, values: &[f64]) -> Vec<f64> {
    let plane = |values: &[f64]| {
        let mut plane = vec![f64::NAN; layout.camera.pixels()];
        layout.hole.iter().zip(values).for_each(|(pixel, &value)| plane[pixel.index] = value);
        plane
    };
    values.chunks(layout.hole.len()).flat_map(plane).collect()
}
