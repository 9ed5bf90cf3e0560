//! The words around a table: titles and headings above it, and a footer below.

use std::ops::Range;

use super::dialect::Separator;
use super::table::{content, is_numeric, number, words};

/// More lines than any instrument writes about its settings. Only these are searched for units.
const MOST_NOTES: usize = 1000;

/// The text down to the table's last row, and the footer. A last row with a typo is not a footer.
pub(super) fn split_footer(text: &str) -> (&str, &str) {
    let is_data = |line: &str| content(line).is_some_and(|row| words(row).take(2).all(|word| number(word).is_some()));
    let below: usize = text.split_inclusive('\n').rev().take_while(|line| !is_data(line)).map(str::len).sum();
    let (table, footer) = text.split_at(text.len() - below);
    let Some((gap, first)) = footer.lines().enumerate().find_map(|(gap, line)| Some((gap, content(line)?))) else {
        return if table.is_empty() { (text, "") } else { (table, footer) };
    };
    let is_like_row = |row: &str| {
        let start = row.trim_start_matches(|c: char| c.is_whitespace() || "\"'-+.,;|~".contains(c));
        start.starts_with(|c: char| c.is_numeric() || c == '#') || is_numeric(row)
    };
    if table.is_empty() || gap == 0 && is_like_row(first) { (text, "") } else { (table, footer) }
}

/// A heading for each of the table's `columns`, from the last two lines above it, and all the other lines.
pub(super) fn describe<'a>(
    above: impl Iterator<Item = &'a str>,
    footer: &'a str,
    separator: Separator,
    columns: Range<usize>,
) -> (Vec<String>, Vec<String>) {
    let uncommented = |line: &'a str| line.trim_start_matches(['#', '%', '!', '/', ' ']);
    let has_words = |line: &&str| words(line).next().is_some();
    let mut above: Vec<&str> = above.map(uncommented).filter(has_words).take(MOST_NOTES).collect();
    let mut headings = Vec::new();
    // A row of units may follow a row of names.
    for _ in 0..2 {
        let Some(cells) = above.last().and_then(|line| cells(line, separator, &columns)) else { break };
        // Where every cell of the lowest row is a unit, even one letter is.
        let is_units = headings.is_empty() && cells.iter().all(|cell| cell.is_empty() || is_unit(cell));
        headings.resize(cells.len(), String::new());
        for (heading, cell) in headings.iter_mut().zip(cells) {
            *heading = if is_units { format!("({cell})") } else { format!("{cell} {heading}") };
        }
        above.pop();
    }
    let notes = above.into_iter().chain(footer.lines().map(uncommented).take(MOST_NOTES));
    (headings, notes.map(str::to_owned).collect())
}

/// A unit that is too short to be known by itself. `a` and `V1` are rather names.
fn is_unit(cell: &str) -> bool {
    ["m", "V", "nm", "um", "µm", "mm", "%", "-"].contains(&cell)
}

/// A line as one heading for each column, if it is that.
fn cells<'a>(line: &'a str, separator: Separator, columns: &Range<usize>) -> Option<Vec<&'a str>> {
    let filled = |cells: &mut dyn Iterator<Item = &'a str>| -> Vec<&'a str> {
        cells.map(str::trim).filter(|cell| !cell.is_empty()).collect()
    };
    // Between spaces, a heading of several words ends at a wider gap or at its unit's bracket.
    let ways = [
        filled(&mut line.split('\t').flat_map(|part| part.split("  "))),
        filled(&mut separator.cells(line).filter(|_| separator != Separator::Spaces)),
        filled(&mut line.split(',')),
        filled(&mut line.split_inclusive([')', ']'])),
        filled(&mut separator.cells(line)),
    ];
    let in_place: Vec<&str> = separator.cells(line).take(columns.end).skip(columns.start).collect();
    let named = in_place.iter().filter(|cell| !cell.is_empty());
    // A spreadsheet pads a title with empty cells.
    let is_in_place =
        separator != Separator::Spaces && (named.count() > 1 || in_place.iter().any(|cell| is_unit(cell)));
    let is_name = |cell: &str| number(cell).is_none() && !cell.starts_with([':', '=']);
    let fits = |cells: &Vec<&str>| cells.len() == columns.len() && cells.iter().all(|cell| is_name(cell));
    is_in_place.then_some(in_place).into_iter().chain(ways).find(fits)
}
