//! The Jacobian against differences of the field.

use darkhole_core::{Command, Complex64, Jacobian, MirrorCorrection, Model, settings};
use darkhole_optics::Optics;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{Files, Sketch, assert_near, distance, random_command};

/// The central difference of the field along `direction`.
fn difference(optics: &Optics, command: &Command, direction: &Command) -> Vec<Complex64> {
    let step = direction * 1e-3;
    let (ahead, behind) = (optics.field(&(command + &step)), optics.field(&(command - &step)));
    ahead.iter().zip(behind).map(|(ahead, behind)| (ahead - behind) / 2e-3).collect()
}

#[track_caller]
pub fn assert_is_derivative(optics: &Optics, tolerance: f64, case: &str) {
    let (command, direction) = (random_command(optics, 1, 15.0), random_command(optics, 2, 1.0));
    let expected = difference(optics, &command, &direction);
    for jacobian in [optics.jacobian(&command), optics.jacobian_operator(&command)] {
        let case = format!("{case}, explicit: {}", jacobian.is_held());
        assert_near(&jacobian.apply(&direction), &expected, tolerance, &case);
        assert_has_adjoint(optics, &jacobian, &case);
    }
}

/// Complex numbers with no pattern to them.
pub fn scattered(count: usize) -> Vec<Complex64> {
    (0..count).map(|at| Complex64::from_polar(1.0 + (at % 3) as f64, (at * at) as f64)).collect()
}

/// ⟨G x, y⟩ = ⟨x, Gᴴ y⟩ in each band.
#[track_caller]
fn assert_has_adjoint(optics: &Optics, jacobian: &Jacobian, case: &str) {
    let inner = |left: &[Complex64], right: &[Complex64]| -> Complex64 {
        left.iter().zip(right).map(|(left, right)| left.conj() * right).sum()
    };
    let (heights, field) = (scattered(jacobian.actuators()), scattered(optics.layout().hole.len()));
    for band in 0..optics.layout().bands.len() {
        let (ahead, back) = (jacobian.product(&heights, band), jacobian.adjoint_product(&field, band));
        let scale = (inner(&ahead, &ahead) * inner(&field, &field)).norm().sqrt();
        let error = (inner(&ahead, &field) - inner(&heights, &back)).norm() / scale;
        assert!(error < 3e-6, "{case}: the adjoint is off by {error:.1e}");
    }
}

#[test]
fn it_is_the_derivative_behind_every_coronagraph() {
    let files = Files::new();
    let lopsided = files.image(41, 37, |x, y| 1.0 - 1.3 * (-((x - 3.0).powi(2) + (y + 2.0).powi(2)) / 20.0).exp());
    let stop = "stop: Circle(diameter: 0.8, struts: 1, strut_width: 0.1, rotation_deg: 30)";
    let complex = format!("Complex(files: [{lopsided}], pixels_per_lambda_d: 4,");
    for mask in ["Lyot(spot_radius: 1.8,", "Vortex(charge: 4,", "FourQuadrant(", &complex] {
        for pupil in
            ["samples: 64, aperture: Circle()", "samples: 63, aperture: Hexagons(), mask: Circle(obscuration: 0.2)"]
        {
            let sketch = Sketch::new().pupil(pupil).mirrors(&["rotation_deg: 5", "distance_to_pupil_mm: -200"]);
            let optics = sketch.with(format!("bands_nm: [560, 640], coronagraph: {mask} {stop})")).build();
            assert_is_derivative(&optics, 1e-5, &format!("{mask} {pupil}"));
        }
    }
}

#[test]
fn it_is_the_derivative_over_holes_of_every_kind() {
    for (camera, hole) in [
        ("size: (1, 1), pixels_per_lambda_d: 2, star_pixel: (-6, 1)", "Rectangle(x: (3, 3), y: (-0.5, -0.5))"),
        ("size: (12, 9), pixels_per_lambda_d: 1", "Annulus(radius: (2, 4))"),
        ("size: (90, 70), pixels_per_lambda_d: 9", "Sector(radius: (2, 4), angle_deg: (20, 100), sides: Both)"),
        ("size: (31, 27), pixels_per_lambda_d: 3", "Rectangle(x: (-4, 4), y: (3, 3))"),
    ] {
        let optics = Sketch::new().mirrors(&["distance_to_pupil_mm: 300"]).camera(camera).hole(hole).build();
        assert_is_derivative(&optics, 1e-5, hole);
    }
}

