//! The dense linear algebra that darkhole's plugins are built on.
//!
//! faer is generic, and compiles again in each crate that calls it. These wrappers have it compiled once, and use
//! threads only where they pay. Their matrices are faer's, so this crate's version follows faer's, while
//! `darkhole-core` passes matrices as slices: [`matrix`] views one.

mod decomposition;
mod information;
mod iteration;
mod parallel;
mod single;
pub mod statistics;

use faer::linalg::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Par};
pub use faer::{Mat, MatMut, MatRef};
use num_complex::Complex64;

pub use decomposition::{Cholesky, Failure, eigen};
pub use information::Information;
pub use iteration::{Limits, conjugate_gradients, threshold};
pub use parallel::{Parallel, both, in_pool, threads};
pub use single::{
    add_products, add_single_product_with_lower, add_slopes, narrowed, single_gram, single_product,
    single_product_with_lower, single_product_with_transposed_lower, widened,
};

/// Waking threads costs more than it saves on a job of fewer operations than this.
const PARALLEL_OPERATIONS: usize = 1 << 21;
/// An operation that waits for memory, as each does in a product with one column, counts as this many.
const WAITING_COST: usize = 8;

fn parallelism(operations: usize) -> Par {
    if operations < PARALLEL_OPERATIONS { Par::Seq } else { Par::rayon(0) }
}

/// A slice as a matrix of one column.
pub fn column(values: &[f64]) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(values, values.len(), 1)
}

/// A slice as a matrix with this many rows, column by column.
pub fn matrix(values: &[f64], rows: usize) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(values, rows, values.len() / rows.max(1))
}

/// One column of a matrix that is stored column by column.
pub fn column_of<T>(matrix: MatRef<'_, T>, index: usize) -> &[T] {
    matrix.col(index).try_as_col_major().expect("the matrix is stored column by column").as_slice()
}

