//! Dig a coronagraph's dark hole in as few frames as possible.
//!
//! A [`Recipe`] says what to do. A [`Run`] does it and writes a folder, which [`RunFolder`] reads.
//!
//! ```no_run
//! use darkhole::{Recipe, Run, RunFolder, RunOptions};
//!
//! let recipe = Recipe::load("kalman-1-pair.ron")?.with("stop.iterations=10")?;
//! let summary = Run::start(&recipe, RunOptions::new().out("runs/first"))?.finish()?;
//! assert_eq!(RunFolder::open("runs/first")?.history().len(), summary.iterations + 1);
//! # Ok::<(), darkhole::core::Error>(())
//! ```
//!
//! A crate that [registers](darkhole_core::register) plugins of its own gets the whole command line,
//! with those plugins in it, by calling [`main`] from its own.
//!
//! What the manual and the examples show keeps working in later releases.

mod bound;
mod calibrate;
mod cli;
mod diagnosis;
mod diagnostic;
mod figures;
mod fit;
mod folder;
mod import;
mod planets;
mod recipe;
mod reference;
mod report;
mod run;
mod science;
#[doc(hidden)]
pub mod sweep;
mod throughput;

// Naming a crate links it, and with it the plugins that it registers.
use {
    darkhole_backends as _, darkhole_controllers as _, darkhole_estimators as _, darkhole_models as _,
    darkhole_probes as _,
};

pub use cli::{command_line, main};
pub use darkhole_backends::hardware;
pub use darkhole_core as core;
pub use darkhole_folder::results::Planet;
pub use diagnostic::explain;
pub use fit::{FitSummary, check_recording, fit};
pub use folder::{Iteration, RemainingLight, RunFolder, Status, Summary, read_command};
pub use planets::find_planets;
pub use recipe::Recipe;
pub use run::{Run, RunOptions};
