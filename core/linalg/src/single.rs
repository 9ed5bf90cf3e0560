//! Products in single precision, which take half the time.

use faer::Accum;
use faer::linalg::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};

use crate::{Complex64, Mat, MatMut, MatRef, column_of, mirror_lower, parallelism};

/// A copy in single precision.
pub fn narrowed(matrix: MatRef<'_, f64>) -> Mat<f32> {
    faer::zip!(matrix).map(|faer::unzip!(wide)| *wide as f32)
}

/// A copy in double precision.
pub fn widened(matrix: MatRef<'_, f32>) -> Mat<f64> {
    faer::zip!(matrix).map(|faer::unzip!(narrow)| f64::from(*narrow))
}

/// left × right.
#[inline(never)]
pub fn single_product(left: MatRef<'_, f32>, right: MatRef<'_, f32>) -> Mat<f32> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    let threads = parallelism(left.nrows() * left.ncols() * right.ncols() / 2);
    matmul::matmul(result.as_mut(), Accum::Replace, left, right, 1.0, threads);
    result
}

/// target += left × right, where `right` is some rows of a lower triangle, up to the last one's diagonal.
#[inline(never)]
pub fn add_single_product_with_lower(target: MatMut<'_, f32>, left: MatRef<'_, f32>, right: MatRef<'_, f32>) {
    let (threads, before) =
        (parallelism(left.nrows() * left.ncols() * right.ncols() / 4), right.ncols() - right.nrows());
    let ((first, last), (block, triangle)) = (target.split_at_col_mut(before), right.split_at_col(before));
    matmul::matmul(first, Accum::Add, left, block, 1.0, threads);
    let (whole, lower) = (BlockStructure::Rectangular, BlockStructure::TriangularLower);
    triangular::matmul(last, whole, Accum::Add, left, whole, triangle, lower, 1.0, threads);
}

/// left × right, for such a `right`.
pub fn single_product_with_lower(left: MatRef<'_, f32>, right: MatRef<'_, f32>) -> Mat<f32> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    add_single_product_with_lower(result.as_mut(), left, right);
    result
}

/// left × rightᵀ, for such a `right`.
#[inline(never)]
pub fn single_product_with_transposed_lower(left: MatRef<'_, f32>, right: MatRef<'_, f32>) -> Mat<f32> {
    let (threads, before) =
        (parallelism(left.nrows() * left.ncols() * right.nrows() / 4), right.ncols() - right.nrows());
    let ((first, last), (block, triangle)) = (left.split_at_col(before), right.split_at_col(before));
    let mut result = single_product(first, block.transpose());
    let (whole, upper) = (BlockStructure::Rectangular, BlockStructure::TriangularUpper);
    triangular::matmul(result.as_mut(), whole, Accum::Add, last, whole, triangle.transpose(), upper, 1.0, threads);
    result
}

/// Adds to each row of `target` the derivative of Re(slope* × field) along each column of `fields`.
///
/// A column has its real parts above its imaginary ones; or, if it has one value for each row, it is real. For a
/// mixture it holds several fields, each with its own slopes, and their derivatives are summed.
#[inline(never)]
pub fn add_slopes(mut target: MatMut<'_, f32>, slopes: &[Complex64], fields: MatRef<'_, f32>) {
    let (along_real, along_imaginary): (Vec<f32>, Vec<f32>) =
        slopes.iter().map(|slope| (slope.re as f32, slope.im as f32)).unzip();
    let rows = target.nrows();
    for column in 0..fields.ncols() {
        let entries =
            target.as_mut().col_mut(column).try_as_col_major_mut().expect("columns are contiguous").as_slice_mut();
        let parts = column_of(fields, column);
        let (real, imaginary) = parts.split_at((parts.len() / 2).max(rows));
        for (parts, slopes) in [(real, &along_real), (imaginary, &along_imaginary)] {
            for (parts, slopes) in parts.chunks(rows).zip(slopes.chunks(rows)) {
                entries
                    .iter_mut()
                    .zip(parts.iter().zip(slopes))
                    .for_each(|(entry, (part, slope))| *entry += slope * part);
            }
        }
    }
}

/// matrix × matrixᵀ.
pub fn single_gram(matrix: MatRef<'_, f32>) -> Mat<f64> {
    let mut half = lower_gram(matrix);
    mirror_lower(half.as_mut());
    widened(half.as_ref())
}

/// The same, with zeros above the diagonal.
#[inline(never)]
pub(crate) fn lower_gram(matrix: MatRef<'_, f32>) -> Mat<f32> {
    let (size, whole, lower) = (matrix.nrows(), BlockStructure::Rectangular, BlockStructure::TriangularLower);
    let (mut half, threads) = (Mat::zeros(size, size), parallelism(size * size * matrix.ncols() / 4));
    triangular::matmul(half.as_mut(), lower, Accum::Replace, matrix, whole, matrix.transpose(), whole, 1.0, threads);
    half
}
