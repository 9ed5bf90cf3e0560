//! The models that a darkhole recipe can name.
//!
//! `darkhole list` shows their settings. A program links them in with `use darkhole_models as _;`.

mod file;
mod jacobian;
mod measured;
mod optics;
