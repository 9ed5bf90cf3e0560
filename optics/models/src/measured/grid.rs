//! How each mirror's grid lies before the camera: its pitch, turn and flip, from Young's fringes.
//!
//! A random shape w makes speckles. Adding a copy of w shifted by the lag d multiplies their intensity by 2 + 2 cos(2π
//! ξ·d), and subtracting it by 2 − 2 cos(2π ξ·d). The difference of the two images over their sum is the cosine.

use std::f64::consts::TAU;

use darkhole_core::{Command, Error, MirrorLayout, Result};
use darkhole_linalg::Parallel;
use darkhole_linalg::statistics::median;

use super::samples::{Bench, Sample, Samples};

/// The long lag is this share of the mirror. A longer one is more exact, but less of the shape overlaps itself.
const LONG_LAG: f64 = 1.0 / 6.0;
/// The search reaches a pitch whose phase at the farthest pixel is this many cycles. A mirror's Nyquist limit is 0.5.
const MOST_CYCLES: f64 = 0.7;
/// The search's spacing, in cycles of the long lag's fringe at the farthest pixel.
const SEARCH_CYCLES: f64 = 0.05;
/// The most pixels that are used.
const PIXELS: usize = 400;
/// The share of the differences' power that the fringes must explain for a grid to be accepted.
const LEAST_MATCH: f64 = 0.3;
/// For each mirror: five lags, added and subtracted, with both signs.
pub const SHAPES: usize = 20;

type Step = (f64, f64);

/// One lag's fringes: for each pixel, its frequency, and the two images' difference and sum, both normalised by about
/// that sum.
struct Fringes {
    visibility: f64,
    pixels: Vec<(Step, f64, f64)>,
}

/// The recipe's mirrors, centred, with the steps that the frames show. Intensities cannot tell a grid from the same one
/// turned by half, which makes the conjugate fields.
pub fn find(bench: &mut Bench<'_, '_>, samples: &mut Samples) -> Result<Vec<MirrorLayout>> {
    (0..bench.layout.mirrors.len()).map(|number| of_mirror(bench, samples, number)).collect()
}

fn of_mirror(bench: &mut Bench<'_, '_>, samples: &mut Samples, number: usize) -> Result<MirrorLayout> {
    let (mut mirror, frequencies) = (bench.layout.mirrors[number].clone(), bench.layout.frequencies(0));
    let long = ((LONG_LAG * mirror.width.min(mirror.height) as f64).round() as usize).max(2);
    let lags = [(1, 0), (long, 0), (0, 1), (0, long), (long, long)];
    let shapes: Vec<_> = lags.iter().flat_map(|&lag| doubled(bench, number, lag)).collect();
    let added = samples.take_pairs(bench, &shapes)?;
    let fringes = |place: usize| {
        let overlap = |lag: usize, side: usize| 1.0 - lag as f64 / side as f64;
        let visibility = overlap(lags[place].0, mirror.width) * overlap(lags[place].1, mirror.height);
        Fringes::new(&added[0][2 * place], &added[0][2 * place + 1], &frequencies, visibility)
    };
    let all: [Fringes; 5] = std::array::from_fn(fringes);

    let (long, farthest) = (long as f64, frequencies.iter().map(|(x, y)| x.hypot(*y)).fold(0.0, f64::max));
    let (spacing, places) = (SEARCH_CYCLES / (farthest * long), (MOST_CYCLES * long / SEARCH_CYCLES) as i32);
    let search = |near: &Fringes, far: &Fringes| {
        let steps = (0..=places).flat_map(|x| (-places..=places).map(move |y| (f64::from(x), f64::from(y))));
        let steps: Vec<Step> = steps.map(|(x, y)| (x * spacing, y * spacing)).collect();
        let misfit = |&(x, y): &Step| (near.misfit((x, y)) + far.misfit((long * x, long * y)), (x, y));
        best(steps.iter().map_in_parallel(misfit))
    };
    let ((along_misfit, along), (down_misfit, down)) = (search(&all[0], &all[1]), search(&all[2], &all[3]));
    let on_diagonal = |(x, y): Step| (all[4].misfit((long * (along.0 + x), long * (along.1 + y))), (x, y));
    let (diagonal_misfit, down) = best([down, (-down.0, -down.1)].map(on_diagonal).into());

    let power: f64 = all.iter().flat_map(|fringes| &fringes.pixels).map(|(_, difference, _)| difference.powi(2)).sum();
    if along_misfit + down_misfit + diagonal_misfit >= (1.0 - LEAST_MATCH) * power {
        return Err(Error::input(format!("the frames do not show how mirror {number}'s actuators lie"))
            .within("model")
            .advise("check that the mirror moves and reaches the hole; else raise `height_nm`, or the exposure"));
    }
    (mirror.column_step, mirror.row_step, mirror.centre) = (along, down, (0.0, 0.0));
    Ok(mirror)
}

fn best(misfits: Vec<(f64, Step)>) -> (f64, Step) {
    misfits.into_iter().fold((f64::INFINITY, (0.0, 0.0)), |best, next| if next.0 < best.0 { next } else { best })
}

/// A random shape on one mirror, plus and minus itself at a lag of so many columns and rows.
fn doubled(bench: &mut Bench<'_, '_>, number: usize, (columns, rows): (usize, usize)) -> [Command; 2] {
    let (random, layout) = (bench.random_shapes(1).remove(0), bench.layout);
    let (mirror, range) = (&layout.mirrors[number], layout.mirror_range(number));
    [1.0, -1.0].map(|sign| {
        let mut shape = Command::flat(layout.actuators());
        for (actuator, height) in shape[range.clone()].iter_mut().enumerate() {
            let (column, row) = (actuator % mirror.width + columns, actuator / mirror.width + rows);
            *height = random[actuator] + sign * random[row % mirror.height * mirror.width + column % mirror.width];
        }
        shape
    })
}

impl Fringes {
    fn new(plus: &Sample, minus: &Sample, frequencies: &[Step], visibility: f64) -> Self {
        let pixels = frequencies.iter().zip(plus.contrast.iter().zip(&minus.contrast));
        let pixels = pixels.map(|(&frequency, (plus, minus))| (frequency, plus - minus, plus + minus));
        let pixels: Vec<_> = pixels.filter(|pixel| pixel.2 > 0.0).step_by(frequencies.len().div_ceil(PIXELS)).collect();
        // The dark places between speckles count for little, and the brightest speckles for no more than the rest.
        let usual = median(pixels.iter().map(|pixel| pixel.2));
        let scaled = |(frequency, difference, sum): (Step, f64, f64)| {
            (frequency, difference / (sum + usual), sum / (sum + usual))
        };
        Self { visibility, pixels: pixels.into_iter().map(scaled).collect() }
    }

    fn misfit(&self, (x, y): Step) -> f64 {
        let residual = |((u, v), difference, sum): &(Step, f64, f64)| {
            difference - sum * self.visibility * (TAU * (u * x + v * y)).cos()
        };
        self.pixels.iter().map(|pixel| residual(pixel).powi(2)).sum()
    }
}
