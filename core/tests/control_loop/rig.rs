//! A toy bench that logs what it is asked and can be made to misbehave, and a run on it.

use std::sync::{Arc, Mutex};

use darkhole_core::contract::{Toy, ToyBench};
use darkhole_core::*;

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Open,
    Set(Command),
    Expose,
    Close,
}

type Fault = Box<dyn FnMut(&Event) -> Result<()> + Send>;
type Tamper = Box<dyn FnMut(&mut ToyBench, &mut Readout) + Send>;

pub struct Bench {
    pub setup: Setup,
    pub toy: ToyBench,
    /// Is asked before each request whether it fails.
    pub fault: Fault,
    /// Gets its hands on each frame.
    pub tamper: Tamper,
    /// The drivers' step, if they round.
    pub step_nm: Option<f64>,
    /// How long it stood before a run is resumed on it.
    pub pause_s: f64,
    events: Arc<Mutex<Vec<Event>>>,
}

impl Bench {
    pub fn new(layout: Layout, seed: u64) -> Self {
        let setup = Toy::setup(layout, seed);
        let toy = ToyBench::new(&setup);
        Self {
            setup,
            toy,
            fault: Box::new(|_| Ok(())),
            tamper: Box::new(|_, _| ()),
            step_nm: None,
            pause_s: 0.0,
            events: Arc::default(),
        }
    }

    pub fn plain() -> Self {
        Self::new(Toy::layout(1), 1)
    }

    pub fn run(self, stages: Vec<Stage>) -> Run {
        self.run_with(stages, None, Run::default())
    }

    pub fn resume(self, stages: Vec<Stage>, state: &State) -> Run {
        self.run_with(stages, Some(state), Run::default())
    }

    /// Runs until the end or an error. The loop is never closed or dropped after an error, so that
    /// what the log shows is the error's own doing.
    pub fn run_with(self, stages: Vec<Stage>, state: Option<&State>, mut log: Run) -> Run {
        let (setup, events, pause_s) = (self.setup.clone(), Arc::clone(&self.events), self.pause_s);
        let flat = Command::flat(setup.model.layout().actuators());
        let started = match state {
            None => Rig::start(&setup, Box::new(self), stages, &flat, Learned::default()),
            Some(state) => Rig::resume(&setup, Box::new(self), stages, state),
        };
        let ending = started.and_then(|(mut rig, mut run)| {
            run.note_pause(pause_s);
            loop {
                match rig.step(&mut run, &mut log) {
                    Ok(None) => {}
                    Ok(Some(outcome)) => {
                        assert_eq!(
                            rig.step(&mut run, &mut log).unwrap(),
                            Some(outcome),
                            "a finished run stays finished"
                        );
                        log.last_state = run.save();
                        return rig.close().map(|()| outcome);
                    }
                    Err(error) => {
                        assert!(rig.step(&mut run, &mut log).is_err(), "a failed run stays failed");
                        std::mem::forget(rig);
                        return Err(error);
                    }
                }
            }
        });
        log.events = events.lock().unwrap().clone();
        (log.outcome, log.error) = (ending.as_ref().ok().copied(), ending.err());
        log
    }

    pub fn events(&self) -> Arc<Mutex<Vec<Event>>> {
        Arc::clone(&self.events)
    }

    fn request(&mut self, event: Event) -> Result<()> {
        (self.fault)(&event)?;
        self.events.lock().unwrap().push(event);
        Ok(())
    }
}

impl Backend for Bench {
    fn open(&mut self) -> Result<()> {
        self.request(Event::Open)
    }

    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        let command = self.rounded(command.clone());
        self.request(Event::Set(command.clone()))?;
        self.toy.set_mirrors(&command)
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        self.request(Event::Expose)?;
        let mut readout = self.toy.expose(shot)?;
        (self.tamper)(&mut self.toy, &mut readout);
        Ok(readout)
    }

    fn close(&mut self) -> Result<()> {
        self.request(Event::Close)
    }

    fn driver_range(&self) -> Option<DriverRange> {
        let all = |height_nm: f64| Command::from(vec![height_nm; self.setup.model.layout().actuators()]);
        let mut range = DriverRange::new(all(-0.4), all(100.0));
        range.rounding_nm = self.step_nm? / 2.0;
        Some(range)
    }

    /// Each actuator's steps start somewhere else, as a flat map makes them.
    fn rounded(&self, command: Command) -> Command {
        let Some(step) = self.step_nm else { return command };
        let round = |(actuator, height): (usize, &f64)| {
            let flat = actuator as f64 * 0.37;
            ((height / step + flat).round() - flat) * step
        };
        command.iter().enumerate().map(round).collect()
    }

    fn true_field(&mut self) -> Option<Vec<Complex64>> {
        self.toy.true_field()
    }

    fn save(&self) -> State {
        self.toy.save()
    }

    fn restore(&mut self, state: &State) -> Result<()> {
        self.toy.restore(state)
    }
}

#[derive(Default)]
pub struct Run {
    pub records: Vec<Record>,
    pub commands: Vec<Command>,
    pub states: Vec<State>,
    pub last_state: State,
    pub frames: Vec<Frame>,
    pub warnings: Vec<String>,
    pub events: Vec<Event>,
    pub outcome: Option<Outcome>,
    pub error: Option<Error>,
    /// The frame after which the user presses Ctrl-C.
    pub interrupt_at: Option<usize>,
}

impl Run {
    pub fn last(&self) -> &Record {
        self.records.last().unwrap()
    }

    pub fn contrasts(&self) -> Vec<f64> {
        self.records.iter().map(|record| record.contrast_true.unwrap()).collect()
    }

    /// The contrast at the end of a run that had no error.
    #[track_caller]
    pub fn final_contrast(&self) -> f64 {
        assert!(self.error.is_none(), "{:?}", self.error);
        self.last().contrast_true.unwrap()
    }

    pub fn exposures(&self) -> usize {
        self.events.iter().filter(|event| **event == Event::Expose).count()
    }

    /// Every shape that the mirrors took.
    pub fn shapes(&self) -> impl Iterator<Item = &Command> {
        self.events.iter().filter_map(|event| if let Event::Set(shape) = event { Some(shape) } else { None })
    }

    /// What the mirrors held in each exposure.
    pub fn exposed_shapes(&self) -> Vec<&Command> {
        let (mut held, mut exposed) = (None, Vec::new());
        for event in &self.events {
            match event {
                Event::Set(shape) => held = Some(shape),
                Event::Expose => exposed.extend(held),
                _ => {}
            }
        }
        exposed
    }

    /// The mirrors were left at the last control command, and the bench was closed once.
    #[track_caller]
    pub fn assert_left_safe(&self) {
        assert_eq!(self.shapes().last(), self.commands.last());
        assert_eq!(self.events.iter().position(|event| *event == Event::Close), Some(self.events.len() - 1));
    }
}

impl Observer for Run {
    fn frame(&mut self, number: usize, frame: &Frame) -> Result<()> {
        self.frames.push(frame.clone());
        if self.interrupt_at == Some(number) { Err(Error::new(ErrorKind::Interrupted, "interrupted")) } else { Ok(()) }
    }

    fn iteration(&mut self, run: &Loop) -> Result<()> {
        self.records.push(run.record().clone());
        self.commands.push(run.command().clone());
        self.states.push(run.save());
        Ok(())
    }

    fn warning(&mut self, message: &str) {
        self.warnings.push(message.to_owned());
    }
}
