//! Testing a plugin in one line, on a small instrument whose answer is known.
//!
//! ```no_run
//! # fn keeps_the_contract() -> darkhole_core::Result<()> {
//! darkhole_core::contract::check_estimator("MyEstimator(gain: 0.5)")
//! # }
//! ```
//!
//! Each check takes the plugin as a recipe would name it, and runs it in the real [`Loop`](crate::Loop)
//! beside reference parts, on seeded random cases. An error names the clause that was broken and
//! the simplest case found that breaks it. The clauses are:
//!
//! | Clause | The plugin must |
//! |---|---|
//! | convergence | make the hole 20 times darker in 15 iterations, with an estimate that comes near the true field |
//! | several bands | do the same in two or three bands |
//! | missing pixels | do the same with up to a tenth of each frame missing |
//! | finite output | give finite numbers with all pixels missing, with no frames, and within tight limits |
//! | determinism | give the same numbers twice, whether or not `prepare` ran and however often `predict` did |
//! | saving and restoring | continue number for number from a checkpoint, and go back to an earlier state |
//! | damaged state | refuse a damaged checkpoint or run on from it, without a panic |

mod backend;
mod clauses;
mod ideal;
mod partners;
mod toy;
mod toy_bench;
mod trial;

use crate::{Choice, Result, Role, Setup, settings};
pub use toy::Toy;
pub use toy_bench::ToyBench;
use trial::Maker;
#[doc(hidden)]
pub use {clauses::check, trial::Subject};

/// Checks an estimator, such as `"Kalman()"`, with two probe pairs in each iteration.
pub fn check_estimator(plugin: &str) -> Result<()> {
    check(plugin, &Subject::Estimator(named(plugin)?))
}

/// Checks a controller, such as `"Efc()"`, with an ideal estimator.
pub fn check_controller(plugin: &str) -> Result<()> {
    check(plugin, &Subject::Controller(named(plugin)?))
}

/// Checks a probe strategy, such as `"SincCos()"`, with an estimator that learns all that its
/// frames can tell and nothing else.
pub fn check_probes(plugin: &str) -> Result<()> {
    check(plugin, &Subject::Probes(named(plugin)?))
}

/// Checks a backend, such as `"Simulator()"`, against the model in `setup`, which may be a [`Toy`].
///
/// **This opens the backend and moves its mirrors**, within the layout's limits. Its frames must
/// have the camera's size in every band and grow with the exposure, and six iterations on them
/// must halve the contrast. One that knows its [true field](crate::Backend::true_field) must also
/// repeat itself, and continue from a checkpoint, number for number.
pub fn check_backend(plugin: &str, setup: &Setup) -> Result<()> {
    backend::check(plugin, &settings::parse(plugin)?, setup)
}

fn named<R: Role + ?Sized>(plugin: &str) -> Result<Maker<R>> {
    let choice: Choice<R> = settings::parse(plugin)?;
    Ok(Box::new(move |setup| choice.build(setup)))
}
