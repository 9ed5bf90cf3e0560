//! Whatever the instrument, the start, the methods and the stages: a run ends near its best, and its claims are true.

use darkhole::core::array::{self, Image};
use darkhole::core::{Fault, Record};
use darkhole::{Recipe, Run, RunFolder, RunOptions};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use crate::Workspace;

pub const CORONAGRAPHS: [&str; 3] = [
    "Vortex(charge: 4, stop: Circle(diameter: 0.85))",
    "Vortex(charge: 6, stop: Circle(diameter: 0.95))",
    "Lyot(spot_radius: 1.8, stop: Circle(diameter: 0.75))",
];
const METHODS: [&str; 8] = [
    "probes: Optimal(), estimator: Iekf(learn: [MirrorGains, Registration]), controller: StrokeMin()",
    "probes: SincCos(), estimator: Kalman(), controller: Efc()",
    "probes: SincCos(), estimator: Kalman(covariance: PerPixel), controller: StrokeMin()",
    "probes: SincCos(pairs: 3), estimator: Batch(), controller: Efc()",
    "probes: SingleFrame(), estimator: IntensityEkf(), controller: StrokeMin()",
    "probes: SincCos(), estimator: Iekf(learn: [Gains]), controller: StrokeMin()",
    // Two that take bad steps.
    "probes: SincCos(), estimator: Kalman(), controller: Efc(log_regularisation: Fixed(-8))",
    "probes: SincCos(pairs: 2), estimator: Batch(), controller: Efc(log_regularisation: Fixed(-6))",
];

#[derive(Clone, Copy, Debug)]
enum Start {
    Flat,
    Dug,
    /// With this rms in nm.
    Rough(f64),
}

#[derive(Debug)]
struct Case {
    seed: u64,
    instrument: String,
    background: f64,
    start: Start,
    /// Each stage's fields.
    stages: Vec<String>,
    goal: f64,
}

fn instrument_of(actuators: usize, coronagraph: &str, bands: &str, peak: f64, saturation: &str) -> String {
    format!(
        "Instrument(wavelength_nm: 635, bands_nm: {bands}, pupil: (diameter_mm: {}, samples: 32, aperture: Circle()), \
         mirrors: [(actuators: {actuators}, pitch_um: 300)], coronagraph: {coronagraph}, camera: (size: (21, 21), \
         pixels_per_lambda_d: 2.2, peak_counts_per_s: {peak:e}, saturation_counts: {saturation}))",
        0.29 * actuators as f64,
    )
}

prop_compose! {
    fn instrument()(
        actuators in 9..=12_usize, coronagraph in select(&CORONAGRAPHS[..]), bands in select(&["[635]", "[620, 650]"][..]),
        log_peak in 8.0..12.0, saturation in select(&["None", "None", "60000"][..]),
    ) -> String {
        instrument_of(actuators, coronagraph, bands, 10_f64.powf(log_peak), saturation)
    }
}

prop_compose! {
    fn case()(
        seed in 0..1000_u64, instrument in instrument(), background in select(&[0.0, 0.0, 3e-7][..]),
        start in prop_oneof![Just(Start::Flat), Just(Start::Dug), (1.0..8.0).prop_map(Start::Rough)],
        stages in prop::collection::vec((select(&METHODS[..]), 0..=2_usize, any::<bool>(), 1..10_usize), 1..=3),
        log_goal in -11.0..-6.0,
    ) -> Case {
        let goal = 10_f64.powf(log_goal);
        let stage = |(methods, every, is_by_frames, length): (&str, usize, bool, usize)| {
            let stop = if is_by_frames { format!("frames: {}", 4 * length) } else { format!("iterations: {length}") };
            format!("{methods}, monitor_every: {every}, stop: ({stop}, contrast: {goal:e})")
        };
        Case { seed, instrument, background, start, stages: stages.into_iter().map(stage).collect(), goal }
    }
}

impl Case {
    fn run(&self, workspace: &Workspace, name: &str, rest: &str) -> RunFolder {
        let Self { seed, instrument, background, .. } = self;
        let text = format!(
            "Experiment(seed: {seed}, instrument: {instrument}, dark_hole: Sector(radius: (2.2, 4), angle_deg: (-70, 70)), \
             backend: Simulator(start_contrast: 2e-5, background_contrast: {background:e}), {rest})"
        );
        let recipe = Recipe::from_text(&text, workspace.path("")).unwrap();
        if let Err(error) = Run::start(&recipe, RunOptions::new().out(workspace.path(name))).and_then(Run::finish) {
            assert!(matches!(Fault::of(&error), Some(Fault::Model | Fault::Saturation)), "{error}");
        }
        RunFolder::open(workspace.path(name)).unwrap()
    }

