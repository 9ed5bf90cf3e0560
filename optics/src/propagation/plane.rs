//! Square images, the grid that they are sampled on, and the vector dispatch of the loops over them.

use std::ops::Range;

use faer::{MatRef, c64};

use super::Axis;

/// Runs `kernel` compiled for the best instructions of this processor. The closure and what it calls must be
/// `#[inline(always)]`, or they stay compiled for the baseline.
#[inline(always)]
pub(crate) fn vectorised<T>(kernel: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(kernel)
}

/// The position of sample `index` among `count`, in spacings from their middle.
pub(crate) fn centred(index: usize, count: usize) -> f64 {
    index as f64 - (count as f64 - 1.0) / 2.0
}

/// The frequency of a transform's bin, in cycles per `size` samples.
pub(crate) fn frequency(bin: usize, size: usize) -> isize {
    if 2 * bin < size { bin as isize } else { bin as isize - size as isize }
}

/// The smallest multiple of four from `least` on with no prime factor above five.
pub(crate) fn fast_size(least: usize) -> usize {
    let mut size = least.max(1).next_multiple_of(4);
    // Without its factors of 2, such a size divides 30⁶, for any grid that fits in memory.
    while !729_000_000_usize.is_multiple_of(size >> size.trailing_zeros()) {
        size += 4;
    }
    size
}

/// The periodic grid on which light travels between the mirrors. Both axes are alike.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Grid {
    pub size: usize,
    pub spacing_m: f64,
    /// The position of sample 0, from the optical axis.
    pub first_m: f64,
}

impl Grid {
    pub fn period_m(&self) -> f64 {
        self.size as f64 * self.spacing_m
    }

    /// The same square with another number of samples.
    pub fn resized(&self, size: usize) -> Self {
        Self { size, spacing_m: self.period_m() / size as f64, first_m: self.first_m }
    }

    /// The positions of the samples in `window`, in metres over `unit_m`.
    pub fn axis(&self, window: &Range<usize>, unit_m: f64) -> Axis {
        let (first_m, spacing) = (self.first_m + window.start as f64 * self.spacing_m, self.spacing_m / unit_m);
        Axis { count: window.len(), first: first_m / unit_m, spacing }
    }

    /// One axis of the transfer function of free space, exp(−iπλz f²), at `cycles` across the grid.
    pub fn free_space(&self, cycles: isize, wavelength_m: f64, distance_m: f64) -> c64 {
        c64::cis(-std::f64::consts::PI * wavelength_m * distance_m * (cycles as f64 / self.period_m()).powi(2))
    }
}

/// An image, row by row.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Plane<T = c64> {
    pub width: usize,
    pub height: usize,
    pub values: Vec<T>,
}

impl<T: Copy + Default> Plane<T> {
    pub fn filled(side: usize, value: T) -> Self {
        Self { width: side, height: side, values: vec![value; side * side] }
    }

    /// A square whose sample in column x and row y is `value(x, y)`.
    pub fn from_fn(side: usize, mut value: impl FnMut(usize, usize) -> T) -> Self {
        let mut values = Vec::with_capacity(side * side);
        for y in 0..side {
            values.extend((0..side).map(|x| value(x, y)));
        }
        Self { width: side, height: side, values }
    }

    /// Takes another shape for values that are about to be overwritten. The buffer never shrinks.
    pub fn reshape(&mut self, width: usize, height: usize) {
        (self.width, self.height) = (width, height);
        if self.values.len() < width * height {
            self.values.resize(width * height, T::default());
        }
    }

    #[inline(always)]
    pub fn at(&self, x: usize, y: usize) -> T {
        self.values[y * self.width + x]
    }

    #[inline(always)]
    pub fn row(&self, y: usize) -> &[T] {
        &self.values[y * self.width..][..self.width]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, y: usize) -> &mut [T] {
        &mut self.values[y * self.width..][..self.width]
    }

    /// The samples of the present shape, without what is left of a larger one.
    pub fn samples(&self) -> &[T] {
        &self.values[..self.width * self.height]
    }

    pub fn samples_mut(&mut self) -> &mut [T] {
        &mut self.values[..self.width * self.height]
    }

    pub fn matrix(&self) -> MatRef<'_, T> {
        MatRef::from_row_major_slice(self.samples(), self.height, self.width)
    }

    pub fn map<U>(&self, convert: impl FnMut(&T) -> U) -> Plane<U> {
        Plane { width: self.width, height: self.height, values: self.samples().iter().map(convert).collect() }
    }

    /// The square part over `window` on both axes.
    pub fn cropped(&self, window: &Range<usize>) -> Self {
        Self::from_fn(window.len(), |x, y| self.at(window.start + x, window.start + y))
    }

    /// This square inside a larger one of zeros, from sample `start` on both axes.
    pub fn padded(&self, side: usize, start: usize) -> Self {
        let mut padded = Self::filled(side, T::default());
        for y in 0..self.height {
            padded.row_mut(start + y)[start..][..self.width].copy_from_slice(self.row(y));
        }
        padded
    }
}

#[cfg(test)]
mod tests {
    use super::fast_size;

    #[test]
    fn fast_sizes_have_small_factors() {
        assert_eq!([1, 13, 257, 357, 361, 487, 4097].map(fast_size), [4, 16, 288, 360, 384, 500, 4320]);
    }
}
