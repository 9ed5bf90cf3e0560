//! The derivative of the frames' counts by each scalar, and by each kind of error that a frame has alone.
//!
//! These are few, so each is kept whole. What a scalar changes at a station goes down the same chain as the arrays.

use darkhole_core::Result;
use darkhole_linalg::Parallel;
use faer::c64;

use super::bench::Bench;
use super::derivative::Derivative;
use super::exposure::Exposure;
use super::parameters::Parameters;
use super::scalars::{FRAME_ROUTES, Route};
use super::search::{Free, Point};
use crate::Optics;
use crate::jacobian::operator::Buffer;
use crate::mixture::Images;
use crate::propagation::{Plane, Stamps, vectorised};

/// The share of its prior's rms by which a value is moved, to see what that changes.
const STEP: f64 = 0.01;
/// The same for a frame's flux, bias and pointing, in their own units.
const FRAME_STEP: f64 = 1e-3;

/// Each runs over all frames. A frame's error has the part of its column that lies in that frame.
pub(super) struct Columns {
    pub of_scalars: Vec<Vec<f32>>,
    pub of_frames: Vec<Vec<f32>>,
}

struct Slopes<'a> {
    point: &'a Point,
    derivative: &'a Derivative<'a>,
    exposures: &'a [Exposure],
}

impl Columns {
    /// That of a scalar which is not `free` is empty.
    pub fn new(
        parameters: &Parameters,
        point: &Point,
        derivative: &Derivative<'_>,
        exposures: &[Exposure],
        free: Free,
    ) -> Result<Self> {
        let slopes = Slopes { point, derivative, exposures };
        let of_scalars = parameters.scalars.iter().try_in_parallel(|scalar| {
            if !free.allows(scalar) {
                return Ok(Vec::new());
            }
            let mut moved = point.bench.clone();
            let step =
                Some(STEP * scalar.deviation).filter(|&step| step <= scalar.law.range(scalar.value(&mut moved)).1);
            let step = step.unwrap_or(-STEP * scalar.deviation);
            scalar.shift(&mut moved, step);
            slopes.column(&moved, scalar.route, step)
        });
        let of_frames = FRAME_ROUTES.iter().enumerate().try_in_parallel(|(kind, &route)| {
            let mut moved = point.bench.clone();
            moved.frames.iter_mut().for_each(|errors| errors[kind] += FRAME_STEP);
            slopes.column(&moved, route, FRAME_STEP)
        });
        Ok(Self { of_scalars: of_scalars?, of_frames: of_frames? })
    }
}

impl Slopes<'_> {
    fn column(&self, moved: &Bench, route: Route, step: f64) -> Result<Vec<f32>> {
        let Self { point, derivative, exposures } = self;
        let optics = || moved.optics(&point.design, &point.optics);
        let gained = |after: &[f64], before: &[f64]| -> Vec<f64> {
            let (after, before) = (moved.counts(after, exposures), point.bench.counts(before, exposures));
            after.iter().zip(before).map(|(after, before)| after - before).collect()
        };
        let contrasts = |images: Images| moved.light(&images, exposures).0;
        let change = match route {
            Route::Surfaces => self.through_surfaces(moved, &optics()?),
            Route::Pupils => self.through_pupils(&Images::of_main_light(&moved.instrument, &optics()?)?),
            Route::Fields => {
                gained(&contrasts(Images::of_main_light(&moved.instrument, &optics()?)?), &derivative.contrasts)
            }
            Route::Mixture => {
                gained(&contrasts(Images::of_all_light(&moved.instrument, &point.optics)?), &point.contrasts)
            }
            Route::Counts => gained(&point.contrasts, &point.contrasts),
        };
        Ok(change.into_iter().map(|change| (change / step) as f32).collect())
    }

    fn through_surfaces(&self, moved: &Bench, optics: &Optics) -> Vec<f64> {
        let (derivative, before) = (self.derivative, self.derivative.optics);
        let relay = before.relay(derivative.level);
        let restamped = |(now, then)| (now != then).then(|| Stamps::new(now, &relay.grid));
        let stamps: Vec<Option<Stamps>> = optics.mirrors.iter().zip(&before.mirrors).map(restamped).collect();
        derivative.counts(|frame| {
            let (then, now) = (
                before.heights_nm(derivative.command(frame)),
                optics.heights_nm(&moved.command(&self.exposures[frame])),
            );
            let change = |mirror: usize| {
                let (own, then, now) = (&relay.mirrors[mirror], &then[mirror], &now[mirror]);
                let [then, now] = match &stamps[mirror] {
                    Some(stamps) => [own.surface(then), stamps.surface(now)],
                    None if then == now => return None,
                    None => [own.surface(then), own.surface(now)],
                };
                Some(Buffer::from_fn(now.width, |x, y| (now.at(x, y) - then.at(x, y)).into()))
            };
            let changes: Vec<Option<Buffer>> = (0..stamps.len()).map(change).collect();
            move |_, station, buffer: &mut Buffer| {
                derivative
                    .mirror_at(station)
                    .and_then(|mirror| changes[mirror].as_ref())
                    .map(|change| buffer.copy(change))
                    .is_some()
            }
        })
    }

    fn through_pupils(&self, moved: &Images) -> Vec<f64> {
        let (derivative, parts) = (self.derivative, moved.parts.len());
        let on_path = |(index, path): (usize, &super::chain::Path)| {
            let [then, now] =
                [&derivative.images, moved].map(|images| path.pupils(&images.parts[index % parts], index / parts));
            let change = |(then, now): (Option<Plane<c64>>, Option<Plane<c64>>)| {
                let (then, now) = then.zip(now).filter(|(then, now)| then != now)?;
                Some(Buffer::from_fn(now.width, |x, y| now.at(x, y) - then.at(x, y)))
            };
            then.into_iter().zip(now).map(change).collect()
        };
        let changes: Vec<Vec<Option<Buffer>>> = derivative.paths.iter().enumerate().map(on_path).collect();
        derivative.counts(|_| {
            |path: usize, station: usize, buffer: &mut Buffer| {
                changes[path][station].as_ref().map(|change| buffer.copy(change)).is_some()
            }
        })
    }
}

/// The scalar product of part of a column with a vector.
pub(super) fn overlap(column: &[f32], values: &[f64]) -> f64 {
    // Many sums at once, so that the additions need not wait for each other.
    const SUMS: usize = 16;
    let ((columns, column_rest), (values, value_rest)) = (column.as_chunks::<SUMS>(), values.as_chunks::<SUMS>());
    let mut sums = [0.0; SUMS];
    vectorised(
        #[inline(always)]
        || {
            for (column, values) in columns.iter().zip(values) {
                for lane in 0..SUMS {
                    sums[lane] += f64::from(column[lane]) * values[lane];
                }
            }
        },
    );
    sums.iter().sum::<f64>()
        + column_rest.iter().zip(value_rest).map(|(entry, value)| f64::from(*entry) * value).sum::<f64>()
}

/// values += factor × column.
pub(super) fn add_column(values: &mut [f64], factor: f64, column: &[f32]) {
    vectorised(
        #[inline(always)]
        || {
            for (value, entry) in values.iter_mut().zip(column) {
                *value += factor * f64::from(*entry);
            }
        },
    );
}
