//! Frames that are taken before the first iteration, to measure a model.

use std::sync::Arc;

use super::{
    AutomaticExposure, Bench, Clock, Cue, Exposure, Metering, Observer, Record, Rig, Stage, Stop, exposure,
    without_panic,
};
use crate::measurement::Screen;
use crate::{
    Backend, Command, Error, Fault, Frame, Layout, ModelSource, Purpose, Readout, Response, Result, Setup, Shot,
};

/// The shapes that share an exposure time, and one pass of the filter wheel.
const SHAPES_AT_ONCE: usize = 16;
const ALLOW_MORE: &str = "allow more frames or seconds, since those of the measurement count too";

/// The bench, as it is lent to [`ModelSource::measure`].
///
/// Its frames pass the gate, are recorded, and count towards the first stage's `stop`. After a crash the measurement
/// is made again from its start, and is given the recorded frames for as long as it asks for the same shapes.
pub struct Survey<'a> {
    bench: Bench,
    record: Record,
    cue: Option<Cue>,
    layout: &'a Layout,
    start: Command,
    stop: &'a Stop,
    metering: Metering,
    /// The mean contrast of the last frames.
    light: Option<f64>,
    /// The frames of an earlier attempt, for as long as they are the ones asked for.
    earlier: Option<&'a mut dyn Iterator<Item = (Shot, Readout)>>,
    observer: &'a mut dyn Observer,
}

/// An open bench, with the frames and seconds that a survey has spent on it.
#[doc(hidden)]
pub struct Surveyed {
    pub(super) bench: Bench,
    pub(super) record: Record,
    /// What is left of the start, if the backend plays a recording.
    pub(super) cue: Option<Cue>,
}

