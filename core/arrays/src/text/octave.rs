//! The text that Octave's plain `save` writes: named variables, each under comments that give its type and shape.

use super::table;
use crate::Result;
use crate::element::row_major;
use crate::mat::variables::{NOT_NUMERIC, SPARSE, STRUCT, Summary, find};
use crate::{Array, Choice, Contents, damaged, limits, mat};

pub(super) fn recognises(text: &str) -> bool {
    let mut lines = text.lines().take(3).skip_while(|line| !line.starts_with("# name: "));
    lines.nth(1).is_some_and(|line| line.starts_with("# type: "))
}

fn blocks(text: &str) -> Result<Vec<&str>> {
    limits::variables(text.matches("# name: ").count())?;
    Ok(text.split("# name: ").skip(1).collect())
}

pub(super) fn contents(text: &str) -> Result<Contents> {
    Ok(blocks(text)?.into_iter().map(summary).map(|summary| (summary.name, summary.shape)).collect())
}

pub(super) fn read(text: &str, choice: Choice<'_>) -> Result<Array> {
    let blocks = blocks(text)?;
    let ends = ends(&blocks);
    let variable = |index: usize| (summary(blocks[index]), index);
    let fields = |parent: usize| {
        let siblings = std::iter::successors(Some(parent + 1), |&field| ends.get(field).copied());
        Ok(siblings.take_while(|&field| field < ends[parent]).map(variable).collect())
    };
    let (Summary { shape, complex, .. }, index) = find((0..blocks.len()).map(variable).collect(), choice, fields)?;
    let block = blocks[index];
    if complex {
        return Err(crate::Error::input("it holds complex numbers as text").advise(mat::SAVE_AS_V7));
    }
    // With `ndims`, the shape has a line of its own and the numbers follow one to a line, column by column.
    let by_columns = comment(block, "ndims").is_some();
    let words = numeric_lines(block).skip(usize::from(by_columns)).flat_map(str::split_whitespace);
    let count = limits::count(&shape)?;
    let values: Option<Vec<f64>> = words.take(count + 1).map(table::number).collect();
    match values {
        Some(values) if values.len() == count => {
            let values = if by_columns { row_major(&shape, &values) } else { values };
            Ok(Array::new(shape, values))
        }
        _ => Err(damaged("a variable's numbers do not fill its shape")),
    }
}

/// A struct's fields and a cell array's cells follow it as blocks of their own. For each block, this gives the first
/// one after all that it holds.
fn ends(blocks: &[&str]) -> Vec<usize> {
    let mut ends = vec![0; blocks.len()];
    for (index, block) in blocks.iter().enumerate().rev() {
        let members = match comment(block, "type") {
            Some("scalar struct" | "struct" | "class") => {
                block.lines().find_map(|line| line.strip_prefix("# length:")?.trim().parse().ok()).unwrap_or(0)
            }
            Some("cell") => summary(block).shape.into_iter().fold(1, usize::saturating_mul),
            _ => 0,
        };
        let siblings = std::iter::successors(Some(index + 1), |&member| ends.get(member).copied());
        ends[index] = siblings.take(members.saturating_add(1)).last().unwrap_or(index + 1);
    }
    ends
}

fn summary(block: &str) -> Summary {
    let kind = comment(block, "type").unwrap_or_default();
    let length = |text: &str| text.parse().unwrap_or(0);
    let shape = match (comment(block, "ndims"), comment(block, "rows"), comment(block, "columns")) {
        (Some(_), ..) => {
            numeric_lines(block).take(1).flat_map(str::split_whitespace).take(limits::AXES + 1).map(length).collect()
        }
        (_, Some(rows), Some(columns)) => vec![length(rows), length(columns)],
        _ => vec![1, 1],
    };
    let obstacle = if ["sparse", "diagonal", "permutation"].iter().any(|word| kind.contains(word)) {
        Some(SPARSE)
    } else if kind == "scalar struct" {
        Some(STRUCT)
    } else {
        (!["matrix", "scalar", "bool"].iter().any(|word| kind.ends_with(word))).then_some(NOT_NUMERIC)
    };
    let name = block.lines().next().unwrap_or_default().trim().escape_debug().take(200).collect();
    Summary { name, shape, complex: kind.contains("complex"), obstacle }
}

fn comment<'a>(block: &'a str, key: &str) -> Option<&'a str> {
    let mut comments = block.lines().skip(1).map_while(|line| line.strip_prefix("# "));
    comments.find_map(|comment| Some(comment.strip_prefix(key)?.strip_prefix(':')?.trim()))
}

fn numeric_lines(block: &str) -> impl Iterator<Item = &str> {
    block.lines().skip(1).filter(|line| !line.starts_with('#') && !line.trim().is_empty())
}
