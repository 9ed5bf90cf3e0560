//! The `darkhole` command and library, used as a user would, on a small instrument.

mod asking;
mod assessing;
mod bound;
mod calibration;
mod cameras;
mod commands;
mod fitting;
mod folders;
mod format_1;
mod fuzz;
mod holding;
mod honesty;
mod importing;
mod inputs;
mod limits;
#[cfg(unix)]
mod looking;
mod measuring;
mod mishaps;
mod mistakes;
mod models;
mod observing;
mod overheads;
mod planets;
mod real_benches;
mod reports;
mod restarting;
mod resuming;
mod scoring;
mod shapes;
mod sweeps;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use darkhole::Recipe;

const SMALL: &str = include_str!("small.ron");
/// The default's filter, without the fit that leads it.
const UNFITTED: &str = "estimator=Iekf(learn:[MirrorGains,Registration])";
/// As quick as [`SMALL`], but its hole gets far darker, and it leaves every method to its default.
const VORTEX: &str = "Experiment(
    instrument: Instrument(
        wavelength_nm: 635, pupil: (diameter_mm: 4.6, samples: 48, aperture: Circle()), coronagraph: Vortex(charge: 6),
        mirrors: [(actuators: 16, pitch_um: 300)], camera: (size: (29, 29), pixels_per_lambda_d: 2.2),
    ),
    dark_hole: Sector(radius: (2.5, 6), angle_deg: (-80, 80)),
    stop: (iterations: 12),
)";

fn small() -> Recipe {
    Recipe::from_text(SMALL, ".").unwrap()
}

/// An empty folder to work in, with `small.ron` in it.
struct Workspace(tempfile::TempDir);

/// What a command printed, and its exit status.
#[derive(Debug)]
struct Reply {
    status: Option<i32>,
    output: String,
    errors: String,
}

impl Workspace {
    fn new() -> Self {
        let workspace = Self(tempfile::tempdir().unwrap());
        workspace.write("small.ron", SMALL);
        workspace
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// `words` is split at spaces, and each of `more` is one argument.
    fn command(&self, words: &str, more: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_darkhole"));
        command.args(words.split_whitespace()).args(more).current_dir(self.0.path());
        command
    }

    fn attempt(&self, words: &str, more: &[&str]) -> Reply {
        self.command(words, more).output().unwrap().into()
    }

    fn succeed(&self, words: &str) -> Reply {
        let reply = self.attempt(words, &[]);
        assert_eq!(reply.status, Some(0), "darkhole {words}: {}", reply.errors);
        reply
    }

    fn spawn(&self, words: &str) -> Child {
        self.command(words, &[]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
    }

    fn wait_for(&self, name: &str) {
        wait_until(name, || self.path(name).exists());
    }

    /// Every file under a folder, by its path from there.
    fn files(&self, name: &str) -> BTreeMap<PathBuf, Vec<u8>> {
        fn under(folder: &Path) -> Vec<PathBuf> {
            let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
            entries.flat_map(|path| if path.is_dir() { under(&path) } else { vec![path] }).collect()
        }
        let folder = self.path(name);
        under(&folder)
            .iter()
            .map(|path| (path.strip_prefix(&folder).unwrap().into(), fs::read(path).unwrap()))
            .collect()
    }

    /// Insists that two folders have the same files, byte for byte, apart from their reports.
    fn assert_same(&self, first: &str, second: &str) {
        let (first, second) = (self.files(first), self.files(second));
        let differs = |name: &&PathBuf| first.get(*name) != second.get(*name) && !name.ends_with("report.html");
        let different: Vec<_> = first.keys().chain(second.keys()).filter(differs).collect();
        assert!(different.is_empty(), "these differ: {different:?}");
    }
}

impl From<Output> for Reply {
    fn from(output: Output) -> Self {
        let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap();
        Self { status: output.status.code(), output: text(output.stdout), errors: text(output.stderr) }
    }
}

impl Reply {
    #[track_caller]
    fn assert_fails(&self, status: i32, words: &str) {
        assert!(self.status == Some(status) && self.errors.contains(words), "no {status} with `{words}`: {self:#?}");
    }

    fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.output).unwrap()
    }
}

fn wait_until(what: &str, holds: impl Fn() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(120), "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[cfg(unix)]
fn signal(child: &Child, name: &str) {
    assert!(Command::new("sh").args(["-c", &format!("kill -{name} {}", child.id())]).status().unwrap().success());
}
