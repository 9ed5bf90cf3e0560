//! One line of a comparison: a run, or the seeds of one case of a sweep.

use clap::ValueEnum;
use darkhole_core::Record;
use serde::Serialize;

use super::thinned;
use crate::folder::{figure_or_limit, history};
use crate::sweep::Sweep;
use crate::{RunFolder, Status};

const MAX_CURVE_POINTS: usize = 400;

/// What a run has spent by a row of its history, if that is known.
pub type Count = fn(&Record) -> Option<f64>;

/// Which of a history's contrasts runs are compared by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Source {
    /// A simulation's truth; else the measurement, with the estimate's agreement. The last contrast is always measured
    #[default]
    Best,
    /// A simulation's truth
    True,
    /// The monitor's frames
    Measured,
    /// The estimator's expectation
    Estimated,
}

impl Source {
    /// A record's contrast. A measurement within the noise gives its upper limit.
    pub fn of(self, record: &Record) -> Option<f64> {
        let contrast = match self {
            Self::Best => {
                let measured = measured(record);
                // An estimate below the upper limit is more informative than the limit.
                let finer = record
                    .contrast_estimated
                    .filter(|&estimated| measured.is_none_or(|(most, is_limit)| is_limit && estimated < most));
                record.contrast_true.or(finer).or(measured.map(|(contrast, _)| contrast))
            }
            Self::True => record.contrast_true,
            Self::Measured => measured(record).map(|(contrast, _)| contrast),
            Self::Estimated => record.contrast_estimated,
        };
        contrast.filter(|contrast| contrast.is_finite())
    }

    /// A stage's mean contrast, with each row weighed by its frames. Measurements count as they are, so that their noise
    /// averages out. `Best` is the first of the others that the stage has.
    fn mean_of_stage(self, history: &[Record], stage: usize) -> Option<f64> {
        let contrast: fn(&Record) -> Option<f64> = match self {
            Self::Best => {
                let sources = [Self::True, Self::Measured, Self::Estimated];
                return sources.into_iter().find_map(|source| source.mean_of_stage(history, stage));
            }
            Self::True => |record| record.contrast_true,
            Self::Measured => |record| record.contrast_measured,
            Self::Estimated => |record| record.contrast_estimated,
        };
        let (mut sum, mut total) = (0.0, 0.0);
        for rows in history.windows(2).filter(|rows| rows[1].stage == stage) {
            let frames = rows[1].frames.saturating_sub(rows[0].frames) as f64;
            if let Some(contrast) = contrast(&rows[1]) {
                (sum, total) = (sum + frames * contrast, total + frames);
            }
        }
        Some(sum / total).filter(|mean| mean.is_finite())
    }

    /// Noise can take a measurement below a target by chance, so by `Best` a real bench has reached it only if the
    /// estimate has too.
    fn has_reached(self, record: &Record, target: f64) -> bool {
        let must_agree = self == Self::Best && record.contrast_true.is_none();
        let second_opinion = record.contrast_estimated.filter(|_| must_agree);
        let is_bound = record.is_saturated && (must_agree || self == Self::Measured);
        !is_bound
            && self.of(record).is_some_and(|contrast| contrast <= target)
            && second_opinion.is_none_or(|contrast| contrast <= target)
    }
}

fn measured(record: &Record) -> Option<(f64, bool)> {
    // A history of the first release has no uncertainties, and so no limits.
    let contrast =
        record.contrast_measured.filter(|&contrast| contrast > 0.0 || record.measured_uncertainty.is_some())?;
    Some(figure_or_limit((contrast, record.measured_uncertainty)))
}

/// What goes before the median of these contrasts, each of which may be an upper limit.
pub fn limit_mark(contrasts: &[(f64, bool)]) -> &'static str {
    if 2 * contrasts.iter().filter(|(_, is_limit)| *is_limit).count() >= contrasts.len().max(1) { "< " } else { "" }
}

/// Runs that are summed up together.
pub struct Group {
    pub label: String,
    /// The settings in which a run differs from the others.
    pub settings: String,
    /// The history of each run that counts.
    pub histories: Vec<Vec<Record>>,
    /// The runs that were planned, and those of them that finished.
    pub runs: usize,
    pub finished: usize,
    /// What became of each run that did not finish, if it began.
    pub troubles: Vec<String>,
}

/// The median of some values, with their quartiles.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    pub lower: f64,
    pub median: f64,
    pub upper: f64,
}

impl Spread {
    /// Interpolates as NumPy does. A value that is infinite stands for "never".
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let last = values.len().checked_sub(1)?;
        let [lower, median, upper] = [0.25, 0.5, 0.75].map(|share| {
            let place = share * last as f64;
            let (below, above) = (values[place.floor() as usize], values[place.ceil() as usize]);
            if below == above { below } else { below + place.fract() * (above - below) }
        });
        Some(Self { lower, median, upper })
    }
}

