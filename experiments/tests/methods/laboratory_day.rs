//! The methods on their second day: from a dug hole, for a long time, and on a bench that differs from its recipe.

use darkhole_core::contract::Toy;
use darkhole_core::*;

use crate::stand::{Stand, Trace, plugin, run, run_from, simulate, small_lyot, stage};

fn setup_of(text: &str, seed: u64) -> Setup {
    Setup::new(darkhole::Recipe::from_text(text, ".").and_then(|recipe| recipe.model()).unwrap(), seed)
}

fn brightest(trace: &Trace) -> f64 {
    trace.contrasts().into_iter().fold(0.0, f64::max)
}

#[test]
fn every_filter_keeps_a_hole_that_it_did_not_dig() {
    for seed in 1..=2 {
        let setup = small_lyot(seed, "", "peak_counts_per_s: 1e12");
        let dug = simulate(&setup, "", ["Optimal()", "Iekf()", "StrokeMin(excursions: false)"], 10);
        for estimator in
            ["Kalman()", "Kalman(covariance: PerPixel)", "Iekf()", "Iekf(covariance: Windowed())", "IntensityEkf()"]
        {
            let stages = vec![stage(&setup, ["SincCos()", estimator, "StrokeMin(excursions: false)"], 6)];
            let again = run_from(dug.commands.last().unwrap(), &setup, plugin("Simulator()", &setup), stages).unwrap();
            assert!(brightest(&again) < 2.0 * dug.last_contrast(), "{estimator}, seed {seed}: {:?}", again.contrasts());
        }
    }
}

/// With no coronagraph and few actuators, the last of the light is in modes that take any amount of stroke.
const BARE: &str = "Experiment(
    instrument: Instrument(
        wavelength_nm: 600, pupil: (diameter_mm: 3, samples: 20, aperture: Circle()),
        mirrors: [(actuators: 10, pitch_um: 300)], camera: (size: (19, 19), pixels_per_lambda_d: 2.2),
    ),
    dark_hole: Sector(radius: (2, 3.5), angle_deg: (-70, 70)),
)";

#[test]
fn a_long_run_that_takes_much_stroke_ends_near_its_best_without_backing_off() {
    let trace = simulate(&setup_of(BARE, 1), "", ["SincCos()", "Iekf()", "StrokeMin()"], 300);
    let best = trace.contrasts().into_iter().fold(f64::MAX, f64::min);
    let stroke_nm = trace.commands.iter().map(|command| command.peak_nm()).fold(0.0, f64::max);
    assert!(stroke_nm < 1000.0, "{stroke_nm}");
    // So far from linear, the filter may rightly say that the frames misfit.
    let is_calm = trace.warnings.iter().all(|warning| warning.contains("scale R up"));
    assert!(trace.last_contrast() < 2.0 * best && is_calm, "{best:e}: {:?}", trace.warnings);
}

#[test]
fn a_step_away_from_flat_is_charged_for_the_planets_light_and_one_towards_it_is_not() {
    let mut stand = Stand::new(Toy::layout(1), 1);
    let estimate = stand.perfect_estimate();
    stand.contrast = 0.1;
    let step = |stand: &Stand| {
        // As a stage's last step, which has the same regularisation from any shape.
        let mut context = stand.context();
        context.spare_iterations = 0;
        plugin::<dyn Controller>("Efc()", &stand.setup).step(&context, &estimate).unwrap()
    };
    let from_flat = step(&stand);
    let [away, towards] = [100.0, -100.0].map(|factor| {
        stand.command = &from_flat * factor;
        step(&stand)
    });
    assert!(
        away.rms_nm() < 0.5 * from_flat.rms_nm() && (&towards - &from_flat).rms_nm() < 1e-6 * from_flat.rms_nm(),
        "{} nm",
        away.rms_nm()
    );
}

#[test]
fn a_linear_filter_that_renews_its_jacobian_digs_where_the_first_goes_stale() {
    let [renewed, kept] = ["Kalman()", "Kalman(relinearise_nm: None)"]
        .map(|filter| simulate(&setup_of(BARE, 1), "", ["SincCos()", filter, "StrokeMin()"], 25).last_contrast());
    assert!(renewed < 0.5 * kept, "{renewed:e} against {kept:e}");
}

#[test]
fn a_linear_filter_in_three_bands_behind_a_lyot_spot_ends_near_its_best_without_unprobed_frames() {
    let text = "Experiment(
        instrument: Instrument(
            wavelength_nm: 550, bands_nm: [522.5, 550, 577.5], pupil: (diameter_mm: 15.5, samples: 52, aperture: Circle()),
            mirrors: [(actuators: 16, pitch_um: 990), (actuators: 16, pitch_um: 990, distance_to_pupil_mm: -444)],
            coronagraph: Lyot(spot_radius: 2.8, stop: Circle(diameter: 0.69, obscuration: 0.2)),
            camera: (size: (28, 28), pixels_per_lambda_d: 2.2, peak_counts_per_s: 1e12),
        ),
        dark_hole: Annulus(radius: (2.8, 5.5)),
    )";
    let setup = setup_of(text, 1);
    let mut stage = stage(&setup, ["SincCos()", "Kalman()", "StrokeMin()"], 14);
    stage.monitor_every = Some(0);
    let trace = run(&setup, plugin("Simulator(surface_error_nm: 3.5)", &setup), vec![stage]).unwrap();
    let contrasts = trace.contrasts();
    let best = contrasts.iter().copied().fold(f64::MAX, f64::min);
    assert!(best < contrasts[0] / 10.0 && trace.last_contrast() < 2.0 * best, "{contrasts:?}");
}

