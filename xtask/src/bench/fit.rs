//! The tables of a fit's time and memory.

use std::process::Command;

use super::cases::FROM_FILE;
use super::measure::{Cost, duration};
use super::{Bench, peer};
use crate::Result;

/// The most that HCIPy's cost and gradient may differ from ours, whose derivative is on a coarse grid.
const AGREEMENT: (f64, f64) = (0.02, 0.15);

/// Two mirrors of 24 x 24 and a Lyot coronagraph. `xtask/peer/fit_timing.py` has the same.
fn lyot() -> String {
    let mirror = format!("actuators: 24, pitch_um: 300, {FROM_FILE}");
    format!(
        "Instrument(
            wavelength_nm: 635, pupil: (diameter_mm: 6.9, samples: 120, aperture: Circle()),
            mirrors: [({mirror}), ({mirror}, distance_to_pupil_mm: -200)],
            coronagraph: Lyot(spot_radius: 3.2, stop: Circle(diameter: 0.75)),
            camera: (size: (64, 60), pixels_per_lambda_d: 3, peak_counts_per_s: 1e11, read_noise_counts: 3),
        )"
    )
}

impl Bench {
    /// What it costs to fit a run of about twelve frames, and the verdict. The run's folder stays.
    fn fit(&self, recipe: &str) -> Result<String> {
        self.darkhole("run", recipe, &["--out", "run", "--set", "stop=(frames: 13)"])?;
        let frames = std::fs::read_dir(self.folder.join("run/frames"))?.count();
        let mut command = Command::new(self.binaries.join("darkhole"));
        let cost =
            Cost::of(command.current_dir(&self.folder).args(["fit", "recipe.ron", "run", "--out", "fit", "--quiet"]))?;
        let summary = std::fs::read_to_string(self.folder.join("fit/fit.json"))?;
        std::fs::remove_dir_all(self.folder.join("fit"))?;
        Ok(format!("{frames} | {cost} | {}", if summary.contains(r#""verdict": "good""#) { "good" } else { "rough" }))
    }

    pub(super) fn fit_tables(&self) -> Result<String> {
        let flawed = "dark_hole: Annulus(radius: (4, 8)), backend: Simulator(flaws: Laboratory())";
        let small = self.fit(&format!("Experiment(instrument: {}, {flawed})", lyot()))?;
        let mut timings = Command::new(self.binaries.join("examples/fit_timings"));
        let ours = Cost::of(timings.current_dir(&self.folder).args([&lyot(), "run", "gradient.fits"]))?;
        let theirs = peer("fit_timing.py", &self.folder)?;
        let errors = ((ours.figure("cost")? / theirs.figure("cost")? - 1.0).abs(), theirs.figure("gradient_error")?);
        if !(errors.0 <= AGREEMENT.0 && errors.1 <= AGREEMENT.1) {
            return Err(format!("the costs and gradients differ by {errors:.3?}, and {AGREEMENT:?} is allowed").into());
        }
        let theirs_s = theirs.figure("gradient_s")?;
        let row = |name: &str| {
            ours.figure(name)
                .map(|ours_s| format!("{} | {} | {:.0}", duration(theirs_s), duration(ours_s), theirs_s / ours_s))
        };
        Ok(format!(
            "| `darkhole fit` of a short run | Frames | Time, peak memory | Verdict |\n|---|---|---|---|\n\
             | A flawed Lyot coronagraph: 1152 actuators, 3840 pixels, a pupil of 120 samples | {small} |\n\n\
             | On the Lyot coronagraph's frames | HCIPy's cost and gradient | darkhole | Times faster |\n|---|---|---|---|\n\
             | A cost and gradient, from new gains and maps | {} |\n\
             | Each further propagation there and back | {} |\n\n\
             The costs differ by {:.1}%, and the gradients by the gains by {:.1}%.\n",
            row("gradient_s")?,
            row("product_s")?,
            100.0 * errors.0,
            100.0 * errors.1,
        ))
    }
}
