//! Complex planes, tilted and coupled mirrors, stops and the star's offset, each against an analytic case.

use std::f64::consts::{PI, TAU};

use darkhole_core::{Complex64, Model};

use crate::jacobian::assert_is_derivative;
use crate::{Files, Sketch, assert_near, flat, pixel, random_command};

fn image(sketch: &Sketch, band: usize) -> Vec<Complex64> {
    let optics = sketch.build();
    optics.camera_field(&flat(&optics), band)
}

fn disc(x: f64, y: f64) -> f64 {
    (32.0 - x.hypot(y)).clamp(0.0, 1.0)
}

#[test]
fn a_ramp_in_any_form_moves_the_peak_and_keeps_its_height() {
    let files = Files::new();
    let phase = |x: f64, y: f64| TAU * (2.0 * x - y) / 64.0;
    let file = |value: &dyn Fn(f64, f64) -> f64| files.image(64, 64, value);
    let [real, imaginary] = [f64::cos, f64::sin].map(|part| file(&|x, y| disc(x, y) * part(phase(x, y))));
    let (amplitude, surface) = (file(&disc), file(&|x, y| phase(x, y) * 600.0 / (4.0 * PI)));
    for shape in [
        format!("Image(file: {amplitude}, phase_rad: {})", file(&phase)),
        format!("Image(file: {real}, imaginary: {imaginary})"),
        format!("Product([Circle(), Image(surface_nm: {surface})])"),
    ] {
        for plane in ["aperture", "mask"] {
            let sketch = Sketch::new().pupil(format!("samples: 64, {plane}: {shape}"));
            let peak = image(&sketch, 0)[pixel(&sketch.build(), (2.0, -1.0))];
            assert!((peak - 1.0).norm() < 1e-12, "{plane} {shape}: {peak}");
        }
    }
}

#[test]
fn a_ramp_at_the_stop_moves_the_image_in_its_own_band_alone() {
    let files = Files::new();
    let ramp = files.image(64, 64, |x, _| TAU * x / 64.0 / 3.0);
    let with_stop = |stop: &str| {
        Sketch::new().with(format!("bands_nm: [500, 600], coronagraph: Lyot(spot_radius: 2, stop: {stop})"))
    };
    let (plain, moved) = (
        with_stop("Circle()"),
        with_stop(&format!("PerBand([Circle(), Product([Circle(), Image(phase_rad: {ramp})])])")),
    );
    assert_near(&image(&moved, 0), &image(&plain, 0), 1e-12, "the other band");
    let row = 31 * 9;
    assert_near(&image(&moved, 1)[row + 1..row + 31], &image(&plain, 1)[row..row + 30], 1e-12, "one pixel along x");
}

#[test]
fn a_scaled_and_tilted_mirror_raises_a_foreshortened_bump() {
    let files = Files::new();
    for rotation_deg in [0.0_f64, 25.0] {
        let settings = format!(
            "scale: (1.1, 0.9), flip_x: true, rotation_deg: {rotation_deg}, incidence_deg: (30, 10), offset_pitches: (0.3, 0)"
        );
        let optics = Sketch::new().mirrors(&[&settings]).build();
        let mut command = flat(&optics);
        command[27] = 20.0;
        let surface = files.image(64, 64, |x, y| {
            let upright =
                Complex64::new((x / 6.4 - 0.3) / 30_f64.to_radians().cos(), y / 6.4 / 10_f64.to_radians().cos());
            let own = upright * Complex64::cis(-rotation_deg.to_radians());
            20.0 * 0.2_f64.powf((-own.re / 1.1 - 2.5).powi(2) + (own.im / 0.9 + 2.5).powi(2))
        });
        let expected =
            Sketch::new().pupil(format!("samples: 64, mask: Product([Circle(), Image(surface_nm: {surface})])"));
        assert_near(&optics.camera_field(&command, 0), &image(&expected, 0), 1e-6, rotation_deg);
    }
}

