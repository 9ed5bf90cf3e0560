//! Runs side by side: the page, table and JSON of `darkhole compare` and of a sweep's report.

use darkhole_core::Record;
use serde_json::{Value, json};

use super::group::{Count, Group, Source, Spread, limit_mark};
use super::page::Page;
use crate::figures::significant;
use crate::sweep::Sweep;

const SCRIPT: &str = include_str!("assets/comparison.js");
/// More lines than this cannot be told apart, so the figures keep those that end darkest.
const MAX_LINES: usize = 20;
const MAX_TARGETS: usize = 7;
const MAX_TROUBLES: usize = 20;

/// Groups of runs, and the contrasts that they are timed to.
pub struct Comparison {
    groups: Vec<Group>,
    source: Source,
    targets: Vec<f64>,
    /// The stage whose mean contrast is given too.
    stage: Option<usize>,
}

impl Comparison {
    /// With no `targets`, it takes the powers of ten that the runs passed.
    pub fn new(groups: Vec<Group>, source: Source, mut targets: Vec<f64>, stage: Option<usize>) -> Self {
        if targets.is_empty() {
            let contrasts = || groups.iter().flat_map(|group| group.contrasts(source)).filter(|&value| value > 0.0);
            let passed = contrasts().fold(1.0, f64::min)..contrasts().fold(0.0, f64::max) / 2.0;
            let powers = (1..=16).rev().filter_map(|exponent| format!("1e-{exponent}").parse().ok());
            targets = powers.filter(|target| passed.contains(target)).take(MAX_TARGETS).collect();
            targets.reverse();
        }
        Self { groups, source, targets, stage }
    }

    /// The report of a sweep as far as it has come.
    pub fn sweep_page(sweep: &Sweep) -> String {
        let folder = std::path::absolute(&sweep.folder).unwrap_or_default();
        let title = folder.file_name().unwrap_or_default().to_string_lossy();
        Self::new(Group::of_sweep(sweep), Source::Best, Vec::new(), sweep.means.stage).page("sweep", &title)
    }

    pub fn page(&self, kind: &str, title: &str) -> String {
        let mut page = Page::new(kind, title, &self.about());
        let troubles: Vec<_> = self.groups.iter().flat_map(|group| &group.troubles).collect();
        let more = troubles.get(MAX_TROUBLES).map(|_| format!("and {} more", troubles.len() - MAX_TROUBLES));
        page.warnings(&troubles.into_iter().take(MAX_TROUBLES).cloned().chain(more).collect::<Vec<_>>());

        let drawn = self.drawn();
        let mut caption = format!("The mean over the dark hole, {}.", self.source_in_words());
        if self.has_seeds() {
            caption += " A line is the median over seeds, and its band holds the middle half of them.";
        }
        if drawn.len() < self.groups.len() {
            caption += &format!(" Only the {MAX_LINES} that end darkest are drawn.");
        }
        page.section("Contrast", &caption, |page| {
            page.markup(include_str!("assets/against.html"));
            page.figure("contrast");
        });
        let spread = if self.has_seeds() { " Each figure is a median, with the quartiles in brackets." } else { "" };
        let meanings =
            ["Every frame counts, probed or not.", "The exposures, and the overheads that each recipe gives."];
        for ((name, rows), meaning) in self.tables().zip(meanings) {
            let title = format!("{}{} to reach a contrast", name[..1].to_uppercase(), &name[1..]);
            page.section(&title, &format!("{meaning} A dash means never.{spread}"), |page| page.table(name, &rows));
        }
        if self.has_seeds() {
            let caption = "A dot for each seed, a bar over the middle half, and a stroke at the median.";
            page.section("Last contrast", caption, |page| page.figure("last-contrast"));
        }
        let lines: Vec<_> = drawn.into_iter().map(|group| self.line(group)).collect();
        page.finish(&json!({"name": title, "lines": lines}), SCRIPT)
    }

    /// The tables of frames and, if any run knows them, of seconds, each with its name.
    pub fn tables(&self) -> impl Iterator<Item = (&'static str, Vec<Vec<String>>)> {
        let is_timed = self.groups.iter().flat_map(|group| &group.histories).flatten().any(|row| row.seconds.is_some());
        [("frames", self.table(frames))].into_iter().chain(is_timed.then(|| ("seconds", self.table(seconds))))
    }

