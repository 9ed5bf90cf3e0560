//! What `cargo xtask constants` adds to its copy of `darkhole-core`.

use std::fmt;
use std::sync::LazyLock;

/// Stands in for a constant.
pub struct Constant<T>(pub fn() -> T);

impl<T> Constant<T> {
    /// Its value in this run.
    pub fn get(&self) -> T {
        self.0()
    }
}

impl<T: fmt::Display> fmt::Display for Constant<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(formatter)
    }
}

impl<T: fmt::LowerExp> fmt::LowerExp for Constant<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.get().fmt(formatter)
    }
}

/// A factor that is looked up when it is first needed.
pub type Factor = LazyLock<f64>;

/// Reports that the number was read, and gives the factor in `SCALED=KEY=FACTOR`, or 1 for any other key.
pub fn factor(key: &str) -> f64 {
    eprintln!("read {key}");
    let scaled = std::env::var("SCALED").unwrap_or_default();
    scaled.split_once('=').filter(|(name, _)| *name == key).and_then(|(_, factor)| factor.parse().ok()).unwrap_or(1.0)
}
