//! Where actuators lie, and which of them move.

use std::f64::consts::TAU;

use darkhole_core::{Command, MirrorCorrection, Model, settings};
use darkhole_optics::Optics;
use darkhole_optics::aberration::{Aberrations, ModeFit, Spectrum};

use crate::jacobian::assert_is_derivative;
use crate::{Files, Sketch, assert_near, distance, flat, random_command};

/// The (x, y) of the strokes of a letter F, in pitches.
const LETTER: [(f64, f64); 8] =
    [(-1.5, -2.5), (-1.5, -1.5), (-1.5, -0.5), (-1.5, 0.5), (-1.5, 1.5), (-0.5, 1.5), (0.5, 1.5), (-0.5, -0.5)];

fn drawn(places: impl Iterator<Item = (f64, f64)>) -> Command {
    let mut command = Command::flat(100);
    places.for_each(|(x, y)| command[(y + 4.5) as usize * 10 + (x + 4.5) as usize] = 30.0);
    command
}

#[test]
fn a_field_does_not_depend_on_the_commands_before_it() {
    let build = || Sketch::new().mirrors(&["distance_to_pupil_mm: 300", "rotation_deg: 5"]).build();
    let (used, mut command) = (build(), random_command(&build(), 1, 15.0));
    for actuator in [150, 20, 150, 150] {
        command[actuator] = -command[actuator];
        assert_eq!(used.field(&command), build().field(&command));
    }
}

#[test]
fn a_letter_turns_and_flips_with_its_mirror() {
    let (files, upright) = (Files::new(), Sketch::new().build());
    for (turns, flip_x, flip_y) in (0..16).map(|case| (case / 4, case & 1 == 1, case & 2 == 2)) {
        let case = format!("rotation_deg: {}, flip_x: {flip_x}, flip_y: {flip_y}", 90 * turns);
        let optics = Sketch::new().mirrors(&[&case]).build();
        let moved = LETTER.map(|(x, y)| {
            let flipped = (if flip_x { -x } else { x }, if flip_y { -y } else { y });
            (0..turns).fold(flipped, |(x, y), _| (-y, x))
        });
        let field = optics.field(&drawn(LETTER.into_iter()));
        assert_near(&field, &upright.field(&drawn(moved.into_iter())), 1e-7, &case);
        // The layout, which places the probes, agrees about the foot of the letter.
        let (x, y) = optics.layout().mirrors[0].position(23);
        assert!((10.0 * x - moved[0].0).hypot(10.0 * y - moved[0].1) < 1e-9, "{case}");
        assert_is_derivative(
            &Sketch::new().mirrors(&[&format!("{case}, {}", files.lopsided_influence())]).build(),
            4e-3,
            &case,
        );
    }
}

#[test]
fn dead_and_absent_actuators_do_nothing() {
    let mut sketch = Sketch::new();
    sketch.mirrors =
        vec!["actuators: 11, pitch_um: 400, circle_pitches: 11, dead: [(3, 4)], tied: [[(5, 5), (6, 5)]]".into()];
    let optics = sketch.build();
    let mirror = &optics.layout().mirrors[0];
    assert_eq!((121 - mirror.absent.len(), &mirror.dead[..], &mirror.tied[..]), (97, &[47][..], &[vec![60, 61]][..]));
    let mut command = flat(&optics);
    mirror.absent.iter().chain(&mirror.dead).for_each(|&actuator| command[actuator] = 50.0);
    assert_eq!(optics.field(&command), optics.field(&flat(&optics)));
    assert!(optics.jacobian(&command).apply(&command).iter().all(|value| value.norm() == 0.0));
}

#[test]
fn a_corrected_model_is_the_corrected_instrument_read_back() {
    let files = Files::new();
    let gains = files.image(10, 10, |x, y| 1.0 + 0.05 * x - 0.02 * y);
    let sketch = Sketch::new().mirrors(&[&format!("gains: {gains}, rotation_deg: 359"), "distance_to_pupil_mm: 150"]);
    let mut corrections = [MirrorCorrection::none(100), MirrorCorrection::none(100)];
    corrections[0].gains.iter_mut().step_by(3).for_each(|gain| *gain = 0.7);
    (corrections[0].rotation_deg, corrections[1].offset_pitches) = (3.0, (0.25, -0.4));

    let (before, command) = (sketch.build(), random_command(&sketch.build(), 1, 20.0));
    let saved = sketch.instrument().unwrap().corrected(&corrections, &files.0.path().join("learned")).unwrap();
    let read_back = before.with_instrument(&settings::parse(&settings::to_line(&saved)).unwrap()).unwrap();
    let corrected: Optics = before.with_corrections(&corrections).unwrap();
    assert_near(&corrected.field(&command), &read_back.field(&command), 1e-7, "the field");
    assert!(distance(&corrected.field(&command), &before.field(&command)) > 0.05);
    assert_eq!(corrected.layout().mirrors[1].centre, read_back.layout().mirrors[1].centre);
    assert_is_derivative(&corrected, 1e-5, "corrected");

    assert!(before.corrected(&corrections[..1]).is_err());
    corrections[1].gains[3] = f64::NAN;
    assert!(before.corrected(&corrections).is_err());
}

