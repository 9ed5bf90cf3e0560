//! The checker passes sound plugins, and names the clause that each broken one breaks.

use std::sync::atomic::{AtomicUsize, Ordering};

use darkhole_core::contract::{Toy, ToyBench, check_backend, check_controller, check_estimator, check_probes};
use darkhole_core::*;

use crate::parts::{command_for, even_probe, nudge};

choices! {
    /// What is wrong.
    #[derive(Copy, PartialEq)]
    enum Flaw {
        Nothing, WrongSign, OneBand, KeepsNan, NeedsFrames, NegativeVariance, Unseeded, NeedsPrepare, CountsPredictions,
        Unsaved, NeverForgets, TrustsState, TooFaint, OnePhase, IgnoresExposure, WrongSize, Frozen,
    }
}

settings! {
    /// A plugin with a flaw of choice.
    struct Flawed {
        flaw: Flaw = Flaw::Nothing,
    }
}

struct Sound {
    flaw: Flaw,
    calls: usize,
    toy: ToyBench,
}

register!(Estimator: Sound);
register!(Controller: Sound);
register!(ProbeStrategy: Sound);
register!(Backend: Sound);

impl Plugin for Sound {
    type Settings = Flawed;

    fn build(settings: &Flawed, setup: &Setup) -> Result<Self> {
        static BUILT: AtomicUsize = AtomicUsize::new(0);
        let calls = if settings.flaw == Flaw::Unseeded { BUILT.fetch_add(1, Ordering::Relaxed) } else { 0 };
        Ok(Self { flaw: settings.flaw, calls, toy: ToyBench::new(setup) })
    }
}

impl Sound {
    /// A factor near 1 that depends on all that it remembers.
    fn factor(&mut self) -> f64 {
        self.calls += 1;
        (1.0 + 1e-6 * self.calls as f64) * if self.flaw == Flaw::WrongSign { -0.3 } else { 1.0 }
    }

    fn saved(&self) -> State {
        let is_silent = self.flaw == Flaw::Unsaved || self.calls == 0;
        if is_silent { State::new() } else { State::new().with_value("calls", &self.calls) }
    }

    fn take_back(&mut self, state: &State) -> Result<()> {
        self.calls = match (self.flaw, state.get("calls")) {
            (Flaw::NeverForgets, None) => self.calls,
            (_, None) => 0,
            (Flaw::TrustsState, Some(calls)) => calls[0] as usize % 100,
            _ => state.value("calls")?,
        };
        Ok(())
    }
}

macro_rules! with_state {
    () => {
        fn save(&self) -> State {
            self.saved()
        }
        fn restore(&mut self, _: &Context, state: &State) -> Result<()> {
            self.take_back(state)
        }
    };
}

impl Estimator for Sound {
    fn update(&mut self, context: &Context, frames: &[Frame]) -> Result<Estimate> {
        let (mut estimate, factor) = (nudge(context, frames)?, self.factor());
        estimate.field.iter_mut().for_each(|field| *field *= factor);
        match self.flaw {
            Flaw::OneBand => estimate.field[context.layout.hole.len()..].fill(Complex64::ZERO),
            Flaw::KeepsNan => estimate.field[0] += 0.0 * frames.iter().flat_map(|frame| &frame.contrast).sum::<f64>(),
            Flaw::NeedsFrames => estimate.variance[0] = frames[0].variance[0],
            Flaw::NegativeVariance => estimate.variance[0] = -1e-30,
            _ => {}
        }
        Ok(estimate)
    }

    fn prepare(&mut self, _: &Context, _: &[Shot]) -> Result<()> {
        self.calls += usize::from(self.flaw == Flaw::NeedsPrepare);
        Ok(())
    }

    fn predict(&mut self, _: &Context) -> Result<Option<Estimate>> {
        self.calls += usize::from(self.flaw == Flaw::CountsPredictions);
        Ok(None)
    }

    with_state!();
}

impl Controller for Sound {
    fn step(&mut self, context: &Context, estimate: &Estimate) -> Result<Command> {
        Ok(&command_for(context, &estimate.field) * (-0.7 * self.factor()))
    }

    with_state!();
}

impl ProbeStrategy for Sound {
    fn plan(&mut self, context: &Context) -> Result<Vec<Probe>> {
        let contrast = if self.flaw == Flaw::TooFaint { 1e-20 } else { 1e-6 * self.factor() };
        let phase = if self.flaw == Flaw::OnePhase { 0.0 } else { 1.6 * context.iteration as f64 };
        Ok(vec![Probe::Pair(even_probe(context, phase, contrast))])
    }

    with_state!();
}

impl Backend for Sound {
    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        if self.flaw == Flaw::Frozen { Ok(()) } else { self.toy.set_mirrors(command) }
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        let mut shot = shot.clone();
        shot.exposure_s =
            if self.flaw == Flaw::IgnoresExposure { 1.0 } else { shot.exposure_s + 1e-6 * self.calls as f64 };
        let mut readout = self.toy.expose(&shot)?;
        readout.counts.extend((self.flaw == Flaw::WrongSize).then_some(0.0));
        Ok(readout)
    }

    fn true_field(&mut self) -> Option<Vec<Complex64>> {
        self.toy.true_field()
    }

    fn save(&self) -> State {
        self.toy.save()
    }

    fn restore(&mut self, state: &State) -> Result<()> {
        if self.flaw == Flaw::Unsaved { Ok(()) } else { self.toy.restore(state) }
    }
}

#[track_caller]
fn judges(check: impl Fn(&str) -> Result<()>, flaws: &[(&str, &str)]) {
    check("Sound()").unwrap();
    for (flaw, clause) in flaws {
        let message = check(&format!("Sound(flaw: {flaw})")).expect_err(flaw).to_string();
        assert!(message.contains(&format!("breaks the clause \"{clause}\"")), "{message}");
    }
}

#[test]
fn estimators() {
    judges(
        check_estimator,
        &[
            ("WrongSign", "convergence"),
            ("NegativeVariance", "convergence"),
            ("OneBand", "several bands"),
            ("KeepsNan", "missing pixels"),
            ("NeedsFrames", "finite output"),
            ("Unseeded", "determinism"),
            ("NeedsPrepare", "determinism"),
            ("CountsPredictions", "determinism"),
            ("Unsaved", "saving and restoring"),
            ("NeverForgets", "saving and restoring"),
            ("TrustsState", "damaged state"),
        ],
    );
}

#[test]
fn controllers() {
    judges(check_controller, &[("WrongSign", "convergence"), ("Unsaved", "saving and restoring")]);
}

#[test]
fn probe_strategies() {
    judges(check_probes, &[("TooFaint", "convergence"), ("OnePhase", "convergence"), ("Unseeded", "determinism")]);
}

#[test]
fn backends() {
    let setup = Toy::setup(Toy::layout(2), 1);
    judges(
        |plugin| check_backend(plugin, &setup),
        &[
            ("WrongSize", "frames"),
            ("IgnoresExposure", "frames"),
            ("Frozen", "convergence"),
            ("Unseeded", "determinism"),
            ("Unsaved", "saving and restoring"),
        ],
    );
}
