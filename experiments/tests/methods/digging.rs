//! Whole runs on the simulator.

use darkhole::{Recipe, Run, RunFolder, RunOptions};

use crate::stand::{median, plugin, run, simulate, small_lyot, stage};

const BRIGHT: &str = "peak_counts_per_s: 1e12";

#[test]
fn the_readmes_recipe_digs_the_papers_hole_in_the_papers_frames() {
    let (folder, recipe) =
        (tempfile::tempdir().unwrap(), concat!(env!("CARGO_MANIFEST_DIR"), "/recipes/kalman-1-pair.ron"));
    let out = folder.path().join("run");
    Run::start(&Recipe::load(recipe).unwrap(), RunOptions::new().out(&out)).unwrap().finish().unwrap();
    let history = RunFolder::open(&out).unwrap().history().to_vec();
    let (first, last) = (&history[0], &history[43]);
    assert!(first.contrast_true.unwrap() >= 5e-5 && last.contrast_true.unwrap() <= 5e-9, "{last:?}");
    assert_eq!(last.probe_frames, 86);
    // The laboratory took all 43 iterations. The simulator takes three to five, as `docs/paper.md` has it.
    assert!(history[5].contrast_true.unwrap() <= 2.5e-7, "{:?}", history[5]);
}

#[test]
fn histories() {
    let setup = small_lyot(1, "", "");
    let trios = [
        ["SincCos(pairs: 2)", "Batch()", "StrokeMin()"],
        ["SincCos()", "Kalman()", "StrokeMin()"],
        ["SincCos()", "Iekf()", "Efc()"],
    ];
    let describe = |trio: [&str; 3]| {
        let row = |record: &darkhole_core::Record| {
            format!("{:3} frames {:.0e}\n", record.frames, record.contrast_true.unwrap())
        };
        format!("{}\n{}", trio.join(" "), simulate(&setup, "", trio, 5).records.iter().map(row).collect::<String>())
    };
    insta::assert_snapshot!(trios.map(describe).join("\n"));
}

/// The true error of each prediction over its claimed variance, over many seeds. The filters may be
/// cautious, which costs frames, but must not be overconfident.
#[test]
fn each_filters_claimed_uncertainty_matches_its_true_error() {
    let model = small_lyot(0, "", "").model;
    let filters = [
        ["SincCos()", "Kalman()"],
        ["SincCos()", "Kalman(covariance: PerPixel)"],
        ["Optimal(search_steps: 4)", "Iekf(learn: [MirrorGains, Registration])"],
        ["Optimal()", "Iekf(learn: [MirrorGains, Registration], covariance: Windowed())"],
        ["SingleFrame(search_steps: 4)", "IntensityEkf()"],
    ];
    for [probes, estimator] in filters {
        let mut ratios = Vec::new();
        for seed in 1..=12 {
            let trace =
                simulate(&darkhole_core::Setup::new(model.clone(), seed), "", [probes, estimator, "StrokeMin()"], 6);
            for (estimate, truth) in trace.estimates.iter().flatten().zip(&trace.truths) {
                let error: f64 =
                    estimate.field.iter().zip(truth).map(|(believed, truth)| (believed - truth).norm_sqr()).sum();
                ratios.push(error / estimate.variance.iter().sum::<f64>());
            }
        }
        let worst = ratios.iter().copied().fold(0.0, f64::max);
        let typical = median(ratios);
        assert!((0.3..1.0).contains(&typical) && worst < 5.0, "{estimator}: {typical}, {worst}");
    }
}

/// Real aberrations fall with frequency, and the windowed form's ensemble member has white ones.
#[test]
fn the_windowed_claim_stays_near_the_true_error_as_the_hole_deepens() {
    let methods = ["Optimal()", "Iekf(covariance: Windowed())", "StrokeMin()"];
    let ratio = |seed: u64| {
        let trace = simulate(&small_lyot(seed, "", "peak_counts_per_s: 1e12"), "", methods, 10);
        let (estimate, truth) = (trace.last_estimate(), trace.truths.last().unwrap());
        let error: f64 = estimate.field.iter().zip(truth).map(|(believed, truth)| (believed - truth).norm_sqr()).sum();
        error / estimate.variance.iter().sum::<f64>()
    };
    let typical = median((1..=5).map(ratio).collect());
    assert!((0.5..2.0).contains(&typical), "{typical}");
}

