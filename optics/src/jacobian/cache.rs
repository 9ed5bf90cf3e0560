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
    planes: Pool<Plane<Lanes>>,
    /// A program that wants only one Jacobian spends no memory on waves.
    is_keeping: AtomicBool,
}

/// Waves as they reach the last mirror, with a row for each column, by band and batch of modes. As the stroke grows, the grid only gets finer, so
/// those of one level are enough.
#[derive(Default)]
struct WaveCache {
    level: usize,
    bytes: usize,
    waves: HashMap<(usize, usize), Arc<Waves>>,
}

pub(super) enum Waves {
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
            Self::Whole(waves) => size_of_val(&*waves.values),
            Self::Rounded { parts, .. } => size_of_val(parts.samples()),
        }
    }

    /// Sets `line` to one of their rows.
    pub fn fill(&self, row: usize, line: &mut [Lanes]) {
        match self {
            Self::Whole(waves) => line.copy_from_slice(waves.row(row)),
            Self::Rounded { parts, steps } => vectorised(
                #[inline(always)]
                || {
                    for (lanes, [re, im]) in line.iter_mut().zip(parts.row(row)) {
                        lanes.re = from_fn(|lane| f32::from(re[lane]) * steps[lane]);
                        lanes.im = from_fn(|lane| f32::from(im[lane]) * steps[lane]);
                    }
                },
            ),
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

    /// Gives `work` the waves under `key`. Unless they are kept, `make` puts them in a plane, which is only borrowed.
    pub(super) fn with_waves<T>(
        &self,
        (level, key, tolerance): (usize, (usize, usize), f64),
        make: impl FnOnce(&mut Plane<Lanes>),
        work: impl FnOnce(&Waves) -> T,
    ) -> T {
        let cache = || self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = Some(cache()).filter(|cache| cache.level == level).and_then(|cache| cache.waves.get(&key).cloned());
        if let Some(kept) = kept {
            return work(&kept);
        }
        self.planes.lend(|plane| {
            make(plane);
            let is_rounded = tolerance >= ROUNDING_TOLERANCE;
            let waves = if is_rounded { Waves::rounded(plane) } else { Waves::Whole(std::mem::take(plane)) };
            let (result, mut cache) = (work(&waves), cache());
            if cache.level != level {
                *cache = WaveCache { level, ..WaveCache::default() };
            }
            if self.is_keeping.load(Ordering::Relaxed) && cache.bytes + waves.bytes() <= KEPT_BYTES {
                cache.bytes += waves.bytes();
                cache.waves.insert(key, Arc::new(waves));
            } else if let Waves::Whole(whole) = waves {
                *plane = whole;
            }
            result
        })
    }
}
