//! What each named constant of the loop and the methods does: small simulated runs with it halved and doubled.
//!
//! The product has no way to change a constant, so the runs use a rewritten copy of the source.

mod benches;
mod rewrite;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, io};

use crate::{Result, cargo, publish, root, run, target};
use benches::Bench;
use rewrite::Number;

/// The starts of the paths whose constants are tried.
const SCOPE: [&str; 10] = [
    "core/src/run",
    "core/src/measurement",
    "core/src/mixture",
    "experiments/src/planets",
    "experiments/src/diagnosis",
    "estimators/src",
    "controllers/src",
    "probes/src",
    "optics/models/src/measured",
    "experiments/src/calibrate",
];
const FACTORS: [f64; 2] = [0.5, 2.0];
const SUPPORT: &str = include_str!("../../templates/scaled.rs");
/// Goes first in the copy's `main`, since a scaled constant may keep a search from ending.
const WATCHDOG: &str =
    "std::thread::spawn(|| { std::thread::sleep(std::time::Duration::from_secs(20)); std::process::exit(124) });";

/// How a run ended.
struct Outcome {
    status: Option<i32>,
    /// The true one. Like the frames, it is NaN if the run left none.
    contrast: f64,
    frames: f64,
    /// Its diagnosis, and the length of its list of planets.
    findings: (String, usize),
    /// Its standard error, which has a line for each number that it read.
    messages: String,
}

impl Outcome {
    fn has_read(&self, number: &Number) -> bool {
        self.messages.contains(&format!("read {}\n", number.key()))
    }
}

/// What scaling one number did to one bench.
struct Change {
    key: String,
    factor: f64,
    bench: &'static str,
    has_failed: bool,
    has_other_findings: bool,
    /// The final true contrast over the unchanged run's.
    ratio: f64,
    /// How many more it took.
    frames: f64,
}

pub fn constants(arguments: &[String]) -> Result {
    let write = match arguments {
        [] => false,
        [flag] if flag == "--write" => true,
        _ => return Err("the only flag is --write".into()),
    };
    let folder = target().join("xtask/constants");
    let numbers = copy_source(&folder.join("source"))?;
    let mut build = cargo();
    build.args(["build", "--workspace", "--bin", "scaled", "--manifest-path"]).arg(folder.join("source/Cargo.toml"));
    run(build.arg("--target-dir").arg(target()))?;

    let (benches, runs) = (benches::benches(), tempfile::tempdir()?);
    let baselines = in_parallel(&benches, |bench| dig(bench, runs.path(), ""))?;
    let mut trials = Vec::new();
    for (bench, baseline) in benches.iter().zip(&baselines) {
        if baseline.status != Some(0) {
            return Err(format!("the bench `{}` fails as it is:\n{}", bench.name, baseline.messages).into());
        }
        // Runs are deterministic, so a number that a run never reads cannot change it.
        let tried = numbers.iter().filter(|number| baseline.has_read(number) && bench.tries(&number.file));
        trials.extend(tried.flat_map(|number| FACTORS.map(|factor| (number, factor, bench, baseline))));
    }
    eprintln!("{} runs for {} numbers", trials.len(), numbers.len());
    let changes = in_parallel(&trials, |&(number, factor, bench, baseline)| {
        let outcome = dig(bench, runs.path(), &format!("{}={factor}", number.key()))?;
        let (ratio, frames) = (outcome.contrast / baseline.contrast, outcome.frames - baseline.frames);
        Ok(Change {
            key: number.key(),
            factor,
            bench: bench.name,
            has_failed: outcome.status != Some(0),
            has_other_findings: outcome.findings != baseline.findings,
            ratio,
            frames,
        })
    })?;
    publish("docs/constants.md", "constants", &table::tables(&numbers, &changes), write)
}