#[test]
fn a_looser_tolerance_is_kept_to_even_at_large_strokes() {
    let sketch = Sketch::new().pupil("samples: 128, mask: Ripple()");
    let optics = sketch
        .mirrors(&["distance_to_pupil_mm: 200", "distance_to_pupil_mm: 100"])
        .build()
        .with_jacobian_tolerance(1e-3);
    for peak_nm in [0.0, 20.0, 200.0] {
        let (command, direction) = (random_command(&optics, 1, peak_nm), random_command(&optics, 2, 1.0));
        assert_near(
            &optics.jacobian(&command).apply(&direction),
            &difference(&optics, &command, &direction),
            3e-3,
            peak_nm,
        );
    }
}

#[test]
fn what_was_worked_out_before_changes_no_number() {
    let sketch = Sketch::new()
        .mirrors(&["", "distance_to_pupil_mm: -200"])
        .with("bands_nm: [560, 640], coronagraph: Lyot(spot_radius: 2)");
    let mut moved = MirrorCorrection::none(100);
    (moved.offset_pitches, moved.rotation_deg, moved.gains[44]) = ((0.2, -0.1), 1.0, 0.5);
    let corrections = [moved.clone(), moved];
    for tolerance in [0.0, 5e-3] {
        let [used, fresh] = [(); 2].map(|()| sketch.build().with_jacobian_tolerance(tolerance));
        for (seed, peak_nm) in [(1, 0.0), (2, 300.0), (3, 30.0)] {
            used.jacobian(&random_command(&used, seed, peak_nm));
        }
        let command = random_command(&used, 9, 30.0);
        let [used, fresh] = [used, fresh].map(|optics| optics.corrected(&corrections).unwrap().jacobian(&command));
        assert_eq!(used.values(), fresh.values());
    }
}

#[test]
fn the_number_of_threads_changes_it_only_by_rounding() {
    let on = |threads: usize| {
        let optics = Sketch::new().mirrors(&["distance_to_pupil_mm: 300"]).build();
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| optics.jacobian(&random_command(&optics, 1, 15.0)).apply(&random_command(&optics, 2, 1.0)))
    };
    assert_near(&on(5), &on(1), 1e-6, "five threads");
}

