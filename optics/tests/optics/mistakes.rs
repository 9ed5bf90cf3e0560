//! Every mistake names its field and says what to try.

use darkhole_core::settings;
use darkhole_core::{ErrorKind, Model};
use darkhole_optics::Optics;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{Files, Sketch, random_command};

#[track_caller]
fn assert_refused(sketch: Sketch, field: &str, words: &str) {
    let error = sketch.try_build().expect_err(words);
    assert_eq!((error.kind(), error.field()), (ErrorKind::Input, Some(field)), "{error}");
    assert!(error.to_string().contains(words) && error.advice().is_some(), "{error}");
}

#[test]
fn mistakes_between_values() {
    let new = Sketch::new;
    let mirror = |settings: &str| Sketch { mirrors: vec![settings.into()], ..new() };
    let volts = |settings: &str| new().mirrors(&[&format!("voltages: (flat_voltage: Uniform(50), {settings})")]);
    for (sketch, field, words) in [
        (new().mirrors(&[]), "instrument.mirrors", "0 mirrors"),
        (new().mirrors(&[""; 9]), "instrument.mirrors", "9 mirrors"),
        (new().with("bands_nm: [600, 600]"), "instrument.bands_nm", "twice"),
        (new().with("bands_nm: [6000]"), "instrument.bands_nm", "factor of 4"),
        (new().with("band_weights: [1, 2]"), "instrument.band_weights", "2 weights for 1 bands"),
        (new().pupil("samples: 19"), "instrument.pupil.samples", "at least 20"),
        (mirror("actuators: 10, pitch_um: 40000"), "instrument.mirrors.0.pitch_um", "0.10 pitches across"),
        (new().mirrors(&["", "offset_pitches: (30, 0)"]), "instrument.mirrors.1.offset_pitches", "no actuator"),
        (new().mirrors(&["dead: [(10, 0)]"]), "instrument.mirrors.0.dead", "(10, 0)"),
        (new().mirrors(&["circle_pitches: 10, dead: [(0, 0)]"]), "instrument.mirrors.0.dead", "no actuator"),
        (new().mirrors(&["tied: [[(1, 1)]]"]), "instrument.mirrors.0.tied", "fewer than two"),
        (new().mirrors(&["tied: [[(1, 1), (1, 2)], [(1, 2), (1, 3)]]"]), "instrument.mirrors.0.tied", "twice"),
        (volts("gain_nm: Uniform(4e-9)"), "instrument.mirrors.0.voltages.gain_nm", "not metres"),
        (volts("gain_nm: Uniform(4), voltage_range: (0, 1)"), "instrument.mirrors.0.voltages.flat_voltage", "outside"),
        (new().mirrors(&["circle_pitches: 1"]), "instrument.mirrors.0", "no actuator can move"),
        (
            new().mirrors(&["influence_samples_per_pitch: 10"]),
            "instrument.mirrors.0.influence_samples_per_pitch",
            "file",
        ),
        (new().pupil("mask: Circle(diameter: 0.5, obscuration: 0.6)"), "instrument.pupil.mask", "no light"),
        (new().pupil("aperture: Hexagons(rings: 1, missing_rings: 2)"), "instrument.pupil.aperture", "no light"),
        (new().pupil("aperture: Circle(diameter: 0.3), mask: Circle(obscuration: 0.6)"), "instrument.pupil", "overlap"),
        (new().pupil("samples: 64, diameter_samples: 64.2"), "instrument.pupil.diameter_samples", "to 65"),
        (new().pupil("mask: PerBand([])"), "instrument.pupil.mask", "0 shapes for 1 bands"),
        (new().pupil("mask: Product([Circle(), Image()])"), "instrument.pupil.mask.1", "no file"),
        (new().with("star: (offset: (0, 40))"), "instrument.star.offset", "32.0"),
        (
            new().mirrors(&["crosstalk: [(from: (1, 0), share: Uniform(24))]"]),
            "instrument.mirrors.0.crosstalk.0.share",
            "percent",
        ),
        (
            new().camera("size: (31, 27), pixels_per_lambda_d: 3, band_magnifications: [0]"),
            "instrument.camera.band_magnifications",
            "too small",
        ),
        (new().hole("Sector(radius: (2, 4), angle_deg: (135, -135))"), "dark_hole.angle_deg", "write (135, 225)"),
        (new().with("coronagraph: Vortex(charge: 3)"), "instrument.coronagraph.charge", "even"),
        (new().with("coronagraph: Vortex(charge: 0)"), "instrument.coronagraph.charge", "even"),
        (new().with("coronagraph: Lyot(spot_radius: 40)"), "instrument.coronagraph.spot_radius", "32.0"),
        (
            new().with("coronagraph: Complex(files: [], pixels_per_lambda_d: 4)"),
            "instrument.coronagraph.files",
            "0 files",
        ),
        (new().with("sensor: Fourier(mirror: 1, cycles: (1, 2))"), "instrument.sensor.mirror", "no mirror 1"),
        (new().with("sensor: Fourier(cycles: (1, 9))"), "instrument.sensor.cycles", "at most 5.0"),
        (new().with("sensor: Fourier(cycles: (1.1, 1.2))"), "instrument.sensor.cycles", "0 modes"),
        (
            new().camera("size: (31, 27), pixels_per_lambda_d: 3, dark_counts_per_s: 1e3, saturation_counts: 50"),
            "instrument.camera.saturation_counts",
            "dark current",
        ),
        (new().hole("Rectangle(x: (70, 100), y: (-2, 2))"), "dark_hole", "x from -5.00 to 5.00"),
        (new().hole("Annulus(radius: (2.01, 2.02))"), "dark_hole", "no pixel"),
        (new().hole("Rectangle(x: (4, 2), y: (-2, 2))"), "dark_hole.x", "write (2, 4)"),
        (new().hole("Sector(radius: (2, 4), angle_deg: (90, 0))"), "dark_hole.angle_deg", "write (0, 90)"),
        (new().camera("size: (99, 9), pixels_per_lambda_d: 1").hole("Annulus(radius: (2, 40))"), "dark_hole", "32.0"),
    ] {
        assert_refused(sketch, field, words);
    }
}

