//! Mixtures of light against plain sums over many instruments of one field each.

use std::f64::consts::TAU;

use darkhole_optics::aberration::Aberrations;

use super::*;

const VORTEX: &str = "coronagraph: Vortex(charge: 4, stop: Circle(diameter: 0.85))";

fn sketch() -> Sketch {
    Sketch::new().pupil("samples: 48, aperture: Circle()").mirrors(&["", "distance_to_pupil_mm: -300"])
}

fn shape(optics: &Optics) -> Command {
    random_command(optics, 1, 3.0)
}

/// The hole's contrasts summed over instruments with these weights, which are scaled to sum to `total`.
fn plain_sum(parts: impl IntoIterator<Item = (f64, Sketch)>, total: f64) -> Vec<Complex64> {
    let (mut sums, mut weights) = (Vec::new(), 0.0);
    for (weight, sketch) in parts {
        let optics = sketch.build();
        let field = optics.field(&shape(&optics));
        sums.resize(field.len(), Complex64::ZERO);
        sums.iter_mut().zip(field).for_each(|(sum, sample)| *sum += weight * sample.norm_sqr());
        weights += weight;
    }
    sums.into_iter().map(|sum| sum * total / weights).collect()
}

/// Holds both the simulation's light and the model's to `expected`, each within its tolerance.
#[track_caller]
fn assert_mixture(sketch: Sketch, expected: &[Complex64], tolerances: [f64; 2]) {
    let optics = sketch.build();
    let (command, hole, mixed) = (shape(&optics), &optics.layout().hole, optics.mixture().unwrap());
    let light = optics.starlight(&command, &Aberrations::default(), 0);
    let simulated: Vec<_> = hole.iter().map(|pixel| light.contrast[pixel.index].into()).collect();
    let (fields, count) = (mixed.band_field(&command, 0), mixed.layout().fields_per_pixel() as f64);
    let at = |pixel: usize| fields[pixel..].iter().step_by(hole.len()).map(Complex64::norm_sqr).sum::<f64>() / count;
    let modelled: Vec<_> = (0..hole.len()).map(|pixel| at(pixel).into()).collect();
    assert_near(&simulated, expected, tolerances[0], "simulated");
    assert_near(&modelled, expected, tolerances[1], "modelled");
    // Or the test would pass without any mixture.
    let single: Vec<_> = optics.band_field(&command, 0).iter().map(|sample| sample.norm_sqr().into()).collect();
    assert!(distance(&single, expected) > 5.0 * tolerances[1], "{:.1e}", distance(&single, expected));
}

/// The middles of equal steps over a range.
fn steps(count: usize, (low, high): (f64, f64)) -> impl Iterator<Item = f64> + Clone {
    (0..count).map(move |step| low + (high - low) * (step as f64 + 0.5) / count as f64)
}

#[test]
fn a_wide_filter_is_the_sum_over_its_wavelengths() {
    let lyot = || sketch().with("coronagraph: Lyot(spot_radius: 1.5)");
    let at = |nm: f64| lyot().with(format!("bands_nm: [{nm}]"));
    let expected = plain_sum(steps(40, (540.0, 660.0)).map(|nm| (nm.powi(-2), at(nm))), 1.0);
    assert_mixture(lyot().with("bandwidth: 0.2"), &expected, [1e-3, 3e-3]);

    // A lopsided filter with a leak far off, as columns, and a red star, as rows.
    let files = Files::new();
    let filter = files.array(&[6, 2], &[560., 0., 620., 0.8, 650., 0., 800., 0., 810., 0.01, 820., 0.]);
    let spectrum = files.array(&[2, 3], &[500., 600., 700., 1., 3., 5.]);
    let weight = |nm: f64| ((nm - 560.0) / 60.0).min((650.0 - nm) / 30.0) * (nm - 450.0) / (nm * nm);
    let expected = plain_sum(steps(45, (560.0, 650.0)).map(|nm| (weight(nm), at(nm))), 1.0);
    let measured = lyot().with(format!("filters: [{filter}], star: (spectrum: {spectrum})"));
    assert_mixture(measured, &expected, [1e-3, 1e-2]);
}

