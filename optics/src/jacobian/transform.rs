//! The Fourier transform of eight lines at once.
//!
//! A filter does not care in which order it meets the frequencies, so they stay in the scrambled order that an
//! in-place transform leaves.

use std::f64::consts::TAU;

use faer::{c32, c64};

use crate::lanes::{Lanes, Unit, Vector, single, with_unit};
use crate::propagation::frequency;

/// One sweep of butterflies, whose inputs lie `span` apart.
struct Stage {
    radix: usize,
    span: usize,
    twiddles: Vec<c32>,
}

/// The transform with kernel exp(−2πi jk/n), for a length from `fast_size`.
pub(super) struct Transform {
    stages: Vec<Stage>,
    /// The frequency that each slot holds in the scrambled order.
    pub frequencies: Vec<isize>,
    /// The slot of each bin.
    slots: Vec<usize>,
}

impl Transform {
    pub fn new(size: usize) -> Self {
        let (mut stages, mut span) = (Vec::new(), size);
        for radix in [5, 3, 2, 4] {
            // Fours come last, where they need no twiddles, and leave at most one two.
            while if radix == 2 { span.trailing_zeros() % 2 == 1 } else { span.is_multiple_of(radix) } {
                let length = span as f64;
                span /= radix;
                let twiddle = |at: usize| single(c64::cis(-TAU * (at / radix * (at % radix)) as f64 / length));
                stages.push(Stage { radix, span, twiddles: (0..span * radix).map(twiddle).collect() });
            }
        }
        assert_eq!(span, 1, "{size} has a large factor");
        let slot = |bin: usize| {
            stages
                .iter()
                .fold((0, bin), |(slot, rest), stage| (slot + rest % stage.radix * stage.span, rest / stage.radix))
                .0
        };
        let slots: Vec<usize> = (0..size).map(slot).collect();
        let mut frequencies = vec![0; size];
        slots.iter().enumerate().for_each(|(bin, &slot)| frequencies[slot] = frequency(bin, size));
        Self { stages, frequencies, slots }
    }

    pub fn size(&self) -> usize {
        self.slots.len()
    }

    pub fn slot(&self, frequency: isize) -> usize {
        self.slots[frequency.rem_euclid(self.size() as isize) as usize]
    }

    /// From samples in order to scrambled frequencies.
    pub fn scramble(&self, line: &mut [Lanes]) {
        with_unit!(|unit| self.run::<true>(unit, line));
    }

    /// The same transform from a scrambled input to an output in order. Fed the spectrum at −f, it is the inverse.
    pub fn unscramble(&self, line: &mut [Lanes]) {
        with_unit!(|unit| self.run::<false>(unit, line));
    }

    #[inline(always)]
    fn run<const SCRAMBLING: bool>(&self, unit: impl Unit, line: &mut [Lanes]) {
        for index in 0..self.stages.len() {
            let stage = &self.stages[if SCRAMBLING { index } else { self.stages.len() - 1 - index }];
            match stage.radix {
                2 => stage.sweep::<2, SCRAMBLING>(unit, line),
                3 => stage.sweep::<3, SCRAMBLING>(unit, line),
                4 => stage.sweep::<4, SCRAMBLING>(unit, line),
                _ => stage.sweep::<5, SCRAMBLING>(unit, line),
            }
        }
    }
}

impl Stage {
    /// Unscrambling is the transpose of scrambling, so its twiddles come before the butterfly instead of after.
    #[inline(always)]
    fn sweep<const RADIX: usize, const SCRAMBLING: bool>(&self, unit: impl Unit, line: &mut [Lanes]) {
        let (span, mut values) = (self.span, [unit.zero(); 5]);
        if span == 1 {
            for block in line.as_chunks_mut::<RADIX>().0 {
                for leg in 0..RADIX {
                    values[leg] = unit.load(&block[leg]);
                }
                butterfly(RADIX, &mut values);
                for leg in 0..RADIX {
                    block[leg] = values[leg].stored();
                }
            }
            return;
        }
        let twiddles = &self.twiddles.as_chunks::<RADIX>().0[..span];
        for mut block in line.chunks_exact_mut(RADIX * span) {
            let legs: [&mut [Lanes]; RADIX] = std::array::from_fn(
                #[inline(always)]
                |_| {
                    let leg;
                    (leg, block) = std::mem::take(&mut block).split_at_mut(span);
                    leg
                },
            );
            for at in 0..span {
                for leg in 0..RADIX {
                    let value = unit.load(&legs[leg][at]);
                    values[leg] = if SCRAMBLING || leg == 0 { value } else { value * twiddles[at][leg] };
                }
                butterfly(RADIX, &mut values);
                for leg in 0..RADIX {
                    legs[leg][at] =
                        if SCRAMBLING && leg > 0 { values[leg] * twiddles[at][leg] } else { values[leg] }.stored();
                }
            }
        }
    }
}

/// The transform of the first `radix` values.
#[inline(always)]
fn butterfly<U: Unit>(radix: usize, values: &mut [Vector<U>; 5]) {
    const SIN_120: f32 = 0.866_025_4;
    const COS_72: f32 = 0.309_017;
    const COS_144: f32 = -0.809_017;
    const SIN_72: f32 = 0.951_056_54;
    const SIN_144: f32 = 0.587_785_24;
    let [a, b, c, d, e] = *values;
    match radix {
        2 => (values[0], values[1]) = (a + b, a - b),
        3 => {
            values[0] = a + (b + c);
            (values[1], values[2]) = a.plus(b + c, -0.5).cross((b - c) * SIN_120);
        }
        4 => {
            (values[0], values[2]) = ((a + c) + (b + d), (a + c) - (b + d));
            (values[1], values[3]) = (a - c).cross(b - d);
        }
        _ => {
            values[0] = a + (b + e) + (c + d);
            (values[1], values[4]) =
                a.plus(b + e, COS_72).plus(c + d, COS_144).cross(((b - e) * SIN_72).plus(c - d, SIN_144));
            (values[2], values[3]) =
                a.plus(b + e, COS_144).plus(c + d, COS_72).cross(((b - e) * SIN_144).plus(c - d, -SIN_72));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lanes::{LANES, Portable};

    #[test]
    fn both_orders_give_the_plain_sum() {
        for size in [4, 8, 12, 20, 64, 120, 180, 500] {
            let transform = Transform::new(size);
            let sample = |at: usize, lane: usize| c64::cis((at * at * (lane + 1)) as f64) * (1 + at % 3) as f64;
            let packed = |at: usize| Lanes::from_fn(|lane| single(sample(at, lane)));
            let mut scrambled: Vec<Lanes> = (0..size).map(packed).collect();
            transform.scramble(&mut scrambled);
            let mut ordered: Vec<Lanes> =
                transform.frequencies.iter().map(|at| packed(at.rem_euclid(size as isize) as usize)).collect();
            let mut portable = ordered.clone();
            transform.unscramble(&mut ordered);
            transform.run::<false>(Portable, &mut portable);
            for (bin, lane) in (0..size).map(|bin| (bin, bin % LANES)) {
                let term = |at: usize| sample(at, lane) * c64::cis(-TAU * (at * bin) as f64 / size as f64);
                let sum = single((0..size).map(term).sum());
                assert!((scrambled[transform.slot(bin as isize)].lane(lane) - sum).norm() < 1e-4, "{size}");
                assert!((portable[bin].lane(lane) - sum).norm() < 1e-4, "{size}");
                assert!((ordered[bin].lane(lane) - sum).norm() < 1e-4, "{size}");
            }
        }
    }
}
