//! The tables of methods: what each spends on digging, how dark each holds a hole, and how far both are from the bound.

mod adaptive;
mod digging;
mod holding;
mod responses;

use crate::sweep::{Flags, Runner};
use crate::{Result, publish};

/// The default's filter, without the fit that leads it.
pub const UNFITTED: &str = "Iekf(learn: [MirrorGains, Registration])";

/// The first argument may be `adaptive`, for that table alone.
pub fn methods(arguments: &[String]) -> Result {
    let is_alone = arguments.first().is_some_and(|name| name == "adaptive");
    let flags = Flags::parse(&arguments[usize::from(is_alone)..])?;
    let runner = Runner::new(flags.seeds)?;
    let adaptive = adaptive::table(&runner)?;
    publish("docs/methods.md", "adaptive", &adaptive, flags.write)?;
    if is_alone {
        return Ok(());
    }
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
