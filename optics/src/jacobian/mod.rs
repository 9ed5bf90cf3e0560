//! The Jacobian in its two forms: explicit ([`Factored`]) where that is affordable, and otherwise matrix-free
//! ([`Operator`]).

mod adjoint;
mod cache;
mod expansion;
mod explicit;
mod factored;
mod level;
mod modes;
pub(crate) mod operator;
mod runs;

use std::f64::consts::PI;

use faer::c64;

use crate::Optics;
use crate::propagation::{Plane, Surface};
pub(crate) use cache::{JacobianCache, KEPT_BYTES};
pub(crate) use factored::Factored;
pub(crate) use operator::Operator;

/// What one mirror does to a small change, about one command.
struct Reflection {
    /// What it multiplies a change of the light by. Empty on the first mirror, which no change reaches.
    factor: Plane,
    /// What a nanometre more of its surface adds: 4πi/λ times the field that leaves it.
    source: Plane,
}

impl Reflection {
    fn at_each_mirror(optics: &Optics, heights_nm: &[Vec<f64>], band: usize, level: usize) -> Vec<Self> {
        let (relay, wavelength_m) = (optics.relay(level), optics.wavelength_m(band));
        let (surfaces, per_nm) = (relay.shape(heights_nm, &[]), c64::new(0.0, 4e-9 * PI / wavelength_m));
        let reflection = |(mirror, surface): (usize, &Surface<'_>)| Self {
            factor: if mirror == 0 { Plane::default() } else { surface.reflection(wavelength_m) },
            source: optics.beams.lend(|beam| {
                relay.meet_mirrors(beam, &surfaces[..=mirror], &optics.light(band, level));
                beam.light.map(|value| value * per_nm)
            }),
        };
        surfaces.iter().enumerate().map(reflection).collect()
    }
}
