//! Each actuator's influence function on the few samples of a grid that it touches.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use darkhole_linalg::Parallel;

use super::influence::{Placement, cubic};
use super::plane::{Grid, Plane, vectorised};
use crate::lanes::{Streaming, with_unit};

/// A measured function is tabulated at least this many times a pitch before it is shifted to each actuator.
const TABLE_SAMPLES_PER_PITCH: f64 = 24.0;

/// A stamp's width is a multiple of this, which is one vector of a surface.
const RUN: usize = 4;

/// How many weights ahead of their use they are fetched.
const FETCH_AHEAD: usize = 1024;

/// The samples that one actuator touches.
pub(crate) struct Stamp {
    pub columns: Range<usize>,
    pub rows: Range<usize>,
    /// Row by row; or, when `separable`, the profile along x and then the profile along y.
    weights: Vec<f32>,
    pub separable: bool,
}

impl Stamp {
    /// The columns and rows outside which the influence is nowhere above `least`. Both are empty if either is.
    pub fn above(&self, least: f32) -> (Range<usize>, Range<usize>) {
        let is_above = |x: usize, y: usize| self.row(y).1[x - self.columns.start].abs() > least;
        let trimmed = |range: &Range<usize>, matters: &dyn Fn(usize) -> bool| {
            Some(range.clone().find(|&at| matters(at))?..range.clone().rfind(|&at| matters(at))? + 1)
        };
        let columns = trimmed(&self.columns, &|x| self.rows.clone().take(self.stored_rows()).any(|y| is_above(x, y)));
        let rows = trimmed(&self.rows, &|y| {
            if self.separable { self.row(y).0 > least } else { self.columns.clone().any(|x| is_above(x, y)) }
        });
        columns.zip(rows).unwrap_or_default()
    }

    /// The rows that have weights of their own.
    pub fn stored_rows(&self) -> usize {
        if self.separable { 1 } else { self.rows.len() }
    }

    /// The influence along a row of the grid, as a common factor and a weight for each of `columns`.
    #[inline(always)]
    pub fn row(&self, y: usize) -> (f32, &[f32]) {
        let (width, row) = (self.columns.end - self.columns.start, y - self.rows.start);
        if self.separable {
            (self.weights[width + row], &self.weights[..width])
        } else {
            (1.0, &self.weights[row * width..][..width])
        }
    }
}

/// The linear map from one mirror's command to its surface.
pub(crate) struct Stamps {
    size: usize,
    pub actuators: Vec<Stamp>,
    /// The last heights and their surface. A probe leaves the other mirrors alone, and a change of band all of them.
    last: Mutex<(Vec<f64>, Arc<Plane<f64>>)>,
}

impl Stamps {
    pub fn new(mirror: &Placement, grid: &Grid) -> Self {
        let per_pitch = mirror.pitch_m / grid.spacing_m;
        // The margin is for the table's interpolation, so that a stamp changes smoothly as its mirror moves.
        let reach = (mirror.reach_pitches() + 2.0 / TABLE_SAMPLES_PER_PITCH) * per_pitch;
        let influence = mirror.influence();
        let table = (!mirror.is_separable()).then(|| Table::new(&influence, per_pitch, reach));
        let stamp = |actuator| {
            let centre = mirror.centre_pitches(actuator);
            let [x, y] = [centre.0, centre.1].map(|pitches| pitches * per_pitch - grid.first_m / grid.spacing_m);
            let clamped = |position: f64| position.clamp(0.0, grid.size as f64) as usize;
            let [columns, rows] = [x, y].map(|at| clamped((at - reach).ceil())..clamped((at + reach).floor() + 1.0));
            let width = columns.len().next_multiple_of(RUN);
            let columns = columns.start.min(grid.size - width)..grid.size.min(columns.start + width);
            let weights = match &table {
                Some(table) => table.shifted((x, y), &columns, &rows),
                None => {
                    let across = columns.clone().map(|at| influence((at as f64 - x) / per_pitch, 0.0) as f32);
                    across.chain(rows.clone().map(|at| influence(0.0, (at as f64 - y) / per_pitch) as f32)).collect()
                }
            };
            Stamp { columns, rows, weights, separable: table.is_none() }
        };
        let actuators = (0..mirror.actuators.pow(2)).map_in_parallel(stamp);
        Self { size: grid.size, actuators, last: Mutex::default() }
    }

    /// What the actuators raise, in the unit of `heights`.
    pub fn surface(&self, heights: &[f64]) -> Arc<Plane<f64>> {
        let last = || self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let (last_heights, mut surface) = std::mem::take(&mut *last());
        if last_heights != heights {
            self.raise(heights, Arc::make_mut(&mut surface));
        }
        *last() = (heights.to_vec(), Arc::clone(&surface));
        surface
    }

