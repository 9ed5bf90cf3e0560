//! The simulator, bench and hardware backends of darkhole.

mod process;
#[doc(hidden)]
pub mod recording;
mod simulator;
