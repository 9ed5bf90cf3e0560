//! Where on the mirrors a probe should lie.

use darkhole_core::{Context, Error, Layout, MirrorLayout, Result};

use crate::sinc::sinc;

/// So many of the brightest actuators are tried as the probe's centre.
const CANDIDATES: usize = 64;
/// And at most so many, spread over the mirror, as its centre off to one side.
const SIDE_CANDIDATES: usize = 400;
/// A dim place takes more stroke. That counts as this share of the field left unseen, times the best
/// light over its own.
const DIMNESS_COST: f64 = 0.002;
/// An actuator with less than this share of the best one's light is not tried.
const DIMMEST_CENTRE: f64 = 1e-3;

/// Where a probe lies.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    /// Where the most light gets through.
    Brightest,
    /// Near the edge of the light. A pair centred on c measures E(c + d) + E*(c − d) in the pupil, so
    /// from the middle it sees half of the field, and from the edge nearly all, as in off-axis holography.
    Aside,
}

/// Refuses a mirror that the instrument does not have.
pub(crate) fn check_mirror(mirror: Option<usize>, layout: &Layout) -> Result<()> {
    match mirror.filter(|&mirror| mirror >= layout.mirrors.len()) {
        None => Ok(()),
        Some(mirror) => Err(Error::input(format!("there is no mirror {mirror}"))
            .advise(format!("they are numbered from 0 to {}", layout.mirrors.len() - 1))),
    }
}

/// The light that each actuator puts in the hole, through masks and stop. It rests on the run's
/// first Jacobian, so that a probe's place does not wander and turn its phase.
pub(crate) fn actuator_light(context: &Context<'_>) -> Vec<f64> {
    let mut light = context.first_jacobian.actuator_contrasts(context.layout);
    for (number, mirror) in context.layout.mirrors.iter().enumerate() {
        let held = mirror.dead.iter().chain(&mirror.absent).chain(mirror.tied.iter().flatten());
        held.for_each(|actuator| light[context.layout.mirror_range(number).start + actuator] = 0.0);
    }
    light
}

/// The brightest actuators on `mirror`, or on any, as (mirror, actuator), the brightest first.
pub(crate) fn brightest(light: &[f64], mirror: Option<usize>, layout: &Layout) -> Vec<(usize, usize)> {
    let mirrors = (0..layout.mirrors.len()).filter(|number| mirror.is_none_or(|mirror| mirror == *number));
    let mut all: Vec<_> =
        mirrors.flat_map(|number| (0..layout.mirrors[number].actuators()).map(move |one| (number, one))).collect();
    let light_of = |&(mirror, actuator): &(usize, usize)| light[layout.mirror_range(mirror).start + actuator];
    all.sort_by(|a, b| light_of(b).total_cmp(&light_of(a)));
    all.truncate(CANDIDATES);
    all
}

/// The mirror, unless it is given, and the actuator at each [`Place`] on it, for a probe that lights
/// rectangles of these widths.
pub(crate) fn choose(mirror: Option<usize>, widths: [f64; 2], context: &Context<'_>) -> (usize, [usize; 2]) {
    let (layout, light) = (context.layout, actuator_light(context));
    let light_around = |(mirror, actuator): (usize, usize)| {
        Lighting::around(actuator, widths, &layout.mirrors[mirror], &light[layout.mirror_range(mirror)])
    };
    let scored = brightest(&light, mirror, layout).into_iter().map(|place| (light_around(place).total, place));
    let (most, (mirror, best)) = scored.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();

    let light = &light[layout.mirror_range(mirror)];
    let lit: Vec<usize> = (0..light.len()).filter(|&actuator| light[actuator] > DIMMEST_CENTRE * light[best]).collect();
    let cost = |actuator: usize| {
        let Lighting { total, middle } = light_around((mirror, actuator));
        unseen_share(light, &layout.mirrors[mirror], middle) + DIMNESS_COST * most / total
    };
    let costs = lit.iter().step_by(lit.len() / SIDE_CANDIDATES + 1).map(|&actuator| (cost(actuator), actuator));
    (mirror, [best, costs.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(best, |cheapest| cheapest.1)])
}

/// The light that a probe puts into the hole.
struct Lighting {
    total: f64,
    /// The column and row that it comes from, on average.
    middle: [f64; 2],
}

impl Lighting {
    /// For a probe on this actuator that lights rectangles of these widths.
    fn around(centre: usize, widths: [f64; 2], mirror: &MirrorLayout, light: &[f64]) -> Self {
        let (centre, mut total, mut moments) = (mirror.position(centre), 0.0, [0.0; 2]);
        for (actuator, light) in light.iter().enumerate() {
            let (x, y) = mirror.position(actuator);
            let seen = light * (sinc((x - centre.0) * widths[0]) * sinc((y - centre.1) * widths[1])).powi(2);
            total += seen;
            moments[0] += seen * (actuator % mirror.width) as f64;
            moments[1] += seen * (actuator / mirror.width) as f64;
        }
        Self { total: total / mirror.pitch().powi(2), middle: moments.map(|moment| moment / total) }
    }
}

/// The share of the field's variance that a pair leaves, if its light comes from this column and row. Two
/// opposite places with variances a and b are measured as one sum, which leaves 2ab / (a + b).
fn unseen_share(light: &[f64], mirror: &MirrorLayout, middle: [f64; 2]) -> f64 {
    let [columns, rows] = middle.map(|at| (2.0 * at).round() as usize);
    let left = |(actuator, &own): (usize, &f64)| {
        let column = columns.checked_sub(actuator % mirror.width).filter(|&at| at < mirror.width)?;
        let row = rows.checked_sub(actuator / mirror.width)?;
        light.get(row * mirror.width + column).filter(|_| own > 0.0).map(|opposite| own * opposite / (own + opposite))
    };
    light.iter().enumerate().filter_map(left).sum::<f64>() / light.iter().sum::<f64>()
}
