//! The low-rank basis of the dark hole's field.

use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::jacobian::{join_parts, split_parts};
use crate::linalg::{self, Mat, MatRef};
use crate::{Complex64, Error, Result};

/// A field this much weaker than the mirrors' strongest is left out of the basis.
const SMALLEST_SINGULAR_VALUE: f64 = 5e-5;
/// Sampling has found the whole range once this share of the samples or less is independent.
const INDEPENDENT_SHARE: f64 = 0.8;
const FIRST_SAMPLES: usize = 128;

/// Orthonormal fields that span all that the pupil lets into the dark hole.
///
/// The camera oversamples the speckles, so there are far fewer of them than pixels. Each band has
/// its own. They span the mirrors' fields and those fields times i, so that amplitude errors fit
/// even where the mirrors cannot cancel them.
#[derive(Debug)]
pub struct Basis {
    bands: Vec<Mat<f64>>,
}

impl Basis {
    /// The basis of a Jacobian, given band by band.
    pub(crate) fn spanning<'a>(bands: impl Iterator<Item = MatRef<'a, f64>>) -> Result<Self> {
        Ok(Self { bands: bands.map(range_of).collect::<Result<_>>()? })
    }

    /// The number of real coefficients in all bands together.
    pub fn rank(&self) -> usize {
        self.bands.iter().map(Mat::ncols).sum()
    }

    /// The coefficients that belong to one band.
    pub fn band_range(&self, band: usize) -> Range<usize> {
        let start = self.bands[..band].iter().map(Mat::ncols).sum();
        start..start + self.bands[band].ncols()
    }

    /// The coefficients of the nearest field in the basis.
    pub fn reduce(&self, field: &[Complex64]) -> Vec<f64> {
        let bands = self.bands.iter().zip(field.chunks(field.len() / self.bands.len()));
        bands.flat_map(|(basis, field)| linalg::apply(basis.transpose(), &split_parts(field))).collect()
    }

    /// The field that has these coefficients.
    pub fn expand(&self, coefficients: &[f64]) -> Vec<Complex64> {
        (0..self.bands.len()).flat_map(|band| self.expand_in_band(&coefficients[self.band_range(band)], band)).collect()
    }

    /// The field in one band that has these coefficients of that band.
    pub fn expand_in_band(&self, coefficients: &[f64], band: usize) -> Vec<Complex64> {
        join_parts(&linalg::apply(self.band_matrix(band), coefficients))
    }

    /// One band's fields as columns: real parts above imaginary ones.
    #[doc(hidden)]
    pub fn band_matrix(&self, band: usize) -> MatRef<'_, f64> {
        self.bands[band].as_ref()
    }
}

/// Finds the range of [G, iG] from the fields of random commands (Halko, Martinsson and Tropp,
/// 2011), which costs in proportion to the rank and not to the square of either size.
fn range_of(jacobian: MatRef<'_, f64>) -> Result<Mat<f64>> {
    let (pixels, actuators) = (jacobian.nrows() / 2, jacobian.ncols());
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut fields = Mat::<f64>::zeros(2 * pixels, 0);
    loop {
        let more = (fields.ncols() / 4).max(FIRST_SAMPLES);
        let commands = Mat::from_fn(actuators, more, |_, _| random.random_range(-1.0..1.0));
        let (new, before) = (linalg::product(jacobian, commands.as_ref()), fields.ncols());
        fields.resize_with(2 * pixels, before + 2 * more, |row, column| {
            let (sample, times_i) = ((column - before) / 2, (column - before) % 2 == 1);
            match (times_i, row < pixels) {
                (false, _) => new[(row, sample)],
                (true, true) => -new[(row + pixels, sample)],
                (true, false) => new[(row - pixels, sample)],
            }
        });

        let (powers, mixtures) = linalg::eigen(linalg::gram(fields.transpose()).as_ref())?;
        let rank = powers.iter().take_while(|&&power| power > powers[0] * SMALLEST_SINGULAR_VALUE.powi(2)).count();
        if rank == 0 {
            return Err(Error::input("the mirrors put no light into the dark hole")
                .within("dark_hole")
                .advise("check the masks, and that the mirrors lie in the beam"));
        }
        if rank as f64 <= INDEPENDENT_SHARE * fields.ncols() as f64 {
            let scaled =
                Mat::from_fn(fields.ncols(), rank, |row, column| mixtures[(row, column)] / powers[column].sqrt());
            return orthonormalised(linalg::product(fields.as_ref(), scaled.as_ref()));
        }
    }
}

/// Removes the rounding that a Gram matrix leaves in its weakest vectors.
fn orthonormalised(mut columns: Mat<f64>) -> Result<Mat<f64>> {
    linalg::Cholesky::new(linalg::gram(columns.transpose()).as_ref())?.whiten(columns.as_mut().transpose_mut());
    Ok(columns)
}
