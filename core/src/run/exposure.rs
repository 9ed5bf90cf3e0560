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
    /// An exposure that follows the contrast. The first frame has the camera's `exposure_s`. One that
    /// saturates is taken again, shorter.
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
}

/// The rule for a frame's length, and what frames have shown of the room that it must leave.
#[derive(Clone)]
pub(crate) struct Metering {
    pub(super) rule: Exposure,
    /// The contrast of the last frames' bright pixels, over the mean that was expected of them.
    pub(super) glare: f64,
    /// The counts at which frames have saturated.
    pub(super) full_counts: f64,
}

impl Metering {
    pub const FIXED: Self = Self { rule: Exposure::Fixed, glare: 1.0, full_counts: f64::INFINITY };

    /// The length of a frame before anything is known.
    pub(super) fn first_s(&self, layout: &Layout) -> f64 {
        match &self.rule {
            Exposure::Fixed => layout.camera.exposure_s,
            Exposure::Automatic(automatic) => automatic.limited(layout.camera.exposure_s, layout),
        }
    }

    /// A shorter exposure for another try, if the frame saturated.
    pub(super) fn retake_s(&self, layout: &Layout, frame: &Frame) -> Option<f64> {
        self.shorter_s(layout, frame).filter(|_| is_saturated(frame))
    }

    /// A much shorter exposure than the frame's, if the rule allows one.
    pub(super) fn shorter_s(&self, layout: &Layout, frame: &Frame) -> Option<f64> {
        let Exposure::Automatic(automatic) = &self.rule else { return None };
        let shorter_s = automatic.limited(frame.shot.exposure_s / OVER_SATURATION, layout);
        (shorter_s < frame.shot.exposure_s).then_some(shorter_s)
    }

    /// The length of a frame whose mean contrast is expected to be `contrast`.
    pub fn length_s(&self, layout: &Layout, contrast: impl FnOnce() -> f64) -> f64 {
        let camera = &layout.camera;
        let Exposure::Automatic(automatic) = &self.rule else { return camera.exposure_s };
        let (rate, full_counts) =
            (contrast() * camera.peak_counts_per_s, self.full_counts.min(camera.saturation_counts));
        let unsaturated_s = FULLEST * full_counts / (self.glare * rate + camera.dark_counts_per_s);
        automatic.limited((automatic.target_counts / rate).min(unsaturated_s), layout)
    }

    /// Learns where the camera saturates, if `frame` shows that.
    pub(super) fn note_saturation(&mut self, frame: &Frame) {
        if is_saturated(frame) && frame.full_counts > 1.0 {
            self.full_counts = frame.full_counts / frame.readout.reads;
        }
    }

    /// Learns the glare from frames, each of which was `expected` to have some mean contrast.
    pub(super) fn note_glare(&mut self, layout: &Layout, frames: &[Frame], expected: impl Fn(&Frame) -> f64) {
        let glares = frames.iter().map(|frame| bright_contrast(layout, frame) / expected(frame));
        let glare = glares.filter(|glare| !glare.is_nan()).reduce(f64::max);
        self.glare = glare.map_or(self.glare, |glare| glare.clamp(1.0, f64::MAX));
    }
}

/// The contrast of a frame's bright pixels, or a guess above it if they are saturated.
fn bright_contrast(layout: &Layout, frame: &Frame) -> f64 {
    let mut contrasts: Vec<f64> = frame.filled(layout).into_iter().filter(|contrast| contrast.is_finite()).collect();
    let brighter = (BRIGHTER_SHARE * contrasts.len() as f64) as usize;
    let bright =
        if contrasts.is_empty() { 0.0 } else { *contrasts.select_nth_unstable_by(brighter, |a, b| b.total_cmp(a)).1 };
    if is_saturated(frame) { OVER_SATURATION * bright } else { bright }
}

/// Whether more than a few of the dark hole's pixels are saturated.
pub(super) fn is_saturated(frame: &Frame) -> bool {
    frame.saturated_share() > BRIGHTER_SHARE
}
