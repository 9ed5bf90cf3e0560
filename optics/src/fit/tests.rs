//! Each derivative against differences of the full model, and each parameter's way into an instrument's files.

use std::sync::Arc;

use darkhole_core::{Model, Purpose, settings};
use darkhole_linalg::dot;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::columns::Columns;
use super::derivative::Derivative;
use super::equations::signs;
use super::*;

const HOLE: &str = "Annulus(radius: (2.5, 5))";
const MIRROR: &str = "actuators: 12, pitch_um: 500, rotation_deg: 7, offset_pitches: (0.2, -0.1)";

/// Between them they have every station, with and without a beam that is cut first.
fn instruments() -> Vec<Instrument> {
    let instrument = |parts: &str, distances_mm: &[f64]| {
        let mirrors: Vec<String> =
            distances_mm.iter().map(|mm| format!("({MIRROR}, distance_to_pupil_mm: {mm})")).collect();
        let camera = "camera: (size: (27, 25), pixels_per_lambda_d: 2.2)";
        settings::parse(&format!("(wavelength_nm: 635, {parts}, mirrors: [{}], {camera})", mirrors.join(", "))).unwrap()
    };
    let (pupil, stop) = ("diameter_mm: 5, samples: 56", "Circle(diameter: 0.8, struts: 1, strut_width: 0.06)");
    vec![
        instrument(
            &format!(
                "pupil: ({pupil}, aperture: Circle(), mask: Hexagons(rings: 1)), coronagraph: Lyot(spot_radius: 2, stop: {stop})"
            ),
            &[0.0, -300.0],
        ),
        instrument(
            &format!("pupil: ({pupil}), coronagraph: Vortex(charge: 4), bands_nm: [600, 680], bandwidth: 0.2"),
            &[400.0],
        ),
        instrument(&format!("pupil: ({pupil}, mask: Ripple(openings: 2, beta: 4))"), &[500.0, 200.0]),
        instrument(&format!("pupil: ({pupil}, aperture: Circle(obscuration: 0.2))"), &[0.0]),
    ]
}

fn exposures(optics: &Optics) -> Vec<Exposure> {
    let (layout, mut random) = (optics.layout(), ChaCha8Rng::seed_from_u64(1));
    let frame = |number: usize| {
        let command = signs(layout.actuators(), &mut random).into_iter().map(|sign| 6.0 * sign).collect();
        let shot =
            Shot::new(number % layout.bands.len(), Purpose::Single, Arc::new(command), 0.1 * (number + 1) as f64);
        (shot, Readout::new((0..layout.camera.pixels()).map(|pixel| 1e4 * pixel as f64).collect()))
    };
    Exposure::among(&(0..3).map(frame).collect::<Vec<_>>(), 1, &layout.camera)
}

