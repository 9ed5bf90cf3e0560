//! Keeping a run's report up to date while it goes on. `assets/live.js` does the same for an open page.

use std::path::Path;
use std::time::{Duration, Instant};

use super::run::{LIVE_MARK, Snapshots, page_of};
use crate::RunFolder;

/// The report is written no more often than this, and takes no more than that share of the run's time.
const INTERVAL: Duration = Duration::from_secs(2);
const SHARE_OF_TIME: f64 = 0.02;

pub struct LiveReport {
    snapshots: Snapshots,
    due: Instant,
}

impl LiveReport {
    pub fn new() -> Self {
        Self { snapshots: Snapshots::new(), due: Instant::now() + INTERVAL / 2 }
    }

    /// Writes the report if it is due. A failure is no reason to stop the run, and the last report will tell of it.
    pub fn refresh(&mut self, folder: &Path) {
        let began = Instant::now();
        if began >= self.due {
            let _ =
                RunFolder::open(folder).and_then(|run| super::write(folder, &page_of(&run, &mut self.snapshots, true)));
            self.due = began + began.elapsed().div_f64(SHARE_OF_TIME).max(INTERVAL);
        }
    }
}

/// Whether `folder` has a report that was written once its run had finished.
pub fn is_final(folder: &Path) -> bool {
    std::fs::read_to_string(folder.join(super::FILE)).is_ok_and(|page| !page.contains(LIVE_MARK))
}
