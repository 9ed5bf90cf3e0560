//! The source's flux in one band, from the light outside the hole.
//!
//! The mirrors change that light too, but speckle by speckle, whereas the source scales all of it alike. So the median
//! ratio of a frame to an earlier one is a change of flux only where it exceeds the scatter of the ratios. Steps that undo
//! earlier stroke can dim all of it alike too, so it must also exceed what the steps since could have done.

use serde::{Deserialize, Serialize};

use super::ALARM;
use super::flicker::Flicker;
use crate::statistics::{median, scatter};
use crate::{Command, Frame, Layout, MirrorLayout, Purpose};

/// A source is followed down to this share of its usual flux. Below that it has failed.
const FAINTEST_FLUX: f64 = 0.25;
/// A step moves the light outside the hole more than it removes it, so a greater dimming than this is the source's.
const GREATEST_DIMMING: f64 = 20.0;
/// Smaller changes are left alone, since following a flicker would add up its errors.
pub(super) const LEAST_CHANGE: f64 = 0.1;
/// A flicker of this rms often passes for such a change.
pub(crate) const STRONG_FLICKER: f64 = LEAST_CHANGE / 2.0;
/// A reference is renewed once the mirrors have scattered the ratios enough to hide such a change.
const RENEWAL_SCATTER: f64 = LEAST_CHANGE / 2.0;
/// The ratios of independent speckles have a scatter of 2(√2 − 1) / 0.6745 = 1.2. Beyond a third of that they say nothing.
const GREATEST_SCATTER: f64 = 0.4;
/// The most that steps are taken to scale all the light outside by, between renewals.
const GREATEST_SCALING: f64 = 2.0;
/// The pixels that are compared stand this many standard deviations above the dark.
const ILLUMINATED: f64 = 10.0;
/// There must be this many speckles of them, and more pixels than this add nothing.
const FEWEST_SPECKLES: f64 = 8.0;
const MOST_PIXELS: usize = 4096;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Source {
    /// The illuminated pixels that no step aims at. Empty until a frame shows enough of them.
    pixels: Vec<usize>,
    /// Their contrasts in the reference frame, at its flux, and that frame's exposure and control command.
    reference: Vec<f64>,
    reference_flux: f64,
    reference_s: f64,
    reference_command: Command,
    /// That of the last frame, over the usual.
    pub flux: f64,
    /// Their first median contrast, and the lowest that it has been, at the usual flux.
    first: f64,
    faintest: f64,
    /// The last frame's contrasts and exposure.
    #[serde(default)]
    last: (Vec<f64>, f64),
    #[serde(default)]
    pub flicker: Flicker,
}

impl Source {
    pub fn new(layout: &Layout) -> Self {
        Self {
            pixels: Vec::new(),
            reference: Vec::new(),
            reference_flux: 1.0,
            reference_s: 1.0,
            reference_command: Command::flat(layout.actuators()),
            flux: 1.0,
            first: 0.0,
            faintest: f64::INFINITY,
            last: (Vec::new(), 1.0),
            flicker: Flicker::default(),
        }
    }

    pub fn is_followed(&self) -> bool {
        !self.pixels.is_empty()
    }

    /// What is known after `frame`, which is about `command`; or `None` if the source has failed.
    pub fn after(&self, frame: &Frame, command: &Command, layout: &Layout) -> Option<Self> {
        let (mut next, camera, exposure_s) = (self.clone(), &layout.camera, frame.shot.exposure_s);
        if next.pixels.is_empty() {
            next.pixels = illuminated_outside_the_hole(frame, layout);
        }
        let contrast = |&pixel: &usize| match frame.readout.counts[pixel] {
            counts if counts < frame.full_counts => frame.contrast_of(counts, camera),
            _ => f64::NAN,
        };
        let contrasts: Vec<f64> = next.pixels.iter().map(contrast).collect();
        let is_whole = 2 * contrasts.iter().filter(|contrast| contrast.is_finite()).count() > contrasts.len();
        let (level, dark_noise) = (median(contrasts.iter().copied()), frame.variance_of(0.0, camera).sqrt());
        let level_noise = dark_noise / speckles(contrasts.len(), layout).sqrt();
        // Bold steps may have brightened it since it was faintest, which would hide a failure.
        let before = median(self.last.0.iter().copied()).max(self.faintest).min(GREATEST_SCALING * self.faintest);
        if is_whole && before.is_finite() && level + ALARM * level_noise < before / GREATEST_DIMMING {
            return None;
        }

        let since_last = compare(&contrasts, frame, (&self.last.0, self.last.1), layout);
        // The two frames of a pair have the same probe's light.
        let by_mirrors = |speckle: f64| if matches!(frame.shot.purpose, Purpose::Minus(_)) { 0.0 } else { speckle };
        let change = since_last.map(|(ratio, noise, speckle)| [ratio.ln(), by_mirrors(speckle) + 2.0 * noise]);
        next.flicker.note(change, self.flux);
        next.last = (contrasts.clone(), exposure_s);
        let comparison = compare(&contrasts, frame, (&self.reference, self.reference_s), layout)
            .map(|(ratio, noise, speckle)| (self.reference_flux * ratio, noise, speckle));
        let by_steps = self.scaling_by_steps(command, level / self.flux, layout);
        let is_stale = comparison.is_none_or(|(_, _, speckle)| speckle > RENEWAL_SCATTER || by_steps > LEAST_CHANGE);
        next.flux = if is_stale { self.flux } else { self.reference_flux };
        if let Some((flux, noise, speckle)) = comparison
            && speckle < GREATEST_SCATTER
            && (flux / next.flux).ln().abs() > LEAST_CHANGE.max(speckle + ALARM * noise + by_steps)
        {
            next.flux = flux;
        }
        // Such a flicker would be followed, and each renewal would add its error to the last.
        if next.flicker.rms() > STRONG_FLICKER {
            next.flux = next.flicker.settle();
        }
        if is_whole && level > ILLUMINATED * level_noise {
            // Without a floor it would follow a source that fades too slowly for the ratios to show.
            next.first = if next.faintest.is_finite() { next.first } else { level / next.flux };
            next.faintest = next.faintest.min(level / next.flux).max(next.first / GREATEST_DIMMING);
        }
        if is_stale {
            (next.reference, next.reference_flux, next.reference_s) = (contrasts, next.flux, exposure_s);
            next.reference_command.clone_from(command);
        }
        (next.flux >= FAINTEST_FLUX).then_some(next)
    }

