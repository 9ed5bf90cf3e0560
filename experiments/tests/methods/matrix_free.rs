//! The forms that need no matrix, against those that have one.

use std::sync::Arc;

use darkhole_core::contract::Toy;
use darkhole_core::*;
use darkhole_linalg as linalg;

use crate::stand::{Stand, distance, median, plugin, simulate, small_lyot};

/// Hides a Jacobian's matrix.
struct Products(Arc<Jacobian>);

impl JacobianOperator for Products {
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        self.0.product(heights_nm, band)
    }

    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64> {
        self.0.adjoint_product(field, band)
    }
}

fn without_matrix(layout: Layout, seed: u64) -> Stand {
    let mut stand = Stand::new(layout, seed);
    stand.jacobian = Arc::new(Jacobian::from_operator(stand.layout(), Products(stand.jacobian.clone())));
    stand
}

#[test]
fn a_controller_takes_the_same_step_without_a_matrix() {
    let mut tied = Toy::layout(2);
    tied.bands[1].weight = 3.0;
    tied.mirrors.iter_mut().for_each(|mirror| (mirror.dead, mirror.tied) = (vec![65], vec![vec![77, 78]]));
    let mut limited = Toy::layout(1);
    limited.mirrors.iter_mut().for_each(|mirror| (mirror.max_height_nm, mirror.max_neighbour_nm) = (0.5, 0.5));
    for layout in [tied, limited] {
        let stands = [Stand::new(layout.clone(), 3), without_matrix(layout, 3)];
        for controller in
            ["Efc(log_regularisation: Fixed(-3))", "StrokeMin(target: Share(0.1), least_log_regularisation: -4)"]
        {
            let [explicit, free] = stands.each_ref().map(|stand| {
                plugin::<dyn Controller>(controller, &stand.setup)
                    .step(&stand.context(), &stand.perfect_estimate())
                    .unwrap()
            });
            assert!(distance(&free, &explicit) < 1e-2, "{controller}: {}", distance(&free, &explicit));
            assert!(distance(&stands[1].gate.admit(&free).unwrap(), &free) < 1e-6);
        }
    }
}

/// On the same frames, with a step before each pair.
#[test]
fn the_windowed_filter_finds_nearly_the_field_that_the_full_one_does() {
    for seed in 1..=3 {
        let (mut stand, free) = (Stand::new(Toy::layout(1), seed), without_matrix(Toy::layout(1), seed));
        let [mut full, mut windowed] = ["Full", "Windowed()"]
            .map(|form| plugin::<dyn Estimator>(&format!("Kalman(covariance: {form}, adapt: false)"), &stand.setup));
        let mut fields = Vec::new();
        for number in 0..6 {
            stand.command = &stand.command + &stand.shape(20 + number, 0.3);
            let (frames, mut context) = (stand.pairs(&[stand.shape(number, 4.0)]), free.context());
            context.command = &stand.command;
            let estimates = [full.update(&stand.context(), &frames), windowed.update(&context, &frames)];
            fields = estimates.map(|estimate| linalg::split_parts(&estimate.unwrap().field)).into();
        }
        let truth = linalg::split_parts(&stand.perfect_estimate().field);
        let (apart, errors) = (distance(&fields[1], &fields[0]), [0, 1].map(|form| distance(&fields[form], &truth)));
        assert!(apart < 0.15 && errors[1] < 2.0 * errors[0], "seed {seed}: {apart}, {errors:?}");
    }
}

/// A hole this small is nearly all edge, which is where the windowed form is weakest.
#[test]
fn in_three_bands_it_digs_deeper_than_a_filter_for_each_pixel() {
    let model = small_lyot(0, "bands_nm: [580, 600, 620]", "peak_counts_per_s: 1e12").model;
    let ends = |probes: &str, form: &str, iterations: usize| {
        let methods = [probes, &format!("Kalman(covariance: {form})"), "StrokeMin(excursions: false)"];
        median(
            (1..=3)
                .map(|seed| simulate(&Setup::new(model.clone(), seed), "", methods, iterations).last_contrast())
                .collect(),
        )
    };
    // The same frames: a filter for each pixel probes every band in each iteration.
    let [windowed, per_pixel] = [ends("Optimal()", "Windowed()", 12), ends("SincCos()", "PerPixel", 4)];
    assert!(windowed < per_pixel / 2.0, "{windowed:e}, {per_pixel:e}");
}

