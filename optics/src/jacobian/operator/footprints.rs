//! A mirror's [`Stamps`], cut to fit the strips of a buffer.

use std::array::from_fn;
use std::ops::Range;

use faer::c32;

use super::buffer::Buffer;
use crate::lanes::{LANES, Unit, with_unit};
use crate::propagation::Stamps;

struct Footprint {
    strips: Range<usize>,
    rows: Range<usize>,
}

/// The linear map from one mirror's complex heights to its surface. All its lists run actuator by actuator.
pub(crate) struct Footprints {
    size: usize,
    actuators: Vec<Footprint>,
    /// For each strip: the weights in each row, or those that all rows share if there are `factors`.
    weights: Vec<[f32; LANES]>,
    /// For each row, if the influence function is separable.
    factors: Vec<f32>,
}

impl Footprints {
    /// Rows and columns in which the influence function is nowhere above `negligible` are left out.
    pub fn new(stamps: &Stamps, size: usize, negligible: f32) -> Self {
        let (mut actuators, mut weights, mut factors) = (Vec::new(), Vec::new(), Vec::new());
        for stamp in &stamps.actuators {
            let (columns, rows) = stamp.above(negligible);
            let strips = columns.start / LANES..columns.end.div_ceil(LANES);
            let stored_rows = rows.clone().take(stamp.stored_rows());
            for strip in strips.clone() {
                weights.extend(stored_rows.clone().map(|y| {
                    let weight = |x: usize| stamp.row(y).1.get(x.wrapping_sub(stamp.columns.start)).copied();
                    from_fn(|lane| weight(strip * LANES + lane).unwrap_or(0.0))
                }));
            }
            if stamp.separable {
                factors.extend(rows.clone().map(|y| stamp.row(y).0));
            }
            actuators.push(Footprint { strips, rows });
        }
        Self { size, actuators, weights, factors }
    }

    pub fn actuators(&self) -> usize {
        self.actuators.len()
    }

    /// Each footprint with its weights, and its factors if it has any.
    #[inline(always)]
    fn parts(&self) -> impl Iterator<Item = (&Footprint, &[[f32; LANES]], &[f32])> {
        let (mut weights, mut factors, is_separable) = (&self.weights[..], &self.factors[..], !self.factors.is_empty());
        self.actuators.iter().map(
            #[inline(always)]
            move |footprint| {
                let (strips, rows) = (footprint.strips.len(), footprint.rows.len());
                let (own_weights, own_factors);
                (own_weights, weights) = weights.split_at(if is_separable { strips } else { strips * rows });
                (own_factors, factors) = factors.split_at(if is_separable { rows } else { 0 });
                (footprint, own_weights, own_factors)
            },
        )
    }

    /// Sets `surface` to what these heights raise.
    pub fn raise(&self, heights: &[c32], surface: &mut Buffer) {
        surface.clear(self.size, self.size);
        with_unit!(|unit| for ((Footprint { strips, rows }, weights, factors), height) in self.parts().zip(heights) {
            if *height == c32::ZERO {
                continue;
            }
            let height = unit.vector(unit.pair(height.re, height.im));
            for (index, strip) in strips.clone().enumerate() {
                let sums = &mut surface.strips.row_mut(strip)[rows.clone()];
                if factors.is_empty() {
                    for (sum, weights) in sums.iter_mut().zip(&weights[index * rows.len()..]) {
                        *sum = unit.load(sum).plus_each(height, weights).stored();
                    }
                } else {
                    let profile = unit.zero().plus_each(height, &weights[index]);
                    for (sum, &factor) in sums.iter_mut().zip(factors) {
                        *sum = unit.load(sum).plus(profile, factor).stored();
                    }
                }
            }
        });
    }

    /// The transpose of [`Self::raise`]: the sum of `image` under each actuator's influence.
    pub fn overlaps(&self, image: &Buffer, sums: &mut [c32]) {
        with_unit!(|unit| for ((Footprint { strips, rows }, weights, factors), total) in self.parts().zip(sums) {
            let mut sum = unit.zero();
            for (index, strip) in strips.clone().enumerate() {
                let values = &image.strips.row(strip)[rows.clone()];
                if factors.is_empty() {
                    for (value, weights) in values.iter().zip(&weights[index * rows.len()..]) {
                        sum = sum.plus_each(unit.load(value), weights);
                    }
                } else {
                    sum = sum.plus_each(unit.dot(values, factors), &weights[index]);
                }
            }
            let sum = sum.stored();
            *total = c32::new(total_of(sum.re), total_of(sum.im));
        });
    }
}

/// Summed by halves, so that no addition waits long for another.
#[inline(always)]
fn total_of([a, b, c, d, e, f, g, h]: [f32; LANES]) -> f32 {
    ((a + e) + (c + g)) + ((b + f) + (d + h))
}
