//! Checking each frame before it is believed.
//!
//! No check trusts the estimator, which is lost whenever the bench has failed. Each asks only for what any field
//! would give: light is not negative, noise is new in each frame, and a probe adds its own light.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hasher};

use serde::{Deserialize, Serialize};

use super::flux::{LEAST_CHANGE, Source};
use super::{ALARM, Fault, Pair, pixels};
use crate::statistics::{median, scatter};
use crate::{Command, Complex64, Frame, Layout, Purpose, Result, Safety, State};

/// The frames that a new one is checked to be no copy of, which covers a camera's ring of buffers.
const RECENT_FRAMES: usize = 16;
/// A frame is lost if it has values for less than this share of the hole.
const LEAST_GOOD_SHARE: f64 = 0.25;
/// Negative pixels may scatter by this many times the stated noise. Among this many, chance gives that once in 10⁷.
const NOISE_ALLOWANCE: f64 = 3.0;
const FEWEST_NEGATIVES: usize = 16;
/// Pointing and creep may change the same scene by this share from frame to frame, rms over the pixels.
const STEADINESS: f64 = 0.03;
/// A probe may add from this share to this many times its modelled light: a gain of a half to three times.
const PROBE_GAINS: (f64, f64) = (0.2, 10.0);
/// Each frame that is believed makes up for this share of one that was not, so a camera that is late has lasted too.
const FORGIVENESS: f64 = 0.25;
/// Probes that have proved weak on a working bench go unchecked for so many frames, so that proving it costs few.
const SPARED_FRAMES: f64 = 64.0;

/// What is kept of a frame to compare later ones with.
#[derive(Clone, Serialize, Deserialize)]
struct Scene {
    /// The fingerprint of its band and command.
    shot: f64,
    exposure_s: f64,
    /// For each pixel of the hole: its contrast, the variance of that, |p|², and the predicted |E + p|².
    pixels: Vec<[f64; 4]>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Screen {
    /// The level at which a read has been found to clip.
    full_counts: f64,
    /// The fingerprints of the last frames' counts, and of their shots.
    recent: VecDeque<[f64; 2]>,
    /// The last frame that was read, and for each band the last that was believed.
    latest: Option<Scene>,
    believed: Vec<Option<Scene>>,
    sources: Vec<Source>,
    /// The frames that were lost, less what good ones have made up for.
    lost_frames: f64,
    /// Why the last of those was, until the user is told.
    #[serde(skip)]
    pub loss: Option<Fault>,
    /// Whether the last frame was refused for showing the scene before, and whether any has lately come late.
    is_suspect: bool,
    is_late: bool,
    /// Whether the last frame is known to show its own shot.
    #[serde(default)]
    is_settled: bool,
    /// The probes' real light over the model's, as it was last measured.
    pub probe_gain: Option<f64>,
    /// The frames to come whose probes may be weak.
    spared_frames: f64,
}

impl Screen {
    pub fn new(layout: &Layout) -> Self {
        Self {
            full_counts: f64::INFINITY,
            recent: VecDeque::new(),
            latest: None,
            believed: vec![None; layout.bands.len()],
            sources: vec![Source::new(layout); layout.bands.len()],
            lost_frames: 0.0,
            loss: None,
            is_suspect: false,
            is_late: false,
            is_settled: false,
            probe_gain: None,
            spared_frames: 0.0,
        }
    }

    /// The source's flux over its usual one, as a mean over the bands.
    pub fn flux(&self) -> f64 {
        self.sources.iter().map(|source| source.flux).sum::<f64>() / self.sources.len() as f64
    }

    /// Whether the faults have gone on for longer than `safety` allows.
    pub fn has_lasted(&self, safety: &Safety) -> bool {
        self.lost_frames >= safety.patience_frames as f64
    }

    /// Counts frames as lost that passed their own checks.
    pub fn lose(&mut self, frames: usize, fault: Fault) {
        (self.lost_frames, self.loss) = (self.lost_frames + frames as f64 * (1.0 + FORGIVENESS), Some(fault));
    }

