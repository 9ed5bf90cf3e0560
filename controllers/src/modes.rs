//! The mirrors' modes: a decomposition of the Jacobian that serves every trial of a line search.

use darkhole_core::{Complex64, Context, Result};
use darkhole_linalg::{self as linalg, Mat, MatRef};

use crate::response::Response;

/// Without a matrix, a step is made of at most this many Krylov vectors. So many resolve powers down to about
/// 1 / their number squared of the strongest, which is the least α of an ordinary step.
const KRYLOV_VECTORS: usize = 150;
/// They are found so many at a time, which takes far longer than trying their step.
const GROWTH: usize = 15;
/// A product in single precision tells nothing of powers below this share of the strongest.
const ROUNDING: f64 = 1e-7;

/// The singular value decomposition of a [`Response`], or the part of it that one field needs.
pub(crate) struct Modes {
    /// The squared singular values from the largest down, in contrast per scaled unit squared.
    pub powers: Vec<f64>,
    /// Each right singular vector times its singular value, as a mixture of the rows of `vectors`; or, without those,
    /// of the rows of the response's matrix.
    mixtures: Mat<f64>,
    vectors: Option<Mat<f64>>,
}

impl Modes {
    /// All the modes of a matrix.
    pub fn of_matrix(matrix: MatRef<'_, f64>) -> Result<Self> {
        let (powers, mixtures) = linalg::eigen(linalg::gram(matrix).as_ref())?;
        Ok(Self { powers: powers.into_iter().map(|power| power.max(0.0)).collect(), mixtures, vectors: None })
    }

    fn rows<'a>(&'a self, response: &'a Response) -> MatRef<'a, f64> {
        self.vectors.as_ref().map_or_else(|| response.matrix(), Mat::as_ref)
    }

    /// What a step adds to each mode.
    pub fn change(&self, step: &[f64], response: &Response) -> Vec<f64> {
        linalg::apply(self.mixtures.transpose(), &linalg::apply(self.rows(response), step))
    }

    /// How much of `field` lies in each mode.
    pub fn amplitudes(&self, field: &[Complex64], response: &Response, context: &Context<'_>) -> Vec<f64> {
        if self.vectors.is_none()
            && let Some(coefficients) = response.coefficients(field)
        {
            return linalg::apply(self.mixtures.transpose(), &coefficients);
        }
        let slopes = self.change(&response.slope(field, context), response);
        slopes.iter().zip(&self.powers).map(|(slope, power)| slope / power).collect()
    }

    /// The u that minimises |amplitudes + change(u)|² + α × |u|².
    pub fn step(&self, amplitudes: &[f64], regularisation: f64, response: &Response) -> Vec<f64> {
        let shares: Vec<f64> =
            amplitudes.iter().zip(&self.powers).map(|(light, power)| -light / (power + regularisation)).collect();
        linalg::apply(self.rows(response).transpose(), &linalg::apply(self.mixtures.as_ref(), &shares))
    }
}

/// The Krylov space of one field's slope, by Lanczos's method. At any α, the step of its modes is the one that conjugate
/// gradients would find, so one pass serves the whole line search.
pub(crate) struct Krylov {
    vectors: Mat<f64>,
    /// The curvature between them.
    projected: Mat<f64>,
    count: usize,
    next: Vec<f64>,
}

impl Krylov {
    pub fn new(slope: Vec<f64>) -> Self {
        let most = KRYLOV_VECTORS.min(slope.len());
        Self { vectors: Mat::zeros(slope.len(), most), projected: Mat::zeros(most, most), count: 0, next: slope }
    }

    pub fn is_complete(&self) -> bool {
        self.count == self.vectors.ncols()
            || linalg::dot(&self.next, &self.next).sqrt() <= ROUNDING * self.projected[(0, 0)]
    }

    /// Its modes, once it has grown by [`GROWTH`] vectors.
    pub fn grown(&mut self, response: &Response, context: &Context<'_>) -> Result<Modes> {
        for _ in 0..GROWTH {
            if self.is_complete() {
                break;
            }
            let Self { vectors, projected, count, next } = self;
            let length = linalg::dot(next, next).sqrt();
            vectors.col_as_slice_mut(*count).iter_mut().zip(&*next).for_each(|(unit, next)| *unit = next / length);
            *next = response.curvature(vectors.col_as_slice(*count), context);
            // Twice, since rounding brings back the directions that have converged.
            for _ in 0..2 {
                let overlaps = linalg::apply(vectors.subcols(0, *count + 1).transpose(), next);
                let known = linalg::apply(vectors.subcols(0, *count + 1), &overlaps);
                next.iter_mut().zip(known).for_each(|(next, known)| *next -= known);
                overlaps.iter().enumerate().for_each(|(other, overlap)| projected[(*count, other)] += overlap);
            }
            *count += 1;
        }
        let count = self.count.max(1);
        let (powers, mut mixtures) = linalg::eigen(self.projected.submatrix(0, 0, count, count))?;
        let powers: Vec<f64> =
            powers.iter().map(|power| power.max(ROUNDING * powers[0]).max(f64::MIN_POSITIVE)).collect();
        for (mode, power) in powers.iter().enumerate() {
            mixtures.col_as_slice_mut(mode).iter_mut().for_each(|share| *share *= power.sqrt());
        }
        Ok(Modes { powers, mixtures, vectors: Some(self.vectors.subcols(0, count).transpose().to_owned()) })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use darkhole_core::contract::Toy;
    use darkhole_core::{Command, Gate};

    use super::*;

    #[test]
    fn krylov_modes_give_the_step_of_the_whole_decomposition_at_any_regularisation() {
        let model = Toy::setup(Toy::layout(1), 1).model;
        let (flat, gate) = (Command::flat(288), Gate::new(model.layout(), None).unwrap());
        let jacobian = Arc::new(model.jacobian(&flat));
        let context = Context::new(&model, &jacobian, &gate, &flat, 1e-5);
        let response = Response::new(0.1, &context).unwrap();
        let field = jacobian.apply(&(0..288).map(|actuator| f64::from(actuator * actuator).sin()).collect::<Vec<_>>());
        let whole = Modes::of_matrix(response.matrix()).unwrap();
        let mut space = Krylov::new(response.slope(&field, &context));
        let grown = std::iter::from_fn(|| (!space.is_complete()).then(|| space.grown(&response, &context).unwrap()));
        let krylov = grown.last().unwrap();
        for share in [1.0, 1e-2, 1e-4] {
            let [exact, found] = [&whole, &krylov].map(|modes| {
                Command::from(modes.step(
                    &modes.amplitudes(&field, &response, &context),
                    share * whole.powers[0],
                    &response,
                ))
            });
            assert!((&found - &exact).rms_nm() < 1e-3 * exact.rms_nm(), "{share}");
        }
    }
}
