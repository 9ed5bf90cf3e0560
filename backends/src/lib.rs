//! The simulator, bench and hardware backends of darkhole.

pub mod hardware;
mod launch;
mod process;
#[doc(hidden)]
pub mod recording;
mod replay;
mod simulator;
