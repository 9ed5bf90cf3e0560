//! The low-rank basis of the dark hole's field.

use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::linalg::{self, Mat, MatRef, join_parts, split_parts};
use crate::{Complex64, Error, Result};

/// A field this much weaker than the mirrors' strongest is left out of the basis.
const SMALLEST_SINGULAR_VALUE: f64 = 5e-5;
/// Sampling has found the whole range once this share of the samples or less is independent.
const INDEPENDENT_SHARE: f64 = 0.8;
const FIRST_SAMPLES: usize = 128;
/// Samples beyond a known rank, without which they would be nearly dependent.
const SPARE_SAMPLES: usize = 16;

/// Orthonormal fields that span all that the pupil lets into the dark hole.
///
/// The camera oversamples the speckles, so there are far fewer of them than pixels. Each band has
/// its own. They span the mirrors' fields and those fields times i, so that amplitude errors fit
/// even where the mirrors cannot cancel them.
///
/// The fields come in pairs, the strongest first, and the second of each pair is i times the first.
/// So two neighbouring coefficients are the real and imaginary part of a complex one.
#[derive(Debug, PartialEq)]
pub struct Basis {
    /// Twice the pixels.
    rows: usize,
    bands: Vec<Vec<f64>>,
}

// Its values are finite. With `Eq`, an `Arc` that is compared with its own clone does not read them.
impl Eq for Basis {}

impl Basis {
    /// The basis that has these bands, each from [`range_of`].
    pub(crate) fn new(bands: &[Mat<f64>]) -> Self {
        let values = |band: &Mat<f64>| (0..band.ncols()).flat_map(|field| band.col_as_slice(field)).copied().collect();
        Self { rows: bands[0].nrows(), bands: bands.iter().map(values).collect() }
    }

    /// The number of real coefficients in all bands together.
    pub fn rank(&self) -> usize {
        self.band_range(self.bands.len() - 1).end
    }

    /// The coefficients that belong to one band.
    pub fn band_range(&self, band: usize) -> Range<usize> {
        let start = self.bands[..band].iter().map(Vec::len).sum::<usize>() / self.rows;
        start..start + self.bands[band].len() / self.rows
    }

    /// Its bands and pixels.
    pub(crate) fn shape(&self) -> (usize, usize) {
        (self.bands.len(), self.rows / 2)
    }

    /// The coefficients of the nearest field in the basis.
    pub fn reduce(&self, field: &[Complex64]) -> Vec<f64> {
        let bands = field.chunks(self.rows / 2).enumerate();
        bands.flat_map(|(band, field)| linalg::apply(self.band_matrix(band).transpose(), &split_parts(field))).collect()
    }

    /// The field that has these coefficients.
    pub fn expand(&self, coefficients: &[f64]) -> Vec<Complex64> {
        (0..self.bands.len()).flat_map(|band| self.expand_in_band(&coefficients[self.band_range(band)], band)).collect()
    }

    /// The field in one band that has these as that band's first coefficients.
    pub fn expand_in_band(&self, coefficients: &[f64], band: usize) -> Vec<Complex64> {
        join_parts(&linalg::apply(self.band_matrix(band).subcols(0, coefficients.len()), coefficients))
    }

    /// The expected |error|² of each sample, given the covariance of the coefficients.
    pub fn variances(&self, covariance: MatRef<'_, f64>) -> Vec<f64> {
        let in_band = |band: usize| {
            let (fields, range) = (self.band_matrix(band), self.band_range(band));
            let block = covariance.submatrix(range.start, range.start, range.len(), range.len());
            // Im E = Re(−i E), so the real rows serve for both parts; and xᵀ C x needs only half of C.
            let (real, mut both) = (fields.subrows(0, fields.nrows() / 2), block.to_owned());
            linalg::add_turned(&mut both, 1.0, block);
            (0..range.len()).for_each(|index| both[(index, index)] /= 2.0);
            let halves = linalg::row_dots(linalg::product_with_lower(real, both.as_ref()).as_ref(), real);
            halves.into_iter().map(|half| (2.0 * half).max(0.0))
        };
        (0..self.bands.len()).flat_map(in_band).collect()
    }

    /// One band's fields as orthonormal columns: real parts above imaginary ones.
    pub fn band_matrix(&self, band: usize) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.bands[band], self.rows, self.bands[band].len() / self.rows)
    }
}

