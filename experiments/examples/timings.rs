//! Times the parts of a recipe's loop, for `cargo xtask bench`: `timings RECIPE`. Each line is a name and seconds.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use darkhole::Recipe;
use darkhole::core::registry::Role;
use darkhole::core::{
    Capabilities, Choice, Command, Context, Controller, Estimate, Estimator, Frame, Learned, Model, Result, Rig, Setup,
    Stage, settings,
};

fn main() -> Result<()> {
    let model = Recipe::load(std::env::args().nth(1).unwrap_or_default())?.model()?;
    // Every actuator of every mirror moves each time, so that nothing can be skipped.
    let command = |turn: usize| -> Command {
        (0..model.layout().actuators()).map(|actuator| 10.0 * ((actuator * actuator + turn) as f64).sin()).collect()
    };
    println!("field_s {}", median((0..101).map(command).map(|command| seconds(|| model.camera_field(&command, 0)))));
    println!("first_jacobian_s {}", seconds(|| model.jacobian(&command(0))));
    println!("later_jacobian_s {}", median((1..10).map(command).map(|command| seconds(|| model.jacobian(&command)))));
    println!("step_s {}", step_seconds(model)?);
    Ok(())
}

fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    std::hint::black_box(work());
    start.elapsed().as_secs_f64()
}

fn median(times: impl Iterator<Item = f64>) -> f64 {
    let mut times: Vec<f64> = times.collect();
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

/// The median time that `Kalman` and `StrokeMin` take together in an iteration. `prepare` is not passed on, so
/// `update` does all the work, and none of it shares the cores with the simulator.
fn step_seconds(model: Arc<dyn Model>) -> Result<f64> {
    fn build<R: Role + ?Sized>(text: &str, setup: &Setup) -> Result<Box<R>> {
        settings::parse::<Choice<R>>(text)?.build(setup)
    }
    let (flat, setup, spent_s) = (Command::flat(model.layout().actuators()), Setup::new(model, 1), Arc::default());
    let mut stage = Stage::default();
    stage.probes = Some(build("SincCos(pairs: 1)", &setup)?);
    stage.estimator =
        Some(Box::new(Timed::<dyn Estimator> { part: build("Kalman()", &setup)?, spent_s: Arc::clone(&spent_s) }));
    stage.controller =
        Some(Box::new(Timed::<dyn Controller> { part: build("StrokeMin()", &setup)?, spent_s: Arc::clone(&spent_s) }));
    stage.stop = settings::parse("(iterations: 43)")?;
    let (mut rig, mut run) = Rig::start(&setup, build("Simulator()", &setup)?, vec![stage], &flat, Learned::default())?;
    rig.step(&mut run, &mut ())?;
    let mut steps_s = Vec::new();
    while rig.step(&mut run, &mut ())?.is_none() {
        steps_s.push(std::mem::take(&mut *spent_s.lock().expect("no plugin has panicked")));
    }
    Ok(median(steps_s.into_iter()))
}

/// A plugin that adds the time it takes to a total.
struct Timed<P: ?Sized> {
    part: Box<P>,
    spent_s: Arc<Mutex<f64>>,
}

impl<P: ?Sized> Timed<P> {
    fn time<T>(&mut self, work: impl FnOnce(&mut P) -> T) -> T {
        let start = Instant::now();
        let result = work(&mut self.part);
        *self.spent_s.lock().expect("no plugin has panicked") += start.elapsed().as_secs_f64();
        result
    }
}

impl Estimator for Timed<dyn Estimator> {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        self.time(|part| part.update(context, frames))
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.time(|part| part.predict(context))
    }

    fn capabilities(&self) -> Capabilities {
        self.part.capabilities()
    }
}

impl Controller for Timed<dyn Controller> {
    fn step(&mut self, context: &Context<'_>, estimate: &Estimate) -> Result<Command> {
        self.time(|part| part.step(context, estimate))
    }
}
