//! `darkhole report` and `darkhole compare`.

use std::path::{Path, PathBuf};

use clap::Args;
use darkhole_core::{Error, Result, array};
use darkhole_folder::summary;
use serde_json::json;

use super::Session;
use crate::folder::{RECIPE, disk};
use crate::report::{self, Comparison, Group, Source};
use crate::sweep::{self, Sweep};
use crate::{RunFolder, Summary};

/// Write the report of a run or a sweep again, finished or not
#[derive(Args)]
#[command(after_help = "Examples:\n  darkhole report runs/tonight\n  darkhole report /archive/run --out copy.html")]
pub struct Report {
    /// The run's or the sweep's folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The file to write [default: DIR/report.html]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

/// Overlay runs, and tabulate the frames and seconds that each needed to reach a contrast
#[derive(Args)]
#[command(after_help = "\
Examples:
  darkhole compare runs/batch runs/kalman
  darkhole compare runs/hold-* --stage 1
  darkhole compare runs/* --contrast 1e-6,2.5e-7 --out methods.html")]
pub struct Compare {
    /// The folders of runs or sweeps
    #[arg(required = true, value_name = "DIR")]
    folders: Vec<PathBuf>,
    /// The contrasts to reach [default: the powers of ten that the runs passed]
    #[arg(long, value_name = "A,B,…", value_delimiter = ',', value_parser = contrast)]
    contrast: Vec<f64>,
    /// Which contrast to go by
    #[arg(long, value_enum, default_value_t)]
    by: Source,
    /// Also give the mean contrast over this stage, counted from 0, which is how holding is judged
    #[arg(long, value_name = "N")]
    stage: Option<usize>,
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = "compare.html")]
    out: PathBuf,
}

impl Report {
    pub fn execute(self, session: &Session) -> Result<()> {
        let page = if Sweep::is_in(&self.folder) {
            Comparison::sweep_page(&Sweep::open(&self.folder)?)
        } else {
            report::run_page(&RunFolder::open(&self.folder)?)
        };
        let path = match self.out {
            Some(out) => write_elsewhere(&out, &page).map(|()| out)?,
            None => report::write(&self.folder, &page)?,
        };
        session.console.result(&path.to_string_lossy(), &json!({"report": path.to_string_lossy()}))
    }
}

impl Compare {
    pub fn execute(self, session: &Session) -> Result<()> {
        // A sweep has no recipe of its own, and its cases have their labels.
        let recipe = |folder: &PathBuf| array::read_text(folder.join(RECIPE)).unwrap_or_default();
        let differences = report::differences(&self.folders.iter().map(recipe).collect::<Vec<_>>());
        let mut groups = Vec::new();
        for (folder, settings) in self.folders.iter().zip(differences) {
            let name = folder.components().as_path().to_string_lossy();
            if Sweep::is_in(folder) {
                let prefix = if self.folders.len() > 1 { format!("{name}: ") } else { String::new() };
                let cases = Group::of_sweep(&Sweep::open(folder)?).into_iter();
                groups.extend(cases.map(|case| Group { label: format!("{prefix}{}", case.label), ..case }));
            } else {
                let run = RunFolder::open(folder)?;
                // What its recipe names for such a role was not used.
                let Summary { own_parts: own, own_names, .. } = run.summary();
                let choice = |role| format!("{role}={}", own_names.get(role).map_or("own", String::as_str));
                let named = settings.split_whitespace().filter(|word| !own.iter().any(|role| word.starts_with(role)));
                let words: Vec<_> = own.iter().map(choice).chain(named.map(Into::into)).collect();
                groups.push(Group::of_run(name.into_owned(), words.join(" "), &run));
            }
        }
        if let Some(stage) =
            self.stage.filter(|&stage| groups.iter().all(|group| group.stage_means(self.by, stage).is_empty()))
        {
            return Err(Error::input(format!("no run has such a contrast in stage {stage}"))
                .advise("count stages from 0, as `stage` in history.csv does, or choose another `--by`"));
        }
        let comparison = Comparison::new(groups, self.by, self.contrast, self.stage);
        write_elsewhere(&self.out, &comparison.page("comparison", "Runs compared"))?;
        let path = self.out.to_string_lossy();
        let tables = comparison.tables().map(|(name, rows)| format!("{name} to reach a contrast\n{}", aligned(&rows)));
        let text = format!("{}{path}", tables.collect::<String>());
        session.console.result(&text, &json!({"report": path, "rows": comparison.json()}))
    }
}

pub(super) fn contrast(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().parse().ok();
    number.filter(|&contrast| contrast > 0.0 && contrast <= 1.0).ok_or("write a contrast between 0 and 1, such as 1e-7")
}

/// Writes a page where the user asks, unless that would overwrite another file or change a newer run folder.
fn write_elsewhere(path: &Path, page: &str) -> Result<()> {
    let refuse =
        |problem: &str| Err(Error::input(format!("{} {problem}", path.display())).advise("choose another `--out`"));
    let is_newer = |folder: &Path| {
        let format = |name: &str| {
            serde_json::from_str::<serde_json::Value>(&array::read_text(folder.join(name)).ok()?).ok()?["format"]
                .as_u64()
        };
        format(summary::FILE) > Some(darkhole_folder::FORMAT) || format(sweep::MANIFEST) > Some(sweep::FORMAT)
    };
    if !report::may_be_replaced(path) {
        refuse("is there already, and is not a report")
    } else if path.parent().is_some_and(is_newer) {
        refuse("would be in a folder of a newer format")
    } else {
        disk::replace(path, page)
    }
}

/// A table with its first column to the left and the others to the right.
fn aligned(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let rest: String = row.iter().zip(&widths).skip(1).map(|(cell, width)| format!("  {cell:>width$}")).collect();
        format!("{:<1$}{rest}\n", row[0], widths[0])
    };
    rows.iter().map(line).collect()
}