#[test]
fn a_filter_with_a_notch_is_refused_until_its_span_is_given() {
    let (files, lyot) = (Files::new(), || sketch().with("coronagraph: Lyot(spot_radius: 1.5)"));
    let notched = files.array(&[6, 2], &[540., 0., 560., 1., 580., 0., 590., 0., 610., 1., 630., 0.]);
    let with = |file: &str| lyot().with(format!("filters: [{file}]"));
    files::assert_refused(with(&notched), "50% of its light beyond a gap");
    files::assert_refused(with(&notched), "[540 to 630]");
    let weight = |nm: f64| (20.0 - (nm - 560.0).abs().min((nm - 610.0).abs())).max(0.0) / (nm * nm);
    let at = |nm: f64| (weight(nm), lyot().with(format!("bands_nm: [{nm}]")));
    let expected = plain_sum(steps(45, (540.0, 630.0)).map(at), 1.0);
    assert_mixture(with(&files::remarked(&notched, "540 to 630")), &expected, [1e-3, 1e-2]);
    // Two bands share it, and between them take all of it.
    assert_eq!(with(&notched).with("bands_nm: [560, 610]").build().layout().bands.len(), 2);
}

#[test]
fn a_filter_of_unlabelled_densities_or_without_width_is_refused() {
    let files = Files::new();
    let with = |values: &[f64]| sketch().with(format!("filters: [{}]", files.array(&[values.len() / 2, 2], values)));
    files::assert_refused(with(&[560., 5., 590., 0.05, 610., 0.05, 640., 5.]), "[in OD]");
    for thin in [with(&[600., 1., 600., 1.]), sketch().with("bandwidth: 1e-300")] {
        assert!(thin.try_build().unwrap_err().message().contains("no width"));
    }
}

#[test]
fn jitter_and_a_stars_disc_are_sums_over_tilts_and_show_the_leak_of_a_high_order_mask() {
    let at = |x: f64, y: f64| sketch().with(VORTEX).with(format!("star: (offset: ({x:.9}, {y:.9}))"));
    let axis = steps(7, (-3.85, 3.85));
    let grid = axis.clone().flat_map(|x| axis.clone().map(move |y| (x, y)));
    let expected = plain_sum(grid.map(|(x, y)| ((-(x * x + y * y) / 2.0).exp(), at(0.15 * x, 0.15 * y))), 1.0);
    assert_mixture(sketch().with(VORTEX).with("star: (jitter: 0.15)"), &expected, [5e-3, 5e-3]);

    // Simpson's rule in the squared radius.
    let rings = [1.0, 4.0, 2.0, 4.0, 1.0]
        .into_iter()
        .zip(0..)
        .map(|(weight, ring)| (weight, 0.3 * (f64::from(ring) / 4.0).sqrt()));
    let disc = rings.flat_map(|(weight, radius)| steps(9, (0.0, TAU)).map(move |turn| (weight, radius, turn)));
    let expected =
        plain_sum(disc.map(|(weight, radius, turn)| (weight, at(radius * turn.cos(), radius * turn.sin()))), 1.0);
    assert_mixture(sketch().with(VORTEX).with("star: (diameter: 0.6)"), &expected, [2e-3, 2e-3]);
}

#[test]
fn a_shaped_pupil_without_an_aperture_jitters_too() {
    let at = |x: f64, y: f64| Sketch::new().with(format!("star: (offset: ({x:.9}, {y:.9}))"));
    let axis = steps(7, (-3.85, 3.85));
    let grid = axis.clone().flat_map(|x| axis.clone().map(move |y| (x, y)));
    let expected = plain_sum(grid.map(|(x, y)| ((-(x * x + y * y) / 2.0).exp(), at(0.05 * x, 0.05 * y))), 1.0);
    assert_mixture(Sketch::new().with("star: (jitter: 0.05)"), &expected, [2e-3, 2e-3]);
}

