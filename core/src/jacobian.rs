//! The derivative of the field with respect to the mirrors.

use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::linalg::{self, Mat, MatRef, join_parts, split_parts};
use crate::{Basis, Complex64, Layout, Result};

/// The change of the dark hole's field per nanometre of each actuator: the paper's G, or, with
/// real and imaginary parts as separate rows, its Γ.
pub struct Jacobian {
    bands: usize,
    pixels: usize,
    values: Vec<f64>,
    basis: OnceLock<Arc<Basis>>,
    reduced: OnceLock<Mat<f64>>,
}

impl Jacobian {
    /// Wraps `values`, which run over (actuator, band, re/im, dark-hole pixel), the last fastest.
    ///
    /// # Panics
    /// If there are not that many.
    pub fn new(layout: &Layout, values: Vec<f64>) -> Self {
        assert_eq!(values.len(), layout.actuators() * 2 * layout.samples(), "a Jacobian must match its layout");
        let (bands, pixels) = (layout.bands.len(), layout.hole.len());
        Self { bands, pixels, values, basis: OnceLock::new(), reduced: OnceLock::new() }
    }

    /// Has this Jacobian share the basis of another of the same instrument, which saves finding
    /// one and lets coefficients carry over.
    #[must_use]
    pub fn with_basis(self, basis: Arc<Basis>) -> Self {
        Self { basis: OnceLock::from(basis), reduced: OnceLock::new(), ..self }
    }

    /// Supplies what [`Jacobian::reduced`] would compute.
    #[doc(hidden)]
    #[must_use]
    pub fn with_reduced(self, reduced: Mat<f64>) -> Self {
        Self { reduced: OnceLock::from(reduced), ..self }
    }

    /// All of it, in the order of [`Jacobian::new`].
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The number of its columns.
    pub fn actuators(&self) -> usize {
        self.values.len() / self.rows()
    }

    /// The field of a small change of the mirrors, in all bands.
    pub fn apply(&self, step_nm: &[f64]) -> Vec<Complex64> {
        (0..self.bands).flat_map(|band| self.apply_in_band(step_nm, band)).collect()
    }

    /// The field of a small change of the mirrors, in one band.
    pub fn apply_in_band(&self, step_nm: &[f64], band: usize) -> Vec<Complex64> {
        assert_eq!(step_nm.len(), self.actuators(), "a step must have one height for each actuator");
        let moved = linalg::nonzero_span(step_nm);
        join_parts(&linalg::apply(self.band_matrix(band).subcols(moved.start, moved.len()), &step_nm[moved]))
    }

    /// The adjoint of [`Jacobian::apply`]: Re(Gᴴ field), one number for each actuator.
    pub fn adjoint(&self, field: &[Complex64]) -> Vec<f64> {
        let parts: Vec<f64> = field.chunks(self.pixels).flat_map(split_parts).collect();
        linalg::apply(self.matrix().transpose(), &parts)
    }

    /// The mean contrast that one nanometre of each actuator would make alone.
    pub fn actuator_contrasts(&self, layout: &Layout) -> Vec<f64> {
        let weights: Vec<f64> = layout.weights().chunks(self.pixels).flat_map(|band| band.repeat(2)).collect();
        let contrast = |column: &[f64]| column.iter().zip(&weights).map(|(value, weight)| weight * value * value).sum();
        self.values.chunks(self.rows()).map(contrast).collect()
    }

    /// The few fields that the mirrors' fields are made of. It is found on first use.
    pub fn basis(&self) -> Result<&Arc<Basis>> {
        if let Some(basis) = self.basis.get() {
            return Ok(basis);
        }
        let basis = Basis::spanning((0..self.bands).map(|band| self.band_matrix(band)))?;
        Ok(self.basis.get_or_init(|| Arc::new(basis)))
    }

    /// Γ in [`Jacobian::basis`]: (rank × actuators).
    #[doc(hidden)]
    pub fn reduced(&self) -> Result<MatRef<'_, f64>> {
        let basis = self.basis()?;
        let project = || {
            let mut reduced = Mat::zeros(basis.rank(), self.actuators());
            for band in 0..self.bands {
                let rows = basis.band_range(band);
                let target = reduced.subrows_mut(rows.start, rows.len());
                linalg::add_product(target, 1.0, basis.band_matrix(band).transpose(), self.band_matrix(band));
            }
            reduced
        };
        Ok(self.reduced.get_or_init(project).as_ref())
    }

    /// Γ: in each band the real parts, then the imaginary ones.
    #[doc(hidden)]
    pub fn matrix(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.values, self.rows(), self.actuators())
    }

    /// The rows of Γ that belong to one band.
    #[doc(hidden)]
    pub fn band_matrix(&self, band: usize) -> MatRef<'_, f64> {
        self.matrix().subrows(2 * self.pixels * band, 2 * self.pixels)
    }

    fn rows(&self) -> usize {
        2 * self.bands * self.pixels
    }
}

impl fmt::Debug for Jacobian {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Jacobian({} bands × {} pixels × {} actuators)", self.bands, self.pixels, self.actuators())
    }
}
