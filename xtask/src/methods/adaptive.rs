//! The default beside its filter alone: frames, depth, and hours on Roman's overheads.

use super::holding::INSTRUMENTS;
use super::{UNFITTED, markdown};
use crate::Result;
use crate::sweep::{Histories, Runner, counts, ratios};

/// Two mirrors and a ring in three bands, which is too large for a full covariance.
const RING: (&str, &str) = (
    "bands_nm: [615, 635, 655], pupil: (diameter_mm: 5.7, samples: 48, aperture: Circle()), coronagraph: Vortex(charge: 6),
    mirrors: [(actuators: 20, pitch_um: 300), (actuators: 20, pitch_um: 300, distance_to_pupil_mm: -300)],
    overheads: (filter_change_s: 60, mirror_move_s: 5, readout_s: 2),
    camera: (size: (37, 37), pixels_per_lambda_d: 2.1, exposure_s: 30, peak_counts_per_s: 3e9",
    "Annulus(radius: (3, 8.2))",
);
/// Three pairs and an unprobed frame in every band, and a β-bump in each fifth iteration.
const ROMAN: &str = "probes: SincCos(pairs: 3), estimator: Batch(), stop: (iterations: 15),
    controller: Efc(log_regularisation: Schedule([-2, -2, -2, -2, -5, -2, -2, -2, -2, -5, -2, -2, -2, -2, -2]))";
const FRAMES: usize = 30;
const GOAL: f64 = 2e-8;

pub fn table(runner: &Runner) -> Result<String> {
    let [vortex, shaped] = INSTRUMENTS.map(|(_, optics, hole)| (format!("{optics}, peak_counts_per_s: 1e12"), hole));
    let (ring, flawed) = ((RING.0.to_owned(), RING.1), "flaws: Laboratory()");
    let benches = [
        ("Vortex", &vortex, ""),
        ("Vortex, flawed", &vortex, flawed),
        ("Shaped pupil, flawed", &shaped, flawed),
        ("A large hole", &ring, "start_contrast: 1e-5"),
    ];
    let recipe = |(_, (optics, hole), simulator): &(&str, &(String, &str), &str), methods: &str| {
        format!(
            "Experiment(instrument: Instrument(wavelength_nm: 635, {optics})), dark_hole: {hole},
                backend: Simulator({simulator}), monitor_every: 0, {methods})"
        )
    };
    let methods =
        [String::new(), format!("estimator: {UNFITTED},")].map(|own| format!("{own} stop: (frames: {FRAMES})"));
    let recipes = benches.iter().flat_map(|bench| methods.each_ref().map(|methods| recipe(bench, methods)));
    let sweep = runner.sweep_texts("adaptive", recipes.chain([recipe(&benches[3], ROMAN)]))?;

    let frames = |runs: &Histories| counts(runs.count_to(GOAL, |row| row.frames));
    let end = |runs: &Histories| {
        let [_, median, worst] = runs.spread(|rows| rows[rows.len() - 1].contrast);
        format!("{median:.1e} (worst {worst:.1e})")
    };
    let header =
        ["Bench", "Frames: the default", "Without its fit", "Contrast at the end: the default", "Without its fit"];
    let rows = benches.iter().zip(sweep.cases.as_chunks().0).map(|((name, ..), [fitted, unfitted])| {
        vec![(*name).to_owned(), frames(fitted), frames(unfitted), end(fitted), end(unfitted)]
    });
    let hours = |case: usize| ratios(sweep.cases[case].count_to(GOAL, |row| row.seconds / 3600.0));
    let last = sweep.cases.len() - 1;
    Ok(format!(
        "{}\nSimulated. The frames are those to {GOAL:e}, as the median over {} seeds with their range, and each run ends \
         after {FRAMES}.\n\nWith Roman's overheads and frames of 30 s, the large hole takes {} hours to get there, and {} \
         without the fit. Roman's own schedule takes {} hours, in {} frames.\n",
        markdown([header.map(String::from).into()].into_iter().chain(rows)),
        runner.seeds,
        hours(last - 2),
        hours(last - 1),
        hours(last),
        frames(&sweep.cases[last]),
    ))
}
