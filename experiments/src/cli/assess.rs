//! `darkhole assess`.

use std::path::{Path, PathBuf};

use clap::Args;
use darkhole_core::array::{self, Image};
use darkhole_core::{Command, Complex64, Error, Model, Result};
use darkhole_optics::{Optics, Sensitivity, zernike};
use serde_json::{Value, json};

use super::Session;
use crate::figures::contrast_and_uncertainty;
use crate::folder::{self, disk};
use crate::throughput::{middle, middle_of, rings, separation};
use crate::{Recipe, RunFolder};

/// Noll's modes 2 to 11.
const ZERNIKES: [&str; 10] = [
    "tilt x",
    "tilt y",
    "focus",
    "oblique astigmatism",
    "upright astigmatism",
    "coma y",
    "coma x",
    "trefoil y",
    "trefoil x",
    "spherical",
];

const PAGE: &str = "assessment.html";
const MATRIX: &str = "sensitivity.fits";

/// Tabulate and plot a run's planet throughput, contrast against separation, and tolerances for modes of the wavefront
#[derive(Args)]
#[command(after_help = "Example:\n  darkhole assess runs/tonight --contrast 1e-11")]
pub struct Assess {
    /// The run's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The folder for the tables and their plots [default: DIR]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The mean contrast that the disturbances may add, for their tolerances
    #[arg(long, value_parser = super::report::contrast, default_value = "1e-10")]
    contrast: f64,
}

struct Table {
    name: &'static str,
    header: &'static str,
    rows: Vec<Vec<Value>>,
}

impl Table {
    fn write(&self, folder: &Path) -> Result<()> {
        let cell = |cell: &Value| if cell.is_null() { String::new() } else { cell.to_string() };
        let line = |row: &Vec<Value>| row.iter().map(cell).collect::<Vec<_>>().join(",") + "\n";
        let lines: String = self.rows.iter().map(line).collect();
        disk::replace(&folder.join(format!("{}.csv", self.name)), format!("{}\n{lines}", self.header))
    }

    fn columns(&self) -> Value {
        let column = |place: usize| Value::from_iter(self.rows.iter().map(|row| row[place].clone()));
        self.header.split(',').enumerate().map(|(place, name)| (name, column(place))).collect()
    }
}

impl Assess {
    pub fn execute(self, session: &Session) -> Result<()> {
        let run = RunFolder::open(&self.folder)?;
        let last = run.history().len().checked_sub(1).ok_or_else(|| {
            Error::input(format!("the run in {} never took a frame", self.folder.display())).advise("resume it first")
        })?;
        let recipe = Recipe::load(self.folder.join(folder::RECIPE))?;
        let optics = array::on_trust(|| recipe.optics()).0?;
        if optics.layout().actuators() != run.layout().actuators() {
            return Err(
                Error::input("the folder's recipe has other mirrors than its run").advise("copy the folder again")
            );
        }
        let (rings, command) = (rings(run.layout()), run.iteration(last)?.command);
        let Some(planet) = middle(run.layout()) else {
            return Err(Error::input("the run's dark hole has no pixels").advise("copy the folder again"));
        };

        let mut throughputs = Vec::new();
        for iteration in 0..=last {
            let command = run.iteration(iteration)?.command;
            throughputs.push([optics.throughput(&command, planet), optics.present_peak(&command)]);
            darkhole_core::progress::report("throughput", iteration + 1, last + 1);
        }
        let ([before, _], [after, peak]) = (throughputs[0], throughputs[last]);
        let row = |(iteration, [throughput, peak]): (usize, &[f64; 2])| {
            vec![json!(iteration), json!(throughput), json!(peak)]
        };
        let mut tables = vec![
            Table {
                name: "throughput",
                header: "iteration,throughput,present_peak",
                rows: throughputs.iter().enumerate().map(row).collect(),
            },
            Table {
                name: "separation",
                header: "separation_lambda_d,pixels,contrast_measured,contrast_estimated,contrast_true,throughput",
                rows: against_separation(&run, last, &rings, &optics)?,
            },
            Table { name: "zernikes", header: "noll,mode,contrast_per_nm2", rows: sensitivities(&optics, &command) },
        ];
        let sensitivity = optics.sensitivity(&command)?;
        tables.extend(sensitivity.as_ref().map(|sensitivity| tolerances(sensitivity, self.contrast)));
        let out = self.out.unwrap_or(self.folder);
        std::fs::create_dir_all(&out).map_err(disk::failed(&out))?;
        tables.iter().try_for_each(|table| table.write(&out))?;
        sensitivity.iter().try_for_each(|sensitivity| write_matrix(sensitivity, &out))?;
        let pupil = &recipe.instrument().pupil;
        let samples = (pupil.samples, pupil.diameter_samples.unwrap_or(pupil.samples as f64));
        let budget = sensitivity.as_ref().map(|sensitivity| (sensitivity, self.contrast, samples));
        let columns = tables.iter().map(|table| (table.name, table.columns())).collect();
        disk::replace(&out.join(PAGE), run.assessment_page(&columns, budget))?;

        let over_peak = run.summary().light.map(|light| (light.all / peak, light.uncertainty / peak));
        let mut lines = vec![
            format!(
                "a planet at ({:.1}, {:.1}) λ/D: throughput {:.1}%, from {:.1}% (modelled)",
                planet.0,
                planet.1,
                100.0 * after,
                100.0 * before
            ),
            format!("the star's peak: {peak:.3} of the one that contrasts are divided by (modelled)"),
        ];
        lines.extend(over_peak.map(|(all, uncertainty)| {
            format!("all the light over that peak: {}", contrast_and_uncertainty(all, uncertainty))
        }));
        let (budget_words, budget) = sensitivity.map(|sensitivity| summary(&sensitivity, self.contrast)).unzip();
        lines.extend(budget_words);
        lines.extend([format!("tables: {}", out.display()), format!("plots: {}", out.join(PAGE).display())]);
        let json = json!({
            "planet_lambda_d": planet, "first_throughput": before, "throughput": after, "present_peak": peak,
            "contrast_over_present_peak": over_peak.map(|(all, _)| all), "tolerances": budget,
            "folder": out.to_string_lossy(),
        });
        session.console.result(&lines.join("\n"), &json)
    }
}

