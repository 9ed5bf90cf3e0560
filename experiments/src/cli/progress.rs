//! Showing how a run, or a long computation, is getting on.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use darkhole_core::{Frame, Loop, Observer, Result, Stop};
use indicatif::ProgressBar;

use super::Console;
use super::interrupt::Interrupt;

/// A computation is shown once it has taken this long.
const PATIENCE: Duration = Duration::from_millis(500);
/// Off a terminal, a computation gets a line this often.
const LINE_EVERY: Duration = Duration::from_secs(10);
/// The bar's length for each stage.
const STAGE_LENGTH: usize = 1000;

/// Prints a line for each iteration, above a bar if there is a terminal, and stops the run when the
/// user asks.
pub struct RunProgress {
    console: Console,
    interrupt: Interrupt,
    bar: Option<ProgressBar>,
    stops: Vec<Stop>,
    /// The stage, iterations and frames when last seen.
    last: (usize, usize, usize),
    /// The iterations and frames that earlier stages took.
    stage_start: (usize, usize),
    has_header: bool,
}

impl RunProgress {
    pub fn new(console: Console, interrupt: Interrupt, stops: Vec<Stop>) -> Self {
        let bar = console.bar(Some(STAGE_LENGTH * stops.len()).filter(|&length| length > 0));
        Self { console, interrupt, bar, stops, last: (0, 0, 0), stage_start: (0, 0), has_header: false }
    }
}

impl Observer for RunProgress {
    fn frame(&mut self, _: usize, _: &Frame) -> Result<()> {
        self.interrupt.check()
    }

    fn iteration(&mut self, run: &Loop) -> Result<()> {
        let record = run.record();
        if !std::mem::replace(&mut self.has_header, true) {
            self.console.note(&format!(
                "iteration  frames   measured  estimated{}",
                record.contrast_true.map_or("", |_| "       true")
            ));
        }
        let contrasts = [record.contrast_measured, record.contrast_estimated, record.contrast_true];
        let contrasts = contrasts
            .map(|contrast| format!("{:>11}", contrast.map_or_else(String::new, |contrast| format!("{contrast:.2e}"))));
        self.console.note(format!("{:>9}{:>8}{}", record.iteration, record.frames, contrasts.concat()).trim_end());

        if record.stage != self.last.0 {
            self.stage_start = (self.last.1, self.last.2);
        }
        self.last = (record.stage, record.iteration, record.frames);
        if let Some((bar, stop)) = self.bar.as_ref().zip(self.stops.get(record.stage)) {
            let share = |done: usize, limit: Option<usize>| limit.map_or(0, |limit| STAGE_LENGTH * done / limit.max(1));
            let by_iterations = share(record.iteration - self.stage_start.0, stop.iteration_limit());
            let by_frames = share(record.frames - self.stage_start.1, stop.frames);
            bar.set_position((STAGE_LENGTH * record.stage + by_iterations.max(by_frames).min(STAGE_LENGTH)) as u64);
        }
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
