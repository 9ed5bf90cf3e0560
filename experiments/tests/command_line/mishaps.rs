//! Benches that fail, at any moment and under any method: the result is right, or the run stops and names the cause.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use darkhole::core::settings::parse;
use darkhole::core::{Backend, Choice, Command, Complex64, Readout, Result, Setup, Shot, State};
use darkhole::{Recipe, Run, RunFolder, RunOptions, Status, Summary};
use proptest::prelude::*;
use proptest::sample::select;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::Workspace;
use crate::honesty::{CORONAGRAPHS, configuration};

const METHODS: [&str; 6] = [
    "monitor_every: 1",
    "monitor_every: 0",
    "probes: SincCos(), estimator: Kalman(), monitor_every: 0",
    "probes: SincCos(), estimator: Kalman(covariance: PerPixel), monitor_every: 2",
    "probes: SincCos(pairs: 2), estimator: Batch(), controller: Efc(), monitor_every: 0",
    "probes: SingleFrame(), estimator: IntensityEkf(), monitor_every: 0",
];
const FRAMES: usize = 50;
/// Each run's figures are held to this many standard deviations, which a thousand runs pass but once in a thousand.
const DEVIATIONS: f64 = 5.0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mishap {
    /// The source has this share of its flux.
    Dim(f64),
    /// It keeps this share from each frame to the next.
    Fading(f64),
    Missing,
    Frozen,
    Late,
    Stuck,
    /// Counts stop here.
    Clipped(f64),
    /// So many counts are added.
    Offset(f64),
    /// Noise of this rms is added.
    Noisy(f64),
}

const MISHAPS: [Mishap; 10] = [
    Mishap::Dim(0.0),
    Mishap::Dim(0.01),
    Mishap::Fading(0.8),
    Mishap::Missing,
    Mishap::Frozen,
    Mishap::Late,
    Mishap::Stuck,
    Mishap::Clipped(3995.0),
    Mishap::Offset(-3000.0),
    Mishap::Noisy(3000.0),
];

impl Mishap {
    fn faults(self) -> &'static [&'static str] {
        match self {
            Self::Dim(_) | Self::Fading(_) | Self::Missing => &["no_light"],
            Self::Frozen | Self::Late => &["stale_frames"],
            Self::Stuck => &["no_response"],
            Self::Clipped(_) => &["saturation"],
            Self::Offset(_) => &["dark_level"],
            Self::Noisy(_) => &["noise"],
        }
    }
}

/// The simulator, with a mishap in a span of its frames.
struct Failing {
    simulator: Box<dyn Backend>,
    mishap: Mishap,
    span: Range<usize>,
    frames: usize,
    last: Option<Readout>,
    /// The true contrast of each shape that the mirrors took, and the frames before it.
    log: Arc<Mutex<Vec<(usize, f64)>>>,
}

impl Backend for Failing {
    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        if self.mishap != Mishap::Stuck || !self.span.contains(&self.frames) {
            self.simulator.set_mirrors(command)?;
        }
        let contrasts = self.simulator.true_contrasts().unwrap();
        self.log.lock().unwrap().push((self.frames, contrasts.iter().sum::<f64>() / contrasts.len() as f64));
        Ok(())
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        let (number, mishap) = (self.frames, Some(self.mishap).filter(|_| self.span.contains(&self.frames)));
        self.frames += 1;
        let flux = match mishap {
            Some(Mishap::Dim(share)) => share,
            Some(Mishap::Fading(share)) => share.powi((self.frames - self.span.start) as i32),
            _ => 1.0,
        };
        let mut shot = shot.clone();
        shot.exposure_s *= flux;
        let (mut readout, mut random) =
            (self.simulator.expose(&shot)?, rand_chacha::ChaCha8Rng::seed_from_u64(number as u64));
        for counts in &mut readout.counts {
            match mishap {
                Some(Mishap::Missing) => *counts = f64::NAN,
                Some(Mishap::Clipped(level)) => *counts = counts.min(level),
                Some(Mishap::Offset(offset)) => *counts += offset,
                Some(Mishap::Noisy(rms)) => *counts += rms * random.sample::<f64, _>(StandardNormal),
                _ => {}
            }
        }
        Ok(match (mishap, &mut self.last) {
            (Some(Mishap::Frozen), Some(last)) => last.clone(),
            (Some(Mishap::Late), Some(last)) => std::mem::replace(last, readout),
            _ => self.last.insert(readout).clone(),
        })
    }

    fn true_field(&mut self) -> Option<Vec<Complex64>> {
        self.simulator.true_field()
    }

    fn save(&self) -> State {
        self.simulator.save()
    }

    fn restore(&mut self, state: &State) -> Result<()> {
        self.simulator.restore(state)
    }
}

#[derive(Clone, Debug)]
struct Case {
    seed: u64,
    coronagraph: &'static str,
    methods: &'static str,
    /// The simulator's settings.
    bench: &'static str,
}

