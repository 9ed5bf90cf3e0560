//! Checkpoints of earlier releases, in today's form.

use crate::{Layout, Result, State};

/// Releases 0.1.0 and 0.1.1 kept their best shape in other ways. All else that they lack has a default.
pub(super) fn migrated(state: &State, layout: &Layout) -> Result<State> {
    if state.get("watch.figures").is_some() {
        return Ok(state.clone());
    }
    let (contrast, actuators) = (state.number("contrast")?, layout.actuators());
    let shape = |command: &[f64], iteration: usize, [least, most, level]: [f64; 3]| {
        let light = [
            if level.is_nan() { most.min(f64::MAX) } else { level.max(least).min(most) },
            least,
            most,
            f64::NAN,
            f64::NAN,
        ];
        State::new().with("command_nm", command).with_count("iteration", iteration).with("light", light)
    };
    let best = match state.part("best.darkest") {
        darkest if darkest.is_empty() => {
            let most = state.number("watch.best_contrast")?;
            shape(state.values("watch.best_command_nm", actuators)?, 0, [0.0, most, most])
        }
        darkest => {
            shape(darkest.values("command_nm", actuators)?, darkest.count("iteration")?, darkest.array("contrasts")?)
                .with("learned", darkest.get("learned").unwrap_or_default())
        }
    };
    let present =
        shape(state.values("command_nm", actuators)?, state.count("iteration")?, [0.0, f64::INFINITY, contrast]);
    Ok(state
        .clone()
        .with_part("watch.best", best)
        .with_part("watch.present", present)
        .with("watch.corrections", [0.0, 1.0].repeat(layout.bands.len()))
        .with("watch.figures", [0.0; 4]))
}