#[test]
fn mistakes_in_files() {
    let (files, new) = (Files::new(), Sketch::new);
    let ones = |width, height| files.image(width, height, |_, _| 1.0);
    let bump = |peak: f64, at: f64| files.image(41, 41, |x, y| peak * (-((x - at).powi(2) + y * y) / 60.0).exp());
    let influence = |file: String, sampling: &str| new().mirrors(&[&format!("influence: File({file}), {sampling}")]);
    let sampled = "influence_samples_per_pitch: 10";
    let focal = |file: String| new().with(format!("coronagraph: Complex(files: [{file}], pixels_per_lambda_d: 4)"));
    let mask = |file: String| new().pupil(format!("samples: 64, mask: File({file})"));
    for (sketch, field, words) in [
        (mask("\"missing.fits\"".into()), "instrument.pupil.mask", "missing.fits"),
        (mask(ones(64, 60)), "instrument.pupil.mask", "not square"),
        (mask(ones(50, 50)), "instrument.pupil.mask", "`Resampled`"),
        (mask(files.image(64, 64, |x, _| x.sqrt())), "instrument.pupil.mask", "non-finite"),
        (mask(files.image(64, 64, |_, _| 0.0)), "instrument.pupil.mask", "no light"),
        (mask(files.array(&[2, 64, 64], &[1.0; 8192])), "instrument.pupil.mask", "not one image"),
        (
            new().with(format!("coronagraph: FourQuadrant(stop: File({}))", ones(9, 9))),
            "instrument.coronagraph.stop",
            "9 x 9",
        ),
        (influence(bump(1.0, 0.0), ""), "instrument.mirrors.0.influence", "influence_samples_per_pitch"),
        (influence(bump(1.0, 0.0), "influence_samples_per_pitch: 100"), "instrument.mirrors.0.influence", "at 100"),
        (influence(bump(1e-9, 0.0), sampled), "instrument.mirrors.0.influence", "peaks at"),
        (influence(bump(1.0, 15.0), sampled), "instrument.mirrors.0.influence", "middle"),
        (new().mirrors(&[&format!("gains: {}", ones(9, 10))]), "instrument.mirrors.0.gains", "10 x 9"),
        (
            new().mirrors(&[&format!("gains: {}", files.image(10, 10, |_, _| 3e-9))]),
            "instrument.mirrors.0.gains",
            "near 1",
        ),
        (new().with(format!("field_stop: Files([{}])", ones(27, 31))), "instrument.field_stop", "27 x 31 pixels"),
        (new().pupil(format!("mask: Image(file: {})", ones(27, 31))), "instrument.pupil.mask", "`diameter_samples`"),
        (
            new().pupil(format!("mask: Image(file: {}, phase_rad: {})", ones(9, 9), ones(8, 8))),
            "instrument.pupil.mask.phase_rad",
            "9 x 9",
        ),
        (focal(files.image(9, 9, |_, _| 255.0)), "instrument.coronagraph.files.0", "more light"),
        (focal(files.array(&[3, 2, 2], &[1.0; 12])), "instrument.coronagraph.files.0", "not one image"),
        (new().with(format!("sensor: File({})", ones(3, 100))), "instrument.sensor", "first axis"),
        (new().with(format!("sensor: File({})", files.image(100, 3, |_, _| 1e9))), "instrument.sensor", "millimetre"),
        (
            new().camera(format!("size: (31, 27), pixels_per_lambda_d: 3, bad_pixels: {}", ones(31, 27))),
            "instrument.camera.bad_pixels",
            "more than half",
        ),
        (new().hole(format!("File({})", ones(27, 31))), "dark_hole", "transpose"),
        (new().hole(format!("File({})", files.image(31, 27, |x, _| x))), "dark_hole", "negative"),
    ] {
        assert_refused(sketch, field, words);
    }
}

