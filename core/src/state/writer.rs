//! From a value to named lists.

use serde::de::value::Error;
use serde::ser::{self, Error as _, Impossible, Serialize};

use super::{GREATEST_INTEGER, State, joined};

type Written<T = ()> = Result<T, Error>;

/// Adds `value` to `state`. An outline keeps only its sizes, and has -1 for each number.
pub(super) fn write(state: &mut State, name: &str, value: &(impl Serialize + ?Sized), is_outline: bool) -> Written {
    let mut writer = Writer { state, name, list: None, is_outline };
    value.serialize(&mut writer)?;
    writer.state.0.extend(writer.list.map(|list| (name.to_owned(), list)));
    Ok(())
}

struct Writer<'a> {
    state: &'a mut State,
    name: &'a str,
    /// Once it is begun, all the rest of the value goes into it.
    list: Option<Vec<f64>>,
    is_outline: bool,
}

impl Writer<'_> {
    #[inline]
    fn number(&mut self, number: f64) -> Written {
        self.list.get_or_insert_default().push(if self.is_outline { -1.0 } else { number });
        Ok(())
    }

    fn integer(&mut self, integer: i128) -> Written {
        let is_exact = integer.unsigned_abs() <= GREATEST_INTEGER.into();
        if is_exact { self.number(integer as f64) } else { self.refuse("an integer beyond 2⁵³") }
    }

    fn refuse<T>(&self, what: &str) -> Written<T> {
        Err(Error::custom(format!("a state holds numbers, and cannot save {what} as `{}`", self.name)))
    }
}

/// Methods of [`ser::Serializer`], without the boilerplate of their signatures.
macro_rules! methods {
    ($this:ident; $($name:ident $(<$generic:ident>)? ($($input:tt: $type:ty),*) $(-> $output:ty)? $body:block)*) => {$(
        #[inline]
        fn $name$(<$generic: Serialize + ?Sized>)?($this, $($input: $type),*) -> Written$(<$output>)? $body
    )*};
}

impl ser::Serializer for &mut Writer<'_> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeStruct = Self;
    type SerializeMap = Impossible<(), Error>;
    type SerializeTupleVariant = Impossible<(), Error>;
    type SerializeStructVariant = Impossible<(), Error>;

    methods! { self;
        serialize_f64(value: f64) { self.number(value) }
        serialize_f32(value: f32) { self.number(value.into()) }
        serialize_bool(value: bool) { self.number(value.into()) }
        serialize_i8(value: i8) { self.integer(value.into()) }
        serialize_i16(value: i16) { self.integer(value.into()) }
        serialize_i32(value: i32) { self.integer(value.into()) }
        serialize_i64(value: i64) { self.integer(value.into()) }
        serialize_u8(value: u8) { self.integer(value.into()) }
        serialize_u16(value: u16) { self.integer(value.into()) }
        serialize_u32(value: u32) { self.integer(value.into()) }
        serialize_u64(value: u64) { self.integer(value.into()) }
        serialize_newtype_struct<T>(_: &str, value: &T) { value.serialize(self) }
        serialize_struct(_: &str, _: usize) -> Self { Ok(self) }
        serialize_tuple_struct(_: &str, length: usize) -> Self { self.serialize_tuple(length) }
        serialize_tuple(_: usize) -> Self {
            self.list.get_or_insert_default();
            Ok(self)
        }
        serialize_seq(length: Option<usize>) -> Self {
            match (&mut self.list, length) {
                (None, _) => self.list = Some(Vec::with_capacity(length.unwrap_or(0))),
                (Some(list), Some(length)) => list.push(length as f64),
                (Some(_), None) => return self.refuse("a sequence of unknown length"),
            }
            Ok(self)
        }
        serialize_none() {
            self.list.iter_mut().for_each(|list| list.push(0.0));
            Ok(())
        }
        serialize_some<T>(value: &T) {
            self.list.iter_mut().for_each(|list| list.push(1.0));
            value.serialize(self)
        }
        serialize_char(_: char) { self.refuse("text") }
        serialize_str(_: &str) { self.refuse("text") }
        serialize_bytes(_: &[u8]) { self.refuse("bytes") }
        serialize_unit() { self.refuse("a unit") }
        serialize_unit_struct(_: &str) { self.refuse("a unit") }
        serialize_map(_: Option<usize>) -> Self::SerializeMap { self.refuse("a map") }
        serialize_unit_variant(_: &str, _: u32, _: &str) { self.refuse("an enum") }
        serialize_newtype_variant<T>(_: &str, _: u32, _: &str, _: &T) { self.refuse("an enum") }
        serialize_tuple_variant(_: &str, _: u32, _: &str, _: usize) -> Self::SerializeMap { self.refuse("an enum") }
        serialize_struct_variant(_: &str, _: u32, _: &str, _: usize) -> Self::SerializeMap { self.refuse("an enum") }
    }
}

macro_rules! elements {
    ($($kind:ident::$method:ident),*) => {$(
        impl ser::$kind for &mut Writer<'_> {
            type Ok = ();
            type Error = Error;

            methods! { self;
                end() { Ok(()) }
            }

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
                value.serialize(&mut **self)
            }
        }
    )*};
}
elements!(SerializeSeq::serialize_element, SerializeTuple::serialize_element, SerializeTupleStruct::serialize_field);

impl ser::SerializeStruct for &mut Writer<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_field<T: Serialize + ?Sized>(&mut self, field: &'static str, value: &T) -> Written {
        match self.list {
            Some(_) => value.serialize(&mut **self),
            None => write(self.state, &joined(self.name, field), value, self.is_outline),
        }
    }

    fn end(self) -> Written {
        // An empty list tells a struct whose fields are all `None` from one that is missing.
        if self.list.is_none() && !self.name.is_empty() && !self.state.has(self.name) {
            self.list = Some(Vec::new());
        }
        Ok(())
    }
}
