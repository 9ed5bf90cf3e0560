//! How far a run has come towards its stop, and how long the rest will take.

use std::collections::BTreeMap;
use std::time::Duration;

use darkhole_core::{Record, Stop};
use indicatif::HumanDuration;

pub struct Pace {
    stops: Vec<Stop>,
    /// What the run had [`spent`] at the last row of each stage so far.
    ends: BTreeMap<usize, [f64; 3]>,
    /// The time of the last row.
    last: Option<Duration>,
    /// The stage that is being timed, since when, and the share of it that was done by then.
    timed: Option<(usize, Duration, f64)>,
}

pub struct Standing {
    /// The share of the whole run that is done, with each stage counting alike.
    pub share: f64,
    /// Such as `frame 12 of 40`.
    pub place: String,
    /// Such as `about 3 minutes left`, once there is a pace to go by.
    pub time_left: Option<String>,
}

/// The iterations, frames and seconds so far.
fn spent(record: &Record) -> [f64; 3] {
    [record.iteration as f64, record.frames as f64, record.seconds.unwrap_or(0.0)]
}

impl Pace {
    /// `history` is what a run that is resumed has done already.
    pub fn new(stops: Vec<Stop>, history: &[Record]) -> Self {
        let ends = history.iter().map(|record| (record.stage, spent(record))).collect();
        Self { stops, ends, last: None, timed: None }
    }

    pub fn has_rows(&self) -> bool {
        !self.ends.is_empty()
    }

    /// Takes in a row that came at `time`. Each stage has its own methods, so it is timed by itself.
    pub fn advance(&mut self, record: &Record, time: Duration) -> Option<Standing> {
        let (stage, stop) = (record.stage, self.stops.get(record.stage)?);
        let before = self.ends.range(..stage).next_back().map_or([0.0; 3], |(_, &end)| end);
        let now = spent(record);
        self.ends.insert(stage, now);
        let counts = [
            ("iteration", now[0] - before[0], stop.iteration_limit().map(|limit| limit as f64)),
            ("frame", now[1] - before[1], stop.frames.map(|limit| limit as f64)),
            ("second", now[2] - before[2], stop.seconds),
        ];
        let limited = counts
            .into_iter()
            .filter_map(|(unit, done, limit)| Some((unit, done, limit.filter(|&limit| limit > 0.0)?)));
        let shares = limited.map(|(unit, done, limit)| ((done / limit).clamp(0.0, 1.0), unit, done, limit));
        let (share, unit, done, limit) = shares.max_by(|first, second| first.0.total_cmp(&second.0))?;

        let timed = match (self.timed.filter(|timed| timed.0 == stage), self.last.replace(time)) {
            (Some(timed), _) => timed,
            (None, Some(last)) => (stage, last, 0.0),
            (None, None) => (stage, time, share),
        };
        let (_, since, first_share) = *self.timed.insert(timed);
        let left_s = (time - since).as_secs_f64() * (1.0 - share) / (share - first_share);
        let left = Duration::try_from_secs_f64(left_s).ok().filter(|_| share < 1.0);

        let stages = self.stops.len();
        let stage_words = if stages > 1 { format!("stage {} of {stages}, ", stage + 1) } else { String::new() };
        let goal = stop.contrast.map_or_else(String::new, |contrast| format!(", or until {contrast:e}"));
        let bound = if stop.contrast.is_some() { "at most" } else { "about" };
        let scope = if stage + 1 < stages { " in this stage" } else { "" };
        Some(Standing {
            share: (stage as f64 + share) / stages as f64,
            place: format!("{stage_words}{unit} {done:.0} of {limit}{goal}"),
            time_left: left.map(|left| format!("{bound} {} left{scope}", HumanDuration(left))),
        })
    }
}

#[cfg(test)]
mod tests {
    use darkhole_core::settings::parse;

    use super::*;

    fn record(stage: usize, iteration: usize) -> Record {
        let mut record = Record::default();
        (record.stage, record.iteration, record.frames) = (stage, iteration, 1 + 3 * iteration);
        record.seconds = Some(2.4 * iteration as f64);
        record
    }

    /// How the run stands at the last of `rows`, each a stage, an iteration and the minutes that have passed.
    fn standing(stops: &str, history: &[Record], rows: &[(usize, usize, u64)]) -> (f64, String, Option<String>) {
        let mut pace = Pace::new(parse(stops).unwrap(), history);
        let advance = |&(stage, iteration, minutes): &(usize, usize, u64)| {
            pace.advance(&record(stage, iteration), Duration::from_secs(60 * minutes)).unwrap()
        };
        let Standing { share, place, time_left } = rows.iter().map(advance).collect::<Vec<_>>().remove(rows.len() - 1);
        (share, place, time_left)
    }

    fn expected(share: f64, place: &str, time_left: &str) -> (f64, String, Option<String>) {
        (share, place.to_owned(), Some(time_left.to_owned()).filter(|words| !words.is_empty()))
    }

    #[test]
    fn the_nearer_limit_gives_the_place_and_the_time_left() {
        // The first row took five minutes to come, which says nothing of the pace.
        let rows = [(0, 0, 5), (0, 1, 7), (0, 5, 15)];
        assert_eq!(standing("[(iterations: 20)]", &[], &rows[..1]), expected(0.0, "iteration 0 of 20", ""));
        assert_eq!(
            standing("[(iterations: 20)]", &[], &rows),
            expected(0.25, "iteration 5 of 20", "about 30 minutes left")
        );
        assert_eq!(standing("[(iterations: 5)]", &[], &rows), expected(1.0, "iteration 5 of 5", ""));
        assert_eq!(
            standing("[(iterations: 20, frames: 40, contrast: 1e-9)]", &[], &rows),
            expected(0.4, "frame 16 of 40, or until 1e-9", "at most 16 minutes left")
        );
        for stops in ["[(seconds: 24)]", "[(iterations: 20, seconds: 24)]"] {
            assert_eq!(standing(stops, &[], &rows), expected(0.5, "second 12 of 24", "about 10 minutes left"));
        }
    }

    #[test]
    fn a_later_stage_counts_from_its_own_start_also_after_resuming() {
        let stops = "[(iterations: 50, contrast: 1e-7), (iterations: 10)]";
        let later = expected(0.7, "stage 2 of 2, iteration 4 of 10", "about 18 minutes left");
        assert_eq!(standing(stops, &[], &[(0, 0, 0), (0, 3, 1), (1, 4, 4), (1, 7, 13)]), later);
        assert_eq!(standing(stops, &[record(0, 3), record(1, 4), record(1, 5)], &[(1, 6, 0), (1, 7, 3)]), later);
        let first = standing(stops, &[], &[(0, 0, 0), (0, 25, 10)]);
        assert_eq!(first.2.unwrap(), "at most 10 minutes left in this stage");
    }
}
