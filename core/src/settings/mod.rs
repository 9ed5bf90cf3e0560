//! Typed settings, as recipes write them.
//!
//! [`settings!`](crate::settings!) and [`choices!`](crate::choices!) declare a type once, and from
//! that come its parser, its range checks, its resolved form and its entry in the reference.

mod macros;
mod path;
pub(crate) mod support;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};
pub use path::{FilePath, Location, relative_to, rewriting_files};

/// The reference entry of a settings type.
#[derive(Debug)]
pub struct Schema {
    /// See [`Self::name`]. The fields are public so that the macros can fill them.
    pub name: &'static str,
    /// The type's doc comment, with its line breaks.
    pub meaning: &'static str,
    /// See [`Self::is_choice`].
    pub is_choice: bool,
    /// See [`Self::entries`].
    pub entries: fn() -> Vec<Entry>,
}

impl Schema {
    /// The type's name, as the [`Entry::type_name`] of other entries mentions it.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The type's description.
    pub fn meaning(&self) -> String {
        support::unwrap_lines(self.meaning)
    }

    /// Whether the entries are alternatives rather than fields.
    pub fn is_choice(&self) -> bool {
        self.is_choice
    }

    /// The fields or alternatives, in order of declaration.
    pub fn entries(&self) -> Vec<Entry> {
        (self.entries)()
    }
}

/// One field of a settings type, or one alternative of a choice.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// The name that a recipe writes.
    pub name: &'static str,
    /// The Rust type of the value. Empty for an alternative that takes none.
    pub type_name: &'static str,
    /// What it means.
    pub meaning: String,
    /// The default as a recipe would write it, unless the field is required.
    pub default: Option<String>,
    /// The least and greatest value allowed, for each number in the value.
    pub range: Option<(f64, f64)>,
}

/// A type declared with [`settings!`](crate::settings!) or [`choices!`](crate::choices!). Only they implement
/// this trait.
pub trait Settings: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Its reference entry.
    const SCHEMA: &'static Schema;
}

inventory::collect!(&'static Schema);

/// The reference entry of every settings type in the program, by name.
pub fn schemas() -> Vec<&'static Schema> {
    let mut all: Vec<_> = inventory::iter::<&'static Schema>.into_iter().copied().collect();
    all.sort_by_key(|schema| schema.name);
    all
}

/// The dialect of RON that recipes use: no `Some(…)`, and `Name(field: …)` for a choice.
pub fn dialect() -> ron::Options {
    use ron::extensions::Extensions;
    ron::Options::default()
        .with_default_extension(Extensions::IMPLICIT_SOME | Extensions::UNWRAP_VARIANT_NEWTYPES)
        .with_recursion_limit(64)
}

/// Reads a value as a recipe writes it, such as `Kalman(passes: 2)`.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    dialect().from_str(text).map_err(|error| Error::input(error.to_string()))
}

/// Writes a value on one line, as a recipe would.
pub fn to_line<T: Serialize + ?Sized>(value: &T) -> String {
    let style = ron::ser::PrettyConfig::new().depth_limit(0);
    dialect().to_string_pretty(value, style).unwrap_or_else(|error| format!("<{error}>"))
}

/// Advice for a name that is not among `known`: the nearest one if any is near, or else all of them.
pub fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    // No name is this long, and comparing takes time.
    let name = name.chars().take(100).collect::<String>().to_lowercase();
    let likeness = |other: &str| strsim::jaro_winkler(&name, &other.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => "leave the brackets empty".to_owned(),
        Some(nearest) if likeness(nearest) > 0.8 => format!("did you mean `{nearest}`?"),
        Some(_) => format!("choose from `{}`", known.join("`, `")),
    }
}