/// Runs the copy on a bench, with `scaled` as `KEY=FACTOR`.
fn dig(bench: &Bench, runs: &Path, scaled: &str) -> io::Result<Outcome> {
    let folder = tempfile::tempdir_in(runs)?;
    fs::write(folder.path().join("recipe.ron"), &bench.recipe)?;
    let (mut status, mut messages) = (Some(0), String::new());
    for arguments in &bench.commands {
        let mut command = Command::new(target().join("debug/scaled"));
        command.args(arguments).args(["--quiet", "--threads=1"]).env("SCALED", scaled);
        let output = command.current_dir(&folder).output()?;
        status = output.status.code().filter(|_| status == Some(0));
        messages += &String::from_utf8_lossy(&output.stderr);
    }
    let summary = fs::read(folder.path().join("run/summary.json")).unwrap_or_default();
    let summary: serde_json::Value = serde_json::from_slice(&summary).unwrap_or_default();
    let [contrast, frames] = ["contrast_true", "frames"].map(|key| summary[key].as_f64().unwrap_or(f64::NAN));
    let planets = fs::read_to_string(folder.path().join("run/planets.csv")).unwrap_or_default().lines().count();
    Ok(Outcome { status, contrast, frames, findings: (summary["limit"].to_string(), planets), messages })
}

/// Does `work` on each item, with a thread for each core, and gives the results in order.
fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> io::Result<R> + Sync) -> io::Result<Vec<R>> {
    let (next, results) = (AtomicUsize::new(0), Mutex::new(BTreeMap::new()));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                for index in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)) {
                    let Some(result) = items.get(index).map(&work) else { break };
                    results.lock().expect("inserting does not panic").insert(index, result);
                }
            });
        }
    });
    results.into_inner().expect("inserting does not panic").into_values().collect()
}

/// Makes the rewritten copy of the workspace. Files that are as before are left alone, which spares their build.
fn copy_source(copy: &Path) -> Result<Vec<Number>> {
    let listing = Command::new("git").args(["ls-files", "-zco", "--exclude-standard"]).current_dir(root()).output()?;
    let listing = String::from_utf8(listing.stdout)?;
    let read = |file: &str| Some((file.to_owned(), fs::read(root().join(file)).ok()?));
    let mut files: BTreeMap<String, Vec<u8>> = listing.split('\0').filter_map(read).collect();
    let text = |file: &str| fs::read_to_string(root().join(file)).map(|text| text.replace("\r\n", "\n"));

    let mut numbers = Vec::new();
    for package in SCOPE.iter().filter_map(|path| path.split("/src").next()).collect::<BTreeSet<_>>() {
        let sources = files.keys().filter(|file| file.starts_with(&format!("{package}/src/")) && file.ends_with(".rs"));
        let mut sources = sources.map(|file| Ok((file.clone(), text(file)?))).collect::<Result<_>>()?;
        let core = if package == "core" { "crate" } else { "darkhole_core" };
        numbers.extend(rewrite::rewrite(&mut sources, core, |file| SCOPE.iter().any(|path| file.starts_with(path))));
        files.extend(sources.into_iter().map(|(file, text)| (file, text.into_bytes())));
    }
    files.get_mut("core/src/lib.rs").ok_or("git lists no core/src/lib.rs")?.extend(b"pub mod scaled;\n");
    files.insert("core/src/scaled.rs".into(), SUPPORT.into());
    let main = text("experiments/src/main.rs")?.replacen("{\n", &format!("{{\n{WATCHDOG}\n"), 1);
    files.insert("experiments/src/bin/scaled.rs".into(), main.into());
    // Cargo knows a package by its version and its path within the workspace. With the same version, the copy's
    // libraries would replace the real ones in the target folder that they share.
    let version = format!("\nversion = \"{}", env!("CARGO_PKG_VERSION"));
    let manifest = text("Cargo.toml")?.replacen(&version, &format!("{version}+scaled"), 1);
    let manifest = manifest.replace("[workspace.lints.rust]", "[workspace.lints.rust]\nwarnings = \"allow\"");
    files.insert("Cargo.toml".into(), manifest.into());

    let former = fs::read_to_string(copy.join(".listing")).unwrap_or_default();
    for file in former.split('\0').filter(|file| !files.contains_key(*file)) {
        fs::remove_file(copy.join(file)).ok();
    }
    files.insert(".listing".into(), listing.into());
    for (file, bytes) in files {
        let path = copy.join(file);
        if fs::read(&path).ok().as_ref() != Some(&bytes) {
            fs::create_dir_all(path.parent().unwrap_or(copy))?;
            fs::write(path, bytes)?;
        }
    }
    numbers.sort_by_key(Number::key);
    Ok(numbers)
}
