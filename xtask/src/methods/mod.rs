//! The tables of methods: what each spends on digging, how dark each holds a hole, and how far both are from the bound.

mod digging;
mod holding;
mod responses;

use crate::sweep::{Flags, Runner};
use crate::{Result, publish};

pub fn methods(arguments: &[String]) -> Result {
    let flags = Flags::parse(arguments)?;
    let runner = Runner::new(flags.seeds)?;
    publish("docs/methods.md", "responses", &responses::table(&runner)?, flags.write)?;
    let digging = digging::tables(&runner)?;
    publish("docs/methods.md", "frames", &digging.frames, flags.write)?;
    publish("docs/methods.md", "photons", &digging.photons, flags.write)?;
    publish("README.md", "headline", &digging.headline, flags.write)?;
    publish("docs/methods.md", "holding", &holding::table(&runner)?, flags.write)
}

/// A table in Markdown, whose first row is its header.
pub fn markdown(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line = |(number, cells): (usize, Vec<String>)| {
        let rule = if number == 0 { format!("{}|\n", "|---".repeat(cells.len())) } else { String::new() };
        format!("| {} |\n{rule}", cells.join(" | "))
    };
    rows.into_iter().enumerate().map(line).collect()
}
