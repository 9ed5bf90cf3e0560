//! Copies of the files that a recipe names, so that a folder stands on its own.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use darkhole_core::{Error, Result, array, settings};
use serde::Serialize;

use super::disk;
use crate::recipe::pretty;

pub const FOLDER: &str = "inputs";

/// Writes `value` as RON to `file`. Each file that it names is copied to `inputs/` beside that,
/// unless it already lies in the same folder.
pub fn write_with_copies(file: &Path, name: &str, value: &impl Serialize) -> Result<()> {
    let folder = std::path::absolute(file).map_err(disk::failed(file))?.with_file_name("");
    let copier = Rc::new(RefCell::new(Copier { folder, copies: BTreeMap::new(), failure: None }));
    let shared = Rc::clone(&copier);
    let rewrite = move |path: &Path| {
        let mut copier = shared.borrow_mut();
        // Only its words would survive the serialiser, so the error itself is kept aside.
        copier.copy(path).map_err(|error| Error::input(copier.failure.insert(error).message()))
    };
    let text = settings::rewriting_files(rewrite, || pretty::to_ron(name, value));
    disk::replace(file, text.map_err(|error| copier.borrow_mut().failure.take().unwrap_or(error))?)
}

struct Copier {
    folder: PathBuf,
    /// Each file copied so far, and its copy from the folder.
    copies: BTreeMap<PathBuf, PathBuf>,
    failure: Option<Error>,
}

impl Copier {
    fn copy(&mut self, path: &Path) -> Result<PathBuf> {
        if let Some(inside) =
            path.strip_prefix(&self.folder).ok().filter(|inside| !inside.iter().any(|part| part == ".."))
        {
            return Ok(inside.to_owned());
        }
        let (file, selector) = array::split_selector(path);
        let file = fs::canonicalize(&file).ok().filter(|file| file.is_file()).ok_or_else(|| {
            Error::input(format!("cannot read {}: there is no such file", file.display()))
                .advise("check the path; one in a recipe is relative to the file that holds it")
        })?;
        if !self.copies.contains_key(&file) {
            let copy = self.free_name(&file);
            let target = self.folder.join(&copy);
            // Not `fs::copy`, which would carry over a read-only file's permissions.
            let write = || std::io::copy(&mut fs::File::open(&file)?, &mut fs::File::create(&target)?);
            fs::create_dir_all(self.folder.join(FOLDER)).and_then(|()| write()).map_err(disk::failed(&target))?;
            self.copies.insert(file.clone(), copy);
        }
        let mut copy = self.copies[&file].clone().into_os_string();
        copy.push(selector.map_or_else(String::new, |selector| format!("[{selector}]")));
        Ok(copy.into())
    }

    fn free_name(&self, file: &Path) -> PathBuf {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        let mut copy = format!("{FOLDER}/{name}");
        for number in 2.. {
            if !self.folder.join(&copy).exists() {
                break;
            }
            copy = format!("{FOLDER}/{number}-{name}");
        }
        copy.into()
    }
}
