//! Running recipes over seeds, for the chores that tabulate them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::{Result, cargo, root, run};

/// The flags that those chores share.
pub struct Flags {
    pub seeds: usize,
    pub write: bool,
}

impl Flags {
    pub fn parse(arguments: &[String]) -> Result<Self> {
        let (mut flags, mut arguments) = (Self { seeds: 5, write: false }, arguments.iter());
        while let Some(argument) = arguments.next() {
            match argument.as_str() {
                "--write" => flags.write = true,
                "--seeds" => flags.seeds = arguments.next().ok_or("--seeds needs a count")?.parse()?,
                other => return Err(format!("`{other}` is neither --seeds nor --write").into()),
            }
        }
        Ok(flags)
    }
}

/// One row of a run's history.
pub struct Row {
    pub frames: f64,
    pub probe_frames: f64,
    pub contrast: f64,
}

/// One recipe's histories, a seed each.
#[derive(Default)]
pub struct Histories(Vec<Vec<Row>>);

impl Histories {
    /// The least, median and greatest of a figure over the seeds.
    pub fn spread(&self, figure: impl Fn(&[Row]) -> f64) -> [f64; 3] {
        let mut figures: Vec<f64> = self.0.iter().map(|history| figure(history)).collect();
        figures.sort_by(f64::total_cmp);
        [0, figures.len() / 2, figures.len() - 1].map(|index| figures[index])
    }

    /// The spread of a count at the first row this dark. It is infinite for a run that has none.
    pub fn count_to(&self, contrast: f64, count: fn(&Row) -> f64) -> [f64; 3] {
        self.spread(|history| history.iter().find(|row| row.contrast <= contrast).map_or(f64::INFINITY, count))
    }
}

/// A spread of counts as "median (least–greatest)".
pub fn counts(spread: [f64; 3]) -> String {
    let [least, median, greatest] =
        spread.map(|count| if count.is_finite() { count.to_string() } else { "never".into() });
    if least == greatest { median } else { format!("{median} ({least}–{greatest})") }
}

/// An empty folder for one chore's files.
pub fn fresh_folder(name: &str) -> Result<PathBuf> {
    let folder = root().join("target/xtask").join(name);
    if folder.exists() {
        std::fs::remove_dir_all(&folder)?;
    }
    std::fs::create_dir_all(&folder)?;
    Ok(folder)
}

/// Runs each recipe on the seeds with a release build, and returns their histories in the same order.
pub fn sweep(name: &str, recipes: &[PathBuf], seeds: usize) -> Result<Vec<Histories>> {
    let out = fresh_folder(name)?.join("sweep");
    let mut command = cargo();
    command.args(["run", "--release", "--bin", "darkhole", "--", "sweep"]).args(recipes);
    run(command.args(["--seeds", &seeds.to_string(), "--out"]).arg(&out))?;

    let mut runs: BTreeMap<(usize, usize), Vec<Row>> = BTreeMap::new();
    for record in csv::Reader::from_path(out.join("sweep.csv"))?.deserialize() {
        let cells: BTreeMap<String, String> = record?;
        let number =
            |column: &str| -> Result<f64> { Ok(cells.get(column).ok_or(format!("no column {column}"))?.parse()?) };
        let row = Row {
            frames: number("frames")?,
            probe_frames: number("probe_frames")?,
            contrast: number("contrast_true")?,
        };
        runs.entry((number("case")? as usize, number("run")? as usize)).or_default().push(row);
    }
    let mut histories: Vec<Histories> = recipes.iter().map(|_| Histories::default()).collect();
    runs.into_iter().for_each(|((case, _), history)| histories[case].0.push(history));
    std::fs::remove_dir_all(out)?;
    Ok(histories)
}