    /// Marks the frame's bad pixels and scales it to the usual flux, or says why it cannot be true. It is about the control
    /// `command`, and `field` is the prediction there in its band, if there is one.
    pub fn examine(
        &mut self,
        frame: &mut Frame,
        (command, field): (&Command, &[Complex64]),
        layout: &Layout,
        safety: &Safety,
    ) -> Option<Fault> {
        let reads = frame.readout.reads;
        self.full_counts = self.full_counts.min(pixels::plateau(frame, &layout.camera) / reads);
        pixels::mark(frame, reads * self.full_counts, layout, safety);
        let scene = Scene::of(frame, field);
        let again = self.latest.as_ref().filter(|latest| latest.shot == scene.shot);
        let is_again = again.is_some();
        // The mirrors have not moved since the suspect frame, so if the scene has, that one was late.
        if std::mem::take(&mut self.is_suspect)
            && again.is_some_and(|before| scene.tolerance_if_same(before, 1.0).is_none())
        {
            self.is_late = true;
            self.lose(1, Fault::StaleFrames);
        }
        let mut fault = self.fault_in(frame, &scene, command, layout);
        self.lost_frames = (self.lost_frames + fault.map_or(-FORGIVENESS, |_| 1.0)).max(0.0);
        // A late camera shows the scene before. So a new scene proves that it has caught up, if that one was its own.
        let is_on_time = self.is_settled
            && self
                .latest
                .as_ref()
                .is_some_and(|before| scene.tolerance_if_same(before, before.exposure_s / scene.exposure_s).is_none());
        let has_caught_up = is_on_time && !is_again && self.lost_frames == 0.0;
        self.is_settled = is_on_time || is_again;
        self.is_late = fault == Some(Fault::StaleFrames) || (self.is_late && !has_caught_up);
        self.loss = fault.or(self.loss);
        if fault.is_none() && self.may_be_late(&scene) {
            (self.is_suspect, fault) = (true, Some(Fault::StaleFrames));
        } else if fault.is_none() {
            self.believed[frame.shot.band] = Some(scene.clone());
        }
        (self.latest, self.spared_frames) = (Some(scene), (self.spared_frames - 1.0).max(0.0));
        fault
    }

    fn fault_in(&mut self, frame: &mut Frame, scene: &Scene, command: &Command, layout: &Layout) -> Option<Fault> {
        let good = frame.contrast.iter().filter(|contrast| contrast.is_finite()).count() + frame.saturated.len();
        if (good as f64) < LEAST_GOOD_SHARE * layout.hole.len() as f64 {
            return Some(Fault::NoLight);
        }
        if self.is_copy(frame, scene) {
            return Some(Fault::StaleFrames);
        }
        if let Some(fault) = self.negative_light(frame, scene, layout) {
            return Some(fault);
        }
        let Some(source) = self.sources[frame.shot.band].after(frame, command, layout) else {
            return Some(Fault::NoLight);
        };
        if self.spared_frames == 0.0 && self.has_missed_its_probe(scene, frame.shot.band) {
            self.is_suspect = true;
            return Some(self.cause_of_no_change(frame, layout));
        }
        (frame.flux, frame.flicker) = (source.flux, source.flicker.rms());
        frame.contrast.iter_mut().for_each(|contrast| *contrast /= source.flux);
        frame.variance.iter_mut().for_each(|variance| *variance /= source.flux.powi(2));
        self.sources[frame.shot.band] = source;
        None
    }

    /// Whether another shot gave the very same counts. Frames that are nearly blank may, by chance.
    fn is_copy(&mut self, frame: &Frame, scene: &Scene) -> bool {
        let counts = &frame.readout.counts;
        let mark = fingerprint(counts.iter().copied());
        if let Some([_, shot]) = self.recent.iter().find(|[earlier, _]| *earlier == mark) {
            let edges = counts.windows(2).filter(|pair| (pair[0] - pair[1]).abs() > 0.0).count();
            return *shot != scene.shot && edges >= RECENT_FRAMES;
        }
        self.recent.push_front([mark, scene.shot]);
        self.recent.truncate(RECENT_FRAMES);
        false
    }

    /// Light is not negative, so pixels below zero show the camera's noise and dark level whatever the field is. Noise
    /// that is somewhat greater than stated goes into the frame's variance.
    fn negative_light(&self, frame: &mut Frame, scene: &Scene, layout: &Layout) -> Option<Fault> {
        let dark_noise = frame.variance_of(0.0, &layout.camera).sqrt();
        let negatives: Vec<usize> = (0..layout.hole.len()).filter(|&pixel| frame.contrast[pixel] < 0.0).collect();
        let mut excess = scatter(negatives.iter().map(|&pixel| frame.contrast[pixel])) / dark_noise;
        if negatives.len() < FEWEST_NEGATIVES || excess < 1.0 + ALARM / (negatives.len() as f64).sqrt() {
            excess = 1.0;
        }
        frame.variance.iter_mut().for_each(|variance| *variance += (excess.powi(2) - 1.0) * dark_noise.powi(2));
        let (light, noise) = frame.light(layout);
        if excess <= NOISE_ALLOWANCE && (light + ALARM * noise >= 0.0 || light.is_nan()) {
            return None;
        }
        // Noise is new in each frame, and a dark level is not.
        let Some(before) = self.latest.as_ref().filter(|latest| latest.shot == scene.shot) else {
            return Some(if light < -ALARM * noise { Fault::DarkLevel } else { Fault::Noise });
        };
        let changes = || scene.pixels.iter().zip(&before.pixels).map(|(new, old)| new[0] - old[0]);
        let shift = median(changes());
        // A wrong dark level hides photons, and their noise, down to the lowest pixel.
        let floor = scene.pixels.iter().map(|pixel| pixel[0]).fold(0.0, f64::min);
        let variance = |new: &[f64; 4]| frame.variance_of(new[0] - floor, &layout.camera);
        let scores = changes().zip(&scene.pixels).map(|(change, new)| (change - shift) / (2.0 * variance(new)).sqrt());
        Some(if scatter(scores) > NOISE_ALLOWANCE / 2.0 { Fault::Noise } else { Fault::DarkLevel })
    }

