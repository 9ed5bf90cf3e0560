//! What a plugin saves, so that a run can continue exactly where it stopped.

use std::collections::BTreeMap;

use crate::{Complex64, Error, Result};

/// Named lists of numbers. Names, rather than positions, let a later version of a plugin add to
/// its state and still read an old checkpoint.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State(BTreeMap<String, Vec<f64>>);

impl State {
    /// The state of something that has none.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a list of numbers.
    #[must_use]
    pub fn with(mut self, name: &str, values: impl Into<Vec<f64>>) -> Self {
        self.0.insert(name.to_owned(), values.into());
        self
    }

    /// Adds a count.
    #[must_use]
    pub fn with_count(self, name: &str, count: usize) -> Self {
        self.with(name, [count as f64])
    }

    /// Adds a field.
    #[must_use]
    pub fn with_field(self, name: &str, field: &[Complex64]) -> Self {
        self.with(name, field.iter().flat_map(|sample| [sample.re, sample.im]).collect::<Vec<_>>())
    }

    /// Adds the whole state of a part.
    #[must_use]
    pub fn with_part(mut self, name: &str, part: Self) -> Self {
        self.0.extend(part.0.into_iter().map(|(inner, values)| (format!("{name}.{inner}"), values)));
        self
    }

    /// Whether nothing is stored.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A list of any length, if it is there.
    pub fn get(&self, name: &str) -> Option<&[f64]> {
        self.0.get(name).map(Vec::as_slice)
    }

    /// A list that must be there, with this length.
    pub fn values(&self, name: &str, length: usize) -> Result<&[f64]> {
        self.get(name).filter(|values| values.len() == length).ok_or_else(|| damaged(name))
    }

    /// The same as an array.
    pub fn array<const LENGTH: usize>(&self, name: &str) -> Result<[f64; LENGTH]> {
        self.get(name).and_then(|values| values.try_into().ok()).ok_or_else(|| damaged(name))
    }

    /// A list of one number.
    pub fn number(&self, name: &str) -> Result<f64> {
        Ok(self.values(name, 1)?[0])
    }

    /// What [`State::with_count`] added.
    pub fn count(&self, name: &str) -> Result<usize> {
        let number = self.number(name)?;
        let is_count = (0.0..1e15).contains(&number) && number.fract() == 0.0;
        if is_count { Ok(number as usize) } else { Err(damaged(name)) }
    }

    /// What [`State::with_field`] added, which must have this many samples.
    pub fn field(&self, name: &str, samples: usize) -> Result<Vec<Complex64>> {
        Ok(self.values(name, 2 * samples)?.chunks(2).map(|parts| Complex64::new(parts[0], parts[1])).collect())
    }

    /// What [`State::with_part`] added. It is empty if nothing was.
    pub fn part(&self, name: &str) -> Self {
        let prefix = format!("{name}.");
        self.iter()
            .filter_map(|(name, values)| Some((name.strip_prefix(&prefix)?.to_owned(), values.to_vec())))
            .collect()
    }

    /// Every list, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[f64])> {
        self.0.iter().map(|(name, values)| (name.as_str(), values.as_slice()))
    }
}

impl FromIterator<(String, Vec<f64>)> for State {
    fn from_iter<I: IntoIterator<Item = (String, Vec<f64>)>>(lists: I) -> Self {
        Self(lists.into_iter().collect())
    }
}

fn damaged(name: &str) -> Error {
    Error::input(format!("the saved state has no `{name}` of the right size"))
        .advise("resume with the recipe that the run began with, or start a new run from its last command")
}
