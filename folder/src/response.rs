//! `response.fits`: the Jacobian that a run measured, in the form that `darkhole jacobian` writes.

use std::path::Path;

use darkhole_core::array::{self, Image};
use darkhole_core::{CustomModel, Jacobian, Layout, Result};

use crate::fits_file::FitsFile;

pub const FILE: &str = "response.fits";

fn shape(layout: &Layout) -> [usize; 4] {
    [layout.actuators(), layout.bands.len(), 2, layout.hole.len()]
}

pub fn write(folder: &Path, layout: &Layout, jacobian: &Jacobian, error: f64) -> Result<()> {
    array::write_fits(folder.join(FILE), &[Image::new(&shape(layout), jacobian.values()).card("RELERROR", error)])
}

/// The model that has it for its Jacobian, on the `instrument` that it was measured on.
pub fn model(folder: &Path, instrument: &Layout) -> Result<CustomModel> {
    let file = FitsFile::read(&folder.join(FILE))?;
    let error = file.number("RELERROR")?;
    let values = file.primary.with_shape(&shape(instrument))?.finite()?.into_values();
    Ok(CustomModel::new(instrument, Jacobian::new(instrument, values))?.with_jacobian_error(error))
}
