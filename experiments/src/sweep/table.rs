//! `sweep.csv`: a row for each iteration of each run.

use std::path::PathBuf;

use darkhole_core::{Error, Result};

use super::Sweep;
use crate::Summary;
use crate::folder::{disk, history};

pub fn write_table(sweep: &Sweep) -> Result<PathBuf> {
    let path = sweep.folder.join("sweep.csv");
    let bytes = rows(sweep).map_err(|cause| Error::storage(&path, cause))?;
    disk::replace(&path, bytes).map(|()| path)
}

fn rows(sweep: &Sweep) -> std::io::Result<Vec<u8>> {
    let (plan, columns) = (&sweep.plan, history::columns());
    let mut table = csv::Writer::from_writer(Vec::new());
    let paths = plan.paths.iter().map(String::as_str);
    let header = ["run", "case", "recipe"].into_iter().chain(paths).chain(["seed", "status", "reason"]);
    table.write_record(header.chain(columns.iter().copied()).map(as_text))?;
    for run in 0..plan.runs() {
        let ((case, seed), folder, standing) = (plan.run(run), sweep.run_folder(run), sweep.standing(run));
        let seed = seed.or_else(|| Some(Summary::read(&folder).ok()?.seed));
        let mut about = vec![run.to_string(), case.to_string(), as_text(&plan.cases[case].recipe)];
        about.extend(plan.cases[case].values.iter().map(|value| as_text(value)));
        about.push(seed.map_or_else(String::new, |seed| seed.to_string()));
        about.push(standing.status.map_or("waiting".to_owned(), |status| format!("{status:?}").to_lowercase()));
        about.push(as_text(&standing.reason));
        let mut rows: Vec<_> = history::read(&folder).unwrap_or_default().iter().map(history::cells).collect();
        if rows.is_empty() {
            rows.push(vec![String::new(); columns.len()]);
        }
        rows.iter().try_for_each(|cells| table.write_record(about.iter().chain(cells)))?;
    }
    table.into_inner().map_err(csv::IntoInnerError::into_error)
}

/// A cell that a spreadsheet cannot take for a formula, even one that splits lines at semicolons.
fn as_text(text: &str) -> String {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let guarded = |part: &str| {
        let is_formula = part.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@'])
            && !part.parse().is_ok_and(f64::is_finite);
        if is_formula { format!("'{part}") } else { part.to_owned() }
    };
    text.split(';').map(guarded).collect::<Vec<_>>().join(";")
}
