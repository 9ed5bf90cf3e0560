//! The default: a fit of the instrument leads, and the filter goes on with its model.

use darkhole_core::*;

use crate::stand::{Trace, median, plugin, run, simulate, stage};

pub const FITTED: [&str; 3] = ["Optimal()", "Iekf(learn: [Instrument, MirrorGains, Registration])", "StrokeMin()"];
const UNFITTED: [&str; 3] = ["Optimal()", "Iekf(learn: [MirrorGains, Registration])", "StrokeMin()"];
const FLAWED: &str = "flaws: Laboratory()";

pub fn vortex(more: &str) -> String {
    format!(
        "Instrument(wavelength_nm: 635, pupil: (diameter_mm: 3.5, samples: 40, aperture: Circle()), {more}
            mirrors: [(actuators: 12, pitch_um: 300)], coronagraph: Vortex(charge: 4, stop: Circle(diameter: 0.85)),
            camera: (size: (27, 27), pixels_per_lambda_d: 2.2, peak_counts_per_s: 1e12))"
    )
}

pub fn setup(seed: u64) -> Setup {
    let text =
        format!("Experiment(instrument: {}, dark_hole: Sector(radius: (2.2, 4.6), angle_deg: (-70, 70)))", vortex(""));
    Setup::new(darkhole::Recipe::from_text(&text, ".").and_then(|recipe| recipe.model()).unwrap(), seed)
}

fn with_frames(setup: &Setup, simulator: &str, methods: [&str; 3], frames: usize) -> Trace {
    let mut stage = stage(setup, methods, 100);
    stage.stop.frames = Some(frames);
    run(setup, plugin(&format!("Simulator({simulator})"), setup), vec![stage]).unwrap()
}

/// The model that the fit left to the filter.
fn last_fit(trace: &Trace) -> &FittedModel {
    trace.estimates.iter().flatten().filter_map(|estimate| estimate.fitted.as_ref()).next_back().unwrap()
}

#[test]
fn it_needs_fewer_frames_and_ends_as_dark_even_with_flaws_that_it_has_no_parameter_for() {
    let unknown = format!("instrument: {}", vortex("star: (modes: [(noll: 4, jitter_nm: 0.3)]),"));
    for simulator in ["", FLAWED, &unknown] {
        let ratios = (1..=3).map(|seed| {
            let [fitted, unfitted] =
                [FITTED, UNFITTED].map(|methods| with_frames(&setup(seed), simulator, methods, 30));
            let frames = [&fitted, &unfitted].map(|trace| trace.frames_to(3e-8).unwrap_or(30) as f64);
            (frames[0] / frames[1], fitted.last_contrast() / unfitted.last_contrast())
        });
        let (frames, ends): (Vec<f64>, Vec<f64>) = ratios.unzip();
        assert!(median(frames.clone()) < 0.7 && median(ends.clone()) <= 1.0, "{simulator}: {frames:?} {ends:?}");
    }
}

#[test]
fn it_finds_a_filters_width_that_it_was_not_told_of_and_no_spread_where_there_is_none() {
    let width = |simulator: &str| {
        let model = last_fit(&simulate(&setup(1), simulator, FITTED, 4)).model.clone();
        // A spread's parameter is its square.
        model.mixture().map(|_| model.fittable().unwrap().parameters().get("bandwidth").unwrap()[0].sqrt())
    };
    assert_eq!(width(""), None);
    let found = width(&format!("instrument: {}", vortex("bandwidth: 0.05,"))).unwrap();
    assert!((found / 0.05 - 1.0).abs() < 0.1, "{found}");
}

#[test]
fn the_filter_takes_over_with_a_covariance_and_the_frames_are_let_go() {
    let trace = with_frames(&setup(2), "drift_nm_per_root_s: 0.1", FITTED, 40);
    assert!(last_fit(&trace).is_final && last_fit(&trace).frames <= 20);
    assert!(trace.last_estimate().fitted.is_none() && trace.last_estimate().covariance.is_some());
}

#[test]
fn a_short_run_spends_no_frame_on_a_look_before_its_end() {
    let setup = setup(1);
    let mut stage = stage(&setup, FITTED, 100);
    (stage.stop.frames, stage.monitor_every) = (Some(10), Some(0));
    let records = run(&setup, plugin("Simulator()", &setup), vec![stage]).unwrap().records;
    let looks: Vec<bool> = records.iter().map(|record| record.contrast_measured.is_some()).collect();
    assert_eq!(looks, [true, false, false, false, false, true]);
}

