//! Runs on a small simulated instrument.

use std::path::Path;

use darkhole::{Recipe, Run, RunFolder, RunOptions};
use darkhole_core::Result;

/// A recipe in `folder` with these fields besides its instrument and dark hole.
pub fn recipe(folder: &Path, fields: &str) -> Result<Recipe> {
    let text = format!(
        "Experiment(
            instrument: Instrument(
                wavelength_nm: 635.0,
                bands_nm: [625.0, 645.0],
                pupil: (diameter_mm: 10.0, samples: 96, mask: Ripple()),
                mirrors: [(actuators: 20, pitch_um: 500.0, distance_to_pupil_mm: 0.0, influence: Gaussian(coupling: 0.2))],
                camera: (size: (53, 11), pixels_per_lambda_d: 3.0, peak_counts_per_s: 1e10, read_noise_counts: 2, exposure_s: 1.0),
            ),
            dark_hole: Rectangle(x: (6.0, 8.0), y: (-1.0, 1.0), sides: One),
            {fields}
        )"
    );
    Recipe::from_text(&text, folder)
}

/// Runs that recipe into `folder/name`.
pub fn run(folder: &Path, name: &str, fields: &str) -> Result<RunFolder> {
    Run::start(&recipe(folder, fields)?, RunOptions::new().out(folder.join(name)))?.finish()?;
    RunFolder::open(folder.join(name))
}
