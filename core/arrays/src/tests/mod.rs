mod damage;
mod formats;
mod text;
mod units;
mod writing;

use std::path::{Path, PathBuf};

use super::{Array, Choice, source};
use crate::Result;

/// The folder of files that `write_samples.py` wrote.
fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src/tests/samples")
}

fn parse(bytes: impl Into<Vec<u8>>) -> Result<Array> {
    source::parse(bytes.into(), Choice::Obvious)
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let error = result.expect_err(words);
    assert_eq!(error.kind(), darkhole_error::ErrorKind::Input);
    assert!(error.to_string().contains(words), "{error}");
}
