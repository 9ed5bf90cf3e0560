//! Images cut into strips of four lines, which travel together in the lanes of a vector.
//!
//! A strip fits in the first cache, so all the work along one axis is done on it in one visit. The next pass reads
//! across the strips, and so works along the other axis.

use std::ops::Range;

use darkhole_linalg::Parallel;
use faer::c64;

use super::plane::Plane;
use crate::lanes::{DOUBLE_LANES, Lanes, Streaming, Unit, with_unit};

/// How many strips ahead of their use a few samples are fetched.
const FETCH_AHEAD: usize = 4;

/// Four lines side by side.
pub(crate) type Strip = [Lanes<f64>];

/// The shape of a pass: its lines, their length while they are worked on, and the part of each that is kept.
pub(crate) struct Pass {
    pub lines: usize,
    pub length: usize,
    pub kept: Range<usize>,
}

impl Pass {
    /// Every line of a square, whole.
    pub fn square(size: usize) -> Self {
        Self { lines: size, length: size, kept: 0..size }
    }

    /// Has `make` fill each strip, given the number of its first line, and `keep` put it in its `chunk` of `output`.
    fn run<T: Send>(
        &self,
        (output, chunk): (&mut [T], usize),
        make: impl Fn(usize, &mut Strip) + Sync,
        keep: impl Fn(&Strip, &mut [T]) + Sync,
    ) {
        // One share for each thread: finer ones would each pay for a buffer of their own.
        let share = self.lines.div_ceil(DOUBLE_LANES * darkhole_linalg::threads());
        output.chunks_mut(share * chunk).enumerate().map_in_parallel(|(number, output)| {
            let mut strip = vec![Lanes::default(); self.length];
            for (index, output) in (number * share..).zip(output.chunks_mut(chunk)) {
                make(index * DOUBLE_LANES, &mut strip);
                keep(&strip[self.kept.clone()], output);
            }
        });
    }

    /// Makes the lines, for another pass to read across.
    pub fn to_strips(&self, strips: &mut Strips, make: impl Fn(usize, &mut Strip) + Sync) {
        // The margin lets four samples be read from anywhere, and keeps the strips in different sets of the cache.
        let width = self.kept.len() + DOUBLE_LANES + 1;
        strips.lines = self.lines;
        strips.samples.reshape(width, self.lines.div_ceil(DOUBLE_LANES));
        self.run((strips.samples.samples_mut(), width), make, |strip, output| {
            output[..strip.len()].copy_from_slice(strip);
            output[strip.len()..].fill(Lanes::default());
        });
    }

    /// Makes the lines as the rows of `plane`.
    pub fn to_rows(&self, plane: &mut Plane, make: impl Fn(usize, &mut Strip) + Sync) {
        plane.reshape(self.kept.len(), self.lines);
        self.run((plane.samples_mut(), DOUBLE_LANES * self.kept.len()), make, |strip, rows| {
            for (lane, row) in rows.chunks_mut(strip.len()).enumerate().take(DOUBLE_LANES) {
                row.iter_mut().zip(strip).for_each(|(value, lanes)| *value = lanes.lane(lane));
            }
        });
    }
}

/// What a pass has made.
#[derive(Default)]
pub(crate) struct Strips {
    lines: usize,
    /// A strip in each row.
    samples: Plane<Lanes<f64>>,
}

impl Strips {
    /// The strip that begins with this line.
    pub fn along(&self, first: usize) -> &Strip {
        self.samples.row(first / DOUBLE_LANES)
    }

    pub fn at(&self, line: usize, sample: usize) -> c64 {
        self.along(line)[sample].lane(line % DOUBLE_LANES)
    }

    /// Sets `strip` to four samples of every line, from sample `first`, and pads it with zeros.
    pub fn across(&self, first: usize, strip: &mut Strip) {
        let (strip, padding) = strip.split_at_mut(self.lines);
        let ((blocks, rest), ahead) = (strip.as_chunks_mut::<DOUBLE_LANES>(), FETCH_AHEAD * self.samples.width);
        with_unit!(|unit| for (index, block) in blocks.iter_mut().enumerate() {
            let source = &self.samples.row(index)[first..][..DOUBLE_LANES];
            for (line, samples) in block.iter_mut().enumerate() {
                unit.fetch(source.as_ptr().wrapping_add(ahead + line).cast());
                *samples = unit.load(&Lanes::from_fn(|lane| source[lane].lane(line))).stored();
            }
        });
        for (line, samples) in (self.lines - rest.len()..).zip(rest) {
            *samples = Lanes::from_fn(|lane| self.at(line, first + lane));
        }
        padding.fill(Lanes::default());
    }
}

/// Which way the lines of a pass run.
#[derive(Clone, Copy)]
pub(crate) enum Lines {
    Rows,
    Columns,
}

impl Lines {
    /// Shows `visit` each place in the strip of `plane` that begins with line `first`, and the four values there.
    /// Lines past the edge repeat the last.
    #[inline(always)]
    pub fn visit<T: Copy + Default>(
        self,
        plane: &Plane<T>,
        first: usize,
        mut visit: impl FnMut(usize, [T; DOUBLE_LANES]),
    ) {
        match self {
            Self::Rows => {
                let [a, b, c, d] = [0, 1, 2, 3].map(|lane| plane.row((first + lane).min(plane.height - 1)));
                for at in 0..plane.width {
                    visit(at, [a[at], b[at], c[at], d[at]]);
                }
            }
            Self::Columns => {
                with_unit!(|unit| for at in 0..plane.height {
                    let row = &plane.row(at)[first..];
                    unit.fetch(row.as_ptr().wrapping_add(FETCH_AHEAD * DOUBLE_LANES).cast());
                    let past_the_edge = || std::array::from_fn(|lane| row[lane.min(row.len() - 1)]);
                    visit(at, row.first_chunk().copied().unwrap_or_else(past_the_edge));
                });
            }
        }
    }

    /// Sets `strip` to the lines of `plane` from `first`, padded with zeros.
    pub fn read<T: Copy + Default + Into<c64>>(self, plane: &Plane<T>, first: usize, strip: &mut Strip) {
        strip.fill(Lanes::default());
        self.visit(plane, first, |at, values| strip[at] = Lanes::from_fn(|lane| values[lane].into()));
    }
}
