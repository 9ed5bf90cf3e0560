//! The paper's probe: sinc(wₓ u) sinc(w_y v) cos(a u + θ), which lights two rectangles evenly.

use std::f64::consts::{PI, TAU};

use darkhole_core::{Command, Context, Error, Layout, Result};

/// The rectangles reach this far beyond the hole, in λ/D, as their edges are blurred.
const MARGIN: f64 = 1.0;
/// So many of the brightest actuators are tried as the probe's centre.
const CANDIDATES: usize = 64;

/// A family of sinc-cos shapes, placed and sized for one instrument and hole.
pub(crate) struct Sinc {
    mirror: usize,
    centre: (f64, f64),
    /// The least and greatest |x|, then |y|, to light, in cycles per pupil diameter.
    reach: [(f64, f64); 2],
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

impl Sinc {
    /// Unless they are given, chooses the mirror and the centre where the most light gets through.
    pub fn new(mirror: Option<usize>, centre: Option<(f64, f64)>, context: &Context<'_>) -> Self {
        let (layout, light) = (context.layout, actuator_light(context));
        let reach = [reach_of(layout, |(x, _)| x), reach_of(layout, |(_, y)| y)];
        let widths = reach.map(|(least, greatest)| if least > 0.0 { greatest - least } else { 2.0 * greatest });
        let light_around = |&(number, actuator): &(usize, usize)| {
            let (mirror, light) = (&layout.mirrors[number], &light[layout.mirror_range(number)]);
            let centre = mirror.position(actuator);
            let seen = |(other, light): (usize, &f64)| {
                let (x, y) = mirror.position(other);
                let distance = ((x - centre.0) * widths[0]).powi(2) + ((y - centre.1) * widths[1]).powi(2);
                light / (1.0 + distance).powi(2)
            };
            light.iter().enumerate().map(seen).sum::<f64>() * mirror.pitch().powi(-2)
        };
        let scored = brightest(&light, mirror, layout).into_iter().map(|place| (light_around(&place), place));
        let (mirror, actuator) = scored.max_by(|a, b| a.0.total_cmp(&b.0)).map_or((0, 0), |best| best.1);
        Self { mirror, centre: centre.unwrap_or(layout.mirrors[mirror].position(actuator)), reach }
    }

    /// The shape with this θ, at unit height.
    ///
    /// The cosine runs along an axis whose zero the hole avoids. If there is none, the two
    /// rectangles meet and cannot be turned in phase there, so successive `sweep`s change axis.
    pub fn shape(&self, theta_rad: f64, sweep: usize, layout: &Layout) -> Command {
        let along = match self.reach.map(|(least, _)| least) {
            [x, y] if x > 0.0 || y > 0.0 => usize::from(y > x),
            _ => sweep % 2,
        };
        let mirror = &layout.mirrors[self.mirror];
        let highest = 0.5 / mirror.pitch();
        let (outer, across) = (self.reach[along].1.min(highest), self.reach[1 - along].1.min(highest));
        let inner = self.reach[along].0.min(0.8 * outer);
        let mut shape = Command::flat(layout.actuators());
        for (actuator, height) in shape[layout.mirror_range(self.mirror)].iter_mut().enumerate() {
            let (x, y) = mirror.position(actuator);
            let place = [x - self.centre.0, y - self.centre.1];
            let (u, v) = (place[along], place[1 - along]);
            *height = sinc((outer - inner) * u)
                * sinc(2.0 * across * v)
                * (TAU * (outer + inner) / 2.0 * u + theta_rad).cos();
        }
        shape
    }
}

/// The hole's least and greatest distance from the star along one axis, over all bands.
fn reach_of(layout: &Layout, axis: fn((f64, f64)) -> f64) -> (f64, f64) {
    let scales = layout.bands.iter().map(|band| layout.wavelength_nm / band.wavelength_nm);
    let cycles = scales.flat_map(|scale| layout.hole.iter().map(move |pixel| scale * axis(pixel.position).abs()));
    let (least, greatest) =
        cycles.fold((f64::INFINITY, 0.0), |(least, greatest), one| (one.min(least), one.max(greatest)));
    ((least - MARGIN).max(0.0), greatest + MARGIN)
}

fn sinc(x: f64) -> f64 {
    if x.abs() < 1e-9 { 1.0 } else { (PI * x).sin() / (PI * x) }
}
