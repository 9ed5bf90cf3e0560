//! What an observation asks of the methods: no probe, a halo, and disturbances that the instrument states.

use darkhole_core::array::{Image, write_fits};
use darkhole_core::*;

use crate::adaptive::{FITTED, setup, vortex};
use crate::stand::{Trace, median, plugin, run, simulate, stage};

const UNPROBED: [&str; 3] = ["Unprobed()", FITTED[1], FITTED[2]];
const HALF: &str = "Sector(radius: (2.2, 4.2), angle_deg: (-70, 70))";

fn setup_of(instrument: &str, hole: &str, seed: u64) -> Setup {
    let text = format!("Experiment(instrument: {instrument}, dark_hole: {hole})");
    Setup::new(darkhole::Recipe::from_text(&text, ".").and_then(|recipe| recipe.model()).unwrap(), seed)
}

/// The default digs, and then `later` takes over.
fn held(setup: &Setup, simulator: &str, later: Stage) -> Trace {
    run(setup, plugin(&format!("Simulator({simulator})"), setup), vec![stage(setup, FITTED, 8), later]).unwrap()
}

fn open_loop(setup: &Setup, estimator: &str, iterations: usize) -> Stage {
    let mut stage = stage(setup, ["", estimator, ""], iterations);
    stage.open_loop = Some(true);
    stage
}

#[test]
fn plain_frames_hold_a_hole_against_drift_even_if_the_source_flickers() {
    let end = |trace: Trace| trace.contrasts().iter().rev().take(10).sum::<f64>();
    for flaws in ["", "flaws: Only(flux_variation: 0.03, flux_correlation_s: 0, flat_field_error: 0.02)"] {
        let ratio = |seed| {
            let (setup, simulator) = (setup(seed), format!("drift_nm_per_root_s: 0.1, {flaws}"));
            let trace = held(&setup, &simulator, stage(&setup, ["Unprobed()", "", ""], 50));
            assert_eq!(trace.records[8].probe_frames, trace.records.last().unwrap().probe_frames);
            end(trace) / end(held(&setup, &simulator, open_loop(&setup, "", 50)))
        };
        let ratios: Vec<f64> = (1..=3).map(ratio).collect();
        assert!(median(ratios.clone()) < 0.15, "{flaws}: {ratios:?}");
    }
}

#[test]
fn a_model_that_lacks_the_light_outside_the_hole_is_not_believed_there() {
    let setup = setup(1);
    let stages =
        vec![stage(&setup, ["Optimal()", "Iekf()", "StrokeMin()"], 8), stage(&setup, ["Unprobed()", "", ""], 8)];
    let trace = run(&setup, plugin("Simulator()", &setup), stages).unwrap();
    assert!(trace.warnings.iter().any(|warning| warning.contains("fit the instrument first")), "{:?}", trace.warnings);
    assert!(trace.last_contrast() < 2.0 * trace.contrasts()[8]);
}

#[test]
fn a_pinhole_beside_the_stop_lets_plain_frames_dig() {
    let (folder, samples) = (tempfile::tempdir().unwrap(), 104);
    let passes = |sample: usize| {
        let [x, y] = [sample % samples, sample / samples].map(|at| (at as f64 - 51.5) / 32.0);
        f64::from(x.hypot(y) < 0.45 || (x - 1.05).hypot(y - 1.05) < 0.04)
    };
    let stop = folder.path().join("stop.fits");
    write_fits(&stop, &[Image::new(&[samples; 2], &Vec::from_iter((0..samples * samples).map(passes)))]).unwrap();
    let instrument = format!(
        "Instrument(wavelength_nm: 635, mirrors: [(actuators: 12, pitch_um: 300)],
            pupil: (diameter_mm: 3.5, samples: {samples}, diameter_samples: 32, aperture: Circle()),
            coronagraph: Vortex(charge: 4, stop: File({stop:?})),
            camera: (size: (45, 45), pixels_per_lambda_d: 4, peak_counts_per_s: 1e12))"
    );
    let trace = simulate(&setup_of(&instrument, HALF, 1), "", UNPROBED, 12);
    assert_eq!(trace.records.last().unwrap().probe_frames, 0);
    assert!(trace.last_contrast() < 0.003 * trace.contrasts()[0], "{:?}", trace.contrasts());
}

#[test]
fn plain_frames_are_refused_where_they_cannot_tell_the_field() {
    let refusal = |instrument: &str, hole: &str, methods: &[[&str; 3]]| {
        let setup = setup_of(instrument, hole, 1);
        let stages: Vec<Stage> = methods.iter().map(|&methods| stage(&setup, methods, 1)).collect();
        let error = Loop::check(&setup, &mut *plugin::<dyn Backend>("Simulator()", &setup), &stages).err();
        error.is_some_and(|error| error.message().contains("cannot tell the field"))
    };
    let lyot = vortex("").replace("Vortex(charge: 4", "Lyot(spot_radius: 2");
    assert!(refusal(&vortex(""), HALF, &[UNPROBED]) && refusal(&lyot, HALF, &[UNPROBED]));
    assert!(refusal(&vortex(""), "Annulus(radius: (1.0, 5.8))", &[FITTED, UNPROBED]));
    assert!(!refusal(&vortex(""), HALF, &[FITTED, UNPROBED]));
}

#[test]
fn the_default_digs_under_a_halo_and_measures_that_as_it_is() {
    for seed in 1..=3 {
        let trace = simulate(&setup(seed), "start_contrast: 3e-5, halo: (contrast: 1e-4)", FITTED, 30);
        assert!(trace.last_contrast() < 0.003 * trace.contrasts()[0], "{seed}: {:?}", trace.contrasts());
        assert!(trace.records.iter().all(|record| !record.is_return));
        let last = trace.records.last().unwrap();
        let (measured, uncertainty) = (last.contrast_measured.unwrap(), last.measured_uncertainty.unwrap());
        assert!((measured / 1e-4).ln().abs() < 0.8 && uncertainty > 0.05 * measured, "{measured} ± {uncertainty}");
    }
}

#[test]
fn a_disturbances_rate_means_the_same_to_the_simulator_and_to_the_filter() {
    let walk = "disturbances: [(modes: Pistons(), law: Walk(nm_per_root_s: 0.1))],";
    let instrument = vortex(walk).replace("aperture: Circle()", "aperture: Hexagons(rings: 2)");
    // The windowed form shares the per-pixel form's noise, but its claimed variance is one random draw.
    for form in ["Full", "PerPixel"] {
        let (mut claimed, mut real) = (0.0, 0.0);
        for seed in 1..=6 {
            let (setup, filter) =
                (setup_of(&instrument, HALF, seed), format!("Kalman(covariance: {form}, adapt: false)"));
            let stages = vec![stage(&setup, ["SincCos()", &filter, "StrokeMin()"], 1), open_loop(&setup, "", 60)];
            let trace =
                run(&setup, plugin("Simulator(start_contrast: 0, offset_error_pitches: 0)", &setup), stages).unwrap();
            let variance = |row: usize| trace.estimates[row].as_ref().unwrap().variance.iter().sum::<f64>();
            claimed += variance(60) - variance(3);
            for rows in trace.truths[3..=60].windows(2) {
                real += rows[0].iter().zip(&rows[1]).map(|(before, after)| (after - before).norm_sqr()).sum::<f64>();
            }
        }
        // Only the full form keeps the modes whole. The other spreads them over the actuators.
        let allowed: f64 = if form == "Full" { 1.15 } else { 2.0 };
        assert!((claimed / real).ln().abs() < allowed.ln(), "{form}: {}", claimed / real);
    }
}
