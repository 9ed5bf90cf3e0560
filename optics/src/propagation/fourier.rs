//! Two-dimensional transforms and filters in double precision.
//!
//! Each pass skips the lines that are zero going in or unwanted coming out.

use std::ops::Range;

use faer::c64;

use super::plane::Plane;
use super::strips::{Lines, Pass, Strips};
use crate::lanes::Lanes;
use crate::transform::Transform;

/// The forward and inverse transforms of one length. Neither normalises.
pub(crate) struct Fourier {
    pub transform: Transform<f64>,
}

impl Fourier {
    pub fn new(size: usize) -> Self {
        Self { transform: Transform::new(size) }
    }

    pub fn size(&self) -> usize {
        self.transform.size()
    }

    /// The spectrum of an image, with a line for each slot in x.
    pub fn spectrum(&self, image: &Plane) -> Strips {
        let (mut half, mut spectrum) = Default::default();
        self.transform_rows(image, &mut half);
        Pass::square(self.size()).to_strips(&mut spectrum, |first, strip| {
            half.across(first, strip);
            self.transform.scramble(strip);
        });
        spectrum
    }

    /// The sum of waves whose amplitudes are `wave(cycles in x, cycles in y)`.
    pub fn synthesis(&self, wave: impl Fn(isize, isize) -> c64 + Sync) -> Plane {
        let (pass, frequencies) = (Pass::square(self.size()), &self.transform.frequencies);
        let (mut half, mut image) = Default::default();
        pass.to_strips(&mut half, |first, strip| {
            for (samples, &y) in strip.iter_mut().zip(frequencies) {
                *samples = Lanes::from_fn(|lane| frequencies.get(first + lane).map_or(c64::ZERO, |&x| wave(x, y)));
            }
            self.transform.unscramble(strip);
        });
        self.restore_rows(&half, &pass, &mut image);
        image
    }

    /// Pads `light` with zeros, multiplies its spectrum by `gain` and keeps `window`. The gain is a
    /// [`spectrum`](Self::spectrum), and includes 1 / size².
    pub fn filter(&self, light: &mut Plane, [rows, columns]: &mut [Strips; 2], gain: &Strips, window: &Range<usize>) {
        self.transform_rows(light, rows);
        let pass = Pass { kept: window.clone(), ..Pass::square(self.size()) };
        pass.to_strips(columns, |first, strip| {
            rows.across(first, strip);
            self.transform.filter(strip, gain.along(first));
        });
        self.restore_rows(columns, &Pass { lines: window.len(), ..pass }, light);
    }

    fn transform_rows(&self, image: &Plane, rows: &mut Strips) {
        Pass { lines: image.height, ..Pass::square(self.size()) }.to_strips(rows, |first, strip| {
            Lines::Rows.read(image, first, strip);
            self.transform.scramble(strip);
        });
    }

    fn restore_rows(&self, columns: &Strips, pass: &Pass, image: &mut Plane) {
        pass.to_rows(image, |first, strip| {
            columns.across(first, strip);
            self.transform.unscramble(strip);
        });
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
            let fourier = Fourier::new(size);
            let spectrum = fourier.spectrum(&input);
            let wave = |x, y| spectrum.at(fourier.transform.slot(x), fourier.transform.slot(y));
            let light = Plane::from_fn(size, |u, v| wave(u as isize, v as isize));
            let sums = Plane::from_fn(size, |u, v| {
                let turns = |at: usize| ((at % size * u + at / size * v) % size) as f64 / size as f64;
                input.samples().iter().enumerate().map(|(at, value)| value * c64::cis(-TAU * turns(at))).sum::<c64>()
            });
            assert!((light.matrix() - sums.matrix()).norm_max() < 1e-11, "{size}");
            let restored = fourier.synthesis(wave).map(|value| value / (size * size) as f64);
            assert!((restored.matrix() - input.matrix()).norm_max() < 1e-13, "{size}");
        }
    }
}
