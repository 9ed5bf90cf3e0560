//! What the paper left for later: learning, planets, drift, fusion and adaptation.

use darkhole_core::contract::{Toy, ToyBench};
use darkhole_core::*;
use darkhole_linalg as linalg;

use crate::stand::{Trace, distance, median, plugin, run, simulate, small_lyot, stage};

const BRIGHT: &str = "peak_counts_per_s: 1e12";

#[test]
fn it_learns_the_hidden_gains_and_registration() {
    // A bright source, so that every iteration has something left to learn from.
    let mut layout = Toy::layout(1);
    layout.camera.peak_counts_per_s = 1e16;
    let setup = Toy::setup(layout, 1);
    let mut hidden = vec![MirrorCorrection::none(144); 2];
    (hidden[0].offset_pitches, hidden[1].offset_pitches, hidden[1].rotation_deg) = ((0.15, 0.0), (-0.15, 0.0), 0.5);
    for (number, mirror) in hidden.iter_mut().enumerate() {
        mirror.gains =
            (0..144).map(|actuator| 1.0 + 0.3 * f64::from(actuator * actuator * 7 + number as i32).sin()).collect();
    }
    let mut bench = ToyBench::new(&setup);
    bench.truth = setup.model.corrected(&hidden).unwrap();
    let estimator = "Iekf(learn: [Gains, Registration], mirror_errors: (aberration_rad: 0, phase_rad: 0.02))";
    let trace =
        run(&setup, Box::new(bench.clone()), vec![stage(&setup, ["Optimal()", estimator, "StrokeMin()"], 20)]).unwrap();

    let learned = trace.last_estimate().corrections.clone().unwrap();
    // A shift of both mirrors together only tilts the phase of the image, which no frame shows.
    let apart = learned[0].offset_pitches.0 - learned[1].offset_pitches.0;
    assert!((apart - 0.3).abs() < 0.05, "{apart}");
    let (mut before, mut after) = (0.0, 0.0);
    for (hidden, learned) in hidden.iter().zip(&learned) {
        for actuator in (3..9).flat_map(|row| (3..9).map(move |column| 12 * row + column)) {
            before += (hidden.gains[actuator] - 1.0).powi(2);
            after += (hidden.gains[actuator] - learned.gains[actuator]).powi(2);
        }
    }
    assert!(after < 0.3 * before, "{after} of {before}");
}

#[test]
fn it_finds_a_planet_and_the_background_and_nothing_else_with_bins_or_without() {
    let setup = small_lyot(1, "", BRIGHT);
    let sky = "planets: [(position: (3.8, 0.5), contrast: 1e-7)], background_contrast: 2e-8";
    let truth: Vec<f64> = setup.model.point_source((3.8, 0.5)).iter().map(|image| 1e-7 * image + 2e-8).collect();
    let [single, binned] = ["IntensityEkf()", "IntensityEkf(bin_pixels: true)"].map(|estimator| {
        let methods = ["SincCos()", estimator, "StrokeMin()"];
        let light = simulate(&setup, sky, methods, 24).last_estimate().incoherent.clone().unwrap();
        let [planet] = darkhole::find_planets(&light, &*setup.model)[..] else {
            panic!("{:?}", darkhole::find_planets(&light, &*setup.model))
        };
        assert!((planet.position.0 - 3.8).hypot(planet.position.1 - 0.5) < 0.1, "{planet:?}");
        assert!((planet.contrast / 1e-7 - 1.0).abs() < 0.1 && planet.significance > 10.0, "{planet:?}");
        assert!((median(light.contrast.clone()) / 2e-8 - 1.0).abs() < 0.1);

        let empty = simulate(&setup, "", methods, 12);
        assert_eq!(darkhole::find_planets(empty.last_estimate().incoherent.as_ref().unwrap(), &*setup.model), []);

        let squared_error = distance(&light.contrast, &truth).powi(2) * linalg::dot(&truth, &truth);
        let honesty = squared_error / light.variance.iter().sum::<f64>();
        assert!(honesty < 3.0, "{estimator} has {honesty} times the squared error that it claims");
        squared_error
    });
    // The bins' means alone would blur the planet, and leave a far larger error.
    assert!(binned != single && binned < 4.0 * single, "{binned} against {single}");
}

/// Digs, then holds with `Dither` under drift.
fn hold(setup: &Setup, drift: f64, estimator: &str, controller: &str) -> Trace {
    let stages =
        vec![stage(setup, ["SincCos()", estimator, "StrokeMin()"], 12), stage(setup, ["Dither()", "", controller], 30)];
    run(setup, plugin(&format!("Simulator(drift_nm_per_root_s: {drift})"), setup), stages).unwrap()
}

