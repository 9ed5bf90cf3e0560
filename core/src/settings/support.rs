//! The checks that the settings macros call while a recipe is parsed, so that a mistake is reported
//! at its place in the file. A message reads `` `dotted.path`: what is wrong; what to try ``.

use std::fmt;

pub use erased_serde as erased;
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, Visitor};
use serde::ser::{SerializeStruct, Serializer};

use super::{Entry, suggest};

/// The value of a field or of an alternative.
pub type Value<'a> = &'a dyn erased::Serialize;

/// Writes a struct from the names and values of its fields.
pub fn write_struct<S: Serializer>(
    serializer: S,
    name: &'static str,
    fields: &[&'static str],
    values: &[Value<'_>],
) -> Result<S::Ok, S::Error> {
    let mut writer = serializer.serialize_struct(name, fields.len())?;
    fields.iter().zip(values).try_for_each(|(field, value)| writer.serialize_field(field, *value))?;
    writer.end()
}

/// Reads a name that must be in a list. The first part says what kind of name it is.
pub struct KnownName<'a>(pub &'a str, pub &'a [&'static str]);

impl<'de> DeserializeSeed<'de> for KnownName<'_> {
    type Value = &'static str;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_identifier(self)
    }
}

impl Visitor<'_> for KnownName<'_> {
    type Value = &'static str;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        let known = || self.1.iter().copied();
        known()
            .find(|candidate| *candidate == name)
            .ok_or_else(|| E::custom(format!("unknown {} `{name}`; {}", self.0, suggest(name, known()))))
    }
}

/// Reads the value of `field` into `slot`, adding the field to the path of any error.
pub fn read_field<'a, 'de, A: MapAccess<'de>, T: Deserialize<'de>>(
    map: &mut A,
    field: &str,
    slot: &'a mut Option<T>,
) -> Result<&'a T, A::Error> {
    let value = if slot.is_some() { Err(None) } else { map.next_value().map_err(Some) };
    Ok(slot.insert(value.map_err(|cause| field_error(field, cause))?))
}

/// A field's error with its path. With no `cause` it has been given twice.
#[inline(never)]
fn field_error<E: de::Error>(field: &str, cause: Option<E>) -> E {
    E::custom(within(field, &cause.map_or_else(|| "given twice; remove one".to_owned(), |cause| cause.to_string())))
}

fn within(field: &str, message: &str) -> String {
    match message.strip_prefix('`') {
        Some(path_onwards) => format!("`{field}.{path_onwards}"),
        None => format!("`{field}`: {message}"),
    }
}

/// The value of a field that has to be there.
pub fn required<T, E: de::Error>(field: &str, value: Option<T>) -> Result<T, E> {
    value.ok_or_else(|| field_error(field, Some(E::custom("missing; add it, as it has no default"))))
}

/// Refuses a value with a number outside `low..=high`, or one that is not finite.
pub fn check_range<E: de::Error>(field: &str, value: &dyn Numbers, low: f64, high: f64) -> Result<(), E> {
    match value.find(&|number| !(low..=high).contains(&number)) {
        None => Ok(()),
        Some(number) => Err(E::custom(format!(
            "`{field}`: {} is out of range; give a value from {} to {}{}",
            readable(number),
            readable(low),
            readable(high),
            unit_hint(field)
        ))),
    }
}

fn readable(number: f64) -> String {
    if number == 0.0 || (1e-3..1e6).contains(&number.abs()) { format!("{number}") } else { format!("{number:e}") }
}

fn unit_hint(field: &str) -> &'static str {
    let units = [("_nm", ", in nanometres"), ("_um", ", in micrometres"), ("_mm", ", in millimetres")];
    units.iter().find(|(suffix, _)| field.ends_with(suffix)).map_or("", |(_, hint)| hint)
}

/// A value made of numbers, which a range can be declared for.
pub trait Numbers {
    /// The first number that `test` holds for.
    fn find(&self, test: &dyn Fn(f64) -> bool) -> Option<f64>;
}

macro_rules! plain_numbers {
    ($($type:ty),*) => {$(
        impl Numbers for $type {
            fn find(&self, test: &dyn Fn(f64) -> bool) -> Option<f64> {
                Some(*self as f64).filter(|&number| test(number))
            }
        }
    )*};
}
plain_numbers!(f64, usize, u8, u16, u32, u64, i32, i64);

impl<T: Numbers> Numbers for Option<T> {
    fn find(&self, test: &dyn Fn(f64) -> bool) -> Option<f64> {
        self.as_ref()?.find(test)
    }
}

impl<T: Numbers> Numbers for Vec<T> {
    fn find(&self, test: &dyn Fn(f64) -> bool) -> Option<f64> {
        self.iter().find_map(|item| item.find(test))
    }
}

impl<A: Numbers, B: Numbers> Numbers for (A, B) {
    fn find(&self, test: &dyn Fn(f64) -> bool) -> Option<f64> {
        self.0.find(test).or_else(|| self.1.find(test))
    }
}

/// One entry of a schema, from the pieces that a macro has.
pub fn entry(
    name: &'static str,
    type_name: &'static str,
    doc: &str,
    default: Option<String>,
    range: Option<(f64, f64)>,
) -> Entry {
    Entry { name, type_name, meaning: unwrap_lines(doc), default, range }
}

/// A doc comment as one paragraph.
pub fn unwrap_lines(doc: &str) -> String {
    doc.split_whitespace().collect::<Vec<_>>().join(" ")
}
