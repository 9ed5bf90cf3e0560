//! Frames that are taken before the first iteration, to measure a model.

use std::sync::Arc;

use super::request::Task;
use super::{
    AutomaticExposure, Exposure, Knowledge, Learned, Ledger, Limits, Loop, Metering, Stage, Stop, Watch, exposure,
    without_panic,
};
use crate::measurement::Screen;
use crate::{Command, Error, Fault, Frame, Layout, ModelSource, Purpose, Readout, Response, Result, Setup, Shot};

/// The shapes that share an exposure time, and one pass of the filter wheel.
const SHAPES_AT_ONCE: usize = 16;
const ALLOW_MORE: &str = "allow more frames or seconds, since those of the measurement count too";

/// The bench, as it is lent to [`ModelSource::measure`].
///
/// Its frames pass the gate, are recorded, and count towards the first stage's `stop`. After a crash the measurement
/// is made again from its start, and is given the recorded frames for as long as it asks for the same shapes.
pub struct Survey<'a> {
    terms: SurveyTerms,
    layout: &'a Layout,
    sampler: &'a mut dyn Sampler,
    /// The run's frames and seconds so far.
    spent: (usize, f64),
    /// The mean contrast of the last frames.
    light: Option<f64>,
}

/// What a survey takes from the loop's first stage.
pub struct SurveyTerms {
    start: Command,
    stop: Stop,
    metering: Metering,
}

/// Gets a survey's frames from a [`Loop`].
pub trait Sampler {
    /// Has the loop [`sample`](Loop::sample) these commands, and drives it until it has.
    fn sample(&mut self, commands: Vec<Command>, exposure_s: f64) -> Result<Samples>;

    /// Passes a warning to the loop's observer.
    fn warn(&mut self, message: &str);
}

/// For each command, a frame in each band.
#[derive(Debug)]
pub struct Samples {
    frames: Vec<Vec<Frame>>,
    /// What was wrong with any of them.
    fault: Option<Fault>,
    spent: (usize, f64),
}

impl SurveyTerms {
    /// Has `source` measure the bench.
    pub fn conduct(self, source: &dyn ModelSource, setup: &Setup, sampler: &mut dyn Sampler) -> Result<Response> {
        let mut survey = Survey { terms: self, layout: setup.model.layout(), sampler, spent: (0, 0.0), light: None };
        without_panic(|| source.measure(setup, &mut survey))
    }
}

