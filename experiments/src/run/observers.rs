//! All that observes a run.

use darkhole_core::{Frame, Loop, Observer, Result};

use crate::folder::Writer;
use crate::report::LiveReport;

/// The folder and its report, and after them the caller's observer.
pub(super) struct Observers {
    pub writer: Writer,
    report: LiveReport,
    pub observer: Option<Box<dyn Observer + Send>>,
}

impl Observers {
    pub fn new(writer: Writer, mut observer: Option<Box<dyn Observer + Send>>) -> Self {
        observer.iter_mut().for_each(|observer| observer.folder(writer.path()));
        Self { writer, report: LiveReport::new(), observer }
    }
}

impl Observer for Observers {
    fn frame(&mut self, number: usize, frame: &Frame) -> Result<()> {
        self.writer.frame(number, frame)?;
        if self.writer.is_before_first_row() {
            self.report.refresh(self.writer.path());
        }
        self.observer.as_mut().map_or(Ok(()), |observer| observer.frame(number, frame))
    }

    fn iteration(&mut self, run: &Loop) -> Result<()> {
        self.writer.iteration(run)?;
        self.report.refresh(self.writer.path());
        self.observer.as_mut().map_or(Ok(()), |observer| observer.iteration(run))
    }

    fn warning(&mut self, message: &str) {
        if self.writer.warning(message)
            && let Some(observer) = &mut self.observer
        {
            observer.warning(message);
        }
    }
}
