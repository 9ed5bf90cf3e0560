//! A file means what it says: its unit, its blanks and its centre.

use std::f64::consts::{PI, TAU};

use darkhole_core::{Complex64, Model};

use crate::files::{assert_refused, disc, field, remarked};
use crate::{Files, Sketch, assert_near, distance, flat};

fn ripple_nm(x: f64, y: f64) -> f64 {
    12.0 * (TAU * (3.0 * x + y) / 64.0 + 0.4).cos()
}

fn behind_circle(image: String) -> Sketch {
    Sketch::new().pupil(format!("samples: 64, aperture: Product([Circle(), Image({image})])"))
}

#[test]
fn a_map_is_the_same_in_any_unit() {
    let files = Files::new();
    let saved = |scale: f64, unit: &str| files.image_in(unit, 64, 64, |x, y| scale * ripple_nm(x, y));
    let plain = field(behind_circle(format!("surface_nm: {}", saved(1.0, ""))));
    for image in [
        format!("surface_nm: {}", saved(1e-9, "m")),
        format!("surface_nm: {}", remarked(&saved(1e-3, ""), "in um")),
        format!("phase_rad: {}", saved(720.0 / 600.0, "deg")),
        format!("phase_rad: {}", saved(2.0 / 600.0, "waves")),
    ] {
        assert_near(&field(behind_circle(image.clone())), &plain, 1e-12, image);
    }
    assert_refused(behind_circle(format!("surface_nm: {}", saved(1e-9, ""))), ".fits[in m]");
    assert_refused(behind_circle(format!("phase_rad: {}", saved(1.0, "nm"))), "cannot be converted to rad");
    assert_refused(behind_circle(format!("file: {}", saved(1.0, "nm"))), "a pure number");
}

#[test]
fn voltages_and_gains_are_converted() {
    let files = Files::new();
    let even = |value: f64, unit: &str| files.image_in(unit, 10, 10, |_, _| value);
    let with = |law: &str, gain: String| {
        let flat = even(50e3, "mV");
        Sketch::new().mirrors(&[&format!("voltages: (flat_voltage: File({flat}), gain_nm: File({gain}), law: {law})")])
    };
    for (law, gain, height_nm) in [("Linear", even(0.004, "um/V"), 40.0), ("Quadratic", even(2e-11, "m/V^2"), 22.0)] {
        let optics = with(law, gain).build();
        let found = optics.layout().mirrors[0].voltages.as_ref().unwrap().height_nm(7, 60.0);
        assert!((found - height_nm).abs() < 1e-9, "{law}: {found}");
    }
    assert_refused(with("Quadratic", even(4.0, "nm/V")), "nm/V2");
    let gains = |file: String| Sketch::new().mirrors(&[&format!("gains: {file}")]);
    assert_near(&field(gains(even(80.0, "%"))), &field(gains(even(0.8, ""))), 1e-12, "percent");
    assert_refused(gains(even(4.0, "nm/V")), "a pure number");
}

#[test]
fn a_coarse_map_neither_dims_the_rim_nor_the_slopes() {
    let files = Files::new();
    let plain = Sketch::new().pupil("samples: 64, aperture: Circle()");
    for kind in ["surface_nm", "phase_rad"] {
        let zeros = behind_circle(format!("{kind}: {}", files.image(16, 16, |_, _| 0.0)));
        assert_near(&field(zeros), &field(plain.clone()), 1e-12, kind);
    }
    // A tilt of 4 λ/D turns the phase by 1.4 rad from one sample to the next, and leaves the peak at 1.
    let tilt = |x: f64| TAU * 4.0 * x / 18.0;
    let saved = |value: &dyn Fn(f64) -> f64| files.image(20, 20, |x, _| value(x));
    for (image, tolerance) in [
        (format!("phase_rad: {}", saved(&tilt)), 1e-9),
        (format!("surface_nm: {}", saved(&|x| tilt(x) * 600.0 / (4.0 * PI))), 1e-9),
        // Between two phasors, the angle is off by up to a sixtieth of the cube of their step: 0.05 rad.
        (format!("phase_rad: {}", saved(&|x| Complex64::cis(tilt(x)).arg())), 2e-3),
        (format!("file: {}, imaginary: {}", saved(&|x| tilt(x).cos()), saved(&|x| tilt(x).sin())), 2e-3),
    ] {
        let optics = behind_circle(format!("{image}, diameter_samples: 18")).build();
        let peak = optics.camera_field(&flat(&optics), 0)[crate::pixel(&optics, (4.0, 0.0))];
        assert!((peak.norm() - 1.0).abs() < tolerance, "{image}: {peak}");
    }
}