#[test]
fn what_is_too_big_is_refused_with_its_size() {
    let mut huge = Sketch::new().pupil("samples: 1024").camera("size: (1000, 1000), pixels_per_lambda_d: 4");
    huge.mirrors = vec!["actuators: 256, pitch_um: 16".into(); 8];
    let error = huge.clone().hole("Annulus(radius: (2, 120))").build().check_jacobian_values().unwrap_err();
    assert!(error.message().contains("values need about 6"), "{error}");
    huge = huge.camera("size: (2000, 2000), pixels_per_lambda_d: 8");
    assert_refused(huge.hole("Annulus(radius: (2, 120))"), "dark_hole", "limit of 1048576 pixels");
    let far = Sketch::new().pupil("samples: 2048").mirrors(&["distance_to_pupil_mm: 1e5"]);
    assert_refused(far, "instrument.pupil.samples", "the limit is 16384");
}

#[test]
fn every_number_has_a_range() {
    let (mut types, mut seen) = (vec!["Instrument", "DarkHole"], std::collections::HashSet::new());
    while let Some(name) = types.pop() {
        if !seen.insert(name) {
            continue;
        }
        for entry in
            settings::schemas().iter().filter(|schema| schema.name() == name).flat_map(|schema| schema.entries())
        {
            let words: Vec<_> = entry.type_name.split(|letter: char| !letter.is_alphanumeric()).collect();
            let is_number = words.iter().any(|word| ["f64", "usize", "i32"].contains(word));
            // Places on a mirror are checked against that mirror, and a map by what it is a map of.
            let is_place = ["dead", "tied", "Uniform"].contains(&entry.name);
            assert!(!is_number || is_place || entry.range.is_some(), "{name}.{}", entry.name);
            types.extend(words);
        }
    }
}

