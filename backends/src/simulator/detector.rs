//! From the contrast on each pixel to its counts: the source's flux, the pixels' faults, and the noise.

use darkhole_core::{CameraLayout, Emccd};

use super::flaws::Flaws;
use super::noise::{Noise, Source, log_normal};
use super::settings::{CoreMask, SimulatorSettings};

pub(super) struct Detector {
    /// The real camera.
    camera: CameraLayout,
    flaws: Flaws,
    core_mask: Option<CoreMask>,
    is_noisy: bool,
    seed: u64,
    /// The logarithm of the flux, in standard deviations from its mean.
    pub flux_score: f64,
}

struct Pixel {
    response: f64,
    dark_counts_per_s: f64,
    offset_counts: f64,
}

impl Detector {
    pub fn new(settings: &SimulatorSettings, camera: &CameraLayout, seed: u64) -> Self {
        let (mut camera, flaws) = (camera.clone(), settings.flaws.flaws());
        camera.read_noise_counts = settings.read_noise_counts.unwrap_or(camera.read_noise_counts);
        camera.saturation_counts = settings.saturation_counts.unwrap_or(camera.saturation_counts);
        camera.dark_counts_per_s = settings.dark_counts_per_s.unwrap_or(camera.dark_counts_per_s);
        let (core_mask, flux_score) = (settings.core_mask.clone(), Noise::new(seed, Source::FirstFlux, 0).normal(1.0));
        Self { camera, flaws, core_mask, is_noisy: settings.photon_noise, seed, flux_score }
    }

    /// They are drawn again for each frame, alike, so that a large camera takes no memory.
    fn pixels(&self) -> impl Iterator<Item = Pixel> {
        let (camera, flaws, mut noise) = (&self.camera, &self.flaws, Noise::new(self.seed, Source::Pixels, 0));
        (0..camera.pixels()).map(move |index| {
            let is_hidden = self.core_mask.as_ref().is_some_and(|mask| mask.hides(camera.position(index)));
            let (response, luck) = ((1.0 + noise.normal(flaws.flat_field_error)).max(0.0), noise.uniform());
            let hot_counts_per_s = if 1.0 - luck <= flaws.hot_pixel_share { flaws.hot_counts_per_s } else { 0.0 };
            Pixel {
                response: if is_hidden || luck < flaws.dead_pixel_share { 0.0 } else { response },
                dark_counts_per_s: camera.dark_counts_per_s + hot_counts_per_s,
                offset_counts: flaws.dark_offset_counts + noise.normal(flaws.dark_pattern_counts),
            }
        })
    }

    /// Lets the flux wander in this step of time, as an Ornstein–Uhlenbeck process.
    pub fn wait(&mut self, seconds: f64, step: usize) {
        let time_s = self.flaws.flux_correlation_s;
        let kept = if time_s > 0.0 { (-seconds / time_s).exp() } else { 0.0 };
        let fresh = Noise::new(self.seed, Source::Flux, step).normal((1.0 - kept * kept).sqrt());
        self.flux_score = kept * self.flux_score + fresh;
    }

    pub fn mean_peak_counts_per_s(&self) -> f64 {
        self.camera.peak_counts_per_s * self.flaws.flux_ratio
    }

    fn flux(&self) -> f64 {
        self.flaws.flux_ratio * log_normal(self.flaws.flux_variation, self.flux_score)
    }

    /// `brightness` is the star's flux over the first one's.
    pub fn counts(&self, contrast: &[f64], brightness: f64, seconds: f64, frame: usize) -> Vec<f64> {
        let peak_counts_per_s = self.camera.peak_counts_per_s * self.flux() * brightness;
        let level_counts = Noise::new(self.seed, Source::DarkLevel, frame).normal(self.flaws.dark_variation_counts);
        let mut noise = Noise::new(self.seed, Source::Camera, frame);
        let count = |(pixel, contrast): (Pixel, &f64)| {
            let electrons = (contrast * peak_counts_per_s * pixel.response + pixel.dark_counts_per_s) * seconds;
            self.read(electrons, pixel.offset_counts + level_counts, &mut noise).min(self.camera.saturation_counts)
        };
        self.pixels().zip(contrast).map(count).collect()
    }

    /// The counts of a pixel that collects this mean of electrons.
    fn read(&self, electrons: f64, offset_counts: f64, noise: &mut Noise) -> f64 {
        let counts = match &self.camera.emccd {
            // Neither the read noise nor an offset reaches the threshold.
            Some(Emccd::PhotonCounting(counting)) => {
                let per_read = electrons / counting.reads as f64 + counting.clock_charge_counts;
                let chance = -(-counting.efficiency * per_read).exp_m1();
                return if self.is_noisy {
                    noise.binomial(counting.reads, chance)
                } else {
                    counting.reads as f64 * chance
                };
            }
            // At a high gain, each electron's is exponentially distributed.
            Some(Emccd::Analogue(gain)) if self.is_noisy => {
                let collected = noise.poisson(electrons + gain.clock_charge_counts);
                noise.sum_of_exponentials(collected)
            }
            Some(Emccd::Analogue(gain)) => electrons + gain.clock_charge_counts,
            _ if self.is_noisy => noise.poisson(electrons),
            _ => electrons,
        };
        counts + noise.normal(self.camera.read_noise_counts) + offset_counts
    }

    pub fn has_varying_flux(&self) -> bool {
        self.flaws.flux_variation > 0.0
    }
}
