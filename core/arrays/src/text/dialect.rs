//! How a table separates its cells and marks its decimals.

use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Separator {
    Character(char),
    Spaces,
}

impl Separator {
    /// Judges by rows of numbers. Any separator but the comma wins over it, because it may be a decimal comma.
    pub(super) fn of(rows: &[&str]) -> Self {
        // MATLAB ends a row with a semicolon whatever separates its numbers.
        let inside = |character: char| rows.iter().any(|row| row.trim().trim_end_matches(';').contains(character));
        if let Some(character) = [';', '|'].into_iter().find(|&character| inside(character)) {
            return Self::Character(character);
        }
        // Between spaces or tabs, a decimal comma is the only comma of its word, and has a digit on either side.
        let decimal = |word: &str| match word.split_once(',') {
            Some((whole, fraction)) => {
                whole.ends_with(is_digit) && fraction.starts_with(is_digit) && !fraction.contains(',')
            }
            None => true,
        };
        let spaced = rows.iter().any(|row| row.split_whitespace().nth(1).is_some());
        if inside(',') && !(spaced && rows.iter().flat_map(|row| row.split_whitespace()).all(decimal)) {
            return Self::Character(',');
        }
        // Two tabs in a row are an empty cell, unless tabs and spaces merely line the numbers up.
        let has_several = |cell: &str| cell.split_whitespace().nth(1).is_some() && !is_grouped(cell);
        let aligned = rows.iter().flat_map(|row| row.split('\t')).any(has_several);
        // A spreadsheet's single column has no tab, and no-break spaces between its thousands.
        if ['\t', '\u{a0}', '\u{202f}'].into_iter().any(inside) && !aligned {
            Self::Character('\t')
        } else {
            Self::Spaces
        }
    }

    /// The cells of a row, trimmed and without their quotes.
    pub(super) fn cells(self, row: &str) -> impl Iterator<Item = &str> {
        let mut quoted = false;
        let splits = move |character: char| {
            quoted ^= character == '"';
            !quoted
                && match self {
                    Self::Character(separator) => character == separator,
                    Self::Spaces => character.is_whitespace(),
                }
        };
        let row = if self == Self::Character(';') { row } else { row.trim_end_matches([';', ' ']) };
        row.split(splits)
            .filter(move |cell| self != Self::Spaces || !cell.is_empty())
            .map(|cell| cell.trim().trim_matches(['"', '\'']).trim())
    }
}

fn is_digit(character: char) -> bool {
    character.is_ascii_digit()
}

/// Whether a cell could be one number with spaces between its thousands, such as `1 234,5`.
fn is_grouped(cell: &str) -> bool {
    let whole = cell.trim().trim_start_matches(['-', '+', '\u{2212}']);
    let (whole, fraction) = whole.split_once(['.', ',']).unwrap_or((whole, ""));
    let fits = |(place, group): (usize, &str)| {
        group.chars().all(is_digit) && (group.len() == 3 || place == 0 && group.len() < 3)
    };
    fraction.chars().all(is_digit) && whole.split(char::is_whitespace).enumerate().all(fits)
}

/// What the numbers of a table have shown about points and commas.
#[derive(Default)]
pub(super) struct Marks<'a> {
    point: Mark<'a>,
    comma: Mark<'a>,
    /// Whether some number has neither mark, as those below a thousand have where the mark groups digits.
    bare: bool,
}

#[derive(Default)]
struct Mark<'a> {
    /// The first number with this mark, and its line.
    example: Option<(usize, &'a str)>,
    /// Whether some number cannot be read with this mark between its thousands.
    decimal: bool,
}

impl<'a> Marks<'a> {
    pub(super) fn note(&mut self, line: usize, cell: &'a str) {
        let Some(place) = cell.find(['.', ',']) else {
            self.bare = true;
            return;
        };
        let mark = if cell[place..].starts_with('.') { &mut self.point } else { &mut self.comma };
        mark.example.get_or_insert((line, cell));
        let (whole, fraction) = (cell[..place].trim_start_matches(['-', '+']), &cell[place + 1..]);
        let grouped = (1..=3).contains(&whole.len()) && !whole.starts_with('0') && fraction.len() == 3;
        mark.decimal |= !(grouped && fraction.bytes().all(|byte| byte.is_ascii_digit()));
    }

    /// Refuses a table whose numbers could be read in two ways.
    pub(super) fn check(&self, separator: Separator) -> Result<()> {
        let advice = "save the numbers with one kind of decimal mark and no thousands separator";
        let either = |(line, cell): (usize, &str)| {
            Err(Error::input(format!("line {line}: {cell} could be a decimal or a number of thousands")).advise(advice))
        };
        let continental = separator == Separator::Character(';');
        match (self.point.example, self.comma.example) {
            (Some((point_line, point)), Some((line, comma))) => Err(Error::input(format!(
                "line {point_line} has a decimal point in {point}, but line {line} has a comma in {comma}"
            ))
            .advise(advice)),
            (None, Some(example)) if !self.comma.decimal && !continental => either(example),
            (Some(example), None) if !self.point.decimal && continental && self.bare => either(example),
            _ => Ok(()),
        }
    }
}
