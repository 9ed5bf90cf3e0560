//! The simulator, bench and hardware backends of darkhole.

mod process;
mod simulator;
#[doc(hidden)]
pub mod recording;
