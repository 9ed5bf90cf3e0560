//! Paths in settings, which are relative to the file that holds them.
//!
//! serde passes no context down, so the folder being read from, and the rule for writing paths
//! back out, are held per thread for the length of one call.

use std::cell::RefCell;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::thread::LocalKey;

use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};

use crate::Result;

type Rewrite = Rc<dyn Fn(&Path) -> Result<PathBuf>>;

thread_local! {
    static FOLDER: RefCell<Option<PathBuf>> = const { RefCell::new(None) };
    static REWRITE: RefCell<Option<Rewrite>> = const { RefCell::new(None) };
}

fn scoped<V: 'static, T>(key: &'static LocalKey<RefCell<Option<V>>>, value: V, work: impl FnOnce() -> T) -> T {
    struct Restore<V: 'static>(&'static LocalKey<RefCell<Option<V>>>, Option<V>);
    impl<V> Drop for Restore<V> {
        fn drop(&mut self) {
            self.0.set(self.1.take());
        }
    }
    let _restore = Restore(key, key.replace(Some(value)));
    work()
}

/// Runs `parse` with every path that it reads taken as relative to `folder`.
pub fn relative_to<T>(folder: &Path, parse: impl FnOnce() -> T) -> T {
    scoped(&FOLDER, folder.to_owned(), parse)
}

/// Runs `write` with every [`FilePath`] that it writes passed through `rewrite`, which may copy
/// the file.
pub fn rewriting_files<T>(rewrite: impl Fn(&Path) -> Result<PathBuf> + 'static, write: impl FnOnce() -> T) -> T {
    scoped(&REWRITE, Rc::new(rewrite), write)
}

/// A place that a run uses where it is, such as a folder or a library.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location(PathBuf);

impl Location {
    /// `path`, taken as relative to the file being read if there is one.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self(FOLDER.with_borrow(|folder| match folder {
            Some(folder) => folder.join(path).components().collect(),
            None => path.as_ref().to_owned(),
        }))
    }
}

/// A data file, of which a run folder keeps a copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FilePath(Location);

impl FilePath {
    /// `path`, taken as relative to the file being read if there is one.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self(Location::new(path))
    }
}

impl Deref for Location {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl Deref for FilePath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::new)
    }
}

impl<'de> Deserialize<'de> for FilePath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Location::deserialize(deserializer).map(Self)
    }
}

impl Serialize for Location {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl Serialize for FilePath {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match REWRITE.with_borrow(Clone::clone) {
            Some(rewrite) => rewrite(self).map_err(ser::Error::custom)?.serialize(serializer),
            None => self.0.serialize(serializer),
        }
    }
}

impl AsRef<Path> for Location {
    fn as_ref(&self) -> &Path {
        self
    }
}

impl AsRef<Path> for FilePath {
    fn as_ref(&self) -> &Path {
        self
    }
}
