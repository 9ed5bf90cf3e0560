//! What frames alone prove about the contrast at the control command.
//!
//! A diverging estimator cannot be asked whether it is diverging, and there may be no unprobed
//! frames. So this bounds the contrast from whatever frames there are, with only a rough trust in
//! the model of the probes.

use crate::{Command, Context, Frame, Layout, Pair, Purpose, Shot};

/// A probe may be this many times brighter or fainter than the model says.
const PROBE_DOUBT: f64 = 3.0;
/// A probe's second-order field, which a pair takes for the star's, is below this share of its own.
const SECOND_ORDER_SHARE: f64 = 0.05;
/// A hole is not evenly bright, so the light that saturation hides is known only to this factor.
const EXCESS_DOUBT: f64 = 3.0;
/// Bounds lie this many standard deviations of the noise beyond what was measured.
pub(super) const SIGNIFICANCE: f64 = 3.0;
/// A shape this small is the rounding of a difference, and not worth a pass through the Jacobian.
const NO_SHAPE_NM: f64 = 1e-12;

/// Bounds on a mean contrast.
#[derive(Clone, Copy, Debug)]
pub(super) struct Brightness {
    pub least: f64,
    pub most: f64,
}

impl Brightness {
    pub const UNKNOWN: Self = Self { least: 0.0, most: f64::INFINITY };

    /// The bounds in each band from frames taken about `context.command`.
    pub fn by_band(context: &Context<'_>, frames: &[Frame]) -> Vec<Self> {
        let pairs = Pair::among(frames);
        let of_band = |band: usize| {
            let of_frames = |purpose: Purpose| {
                let chosen =
                    frames.iter().filter(move |frame| frame.shot.band == band && frame.shot.purpose == purpose);
                chosen.map(|frame| Self::of_frame(context, frame))
            };
            let mut bounds = of_frames(Purpose::Unprobed).fold(Self::UNKNOWN, Self::and);
            if bounds.most.is_infinite() {
                let paired = pairs.iter().filter(|pair| pair.band() == band).map(|pair| Self::of_pair(context, pair));
                bounds = of_frames(Purpose::Single).chain(paired).fold(bounds, Self::and);
            }
            // Where they contradict each other, the probes are not what the model says.
            Self { least: bounds.least.min(bounds.most), ..bounds }
        };
        (0..context.layout.bands.len()).map(of_band).collect()
    }

    /// The bounds on the mean over all bands.
    pub fn mean(layout: &Layout, bands: &[Self]) -> Self {
        let total: f64 = layout.bands.iter().map(|band| band.weight).sum();
        let counted = || layout.bands.iter().zip(bands).filter(|(band, _)| band.weight > 0.0);
        let mean = |bound: fn(&Self) -> f64| counted().map(|(band, own)| band.weight * bound(own)).sum::<f64>() / total;
        Self { least: mean(|own| own.least), most: mean(|own| own.most) }
    }

    pub fn is_known(&self) -> bool {
        self.least > 0.0 || self.most.is_finite()
    }

    /// Both bounds at once. One that is NaN, for want of pixels, gives way.
    fn and(self, other: Self) -> Self {
        Self { least: self.least.max(other.least), most: self.most.min(other.most) }
    }

    /// |E + p| lies within |p| of |E|.
    fn of_frame(context: &Context<'_>, frame: &Frame) -> Self {
        let (total, probe) = (Self::of_light(context.layout, frame), probe_contrast(context, &frame.shot));
        let doubt = (PROBE_DOUBT * probe).sqrt();
        Self { least: (total.least.sqrt() - doubt).max(0.0).powi(2), most: (total.most.sqrt() + doubt).powi(2) }
    }

    /// (I₊ + I₋)/2 = |E|² + |p|², and (I₊ − I₋)² ≤ 8 |E|² (I₊ + I₋) whatever p is.
    fn of_pair(context: &Context<'_>, pair: &Pair<'_>) -> Self {
        let layout = context.layout;
        let (plus, minus) = (Self::of_light(layout, pair.plus), Self::of_light(layout, pair.minus));
        let total = Self { least: (plus.least + minus.least) / 2.0, most: (plus.most + minus.most) / 2.0 };
        let half_difference = &(&*pair.plus.shot.command - &pair.minus.shot.command) * 0.5;
        let middle = &(&*pair.plus.shot.command - &half_difference) - context.command;
        let [probe, lopsidedness] = [half_difference, middle].map(|shape| shape_contrast(context, &shape, pair.band()));

        let variance = |pixel: usize| pair.plus.variance[pixel] + pair.minus.variance[pixel];
        let excess = |pixel: usize| {
            (pair.plus.contrast[pixel] - pair.minus.contrast[pixel]).powi(2) - SIGNIFICANCE * variance(pixel)
        };
        let modulated = hole_mean(layout, (0..layout.hole.len()).map(excess)) / (16.0 * total.most);
        let least = (total.least - PROBE_DOUBT * probe).max(modulated).max(0.0);
        let most = (total.most - probe / PROBE_DOUBT).max(total.most * (1.0 - 2.0 / PROBE_DOUBT));

        // The limits can move the middle of a pair away from the control command.
        let doubt = (PROBE_DOUBT * lopsidedness).sqrt();
        Self {
            least: (least.sqrt() - doubt - SECOND_ORDER_SHARE * probe.sqrt()).max(0.0).powi(2),
            most: (most.sqrt() + doubt).powi(2),
        }
    }

