//! Driving a [`Loop`] with a backend.

use super::pointing::check_targets;
use super::{Learned, Loop, Observer, Outcome, Request, Rig, Stage, without_panic};
use crate::{Backend, Command, Error, ErrorKind, Result, Setup, State};

impl Rig {
    /// Opens the backend, and makes a loop for it that begins at `command`, or where the backend's recording does.
    pub fn start(
        setup: &Setup,
        backend: Box<dyn Backend>,
        stages: Vec<Stage>,
        command: &Command,
        learned: Learned,
    ) -> Result<(Self, Loop)> {
        without_panic(|| {
            let (mut rig, recorded_iterations) = Self::open_for(setup, backend, &stages)?;
            let cue = rig.backend().recording().map(|recording| recording.cue(0)).transpose()?;
            let command = cue.as_ref().map_or(command, |cue| &cue.command);
            let mut run = Loop::new(setup, stages, command, learned, rig.limits(), recorded_iterations)?;
            cue.into_iter().for_each(|cue| run.follow(cue));
            Ok((rig, run))
        })
    }

    /// Opens the backend and continues from what [`Loop::save`] gave. The mirrors do not move unless all of the state can
    /// be restored.
    pub fn resume(setup: &Setup, backend: Box<dyn Backend>, stages: Vec<Stage>, state: &State) -> Result<(Self, Loop)> {
        without_panic(|| {
            let (mut rig, recorded_iterations) = Self::open_for(setup, backend, &stages)?;
            let mut run = Loop::resume(setup, stages, state, rig.limits(), recorded_iterations)?;
            rig.backend().restore(run.backend_state())?;
            rig.set_mirrors(run.command())?;
            run.true_field = rig.backend().true_field();
            Ok((rig, run))
        })
    }

    fn open_for(setup: &Setup, mut backend: Box<dyn Backend>, stages: &[Stage]) -> Result<(Self, Option<usize>)> {
        Loop::check(setup, backend.as_mut(), stages)?;
        let recorded_iterations = backend.recording().map(|recording| recording.iterations());
        let safety = stages.first().and_then(|first| first.safety.clone()).unwrap_or_default();
        let mut rig = Self::open_with(backend, setup.model.layout(), safety)?;
        // A bench may say only now that it cannot point, and no mirror has moved yet.
        check_targets(stages, setup.model.layout(), rig.backend())?;
        Ok((rig, recorded_iterations))
    }

    /// Takes the loop to its next row, or says why the run is over.
    pub fn step(&mut self, run: &mut Loop, observer: &mut dyn Observer) -> Result<Option<Outcome>> {
        Ok(if let Request::End(outcome) = self.serve(run, observer)? { Some(outcome) } else { None })
    }

    /// Meets the loop's requests of the bench, and gives the first that is of another kind.
    ///
    /// After any error, an observer's or a plugin's panic included, the mirrors hold the last control command with no
    /// probe on it and the backend is closed.
    pub fn serve(&mut self, run: &mut Loop, observer: &mut dyn Observer) -> Result<Request> {
        if !self.is_open() {
            return Err(Error::new(ErrorKind::Device, "the run has failed, and its backend is closed")
                .advise("resume it from its last checkpoint"));
        }
        let served = without_panic(|| self.meet_requests(run, observer));
        if served.is_err()
            && let Err(also) = self.shut_down()
        {
            run.known.warn(also.message());
        }
        self.pass_on_warnings(run, observer);
        served
    }

    fn meet_requests(&mut self, run: &mut Loop, observer: &mut dyn Observer) -> Result<Request> {
        loop {
            let request = run.ask(self.limits())?;
            self.set_safety(&run.parts.safety);
            match request {
                Request::Move(command) => self.set_mirrors(&command)?,
                Request::Point(target) => self.point(&target)?,
                Request::Expose(shots) => {
                    self.announce(&shots)?;
                    run.tell(shots.iter().map(|shot| self.read(shot)), observer)?;
                }
                Request::Replay(iteration) => {
                    let lost = || Error::new(ErrorKind::Plugin, "the backend no longer gives its recording");
                    run.follow(self.backend().recording().ok_or_else(lost)?.cue(iteration)?);
                }
                Request::Row => {
                    run.note_backend(self.backend());
                    self.pass_on_warnings(run, observer);
                    return observer.iteration(run).map(|()| request);
                }
                Request::Sampled(_) | Request::End(_) => return Ok(request),
            }
        }
    }

    fn pass_on_warnings(&mut self, run: &mut Loop, observer: &mut dyn Observer) {
        self.take_warnings().into_iter().for_each(|warning| run.known.warn(warning));
        run.pass_on_warnings(observer);
    }
}

impl Loop {
    /// Keeps the backend's state for the checkpoint, and a simulation's truth for the observers. The loop reads neither.
    fn note_backend(&mut self, backend: &mut dyn Backend) {
        (self.backend_state, self.true_field) = (backend.save(), backend.true_field());
        let of_field = || Some(self.true_field()?.iter().map(|field| field.norm_sqr()).collect());
        let (truth, layout) = (backend.true_contrasts().or_else(of_field), self.known.nominal.layout());
        self.record.score_true = truth.as_ref().and_then(|truth| layout.score(truth.iter().copied()));
        self.record.contrast_true = truth.map(|truth| layout.mean(truth));
    }
}
