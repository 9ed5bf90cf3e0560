//! The Fourier transform of several lines at once, one in each lane.
//!
//! It is faster than rustfft over a whole run, as `docs/performance.md` shows.
//!
//! A filter does not care in which order it meets the frequencies, so they stay in the scrambled order that an
//! in-place transform leaves.

use std::f64::consts::TAU;

use num_complex::Complex;

use crate::lanes::{Lanes, Real, Unit, Vector, with_unit};
use crate::propagation::frequency;

/// One sweep of butterflies, whose inputs lie `span` apart.
pub(crate) struct Stage<R> {
    radix: usize,
    span: usize,
    /// For unscrambling, and for scrambling.
    twiddles: [Vec<Complex<R>>; 2],
}

/// The transform with kernel exp(−2πi jk/n), for a length from `fast_size`.
pub(crate) struct Transform<R = f32> {
    stages: Vec<Stage<R>>,
    /// The frequency that each slot holds in the scrambled order.
    pub frequencies: Vec<isize>,
    /// The slot of each bin.
    slots: Vec<usize>,
}

impl<R: Precision> Transform<R> {
    pub fn new(size: usize) -> Self {
        let (mut stages, mut span) = (Vec::new(), size);
        for radix in [5, 3, 2, 4] {
            // Fours come last, where they need no twiddles, and leave at most one two.
            while if radix == 2 { span.trailing_zeros() % 2 == 1 } else { span.is_multiple_of(radix) } {
                let length = span as f64;
                span /= radix;
                let twiddle = |sign: f64, at: usize| {
                    let (sin, cos) = (sign * TAU * (at / radix * (at % radix)) as f64 / length).sin_cos();
                    Complex::new(R::rounded(cos), R::rounded(sin))
                };
                let twiddles = [1.0, -1.0].map(|sign| (0..span * radix).map(|at| twiddle(sign, at)).collect());
                stages.push(Stage { radix, span, twiddles });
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
    pub fn scramble(&self, line: &mut [Lanes<R>]) {
        self.stages.iter().for_each(|stage| R::sweep(stage, true, line));
    }

    /// The inverse, times the length.
    pub fn unscramble(&self, line: &mut [Lanes<R>]) {
        self.stages.iter().rev().for_each(|stage| R::sweep(stage, false, line));
    }

    /// Scrambles, multiplies each slot by its gain, and unscrambles. The length is a multiple of four.
    pub fn filter<G: Gain<R>>(&self, line: &mut [Lanes<R>], gains: &[G]) {
        let Some((Stage { radix: 4, .. }, outer)) = self.stages.split_last() else { panic!("a filter's length") };
        outer.iter().for_each(|stage| R::sweep(stage, true, line));
        G::filter_fours(line.as_chunks_mut().0, gains.as_chunks().0);
        outer.iter().rev().for_each(|stage| R::sweep(stage, false, line));
    }
}

impl<R: Real> Stage<R> {
    /// Unscrambling is the adjoint of scrambling, so its twiddles come before the butterfly instead of after.
    #[inline(always)]
    fn sweep<const RADIX: usize, const SCRAMBLING: bool>(&self, unit: impl Unit<R>, line: &mut [Lanes<R>]) {
        let (span, mut values) = (self.span, [unit.zero(); 5]);
        if RADIX == 4 && span == 1 {
            for block in line.as_chunks_mut::<RADIX>().0 {
                for leg in 0..RADIX {
                    values[leg] = unit.load(&block[leg]);
                }
                butterfly(RADIX, SCRAMBLING, &mut values);
                for leg in 0..RADIX {
                    block[leg] = values[leg].stored();
                }
            }
            return;
        }
        let twiddles = &self.twiddles[usize::from(SCRAMBLING)].as_chunks::<RADIX>().0[..span];
        for mut block in line.chunks_exact_mut(RADIX * span) {
            let legs: [&mut [Lanes<R>]; RADIX] = std::array::from_fn(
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
                butterfly(RADIX, SCRAMBLING, &mut values);
                for leg in 0..RADIX {
                    let value = if SCRAMBLING && leg > 0 { values[leg] * twiddles[at][leg] } else { values[leg] };
                    legs[leg][at] = value.stored();
                }
            }
        }
    }
}

/// A precision that lines are transformed in. The vector unit is chosen separately for each.
pub(crate) trait Precision: Real {
    fn sweep(stage: &Stage<Self>, is_scrambling: bool, line: &mut [Lanes<Self>]);
}

/// What a filter multiplies one slot by: the same in all lanes, or its own in each.
pub(crate) trait Gain<R: Real>: Sized {
    /// The innermost butterflies need no twiddles, so a filter's two and its gains are done in one visit to memory.
    fn filter_fours(line: &mut [[Lanes<R>; 4]], gains: &[[Self; 4]]);
}

macro_rules! gain {
    ($real:ty, $type:ty, |$unit:ident, $gain:ident| $factor:expr) => {
        impl Gain<$real> for $type {
            fn filter_fours(line: &mut [[Lanes<$real>; 4]], gains: &[[Self; 4]]) {
                with_unit!(|$unit| for (block, gains) in line.iter_mut().zip(gains) {
                    let mut values = [$unit.zero(); 5];
                    for leg in 0..4 {
                        values[leg] = $unit.load(&block[leg]);
                    }
                    butterfly(4, true, &mut values);
                    for (value, $gain) in values.iter_mut().zip(gains) {
                        *value = *value * $factor;
                    }
                    butterfly(4, false, &mut values);
                    for leg in 0..4 {
                        block[leg] = values[leg].stored();
                    }
                });
            }
        }
    };
}

macro_rules! precision {
    ($real:ty) => {
        impl Precision for $real {
            fn sweep(stage: &Stage<Self>, is_scrambling: bool, line: &mut [Lanes<Self>]) {
                with_unit!(|unit| match (stage.radix, is_scrambling) {
                    (2, true) => stage.sweep::<2, true>(unit, line),
                    (2, false) => stage.sweep::<2, false>(unit, line),
                    (3, true) => stage.sweep::<3, true>(unit, line),
                    (3, false) => stage.sweep::<3, false>(unit, line),
                    (4, true) => stage.sweep::<4, true>(unit, line),
                    (4, false) => stage.sweep::<4, false>(unit, line),
                    (_, true) => stage.sweep::<5, true>(unit, line),
                    (_, false) => stage.sweep::<5, false>(unit, line),
                });
            }
        }
        gain!($real, Complex<$real>, |unit, gain| *gain);
        gain!($real, Lanes<$real>, |unit, gain| unit.load(gain));
    };
}
precision!(f32);
precision!(f64);

/// The transform of the first `radix` values, or its inverse.
#[inline(always)]
fn butterfly<U: Unit<R>, R: Real>(radix: usize, is_forward: bool, values: &mut [Vector<U, R>; 5]) {
    let (cos_120, sin_120) = (R::rounded(-0.5), R::rounded(0.866_025_403_784_438_6));
    let (cos_72, sin_72) = (R::rounded(0.309_016_994_374_947_45), R::rounded(0.951_056_516_295_153_5));
    let (cos_144, sin_144) = (R::rounded(-0.809_016_994_374_947_5), R::rounded(0.587_785_252_292_473_1));
    let [a, b, c, d, e] = *values;
    match radix {
        2 => (values[0], values[1]) = (a + b, a - b),
        3 => {
            values[0] = a + (b + c);
            (values[1], values[2]) = a.plus(b + c, cos_120).cross((b - c) * sin_120);
        }
        4 => {
            (values[0], values[2]) = ((a + c) + (b + d), (a + c) - (b + d));
            (values[1], values[3]) = (a - c).cross(b - d);
        }
        _ => {
            values[0] = a + (b + e) + (c + d);
            (values[1], values[4]) =
                a.plus(b + e, cos_72).plus(c + d, cos_144).cross(((b - e) * sin_72).plus(c - d, sin_144));
            (values[2], values[3]) =
                a.plus(b + e, cos_144).plus(c + d, cos_72).cross(((b - e) * sin_144).plus(d - c, sin_72));
        }
    }
    // The inverse has the same sums at the opposite frequencies.
    if !is_forward {
        values.swap(1, radix - 1);
        if radix == 5 {
            values.swap(2, 3);
        }
    }
}

#[cfg(test)]
mod tests {
    use faer::c64;

    use super::*;
    use crate::lanes::{LANES, single};

    #[test]
    fn both_orders_give_the_plain_sum() {
        for size in [4, 8, 12, 20, 64, 120, 180, 500] {
            let transform = Transform::<f32>::new(size);
            let sample = |at: usize, lane: usize| c64::cis((at * at * (lane + 1)) as f64) * (1 + at % 3) as f64;
            let packed = |at: usize| Lanes::from_fn(|lane| single(sample(at, lane)));
            let mut scrambled: Vec<Lanes> = (0..size).map(packed).collect();
            transform.scramble(&mut scrambled);
            let mut ordered: Vec<Lanes> =
                transform.frequencies.iter().map(|at| packed((-at).rem_euclid(size as isize) as usize)).collect();
            // A gain that turns with frequency shifts the line by one sample.
            let mut shifted: Vec<Lanes> = (0..size).map(packed).collect();
            let gain = |cycles: &isize| single(c64::cis(TAU * *cycles as f64 / size as f64) / size as f64);
            transform.filter(&mut shifted, &transform.frequencies.iter().map(gain).collect::<Vec<_>>());
            transform.unscramble(&mut ordered);
            for (bin, lane) in (0..size).map(|bin| (bin, bin % LANES)) {
                let term = |at: usize| sample(at, lane) * c64::cis(-TAU * (at * bin) as f64 / size as f64);
                let sum = single((0..size).map(term).sum());
                assert!((scrambled[transform.slot(bin as isize)].lane(lane) - sum).norm() < 1e-4, "{size}");
                assert!((shifted[bin].lane(lane) - single(sample((bin + 1) % size, lane))).norm() < 1e-4, "{size}");
                assert!((ordered[bin].lane(lane) - sum).norm() < 1e-4, "{size}");
            }
        }
    }
}