/// Has `test` look at each instrument, with every unknown a fifth of its prior's rms from its mean.
fn away_from_the_design(test: impl Fn(&Instrument, &Search<'_>)) {
    for instrument in instruments() {
        let optics = Optics::new(&instrument, &settings::parse(HOLE).unwrap()).unwrap();
        let exposures = exposures(&optics);
        let mut search = Search::new(&instrument, optics, &exposures, &[true; 3]).unwrap();
        let deviations = search.deviations(Free::All);
        let mut signs = signs(deviations.len(), &mut search.random);
        signs[..search.parameters.scalars.len()].fill(1.0);
        search.point =
            search.point_at(deviations.iter().zip(signs).map(|(rms, sign)| 0.2 * rms * sign).collect()).unwrap();
        test(&instrument, &search);
    }
}

/// How far `found` is from the central difference along `direction`, as a share of that, with bright and faint pixels
/// weighted as amplitudes.
fn error(search: &Search<'_>, direction: &[f64], found: &[f64]) -> f64 {
    let counts = |by: f64| {
        search
            .point_at(search.point.offsets.iter().zip(direction).map(|(at, step)| at + by * step).collect())
            .unwrap()
            .counts
    };
    let (ahead, behind, mean) = (counts(1e-3), counts(-1e-3), &search.point.counts);
    let (mut missed, mut all) = (0.0, 0.0);
    for at in 0..found.len() {
        let expected = (ahead[at] - behind[at]) / 2e-3;
        missed += (found[at] - expected).powi(2) / (1e3 + mean[at].abs());
        all += expected.powi(2) / (1e3 + mean[at].abs());
    }
    (missed / all).sqrt()
}

#[test]
fn each_arrays_derivative_is_the_difference_and_its_adjoint_the_transpose() {
    away_from_the_design(|instrument, search| {
        let (parameters, mut random) = (&search.parameters, ChaCha8Rng::seed_from_u64(2));
        let derivative = Derivative::new(parameters, &search.point, search.exposures, &search.is_used).unwrap();
        let (first, deviations) = (parameters.first_of_arrays(), search.deviations(Free::All));
        for (array, part) in parameters.parts() {
            let mut direction = vec![0.0; deviations.len()];
            part.clone()
                .zip(signs(part.len(), &mut random))
                .for_each(|(at, sign)| direction[first + at] = sign * deviations[first + at]);
            let found = derivative.product(&direction[first..]);
            let error = error(search, &direction, &found);
            assert!(error < 0.15, "{}: {error} with {:?}", array.name, instrument.coronagraph);

            let back = dot(&derivative.adjoint_product(&found), &direction[first..]);
            assert!((back / dot(&found, &found) - 1.0).abs() < 1e-4, "{}", array.name);
        }
    });
}

#[test]
fn each_scalars_column_is_the_difference() {
    away_from_the_design(|instrument, search| {
        let (parameters, deviations) = (&search.parameters, search.deviations(Free::All));
        let derivative = Derivative::new(parameters, &search.point, search.exposures, &search.is_used).unwrap();
        let columns = Columns::new(parameters, &search.point, &derivative, search.exposures, Free::All).unwrap();
        let of_scalars = columns
            .of_scalars
            .iter()
            .enumerate()
            .map(|(at, column)| (parameters.scalars[at].name.clone(), vec![at], column));
        let of_frames = columns.of_frames.iter().enumerate().map(|(kind, column)| {
            (format!("frame error {kind}"), parameters.of_frames().skip(kind).step_by(4).collect(), column)
        });
        let mut wrong = Vec::new();
        for (name, unknowns, column) in of_scalars.chain(of_frames) {
            let (mut direction, size) = (vec![0.0; deviations.len()], deviations[unknowns[0]]);
            unknowns.into_iter().for_each(|at| direction[at] = size);
            let error =
                error(search, &direction, &column.iter().map(|&slope| f64::from(slope) * size).collect::<Vec<_>>());
            if error.is_nan() || error >= 0.15 {
                wrong.push(format!("{name}: {error}"));
            }
        }
        assert!(wrong.is_empty(), "{wrong:?} with {:?}", instrument.coronagraph);
    });
}

#[test]
fn a_saved_instrument_has_the_fitted_field_and_gives_the_simulator_back_its_design() {
    away_from_the_design(|instrument, search| {
        let (folder, Point { bench, optics, design, .. }) = (tempfile::tempdir().unwrap(), &search.point);
        let mut saved = bench.save(optics, &folder.path().join("fitted")).unwrap();
        saved.simulated = Some(instrument.before_fit());
        let read = Optics::new(&saved, &settings::parse(HOLE).unwrap()).unwrap();
        let (command, band) = (&search.exposures[1].command, search.exposures[1].band);
        let (found, expected) = (read.camera_field(command, band), optics.camera_field(command, band));
        let missed: f64 = found.iter().zip(&expected).map(|(found, expected)| (found - expected).norm_sqr()).sum();
        // The two may lie on grids of different sizes.
        assert!(missed < 1e-5 * expected.iter().map(|field| field.norm_sqr()).sum::<f64>(), "{missed}");
        assert_eq!(saved.uncalibrated().unwrap().as_ref(), Some(instrument));
        assert_eq!(read.uncalibrated().unwrap().field(command), design.field(command));
    });
}
