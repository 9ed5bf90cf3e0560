//! Writing a run folder as the loop goes, and taking it up again after a crash.
//!
//! An iteration is written in the order frames, iteration file, history row, checkpoint. Whatever
//! a checkpoint counts is therefore on disk, and what lies past it is set aside on resuming.

use std::any::Any;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use darkhole_core::{Error, Fault, Frame, Layout, Learned, Loop, Readout, Record, Result, Shot, State};
use darkhole_folder::checkpoint::Checkpoints;
use darkhole_folder::{ABANDONED, INPUTS, LEARNED_INSTRUMENT, frame, iteration, layout, response, results};
use darkhole_optics::{Instrument, Optics};

use super::disk::{self, Lock};
use super::learned::Mirrors;
use super::{RECIPE, Status, Summary, history, inputs};
use crate::Recipe;
use crate::recipe::Parts;

/// The most of a run's time that goes on what can wait: refreshing the results, and a simulation's
/// checkpoints, since it can work an iteration out again.
const SHARE_OF_TIME: f64 = 0.05;
/// A checkpoint that takes no longer than this is never put off.
const QUICK: Duration = Duration::from_millis(2);
/// The summary and the results are refreshed at most this often while a run goes on.
const REFRESH: Duration = Duration::from_secs(2);

pub struct Writer {
    path: PathBuf,
    summary: Summary,
    layout: Layout,
    /// It names the copies of its files.
    instrument: Instrument,
    mirrors: Mirrors,
    /// Whether the model is that instrument's optics, so that what is learned about the mirrors corrects them.
    pub is_optical: bool,
    /// Whether the frames can be had again, so that nothing need wait for the disk.
    is_simulated: bool,
    /// The iteration under way.
    iteration: usize,
    /// The frames of a measurement of the model that was cut short. They stay until others take their numbers.
    kept_frames: usize,
    /// The files that the next checkpoint will count, and which a power cut could still take.
    unsynced: Vec<PathBuf>,
    checkpoints: Checkpoints,
    checkpoint_due: Instant,
    refresh_due: Instant,
    _lock: Lock,
}

impl Writer {
    /// Makes the folder `out`, or else a numbered one under `runs/`.
    pub fn create(out: Option<&Path>, recipe: &Recipe, layout: &Layout, summary: Summary) -> Result<Self> {
        let fill = |folder: &Path| {
            inputs::write_with_copies(&folder.join(RECIPE), "Experiment", recipe.experiment())?;
            layout::write(folder, layout)?;
            disk::replace(&folder.join(history::FILE), history::text(&[]))?;
            summary.write(folder)
        };
        let (path, lock) = match out {
            Some(out) => (out.to_owned(), disk::create(out, fill)?),
            None => disk::create_numbered(recipe.name(), fill)?,
        };
        let mut writer = Self::new(&path, lock, summary, &Recipe::load(path.join(RECIPE))?, layout)?;
        let files = [path.clone(), path.join(INPUTS)].into_iter().flat_map(fs::read_dir).flatten().flatten();
        writer.unsynced.extend(files.map(|entry| entry.path()));
        Ok(writer)
    }

