//! The ways in which frames show that a bench is not what its recipe says.

use std::fmt;

use crate::{Error, ErrorKind};

/// Why frames cannot be believed, or why steps did not do what they should.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The star is missing from the frames, or far fainter than usual.
    NoLight,
    /// The camera repeats a frame, or gives the one before.
    StaleFrames,
    /// The probes change nothing.
    NoResponse,
    /// The hole's light is beyond the camera's range.
    Saturation,
    /// Pixels lie below zero, by the same amount in each frame.
    DarkLevel,
    /// Pixels scatter far more than the stated noise.
    Noise,
    /// The mirrors act, but not as the model says.
    Model,
}

impl Fault {
    /// Its name in `summary.json`.
    pub fn name(self) -> &'static str {
        self.words()[0]
    }

    /// The fault that ended a run with this error, if one did.
    pub fn of(error: &Error) -> Option<Self> {
        std::error::Error::source(error)?.downcast_ref().copied()
    }

    /// The error that ends a run for it.
    pub(crate) fn error(self) -> Error {
        let [_, what, advice] = self.words();
        Error::new(ErrorKind::Device, what).advise(advice).caused_by(self)
    }

    /// Its name, what was seen, and what to try.
    fn words(self) -> [&'static str; 3] {
        match self {
            Self::NoLight => [
                "no_light",
                "the star's light is missing from the frames, or far fainter than it should be",
                "check the source, the shutter and the filters; if nothing has changed, check \
                 `camera.peak_counts_per_s` and the mirrors' gain and orientation",
            ],
            Self::StaleFrames => [
                "stale_frames",
                "the camera repeats its frames, or gives the frame before the one that was asked for",
                "restart the camera, and have the bench discard frames that began before the mirrors had settled",
            ],
            Self::NoResponse => [
                "no_response",
                "the frames do not change when the mirrors are probed",
                "check the mirrors' power and driver, and that the probes' actuators are in the beam",
            ],
            Self::Saturation => [
                "saturation",
                "light in the dark hole saturates the camera, so its contrast cannot be measured",
                "use `exposure: Automatic()`, shorten `camera.exposure_s`, or dim the source",
            ],
            Self::DarkLevel => [
                "dark_level",
                "the dark hole reads below zero, so too much dark is being subtracted",
                "take a new dark frame, and check `camera.dark_counts_per_s`",
            ],
            Self::Noise => [
                "noise",
                "the frames are far noisier than `camera.read_noise_counts` says",
                "check the camera's mode, or give the standard deviation of a dark frame's pixels there",
            ],
            Self::Model => [
                "model",
                "the probes are far brighter than the model says",
                "check `camera.peak_counts_per_s` and the mirrors' gain",
            ],
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.words()[1])
    }
}

impl std::error::Error for Fault {}
