//! `history.csv`: a row for the start, and one for each iteration.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use darkhole_core::{Error, Record, Result};

pub const FILE: &str = "history.csv";
/// A longer line is taken for a torn one.
const MAX_LINE_BYTES: u64 = 64 << 10;

/// One column: its name, and its place in a record.
type Column<T> = (&'static str, fn(&mut Record) -> &mut T);

const COUNTS: [Column<usize>; 4] = [
    ("iteration", |record| &mut record.iteration),
    ("stage", |record| &mut record.stage),
    ("frames", |record| &mut record.frames),
    ("probe_frames", |record| &mut record.probe_frames),
];

/// It comes last, and older histories lack it.
const SCIENCE_FRAMES: &str = "science_frames";

pub fn columns() -> Vec<&'static str> {
    let mut record = Record::default();
    let (figures, flags) = (record.figures().map(|column| column.0), record.flags().map(|column| column.0));
    COUNTS.iter().map(|column| column.0).chain(figures).chain(flags).chain([SCIENCE_FRAMES]).collect()
}

/// A record's cells. Figures have all their digits, and are empty where unknown. Flags are 0 or 1.
pub fn cells(record: &Record) -> Vec<String> {
    let mut record = record.clone();
    let counts = COUNTS.map(|(_, count)| count(&mut record).to_string());
    let figures = record.figures().map(|(_, figure)| figure.filter(|figure| figure.is_finite()));
    let figures = figures.map(|figure| figure.map_or_else(String::new, |figure| format!("{figure:e}")));
    let flags = record.flags().map(|(_, flag)| u8::from(*flag).to_string());
    counts.into_iter().chain(figures).chain(flags).chain([record.science_frames.to_string()]).collect()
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
    let mut file = BufReader::new(File::open(&path).map_err(|cause| unreadable(cause.to_string()))?);
    let mut whole_line = || -> Result<Option<String>> {
        let mut line = Vec::new();
        file.by_ref()
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', &mut line)
            .map_err(|cause| unreadable(cause.to_string()))?;
        Ok(line.ends_with(b"\n").then(|| String::from_utf8_lossy(&line).trim_end().to_owned()))
    };
    let header = whole_line()?.unwrap_or_default();
    let header: Vec<_> = header.trim_start_matches('\u{feff}').split(',').collect();
    if let Some((missing, _)) = COUNTS.iter().find(|(name, _)| !header.contains(name)) {
        return Err(unreadable(format!("it has no column `{missing}`")));
    }
    let parse = |iteration: usize, line: &str| {
        let cells: Vec<_> = line.split(',').collect();
        let cell =
            |name: &str| header.iter().position(|column| *column == name).and_then(|place| cells.get(place).copied());
        let mut record = Record::default();
        for (name, count) in COUNTS {
            *count(&mut record) = cell(name)?.parse().ok()?;
        }
        for (name, figure) in record.figures() {
            *figure = cell(name).filter(|cell| !cell.is_empty()).map(str::parse).transpose().ok()?;
        }
        record.flags().into_iter().for_each(|(name, flag)| *flag = cell(name) == Some("1"));
        record.science_frames = cell(SCIENCE_FRAMES).map_or(Ok(0), str::parse).ok()?;
        (cells.len() == header.len() && record.iteration == iteration).then_some(record)
    };
    let mut records = Vec::new();
    while let Some(record) = whole_line()?.and_then(|line| parse(records.len(), &line)) {
        records.push(record);
    }
    Ok(records)
}
