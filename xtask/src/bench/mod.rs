//! `cargo xtask bench`: the tables of `docs/performance.md`.

mod cases;
mod fit;
mod measure;

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::methods::UNFITTED;
use crate::{Result, cargo, root, run};
use cases::{FROM_FILE, Princeton};
use measure::{Cost, duration};

/// The most that HCIPy's answers may differ from ours, as an rms fraction.
const AGREEMENT: f64 = 3e-3;

pub fn bench(arguments: &[String]) -> Result {
    if let Some(unknown) =
        arguments.iter().find(|flag| !["--peer", "--large", "--fit", "--write"].contains(&flag.as_str()))
    {
        return Err(format!("`{unknown}` is not one of --peer, --large, --fit and --write").into());
    }
    let has = |flag: &str| arguments.iter().any(|argument| argument == flag);
    let bench = Bench::build()?;
    let publish = |name: &str, table: String| crate::publish("docs/performance.md", name, &table, has("--write"));
    publish("machine", machine())?;
    let [built_in, from_file] = [Princeton::BUILT_IN, Princeton { influence: FROM_FILE, ..Princeton::BUILT_IN }];
    let (built_in, from_file) = (bench.princeton(built_in)?, bench.princeton(from_file)?);
    publish("princeton", princeton_table([&built_in, &from_file])?)?;
    if has("--peer") {
        publish("peer", bench.peer_table(&from_file)?)?;
    }
    if has("--large") {
        publish("large", bench.large_table()?)?;
        publish("mixtures", bench.mixture_table()?)?;
        publish("scaling", bench.scaling_table()?)?;
    }
    if has("--fit") {
        publish("fit", bench.fit_tables()?)?;
    }
    Ok(std::fs::remove_dir_all(&bench.folder)?)
}

/// Runs one of the scripts in `xtask/peer` on a folder.
fn peer(script: &str, folder: &Path) -> Result<Cost> {
    let mut python = Command::new(std::env::var_os("PYTHON").unwrap_or_else(|| "python3".into()));
    Cost::of(python.arg("-B").arg(root().join("xtask/peer").join(script)).arg(folder))
        .map_err(|error| format!("{error}; `python3`, or `$PYTHON`, needs hcipy and astropy").into())
}

/// A release build, and the folder that it works in.
struct Bench {
    binaries: PathBuf,
    folder: PathBuf,
}

/// What one form of the Princeton instrument costs.
struct Costs {
    recipe: String,
    parts: Cost,
    jacobian: Cost,
    run: Cost,
}

impl Bench {
    fn build() -> Result<Self> {
        run(cargo().args([
            "build",
            "--release",
            "--bin",
            "darkhole",
            "--example",
            "timings",
            "--example",
            "fit_timings",
        ]))?;
        let target = crate::target();
        let bench = Self { binaries: target.join("release"), folder: target.join("bench") };
        std::fs::create_dir_all(&bench.folder)?;
        cases::write_files(&bench.folder)?;
        Ok(bench)
    }

    /// The cost of `darkhole VERB recipe.ron ARGUMENTS`.
    fn darkhole(&self, verb: &str, recipe: &str, arguments: &[&str]) -> Result<Cost> {
        std::fs::write(self.folder.join("recipe.ron"), recipe)?;
        Cost::typical(|| {
            if self.folder.join("run").exists() {
                std::fs::remove_dir_all(self.folder.join("run"))?;
            }
            let mut command = Command::new(self.binaries.join("darkhole"));
            Cost::of(command.current_dir(&self.folder).args([verb, "recipe.ron", "--quiet"]).args(arguments))
        })
    }

    fn jacobian(&self, recipe: &str) -> Result<Cost> {
        self.darkhole("jacobian", recipe, &["--out", "jacobian.fits"])
    }

    fn run(&self, recipe: &str) -> Result<Cost> {
        self.darkhole("run", recipe, &["--out", "run"])
    }

    fn princeton(&self, instrument: Princeton) -> Result<Costs> {
        let recipe = instrument.recipe();
        let jacobian = self.darkhole("jacobian", &recipe, &["--command", "command.txt", "--out", "jacobian.fits"])?;
        Ok(Costs { parts: self.parts(&recipe)?, run: self.run(&recipe)?, recipe, jacobian })
    }

    fn parts(&self, recipe: &str) -> Result<Cost> {
        std::fs::write(self.folder.join("recipe.ron"), recipe)?;
        Cost::of(Command::new(self.binaries.join("examples/timings")).arg(self.folder.join("recipe.ron")))
    }

    /// The cost of a run of the default's filter alone, and the true contrast that it ends at.
    fn dig(&self, recipe: &str) -> Result<(Cost, f64)> {
        let cost = self.darkhole("run", recipe, &["--out", "run", "--set", &format!("estimator={UNFITTED}")])?;
        let history = std::fs::read_to_string(self.folder.join("run/history.csv"))?;
        let mut columns = history
            .lines()
            .next()
            .zip(history.lines().last())
            .into_iter()
            .flat_map(|(names, last)| names.split(',').zip(last.split(',')));
        Ok((cost, columns.find(|(name, _)| *name == "contrast_true").ok_or("a run has no true contrast")?.1.parse()?))
    }