/// A matrix in blocks of so many columns.
pub fn column_blocks<T>(matrix: MatMut<'_, T>, columns: usize) -> impl Iterator<Item = MatMut<'_, T>> {
    let mut rest = Some(matrix);
    std::iter::from_fn(move || {
        let whole = rest.take().filter(|rest| rest.ncols() > 0)?;
        let count = columns.min(whole.ncols());
        let (block, after) = whole.split_at_col_mut(count);
        rest = Some(after);
        Some(block)
    })
}

/// A field as its real parts followed by its imaginary parts.
pub fn split_parts(field: &[Complex64]) -> Vec<f64> {
    field.iter().map(|sample| sample.re).chain(field.iter().map(|sample| sample.im)).collect()
}

/// The inverse of [`split_parts`].
pub fn join_parts(parts: &[f64]) -> Vec<Complex64> {
    let (real, imaginary) = parts.split_at(parts.len() / 2);
    real.iter().zip(imaginary).map(|(&re, &im)| Complex64::new(re, im)).collect()
}

/// Multiplies complex numbers, each stored as two neighbours, by `factor`.
pub fn scale_pairs(pairs: &mut [f64], factor: Complex64) {
    for [re, im] in pairs.as_chunks_mut().0 {
        Complex64 { re: *re, im: *im } = factor * Complex64::new(*re, *im);
    }
}

/// target += factor × the covariance of i z, given that of some complex numbers z stored as pairs.
pub fn add_turned(target: &mut Mat<f64>, factor: f64, covariance: MatRef<'_, f64>) {
    for column in 0..covariance.ncols() {
        let factor = if column % 2 == 0 { factor } else { -factor };
        let sums = target.col_as_slice_mut(column).as_chunks_mut().0.iter_mut();
        for ([first, second], [re, im]) in sums.zip(column_of(covariance, column ^ 1).as_chunks().0) {
            (*first, *second) = (*first + factor * im, *second - factor * re);
        }
    }
}

/// Matrices of one width, each below the last.
pub fn stack(mut parts: Vec<Mat<f64>>) -> Mat<f64> {
    if parts.len() == 1 {
        return parts.swap_remove(0);
    }
    let mut whole = Mat::zeros(parts.iter().map(Mat::nrows).sum(), parts.first().map_or(0, Mat::ncols));
    let mut first_row = 0;
    for part in parts {
        whole.subrows_mut(first_row, part.nrows()).copy_from(&part);
        first_row += part.nrows();
    }
    whole
}

/// target += factor × left × right.
#[inline(never)]
pub fn add_product(target: MatMut<'_, f64>, factor: f64, left: MatRef<'_, f64>, right: MatRef<'_, f64>) {
    let threads = parallelism(left.nrows() * left.ncols() * right.ncols().max(WAITING_COST));
    matmul::matmul(target, Accum::Add, left, right, factor, threads);
}

/// left × right.
pub fn product(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Mat<f64> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    add_product(result.as_mut(), 1.0, left, right);
    result
}

/// left × the lower triangle of `right`, in half the operations of [`product`].
#[inline(never)]
pub fn product_with_lower(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Mat<f64> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    let threads = parallelism(left.nrows() * left.ncols() * right.ncols() / 2);
    let (whole, lower) = (BlockStructure::Rectangular, BlockStructure::TriangularLower);
    triangular::matmul(result.as_mut(), whole, Accum::Add, left, whole, right, lower, 1.0, threads);
    result
}

/// matrix × vector.
pub fn apply(matrix: MatRef<'_, f64>, vector: &[f64]) -> Vec<f64> {
    product(matrix, column(vector)).col_as_slice(0).to_vec()
}

/// values + factor × more.
pub fn plus(mut values: Vec<f64>, factor: f64, more: &[f64]) -> Vec<f64> {
    values.iter_mut().zip(more).for_each(|(value, more)| *value += factor * more);
    values
}

/// The places from the first value that is not zero to the last. A probe is often on one mirror alone.
pub fn nonzero_span(values: &[f64]) -> std::ops::Range<usize> {
    let is_set = |value: &f64| *value != 0.0;
    values.iter().position(is_set).unwrap_or(0)..values.iter().rposition(is_set).map_or(0, |last| last + 1)
}

/// The scalar product.
pub fn dot(left: &[f64], right: &[f64]) -> f64 {
    // Several sums at once, so that the additions need not wait for each other.
    const SUMS: usize = 8;
    let length = left.len().min(right.len());
    let ((lefts, left_rest), (rights, right_rest)) =
        (left[..length].as_chunks::<SUMS>(), right[..length].as_chunks::<SUMS>());
    let mut sums = [0.0; SUMS];
    for (left, right) in lefts.iter().zip(rights) {
        sums = std::array::from_fn(|lane| sums[lane] + left[lane] * right[lane]);
    }
    sums.iter().sum::<f64>() + left_rest.iter().zip(right_rest).map(|(a, b)| a * b).sum::<f64>()
}

/// target += factor × left × rightᵀ, for a target and a product that are both symmetric. Half is
/// computed and mirrored, so the result is symmetric to the last bit.
#[inline(never)]
pub fn add_symmetric(mut target: MatMut<'_, f64>, factor: f64, left: MatRef<'_, f64>, right: MatRef<'_, f64>) {
    let (half, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    let threads = parallelism(target.nrows().pow(2) * left.ncols() / 2);
    triangular::matmul(target.as_mut(), half, Accum::Add, left, whole, right.transpose(), whole, factor, threads);
    mirror_lower(target);
}

/// Copies the lower triangle onto the upper.
fn mirror_lower<T: Copy>(mut target: MatMut<'_, T>) {
    // In tiles, so that both the row and the column stay in cache.
    const TILE: usize = 32;
    let size = target.nrows();
    for first_column in (0..size).step_by(TILE) {
        for row in first_column..size {
            for column in first_column..row.min(first_column + TILE) {
                target[(column, row)] = target[(row, column)];
            }
        }
    }
}

/// matrix × matrixᵀ.
pub fn gram(matrix: MatRef<'_, f64>) -> Mat<f64> {
    let mut result = Mat::zeros(matrix.nrows(), matrix.nrows());
    add_symmetric(result.as_mut(), 1.0, matrix, matrix);
    result
}

/// target += factor × other.
pub fn add_scaled(mut target: MatMut<'_, f64>, factor: f64, other: MatRef<'_, f64>) {
    faer::zip!(&mut target, &other).for_each(|faer::unzip!(sum, term)| *sum += factor * *term);
}

/// The sum of the diagonal.
pub fn trace(matrix: MatRef<'_, f64>) -> f64 {
    (0..matrix.nrows()).map(|index| matrix[(index, index)]).sum()
}

/// The scalar product of each row of `left` with the same row of `right`: the diagonal of
/// left × rightᵀ.
pub fn row_dots(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Vec<f64> {
    let mut sums = vec![0.0; left.nrows()];
    for index in 0..left.ncols() {
        let target = faer::ColMut::from_slice_mut(&mut sums);
        faer::zip!(target, left.col(index), right.col(index)).for_each(|faer::unzip!(sum, a, b)| *sum += *a * *b);
    }
    sums
}