#[test]
fn jittering_modes_and_polarised_states_are_sums_over_wavefronts() {
    let files = Files::new();
    // Noll's 6 and 7, as surfaces.
    let surface = |astigmatism_nm: f64, coma_nm: f64| {
        let image = files.image(48, 48, |x, y| {
            let (x, y) = (x / 24.0, y / 24.0);
            (astigmatism_nm * 6.0_f64.sqrt() * (x * x - y * y)
                + coma_nm * 8.0_f64.sqrt() * (3.0 * (x * x + y * y) - 2.0) * y)
                / 2.0
        });
        format!("Image(surface_nm: {image})")
    };
    let lyot = || sketch().with("coronagraph: Lyot(spot_radius: 1.5)");
    let through = |shape: &str| lyot().pupil(format!("samples: 48, aperture: Product([Circle(), {shape}])"));
    let corners = [(1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)];
    let expected = plain_sum(corners.map(|(first, second)| (1.0, through(&surface(12.0 * first, 9.0 * second)))), 1.0);
    let modes = "star: (modes: [(noll: 6, jitter_nm: 12), (noll: 7, jitter_nm: 9)])";
    assert_mixture(lyot().with(modes), &expected, [2e-3, 1e-2]);

    let states = [surface(5.0, 4.0), surface(-5.0, -2.0)];
    let expected = plain_sum(states.iter().map(|state| (1.0, through(state))), 1.0);
    // The states' own Strehl ratio, 0.997, is in the peak.
    assert_mixture(lyot().with(format!("polarisation: States([{}])", states.join(", "))), &expected, [5e-3, 5e-3]);
}

#[test]
fn a_vector_vortex_is_two_charges_and_a_leak_which_the_mirrors_treat_alike() {
    let stop = "stop: Circle(diameter: 0.85)";
    let with = |mask: String| sketch().with(format!("coronagraph: {mask}"));
    let parts = [
        (0.7 * 0.99, with(format!("Vortex(charge: 4, {stop})"))),
        (0.3 * 0.99, with(format!("Vortex(charge: -4, {stop})"))),
        (0.01, with(format!("Lyot(spot_radius: 1, spot_amplitude: 1, {stop})"))),
    ];
    let vector = with(format!("Vortex(charge: 4, opposite_share: 0.3, leak: 0.01, {stop})"));
    assert_mixture(vector.clone(), &plain_sum(parts, 1.0), [1e-9, 1e-9]);

    let optics = vector.hole("Annulus(radius: (3.5, 4.4))").build();
    let probe = optics.mixture().unwrap().jacobian(&flat(&optics)).apply(&shape(&optics));
    let light = |field: &[Complex64]| field.iter().map(Complex64::norm_sqr).sum::<f64>();
    let share = light(&probe[..optics.layout().hole.len()]) / light(&probe);
    // Unrelated fields would leave the mean Σ weight² of their light. The charges shear the beam apart, so it is not all.
    let unrelated = 0.693_f64.powi(2) + 0.297_f64.powi(2);
    assert!(share > 1.3 * unrelated, "{share}");
}

#[test]
fn a_second_star_adds_its_own_light_through_the_same_filter() {
    let at = |nm: f64, star: &str| sketch().with(VORTEX).with(format!("bands_nm: [{nm}], star: (offset: {star})"));
    let both = |nm: f64| [(nm.powi(-2), at(nm, "(0, 0)")), (0.02 * nm.powi(-2), at(nm, "(7, -2)"))];
    let expected = plain_sum(steps(16, (585.0, 615.0)).flat_map(both), 1.02);
    let pair = "bandwidth: 0.05, star: (neighbours: [(offset: (7, -2), flux_ratio: 0.02)])";
    assert_mixture(sketch().with(VORTEX).with(pair), &expected, [1e-3, 3e-3]);
}

#[test]
fn spreads_at_once_cost_their_sum_and_give_nearly_their_product() {
    let at = |nm: f64, turn: f64| {
        let (x, y) = (0.02 * 2.0_f64.sqrt() * turn.cos(), 0.02 * 2.0_f64.sqrt() * turn.sin());
        sketch()
            .with(format!("coronagraph: Lyot(spot_radius: 1.5), bands_nm: [{nm}], star: (offset: ({x:.9}, {y:.9}))"))
    };
    let parts =
        steps(12, (570.0, 630.0)).flat_map(|nm| steps(5, (0.0, TAU)).map(move |turn| (nm.powi(-2), at(nm, turn))));
    let both = sketch().with("coronagraph: Lyot(spot_radius: 1.5), bandwidth: 0.1, star: (jitter: 0.02)");
    assert_mixture(both, &plain_sum(parts, 1.0), [1e-3, 5e-3]);
}

