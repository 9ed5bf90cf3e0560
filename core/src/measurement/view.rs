//! What the frames about one command say of the light in the hole, whatever the estimator believes.
//!
//! A pair's difference is z = 4 Re(E* p), so over many pixels Σ z² = 8 Σ |p|² |E|² + noise. That measures the coherent
//! light. The same sum over z − ẑ measures the field that was not foreseen.

use super::{Measurement, Pair, hole_mean, noise_of_mean};
use crate::{Complex64, Context, Frame, Layout, Purpose};

/// The share by which a probe's real light differs from the model's, rms, on a bench that digs.
const PROBE_ERROR: f64 = 0.3;
/// A probe's second-order field, which a pair takes for the star's, has up to this share of its light.
const SECOND_ORDER: f64 = 0.04;
/// A probe that is designed for the field may be correlated with it by this much, however many speckles there are.
const LEAST_CORRELATION: f64 = 0.25;
/// Bounds lie this many standard deviations of the camera's noise from what was measured.
const SIGNIFICANCE: f64 = 3.0;

/// Bounds on a mean contrast.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Bounds {
    pub least: f64,
    pub most: f64,
}

impl Bounds {
    pub const NONE: Self = Self { least: 0.0, most: f64::INFINITY };
}

impl Frame {
    /// The mean contrast of all its light, and the standard deviation of that. Saturated pixels count as full.
    pub(crate) fn light(&self, layout: &Layout) -> (f64, f64) {
        let filled = self.filled(layout);
        let noise = noise_of_mean(layout, filled.iter().copied().zip(self.variance.iter().copied()));
        let light = hole_mean(layout, filled);
        (light, noise.hypot(self.flicker * light.max(0.0)))
    }

    /// The same exposure over the pixels of another layout's hole.
    pub fn over(&self, layout: &Layout) -> crate::Result<Self> {
        let (mut frame, image) =
            (Self::new(layout, self.shot.clone(), self.readout.clone())?, self.image(&layout.camera));
        (frame.flux, frame.flicker, frame.missing) = (self.flux, self.flicker, self.missing.clone());
        frame.contrast = layout.hole.iter().map(|pixel| image[pixel.index]).collect();
        frame.variance.iter_mut().for_each(|variance| *variance /= self.flux.powi(2));
        Ok(frame)
    }

    /// Its contrasts, with each saturated pixel at the most that the camera can show.
    pub(crate) fn filled(&self, layout: &Layout) -> Vec<f64> {
        let full = self.contrast_of(self.full_counts * (1.0 - f64::EPSILON), &layout.camera) / self.flux;
        let mut filled = self.contrast.clone();
        self.saturated.iter().for_each(|&pixel| filled[pixel] = full);
        filled
    }

    /// The share of the hole's pixels that light has saturated.
    pub(crate) fn saturated_share(&self) -> f64 {
        self.saturated.len() as f64 / self.contrast.len() as f64
    }

    /// The mean contrast that the model expects of its probe alone.
    pub(crate) fn probe_light(&self, layout: &Layout) -> f64 {
        hole_mean(layout, self.probe.iter().map(Complex64::norm_sqr)).max(0.0)
    }

    /// Bounds on all its light. Saturation censors it: speckles have an exponential brightness, whose likeliest mean is
    /// that with saturated pixels as full, over the share of the others. No bound above is certain then.
    fn bounds(&self, layout: &Layout) -> Bounds {
        let ((light, noise), share) = (self.light(layout), self.saturated_share());
        let likeliest = light / (1.0 - share).max(1.0 / self.contrast.len() as f64);
        let most = light.max(0.0) + SIGNIFICANCE * (noise + likeliest - light);
        Bounds {
            least: (light + (likeliest - light) / SIGNIFICANCE - SIGNIFICANCE * noise).max(0.0),
            most: if share < 1.0 && most > 0.0 { most } else { f64::INFINITY },
        }
    }
}

/// What one band's frames show. All figures are contrasts, and NaN where the frames do not give them.
pub(crate) struct View {
    /// Each pixel's light without a probe, and its variance.
    pub image: Vec<[f64; 2]>,
    /// The mean of that, its standard deviation from the camera's noise, and that from the errors of the probes.
    pub light: f64,
    pub light_noise: f64,
    pub light_bias: f64,
    pub bounds: Bounds,
    /// The light that the probes modulated.
    pub modulated: f64,
    /// The error that the camera's noise alone would leave in a field from these frames.
    pub noise: f64,
    /// The field that the prediction missed.
    pub surprise: f64,
    /// Not a contrast, but the frames' [`Frame::flicker`].
    pub flicker: f64,
}

