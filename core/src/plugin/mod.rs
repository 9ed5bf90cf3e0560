//! The five traits that the loop is assembled from.

mod backend;
mod capability;
mod context;
mod controller;
mod estimator;
mod model;
mod probes;

pub use backend::Backend;
pub use capability::{Capabilities, Capability};
pub use context::Context;
pub use controller::Controller;
pub use estimator::Estimator;
pub use model::{ModelSource, Response};
pub use probes::{Probe, ProbeStrategy};
