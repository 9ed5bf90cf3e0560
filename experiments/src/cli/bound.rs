//! `darkhole bound`.

use std::path::PathBuf;

use clap::Args;
use darkhole_core::Result;
use serde_json::json;

use super::Session;
use crate::RunFolder;
use crate::bound::{Digging, Distance, Holding};
use crate::figures::significant;

/// Say how near a run came to the fewest photons, and the darkest hole against drift, that any method could manage
#[derive(Args)]
#[command(after_help = "Example:\n  darkhole bound runs/tonight --contrast 1e-8")]
pub struct Bound {
    /// The run's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The contrast to count the photons to [default: the run's darkest]
    #[arg(long, value_parser = super::report::contrast)]
    contrast: Option<f64>,
}

impl Bound {
    pub fn execute(self, session: &Session) -> Result<()> {
        let distance = Distance::of(&RunFolder::open(&self.folder)?, self.contrast)?;
        let mut lines = vec![match distance.digging {
            None => "digging: the run never had that contrast".to_owned(),
            Some(Digging { contrast, least_peak_counts: 0.0, .. }) => {
                format!("digging: the run began at {contrast:.1e} or less")
            }
            Some(Digging { contrast, peak_counts, least_peak_counts: least }) => format!(
                "digging: {peak_counts:.1e} counts at the peak to reach {contrast:.1e}, {} times the bound of {least:.1e}",
                significant(peak_counts / least, 2)
            ),
        }];
        lines.extend(distance.holding.as_ref().map(|Holding { frames, contrast, least_contrast: least }| {
            format!(
                "holding: the last {frames} frames average {contrast:.1e}, {} times the bound of {least:.1e} (simulated)",
                significant(contrast / least, 2)
            )
        }));
        session.console.result(&lines.join("\n"), &json!(distance))
    }
}