impl Survey<'_> {
    /// Refuses a first `stop` that leaves no room for the fewest shapes of `source` and the run's first look.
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

    /// The command that the run starts from, to which each shape is added.
    pub fn start(&self) -> &Command {
        &self.terms.start
    }

    /// How many more shapes the first stage's frames and seconds allow, if a last one is left for the run's first look.
    pub fn shapes_left(&self) -> usize {
        let (overheads, bands) = (self.layout.overheads, self.layout.bands.len());
        let frames = self.terms.stop.frames.unwrap_or(usize::MAX).saturating_sub(self.spent.0);
        let change_s = if bands > 1 { overheads.filter_change_s / SHAPES_AT_ONCE as f64 } else { 0.0 };
        let each_s = self.exposure_s() + overheads.readout_s + overheads.mirror_move_s + change_s;
        let left_s = self.terms.stop.seconds.unwrap_or(f64::INFINITY) - self.spent.1;
        (frames.min((left_s / each_s) as usize) / bands).saturating_sub(1)
    }

    /// For each shape, a frame in each band. Those that cannot be true are taken again, and shorter if they saturate.
    pub fn expose(&mut self, shapes: &[Command]) -> Result<Vec<Vec<Frame>>> {
        let mut all = Vec::new();
        for shapes in shapes.chunks(SHAPES_AT_ONCE) {
            let frames = loop {
                if shapes.len() > self.shapes_left() {
                    let problem =
                        format!("it leaves no room to go on measuring the model after {} frames", self.spent.0);
                    return Err(Error::input(problem).within("stop").advise(ALLOW_MORE));
                }
                let (commands, exposure_s) =
                    (shapes.iter().map(|shape| self.start() + shape).collect(), self.exposure_s());
                let Samples { frames, fault, spent } = self.sampler.sample(commands, exposure_s)?;
                self.spent = spent;
                if let Some(fault) = fault {
                    self.warn(&format!("frames were lost: {fault}"));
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
        self.sampler.warn(message);
    }

    fn exposure_s(&self) -> f64 {
        let follow = |light: f64| self.terms.metering.length_s(self.layout, || light);
        self.light.map_or_else(|| self.terms.metering.first_s(self.layout), follow)
    }

    fn note_light(&mut self, frames: &[Frame]) {
        let lights = frames.iter().map(|frame| frame.light(self.layout)).map(|(light, noise)| light.max(noise));
        let light = lights.sum::<f64>() / frames.len() as f64;
        if light > 0.0 {
            frames.iter().for_each(|frame| self.terms.metering.note_saturation(frame));
            self.terms.metering.note_glare(self.layout, frames, |_| light);
            self.light = Some(light * frames[0].shot.brightness);
        }
    }
}

impl Loop {
    /// The terms of a survey that comes before its first row.
    pub fn survey_terms(&self) -> SurveyTerms {
        let mut metering = self.known.metering.clone();
        if let Exposure::Fixed = metering.rule {
            // A fixed exposure is the longest that is used, since a saturated frame measures nothing.
            let longest_s = Some(self.model().layout().camera.exposure_s);
            metering.rule =
                Exposure::Automatic(AutomaticExposure { target_counts: f64::MAX, shortest_s: None, longest_s });
        }
        SurveyTerms { start: self.known.command.clone(), stop: self.parts.stop.clone(), metering }
    }

    /// Has it ask for a frame of each command in each band. `earlier` gives those of an attempt that was cut short, by
    /// their numbers, and they serve for as long as they are the ones wanted.
    pub fn sample(
        &mut self,
        commands: &[Command],
        exposure_s: f64,
        limits: Limits<'_>,
        earlier: impl Fn(usize) -> Option<(Shot, Readout)>,
    ) -> Result<()> {
        let commands =
            commands.iter().map(|command| limits.realise(command).map(Arc::new)).collect::<Result<Vec<_>>>()?;
        let in_bands = |command: &Arc<Command>| {
            let purpose = if **command == self.known.command { Purpose::Unprobed } else { Purpose::Single };
            let shot = |band| self.pointing.shot(band, purpose, Arc::clone(command), exposure_s);
            (0..self.model().layout().bands.len()).map(shot).collect::<Vec<_>>()
        };
        let mut shots = self.clock.schedule(commands.iter().flat_map(in_bands).collect());
        let place = |shot: &Shot| commands.iter().position(|command| Arc::ptr_eq(command, &shot.command));
        self.task = Task::Sample(shots.iter().filter_map(place).collect());
        if let Some(cue) = &mut self.cue {
            if cue.probing.iter().zip(&shots).take_while(|(next, shot)| is_same(next, shot)).count() < shots.len() {
                return Err(Error::input("the recording does not have the frames that measure this model")
                    .within("model")
                    .advise("keep that run's seed and `model`, or name its `response.fits` in `Jacobian(…)`"));
            }
            self.asked = cue.probing.drain(..shots.len()).collect();
            return Ok(());
        }
        while let Some(wanted) = shots.first()
            && let Some((shot, readout)) = earlier(self.record.frames).filter(|(shot, _)| is_same(shot, wanted))
        {
            self.take_in(&[shot], std::iter::once(Ok(readout)), &mut ())?;
            shots.remove(0);
        }
        self.asked = shots;
        Ok(())
    }

    /// The frames that were just taken, each of the command in this place.
    pub(super) fn samples(&mut self, places: &[usize]) -> Result<Samples> {
        let fault = self.taken.iter().rev().find_map(|(_, fault)| *fault);
        if let Some(fault) = fault.filter(|_| self.screen.has_lasted(&self.parts.safety)) {
            return Err(fault.error());
        }
        let mut frames = vec![Vec::new(); places.len() / self.model().layout().bands.len()];
        self.taken.drain(..).zip(places).for_each(|((frame, _), &place)| frames[place].push(frame));
        frames.iter_mut().for_each(|bands: &mut Vec<Frame>| bands.sort_by_key(|frame| frame.shot.band));
        Ok(Samples { frames, fault, spent: (self.record.frames, self.clock.run_s()) })
    }

    /// Takes the model that a survey has measured, and stages that were built for it. The first keeps the parts that it
    /// does not name.
    pub fn adopt(&mut self, setup: &Setup, stages: Vec<Stage>) -> Result<()> {
        let (layout, command, metering) =
            (setup.model.layout(), self.known.command.clone(), self.known.metering.clone());
        (self.watch, self.ledger, self.screen) =
            (Watch::new(command.clone(), layout), Ledger::new(layout), Screen::new(layout));
        self.known = Knowledge::new(&setup.model, Learned::default(), &self.known.gate, command)?;
        (self.known.metering, self.later) = (metering, stages.into());
        self.later.pop_front().map_or(Ok(()), |first| self.enter(first))
    }
}

/// Whether two shots show the same thing. A shape that was worked out again may differ in its rounding.
fn is_same(first: &Shot, second: &Shot) -> bool {
    first.band == second.band && (&*first.command - &second.command).peak_nm() < 1e-6
}