#[test]
fn three_bands_together_cost_fewer_frames_than_three_runs() {
    let frames = |bands: &str| {
        let trace = simulate(
            &small_lyot(1, &format!("bands_nm: [{bands}]"), ""),
            "",
            ["SincCos()", "Kalman()", "StrokeMin()"],
            14,
        );
        trace.frames_to(trace.contrasts()[0] / 100.0).unwrap()
    };
    let (together, apart) = (frames("570, 600, 630"), ["570", "600", "630"].map(frames));
    assert!(together < apart.iter().sum(), "{together} against {apart:?}");
}

#[test]
fn beta_bumps_end_deeper_and_are_not_taken_for_divergence() {
    let setup = small_lyot(2, "", BRIGHT);
    let [with, without] = ["StrokeMin()", "StrokeMin(excursions: false)"]
        .map(|controller| simulate(&setup, "", ["SincCos()", "Iekf()", controller], 30));
    assert!(with.last_contrast() < 0.5 * without.last_contrast(), "{:?}\n{:?}", with.contrasts(), without.contrasts());
    assert!(with.warnings.is_empty(), "{:?}", with.warnings);
}

#[test]
fn a_new_estimator_starts_from_the_last_estimate() {
    let setup = small_lyot(1, "", "");
    let stages = vec![
        stage(&setup, ["SincCos(pairs: 2)", "Batch()", "Efc()"], 3),
        stage(&setup, ["SincCos()", "Iekf()", ""], 3),
    ];
    let contrasts = run(&setup, plugin("Simulator()", &setup), stages).unwrap().contrasts();
    assert!(contrasts[4] < contrasts[3] && contrasts[6] < 0.3 * contrasts[3], "{contrasts:?}");
}

/// Its spot leaks so much light that cheap strokes on dim actuators would leave the first Jacobian far behind.
#[test]
fn a_linear_filter_digs_both_sides_behind_a_lyot_spot() {
    let text = "Experiment(
        instrument: Instrument(
            wavelength_nm: 575, pupil: (diameter_mm: 46.3, samples: 128, aperture: Circle()),
            mirrors: [(actuators: 32, pitch_um: 1480), (actuators: 32, pitch_um: 1480, distance_to_pupil_mm: -3000)],
            coronagraph: Lyot(spot_radius: 2.7, stop: Circle(diameter: 0.8)),
            camera: (size: (45, 45), pixels_per_lambda_d: 2.5),
        ),
        dark_hole: Annulus(radius: (3.5, 8)),
    )";
    let setup =
        darkhole_core::Setup::new(darkhole::Recipe::from_text(text, ".").and_then(|recipe| recipe.model()).unwrap(), 1);
    let trace = simulate(&setup, "", ["SincCos()", "Kalman()", "StrokeMin()"], 7);
    assert!(trace.last_contrast() < trace.contrasts()[0] / 30.0, "{:?}", trace.contrasts());
}

#[test]
fn a_design_cancels_the_models_own_light_and_is_not_told_the_simulators_errors() {
    let recipe = Recipe::load(concat!(env!("CARGO_MANIFEST_DIR"), "/recipes/design.ron")).unwrap();
    let setup = darkhole_core::Setup::new(recipe.model().unwrap(), 1);
    let trace = simulate(
        &setup,
        "start_contrast: 1e-7, actuator_gain_error: 0, mirror_gain_error: 0, offset_error_pitches: 0, rotation_error_deg: 0",
        ["SincCos()", "Modelled()", "StrokeMin()"],
        8,
    );
    let modelled = |row: usize| setup.model.field(&trace.commands[row]);
    let [first, last] = [0, 8].map(|row| setup.model.layout().contrast(&modelled(row)));
    assert!(last < first / 100.0, "{first:e}, then {last:e}");
    assert!(trace.estimates[8].as_ref().unwrap().field == modelled(8) && trace.truths[8] != modelled(8));
}