    /// The logarithm of the most that the move since the reference can have scaled light of this `level` by. A phase φ on
    /// an actuator of area a, over the pupil's, adds a field of a φ, and a field δ changes the light by 2 |δ| |E| at most.
    fn scaling_by_steps(&self, command: &Command, level: f64, layout: &Layout) -> f64 {
        let moved = command - &self.reference_command;
        let power = |(number, mirror): (usize, &MirrorLayout)| {
            let field_per_nm = 16.0 * mirror.pitch().powi(2) / layout.wavelength_nm;
            moved[layout.mirror_range(number)].iter().map(|nm| (field_per_nm * nm).powi(2)).sum::<f64>()
        };
        let power: f64 = layout.mirrors.iter().enumerate().map(power).sum();
        (2.0 * (power / level).sqrt()).min(GREATEST_SCALING.ln())
    }

    pub fn fits(&self, layout: &Layout) -> bool {
        self.pixels.iter().all(|&pixel| pixel < layout.camera.pixels())
            && (self.reference.len(), self.reference_command.len()) == (self.pixels.len(), layout.actuators())
    }
}

/// The light of a `frame`'s `contrasts` over that of a reference with its exposure, its relative noise, and the relative scatter that the
/// speckles' own changes have left in the ratios.
fn compare(
    contrasts: &[f64],
    frame: &Frame,
    (reference, reference_s): (&[f64], f64),
    layout: &Layout,
) -> Option<(f64, f64, f64)> {
    // A star's brightness counts as a length of exposure.
    let (camera, [reference_s, exposure_s]) =
        (&layout.camera, [reference_s, frame.shot.exposure_s].map(|seconds| seconds * frame.shot.brightness));
    // Choosing by the reference alone keeps the ratios unbiased.
    let is_fit = |&(&new, &old): &(&f64, &f64)| {
        let is_illuminated =
            [reference_s, exposure_s].iter().all(|&s| old > ILLUMINATED * camera.variance(0.0, s).sqrt());
        is_illuminated && new.is_finite() && old * camera.peak_counts_per_s * exposure_s < frame.full_counts / 2.0
    };
    let pairs: Vec<(&f64, &f64)> = contrasts.iter().zip(reference).filter(is_fit).collect();
    let (count, ratios) = (speckles(pairs.len(), layout), || pairs.iter().map(|&(new, old)| new / old));
    let ratio = median(ratios());
    if count < FEWEST_SPECKLES || ratio <= 0.0 {
        return None;
    }
    let variance = |&(&new, &old): &(&f64, &f64)| {
        (frame.variance_of(new, camera) / ratio.powi(2) + camera.variance(old, reference_s)) / old.powi(2)
    };
    let whole = scatter(ratios().map(|own| own / ratio - 1.0));
    let speckle = (whole.powi(2) - median(pairs.iter().map(variance))).max(0.0).sqrt();
    // A median has π/2 times the variance of a mean.
    Some((ratio, whole * (std::f64::consts::FRAC_PI_2 / count).sqrt(), speckle))
}

fn speckles(pixels: usize, layout: &Layout) -> f64 {
    pixels as f64 / layout.camera.pixels_per_lambda_d.powi(2).max(1.0)
}

/// The illuminated pixels over 1 λ/D from the hole, and from its image through the star, which steps darken too.
fn illuminated_outside_the_hole(frame: &Frame, layout: &Layout) -> Vec<usize> {
    let (camera, counts) = (&layout.camera, &frame.readout.counts);
    let (mut is_near, reach) = (vec![false; counts.len()], camera.pixels_per_lambda_d);
    let span =
        |middle: f64, length: usize| (middle - reach).ceil() as usize..((middle + reach + 1.0) as usize).min(length);
    for pixel in &layout.hole {
        for side in [reach, -reach] {
            let columns = span(camera.star_pixel.0 + side * pixel.position.0, camera.width);
            for row in span(camera.star_pixel.1 + side * pixel.position.1, camera.height) {
                is_near[row * camera.width..].get_mut(columns.clone()).unwrap_or_default().fill(true);
            }
        }
    }
    let least = ILLUMINATED * frame.variance_of(0.0, camera).sqrt();
    let is_illuminated = |pixel: usize| frame.contrast_of(counts[pixel], camera) > least;
    // A hot pixel has no illuminated neighbour.
    let illuminated: Vec<usize> = (1..counts.len())
        .filter(|&pixel| !is_near[pixel] && is_illuminated(pixel) && is_illuminated(pixel - 1))
        .collect();
    if speckles(illuminated.len(), layout) < FEWEST_SPECKLES {
        return Vec::new();
    }
    illuminated.iter().copied().step_by(illuminated.len().div_ceil(MOST_PIXELS)).collect()
}
