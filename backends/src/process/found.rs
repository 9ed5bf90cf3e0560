//! Keeping the shape that a bench's mirrors held before the first move replaces it.

use std::path::{Path, PathBuf};

use darkhole_core::{Command, Layout, Result, array};
use darkhole_folder::command::CommandCube;

/// Less than this is the error of a shape that was stored in single precision.
const SAME_SHAPE_NM: f64 = 1e-3;

/// Writes `found` to a new file in `folder`, unless it is flat or is the `first` shape to be sent.
pub(super) fn keep(found: &Command, first: &Command, layout: &Layout, folder: &Path) -> Result<Option<PathBuf>> {
    let is_first = found.len() == first.len() && (found - first).peak_nm() <= SAME_SHAPE_NM;
    if is_first || found.peak_nm() <= SAME_SHAPE_NM {
        return Ok(None);
    }
    let free = (0..).map(|number| folder.join(format!("found-shape-{number}.fits"))).find(|path| !path.exists());
    free.map(|path| array::write_fits(&path, &[CommandCube::new(layout, found).image()]).map(|()| path)).transpose()
}
