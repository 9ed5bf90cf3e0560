//! `Kalman` against the paper's five equations, written out with whole matrices.

use darkhole_core::contract::Toy;
use darkhole_core::*;
use darkhole_linalg::{self as linalg, Cholesky, Mat};

use crate::stand::{Stand, distance, plugin};

const ACTUATOR_NM: f64 = 0.05;
const READ_NOISE_COUNTS: f64 = 300.0;

#[derive(Clone, Copy, Default)]
struct Case {
    coupling: f64,
    extra_passes: usize,
    is_per_pixel: bool,
    /// The rates of decay and of turning.
    rates: (f64, f64),
}

struct Dense {
    case: Case,
    state: Vec<f64>,
    covariance: Mat<f64>,
    gamma: Mat<f64>,
    process_noise: Mat<f64>,
}

pub fn sandwich(outer: &Mat<f64>, inner: &Mat<f64>) -> Mat<f64> {
    linalg::product(linalg::product(outer.as_ref(), inner.as_ref()).as_ref(), outer.transpose())
}

impl Dense {
    fn new(case: Case, stand: &Stand, first: &Estimate) -> Self {
        let (gamma, size) =
            (linalg::matrix(stand.jacobian.values(), 2 * stand.layout().samples()).to_owned(), 2 * first.field.len());
        let covariance = match &first.covariance {
            Some(low_rank) => sandwich(&low_rank.basis().band_matrix(0).to_owned(), &low_rank.matrix().to_owned()),
            None => Mat::from_fn(size, size, |a, b| if a == b { first.variance[0] / 2.0 } else { 0.0 }),
        };
        let correlation = Mat::from_fn(gamma.ncols(), gamma.ncols(), |a, b| {
            let steps = (a % 12).abs_diff(b % 12) + (a / 12).abs_diff(b / 12);
            let share_an_edge = steps == 1 && a / 144 == b / 144;
            ACTUATOR_NM.powi(2) * if a == b { 1.0 } else { f64::from(share_an_edge) * case.coupling }
        });
        Self {
            case,
            state: linalg::split_parts(&first.field),
            covariance,
            process_noise: sandwich(&gamma, &correlation),
            gamma,
        }
    }

    fn add_process_noise(&mut self) {
        let pixels = self.state.len() / 2;
        let kept = |a: usize, b: usize| f64::from(!self.case.is_per_pixel || a % pixels == b % pixels);
        let sum = |a, b| kept(a, b) * (self.covariance[(a, b)] + self.process_noise[(a, b)]);
        self.covariance = Mat::from_fn(2 * pixels, 2 * pixels, sum);
    }

    fn iterate(&mut self, step: &Command, probes: &[Command], frames: &[Frame]) {
        let pixels = self.state.len() / 2;
        let factor = (Complex64::new(-self.case.rates.0, self.case.rates.1) * frames.len() as f64).exp();
        let block = [[factor.re, -factor.im], [factor.im, factor.re]];
        let phi = Mat::from_fn(2 * pixels, 2 * pixels, |a, b| {
            f64::from(a % pixels == b % pixels) * block[a / pixels][b / pixels]
        });
        self.state.iter_mut().zip(linalg::apply(self.gamma.as_ref(), step)).for_each(|(x, change)| *x += change);
        (self.state, self.covariance) = (linalg::apply(phi.as_ref(), &self.state), sandwich(&phi, &self.covariance));
        self.add_process_noise();
        if probes.is_empty() {
            return;
        }

        let fields: Vec<_> = probes.iter().map(|probe| linalg::apply(self.gamma.as_ref(), probe)).collect();
        let rows = probes.len() * pixels;
        let h = Mat::from_fn(rows, 2 * pixels, |row, x| {
            f64::from(row % pixels == x % pixels) * 4.0 * fields[row / pixels][x]
        });
        let difference = |row: usize| {
            frames[row / pixels * 2].contrast[row % pixels] - frames[row / pixels * 2 + 1].contrast[row % pixels]
        };
        for pass in 0..=self.case.extra_passes {
            if pass > 0 {
                self.add_process_noise();
            }
            let mut s = sandwich(&h, &self.covariance);
            (0..rows).for_each(|row| s[(row, row)] += 2.0 * (READ_NOISE_COUNTS / 1e10).powi(2));
            let (factor, seen) =
                (Cholesky::new(s.as_ref()).unwrap(), linalg::product(h.as_ref(), self.covariance.as_ref()));
            let mut gain = seen.clone();
            factor.whiten(gain.as_mut());
            factor.whiten_transposed(gain.as_mut());
            let innovation: Vec<f64> = linalg::apply(h.as_ref(), &self.state)
                .iter()
                .enumerate()
                .map(|(row, hx)| difference(row) - hx)
                .collect();
            self.state
                .iter_mut()
                .zip(linalg::apply(gain.transpose(), &innovation))
                .for_each(|(x, change)| *x += change);
            linalg::add_product(self.covariance.as_mut(), -1.0, gain.transpose(), seen.as_ref());
        }
    }

