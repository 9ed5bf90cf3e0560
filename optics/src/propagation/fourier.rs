//! Two-dimensional filters in double precision.
//!
//! Every pass reads columns and writes rows, so two passes cover both axes with no separate transposition, and each
//! skips the lines that are zero going in or unwanted coming out. Four neighbouring columns travel together, in the
//! lanes of a vector.

use std::ops::Range;

use faer::c64;
use rayon::prelude::*;

use super::plane::Plane;
use crate::lanes::{DOUBLE_LANES, Lanes, Unit, with_unit};
use crate::transform::Transform;

/// Columns gathered at once, so that memory is read in runs.
const BLOCK: usize = 4 * DOUBLE_LANES;

type Line = [Lanes<f64>];

/// The forward and inverse transforms of one length. Neither normalises.
pub(crate) struct Fourier {
    transform: Transform<f64>,
    /// The slot of each bin.
    slots: Vec<usize>,
    /// For each slot, the bin and the slot of minus its frequency, which the inverse transform wants there.
    opposites: Vec<(usize, usize)>,
}

impl Fourier {
    pub fn new(size: usize) -> Self {
        let transform = Transform::new(size);
        let opposite =
            |&frequency: &isize| ((-frequency).rem_euclid(size as isize) as usize, transform.slot(-frequency));
        Self {
            slots: (0..size as isize).map(|bin| transform.slot(bin)).collect(),
            opposites: transform.frequencies.iter().map(opposite).collect(),
            transform,
        }
    }

    pub fn size(&self) -> usize {
        self.slots.len()
    }

    /// Replaces `light` with its spectrum.
    pub fn transform(&self, light: &mut Plane, spare: &mut Plane) {
        let forward = |_, line: &mut Line, result: &mut Line| self.forward(line, result);
        self.pass(light, spare, &(0..self.size()), forward);
        self.pass(spare, light, &(0..self.size()), forward);
    }

    /// Replaces a spectrum with the sum of its waves.
    pub fn synthesise(&self, spectrum: &mut Plane, spare: &mut Plane) {
        let inverse = |_, line: &mut Line, result: &mut Line| self.inverse(line, result);
        self.pass(spectrum, spare, &(0..self.size()), inverse);
        self.pass(spare, spectrum, &(0..self.size()), inverse);
    }

    /// Multiplies the spectrum by `gain[fx] × gain[fy]` and keeps `window`. The gain includes the factor 1 / size.
    pub fn filter_separably(&self, light: &mut Plane, spare: &mut Plane, gain: &[c64], window: &Range<usize>) {
        let filter = |_, line: &mut Line, result: &mut Line| {
            self.transform.scramble(line);
            with_unit!(|unit| for (value, &(bin, slot)) in result.iter_mut().zip(&self.opposites) {
                *value = (unit.load(&line[slot]) * gain[bin]).stored();
            });
            self.transform.unscramble(result);
        };
        self.pass(light, spare, window, filter);
        self.pass(spare, light, window, filter);
    }

    /// Pads `light` with zeros, multiplies its spectrum by `gain` and keeps `window`. The gain includes 1 / size², and
    /// has a row for each frequency in y.
    pub fn filter(&self, light: &mut Plane, spare: &mut Plane, gain: &Plane, window: &Range<usize>) {
        self.pass(light, spare, &(0..self.size()), |_, line, result| self.forward(line, result));
        self.pass(spare, light, window, |first, line, result| {
            self.transform.scramble(line);
            let rows: [&[c64]; DOUBLE_LANES] = std::array::from_fn(|lane| gain.row((first + lane) % self.size()));
            with_unit!(|unit| for (value, &(bin, slot)) in result.iter_mut().zip(&self.opposites) {
                *value = (unit.load(&line[slot]) * unit.load(&Lanes::from_fn(|lane| rows[lane][bin]))).stored();
            });
            self.transform.unscramble(result);
        });
        self.pass(light, spare, window, |_, line, result| self.inverse(line, result));
        self.pass(spare, light, &(0..window.len()), |_, line, result| result.copy_from_slice(line));
    }

