//! Rewrites source text so that its numeric constants can be scaled when the program runs.

use std::collections::BTreeMap;
use std::ops::Range;

const INTEGERS: [&str; 4] = ["usize", "u32", "u64", "i32"];
const FLOATS: [&str; 2] = ["f32", "f64"];

/// A numeric constant, or one member of a tuple of them.
pub struct Number {
    pub file: String,
    pub name: String,
    pub value: String,
    /// Lists, ranges, and what the compiler must know are not.
    pub is_scaled: bool,
}

impl Number {
    pub fn key(&self) -> String {
        format!("{}:{}", self.file, self.name)
    }
}

/// `const name: kind = value;`
struct Declaration<'a> {
    span: Range<usize>,
    name: &'a str,
    kind: &'a str,
    value: &'a str,
    is_private: bool,
}

impl Declaration<'_> {
    /// Each member's type and value, if it is a number or a tuple of numbers.
    fn members(&self) -> Option<Vec<(&str, &str)>> {
        let (kinds, values) = (tuple(self.kind), tuple(self.value));
        let are_numbers = kinds.iter().all(|kind| INTEGERS.contains(kind) || FLOATS.contains(kind));
        (are_numbers && kinds.len() == values.len()).then(|| kinds.into_iter().zip(values).collect())
    }
}

fn tuple(text: &str) -> Vec<&str> {
    let inside = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).filter(|inside| inside.contains(','));
    inside.map_or(vec![text], |inside| inside.split(',').map(str::trim).collect())
}

fn is_in_word(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter| !is_in_word(letter))
}

fn declarations(text: &str) -> Vec<Declaration<'_>> {
    let at = |(start, _): (usize, &str)| {
        let visibility = text[..start].rsplit('\n').next()?.trim();
        let end = start + text[start..].find(";\n")?;
        let (name, rest) = text[start + "const ".len()..end].split_once(": ")?;
        let (kind, value) = rest.split_once(" =")?;
        let is_private = visibility.is_empty();
        let found = Declaration { span: start..end, name, kind, value: value.trim(), is_private };
        ((is_private || visibility.starts_with("pub")) && name.chars().all(is_in_word)).then_some(found)
    };
    text.match_indices("const ").filter_map(at).collect()
}

/// The names that are needed at compile time: by an array's length, a pattern, or a constant which stays one.
fn needed_to_compile(text: &str) -> Vec<&str> {
    let lines = || text.lines().filter(|line| !line.contains("vec![") && !line.trim_start().starts_with("//"));
    let lengths = lines().flat_map(|line| line.split("; ").skip(1)).filter_map(|rest| Some(rest.split_once(']')?.0));
    let patterns = lines().filter_map(|line| line.split_once(" =>")?.0.split(" if ").next());
    let values = declarations(text).into_iter().filter(|found| found.members().is_none()).map(|found| found.value);
    lengths.chain(patterns).chain(values).flat_map(words).collect()
}

/// Calls `.get()` on each of the names, except where it is declared, imported or quoted.
fn with_calls(text: &str, names: &[&str]) -> String {
    let (mut result, mut is_import) = (String::new(), false);
    for line in text.split_inclusive('\n') {
        is_import |= line.split_whitespace().take(2).any(|word| word == "use") && !line.contains("//");
        for piece in line.split_inclusive(|letter| !is_in_word(letter)) {
            let (word, end) = piece.split_at(piece.trim_end_matches(|letter| !is_in_word(letter)).len());
            let is_use = !is_import && !["const ", "{", "\""].iter().any(|before| result.ends_with(before));
            result.extend([word, if is_use && names.contains(&word) { ".get()" } else { "" }, end]);
        }
        is_import &= !line.contains(';');
    }
    result
}