#[test]
fn the_mixtures_jacobian_is_its_derivative_in_every_form_and_follows_corrections() {
    let all =
        "bands_nm: [570, 640], bandwidth: 0.06, star: (jitter: 0.01, neighbours: [(offset: (6, 1), flux_ratio: 0.1)])";
    let optics = sketch().with(VORTEX).with(all).build().with_jacobian_tolerance(1e-3);
    let mut corrections = vec![darkhole_core::MirrorCorrection::none(100); 2];
    (corrections[0].offset_pitches, corrections[1].gains[44]) = ((0.3, -0.1), 0.5);
    let mixed = optics.mixture().unwrap().corrected(&corrections).unwrap();
    let (command, direction) = (shape(&optics), random_command(&optics, 2, 1.0));
    assert_eq!(mixed.field(&command), optics.corrected(&corrections).unwrap().mixture().unwrap().field(&command));

    let [ahead, behind] = [1e-3, -1e-3].map(|step| mixed.field(&(&command + &(&direction * step))));
    let exact: Vec<_> = ahead.iter().zip(behind).map(|(ahead, behind)| (ahead - behind) / 2e-3).collect();
    let jacobian = mixed.jacobian(&command);
    let found = jacobian.apply(&direction);
    assert_near(&found, &exact, 3e-3, "product");
    let along = |values: &[f64], length: usize| -> Vec<f64> {
        (0..length)
            .map(|row| direction.iter().zip(values.chunks(length)).map(|(share, column)| share * column[row]).sum())
            .collect()
    };
    let basis = jacobian.basis().unwrap();
    assert_near(&basis.expand(&along(&crate::coefficients(&jacobian), basis.rank())), &found, 3e-4, "basis");
    let dense = darkhole_core::Jacobian::new(mixed.layout(), jacobian.values().to_vec());
    assert_near(&dense.apply(&direction), &found, 1e-5, "values");
    let complex = |values: Vec<f64>| values.into_iter().map(Complex64::from).collect::<Vec<_>>();
    assert_near(&complex(jacobian.adjoint(&exact)), &complex(dense.adjoint(&exact)), 1e-5, "adjoint");
    let [own, plain] = [&jacobian, &dense].map(|jacobian| complex(jacobian.actuator_contrasts(mixed.layout())));
    assert_near(&own, &plain, 1e-5, "light");
}

#[test]
fn one_field_is_no_mixture_and_mistakes_name_their_setting() {
    assert!(
        sketch().with("bandwidth: 0, star: (jitter: 0, modes: [(noll: 4, jitter_nm: 0)])").build().mixture().is_none()
    );
    let files = Files::new();
    let (microns, narrow) = (files.array(&[2, 2], &[0.5, 1., 0.7, 1.]), files.array(&[2, 2], &[590., 1., 610., 1.]));
    let (dark, wide) = (files.array(&[2, 2], &[500., 0., 700., 0.]), files.array(&[2, 2], &[10., 1., 9000., 1.]));
    let cases = [
        (format!("filters: [{microns}]"), "instrument.filters", "[in um]"),
        (format!("filters: [{dark}]"), "instrument.filters", "no value above 0"),
        (format!("filters: [{wide}]"), "instrument.filters", "factor of 2"),
        (format!("filters: [{}]", files.array(&[3, 3], &[1.0; 9])), "instrument.filters", "[column 2]"),
        (format!("filters: [{narrow}, {narrow}]"), "instrument.filters", "one for each"),
        (format!("filters: [{narrow}], bandwidth: 0.1"), "instrument.bandwidth", "remove one"),
        (format!("star: (spectrum: {narrow})"), "instrument.star.spectrum", "no width"),
        (format!("star: (spectrum: {narrow}), bandwidth: 0.1"), "instrument.star.spectrum", "whole band"),
        (
            "star: (neighbours: [(offset: (30, 0), flux_ratio: 1)])".into(),
            "instrument.star.neighbours.0.offset",
            "beyond",
        ),
        ("polarisation: States([])".into(), "instrument.polarisation", "0 states"),
        (
            format!("polarisation: States([File({})])", files.image(48, 48, |_, _| 0.0)),
            "instrument.polarisation",
            "no image",
        ),
    ];
    for (settings, field, words) in cases {
        let error = sketch().with(&settings).try_build().unwrap_err();
        let text = format!("{error} {}", error.advice().unwrap_or_default());
        assert!(text.contains(field) && text.contains(words), "{settings}: {text}");
    }
}
