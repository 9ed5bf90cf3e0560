//! The tables of `docs/constants.md`.

use std::collections::BTreeMap;

use super::rewrite::Number;
use super::{Change, FACTORS};
use crate::methods::markdown;

/// A smaller change of the contrast, either way, gets no row of its own.
const NOTICEABLE_RATIO: f64 = 1.05;

/// A row for each number that matters, and the names of the others by file.
pub fn tables(numbers: &[Number], changes: &[Change]) -> String {
    let header = |cells: &[&str]| vec![cells.iter().map(|cell| (*cell).to_owned()).collect::<Vec<_>>()];
    let mut rows = header(&["File", "Constant", "Value", "Runs", "Halved", "Doubled"]);
    let mut others: BTreeMap<&str, [Vec<String>; 4]> = BTreeMap::new();
    for number in numbers {
        let key = number.key();
        let own: Vec<&Change> = changes.iter().filter(|change| change.key == key).collect();
        let all_within = |ratio: f64| {
            own.iter().all(|it| {
                !it.has_failed && !it.has_other_findings && it.frames == 0.0 && it.ratio.ln().abs() <= ratio.ln()
            })
        };
        let column = match () {
            () if !number.is_scaled => 3,
            () if own.is_empty() => 2,
            () if all_within(1.0) => 1,
            () if all_within(NOTICEABLE_RATIO) => 0,
            () => {
                let names = [short(&number.file), format!("`{}`", number.name), number.value.clone()];
                let effects = FACTORS.map(|factor| effect(own.iter().copied().filter(|it| it.factor == factor)));
                rows.push(names.into_iter().chain([(own.len() / FACTORS.len()).to_string()]).chain(effects).collect());
                continue;
            }
        };
        others.entry(&number.file).or_default()[column].push(format!("`{}`", number.name));
    }
    let mut names = header(&["File", "Under 5%", "No change", "Not reached", "Not scaled"]);
    names.extend(others.iter().map(|(file, lists)| {
        [short(file)].into_iter().chain(lists.iter().map(|list| list.join(", "))).collect::<Vec<_>>()
    }));
    format!("{}\nThe other constants:\n\n{}", markdown(rows), markdown(names))
}

fn short(file: &str) -> String {
    file.replace("/src/", "/").replace(".rs", "")
}

/// The geometric mean of the ratios, the farthest from 1, the greatest change of frames, other findings, failures.
fn effect<'a>(changes: impl Iterator<Item = &'a Change>) -> String {
    let (failed, finished): (Vec<_>, Vec<_>) = changes.partition(|change| change.has_failed);
    let greatest = |size: fn(&Change) -> f64| {
        finished.iter().filter(|change| size(change) > 0.0).max_by(|a, b| size(a).total_cmp(&size(b)))
    };
    let mean = (finished.iter().map(|change| change.ratio.ln()).sum::<f64>() / finished.len() as f64).exp();
    let contrast = greatest(|change| change.ratio.ln().abs());
    let parts = [
        contrast.map(|change| format!("{mean:.2}; {:.2} {}", change.ratio, change.bench)),
        greatest(|change| change.frames.abs()).map(|change| format!("{:+} frames {}", change.frames, change.bench)),
        finished.iter().find(|change| change.has_other_findings).map(|change| format!("findings {}", change.bench)),
        failed.first().map(|change| format!("**{} failed** {}", failed.len(), change.bench)),
    ];
    let text = parts.into_iter().flatten().collect::<Vec<_>>().join("; ");
    if text.is_empty() { "No change".to_owned() } else { text }
}
