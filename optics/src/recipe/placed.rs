//! Flipping, turning and resampling an image about the optical axis.

use std::f64::consts::{PI, TAU};

use faer::{Mat, c64};

use crate::propagation::{Plane, centred};

/// An image, and the (column, row) of the optical axis in it.
pub(super) struct Placed {
    pub image: Plane,
    pub centre: (f64, f64),
}

impl Placed {
    pub fn new(image: Plane, centre: Option<(f64, f64)>) -> Self {
        Self { centre: centre.unwrap_or((-centred(0, image.width), -centred(0, image.height))), image }
    }

    /// Flipped, and then turned from x towards y.
    pub fn oriented(self, (flip_x, flip_y): (bool, bool), quarter_turns: i32) -> Self {
        (0..quarter_turns.rem_euclid(4))
            .fold(self.flipped(flip_x, flip_y), |placed, _| placed.transposed().flipped(true, false))
    }

    fn flipped(mut self, flip_x: bool, flip_y: bool) -> Self {
        let Plane { width, height, values } = &mut self.image;
        if flip_y {
            values.reverse();
            self.centre.1 = (*height - 1) as f64 - self.centre.1;
        }
        // Reversing all the values has flipped x too.
        if flip_x != flip_y {
            values.chunks_mut(*width).for_each(<[c64]>::reverse);
        }
        if flip_x {
            self.centre.0 = (*width - 1) as f64 - self.centre.0;
        }
        self
    }

    fn transposed(self) -> Self {
        let Self { image, centre } = self;
        let values = (0..image.values.len()).map(|at| image.at(at / image.height, at % image.height)).collect();
        Self { image: Plane { width: image.height, height: image.width, values }, centre: (centre.1, centre.0) }
    }

    /// A square image, averaged by area onto so many samples.
    pub fn spanning(&self, samples: usize) -> Plane {
        self.averaged(samples, self.image.width as f64 / samples as f64)
    }

    /// The mean over each sample of a square about the axis, whose samples are `spacing` of its own apart.
    pub fn averaged(&self, samples: usize, spacing: f64) -> Plane {
        let middle = -centred(0, samples);
        if (spacing, self.centre, self.image.width, self.image.height) == (1.0, (middle, middle), samples, samples) {
            return self.image.clone();
        }
        self.weighted(samples, spacing, |place, from, _| overlap(place - from, 1.0, spacing) / spacing)
    }

    /// Straight lines between its samples, on a finer square. The outermost hold to its edge, and beyond that it is 0.
    fn interpolated(&self, samples: usize, spacing: f64) -> Plane {
        self.weighted(samples, spacing, |place, from, count| {
            let inside = overlap(place - (count - 1.0) / 2.0, count, spacing) / spacing;
            inside * (1.0 - (place.clamp(0.0, count - 1.0) - from).abs()).max(0.0)
        })
    }

    /// A field on a finer square. Interpolating phasors shrinks them, so the modulus is interpolated separately.
    pub fn interpolated_field(&self, samples: usize, spacing: f64) -> Plane {
        let mut field = self.interpolated(samples, spacing);
        if self.image.values.iter().any(|value| value.im != 0.0) {
            let moduli = self.with(|value| value.norm().into()).interpolated(samples, spacing).values;
            field.values.iter_mut().zip(moduli).for_each(|(value, modulus)| *value = modulus * c64::cis(value.arg()));
        }
        field
    }

    /// exp(iφ) on a finer square, for an image of φ in radians.
    pub fn interpolated_phasor(&self, samples: usize, spacing: f64) -> Plane {
        let Plane { width, values, .. } = &self.image;
        let (low, high) = values.iter().fold((f64::MAX, f64::MIN), |(low, high), it| (it.re.min(low), it.re.max(high)));
        let jumps =
            |line: &[c64], stride: usize| line.iter().zip(&line[stride..]).any(|(a, b)| (a.re - b.re).abs() > PI);
        let is_wrapped = high - low <= TAU * (1.0 + f64::from(f32::EPSILON))
            && (jumps(values, *width) || values.chunks(*width).any(|row| jumps(row, 1)));
        if is_wrapped {
            return self.with(|phase| c64::cis(phase.re)).interpolated_field(samples, spacing);
        }
        let (mut phasors, inside) =
            (self.interpolated(samples, spacing), self.with(|_| c64::ONE).interpolated(samples, spacing));
        for (phase, inside) in phasors.values.iter_mut().zip(inside.values) {
            *phase = if inside.re > 0.0 { inside * c64::cis(phase.re / inside.re) } else { c64::ZERO };
        }
        phasors
    }

    fn with(&self, change: impl Fn(&c64) -> c64) -> Self {
        Self { image: self.image.map(change), centre: self.centre }
    }

    /// Sums along each axis. `weight` takes a new sample's place among the old, an old one's, and how many there are.
    fn weighted(&self, samples: usize, spacing: f64, weight: impl Fn(f64, f64, f64) -> f64) -> Plane {
        let weights = |count: usize, centre: f64| {
            Mat::from_fn(samples, count, |to, from| {
                c64::from(weight(centre + centred(to, samples) * spacing, from as f64, count as f64))
            })
        };
        let Self { image, centre } = self;
        let sums = weights(image.height, centre.1) * image.matrix() * weights(image.width, centre.0).transpose();
        Plane::from_fn(samples, |x, y| sums[(y, x)])
    }
}

/// The length that two intervals share, from their lengths and the distance between their middles.
fn overlap(apart: f64, first: f64, second: f64) -> f64 {
    let shared = ((first + second) / 2.0 - apart.abs()).min(first.min(second));
    // Rounding must not spread an edge into a line that would stay dark.
    if shared < 1e-9 { 0.0 } else { shared }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn averaging_by_area_shares_out_the_samples_that_straddle() {
        let image = Placed::new(Plane::from_fn(3, |x, y| c64::from((x + 10 * y) as f64)), None).spanning(2);
        let expected = [11.0, 15.0, 51.0, 55.0].map(|thirds| thirds / 3.0);
        assert!(image.samples().iter().zip(expected).all(|(found, expected)| (found - expected).norm() < 1e-12));
    }
}
