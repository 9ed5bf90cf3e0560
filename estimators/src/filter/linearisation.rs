//! The model's Jacobian at one shape of the mirrors, and the same with learned factors on it.

use std::sync::Arc;

use darkhole_core::linalg::{self, Mat};
use darkhole_core::{Command, Complex64, Jacobian, Layout, Result};

pub(super) struct Linearisation {
    /// Whether the Jacobian is still the one that the loop computed.
    pub is_first: bool,
    /// The heights that it was taken at. Empty if they are not known.
    pub heights_nm: Command,
    /// The learned errors that the model had.
    pub learned: Vec<f64>,
    pub jacobian: Arc<Jacobian>,
}

impl Linearisation {
    /// The Jacobian in the basis, with each actuator's column multiplied by a factor.
    pub fn reduced_times(&self, factors: &[Complex64]) -> Result<Mat<f64>> {
        let mut result = self.jacobian.reduced()?.to_owned();
        for (actuator, &factor) in factors.iter().enumerate() {
            linalg::scale_pairs(result.col_as_slice_mut(actuator), factor);
        }
        Ok(result)
    }

    /// The whole Jacobian, likewise.
    pub fn times(&self, factors: &[Complex64], layout: &Layout) -> Result<Arc<Jacobian>> {
        if factors.iter().all(|&factor| factor == Complex64::ONE) {
            return Ok(Arc::clone(&self.jacobian));
        }
        let (pixels, mut values) = (layout.hole.len(), self.jacobian.values().to_vec());
        for (column, factor) in values.chunks_mut(2 * layout.samples()).zip(factors) {
            for band in column.chunks_mut(2 * pixels) {
                let (real, imaginary) = band.split_at_mut(pixels);
                for (re, im) in real.iter_mut().zip(imaginary) {
                    Complex64 { re: *re, im: *im } = factor * Complex64::new(*re, *im);
                }
            }
        }
        let jacobian = Jacobian::new(layout, values).with_basis(Arc::clone(self.jacobian.basis()?));
        Ok(Arc::new(jacobian.with_reduced(self.reduced_times(factors)?)))
    }
}
