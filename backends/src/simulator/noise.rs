//! Random numbers that depend on the seed and on what they are for, and never on what was drawn before.

use std::f64::consts::TAU;

use darkhole_core::Complex64;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Binomial, Gamma, Poisson, StandardNormal};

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
    Pixels,
    FirstFlux,
    Flux,
    DarkLevel,
    Stuck,
    Places,
    Laws,
    Disturbances,
    Halo,
}

/// A factor with a mean of 1 and this rms, from a standard normal `score`. It stays above zero.
pub(super) fn log_normal(rms: f64, score: f64) -> f64 {
    let variance = rms.powi(2).ln_1p();
    (variance.sqrt() * score - variance / 2.0).exp()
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

    /// From 0 up to 1.
    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    /// An x + iy of this length, in any direction.
    pub fn offset(&mut self, length: f64) -> Complex64 {
        Complex64::from_polar(length, TAU * self.uniform())
    }

    /// So many of `items`, or all.
    pub fn choose(&mut self, mut items: Vec<usize>, count: usize) -> Vec<usize> {
        items.shuffle(&mut self.0);
        items.truncate(count);
        items
    }

    pub fn binomial(&mut self, tries: usize, chance: f64) -> f64 {
        Binomial::new(tries as u64, chance).map_or(f64::NAN, |hits| self.0.sample(hits) as f64)
    }

    /// Each has a mean of 1.
    pub fn sum_of_exponentials(&mut self, count: f64) -> f64 {
        // A count of 0 is refused.
        Gamma::new(count, 1.0).map_or(0.0, |sum| self.0.sample(sum))
    }

    pub fn poisson(&mut self, mean: f64) -> f64 {
        if mean > MANY_COUNTS {
            return (mean + self.normal(mean.sqrt())).round();
        }
        // A mean of 0 is refused.
        Poisson::new(mean).map_or(0.0, |counts| self.0.sample(counts))
    }
}
