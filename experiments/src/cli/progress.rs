//! Showing how a run, or a long computation, is getting on.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use darkhole_core::{Frame, Loop, Observer, Purpose, Record, Result};
use indicatif::ProgressBar;

use super::Console;
use super::interrupt::Interrupt;
use super::pace::{Pace, Standing};
use crate::{figures, report};

/// A computation is shown once it has taken this long.
const PATIENCE: Duration = Duration::from_millis(500);
/// Off a terminal, a computation gets a line this often, and a run's lines give the time left once it has taken this long.
const LINE_EVERY: Duration = Duration::from_secs(10);
const BAR_LENGTH: usize = 1000;

/// Prints a line for each iteration, above a bar if there is a terminal, and stops the run when the
/// user asks.
pub struct RunProgress {
    console: Console,
    interrupt: Interrupt,
    bar: Option<ProgressBar>,
    pace: Pace,
    /// When the first line was printed.
    began: Option<Instant>,
    /// Whether the run is still at its start, where it may measure a model; and when it last said so.
    starting: Option<Instant>,
    /// The run's folder, until the user has been told of its report.
    folder: Option<Arc<OnceLock<PathBuf>>>,
}

impl RunProgress {
    pub fn new(console: Console, interrupt: Interrupt, pace: Pace, folder: Arc<OnceLock<PathBuf>>) -> Self {
        let bar = console.bar(Some(BAR_LENGTH));
        // Its clock goes on through a long exposure.
        bar.iter().for_each(|bar| bar.enable_steady_tick(Duration::from_secs(1)));
        let starting = (!pace.has_rows()).then(Instant::now);
        Self { console, interrupt, bar, pace, began: None, starting, folder: Some(folder) }
    }

    fn point_to_report(&mut self) {
        let page = self.folder.as_ref().and_then(|folder| folder.get()).map(|folder| folder.join(report::FILE));
        if let Some(page) = page.filter(|page| page.exists()) {
            self.console.note(&format!("to watch the run, open {}", page.display()));
            self.folder = None;
        }
    }
}

fn from_here(path: &Path) -> PathBuf {
    let relative = path.strip_prefix(std::env::current_dir().unwrap_or_default()).unwrap_or(path);
    if relative.as_os_str().is_empty() { Path::new(".") } else { relative }.to_owned()
}

/// One line of the table.
fn row(record: &Record, time_left: Option<String>) -> String {
    let cell =
        |figure: Option<f64>, digits: usize| figure.map_or_else(String::new, |figure| format!("{figure:.digits$e}"));
    let measured = |contrast| figures::measurement((contrast, record.measured_uncertainty), false).0;
    let notes = [
        (record.is_saturated, "saturated: brighter than measured"),
        (record.is_excursion, "a β-bump"),
        (record.is_return, "back to a darker shape"),
    ];
    let notes = notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)).chain(time_left.as_deref());
    let line = format!(
        "{:>9}{:>8}{:>11}{:>9}{:>11}{:>11}{:>13}  {}",
        record.iteration,
        record.frames,
        record.contrast_measured.map_or_else(String::new, measured),
        cell(record.measured_uncertainty, 0),
        cell(record.contrast_estimated, 1),
        cell(record.estimated_uncertainty, 0),
        cell(record.contrast_true, 2),
        notes.collect::<Vec<_>>().join("; ")
    );
    line.trim_end().to_owned()
}

impl Observer for RunProgress {
    fn folder(&mut self, path: &Path) {
        self.folder.iter().for_each(|folder| drop(folder.set(from_here(path))));
    }

    fn frame(&mut self, number: usize, frame: &Frame) -> Result<()> {
        if let Some(since) = self.starting.filter(|_| frame.shot.purpose != Purpose::Unprobed) {
            let words = format!("measuring the model: frame {}", number + 1);
            match &self.bar {
                Some(bar) => bar.set_message(words),
                None if since.elapsed() >= LINE_EVERY => {
                    self.console.note(&words);
                    self.starting = Some(Instant::now());
                }
                None => {}
            }
            self.point_to_report();
        }
        self.interrupt.check()
    }

    fn iteration(&mut self, run: &Loop) -> Result<()> {
        let record = run.record();
        self.starting = None;
        if self.began.is_none() {
            let truth = record.contrast_true.map_or("", |_| "   the star's");
            self.console.note(&format!("                   all light            coherent   of which{truth}"));
            let truth = record.contrast_true.map_or("", |_| "         true");
            self.console.note(&format!("iteration  frames   measured        ±  estimated  uncertain{truth}"));
        }
        let elapsed = self.began.get_or_insert_with(Instant::now).elapsed();
        let standing = self.pace.advance(record, elapsed);
        if let (Some(bar), Some(Standing { share, place, time_left })) = (&self.bar, &standing) {
            bar.set_position((BAR_LENGTH as f64 * share) as u64);
            bar.set_message(time_left.as_ref().map_or_else(|| place.clone(), |left| format!("{left}: {place}")));
        }
        let time_left = standing.and_then(|standing| standing.time_left);
        self.console.note(&row(record, time_left.filter(|_| self.bar.is_none() && elapsed >= LINE_EVERY)));
        self.point_to_report();
        self.interrupt.check()
    }

    fn warning(&mut self, message: &str) {
        self.console.warning(message);
    }
}

/// Shows the progress that long computations, such as a large Jacobian, report.
pub fn show_computations(console: &Console) {
    struct Task {
        shown: Instant,
        bar: Option<ProgressBar>,
    }
    let (console, current) = (*console, Mutex::new(None::<Task>));
    darkhole_core::progress::listen(move |name, done, total| {
        let mut current = current.lock().unwrap_or_else(PoisonError::into_inner);
        if done >= total {
            *current = None;
            return;
        }
        let task = current.get_or_insert_with(|| Task { shown: Instant::now(), bar: None });
        if task.bar.is_none() && task.shown.elapsed() > PATIENCE {
            task.bar = console.bar(Some(total)).map(|bar| bar.with_message(name.to_owned()));
        }
        if let Some(bar) = &task.bar {
            bar.set_position(done as u64);
        } else if task.shown.elapsed() > LINE_EVERY {
            console.note(&format!("{name}: {done} of {total}"));
            task.shown = Instant::now();
        }
    });
}
