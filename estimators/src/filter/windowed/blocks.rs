//! One small covariance for each actuator.

use serde::{Deserialize, Serialize};

/// The lower triangle row by row, each entry a list over the actuators, so that the loops run along them.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Blocks {
    entries: Vec<Vec<f64>>,
}

fn place(first: usize, second: usize) -> usize {
    let (row, column) = (first.max(second), first.min(second));
    row * (row + 1) / 2 + column
}

impl Blocks {
    pub fn zeros(size: usize, actuators: usize) -> Self {
        Self { entries: vec![vec![0.0; actuators]; place(size, 0)] }
    }

    fn size(&self) -> usize {
        (2 * self.entries.len()).isqrt()
    }

    pub fn entry(&self, row: usize, column: usize) -> &[f64] {
        &self.entries[place(row, column)]
    }

    /// Adds an error that the `first` rows have in common, and one of `own_share` of its variance to each alone.
    pub fn add(&mut self, first: usize, variances: &[f64], own_share: f64) {
        for (row, column) in (0..first).flat_map(|row| (0..=row).map(move |column| (row, column))) {
            let factor = if row == column { 1.0 + own_share } else { 1.0 };
            self.entries[place(row, column)].iter_mut().zip(variances).for_each(|(sum, more)| *sum += factor * more);
        }
    }

    pub fn scale(&mut self, factor: f64) {
        self.entries.iter_mut().flatten().for_each(|entry| *entry *= factor);
    }

    /// self ← own × self + factor × other.
    pub fn mix(&mut self, own: f64, factor: f64, other: &Self) {
        let entries = self.entries.iter_mut().flatten().zip(other.entries.iter().flatten());
        entries.for_each(|(entry, other)| *entry = own * *entry + factor * other);
    }

    /// The covariance of these rows. One that is named twice is copied.
    pub fn select(&self, rows: &[usize]) -> Self {
        let pairs = (0..rows.len()).flat_map(|row| (0..=row).map(move |column| (rows[row], rows[column])));
        Self { entries: pairs.map(|(row, column)| self.entry(row, column).to_vec()).collect() }
    }

    /// The Kalman update for a measurement of one row with this precision.
    pub fn condition(&mut self, measured: usize, precisions: &[f64]) {
        let cross: Vec<Vec<f64>> = (0..self.size()).map(|row| self.entry(row, measured).to_vec()).collect();
        let gain = |(precision, variance): (&f64, &f64)| precision / (1.0 + precision * variance);
        let gains: Vec<f64> = precisions.iter().zip(&cross[measured]).map(gain).collect();
        for (row, column) in (0..cross.len()).flat_map(|row| (0..=row).map(move |column| (row, column))) {
            let falls = gains.iter().zip(&cross[row]).zip(&cross[column]).map(|((gain, a), b)| gain * a * b);
            self.entries[place(row, column)].iter_mut().zip(falls).for_each(|(entry, fall)| *entry -= fall);
        }
    }

    /// One row times `vectors`, which follow each other, one for each of `columns`.
    pub fn row_times(&self, row: usize, columns: impl IntoIterator<Item = usize>, vectors: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.entries[0].len()];
        for (column, vector) in columns.into_iter().zip(vectors.chunks(self.entries[0].len())) {
            let terms = self.entry(row, column).iter().zip(vector);
            sums.iter_mut().zip(terms).for_each(|(sum, (entry, value))| *sum += entry * value);
        }
        sums
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn measuring_a_copy_narrows_each_band_by_its_covariance_with_it() {
        let mut blocks = Blocks::zeros(2, 1);
        blocks.add(2, &[4.0], 0.25);
        let mut blocks = blocks.select(&[0, 1, 0]);
        blocks.condition(2, &[1.0 / 3.0]);
        // P − P hᵀ h P / (5 + 3), with P = [[5, 4], [4, 5]] and h = [1, 0].
        let found = [(0, 0), (1, 0), (1, 1)].map(|(row, column)| blocks.entry(row, column)[0]);
        assert!(
            found.iter().zip([15.0 / 8.0, 1.5, 3.0]).all(|(found, exact)| (found - exact).abs() < 1e-12),
            "{found:?}"
        );
    }
}
