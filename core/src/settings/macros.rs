//! The macros that declare settings.

/// Declares a struct of settings: each field with its meaning, default and allowed range.
///
/// A field without a default is required. A range holds for every number in the value, so it suits
/// lists, pairs and options too. Unknown fields are refused with the nearest right name.
///
/// ```
/// darkhole_core::settings! {
///     /// Averages the last few estimates.
///     pub struct Smoothing {
///         /// How many estimates to keep.
///         length: usize = 3 => 1..=100,
///         /// Ignore estimates older than this.
///         max_age_s: Option<f64> = None => 0.001..=1e6,
///     }
/// }
///
/// let smoothing: Smoothing = darkhole_core::settings::parse("(max_age_s: 60)")?;
/// assert_eq!((smoothing.length, smoothing.max_age_s), (3, Some(60.0)));
/// assert!(darkhole_core::settings::parse::<Smoothing>("(length: 0)").is_err());
/// # Ok::<(), darkhole_core::Error>(())
/// ```
#[macro_export]
macro_rules! settings {
    // With a default for every field, the struct has one too.
    (
        $(#[doc = $doc:literal])* $(#[derive($($derive:path),*)])?
        $vis:vis struct $name:ident {
            $($(#[doc = $field_doc:literal])* $field_vis:vis $field:ident : $type:ty = $default:expr
                $(=> $low:literal ..= $high:literal)?),* $(,)?
        }
    ) => {
        $crate::__settings! {
            [$($doc)*] [$($($derive),*)?] $vis $name
            $([$($field_doc)*] $field_vis $field : $type [$default] [$($low $high)?])*
        }
        impl ::core::default::Default for $name {
            fn default() -> Self {
                Self { $($field: $default),* }
            }
        }
    };
    (
        $(#[doc = $doc:literal])* $(#[derive($($derive:path),*)])?
        $vis:vis struct $name:ident {
            $($(#[doc = $field_doc:literal])* $field_vis:vis $field:ident : $type:ty $(= $default:expr)?
                $(=> $low:literal ..= $high:literal)?),* $(,)?
        }
    ) => {
        $crate::__settings! {
            [$($doc)*] [$($($derive),*)?] $vis $name
            $([$($field_doc)*] $field_vis $field : $type [$($default)?] [$($low $high)?])*
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __settings {
    (
        [$($doc:literal)*] [$($derive:path),*] $vis:vis $name:ident
        $([$($field_doc:literal)*] $field_vis:vis $field:ident : $type:ty [$($default:expr)?] [$($low:literal $high:literal)?])*
    ) => {
        $(#[doc = $doc])*
        #[derive(Clone, Debug, $($derive),*)]
        #[non_exhaustive]
        $vis struct $name {
            $($(#[doc = $field_doc])* $field_vis $field: $type,)*
        }

        #[allow(unused_mut, unused_variables, unused_imports, unexpected_cfgs)]
        const _: () = {
            use ::core::option::Option::{self, None, Some};
            use ::core::result::Result::{self, Ok};
            use $crate::__private::{self as support, serde};

            const NAME: &str = stringify!($name);
            const FIELDS: &[&str] = &[$(stringify!($field)),*];

            impl $crate::settings::Settings for $name {
                const SCHEMA: &'static $crate::settings::Schema = &$crate::settings::Schema {
                    name: NAME,
                    meaning: concat!($($doc, "\n"),*),
                    is_choice: false,
                    entries: || vec![$(support::entry(
                        stringify!($field),
                        stringify!($type),
                        concat!($($field_doc, "\n"),*),
                        None$(.or(Some($crate::settings::to_line::<$type>(&$default))))?,
                        None$(.or(Some(($low as f64, $high as f64))))?,
                    )),*],
                };
            }
            support::inventory::submit! { <$name as $crate::settings::Settings>::SCHEMA }

            #[inline(never)]
            fn values(settings: &$name) -> ::std::vec::Vec<support::Value<'_>> {
                vec![$(&settings.$field),*]
            }

            impl serde::Serialize for $name {
                fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                    support::write_struct(serializer, NAME, FIELDS, &values(self))
                }
            }

            struct FieldReader;

            impl<'de> serde::de::Visitor<'de> for FieldReader {
                type Value = $name;

                fn expecting(&self, formatter: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                    formatter.write_str("settings in brackets")
                }

                fn visit_map<A: serde::de::MapAccess<'de>>(self, mut map: A) -> Result<$name, A::Error> {
                    $(let mut $field: Option<$type> = None;)*
                    while let Some(key) = map.next_key_seed(support::KnownName("field", FIELDS))? {
                        $(if key == stringify!($field) {
                            let value = support::read_field(&mut map, key, &mut $field)?;
                            $(support::check_range(key, value, $low as f64, $high as f64)?;)?
                        })*
                    }
                    Ok($name {
                        $($field: support::required(stringify!($field), $field$(.or_else(|| Some($default)))?)?,)*
                    })
                }
            }

            $crate::__deserialize!($name, deserialize_struct(NAME, FIELDS, FieldReader));
        };
    };
}

/// Declares a setting with alternatives. Each takes nothing, or one value such as a
/// [`settings!`](crate::settings!) struct, whose fields then stand directly in its brackets.
///
/// ```
/// darkhole_core::choices! {
///     /// How far back to look.
///     #[derive(PartialEq)]
///     pub enum Memory {
///         /// All the way.
///         Whole,
///         /// This many iterations.
///         Last(usize),
///     }
/// }
///
/// assert_eq!(darkhole_core::settings::parse::<Memory>("Last(4)")?, Memory::Last(4));
/// # Ok::<(), darkhole_core::Error>(())
/// ```
#[macro_export]
macro_rules! choices {
    (
        $(#[doc = $doc:literal])* $(#[derive($($derive:path),*)])?
        $vis:vis enum $name:ident {
            $($(#[doc = $variant_doc:literal])* $variant:ident $(($type:ty))?),+ $(,)?
        }
    ) => {
        $(#[doc = $doc])*
        #[derive(Clone, Debug, $($($derive),*)?)]
        #[non_exhaustive]
        $vis enum $name {
            $($(#[doc = $variant_doc])* $variant $(($type))?,)+
        }

        #[allow(unexpected_cfgs)]
        const _: () = {
            use ::core::option::Option::{None, Some};
            use ::core::result::Result;
            use $crate::__private::{self as support, serde};

            const NAME: &str = stringify!($name);
            const VARIANTS: &[&str] = &[$(stringify!($variant)),+];

            impl $crate::settings::Settings for $name {
                const SCHEMA: &'static $crate::settings::Schema = &$crate::settings::Schema {
                    name: NAME,
                    meaning: concat!($($doc, "\n"),*),
                    is_choice: true,
                    entries: || vec![$(support::entry(
                        stringify!($variant),
                        stringify!($($type)?),
                        concat!($($variant_doc, "\n"),*),
                        None,
                        None,
                    )),+],
                };
            }
            support::inventory::submit! { <$name as $crate::settings::Settings>::SCHEMA }

            #[inline(never)]
            fn chosen(choice: &$name) -> (&'static str, ::core::option::Option<support::Value<'_>>) {
                match choice {
                    $($crate::__variant!(pattern $name $variant value $($type)?) =>
                        (stringify!($variant), $crate::__variant!(value value $($type)?)),)+
                }
            }

            impl serde::Serialize for $name {
                fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                    match chosen(self) {
                        (variant, None) => serializer.serialize_unit_variant(NAME, 0, variant),
                        (variant, Some(value)) => serializer.serialize_newtype_variant(NAME, 0, variant, value),
                    }
                }
            }

            struct VariantReader;

            impl<'de> serde::de::Visitor<'de> for VariantReader {
                type Value = $name;

                fn expecting(&self, formatter: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                    write!(formatter, "one of `{}`", VARIANTS.join("`, `"))
                }

                fn visit_enum<A: serde::de::EnumAccess<'de>>(self, data: A) -> Result<$name, A::Error> {
                    use serde::de::VariantAccess;
                    let (name, access) = data.variant_seed(support::KnownName("name", VARIANTS))?;
                    $(if name == stringify!($variant) {
                        return $crate::__variant!(read access $name $variant $($type)?);
                    })+
                    Result::Err(serde::de::Error::unknown_variant(name, VARIANTS))
                }
            }

            $crate::__deserialize!($name, deserialize_enum(NAME, VARIANTS, VariantReader));
        };
    };
}

/// Reads a type through a deserializer whose own type is erased, as it is also written. It is then compiled once, and
/// not again for each format in each crate that holds it.
#[doc(hidden)]
#[macro_export]
macro_rules! __deserialize {
    ($name:ident, $method:ident($($argument:expr),*)) => {
        #[inline(never)]
        fn read(source: &mut dyn support::erased::Deserializer<'_>) -> Result<$name, support::erased::Error> {
            serde::Deserializer::$method(source, $($argument),*)
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                read(&mut <dyn support::erased::Deserializer>::erase(deserializer)).map_err(serde::de::Error::custom)
            }
        }
    };
}

/// The parts of `choices!` that differ between an alternative with a value and one without.
#[doc(hidden)]
#[macro_export]
macro_rules! __variant {
    (pattern $name:ident $variant:ident $value:ident) => {
        $name::$variant
    };
    (pattern $name:ident $variant:ident $value:ident $type:ty) => {
        $name::$variant($value)
    };
    (value $value:ident) => {
        None
    };
    (value $value:ident $type:ty) => {
        Some($value)
    };
    (read $access:ident $name:ident $variant:ident) => {
        $access.unit_variant().map(|()| $name::$variant)
    };
    (read $access:ident $name:ident $variant:ident $type:ty) => {
        $access.newtype_variant::<$type>().map($name::$variant)
    };
}