#[test]
fn dither_in_two_bands_does_not_brighten_a_still_hole() {
    for seed in 1..=3 {
        let setup = small_lyot(seed, "bands_nm: [590, 610]", "");
        let stages = vec![
            stage(&setup, ["Optimal()", "Iekf()", "StrokeMin()"], 6),
            stage(&setup, ["Dither()", "IntensityEkf()", ""], 12),
        ];
        let contrasts = run(&setup, plugin("Simulator()", &setup), stages).unwrap().contrasts();
        assert!(contrasts[7..].iter().all(|&held| held < 1.5 * contrasts[6]), "seed {seed}: {contrasts:?}");
    }
}

#[test]
fn a_sinc_cos_pair_leaves_the_edge_for_good_once_the_frames_disagree() {
    let stand = Stand::new(Toy::layout(1), 1);
    let mut prior = plugin::<dyn Estimator>("Kalman()", &stand.setup).predict(&stand.context()).unwrap().unwrap();
    let mut probes = plugin::<dyn ProbeStrategy>("SincCos()", &stand.setup);
    let [aside, doubted, later] = [1.0, 3.0, 1.0].map(|scale| {
        prior.noise_scales = Some(NoiseScales::new(scale, 1.0, 0.0));
        let mut context = stand.context();
        context.prediction = Some(&prior);
        let Probe::Pair(shape) = probes.plan(&context).unwrap().remove(0) else { panic!() };
        shape
    });
    assert!(doubted == later && doubted.peak_nm() < aside.peak_nm());
}

#[test]
fn probes_are_sized_for_the_exposure_that_they_will_get() {
    let setup = small_lyot(1, "", "peak_counts_per_s: 1e8, read_noise_counts: 30, exposure_s: 1e-4");
    let mut first = stage(&setup, ["SincCos()", "Kalman()", "StrokeMin()"], 1);
    first.exposure = Some(settings::parse("Automatic()").unwrap());
    let trace = run(&setup, plugin("Simulator()", &setup), vec![first]).unwrap();
    // At the camera's own exposure the read noise would call for a probe a thousand times brighter than the hole.
    let probed = setup.model.layout().mean(trace.frames.last().unwrap().contrast.clone());
    assert!(probed < 20.0 * trace.contrasts()[0], "{probed:e}");
}

#[test]
fn a_step_that_a_modest_target_keeps_gentle_is_no_excursion() {
    let setup = small_lyot(2, "", "peak_counts_per_s: 1e12");
    let marked = |controller: &str| {
        let records = simulate(&setup, "", ["SincCos()", "Iekf()", controller], 40).records;
        records.iter().filter(|record| record.is_excursion).count()
    };
    let [bold, modest] = ["StrokeMin()", "StrokeMin(target: Share(0.6))"].map(marked);
    assert!(bold > 0 && modest == 0, "{bold}, {modest}");
}

const VORTEX: &str = "Instrument(
    wavelength_nm: 635, pupil: (diameter_mm: 4.6, samples: 48, aperture: Circle()),
    mirrors: [(actuators: 16, pitch_um: 300)], coronagraph: Vortex(charge: 6, stop: Circle(diameter: 0.9)),
    camera: (size: (27, 27), pixels_per_lambda_d: 2.2, peak_counts_per_s: 1e11),
)";

fn vortex(seed: u64) -> Setup {
    setup_of(
        &format!("Experiment(instrument: {VORTEX}, dark_hole: Sector(radius: (2.5, 5), angle_deg: (-80, 80)))"),
        seed,
    )
}

#[test]
fn backing_off_from_a_wild_step_leaves_a_dark_hole_no_worse() {
    for seed in 1..=2 {
        let setup = vortex(seed);
        let mut stages = vec![
            stage(&setup, ["Optimal()", "Iekf()", "StrokeMin(excursions: false)"], 8),
            stage(&setup, ["", "", "Efc(log_regularisation: Schedule([-12]))"], 1),
            stage(&setup, ["", "", "StrokeMin()"], 12),
        ];
        stages.iter_mut().for_each(|stage| stage.monitor_every = Some(1));
        let trace = run(&setup, plugin("Simulator()", &setup), stages).unwrap();
        let contrasts = trace.contrasts();
        assert!(trace.records.iter().any(|record| record.is_return), "seed {seed}: {contrasts:?}");
        assert!(trace.last_contrast() <= contrasts[8], "seed {seed}: {contrasts:?}");
    }
}

#[test]
fn behind_a_stop_that_is_too_small_a_run_with_excursions_ends_near_its_best() {
    for seed in 1..=2 {
        let (setup, real) = (vortex(seed), VORTEX.replace("diameter: 0.9", "diameter: 0.855"));
        let mut stage = stage(&setup, ["Optimal()", "Iekf()", "StrokeMin()"], 55);
        stage.monitor_every = Some(1);
        let trace = run(&setup, plugin(&format!("Simulator(instrument: {real})"), &setup), vec![stage]).unwrap();
        let best = trace.contrasts().into_iter().fold(f64::MAX, f64::min);
        assert!(trace.records.iter().any(|record| record.is_excursion), "seed {seed}");
        assert!(trace.last_contrast() < 2.0 * best, "seed {seed}: {:?}", trace.contrasts());
    }
}
