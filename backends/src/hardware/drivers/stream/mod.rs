//! Mirrors and cameras behind milk's ImageStreamIO: files in shared memory, which need no library.

mod camera;
mod header;
mod mirror;
mod rate;
mod shared;

use std::path::{Path, PathBuf};

use darkhole_core::settings::Location;
use darkhole_core::{Error, Result};

use super::{not_open, transient};
use shared::Shared;

/// A stream by name, whichever file holds it at the moment.
struct Stream {
    path: PathBuf,
    writable: bool,
    shared: Option<Shared>,
}

impl Stream {
    fn new(name: &str, folder: Option<&Location>, writable: bool) -> Result<Self> {
        if name.is_empty() || name.contains('/') {
            return Err(Error::input(format!("{name:?} is not a stream's name"))
                .advise("give a name such as \"dm00disp08\", and its folder in `folder`")
                .within("name"));
        }
        // The library's own order.
        let usual = std::env::var_os("MILK_SHM_DIR").map(PathBuf::from).into_iter().chain(["/milk/shm".into()]);
        let folder =
            folder.map(|folder| folder.to_path_buf()).or_else(|| usual.into_iter().find(|folder| folder.is_dir()));
        let file = format!("{}.im.shm", name.strip_suffix(".im.shm").unwrap_or(name));
        Ok(Self { path: folder.as_deref().unwrap_or(Path::new("/tmp")).join(file), writable, shared: None })
    }

    fn name(&self) -> String {
        format!("the stream {}", self.path.display())
    }

    fn open(&mut self) -> Result<&Shared> {
        Ok(self.shared.insert(Shared::open(&self.path, self.writable)?))
    }

    fn size(&self) -> (usize, usize) {
        self.shared.as_ref().map_or((0, 0), |shared| shared.header.size)
    }

    fn is_made_again(&self) -> bool {
        self.shared.as_ref().is_some_and(|shared| !shared.is_at(&self.path))
    }

    /// The mapping, made again if the stream was.
    fn current(&mut self) -> Result<&Shared> {
        let shared = self.shared.as_mut().ok_or_else(not_open)?;
        if !shared.is_at(&self.path) {
            let new = Shared::open(&self.path, self.writable).map_err(|error| transient(error.message()))?;
            let kind = |shared: &Shared| (shared.header.size, shared.header.pixel.bytes, shared.header.pixel.greatest);
            if kind(&new) != kind(shared) {
                return Err(Error::device("it was made again with another size or type")
                    .advise("restore it, and resume the run"));
            }
            *shared = new;
        }
        Ok(shared)
    }
}
