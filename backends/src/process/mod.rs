//! A laboratory's own program as the bench, over the line protocol of `docs/bench-protocol.md`.

mod child;
mod found;
mod reply;

use std::path::{Path, PathBuf};
use std::time::Duration;

use darkhole_core::settings::Location;
use darkhole_core::{
    Backend, Command, Error, Layout, Planet, Plugin, Readout, Result, Setup, Shot, Target, register, settings,
};
use serde_json::{Value, json};

use child::Child;
use reply::Reply;

const PROTOCOL: u32 = 1;
/// A reply may take this many bytes for each pixel and covariance, and `SPARE_BYTES` besides.
const BYTES_PER_NUMBER: usize = 64;
const SPARE_BYTES: usize = 16 << 20;
/// What a request for the camera's shortest frame says. Benches divide by the time, so it is never 0.
const SHORTEST_S: f64 = 1e-6;

settings! {
    /// Starts a program and exchanges one JSON object per line with it: a laboratory's own
    /// software as the bench.
    struct ProcessSettings {
        /// The program and its arguments, such as `["python3", "bench.py"]`. No shell is involved.
        command: Vec<String>,
        /// The folder that it runs in. By default, the recipe's.
        folder: Location = Location::new("."),
        /// The longest wait for its first reply.
        start_timeout_s: f64 = 120.0 => 0.01..=1e6,
        /// The longest wait for it to reach a stage's `target`.
        slew_timeout_s: f64 = 3600.0 => 0.01..=1e6,
        /// The longest wait for any other reply, beyond the exposure's own length.
        timeout_s: f64 = 60.0 => 0.01..=1e6,
    }
}

struct Process {
    settings: ProcessSettings,
    layout: Layout,
    child: Option<Child>,
    /// Whether it takes `point` requests, once it has said.
    can_point: Option<bool>,
    /// The shape that the bench said its mirrors held, until the first move.
    found: Option<Command>,
    /// Where that is to be kept: the run's folder, or else the current one.
    run_folder: PathBuf,
    kept: Option<PathBuf>,
}

register!(Backend: Process);

impl Plugin for Process {
    type Settings = ProcessSettings;

    fn build(settings: &ProcessSettings, setup: &Setup) -> Result<Self> {
        if settings.command.first().is_none_or(String::is_empty) {
            return Err(Error::input("no program is named")
                .within("command")
                .advise(r#"write it as `["python3", "bench.py"]`"#));
        }
        check_folder(&settings.folder)?;
        let (settings, layout) = (settings.clone(), setup.model.layout().clone());
        Ok(Self { settings, layout, child: None, can_point: None, found: None, run_folder: PathBuf::new(), kept: None })
    }
}

impl Process {
    fn ask(&mut self, request: &Value, timeout_s: f64) -> Result<Reply> {
        let child = self.child.as_mut().ok_or_else(|| Error::device("the bench is not running"))?;
        let operation = request["op"].as_str().unwrap_or_default();
        Reply::parse(operation, &child.exchange(operation, request.to_string(), duration(timeout_s))?)
    }
}

/// Refuses a program's `folder` that is not there.
pub(crate) fn check_folder(folder: &Location) -> Result<()> {
    if Path::new(".").join(folder).is_dir() {
        return Ok(());
    }
    Err(Error::input(format!("there is no folder {}", folder.display()))
        .advise("check the path; one in a recipe is relative to the file that holds it")
        .within("folder"))
}

fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.min(1e8)).unwrap_or_default()
}

impl Backend for Process {
    fn note_folder(&mut self, run_folder: &Path) {
        self.run_folder = run_folder.to_owned();
    }

    fn warnings(&self) -> Vec<String> {
        let note = |path: &PathBuf| {
            format!(
                "the mirrors held another shape, which is kept in {}; name that as `start` to begin from it",
                path.display()
            )
        };
        self.kept.iter().map(note).collect()
    }

    fn open(&mut self) -> Result<()> {
        let numbers = self.layout.camera.pixels() + self.layout.sensor_modes.len().pow(2);
        let longest_line = SPARE_BYTES + BYTES_PER_NUMBER * numbers;
        self.child = Some(Child::start(&self.settings.command, &self.settings.folder, longest_line)?);
        let hello = self.ask(&json!({"op": "hello", "protocol": PROTOCOL}), self.settings.start_timeout_s);
        // A program that does not speak the protocol is not asked to close.
        let hello = hello.inspect_err(|_| self.child = None)?;
        hello.check_hello(&self.layout)?;
        (self.found, self.can_point) = (hello.found_shape(&self.layout)?, Some(hello.can_point()));
        Ok(())
    }

    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        if let Some(found) = &self.found {
            self.kept = found::keep(found, command, &self.layout, &self.run_folder)?;
            self.found = None;
        }
        let mirrors = 0..self.layout.mirrors.len();
        let heights_nm: Vec<&[f64]> = mirrors.map(|mirror| &command[self.layout.mirror_range(mirror)]).collect();
        self.ask(&json!({"op": "set_mirrors", "heights_nm": heights_nm}), self.settings.timeout_s).map(drop)
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        let wavelength_nm = self.layout.bands[shot.band].wavelength_nm;
        let seconds = if shot.exposure_s > 0.0 { shot.exposure_s } else { SHORTEST_S };
        let request = json!({"op": "expose", "seconds": seconds, "wavelength_nm": wavelength_nm});
        self.ask(&request, self.settings.timeout_s + shot.exposure_s)?.into_readout(&self.layout)
    }

    fn check_target(&self, _: &Target) -> Result<()> {
        if self.can_point == Some(false) {
            return Err(Error::device("the bench does not say that it can change its star or its roll")
                .advise(r#"have it answer `point`, and add `"can_point": true` to its reply to `hello`"#));
        }
        Ok(())
    }

    fn point(&mut self, target: &Target) -> Result<()> {
        self.check_target(target)?;
        let rate = self.layout.peak_counts_per_s_of(target)?.unwrap_or(self.layout.camera.peak_counts_per_s);
        let mut request = json!({"op": "point", "peak_counts_per_s": rate, "roll_deg": target.roll_deg.unwrap_or(0.0)});
        if let Some(magnitude) = target.magnitude {
            request["magnitude"] = magnitude.into();
        }
        if let Some(planets) = &target.planets {
            let planet = |planet: &Planet| json!({"position": planet.position, "contrast": planet.contrast});
            request["planets"] = planets.iter().map(planet).collect();
        }
        self.ask(&request, self.settings.slew_timeout_s).map(drop)
    }

    fn close(&mut self) -> Result<()> {
        if self.child.is_none() {
            return Ok(());
        }
        let answer = self.ask(&json!({"op": "close"}), self.settings.timeout_s);
        // A program may be slow to exit after its reply, or may exit without one.
        let patience = if answer.is_ok() { duration(self.settings.timeout_s) } else { Duration::ZERO };
        let left_cleanly = self.child.take().is_some_and(|mut child| child.finish(patience));
        if left_cleanly { Ok(()) } else { answer.map(drop) }
    }
}