/// Rewrites one crate's files, by path, and gives the numbers of those that are `wanted`. The crate knows
/// `darkhole-core` as `core`.
pub fn rewrite(files: &mut BTreeMap<String, String>, core: &str, wanted: impl Fn(&str) -> bool) -> Vec<Number> {
    let originals = files.clone();
    let code = |file: &str| originals[file].split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
    let needed_anywhere: Vec<&str> = originals.keys().flat_map(|file| needed_to_compile(code(file))).collect();
    let is_scaled = |file: &str, found: &Declaration| {
        let needed = if found.is_private { &needed_to_compile(code(file)) } else { &needed_anywhere };
        wanted(file) && found.members().is_some() && !needed.contains(&found.name)
    };
    // Any file of the crate may use a constant that it does not declare itself.
    let scaled = |file| declarations(code(file)).into_iter().filter(move |found| is_scaled(file, found));
    let shared: Vec<&str> = originals.keys().flat_map(|file| scaled(file)).map(|found| found.name).collect();

    let mut numbers = Vec::new();
    for (file, text) in files {
        let (own, mut names) = (declarations(code(file)), shared.clone());
        *text = code(file).to_owned();
        for found in own.iter().rev() {
            let number =
                |name, value: &str, is_scaled| Number { file: file.clone(), name, value: value.into(), is_scaled };
            let Some(members) = found.members().filter(|_| is_scaled(file, found)) else {
                names.retain(|name| *name != found.name);
                if wanted(file) && words(found.kind).any(|word| INTEGERS.contains(&word) || FLOATS.contains(&word)) {
                    numbers.push(number(found.name.into(), found.value, false));
                }
                continue;
            };
            let mut values = Vec::new();
            for (index, (kind, value)) in members.iter().enumerate() {
                let suffix = if members.len() > 1 { format!(".{index}") } else { String::new() };
                let number = number(format!("{}{suffix}", found.name), value, true);
                let (key, round) = (number.key(), if INTEGERS.contains(kind) { ".ceil()" } else { "" });
                // The key is written with escapes, so that `with_calls` finds no name in it.
                values.push(format!(
                    "{{ static F: {core}::scaled::Factor = {core}::scaled::Factor::new(|| {core}::scaled::factor(\"{}\")); \
                     let value: {kind} = {value}; (value as f64 * *F){round} as {kind} }}",
                    key.escape_unicode()
                ));
                numbers.push(number);
            }
            let (name, kind, values, stand_in) =
                (found.name, found.kind, values.join(", "), format!("{core}::scaled::Constant"));
            text.replace_range(
                found.span.clone(),
                &format!("const {name}: {stand_in}<{kind}> = {stand_in}(|| ({values}))"),
            );
        }
        *text = with_calls(text, &names);
    }
    numbers
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const MAIN: &str = r#"mod other;
#[path = "scaled.rs"]
pub mod scaled;
use other::{
    SHARE,
};
/// A const in a comment: no = declaration;
const PAIR: (usize, f64) = (3, SHARE / 2.0);
const LENGTH: usize = 2;
const LIST: [f64; LENGTH] = [1.0, 2.0];
const UNREAD: f64 = 1.0;
fn main() {
    print!("{SHARE:.2} {:?} {} {}", PAIR, LIST[1] * other::SHARE, other::length());
}
"#;
    const OTHER: &str =
        "pub const SHARE: f64 = 0.5;\nconst LENGTH: usize = 7;\npub fn length() -> usize {\n    LENGTH\n}\n";

    #[test]
    fn a_rewritten_program_scales_one_number_and_says_which_it_read() {
        let mut files = BTreeMap::from([("main.rs".into(), MAIN.into()), ("other.rs".into(), OTHER.into())]);
        let numbers = rewrite(&mut files, "crate", |_| true);
        let keys = |is_scaled| {
            numbers.iter().filter(|number| number.is_scaled == is_scaled).map(Number::key).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(keys(true), "main.rs:UNREAD main.rs:PAIR.0 main.rs:PAIR.1 other.rs:LENGTH other.rs:SHARE");
        assert_eq!(keys(false), "main.rs:LIST main.rs:LENGTH");

        let folder = tempfile::tempdir().unwrap();
        files.insert("scaled.rs".into(), super::super::SUPPORT.into());
        files.iter().for_each(|(file, text)| std::fs::write(folder.path().join(file), text).unwrap());
        let built = Command::new("rustc").args(["--edition=2024", "main.rs"]).current_dir(&folder).output().unwrap();
        assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
        for (scaled, printed) in [
            ("", "0.50 (3, 0.25) 1 7"),
            ("other.rs:SHARE=2", "1.00 (3, 0.5) 2 7"),
            ("main.rs:PAIR.0=0.5", "0.50 (2, 0.25) 1 7"),
            ("other.rs:LENGTH=2", "0.50 (3, 0.25) 1 14"),
        ] {
            let output = Command::new(folder.path().join("main")).env("SCALED", scaled).output().unwrap();
            assert_eq!(String::from_utf8_lossy(&output.stdout), printed);
            let read = String::from_utf8_lossy(&output.stderr);
            assert!(read.contains("read main.rs:PAIR.1\n") && !read.contains("UNREAD"), "{read}");
        }
    }
}
