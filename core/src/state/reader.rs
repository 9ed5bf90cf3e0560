//! From named lists to a value.

use serde::de::value::{Error, StrDeserializer};
use serde::de::{self, DeserializeSeed, Error as _, Visitor};

use super::{GREATEST_INTEGER, State, joined, misfit};

type Read<T> = Result<T, Error>;

/// The value called `name`, which must use up its list.
pub(super) fn read<'de, T: DeserializeSeed<'de>>(state: &State, name: &str, seed: T) -> Read<T::Value> {
    let mut reader = Reader { state, name, rest: None };
    let value = seed.deserialize(&mut reader)?;
    if reader.rest.is_none_or(<[f64]>::is_empty) { Ok(value) } else { Err(reader.misfit()) }
}

struct Reader<'a> {
    state: &'a State,
    name: &'a str,
    /// What is left of the list, once it is begun.
    rest: Option<&'a [f64]>,
}

impl<'a> Reader<'a> {
    fn misfit(&self) -> Error {
        Error::custom(misfit(self.name))
    }

    #[inline]
    fn begin(&mut self) -> Read<&'a [f64]> {
        self.rest = self.rest.or_else(|| self.state.get(self.name));
        self.rest.ok_or_else(|| self.misfit())
    }

    #[inline]
    fn number(&mut self) -> Read<f64> {
        let (&number, rest) = self.begin()?.split_first().ok_or_else(|| self.misfit())?;
        self.rest = Some(rest);
        Ok(number)
    }

    fn integer<T: TryFrom<i64>>(&mut self) -> Read<T> {
        let number = self.number()?;
        let is_exact = number.fract() == 0.0 && number.abs() <= GREATEST_INTEGER as f64;
        T::try_from(number as i64).ok().filter(|_| is_exact).ok_or_else(|| self.misfit())
    }

    fn flag(&mut self) -> Read<bool> {
        let flag: u8 = self.integer()?;
        if flag <= 1 { Ok(flag == 1) } else { Err(self.misfit()) }
    }
}

/// Methods of [`de::Deserializer`], without the boilerplate of their signatures.
macro_rules! methods {
    ($this:ident, $visitor:ident; $($name:ident($($argument:tt: $type:ty),*) $body:block)*) => {$(
        fn $name<V: Visitor<'de>>($this, $($argument: $type,)* $visitor: V) -> Read<V::Value> $body
    )*};
}

impl<'de> de::Deserializer<'de> for &mut Reader<'_> {
    type Error = Error;

    methods! { self, visitor;
        deserialize_f64() { visitor.visit_f64(self.number()?) }
        deserialize_f32() { visitor.visit_f64(self.number()?) }
        deserialize_bool() { visitor.visit_bool(self.flag()?) }
        deserialize_u64() { visitor.visit_u64(self.integer()?) }
        deserialize_any() { visitor.visit_i64(self.integer()?) }
        deserialize_newtype_struct(_: &str) { visitor.visit_newtype_struct(self) }
        deserialize_tuple_struct(_: &str, length: usize) { self.deserialize_tuple(length, visitor) }
        deserialize_tuple(length: usize) {
            self.begin()?;
            visitor.visit_seq(Elements { reader: self, left: Some(length) })
        }
        deserialize_seq() {
            let left = self.rest.map(|_| self.integer()).transpose()?;
            self.begin()?;
            visitor.visit_seq(Elements { reader: self, left })
        }
        deserialize_option() {
            let is_some = if self.rest.is_some() { self.flag()? } else { self.state.has(self.name) };
            if is_some { visitor.visit_some(self) } else { visitor.visit_none() }
        }
        deserialize_struct(_: &str, fields: &'static [&'static str]) {
            match self.rest {
                Some(_) => self.deserialize_tuple(fields.len(), visitor),
                None => visitor.visit_map(Fields { reader: self, left: fields.iter(), name: String::new() }),
            }
        }
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 u32 char str string bytes byte_buf unit unit_struct map enum identifier ignored_any
    }
}

struct Elements<'a, 'b> {
    reader: &'a mut Reader<'b>,
    /// `None` if they go on to the end of the list.
    left: Option<usize>,
}

impl<'de> de::SeqAccess<'de> for Elements<'_, '_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Read<Option<T::Value>> {
        if self.left.unwrap_or(self.reader.begin()?.len()) == 0 {
            return Ok(None);
        }
        self.left = self.left.map(|left| left - 1);
        seed.deserialize(&mut *self.reader).map(Some)
    }
}

/// It passes over the fields that are not there, so that serde gives them their defaults or an error.
struct Fields<'a, 'b> {
    reader: &'a Reader<'b>,
    left: std::slice::Iter<'static, &'static str>,
    /// The full name of the last one.
    name: String,
}

impl<'de> de::MapAccess<'de> for Fields<'_, '_> {
    type Error = Error;

    fn next_key_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Read<Option<T::Value>> {
        let field = self.left.find(|field| {
            self.name = joined(self.reader.name, field);
            self.reader.state.has(&self.name)
        });
        field.map(|field| seed.deserialize(StrDeserializer::new(field))).transpose()
    }

    fn next_value_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Read<T::Value> {
        read(self.reader.state, &self.name, seed)
    }
}