fn held_contrast(trace: &Trace) -> f64 {
    trace.contrasts().iter().rev().take(15).sum::<f64>() / 15.0
}

#[test]
fn dither_holds_a_drifting_hole_with_dark_frames() {
    for seed in 1..=3 {
        let setup = small_lyot(seed, "", BRIGHT);
        let (trace, layout) = (hold(&setup, 0.1, "IntensityEkf()", ""), setup.model.layout());
        let frames = || trace.frames.iter().rev().take(15);
        let science = frames().map(|frame| layout.mean(frame.contrast.clone())).sum::<f64>() / 15.0;
        assert!(science < 4.0 * held_contrast(&trace), "seed {seed}: {science:e} in {:e}", held_contrast(&trace));
        // The same drift, with the mirrors left where the digging ended.
        let idle = held_contrast(&hold(&setup, 0.1, "IntensityEkf()", "StrokeMin(target: Contrast(0.5))"));
        assert!(science < 0.5 * idle, "seed {seed}: {science:e} against {idle:e}");
    }
}

#[test]
fn a_sensor_darkens_the_held_hole() {
    let setup =
        small_lyot(1, "sensor: Fourier(mirror: 0, cycles: (1, 7))", "peak_counts_per_s: 3e7, read_noise_counts: 5");
    let [fused, alone] = ["IntensityEkf()", "IntensityEkf(use_sensor: false)"]
        .map(|estimator| held_contrast(&hold(&setup, 0.15, estimator, "")));
    assert!(fused < 0.7 * alone, "{fused:e} against {alone:e}");
}

/// A shaped pupil whose mirror is far from it, so that the mask hides other parts of the mirror than it covers.
fn shaped_pupil_with_sensor() -> Setup {
    let text = "Experiment(
        instrument: Instrument(
            wavelength_nm: 635, pupil: (diameter_mm: 10, samples: 96, mask: Ripple(openings: 2, beta: 8, height: 0.7)),
            mirrors: [(actuators: 20, pitch_um: 500, distance_to_pupil_mm: 800)],
            camera: (size: (41, 17), pixels_per_lambda_d: 2.5, peak_counts_per_s: 3e7, read_noise_counts: 5),
            sensor: Fourier(mirror: 0, cycles: (1, 8)),
        ),
        dark_hole: Rectangle(x: (4.5, 6.5), y: (-1, 1)),
    )";
    Setup::new(darkhole::Recipe::from_text(text, ".").and_then(|recipe| recipe.model()).unwrap(), 1)
}

/// A bench whose sensor gives its modes in the wrong order.
struct Miswired(Box<dyn Backend>);

impl Backend for Miswired {
    fn set_mirrors(&mut self, command: &Command) -> Result<()> {
        self.0.set_mirrors(command)
    }

    fn expose(&mut self, shot: &Shot) -> Result<Readout> {
        let mut readout = self.0.expose(shot)?;
        readout.sensor.as_mut().unwrap().modes_nm.rotate_left(7);
        Ok(readout)
    }

    fn true_field(&mut self) -> Option<Vec<Complex64>> {
        self.0.true_field()
    }
}

#[test]
fn behind_a_shaped_pupil_a_sound_sensor_helps_and_a_miswired_one_does_little_harm() {
    let setup = shaped_pupil_with_sensor();
    let bench = || plugin::<dyn Backend>("Simulator(drift_nm_per_root_s: 0.3)", &setup);
    let [fused, miswired, alone] =
        [(bench(), true), (Box::new(Miswired(bench())), true), (bench(), false)].map(|(bench, uses)| {
            let methods = ["SincCos()", &format!("Kalman(use_sensor: {uses})"), "StrokeMin()"];
            held_contrast(&run(&setup, bench, vec![stage(&setup, methods, 50)]).unwrap())
        });
    assert!(fused < 0.7 * alone && miswired < 1.5 * alone, "{fused:e}, {miswired:e}, {alone:e}");
}

#[test]
fn adaptation_mends_a_filter_that_would_be_overconfident() {
    let setup = small_lyot(1, "", "peak_counts_per_s: 1e9");
    let bench = "drift_nm_per_root_s: 0.6, read_noise_counts: 5";
    let [adaptive, fixed] = ["Kalman()", "Kalman(adapt: false)"]
        .map(|filter| simulate(&setup, bench, ["SincCos()", filter, "StrokeMin()"], 30));
    let consistency =
        |trace: &Trace| median(trace.records[20..].iter().filter_map(|record| record.consistency).collect());
    assert!((0.5..2.0).contains(&consistency(&adaptive)), "{}", consistency(&adaptive));
    assert!(consistency(&fixed) > 4.0 && fixed.warnings.iter().any(|warning| warning.contains("overconfident")));
    assert!(held_contrast(&adaptive) < held_contrast(&fixed));
}