    fn start(&self, workspace: &Workspace) -> &str {
        match self.start {
            Start::Flat => "None",
            Start::Dug => {
                self.run(workspace, "dug", "exposure: Automatic(), stop: (iterations: 5)");
                "\"dug\""
            }
            Start::Rough(rms_nm) => {
                let side = self.run(workspace, "flat", "stop: (frames: 1)").layout().mirrors[0].width;
                let height = |actuator: usize| rms_nm * 2_f64.sqrt() * ((actuator * actuator) as f64).sin();
                let heights: Vec<f64> = (0..side * side).map(height).collect();
                array::write_fits(workspace.path("rough.fits"), &[Image::new(&[1, side, side], &heights)]).unwrap();
                "\"rough.fits\""
            }
        }
    }
}

pub fn configuration() -> Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(40, |cases| cases.parse().unwrap());
    Config { cases, rng_seed: RngSeed::Fixed(1), max_shrink_iters: 0, failure_persistence: None, ..Config::default() }
}

fn ends_near_its_best_and_claims_only_what_is_true(case: &Case) -> Result<(), TestCaseError> {
    let (workspace, later) = (Workspace::new(), case.stages[1..].iter().map(|stage| format!("({stage}), ")));
    let rest = format!("start: {}, {}, then: [{}]", case.start(&workspace), case.stages[0], later.collect::<String>());
    let folder = case.run(&workspace, "run", &rest);
    let (history, summary) = (folder.history(), folder.summary());
    let truth = |record: &Record| record.contrast_true.unwrap() + case.background;
    let (last, all) = (truth(history.last().unwrap()), history.iter().map(truth).collect::<Vec<_>>());
    let story = format!("{:?}\n{summary:?}", all.iter().map(|contrast| format!("{contrast:.1e}")).collect::<Vec<_>>());

    if summary.fault.as_deref() == Some("saturation") {
        prop_assert!(history.iter().any(|record| record.is_saturated), "{story}");
        return Ok(());
    }
    let best = all.iter().copied().fold(f64::INFINITY, f64::min);
    // Frames cannot rank two shapes that differ by less than three standard deviations of their difference.
    let noise = history.iter().filter_map(|record| record.measured_uncertainty).fold(f64::INFINITY, f64::min);
    let good = (2.0 * best).max(if noise.is_finite() { best + 3.0 * 2_f64.sqrt() * noise } else { 0.0 });
    prop_assert!(last <= good && summary.light.is_some_and(|light| light.is_measured), "{story}");
    prop_assert!(summary.reason.as_deref() != Some("contrast") || last <= 1.1 * case.goal, "{story}");
    for record in history {
        let Some((measured, noise)) = record.contrast_measured.zip(record.measured_uncertainty) else { continue };
        let excess = measured - truth(record);
        prop_assert!(excess < 5.0 * noise && (record.is_saturated || excess > -5.0 * noise), "{record:?}");
    }
    if let Some(light) = summary.light {
        prop_assert!((light.all - last).abs() < 5.0 * light.uncertainty, "{story}");
    }
    Ok(())
}

proptest! {
    #![proptest_config(configuration())]

    #[test]
    fn a_run_ends_near_its_best_and_claims_only_what_is_true(case in case()) {
        ends_near_its_best_and_claims_only_what_is_true(&case)?;
    }
}

/// In turn: an estimate far brighter than the frames allow; a last step that is predicted to be bad from saturated
/// frames; and a bad shape whose frames are all saturated.
#[test]
fn a_wild_step_is_taken_back_though_the_camera_saturates() {
    let wild = |rest: &str| format!("{}, {rest}", METHODS[6]);
    let single = format!("{}, monitor_every: 2, stop: (iterations: 5)", METHODS[4]);
    let short = vec![wild("monitor_every: 2, stop: (frames: 8)")];
    for (seed, instrument, start, stages) in [
        (
            59,
            instrument_of(12, CORONAGRAPHS[2], "[635]", 2.1388e9, "60000"),
            Start::Flat,
            vec![single, wild("monitor_every: 0, stop: (iterations: 1)")],
        ),
        (849, instrument_of(10, CORONAGRAPHS[1], "[635]", 3.5381e9, "60000"), Start::Rough(1.047), short.clone()),
        (467, instrument_of(12, CORONAGRAPHS[2], "[620, 650]", 2.6895e10, "60000"), Start::Rough(2.185), short),
    ] {
        let case = Case { seed, instrument, background: 0.0, start, stages, goal: 0.0 };
        ends_near_its_best_and_claims_only_what_is_true(&case).unwrap();
    }
}
