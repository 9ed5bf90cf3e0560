//! A stream's frame rate, from its count of updates, as a check on the length of its frames.

use std::time::Instant;

use darkhole_core::{Error, Result};

/// Exposures may add up to this many times the time that has passed, which allows for rounded figures.
const TOLERANCE: f64 = 1.1;
/// Frames may be this many times further apart than they last: a camera that does not expose while it reads out usually
/// spends less time on that than on the exposure.
const WIDEST_SPACING: f64 = 2.0;
/// So many frames at the right spacing confirm it. A later pause is then a pause, and not a wrong `frame_s`.
const CONFIRMING_FRAMES: u64 = 5;
/// A measurement begins again after this many frames, so that it follows a change of rate.
const FRAMES: u64 = 100;

pub(super) struct Rate {
    since: Instant,
    updates: u64,
    is_spacing_confirmed: bool,
}

impl Rate {
    /// The clock is read before the count here, and after it later. A delay can then only lower the rate.
    pub(super) fn starting(updates: impl FnOnce() -> u64) -> Self {
        Self { since: Instant::now(), updates: updates(), is_spacing_confirmed: false }
    }

    /// Refuses frames that come faster than they can be exposed. The first `under_way` may have been exposed before
    /// the measurement began.
    pub(super) fn check(&mut self, updates: impl Fn() -> u64, frame_s: f64, under_way: u64) -> Result<()> {
        let (frames, elapsed_s) = (updates().checked_sub(self.updates), self.since.elapsed().as_secs_f64());
        let exposed = frames.map(|frames| frames.saturating_sub(under_way));
        if let Some(frames) = frames.filter(|_| exposed.unwrap_or(0) as f64 * frame_s > TOLERANCE * elapsed_s) {
            let period_s = elapsed_s / frames as f64;
            return Err(Error::device(format!(
                "it gives {:.1} frames a second, which cannot each last {frame_s} s",
                period_s.recip()
            ))
            .advise(format!(
                "give the camera's real exposure, at most {period_s:.1e} s, as `frame_s`, or have `exposure` read it in seconds"
            )));
        }
        // A count that has fallen belongs to a stream that was made again.
        if exposed.is_none_or(|exposed| exposed >= FRAMES) {
            *self = Self { is_spacing_confirmed: self.is_spacing_confirmed, ..Self::starting(updates) };
        }
        Ok(())
    }

    /// Refuses frames that come so slowly that they must be longer than `frame_s`, which would make the hole seem bright.
    pub(super) fn check_spacing(&mut self, updates: impl Fn() -> u64, frame_s: f64, dead_time_s: f64) -> Result<()> {
        let (elapsed_s, frames) = (self.since.elapsed().as_secs_f64(), updates().checked_sub(self.updates));
        let Some(frames) = frames.filter(|_| !self.is_spacing_confirmed) else { return Ok(()) };
        let widest_s = WIDEST_SPACING * frame_s + dead_time_s;
        // One more frame may be all but finished.
        let period_s = elapsed_s / (frames as f64 + 1.0);
        if period_s > widest_s {
            return Err(Error::device(format!("its frames come {period_s:.1e} s apart, but `frame_s` is {frame_s}")).advise(
                "give the camera's real exposure as `frame_s`; if it really waits between frames, give that as `dead_time_s`",
            ));
        }
        self.is_spacing_confirmed = frames >= CONFIRMING_FRAMES && elapsed_s / frames as f64 <= widest_s;
        Ok(())
    }
}
