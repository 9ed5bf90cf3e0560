//! How long each frame is.

use crate::{Error, Frame, Layout, Result};

/// The bright pixels are to reach no more than this share of saturation.
const FULLEST: f64 = 0.5;
/// The share of the hole that is brighter than its "bright pixels". A few hot ones do not count.
const BRIGHTER_SHARE: f64 = 0.02;
/// Saturated pixels are taken to be this many times over.
const OVER_SATURATION: f64 = 8.0;

crate::choices! {
    /// How long each frame is.
    pub enum Exposure {
        /// Always the camera's `exposure_s`.
        Fixed,
        /// Longer as the hole gets darker, and never so long that it saturates.
        Automatic(AutomaticExposure),
    }
}

crate::settings! {
    /// An exposure that follows the contrast. The first frame has the camera's `exposure_s`, and is
    /// taken again, shorter, if it saturates.
    pub struct AutomaticExposure {
        /// The mean counts to aim for in the dark hole, the probe's light included.
        pub target_counts: f64 = 2000.0 => 1.0..=1e12,
        /// The shortest exposure. By default, a thousandth of the camera's `exposure_s`.
        pub shortest_s: Option<f64> = None => 1e-9..=1e6,
        /// The longest exposure. By default, a hundred times the camera's `exposure_s`.
        pub longest_s: Option<f64> = None => 1e-9..=1e6,
    }
}

impl AutomaticExposure {
    /// `exposure_s`, held within the limits. A limit that is given outranks one that is not.
    fn limited(&self, exposure_s: f64, layout: &Layout) -> f64 {
        let usual_s = layout.camera.exposure_s;
        let longest_s = self.longest_s.unwrap_or((100.0 * usual_s).max(self.shortest_s.unwrap_or(0.0)));
        exposure_s.max(self.shortest_s.unwrap_or(usual_s / 1000.0)).min(longest_s)
    }
}

impl Exposure {
    pub(super) fn check(&self) -> Result<()> {
        match self {
            Self::Automatic(AutomaticExposure { shortest_s: Some(shortest), longest_s: Some(longest), .. })
                if shortest > longest =>
            {
                Err(Error::input(format!("{shortest} s is more than `longest_s`"))
                    .within("shortest_s")
                    .advise("swap them"))
            }
            _ => Ok(()),
        }
    }

    /// The length of a frame before anything is known.
    pub(super) fn first_s(&self, layout: &Layout) -> f64 {
        match self {
            Self::Fixed => layout.camera.exposure_s,
            Self::Automatic(automatic) => automatic.limited(layout.camera.exposure_s, layout),
        }
    }

    /// A shorter exposure for another try, if the first frame saturated.
    pub(super) fn retake_s(&self, layout: &Layout, frame: &Frame) -> Option<f64> {
        let Self::Automatic(automatic) = self else { return None };
        let shorter_s = automatic.limited(frame.shot.exposure_s / OVER_SATURATION, layout);
        (is_saturated(layout, frame) && shorter_s < frame.shot.exposure_s).then_some(shorter_s)
    }

    /// The length of a frame whose mean contrast is expected to be `contrast`, and whose bright
    /// pixels `glare` times that.
    pub(crate) fn length_s(&self, layout: &Layout, contrast: impl FnOnce() -> f64, glare: f64) -> f64 {
        let camera = &layout.camera;
        let Self::Automatic(automatic) = self else { return camera.exposure_s };
        let rate = contrast() * camera.peak_counts_per_s;
        let unsaturated_s = FULLEST * camera.saturation_counts / (glare * rate + camera.dark_counts_per_s);
        automatic.limited((automatic.target_counts / rate).min(unsaturated_s), layout)
    }
}

/// The contrast of a frame's bright pixels, or a guess above it if they are saturated.
pub(super) fn bright_contrast(layout: &Layout, frame: &Frame) -> f64 {
    let camera = &layout.camera;
    let counts = if is_saturated(layout, frame) {
        OVER_SATURATION * camera.saturation_counts
    } else {
        camera.electrons(bright_counts(layout, frame))
    };
    (counts / frame.shot.exposure_s - camera.dark_counts_per_s) / camera.peak_counts_per_s
}

/// Whether more than a few of the dark hole's pixels are saturated.
pub(super) fn is_saturated(layout: &Layout, frame: &Frame) -> bool {
    layout.camera.saturation_counts.is_finite() && bright_counts(layout, frame) >= layout.camera.saturation_counts
}

fn bright_counts(layout: &Layout, frame: &Frame) -> f64 {
    let counts = layout.hole.iter().map(|pixel| frame.readout.counts[pixel.index]);
    let mut counts: Vec<f64> = counts.filter(|counts| counts.is_finite()).collect();
    let brighter = (BRIGHTER_SHARE * counts.len() as f64) as usize;
    if counts.is_empty() { 0.0 } else { *counts.select_nth_unstable_by(brighter, |a, b| b.total_cmp(a)).1 }
}