#[test]
fn a_hole_of_a_few_speckles_is_not_taken_for_a_halo() {
    let text = "Experiment(instrument: Instrument(wavelength_nm: 635, mirrors: [(actuators: 16, pitch_um: 630)],
        pupil: (diameter_mm: 10, samples: 64, mask: Ripple(openings: 2, beta: 8)),
        camera: (size: (41, 15), pixels_per_lambda_d: 3, peak_counts_per_s: 1e12)),
        dark_hole: Rectangle(x: (4, 6), y: (-1, 1), sides: One))";
    let model = darkhole::Recipe::from_text(text, ".").and_then(|recipe| recipe.model()).unwrap();
    // These seeds have no pixel below a fifth of the mean.
    for seed in [12, 16, 21, 55] {
        let trace = simulate(&Setup::new(model.clone(), seed), FLAWED, FITTED, 1);
        assert!(trace.last_estimate().fitted.is_some(), "{seed}");
    }
}

#[test]
fn a_planet_is_not_dug_out_and_does_not_mislead_it() {
    let planet = "planets: [(position: (3.4, 0.5), contrast: 1e-6)]";
    let ratio = |seed| {
        let [with, without] = [planet, ""].map(|simulator| with_frames(&setup(seed), simulator, FITTED, 30));
        with.last_contrast() / without.last_contrast()
    };
    // The planet's mean over the hole is a thousand times the star's, and its photons add noise.
    assert!(median((1..=3).map(ratio).collect()) < 3.0);
}

#[test]
fn a_controller_that_needs_a_covariance_always_gets_one() {
    struct Needy(Box<dyn Controller>);
    impl Controller for Needy {
        fn step(&mut self, context: &Context<'_>, estimate: &Estimate) -> Result<Command> {
            assert!(estimate.covariance.is_some());
            self.0.step(context, estimate)
        }

        fn capabilities(&self) -> Capabilities {
            Capabilities::new().needing([Capability::COVARIANCE])
        }
    }
    let setup = setup(1);
    let (first, mut second) = (stage(&setup, FITTED, 1), stage(&setup, [""; 3], 1));
    second.controller = Some(Box::new(Needy(plugin("StrokeMin()", &setup))));
    assert!(run(&setup, plugin("Simulator()", &setup), vec![first, second]).unwrap().records.len() >= 3);
}

const SEEDS: u64 = 12;
const ITERATIONS: usize = 9;
/// The pixels of a run share their errors, so only the runs count: χ² / 12 passes this once in a thousand.
const BOUND: f64 = 2.74;

/// χ² / n in each iteration. A fitted model may turn the phase of a pixel's field and of its probes alike, which no frame
/// shows. So this takes the error of the amplitude alone, which has half of the variance.
fn mean_normalised_errors(simulator: &str) -> [f64; ITERATIONS] {
    let mut means = [0.0; ITERATIONS];
    for seed in 1..=SEEDS {
        let trace = simulate(&setup(seed), simulator, FITTED, ITERATIONS);
        // The estimate is in the frames' contrast, whose star may not be as bright as the recipe says.
        let flux = trace.records[0].contrast_measured.unwrap() / trace.records[0].contrast_true.unwrap();
        for (row, mean) in (1..).zip(&mut means) {
            let estimate = trace.estimates[row].as_ref().unwrap();
            let error = |(found, real): (&Complex64, &Complex64)| (found.norm() - flux.sqrt() * real.norm()).powi(2);
            let errors: f64 = estimate.field.iter().zip(&trace.truths[row]).map(error).sum();
            *mean += 2.0 * errors / estimate.variance.iter().sum::<f64>() / SEEDS as f64;
        }
    }
    means
}

#[test]
fn it_is_not_overconfident_on_a_sound_bench() {
    let means = mean_normalised_errors("");
    assert!(means.iter().all(|&mean| mean < BOUND), "{means:?}");
}

#[test]
fn it_is_not_overconfident_on_a_flawed_bench_down_to_its_floor() {
    let means = mean_normalised_errors(FLAWED);
    assert!(means.iter().all(|&mean| mean < BOUND), "{means:?}");
}

#[test]
fn what_a_fit_prepares_during_an_exposure_never_changes_its_result() {
    let setup = setup(1);
    let (model, mut bench) = (setup.model.fittable().unwrap(), plugin::<dyn Backend>("Simulator()", &setup));
    let mut take = |number: usize| {
        let command = &Command::chirp(144, 1.0 + number as f64) * (4.0 / (1 + number / 4) as f64);
        let shot = Shot::new(0, Purpose::Single, command.into(), 0.1);
        bench.set_mirrors(&shot.command).unwrap();
        (shot.clone(), bench.expose(&shot).unwrap())
    };
    let (frames, mut memory) = (Vec::from_iter((0..5).map(&mut take)), State::new());
    model.fit(&frames[..4], &mut memory, None).unwrap();
    let after = |foreseen: Option<&Shot>| {
        let prepared =
            foreseen.map(|shot| model.prepare_fit(&frames[..4], std::slice::from_ref(shot), &memory).unwrap());
        model.fit(&frames, &mut memory.clone(), prepared).unwrap().parameters
    };
    assert!(after(Some(&frames[4].0)) == after(None) && after(Some(&frames[3].0)) == after(None));
}
