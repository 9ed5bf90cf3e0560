//! Deformable mirror controllers for darkhole.
//!
//! Recipes name them, and `darkhole list` shows their settings. A program links them in with
//! `use darkhole_controllers as _;`.

mod automatic;
mod efc;
mod limited;
mod modes;
mod nonlinear;
mod problem;
mod response;
mod solver;
mod stroke_min;
