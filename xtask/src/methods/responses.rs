//! What it costs to measure the mirrors' effect, and what it gains where the recipe has them wrong.

use super::holding::INSTRUMENTS;
use super::{UNFITTED, markdown};
use crate::Result;
use crate::sweep::{Runner, counts};

/// Each one's name, its model, and whether the recipe has the mirror where it really is.
const RESPONSES: [(&str, &str, bool); 5] = [
    ("Modelled, and right", "Optics()", true),
    ("Modelled, with the mirror misplaced", "Optics()", false),
    ("Mixed: those misplaced optics as a prior", "Measured()", false),
    ("Measured", "Measured(use_optics: false)", false),
    ("Measured by the textbook", "Measured(calibration: Textbook())", false),
];
const MISPLACEMENT: &str = "offset_pitches: (0.7, -0.4), rotation_deg: 3,";
const ITERATIONS: usize = 15;

pub fn table(runner: &Runner) -> Result<String> {
    let recipes = RESPONSES.iter().flat_map(|(_, model, is_right)| {
        INSTRUMENTS.map(|(_, optics, hole)| {
            let real = format!("Instrument(wavelength_nm: 635, {optics}, peak_counts_per_s: 1e11))");
            let told = if *is_right { real.clone() } else { real.replace("[(", &format!("[({MISPLACEMENT}")) };
            format!(
                "Experiment(
                    instrument: {told}, dark_hole: {hole}, model: {model}, estimator: {UNFITTED}, monitor_every: 0,
                    backend: Simulator(instrument: {real}, flaws: Laboratory()), stop: (iterations: {ITERATIONS}),
                )"
            )
        })
    });
    let sweep = runner.sweep_texts("responses", recipes)?;
    let header = INSTRUMENTS.iter().flat_map(|(name, ..)| [format!("{name}: frames first"), "Contrast".to_owned()]);
    let mut rows = vec![["Response".to_owned(), "`model`".to_owned()].into_iter().chain(header).collect()];
    for ((name, model, _), cases) in RESPONSES.iter().zip(sweep.cases.chunks(INSTRUMENTS.len())) {
        let cells = cases.iter().flat_map(|runs| {
            let [_, median, worst] = runs.spread(|rows| rows[rows.len() - 1].contrast);
            [counts(runs.spread(|rows| rows[0].frames)), format!("{median:.1e} (worst {worst:.1e})")]
        });
        rows.push([(*name).to_owned(), format!("`{model}`")].into_iter().chain(cells).collect());
    }
    Ok(format!(
        "{}\nSimulated, with a laboratory's flaws and one mirror of 16 × 16. Misplaced is 0.8 pitches and 3° away. The frames \
         are those before the first iteration, and the contrast is the true one after {ITERATIONS} iterations of two \
         frames. Medians over {} seeds.\n",
        markdown(rows),
        runner.seeds
    ))
}