impl Group {
    /// One run, as far as it has come.
    pub fn of_run(label: String, settings: String, folder: &RunFolder) -> Self {
        let (status, histories) = (folder.summary().status, vec![folder.history().to_vec()]);
        let troubles = trouble(&label, status, folder.summary().reason.as_deref().unwrap_or_default());
        let finished = usize::from(status == Status::Finished);
        Self { label, settings, histories, runs: 1, finished, troubles: troubles.into_iter().collect() }
    }

    /// Each case of a sweep. A run that failed counts as far as it came, since leaving it out would
    /// flatter its case; one that is yet to end does not count.
    pub fn of_sweep(sweep: &Sweep) -> Vec<Self> {
        let cases = sweep.plan.cases.len();
        let group = |case: usize| {
            let (label, runs) = (sweep.plan.label(case), sweep.plan.runs() / cases);
            let mut group =
                Self { label, settings: String::new(), histories: Vec::new(), runs, finished: 0, troubles: Vec::new() };
            for run in (case..sweep.plan.runs()).step_by(cases) {
                let standing = sweep.standing(run);
                let Some(status) = standing.status else { continue };
                group.finished += usize::from(status == Status::Finished);
                group.troubles.extend(trouble(&format!("run {run} ({})", group.label), status, &standing.reason));
                if matches!(status, Status::Finished | Status::Failed) {
                    let history = history::read(&sweep.run_folder(run)).ok();
                    group.histories.extend(history.filter(|history| !history.is_empty()));
                }
            }
            group
        };
        (0..cases).map(group).collect()
    }

    /// What the table and the figures call it.
    pub fn title(&self) -> String {
        if self.settings.is_empty() { self.label.clone() } else { format!("{} ({})", self.settings, self.label) }
    }

    /// Every contrast of every run.
    pub fn contrasts(&self, source: Source) -> impl Iterator<Item = f64> {
        self.histories.iter().flatten().filter_map(move |record| source.of(record))
    }

    /// Each run's last contrast, and whether it is an upper limit. Unless another is asked for, it is the measurement of
    /// the shape that was left.
    pub fn ends(&self, source: Source) -> Vec<(f64, bool)> {
        let end = |history: &Vec<Record>| {
            let headline =
                history.last().filter(|_| matches!(source, Source::Best | Source::Measured)).and_then(measured);
            headline.or_else(|| Some((history.iter().rev().find_map(|record| source.of(record))?, false)))
        };
        self.histories.iter().filter_map(end).collect()
    }

    /// The same without the marks.
    pub fn last_contrasts(&self, source: Source) -> Vec<f64> {
        self.ends(source).into_iter().map(|(contrast, _)| contrast).collect()
    }

    /// The mean contrast over a stage, of each run that came to it.
    pub fn stage_means(&self, source: Source, stage: usize) -> Vec<f64> {
        self.histories.iter().filter_map(|history| source.mean_of_stage(history, stage)).collect()
    }

    /// Each run's `count` when it first reached `target`, or infinity. Runs that lack the count are left out.
    pub fn needed(&self, source: Source, target: f64, count: Count) -> Vec<f64> {
        let needed = |history: &Vec<Record>| {
            let first = history.iter().find(|record| source.has_reached(record, target));
            first.map_or(count(history.first()?).and(Some(f64::INFINITY)), count)
        };
        self.histories.iter().filter_map(needed).collect()
    }

    /// The spread of the contrast against `count`. Between its rows, and after its last, a run keeps
    /// the contrast that it had.
    pub fn curve(&self, source: Source, count: Count) -> Vec<(f64, Spread)> {
        let points = |history: &Vec<Record>| -> Vec<(f64, f64)> {
            history.iter().filter_map(|record| Some((count(record)?, source.of(record)?))).collect()
        };
        let runs: Vec<_> = self.histories.iter().map(points).collect();
        let mut counts: Vec<_> = runs.iter().flatten().map(|&(count, _)| count).collect();
        counts.sort_by(f64::total_cmp);
        counts.dedup();
        let point = |limit: f64| {
            let latest = |run: &Vec<(f64, f64)>| {
                run[..run.partition_point(|&(count, _)| count <= limit)].last().map(|&(_, contrast)| contrast)
            };
            Some((limit, Spread::of(runs.iter().filter_map(latest))?))
        };
        thinned(counts.len(), MAX_CURVE_POINTS).into_iter().filter_map(|place| point(counts[place])).collect()
    }
}

fn trouble(name: &str, status: Status, reason: &str) -> Option<String> {
    match status {
        Status::Finished => None,
        Status::Failed => Some(format!("{name} failed: {reason}")),
        _ => Some(format!("{name} is unfinished")),
    }
}
