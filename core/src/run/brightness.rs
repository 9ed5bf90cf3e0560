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
/// Bounds lie this many standard deviations of the noise beyond what was measured.
const SIGNIFICANCE: f64 = 3.0;
/// A shape this small is the rounding of a difference, and not worth a pass through the Jacobian.
const NO_SHAPE_NM: f64 = 1e-12;

/// Bounds on a mean contrast.
#[derive(Clone, Copy, Debug)]
pub(super) struct Brightness {
    pub least: f64,
    pub most: f64,
}

impl Brightness {
    const UNKNOWN: Self = Self { least: 0.0, most: f64::INFINITY };

    /// The bounds from frames taken about `context.command`, averaged over the bands they are in.
    pub fn of(context: &Context<'_>, frames: &[Frame]) -> Self {
        let pairs = Pair::among(frames);
        let (mut least, mut most, mut weight) = (0.0, 0.0, 0.0);
        for (number, band) in context.layout.bands.iter().enumerate() {
            let of_frames = |purpose: Purpose| {
                let chosen =
                    frames.iter().filter(move |frame| frame.shot.band == number && frame.shot.purpose == purpose);
                chosen.map(|frame| Self::of_frame(context, frame))
            };
            let mut bounds = of_frames(Purpose::Unprobed).fold(Self::UNKNOWN, Self::and);
            if bounds.most.is_infinite() {
                let paired = pairs.iter().filter(|pair| pair.band() == number).map(|pair| Self::of_pair(context, pair));
                bounds = of_frames(Purpose::Single).chain(paired).fold(bounds, Self::and);
            }
            if bounds.least > 0.0 || bounds.most.is_finite() {
                // Where they contradict each other, the probes are not what the model says.
                least += band.weight * bounds.least.min(bounds.most);
                most += band.weight * bounds.most;
                weight += band.weight;
            }
        }
        if weight > 0.0 { Self { least: least / weight, most: most / weight } } else { Self::UNKNOWN }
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

    /// All the light in a frame. A saturated pixel is missing to an estimator, but here it is
    /// proof of brightness.
    fn of_light(layout: &Layout, frame: &Frame) -> Self {
        let camera = &layout.camera;
        let full = camera.contrast(camera.saturation_counts.next_down(), frame.shot.exposure_s);
        let is_full = |index: usize| (camera.saturation_counts..f64::INFINITY).contains(&frame.readout.counts[index]);
        let is_saturated = super::exposure::is_saturated(layout, frame);
        let pixels = layout.hole.iter().zip(&frame.contrast);
        let mean = hole_mean(
            layout,
            pixels.map(|(pixel, &contrast)| if is_saturated && is_full(pixel.index) { full } else { contrast }),
        );
        let doubt = SIGNIFICANCE * noise_of_mean(std::slice::from_ref(frame));
        let most = if is_saturated || mean.is_nan() { f64::INFINITY } else { mean.max(0.0) + doubt };
        Self { least: (mean - doubt).max(0.0), most }
    }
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
fn hole_mean(layout: &Layout, values: impl Iterator<Item = f64>) -> f64 {
    let known = layout.hole.iter().zip(values).filter(|(_, value)| value.is_finite());
    let (sum, total) =
        known.fold((0.0, 0.0), |(sum, total), (pixel, value)| (sum + pixel.weight * value, total + pixel.weight));
    sum / total
}
