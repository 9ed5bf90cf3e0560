//! Measuring a run's model before its first row.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use darkhole_core::{
    Command, Error, ErrorKind, Loop, ModelSource, Observer, Request, Response, Result, Rig, Sampler, Samples, Setup,
    Stage, SurveyTerms,
};
use darkhole_folder::response;

use super::{Bench, Observers, Run};

/// That of a main thread on Linux, where a survey on a backend runs.
const STACK_BYTES: usize = 8 << 20;

pub(super) fn on_backend(
    source: &dyn ModelSource,
    prior: &Setup,
    rig: &mut Rig,
    control: &mut Loop,
    observers: &mut Observers,
) -> Result<Response> {
    rig.set_mirrors(control.command())?;
    control.survey_terms().conduct(source, prior, &mut OnBackend { rig, control, observers })
}

struct OnBackend<'a> {
    rig: &'a mut Rig,
    control: &'a mut Loop,
    observers: &'a mut Observers,
}

impl Sampler for OnBackend<'_> {
    fn sample(&mut self, commands: Vec<Command>, exposure_s: f64) -> Result<Samples> {
        let writer = &self.observers.writer;
        self.control.sample(&commands, exposure_s, self.rig.limits(), |number| writer.kept_frame(number))?;
        match self.rig.serve(self.control, self.observers)? {
            Request::Sampled(samples) => Ok(samples),
            _ => unreachable!("a loop that samples asks only for frames"),
        }
    }

    fn warn(&mut self, message: &str) {
        self.observers.warning(message);
    }
}

/// A survey that waits between a program's `ask` and `tell`. A model source expects its frames to be returned to it, so it
/// needs a stack of its own to wait on.
pub(super) struct Suspended {
    messages: Receiver<Message>,
    samples: Sender<Samples>,
}

enum Message {
    Sample(Vec<Command>, f64),
    Warning(String),
    Measured(Result<Response>),
}

/// The source's end.
struct Waiting(Sender<Message>, Receiver<Samples>);

impl Sampler for Waiting {
    fn sample(&mut self, commands: Vec<Command>, exposure_s: f64) -> Result<Samples> {
        self.0.send(Message::Sample(commands, exposure_s)).ok().and_then(|()| self.1.recv().ok()).ok_or_else(left)
    }

    fn warn(&mut self, message: &str) {
        self.0.send(Message::Warning(message.to_owned())).ok();
    }
}

fn left() -> Error {
    Error::new(ErrorKind::Interrupted, "the survey was left before its end")
}

impl Suspended {
    pub fn begin(source: Box<dyn ModelSource>, prior: Setup, terms: SurveyTerms) -> Result<Self> {
        let ((sender, messages), (samples, receiver)) = (mpsc::channel(), mpsc::channel());
        let pool = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads()).stack_size(STACK_BYTES);
        pool.build().map_err(|cause| Error::input(format!("cannot start the threads: {cause}")))?.spawn(move || {
            let mut waiting = Waiting(sender, receiver);
            let measured = terms.conduct(&*source, &prior, &mut waiting);
            waiting.0.send(Message::Measured(measured)).ok();
        });
        Ok(Self { messages, samples })
    }

    pub fn go_on(&self, samples: Samples) -> Result<()> {
        self.samples.send(samples).map_err(|_| left())
    }
}

impl Run {
    /// Waits until a suspended survey wants more frames, or has its model.
    pub(super) fn follow_survey(&mut self) -> Result<()> {
        while let Some((control, Bench::Program(told))) = &mut self.live
            && let Some(survey) = &told.survey
        {
            match survey.messages.recv().map_err(|_| left())? {
                Message::Sample(commands, exposure_s) => {
                    let writer = &self.observers.writer;
                    return control.sample(&commands, exposure_s, told.limits(), |number| writer.kept_frame(number));
                }
                Message::Warning(message) => self.observers.warning(&message),
                Message::Measured(response) => {
                    told.survey = None;
                    let (setup, stages) = self.keep_response(&response?)?;
                    return self.live.as_mut().map_or(Ok(()), |(control, _)| control.adopt(&setup, stages));
                }
            }
        }
        Ok(())
    }

    pub(super) fn keep_response(&mut self, measured: &Response) -> Result<(Setup, Vec<Stage>)> {
        response::write(self.path(), self.instrument.model.layout(), measured)?;
        self.measured_parts()
    }

    /// Makes the folder's response the model, and builds the recipe's methods again for it. A program's own are left out.
    pub(super) fn measured_parts(&mut self) -> Result<(Setup, Vec<Stage>)> {
        self.model = Arc::new(response::model(self.path(), self.instrument.model.layout())?);
        let setup = Setup::new(Arc::clone(&self.model), self.instrument.seed);
        let mut stages = self.recipe.experiment().stages(&setup)?;
        for role in &self.summary().own_parts {
            match role.as_str() {
                "probes" => stages[0].probes = None,
                "estimator" => stages[0].estimator = None,
                "controller" => stages[0].controller = None,
                _ => {}
            }
        }
        self.observers.writer.take_measured_model(&self.recipe, setup.model.layout()).map(|()| (setup, stages))
    }
}
