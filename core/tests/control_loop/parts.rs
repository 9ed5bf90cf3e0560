//! Plugins that are short enough to trust, and plugins made of closures.

use darkhole_core::*;
use darkhole_linalg::{self as linalg, Cholesky};

/// The command whose field is nearest `field`.
pub fn command_for(context: &Context, field: &[Complex64]) -> Command {
    let reduced = context.jacobian.low_rank().unwrap().coefficients();
    let mut gram = linalg::gram(reduced);
    let damping = 0.02 * linalg::trace(gram.as_ref()) / gram.nrows() as f64;
    (0..gram.nrows()).for_each(|row| gram[(row, row)] += damping);
    let weights = Cholesky::new(gram.as_ref()).unwrap().solve(&context.jacobian.basis().unwrap().reduce(field));
    linalg::apply(reduced.transpose(), &weights).into()
}

/// A probe of this contrast whose field is even over the hole.
pub fn even_probe(context: &Context, phase: f64, contrast: f64) -> Command {
    let shape = command_for(context, &vec![Complex64::cis(phase); context.layout.samples()]);
    &shape * (contrast / context.layout.contrast(&context.jacobian.apply(&shape))).sqrt()
}

/// So many pairs, each a quarter turn on from the last. It remembers how many it has made.
pub struct Turning {
    pub pairs: usize,
    pub made: usize,
}

impl ProbeStrategy for Turning {
    fn plan(&mut self, context: &Context) -> Result<Vec<Probe>> {
        let contrast = (1e-5 * context.contrast).sqrt();
        self.made += self.pairs;
        let probe = |number: usize| Probe::Pair(even_probe(context, 1.6 * number as f64, contrast));
        Ok((self.made - self.pairs..self.made).map(probe).collect())
    }

    fn save(&self) -> State {
        State::new().with_value("made", &self.made)
    }

    fn restore(&mut self, _: &Context, state: &State) -> Result<()> {
        self.made = state.value("made")?;
        Ok(())
    }
}

/// Corrects the loop's prediction along each probe.
pub fn nudge(context: &Context, frames: &[Frame]) -> Result<Estimate> {
    let mut field =
        context.prediction.map_or(vec![Complex64::ZERO; context.layout.samples()], |last| last.field.clone());
    for pair in Pair::among(frames) {
        let band = &mut field[context.layout.band_range(pair.band())];
        for (field, Measurement { probe, measured, variance, .. }) in
            band.iter_mut().zip(pair.measurements(context.jacobian, context.command))
        {
            let change =
                (measured - 4.0 * (field.conj() * probe).re) * probe / (4.0 * probe.norm_sqr() + variance.sqrt());
            *field += if change.is_finite() { change } else { Complex64::ZERO };
        }
    }
    let variance = field.iter().map(|field| 0.1 * field.norm_sqr()).collect();
    Ok(Estimate::new(field, variance))
}

struct Closure<F>(F);

impl<F: FnMut(&Context) -> Result<Vec<Probe>> + Send> ProbeStrategy for Closure<F> {
    fn plan(&mut self, context: &Context) -> Result<Vec<Probe>> {
        self.0(context)
    }
}

impl<F: FnMut(&Context, &[Frame]) -> Result<Estimate> + Send> Estimator for Closure<F> {
    fn update(&mut self, context: &Context, frames: &[Frame]) -> Result<Estimate> {
        self.0(context, frames)
    }
}

impl<F: FnMut(&Context, &Estimate) -> Result<Command> + Send> Controller for Closure<F> {
    fn step(&mut self, context: &Context, estimate: &Estimate) -> Result<Command> {
        self.0(context, estimate)
    }

    /// So the loop takes its bad steps as they are.
    fn is_bold(&self) -> bool {
        true
    }
}

pub fn probes(plan: impl FnMut(&Context) -> Result<Vec<Probe>> + Send + 'static) -> Option<Box<dyn ProbeStrategy>> {
    Some(Box::new(Closure(plan)))
}

pub fn estimator(
    update: impl FnMut(&Context, &[Frame]) -> Result<Estimate> + Send + 'static,
) -> Option<Box<dyn Estimator>> {
    Some(Box::new(Closure(update)))
}

pub fn controller(
    step: impl FnMut(&Context, &Estimate) -> Result<Command> + Send + 'static,
) -> Option<Box<dyn Controller>> {
    Some(Box::new(Closure(step)))
}

/// A controller that takes, in each iteration, this multiple of the step that cancels the field.
pub fn with_gain(gain: impl Fn(usize) -> f64 + Send + 'static) -> Option<Box<dyn Controller>> {
    controller(move |context, estimate| Ok(&command_for(context, &estimate.field) * -gain(context.iteration)))
}

/// A stage that changes only the `stop`.
pub fn until(stop: &str) -> Stage {
    let mut stage = Stage::default();
    stage.stop = settings::parse(stop).unwrap();
    stage
}

/// A first stage that digs, with two pairs.
pub fn digging(stop: &str) -> Stage {
    let mut stage = until(stop);
    stage.probes = Some(Box::new(Turning { pairs: 2, made: 0 }));
    stage.estimator = estimator(nudge);
    stage.controller = with_gain(|_| 0.7);
    stage.safety = Some(settings::parse("(retry_wait_s: 0)").unwrap());
    stage
}

/// A seeded configuration for `proptest!`.
pub fn cases(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}

/// The same, with an unprobed frame after every so many iterations.
pub fn monitored(every: usize, iterations: usize) -> Stage {
    let mut stage = digging(&format!("(iterations: {iterations})"));
    stage.monitor_every = Some(every);
    stage
}
