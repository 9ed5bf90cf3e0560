//! A table of numbers among titles, comments, labels and empty rows.

use super::dialect::{Marks, Separator};
use super::margins;
use crate::unit::Unit;
use crate::{Array, limits};
use crate::{Error, Result};

/// The rows, counted from the end, that decide the separator. Titles come first, so the end is numbers.
const SAMPLE_ROWS: usize = 32;

pub(super) fn read(text: &str) -> Result<Array> {
    let (text, footer) = margins::split_footer(text);
    let mut sample: Vec<&str> = text.lines().rev().filter_map(content).take(SAMPLE_ROWS).collect();
    sample.truncate(sample.iter().take_while(|row| is_numeric(row)).count().max(1));
    // A title such as "Ripple 3" has only one word that is not a number, as a row with a label has.
    if sample.len() > 1 && sample.last().is_some_and(|row| row.trim_start().starts_with(char::is_alphabetic)) {
        sample.pop();
    }
    let separator = Separator::of(&sample);
    let Some(last) = sample.first() else { return Err(no_numbers()) };
    let width = separator.cells(last).count();

    let mut rows = text.lines().zip(1..).filter_map(|(line, place)| Some((place, content(line)?))).peekable();
    let mut labelled = false;
    while let Some((_, title)) = rows.next_if(|(_, row)| is_title(separator, row, width)) {
        // pandas and R leave the corner empty above a column of row labels.
        labelled = separator.cells(title).filter(|cell| !cell.is_empty()).count() + 1 == width
            && has_empty_corner(separator, title);
    }
    let Some(&(first_line, first)) = rows.peek() else { return Err(no_numbers()) };
    let numbers_columns =
        |from| separator.cells(first).skip(from).zip(0_usize..).all(|(cell, index)| cell.parse() == Ok(index));
    if width > 2 && has_empty_corner(separator, first) && numbers_columns(1) && !has_empty_corner(separator, last) {
        labelled = true;
        rows.next();
    } else if width > 2 && numbers_columns(0) && separator.cells(last).any(|cell| cell.contains(['.', ','])) {
        return Err(Error::input(format!(
            "line {first_line} counts 0, 1, 2, …, so it could be column numbers or data"
        ))
        .advise("delete it (header=False in pandas), or write its numbers as 0.0, 1.0, … if it is data"));
    }

    // A table that is too large is refused by its outline, before its numbers take any memory.
    let filled = |row| separator.cells(row).skip(usize::from(labelled)).filter(|cell| !cell.is_empty()).count();
    limits::count(&[rows.clone().count().max(1), filled(first).min(filled(last)).max(1)])?;
    let mut table = Table::default();
    for (line, row) in rows {
        let cells = separator.cells(row).take(before_remarks(separator, row));
        table.push(line, cells.enumerate().skip(usize::from(labelled)))?;
    }
    let columns = table.first.clone().unwrap_or_default().1;
    let (headings, notes) = margins::describe(text.lines().take(first_line - 1), footer, separator, columns);
    Ok(Array { headings, notes, ..table.finish(separator, last)? })
}

/// How many cells come before the words that end a row of two or more numbers. A unit is no such remark.
fn before_remarks(separator: Separator, row: &str) -> usize {
    let is_remark =
        |cell: &str| cell.starts_with(char::is_alphabetic) && number(cell).is_none() && Unit::parse(cell).is_none();
    if separator == Separator::Spaces || !row.contains(|c: char| c.is_alphabetic() && !"eE".contains(c)) {
        return usize::MAX;
    }
    let cells: Vec<&str> = separator.cells(row).collect();
    let kept = cells.len() - cells.iter().rev().take_while(|cell| cell.is_empty() || is_remark(cell)).count();
    if cells[..kept].iter().filter(|cell| number(cell).is_some()).count() >= 2 { kept } else { usize::MAX }
}

/// The start of a row, whatever separates its cells.
pub(super) fn words(row: &str) -> impl Iterator<Item = &str> {
    row.split(|c: char| c.is_whitespace() || ",;|\"'".contains(c)).filter(|word| !word.is_empty()).take(1000)
}

/// Whether a row is numbers, after a label if it has one.
pub(super) fn is_numeric(row: &str) -> bool {
    words(row).skip(1).all(|word| number(word).is_some()) && row.contains(|c: char| c.is_ascii_digit())
}

#[derive(Default)]
struct Table<'a> {
    values: Vec<f64>,
    /// The first row's line and the columns that it fills, which every other row must fill too.
    first: Option<(usize, std::ops::Range<usize>)>,
    marks: Marks<'a>,
}