    fn peer_table(&self, ours: &Costs) -> Result<String> {
        for verb in ["field", "jacobian"] {
            self.darkhole(verb, &ours.recipe, &["--command", "command.txt", "--out", &format!("{verb}.fits")])?;
        }
        let peer = peer("timing.py", &self.folder)?;
        let [field_s, frames_s, pokes_s, adjoint_s] =
            ["field_s", "frames_s", "pokes_s", "adjoint_s"].map(|name| peer.figure(name));
        let (frames_s, pokes_s, adjoint_s) = (frames_s?, pokes_s?, adjoint_s?);
        let mut table =
            "| Work | HCIPy | darkhole | Times faster | Answers differ by |\n|---|---|---|---|---|\n".to_owned();
        for (work, theirs_s, ours_s, error) in [
            ("One field", field_s?, ours.parts.figure("field_s")?, Some("field_error")),
            ("Jacobian, HCIPy at one image per actuator", pokes_s, ours.jacobian.seconds, Some("pokes_error")),
            (
                "Jacobian, HCIPy and NumPy at one adjoint per pixel",
                adjoint_s,
                ours.jacobian.seconds,
                Some("adjoint_error"),
            ),
            ("43-iteration run, HCIPy's 130 fields and the first Jacobian", frames_s + pokes_s, ours.run.seconds, None),
            (
                "43-iteration run, HCIPy's 130 fields and the adjoint Jacobian",
                frames_s + adjoint_s,
                ours.run.seconds,
                None,
            ),
        ] {
            let error = error.map(|name| peer.figure(name)).transpose()?;
            if let Some(error) = error.filter(|error| !(..=AGREEMENT).contains(error)) {
                return Err(format!("{work}: the answers differ by {error:.1e}, and {AGREEMENT:e} is allowed").into());
            }
            let error = error.map_or_else(String::new, |error| format!("{error:.0e}"));
            table += &format!(
                "| {work} | {} | {} | {:.1} | {error} |\n",
                duration(theirs_s),
                duration(ours_s),
                theirs_s / ours_s
            );
        }
        Ok(table + &format!("| Peak memory | {} | {} | | |\n", peer.memory(), ours.run.memory()))
    }

    fn large_table(&self) -> Result<String> {
        let mut table = format!(
            "| Work | Time, peak memory | Ends at |\n|---|---|---|\n\
             | `darkhole jacobian`: a Lyot coronagraph, 4608 actuators, 1828 pixels, a pupil of 250 samples | {} | |\n",
            self.jacobian(&cases::lyot())?
        );
        for (name, size) in [
            ("wide-field", "4608 actuators, 12,400 pixels, three bands, 60 frames"),
            ("habitable-worlds", "14,700 actuators, 33,500 pixels, three bands, 40 frames"),
        ] {
            let (cost, contrast) = self.dig(&cases::shipped(name)?)?;
            table += &format!("| `darkhole run {name}.ron`: {size} | {cost} | {contrast:.1e} |\n");
        }
        Ok(table)
    }

    fn mixture_table(&self) -> Result<String> {
        let [wide, jitter] = ["bandwidth: 0.1,", "star: (jitter: 0.005),"];
        let lyot = cases::shipped("white-light")?.replace(wide, "").replace(jitter, "");
        let mut table = "| Instrument | Light | Parts | Time, peak memory | Over one field | Ends at |\n".to_owned()
            + "|---|---|---|---|---|---|\n";
        for (name, recipe) in [("The vortex", cases::vortex()), ("`white-light.ron`", lyot)] {
            let mut first_s = None;
            for (light, parts, settings) in
                [("One field", 1, &[][..]), ("A filter of 10%", 3, &[wide]), ("That, and jitter", 8, &[wide, jitter])]
            {
                let (cost, contrast) = self.dig(&recipe.replacen("pupil:", &(settings.concat() + "pupil:"), 1))?;
                let ratio = cost.seconds / *first_s.get_or_insert(cost.seconds);
                table += &format!("| {name} | {light} | {parts} | {cost} | {ratio:.1} | {contrast:.1e} |\n");
            }
        }
        Ok(table)
    }

    fn scaling_table(&self) -> Result<String> {
        let base = Princeton { iterations: 10, methods: "", ..Princeton::BUILT_IN };
        let mut table =
            "| Instrument | `darkhole jacobian` | `darkhole run`, 10 iterations |\n|---|---|---|\n".to_owned();
        for (change, instrument) in [
            ("`Princeton()`: 2048 actuators, 442 pixels, a pupil of 256²", base),
            ("Ten times the pixels: 4240", Princeton { pixels_per_lambda_d: 13.0, ..base }),
            ("Ten times the pupil's samples: 810²", Princeton { samples: 810, ..base }),
            (
                "Ten times the actuators and the samples: 20402 and 810²",
                Princeton { actuators: 101, samples: 810, ..base },
            ),
        ] {
            let recipe = instrument.recipe();
            table += &format!("| {change} | {} | {} |\n", self.jacobian(&recipe)?, self.dig(&recipe)?.0);
        }
        Ok(table)
    }
}

fn princeton_table([built_in, from_file]: [&Costs; 2]) -> Result<String> {
    let mut table = "| Work | `Princeton()` | With an influence file |\n|---|---|---|\n".to_owned();
    for (work, name) in [
        ("One field over the whole camera", "field_s"),
        ("The first Jacobian", "first_jacobian_s"),
        ("Each later Jacobian", "later_jacobian_s"),
        ("A step of `Kalman` and `StrokeMin`", "step_s"),
    ] {
        table += &format!(
            "| {work} | {} | {} |\n",
            duration(built_in.parts.figure(name)?),
            duration(from_file.parts.figure(name)?)
        );
    }
    table += &format!("| The whole `darkhole jacobian` command | {} | {} |\n", built_in.jacobian, from_file.jacobian);
    Ok(table + &format!("| The whole `darkhole run` command, 43 iterations | {} | {} |\n", built_in.run, from_file.run))
}

fn machine() -> String {
    let description = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = description.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim()));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("Measured on {cores} cores of {}.\n", model.unwrap_or(std::env::consts::ARCH))
}
