//! A stream's frame rate, from its count of updates, as a check on the length of its frames.

use std::time::Instant;

use darkhole_core::{Error, Result};

/// Exposures may add up to this many times the time that has passed, which allows for rounded figures.
const TOLERANCE: f64 = 1.1;
/// A measurement begins again after this many frames, so that it follows a change of rate.
const FRAMES: u64 = 100;

pub(super) struct Rate {
    since: Instant,
    updates: u64,
}

impl Rate {
    /// The clock is read before the count here, and after it later. A delay can then only lower the rate.
    pub(super) fn starting(updates: impl FnOnce() -> u64) -> Self {
        Self { since: Instant::now(), updates: updates() }
    }

    /// Refuses frames that come faster than they can be exposed. Slower ones may have time between them. The first
    /// `under_way` may have been exposed before the measurement began.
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
            *self = Self::starting(updates);
        }
        Ok(())
    }
}
