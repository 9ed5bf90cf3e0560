//! Probe strategies for darkhole.
//!
//! Recipes name them, and `darkhole list` shows their settings. A program links them in with
//! `use darkhole_probes as _;`.

mod brightness;
mod control_shape;
mod design;
mod dither;
mod diversity;
mod forecast;
mod optimal;
mod place;
mod sinc;
mod sinc_cos;
mod single_actuator;
mod single_frame;
mod speckle;
mod unprobed;
