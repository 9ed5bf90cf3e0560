//! `darkhole calibrate`.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use clap::Args;
use darkhole_core::{Error, Result};
use darkhole_optics::{Coronagraph, Instrument};
use serde_json::json;

use super::interrupt::Interrupt;
use super::{RecipeArguments, Session};
use crate::calibrate::timing::{Timing, measure_timing};
use crate::calibrate::{Calibration, HEIGHT_WAVES, calibrate};
use crate::figures::{significant, with_uncertainty};
use crate::folder::inputs::write_with_copies;

/// Take frames of known shapes, fit the instrument to them, and write it as a file
#[derive(Args)]
#[command(after_help = "\
Example:
  darkhole calibrate recipe.ron --out bench.ron
  darkhole run recipe.ron --set 'instrument=File(\"bench.ron\")'")]
pub struct Calibrate {
    #[command(flatten)]
    recipe: RecipeArguments,
    /// The instrument file to write. Copies of the files that it names go beside it
    #[arg(long, value_name = "FILE", default_value = "calibrated.ron")]
    out: PathBuf,
    /// Replace that file if it exists
    #[arg(long)]
    force: bool,
    /// The height of the shapes, as far as the mirrors' limits allow [default: a twentieth of the wavelength]
    #[arg(long, value_name = "NM", allow_negative_numbers = true)]
    height_nm: Option<f64>,
    /// Measure only the steps and the offset of the camera's exposures, with exposures of up to this length
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, require_equals = true, default_missing_value = "0.001")]
    #[arg(conflicts_with_all = ["out", "force"], value_parser = longest_exposure)]
    timing: Option<f64>,
}

impl Calibrate {
    pub fn execute(self, session: &Session) -> Result<()> {
        let recipe = self.recipe.load()?;
        let wavelength_nm = recipe.instrument().wavelength_nm;
        let height_nm = self.height_nm.unwrap_or(HEIGHT_WAVES * wavelength_nm);
        if !(0.01..=wavelength_nm / 4.0).contains(&height_nm) {
            return Err(Error::input(format!("--height-nm {height_nm} is out of range"))
                .advise(format!("give from 0.01 to {} nm, a quarter of the wavelength", wavelength_nm / 4.0)));
        }
        let (last_step, interrupt) = (Mutex::new(String::new()), Interrupt::listen(session.console));
        let progress = |step: &str| {
            if std::mem::replace(&mut *last_step.lock().unwrap_or_else(PoisonError::into_inner), step.to_owned())
                != step
            {
                session.console.note(step);
            }
            interrupt.check()
        };
        let warn = |warning: &str| session.console.warning(warning);
        if let Some(longest_s) = self.timing {
            return show_timing(&measure_timing(&recipe, height_nm, longest_s, &progress, &warn)?, session);
        }
        let out = self.free_path()?;
        let calibration = calibrate(&recipe, height_nm, &progress, &warn)?;
        let instrument = calibration.fitted.save(&out.with_extension(""))?;
        write_with_copies(&out, "Instrument", &instrument)?;
        let warnings = warnings(recipe.instrument(), &instrument, &calibration);
        warnings.iter().for_each(|warning| session.console.warning(warning));
        self.show(&instrument, &calibration, &warnings, session)
    }

    /// Where to write, checked before the bench's time is spent.
    fn free_path(&self) -> Result<PathBuf> {
        let refuse =
            |what: &str, advice: &str| Err(Error::input(format!("{} {what}", self.out.display())).advise(advice));
        match std::path::absolute(&self.out) {
            Ok(out) if out.is_dir() => refuse("is a folder", "give --out a file's name"),
            Ok(out) if out.exists() && !self.force => {
                refuse("exists already", "name another file with --out, or add --force")
            }
            Ok(out) if out.parent().is_some_and(|folder| folder.is_dir()) => Ok(out),
            _ => refuse("is not in a folder that exists", "make the folder first"),
        }
    }

