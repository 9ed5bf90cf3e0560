//! How large a grid an instrument needs, and whether the problem fits the machine.

pub(crate) use darkhole_core::memory::available_bytes;
use darkhole_core::{Error, Jacobian, Layout, Result};

use crate::jacobian::KEPT_BYTES;
use crate::propagation::{Grid, Placement, centred, fast_size};
use crate::{Optics, Pupil};

const LARGEST_GRID: usize = 16384;

/// Light is followed up to this many cycles a pitch: four times what a mirror makes, to allow for its harmonics.
const CYCLES_PER_PITCH: f64 = 2.0;

/// The coarser grids that a Jacobian may use, in samples to the finest pitch.
const COARSE_SAMPLES_PER_PITCH: [f64; 8] = [8.0, 5.5, 4.0, 3.2, 2.5, 2.0, 1.7, 1.45];

fn finest_pitch_m(mirrors: &[Placement]) -> f64 {
    mirrors.iter().map(Placement::finest_pitch_m).fold(f64::INFINITY, f64::min)
}

/// The greatest angle along either axis, in λ₀/D, that the pupil's samples hold in every band.
pub(crate) fn nyquist_lambda_d(layout: &Layout, pupil: &Pupil) -> f64 {
    pupil.across() / 2.0 * shortest_nm(layout) / layout.wavelength_nm
}

pub(crate) fn shortest_nm(layout: &Layout) -> f64 {
    layout.bands.iter().map(|band| band.wavelength_nm).fold(f64::INFINITY, f64::min)
}

/// The greatest |x| or |y| in the dark hole, in λ₀/D.
pub(crate) fn farthest_wanted(layout: &Layout) -> f64 {
    layout.hole.iter().map(|pixel| pixel.position.0.abs().max(pixel.position.1.abs())).fold(0.0, f64::max)
}

/// The least grid on which light that leaves one edge does not come back in at the other and reach anything.
pub(crate) fn grid(pupil: &Pupil, mirrors: &[Placement], layout: &Layout) -> Result<Grid> {
    let (samples, diameter_m) = (pupil.samples, pupil.diameter_mm * 1e-3);
    let spacing_m = diameter_m / pupil.across();
    let side_m = spacing_m * samples as f64;
    let planes = || mirrors.iter().map(|mirror| mirror.distance_m).chain([0.0]);
    let travel_m = planes().fold(0.0, f64::max) - planes().fold(0.0, f64::min);
    let longest_m = 1e-9 * layout.bands.iter().map(|band| band.wavelength_nm).fold(0.0, f64::max);
    let hole_per_m = farthest_wanted(layout) * layout.wavelength_nm / shortest_nm(layout) / diameter_m;
    let frequency_per_m = (CYCLES_PER_PITCH / finest_pitch_m(mirrors)).max(2.0 * hole_per_m).min(0.5 / spacing_m);
    // A ray moves sideways by λzf, and diffraction blurs where it ends by about √(λz).
    let spread_m = (longest_m * travel_m * frequency_per_m).max(5.0 * (longest_m * travel_m).sqrt());

    // Parts of a mirror farther out than this send no light into the pupil.
    let useful_m = side_m / 2.0 + spread_m;
    let half_width_m = |share_of_reach: f64| {
        let half =
            |mirror: &Placement| (mirror.extent_pitches() + share_of_reach * mirror.reach_pitches()) * mirror.pitch_m;
        let stops = mirrors.iter().filter_map(|mirror| mirror.stop_radius_m);
        mirrors.iter().map(half).chain(stops).fold(side_m / 2.0, f64::max).min(useful_m)
    };
    let period_m = (half_width_m(0.4) + useful_m).max(2.0 * half_width_m(1.0));
    let least = (period_m / spacing_m - 1e-9).ceil();
    if least > LARGEST_GRID as f64 {
        return Err(Error::input(format!("the light spreads over {least} samples, and the limit is {LARGEST_GRID}"))
            .advise("check the units of `diameter_mm` and `distance_to_pupil_mm`, or lower it")
            .within("pupil.samples"));
    }
    let size = fast_size(samples.max(least as usize));
    Ok(Grid { size, spacing_m, first_m: (centred(0, samples) - ((size - samples) / 2) as f64) * spacing_m })
}

/// The sizes of the full grid and of each coarser one that is worth trying.
pub(crate) fn levels(grid: &Grid, mirrors: &[Placement]) -> Vec<usize> {
    let pitches = grid.period_m() / finest_pitch_m(mirrors);
    let mut sizes = vec![grid.size];
    for size in COARSE_SAMPLES_PER_PITCH.map(|samples| fast_size((samples * pitches).ceil() as usize)) {
        if sizes.last().is_some_and(|finer| 10 * size <= 9 * finer) {
            sizes.push(size);
        }
    }
    sizes
}

/// What a run's Jacobians take, apart from their grids.
fn jacobian_bytes(layout: &Layout) -> f64 {
    if Jacobian::is_held_for(layout) {
        return Jacobian::explicit_bytes(layout);
    }
    // Each thread's field and heights, in both precisions.
    24.0 * (layout.hole.len() + layout.actuators()) as f64 * darkhole_linalg::threads() as f64
}