    /// Whether the frame shows the scene of its band's last, although the probes' own light should have changed it.
    fn has_missed_its_probe(&self, scene: &Scene, band: usize) -> bool {
        self.believed[band].as_ref().is_some_and(|before| scene.should_differ(before, 1.0, 2))
    }

    /// Whether it shows the counts of the frame before, when one has lately been late or the estimate expects
    /// others. That proves nothing, so it does not count as lost, but another exposure will tell.
    fn may_be_late(&self, scene: &Scene) -> bool {
        self.latest.as_ref().filter(|before| before.shot != scene.shot).is_some_and(|before| {
            let scale = before.exposure_s / scene.exposure_s;
            (self.is_late && scene.tolerance_if_same(before, scale).is_some()) || scene.should_differ(before, scale, 3)
        })
    }

    /// Once probes have shown that the star is as bright as stated, the light outside the hole vouches for it.
    fn is_illuminated(&self, band: usize) -> bool {
        self.probe_gain.is_some() && self.sources[band].is_followed()
    }

    fn cause_of_no_change(&self, frame: &Frame, layout: &Layout) -> Fault {
        let (light, noise) = frame.light(layout);
        match (self.is_late, light > ALARM * noise || self.is_illuminated(frame.shot.band)) {
            (true, _) => Fault::StaleFrames,
            (false, true) => Fault::NoResponse,
            (false, false) => Fault::NoLight,
        }
    }

    /// Checks that each pair has its probe's light: (I₊ + I₋)/2 − I₀ = |p|², whatever the field. Without an unprobed
    /// frame, the pair must have at least that. Gives the band of a pair that fails, and why.
    pub fn examine_pairs(&mut self, frames: &[Frame], layout: &Layout) -> Option<(usize, Fault)> {
        for Pair { plus, minus } in Pair::among(frames) {
            let band = plus.shot.band;
            let unprobed =
                frames.iter().rfind(|frame| (frame.shot.band, frame.shot.purpose) == (band, Purpose::Unprobed));
            if [plus, minus].into_iter().chain(unprobed).any(|frame| !frame.saturated.is_empty()) {
                continue;
            }
            let [(first, first_noise), (second, second_noise)] = [plus, minus].map(|frame| frame.light(layout));
            let (hole, hole_noise) = unprobed.map_or((0.0, 0.0), |frame| frame.light(layout));
            // A lopsided pair's common field may darken the hole.
            let measurements = Pair { plus, minus }.measurements_with(&plus.probe, &minus.probe);
            let probe = super::hole_mean(layout, measurements.iter().map(|pixel| pixel.probe.norm_sqr()));
            let common = super::hole_mean(layout, measurements.iter().map(|pixel| pixel.common.norm_sqr()));
            let noise = (first_noise.hypot(second_noise) / 2.0).hypot(hole_noise);
            let tolerance = ALARM * noise + LEAST_CHANGE * hole.abs() + 2.0 * (common * hole.abs()).sqrt() + common;
            let (gain, tolerance) = (((first + second) / 2.0 - hole) / probe, tolerance / probe);
            if tolerance >= PROBE_GAINS.0 || gain.is_nan() {
                continue;
            }
            if gain + tolerance < PROBE_GAINS.0 && self.spared_frames == 0.0 {
                let is_still = Scene::of(plus, &[]).tolerance_if_same(&Scene::of(minus, &[]), 1.0).is_some();
                return Some(match is_still || self.is_illuminated(band) {
                    // The unprobed frame has the light of the probe before.
                    _ if gain < -PROBE_GAINS.0 && !is_still => (band, Fault::StaleFrames),
                    true => (band, self.cause_of_no_change(plus, layout)),
                    false => (band, Fault::NoLight),
                });
            }
            if unprobed.is_some() {
                if gain - tolerance > PROBE_GAINS.1 {
                    return Some((band, Fault::Model));
                }
                self.probe_gain = Some(gain.max(0.0));
            }
        }
        None
    }