impl Survey<'_> {
    /// Refuses a first `stop` that leaves no room for the fewest shapes of `source` and the run's first look.
    #[doc(hidden)]
    pub fn check(source: &dyn ModelSource, setup: &Setup, stop: &Stop) -> Result<()> {
        let (layout, shapes) = (setup.model.layout(), source.fewest_shapes(setup));
        let frames = (shapes + 1) * layout.bands.len();
        // The exposures are not known yet.
        let seconds = frames as f64 * layout.overheads.readout_s + shapes as f64 * layout.overheads.mirror_move_s;
        let needed = if stop.frames.is_some_and(|limit| limit < frames) {
            format!("{frames} frames")
        } else if stop.seconds.is_some_and(|limit| limit < seconds) {
            format!("{seconds:.0} s")
        } else {
            return Ok(());
        };
        Err(Error::input(format!("measuring the model takes at least {needed}")).within("stop").advise(ALLOW_MORE))
    }

    /// Opens `backend` and has `source` measure it about `start`, within the limits of the `first` stage. `earlier`
    /// are the frames of an attempt that was cut short.
    #[doc(hidden)]
    pub fn conduct(
        source: &dyn ModelSource,
        setup: &Setup,
        mut backend: Box<dyn Backend>,
        (first, start): (&Stage, &Command),
        earlier: &mut dyn Iterator<Item = (Shot, Readout)>,
        observer: &mut dyn Observer,
    ) -> Result<(Response, Surveyed)> {
        let layout = setup.model.layout();
        // A fixed exposure is the longest that is used, since a saturated frame measures nothing.
        let fixed =
            AutomaticExposure { target_counts: f64::MAX, shortest_s: None, longest_s: Some(layout.camera.exposure_s) };
        let exposure = match &first.exposure {
            Some(Exposure::Automatic(automatic)) => Exposure::Automatic(automatic.clone()),
            _ => Exposure::Automatic(fixed),
        };
        without_panic(|| {
            let cue = backend.recording().map(|recording| recording.cue(0)).transpose()?;
            // A recording plays from its start, and its frames cost nothing.
            let earlier = cue.is_none().then_some(earlier as _);
            let mut rig = Rig::open_with(backend, layout, first.safety.clone().unwrap_or_default())?;
            let start = rig.realise(cue.as_ref().map_or(start, |cue| &cue.command))?;
            rig.set_mirrors(&start)?;
            let bench = Bench { rig, clock: Clock::new(layout.overheads, &start), screen: Screen::new(layout) };
            let (metering, record, stop) =
                (Metering { rule: exposure, ..Metering::FIXED }, Record::default(), &first.stop);
            let mut survey =
                Survey { bench, record, cue, layout, start, stop, metering, light: None, earlier, observer };
            let measured = source.measure(setup, &mut survey)?;
            survey.bench.rig.set_mirrors(&survey.start)?;
            survey.bench.clock.note_step(&survey.start);
            Ok((measured, Surveyed { bench: survey.bench, record: survey.record, cue: survey.cue }))
        })
    }

    /// The command that the run starts from, to which each shape is added.
    pub fn start(&self) -> &Command {
        &self.start
    }

    /// How many more shapes the first stage's frames and seconds allow, if a last one is left for the run's first look.
    pub fn shapes_left(&self) -> usize {
        let (overheads, bands) = (self.layout.overheads, self.layout.bands.len());
        let frames = self.stop.frames.unwrap_or(usize::MAX).saturating_sub(self.record.frames);
        let change_s = if bands > 1 { overheads.filter_change_s / SHAPES_AT_ONCE as f64 } else { 0.0 };
        let each_s = self.exposure_s() + overheads.readout_s + overheads.mirror_move_s + change_s;
        let left_s = self.stop.seconds.unwrap_or(f64::INFINITY) - self.bench.clock.run_s();
        (frames.min((left_s / each_s) as usize) / bands).saturating_sub(1)
    }

    /// For each shape, a frame in each band. Those that cannot be true are taken again, and shorter if they saturate.
    pub fn expose(&mut self, shapes: &[Command]) -> Result<Vec<Vec<Frame>>> {
        let mut all = Vec::new();
        for shapes in shapes.chunks(SHAPES_AT_ONCE) {
            let real = |shape: &Command| self.bench.rig.realise(&(&self.start + shape)).map(Arc::new);
            let commands = shapes.iter().map(real).collect::<Result<Vec<_>>>()?;
            let frames = loop {
                let exposure_s = self.exposure_s();
                let (frames, fault) = self.take(&commands, exposure_s)?;
                if let Some(fault) = fault {
                    self.observer.warning(&format!("frames were lost: {fault}"));
                    continue;
                }
                self.note_light(&frames.concat());
                if !frames.iter().flatten().any(exposure::is_saturated) || self.exposure_s() >= exposure_s {
                    break frames;
                }
            };
            all.extend(frames);
        }
        Ok(all)
    }

    /// Tells the user of something, and keeps it in the run's summary.
    pub fn warn(&mut self, message: &str) {
        self.observer.warning(message);
    }

    fn exposure_s(&self) -> f64 {
        let follow = |light: f64| self.metering.length_s(self.layout, || light);
        self.light.map_or_else(|| self.metering.first_s(self.layout), follow)
    }

    fn note_light(&mut self, frames: &[Frame]) {
        let lights = frames.iter().map(|frame| frame.light(self.layout)).map(|(light, noise)| light.max(noise));
        let light = lights.sum::<f64>() / frames.len() as f64;
        if light > 0.0 {
            frames.iter().for_each(|frame| self.metering.note_saturation(frame));
            self.metering.note_glare(self.layout, frames, |_| light);
            self.light = Some(light);
        }
    }

    /// The frames, and what was wrong with any of them.
    fn take(&mut self, commands: &[Arc<Command>], exposure_s: f64) -> Result<(Vec<Vec<Frame>>, Option<Fault>)> {
        if commands.len() > self.shapes_left() {
            let taken = self.record.frames;
            return Err(Error::input(format!("it leaves no room to go on measuring the model after {taken} frames"))
                .within("stop")
                .advise(ALLOW_MORE));
        }
        let in_bands = |command: &Arc<Command>| {
            let purpose = if **command == self.start { Purpose::Unprobed } else { Purpose::Single };
            let shot = |band| Shot::new(band, purpose, Arc::clone(command), exposure_s);
            (0..self.layout.bands.len()).map(shot).collect::<Vec<_>>()
        };
        let shots = self.bench.clock.schedule(commands.iter().flat_map(in_bands).collect());
        let (mut frames, mut is_announced, mut fault) = (vec![Vec::new(); commands.len()], false, None);
        for (number, shot) in shots.iter().enumerate() {
            let earlier = self.earlier.as_mut().and_then(Iterator::next);
            let earlier = earlier.filter(|(earlier, _)| is_same(earlier, shot));
            let is_new = earlier.is_none();
            if is_new && !std::mem::replace(&mut is_announced, true) {
                self.earlier = None;
                self.bench.rig.announce(&shots[number..])?;
            }
            let (taken, readout) = earlier.map_or_else(|| self.read_new(shot), Ok)?;
            let mut frame = Frame::new(self.layout, taken, readout)?;
            fault = self
                .bench
                .screen
                .examine(&mut frame, (&self.start, &[]), self.layout, self.bench.rig.safety())
                .or(fault);
            if is_new {
                self.observer.frame(self.record.frames, &frame)?;
            }
            if let Some(fault) = fault.filter(|_| self.bench.screen.has_lasted(self.bench.rig.safety())) {
                return Err(fault.error());
            }
            self.bench.clock.note_frame(&frame.shot);
            self.record.count_frame(shot);
            let place = commands.iter().position(|command| Arc::ptr_eq(command, &shot.command));
            frames[place.unwrap_or_default()].push(frame);
        }
        frames.iter_mut().for_each(|bands: &mut Vec<Frame>| bands.sort_by_key(|frame| frame.shot.band));
        Ok((frames, fault))
    }

    fn read_new(&mut self, shot: &Shot) -> Result<(Shot, Readout)> {
        let recorded = match &mut self.cue {
            Some(cue) if cue.probing.first().is_some_and(|next| is_same(next, shot)) => Some(cue.probing.remove(0)),
            Some(_) => {
                return Err(Error::input("the recording does not have the frames that measure this model")
                    .within("model")
                    .advise("keep that run's seed and `model`, or name its `response.fits` in `Jacobian(…)`"));
            }
            None => None,
        };
        let shot = recorded.unwrap_or_else(|| shot.clone());
        let readout = self.bench.rig.read(&shot)?;
        self.bench.rig.take_warnings().iter().for_each(|warning| self.observer.warning(warning));
        Ok((shot, readout))
    }
}

/// Whether two shots show the same thing. A shape that was worked out again may differ in its rounding.
fn is_same(first: &Shot, second: &Shot) -> bool {
    first.band == second.band && (&*first.command - &second.command).peak_nm() < 1e-6
}