/// Refuses a Jacobian whose values, beside the factors that they are made from, would not fit in `available_bytes`.
pub(crate) fn check_values(layout: &Layout, available_bytes: f64) -> Result<()> {
    let needed = 8.0 * layout.actuators() as f64 * (2.0 * layout.samples() as f64 + layout.coefficients());
    if needed <= available_bytes {
        return Ok(());
    }
    let (needed, available) = (needed / 1e9, available_bytes / 1e9);
    Err(Error::input(format!(
        "the Jacobian's values need about {needed:.1} GB, and the machine allows {available:.1} GB"
    ))
    .advise("make the dark hole smaller, bin the camera, or use fewer bands or actuators")
    .within("dark_hole"))
}

/// Refuses a mixture whose basis, which has rows for each of its `fields`, would not fit in `available_bytes`.
pub(crate) fn check_mixture(layout: &Layout, fields: usize, available_bytes: f64) -> Result<()> {
    // Finding it takes three copies, of up to twice the rank of one field.
    let rank = if Jacobian::is_held_for(layout) { 2.0 * layout.coefficients() } else { 2.0 };
    let needed = 3.0 * 16.0 * (fields * layout.hole.len()) as f64 * rank;
    if needed <= available_bytes {
        return Ok(());
    }
    let (needed, available) = (needed / 1e9, available_bytes / 1e9);
    Err(Error::input(format!(
        "its light is {fields} fields, which need about {needed:.1} GB of the machine's {available:.1}"
    ))
    .advise("lower `wavelengths_per_band` or `star.pointing_degree`, list fewer `star.modes`, or make the dark hole smaller"))
}

/// Refuses a fit to so many `frames` that would not fit in `available_bytes`.
pub(crate) fn check_fit(optics: &Optics, frames: usize, available_bytes: f64) -> Result<()> {
    // Each station keeps two planes, at worst on the full grid. A pixel has a column for each scalar, and some vectors.
    let (mirrors, layout) = (optics.mirrors.len() as f64, &optics.layout);
    let of_planes = 16.0 * (mirrors + 2.0) * (optics.grid.size as f64).powi(2);
    let of_pixels = (4.0 * (24.0 + 9.0 * mirrors) + 8.0 * 24.0) * layout.camera.pixels() as f64;
    let (needed, available) = (frames as f64 * (of_planes + of_pixels) / 1e9, available_bytes / 1e9);
    if needed <= available {
        return Ok(());
    }
    Err(Error::input(format!(
        "a fit to {frames} frames needs about {needed:.1} GB, and the machine allows {available:.1} GB"
    ))
    .advise("give fewer frames, or only the part of the camera near the star"))
}

/// Refuses a problem whose run would not fit in `available_bytes`, naming the part that is largest.
pub(crate) fn check_memory(
    layout: &Layout,
    grid: &Grid,
    mirrors: &[Placement],
    has_coronagraph: bool,
    available_bytes: f64,
) -> Result<()> {
    let (columns, jacobian) = (layout.actuators(), jacobian_bytes(layout));
    let table = |mirror: &Placement| {
        let side = 2.0 * mirror.reach_pitches() * mirror.pitch_m / grid.spacing_m;
        8.0 * (mirror.actuators as f64 * side.min(grid.size as f64)).powi(2) + 4.0 * side * side
    };
    let tables: f64 = mirrors.iter().filter(|mirror| !mirror.is_separable()).map(table).sum();
    // Each thread has three planes of eight waves, which a focal mask pads to twice the width.
    let per_sample = 64.0 * darkhole_linalg::threads() as f64 * if has_coronagraph { 5.0 } else { 3.0 }
        + (40 + 32 * layout.bands.len()) as f64 * mirrors.len() as f64
        + (2 + layout.bands.len()) as f64 * if has_coronagraph { 128.0 } else { 48.0 };
    let grids = per_sample * (grid.size as f64).powi(2) + tables;
    let frames = 16.0 * layout.camera.pixels() as f64 * (4 + 2 * layout.bands.len()) as f64;

    let needed = jacobian + grids + frames + jacobian.min(KEPT_BYTES as f64);
    if needed <= available_bytes {
        return Ok(());
    }
    let (part, advice, field) = if jacobian >= grids.max(frames) {
        let (pixels, bands) = (layout.hole.len(), layout.bands.len());
        let part = format!("a Jacobian of {pixels} pixels x {bands} bands x {columns} actuators");
        (part, "make the dark hole smaller, bin the camera, or use fewer bands or actuators", "dark_hole")
    } else if grids >= frames {
        (format!("grids of {0} x {0} samples", grid.size), "lower it, or use fewer threads", "instrument.pupil.samples")
    } else {
        (
            format!("frames of {} pixels", layout.camera.pixels()),
            "read only the part of the camera near the star",
            "instrument.camera.size",
        )
    };
    let (needed, available) = (needed / 1e9, available_bytes / 1e9);
    Err(Error::input(format!(
        "this needs about {needed:.1} GB, most of it for {part}, and the machine allows {available:.1} GB"
    ))
    .advise(advice)
    .within(field))
}
