//! The loop asks for shots and is told their frames. Between two requests, a [`Task`] says where it goes on.

use super::iteration::Arrival;
use super::pointing::Pointing;
use super::survey::Samples;
use super::taking::Collection;
use super::{Cue, Loop, Observer, Outcome, without_panic};
use crate::{Command, Error, ErrorKind, Limits, Readout, Result, Shot, Target};

/// What a [`Loop`] wants of whoever drives it.
#[derive(Debug)]
pub enum Request {
    /// Put this control command on the mirrors. The next [`Loop::ask`] takes it for done.
    Move(Command),
    /// Go to this target. Its slew is not in it, but in the next shot's overhead, as all time between frames is.
    Point(Target),
    /// Take these frames in order, and [`Loop::tell`] their readouts.
    Expose(Vec<Shot>),
    /// Wind the recording to this iteration, and have the loop [`follow`](Loop::follow) it.
    Replay(usize),
    /// The frames that [`Loop::sample`] ordered.
    Sampled(Samples),
    /// The start, or an iteration, is complete: [`Loop::record`] is a row of the history.
    Row,
    /// The run is over.
    End(Outcome),
}

pub(super) enum Task {
    Start,
    Plan,
    /// The mirrors have been asked to take this command.
    Arrive(Command, Arrival),
    /// Frames have been asked for.
    Collect(Box<Collection>),
    /// The same for a survey, with the place of each one's command among those that it gave.
    Sample(Vec<usize>),
    /// Recorded frames that no method here has a use for, such as those of a survey, come before this look.
    PassOver(Vec<Shot>),
    Fail(Error),
    End(Outcome),
}

/// A request, and what to do once it is met.
pub(super) type Turn = Result<(Request, Task)>;

impl Task {
    fn failed() -> Self {
        let error = Error::new(ErrorKind::Device, "the run has failed").advise("resume it from its last checkpoint");
        Self::Fail(error)
    }
}

impl Loop {
    /// Works until it needs something. It asks for the same shots until it is told of them, and after an error it gives
    /// only errors.
    pub fn ask(&mut self, limits: Limits<'_>) -> Result<Request> {
        if let Some(target) = self.itinerary.take_due() {
            return Ok(Request::Point(target));
        }
        while self.asked.is_empty() {
            let task = std::mem::replace(&mut self.task, Task::failed());
            let request;
            (request, self.task) = without_panic(|| self.work(task, limits))?;
            let Request::Expose(shots) = request else { return Ok(request) };
            self.asked = shots;
        }
        Ok(Request::Expose(self.asked.clone()))
    }

    /// Takes a readout for each shot that was asked for, and shows its frame to the observer. If the iterator exposes
    /// them as it goes, the estimator prepares meanwhile.
    pub fn tell(&mut self, readouts: impl Iterator<Item = Result<Readout>>, observer: &mut dyn Observer) -> Result<()> {
        let shots = std::mem::take(&mut self.asked);
        without_panic(|| self.take_in(&shots, readouts, observer)).inspect_err(|_| self.task = Task::failed())
    }

    /// Takes the frames and the command of the next row from a recording.
    pub fn follow(&mut self, cue: Cue) {
        let pointing = cue.probing.iter().chain(&cue.monitoring).next().map_or(self.pointing, Pointing::of);
        let before = std::mem::replace(&mut self.pointing, pointing);
        if pointing != before {
            self.slew(0.0, before);
        }
        self.cue = Some(cue);
    }

    fn work(&mut self, task: Task, limits: Limits<'_>) -> Turn {
        match task {
            Task::Start => move_to(self.known.command.clone(), Arrival::Start),
            Task::Plan => self.advance(limits),
            Task::Arrive(command, arrival) => self.arrive(command, arrival),
            Task::Collect(collection) => self.examine(collection, limits),
            Task::Sample(places) => Ok((Request::Sampled(self.samples(&places)?), Task::Start)),
            Task::PassOver(shots) => self.pass_over(shots),
            Task::Fail(error) => Err(error),
            Task::End(outcome) => end(outcome),
        }
    }
}

pub(super) fn move_to(command: Command, arrival: Arrival) -> Turn {
    Ok((Request::Move(command.clone()), Task::Arrive(command, arrival)))
}

pub(super) fn end(outcome: Outcome) -> Turn {
    Ok((Request::End(outcome), Task::End(outcome)))
}
