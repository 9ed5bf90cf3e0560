//! Searches from several guesses, and the choice among them.

use darkhole_core::Result;

use super::Progress;
use super::exposure::Exposure;
use super::guess::{Guess, Reversal};
use super::misfit::{Misfit, Verdict};
use super::search::{Free, Search};
use crate::{DarkHole, Optics};

/// One start beats another only with less than this share of its misfit. Twins differ by less, through noise alone.
pub(super) const CLEARLY_BETTER: f64 = 0.7;
/// While other mirrors may be wrong too, the right reversal takes off little of the misfit, but at least this share.
const LEAST_GAIN: f64 = 0.05;
/// The blurs that a search for large aberrations goes through, in λ/D. Each halves the last.
const BLURS: [f64; 3] = [2.0, 1.0, 0.5];

pub(super) type Attempt<'a> = (Guess, Search<'a>);

#[derive(Clone, Copy)]
pub(super) struct Starts<'a> {
    pub hole: &'a DarkHole,
    pub exposures: &'a [Exposure],
    /// The frames that are not held back.
    pub is_used: &'a [bool],
    /// Whether a search begins with [`Search::find_speckles`].
    pub finds_speckles: bool,
    pub progress: Progress<'a>,
}

impl<'a> Starts<'a> {
    /// From the instrument as it was given, which has these `optics`, and with its stop either way round.
    pub fn first(&self, guess: Guess, optics: &Optics, doubts_half_turns: bool) -> Result<Attempt<'a>> {
        if guess.instrument.fit.is_some() {
            return self.attempt(guess, Free::Frames);
        }
        let mut best = self.attempt(guess, if doubts_half_turns { Free::Scalars } else { Free::Coherent })?;
        if doubts_half_turns {
            best = self.oriented(best)?;
            best.1.descend(Free::Coherent, self.progress)?;
        }
        Reversal::of_stop(optics)
            .into_iter()
            .try_fold(best, |best, stop| self.reversed_if_better(best, stop, Free::Coherent))
    }

    /// Takes the reversal of a mirror or a vortex that helps most, until none does. Of equals it takes the simplest.
    fn oriented(&self, mut best: Attempt<'a>) -> Result<Attempt<'a>> {
        let reversals = Reversal::of_mirrors(&best.0.instrument);
        for _ in &reversals {
            let mut chosen: Option<(f64, Attempt<'a>)> = None;
            for &reversal in &reversals {
                let other = self.attempt(best.0.reversed(reversal), Free::Scalars)?;
                let gain = 1.0 - self.misfit_ratio(&best, &other);
                let least = if matches!(reversal, Reversal::Twin(_)) { 1.0 - CLEARLY_BETTER } else { LEAST_GAIN };
                if gain > least.max(chosen.as_ref().map_or(0.0, |(most, _)| most + LEAST_GAIN)) {
                    chosen = Some((gain, other));
                }
            }
            let Some((_, other)) = chosen else { break };
            best = other;
        }
        Ok(best)
    }

    /// What is tried after a poor fit, until one is good.
    pub fn others(&self, mut best: Attempt<'a>) -> Result<Attempt<'a>> {
        let is_good =
            |search: &Search<'_>| Verdict::of(self.misfit(search, search.noise.camera_factor)) == Verdict::Good;
        let other = self.sharpening(best.0.clone())?;
        best = self.better(best, other);
        if !is_good(&best.1)
            && let Some(guess) = best.0.recentred(&best.0.search(self.hole, self.exposures, self.is_used)?)
        {
            best = self.better(best, self.attempt(guess, Free::Coherent)?);
        }
        for reversal in Reversal::of_mirrors(&best.0.instrument) {
            if !is_good(&best.1) {
                best = self.reversed_if_better(best, reversal, Free::Coherent)?;
            }
        }
        Ok(best)
    }

    fn attempt(&self, guess: Guess, free: Free) -> Result<Attempt<'a>> {
        let mut search = guess.search(self.hole, self.exposures, self.is_used)?;
        if free == Free::Coherent && self.finds_speckles {
            search.find_speckles(self.progress)?;
        }
        search.descend(free, self.progress).map(|()| (guess, search))
    }

    /// A search that begins on blurred frames. Their outlines follow the wavefront's slopes, as rays do, and so lead to
    /// aberrations of several radians without the false minima that the fringes make.
    fn sharpening(&self, guess: Guess) -> Result<Attempt<'a>> {
        let mut search = guess.search(self.hole, self.exposures, self.is_used)?;
        for blur in BLURS {
            let reach = (blur * guess.instrument.camera.pixels_per_lambda_d).round().max(1.0) as usize;
            let exposures: Vec<Exposure> = self.exposures.iter().map(|exposure| exposure.blurred(reach)).collect();
            search.descend_on(&exposures, self.progress)?;
        }
        search.descend(Free::Figures, self.progress)?;
        search.descend(Free::Coherent, self.progress).map(|()| (guess, search))
    }

    fn reversed_if_better(&self, best: Attempt<'a>, reversal: Reversal, free: Free) -> Result<Attempt<'a>> {
        let other = self.attempt(best.0.reversed(reversal), free)?;
        Ok(self.better(best, other))
    }

    /// The `best` so far, unless the `other` is clearly better.
    fn better(&self, best: Attempt<'a>, other: Attempt<'a>) -> Attempt<'a> {
        if self.misfit_ratio(&best, &other) < CLEARLY_BETTER { other } else { best }
    }

    /// The `other`'s misfit over that of the `best`.
    fn misfit_ratio(&self, (_, best): &Attempt<'a>, (_, other): &Attempt<'a>) -> f64 {
        let camera_factor = best.noise.camera_factor.min(other.noise.camera_factor);
        self.misfit(other, camera_factor).of_change / self.misfit(best, camera_factor).of_change
    }

    fn misfit(&self, search: &Search<'_>, camera_factor: f64) -> Misfit {
        search.misfit(self.is_used, &search.noise, camera_factor)
    }
}
