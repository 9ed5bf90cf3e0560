//! An image in single precision, cut into strips of eight lines that travel together in the lanes of a vector.

use std::ops::Range;

use faer::{c32, c64};

use crate::lanes::{LANES, Lanes, Streaming, Unit, single, with_unit};
use crate::propagation::Plane;

/// Between one step of an operator and the next, its lines are the image's columns.
#[derive(Clone, Default)]
pub(crate) struct Buffer {
    /// The samples in each line.
    length: usize,
    lines: usize,
    /// A strip in each row.
    pub strips: Plane<Lanes>,
}

impl Buffer {
    /// `value(line, sample)` over a square.
    pub fn from_fn(side: usize, value: impl Fn(usize, usize) -> c64) -> Self {
        let mut buffer = Self::zeros(side);
        (0..side).for_each(|y| (0..side).for_each(|x| buffer.set(x, y, single(value(x, y)))));
        buffer
    }

    pub fn from_plane(plane: &Plane) -> Self {
        Self::from_fn(plane.width, |x, y| plane.at(x, y))
    }

    fn reshape(&mut self, lines: usize, length: usize) {
        (self.lines, self.length) = (lines, length);
        // It is padded to whole blocks for transposing, and one sample more keeps the strips in different sets of the
        // cache.
        self.strips.reshape(length.next_multiple_of(LANES) + 1, lines.div_ceil(LANES));
    }

    pub fn clear(&mut self, lines: usize, length: usize) {
        self.reshape(lines, length);
        self.strips.samples_mut().fill(Lanes::default());
    }

    pub fn at(&self, line: usize, sample: usize) -> c32 {
        self.strips.row(line / LANES)[sample].lane(line % LANES)
    }

    pub fn set(&mut self, line: usize, sample: usize, value: c32) {
        let lanes = &mut self.strips.row_mut(line / LANES)[sample];
        (lanes.re[line % LANES], lanes.im[line % LANES]) = (value.re, value.im);
    }

    /// Multiplies it by a buffer of the same shape, or in the adjoint by its conjugate.
    pub fn weigh(&mut self, weights: &Self, is_adjoint: bool) {
        with_unit!(|unit| for (value, weight) in self.strips.values.iter_mut().zip(weights.strips.samples()) {
            let weight = unit.load(weight);
            *value = (unit.load(value) * if is_adjoint { weight.conjugate() } else { weight }).stored();
        });
    }

    pub fn conjugate(mut self) -> Self {
        self.strips.samples_mut().iter_mut().for_each(|value| value.im = value.im.map(|im| -im));
        self
    }

    /// Sets it to `buffer` times the conjugate of `weights`.
    pub fn set_weighed(&mut self, buffer: &Self, weights: &Self) {
        self.reshape(buffer.lines, buffer.length);
        let terms = buffer.strips.samples().iter().zip(weights.strips.samples());
        with_unit!(|unit| for (product, (value, weight)) in self.strips.values.iter_mut().zip(terms) {
            *product = (unit.load(value) * unit.load(weight).conjugate()).stored();
        });
    }

    /// Adds a buffer of the same shape.
    pub fn add(&mut self, buffer: &Self) {
        with_unit!(|unit| for (sum, value) in self.strips.values.iter_mut().zip(buffer.strips.samples()) {
            *sum = (unit.load(sum) + unit.load(value)).stored();
        });
    }

    /// Sets it to `buffer`, in the memory that it has.
    pub fn copy(&mut self, buffer: &Self) {
        self.reshape(buffer.lines, buffer.length);
        self.strips.samples_mut().copy_from_slice(buffer.strips.samples());
    }

    /// A square of zeros.
    pub fn zeros(side: usize) -> Self {
        let mut buffer = Self::default();
        buffer.clear(side, side);
        buffer
    }

    pub fn times(&self, factor: c32) -> Self {
        let mut product = self.clone();
        with_unit!(|unit| for value in product.strips.samples_mut() {
            *value = (unit.load(value) * factor).stored();
        });
        product
    }

    /// The real part of a square.
    pub fn real_part(&self) -> Plane<f64> {
        Plane::from_fn(self.lines, |x, y| self.at(x, y).re.into())
    }

    /// Adds `buffer` times `weights`.
    pub fn add_weighed(&mut self, buffer: &Self, weights: &Self) {
        let terms = buffer.strips.samples().iter().zip(weights.strips.samples());
        with_unit!(|unit| for (sum, (value, weight)) in self.strips.values.iter_mut().zip(terms) {
            *sum = (unit.load(sum) + unit.load(value) * unit.load(weight)).stored();
        });
    }
}

/// One pass over every line of a buffer.
pub(super) struct Visit {
    /// A line's length while it is worked on.
    pub size: usize,
    /// Where the buffer's samples go in it. The rest are zero.
    pub start: usize,
    pub kept: Range<usize>,
    /// Whether the output is transposed.
    pub turns: bool,
}

/// The buffers of one product.
#[derive(Default)]
pub(crate) struct Workspace {
    pub light: Buffer,
    pub spare: Buffer,
    line: Vec<Lanes>,
}

impl Workspace {
    /// Has `work` change each strip of the light, given its number.
    pub(super) fn visit(&mut self, Visit { size, start, kept, turns }: Visit, work: impl Fn(usize, &mut [Lanes])) {
        let Self { light, spare, line } = self;
        let (lines, length) = if turns { (kept.len(), light.lines) } else { (light.lines, kept.len()) };
        spare.reshape(lines, length);
        line.resize(size + LANES, Lanes::default());
        for strip in 0..light.strips.height {
            line[..start].fill(Lanes::default());
            line[start..][..light.length].copy_from_slice(&light.strips.row(strip)[..light.length]);
            line[start + light.length..].fill(Lanes::default());
            work(strip, &mut line[..size]);
            if !turns {
                spare.strips.row_mut(strip)[..length].copy_from_slice(&line[kept.clone()]);
                continue;
            }
            line[kept.end..][..LANES].fill(Lanes::default());
            let blocks = &line[kept.start..].as_chunks::<LANES>().0[..spare.strips.height];
            with_unit!(|unit| for (index, block) in blocks.iter().enumerate() {
                unit.transpose(block, &mut spare.strips.row_mut(index).as_chunks_mut().0[strip]);
            });
        }
        std::mem::swap(light, spare);
    }

    /// Keeps a window of lines of this size, or in the adjoint pads it again, and transposes them.
    pub fn crop(&mut self, size: usize, window: &Range<usize>, is_adjoint: bool) {
        let (start, kept) = if is_adjoint { (window.start, 0..size) } else { (0, window.clone()) };
        self.visit(Visit { size, start, kept, turns: true }, |_, _| ());
    }
}