/// What a pair or a single frame shows at one pixel.
struct Sample {
    /// The contrast that it would have had without the probe, and its variance.
    light: [f64; 2],
    probe_light: f64,
    /// z, which only a pair has.
    modulation: f64,
    innovation: f64,
    /// The variance of those two.
    variance: f64,
    /// Their mean square for a field of unit contrast and any phase.
    sensitivity: f64,
}

impl View {
    /// That of each band, if `frames` have any in it. `probe_gain` is the probes' real light over the model's, as it
    /// was last measured.
    pub fn by_band(context: &Context<'_>, frames: &[Frame], probe_gain: f64) -> Vec<Option<Self>> {
        (0..context.layout.bands.len()).map(|band| Self::of(context, frames, band, probe_gain)).collect()
    }

    fn of(context: &Context<'_>, frames: &[Frame], band: usize, probe_gain: f64) -> Option<Self> {
        let (layout, in_band) = (context.layout, frames.iter().filter(|frame| frame.shot.band == band));
        let (unprobed, probed): (Vec<_>, Vec<_>) = in_band.partition(|frame| frame.shot.purpose == Purpose::Unprobed);
        let pairs = Pair::among(frames).into_iter().filter(|pair| pair.band() == band);
        let mut probes: Vec<Vec<Sample>> = pairs.map(|pair| of_pair(context, &pair)).collect();
        if probes.is_empty() {
            probes = probed.iter().map(|frame| of_single(context, frame)).collect();
        }
        let (count, pixels) = (probes.len() as f64, 0..layout.hole.len());
        let over_probes = |pixel: usize, figure: &dyn Fn(&Sample) -> f64| {
            probes.iter().map(|samples| figure(&samples[pixel])).sum::<f64>() / count
        };
        let mean = |figure: &dyn Fn(&Sample) -> f64| {
            let if_seen = |sample: &Sample| if sample.light[0].is_finite() { figure(sample) } else { f64::NAN };
            hole_mean(layout, pixels.clone().map(|pixel| over_probes(pixel, &if_seen)))
        };
        let (probe_light, sensitivity) = (mean(&|sample| sample.probe_light), mean(&|sample| sample.sensitivity));
        let (image, light_bias, bounds): (Vec<_>, _, _) = match unprobed.last() {
            Some(frame) => {
                let at = |pixel: usize| [frame.contrast[pixel], frame.variance[pixel]];
                (pixels.clone().map(at).collect(), 0.0, frame.bounds(layout))
            }
            None if probed.is_empty() => return None,
            None => {
                let at = |pixel| {
                    let [light, variance] = [0, 1].map(|part| over_probes(pixel, &|sample| sample.light[part]));
                    [light, variance / count]
                };
                let bounds = bounds_under_probes(layout, &probed, probe_gain);
                (pixels.clone().map(at).collect(), PROBE_ERROR * probe_light, bounds)
            }
        };
        let power = |figure: fn(&Sample) -> f64| {
            mean(&|sample| figure(sample).powi(2) - sample.variance) / sensitivity - SECOND_ORDER * probe_light
        };
        Some(Self {
            light: hole_mean(layout, image.iter().map(|[contrast, _]| *contrast)),
            light_noise: noise_of_mean(layout, image.iter().map(|&[contrast, variance]| (contrast, variance))),
            light_bias,
            bounds,
            image,
            modulated: power(|sample| sample.modulation),
            // Each measures one of the field's two quadratures.
            noise: 2.0 * mean(&|sample| sample.variance) / sensitivity / count,
            surprise: power(|sample| sample.innovation),
            flicker: unprobed.iter().chain(&probed).map(|frame| frame.flicker).fold(0.0, f64::max),
        })
    }
}