#[test]
fn blanks_are_read_where_there_is_no_light_and_refused_where_there_is() {
    let files = Files::new();
    let surface = |is_blank: &dyn Fn(f64, f64) -> bool| {
        let file = files.image(64, 64, |x, y| if is_blank(x, y) { f64::NAN } else { ripple_nm(x, y) });
        format!("surface_nm: {file}")
    };
    let whole = field(behind_circle(surface(&|_, _| false)));
    assert_near(&field(behind_circle(surface(&|x, y| x.hypot(y) > 33.0))), &whole, 1e-12, "beyond the rim");
    assert_near(&field(behind_circle(surface(&|x, y| x.hypot(y) > 32.0))), &whole, 1e-3, "in the grey rim");
    let in_mask = format!("samples: 64, aperture: Circle(), mask: Image({})", surface(&|x, y| x.hypot(y) > 33.0));
    assert_near(&field(Sketch::new().pupil(in_mask)), &whole, 1e-2, "in another plane");
    assert_refused(behind_circle(surface(&|x, y| x.hypot(y) > 25.0)), "illuminated samples");
    assert_refused(behind_circle(surface(&|x, y| (x, y) == (3.5, 7.5))), "blank at 1 of");

    let aperture = |blank: f64, lost: f64| {
        let value = |x, y| if disc(64.0)(x, y) == 0.0 || (x, y) == (lost, lost) { blank } else { disc(64.0)(x, y) };
        Sketch::new().pupil(format!("samples: 64, aperture: File({})", files.image(64, 64, value)))
    };
    assert_eq!(field(aperture(f64::NAN, 99.0)), field(aperture(0.0, 99.0)));
    assert_refused(aperture(f64::NAN, 3.5), "non-finite");
}

#[test]
fn a_mirrors_maps_may_be_blank_where_it_has_no_actuator() {
    let files = Files::new();
    let with = |blank: f64, circle: &str| {
        let map = |value: f64| files.image(10, 10, |x, y| if x.hypot(y) > 5.0 { blank } else { value });
        Sketch::new().mirrors(&[&format!(
            "gains: {}, dead_map: {}, tie_map: {}, {circle}",
            map(0.9),
            map(0.0),
            map(0.0)
        )])
    };
    assert_eq!(field(with(f64::NAN, "circle_pitches: 10")), field(with(0.0, "circle_pitches: 10")));
    assert_refused(with(f64::NAN, ""), "`circle_pitches`");
}

#[test]
fn a_map_of_the_actuators_that_exist_is_no_map_of_dead_or_tied_ones() {
    let files = Files::new();
    let existing = files.image(10, 10, |x, y| f64::from(x.hypot(y) < 5.0));
    for setting in ["dead_map", "tie_map", "circle_pitches: 10, dead_map"] {
        assert_refused(Sketch::new().mirrors(&[&format!("{setting}: {existing}")]), "marks 80 of the");
    }
    let meant = Sketch::new().mirrors(&[&format!("dead_map: {}", remarked(&existing, "as is"))]).build();
    assert_eq!(meant.layout().mirrors[0].dead.len(), 80);
}

#[test]
fn an_influence_function_off_its_files_middle_is_refused_and_then_centred() {
    let files = Files::new();
    let file = files.image(60, 60, |x, y| 0.2_f64.powf(((x - 0.5).powi(2) + (y - 0.5).powi(2)) / 64.0));
    let with = |more: &str| {
        Sketch::new().mirrors(&[&format!("influence: File({file}), influence_samples_per_pitch: 8, {more}")])
    };
    assert_refused(with(""), "`influence_centre: (30.00, 30.00)`");
    assert_near(&field(with("influence_centre: (30, 30)")), &field(Sketch::new()), 1e-4, "centred");
    let shifted = field(Sketch::new().mirrors(&["offset_pitches: (0.0625, 0.0625)"]));
    assert_near(&field(with("influence_centre: (29.5, 29.5)")), &shifted, 1e-4, "as it lies");
    assert!(distance(&shifted, &field(Sketch::new())) > 1e-2);
    assert_refused(with("influence_centre: (300, 30)"), "does not peak at");
}

#[test]
fn a_camera_that_would_show_a_second_star_is_refused_with_the_samples_that_it_needs() {
    let wide = |samples: usize| {
        Sketch::new().pupil(format!("samples: {samples}")).camera("size: (131, 9), pixels_per_lambda_d: 2")
    };
    assert_refused(wide(32), "`samples: 65`");
    let optics = wide(65).hole("Rectangle(x: (2, 4), y: (-1, 1))").build();
    // Airy's rings at 32 λ/D are below 8/(π⁴ 32³) = 2.5e-6, and the next star's at most double their field.
    let far = optics.camera_field(&flat(&optics), 0)[crate::pixel(&optics, (32.0, 0.0))];
    assert!(far.norm_sqr() < 1e-5, "{far}");
}
