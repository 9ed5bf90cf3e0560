//! Caches that successive Jacobians share. They save time, and never change a result.

use std::array::from_fn;
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::expansion::Expansion;
use super::modes::Modes;
use super::operator::{Tail, Workspace};
use crate::lanes::{LANES, Lanes};
use crate::propagation::{Cache, Plane, Pool, vectorised};

/// The most memory for cached waves.
pub(crate) const KEPT_BYTES: usize = 200 << 20;
/// From this tolerance up, waves are rounded to 16 bits, which errs by a few parts in 10⁵.
const ROUNDING_TOLERANCE: f64 = 1e-3;

/// It holds for any command, and for any gains, offsets and rotations of the mirrors.
#[derive(Default)]
pub(crate) struct JacobianCache {
    /// For each band.
    pub(super) modes: OnceLock<Vec<(Modes, Arc<Expansion>)>>,
    /// For each band and level.
    pub(super) tails: Cache<(usize, usize), Tail>,
    pub(super) workspaces: Pool<Workspace>,
    /// The coarsest grid that serves the flat and uncorrected mirrors.
    pub(super) level_at_rest: OnceLock<usize>,
    cache: Mutex<WaveCache>,
    /// A program that wants only one Jacobian spends no memory on waves.
    is_keeping: AtomicBool,
}

/// Waves as they reach the last mirror, by band and batch of modes. As the stroke grows, the grid only gets finer, so
/// those of one level are enough.
#[derive(Default)]
struct WaveCache {
    level: usize,
    bytes: usize,
    waves: HashMap<(usize, usize), Arc<Waves>>,
}

enum Waves {
    Whole(Plane<Lanes>),
    /// Real and imaginary parts, quantised with a step for each lane.
    Rounded {
        parts: Plane<[[i16; LANES]; 2]>,
        steps: [f32; LANES],
    },
}

impl Waves {
    fn rounded(waves: &Plane<Lanes>) -> Self {
        let mut peaks = [f32::MIN_POSITIVE.sqrt(); LANES];
        for lanes in waves.samples() {
            peaks = from_fn(|lane| peaks[lane].max(lanes.re[lane].abs()).max(lanes.im[lane].abs()));
        }
        let steps = peaks.map(|peak| peak / f32::from(i16::MAX));
        // Adding 1.5 × 2²³ leaves the nearest whole number in the lowest bits.
        let round = |parts: &[f32; LANES]| from_fn(|lane| (parts[lane] / steps[lane] + 12_582_912.0).to_bits() as i16);
        Self::Rounded { parts: waves.map(|lanes| [round(&lanes.re), round(&lanes.im)]), steps }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Whole(waves) => size_of_val(waves.samples()),
            Self::Rounded { parts, .. } => size_of_val(parts.samples()),
        }
    }

    fn write(&self, target: &mut Plane<Lanes>) {
        match self {
            Self::Whole(waves) => {
                target.reshape(waves.width, waves.height);
                target.samples_mut().copy_from_slice(waves.samples());
            }
            Self::Rounded { parts, steps } => {
                target.reshape(parts.width, parts.height);
                vectorised(
                    #[inline(always)]
                    || {
                        for (lanes, [re, im]) in target.values.iter_mut().zip(parts.samples()) {
                            lanes.re = from_fn(|lane| f32::from(re[lane]) * steps[lane]);
                            lanes.im = from_fn(|lane| f32::from(im[lane]) * steps[lane]);
                        }
                    },
                );
            }
        }
    }
}

impl JacobianCache {
    /// One for a program that will want more than one Jacobian.
    pub(crate) fn keeping() -> Arc<Self> {
        Arc::new(Self { is_keeping: true.into(), ..Self::default() })
    }

    pub(crate) fn start_keeping(&self) {
        self.is_keeping.store(true, Ordering::Relaxed);
    }

    /// Keeps the waves if there is room, and leaves them as [`Self::recall`] would give them.
    pub(super) fn keep(&self, level: usize, key: (usize, usize), tolerance: f64, waves: &mut Plane<Lanes>) {
        let (is_keeping, is_rounded) = (self.is_keeping.load(Ordering::Relaxed), tolerance >= ROUNDING_TOLERANCE);
        if !is_keeping && !is_rounded {
            return;
        }
        let kept = if is_rounded { Waves::rounded(waves) } else { Waves::Whole(waves.map(|&lanes| lanes)) };
        kept.write(waves);
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        if cache.level != level {
            *cache = WaveCache { level, ..WaveCache::default() };
        }
        if is_keeping && cache.bytes + kept.bytes() <= KEPT_BYTES {
            cache.bytes += kept.bytes();
            cache.waves.insert(key, Arc::new(kept));
        }
    }

    /// Overwrites `waves` with those kept under `key`, and says whether there were any.
    pub(super) fn recall(&self, level: usize, key: (usize, usize), waves: &mut Plane<Lanes>) -> bool {
        let cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = cache.waves.get(&key).filter(|_| cache.level == level).cloned();
        drop(cache);
        kept.map(|kept| kept.write(waves)).is_some()
    }
}
