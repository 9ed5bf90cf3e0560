//! Copies of the files that a recipe names, so that a folder stands on its own.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use darkhole_core::{Error, Result, array, settings};
use darkhole_folder::INPUTS;
use serde::Serialize;

use super::disk;
use crate::recipe::pretty;

/// Writes `value` as RON to `file`. Each file that it names is copied to `inputs/` beside that,
/// unless it already lies in the same folder, and not in a temporary one within that.
pub fn write_with_copies(file: &Path, name: &str, value: &impl Serialize) -> Result<()> {
    let folder = std::path::absolute(file).map_err(disk::failed(file))?.with_file_name("");
    // Only its words would survive the serialiser, so an error is kept aside.
    let failure = Rc::new(Cell::new(None));
    let (copier, kept) = (Copier { folder }, Rc::clone(&failure));
    let rewrite = move |path: &Path| {
        copier.copy(path).map_err(|error| {
            kept.set(Some(error));
            Error::input("a file could not be copied")
        })
    };
    let text = settings::rewriting_files(rewrite, || pretty::to_ron(name, value));
    disk::replace(file, text.map_err(|error| failure.take().unwrap_or(error))?)
}

struct Copier {
    folder: PathBuf,
}

impl Copier {
    fn copy(&self, path: &Path) -> Result<PathBuf> {
        let temporary = std::env::temp_dir();
        let may_vanish = path.starts_with(&temporary) && temporary.starts_with(&self.folder);
        let is_kept = |inside: &&Path| !may_vanish && !inside.iter().any(|part| part == "..");
        if let Some(inside) = path.strip_prefix(&self.folder).ok().filter(is_kept) {
            // With `/` between its parts, a folder from Windows opens elsewhere.
            return Ok(inside.iter().collect::<Vec<_>>().join("/".as_ref()).into());
        }
        let (file, selector) = array::split_selector(path);
        let file = fs::canonicalize(&file).ok().filter(|file| file.is_file()).ok_or_else(|| {
            Error::input(format!("cannot read {}: there is no such file", file.display()))
                .advise("check the path; one in a recipe is relative to the file that holds it")
        })?;
        let mut copy = self.place_for(&file)?.into_os_string();
        copy.push(selector.map_or_else(String::new, |selector| format!("[{selector}]")));
        Ok(copy.into())
    }

    /// The path, from the folder, of a copy of `file`. One that is already there serves.
    fn place_for(&self, file: &Path) -> Result<PathBuf> {
        let content =
            fs::read(file).map_err(|cause| Error::input(format!("cannot read {}: {cause}", file.display())))?;
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        let (mut copy, mut number) = (format!("{INPUTS}/{name}"), 1);
        while let Ok(other) = fs::read(self.folder.join(&copy)) {
            if other == content {
                return Ok(copy.into());
            }
            number += 1;
            copy = format!("{INPUTS}/{number}-{name}");
        }
        fs::create_dir_all(self.folder.join(INPUTS)).map_err(disk::failed(&self.folder))?;
        disk::replace(&self.folder.join(&copy), content).map(|()| copy.into())
    }
}
