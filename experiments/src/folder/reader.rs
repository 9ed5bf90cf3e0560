//! Looking into a run folder.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use darkhole_core::{Command, Frame, Layout, Purpose, Record, Result, array};
use darkhole_folder::{frame, iteration, layout};

use super::{Iteration, RECIPE, Status, Summary, history, read_command};

/// A run folder, finished or not, open for reading. Nothing in it is changed, started or loaded.
#[derive(Clone, Debug)]
pub struct RunFolder {
    path: PathBuf,
    summary: Summary,
    layout: Layout,
    history: Vec<Record>,
}

impl RunFolder {
    /// Opens a folder as it stands now.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref().to_owned();
        let mut summary = Summary::read(&path)?;
        let history = history::read(&path)?;
        if let Some(last) = history.last().filter(|_| summary.status == Status::Running) {
            summary.advance_to(last);
        }
        Ok(Self { layout: layout::read(&path)?, path, summary, history })
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// How the run stands, with its warnings.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Its camera, dark hole, bands and mirrors. Faulty actuators and a sensor's modes are left out.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// A row for the start and one for each whole iteration. It is empty if no frame was ever taken.
    pub fn history(&self) -> &[Record] {
        &self.history
    }

    /// The text of the resolved recipe.
    pub fn recipe_text(&self) -> Result<String> {
        array::read_text(self.path.join(RECIPE))
    }

    /// The shape that the run left the mirrors in.
    pub fn command(&self) -> Result<Command> {
        read_command(Some(&self.path), &self.layout)
    }

    /// The command and estimate that an iteration ended with, where 0 is the start.
    pub fn iteration(&self, iteration: usize) -> Result<Iteration> {
        iteration::read(&self.path, iteration, &self.layout)
    }

    /// The frame with this number, counted from 0.
    pub fn frame(&self, number: usize) -> Result<Frame> {
        let (shot, readout) = frame::read(&self.path, number, &self.layout)?;
        Frame::new(&self.layout, shot, readout)
    }

    /// The numbers of the frames that an iteration took.
    pub fn frames_of(&self, iteration: usize) -> Range<usize> {
        let frames = |iteration: usize| self.history.get(iteration).map(|record| record.frames);
        let start = iteration.checked_sub(1).and_then(frames).unwrap_or(0);
        start..frames(iteration).unwrap_or(start)
    }

    /// The whole camera in contrast, row by row, with no probe on the command that an iteration
    /// ended with: the mean over the bands that such a frame was taken in. NaN marks a missing
    /// pixel. It is `None` if there is no such frame, as with `monitor_every: 0`.
    pub fn image(&self, iteration: usize) -> Result<Option<Vec<f64>>> {
        let (command, _) = iteration::read_command(&self.path, iteration, &self.layout)?;
        // A frame that could not be true is followed by its second try, so the last in each band counts. Without a
        // monitor's frames, the next iteration's probes may have asked for some.
        let (camera, mut images) = (&self.layout.camera, BTreeMap::new());
        for row in [iteration, iteration + 1] {
            let flux = self.history.get(row).and_then(|record| record.flux).unwrap_or(1.0);
            for number in self.frames_of(row).rev() {
                let mut frame = self.frame(number)?;
                if frame.shot.purpose == Purpose::Unprobed && *frame.shot.command == command {
                    frame.flux = flux;
                    images.entry(frame.shot.band).or_insert_with(|| frame.image(camera));
                } else if row == iteration {
                    break;
                }
            }
            if !images.is_empty() {
                break;
            }
        }
        let share = |band: &usize| self.layout.bands[*band].weight;
        let weight: f64 = images.keys().map(share).sum();
        let mean = |pixel: usize| images.iter().map(|(band, image)| share(band) * image[pixel]).sum::<f64>() / weight;
        Ok((weight > 0.0).then(|| (0..camera.pixels()).map(mean).collect()))
    }
}
