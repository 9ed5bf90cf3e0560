//! The loop, its gate and the contract checker, on the toy instrument.

mod clock;
mod contract;
mod divergence;
mod exposure;
mod faults;
mod gate;
mod goal;
mod learned;
mod mishaps;
mod parts;
mod pixels;
mod resume;
mod retreat;
mod rig;
mod stages;
mod toy;
mod volts;
