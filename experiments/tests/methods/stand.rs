//! A toy instrument to call plugins on by hand, and runs that keep their history in memory.

use std::sync::Arc;

use darkhole as _;
use darkhole_core::contract::{Toy, ToyBench};
use darkhole_core::registry::Role;
use darkhole_core::*;
use darkhole_linalg as linalg;
use proptest::test_runner::{Config, RngSeed};

pub fn plugin<R: Role + ?Sized>(text: &str, setup: &Setup) -> Box<R> {
    settings::parse::<Choice<R>>(text).and_then(|choice| choice.build(setup)).unwrap()
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// |got − want| / |want|.
pub fn distance(got: &[f64], want: &[f64]) -> f64 {
    assert_eq!(got.len(), want.len());
    let squared: f64 = got.iter().zip(want).map(|(a, b)| (a - b).powi(2)).sum();
    (squared / linalg::dot(want, want)).sqrt()
}

pub struct Stand {
    pub setup: Setup,
    pub bench: ToyBench,
    pub jacobian: Arc<Jacobian>,
    pub gate: Gate,
    pub command: Command,
    pub contrast: f64,
}

impl Stand {
    pub fn new(layout: Layout, seed: u64) -> Self {
        let (gate, command) = (Gate::new(&layout, None).unwrap(), Command::flat(layout.actuators()));
        let setup = Toy::setup(layout, seed);
        let jacobian = Arc::new(setup.model.jacobian(&command));
        Self { bench: ToyBench::new(&setup), setup, jacobian, gate, command, contrast: 1e-5 }
    }

    pub fn layout(&self) -> &Layout {
        self.setup.model.layout()
    }

    pub fn context(&self) -> Context<'_> {
        let mut context = Context::new(&self.setup.model, &self.jacobian, &self.gate, &self.command, self.contrast);
        context.spare_iterations = 1;
        context
    }

    /// Heights that look random, up to `peak_nm`.
    pub fn shape(&self, number: usize, peak_nm: f64) -> Command {
        let height = |actuator: usize| ((actuator * actuator * (2 * number + 3) + number) as f64 * 0.618).sin();
        (0..self.command.len()).map(|actuator| peak_nm * height(actuator)).collect()
    }

    pub fn take(&mut self, purpose: Purpose, probe: &Command) -> Frame {
        let shot = Shot::new(0, purpose, Arc::new(&self.command + probe), 1.0);
        self.bench.set_mirrors(&shot.command).unwrap();
        let readout = self.bench.expose(&shot).unwrap();
        Frame::new(self.layout(), shot, readout).unwrap()
    }

    pub fn pairs(&mut self, probes: &[Command]) -> Vec<Frame> {
        let both = |(number, probe): (usize, &Command)| {
            [self.take(Purpose::Plus(number), probe), self.take(Purpose::Minus(number), &(probe * -1.0))]
        };
        probes.iter().enumerate().flat_map(both).collect()
    }

    /// The hidden field, known exactly.
    pub fn perfect_estimate(&self) -> Estimate {
        Estimate::new(self.bench.field(&self.command), vec![0.0; self.layout().samples()])
    }
}

/// A run's history, and the estimate and the truth at each row of it.
#[derive(Default)]
pub struct Trace {
    pub records: Vec<Record>,
    pub estimates: Vec<Option<Estimate>>,
    pub truths: Vec<Vec<Complex64>>,
    pub commands: Vec<Command>,
    pub frames: Vec<Frame>,
    pub warnings: Vec<String>,
}

impl Observer for Trace {
    fn frame(&mut self, _: usize, frame: &Frame) -> Result<()> {
        self.frames.push(frame.clone());
        Ok(())
    }

    fn iteration(&mut self, run: &Loop) -> Result<()> {
        self.records.push(run.record().clone());
        self.commands.push(run.command().clone());
        self.estimates.push(run.estimate().cloned());
        self.truths.push(run.true_field().unwrap().to_vec());
        Ok(())
    }

    fn warning(&mut self, message: &str) {
        self.warnings.push(message.to_owned());
    }
}

impl Trace {
    pub fn contrasts(&self) -> Vec<f64> {
        self.records.iter().map(|record| record.contrast_true.unwrap()).collect()
    }

    pub fn last_contrast(&self) -> f64 {
        *self.contrasts().last().unwrap()
    }

    pub fn last_estimate(&self) -> &Estimate {
        self.estimates.last().unwrap().as_ref().unwrap()
    }

    pub fn frames_to(&self, contrast: f64) -> Option<usize> {
        self.records.iter().find(|record| record.contrast_true.unwrap() <= contrast).map(|record| record.frames)
    }
}

/// A stage without monitoring. An empty name keeps the part of the stage before.
pub fn stage(setup: &Setup, [probes, estimator, controller]: [&str; 3], iterations: usize) -> Stage {
    let mut stage = Stage::default();
    stage.probes = (!probes.is_empty()).then(|| plugin(probes, setup));
    stage.estimator = (!estimator.is_empty()).then(|| plugin(estimator, setup));
    stage.controller = (!controller.is_empty()).then(|| plugin(controller, setup));
    stage.monitor_every = Some(0);
    stage.stop.iterations = Some(iterations);
    stage
}

pub fn run(setup: &Setup, backend: Box<dyn Backend>, stages: Vec<Stage>) -> Result<Trace> {
    run_from(&Command::flat(setup.model.layout().actuators()), setup, backend, stages)
}

pub fn run_from(start: &Command, setup: &Setup, backend: Box<dyn Backend>, stages: Vec<Stage>) -> Result<Trace> {
    let mut trace = Trace::default();
    let (mut rig, mut run) = darkhole_core::Rig::start(setup, backend, stages, start, Default::default())?;
    while rig.step(&mut run, &mut trace)?.is_none() {}
    rig.close()?;
    Ok(trace)
}

/// A Lyot coronagraph with two small mirrors, with more fields for its instrument and its camera.
pub fn small_lyot(seed: u64, instrument: &str, camera: &str) -> Setup {
    let text = format!(
        "Experiment(
            instrument: Instrument(
                wavelength_nm: 600.0,
                pupil: (diameter_mm: 10.0, samples: 64, aperture: Circle()),
                mirrors: [
                    (actuators: 16, pitch_um: 660.0),
                    (actuators: 16, pitch_um: 660.0, distance_to_pupil_mm: -1500.0),
                ],
                coronagraph: Vortex(charge: 4, stop: Circle(diameter: 0.85)),
                camera: (size: (35, 15), pixels_per_lambda_d: 3.0, {camera}),
                {instrument}
            ),
            dark_hole: Rectangle(x: (2.5, 5.0), y: (-1.5, 1.5), sides: Both),
        )"
    );
    Setup::new(darkhole::Recipe::from_text(&text, ".").and_then(|recipe| recipe.model()).unwrap(), seed)
}

/// One stage on the simulator with these settings.
pub fn simulate(setup: &Setup, simulator: &str, methods: [&str; 3], iterations: usize) -> Trace {
    run(setup, plugin(&format!("Simulator({simulator})"), setup), vec![stage(setup, methods, iterations)]).unwrap()
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
