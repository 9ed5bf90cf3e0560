//! What a plugin saves, so that a run can continue exactly where it stopped.

mod reader;
mod writer;

use std::collections::BTreeMap;
use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// Named lists of numbers. Names, rather than positions, let a later version of a plugin add to
/// its state and still read an old checkpoint.
///
/// It is also a serde format, which gives back every bit:
///
/// | Value | Saved as |
/// |---|---|
/// | A struct | Each field under its name, after the struct's own and a dot |
/// | A float, a `bool`, or an integer up to 2⁵³ | A list of one |
/// | A sequence, array or tuple | One list of all its numbers. In it, structs have no names, a sequence starts with its length, and an `Option` with 0 or 1. |
/// | `None` | Nothing |
///
/// ```
/// # use darkhole_core::State;
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Memory {
///     steps: usize,
///     sums: Vec<[f64; 2]>,
/// }
/// let state = State::of(&Memory { steps: 3, sums: vec![[1.0, 2.0]] });
/// assert_eq!(state, State::new().with("steps", [3.0]).with("sums", [1.0, 2.0]));
/// assert_eq!(state.read::<Memory>()?.steps, 3);
/// assert!(state.read_like(&Memory { steps: 0, sums: vec![[0.0; 2]; 5] }).is_err());
/// # Ok::<(), darkhole_core::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State(BTreeMap<String, Vec<f64>>);

impl State {
    /// The state of something that has none.
    pub fn new() -> Self {
        Self::default()
    }

    /// The state that holds `value`.
    ///
    /// # Panics
    /// If the value holds what the format does not: text, a map, an enum, or an integer beyond 2⁵³.
    pub fn of(value: &impl Serialize) -> Self {
        Self::new().with_value("", value)
    }

    /// Adds a list of numbers.
    #[must_use]
    pub fn with(mut self, name: &str, values: impl Into<Vec<f64>>) -> Self {
        self.0.insert(name.to_owned(), values.into());
        self
    }

    /// Adds a value under a name. It panics where [`State::of`] does.
    #[must_use]
    pub fn with_value(mut self, name: &str, value: &impl Serialize) -> Self {
        writer::write(&mut self, name, value, false).unwrap_or_else(|cause| panic!("{cause}"));
        self
    }

    /// Adds the whole state of a part.
    #[must_use]
    pub fn with_part(mut self, name: &str, part: Self) -> Self {
        self.0.extend(part.0.into_iter().map(|(inner, values)| (format!("{name}.{inner}"), values)));
        self
    }

    /// What [`State::of`] was given. Its sequences may have any length.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T> {
        self.value("")
    }

    /// The same, if each sequence is as long as that of `like`.
    pub fn read_like<T: Serialize + DeserializeOwned>(&self, like: &T) -> Result<T> {
        let value = self.read()?;
        let outline = |value: &T| {
            let mut outline = Self::new();
            writer::write(&mut outline, "", value, true).map(|()| outline).map_err(damaged)
        };
        let (found, wanted) = (outline(&value)?, outline(like)?);
        wanted
            .iter()
            .try_for_each(|(name, wanted)| Self::require(name, found.get(name).is_none_or(|it| it == wanted)))?;
        Ok(value)
    }

    /// What [`State::with_value`] added.
    pub fn value<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        reader::read(self, name, std::marker::PhantomData).map_err(damaged)
    }

    /// A list of any length, if it is there.
    pub fn get(&self, name: &str) -> Option<&[f64]> {
        self.0.get(name).map(Vec::as_slice)
    }

    /// A list that must be there, with this length.
    pub fn values(&self, name: &str, length: usize) -> Result<&[f64]> {
        self.get(name).filter(|values| values.len() == length).ok_or_else(|| damaged(misfit(name)))
    }

    /// What [`State::with_part`] added. It is empty if nothing was.
    pub fn part(&self, name: &str) -> Self {
        let prefix = format!("{name}.");
        self.iter()
            .filter_map(|(name, values)| Some((name.strip_prefix(&prefix)?.to_owned(), values.to_vec())))
            .collect()
    }

    /// Whether there is a list or a part of this name.
    pub fn has(&self, name: &str) -> bool {
        let prefix = joined(name, "");
        self.0.keys().any(|key| key == name || key.starts_with(&prefix))
    }

    /// Whether nothing is stored.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Every list, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[f64])> {
        self.0.iter().map(|(name, values)| (name.as_str(), values.as_slice()))
    }

    /// Refuses what was read as `name`, unless it fits the run.
    pub fn require(name: &str, fits: bool) -> Result<()> {
        if fits { Ok(()) } else { Err(damaged(misfit(name))) }
    }
}

