//! The plugin registry: how a name in a recipe becomes a running part of the loop.

use std::any::Any;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::{self, DeserializeSeed, EnumAccess, VariantAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::settings::support::KnownName;
use crate::settings::{Schema, Settings};
use crate::{Error, ErrorKind, Model, Result};

/// A trait that plugins can implement. It is implemented for `dyn Estimator` and its like.
pub trait Role: 'static {
    /// What messages call a plugin in this role, such as "estimator".
    const NAME: &'static str;
}

/// What a plugin is built for.
#[derive(Clone)]
#[non_exhaustive]
pub struct Setup {
    /// The instrument as its operators know it.
    pub model: Arc<dyn Model>,
    /// The recipe's seed, from which all of a plugin's randomness must come.
    pub seed: u64,
}

impl Setup {
    /// The setup of a run on `model`.
    pub fn new(model: Arc<dyn Model>, seed: u64) -> Self {
        Self { model, seed }
    }
}

/// A type that a recipe can name, once it is [registered](crate::register!).
pub trait Plugin: Sized + 'static {
    /// What stands in its brackets. The description of this type is the plugin's own.
    type Settings: Settings;

    /// Checks the settings against the instrument and makes the plugin.
    ///
    /// `darkhole check` calls this, so it must be quick, and must not start a program, load a
    /// library or touch a device.
    fn build(settings: &Self::Settings, setup: &Setup) -> Result<Self>;

    /// An estimator's settings with what [`build`](Self::build) chooses for this instrument written out, for the
    /// resolved recipe. They must build the same plugin. `None` if it chooses nothing.
    fn resolve(_settings: &Self::Settings, _setup: &Setup) -> Option<Self::Settings> {
        None
    }
}

/// Lets recipes name a [`Plugin`] in a role: `register!(Estimator: Batch);`.
///
/// Rust links only the crates that a program mentions, so a crate of plugins needs a
/// `use that_crate as _;` somewhere. A plugin that has the name of a built-in one takes its place.
#[macro_export]
macro_rules! register {
    ($role:path : $plugin:ident) => {
        #[allow(unexpected_cfgs)]
        const _: () = {
            $crate::__private::inventory::submit! {
                $crate::registry::Registration {
                    role: <dyn $role as $crate::registry::Role>::NAME,
                    name: stringify!($plugin),
                    module: ::core::module_path!(),
                    schema: <<$plugin as $crate::Plugin>::Settings as $crate::settings::Settings>::SCHEMA,
                    parse: |deserializer| {
                        $crate::__private::parse_config::<$plugin, dyn $role>(deserializer, |plugin| {
                            ::std::boxed::Box::new(plugin)
                        })
                    },
                }
            }
        };
    };
}

type Parsed = Result<Arc<dyn Config>, erased_serde::Error>;

/// One plugin's entry in the registry.
#[derive(Debug)]
pub struct Registration {
    pub role: &'static str,
    pub name: &'static str,
    pub module: &'static str,
    pub schema: &'static Schema,
    pub parse: fn(&mut dyn erased_serde::Deserializer<'_>) -> Parsed,
}

inventory::collect!(Registration);

impl Registration {
    fn is_built_in(&self) -> bool {
        let package = self.module.split("::").next().and_then(|package| package.strip_prefix("darkhole_"));
        package.is_some_and(|rest| ["backends", "controllers", "estimators", "models", "probes"].contains(&rest))
    }

    /// The [`Role::NAME`] of its role.
    pub fn role(&self) -> &'static str {
        self.role
    }

    /// The name that a recipe writes.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Its description and settings.
    pub fn schema(&self) -> &'static Schema {
        self.schema
    }
}

/// Every plugin in the program, by role and then by name. A program's own hides a built-in one of its name, so that a
/// release which adds one breaks no program.
pub fn plugins() -> Vec<&'static Registration> {
    let mut all: Vec<_> = inventory::iter::<Registration>.into_iter().collect();
    all.sort_by_key(|plugin| (plugin.role, plugin.name, plugin.is_built_in()));
    all.dedup_by(|later, first| later.is_built_in() && (later.role, later.name) == (first.role, first.name));
    all
}

