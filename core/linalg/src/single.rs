//! Products in single precision, which take half the time.

use faer::Accum;
use faer::linalg::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};

use crate::{
    Complex64, Mat, MatMut, MatRef, PARALLEL_OPERATIONS, Parallel, WAITING_COST, column_blocks, column_of,
    mirror_lower, parallelism,
};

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

/// Adds to the rows of `target` the derivative of Re(slope* × field) at each pixel, along each column of `fields`. Each
/// pixel has a row of its own, unless `rows` gives one for each.
///
/// A column has its real parts above its imaginary ones; or, if it has one value for each pixel, it is real. For a
/// mixture it holds several fields, each with its own slopes, and their derivatives are summed.
#[inline(never)]
pub fn add_slopes(target: MatMut<'_, f32>, rows: Option<&[usize]>, slopes: &[Complex64], fields: MatRef<'_, f32>) {
    let (along_real, along_imaginary): (Vec<f32>, Vec<f32>) =
        slopes.iter().map(|slope| (slope.re as f32, slope.im as f32)).unzip();
    let (pixels, columns) = (
        rows.map_or(target.nrows(), <[usize]>::len),
        (PARALLEL_OPERATIONS / WAITING_COST).div_ceil(fields.nrows().max(1)),
    );
    column_blocks(target.subcols_mut(0, fields.ncols()), columns).enumerate().map_in_parallel(|(block, target)| {
        let mut at_pixels = vec![0.0; rows.map_or(0, <[usize]>::len)];
        for (column, entries) in (block * columns..).zip(target.col_iter_mut()) {
            let (entries, parts) = (
                entries.try_as_col_major_mut().expect("columns are contiguous").as_slice_mut(),
                column_of(fields, column),
            );
            let (real, imaginary) = parts.split_at((parts.len() / 2).max(pixels));
            for (parts, slopes) in [(real, &along_real), (imaginary, &along_imaginary)] {
                for (parts, slopes) in parts.chunks(pixels).zip(slopes.chunks(pixels)) {
                    add_products(if rows.is_some() { &mut at_pixels } else { entries }, parts, slopes);
                }
            }
            rows.into_iter()
                .flatten()
                .zip(&mut at_pixels)
                .for_each(|(&row, value)| entries[row] += std::mem::take(value));
        }
    });
}

/// sums += left × right, entry by entry.
pub fn add_products(sums: &mut [f32], left: &[f32], right: &[f32]) {
    pulp::Arch::new().dispatch(
        #[inline(always)]
        || sums.iter_mut().zip(left.iter().zip(right)).for_each(|(sum, (left, right))| *sum += left * right),
    );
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