    fn forward(&self, line: &mut Line, result: &mut Line) {
        self.transform.scramble(line);
        with_unit!(|unit| for (value, &slot) in result.iter_mut().zip(&self.slots) {
            *value = unit.load(&line[slot]).stored();
        });
    }

    fn inverse(&self, line: &Line, result: &mut Line) {
        with_unit!(|unit| for (value, &(bin, _)) in result.iter_mut().zip(&self.opposites) {
            *value = unit.load(&line[bin]).stored();
        });
        self.transform.unscramble(result);
    }

    /// Row j of `output` becomes `window` of what `change` makes of column j of `input`, padded with zeros. It gets
    /// the number of a line's first column, the line, and room for the result.
    fn pass(
        &self,
        input: &Plane,
        output: &mut Plane,
        window: &Range<usize>,
        change: impl Fn(usize, &mut Line, &mut Line) + Sync,
    ) {
        // One more than the size keeps the lines in different sets of the cache.
        let (size, stride) = (self.size(), self.size() + 1);
        output.reshape(window.len(), input.width);
        // One share for each thread: finer ones would each pay for buffers of their own.
        let share = input.width.div_ceil(BLOCK * rayon::current_num_threads()) * BLOCK;
        output.samples_mut().par_chunks_mut(share * window.len()).enumerate().for_each(|(number, rows)| {
            let mut lines = vec![Lanes::default(); (BLOCK / DOUBLE_LANES + 1) * stride];
            let (result, lines) = lines.split_at_mut(stride);
            for (first, rows) in (number * share..).step_by(BLOCK).zip(rows.chunks_mut(BLOCK * window.len())) {
                gather(input, first..first + rows.len() / window.len(), lines, stride);
                let groups = lines.chunks_mut(stride).zip(rows.chunks_mut(DOUBLE_LANES * window.len()));
                for (first, (line, rows)) in (first..).step_by(DOUBLE_LANES).zip(groups) {
                    line[input.height..].fill(Lanes::default());
                    change(first, &mut line[..size], &mut result[..size]);
                    scatter(&result[window.clone()], rows);
                }
            }
        });
    }
}

/// Puts these columns of `input` in the lanes of lines that begin `stride` apart.
fn gather(input: &Plane, columns: Range<usize>, lines: &mut Line, stride: usize) {
    with_unit!(|unit| for y in 0..input.height {
        let (groups, rest) = input.row(y)[columns.clone()].as_chunks::<DOUBLE_LANES>();
        for (line, values) in groups.iter().enumerate() {
            lines[line * stride + y] = unit.load(&Lanes::from_fn(|lane| values[lane])).stored();
        }
        if !rest.is_empty() {
            lines[groups.len() * stride + y] = Lanes::from_fn(|lane| rest.get(lane).copied().unwrap_or_default());
        }
    });
}

/// Fills each of `rows` with a lane of `line`.
fn scatter(line: &Line, rows: &mut [c64]) {
    for (lane, row) in rows.chunks_mut(line.len()).enumerate().take(DOUBLE_LANES) {
        row.iter_mut().zip(line).for_each(|(value, lanes)| *value = lanes.lane(lane));
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;

    #[test]
    fn a_transform_is_the_plain_sum_and_synthesis_undoes_it() {
        for size in [6, 15, 40] {
            let input = Plane::from_fn(size, |x, y| c64::cis((x * x + 3 * y * x) as f64) * (y % 7) as f64);
            let (fourier, mut light, mut spare) = (Fourier::new(size), input.clone(), Plane::default());
            fourier.transform(&mut light, &mut spare);
            let sums = Plane::from_fn(size, |u, v| {
                let turns = |at: usize| ((at % size * u + at / size * v) % size) as f64 / size as f64;
                input.samples().iter().enumerate().map(|(at, value)| value * c64::cis(-TAU * turns(at))).sum::<c64>()
            });
            assert!((light.matrix() - sums.matrix()).norm_max() < 1e-11, "{size}");
            fourier.synthesise(&mut light, &mut spare);
            let restored = light.map(|value| value / (size * size) as f64);
            assert!((restored.matrix() - input.matrix()).norm_max() < 1e-13, "{size}");
        }
    }
}
