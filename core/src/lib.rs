//! The traits, plugin registry and control loop of darkhole.

pub mod array;
mod error;

pub use error::{Error, ErrorKind, Result};
