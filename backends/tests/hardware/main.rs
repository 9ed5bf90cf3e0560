//! The `Hardware` backend, against stand-ins for the devices and against such real software as runs without them.

mod bench;
mod calibration;
mod indi;
mod libraries;
#[cfg(target_os = "linux")]
mod magao_x;
mod real;
mod stand_in;
#[cfg(target_os = "linux")]
mod streams;

use darkhole_core::{ErrorKind, Result};
use proptest::test_runner::{Config, RngSeed};

#[track_caller]
fn assert_fails<T>(result: Result<T>, kind: ErrorKind, words: &str) {
    let Err(error) = result else { panic!("it succeeded, instead of failing with {words:?}") };
    assert!(error.kind() == kind && error.to_string().contains(words), "{:?}: {error}", error.kind());
}

/// The same cases on every run. `PROPTEST_CASES` asks for a longer search.
fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::default() }
}