impl FromIterator<(String, Vec<f64>)> for State {
    fn from_iter<I: IntoIterator<Item = (String, Vec<f64>)>>(lists: I) -> Self {
        Self(lists.into_iter().collect())
    }
}

/// Up to here every integer is an `f64`.
const GREATEST_INTEGER: u64 = 1 << f64::MANTISSA_DIGITS;

fn joined(outer: &str, inner: &str) -> String {
    if outer.is_empty() { inner.to_owned() } else { format!("{outer}.{inner}") }
}

fn misfit(name: &str) -> String {
    format!("`{name}` is missing, or has the wrong size or value")
}

fn damaged(cause: impl Display) -> Error {
    Error::input(format!("the saved state does not fit this run: {cause}"))
        .advise("resume with the recipe that the run began with, or start a new run from its last command")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde::Deserialize;

    use super::*;
    use crate::Complex64;

    #[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Inner {
        count: Option<usize>,
        rows: Option<Vec<Vec<f64>>>,
    }

    #[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Outer {
        field: Vec<Complex64>,
        mixed: (bool, i32, f32),
        inner: Option<Inner>,
        listed: Vec<Option<Inner>>,
        #[serde(default)]
        added: f64,
    }

    fn example() -> Outer {
        let inner = || Inner { count: Some(7), rows: Some(vec![vec![0.5], vec![]]) };
        let field = vec![Complex64::new(1.0, 2.0)];
        Outer { field, mixed: (true, -3, 0.25), inner: Some(inner()), listed: vec![None, Some(inner())], added: 0.0 }
    }

    /// The example as the table in the docs has it, without the field that has a default.
    fn lists() -> State {
        State::new()
            .with("field", [1.0, 2.0])
            .with("mixed", [1.0, -3.0, 0.25])
            .with("inner.count", [7.0])
            .with("inner.rows", [1.0, 0.5, 0.0])
            .with("listed", [0.0, 1.0, 1.0, 7.0, 1.0, 2.0, 1.0, 0.5, 0.0])
    }

    #[test]
    fn values_are_saved_as_documented_and_unknown_names_are_ignored() {
        assert_eq!(State::of(&example()), lists().with("added", [0.0]));
        assert_eq!(lists().with("unknown", [1.0]).read::<Outer>().unwrap(), example());
    }

    #[test]
    fn nothing_differs_from_an_empty_value() {
        for inner in [None, Some(Inner::default()), Some(Inner { count: None, rows: Some(Vec::new()) })] {
            let value = Outer { inner, ..Outer::default() };
            assert_eq!(State::of(&value).read::<Outer>().unwrap(), value);
        }
    }

    #[test]
    fn a_damaged_list_is_refused_by_name() {
        let counts = [-1.0, 0.5, f64::NAN, 1e300].map(|count| ("inner.count", vec![count]));
        let others = [("field", vec![1.0]), ("mixed", vec![2.0, 0.0, 0.0]), ("mixed", vec![0.0; 4])];
        for (name, list) in counts.into_iter().chain(others).chain([("inner.rows", vec![9e14, 1.0])]) {
            let error = lists().with(name, list).read::<Outer>().unwrap_err();
            assert!(error.message().contains(&format!("`{name}`")), "{error}");
        }
        assert!(State::new().read::<Outer>().unwrap_err().message().contains("`field`"));
    }

    #[test]
    fn reading_like_a_value_compares_inner_lengths_and_no_numbers() {
        let with_rows = |rows: [f64; 3]| lists().with("inner.rows", rows).read_like(&example());
        assert!(with_rows([1.0, 9.0, 0.0]).is_ok());
        assert!(with_rows([0.0, 1.0, 0.5]).unwrap_err().message().contains("`inner.rows`"));
    }

    #[test]
    #[should_panic(expected = "an integer beyond 2⁵³ as `seed`")]
    fn an_integer_is_never_rounded() {
        let _ = State::new().with_value("seed", &(GREATEST_INTEGER + 1));
    }

    proptest! {
        #[test]
        fn every_bit_comes_back(mut bits: Vec<u64>) {
            bits.extend([f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0].map(f64::to_bits));
            let numbers: Vec<_> = bits.iter().map(|&bits| Some(f64::from_bits(bits))).collect();
            let read: Vec<Option<f64>> = State::of(&numbers).read().unwrap();
            prop_assert_eq!(read.into_iter().flatten().map(f64::to_bits).collect::<Vec<_>>(), bits);
        }
    }
}
