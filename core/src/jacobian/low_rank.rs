//! A Jacobian in a basis of few fields.

use std::sync::Arc;

use super::{Form, Jacobian};
use crate::basis::range_of;
use crate::linalg::{self, MatMut, MatRef, Parallel};
use crate::{Basis, Error, Result};

/// The factorisation Γ ≈ U C, where U is a [`Basis`] and C = Uᵀ Γ.
#[derive(Clone, Debug)]
pub struct LowRank {
    basis: Arc<Basis>,
    coefficients: Vec<f64>,
}

impl LowRank {
    /// U.
    pub fn basis(&self) -> &Arc<Basis> {
        &self.basis
    }

    /// C, with a column for each actuator.
    pub fn coefficients(&self) -> MatRef<'_, f64> {
        linalg::matrix(&self.coefficients, self.basis.rank())
    }
}

impl Jacobian {
    /// Its low-rank form, which is found on first use.
    pub fn low_rank(&self) -> Result<&LowRank> {
        if let Some(low_rank) = self.low_rank.get() {
            return Ok(low_rank);
        }
        let basis = match &self.form {
            Form::Scaled(parent, _) => Arc::clone(parent.basis()?),
            Form::Operator(_) => {
                let factors = self.factors();
                let range =
                    |band| range_of(self.actuators, factors.modes(band), |commands| factors.fields(band, commands));
                Arc::new(Basis::new(&(0..self.bands).try_in_parallel(range)?))
            }
        };
        let low_rank = self.projected(&basis);
        Ok(self.low_rank.get_or_init(|| low_rank))
    }

    /// The basis of [`Jacobian::low_rank`]: the few fields that the mirrors' fields are made of.
    pub fn basis(&self) -> Result<&Arc<Basis>> {
        Ok(self.low_rank()?.basis())
    }

    /// Its low-rank form in any basis of the same dark hole, such as a covariance's.
    pub fn low_rank_in(&self, basis: &Arc<Basis>) -> Result<Arc<LowRank>> {
        if basis.shape() != (self.bands, self.pixels) {
            return Err(Error::numerical("a basis has other bands or pixels than the Jacobian")
                .advise("an estimator must give its covariance in the basis of a Jacobian of its own model"));
        }
        Ok(self.projected(basis))
    }

    /// Gives it the basis of another Jacobian of the same instrument, which saves finding one and lets coefficients
    /// carry over.
    ///
    /// # Panics
    /// If the basis has other bands or pixels.
    #[must_use]
    pub fn with_basis(self, basis: Arc<Basis>) -> Self {
        assert_eq!(basis.shape(), (self.bands, self.pixels), "a basis must match its Jacobian");
        Self { low_rank: self.projected(&basis).into(), ..self }
    }

    fn projected(&self, basis: &Arc<Basis>) -> Arc<LowRank> {
        if let Some(own) = self.low_rank.get().filter(|own| own.basis == *basis) {
            return Arc::clone(own);
        }
        if let Form::Scaled(parent, factors) = &self.form {
            let mut scaled = Arc::unwrap_or_clone(parent.projected(basis));
            for (pairs, &factor) in scaled.coefficients.chunks_mut(basis.rank()).zip(factors) {
                linalg::scale_pairs(pairs, factor);
            }
            return Arc::new(scaled);
        }
        let mut coefficients = vec![0.0; basis.rank() * self.actuators];
        let mut target = MatMut::from_column_major_slice_mut(&mut coefficients, basis.rank(), self.actuators);
        for band in 0..self.bands {
            let rows = basis.band_range(band);
            self.factors().project(band, basis.band_matrix(band), target.as_mut().subrows_mut(rows.start, rows.len()));
        }
        Arc::new(LowRank { basis: Arc::clone(basis), coefficients })
    }
}