impl<'a> Table<'a> {
    fn push(&mut self, line: usize, cells: impl Iterator<Item = (usize, &'a str)>) -> Result<()> {
        let empty = |column: usize| {
            Error::input(format!("line {line}, column {} is empty", column + 1)).advise("fill it with a number, or NaN")
        };
        let mut filled: Option<std::ops::Range<usize>> = None;
        for (column, cell) in cells.filter(|(_, cell)| !cell.is_empty()) {
            let filled = filled.get_or_insert(column..column);
            if filled.end != column {
                return Err(empty(filled.end));
            }
            filled.end += 1;
            self.values.push(number(cell).ok_or_else(|| {
                let shown: String = cell.chars().take(40).collect();
                Error::input(format!("line {line}, column {}: {shown:?} is not a number", column + 1))
                    .advise("correct it, or start the line with # if it is a note")
            })?);
            self.marks.note(line, cell);
            limits::count(&[self.values.len()])?;
        }
        let Some(filled) = filled else { return Ok(()) };
        let (first_line, columns) = self.first.get_or_insert((line, filled.clone()));
        if filled.len() != columns.len() {
            let (found, expected) = (filled.len(), columns.len());
            return Err(Error::input(format!("line {line} has {found} numbers, but line {first_line} has {expected}"))
                .advise("check that the file is whole, and start a line with # if it is a note"));
        }
        if filled != *columns { Err(empty(columns.start.min(filled.start))) } else { Ok(()) }
    }

    fn finish(self, separator: Separator, last: &str) -> Result<Array> {
        let (line, columns) = self.first.ok_or_else(no_numbers)?;
        self.marks.check(separator)?;
        let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let one_decimal = last
            .trim_matches(|c: char| c == ';' || c.is_whitespace())
            .split_once(',')
            .is_some_and(|(whole, fraction)| digits(whole.trim_start_matches('-')) && digits(fraction));
        if separator == Separator::Character(',') && one_decimal && self.values.iter().all(|value| value.fract() == 0.0)
        {
            return Err(Error::input(format!("line {line} could be two whole numbers, or one with a decimal comma"))
                .advise("save the numbers with decimal points"));
        }
        Ok(Array::new(vec![self.values.len() / columns.len(), columns.len()], self.values))
    }
}

/// A line without its comment, unless nothing but separators is left.
pub(super) fn content(line: &str) -> Option<&str> {
    let start = line.trim_start().trim_start_matches('"');
    if ["#", "%", "//", "!"].iter().any(|mark| start.starts_with(mark)) && !is_spreadsheet_error(start) {
        return None;
    }
    // Only words make a comment of `%`, so that "50 %" is refused instead of being read as 50.
    let is_comment = |&(place, mark): &(usize, &str)| {
        let has_words = line[place + 1..].trim_start().starts_with(char::is_alphabetic);
        line[..place].ends_with(' ') && if mark == "%" { has_words } else { !is_spreadsheet_error(&line[place..]) }
    };
    let line = &line[..line.match_indices(['#', '%']).find(is_comment).map_or(line.len(), |(place, _)| place)];
    line.contains(|c: char| !c.is_whitespace() && !",;|\"".contains(c)).then_some(line)
}

/// Whether text starts with a cell such as `#DIV/0!`, in any language. Taken for a comment, it would lose a row.
fn is_spreadsheet_error(text: &str) -> bool {
    let cell = text.split([',', ';', '|', '"', '\t', ' ']).next().unwrap_or_default();
    let is_shouted = cell.starts_with('#') && cell.contains(char::is_uppercase) && !cell.contains(char::is_lowercase);
    is_shouted && (cell.ends_with(['!', '?']) || ["#N/A", "#N/D", "#N/B", "#NV"].contains(&cell))
}

/// Whether a line above the numbers is words. A full row that starts with a number, or with one under a remark as in
/// "about 570, 0.05", or is mostly numbers, is data with a typo.
fn is_title(separator: Separator, row: &str, width: usize) -> bool {
    let (mut numbers, mut words) = (0, 0);
    for cell in separator.cells(row).take(before_remarks(separator, row)).filter(|cell| !cell.is_empty()) {
        *(if number(cell).is_some() { &mut numbers } else { &mut words }) += 1;
    }
    let begins_like_number =
        |cell: &str| cell.trim_start_matches(['-', '+', '.', '[', '(']).starts_with(char::is_numeric);
    let first = separator.cells(row).next().unwrap_or_default();
    let is_remark =
        numbers > 0 && first.rsplit_once([' ', '~', '≈', '<', '>']).and_then(|(_, end)| number(end)).is_some();
    let looks_like_data = numbers > words || is_remark || begins_like_number(first) || is_spreadsheet_error(first);
    words > 0 && numbers <= 3 * words && !(looks_like_data && separator.cells(row).count() == width)
}

fn has_empty_corner(separator: Separator, row: &str) -> bool {
    separator.cells(row).next() == Some("")
}

/// A number with a decimal point or comma, Fortran's `D` exponent or a typographic minus.
pub(super) fn number(cell: &str) -> Option<f64> {
    cell.parse().ok().or_else(|| match cell {
        "NA" | "N/A" | "n/a" | "#N/A" => Some(f64::NAN),
        "True" | "TRUE" | "true" => Some(1.0),
        "False" | "FALSE" | "false" => Some(0.0),
        _ => cell.replace(',', ".").replace(['D', 'd'], "e").replace('\u{2212}', "-").parse().ok(),
    })
}

fn no_numbers() -> Error {
    Error::input("it holds no table of numbers").advise("check that it is the right file")
}
