//! `history.csv`: a row for the start, and one for each iteration.

use std::path::Path;

use darkhole_core::{Error, Record, Result};

pub const FILE: &str = "history.csv";

/// One column: its name, and its place in a record.
type Column<T> = (&'static str, fn(&mut Record) -> &mut T);

const COUNTS: [Column<usize>; 4] = [
    ("iteration", |record| &mut record.iteration),
    ("stage", |record| &mut record.stage),
    ("frames", |record| &mut record.frames),
    ("probe_frames", |record| &mut record.probe_frames),
];

const FIGURES: [Column<Option<f64>>; 4] = [
    ("contrast_measured", |record| &mut record.contrast_measured),
    ("contrast_estimated", |record| &mut record.contrast_estimated),
    ("contrast_true", |record| &mut record.contrast_true),
    ("consistency", |record| &mut record.consistency),
];

pub fn columns() -> Vec<&'static str> {
    COUNTS.iter().map(|column| column.0).chain(FIGURES.iter().map(|column| column.0)).collect()
}

/// A record's cells. Figures have all their digits, and are empty where unknown.
pub fn cells(record: &Record) -> Vec<String> {
    let mut record = record.clone();
    let counts = COUNTS.map(|(_, count)| count(&mut record).to_string());
    let figures = FIGURES.map(|(_, figure)| figure(&mut record).filter(|figure| figure.is_finite()));
    counts
        .into_iter()
        .chain(figures.map(|figure| figure.map_or_else(String::new, |figure| format!("{figure:e}"))))
        .collect()
}

pub fn line(record: &Record) -> String {
    cells(record).join(",") + "\n"
}

pub fn text(records: &[Record]) -> String {
    records.iter().map(line).fold(columns().join(",") + "\n", |text, line| text + &line)
}

/// The rows up to the first that a crash left torn.
pub fn read(folder: &Path) -> Result<Vec<Record>> {
    let path = folder.join(FILE);
    let unreadable = |detail: String| {
        Error::input(format!("cannot read {}: {detail}", path.display())).advise("copy the run folder again")
    };
    if !path.is_file() {
        return Err(unreadable("there is no such file".to_owned()));
    }
    let bytes = std::fs::read(&path).map_err(|cause| unreadable(cause.to_string()))?;
    let text = String::from_utf8_lossy(&bytes);
    let mut lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(str::trim_end);
    let header: Vec<_> = lines.next().unwrap_or_default().trim_start_matches('\u{feff}').split(',').collect();
    if let Some((missing, _)) = COUNTS.iter().find(|(name, _)| !header.contains(name)) {
        return Err(unreadable(format!("it has no column `{missing}`")));
    }
    let parse = |(iteration, line): (usize, &str)| {
        let cells: Vec<_> = line.split(',').collect();
        let cell =
            |name: &str| header.iter().position(|column| *column == name).and_then(|place| cells.get(place).copied());
        let mut record = Record::default();
        for (name, count) in COUNTS {
            *count(&mut record) = cell(name)?.parse().ok()?;
        }
        for (name, figure) in FIGURES {
            *figure(&mut record) = cell(name).filter(|cell| !cell.is_empty()).map(str::parse).transpose().ok()?;
        }
        (cells.len() == header.len() && record.iteration == iteration).then_some(record)
    };
    Ok(lines.enumerate().map_while(parse).collect())
}
