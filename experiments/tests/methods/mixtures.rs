//! Digging where a frame is the sum of several fields.

use darkhole_core::*;

use crate::stand::*;

const DEFAULT: [&str; 3] = ["Optimal()", "Iekf(learn: [MirrorGains, Registration])", "StrokeMin()"];

/// A Lyot coronagraph, whose own light changes with the wavelength and the pointing, with these further settings.
fn instrument(light: &str) -> String {
    format!(
        "Instrument(
            wavelength_nm: 600.0,
            pupil: (diameter_mm: 10.0, samples: 40, aperture: Circle()),
            mirrors: [(actuators: 14, pitch_um: 750.0), (actuators: 14, pitch_um: 750.0, distance_to_pupil_mm: -2500.0)],
            coronagraph: Lyot(spot_radius: 2.2, stop: Circle(diameter: 0.7)),
            camera: (size: (29, 11), pixels_per_lambda_d: 2.5, peak_counts_per_s: 1e12),
            {light}
        )"
    )
}

/// A run whose model is told of one light, on a bench that has another.
fn dig(told: &str, real: &str, methods: [&str; 3], iterations: usize) -> Trace {
    let text =
        format!("Experiment(instrument: {}, dark_hole: Rectangle(x: (3.0, 5.2), y: (-1.3, 1.3)))", instrument(told));
    let setup = Setup::new(darkhole::Recipe::from_text(&text, ".").and_then(|recipe| recipe.model()).unwrap(), 1);
    simulate(&setup, &format!("instrument: {}, start_contrast: 1e-5", instrument(real)), methods, iterations)
}

#[track_caller]
fn assert_telling_helps(light: &str, methods: [&str; 3], factor: f64) -> [Trace; 2] {
    let [blind, told] = ["", light].map(|told| dig(told, light, methods, 14));
    let (last, truth) = (told.records.last().unwrap(), told.last_contrast());
    assert!(truth < blind.last_contrast() / factor, "{light} {methods:?}: {truth:.1e}, {:.1e}", blind.last_contrast());
    assert!((0.5..3.0).contains(&(last.contrast_estimated.unwrap() / truth)), "{light} {methods:?}: {last:?}");
    [blind, told]
}

#[test]
fn a_wide_filter_is_dug_from_its_own_frames() {
    assert_telling_helps("bandwidth: 0.1", DEFAULT, 5.0);
}

#[test]
fn the_hole_is_made_less_sensitive_to_what_jitters() {
    assert_telling_helps("star: (jitter: 0.02, modes: [(noll: 4, jitter_nm: 1)])", DEFAULT, 3.0);
}

#[test]
fn a_second_star_is_darkened_with_the_first() {
    assert_telling_helps("star: (neighbours: [(offset: (9, 4), flux_ratio: 0.01)])", DEFAULT, 3.0);
}

#[test]
fn single_frames_do_not_take_the_mixture_for_a_planet() {
    let runs = assert_telling_helps("bandwidth: 0.1", ["SingleFrame()", "IntensityEkf()", "StrokeMin()"], 3.0);
    let [blind, told] = runs.map(|run| run.last_estimate().incoherent.as_ref().unwrap().contrast.iter().sum::<f64>());
    assert!(told.abs() < blind / 5.0, "{told:e} against {blind:e}");
}

#[test]
fn estimators_of_one_field_get_the_others_from_the_model() {
    assert_telling_helps("bandwidth: 0.1", ["SincCos(pairs: 2)", "Batch()", "StrokeMin()"], 2.0);
    assert_telling_helps("bandwidth: 0.1", ["Optimal()", "Iekf(covariance: Windowed())", "StrokeMin()"], 2.0);
}