/// The mean of probed frames is |E|² + b + ⟨|p|²⟩ + 2 Re(E* ⟨p⟩). The last term is zero for pairs. For a single frame it
/// is 2 |E| |⟨p⟩| times the two fields' correlation, which by chance has an rms of 1 / √(2N) over N speckles.
fn bounds_under_probes(layout: &Layout, frames: &[&Frame], probe_gain: f64) -> Bounds {
    let (count, bounds) = (frames.len() as f64, frames.iter().map(|frame| frame.bounds(layout)));
    let (least, most) =
        bounds.fold((0.0, 0.0), |(least, most), own| (least + own.least / count, most + own.most / count));
    let probe = frames.iter().map(|frame| frame.probe_light(layout)).sum::<f64>() / count;
    let mean_probe = |pixel: usize| frames.iter().map(|frame| frame.probe[pixel]).sum::<Complex64>() / count;
    let correlation = (SIGNIFICANCE / (2.0 * layout.hole_speckles()).sqrt()).clamp(LEAST_CORRELATION, 1.0);
    let mean_light = hole_mean(layout, (0..layout.hole.len()).map(|pixel| mean_probe(pixel).norm_sqr()));
    let cross = 2.0 * correlation * (least * mean_light).sqrt();
    // An estimator that learns the mirrors takes the gain towards 1.
    let tolerance = 1.0 + 2.0 * PROBE_ERROR;
    let (faintest, brightest) = (probe * probe_gain.min(1.0) / tolerance, probe * probe_gain.max(1.0) * tolerance);
    Bounds { least: (least - brightest - cross).max(0.0), most: (most - faintest + cross).max(most * PROBE_ERROR) }
}

/// The predicted field at a pixel, or NaN if there is none.
fn predicted(context: &Context<'_>, band: usize, pixel: usize) -> Complex64 {
    let sample = context.layout.band_range(band).start + pixel;
    context.prediction.map_or(f64::NAN.into(), |estimate| estimate.field[sample])
}

fn of_pair(context: &Context<'_>, pair: &Pair<'_>) -> Vec<Sample> {
    let sample = |(pixel, Measurement { probe, measured, variance, light, .. }): (usize, Measurement)| Sample {
        light: [light - probe.norm_sqr(), variance / 4.0],
        probe_light: probe.norm_sqr(),
        modulation: measured,
        innovation: measured - 4.0 * (predicted(context, pair.band(), pixel).conj() * probe).re,
        variance: variance + 2.0 * (pair.minus.flicker * light).powi(2),
        sensitivity: 8.0 * probe.norm_sqr(),
    };
    pair.measurements_with(&pair.plus.probe, &pair.minus.probe).into_iter().enumerate().map(sample).collect()
}

fn of_single(context: &Context<'_>, frame: &Frame) -> Vec<Sample> {
    let band = frame.shot.band;
    let incoherent = context.prediction.and_then(|estimate| estimate.incoherent.as_ref());
    let sample = |(pixel, probe): (usize, &Complex64)| {
        let (field, variance) = (predicted(context, band, pixel), frame.variance[pixel]);
        let sample = context.layout.band_range(band).start + pixel;
        let other = incoherent.map_or(0.0, |light| light.contrast[sample])
            + context.prediction.map_or(0.0, |estimate| estimate.rest_of_mixture(sample));
        let probed = (field + probe).norm_sqr();
        Sample {
            light: [frame.contrast[pixel] - probed + field.norm_sqr(), variance],
            probe_light: probe.norm_sqr(),
            modulation: f64::NAN,
            innovation: frame.contrast[pixel] - probed - other,
            variance,
            sensitivity: 2.0 * probed,
        }
    };
    frame.probe.iter().enumerate().map(sample).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Command, Readout, Shot, contract::Toy};

    #[test]
    fn a_small_holes_light_lies_within_the_bounds_of_a_frame_whose_probe_is_correlated_with_it() {
        // The toy's 11 speckles give a correlation of 0.21 rms.
        let (layout, star) = (Toy::layout(1), Complex64::from(1e-3));
        let shot = Shot::new(0, Purpose::Unprobed, Command::flat(layout.actuators()).into(), 1.0);
        let mut frame = Frame::new(&layout, shot, Readout::new(vec![0.0; layout.camera.pixels()])).unwrap();
        for correlation in [-0.6_f64, 0.0, 0.6] {
            let probe = star * Complex64::cis(correlation.acos());
            frame.probe.fill(probe);
            frame.contrast.fill((star + probe).norm_sqr());
            let Bounds { least, most } = bounds_under_probes(&layout, &[&frame], 1.0);
            assert!((least..most).contains(&star.norm_sqr()), "{correlation}: {least} to {most}");
        }
    }
}