#[test]
fn a_windowed_filter_finds_a_planet_and_learns_the_mirrors_gain() {
    let setup = small_lyot(1, "", "peak_counts_per_s: 1e12");
    let methods = ["Optimal()", "IntensityEkf(covariance: Windowed())", "StrokeMin()"];
    let trace = simulate(&setup, "planets: [(position: (3.8, 0.5), contrast: 1e-6)]", methods, 20);
    let planet = darkhole::find_planets(trace.last_estimate().incoherent.as_ref().unwrap(), &*setup.model)[0];
    assert!(
        (planet.position.0 - 3.8).hypot(planet.position.1 - 0.5) < 0.1 && (planet.contrast / 1e-6 - 1.0).abs() < 0.1,
        "{planet:?}"
    );

    let (setup, mut hidden) = (Toy::setup(Toy::layout(1), 1), vec![MirrorCorrection::none(144); 2]);
    hidden.iter_mut().for_each(|mirror| mirror.gains.fill(1.2));
    let mut bench = contract::ToyBench::new(&setup);
    bench.truth = setup.model.corrected(&hidden).unwrap();
    let methods = ["Optimal()", "Iekf(learn: [MirrorGains], covariance: Windowed())", "StrokeMin()"];
    let trace = crate::stand::run(&setup, Box::new(bench), vec![crate::stand::stage(&setup, methods, 10)]).unwrap();
    let gains: Vec<f64> = trace.last_estimate().corrections.iter().flatten().map(|mirror| mirror.gains[0]).collect();
    assert!(gains.iter().all(|gain| (gain - 1.2).abs() < 0.1), "{gains:?}");
}

/// It takes no step, and insists on a covariance.
struct Demanding;

impl Controller for Demanding {
    fn step(&mut self, context: &Context<'_>, estimate: &Estimate) -> Result<Command> {
        estimate.covariance.as_ref().map(|_| Command::flat(context.command.len())).ok_or(Error::input("no covariance"))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().needing([Capability::COVARIANCE])
    }
}

#[test]
fn the_layout_chooses_the_form_and_a_plugin_that_needs_another_is_told_the_setting() {
    // Many bands and few pixels to a speckle make the hole count as large.
    let mut layout = Toy::layout(11);
    layout.camera.pixels_per_lambda_d = 1.0;
    assert!(!Jacobian::is_held_for(&layout));
    let toy = Toy::setup(Toy::layout(11), 1);
    let model = CustomModel::new(&layout, toy.model.jacobian(&Command::flat(layout.actuators()))).unwrap();
    let setup = Setup::new(Arc::new(model), 1);
    for (setup, form) in [(&toy, "covariance: Full"), (&setup, "covariance: Windowed(")] {
        for name in ["Kalman()", "Iekf()"] {
            let mut choice = settings::parse::<Choice<dyn Estimator>>(name).unwrap();
            choice.resolve(setup);
            assert!(format!("{choice:?}").contains(form), "{choice:?}");
        }
    }
    let demand = |estimator: &str| {
        let mut stage = crate::stand::stage(&setup, ["Optimal()", estimator, ""], 1);
        stage.controller = Some(Box::new(Demanding));
        crate::stand::run(&setup, Box::new(contract::ToyBench::new(&toy)), vec![stage])
    };
    assert!(demand("Kalman()").err().unwrap().to_string().contains("`covariance: Full`"));
    assert!(demand("Kalman(covariance: Full)").unwrap().last_estimate().covariance.is_some());
}

#[test]
fn either_covariance_starts_from_the_correlations_that_it_is_handed() {
    // Only the two mirrors' gains are correlated. They are the last of each one's four errors.
    let (mut layout, mut known) = (Toy::layout(1), vec![MirrorUncertainty::unknown(144); 2]);
    known.iter_mut().for_each(|mirror| mirror.shared_gain = 0.06);
    MirrorUncertainty::correlate(&mut known, |row, column| match (row, column) {
        (3, 7) | (7, 3) => -0.8,
        _ => f64::from(row == column),
    });
    layout.mirrors.iter_mut().zip(known).for_each(|(mirror, known)| mirror.uncertainty = Some(known));
    let stand = Stand::new(layout, 1);
    for form in ["Full", "Windowed()"] {
        let text =
            format!("Iekf(learn: [MirrorGains, Registration], mirror_errors: (mirror_gain: 0.1), covariance: {form})");
        let estimate = plugin::<dyn Estimator>(&text, &stand.setup).predict(&stand.context()).unwrap().unwrap();
        let left: Vec<_> =
            estimate.corrections.unwrap().into_iter().map(|mirror| mirror.uncertainty.unwrap()).collect();
        let [of_gains, of_offsets] =
            [(3, 7), (0, 4)].map(|(row, column)| MirrorUncertainty::correlation(&left, row, column));
        assert!((of_gains + 0.8).abs() < 1e-9 && of_offsets.abs() < 1e-9, "{form}: {of_gains} {of_offsets}");
    }
}
