//! The posterior about the best fit, in Laplace's approximation.
//!
//! The arrays' errors are sampled: each draw solves the normal equations for random frames and a random prior mean.
//! Given a draw, the scalars' covariance is exact.

use darkhole_core::Result;
use darkhole_linalg::{self as linalg, Mat, dot};

use super::Progress;
use super::columns::Columns;
use super::derivative::Derivative;
use super::equations::{Equations, signs};
use super::preconditioner::Preconditioner;
use super::scalars::has_phase_mask;
use super::search::{Free, Search};

/// So many draws give an uncertainty to 1/√(2 × 8), a quarter.
const DRAWS: usize = 8;
const LIMITS: linalg::Limits = linalg::Limits { most_steps: 30, tolerance: 0.0 };
/// So few steps leave out the combinations that the frames determine least, which the search is slow to find too. The
/// draws are widened by these factors, for the arrays and for what they do to the scalars. With them the truth of
/// simulated benches lies within its uncertainty as often as it should, as `docs/fitting.md` shows.
const WIDENINGS: (f64, f64) = (2.0, 4.5);
/// A phase mask passes none of a perfect star, so a brighter star with weaker mirrors and aberrations gives the same frames to
/// first order. The draws miss that. The flux of simulated benches is found to about this share.
const FLUX_ERROR: f64 = 0.12;

pub(super) struct Posterior {
    /// Of the scalars, under their laws.
    pub covariance: Mat<f64>,
    /// The variance that each would have if the arrays were known.
    pub variances_alone: Vec<f64>,
    /// Errors of all the arrays.
    pub draws: Vec<Vec<f64>>,
    /// How much the fit's change of each scalar, and then of each array, shows in the frames, as a χ².
    pub effects: Vec<f64>,
}

impl Posterior {
    pub fn new(search: &mut Search<'_>, progress: Progress<'_>) -> Result<Self> {
        let weights = search.noise.learn(&search.point.beside(search.exposures), &search.is_used, false);
        let (parameters, deviations) = (&search.parameters, search.deviations(Free::All));
        let derivative = Derivative::new(parameters, &search.point, search.exposures, &search.is_used)?;
        let columns = Columns::new(parameters, &search.point, &derivative, search.exposures, Free::All)?;
        let equations = Equations::new(parameters, &derivative, (&weights, &columns), &deviations, 1.0)?;
        let preconditioner = Preconditioner::new(&equations, &mut search.random)?;

        let (count, given_arrays) = (parameters.scalars.len(), equations.factor.inverse());
        let mut covariance = Mat::from_fn(count, count, |row, column| {
            given_arrays[(row, column)] * deviations[row] * deviations[column]
        });
        let (variances_alone, mut draws) =
            ((0..count).map(|at| covariance[(at, at)]).collect(), Vec::<Vec<f64>>::new());
        for _ in 0..DRAWS {
            progress()?;
            let mut pull = equations.random_pull(&mut search.random);
            let prior = equations.constrained(signs(pull.len(), &mut search.random));
            pull.iter_mut().zip(prior).for_each(|(pull, prior)| *pull += prior);
            let draw = equations.solve(pull, &preconditioner, LIMITS);
            let step = equations.eliminated_step(&equations.change(&draw), &[]);
            let errors: Vec<f64> =
                step.iter().zip(&deviations).take(count).map(|(step, rms)| WIDENINGS.1 * step * rms).collect();
            let errors = linalg::column(&errors);
            linalg::add_product(covariance.as_mut(), 1.0 / DRAWS as f64, errors, errors.transpose());
            draws.push(equations.in_units(&draw).into_iter().map(|error| WIDENINGS.0 * error).collect());
        }
        if has_phase_mask(&parameters.origin.instrument) {
            let errors: Vec<f64> = parameters.scalars.iter().map(|scalar| FLUX_ERROR * scalar.with_star).collect();
            linalg::add_product(covariance.as_mut(), 1.0, linalg::column(&errors), linalg::column(&errors).transpose());
        }

        let changes: Vec<f64> =
            search.point.offsets.iter().zip(&parameters.start).map(|(now, start)| now - start).collect();
        let effect = |counts: Vec<f64>| dot(&weights.times(&counts), &weights.times(&counts));
        let of_scalar = |(column, change): (&Vec<f32>, &f64)| {
            effect(column.iter().map(|&slope| f64::from(slope) * change).collect())
        };
        let of_arrays = parameters.parts().map(|(_, part)| {
            let mut change = vec![0.0; draws[0].len()];
            change[part.clone()].copy_from_slice(&changes[parameters.first_of_arrays()..][part]);
            effect(derivative.product(&change))
        });
        let effects = columns.of_scalars.iter().zip(&changes).map(of_scalar).chain(of_arrays).collect();
        Ok(Self { covariance, variances_alone, draws, effects })
    }

    /// The rms over the draws of something that is linear in the arrays, from its square.
    pub fn rms(&self, square: impl Fn(&[f64]) -> f64) -> f64 {
        (self.draws.iter().map(|draw| square(draw)).sum::<f64>() / self.draws.len() as f64).sqrt()
    }
}
