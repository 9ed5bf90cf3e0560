//! Where on the mirrors a probe should lie.

use std::f64::consts::{FRAC_PI_2, FRAC_PI_4};

use darkhole_core::{Context, Error, Layout, MirrorLayout, Result};

use crate::sinc::Sinc;

/// So many of the brightest actuators are tried as the probe's centre.
const CANDIDATES: usize = 64;
/// And at most so many, spread over the mirror, as its centre off to one side.
const SIDE_CANDIDATES: usize = 400;
/// A dim place takes more stroke. Its cost, as a share of the field left unmeasured, is this times the brightest
/// place's light over its own.
const DIMNESS_COST: f64 = 0.002;
/// A focal mask or free space may carry the light for part of the hole past the edge of the masks. So an off-centre
/// probe must light the hole with at least this share of the evenness of one in the brightest place.
const LEAST_EVENNESS: f64 = 0.5;
/// The cost of lost evenness, as a share of the field left unmeasured. More keeps the probe nearer the centre.
const UNEVENNESS_COST: f64 = 0.3;
/// This share of the mean light is added to each pixel's, so that a few dark ones do not decide the evenness.
const EVENNESS_FLOOR: f64 = 0.05;

/// The sinc-cos probe in its two places.
pub(crate) struct Places {
    /// Where the most light gets through.
    pub brightest: Sinc,
    /// Near the edge of the light. A pair centred on c measures E(c + d) + E*(c − d) in the pupil, so
    /// from the middle it sees half of the field, and from the edge nearly all, as in off-axis holography.
    pub aside: Sinc,
    /// The serial number of the first Jacobian that they were chosen by.
    source: u64,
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
        let fixed = mirror.dead.iter().chain(&mirror.absent).chain(mirror.tied.iter().flatten());
        fixed.for_each(|actuator| light[context.layout.mirror_range(number).start + actuator] = 0.0);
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

impl Places {
    /// Those in `cache`, unless the loop's model has changed since: a resumed run must choose the same.
    pub fn cached<'a>(
        cache: &'a mut Option<Self>,
        mirror: Option<usize>,
        centre: Option<(f64, f64)>,
        context: &Context<'_>,
    ) -> &'a Self {
        cache.take_if(|places| places.source != context.first_jacobian.serial());
        cache.get_or_insert_with(|| Self::new(mirror, centre, context))
    }

    /// Chooses whichever of the mirror and the centre are not given.
    pub fn new(mirror: Option<usize>, centre: Option<(f64, f64)>, context: &Context<'_>) -> Self {
        let source = context.first_jacobian.serial();
        let (layout, light, sinc) = (context.layout, actuator_light(context), Sinc::new(context.layout));
        let on = |(mirror, actuator): (usize, usize)| sinc.at(mirror, layout.mirrors[mirror].position(actuator));
        let lighting = |place: (usize, usize)| {
            Lighting::of(&on(place), &layout.mirrors[place.0], &light[layout.mirror_range(place.0)])
        };
        let scored = brightest(&light, mirror, layout).into_iter().map(|place| (lighting(place).total, place));
        let (most, (mirror, best)) = scored.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        if let Some(given) = centre.map(|centre| sinc.at(mirror, centre)) {
            return Self { brightest: given, aside: given, source };
        }

        // The cheapest place along each axis and each diagonal.
        let (grid, light) = (&layout.mirrors[mirror], &light[layout.mirror_range(mirror)]);
        let illuminated: Vec<usize> = (0..light.len()).filter(|&actuator| light[actuator] > 0.0).collect();
        let mut finalists = [(f64::INFINITY, best); 4];
        for &actuator in illuminated.iter().step_by(illuminated.len() / SIDE_CANDIDATES + 1) {
            let (Lighting { total, middle }, (x, y)) = (lighting((mirror, actuator)), grid.position(actuator));
            let cost = unseen_share(light, grid, middle) + DIMNESS_COST * most / total;
            let finalist = &mut finalists[(y.atan2(x) / FRAC_PI_4).round().rem_euclid(4.0) as usize % 4];
            if cost < finalist.0 {
                *finalist = (cost, actuator);
            }
        }
        let (brightest, most_even) = (on((mirror, best)), evenness(&on((mirror, best)), context));
        let judged = finalists.into_iter().filter_map(|(cost, actuator)| {
            let sinc = on((mirror, actuator));
            let share = evenness(&sinc, context) / most_even;
            (share >= LEAST_EVENNESS).then(|| (cost - UNEVENNESS_COST * share.min(1.0), sinc))
        });
        Self { brightest, aside: judged.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(brightest, |best| best.1), source }
    }
}

/// The harmonic mean of a probe's light in the hole, over the plain one: near 1 if it is even.
fn evenness(sinc: &Sinc, context: &Context<'_>) -> f64 {
    let [even, odd] =
        [0.0, FRAC_PI_2].map(|theta_rad| context.first_jacobian.apply(&sinc.shape(theta_rad, 0, context.layout)));
    let light = || even.iter().zip(&odd).map(|(even, odd)| even.norm_sqr() + odd.norm_sqr());
    let mean = context.layout.mean(light());
    context.layout.mean(light().map(|light| (light / mean + EVENNESS_FLOOR).recip())).recip()
}

/// The light that a probe puts into the hole.
struct Lighting {
    total: f64,
    /// The column and row that it comes from, on average.
    middle: [f64; 2],
}

impl Lighting {
    fn of(sinc: &Sinc, mirror: &MirrorLayout, light: &[f64]) -> Self {
        let (mut total, mut moments) = (0.0, [0.0; 2]);
        for (actuator, light) in light.iter().enumerate() {
            let seen = light * sinc.envelope(mirror.position(actuator)).powi(2);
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