fn against_separation(run: &RunFolder, last: usize, rings: &[Vec<usize>], optics: &Optics) -> Result<Vec<Vec<Value>>> {
    let (layout, iteration) = (run.layout(), run.iteration(last)?);
    let measured = run.image(last)?.map(|image| layout.hole.iter().map(|pixel| image[pixel.index]).collect::<Vec<_>>());
    let estimated = iteration.estimate.as_ref().map(|estimate| {
        estimate.field.iter().zip(&estimate.variance).map(|(field, variance)| field.norm_sqr() + variance).collect()
    });
    let truth = iteration.true_field.as_ref().map(|field| field.iter().map(Complex64::norm_sqr).collect());
    let separations: Vec<f64> = layout.hole.iter().map(separation).collect();
    let row = |ring: &Vec<usize>| {
        // Lists of one band stand for all.
        let mean = |values: &Vec<f64>| {
            let in_ring = |sample: usize| ring.binary_search(&(sample % layout.hole.len())).is_ok();
            layout.mean(
                (0..layout.samples())
                    .map(|sample| if in_ring(sample) { values[sample % values.len()] } else { f64::NAN }),
            )
        };
        let contrasts = [&measured, &estimated, &truth].map(|values| json!(values.as_ref().map(mean)));
        let throughput = optics.throughput(&iteration.command, middle_of(ring, layout));
        [json!(mean(&separations)), json!(ring.len())].into_iter().chain(contrasts).chain([json!(throughput)]).collect()
    };
    Ok(rings.iter().map(row).collect())
}

/// For each mode, the mean contrast of the change in the field that 1 nm rms of wavefront makes.
fn sensitivities(optics: &Optics, command: &Command) -> Vec<Vec<Value>> {
    let plain = optics.field(command);
    let row = |(noll, name): (usize, &str)| {
        let field = optics.field_with_error(command, |x, y| zernike(noll, x, y));
        let change = optics.layout().mean(field.iter().zip(&plain).map(|(with, without)| (with - without).norm_sqr()));
        vec![json!(noll), json!(name), json!(change)]
    };
    (2..).zip(ZERNIKES).map(row).collect()
}

fn tolerances(sensitivity: &Sensitivity, contrast: f64) -> Table {
    let figures = sensitivity.contrasts_per_nm2().zip(sensitivity.tolerances_nm(contrast));
    let rows = sensitivity.modes.iter().zip(figures).enumerate().map(|(place, (mode, (per_nm2, tolerance_nm)))| {
        let (x, y) = mode.centre.unzip();
        vec![
            json!(place),
            json!(mode.kind),
            json!(mode.number),
            json!(x),
            json!(y),
            json!(per_nm2),
            json!(tolerance_nm),
        ]
    });
    let header = "mode,kind,number,x_diameters,y_diameters,contrast_per_nm2,tolerance_nm";
    Table { name: "tolerances", header, rows: rows.collect() }
}

fn write_matrix(sensitivity: &Sensitivity, folder: &Path) -> Result<()> {
    let entries: Vec<f64> = sensitivity.matrix.row_iter().flat_map(|row| row.iter().copied()).collect();
    array::write_fits(folder.join(MATRIX), &[Image::new(&[sensitivity.modes.len(); 2], &entries).card("BUNIT", "nm-2")])
}

/// The tolerances in words, and for `--json`.
fn summary(sensitivity: &Sensitivity, contrast: f64) -> (String, Value) {
    let (modes, seconds) = (sensitivity.modes.len(), sensitivity.seconds_to(contrast));
    let least_nm = sensitivity.tolerances_nm(contrast).into_iter().fold(f64::INFINITY, f64::min);
    let mut words = format!("to add {contrast:.1e}: the tightest of {modes} modes may drift {least_nm:.1e} nm rms");
    words.extend(seconds.map(|seconds| format!(", and the disturbances take {seconds:.1e} s")));
    let json = json!({"contrast": contrast, "modes": modes, "least_tolerance_nm": least_nm, "drift_time_s": seconds});
    (words + " (modelled)", json)
}
