//! The default filter against the equations of `docs/filter.md`, written out with whole matrices.
//!
//! The state is (Re E, Im E, θ). θ has each mirror's gain, offsets and rotation, and then the ripples of the beam's phase.
//! A measurement appends the probe's error δp to it.

use std::f64::consts::{FRAC_PI_2, TAU};
use std::ops::Range;
use std::sync::Arc;

use darkhole_core::contract::Toy;
use darkhole_core::*;
use darkhole_linalg::{self as linalg, Cholesky, Mat};

use crate::dense::sandwich;
use crate::stand::{Stand, distance, plugin};

const PIXELS: usize = 98;
const FIELD: usize = 2 * PIXELS;
const SIDE: usize = 12;
const PER_MIRROR: usize = SIDE * SIDE;
/// The default `mirror_errors`: of a mirror's gain, offsets and rotation; of the beam's smooth phase; and of each
/// actuator's own gain and phase.
const MIRROR_PRIORS: [f64; 4] = [0.1, 0.2, 0.2, 0.3];
const ABERRATION_RAD: f64 = 0.25;
const ACTUATOR_PRIORS: [f64; 2] = [0.2, 0.1];
/// The toy has three pixels to a λ/D, where two would do.
const OVERSAMPLING: f64 = 2.25;

#[derive(Clone)]
struct Dense {
    model: Arc<dyn Model>,
    /// Each ripple's value at each actuator.
    ripples: Vec<Vec<f64>>,
    state: Vec<f64>,
    covariance: Mat<f64>,
    command: Command,
    /// The model's Jacobian, with the heights and θ that it was taken at.
    linearised: (Mat<f64>, Command, Vec<f64>),
    /// The factors on Q and R.
    scales: (f64, f64),
}

/// The ripples, and the variance of each.
fn ripples(layout: &Layout) -> (Vec<Vec<f64>>, Vec<f64>) {
    let lattice = (0..=5).flat_map(|x| (-5..=5).map(move |y| (x, y))).filter(|&place| place > (0, 0));
    let cycles: Vec<_> =
        lattice.map(|(x, y)| (0.85 * f64::from(x), 0.85 * f64::from(y))).filter(|(x, y)| x.hypot(*y) <= 5.0).collect();
    let power = |(x, y): &(f64, f64)| (4.0 + x * x + y * y).powf(-1.25);
    let total: f64 = cycles.iter().map(power).sum();
    let ripple = |(cycles, phase): (&(f64, f64), f64)| {
        let places = (0..2 * PER_MIRROR).map(|at| layout.mirrors[at / PER_MIRROR].position(at % PER_MIRROR));
        let shape: Vec<f64> = places.map(|(x, y)| (TAU * (cycles.0 * x + cycles.1 * y) - phase).cos()).collect();
        (shape, ABERRATION_RAD.powi(2) * power(cycles) / total)
    };
    cycles.iter().flat_map(|cycles| [(cycles, 0.0), (cycles, FRAC_PI_2)]).map(ripple).unzip()
}

/// The slope of the heights at an actuator, per pitch along (column, row), by central differences of the eighth order.
fn slope(heights: &[f64], actuator: usize, along: (isize, isize)) -> f64 {
    let at = |distance: isize| {
        let column = (actuator % SIDE).wrapping_add_signed(distance * along.0);
        let row = (actuator % PER_MIRROR / SIDE).wrapping_add_signed(distance * along.1);
        if column.max(row) < SIDE { heights[actuator / PER_MIRROR * PER_MIRROR + row * SIDE + column] } else { 0.0 }
    };
    (1..).zip([0.8, -0.2, 4.0 / 105.0, -1.0 / 280.0]).map(|(distance, tap)| tap * (at(distance) - at(-distance))).sum()
}

fn mean_variance(covariance: &Mat<f64>, parts: Range<usize>) -> f64 {
    parts.map(|part| covariance[(part, part)]).sum::<f64>() / PIXELS as f64
}

impl Dense {
    fn new(stand: &Stand, first: &Estimate) -> Self {
        let ((ripples, variances), start) = (ripples(stand.layout()), first.covariance.as_ref().unwrap());
        let priors: Vec<f64> = MIRROR_PRIORS.repeat(2).iter().map(|rms| rms * rms).chain(variances).collect();
        let mut covariance = sandwich(&start.basis().band_matrix(0).to_owned(), &start.matrix().to_owned());
        let size = FIELD + priors.len();
        covariance.resize_with(size, size, |a, b| if a == b { priors[a - FIELD] } else { 0.0 });
        Self {
            model: stand.setup.model.clone(),
            ripples,
            state: [linalg::split_parts(&first.field), vec![0.0; priors.len()]].concat(),
            covariance,
            command: stand.command.clone(),
            linearised: (
                linalg::matrix(stand.jacobian.values(), FIELD).to_owned(),
                stand.command.clone(),
                vec![0.0; priors.len()],
            ),
            scales: (1.0, 1.0),
        }
    }

