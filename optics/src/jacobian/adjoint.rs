//! Adjoint propagation of eight modes from the camera, to the last mirror and then to each of the others.
//!
//! Every step of the instrument is a product or a convolution, so its transpose is the same product, or the
//! convolution with the kernel turned half a turn. A mode's response to an actuator is then
//! (4πi/λ) Σ (wave sent back) × (field leaving the mirror) × (influence function).

use std::ops::Range;

use faer::c32;

use super::Reflection;
use crate::lanes::{Lanes, Unit, single, with_unit};
use crate::propagation::{Grid, Plane, Relay, Stamps, Train};
use crate::transform::Transform;

/// Columns gathered at once, so that memory is read in runs.
const BLOCK: usize = 8;

/// One thread's buffers.
#[derive(Default)]
pub(super) struct Workspace {
    pub waves: Plane<Lanes>,
    spare: Plane<Lanes>,
    lines: Vec<Lanes>,
}

/// Gives `visit` the number of each column of `plane`, and the column from `start` on in a line of `size` zeros.
fn for_each_column(
    plane: &Plane<Lanes>,
    (size, start): (usize, usize),
    lines: &mut Vec<Lanes>,
    mut visit: impl FnMut(usize, &mut [Lanes]),
) {
    // One more than the size keeps the lines in different sets of the cache.
    let stride = size + 1;
    lines.resize(BLOCK * stride, Lanes::default());
    for first in (0..plane.width).step_by(BLOCK) {
        let columns = first..plane.width.min(first + BLOCK);
        with_unit!(|unit| for y in 0..plane.height {
            for (line, value) in plane.row(y)[columns.clone()].iter().enumerate() {
                lines[line * stride + start + y] = unit.load(value).stored();
            }
        });
        for (column, line) in columns.zip(lines.chunks_mut(stride)) {
            line[..start].fill(Lanes::default());
            line[start + plane.height..].fill(Lanes::default());
            visit(column, &mut line[..size]);
        }
    }
}

/// The transpose of a focal mask's convolution.
struct Focus {
    transform: Transform,
    /// The mask's gain at minus each frequency, in the scrambled order, with a row for each frequency in x.
    gain: Plane<c32>,
}

/// The adjoint propagation from the camera to the pupil in one band.
pub(super) struct ToPupil<'a> {
    train: &'a Train,
    focus: Option<Focus>,
}

impl<'a> ToPupil<'a> {
    pub fn new(train: &'a Train) -> Self {
        let focus = train.convolution.as_ref().map(|convolution| {
            let size = convolution.fourier.size();
            let transform = Transform::new(size);
            let opposite: Vec<usize> =
                transform.frequencies.iter().map(|&frequency| transform.slot(-frequency)).collect();
            let gain = Plane::from_fn(size, |y, x| single(convolution.gain.at(opposite[x], opposite[y])));
            Focus { transform, gain }
        });
        Self { train, focus }
    }

    /// Sets the workspace's waves, over the train's entry, for modes with these factors along x and y.
    pub fn run(&self, [across, down]: &[Vec<Lanes>; 2], workspace: &mut Workspace) {
        let Workspace { waves, spare, lines } = workspace;
        let Train { entry, exit, transmission, apodiser, .. } = self.train;
        let entry = entry.len();
        let fill = |row: &mut [Lanes], y: usize| {
            with_unit!(|unit| for ((value, wave), &open) in row.iter_mut().zip(across).zip(transmission.row(y)) {
                *value = (unit.load(wave) * unit.load(&down[y]) * single(open)).stored();
            });
        };
        let Some(Focus { transform, gain }) = &self.focus else {
            waves.reshape(entry, entry);
            return (0..entry).for_each(|y| fill(waves.row_mut(y), y));
        };
        let size = transform.size();
        waves.reshape(size, exit.len());
        for y in 0..exit.len() {
            let row = waves.row_mut(y);
            row.fill(Lanes::default());
            fill(&mut row[exit.clone()], y);
            transform.scramble(row);
        }
        spare.reshape(entry, size);
        for_each_column(waves, (size, exit.start), lines, |slot, line| {
            transform.scramble(line);
            with_unit!(|unit| for (value, &gain) in line.iter_mut().zip(gain.row(slot)) {
                *value = (unit.load(value) * gain).stored();
            });
            transform.unscramble(line);
            spare.row_mut(slot).copy_from_slice(&line[..entry]);
        });
        waves.reshape(entry, entry);
        for_each_column(spare, (size, 0), lines, |y, line| {
            transform.unscramble(line);
            if let Some(apodiser) = apodiser {
                with_unit!(|unit| for (value, &open) in line.iter_mut().zip(apodiser.row(y)) {
                    *value = (unit.load(value) * single(open)).stored();
                });
            }
            waves.row_mut(y).copy_from_slice(&line[..entry]);
        });
    }
}

