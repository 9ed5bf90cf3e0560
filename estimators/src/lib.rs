//! Electric field estimators for darkhole.
//!
//! Recipes name them, and `darkhole list` shows their settings. A program links them in with
//! `use darkhole_estimators as _;`.

mod batch;
mod external;
mod filter;
mod iekf;
mod intensity_ekf;
mod kalman;
mod modelled;
mod pixel;
mod ripples;
