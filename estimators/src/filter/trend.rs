//! The sum of the last few updates' gradients, for the real frames and for each ensemble member.
//!
//! A consistent filter's innovations are white. A drift that no one frame can show makes them all pull the same way, so
//! their sum grows faster than the ensemble's.

use darkhole_core::{Complex64, Layout, Result, State};
use darkhole_linalg::{join_parts, split_parts};

use super::measurement::Fields;

/// The share of the sum that each update keeps. More finds a slower drift, and overshoots it further.
const MEMORY: f64 = 0.85;
const NAME: &str = "trend";

/// It runs over (real or member, band, pixel), and is empty before the first update.
pub(super) struct Trend(Vec<Complex64>);

impl Trend {
    pub fn saved(state: Option<&State>, layout: &Layout) -> Result<Self> {
        let parts = state.and_then(|state| state.get(NAME)).unwrap_or_default();
        State::require(NAME, parts.len().is_multiple_of(2 * layout.samples()))?;
        Ok(Self(join_parts(parts)))
    }

    pub fn save(&self, state: State) -> State {
        if self.0.is_empty() { state } else { state.with(NAME, split_parts(&self.0)) }
    }

    /// Adds the `gradients` of these `bands`, each over its size so that only its direction counts, and gives their sums.
    pub fn add<'a>(
        &mut self,
        bands: &[usize],
        gradients: impl ExactSizeIterator<Item = (&'a Fields, f64)>,
        layout: &Layout,
    ) -> Vec<Fields> {
        self.0.resize(gradients.len() * layout.samples(), Complex64::ZERO);
        let of_one = |(sums, (gradient, size)): (&mut [Complex64], (&Fields, f64))| {
            let scale = if size > 0.0 { size.recip() } else { 0.0 };
            let of_band = |(&band, new): (&usize, &Vec<Complex64>)| {
                let sums = &mut sums[layout.band_range(band)];
                sums.iter_mut().zip(new).for_each(|(sum, new)| *sum = MEMORY * *sum + scale * new);
                sums.to_vec()
            };
            bands.iter().zip(gradient).map(of_band).collect()
        };
        self.0.chunks_mut(layout.samples()).zip(gradients).map(of_one).collect()
    }
}
