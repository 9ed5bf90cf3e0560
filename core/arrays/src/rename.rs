//! Putting a finished file in the place of an older one.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

/// Windows's `ERROR_ACCESS_DENIED` and `ERROR_SHARING_VIOLATION`.
const IN_USE: [i32; 2] = [5, 32];
/// The pause doubles from 1 ms, so these take two seconds in all.
const RETRIES: u32 = 11;

/// The end of the name of anything that is still being written.
pub const DRAFT_SUFFIX: &str = ".partial";

/// Has `write` fill a file that appears whole or not at all. An older one stays until then.
pub fn replace(path: &Path, write: impl FnOnce(&mut fs::File) -> io::Result<()>) -> io::Result<()> {
    // `tempfile_in` would make it unreadable to other users, and `persist` would not try again on Windows.
    let mut draft = tempfile::Builder::new()
        .prefix(".")
        .suffix(DRAFT_SUFFIX)
        .make_in(path.parent().unwrap_or(path), |draft| fs::File::create_new(draft))?;
    write(draft.as_file_mut())?;
    rename(&draft.into_temp_path(), path)
}

/// Renames a file or a folder. Windows refuses while another program has it open, as a virus scanner or a browser does
/// for a moment, so there it is tried again.
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    retrying(if cfg!(windows) { &IN_USE } else { &[] }, || fs::rename(from, to))
}

fn retrying(passing_codes: &[i32], mut attempt: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    for retry in 0..RETRIES {
        match attempt() {
            Err(cause) if cause.raw_os_error().is_some_and(|code| passing_codes.contains(&code)) => {
                std::thread::sleep(Duration::from_millis(1 << retry));
            }
            outcome => return outcome,
        }
    }
    attempt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_replacement_leaves_only_the_older_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        fs::write(&path, "older").unwrap();
        let permissions = path.metadata().unwrap().permissions();
        assert!(replace(&path, |_| Err(io::ErrorKind::StorageFull.into())).is_err());
        assert_eq!(
            (fs::read_to_string(&path).unwrap(), folder.path().read_dir().unwrap().count()),
            ("older".into(), 1)
        );
        replace(&path, |file| io::Write::write_all(file, b"newer")).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), "newer");
        assert_eq!(path.metadata().unwrap().permissions(), permissions);
    }

    #[test]
    fn only_a_file_in_use_is_tried_again() {
        for (codes, outcome) in [([5, 32, 5], None), ([32, 2, 5], Some(2))] {
            let mut faults = codes.into_iter().map(io::Error::from_raw_os_error);
            let renamed = retrying(&IN_USE, || faults.next().map_or(Ok(()), Err));
            assert_eq!(renamed.err().and_then(|cause| cause.raw_os_error()), outcome);
        }
    }
}
