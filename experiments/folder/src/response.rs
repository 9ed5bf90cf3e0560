//! `response.fits`: the Jacobian that a run measured, in the form that `darkhole jacobian` writes, and what it is for.

use std::path::Path;

use darkhole_core::array::{self, Image};
use darkhole_core::{CustomModel, Jacobian, Layout, Response, Result};

use crate::fits_file::FitsFile;

pub const FILE: &str = "response.fits";

fn shape(layout: &Layout) -> [usize; 4] {
    [layout.actuators(), layout.bands.len(), 2, layout.hole.len()]
}

pub fn write(folder: &Path, layout: &Layout, response: &Response) -> Result<()> {
    let bands_nm: Vec<f64> = layout.bands.iter().map(|band| band.wavelength_nm).collect();
    let positions: Vec<f64> = layout.hole.iter().flat_map(|pixel| <[f64; 2]>::from(pixel.position)).collect();
    let images = [
        Image::new(&shape(layout), response.jacobian.values()).card("RELERROR", response.error).card("LABELLED", true),
        Image::new(&[bands_nm.len()], &bands_nm).named("WAVELENGTHS"),
        Image::new(&[layout.hole.len(), 2], &positions).named("POSITIONS"),
    ];
    array::write_fits(folder.join(FILE), &images)
}

/// The model that has it for its Jacobian, on the `instrument` that it was measured on.
pub fn model(folder: &Path, instrument: &Layout) -> Result<CustomModel> {
    let file = FitsFile::read(&folder.join(FILE))?;
    let error = file.number("RELERROR")?;
    let values = file.primary.with_shape(&shape(instrument))?.finite()?.into_values();
    Response::new(Jacobian::new(instrument, values), error).into_model(instrument)
}