    fn show(
        &self,
        instrument: &Instrument,
        calibration: &Calibration,
        warnings: &[String],
        session: &Session,
    ) -> Result<()> {
        let (camera, summary) = (&instrument.camera, &calibration.fitted.summary);
        // What was not fitted has no uncertainty, and is as the recipe gave it.
        let known = |name: &str, value: f64| match summary.figures.iter().find(|figure| figure.name == name) {
            Some(figure) => with_uncertainty(value, figure.uncertainty)[0].clone(),
            None => significant(value, 3),
        };
        let pair =
            |name: &str, (x, y)| format!("({}, {})", known(&format!("{name}.0"), x), known(&format!("{name}.1"), y));
        let mut lines = vec![format!(
            "camera: star at {}, {} pixels per λ/D, peak {} counts/s, read noise {} counts, dark level {:.1} counts",
            pair("camera.star_pixel", camera.star_pixel.unwrap_or_default()),
            known("camera.pixels_per_lambda_d", camera.pixels_per_lambda_d),
            known("camera.peak_counts_per_s", camera.peak_counts_per_s.unwrap_or_default()),
            significant(camera.read_noise_counts.unwrap_or_default(), 2),
            // Adding zero drops the sign of a level that rounds to it.
            (10.0 * calibration.dark_level_counts).round() / 10.0 + 0.0
        )];
        let mut mirrors = Vec::new();
        for (index, (mirror, gain)) in
            instrument.mirrors.iter().zip(summary.gains.iter().map(|gains| gains.stroke)).enumerate()
        {
            let flips = [(mirror.flip_x, "flipped in x, "), (mirror.flip_y, "flipped in y, ")];
            let flips: String = flips.iter().filter(|(flipped, _)| *flipped).map(|(_, words)| *words).collect();
            let (rotation_deg, offset, scale) = (mirror.rotation_deg, mirror.offset_pitches, mirror.scale);
            lines.push(format!(
                "mirror {index}: {flips}turned {}°, offset {} pitches, scale {}, stroke × {}",
                known(&format!("mirrors.{index}.rotation_deg"), rotation_deg),
                pair(&format!("mirrors.{index}.offset_pitches"), offset),
                pair(&format!("mirrors.{index}.scale"), scale),
                known(&format!("mirror {index}'s stroke"), gain)
            ));
            mirrors.push(json!({
                "flip_x": mirror.flip_x, "flip_y": mirror.flip_y, "rotation_deg": rotation_deg, "offset_pitches": offset,
                "scale": scale, "gain": gain,
            }));
        }
        let (misfit, frames) = (summary.misfit.of_change, calibration.frames);
        lines.push(format!("{frames} frames, {:.1}% unexplained: {}", 100.0 * misfit, self.out.display()));
        let json = json!({
            "camera": camera, "mirrors": mirrors, "misfit": misfit, "frames": frames, "warnings": warnings,
            "dark_level_counts": calibration.dark_level_counts, "file": self.out.to_string_lossy(),
            "differences": summary.differences, "figures": summary.figures,
        });
        session.console.result(&lines.join("\n"), &json)
    }
}

fn longest_exposure(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|seconds| (1e-4..=1.0).contains(seconds)).ok_or("give from 0.0001 to 1 s")
}

fn show_timing(timing: &Timing, session: &Session) -> Result<()> {
    let Timing { step_s, base_s, offset_s, uncertainty_s, frames } = *timing;
    let steps = if step_s > 0.0 { format!("steps of {:.2} µs", 1e6 * step_s) } else { "no steps found".to_owned() };
    let [offset_us, uncertainty_us] = with_uncertainty(1e6 * offset_s, 1e6 * uncertainty_s);
    let text = format!(
        "exposures: {steps}, offset {offset_us} ± {uncertainty_us} µs, from {frames} frames\n\
         in a Hardware backend's camera, write\n\
         timing: (step_s: {step_s:.4e}, base_s: {base_s:.3e}, offset_s: {offset_s:.3e})"
    );
    let timing = json!({"step_s": step_s, "base_s": base_s, "offset_s": offset_s});
    session.console.result(&text, &json!({"timing": timing, "offset_uncertainty_s": uncertainty_s, "frames": frames}))
}

/// Of the reversals, which a mistake elsewhere could also cause.
fn warnings(given: &Instrument, found: &Instrument, calibration: &Calibration) -> Vec<String> {
    let reversed = calibration.fitted.summary.gains.iter().enumerate().filter(|(_, gains)| gains.stroke < 0.0);
    let of_mirror = |(mirror, _)| {
        format!(
            "mirror {mirror} moves against its commands, so its gains are written negative; check its driver's sign"
        )
    };
    let mut warnings: Vec<String> = reversed.map(of_mirror).collect();
    if let Some(Coronagraph::Vortex(vortex)) =
        found.coronagraph.as_ref().filter(|_| found.coronagraph != given.coronagraph)
    {
        warnings.push(format!(
            "the vortex winds the other way, so its charge is written as {}; mirrors that move against their commands \
             and are turned half a turn can give the same frames, so check that a positive command raises the surface",
            vortex.charge
        ));
    }
    warnings
}