    fn raise(&self, heights: &[f64], surface: &mut Plane<f64>) {
        let size = self.size;
        surface.reshape(size, size);
        // Tall strips cut few stamps, so that the weights are read in long runs.
        let strip = size.div_ceil(2 * darkhole_linalg::threads());
        surface.samples_mut().chunks_mut(strip * size).enumerate().map_in_parallel(|(index, values)| {
            let (top, bottom) = (index * strip, index * strip + values.len() / size);
            values.fill(0.0);
            with_unit!(|unit| for (stamp, &height) in self.actuators.iter().zip(heights) {
                if height == 0.0 {
                    continue;
                }
                for y in stamp.rows.start.max(top)..stamp.rows.end.min(bottom) {
                    let (factor, weights) = stamp.row(y);
                    // A table of measured weights is larger than the caches, and the processor alone fetches it late.
                    for line in (0..if stamp.separable { 0 } else { weights.len() }).step_by(16) {
                        unit.fetch(weights.as_ptr().wrapping_add(FETCH_AHEAD + line));
                    }
                    let row = values[(y - top) * size + stamp.columns.start..].as_chunks_mut::<RUN>().0;
                    for (sums, weights) in row.iter_mut().zip(weights.as_chunks().0) {
                        *sums = unit.widened_plus(*sums, *weights, height * f64::from(factor));
                    }
                }
            });
        });
    }

    /// The transpose of [`Self::surface`]: the sum of `image` under each actuator's influence.
    pub fn overlaps(&self, image: &Plane<f64>) -> Vec<f64> {
        let overlap = |stamp: &Stamp| -> f64 {
            let along = |y| {
                let (factor, weights) = stamp.row(y);
                let products = image.row(y)[stamp.columns.clone()].iter().zip(weights);
                f64::from(factor) * products.map(|(value, &weight)| value * f64::from(weight)).sum::<f64>()
            };
            stamp.rows.clone().map(along).sum()
        };
        self.actuators.iter().map_in_parallel(overlap)
    }
}

/// A turned influence function on the grid's samples, at each of `phases`² shifts by a fraction of a sample.
/// Blending sixteen of these is many times cheaper than interpolating the file afresh for every actuator.
struct Table {
    phases: usize,
    /// The sample of each plane that is nearest the actuator.
    middle: isize,
    planes: Vec<Plane<f32>>,
}

impl Table {
    fn new(influence: &(impl Fn(f64, f64) -> f64 + Sync), per_pitch: f64, reach: f64) -> Self {
        let phases = (TABLE_SAMPLES_PER_PITCH / per_pitch).ceil() as usize;
        let middle = reach.ceil() as usize + 2 + RUN;
        let pitches =
            |index: usize, phase: usize| (index as f64 - middle as f64 + phase as f64 / phases as f64) / per_pitch;
        let plane = |phase: usize| {
            Plane::from_fn(2 * middle + 1, |x, y| {
                influence(pitches(x, phase % phases), pitches(y, phase / phases)) as f32
            })
        };
        Self { phases, middle: middle as isize, planes: (0..phases * phases).map_in_parallel(plane) }
    }

    /// The function on `columns` and `rows` of the grid, for an actuator at `centre`.
    fn shifted(&self, centre: (f64, f64), columns: &Range<usize>, rows: &Range<usize>) -> Vec<f32> {
        let mut weights = vec![0.0; columns.len() * rows.len()];
        if weights.is_empty() {
            return weights;
        }
        let phases = self.phases as isize;
        let taps = |first: usize, centre: f64| {
            let (start, shares) = cubic((first as f64 - centre) * phases as f64);
            [0, 1, 2, 3].map(|tap| {
                let at = start + tap as isize;
                (at.rem_euclid(phases) as usize, (self.middle + at.div_euclid(phases)) as usize, shares[tap] as f32)
            })
        };
        let across = taps(columns.start, centre.0);
        for (phase_y, top, share_y) in taps(rows.start, centre.1) {
            vectorised(
                #[inline(always)]
                || {
                    for (y, row) in weights.chunks_mut(columns.len()).enumerate() {
                        let [a, b, c, d] = across.map(|(phase_x, left, share_x)| {
                            (
                                &self.planes[phase_y * self.phases + phase_x].row(top + y)[left..][..row.len()],
                                share_x * share_y,
                            )
                        });
                        for (x, sum) in row.iter_mut().enumerate() {
                            *sum += a.0[x] * a.1 + b.0[x] * b.1 + c.0[x] * c.1 + d.0[x] * d.1;
                        }
                    }
                },
            );
        }
        weights
    }
}
