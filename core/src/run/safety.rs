//! The settings for faults, and the net under a plugin that panics.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{Error, ErrorKind, Layout, Result};

const PANICKED: &str = "a plugin panicked";

crate::settings! {
    /// What the loop does about faults. The mirrors' limits belong to the instrument.
    pub struct Safety {
        /// How often a request is repeated after a fault that may pass.
        pub retries: usize = 3 => 0..=100,
        /// The wait before the first repeat. Each later one waits twice as long, up to 32 times this.
        pub retry_wait_s: f64 = 0.1 => 0.0..=3600.0,
        /// A frame that cannot be true is taken again. The run stops once about this many in a row have been lost.
        pub patience_frames: usize = 10 => 1..=1_000_000,
        /// Count a pixel as missing if it is a sharper peak than the optics can make.
        pub reject_cosmic_rays: bool = true,
        /// The (column, row), from 0, of pixels that always count as missing.
        pub bad_pixels: Vec<(usize, usize)> = Vec::new(),
        /// The loop is diverging once the hole stays this many times brighter than its best. `None`
        /// lets it run on regardless, and never shorten a step, nor go back to an earlier shape unless a fault stops it.
        pub divergence_factor: Option<f64> = Some(10.0) => 1.5..=1e12,
        /// How often a diverging loop starts again from its best shape, each time with half the
        /// step, before it stops there.
        pub back_offs: usize = 2 => 0..=20,
    }
}

impl Safety {
    pub(super) fn check(&self, layout: &Layout) -> Result<()> {
        let (width, height) = (layout.camera.width, layout.camera.height);
        match self.bad_pixels.iter().find(|&&(column, row)| column >= width || row >= height) {
            None => Ok(()),
            Some(pixel) => Err(Error::input(format!("{pixel:?} is not on the camera of {width} x {height}"))
                .within("bad_pixels")
                .advise("give (column, row), each counted from 0")),
        }
    }
}

/// Runs `work`, and turns a panic into an error.
pub(crate) fn without_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Error::new(ErrorKind::Plugin, format!("{PANICKED}: {}", text.unwrap_or("it gave no message"))))
    })
}

/// Whether [`without_panic`] made this error.
pub(crate) fn is_panic(error: &Error) -> bool {
    error.kind() == ErrorKind::Plugin && error.message().starts_with(PANICKED)
}
