//! Reports, as `docs/reports.md` describes them.
//!
//! A report is one HTML file. Its words and tables are written here; its figures are drawn by the
//! scripts in `assets/`, from numbers that the file carries. Only run folders are read, never their
//! recipes' meaning, so nothing can be started or loaded.

mod comparison;
mod fit;
mod group;
mod instrument;
mod labels;
mod live;
mod page;
mod run;
mod science;
mod snapshot;

use std::path::{Path, PathBuf};

use darkhole_core::Result;

use crate::RunFolder;
use crate::folder::disk;
pub(crate) use comparison::Comparison;
pub(crate) use fit::{fit_page, verdict_words};
pub(crate) use group::{Group, Source, Spread, limit_mark};
pub(crate) use instrument::instrument_page;
pub(crate) use labels::differences;
pub(crate) use live::{LiveReport, is_final};
pub(crate) use page::may_be_replaced;
pub(crate) use run::run_page;

/// The name of a run's or a sweep's report within its folder.
pub(crate) const FILE: &str = "report.html";

impl RunFolder {
    /// Writes the folder's `report.html` anew, and gives its path.
    pub fn write_report(&self) -> Result<PathBuf> {
        write(self.path(), &run_page(self))
    }
}

/// Makes `page` the report of `folder`.
pub(crate) fn write(folder: &Path, page: &str) -> Result<PathBuf> {
    let path = folder.join(FILE);
    disk::replace(&path, page).map(|()| path)
}

/// At most `most` of the numbers below `count`, in order. The last is among them, and so are all the
/// early ones, since that is when a hole changes fastest. The others are the multiples of a power of
/// two, so that they stay the same while a run grows.
fn thinned(count: usize, most: usize) -> Vec<usize> {
    let most = most.max(2);
    if count <= most {
        return (0..count).collect();
    }
    let early = most.div_ceil(3);
    let stride = (count - 1 - early).div_ceil((most - 1 - early).max(1)).next_power_of_two();
    let later = (early.next_multiple_of(stride)..count - 1).step_by(stride).take(most - 1 - early);
    (0..early).chain(later).chain([count - 1]).collect()
}