/// Free space, which is its own transpose.
pub(super) struct Leg {
    transform: Transform,
    /// In the scrambled order, and over the size.
    gains: Vec<c32>,
}

impl Leg {
    pub fn new(grid: &Grid, wavelength_m: f64, distance_m: f64) -> Self {
        let transform = Transform::new(grid.size);
        let gain = |&cycles: &isize| single(grid.free_space(cycles, wavelength_m, distance_m) / grid.size as f64);
        Self { gains: transform.frequencies.iter().map(gain).collect(), transform }
    }

    /// Carries the workspace's waves, which begin at sample `start` of the grid.
    pub fn run(&self, start: usize, workspace: &mut Workspace) {
        for _axis in 0..2 {
            let (Workspace { waves, spare, lines }, size) = (&mut *workspace, self.transform.size());
            spare.reshape(size, waves.width);
            for_each_column(waves, (size, start), lines, |column, line| {
                self.transform.scramble(line);
                let row = spare.row_mut(column);
                with_unit!(|unit| for ((filtered, value), &gain) in row.iter_mut().zip(&*line).zip(&self.gains) {
                    *filtered = (unit.load(value) * gain).stored();
                });
                self.transform.unscramble(row);
            });
            std::mem::swap(waves, spare);
        }
    }
}

/// One mirror in the adjoint propagation.
struct MirrorPlane<'a> {
    stamps: &'a Stamps,
    /// The columns and rows of each stamp that matter.
    reaches: Vec<(Range<usize>, Range<usize>)>,
    /// 4πi/λ times the field that leaves it.
    source: Plane<c32>,
    /// Empty on the first mirror, beyond which nothing goes back.
    reflection: Plane<c32>,
    /// The free space back to the mirror before it, if there is any.
    leg: Option<Leg>,
}

/// The adjoint propagation from the last mirror to the first, in one band, about one command and on one grid.
pub(super) struct AcrossMirrors<'a> {
    planes: Vec<MirrorPlane<'a>>,
}

impl<'a> AcrossMirrors<'a> {
    pub fn new(relay: &'a Relay, mirrors: Vec<Reflection>, wavelength_m: f64, negligible: f32) -> Self {
        let grid = &relay.grid;
        let plane = |(index, mirror): (usize, Reflection)| {
            let distance_m = relay.legs_m[index];
            MirrorPlane {
                stamps: &relay.mirrors[index],
                reaches: relay.mirrors[index].actuators.iter().map(|stamp| stamp.above(negligible)).collect(),
                source: mirror.source.map(|&value| single(value)),
                reflection: mirror.factor.map(|&value| single(value)),
                leg: (index > 0 && distance_m != 0.0).then(|| Leg::new(grid, wavelength_m, distance_m)),
            }
        };
        Self { planes: mirrors.into_iter().enumerate().map(plane).collect() }
    }

    /// The response to each actuator of the workspace's waves, which have reached the last mirror.
    pub fn run(&self, workspace: &mut Workspace) -> Vec<Lanes> {
        let mut end = self.planes.iter().map(|plane| plane.stamps.actuators.len()).sum();
        let mut responses = vec![Lanes::default(); end];
        for plane in self.planes.iter().rev() {
            let first = end - plane.stamps.actuators.len();
            plane.respond(workspace, &mut responses[first..end]);
            if let Some(leg) = &plane.leg {
                leg.run(0, workspace);
            }
            end = first;
        }
        responses
    }
}

impl MirrorPlane<'_> {
    fn respond(&self, Workspace { waves, spare, .. }: &mut Workspace, responses: &mut [Lanes]) {
        spare.reshape(waves.width, waves.height);
        with_unit!(|unit| {
            for ((product, wave), &source) in spare.values.iter_mut().zip(&waves.values).zip(self.source.samples()) {
                *product = (unit.load(wave) * source).stored();
            }
            for (wave, &reflection) in waves.values.iter_mut().zip(self.reflection.samples()) {
                *wave = (unit.load(wave) * reflection).stored();
            }
            // Neighbours follow each other, so most of a stamp's samples are still in the cache.
            for ((response, stamp), (columns, rows)) in
                responses.iter_mut().zip(&self.stamps.actuators).zip(&self.reaches)
            {
                let mut sum = unit.zero();
                for y in rows.clone() {
                    let (factor, weights) = stamp.row(y);
                    let weights = &weights[columns.start - stamp.columns.start..][..columns.len()];
                    sum = sum.plus(unit.dot(&spare.row(y)[columns.start..], weights), factor);
                }
                *response = sum.stored();
            }
        });
    }
}
