//! The paper's probe: sinc(wₓ u) sinc(w_y v) cos(a u + θ), which lights two rectangles evenly.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use darkhole_core::{Command, Context, Layout};

use crate::place::{self, Place};

/// The rectangles reach this far beyond the hole, in λ/D, as their edges are blurred.
const MARGIN: f64 = 1.0;
/// A probe lies aside only if it lights the hole at least this evenly, beside one in the brightest place.
const LEAST_EVENNESS: f64 = 0.5;
/// A family of sinc-cos shapes, placed and sized for one instrument and hole.
pub(crate) struct Sinc {
    mirror: usize,
    /// For each [`Place`].
    centres: [(f64, f64); 2],
    /// The least and greatest |x|, then |y|, to light, in cycles per pupil diameter.
    reach: [(f64, f64); 2],
}

impl Sinc {
    /// Unless they are given, chooses the mirror where the most light gets through, and the centres on it.
    pub fn new(mirror: Option<usize>, centre: Option<(f64, f64)>, context: &Context<'_>) -> Self {
        let layout = context.layout;
        let reach = [reach_of(layout, |(x, _)| x), reach_of(layout, |(_, y)| y)];
        let widths = reach.map(|(least, greatest)| if least > 0.0 { greatest - least } else { 2.0 * greatest });
        let (mirror, actuators) = place::choose(mirror, widths, context);
        let centres = actuators.map(|actuator| centre.unwrap_or(layout.mirrors[mirror].position(actuator)));
        let mut sinc = Self { mirror, centres, reach };
        // A focal mask or free space may carry the light for part of the hole past the edge of the stop.
        if sinc.evenness(Place::Aside, context) < LEAST_EVENNESS * sinc.evenness(Place::Brightest, context) {
            sinc.centres = [centres[Place::Brightest as usize]; 2];
        }
        sinc
    }

    /// The harmonic mean of the probe's light in the hole, over the plain one: 1 if it is even.
    fn evenness(&self, place: Place, context: &Context<'_>) -> f64 {
        let [even, odd] = [0.0, FRAC_PI_2]
            .map(|theta_rad| context.first_jacobian.apply(&self.shape(place, theta_rad, 0, context.layout)));
        let light = || even.iter().zip(&odd).map(|(even, odd)| even.norm_sqr() + odd.norm_sqr());
        let mean = context.layout.mean(light());
        // The floor keeps a few dark pixels from deciding it.
        context.layout.mean(light().map(|light| (light / mean + 0.05).recip())).recip()
    }

    /// The shape with this θ, at unit height.
    ///
    /// The cosine runs along an axis whose zero the hole avoids. If there is none, the two
    /// rectangles meet and cannot be turned in phase there, so successive `sweep`s change axis.
    pub fn shape(&self, place: Place, theta_rad: f64, sweep: usize, layout: &Layout) -> Command {
        let along = match self.reach.map(|(least, _)| least) {
            [x, y] if x > 0.0 || y > 0.0 => usize::from(y > x),
            _ => sweep % 2,
        };
        let (mirror, centre) = (&layout.mirrors[self.mirror], self.centres[place as usize]);
        let highest = 0.5 / mirror.pitch();
        let (outer, across) = (self.reach[along].1.min(highest), self.reach[1 - along].1.min(highest));
        let inner = self.reach[along].0.min(0.8 * outer);
        let mut shape = Command::flat(layout.actuators());
        for (actuator, height) in shape[layout.mirror_range(self.mirror)].iter_mut().enumerate() {
            let (x, y) = mirror.position(actuator);
            let offset = [x - centre.0, y - centre.1];
            let (u, v) = (offset[along], offset[1 - along]);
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

pub(crate) fn sinc(x: f64) -> f64 {
    if x.abs() < 1e-9 { 1.0 } else { (PI * x).sin() / (PI * x) }
}