prop_compose! {
    fn case(benches: &'static [&'static str])(
        seed in 0..100_000_u64, coronagraph in select(&CORONAGRAPHS[..]), methods in select(&METHODS[..]), bench in select(benches),
    ) -> Case {
        Case { seed, coronagraph, methods, bench }
    }
}

/// How a run ended, and the log of its bench.
struct Ending(Summary, Vec<(usize, f64)>);

impl Case {
    fn recipe(&self) -> Recipe {
        let Self { seed, coronagraph, methods, .. } = self;
        let text = format!(
            "Experiment(seed: {seed}, instrument: Instrument(wavelength_nm: 635, pupil: (diameter_mm: 3.5, samples: 32, \
             aperture: Circle()), mirrors: [(actuators: 12, pitch_um: 300)], coronagraph: {coronagraph}, camera: (size: (29, 29), \
             pixels_per_lambda_d: 2.4, peak_counts_per_s: 1e11, read_noise_counts: 3)), \
             dark_hole: Sector(radius: (2.2, 4.4), angle_deg: (-70, 70)), {methods}, stop: (frames: {FRAMES}))"
        );
        Recipe::from_text(&text, ".").unwrap()
    }

    fn options(&self, mishap: Mishap, span: Range<usize>, log: &Arc<Mutex<Vec<(usize, f64)>>>) -> RunOptions {
        let setup = Setup::new(self.recipe().model().unwrap(), self.seed);
        let choice = parse::<Choice<dyn Backend>>(&format!("Simulator(start_contrast: 2e-5, {})", self.bench));
        let (simulator, log) = (choice.and_then(|choice| choice.build(&setup)).unwrap(), Arc::clone(log));
        RunOptions::new().backend(Box::new(Failing { simulator, mishap, span, frames: 0, last: None, log }))
    }

    fn run_in(&self, workspace: &Workspace, mishap: Mishap, span: Range<usize>) -> Ending {
        let log = Arc::default();
        drop(
            Run::start(&self.recipe(), self.options(mishap, span, &log).out(workspace.path("run")))
                .and_then(Run::finish),
        );
        Ending(RunFolder::open(workspace.path("run")).unwrap().summary().clone(), log.lock().unwrap().clone())
    }

    fn run(&self, mishap: Mishap, span: Range<usize>) -> Ending {
        self.run_in(&Workspace::new(), mishap, span)
    }
}

impl Ending {
    fn left(&self) -> f64 {
        self.1.last().unwrap().1
    }

    /// Whether its headline is a measurement, and within this `factor` and its noise of the truth.
    fn is_true(&self, factor: f64) -> bool {
        self.0.light.is_some_and(|light| {
            let (left, noise) = (self.left(), DEVIATIONS * light.uncertainty);
            light.is_measured && (left / factor - noise..=left * factor + noise).contains(&light.all)
        })
    }
}

const SOUND: [&str; 1] = [""];
const FLAWED: [&str; 5] = [
    "",
    "flaws: Laboratory()",
    "flaws: Laboratory(), background_contrast: 1e-6",
    "drift_nm_per_root_s: 0.3",
    "mirror_gain_error: 0.15, actuator_gain_error: 0.3",
];

proptest! {
    #![proptest_config(configuration())]

    #[test]
    fn a_fault_that_lasts_is_named_or_does_no_harm(case in case(&SOUND), mishap in select(&MISHAPS[..]), first in 0..FRAMES - 10) {
        let ending = case.run(mishap, first..usize::MAX);
        let Ending(summary, log) = &ending;
        if summary.status == Status::Finished {
            let can_go_on = matches!(mishap, Mishap::Late | Mishap::Clipped(_) | Mishap::Offset(_) | Mishap::Noisy(_));
            prop_assert!(can_go_on && ending.is_true(2.0) && ending.left() < log[0].1 / 2.0, "{:e} {summary:?}", ending.left());
        } else {
            prop_assert!(mishap.faults().contains(&summary.fault.as_deref().unwrap_or_default()), "{summary:?}");
        }
        // A fault takes up to one iteration's frames to show. A stuck mirror keeps whatever it held.
        let before = log.iter().filter(|(frames, _)| (first.saturating_sub(6)..=first).contains(frames));
        prop_assert!(ending.left() <= 2.0 * before.map(|row| row.1).fold(0.0, f64::max), "{log:?}");
    }

    #[test]
    fn a_fault_that_passes_costs_only_its_frames(
        case in case(&SOUND), first in 1..20_usize, length in 1..4_usize,
        mishap in select(&[Mishap::Dim(0.0), Mishap::Missing, Mishap::Frozen][..]),
    ) {
        let [Ending(healthy, log), ending] = [0..0, first..first + length].map(|span| case.run(mishap, span));
        prop_assert!(ending.0.status == healthy.status && ending.is_true(1.0), "{:?}", ending.0);
        // Each lost frame may take the rest of its iteration with it.
        let earlier = log.iter().filter(|(frames, _)| *frames >= FRAMES / 2).map(|row| row.1).fold(0.0, f64::max);
        prop_assert!(ending.left() <= earlier, "{:e} after {log:?}", ending.left());
    }

    #[test]
    fn a_bench_that_is_only_flawed_raises_no_alarm(case in case(&FLAWED)) {
        let workspace = Workspace::new();
        let Ending(summary, _) = case.run_in(&workspace, Mishap::Missing, 0..0);
        // A method may well diverge on such a bench.
        prop_assert!(summary.fault.as_deref().is_none_or(|fault| fault == "model"), "{summary:?}");
        prop_assert!(summary.warnings.iter().all(|warning| !warning.contains("lost")), "{summary:?}");
        // The flawed source flickers by 3%, and a change of 10% or more is followed.
        let allowed = if case.bench.contains("Laboratory") { 0.2 } else { 0.0 };
        for row in RunFolder::open(workspace.path("run")).unwrap().history() {
            prop_assert!((row.flux.unwrap() - 1.0).abs() <= allowed, "{row:?}");
        }
    }
}

