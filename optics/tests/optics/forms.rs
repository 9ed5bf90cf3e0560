//! The Jacobian's forms against each other: factored, an operator, and plain values.

use std::sync::Arc;

use darkhole_core::{Complex64, Jacobian, Model};
use darkhole_optics::Optics;

use crate::jacobian::scattered;
use crate::{Files, Sketch, assert_near, coefficients, flat, random_command};

fn two_mirrors(influence: &str) -> Sketch {
    Sketch::new()
        .pupil("samples: 80, aperture: Circle()")
        .mirrors(&[&format!("rotation_deg: 20, dead: [(3, 4)], {influence}"), "distance_to_pupil_mm: -200"])
        .with("bands_nm: [640, 560], band_weights: [1, 3], coronagraph: Vortex(charge: 4, stop: Circle(diameter: 0.9))")
}

fn complex(values: &[f64]) -> Vec<Complex64> {
    values.iter().map(Complex64::from).collect()
}

/// The same Jacobian, known only by its values.
fn dense(optics: &Optics, jacobian: &Jacobian) -> Jacobian {
    Jacobian::new(optics.layout(), jacobian.values().to_vec())
}

#[test]
fn complex_products_and_adjoints_are_those_of_the_values() {
    let files = Files::new();
    for influence in [String::new(), files.lopsided_influence()] {
        let optics = two_mirrors(&influence).build();
        let (command, loose) = (random_command(&optics, 1, 15.0), optics.clone().with_jacobian_tolerance(4e-3));
        let (explicit, heights, field) =
            (optics.jacobian(&command), scattered(200), scattered(optics.layout().hole.len()));
        let plain = dense(&optics, &explicit);
        for (form, tolerance) in [(explicit, 1e-6), (loose.jacobian_operator(&command), 8e-3)] {
            for band in 0..2 {
                assert_near(&form.product(&heights, band), &plain.product(&heights, band), tolerance, "product");
                let adjoint = plain.adjoint_product(&field, band);
                assert_near(&form.adjoint_product(&field, band), &adjoint, tolerance, "adjoint");
            }
        }
    }
}

#[test]
fn a_renewed_and_scaled_jacobian_has_the_coefficients_of_its_values() {
    let optics = two_mirrors("").build();
    let (first, command) = (optics.jacobian(&flat(&optics)), random_command(&optics, 1, 15.0));
    let basis = first.basis().unwrap();
    let field = first.apply(&command);
    assert_near(&basis.expand(&basis.reduce(&field)), &field, 2e-4, "the basis");

    let renewed = Arc::new(optics.jacobian(&command).with_basis(Arc::clone(basis)));
    let scaled = renewed.scaled(&scattered(200));
    assert_near(&dense(&optics, &scaled).apply(&command), &scaled.apply(&command), 1e-6, "scaled values");
    for jacobian in [&*renewed, &scaled] {
        let plain = dense(&optics, jacobian).with_basis(Arc::clone(basis));
        let [found, expected] = [jacobian, &plain].map(|jacobian| complex(&coefficients(jacobian)));
        assert_near(&found, &expected, 1e-6, "coefficients");
    }
}

#[test]
fn the_actuators_light_is_exact_if_explicit_and_otherwise_good_to_a_tenth() {
    let optics = two_mirrors("").build();
    let (layout, command) = (optics.layout(), random_command(&optics, 1, 15.0));
    let explicit = optics.jacobian(&command);
    let exact = complex(&dense(&optics, &explicit).actuator_contrasts(layout));
    assert_near(&complex(&explicit.actuator_contrasts(layout)), &exact, 1e-6, "explicit");
    assert_near(&complex(&optics.jacobian_operator(&command).actuator_contrasts(layout)), &exact, 0.13, "operator");
}

#[test]
fn a_wide_hole_gets_an_operator_that_many_threads_may_use() {
    let mut sketch = Sketch::new().pupil("samples: 96, mask: Circle()").hole("Annulus(radius: (2, 18))");
    sketch.mirrors = vec!["actuators: 40, pitch_um: 100".into()];
    let optics = sketch.camera("size: (75, 75), pixels_per_lambda_d: 2").build();
    let (jacobian, step) = (optics.jacobian(&flat(&optics)), random_command(&optics, 1, 1.0));
    assert!(!jacobian.is_held());
    let alone = jacobian.apply_in_band(&step, 0);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..5).for_each(|_| assert_eq!(jacobian.apply_in_band(&step, 0), alone)));
        }
    });
    assert_near(&dense(&optics, &jacobian).apply(&step), &alone, 1e-5, "values on demand");
}
