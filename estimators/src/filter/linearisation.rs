//! The model's Jacobian at one shape of the mirrors, and the same with learned factors on it.

use std::sync::Arc;

use darkhole_core::linalg::{self, Mat};
use darkhole_core::{Basis, Command, Complex64, Jacobian, Layout, Result};

pub(super) struct Linearisation {
    /// Whether the Jacobian is still the one that the loop computed.
    pub is_first: bool,
    /// The heights that it was taken at. Empty if they are not known.
    pub heights_nm: Command,
    /// The learned errors that the model had.
    pub learned: Vec<f64>,
    pub jacobian: Arc<Jacobian>,
    /// i times the Jacobian, in the basis.
    turned: Mat<f64>,
}

impl Linearisation {
    pub fn new(
        jacobian: Arc<Jacobian>,
        heights_nm: Command,
        learned: Vec<f64>,
        quarter_turn: &Mat<f64>,
        layout: &Layout,
    ) -> Result<Self> {
        let (basis, reduced) = (jacobian.basis()?, jacobian.reduced()?);
        let mut turned = Mat::zeros(reduced.nrows(), reduced.ncols());
        for rows in (0..layout.bands.len()).map(|band| basis.band_range(band)) {
            let turn = quarter_turn.submatrix(rows.start, rows.start, rows.len(), rows.len());
            linalg::add_product(
                turned.subrows_mut(rows.start, rows.len()),
                1.0,
                turn,
                reduced.subrows(rows.start, rows.len()),
            );
        }
        Ok(Self { is_first: false, heights_nm, learned, jacobian, turned })
    }

    /// The Jacobian in the basis, with each actuator's column multiplied by a factor.
    pub fn reduced_times(&self, factors: impl Iterator<Item = Complex64>) -> Result<Mat<f64>> {
        let mut result = self.jacobian.reduced()?.to_owned();
        for (actuator, factor) in factors.enumerate() {
            let entries = result.col_as_slice_mut(actuator).iter_mut().zip(self.turned.col_as_slice(actuator));
            entries.for_each(|(entry, turned)| *entry = factor.re * *entry + factor.im * turned);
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
        Ok(Arc::new(jacobian.with_reduced(self.reduced_times(factors.iter().copied())?)))
    }
}

/// Multiplication by i in the basis: Uᵀ i U, band by band.
pub(super) fn quarter_turn(basis: &Basis, layout: &Layout) -> Mat<f64> {
    let mut turn = Mat::zeros(basis.rank(), basis.rank());
    for band in 0..layout.bands.len() {
        let (real, imaginary) = basis.band_matrix(band).split_at_row(layout.hole.len());
        let range = basis.band_range(band);
        let mut block = turn.submatrix_mut(range.start, range.start, range.len(), range.len());
        linalg::add_product(block.as_mut(), 1.0, imaginary.transpose(), real);
        linalg::add_product(block, -1.0, real.transpose(), imaginary);
    }
    turn
}
