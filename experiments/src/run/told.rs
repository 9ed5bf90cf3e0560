//! A run whose frames a program takes.

use std::sync::Arc;

use darkhole_backends::Electrons;
use darkhole_core::{Command, DriverRange, Error, Gate, Limits, Observer, Readout, Request, Result, Setup, Shot};

use super::measuring::Suspended;
use super::{Bench, Run};
use crate::Recipe;

/// What every real bench gets, and the shots that wait for the program's frames.
pub(super) struct Told {
    gate: Arc<Gate>,
    electrons: Electrons,
    asked: Vec<Shot>,
    /// There until the model is measured.
    pub survey: Option<Suspended>,
}

impl Told {
    pub fn new(recipe: &Recipe, setup: &Setup, start: &Command) -> Result<Self> {
        let layout = setup.model.layout();
        let gate = Arc::new(Gate::new(layout, Some(&DriverRange::near(start, None)))?);
        Ok(Self { gate, electrons: recipe.electrons(layout)?, asked: Vec::new(), survey: None })
    }

    pub fn limits(&self) -> Limits<'_> {
        Limits::of(&self.gate)
    }
}

impl Run {
    /// The frames to take next in a run [without a backend](super::RunOptions::without_backend), in order, or none once
    /// it is over. It gives the same until they are told.
    ///
    /// The mirrors are the program's: after each call they should hold [`command`](Self::command).
    pub fn ask(&mut self) -> Result<Vec<Shot>> {
        loop {
            let (control, told) = match &mut self.live {
                None => return Ok(Vec::new()),
                Some((_, Bench::Backend(_))) => return Err(Error::input("this run has a backend").advise("use `step`")),
                Some((_, Bench::Program(told))) if !told.asked.is_empty() => return Ok(told.asked.clone()),
                Some((control, Bench::Program(told))) => (control, told),
            };
            let request = control.ask(told.limits());
            control.pass_on_warnings(&mut self.observers);
            let met = match request {
                Ok(Request::Expose(shots)) => {
                    told.asked = shots;
                    Ok(())
                }
                Ok(Request::Sampled(samples)) => told
                    .survey
                    .as_ref()
                    .map_or(Ok(()), |survey| survey.go_on(samples))
                    .and_then(|()| self.follow_survey()),
                Ok(Request::Row) => self.observers.iteration(control),
                Ok(Request::Move(_) | Request::Point(_) | Request::Replay(_)) => Ok(()),
                Ok(Request::End(outcome)) => return self.end(Ok(outcome)).map(|()| Vec::new()),
                Err(error) => Err(error),
            };
            self.or_end(met)?;
        }
    }

    /// Takes a readout for each shot that [`ask`](Self::ask) gave. The wrong number or size of them changes nothing.
    pub fn tell(&mut self, readouts: Vec<Readout>) -> Result<()> {
        let (shots, pixels) = (self.ask()?, self.model.layout().camera.pixels());
        let Some((control, Bench::Program(told))) = &mut self.live else {
            return Err(Self::no_more_frames());
        };
        if readouts.len() != shots.len() || readouts.iter().any(|readout| readout.counts.len() != pixels) {
            let (wanted, given) = (shots.len(), readouts.len());
            return Err(Error::input(format!(
                "`tell` needs {wanted} frames of {pixels} pixels, one for each shot, and was given {given}"
            )));
        }
        told.asked.clear();
        let in_electrons = readouts.into_iter().zip(&shots).map(|(readout, shot)| told.electrons.of(readout, shot));
        let taken = control.tell(in_electrons, &mut self.observers);
        self.or_end(taken)
    }

    /// The refusal of frames for a run that has ended.
    #[doc(hidden)]
    pub fn no_more_frames() -> Error {
        Error::input("the run is over or closed, and takes no more frames")
    }
}
