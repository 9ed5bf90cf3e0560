//! The tables of methods: what each spends on digging, how dark each holds a hole, and how far both are from the bound.

mod adaptive;
mod digging;
mod holding;
mod responses;

use crate::sweep::{Flags, Runner};
use crate::{Result, publish};

type Table = fn(&Runner) -> Result<String>;

/// The default's filter, without the fit that leads it.
pub const UNFITTED: &str = "Iekf(learn: [MirrorGains, Registration])";

/// The first argument may be `adaptive` or `holding`, for that table alone. The first takes more seeds than the
/// others, so it is measured only when it is named.
pub fn methods(arguments: &[String]) -> Result {
    let alone = arguments.first().filter(|name| ["adaptive", "holding"].contains(&name.as_str()));
    let flags = Flags::parse(&arguments[usize::from(alone.is_some())..])?;
    let runner = Runner::new(flags.seeds)?;
    let tables: [(&str, Table); 3] =
        [("adaptive", adaptive::table), ("holding", holding::table), ("responses", responses::table)];
    for (name, table) in tables.into_iter().filter(|(name, _)| alone.map_or(*name != "adaptive", |alone| alone == name))
    {
        publish("docs/methods.md", name, &table(&runner)?, flags.write)?;
    }
    if alone.is_some() {
        return Ok(());
    }
    let digging = digging::tables(&runner)?;
    publish("docs/methods.md", "frames", &digging.frames, flags.write)?;
    publish("docs/methods.md", "photons", &digging.photons, flags.write)?;
    publish("README.md", "headline", &digging.headline, flags.write)
}

/// A table in Markdown, whose first row is its header.
pub fn markdown(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line = |(number, cells): (usize, Vec<String>)| {
        let rule = if number == 0 { format!("{}|\n", "|---".repeat(cells.len())) } else { String::new() };
        format!("| {} |\n{rule}", cells.join(" | "))
    };
    rows.into_iter().enumerate().map(line).collect()
}