#[test]
fn gains_scale_each_actuators_height() {
    let files = Files::new();
    let gains = files.image(10, 10, |x, y| 1.0 + 0.1 * x - 0.03 * y);
    let (plain, scaled) = (Sketch::new().build(), Sketch::new().mirrors(&[&format!("gains: {gains}")]).build());
    let command = random_command(&plain, 1, 20.0);
    let gain = |at: usize| 1.0 + 0.1 * ((at % 10) as f64 - 4.5) - 0.03 * ((at / 10) as f64 - 4.5);
    let by_hand = command.iter().enumerate().map(|(at, height)| height * gain(at)).collect();
    assert_near(&scaled.field(&command), &plain.field(&by_hand), 1e-12, "a gain map");
}

#[test]
fn a_sensors_reading_is_the_command_that_makes_the_same_field() {
    let mut sketch = Sketch::new().with("sensor: Fourier(cycles: (1, 6))").hole("Annulus(radius: (2.5, 4))");
    sketch.mirrors = vec!["actuators: 22, pitch_um: 220".into()];
    let optics = sketch.build();
    let (layout, modes) = (optics.layout(), &optics.layout().sensor_modes);
    assert_eq!(modes.len(), 112);
    assert!((modes[3][30] - (2.0 * TAU * layout.mirrors[0].position(30).0).sin()).abs() < 1e-12);

    let spectrum = Spectrum::new(&optics, (2.0, 5.0), 2.0);
    let mut aberrations = Aberrations::default();
    aberrations.figures_nm =
        vec![spectrum.screen(&(0..spectrum.terms()).map(|at| ((at * at) as f64).sin()).collect::<Vec<_>>())];
    let reading = ModeFit::new(&optics, modes).unwrap().coefficients(&aberrations.figures_nm[0]);
    let undone = modes.iter().zip(reading).fold(flat(&optics), |command, (mode, nm)| &command - &(mode * nm));
    let perfect = optics.camera_field(&flat(&optics), 0);
    let [before, after] =
        [flat(&optics), undone].map(|command| distance(&optics.aberrated_field(&command, &aberrations, 0), &perfect));
    assert!(after < 0.03 * before, "{before} to {after}");
}

#[test]
fn the_manuals_settings_for_falco_put_each_actuator_where_falco_does() {
    let (ytilt_deg, zrot_deg, axis) = (20.0_f64, 7.0_f64, (4.1, 4.8));
    let (shortening, (sin, cos)) = (ytilt_deg.to_radians().cos(), zrot_deg.to_radians().sin_cos());
    // FALCO turns the array of heights, counts from the axis, tilts, and turns.
    let projected = |(x, y): (f64, f64)| {
        let (x, y) = ((x - axis.0) * shortening, y - axis.1);
        (x * cos + y * sin, y * cos - x * sin)
    };
    for (is_flipped, turns) in (0..8).map(|case| (case >= 4, case % 4)) {
        let scale = if turns % 2 == 0 { (shortening, 1.0) } else { (1.0, shortening) };
        let (rotation_deg, offset) = (-zrot_deg - 90.0 * f64::from(turns), projected((4.5, 4.5)));
        let case =
            format!("flip_x: {is_flipped}, rotation_deg: {rotation_deg}, scale: {scale:?}, offset_pitches: {offset:?}");
        let optics = Sketch::new().mirrors(&[&case]).build();
        for actuator in [0, 13, 98] {
            let (column, row) = ((actuator % 10) as f64, (actuator / 10) as f64);
            let flipped = (if is_flipped { 9.0 - column } else { column }, row);
            // NumPy's rot90 takes the last column to the first row.
            let expected = projected((0..turns).fold(flipped, |(column, row), _| (row, 9.0 - column)));
            let (x, y) = optics.layout().mirrors[0].position(actuator);
            assert!((10.0 * x - expected.0).hypot(10.0 * y - expected.1) < 1e-9, "{case}");
        }
    }
}
