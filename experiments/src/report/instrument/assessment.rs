//! The instrument as a run left it: the tables of `darkhole assess` as plots.

use darkhole_optics::{Sensitivity, WavefrontMode};
use serde_json::{Value, json};

use super::Cells;
use crate::RunFolder;
use crate::report::page::{Page, in_powers_of_ten};
use crate::report::snapshot::Plane;

const SCRIPT: &str = concat!(include_str!("../assets/map.js"), include_str!("../assets/assessment.js"));

/// A sensitivity, the contrast that its tolerances allow, and the pupil's samples along a side and across D.
type Budget<'a> = (&'a Sensitivity, f64, (usize, f64));

impl RunFolder {
    /// `tables` has each table's columns by name.
    pub(crate) fn assessment_page(&self, tables: &Value, budget: Option<Budget<'_>>) -> String {
        let name = self.path().file_name().unwrap_or_default().to_string_lossy();
        let about = "Throughputs and sensitivities are modelled, from the recipe's optics with the run's commands.";
        let mut page = Page::new("assessment", &name, about);
        let caption = "The means of rings half a λ/D wide, at the last shape. A true contrast is simulated.";
        page.section("Against separation", caption, |page| page.figure("separation"));
        let caption = "The throughput of a planet halfway across the hole and the star's peak, step by step, and the mean \
            contrast that a nanometre rms of each low order adds.";
        page.section("What the hole costs", caption, |page| page.figure("cost"));
        let mut data = json!({"name": name, "tables": tables});
        if let Some((sensitivity, contrast, pupil)) = budget {
            let (count, allowed) = (sensitivity.modes.len(), in_powers_of_ten(contrast));
            let mut caption =
                format!("At these rms the {count} modes add {allowed} in equal shares, if they are independent.");
            if let Some(seconds) = sensitivity.seconds_to(contrast) {
                caption +=
                    &format!(" The instrument's `disturbances` add that in about {} s.", in_powers_of_ten(seconds));
            }
            page.section("Tolerances", &caption, |page| page.figure("tolerances"));
            let (segments, cells) = (segment_maps(sensitivity, contrast, pupil), Cells::new(count, count));
            if !segments.is_empty() {
                page.section("Segments", "Each one's tolerance, as wavefront.", |page| page.figure("segments"));
            }
            let caption = "The coefficients a, in nanometres, add a field whose mean contrast is aᵀ M a.";
            page.section("Sensitivity matrix", caption, |page| page.figure("matrix"));
            let entries = (0..count * count).map(|at| sensitivity.matrix[(at / count, at % count)]);
            data["matrix"] =
                json!({"grid": cells.grid((0.0, 0.0), 1.0), "values": Plane::from_iter(cells.means(entries))});
            data["segments"] = segments.into();
        }
        page.finish(&data, SCRIPT)
    }
}

/// A map of the pupil for each kind of mode that a disturbance has on the segments.
fn segment_maps(sensitivity: &Sensitivity, contrast: f64, (samples, across): (usize, f64)) -> Vec<Value> {
    let group = |mode: &WavefrontMode| (mode.disturbance, mode.kind);
    let mut groups: Vec<_> = sensitivity.modes.iter().filter(|mode| mode.centre.is_some()).map(group).collect();
    groups.sort_unstable();
    groups.dedup();
    let (cells, middle) = (Cells::new(samples, samples), (samples as f64 - 1.0) / 2.0);
    let map = |wanted: (usize, &str)| {
        let mut image = vec![f64::NAN; samples * samples];
        for (mode, tolerance_nm) in sensitivity.modes.iter().zip(sensitivity.tolerances_nm(contrast)) {
            if group(mode) == wanted {
                mode.heights.iter().for_each(|&(sample, _)| image[sample] = tolerance_nm);
            }
        }
        let values = Plane::from_iter(cells.means(image.into_iter()));
        json!({"kind": wanted.1, "grid": cells.grid((middle, middle), across), "values": values})
    };
    groups.into_iter().map(map).collect()
}