    fn theta(&self) -> &[f64] {
        &self.state[FIELD..]
    }

    fn heights(&self, command: &Command) -> Command {
        command.iter().enumerate().map(|(at, nm)| nm * (1.0 + self.theta()[at / PER_MIRROR * 4])).collect()
    }

    fn phasors(&self) -> Vec<Complex64> {
        let phase = |at: usize| self.ripples.iter().zip(&self.theta()[8..]).map(|(shape, rad)| shape[at] * rad).sum();
        (0..2 * PER_MIRROR).map(|at| Complex64::cis(phase(at))).collect()
    }

    fn registered(&self) -> Arc<dyn Model> {
        let correction = |theta: &[f64]| {
            let mut correction = MirrorCorrection::none(PER_MIRROR);
            (correction.offset_pitches, correction.rotation_deg) = ((theta[1], theta[2]), theta[3]);
            correction
        };
        self.model.corrected(&self.theta()[..8].chunks(4).map(correction).collect::<Vec<_>>()).unwrap()
    }

    fn relinearise(&mut self) {
        let heights = self.heights(&self.command);
        self.linearised = (
            linalg::matrix(self.registered().jacobian(&heights).values(), FIELD).to_owned(),
            heights,
            self.theta().to_vec(),
        );
    }

    /// The model's Jacobian with a complex factor on each actuator.
    fn gamma(&self, factors: &[Complex64]) -> Mat<f64> {
        let plain = &self.linearised.0;
        Mat::from_fn(FIELD, factors.len(), |row, at| {
            let field = factors[at] * Complex64::new(plain[(row % PIXELS, at)], plain[(row % PIXELS + PIXELS, at)]);
            if row < PIXELS { field.re } else { field.im }
        })
    }

    /// f(u): the model's own change, and what the beam's phase adds to first order.
    fn change(&self, to: &Command) -> Vec<f64> {
        let (model, step) = (self.registered(), self.heights(&(to - &self.command)));
        let [before, after] =
            [&self.command, to].map(|command| linalg::split_parts(&model.field(&self.heights(command))));
        let turns: Vec<_> = self.phasors().iter().map(|phasor| phasor - 1.0).collect();
        let turned = linalg::apply(self.gamma(&turns).as_ref(), &step);
        (0..FIELD).map(|row| after[row] - before[row] + turned[row]).collect()
    }

    /// D, the derivative of a move's field along θ; and Q, its covariance from each actuator's own errors.
    fn errors(&self, shape: &Command) -> (Mat<f64>, Mat<f64>) {
        let (heights, phasors) = (self.heights(shape), self.phasors());
        let [real, turned] = [Complex64::ONE, Complex64::I]
            .map(|unit| self.gamma(&phasors.iter().map(|phasor| unit * phasor).collect::<Vec<_>>()));
        let of_mirrors = Mat::from_fn(shape.len(), 8, |at, parameter| {
            let [x, y] = [at % SIDE, at % PER_MIRROR / SIDE].map(|index| index as f64 - 5.5);
            let [along_x, along_y] = [(1, 0), (0, 1)].map(|along| slope(&heights, at, along));
            let shapes = [shape[at], -along_x, -along_y, (y * along_x - x * along_y).to_radians()];
            f64::from(parameter / 4 == at / PER_MIRROR) * shapes[parameter % 4]
        });
        let of_ripples = Mat::from_fn(shape.len(), self.ripples.len(), |at, one| heights[at] * self.ripples[one][at]);
        let (left, right) = (&real * of_mirrors, &turned * of_ripples);
        let slopes =
            Mat::from_fn(FIELD, self.theta().len(), |a, b| if b < 8 { left[(a, b)] } else { right[(a, b - 8)] });
        let [gains, phases] = ACTUATOR_PRIORS.map(|rms| {
            Mat::from_fn(shape.len(), shape.len(), |a, b| {
                f64::from(a == b) * self.scales.0 * (rms * heights[a]).powi(2)
            })
        });
        (slopes, sandwich(&real, &gains) + sandwich(&turned, &phases))
    }

