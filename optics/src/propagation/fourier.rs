//! Two-dimensional filters in double precision, made of rustfft's one-dimensional transforms.
//!
//! Every pass reads columns and writes rows, so two passes cover both axes with no separate transposition, and each
//! skips the lines that are zero going in or unwanted coming out.

use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use faer::c64;
use rayon::prelude::*;
use rustfft::{Fft, FftPlanner};

use super::plane::{Plane, vectorised};

/// Columns gathered at once, so that each cache line is read once.
const BLOCK: usize = 8;

/// The forward and inverse transforms of one length. Neither normalises.
#[derive(Clone)]
pub(crate) struct Fourier {
    size: usize,
    forward: Arc<dyn Fft<f64>>,
    inverse: Arc<dyn Fft<f64>>,
}

impl Fourier {
    pub fn new(size: usize) -> Self {
        static PLANNER: LazyLock<Mutex<FftPlanner<f64>>> = LazyLock::new(|| Mutex::new(FftPlanner::new()));
        let mut planner = PLANNER.lock().unwrap_or_else(PoisonError::into_inner);
        Self { size, forward: planner.plan_fft_forward(size), inverse: planner.plan_fft_inverse(size) }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Replaces `light` with its spectrum.
    pub fn transform(&self, light: &mut Plane, spare: &mut Plane) {
        let forward = |_, line: &mut [c64], scratch: &mut [c64]| self.forward.process_with_scratch(line, scratch);
        self.pass(light, spare, &(0..self.size), forward);
        self.pass(spare, light, &(0..self.size), forward);
    }

    /// Replaces a spectrum with the sum of its waves.
    pub fn synthesise(&self, spectrum: &mut Plane, spare: &mut Plane) {
        let inverse = |_, line: &mut [c64], scratch: &mut [c64]| self.inverse.process_with_scratch(line, scratch);
        self.pass(spectrum, spare, &(0..self.size), inverse);
        self.pass(spare, spectrum, &(0..self.size), inverse);
    }

    /// Multiplies the spectrum by `gain[fx] × gain[fy]` and keeps `window`. The gain includes the factor 1 / size.
    pub fn filter_separably(&self, light: &mut Plane, spare: &mut Plane, gain: &[c64], window: &Range<usize>) {
        let filter = |_, line: &mut [c64], scratch: &mut [c64]| self.filter_line(line, gain, scratch);
        self.pass(light, spare, window, filter);
        self.pass(spare, light, window, filter);
    }

    /// Pads `light` with zeros, multiplies its spectrum by `gain` and keeps `window`. The gain includes 1 / size².
    pub fn filter(&self, light: &mut Plane, spare: &mut Plane, gain: &Plane, window: &Range<usize>) {
        self.pass(light, spare, &(0..self.size), |_, line, scratch| self.forward.process_with_scratch(line, scratch));
        self.pass(spare, light, window, |bin, line, scratch| self.filter_line(line, gain.row(bin), scratch));
        self.pass(light, spare, window, |_, line, scratch| self.inverse.process_with_scratch(line, scratch));
        self.pass(spare, light, &(0..window.len()), |_, _, _| {});
    }

    fn filter_line(&self, line: &mut [c64], gain: &[c64], scratch: &mut [c64]) {
        self.forward.process_with_scratch(line, scratch);
        vectorised(
            #[inline(always)]
            || {
                for (value, gain) in line.iter_mut().zip(gain) {
                    *value *= gain;
                }
            },
        );
        self.inverse.process_with_scratch(line, scratch);
    }

    /// Row j of `output` becomes `window` of what `change` makes of column j of `input`, padded with zeros.
    fn pass(
        &self,
        input: &Plane,
        output: &mut Plane,
        window: &Range<usize>,
        change: impl Fn(usize, &mut [c64], &mut [c64]) + Sync,
    ) {
        output.reshape(window.len(), input.width);
        let scratch = self.forward.get_inplace_scratch_len().max(self.inverse.get_inplace_scratch_len());
        let buffers = || (Vec::new(), vec![c64::ZERO; scratch]);
        let blocks = output.samples_mut().par_chunks_mut(BLOCK * window.len()).with_min_len(4).enumerate();
        blocks.for_each_init(buffers, |(lines, scratch), (block, rows)| {
            let mut fill = |lines: &mut [c64]| {
                gather(input, block * BLOCK, lines, self.size);
                (block * BLOCK..)
                    .zip(lines.chunks_mut(self.size))
                    .for_each(|(column, line)| change(column, line, scratch));
            };
            if window.len() == self.size {
                return fill(rows);
            }
            lines.resize(rows.len() / window.len() * self.size, c64::ZERO);
            fill(lines);
            for (row, line) in rows.chunks_mut(window.len()).zip(lines.chunks(self.size)) {
                row.copy_from_slice(&line[window.clone()]);
            }
        });
    }
}

/// Fills each line of `size` with a column of `input`, from `first` on, and then with zeros.
fn gather(input: &Plane, first: usize, lines: &mut [c64], size: usize) {
    // A strip of the columns at a time, so that the cache lines read for one column still serve the next.
    const STRIP: usize = 32;
    for top in (0..input.height).step_by(STRIP) {
        let rows = &input.samples()[top * input.width..];
        for (column, line) in (first..).zip(lines.chunks_mut(size)) {
            let strip = &mut line[top..input.height.min(top + STRIP)];
            strip.iter_mut().zip(rows.chunks_exact(input.width)).for_each(|(value, row)| *value = row[column]);
        }
    }
    lines.chunks_mut(size).for_each(|line| line[input.height..].fill(c64::ZERO));
}