    /// Takes up a folder whose own recipe is `recipe`, and winds it back to its newest checkpoint.
    /// Returns that, unless the run must begin again.
    pub fn reopen(path: &Path, lock: Lock, recipe: &Recipe, parts: &Parts) -> Result<(Self, Option<State>)> {
        let mut summary = Summary::read(path)?;
        (summary.status, summary.reason, summary.fault, summary.throughput) = (Status::Running, None, None, None);
        let mut history = history::read(path)?;
        let mut writer = Self::new(path, lock, summary, recipe, parts.setup.model.layout())?;
        let checkpoint = history.last().and_then(|last| writer.checkpoints.newest(last.iteration));
        if checkpoint.is_none() && history.len() > 1 && !writer.is_simulated {
            return Err(Error::input(format!("{} has no whole checkpoint that fits its history", path.display()))
                .advise("begin a new run from its last command, with `--set start=` and this folder"));
        }
        writer.iteration = checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.iteration + 1);
        history.truncate(writer.iteration);
        writer.summary.advance_to(history.last().unwrap_or(&Record::default()));
        writer.summary.write(path)?;
        writer.checkpoints.forget_other();
        disk::replace(&path.join(history::FILE), history::text(&history))?;
        if checkpoint.is_none() && parts.measurer.is_some() && !writer.is_simulated {
            writer.kept_frames = writer.files_from(0, frame::path).len();
        }
        writer.set_aside_the_unfinished()?;
        Ok((writer, checkpoint.map(|saved| saved.into_state(parts.setup.model.layout())).transpose()?))
    }

    fn new(path: &Path, lock: Lock, summary: Summary, recipe: &Recipe, layout: &Layout) -> Result<Self> {
        // A program that steps the run may change its working folder meanwhile.
        let absolute = std::path::absolute(path).map_err(disk::failed(path))?;
        for folder in [frame::FOLDER, iteration::FOLDER].map(|name| absolute.join(name)) {
            fs::create_dir_all(&folder).map_err(disk::failed(&folder))?;
        }
        let is_simulated = recipe.is_simulated() && !summary.own_parts.iter().any(|role| role == "backend");
        let mut instrument = recipe.instrument().clone();
        if is_simulated {
            // What is learned are the simulator's own errors, which it must not add to the learned file again.
            instrument.simulated = Some(instrument.before_calibration());
        }
        Ok(Self {
            is_simulated,
            summary,
            layout: layout.clone(),
            instrument,
            mirrors: super::mirrors_of(recipe.instrument(), layout),
            is_optical: true,
            iteration: 0,
            kept_frames: 0,
            unsynced: Vec::new(),
            checkpoints: Checkpoints::new(&absolute),
            checkpoint_due: Instant::now(),
            refresh_due: Instant::now() + REFRESH,
            path: absolute,
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    pub fn kept_frame(&self, number: usize) -> Option<(Shot, Readout)> {
        (number < self.kept_frames).then(|| frame::read(&self.path, number, &self.layout).ok())?
    }

    /// Takes the layout of a model that has been measured.
    pub fn take_measured_model(&mut self, recipe: &Recipe, layout: &Layout) -> Result<()> {
        (self.layout, self.mirrors) = (layout.clone(), super::mirrors_of(recipe.instrument(), layout));
        self.unsynced.push(self.path.join(response::FILE));
        layout::write(&self.path, layout)
    }

    pub fn frame(&mut self, number: usize, frame: &Frame) -> Result<()> {
        if number < std::mem::take(&mut self.kept_frames) {
            self.set_aside_frames(number)?;
        }
        let path = frame::path(&self.path, number);
        let time = SystemTime::UNIX_EPOCH.elapsed().ok().filter(|_| !self.is_simulated);
        frame::write(&path, &self.layout, frame, self.iteration, time.map(|time| time.as_secs_f64()))?;
        self.unsynced.push(path);
        if !self.is_before_first_row() {
            return Ok(());
        }
        self.summary.frames = number + 1;
        self.summary.write(&self.path)
    }

    /// Whether the history is still empty, as it is while a model is measured. The summary then counts the frames.
    pub fn is_before_first_row(&self) -> bool {
        self.iteration == 0
    }

    pub fn iteration(&mut self, run: &Loop) -> Result<()> {
        let record = run.record();
        iteration::write(&self.path, run, &self.mirrors)?;
        let history = self.path.join(history::FILE);
        let append = || File::options().append(true).open(&history)?.write_all(history::line(record).as_bytes());
        append().map_err(disk::failed(&history))?;
        self.summary.advance_to(record);
        self.iteration = record.iteration + 1;

        let folders = [frame::FOLDER, iteration::FOLDER, ""].map(|name| self.path.join(name));
        let written = self.unsynced.drain(..).chain([iteration::path(&self.path, record.iteration), history]);
        written.chain(folders).filter(|_| !self.is_simulated).try_for_each(|path| disk::sync(&path))?;
        if Instant::now() >= self.checkpoint_due {
            self.checkpoint(run)?;
        }
        if Instant::now() >= self.refresh_due {
            let began = Instant::now();
            self.results(run)?;
            self.summary.write(&self.path)?;
            self.refresh_due = began + began.elapsed().div_f64(SHARE_OF_TIME).max(REFRESH);
        }
        Ok(())
    }

    /// Records a warning, and says whether it is new.
    pub fn warning(&mut self, message: &str) -> bool {
        let is_new = !self.summary.warnings.iter().any(|known| known == message);
        if is_new {
            self.summary.warnings.push(message.to_owned());
            // A disk that cannot take this will fail the next frame too, which ends the run.
            let _ = self.summary.write(&self.path);
        }
        is_new
    }

    /// Writes the last results, if the loop got as far as having any.
    pub fn results(&mut self, run: &Loop) -> Result<()> {
        crate::diagnosis::diagnose(run, &mut self.summary);
        results::write(&self.path, run, &self.mirrors, self.summary.seed)?;
        if let Some(incoherent) = run.estimate().and_then(|estimate| estimate.incoherent.as_ref()) {
            results::write_planets(&self.path, &crate::find_planets(incoherent, &**run.model()))?;
        }
        let learned = run.learned();
        let optics = (&**run.model() as &dyn Any).downcast_ref::<Optics>().filter(|_| self.is_optical);
        let Some(optics) = optics.filter(|_| learned != Learned::default()) else { return Ok(()) };
        let (stem, mut instrument) = (self.path.join(LEARNED_INSTRUMENT), self.instrument.clone());
        if !learned.fit.is_empty() {
            let simulated = instrument.simulated.is_some().then(|| instrument.before_fit());
            instrument = optics.save_with_parameters(&learned.fit, &stem)?;
            instrument.simulated = simulated;
        }
        if let Some(corrections) = learned.corrections() {
            instrument = instrument.corrected(corrections, &stem)?;
        }
        inputs::write_with_copies(&stem.with_extension("ron"), "Instrument", &instrument)
    }

    /// The time since the last frame that the history counts, on a bench that goes on drifting.
    pub fn pause_s(&self) -> Option<f64> {
        let last = self.summary.frames.checked_sub(1).filter(|_| !self.is_simulated)?;
        let elapsed_s =
            SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs_f64() - frame::unix_time_s(&self.path, last).ok()?;
        // Whatever the clocks say, some time has passed.
        Some(elapsed_s.max(self.layout.camera.exposure_s))
    }

    /// Records how the run ended. A finished one needs its checkpoints no longer.
    pub fn end(
        &mut self,
        status: Status,
        reason: String,
        fault: Option<Fault>,
        throughput: Option<[f64; 2]>,
    ) -> Result<()> {
        (self.summary.status, self.summary.reason, self.summary.throughput) = (status, Some(reason), throughput);
        self.summary.fault = fault.map(|fault| fault.name().to_owned());
        if fault.is_some_and(|fault| fault != Fault::Model) && self.summary.limit.as_deref() != Some("model") {
            // The frames that a diagnosis goes by were already failing.
            (self.summary.limit, self.summary.diagnosis) = (None, None);
        }
        self.summary.write(&self.path)?;
        if !self.is_simulated {
            fs::read_dir(&self.path).into_iter().flatten().flatten().try_for_each(|entry| disk::sync(&entry.path()))?;
            disk::sync(&self.path)?;
        }
        if status == Status::Finished { self.checkpoints.remove() } else { Ok(()) }
    }

    fn checkpoint(&mut self, run: &Loop) -> Result<()> {
        let began = Instant::now();
        self.checkpoints.save(run.record().iteration, &run.save(), !self.is_simulated)?;
        let cost = began.elapsed();
        if self.is_simulated && cost > QUICK {
            self.checkpoint_due = began + cost.div_f64(SHARE_OF_TIME);
        }
        Ok(())
    }

    /// The numbered files from `first` on, the last one first, so that a crash in removing them leaves no gap.
    fn files_from(&self, first: usize, path: fn(&Path, usize) -> PathBuf) -> Vec<PathBuf> {
        let files: Vec<_> = (first..).map(|number| path(&self.path, number)).take_while(|path| path.exists()).collect();
        files.into_iter().rev().collect()
    }

    /// Removes the iterations past the checkpoint, and sets their frames aside.
    fn set_aside_the_unfinished(&self) -> Result<()> {
        for file in &self.files_from(self.iteration, iteration::path) {
            fs::remove_file(file).map_err(disk::failed(file))?;
        }
        self.set_aside_frames(self.summary.frames.max(self.kept_frames))?;
        ["", frame::FOLDER, iteration::FOLDER].iter().for_each(|name| disk::remove_drafts(&self.path.join(name)));
        Ok(())
    }

    /// Those that were real are kept, in a folder of their own.
    fn set_aside_frames(&self, first: usize) -> Result<()> {
        let attempt = |number: usize| self.path.join(ABANDONED).join(format!("{number:03}"));
        let abandoned = (1..).map(attempt).find(|folder| !folder.exists()).unwrap_or_default();
        for frame in &self.files_from(first, frame::path) {
            let keep = || {
                fs::create_dir_all(&abandoned)
                    .and_then(|()| fs::rename(frame, abandoned.join(frame.file_name().unwrap_or_default())))
            };
            if self.is_simulated { fs::remove_file(frame) } else { keep() }.map_err(disk::failed(frame))?;
        }
        Ok(())
    }
}
