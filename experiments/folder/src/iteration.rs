//! `iterations/NNNNNN.fits`: the command and the estimate that an iteration ended with.

use std::path::{Path, PathBuf};

use darkhole_core::array::{self, Array, Image};
use darkhole_core::{Command, Complex64, Estimate, Incoherent, Layout, Loop, Result};
use darkhole_linalg as linalg;

use crate::command::{CommandCube, command_from};
use crate::fits_file::FitsFile;
use crate::learned::{Extensions, Mirrors};

/// The folder with a file for the start and for each whole iteration.
pub const FOLDER: &str = "iterations";

/// Where a run stood after its start or an iteration.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Iteration {
    /// The control command that the mirrors held.
    pub command: Command,
    /// The field at that command with its variance, and incoherent light if the estimator gave any.
    pub estimate: Option<Estimate>,
    /// A simulation's true field at that command.
    pub true_field: Option<Vec<Complex64>>,
}

/// The file of an iteration, where 0 is the start. Its first image is the command that the iteration
/// ended with, and its `FRAMES` card counts the frames up to its end.
pub fn path(folder: &Path, iteration: usize) -> PathBuf {
    folder.join(FOLDER).join(format!("{iteration:06}.fits"))
}

pub fn write(folder: &Path, run: &Loop, mirrors: &Mirrors) -> Result<()> {
    let (layout, record) = (run.model().layout(), run.record());
    let (bands, pixels) = (layout.bands.len(), layout.hole.len());
    let command = CommandCube::new(layout, run.command());
    let fields = [("FIELD", run.estimate().map(|estimate| &estimate.field[..])), ("TRUE_FIELD", run.true_field())];
    let fields = fields.map(|(name, field)| field.map(|field| (name, split(field, pixels))));
    let mut images = vec![command.image().card("ITER", record.iteration).card("FRAMES", record.frames)];
    images.extend(fields.iter().flatten().map(|(name, parts)| Image::new(&[bands, 2, pixels], parts).named(name)));
    if let Some(estimate) = run.estimate() {
        images.push(Image::new(&[bands, pixels], &estimate.variance).named("VARIANCE"));
        if let Some(incoherent) = &estimate.incoherent {
            images.push(Image::new(&[bands, pixels], &incoherent.contrast).named("INCOHERENT"));
            images.push(Image::new(&[bands, pixels], &incoherent.variance).named("INCOHERENT_VARIANCE"));
        }
    }
    let learned = Extensions::new(run, mirrors);
    if !learned.are_large() {
        images.extend(learned.images());
    }
    array::write_fits(path(folder, record.iteration), &images)
}

pub fn read(folder: &Path, iteration: usize, layout: &Layout) -> Result<Iteration> {
    let mut file = FitsFile::read(&path(folder, iteration))?;
    let (bands, pixels) = (layout.bands.len(), layout.hole.len());
    let samples = |array: Array| array.with_shape(&[bands, pixels]).map(Array::into_values);
    let joined = |array: Array| array.values().chunks(2 * pixels).flat_map(linalg::join_parts).collect::<Vec<_>>();
    let field = |array: Array| array.with_shape(&[bands, 2, pixels]).map(joined);
    let mut estimate = match file.extension("FIELD") {
        Some(array) => Some(Estimate::new(field(array)?, samples(file.required("VARIANCE")?)?)),
        None => None,
    };
    if let Some((estimate, contrast)) = estimate.as_mut().zip(file.extension("INCOHERENT")) {
        estimate.incoherent =
            Some(Incoherent::new(samples(contrast)?, samples(file.required("INCOHERENT_VARIANCE")?)?));
    }
    let true_field = file.extension("TRUE_FIELD").map(field).transpose()?;
    Ok(Iteration { command: command_from(layout, file.primary)?, estimate, true_field })
}

/// Reads the command that an iteration ended with, and the number of frames up to its end.
pub fn read_command(folder: &Path, iteration: usize, layout: &Layout) -> Result<(Command, usize)> {
    let file = FitsFile::read(&path(folder, iteration))?;
    let frames = file.count("FRAMES")?;
    Ok((command_from(layout, file.primary)?, frames))
}

/// A field as (band, re/im, pixel).
pub fn split(field: &[Complex64], pixels: usize) -> Vec<f64> {
    field.chunks(pixels).flat_map(darkhole_linalg::split_parts).collect()
}