#[test]
fn ranges_hold_for_an_instrument_that_a_program_has_changed() {
    let mut instrument = Sketch::new().instrument().unwrap();
    instrument.pupil.diameter_mm = f64::NAN;
    let error = Optics::new(&instrument, &settings::parse("Annulus(radius: (2, 4))").unwrap()).unwrap_err();
    assert_eq!(error.field(), Some("instrument.pupil.diameter_mm"));
}

#[test]
fn masks_mean_the_same_at_any_scale_and_size() {
    let files = Files::new();
    let field = |kind: &str, samples: usize, scale: f64| {
        let half = samples as f64 / 2.0;
        let file = files.image(samples, samples, |x, y| scale * f64::from(x < 0.5 * half && y > -0.25 * half));
        let optics = Sketch::new().pupil(format!("samples: 64, diameter_samples: 64, mask: {kind}({file})")).build();
        optics.field(&random_command(&optics, 1, 10.0))
    };
    for (kind, samples, scale) in [("File", 64, 255.0), ("Resampled", 160, 1.0), ("Resampled", 16, 1e-3)] {
        crate::assert_near(&field(kind, samples, scale), &field("File", 64, 1.0), 1e-12, samples);
    }
}

fn either_end(values: &'static [&'static str]) -> impl Strategy<Value = &'static str> {
    prop::sample::select(values)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn extreme_settings_give_an_error_or_finite_numbers(
        pupil in either_end(&["samples: 8", "samples: 9, aperture: Hexagons(rings: 30, gap: 0)", "samples: 31, mask: Ripple(openings: 64, beta: 40)", "samples: 20, aperture: Circle(diameter: 0.1), mask: Ripple(openings: 1, beta: 0, height: 1)"]),
        mirror in either_end(&["actuators: 1, pitch_um: 4000", "actuators: 40, pitch_um: 1000", "actuators: 2, pitch_um: 1000, offset_pitches: (2, -2), rotation_deg: -360"]),
        influence in either_end(&["Gaussian(coupling: 0.001)", "Gaussian(coupling: 0.9)", "File"]),
        distance in either_end(&["0", "1e-300", "-3000"]),
        coronagraph in either_end(&["None", "Lyot(spot_radius: 0.1, stop: Circle(diameter: 0.1))", "Vortex(charge: -32)", "FourQuadrant(stop: Ripple())"]),
        camera in either_end(&["size: (1, 1), pixels_per_lambda_d: 100", "size: (2, 30), pixels_per_lambda_d: 100", "size: (5, 4), pixels_per_lambda_d: 0.5"]),
        bands in either_end(&["[]", "[150, 2400]"]),
    ) {
        let files = Files::new();
        let influence = if influence == "File" { files.lopsided_influence() } else { format!("influence: {influence}") };
        let mut sketch = Sketch::new().pupil(pupil).camera(camera).hole("Annulus(radius: (0, 3))");
        sketch.mirrors = vec![format!("{mirror}, {influence}, distance_to_pupil_mm: {distance}")];
        let sketch = sketch.with(format!("coronagraph: {coronagraph}, bands_nm: {bands}"));
        match Optics::new(&sketch.instrument().unwrap(), &settings::parse(&sketch.hole).unwrap()) {
            Err(error) => prop_assert!(error.field().is_some() && error.advice().is_some(), "{error}"),
            Ok(optics) => {
                let command = random_command(&optics, 1, 1e6);
                prop_assert!(optics.camera_field(&command, 0).iter().all(|value| value.is_finite()));
                prop_assert!(optics.jacobian(&command).values().iter().all(|value| value.is_finite()));
                prop_assert!(optics.point_source((1.0, 2.0)).iter().all(|value| value.is_finite()));
            }
        }
    }
}
