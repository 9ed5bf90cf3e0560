//! How dark each method holds a hole against drift, on two small instruments.

use super::markdown;
use crate::Result;
use crate::sweep::{Runner, ratios, spread};

/// The stage that holds, after the default has dug.
const METHODS: [&str; 3] = ["probes: Optimal()", "probes: Dither(), estimator: IntensityEkf()", "probes: Unprobed()"];

/// Each one's name, its instrument up to the camera's counts, and its hole.
pub const INSTRUMENTS: [(&str, &str, &str); 2] = [
    (
        "Vortex",
        "pupil: (diameter_mm: 4.6, samples: 48, aperture: Circle()), mirrors: [(actuators: 16, pitch_um: 300)],
        coronagraph: Vortex(charge: 6), camera: (size: (29, 29), pixels_per_lambda_d: 2.2",
        "Sector(radius: (2.5, 5.5), angle_deg: (-70, 70))",
    ),
    (
        "Shaped pupil",
        "pupil: (diameter_mm: 10, samples: 64, mask: Ripple(openings: 2, beta: 8)),
        mirrors: [(actuators: 16, pitch_um: 630)], camera: (size: (41, 15), pixels_per_lambda_d: 3",
        "Rectangle(x: (4, 6), y: (-1, 1), sides: One)",
    ),
];

/// The peak's counts in a second. With the first a frame's drift is far above its noise, and with the second far below.
const STARS: [(&str, f64); 2] = [("bright", 1e11), ("dim", 2e8)];
const DRIFT_NM_PER_ROOT_S: f64 = 0.1;
const HELD_FRAMES: usize = 80;

pub fn table(runner: &Runner) -> Result<String> {
    let columns = || INSTRUMENTS.into_iter().flat_map(|instrument| STARS.map(|star| (instrument, star)));
    let recipes = METHODS.iter().flat_map(|method| {
        columns().map(move |((_, optics, hole), (_, peak))| {
            format!(
                "Experiment(
                    instrument: Instrument(wavelength_nm: 635, {optics}, peak_counts_per_s: {peak:e}, read_noise_counts: 1)),
                    dark_hole: {hole}, backend: Simulator(drift_nm_per_root_s: {DRIFT_NM_PER_ROOT_S}),
                    monitor_every: 0, stop: (frames: 40),
                    then: [({method}, stop: (frames: {HELD_FRAMES}))],
                )"
            )
        })
    });
    let sweep = runner.sweep_texts("holding", recipes)?;
    let by_method = || sweep.cases.chunks(columns().count());
    let bounds = by_method().take(1).flatten().map(|runs| runner.bound(&runs.0[0], None, "/holding/least_contrast"));
    let bounds = bounds.collect::<Result<Vec<f64>>>()?;

    let header = columns().map(|((instrument, ..), (star, _))| format!("{instrument}, {star}"));
    let mut rows: Vec<Vec<String>> = vec![
        ["The stage that holds".to_owned()].into_iter().chain(header).collect(),
        ["The bound itself".to_owned()].into_iter().chain(bounds.iter().map(|bound| format!("{bound:.1e}"))).collect(),
    ];
    for (method, cases) in METHODS.iter().zip(by_method()) {
        let mut row = vec![format!("`{method}`")];
        for (runs, bound) in cases.iter().zip(&bounds) {
            let held = runs.0.iter().map(|run| Ok(runner.bound(run, None, "/holding/contrast")? / bound));
            row.push(ratios(spread(held.collect::<Result<_>>()?)));
        }
        rows.push(row);
    }
    Ok(format!(
        "{}\nSimulated, with a drift of {DRIFT_NM_PER_ROOT_S} nm/√s, frames of 0.1 s, and {:e} or {:e} counts a second at the \
         peak. Each figure is the mean of the last {} frames, probes included, over the bound: the median over {} seeds, \
         with their range.\n",
        markdown(rows),
        STARS[0].1,
        STARS[1].1,
        HELD_FRAMES / 2,
        runner.seeds
    ))
}
