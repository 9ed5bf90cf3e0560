//! The frames and photons that each method needs for the paper's dark hole.

use super::{UNFITTED, markdown};
use crate::Result;
use crate::sweep::{Histories, Runner, counts, ratios};

struct Method {
    probes: &'static str,
    estimator: &'static str,
    /// What the README calls it, if it is there.
    headline: Option<&'static str>,
}

const fn method(probes: &'static str, estimator: &'static str) -> Method {
    Method { probes, estimator, headline: None }
}

const METHODS: [Method; 12] = [
    method("SincCos(pairs: 2)", "Batch()"),
    Method {
        headline: Some("The best `Batch` that we found: least squares on two pairs, with a renewed Jacobian"),
        ..method("SincCos(pairs: 2)", "Batch(measure_probes: false)")
    },
    Method {
        headline: Some("The filter exactly as the paper writes it, with one pair"),
        ..method(
            "SincCos(centre_diameters: (0, 0))",
            "Kalman(process_noise: Constant(actuator_nm: 0.02), measurement_noise: Constant, adapt: false, relinearise_nm: None)",
        )
    },
    method("SincCos()", "Kalman(covariance: PerPixel)"),
    Method {
        headline: Some("`Kalman()`: the paper's filter with [our changes](docs/paper.md#where-we-depart-from-it)"),
        ..method("SincCos()", "Kalman()")
    },
    method("SingleActuator(pairs: 1)", "Kalman()"),
    method("ControlShape()", "Kalman()"),
    method("Optimal()", "Kalman()"),
    method("SincCos()", "Iekf()"),
    Method {
        headline: Some("The default without its fit: `Optimal` probes and a learning `Iekf`"),
        ..method("Optimal()", UNFITTED)
    },
    method("Optimal()", "Iekf(learn: [MirrorGains, Registration], covariance: Windowed())"),
    method("SingleFrame()", "IntensityEkf()"),
];

struct Bench {
    peak_counts_per_s: f64,
    /// The rest of the camera.
    camera: &'static str,
    /// More of the recipe.
    more: &'static str,
    goal: f64,
    most_frames: usize,
}

const DIM: Bench =
    Bench { peak_counts_per_s: 2e8, camera: "read_noise_counts: 12", more: "", goal: 2.5e-7, most_frames: 40 };
const BRIGHT: Bench =
    Bench { peak_counts_per_s: 1e12, camera: "read_noise_counts: 2", more: "", goal: 1e-10, most_frames: 80 };
const FLAWED: Bench = Bench { more: "backend: Simulator(flaws: Laboratory()),", goal: 1e-9, most_frames: 60, ..BRIGHT };
/// Frames that are just long enough, as in the `few-photons` recipe.
const THRIFTY: Bench = Bench {
    peak_counts_per_s: 1e10,
    camera: "read_noise_counts: 1, exposure_s: 1e-4",
    more: "exposure: Automatic(target_counts: 10, longest_s: 10),",
    goal: 1e-8,
    most_frames: 50,
};
const BENCHES: [Bench; 4] = [DIM, BRIGHT, FLAWED, THRIFTY];

fn recipe(Method { probes, estimator, .. }: &Method, bench: &Bench) -> String {
    let Bench { peak_counts_per_s, camera, more, goal, most_frames } = bench;
    // Checking a goal takes frames, so the goal is set beyond what the table needs.
    format!(
        "Experiment(
            instrument: Instrument(
                wavelength_nm: 635, pupil: (diameter_mm: 10, samples: 256, mask: Ripple()),
                mirrors: [
                    (actuators: 32, pitch_um: 300, distance_to_pupil_mm: 870),
                    (actuators: 32, pitch_um: 300, distance_to_pupil_mm: 533),
                ],
                camera: (size: (97, 65), pixels_per_lambda_d: 4, peak_counts_per_s: {peak_counts_per_s:e}, {camera}),
            ),
            dark_hole: Rectangle(x: (7, 10), y: (-2, 2), sides: Both),
            probes: {probes}, estimator: {estimator}, monitor_every: 0, {more}
            stop: (frames: {most_frames}, contrast: {:e}),
        )",
        goal / 5.0
    )
}

pub struct Tables {
    pub frames: String,
    pub photons: String,
    pub headline: String,
}

pub fn tables(runner: &Runner) -> Result<Tables> {
    let recipes = METHODS.iter().flat_map(|method| BENCHES.iter().map(move |bench| recipe(method, bench)));
    let sweep = runner.sweep_texts("methods", recipes)?;
    let results = || METHODS.iter().zip(sweep.cases.as_chunks::<{ BENCHES.len() }>().0);
    let frames_to = |runs: &Histories, goal: f64| runs.count_to(goal, |row| row.frames);
    let names = |method: &Method| [method.probes, method.estimator].map(|name| format!("`{name}`"));
    let seeds = runner.seeds;

    let columns =
        [("Flawed", 2, FLAWED.goal), ("Dim", 0, DIM.goal), ("Bright", 1, FLAWED.goal), ("Bright", 1, BRIGHT.goal)];
    let header = columns.map(|(name, _, goal)| format!("{name}, to {goal:e}"));
    let cells = |runs: &[Histories]| columns.map(|(_, bench, goal)| frames_to(&runs[bench], goal));
    let rows = results().map(|(method, runs)| [&names(method)[..], &cells(runs).map(counts)].concat());
    let frames = markdown([[&["Probes".into(), "Estimator".into()], &header[..]].concat()].into_iter().chain(rows));
    let never = format!(
        "\"never\" is not within {} frames if dim, {} if bright and {} if flawed",
        DIM.most_frames, BRIGHT.most_frames, FLAWED.most_frames
    );
    let medians = |runs: &[Histories]| cells(runs).map(|spread| counts([spread[1]; 3]));
    let rows =
        results().filter_map(|(method, runs)| Some([&[method.headline?.to_owned()], &medians(runs)[..]].concat()));
    let headline = markdown([[&["Method".into()], &header[..]].concat()].into_iter().chain(rows.rev()));

    // The bound hardly depends on the seed, and not at all on the method, so one run that gets there gives it.
    let goal = THRIFTY.goal;
    let there = results().flat_map(|(_, runs)| &runs[3].0).find(|run| run.rows.iter().any(|row| row.contrast <= goal));
    let least = runner.bound(there.ok_or("no method reaches the goal")?, Some(goal), "/digging/least_peak_counts")?;
    let spent = |runs: &Histories, bench: &Bench| {
        ratios(runs.count_to(goal, |row| row.seconds).map(|seconds| seconds * bench.peak_counts_per_s / least))
    };
    let header =
        ["Probes", "Estimator", "Photons over the bound", "Frames", "Photons with the bright source's fixed frames"];
    let rows = results().map(|(method, runs)| {
        [&names(method)[..], &[spent(&runs[3], &THRIFTY), counts(frames_to(&runs[3], goal)), spent(&runs[1], &BRIGHT)]]
            .concat()
    });
    let photons = markdown([header.map(String::from).into()].into_iter().chain(rows));
    Ok(Tables {
        frames: format!("{frames}\nSimulated. Medians over {seeds} seeds, with their range; {never}.\n"),
        headline: format!("{headline}\nMedians over {seeds} seeds; {never}.\n"),
        photons: format!(
            "{photons}\nSimulated, to {goal:e}, for which the bound is {least:.1e} counts at the peak. Medians over {seeds} \
             seeds, with their range; \"never\" is not within {} short frames, or {} fixed ones.\n",
            THRIFTY.most_frames, BRIGHT.most_frames
        ),
    })
}
