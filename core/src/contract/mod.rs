//! Testing a plugin, on a small instrument whose answer is known.

mod toy;
mod toy_bench;

pub use toy::Toy;
pub use toy_bench::ToyBench;