    fn variance(&self) -> Vec<f64> {
        let pixels = self.state.len() / 2;
        (0..pixels).map(|x| self.covariance[(x, x)] + self.covariance[(x + pixels, x + pixels)]).collect()
    }
}

/// Iterations with one pair, with none (a pure time update), with three and with one again.
fn agrees(case: Case) {
    let mut layout = Toy::layout(1);
    layout.camera.read_noise_counts = READ_NOISE_COUNTS;
    let mut stand = Stand::new(layout, 3);
    let text = format!(
        "Kalman(process_noise: Constant(actuator_nm: {ACTUATOR_NM}, coupling: {}), measurement_noise: Constant,
            adapt: false, passes: {}, covariance: {}, transition: Exponential(decay_per_s: {}, turn_rad_per_s: {}))",
        case.coupling,
        case.extra_passes + 1,
        if case.is_per_pixel { "PerPixel" } else { "Full" },
        case.rates.0,
        case.rates.1,
    );
    let mut filter = plugin::<dyn Estimator>(&text, &stand.setup);
    let mut dense = Dense::new(case, &stand, &filter.predict(&stand.context()).unwrap().unwrap());
    for (iteration, pairs) in [1, 0, 3, 1].into_iter().enumerate() {
        let step = stand.shape(20 + iteration, 0.3);
        let probes: Vec<_> = (0..pairs).map(|pair| stand.shape(4 * iteration + pair, 2.0)).collect();
        stand.command = &stand.command + &step;
        let frames = stand.pairs(&probes);
        let estimate = filter.update(&stand.context(), &frames).unwrap();
        dense.iterate(&step, &probes, &frames);
        let errors = [
            distance(&linalg::split_parts(&estimate.field), &dense.state),
            distance(&estimate.variance, &dense.variance()),
        ];
        assert!(errors.iter().all(|&error| error < 1e-3), "iteration {iteration}: {errors:?}");
    }
}

#[test]
fn the_low_rank_filter_is_the_papers() {
    agrees(Case::default());
}

#[test]
fn so_is_it_with_coupled_actuators() {
    agrees(Case { coupling: 0.2, ..Case::default() });
}

#[test]
fn passes_are_the_papers_iterated_filter() {
    agrees(Case { extra_passes: 2, ..Case::default() });
}

#[test]
fn a_transition_carries_the_field_and_its_covariance() {
    agrees(Case { rates: (0.05, 0.2), ..Case::default() });
}

#[test]
fn the_per_pixel_filter_is_the_papers_without_the_covariance_between_pixels() {
    agrees(Case { is_per_pixel: true, coupling: 0.2, extra_passes: 1, rates: (0.05, 0.2) });
}

#[test]
fn a_transition_from_a_file_equals_the_same_one_from_rates() {
    let (mut stand, folder) = (Stand::new(Toy::layout(1), 1), tempfile::tempdir().unwrap());
    let (pixels, path) = (stand.layout().hole.len(), folder.path().join("phi.txt"));
    // A quarter turn in each iteration of two seconds.
    let entry = |row: usize, column: usize| f64::from(row == column + pixels) - f64::from(column == row + pixels);
    let line = |row| (0..2 * pixels).map(|column| entry(row, column).to_string()).collect::<Vec<_>>().join(" ");
    std::fs::write(&path, (0..2 * pixels).map(line).collect::<Vec<_>>().join("\n")).unwrap();
    let transitions =
        [format!("File({path:?})"), format!("Exponential(turn_rad_per_s: {})", std::f64::consts::FRAC_PI_4)];
    let frames = [0, 1].map(|number| stand.pairs(&[stand.shape(number, 2.0)]));
    let [from_file, from_rates] = transitions.map(|transition| {
        let mut filter =
            plugin::<dyn Estimator>(&format!("Kalman(transition: {transition}, adapt: false)"), &stand.setup);
        filter.update(&stand.context(), &frames[0]).unwrap();
        linalg::split_parts(&filter.update(&stand.context(), &frames[1]).unwrap().field)
    });
    assert!(distance(&from_file, &from_rates) < 1e-5);
}
