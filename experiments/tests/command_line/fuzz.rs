//! Seeded nonsense in recipes, overrides and folders: an error or a result, and never a panic.

use std::fs;

use darkhole::core::ErrorKind;
use darkhole::{Recipe, Run, RunFolder, RunOptions, explain};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::resuming::interrupt_after;
use crate::{SMALL, Workspace, small};

const PIECES: &[&str] = &[
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    ",",
    ":",
    ".",
    "=",
    "*",
    "\"",
    "\\",
    "'",
    "r#\"",
    "\"#",
    "//",
    "/*",
    "*/",
    "#![",
    "\n",
    " ",
    "-",
    "0",
    "1",
    "2.0",
    "1e400",
    "\"7\"",
    "0x1f",
    "99999999999999999999",
    "NaN",
    "None",
    "Some(",
    "é",
    "\u{200b}",
    "💥",
    "`",
    "`: ",
    "; ",
    "Kalman",
    "File(",
    "stop",
    "seed",
    "then",
    "instrument",
    "mirrors",
    "camera",
    "size",
    "frames",
];

fn nonsense() -> impl Strategy<Value = String> {
    prop::collection::vec(select(PIECES), 0..6).prop_map(|pieces| pieces.concat())
}

/// The same cases on every run. `PROPTEST_CASES` asks for a longer search.
pub fn seeded(cases: u32) -> ProptestConfig {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::with_cases(cases) }
}

/// A refusal must be explicable, and what is accepted must read back as itself.
fn is_sound(outcome: darkhole::core::Result<Recipe>) -> bool {
    match outcome.and_then(|recipe| recipe.to_ron()) {
        Ok(text) => Recipe::from_text(&text, ".").and_then(|recipe| recipe.to_ron()).is_ok_and(|again| again == text),
        Err(error) => error.kind() == ErrorKind::Input && explain(&error).starts_with("error"),
    }
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn a_mangled_recipe(edits in prop::collection::vec((any::<Index>(), 0..8_usize, nonsense()), 1..3)) {
        let mut text: Vec<char> = SMALL.chars().collect();
        for (place, length, new) in edits {
            let start = place.index(text.len());
            text.splice(start..text.len().min(start + length), new.chars());
        }
        prop_assert!(is_sound(Recipe::from_text(&String::from_iter(text), ".")));
    }

    #[test]
    fn a_mangled_override(
        path in select(&["", "stop.", "stop.frames", "seed", "start", "then", "estimator", "instrument.mirrors.", "instrument.camera.size"][..]),
        rest in prop_oneof![Just(String::new()), nonsense()],
        value in nonsense(),
    ) {
        let assignment = format!("{path}{rest}={value}");
        prop_assert!(is_sound(small().with(&assignment)));
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn a_mangled_folder(file: Index, place: Index, new in select(&["", "9", "-", "\n", ",,", "99999999999999999", "\0\0\0\0\0\0\0\0"][..])) {
        let workspace = Workspace::new();
        interrupt_after(1, &small(), &workspace, "run");
        let files: Vec<_> = workspace.files("run").into_iter().filter(|(_, bytes)| !bytes.is_empty()).collect();
        let (name, mut bytes) = file.get(&files).clone();
        // Headers and text are at the start.
        let place = place.index(bytes.len().min(1500));
        bytes[place..].iter_mut().zip(new.bytes()).for_each(|(byte, new)| *byte = new);
        bytes.truncate(if new.is_empty() { place } else { usize::MAX });
        fs::write(workspace.path("run").join(name), bytes).unwrap();
        if let Ok(folder) = RunFolder::open(workspace.path("run")) {
            for number in 0..3 {
                let _ = (folder.iteration(number), folder.image(number), folder.frame(number));
            }
            let _ = folder.command();
        }
        let outcome = Run::resume(workspace.path("run"), RunOptions::new()).and_then(|run| run.unwrap().step());
        prop_assert!(outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Input), "{outcome:?}");
    }

    #[test]
    fn a_checkpoint_with_a_right_checksum_and_a_wrong_list(
        list: Index,
        value in select(&[f64::NAN, -1.0, 0.0, 0.5, 3.0, 1e14, 1e300][..]),
    ) {
        let workspace = Workspace::new();
        interrupt_after(0, &small(), &workspace, "run");
        let path = workspace.path("run/checkpoint-a.bin");
        let mut bytes = fs::read(&path).unwrap();
        bytes.truncate(bytes.len() - 4);
        let count = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap()) as usize;
        let (mut at, mut starts) = ("darkhole checkpoint 1\n".len() + 8, Vec::new());
        while at < bytes.len() {
            at += 8 + count(at);
            starts.extend((count(at) > 0).then_some(at + 8));
            at += 8 + 8 * count(at);
        }
        bytes[*list.get(&starts)..][..8].copy_from_slice(&value.to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        fs::write(path, bytes).unwrap();
        let outcome = Run::resume(workspace.path("run"), RunOptions::new()).and_then(|run| run.unwrap().step());
        prop_assert!(outcome.as_ref().err().is_none_or(|error| !error.message().contains("panic")), "{outcome:?}");
    }
}
