//! The paper's probe: sinc(wₓ u) sinc(w_y v) cos(a u + θ), which lights two rectangles evenly.

use std::f64::consts::{PI, TAU};

use darkhole_core::{Command, Layout};

/// The rectangles reach this far beyond the hole, in λ/D, as the pupil blurs their edges by about that much.
const MARGIN: f64 = 1.0;

/// A family of sinc-cos shapes, sized for one hole.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Sinc {
    mirror: usize,
    centre: (f64, f64),
    /// The least and greatest |x|, then |y|, to light, in cycles per pupil diameter.
    reach: [(f64, f64); 2],
}

impl Sinc {
    /// In the middle of the first mirror.
    pub fn new(layout: &Layout) -> Self {
        Self { mirror: 0, centre: (0.0, 0.0), reach: [reach_of(layout, |(x, _)| x), reach_of(layout, |(_, y)| y)] }
    }

    /// The same about this (x, y), in pupil diameters, on this mirror.
    pub fn at(self, mirror: usize, centre: (f64, f64)) -> Self {
        Self { mirror, centre, ..self }
    }

    /// The height at (x, y), but for the cosine.
    pub fn envelope(&self, (x, y): (f64, f64)) -> f64 {
        let widths = self.reach.map(|(least, greatest)| if least > 0.0 { greatest - least } else { 2.0 * greatest });
        sinc((x - self.centre.0) * widths[0]) * sinc((y - self.centre.1) * widths[1])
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
        let (mirror, centre) = (&layout.mirrors[self.mirror], self.centre);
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

fn sinc(x: f64) -> f64 {
    if x.abs() < 1e-9 { 1.0 } else { (PI * x).sin() / (PI * x) }
}