    /// All the light in a frame.
    fn of_light(layout: &Layout, frame: &Frame) -> Self {
        let (contrast, is_saturated) = with_saturated_pixels(layout, frame);
        let mean = hole_mean(layout, contrast.iter().copied());
        let doubt = SIGNIFICANCE * noise_of_mean(std::slice::from_ref(frame));
        let hidden =
            if is_saturated { Self::of_excess(layout, frame, &contrast) } else { Self { least: 0.0, most: 0.0 } };
        let most = if mean.is_nan() { f64::INFINITY } else { mean.max(0.0) + doubt + hidden.most };
        Self { least: (mean - doubt + hidden.least).max(0.0), most }
    }

    /// The mean light beyond saturation. Speckles have an exponential brightness, so a saturated pixel exceeds its full
    /// value by their mean; and that is their sum, with such pixels as full, over the number of the others.
    fn of_excess(layout: &Layout, frame: &Frame, filled: &[f64]) -> Self {
        let is_full = |(filled, raw): (&f64, &f64)| if filled.is_finite() { f64::from(raw.is_nan()) } else { f64::NAN };
        let share = hole_mean(layout, filled.iter().zip(&frame.contrast).map(is_full));
        let (mean, full) = (hole_mean(layout, filled.iter().copied()), filled.iter().copied().fold(0.0, f64::max));
        Self {
            least: share * mean / (1.0 - share).max(1.0 / filled.len() as f64) / EXCESS_DOUBT,
            most: share * (mean / (1.0 - share)).max(full) * EXCESS_DOUBT,
        }
    }
}

/// A frame's contrasts, and whether light saturated any. Such a pixel is missing to an estimator, but
/// here it is proof of brightness, and counts as full.
pub(super) fn with_saturated_pixels(layout: &Layout, frame: &Frame) -> (Vec<f64>, bool) {
    let camera = &layout.camera;
    let full = camera.contrast(camera.saturation_counts.next_down(), frame.shot.exposure_s);
    let (mut contrast, mut is_saturated) = (frame.contrast.clone(), false);
    for (contrast, pixel) in contrast.iter_mut().zip(&layout.hole) {
        if super::pixels::is_saturated_by_light(camera, &frame.readout.counts, pixel.index) {
            (*contrast, is_saturated) = (full, true);
        }
    }
    (contrast, is_saturated)
}

/// The mean contrast that the model expects of a shot's probe alone.
pub(super) fn probe_contrast(context: &Context<'_>, shot: &Shot) -> f64 {
    shape_contrast(context, &(&*shot.command - context.command), shot.band)
}

fn shape_contrast(context: &Context<'_>, shape: &Command, band: usize) -> f64 {
    if shape.peak_nm() <= NO_SHAPE_NM {
        return 0.0;
    }
    let field = context.jacobian.apply_in_band(shape, band);
    hole_mean(context.layout, field.iter().map(|sample| sample.norm_sqr()))
}

/// The standard deviation of the mean contrast of these frames.
pub(super) fn noise_of_mean(frames: &[Frame]) -> f64 {
    let pixels = frames.iter().flat_map(|frame| frame.contrast.iter().zip(&frame.variance));
    let known = pixels.filter(|(contrast, _)| contrast.is_finite());
    let (sum, count) = known.fold((0.0, 0.0_f64), |(sum, count), (_, variance)| (sum + variance, count + 1.0));
    sum.sqrt() / count.max(1.0)
}

/// The weighted mean over one band's pixels, leaving out those that are not finite.
pub(super) fn hole_mean(layout: &Layout, values: impl Iterator<Item = f64>) -> f64 {
    let known = layout.hole.iter().zip(values).filter(|(_, value)| value.is_finite());
    let (sum, total) =
        known.fold((0.0, 0.0), |(sum, total), (pixel, value)| (sum + pixel.weight * value, total + pixel.weight));
    sum / total
}
