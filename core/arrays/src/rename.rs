//! Putting a finished file in the place of an older one.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

/// Windows's `ERROR_ACCESS_DENIED` and `ERROR_SHARING_VIOLATION`.
const IN_USE: [i32; 2] = [5, 32];
/// The pause doubles from 1 ms, so these take two seconds in all.
const RETRIES: u32 = 11;

/// Renames a file or a folder. Windows refuses while another program has it open, as a virus scanner or a browser does
/// for a moment, so there it is tried again.
#[doc(hidden)]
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
    fn only_a_file_in_use_is_tried_again() {
        for (codes, outcome) in [([5, 32, 5], None), ([32, 2, 5], Some(2))] {
            let mut faults = codes.into_iter().map(io::Error::from_raw_os_error);
            let renamed = retrying(&IN_USE, || faults.next().map_or(Ok(()), Err));
            assert_eq!(renamed.err().and_then(|cause| cause.raw_os_error()), outcome);
        }
    }
}