#[test]
fn it_follows_each_field_of_the_instrument() {
    let files = Files::new();
    let gains = format!("gains: {}", files.image(10, 10, |x, _| 1.0 + 0.1 * x));
    let [dead_map, tie_map] =
        ["dead_map", "tie_map"].map(|map| format!("{map}: {}", files.image(10, 10, |x, y| -f64::from(x == y))));
    let influence = files.lopsided_influence();
    let ripple = files.image(5, 5, |x, _| 0.1 * x.sin());
    let aberrations = format!("aberrations: (span_diameters: 1.5, amplitude: {ripple})");
    let base = format!(
        "(wavelength_nm: 600, bands_nm: [590, 610], pupil: (diameter_mm: 4, samples: 32, mask: Circle()),
        mirrors: [(actuators: 10, pitch_um: 400, distance_to_pupil_mm: 100, {influence})],
        camera: (size: (31, 27), pixels_per_lambda_d: 3))"
    );
    // A change replaces the text beside it if that is the same field, and otherwise goes in front of it.
    let changes = [
        ("wavelength_nm: 600", "wavelength_nm: 640"),
        ("bands_nm: [590, 610]", "bands_nm: [590, 650]"),
        ("pupil", "coronagraph: Vortex(charge: 2)"),
        ("diameter_mm: 4", "diameter_mm: 3.7"),
        ("samples: 32", "samples: 24"),
        ("mask", "aperture: Circle(diameter: 0.8)"),
        ("mask: Circle()", "mask: Circle(obscuration: 0.3)"),
        ("actuators: 10", "actuators: 11"),
        ("pitch_um: 400", "pitch_um: 420"),
        ("distance_to_pupil_mm: 100", "distance_to_pupil_mm: 200"),
        (&influence, "influence: Gaussian()"),
        ("influence_centre: (40, 35)", "influence_centre: (41, 35)"),
        ("influence_samples_per_pitch: 12", "influence_samples_per_pitch: 14"),
        ("actuators", "circle_pitches: 8"),
        ("actuators", "flip_x: true"),
        ("actuators", "flip_y: true"),
        ("actuators", "rotation_deg: 3"),
        ("actuators", "offset_pitches: (0.1, 0)"),
        ("actuators", &gains),
        ("actuators", "dead: [(4, 4)]"),
        ("actuators", "scale: (1, 1.02)"),
        ("actuators", "incidence_deg: (9, 0)"),
        ("actuators", "stop_diameter_mm: 3.5"),
        ("actuators", "crosstalk: [(from: (1, 0), share: Uniform(0.1))]"),
        ("actuators", &dead_map),
        ("actuators", &tie_map),
        ("actuators", "influence_scale: 1.1"),
        ("pupil", "alignment: (pupil_rotation_deg: 30)"),
        ("pupil", &aberrations),
        ("mask", "diameter_samples: 30.5"),
        ("pupil", "star: (offset: (0.1, 0))"),
        ("pupil", "field_stop: Opening(Annulus(radius: (0, 3)))"),
        ("size", "band_magnifications: [1, 1.1]"),
        ("size: (31, 27)", "size: (32, 27)"),
        ("pixels_per_lambda_d: 3", "pixels_per_lambda_d: 3.3"),
        ("size", "star_pixel: (15.3, 13)"),
    ];
    let without_effect = "band_weights bad_pixels sensor simulated fit pupil mirrors camera max_height_nm max_neighbour_nm tied voltages \
        peak_counts_per_s read_noise_counts dark_counts_per_s saturation_counts exposure_s emccd calibration overheads \
        bandwidth filters wavelengths_per_band polarisation telescope disturbances";
    let name = |change: &str| change.split(':').next().unwrap().to_owned();
    let known: Vec<_> = changes.iter().map(|change| change.1).chain(without_effect.split(' ')).map(name).collect();
    for schema in settings::schemas() {
        let matters = ["Instrument", "Pupil", "Mirror", "Camera"].contains(&schema.name());
        let forgotten = schema.entries().into_iter().find(|entry| !known.iter().any(|name| name == entry.name));
        assert!(!matters || forgotten.is_none(), "no change is tried for {forgotten:?}");
    }

    let used = Sketch::new().build().with_instrument(&settings::parse(&base).unwrap()).unwrap();
    let response =
        |optics: &Optics| optics.jacobian(&random_command(optics, 1, 15.0)).apply(&random_command(optics, 2, 1.0));
    let before = response(&used);
    for (old, new) in changes {
        let text = if name(old) == name(new) { new.to_owned() } else { format!("{new}, {old}") };
        let changed = used.with_instrument(&settings::parse(&base.replacen(old, &text, 1)).unwrap()).unwrap();
        let after = response(&changed);
        assert!(after.len() != before.len() || distance(&after, &before) > 1e-4, "{new} changes nothing");
        assert_is_derivative(&changed, 4e-3, new);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn it_is_the_derivative_for_any_small_instrument(
        samples in 20_usize..70,
        actuators in 2_usize..14,
        distances_mm in prop::collection::vec(prop_oneof![Just(0.0), -600.0..600.0], 1..4),
        rotation_deg in -180.0..180.0,
        offset in -2.0..2.0,
        plane in prop::sample::select(&["aperture", "mask"][..]),
    ) {
        let mut sketch = Sketch::new().pupil(format!("samples: {samples}, {plane}: Circle(struts: 3)"));
        let placed = format!("actuators: {actuators}, pitch_um: 400, rotation_deg: {rotation_deg}, offset_pitches: ({offset}, 0.3)");
        sketch.mirrors = distances_mm.iter().map(|distance| format!("{placed}, distance_to_pupil_mm: {distance}")).collect();
        assert_is_derivative(&sketch.build(), 2e-5, "any");
    }
}