#[test]
fn crosstalk_adds_a_share_of_a_neighbour_after_the_gains() {
    let files = Files::new();
    let (shares, gains) = (files.image(10, 10, |x, _| 0.2 + 0.02 * x), files.image(10, 10, |_, y| 1.0 + 0.1 * y));
    let crosstalk = format!("gains: {gains}, crosstalk: [(from: (1, -2), share: File({shares}))]");
    let (coupled, plain) = (Sketch::new().mirrors(&["", &crosstalk]).build(), Sketch::new().mirrors(&["", ""]).build());
    let (mut command, mut heights) = (flat(&plain), flat(&plain));
    // Actuator (4, 3) has a gain of 0.85, and moves (3, 5), whose share is 0.17. The one at (0, 3) moves none.
    (command[134], command[130]) = (10.0, 10.0);
    (heights[134], heights[130], heights[153]) = (8.5, 8.5, 8.5 * 0.17);
    assert_near(&coupled.field(&command), &plain.field(&heights), 1e-12, "crosstalk");
}

#[test]
fn a_stop_of_one_fresnel_zone_doubles_the_field_on_the_axis() {
    // A radius a at a distance z gives 1 − exp(iπa²/λz).
    for (zones, expected) in [(1.0, Complex64::from(2.0)), (0.5, Complex64::new(1.0, -1.0))] {
        let mirror = format!("stop_diameter_mm: 2, distance_to_pupil_mm: {}", 1e-3 / 600e-9 / zones);
        let sketch = Sketch::new().pupil("samples: 129, mask: Circle(diameter: 0.02)").mirrors(&[&mirror]);
        let found = image(&sketch, 0)[pixel(&sketch.build(), (0.0, 0.0))];
        assert!((found - expected).norm() < 0.03, "{zones} zones: {found}");
    }
}

#[test]
fn a_spot_that_transmits_mixes_the_opaque_one_with_none() {
    let spot = |more: &str| image(&Sketch::new().with(format!("coronagraph: Lyot(spot_radius: 2, {more})")), 0);
    let without = image(&Sketch::new().pupil("samples: 64, mask: Circle(diameter: 0.8)"), 0);
    let share = Complex64::from_polar(0.3, 2.0);
    let mixed: Vec<_> =
        spot("").iter().zip(without).map(|(opaque, none)| (1.0 - share) * opaque + share * none).collect();
    assert_near(&spot("spot_amplitude: 0.3, spot_phase_rad: 2"), &mixed, 1e-10, "a mixture");
}

#[test]
fn an_uneven_border_goes_on_outwards_unless_the_outside_is_given() {
    let files = Files::new();
    let behind = |mask: String| {
        let optics =
            Sketch::new().with(format!("coronagraph: {mask}, stop: Circle(diameter: 0.9))").replace("(,", "(")).build();
        optics.field(&random_command(&optics, 1, 20.0))
    };
    let from = |file: &str, more: &str| behind(format!("Complex(files: [{file}], pixels_per_lambda_d: 64{more}"));
    assert_near(
        &from(&files.image(6, 4, |x, y| (x * y).signum()), ""),
        &behind("FourQuadrant(".into()),
        1e-3,
        "quadrants",
    );

    let bow_tie = |x: f64, y: f64| f64::from(x.clamp(-20.0, 20.0).abs() > 2.0 * y.clamp(-20.0, 20.0).abs());
    let [small, large] = [41, 61].map(|side| from(&files.image(side, side, bow_tie), ""));
    assert_near(&small, &large, 1e-3, "a bow tie");

    let knife = |x: f64, _| f64::from(x > 10.0);
    for (outside, plate) in [("Opaque", 0.0), ("Clear", 1.0)] {
        let padded = files.image(161, 161, |x, y| if x.abs().max(y.abs()) > 75.0 { plate } else { knife(x, y) });
        assert_near(
            &from(&files.image(151, 151, knife), &format!(", outside: {outside}")),
            &from(&padded, ""),
            1e-10,
            outside,
        );
    }
}