    /// If an unprobed frame and a pair over the whole mirror show the light that they should, the source and the
    /// mirrors work, and the probes that failed were only weak, as one on a stuck actuator is.
    pub fn examine_test(&mut self, frames: &[Frame], layout: &Layout) {
        let usual = self.probe_gain.take();
        let has_passed = self.examine_pairs(frames, layout).is_none();
        let gain = std::mem::replace(&mut self.probe_gain, usual);
        if has_passed && gain.is_some_and(|gain| gain >= PROBE_GAINS.0) {
            (self.spared_frames, self.lost_frames, self.loss) = (SPARED_FRAMES, 0.0, None);
        }
    }

    /// After a pause, someone may have mended the bench.
    pub fn forget_frames(&mut self) {
        (self.latest, self.lost_frames, self.is_late) = (None, 0.0, false);
        self.believed.fill(None);
    }

    /// Refuses one that was read, unless it fits the layout.
    pub fn check(&self, layout: &Layout) -> Result<()> {
        let fits = [self.believed.len(), self.sources.len()] == [layout.bands.len(); 2]
            && self
                .believed
                .iter()
                .chain([&self.latest])
                .flatten()
                .all(|scene| scene.pixels.len() == layout.hole.len())
            && self.sources.iter().all(|source| source.fits(layout));
        State::require("screen", fits)
    }
}

impl Scene {
    fn of(frame: &Frame, field: &[Complex64]) -> Self {
        let pixel = |pixel: usize| {
            let [probe, field] = [&frame.probe[..], field].map(|values| values.get(pixel).copied().unwrap_or_default());
            [frame.contrast[pixel], frame.variance[pixel], probe.norm_sqr(), (field + probe).norm_sqr()]
        };
        Self {
            shot: fingerprint(frame.shot.command.iter().copied().chain([frame.shot.band as f64])),
            exposure_s: frame.shot.exposure_s,
            pixels: (0..frame.contrast.len()).map(pixel).collect(),
        }
    }

    /// The sum of a figure over the pixels that both have.
    fn sum(&self, before: &Self, figure: impl Fn(&[f64; 4], &[f64; 4]) -> f64) -> f64 {
        let both = self.pixels.iter().zip(&before.pixels).filter(|(new, old)| (new[0] + old[0]).is_finite());
        both.map(|(new, old)| figure(new, old)).sum()
    }

    /// If it is `scale` times the scene `before`, the summed squared change that would have gone unseen.
    fn tolerance_if_same(&self, before: &Self, scale: f64) -> Option<f64> {
        let fitted = self.sum(before, |new, old| new[0] * old[0]) / self.sum(before, |_, old| old[0].powi(2));
        let scale = fitted.max(scale / (1.0 + 2.0 * LEAST_CHANGE)).min(scale * (1.0 + 2.0 * LEAST_CHANGE));
        let variance = |new: &[f64; 4], old: &[f64; 4]| new[1] + scale.powi(2) * old[1];
        let change = self.sum(before, |new, old| (new[0] - scale * old[0]).powi(2) - variance(new, old));
        let tolerance = ALARM * (2.0 * self.sum(before, |new, old| variance(new, old).powi(2))).sqrt()
            + STEADINESS.powi(2) * self.sum(before, |new, _| new[0].powi(2));
        (change < tolerance).then_some(tolerance)
    }

    /// Whether it is the scene `before`, although the expected light in this `column` differs plainly even for the
    /// faintest probes that pass. What a change of flux could imitate does not count.
    fn should_differ(&self, before: &Self, scale: f64, column: usize) -> bool {
        let change = |new: &[f64; 4], old: &[f64; 4]| PROBE_GAINS.0 * (new[column] - old[column]);
        let along = self.sum(before, |new, old| change(new, old) * old[0]) / self.sum(before, |_, old| old[0].powi(2));
        let imitated = along.clamp(-2.0 * LEAST_CHANGE, 2.0 * LEAST_CHANGE);
        let expected = self.sum(before, |new, old| (change(new, old) - imitated * old[0]).powi(2));
        self.tolerance_if_same(before, scale).is_some_and(|tolerance| expected > tolerance)
    }
}

/// A hash that a checkpoint's numbers can hold exactly.
fn fingerprint(values: impl Iterator<Item = f64>) -> f64 {
    let mut hasher = DefaultHasher::new();
    values.for_each(|value| hasher.write_u64(value.to_bits()));
    (hasher.finish() >> (u64::BITS - f64::MANTISSA_DIGITS)) as f64
}
