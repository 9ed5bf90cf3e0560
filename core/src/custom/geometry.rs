//! How a mirror lies in the pupil, read from a Jacobian.
//!
//! Whatever the optics, an actuator at x makes about h(ξ) exp(−2πi ξ·x) at the pixel ξ. So a neighbour's field times
//! the conjugate of this one's has the phase ramp exp(−2πi ξ·step), whatever the phase of h.

use std::f64::consts::TAU;

use crate::{Command, Complex64, Jacobian, Layout, MirrorCorrection, MirrorLayout};

/// The pairs of neighbours that are compared. They are the brightest, which the edges of the masks disturb least.
const PAIRS: usize = 24;
/// The most pixels that are used.
const PIXELS: usize = 400;
/// The search's points on each side of zero. It reaches a ramp of one cycle at the farthest pixel, which is twice a
/// mirror's Nyquist limit.
const PLACES: i32 = 10;
/// Each refinement halves the spacing of the search.
const REFINEMENTS: usize = 14;
/// The least normalised correlation, between the measured phase ramp and a grid's, at which that grid is accepted.
const LEAST_MATCH: f64 = 0.5;

/// Mirror `number` of `layout` with the steps that its fields show, and the middle of its `light` on the axis.
pub(super) fn of_mirror(jacobian: &Jacobian, light: &[f64], number: usize, layout: &Layout) -> Option<MirrorLayout> {
    let (mut mirror, first, band) = (layout.mirrors[number].clone(), layout.mirror_range(number).start, 0);
    let field_of = |actuator: usize| {
        let mut poke = Command::flat(layout.actuators());
        poke[first + actuator] = 1.0;
        jacobian.apply_in_band(&poke, band)
    };
    let step_to = |stride: usize, has_neighbour: &dyn Fn(&usize) -> bool| {
        let mut pairs: Vec<usize> = (0..light.len()).filter(has_neighbour).collect();
        let dimmer = |actuator: usize| light[actuator].min(light[actuator + stride]);
        pairs.sort_by(|&a, &b| dimmer(b).total_cmp(&dimmer(a)));
        let mut turns = vec![Complex64::ZERO; layout.hole.len()];
        for &actuator in pairs.iter().take(PAIRS) {
            let fields = field_of(actuator + stride).into_iter().zip(field_of(actuator));
            turns.iter_mut().zip(fields).for_each(|(turn, (next, own))| *turn += next * own.conj());
        }
        step_of(&layout.frequencies(band), &turns)
    };
    let column_step = step_to(1, &|actuator| (actuator + 1) % mirror.width != 0)?;
    let row_step = step_to(mirror.width, &|actuator| actuator + mirror.width < light.len())?;
    (mirror.column_step, mirror.row_step, mirror.centre) = (column_step, row_step, (0.0, 0.0));
    // At 75° of incidence a cell is a quarter as wide as it is high. A fit with thinner cells is rejected.
    if area(&mirror).abs() <= 0.2 * mirror.pitch().max(row_step.0.hypot(row_step.1)).powi(2) {
        return None;
    }
    let total: f64 = light.iter().sum();
    let moment = |axis: fn((f64, f64)) -> f64| -> f64 {
        light.iter().enumerate().map(|(actuator, light)| light * axis(mirror.position(actuator))).sum()
    };
    mirror.centre = (-moment(|(x, _)| x) / total, -moment(|(_, y)| y) / total);
    Some(mirror)
}

/// The step for which exp(−2πi frequency·step) best matches `turns`.
fn step_of(frequencies: &[(f64, f64)], turns: &[Complex64]) -> Option<(f64, f64)> {
    let pixels: Vec<_> = frequencies.iter().zip(turns).step_by(turns.len().div_ceil(PIXELS)).collect();
    let likeness = |step: (f64, f64)| -> f64 {
        pixels.iter().map(|((x, y), turn)| (*turn * Complex64::cis(TAU * (x * step.0 + y * step.1))).re).sum()
    };
    let best_near = |middle: (f64, f64), spacing: f64, places: i32| {
        let offsets = || (-places..=places).map(move |place| f64::from(place) * spacing);
        let steps = offsets().flat_map(|x| offsets().map(move |y| (middle.0 + x, middle.1 + y)));
        steps.map(|step| (likeness(step), step)).fold((f64::MIN, middle), |a, b| if b.0 > a.0 { b } else { a })
    };
    let farthest = frequencies.iter().map(|(x, y)| x.hypot(*y)).fold(0.0, f64::max);
    let mut spacing = 1.0 / (farthest * f64::from(PLACES));
    let mut best = best_near((0.0, 0.0), spacing, PLACES);
    for _ in 0..REFINEMENTS {
        spacing /= 2.0;
        best = best_near(best.1, spacing, 2);
    }
    (best.0 > LEAST_MATCH * pixels.iter().map(|(_, turn)| turn.norm()).sum::<f64>()).then_some(best.1)
}

/// The signed area of one cell of the grid.
pub(super) fn area(mirror: &MirrorLayout) -> f64 {
    mirror.column_step.0 * mirror.row_step.1 - mirror.column_step.1 * mirror.row_step.0
}

/// Turns a mirror about its middle, and moves it.
pub(super) fn shift(mirror: &mut MirrorLayout, correction: &MirrorCorrection) {
    let (pitch, (right, up)) = (mirror.pitch(), correction.offset_pitches);
    let (sin, cos) = correction.rotation_deg.to_radians().sin_cos();
    for step in [&mut mirror.column_step, &mut mirror.row_step] {
        *step = (cos * step.0 - sin * step.1, sin * step.0 + cos * step.1);
    }
    mirror.centre = (mirror.centre.0 + right * pitch, mirror.centre.1 + up * pitch);
}
