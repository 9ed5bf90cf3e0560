//! Running recipes over seeds, for the chores that tabulate them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;

use crate::{Result, cargo, run, target};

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
    pub seconds: f64,
    pub contrast: f64,
}

pub struct Run {
    folder: PathBuf,
    pub rows: Vec<Row>,
}

/// One recipe's runs, a seed each.
#[derive(Default)]
pub struct Histories(pub Vec<Run>);

impl Histories {
    /// The spread of a figure over the seeds.
    pub fn spread(&self, figure: impl Fn(&[Row]) -> f64) -> [f64; 3] {
        spread(self.0.iter().map(|run| figure(&run.rows)).collect())
    }

    /// The spread of a count at the first row this dark. It is infinite for a run that has none.
    pub fn count_to(&self, contrast: f64, count: fn(&Row) -> f64) -> [f64; 3] {
        self.spread(|history| history.iter().find(|row| row.contrast <= contrast).map_or(f64::INFINITY, count))
    }
}

/// The least, median and greatest.
pub fn spread(mut figures: Vec<f64>) -> [f64; 3] {
    figures.sort_by(f64::total_cmp);
    [0, figures.len() / 2, figures.len() - 1].map(|index| figures[index])
}

/// A spread of counts as "median (least–greatest)".
pub fn counts(spread: [f64; 3]) -> String {
    let [least, median, greatest] =
        spread.map(|count| if count.is_finite() { count.to_string() } else { "never".into() });
    if least == greatest { median } else { format!("{median} ({least}–{greatest})") }
}

/// Likewise, to two digits.
pub fn ratios(spread: [f64; 3]) -> String {
    counts(spread.map(|ratio| format!("{ratio:.1e}").parse().unwrap_or(ratio)))
}

/// Each recipe's runs, in the recipes' order. Their folders last as long as it does.
pub struct Sweep {
    folder: PathBuf,
    pub cases: Vec<Histories>,
}

impl Drop for Sweep {
    fn drop(&mut self) {
        // The next sweep of this name removes whatever is left.
        std::fs::remove_dir_all(&self.folder).ok();
    }
}

/// The `darkhole` command, and the seeds to run it on.
pub struct Runner {
    program: PathBuf,
    pub seeds: usize,
}

impl Runner {
    /// It is `$DARKHOLE`, or else a release build.
    pub fn new(seeds: usize) -> Result<Self> {
        if let Some(program) = std::env::var_os("DARKHOLE") {
            return Ok(Self { program: program.into(), seeds });
        }
        run(cargo().args(["build", "--release", "--bin", "darkhole"]))?;
        Ok(Self { program: target().join("release/darkhole"), seeds })
    }

    pub fn sweep_texts(&self, name: &str, recipes: impl Iterator<Item = String>) -> Result<Sweep> {
        let (folder, mut paths) = (fresh_folder(&format!("{name}-recipes"))?, Vec::new());
        for (number, text) in recipes.enumerate() {
            paths.push(folder.join(format!("{number}.ron")));
            std::fs::write(&paths[number], text)?;
        }
        self.sweep(name, &paths)
    }

    /// A run that diverges counts as far as it came, and any other failure is an error.
    pub fn sweep(&self, name: &str, recipes: &[PathBuf]) -> Result<Sweep> {
        let (folder, mut command) = (fresh_folder(name)?.join("sweep"), Command::new(&self.program));
        command.arg("sweep").args(recipes).args(["--seeds", &self.seeds.to_string(), "--out"]).arg(&folder).status()?;

        let mut runs: BTreeMap<(usize, usize), Vec<Row>> = BTreeMap::new();
        for record in csv::Reader::from_path(folder.join("sweep.csv"))?.deserialize() {
            let cells: BTreeMap<String, String> = record?;
            let cell = |column: &str| cells.get(column).map_or("", String::as_str);
            let has_diverged = cell("status") == "failed"
                && ["the loop diverged", "should have darkened"].iter().any(|words| cell("reason").contains(words));
            if cell("status") != "finished" && !has_diverged {
                return Err(format!(
                    "run {} of {} is {}: {}",
                    cell("run"),
                    folder.display(),
                    cell("status"),
                    cell("reason")
                )
                .into());
            }
            let number = |column: &str| cell(column).parse::<f64>().map_err(|_| format!("a run has no {column}"));
            let row = Row {
                frames: number("frames")?,
                probe_frames: number("probe_frames")?,
                seconds: number("seconds")?,
                contrast: number("contrast_true")?,
            };
            runs.entry((number("case")? as usize, number("run")? as usize)).or_default().push(row);
        }
        let mut cases: Vec<Histories> = recipes.iter().map(|_| Histories::default()).collect();
        for ((case, number), rows) in runs {
            cases[case].0.push(Run { folder: folder.join(format!("runs/{number:04}")), rows });
        }
        Ok(Sweep { folder, cases })
    }

    /// The figure of `darkhole bound` at this JSON pointer.
    pub fn bound(&self, run: &Run, contrast: Option<f64>, pointer: &str) -> Result<f64> {
        let goal = contrast.map(|contrast| format!("--contrast={contrast:e}"));
        let output = Command::new(&self.program).args(["bound", "--json"]).arg(&run.folder).args(goal).output()?;
        let reply: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        Ok(reply.pointer(pointer).and_then(serde_json::Value::as_f64).ok_or(format!("no {pointer} in {reply}"))?)
    }
}

/// An empty folder for one chore's files.
fn fresh_folder(name: &str) -> Result<PathBuf> {
    let folder = target().join("xtask").join(name);
    if folder.exists() {
        std::fs::remove_dir_all(&folder)?;
    }
    std::fs::create_dir_all(&folder)?;
    Ok(folder)
}
