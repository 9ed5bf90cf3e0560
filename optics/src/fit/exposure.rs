//! A frame as the fit uses it.

use std::sync::Arc;

use darkhole_core::{CameraLayout, Command, Layout, Readout, Shot};

use super::fringes::Fringes;

/// A move's late part decays over about so many frames. Times a factor of three apart add up to any smooth decay.
pub(super) const CREEP_FRAMES: [f64; 3] = [1.0, 3.0, 9.0];
/// Noise does not give this many pixels the greatest value of a frame, and clipping does.
const PLATEAU_PIXELS: usize = 3;

#[derive(Clone)]
pub(super) struct Exposure {
    /// Its place among the frames that were given.
    pub number: usize,
    pub band: usize,
    pub command: Command,
    /// For each of [`CREEP_FRAMES`], the moves so far, each decayed by its age.
    pub recent_moves: [Command; 3],
    pub seconds: f64,
    /// Its star's rate over the instrument's.
    pub brightness: f64,
    /// The electrons that light made in each pixel. NaN marks a missing one.
    pub counts: Vec<f64>,
    /// Their mean over about a speckle.
    pub smoothed: Vec<f64>,
    /// The counts that all but a tenth of those are above, which is about the bias.
    pub floor: f64,
    reads: f64,
    width: usize,
    /// What has been kept of it. The model's frame must be filtered alike.
    detail: Detail,
}

#[derive(Clone)]
enum Detail {
    All,
    /// What a blur over so many pixels leaves.
    Coarse(usize),
    Fine(Arc<Fringes>),
}

impl Exposure {
    /// Each `stride`th of the frames, which are in the order taken. The mirrors had settled before the first.
    pub fn among(frames: &[(Shot, Readout)], stride: usize, camera: &CameraLayout) -> Vec<Self> {
        let (mut before, mut exposures) = (&*frames[0].0.command, Vec::new());
        let mut recent_moves = CREEP_FRAMES.map(|_| Command::flat(before.len()));
        for (number, (shot, readout)) in frames.iter().enumerate() {
            let step = &*shot.command - std::mem::replace(&mut before, &*shot.command);
            for (moves, frames) in recent_moves.iter_mut().zip(CREEP_FRAMES) {
                *moves = &(&*moves * (-frames.recip()).exp()) + &step;
            }
            if number % stride == 0 {
                let counts = electrons(shot, readout, camera);
                let (command, recent_moves) = (before.clone(), recent_moves.clone());
                let (band, seconds, reads, smoothed) =
                    (shot.band, shot.exposure_s, readout.reads, smoothed(&counts, camera));
                let floor = *smoothed.clone().select_nth_unstable_by(smoothed.len() / 10, f64::total_cmp).1;
                exposures.push(Self {
                    number,
                    band,
                    command,
                    recent_moves,
                    seconds,
                    brightness: shot.brightness,
                    counts,
                    smoothed,
                    floor,
                    reads,
                    width: camera.width,
                    detail: Detail::All,
                });
            }
        }
        exposures
    }

    /// The same, without the detail that is finer than about so many pixels.
    pub fn blurred(&self, reach: usize) -> Self {
        let mut blurred = self.with_only(Detail::Coarse(reach));
        blurred.smoothed = blurred.counts.iter().map(|counts| counts.max(0.0)).collect();
        blurred
    }

    /// Its [`Fringes`] alone.
    pub fn fringes(&self, layout: &Layout) -> Self {
        let scale = layout.camera.pixels_per_lambda_d * layout.bands[self.band].wavelength_nm / layout.wavelength_nm;
        self.with_only(Detail::Fine(Arc::new(Fringes::new(&layout.camera, scale))))
    }

    fn with_only(&self, detail: Detail) -> Self {
        let filled = |(counts, around): (&f64, &f64)| if counts.is_nan() { *around } else { *counts };
        let mut counts: Vec<f64> = self.counts.iter().zip(&self.smoothed).map(filled).collect();
        let filtered = Self { detail, ..self.clone() };
        filtered.filter(&mut counts);
        Self { counts, ..filtered }
    }

    /// About how many pixels a blur has made one.
    pub fn pixels_alike(&self) -> f64 {
        if let Detail::Coarse(reach) = self.detail { (1.0 + reach as f64).powi(2) } else { 1.0 }
    }

    /// Filters an image as this frame was. That is its own transpose.
    pub fn filter(&self, image: &mut [f64]) {
        match &self.detail {
            Detail::All => {}
            Detail::Coarse(reach) => blur(image, self.width, *reach),
            Detail::Fine(fringes) => fringes.keep(image),
        }
    }

    /// The variance that the camera gives a pixel with this much light.
    pub fn variance(&self, counts: f64, camera: &CameraLayout) -> f64 {
        let each = (counts.max(0.0) + camera.dark_counts_per_s * self.seconds) / self.reads;
        (self.reads * (camera.shot_variance(each) + camera.read_noise_counts.powi(2))).max(1.0)
    }
}

fn electrons(shot: &Shot, readout: &Readout, camera: &CameraLayout) -> Vec<f64> {
    let top = readout.counts.iter().copied().fold(f64::NAN, f64::max);
    let is_clipped = readout.counts.iter().filter(|&&counts| counts == top).count() >= PLATEAU_PIXELS;
    let light = |&counts: &f64| {
        let contrast = camera.contrast(counts / readout.reads, shot.exposure_s / readout.reads);
        if is_clipped && counts == top { f64::NAN } else { contrast * camera.peak_counts_per_s * shot.exposure_s }
    };
    let mut counts: Vec<f64> = readout.counts.iter().map(light).collect();
    camera.bad_pixels.iter().for_each(|&pixel| counts[pixel] = f64::NAN);
    counts
}

/// The mean of the pixels that are not missing, within about 0.7 λ/D along each axis. It is at least 0.
fn smoothed(counts: &[f64], camera: &CameraLayout) -> Vec<f64> {
    let reach = (0.7 * camera.pixels_per_lambda_d).round().max(1.0) as usize;
    let sums = |of: fn(f64) -> f64| {
        box_sums(
            &counts.iter().map(|&counts| if counts.is_nan() { 0.0 } else { of(counts) }).collect::<Vec<_>>(),
            camera.width,
            reach,
        )
    };
    sums(|counts| counts).into_iter().zip(sums(|_| 1.0)).map(|(sum, count)| (sum / count).max(0.0)).collect()
}

/// Two passes of a mean over the pixels within `reach`.
fn blur(image: &mut [f64], width: usize, reach: usize) {
    for _ in 0..2 {
        let (sums, area) = (box_sums(image, width, reach), (2 * reach + 1).pow(2) as f64);
        image.iter_mut().zip(sums).for_each(|(value, sum)| *value = sum / area);
    }
}

/// The sum of the pixels within `reach` of each, along both axes.
fn box_sums(image: &[f64], width: usize, reach: usize) -> Vec<f64> {
    let near = |at: usize, length: usize| at.saturating_sub(reach)..length.min(at + reach + 1);
    let along: Vec<f64> =
        image.chunks(width).flat_map(|row| (0..width).map(|x| row[near(x, width)].iter().sum::<f64>())).collect();
    let mut sums = vec![0.0; image.len()];
    for (y, sums) in sums.chunks_mut(width).enumerate() {
        for row in near(y, image.len() / width) {
            sums.iter_mut().zip(&along[row * width..]).for_each(|(sum, value)| *sum += value);
        }
    }
    sums
}