#[test]
fn a_star_off_the_mask_is_a_source_there() {
    for pupil in ["samples: 64, aperture: Circle()", "samples: 64, mask: Circle()"] {
        let sketch = Sketch::new().pupil(pupil).with("bands_nm: [500, 650], coronagraph: Vortex(charge: 2)");
        let (centred, moved) = (sketch.build(), sketch.with("star: (offset: (0.7, -0.2))").build());
        let complex = |values: Vec<f64>| values.iter().map(Complex64::from).collect::<Vec<_>>();
        let expected = complex(centred.point_source((0.7, -0.2)));
        let found = moved.field(&flat(&moved)).iter().map(Complex64::norm_sqr).collect();
        assert_near(&complex(found), &expected, 1e-10, pupil);
        assert_near(&complex(moved.point_source((0.7, -0.2))), &expected, 1e-10, "planets stay with the mask");
    }
}

#[test]
fn a_field_stop_multiplies_the_pixels_and_a_magnification_moves_them() {
    let files = Files::new();
    let field = |sketch: Sketch| {
        let optics = sketch.build();
        optics.camera_field(&random_command(&optics, 1, 20.0), 0)
    };
    let open = field(Sketch::new());
    let times = |factor: &dyn Fn(f64) -> f64| -> Vec<_> {
        open.iter().enumerate().map(|(at, value)| value * factor((at % 31) as f64 - 15.0)).collect()
    };
    let graded = Sketch::new().with(format!("field_stop: Files([{}])", files.image(31, 27, |x, _| x / 20.0)));
    assert_near(&field(graded), &times(&|x| x / 20.0), 1e-12, "a file");
    let half = Sketch::new().with("field_stop: Opening(Rectangle(x: (1, 9), y: (-9, 9)))");
    assert_near(&field(half), &times(&|x| f64::from(x >= 3.0)), 1e-12, "an opening");

    let mut turned = field(Sketch::new().camera("size: (31, 27), pixels_per_lambda_d: 2, band_magnifications: [-1.5]"));
    turned.reverse();
    assert_near(&turned, &open, 1e-12, "half a turn");
}

#[test]
fn both_jacobians_are_the_derivative_with_every_element_at_once() {
    let files = Files::new();
    let bumpy = |size: f64| files.image(70, 70, |x, y| size * (0.2 * x + 0.003 * x * y).sin());
    let aberrated = |shape: &str, size| format!("Product([{shape}, Image(surface_nm: {})])", bumpy(size));
    let (aperture, mask, stop) =
        (aberrated("Circle()", 20.0), aberrated("Circle()", -9.0), aberrated("Circle(diameter: 0.8)", 30.0));
    let knife = files.image(21, 20, |x, y| f64::from(x + 0.2 * y > 4.0));
    let field_stop =
        files.array(&[2, 27, 31], &(0..2 * 27 * 31).map(|at| (0.1 * f64::from(at)).sin()).collect::<Vec<_>>());
    let sketch = Sketch::new()
        .pupil(format!("samples: 70, diameter_samples: 66.4, aperture: {aperture}, mask: {mask}"))
        .mirrors(&[
            "incidence_deg: (20, 0), rotation_deg: 10, stop_diameter_mm: 3.8",
            "distance_to_pupil_mm: -200, scale: (1, 0.9), stop_diameter_mm: 3.9, crosstalk: [(from: (0, 1), share: Uniform(0.3))]",
        ])
        .camera("size: (31, 27), pixels_per_lambda_d: 3, band_magnifications: [1.1, -1]")
        .with(format!("bands_nm: [560, 640], star: (offset: (0.3, 0.1)), field_stop: Files([{field_stop}])"))
        .with(format!("coronagraph: Complex(files: [{knife}], pixels_per_lambda_d: 4, band_magnifications: [1, -1.2], stop: {stop})"));
    assert_is_derivative(&sketch.build(), 1e-5, "on the full grid");
    assert_is_derivative(&sketch.build().with_jacobian_tolerance(5e-3), 1e-2, "on a coarse one");
}
