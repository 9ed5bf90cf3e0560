//! How much all the light in a band changes from frame to frame, as a laser's or a halo's does.
//!
//! A flicker of rms σ gives the second difference of the light's logarithm the variance 6 σ². A fade gives it none, and a
//! jump gives two large values, which a median passes over.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::statistics::scatter;

/// The second differences that are kept, and the fewest in which a jump's two are no majority.
const KEPT: usize = 16;
const FEWEST: usize = 5;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Flicker {
    /// The last change, and its doubt.
    last: Option<[f64; 2]>,
    /// What the second differences have beyond their doubts, the newest first.
    excesses: VecDeque<f64>,
    /// The flux that the source was taken to have before each of those.
    fluxes: VecDeque<f64>,
}

impl Flicker {
    /// Takes in the logarithm of a frame's light over the last one's, with the part of it that the mirrors and the noise
    /// may have made; or nothing if the two could not be compared.
    pub fn note(&mut self, change: Option<[f64; 2]>, flux: f64) {
        if let Some(([before, old_doubt], [now, doubt])) = std::mem::replace(&mut self.last, change).zip(change) {
            self.excesses.push_front(((now - before).powi(2) - doubt * doubt - old_doubt * old_doubt).max(0.0).sqrt());
            self.fluxes.push_front(flux);
            self.excesses.truncate(KEPT);
            self.fluxes.truncate(KEPT);
        }
    }

    /// σ, or 0 while none is seen.
    pub fn rms(&self) -> f64 {
        if self.excesses.len() < FEWEST { 0.0 } else { scatter(self.excesses.iter().copied()) / 6.0_f64.sqrt() }
    }

    /// The flux from before the frames that it remembers, which it then keeps to.
    pub fn settle(&mut self) -> f64 {
        let flux = self.fluxes.back().copied().unwrap_or(1.0);
        self.fluxes.iter_mut().for_each(|later| *later = flux);
        flux
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rms_of(logarithms: impl Iterator<Item = f64>) -> f64 {
        let (mut flicker, logarithms) = (Flicker::default(), Vec::from_iter(logarithms));
        logarithms.windows(2).for_each(|pair| flicker.note(Some([pair[1] - pair[0], 0.001]), 1.0));
        flicker.rms()
    }

    #[test]
    fn a_flicker_is_found_and_a_fade_or_a_jump_is_none() {
        let frames = || (0..18).map(f64::from);
        // sin k² is white, with an rms of 0.71.
        let found = rms_of(frames().map(|frame| 0.2 * (frame * frame).sin()));
        assert!((0.07..0.28).contains(&found), "{found}");
        assert_eq!(rms_of(frames().map(|frame| -0.16 * frame)), 0.0);
        assert_eq!(rms_of(frames().take(7).map(|frame| f64::from(frame > 3.0))), 0.0);
    }
}
