//! Adding up the frames of one star at one roll.

use darkhole_core::{Frame, Layout, Shot};
use darkhole_folder::science::Sum;

/// The frames of one star at one roll. Each weighs as the star's photons in it, so their mean is the sum of their counts.
pub struct Visit {
    pub star: usize,
    pub roll_deg: f64,
    exposure_s: f64,
    /// For each band and pixel of the camera.
    camera: Vec<Mean>,
    /// For each sample of the hole: all the light, and what the expected starlight leaves of it.
    pub light: Vec<Mean>,
    pub incoherent: Vec<Mean>,
}

/// A weighted mean of contrasts, and its noise.
#[derive(Clone, Copy, Default)]
pub struct Mean {
    /// For the earlier and the later frames: the counts that a contrast of 1 would have given, and those that there were.
    weights: [f64; 2],
    sums: [f64; 2],
    /// The variance of all those counts.
    noise: f64,
}

impl Mean {
    pub fn weight(&self) -> f64 {
        self.weights[0] + self.weights[1]
    }

    /// NaN if it has no frame.
    pub fn value(&self) -> f64 {
        (self.sums[0] + self.sums[1]) / self.weight()
    }

    /// The later frames' mean less the earlier ones', or 0 without both.
    pub fn change(&self) -> f64 {
        let change = self.sums[1] / self.weights[1] - self.sums[0] / self.weights[0];
        if change.is_finite() { change } else { 0.0 }
    }

    /// Never less than that of one count.
    pub fn variance(&self) -> f64 {
        self.noise.max(1.0) / self.weight().powi(2)
    }

    pub fn merged(self, other: Self) -> Self {
        let added = |own: [f64; 2], other: [f64; 2]| [own[0] + other[0], own[1] + other[1]];
        Self {
            weights: added(self.weights, other.weights),
            sums: added(self.sums, other.sums),
            noise: self.noise + other.noise,
        }
    }

    fn add(&mut self, contrast: f64, (weight, half): (f64, usize), noise: f64) {
        if contrast.is_finite() {
            self.weights[half] += weight;
            self.sums[half] += weight * contrast;
            self.noise += noise;
        }
    }
}

impl Visit {
    pub fn new(shot: &Shot, layout: &Layout) -> Self {
        let (samples, pixels) = (vec![Mean::default(); layout.samples()], layout.bands.len() * layout.camera.pixels());
        let (star, roll_deg, camera) = (shot.star, shot.roll_deg, vec![Mean::default(); pixels]);
        Self { star, roll_deg, exposure_s: 0.0, camera, light: samples.clone(), incoherent: samples }
    }

    pub fn is_of(&self, shot: &Shot) -> bool {
        self.star == shot.star && (self.roll_deg - shot.roll_deg) % 360.0 == 0.0
    }

    /// `image` is the frame's contrast on the whole camera. `is_late` if it is in the second half of its stage.
    pub fn add(&mut self, frame: &Frame, image: &[f64], is_late: bool, layout: &Layout) {
        let (camera, shot, half) = (&layout.camera, &frame.shot, usize::from(is_late));
        let weight = camera.peak_counts_per_s * shot.brightness * frame.flux * shot.exposure_s;
        self.exposure_s += shot.exposure_s;
        let pixels = self.camera[shot.band * camera.pixels()..].iter_mut();
        pixels.zip(image).for_each(|(mean, &contrast)| mean.add(contrast, (weight, half), 0.0));
        for (pixel, sample) in layout.band_range(shot.band).enumerate() {
            // It is linear in the counts, since a floor on each frame's would overstate the noise of many faint ones.
            let (contrast, reads) = (frame.contrast[pixel], frame.readout.reads);
            let electrons = weight * contrast + camera.dark_counts_per_s * shot.exposure_s;
            let noise = camera.excess_variance() * electrons + reads * camera.read_noise_counts.powi(2);
            self.light[sample].add(contrast, (weight, half), noise);
            if let Some(starlight) = frame.starlight.get(pixel) {
                self.incoherent[sample].add(contrast - starlight, (weight, half), noise);
            }
        }
    }

    pub fn sum(&self) -> Sum {
        Sum {
            roll_deg: self.roll_deg,
            exposure_s: self.exposure_s,
            contrast: self.camera.iter().map(Mean::value).collect(),
        }
    }
}
