//! Random numbers that depend on the seed and on what they are for, and never on what was drawn before.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Poisson, StandardNormal};

/// Above this many counts, Poisson noise is as good as normal.
const MANY_COUNTS: f64 = 1e6;

/// What a stream of numbers is for.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Mirrors = 1,
    Figure,
    Amplitude,
    Drift,
    Camera,
    Sensor,
}

pub(super) struct Noise(ChaCha8Rng);

impl Noise {
    /// The stream for the mirror or frame with this `index`.
    pub fn new(seed: u64, source: Source, index: usize) -> Self {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream((source as u64) << 56 | index as u64);
        Self(generator)
    }

    pub fn normal(&mut self, rms: f64) -> f64 {
        rms * self.0.sample::<f64, _>(StandardNormal)
    }

    pub fn poisson(&mut self, mean: f64) -> f64 {
        if mean > MANY_COUNTS {
            return (mean + self.normal(mean.sqrt())).round();
        }
        // A mean of 0 is refused.
        Poisson::new(mean).map_or(0.0, |counts| self.0.sample(counts))
    }
}
