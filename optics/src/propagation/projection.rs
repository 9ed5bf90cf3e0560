//! The camera's Fourier sum along one axis, at any frequencies.
//!
//! Samples on either side of the middle share a cosine and a sine, and so do opposite frequencies. That leaves two
//! real matrix products, with an eighth of the operations of the complex one.

use std::f64::consts::TAU;
use std::ops::Range;

use darkhole_linalg::{self as linalg, Mat, Parallel};
use faer::c64;

use super::plane::{Plane, centred};

/// Columns summed at once, so that their folded samples stay in the cache.
const BLOCK: usize = 32;

pub(crate) struct Projection {
    /// The rows that hold light.
    rows: Range<usize>,
    /// Each has a row for each two rows that are folded together, and a column for each size of frequency.
    cosines_and_sines: [Mat<f64>; 2],
    /// For each frequency, its column there, and the factors on the sum of cosines and on the sum of sines.
    outputs: Vec<(usize, [c64; 2])>,
}

impl Projection {
    /// Σ exp(−2πi f (first + row)) × value over `rows`, for each of the `frequencies` f in cycles per row.
    pub fn new(frequencies: &[f64], first: f64, rows: Range<usize>) -> Self {
        let mut sizes: Vec<f64> = frequencies.iter().map(|frequency| frequency.abs()).collect();
        sizes.sort_by(f64::total_cmp);
        sizes.dedup();
        let table = |wave: fn(f64) -> f64| {
            Mat::from_fn(rows.len().div_ceil(2), sizes.len(), |fold, size| {
                // The middle row of an odd number is folded onto itself.
                let share = if 2 * fold + 1 == rows.len() { 0.5 } else { 1.0 };
                share * wave(TAU * sizes[size] * centred(fold, rows.len()))
            })
        };
        let middle = first + rows.start as f64 - centred(0, rows.len());
        let output = |frequency: &f64| {
            let turn = c64::cis(-TAU * frequency * middle);
            (sizes.partition_point(|&size| size < frequency.abs()), [turn, turn * c64::new(0.0, -frequency.signum())])
        };
        let (cosines_and_sines, outputs) =
            ([table(f64::cos), table(f64::sin)], frequencies.iter().map(output).collect());
        Self { rows, cosines_and_sines, outputs }
    }

    /// The sums down each column of `light` times `weights`, as a row for each column.
    pub fn apply(&self, light: &Plane, weights: Option<&Plane>) -> Plane {
        let mut result = Plane::default();
        result.reshape(self.outputs.len(), light.width);
        result.samples_mut().chunks_mut(BLOCK * self.outputs.len()).enumerate().map_in_parallel(|(block, result)| {
            let columns = block * BLOCK..light.width.min((block + 1) * BLOCK);
            let folded = self.folded(light, weights, columns);
            let sums = [0, 1].map(|part| linalg::product(folded[part].as_ref(), self.cosines_and_sines[part].as_ref()));
            for (index, (size, factors)) in self.outputs.iter().enumerate() {
                let [even, odd] = sums.each_ref().map(|sums| sums.col_as_slice(*size).as_chunks().0);
                for ((row, even), odd) in result.chunks_mut(self.outputs.len()).zip(even).zip(odd) {
                    let [even, odd] = [even, odd].map(|&[re, im]| c64::new(re, im));
                    row[index] = factors[0] * even + factors[1] * odd;
                }
            }
        });
        result
    }

    /// The sum and the difference of each two opposite rows, as columns in which real and imaginary parts alternate.
    fn folded(&self, light: &Plane, weights: Option<&Plane>, columns: Range<usize>) -> [Mat<f64>; 2] {
        let folds = self.rows.len().div_ceil(2);
        let [mut sums, mut differences] = [(); 2].map(|()| Mat::zeros(2 * columns.len(), folds));
        let weighted = |y: usize| {
            let weights = weights.map_or(&[c64::ONE; BLOCK][..], |weights| &weights.row(y)[columns.clone()]);
            light.row(y)[columns.clone()].iter().zip(weights).map(|(value, weight)| value * weight)
        };
        for fold in 0..folds {
            let [sums, differences] =
                [&mut sums, &mut differences].map(|matrix| matrix.col_as_slice_mut(fold).as_chunks_mut().0);
            let opposites = weighted(self.rows.start + fold).zip(weighted(self.rows.end - 1 - fold));
            for ((sum, difference), (near, far)) in sums.iter_mut().zip(differences).zip(opposites) {
                (*sum, *difference) = ([near.re + far.re, near.im + far.im], [near.re - far.re, near.im - far.im]);
            }
        }
        [sums, differences]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_the_plain_sum_over_odd_and_even_numbers_of_rows() {
        let light = Plane::from_fn(37, |x, y| c64::cis((x * x + 3 * y * x) as f64) * (1 + y % 7) as f64);
        let (weights, frequencies) =
            (Plane::from_fn(37, |x, y| c64::new(x as f64 - y as f64, 0.3).sin()), [-0.11, 0.0, 0.11, 0.3, -0.02]);
        for rows in [0..37, 3..23, 9..10] {
            let found = Projection::new(&frequencies, -7.5, rows.clone()).apply(&light, Some(&weights));
            for (x, (index, frequency)) in (0..37).zip(frequencies.iter().enumerate().cycle()) {
                let term = |y: usize| light.at(x, y) * weights.at(x, y) * c64::cis(-TAU * frequency * (y as f64 - 7.5));
                assert!((found.at(index, x) - rows.clone().map(term).sum::<c64>()).norm() < 1e-12, "{rows:?}");
            }
        }
    }
}