    /// The covariance once D θ and noise of the covariance Q have been added to the field that starts at row `first`.
    fn propagated(&self, shape: &Command, first: usize) -> Mat<f64> {
        let ((slopes, noise), size) = (self.errors(shape), self.state.len());
        let mut transition = Mat::<f64>::identity(size.max(first + FIELD), size);
        transition.submatrix_mut(first, FIELD, FIELD, size - FIELD).copy_from(slopes);
        let mut covariance = sandwich(&transition, &self.covariance);
        linalg::add_scaled(covariance.submatrix_mut(first, first, FIELD, FIELD), 1.0, noise.as_ref());
        covariance
    }

    fn step(&mut self, to: &Command) {
        let change = self.change(to);
        self.covariance = self.propagated(&(to - &self.command), 0);
        self.state.iter_mut().zip(change).for_each(|(part, change)| *part += change);
        self.command = to.clone();
        if (&self.heights(to) - &self.linearised.1).rms_nm() > 1.0 {
            self.relinearise();
        }
    }

    /// Gauss–Newton's method on one pair, until the field moves by less than `settled` × its variance. Returns how often it
    /// linearised.
    fn measure(&mut self, probe: &Command, frames: &[Frame], most: usize, settled: f64) -> usize {
        let (size, camera) = (self.state.len(), &self.model.layout().camera);
        let prior = self.propagated(probe, size);
        let probe_fields = [0, 1].map(|frame| linalg::join_parts(&self.change(&frames[frame].shot.command)));
        let variances = |covariance: &Mat<f64>| [0, size].map(|first| mean_variance(covariance, first..first + FIELD));
        let (mut offsets, mut spread) = (vec![0.0; size + FIELD], variances(&prior));
        for count in 1.. {
            let at = |values: &[f64], index: usize| Complex64::new(values[index], values[index + PIXELS]);
            let (mut h, mut r, mut innovation) =
                (Mat::zeros(PIXELS, size + FIELD), Mat::zeros(PIXELS, PIXELS), Vec::new());
            for pixel in 0..PIXELS {
                let (star, error) = (at(&self.state, pixel) + at(&offsets, pixel), at(&offsets, size + pixel));
                let (plus, minus) = (star + probe_fields[0][pixel] + error, star + probe_fields[1][pixel] - error);
                for (first, slope) in [(pixel, 2.0 * (plus - minus)), (size + pixel, 2.0 * (plus + minus))] {
                    (h[(pixel, first)], h[(pixel, first + PIXELS)]) = (slope.re, slope.im);
                }
                let lights = [plus, minus].map(|field| field.norm_sqr() + spread[0] + spread[1]);
                let of_frames: f64 =
                    lights.iter().map(|&light| camera.variance(light, 1.0) + (0.01 * light).powi(2)).sum();
                r[(pixel, pixel)] = self.scales.1 * (of_frames + OVERSAMPLING * 8.0 * spread[0] * spread[1]);
                innovation.push(frames[0].contrast[pixel] - frames[1].contrast[pixel] - (lights[0] - lights[1]));
            }
            innovation.iter_mut().zip(linalg::apply(h.as_ref(), &offsets)).for_each(|(sum, term)| *sum += term);
            let gain = &prior * h.transpose() * Cholesky::new((sandwich(&h, &prior) + r).as_ref()).unwrap().inverse();
            let (posterior, mut change) = (&prior - &gain * (&h * &prior), linalg::apply(gain.as_ref(), &innovation));
            if count > 1 {
                // From the mode to the mean: −P⁺ Σ ∇²h K, where h has the product 4 Re(E* δp).
                let mut force = vec![0.0; size + FIELD];
                for part in 0..FIELD {
                    force[part] = -4.0 * gain[(size + part, part % PIXELS)];
                    force[size + part] = -4.0 * gain[(part, part % PIXELS)];
                }
                change.iter_mut().zip(linalg::apply(posterior.as_ref(), &force)).for_each(|(sum, term)| *sum += term);
            }
            let moved = (0..FIELD).map(|part| (change[part] - offsets[part]).powi(2)).sum::<f64>() / PIXELS as f64;
            if count == most || moved < settled * variances(&posterior)[0] {
                self.state.iter_mut().zip(change).for_each(|(part, change)| *part += change);
                self.covariance = posterior.submatrix(0, 0, size, size).to_owned();
                let pitches = [0.0, 1.0, 1.0, 6f64.to_radians()];
                if (0..8).any(|one| pitches[one % 4] * (self.theta()[one] - self.linearised.2[one]).abs() > 0.04) {
                    self.relinearise();
                }
                return count;
            }
            if count == 1 {
                spread = variances(&posterior);
            }
            offsets = change;
        }
        unreachable!("it stops at `most`")
    }
}