    /// A header and a row for each group.
    fn table(&self, spent: Count) -> Vec<Vec<String>> {
        let header = [if self.has_seeds() { "case" } else { "run" }, "finished", "last contrast"].map(str::to_owned);
        let header = header.into_iter().chain(self.stage.map(|stage| format!("mean of stage {stage}")));
        let header = header.chain(self.targets.iter().map(|target| format!("to {target:e}")));
        let row = |group: &Group| {
            let cell = |values: Vec<f64>, text: fn(f64) -> String| match Spread::of(values) {
                Some(Spread { lower, median, upper }) if group.histories.len() > 1 && lower.is_finite() => {
                    format!("{} ({}, {})", text(median), text(lower), text(upper))
                }
                spread => spread.map_or_else(String::new, |spread| text(spread.median)),
            };
            let label = group.title().replace(char::is_control, " ");
            let last = cell(group.last_contrasts(self.source), |contrast| format!("{contrast:.1e}"));
            let last = format!("{}{last}", limit_mark(&group.ends(self.source)));
            let mean = self.stage_means(group).map(|means| cell(means, |contrast| format!("{contrast:.2e}")));
            let needed = self.targets.iter().map(|&target| cell(group.needed(self.source, target, spent), amount));
            [label, format!("{}/{}", group.finished, group.runs), last].into_iter().chain(mean).chain(needed).collect()
        };
        [header.collect()].into_iter().chain(self.groups.iter().map(row)).collect()
    }

    /// The table's figures for scripts, with `null` for never.
    pub fn json(&self) -> Value {
        let row = |group: &Group| {
            let reached = |&target: &f64| {
                let needed = |count| Spread::of(group.needed(self.source, target, count));
                json!({"contrast": target, "frames": needed(frames), "probe_frames": needed(probe_frames), "seconds": needed(seconds)})
            };
            json!({
                "name": group.label, "settings": group.settings, "runs": group.runs, "finished": group.finished,
                "last_contrast": Spread::of(group.last_contrasts(self.source)),
                "mean_contrast": self.stage_means(group).and_then(Spread::of),
                "reached": self.targets.iter().map(reached).collect::<Value>(),
            })
        };
        self.groups.iter().map(row).collect()
    }

    fn stage_means(&self, group: &Group) -> Option<Vec<f64>> {
        self.stage.map(|stage| group.stage_means(self.source, stage))
    }

    fn has_seeds(&self) -> bool {
        self.groups.iter().any(|group| group.runs > 1)
    }

    fn about(&self) -> String {
        let total = |count: fn(&Group) -> usize| self.groups.iter().map(count).sum::<usize>();
        let starts = self.groups.iter().flat_map(|group| &group.histories).filter_map(|history| history.first());
        let (simulated, real): (Vec<_>, Vec<_>) = starts.partition(|start| start.contrast_true.is_some());
        let origin = match (simulated.len(), real.len()) {
            (0, _) => "",
            (_, 0) => "Simulated · ",
            _ => "Partly simulated · ",
        };
        format!("{origin}{} of {} runs finished", total(|group| group.finished), total(|group| group.runs))
    }

    fn source_in_words(&self) -> &'static str {
        match self.source {
            Source::Best => "as a simulation knows it, else as measured, else as estimated",
            Source::True => "as the simulation knows it",
            Source::Measured => "as measured",
            Source::Estimated => "as estimated",
        }
    }

    /// The groups that the figures show, in their own order.
    fn drawn(&self) -> Vec<&Group> {
        let end = |group: &Group| Spread::of(group.last_contrasts(self.source)).map_or(f64::MAX, |ends| ends.median);
        let mut ranked: Vec<_> = self.groups.iter().map(end).enumerate().collect();
        ranked.sort_by(|first, second| first.1.total_cmp(&second.1));
        ranked.truncate(MAX_LINES);
        ranked.sort_by_key(|&(place, _)| place);
        ranked.into_iter().map(|(place, _)| &self.groups[place]).collect()
    }

    fn line(&self, group: &Group) -> Value {
        let last = group.last_contrasts(self.source);
        json!({
            "label": group.title(),
            "frames": group.curve(self.source, frames),
            "probeFrames": group.curve(self.source, probe_frames),
            "iterations": group.curve(self.source, |record| Some(record.iteration as f64)),
            "seconds": group.curve(self.source, seconds),
            "last": last[..last.len().min(500)],
            "lastSpread": Spread::of(last.iter().copied()),
        })
    }
}

/// Frames or seconds, to three digits or to the whole number, with no zeros after the point.
fn amount(count: f64) -> String {
    match count {
        ..100.0 => significant(count, 3).parse().unwrap_or(count).to_string(),
        f64::INFINITY => "-".to_owned(),
        _ => format!("{count:.0}"),
    }
}

fn frames(record: &Record) -> Option<f64> {
    Some(record.frames as f64)
}

fn probe_frames(record: &Record) -> Option<f64> {
    Some(record.probe_frames as f64)
}

fn seconds(record: &Record) -> Option<f64> {
    record.seconds
}
