//! A stream's frame rate, from its count of updates, as a check on the length of its frames.

use std::time::Instant;

use darkhole_core::{Error, Result};

/// Exposures may add up to this many times the time that has passed, which allows for rounded figures.
const TOLERANCE: f64 = 1.1;
/// Frames that are this many times further apart than they are said to last are suspect, once there are so many.
const SUSPECT_SPACING: (f64, u64) = (2.0, 5);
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

    /// Refuses frames that come faster than they can be exposed. Much slower ones get a warning, as they may only have
    /// time between them. The first `under_way` may have been exposed before the measurement began.
    pub(super) fn check(&mut self, updates: impl Fn() -> u64, frame_s: f64, under_way: u64) -> Result<Option<String>> {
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
        let period_s = frames.filter(|&frames| frames >= SUSPECT_SPACING.1).map(|frames| elapsed_s / frames as f64);
        let warning = period_s.filter(|&period_s| period_s > SUSPECT_SPACING.0 * frame_s).map(|period_s| {
            format!(
                "its frames come {period_s:.1e} s apart, and `frame_s` is {frame_s}; unless the camera waits between \
                 them, the hole seems too bright"
            )
        });
        // A count that has fallen belongs to a stream that was made again.
        if exposed.is_none_or(|exposed| exposed >= FRAMES) {
            *self = Self::starting(updates);
        }
        Ok(warning)
    }
}
