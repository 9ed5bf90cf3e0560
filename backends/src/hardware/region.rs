//! Rectangles of a camera's sensor.

/// A rectangle of a sensor's pixels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Region {
    /// Its first (column, row).
    pub corner: (usize, usize),
    /// Its (width, height).
    pub size: (usize, usize),
}

impl Region {
    /// The region with this first (column, row) and this (width, height).
    pub fn new(corner: (usize, usize), size: (usize, usize)) -> Self {
        Self { corner, size }
    }

    pub(super) fn pixels(self) -> usize {
        self.size.0 * self.size.1
    }

    pub(crate) fn contains(self, inner: Self) -> bool {
        let holds = |start, length, inner_start, inner_length| {
            start <= inner_start && inner_start + inner_length <= start + length
        };
        holds(self.corner.0, self.size.0, inner.corner.0, inner.size.0)
            && holds(self.corner.1, self.size.1, inner.corner.1, inner.size.1)
    }

    /// Where the pixel at `place` in `inner`, which this region contains, lies in a frame of this region.
    pub(crate) fn place_of(self, inner: Self, place: usize) -> usize {
        let column = inner.corner.0 - self.corner.0 + place % inner.size.0;
        let row = inner.corner.1 - self.corner.1 + place / inner.size.0;
        row * self.size.0 + column
    }

    /// A region around this one that meets cameras' constraints: the width a multiple of 8, the height of 2, and for
    /// some the pixel count of 1024.
    pub(super) fn padded(self, sensor: (usize, usize)) -> Self {
        let pad = |start: usize, length: usize, whole: usize, step: usize| {
            let (first, usable) = (start - start % 8, whole - whole % step);
            if start + length > usable {
                return (0, whole);
            }
            let length = (start + length - first).next_multiple_of(32).min(usable);
            (first.min(usable - length), length)
        };
        let (x, y) = (pad(self.corner.0, self.size.0, sensor.0, 8), pad(self.corner.1, self.size.1, sensor.1, 2));
        Self::new((x.0, y.0), (x.1, y.1))
    }
}

impl std::fmt::Display for Region {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{} x {} pixels from {:?}", self.size.0, self.size.1, self.corner)
    }
}
