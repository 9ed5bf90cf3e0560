//! Eight complex numbers that go through the same arithmetic, and their Fourier transform.
//!
//! With a different adjoint in each lane, a transform needs no shuffling within a vector, and each weight of an
//! influence function is loaded once for eight sums. A filter does not care in which order it meets the frequencies,
//! so they stay in the scrambled order that an in-place transform leaves.

use std::array::from_fn;
use std::f64::consts::TAU;
use std::ops::{Add, Mul, Sub};

use faer::{c32, c64};

use crate::propagation::{frequency, vectorised};

pub(super) const LANES: usize = 8;

/// One cache line.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
pub(super) struct Lanes {
    pub re: [f32; LANES],
    pub im: [f32; LANES],
}

pub(super) fn single(value: c64) -> c32 {
    c32::new(value.re as f32, value.im as f32)
}

impl Lanes {
    #[inline(always)]
    pub fn from_fn(value: impl Fn(usize) -> c32) -> Self {
        let values: [c32; LANES] = from_fn(value);
        Self { re: values.map(|value| value.re), im: values.map(|value| value.im) }
    }

    #[inline(always)]
    pub fn lane(&self, lane: usize) -> c32 {
        c32::new(self.re[lane], self.im[lane])
    }

    /// The sum of `values` times `weights`, as far as the shorter goes.
    #[inline(always)]
    pub fn dot(values: &[Self], weights: &[f32]) -> Self {
        let mut sum = Self::default();
        for (&value, &weight) in values.iter().zip(weights) {
            sum = sum + value * weight;
        }
        sum
    }

    #[inline(always)]
    fn times_minus_i(self) -> Self {
        Self { re: self.im, im: each(self.re, self.re, |re, _| -re) }
    }
}

#[inline(always)]
fn each(mut left: [f32; LANES], right: [f32; LANES], combine: impl Fn(f32, f32) -> f32) -> [f32; LANES] {
    for lane in 0..LANES {
        left[lane] = combine(left[lane], right[lane]);
    }
    left
}

impl Add for Lanes {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self { re: each(self.re, other.re, f32::add), im: each(self.im, other.im, f32::add) }
    }
}

impl Sub for Lanes {
    type Output = Self;
    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self { re: each(self.re, other.re, f32::sub), im: each(self.im, other.im, f32::sub) }
    }
}

impl Mul for Lanes {
    type Output = Self;
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let product = |left, right| each(left, right, f32::mul);
        Self {
            re: each(product(self.re, other.re), product(self.im, other.im), f32::sub),
            im: each(product(self.re, other.im), product(self.im, other.re), f32::add),
        }
    }
}

impl Mul<f32> for Lanes {
    type Output = Self;
    #[inline(always)]
    fn mul(self, factor: f32) -> Self {
        Self { re: each(self.re, [factor; LANES], f32::mul), im: each(self.im, [factor; LANES], f32::mul) }
    }
}

impl Mul<c32> for Lanes {
    type Output = Self;
    #[inline(always)]
    fn mul(self, factor: c32) -> Self {
        self * Self { re: [factor.re; LANES], im: [factor.im; LANES] }
    }
}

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
        self.stages.iter().for_each(|stage| stage.run::<true>(line));
    }

    /// The same transform from a scrambled input to an output in order. Fed the spectrum at −f, it is the inverse.
    pub fn unscramble(&self, line: &mut [Lanes]) {
        self.stages.iter().rev().for_each(|stage| stage.run::<false>(line));
    }
}

impl Stage {
    fn run<const TWIDDLE_LAST: bool>(&self, line: &mut [Lanes]) {
        vectorised(
            #[inline(always)]
            || match self.radix {
                2 => self.sweep::<2, TWIDDLE_LAST>(line, two),
                3 => self.sweep::<3, TWIDDLE_LAST>(line, three),
                4 => self.sweep::<4, TWIDDLE_LAST>(line, four),
                _ => self.sweep::<5, TWIDDLE_LAST>(line, five),
            },
        );
    }

    #[inline(always)]
    fn sweep<const RADIX: usize, const TWIDDLE_LAST: bool>(
        &self,
        line: &mut [Lanes],
        butterfly: impl Fn([Lanes; RADIX]) -> [Lanes; RADIX],
    ) {
        if self.span == 1 {
            for values in line.as_chunks_mut::<RADIX>().0 {
                *values = butterfly(*values);
            }
            return;
        }
        for block in line.chunks_exact_mut(RADIX * self.span) {
            for (first, twiddles) in self.twiddles.as_chunks::<RADIX>().0.iter().enumerate() {
                let mut values = [block[first]; RADIX];
                for leg in 1..RADIX {
                    let value = block[first + leg * self.span];
                    values[leg] = if TWIDDLE_LAST { value } else { value * twiddles[leg] };
                }
                let values = butterfly(values);
                block[first] = values[0];
                for leg in 1..RADIX {
                    block[first + leg * self.span] =
                        if TWIDDLE_LAST { values[leg] * twiddles[leg] } else { values[leg] };
                }
            }
        }
    }
}

#[inline(always)]
fn two([a, b]: [Lanes; 2]) -> [Lanes; 2] {
    [a + b, a - b]
}

#[inline(always)]
fn three([a, b, c]: [Lanes; 3]) -> [Lanes; 3] {
    const SIN_120: f32 = 0.866_025_4;
    let (even, odd) = (a - (b + c) * 0.5, ((b - c) * SIN_120).times_minus_i());
    [a + (b + c), even + odd, even - odd]
}

#[inline(always)]
fn four([a, b, c, d]: [Lanes; 4]) -> [Lanes; 4] {
    let odd = (b - d).times_minus_i();
    [(a + c) + (b + d), (a - c) + odd, (a + c) - (b + d), (a - c) - odd]
}

#[inline(always)]
fn five([a, b, c, d, e]: [Lanes; 5]) -> [Lanes; 5] {
    const COS_72: f32 = 0.309_017;
    const COS_144: f32 = -0.809_017;
    const SIN_72: f32 = 0.951_056_54;
    const SIN_144: f32 = 0.587_785_24;
    let near = (a + (b + e) * COS_72 + (c + d) * COS_144, ((b - e) * SIN_72 + (c - d) * SIN_144).times_minus_i());
    let far = (a + (b + e) * COS_144 + (c + d) * COS_72, ((b - e) * SIN_144 - (c - d) * SIN_72).times_minus_i());
    [a + (b + e) + (c + d), near.0 + near.1, far.0 + far.1, far.0 - far.1, near.0 - near.1]
}

#[cfg(test)]
mod tests {
    use super::*;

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
            transform.unscramble(&mut ordered);
            for (bin, lane) in (0..size).map(|bin| (bin, bin % LANES)) {
                let term = |at: usize| sample(at, lane) * c64::cis(-TAU * (at * bin) as f64 / size as f64);
                let sum = single((0..size).map(term).sum());
                assert!((scrambled[transform.slot(bin as isize)].lane(lane) - sum).norm() < 1e-4, "{size}");
                assert!((ordered[bin].lane(lane) - sum).norm() < 1e-4, "{size}");
            }
        }
    }
}