/// Finds the range of [G, iG] from the fields of random commands (Halko, Martinsson and Tropp,
/// 2011), which costs in proportion to the rank and not to the square of either size.
///
/// `fields_of` gives the fields of commands, both as columns. If `most` is known, the rank is no more than that.
pub(crate) fn range_of(
    actuators: usize,
    most: Option<usize>,
    fields_of: impl Fn(MatRef<'_, f64>) -> Mat<f64>,
) -> Result<Mat<f64>> {
    let (mut random, mut fields) = (ChaCha8Rng::seed_from_u64(0), Mat::<f64>::zeros(0, 0));
    loop {
        let before = fields.ncols();
        let more = most.map_or((before / 2).max(FIRST_SAMPLES), |most| most.min(actuators) + SPARE_SAMPLES);
        let commands = Mat::from_fn(actuators, more, |_, _| random.random_range(-1.0..1.0));
        let new = fields_of(commands.as_ref());
        fields.resize_with(new.nrows(), before + new.ncols(), |row, column| new[(row, column - before)]);

        // Each power comes twice, for a field and for i times it.
        let (powers, mixtures) = linalg::eigen(paired_gram(&fields).as_ref())?;
        let is_strong = |power: &&f64| **power > powers[0] * SMALLEST_SINGULAR_VALUE.powi(2);
        let rank = 2 * powers.iter().step_by(2).take_while(is_strong).count();
        if rank == 0 {
            return Err(Error::input("the mirrors put no light into the dark hole")
                .within("dark_hole")
                .advise("check the masks, and that the mirrors lie in the beam"));
        }
        if most.is_some() || rank as f64 <= INDEPENDENT_SHARE * powers.len() as f64 {
            let scaled = |row, pair: usize| mixtures[(row, 2 * pair)] / powers[2 * pair].sqrt();
            let firsts = combined(&fields, &Mat::from_fn(powers.len(), rank / 2, scaled));
            // A Gram matrix leaves rounding in its weakest vectors, so they are made orthonormal once more.
            let mut shares = Mat::from_fn(rank, rank / 2, |row, pair| f64::from(row == 2 * pair));
            linalg::Cholesky::new(paired_gram(&firsts).as_ref())?.whiten_transposed(shares.as_mut());
            return Ok(with_quarter_turns(&combined(&firsts, &shares)));
        }
    }
}

/// The Gram matrix of fields [with their quarter turns](with_quarter_turns), in half the operations.
fn paired_gram(fields: &Mat<f64>) -> Mat<f64> {
    let (real, imaginary) = fields.split_at_row(fields.nrows() / 2);
    let (alike, crossed) = (linalg::gram(fields.transpose()), linalg::product(imaginary.transpose(), real));
    Mat::from_fn(2 * fields.ncols(), 2 * fields.ncols(), |row, column| {
        match ((row / 2, column / 2), row % 2, column % 2) {
            ((a, b), 0, 1) | ((b, a), 1, 0) => crossed[(a, b)] - crossed[(b, a)],
            (both, ..) => alike[both],
        }
    })
}

/// Those fields and their quarter turns, times `shares`.
fn combined(fields: &Mat<f64>, shares: &Mat<f64>) -> Mat<f64> {
    let [own, turned] =
        [0, 1].map(|part| Mat::from_fn(fields.ncols(), shares.ncols(), |row, column| shares[(2 * row + part, column)]));
    let (mut sums, (real, imaginary)) =
        (linalg::product(fields.as_ref(), own.as_ref()), fields.split_at_row(fields.nrows() / 2));
    let (real_sums, imaginary_sums) = sums.split_at_row_mut(real.nrows());
    linalg::add_product(real_sums, -1.0, imaginary, turned.as_ref());
    linalg::add_product(imaginary_sums, 1.0, real, turned.as_ref());
    sums
}

/// Each field, followed by i times it.
fn with_quarter_turns(fields: &Mat<f64>) -> Mat<f64> {
    let (mut both, pixels) = (Mat::zeros(fields.nrows(), 2 * fields.ncols()), fields.nrows() / 2);
    for (index, field) in (0..fields.ncols()).map(|index| (index, fields.col_as_slice(index))) {
        both.col_as_slice_mut(2 * index).copy_from_slice(field);
        let (real, imaginary) = both.col_as_slice_mut(2 * index + 1).split_at_mut(pixels);
        real.iter_mut().zip(&field[pixels..]).for_each(|(real, old_imaginary)| *real = -old_imaginary);
        imaginary.copy_from_slice(&field[..pixels]);
    }
    both
}
