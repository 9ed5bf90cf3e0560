//! Focal masks.

use std::f64::consts::PI;

use darkhole_core::{Complex64, Model};

use crate::{Files, Sketch, assert_near, flat, pixel, random_command};

fn clear(coronagraph: &str) -> Sketch {
    Sketch::new()
        .pupil("samples: 96, aperture: Circle()")
        .camera("size: (49, 49), pixels_per_lambda_d: 2")
        .with(format!("bands_nm: [500, 700], coronagraph: {coronagraph}"))
}

#[test]
fn phase_masks_cancel_the_star_and_pass_a_planet_in_every_band() {
    for mask in ["Vortex(charge: 2,", "Vortex(charge: -4,", "Vortex(charge: 6,", "FourQuadrant("] {
        let optics = clear(&format!("{mask} stop: Circle(diameter: 0.8))")).build();
        for band in 0..2 {
            let star = optics.camera_field(&flat(&optics), band).iter().map(Complex64::norm_sqr).fold(0.0, f64::max);
            let planet = optics.source_image((9.0, 9.0), band)[pixel(&optics, (9.0, 9.0))];
            assert!(star < 1e-6 && (planet - 1.0).abs() < 0.05, "{mask} {star:e} and {planet}");
        }
    }
}

#[test]
fn a_phase_mask_gives_a_distant_planet_the_phase_of_its_place() {
    // A tilt on the mirror would need a stroke of many waves, so two speckles stand in for the planet.
    let mut sketch = clear("None");
    sketch.mirrors = vec!["actuators: 32, pitch_um: 140".into()];
    let speckle = |coronagraph: &str| {
        let optics = Sketch { more: format!("coronagraph: {coronagraph}"), ..sketch.clone() }.build();
        let wave = |(x, y): (f64, f64)| (2.0 * PI * (8.0 * x - 5.0 * y)).cos();
        let command = (0..1024).map(|at| wave(optics.layout().mirrors[0].position(at))).collect();
        let at = pixel(&optics, (8.0, -5.0));
        optics.camera_field(&command, 0)[at] - optics.camera_field(&flat(&optics), 0)[at]
    };
    let (open, angle) = (speckle("None"), (-5.0_f64).atan2(8.0));
    for (mask, phase) in
        [("Vortex(charge: 2)", 2.0 * angle), ("Vortex(charge: -4)", -4.0 * angle), ("FourQuadrant()", PI)]
    {
        assert_near(&[speckle(mask) / open], &[Complex64::cis(phase)], 0.04, mask);
    }
}

/// A grey-edged disc of radius 2 λ/D at 24 pixels to a λ/D.
fn disc(x: f64, y: f64) -> f64 {
    (48.5 - x.hypot(y)).clamp(0.0, 1.0)
}

#[test]
fn a_sampled_spot_is_the_lyot_spot_in_every_band() {
    let files = Files::new();
    let file = files.image(104, 101, |x, y| 1.0 - disc(x, y));
    let [sampled, exact] =
        [format!("Complex(files: [{file}], pixels_per_lambda_d: 24)"), "Lyot(spot_radius: 2)".into()]
            .map(|coronagraph| clear(&coronagraph).build());
    let command = random_command(&exact, 1, 10.0);
    assert_near(&sampled.field(&command), &exact.field(&command), 1e-3, "an opaque disc");
}

#[test]
fn each_band_has_its_own_complex_mask_on_a_plate() {
    let (files, plate) = (Files::new(), Complex64::cis(0.4));
    let spots = [Complex64::new(0.1, -0.3), Complex64::new(-0.5, 0.2)];
    let [first, second] = spots.map(|spot| {
        let value = |at: usize| plate + (spot - plate) * disc((at % 101) as f64 - 50.0, (at / 101) as f64 - 50.0);
        let parts = (0..101 * 101).map(|at| value(at).re).chain((0..101 * 101).map(|at| value(at).im));
        files.array(&[2, 101, 101], &parts.collect::<Vec<_>>())
    });
    let open = files.image(3, 3, |_, _| 1.0);
    let [hybrid, open, opaque] = [
        format!("Complex(files: [{first}, {second}], pixels_per_lambda_d: 24)"),
        format!("Complex(files: [{open}], pixels_per_lambda_d: 24)"),
        "Lyot(spot_radius: 2)".into(),
    ]
    .map(|coronagraph| clear(&coronagraph).build());
    let command = random_command(&hybrid, 2, 10.0);
    for (band, spot) in spots.into_iter().enumerate() {
        // Babinet: what misses the spot meets the plate, and the rest meets the spot.
        let parts = open.band_field(&command, band).into_iter().zip(opaque.band_field(&command, band));
        let expected: Vec<_> = parts.map(|(all, outside)| plate * outside + spot * (all - outside)).collect();
        assert_near(&hybrid.band_field(&command, band), &expected, 1e-3, band);
    }
}

#[test]
fn a_mask_off_the_axis_hides_a_source_on_its_own_side() {
    let files = Files::new();
    let file = files.image(81, 61, |x, y| f64::from((x - 24.0).hypot(y + 12.0) > 12.0));
    let optics = clear(&format!("Complex(files: [{file}], pixels_per_lambda_d: 4)")).build();
    let peak = |at| optics.source_image(at, 0)[pixel(&optics, at)];
    assert!(peak((6.0, -3.0)) < 1e-3);
    assert!([(-6.0, 3.0), (6.0, 3.0), (-6.0, -3.0), (-3.0, 6.0)].into_iter().all(|at| (peak(at) - 1.0).abs() < 0.03));
}

#[test]
fn an_apodiser_after_mirrors_in_the_pupil_acts_as_an_aperture() {
    let files = Files::new();
    let apodiser = files.image(64, 64, |x, y| (-(x * x + 2.0 * y * y) / 500.0).exp() * f64::from(x.hypot(y) < 32.0));
    let [after, before] = ["mask", "aperture"].map(|plane| {
        let sketch = Sketch::new().pupil(format!("samples: 64, {plane}: File({apodiser})"));
        sketch.with("coronagraph: Vortex(charge: 2, stop: Circle(diameter: 0.7, struts: 1))").build()
    });
    let command = random_command(&after, 1, 20.0);
    assert_near(&after.field(&command), &before.field(&command), 1e-9, "the vortex");
}