fn usual(seed: u64) -> Case {
    Case { seed, coronagraph: CORONAGRAPHS[0], methods: METHODS[0], bench: "" }
}

#[test]
fn a_source_that_changes_is_followed_and_contrasts_stay_true() {
    for (seed, mishap) in (1..).zip([Mishap::Dim(0.4), Mishap::Dim(2.5), Mishap::Fading(0.96)]) {
        let ending = usual(seed).run(mishap, 26..usize::MAX);
        assert!(ending.is_true(1.25), "{mishap:?} left {:e}: {:?}", ending.left(), ending.0);
    }
}

#[test]
fn a_run_that_a_fault_has_stopped_resumes_once_the_bench_is_mended() {
    for (mishap, first) in [(Mishap::Dim(0.0), 14), (Mishap::Dim(0.01), 0), (Mishap::Frozen, 9)] {
        let (workspace, case, log) = (Workspace::new(), usual(1), Arc::default());
        let stopped = case.run_in(&workspace, mishap, first..usize::MAX);
        assert!(stopped.0.status == Status::Failed && stopped.0.fault.is_some(), "{:?}", stopped.0);
        let resumed = Run::resume(workspace.path("run"), case.options(mishap, 0..0, &log)).unwrap().unwrap();
        let ending = Ending(resumed.finish().unwrap(), log.lock().unwrap().clone());
        assert!(
            ending.0.fault.is_none() && ending.is_true(1.0) && ending.left() < stopped.1[0].1 / 30.0,
            "{:?}",
            ending.0
        );
    }
}

#[test]
fn a_replay_passes_over_the_frames_that_were_lost() {
    let (workspace, case) = (Workspace::new(), usual(1));
    case.run_in(&workspace, Mishap::Dim(0.0), 7..10);
    let replay = case.recipe().with(&format!("backend=Replay(run: {:?})", workspace.path("run"))).unwrap();
    Run::start(&replay, RunOptions::new().out(workspace.path("replay"))).and_then(Run::finish).unwrap();
    let figures = |name: &str| {
        let history = RunFolder::open(workspace.path(name)).unwrap().history().to_vec();
        history.into_iter().map(|row| (row.frames, row.contrast_measured, row.contrast_estimated)).collect::<Vec<_>>()
    };
    assert_eq!(figures("replay"), figures("run"));
}

#[test]
fn a_probe_on_a_stuck_actuator_is_no_fault() {
    for (seed, coronagraph, methods) in [(41947, 1, 2), (1176, 0, 4), (1354, 0, 4)] {
        let (coronagraph, methods) = (CORONAGRAPHS[coronagraph], METHODS[methods]);
        let ending = Case { seed, coronagraph, methods, bench: FLAWED[1] }.run(Mishap::Missing, 0..0);
        assert!(ending.0.fault.is_none() && ending.left() < ending.1[0].1 / 20.0, "{:?}", ending.0);
    }
}

#[test]
fn a_source_that_fades_unseen_under_single_frames_is_still_found() {
    let case = Case { seed: 65926, coronagraph: CORONAGRAPHS[0], methods: METHODS[5], bench: "" };
    assert_eq!(case.run(Mishap::Fading(0.8), 11..usize::MAX).0.fault.as_deref(), Some("no_light"));
}

#[test]
fn a_camera_that_turns_late_at_the_noise_floor_gives_no_false_contrast() {
    let case = Case {
        seed: 66492,
        coronagraph: "Vortex(charge: 4, stop: Circle(diameter: 0.85))",
        methods: METHODS[1],
        bench: "",
    };
    let ending = case.run(Mishap::Late, 24..usize::MAX);
    assert!(ending.0.fault.as_deref() == Some("stale_frames") || ending.is_true(2.0), "{:?}", ending.0);
}

#[test]
fn a_source_that_fails_after_bold_steps_is_not_taken_for_stuck_mirrors() {
    let coronagraph = "Lyot(spot_radius: 1.8, stop: Circle(diameter: 0.75))";
    let ending = Case { coronagraph, methods: METHODS[1], ..usual(91961) }.run(Mishap::Dim(0.01), 15..usize::MAX);
    assert_eq!(ending.0.fault.as_deref(), Some("no_light"));
}
