//! Making, locking and writing in folders, so that a crash at any moment leaves nothing half done.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use darkhole_core::array::{self, DRAFT_SUFFIX};
use darkhole_core::{Error, ErrorKind, Result};

const LOCK: &str = ".lock";

/// The right to write in a folder. The system takes it back when the process ends, however it ends.
#[derive(Debug)]
pub struct Lock(File);

impl Lock {
    pub fn take(folder: &Path) -> Result<Self> {
        let path = folder.join(LOCK);
        // Windows cannot lock a file that is open only for appending.
        let file = File::options().create(true).write(true).truncate(false).open(&path).map_err(failed(&path))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                Err(Error::new(ErrorKind::Storage, format!("another darkhole is writing in {}", folder.display()))
                    .advise("wait for it, or stop it first"))
            }
            // Some cluster file systems have no locks, which is no reason to refuse a run.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Self(file)),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // A child that is being started holds a copy of the file for a moment, and with it the lock.
        let _ = self.0.unlock();
    }
}

/// Refuses an `--out` that holds anything, before any work is done for it.
pub fn check_empty(folder: &Path) -> Result<()> {
    if folder.exists() && !folder.read_dir().is_ok_and(|mut entries| entries.next().is_none()) {
        return Err(Error::input(format!(
            "{} already holds something, and darkhole never overwrites it",
            folder.display()
        ))
        .advise("choose another folder")
        .within("--out"));
    }
    Ok(())
}

/// Makes `folder`, which must be new or empty, and has `fill` write its first files. A new folder
/// appears only once they are all there.
pub fn create(folder: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<Lock> {
    let taken = || {
        Error::input(format!("{} already holds something, and darkhole never overwrites it", folder.display()))
            .advise("choose another `--out`, or continue the run in it with `darkhole resume`")
    };
    let is_empty = || {
        fs::read_dir(folder)
            .is_ok_and(|mut entries| entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == LOCK)))
    };
    if folder.exists() {
        let lock = if is_empty() { Lock::take(folder)? } else { return Err(taken()) };
        return if is_empty() { fill(folder).map(|()| lock) } else { Err(taken()) };
    }
    let parent = folder.parent().unwrap_or(folder);
    let draft = fs::create_dir_all(parent)
        .and_then(|()| tempfile::Builder::new().prefix(".").suffix(DRAFT_SUFFIX).tempdir_in(parent))
        .map_err(failed(folder))?;
    let lock = Lock::take(draft.path())?;
    fill(draft.path())?;
    // Windows cannot rename a folder that has an open file in it.
    let lock = cfg!(not(windows)).then_some(lock);
    array::rename(draft.path(), folder)
        .map_err(|cause| if folder.exists() { taken() } else { Error::storage(folder, cause) })?;
    lock.map_or_else(|| Lock::take(folder), Ok)
}

/// Makes the first free folder among `runs/NAME-001`, `runs/NAME-002` and so on, as [`create`] does.
pub fn create_numbered(name: &str, fill: impl Fn(&Path) -> Result<()>) -> Result<(PathBuf, Lock)> {
    let mut number = 0;
    loop {
        number += 1;
        let folder = Path::new("runs").join(format!("{name}-{number:03}"));
        if folder.symlink_metadata().is_err() {
            match create(&folder, &fill) {
                // Another process was quicker.
                Err(_) if folder.exists() => {}
                outcome => return outcome.map(|lock| (folder, lock)),
            }
        }
    }
}

/// Writes a file that appears whole or not at all. An older one stays until then.
pub fn replace(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    array::replace(path, |file| file.write_all(content.as_ref())).map_err(failed(path))
}

/// Waits until a file, or a folder's list of names, would survive a power cut.
pub fn sync(path: &Path) -> Result<()> {
    // Windows flushes only a file that is open for writing.
    match File::options().read(true).write(cfg!(windows)).open(path).and_then(|file| file.sync_all()) {
        // Not every system can do this for a folder.
        Err(_) if path.is_dir() => Ok(()),
        outcome => outcome.map_err(failed(path)),
    }
}

/// Removes what a killed process left half written.
pub fn remove_drafts(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_name().to_str().is_some_and(|name| name.starts_with('.') && name.ends_with(DRAFT_SUFFIX)) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Turns a failure to write `path` into an error.
pub fn failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::storage(path, cause)
}
