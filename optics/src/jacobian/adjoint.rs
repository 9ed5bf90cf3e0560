//! Adjoint propagation of eight modes from the camera, to the last mirror and then to each of the others.
//!
//! Every step of the instrument is a product or a convolution, so its transpose is the same product, or the
//! convolution with the kernel turned half a turn. A mode's response to an actuator is then
//! (4πi/λ) Σ (wave sent back) × (field leaving the mirror) × (influence function).

use darkhole_linalg::Parallel;
use faer::c32;

use super::Reflection;
use super::runs::Runs;
use crate::lanes::{Lanes, Streaming, Unit, single, with_unit};
use crate::propagation::{Grid, Plane, Relay, Train};
use crate::transform::Transform;

/// Columns gathered at once, so that memory is read in runs.
const BLOCK: usize = 8;
/// How many rows ahead of their use those are fetched. The processor does not foresee such long strides.
const FETCH_AHEAD: usize = 4;

/// One thread's buffers.
#[derive(Default)]
pub(super) struct Workspace {
    pub waves: Plane<Lanes>,
    spare: Plane<Lanes>,
    lines: Vec<Lanes>,
    products: Vec<Lanes>,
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
                unit.fetch(std::ptr::from_ref(value).wrapping_add(FETCH_AHEAD * plane.width).cast());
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
        let Workspace { waves, spare, lines, .. } = workspace;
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
            transform.filter(line, gain.row(slot));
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
    /// In the scrambled order, and over the size. Empty for no distance.
    gains: Vec<c32>,
}

impl Leg {
    pub fn new(grid: &Grid, wavelength_m: f64, distance_m: f64) -> Self {
        let transform = Transform::new(grid.size);
        let gain = |&cycles: &isize| single(grid.free_space(cycles, wavelength_m, distance_m) / grid.size as f64);
        Self { gains: transform.frequencies.iter().filter(|_| distance_m != 0.0).map(gain).collect(), transform }
    }

    /// Carries the workspace's waves, which begin at sample `start` of the grid, and transposes them.
    pub fn run(&self, start: usize, Workspace { waves, spare, lines, .. }: &mut Workspace) {
        let size = self.transform.size();
        spare.reshape(size, waves.height);
        for y in 0..waves.height {
            let row = spare.row_mut(y);
            row.fill(Lanes::default());
            row[start..][..waves.width].copy_from_slice(waves.row(y));
            self.filter(row);
        }
        waves.reshape(size, size);
        for_each_column(spare, (size, start), lines, |x, line| {
            self.filter(line);
            waves.row_mut(x).copy_from_slice(line);
        });
    }

    fn filter(&self, line: &mut [Lanes]) {
        if !self.gains.is_empty() {
            self.transform.filter(line, &self.gains);
        }
    }
}

/// One mirror in the adjoint propagation. Its planes have a row for each line that the waves meet it in.
struct MirrorPlane<'a> {
    runs: &'a Runs,
    /// 4πi/λ times the field that leaves it.
    source: Plane<c32>,
    /// Empty on the first mirror, beyond which nothing goes back.
    reflection: Plane<c32>,
    /// The free space back to the mirror before it, if there is one.
    leg: Option<Leg>,
}

/// The adjoint propagation from the last mirror to the first, in one band, about one command and on one grid.
///
/// Eight waves overflow the caches, so each mirror gets one pass. That ends the free space before it along one axis,
/// meets it, and begins the next along the same axis. The last mirror is met in columns, the one before in rows, and so on.
pub(super) struct AcrossMirrors<'a> {
    planes: Vec<MirrorPlane<'a>>,
}

fn is_met_in_columns(mirror: usize, relay: &Relay) -> bool {
    (relay.mirrors.len() - mirror) % 2 == 1
}

impl<'a> AcrossMirrors<'a> {
    /// Each mirror's influence functions where they are above `negligible`, in the lines that it is met in.
    pub fn runs(relay: &Relay, negligible: f32) -> Vec<Runs> {
        relay.mirrors.iter().enumerate().map_in_parallel(|(mirror, stamps)| {
            Runs::new(stamps, relay.grid.size, is_met_in_columns(mirror, relay), negligible)
        })
    }

    pub fn new(relay: &Relay, runs: &'a [Runs], mirrors: Vec<Reflection>, wavelength_m: f64) -> Self {
        let plane = |(index, mirror): (usize, Reflection)| {
            let lines = |plane: &Plane| match is_met_in_columns(index, relay) {
                true => Plane::from_fn(plane.width, |y, x| single(plane.at(x, y))),
                false => plane.map(|&value| single(value)),
            };
            let leg = (index > 0).then(|| Leg::new(&relay.grid, wavelength_m, relay.legs_m[index]));
            MirrorPlane { runs: &runs[index], source: lines(&mirror.source), reflection: lines(&mirror.factor), leg }
        };
        Self { planes: mirrors.into_iter().enumerate().map(plane).collect() }
    }

    /// The response to each actuator of the waves at the last mirror. `fill` sets a line to one of their columns.
    pub fn run(&self, fill: impl Fn(usize, &mut [Lanes]), workspace: &mut Workspace) -> Vec<Lanes> {
        let (Workspace { waves, spare, lines, products }, size) = (workspace, self.planes[0].source.width);
        let mut responses: Vec<_> =
            self.planes.iter().map(|plane| vec![Lanes::default(); plane.runs.actuators]).collect();
        let mut before: Option<&Leg> = None;
        products.resize(size, Lanes::default());
        for (plane, responses) in self.planes.iter().zip(&mut responses).rev() {
            spare.reshape(size, if plane.leg.is_some() { size } else { 0 });
            let mut meet = |number: usize, line: &mut [Lanes]| {
                multiply(products, line, plane.source.row(number));
                plane.runs.add_overlaps(number, products, responses);
                if let Some(leg) = &plane.leg {
                    multiply(spare.row_mut(number), line, plane.reflection.row(number));
                    leg.filter(spare.row_mut(number));
                }
            };
            if let Some(leg) = before {
                for_each_column(waves, (size, 0), lines, |number, line| {
                    leg.filter(line);
                    meet(number, line);
                });
            } else {
                lines.resize(size.max(lines.len()), Lanes::default());
                for number in 0..size {
                    fill(number, &mut lines[..size]);
                    meet(number, &mut lines[..size]);
                }
            }
            std::mem::swap(waves, spare);
            before = plane.leg.as_ref();
        }
        responses.concat()
    }
}

fn multiply(products: &mut [Lanes], values: &[Lanes], factors: &[c32]) {
    with_unit!(|unit| for ((product, value), &factor) in products.iter_mut().zip(values).zip(factors) {
        *product = (unit.load(value) * factor).stored();
    });
}
