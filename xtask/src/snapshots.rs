//! `cargo xtask snapshots`: runs the tests, and offers each snapshot or generated page that came out
//! differently. It needs no `cargo-insta`.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::{Result, cargo_test, root, run};

/// Arguments other than `--accept` go to `cargo test`.
pub fn review(arguments: &[String]) -> Result {
    let (accept_all, filters): (Vec<_>, Vec<_>) =
        arguments.iter().cloned().partition(|argument| argument == "--accept");
    pending(&root())?.iter().try_for_each(fs::remove_file)?;
    let tested = run(cargo_test(&filters).env("INSTA_UPDATE", "new").env("INSTA_FORCE_PASS", "1"));
    let changed = pending(&root())?;
    for new in &changed {
        let old = new.with_extension("");
        println!("\n{}", old.strip_prefix(root())?.display());
        let text = without_line_number(&fs::read_to_string(new)?);
        show_difference(&fs::read_to_string(&old).unwrap_or_default(), &text);
        if !accept_all.is_empty() || is_accepted()? {
            fs::write(old, text)?;
        }
        fs::remove_file(new)?;
    }
    println!("{} had changed", changed.len());
    tested
}

fn pending(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.ends_with(".snap.new") || name.ends_with(".md.new") {
            found.push(entry.path());
        } else if entry.file_type()?.is_dir() && !name.starts_with('.') && !["target", "runs"].contains(&&*name) {
            found.extend(pending(&entry.path())?);
        }
    }
    found.sort();
    Ok(found)
}

/// insta notes the assertion's line in a pending snapshot only.
fn without_line_number(text: &str) -> String {
    text.split_inclusive('\n').filter(|line| !line.starts_with("assertion_line: ")).collect()
}

fn show_difference(old: &str, new: &str) {
    for (sign, text, other) in [('-', old, new), ('+', new, old)] {
        text.lines().filter(|line| !other.lines().any(|kept| kept == *line)).for_each(|line| println!("{sign} {line}"));
    }
}

fn is_accepted() -> io::Result<bool> {
    print!("accept? [y/N] ");
    io::stdout().flush()?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(answer.trim().eq_ignore_ascii_case("y"))
}
