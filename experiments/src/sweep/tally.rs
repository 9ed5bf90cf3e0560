//! What a sweep has found so far.

use std::path::Path;

use serde_json::{Value, json};

use super::Sweep;
use crate::Status;
use crate::report::{Group, Source, Spread, limit_mark};

/// Each case's median final measurement and its scored stage's median mean, for people and for scripts.
pub struct Tally {
    pub text: String,
    pub json: Value,
    /// The number of runs that did not finish.
    pub unfinished: usize,
}

impl Tally {
    pub(super) fn of(sweep: &Sweep, table: &Path) -> Self {
        let (plan, mut lines, mut cases) = (&sweep.plan, Vec::new(), Vec::new());
        let (seeds, mut unfinished) = (plan.runs() / plan.cases.len(), 0);
        let scored = sweep.means.stage.map(|stage| (stage, Group::of_sweep(sweep)));
        for case in 0..plan.cases.len() {
            let standings = (case..plan.runs()).step_by(plan.cases.len()).map(|run| sweep.standing(run));
            let finished: Vec<_> = standings.filter(|standing| standing.status == Some(Status::Finished)).collect();
            let ends: Vec<_> = finished.iter().filter_map(|standing| standing.contrast).collect();
            let median = Spread::of(ends.iter().map(|end| end.0)).map(|ends| ends.median);
            let figure = median.map_or_else(String::new, |median| format!("{}{median:.1e}", limit_mark(&ends)));
            let mean = scored.as_ref().map(|(stage, groups)| {
                Spread::of(groups[case].stage_means(Source::Best, *stage)).map(|means| means.median)
            });
            let score = mean.map_or_else(String::new, |mean| {
                format!("{:>12}  ", mean.map_or_else(String::new, |mean| format!("{mean:.2e}")))
            });
            lines.push(format!(
                "{:>8}  {figure:>15}  {score}{}",
                format!("{}/{seeds}", finished.len()),
                plan.label(case)
            ));
            cases.push(json!({
                "case": case, "name": plan.label(case), "runs": seeds, "finished": finished.len(),
                "median_contrast": median, "median_mean_contrast": mean.flatten(),
            }));
            unfinished += seeds - finished.len();
        }
        let score = scored.map_or_else(String::new, |(stage, _)| format!("{:>12}  ", format!("stage {stage} mean")));
        let text = format!("finished  median contrast  {score}case\n{}\n{}", lines.join("\n"), table.display());
        let json = json!({"folder": sweep.folder.to_string_lossy(), "table": table.to_string_lossy(), "cases": cases});
        Self { text, json, unfinished }
    }
}