/// A plugin's parsed settings, with their type erased.
#[doc(hidden)]
pub trait Config: Send + Sync {
    fn settings(&self) -> &dyn erased_serde::Serialize;
    /// A `Box<dyn Role>` in a box.
    fn build(&self, setup: &Setup) -> Result<Box<dyn Any>>;
    fn resolve(&self, setup: &Setup) -> Option<Arc<dyn Config>>;
}

struct TypedConfig<P: Plugin, R: ?Sized> {
    settings: P::Settings,
    into_role: fn(P) -> Box<R>,
}

impl<P: Plugin, R: Role + ?Sized> Config for TypedConfig<P, R> {
    fn settings(&self) -> &dyn erased_serde::Serialize {
        &self.settings
    }

    fn build(&self, setup: &Setup) -> Result<Box<dyn Any>> {
        Ok(Box::new((self.into_role)(P::build(&self.settings, setup)?)))
    }

    fn resolve(&self, setup: &Setup) -> Option<Arc<dyn Config>> {
        Some(Arc::new(Self { settings: P::resolve(&self.settings, setup)?, into_role: self.into_role }))
    }
}

#[doc(hidden)]
pub fn parse_config<P: Plugin, R: Role + ?Sized>(
    deserializer: &mut dyn erased_serde::Deserializer<'_>,
    into_role: fn(P) -> Box<R>,
) -> Parsed {
    Ok(Arc::new(TypedConfig::<P, R> { settings: erased_serde::deserialize(deserializer)?, into_role }))
}

/// A plugin and its settings as a recipe names them, such as `Kalman(passes: 2)` for a
/// `Choice<dyn Estimator>`.
pub struct Choice<R: ?Sized> {
    name: &'static str,
    config: Arc<dyn Config>,
    role: PhantomData<fn() -> Box<R>>,
}

impl<R: Role + ?Sized> Choice<R> {
    /// The plugin's name.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Writes out what the plugin chooses for this instrument. See [`Plugin::resolve`].
    pub fn resolve(&mut self, setup: &Setup) {
        if let Some(config) = self.config.resolve(setup) {
            self.config = config;
        }
    }

    /// Makes the plugin.
    pub fn build(&self, setup: &Setup) -> Result<Box<R>> {
        let built = self.config.build(setup)?.downcast::<Box<R>>();
        built.map(|boxed| *boxed).map_err(|_| {
            Error::new(ErrorKind::Plugin, format!("two traits share the role name \"{}\"", R::NAME))
                .advise("give each `Role` its own `NAME`")
        })
    }
}

impl<R: ?Sized> Clone for Choice<R> {
    fn clone(&self) -> Self {
        Self { name: self.name, config: Arc::clone(&self.config), role: PhantomData }
    }
}

impl<R: Role + ?Sized> fmt::Debug for Choice<R> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&crate::settings::to_line(self))
    }
}

impl<R: Role + ?Sized> Serialize for Choice<R> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_newtype_variant("Plugin", 0, self.name, self.config.settings())
    }
}

impl<'de, R: Role + ?Sized> Deserialize<'de> for Choice<R> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (name, config) = deserializer.deserialize_enum("Plugin", &[], ChoiceReader(R::NAME))?;
        Ok(Self { name, config, role: PhantomData })
    }
}

struct ChoiceReader(&'static str);

impl<'de> Visitor<'de> for ChoiceReader {
    type Value = (&'static str, Arc<dyn Config>);

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the name of a {} and its settings in brackets", self.0)
    }

    fn visit_enum<A: EnumAccess<'de>>(self, data: A) -> Result<Self::Value, A::Error> {
        let mut candidates = plugins();
        candidates.retain(|plugin| plugin.role == self.0);
        let names: Vec<_> = candidates.iter().map(|plugin| plugin.name).collect();
        let (name, access) = data.variant_seed(KnownName(self.0, &names))?;
        candidates.retain(|plugin| plugin.name == name);
        match candidates[..] {
            [plugin] => Ok((name, access.newtype_variant_seed(SettingsReader(plugin))?)),
            _ => Err(de::Error::custom(format!("two plugins are registered as `{name}`; rename one of them"))),
        }
    }
}

struct SettingsReader(&'static Registration);

impl<'de> DeserializeSeed<'de> for SettingsReader {
    type Value = Arc<dyn Config>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        (self.0.parse)(&mut <dyn erased_serde::Deserializer>::erase(deserializer)).map_err(de::Error::custom)
    }
}