/// Digs for four iterations with misplaced mirrors. Returns the greatest differences between the two filters: of the
/// field and of the learned mirrors, in the dense filter's standard deviations, and of the variance, as a share of it.
fn differences(linearisations: usize) -> [f64; 3] {
    let mut stand = Stand::new(Toy::layout(1), 3);
    let mut hidden = vec![MirrorCorrection::none(PER_MIRROR); 2];
    (hidden[0].offset_pitches, hidden[1].offset_pitches, hidden[1].rotation_deg) = ((0.1, 0.0), (-0.1, 0.15), 0.2);
    for (at, error) in stand.shape(50, 0.2).iter().enumerate() {
        hidden[at / PER_MIRROR].gains[at % PER_MIRROR] = [1.1, 0.9][at / PER_MIRROR] + error;
    }
    stand.bench.truth = stand.setup.model.corrected(&hidden).unwrap();
    let text = format!("Iekf(learn: [MirrorGains, Registration], linearisations: {linearisations})");
    let mut filter = plugin::<dyn Estimator>(&text, &stand.setup);
    let mut controller = plugin::<dyn Controller>("Efc(log_regularisation: Fixed(-2))", &stand.setup);
    let mut dense = Dense::new(&stand, &filter.predict(&stand.context()).unwrap().unwrap());
    let (mut greatest, mut most_linearisations) = ([0.0_f64; 3], 0);
    for iteration in 0..4 {
        let probe = stand.shape(iteration, (2.0 * stand.contrast / 1e-5).sqrt());
        let frames = stand.pairs(std::slice::from_ref(&probe));
        let estimate = filter.update(&stand.context(), &frames).unwrap();
        dense.step(&stand.command);
        // The filter judges convergence by its ensemble's variance, so within 10% of a tie it may go either way.
        let found = linalg::split_parts(&estimate.field);
        let outcomes = [0.9, 1.1].map(|settled| {
            let mut dense = dense.clone();
            let count = dense.measure(&probe, &frames, linearisations, settled);
            (distance(&dense.state[..FIELD], &found), count, dense)
        });
        let (_, count, nearer) = outcomes.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
        (dense, most_linearisations) = (nearer, most_linearisations.max(count));
        // Adaptation has its own tests. Here the dense filter is told its outcome.
        let scales = estimate.noise_scales.unwrap();
        dense.scales = (scales.process, scales.measurement);

        let variance = |part: usize| dense.covariance[(part, part)];
        let variances: Vec<f64> = (0..PIXELS).map(|pixel| variance(pixel) + variance(pixel + PIXELS)).collect();
        let apart: f64 = found.iter().zip(&dense.state).map(|(a, b)| (a - b).powi(2)).sum();
        let learned = estimate.corrections.iter().flatten().flat_map(|mirror| {
            [mirror.gains[0] - 1.0, mirror.offset_pitches.0, mirror.offset_pitches.1, mirror.rotation_deg]
        });
        let learned =
            (FIELD..).zip(learned).map(|(part, value)| (value - dense.state[part]).abs() / variance(part).sqrt());
        let found = [
            (apart / variances.iter().sum::<f64>()).sqrt(),
            learned.reduce(f64::max).unwrap(),
            distance(&estimate.variance, &variances),
        ];
        assert!(found.iter().all(|difference| difference.is_finite()));
        greatest = [0, 1, 2].map(|which| greatest[which].max(found[which]));

        stand.command = &stand.command + &controller.step(&stand.context(), &estimate).unwrap();
        stand.contrast = stand.layout().contrast(&stand.bench.field(&stand.command));
    }
    assert_eq!(most_linearisations > 1, linearisations > 1);
    greatest
}

/// The filter works in a low-rank basis, and counts the weakest 1% of a probe's error as noise.
#[test]
fn linearised_once_it_is_the_extended_kalman_filter() {
    let [field, learned, variance] = differences(1);
    assert!(field < 0.01 && learned < 0.03 && variance < 0.01, "{field}, {learned}, {variance}");
}

/// R now has the product of two variances that the filter takes from its ensemble, each to about 5%.
#[test]
fn by_default_it_is_the_iterated_filter() {
    let [field, learned, variance] = differences(5);
    assert!(field < 0.2 && learned < 0.2 && variance < 0.1, "{field}, {learned}, {variance}");
}
