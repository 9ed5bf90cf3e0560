//! The simulator, bench and hardware backends of darkhole.

mod calibration;
pub mod hardware;
mod launch;
mod process;
mod real_bench;
mod replay;
mod simulator;

pub use real_bench::{Electrons, RealBench};
