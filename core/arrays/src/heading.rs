//! The units that a title, a column's heading or a note states.

use crate::unit::{Base, Unit};

/// A word, or all that stands in one pair of brackets.
struct Word<'a> {
    text: &'a str,
    /// The character in front of it.
    after: char,
}

/// Each unit as it is spelt, known or not: `height (um)`, `height_um`, `in microns`, `units: DAC`. One that belongs to
/// a number, as in `at 635 nm` or `pitch (um): 300`, is not the table's.
pub(crate) fn units_in(line: &str) -> Vec<String> {
    // Chinese and Japanese keyboards give wide brackets and colons.
    let mut line = line.replace(" per ", "/").replace(['（', '［'], "(").replace(['）', '］'], ")").replace('：', ":");
    while let Some(at) = line.to_ascii_lowercase().find("optical density") {
        line.replace_range(at..at + "optical density".len(), "OD");
    }
    let words = words(&line);
    let text = |at: usize| words.get(at).map_or("", |word| word.text);
    let is_number = |at: usize| text(at).parse::<f64>().is_ok();
    let is_one_of = |at: usize, known: &[&str]| known.iter().any(|word| text(at).eq_ignore_ascii_case(word));
    let stated = |(at, word): (usize, &Word<'_>)| {
        let (before, is_bracketed) = (at.wrapping_sub(1), ['(', '['].contains(&word.after));
        let is_value = is_number(at + 1) && !is_one_of(at + 2, &["x", "×"]);
        if is_value || is_number(at) || is_number(before) && !is_bracketed {
            return None;
        }
        let is_known = Unit::parse(word.text).is_some();
        let is_unit = if is_bracketed {
            let is_word = word.text.starts_with(char::is_alphabetic) && !word.text.contains([' ', ',']);
            !["s", "-"].contains(&word.text) && (is_known || is_word)
        } else if is_one_of(before, &["unit", "units", "bunit"]) {
            is_known || !is_one_of(at, &["of", "are", "is", "in"])
        } else if is_one_of(before, &["in"]) {
            is_known && word.text != "a" || is_one_of(at + 1, &["units"])
        } else {
            // Physicists head a column `Wavelength/nm`.
            let tail = word.text.split_once('/').map(|(_, tail)| tail).filter(|_| !is_known);
            let (text, is_suffix) = (tail.unwrap_or(word.text), tail.is_some() || word.after == '_');
            return stands_alone(text, is_suffix).then(|| text.to_owned());
        };
        is_unit.then(|| word.text.to_owned())
    };
    words.iter().enumerate().filter_map(stated).collect()
}

pub(crate) fn is_of_times(heading: &str) -> bool {
    let names = ["t", "time", "times", "timestamp", "elapsed", "seconds"];
    words(heading).first().is_some_and(|word| names.iter().any(|name| word.text.eq_ignore_ascii_case(name)))
}

/// Whether a word can hardly be anything but a unit. `V2`, `m`, `PM` and `Wave` are also names.
fn stands_alone(word: &str, is_suffix: bool) -> bool {
    let Some(unit) = Unit::parse(word) else { return false };
    let is_short = word.chars().count() <= 2;
    match word {
        "%" | "OD" | "Abs" | "mV" => true,
        "m" | "V" => is_suffix,
        _ if word.contains('/') => unit.power(Base::Length) != 0,
        _ if word.chars().count() == 1 || is_short && word.contains(char::is_uppercase) => false,
        _ if word == "aa" || ["wave", "cycle"].iter().any(|name| word.to_lowercase().starts_with(name)) => false,
        _ if word.contains(|c: char| c.is_ascii_digit()) => false,
        _ => ["nm", "rad", "V", "OD"].iter().any(|kind| unit.size_in(kind).is_some()) || unit.size_in("%") == Some(1.0),
    }
}

fn words(line: &str) -> Vec<Word<'_>> {
    let (mut words, mut start, mut after, mut depth) = (Vec::new(), 0, ' ', 0_usize);
    for (at, character) in line.char_indices().chain([(line.len(), '\n')]) {
        let ends_word = match character {
            '(' | '[' => {
                depth += 1;
                depth == 1
            }
            ')' | ']' => {
                depth = depth.saturating_sub(1);
                depth == 0
            }
            _ => character == '\n' || depth == 0 && (character.is_whitespace() || ",;|\"':=_".contains(character)),
        };
        if ends_word {
            let text = line[start..at].trim();
            words.extend((!text.is_empty()).then_some(Word { text, after }));
            (start, after) = (at + character.len_utf8(), character);
        }
    }
    words
}
