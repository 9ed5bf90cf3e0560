//! The `DRIFT` extension of `command.fits`: how far a simulated bench had drifted when the run left it.

use std::path::Path;

use darkhole_core::array::{self, Image};
use darkhole_core::{Backend, State};

const NAME: &str = "DRIFT";

/// The extension for a backend in this state, if it is a simulator that has drifted.
pub fn image(bench: &State, seed: u64) -> Option<Image<'_>> {
    let (drift_nm, frames) =
        (bench.get("drift_nm").filter(|drift| !drift.is_empty())?, bench.value::<usize>("frames").ok()?);
    Some(Image::new(&[drift_nm.len()], drift_nm).named(NAME).card("FRAMES", frames).card("SEED", seed as usize))
}

/// Has a simulator go on from the command file `start`, if that is of the same bench.
pub fn carry_on(simulator: &mut dyn Backend, start: &Path, seed: u64) {
    let images = array::read_all(start).unwrap_or_default();
    let is_own = |image: &&array::Array| image.name() == Some(NAME) && image.number("SEED") == Some(seed as f64);
    if let Some((image, frames)) = images.iter().find(is_own).and_then(|image| Some((image, image.number("FRAMES")?))) {
        // Another instrument's drift has other terms, and is refused before anything changes.
        simulator.restore(&simulator.save().with("drift_nm", image.values()).with("frames", [frames])).ok();
    }
}
