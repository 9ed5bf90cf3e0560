//! What a recipe needs, and gets, when its backend is a real bench.

use darkhole_backends::Electrons;
use darkhole_core::{Backend, Command, Emccd, Error, Layout, Readout, Result, Shot, Target};

use super::{Parts, Recipe};

impl Recipe {
    pub(crate) fn electrons(&self, layout: &Layout) -> Result<Electrons> {
        Electrons::new(layout, self.instrument().camera.calibration.as_ref())
            .map_err(|error| error.within("instrument.camera.calibration"))
    }

    /// Every contrast and every uncertainty rests on these two figures, so a real bench has no default for them.
    pub(super) fn require_measured_camera(&self) -> Result<()> {
        let camera = &self.instrument().camera;
        let has_no_read_noise = matches!(camera.emccd, Some(Emccd::PhotonCounting(_)));
        let peak = (
            "`peak_counts_per_s`",
            "the peak rate is the electrons in the star's brightest pixel, with the focal mask out and the dark \
             subtracted, over the exposure",
        );
        let noise = (
            "`read_noise_counts`",
            "the read noise is the rms difference of two shortest frames without light, in electrons, over √2",
        );
        let missing = [
            camera.peak_counts_per_s.is_none().then_some(peak),
            (camera.read_noise_counts.is_none() && !has_no_read_noise).then_some(noise),
        ];
        let (names, ways): (Vec<_>, Vec<_>) = missing.into_iter().flatten().unzip();
        if names.is_empty() {
            return Ok(());
        }
        let error = Error::input(format!("a real bench has no default for {}", names.join(" or "))).advise(format!(
            "`darkhole calibrate` measures the camera and writes the instrument; by hand, {}",
            ways.join(", and ")
        ));
        Err(self.point_at(error.within("instrument.camera")))
    }

    /// Its parts, for analysing a finished run. A real backend is neither built nor checked.
    pub(crate) fn parts_without_bench(&self) -> Result<Parts> {
        self.parts_with(None, (!self.is_simulated()).then(|| Box::new(Unplugged) as _))
    }
}

/// Fills the place of a backend that is never opened.
pub(crate) struct Unplugged;

impl Backend for Unplugged {
    /// A program that takes the frames reads the star and the roll from each shot.
    fn check_target(&self, _: &Target) -> Result<()> {
        Ok(())
    }

    fn set_mirrors(&mut self, _: &Command) -> Result<()> {
        Err(Error::device("there is no bench"))
    }

    fn expose(&mut self, _: &Shot) -> Result<Readout> {
        Err(Error::device("there is no bench"))
    }
}
