//! Cases with an answer in closed form.

use std::f64::consts::{PI, TAU};

use darkhole_core::{Command, Complex64, Model, settings};
use darkhole_optics::{Instrument, Optics};

use crate::{Files, Sketch, assert_near, flat, pixel};

#[test]
fn a_circle_gives_the_airy_pattern_on_odd_and_even_grids() {
    for pupil in ["samples: 128", "samples: 127, aperture: Circle()"] {
        let optics = Sketch::new()
            .pupil(pupil)
            .camera("size: (99, 83), pixels_per_lambda_d: 8")
            .with("bands_nm: [600, 750]")
            .build();
        for (band, scale) in [(0, 1.0), (1, 0.8)] {
            for (index, field) in optics.camera_field(&flat(&optics), band).into_iter().enumerate() {
                let (x, y) = ((index % 99) as f64 - 49.0, (index / 99) as f64 - 41.0);
                let radius = (PI * x.hypot(y) / 8.0 * scale).max(1e-9);
                assert!((field - 2.0 * libm::j1(radius) / radius).norm() < 2e-4, "{pupil} at ({x}, {y}): {field}");
            }
        }
    }
}

#[test]
fn a_symmetric_pupil_gives_a_symmetric_image_with_every_coronagraph() {
    let mask = "mask: Circle(diameter: 0.9)";
    for samples in [40, 41] {
        for coronagraph in ["None", "Lyot(spot_radius: 2)", "Vortex(charge: 4)", "FourQuadrant()"] {
            let sketch = Sketch::new()
                .pupil(format!(
                    "samples: {samples}, aperture: Circle(obscuration: 0.2, struts: 4, strut_width: 0.05), {mask}"
                ))
                .mirrors(&["distance_to_pupil_mm: 90"])
                .camera(format!("size: ({}, {}), pixels_per_lambda_d: 3", samples - 10, samples - 15));
            let optics = sketch.with(format!("coronagraph: {coronagraph}")).build();
            let bowl = |at: usize| (optics.layout().mirrors[0].position(at).0 * 4.0).powi(2);
            let field = optics.camera_field(&(0..100).map(bowl).collect(), 0);
            let turned: Vec<_> = field.iter().rev().copied().collect();
            assert_near(&turned, &field, 1e-6, format!("{coronagraph} on {samples}"));
        }
    }
}

/// Mirrors much wider than a square pupil, whose image is dark at every whole λ/D but the star's.
fn square_pupil(files: &Files, distance_mm: f64) -> Optics {
    let mut sketch = Sketch::new().pupil(format!("samples: 64, mask: File({})", files.image(64, 64, |_, _| 1.0)));
    sketch.mirrors = vec![format!("actuators: 120, pitch_um: 250, distance_to_pupil_mm: {distance_mm}")];
    sketch.build()
}

/// The speckles at ±(3, 2) λ/D of a cosine of 0.01 nm, each over what first-order theory gives in the pupil.
fn speckles(optics: &Optics) -> [Complex64; 2] {
    let mirror = &optics.layout().mirrors[0];
    let cosine = |at| 0.01 * (TAU * (3.0 * mirror.position(at).0 + 2.0 * mirror.position(at).1) + 0.7).cos();
    let field = optics.camera_field(&(0..mirror.actuators()).map(cosine).collect::<Command>(), 0);
    // The influence function's transform at 13^½ cycles in 16 pitches.
    let width = -0.2_f64.ln();
    let response = PI / width * (-PI * PI * 13.0 / 256.0 / width).exp();
    let half_phase = Complex64::I * 2.0 * PI * 0.01 * response / 600.0;
    [1.0, -1.0].map(|side| field[pixel(optics, (3.0 * side, 2.0 * side))] / (half_phase * Complex64::cis(0.7 * side)))
}

#[test]
fn a_sinusoid_makes_two_speckles() {
    assert_near(&speckles(&square_pupil(&Files::new(), 0.0)), &[Complex64::ONE; 2], 1e-6, "in the pupil");
}

#[test]
fn phase_turns_into_amplitude_and_back_over_the_talbot_distance() {
    let period_mm = 4.0 / 13_f64.sqrt();
    let talbot_mm = 2.0 * period_mm * period_mm / 600e-6;
    let (files, one, i) = (Files::new(), Complex64::ONE, Complex64::I);
    for (share, expected) in [(0.25, -i), (-0.25, i), (0.5, -one), (1.0, one)] {
        assert_near(&speckles(&square_pupil(&files, share * talbot_mm)), &[expected; 2], 1e-5, share);
    }
}

#[test]
fn the_ripple_pupil_is_dark_in_the_papers_hole() {
    let hole = settings::parse("Rectangle(x: (7, 10), y: (-2, 2), sides: Both)").unwrap();
    for (samples, limit) in [(256, 1e-10), (128, 1e-9)] {
        let mut instrument = Instrument::princeton();
        instrument.pupil.samples = samples;
        let optics = Optics::new(&instrument, &hole).unwrap();
        assert_eq!((optics.layout().hole.len(), optics.warnings()), (442, &[][..]));
        assert!(optics.layout().contrast(&optics.field(&flat(&optics))) < limit);
        assert!((optics.camera_field(&flat(&optics), 0)[pixel(&optics, (0.0, 0.0))] - 1.0).norm() < 1e-12);
    }
}

#[test]
fn a_source_is_the_stars_image_moved_to_the_same_place_in_every_band() {
    let sketch =
        Sketch::new().pupil("samples: 48, aperture: Hexagons(rings: 1, rotation_deg: 10)").with("bands_nm: [500, 700]");
    let optics = sketch.build();
    let moved = sketch.camera("size: (31, 27), pixels_per_lambda_d: 3, star_pixel: (22.5, 10)").build();
    let in_hole = optics.point_source((2.5, -1.0));
    for band in 0..2 {
        let (source, star) = (optics.source_image((2.5, -1.0), band), moved.camera_field(&flat(&moved), band));
        assert!(source.iter().zip(&star).all(|(source, star)| (source - star.norm_sqr()).abs() < 1e-12));
        let mut pixels = optics.layout().hole.iter().zip(&in_hole[optics.layout().band_range(band)]);
        assert!(pixels.all(|(pixel, contrast)| (contrast - source[pixel.index]).abs() < 1e-12));
    }
}

#[test]
fn a_field_of_contrast_1e_minus_18_is_still_linear() {
    let optics = square_pupil(&Files::new(), 300.0);
    let change = |scale: f64| {
        let (poked, before) = (optics.field(&crate::random_command(&optics, 3, scale)), optics.field(&flat(&optics)));
        poked.iter().zip(before).map(|(poked, before)| (poked - before) / scale).collect::<Vec<_>>()
    };
    let (faint, reference) = (change(1e-7), change(1e-3));
    assert!(optics.layout().contrast(&faint) * 1e-14 < 1e-18);
    assert_near(&faint, &reference, 1e-4, "10⁻⁷ nm");
}
