//! From the first pupil, by way of each mirror, back to the pupil.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use faer::c64;

use super::fourier::Fourier;
use super::influence::Placement;
use super::plane::{Grid, Plane};
use super::stamps::Stamps;
use super::strips::{Lines, Pass, Strip, Strips};
use crate::lanes::{DOUBLE_LANES, Lanes, Unit, Vector, with_unit};

/// The buffers of one propagation.
#[derive(Default)]
pub(crate) struct Beam {
    pub light: Plane,
    pub spares: [Strips; 2],
}

/// One mirror's surface in nm.
pub(crate) struct Surface<'a> {
    /// What the actuators raise.
    pub raised: Arc<Plane<f64>>,
    /// The model's, and one that a simulation adds.
    figures: [Option<&'a Plane<f64>>; 2],
    /// The open share of each sample.
    stop: Option<&'a Plane<f64>>,
}

/// What enters the relay in one band.
pub(crate) struct Light {
    pub wavelength_m: f64,
    /// Over the relay's grid. `None` for an unbounded wave.
    pub aperture: Option<Arc<Plane>>,
}

/// The mirrors and the free space between them, on one grid.
pub(crate) struct Relay {
    pub grid: Grid,
    pub mirrors: Arc<[Stamps]>,
    /// The distance to each mirror from the plane before it, and lastly to the pupil.
    pub legs_m: Vec<f64>,
    pub figures_nm: Vec<Option<Plane<f64>>>,
    stops: Vec<Option<Plane<f64>>>,
    fourier: Fourier,
}

impl Relay {
    /// On `size` samples over the same square as the `full` grid. Stops are low-pass filtered to those.
    pub fn new(full: &Grid, size: usize, mirrors: &[Placement]) -> Self {
        let stamps = mirrors.iter().map(|mirror| Stamps::new(mirror, &full.resized(size)));
        Self::with_stamps(full, size, mirrors, stamps.collect())
    }

    /// The same with the `stamps` of mirrors whose actuators lie as these do. They are most of the work.
    pub fn with_stamps(full: &Grid, size: usize, mirrors: &[Placement], stamps: Arc<[Stamps]>) -> Self {
        let grid = full.resized(size);
        let position = |at: usize| at as f64 + full.first_m / full.spacing_m;
        let stop = |radius_m: f64| {
            let open = |x, y| (radius_m / full.spacing_m - position(x).hypot(position(y)) + 0.5).clamp(0.0, 1.0);
            resampled(&Plane::from_fn(full.size, |x, y| open(x, y).into()), size).map(|open| open.re)
        };
        let figure = |mirror: &Placement| Some(mirror.figure_nm.as_ref()?.sampled(grid.axis(&(0..size), 1.0)));
        let distances = || mirrors.iter().map(|mirror| mirror.distance_m);
        Self {
            grid,
            mirrors: stamps,
            legs_m: [0.0]
                .into_iter()
                .chain(distances())
                .zip(distances().chain([0.0]))
                .map(|(from, to)| from - to)
                .collect(),
            figures_nm: mirrors.iter().map(figure).collect(),
            stops: mirrors.iter().map(|mirror| mirror.stop_radius_m.map(stop)).collect(),
            fourier: Fourier::new(grid.size),
        }
    }

    /// Each mirror's surface from its heights, on top of its own figure and any of `figures_nm`.
    pub fn shape<'a>(&'a self, heights_nm: &[Vec<f64>], figures_nm: &[&'a Plane<f64>]) -> Vec<Surface<'a>> {
        let surface = |(index, stamps): (usize, &Stamps)| Surface {
            raised: stamps.surface(&heights_nm[index]),
            figures: [self.figures_nm[index].as_ref(), figures_nm.get(index).copied()],
            stop: self.stops[index].as_ref(),
        };
        self.mirrors.iter().enumerate().map(surface).collect()
    }

    /// Leaves in the beam the field over `window` of the pupil, before its mask.
    pub fn propagate(&self, beam: &mut Beam, surfaces: &[Surface<'_>], light: &Light, window: &Range<usize>) {
        self.travel(beam, surfaces, &self.legs_m, light, window);
    }

    /// Leaves in the beam the field that leaves the last of these mirrors, which are the first ones.
    pub fn meet_mirrors(&self, beam: &mut Beam, surfaces: &[Surface<'_>], light: &Light) {
        self.travel(beam, surfaces, &self.legs_m[..surfaces.len()], light, &(0..self.grid.size));
    }

    /// Free space filters each axis by itself, in either order. So one pass ends a leg along its axis, meets the
    /// mirrors that lie there, and begins the next leg.
    fn travel(&self, beam: &mut Beam, surfaces: &[Surface<'_>], legs_m: &[f64], light: &Light, window: &Range<usize>) {
        let (size, wavelength_m) = (self.grid.size, light.wavelength_m);
        // Free space leaves an unbounded plane wave as it is.
        let matters = |&leg: &usize| legs_m[leg] != 0.0 && (leg > 0 || light.aperture.is_some());
        let legs: Vec<usize> = (0..legs_m.len()).filter(matters).collect();
        let gains = |&leg: &usize| -> Vec<c64> {
            let gain = |&cycles: &isize| self.grid.free_space(cycles, wavelength_m, legs_m[leg]) / size as f64;
            self.fourier.transform.frequencies.iter().map(gain).collect()
        };
        let gains: Vec<_> = legs.iter().map(gains).collect();

        let work = |pass: usize, before: &Strips, first: usize, strip: &mut Strip| {
            // The last pass runs along the rows.
            let lines = if (legs.len() - pass).is_multiple_of(2) { Lines::Rows } else { Lines::Columns };
            let ended = pass.checked_sub(1);
            match (ended, light.aperture.as_deref()) {
                (Some(leg), _) => {
                    before.across(first, strip);
                    self.fourier.transform.filter(strip, &gains[leg]);
                }
                (None, Some(aperture)) => lines.read(aperture, first, strip),
                (None, None) => strip.fill(Lanes::from_fn(|_| c64::ONE)),
            }
            let met = ended.map_or(0, |leg| legs[leg])..legs.get(pass).copied().unwrap_or(surfaces.len());
            surfaces[met].iter().for_each(|surface| surface.reflect(strip, lines, first, wavelength_m));
            if let Some(gains) = gains.get(pass) {
                self.fourier.transform.filter(strip, gains);
            }
        };
        let [before, after] = &mut beam.spares;
        for pass in 0..legs.len() {
            Pass::square(size).to_strips(after, |first, strip| work(pass, before, first, strip));
            std::mem::swap(before, after);
        }
        let last = Pass { lines: window.len(), length: size, kept: window.clone() };
        last.to_rows(&mut beam.light, |first, strip| work(legs.len(), before, window.start + first, strip));
    }
}

impl Surface<'_> {
    /// What the mirror multiplies the field by.
    pub fn reflection(&self, wavelength_m: f64) -> Plane {
        let mut reflection = Plane::default();
        Pass::square(self.raised.width).to_rows(&mut reflection, |first, strip| {
            strip.fill(Lanes::from_fn(|_| c64::ONE));
            self.reflect(strip, Lines::Rows, first, wavelength_m);
        });
        reflection
    }

    /// Multiplies the strip that begins with line `first` by exp(+4πi h/λ), and by the stop.
    fn reflect(&self, strip: &mut Strip, lines: Lines, first: usize, wavelength_m: f64) {
        let mut heights_nm = vec![[0.0; DOUBLE_LANES]; strip.len()];
        for part in [&*self.raised].into_iter().chain(self.figures.into_iter().flatten()) {
            lines.visit(part, first, |at, more| {
                heights_nm[at] = std::array::from_fn(|lane| heights_nm[at][lane] + more[lane])
            });
        }
        with_unit!(|unit| for (value, heights_nm) in strip.iter_mut().zip(&heights_nm) {
            *value = (unit.load(value) * phasors(unit, *heights_nm, 2e-9 / wavelength_m)).stored();
        });
        if let Some(stop) = self.stop {
            lines.visit(stop, first, |at, open| strip[at] = Lanes::from_fn(|lane| strip[at].lane(lane) * open[lane]));
        }
    }
}

/// exp(2πi × values × scale) to 1e-15. Unlike the library's, it has no branch.
#[inline(always)]
fn phasors<U: Unit<f64>>(unit: U, values: [f64; DOUBLE_LANES], scale: f64) -> Vector<U, f64> {
    // Adding 1.5 × 2⁵² rounds to a whole number. A quarter of what is left is small enough for Taylor's series.
    const ROUNDER: f64 = 6_755_399_441_055_744.0;
    // The coefficients of cos x and of sin x / x in x², from the last term down.
    const SERIES: [[f64; 2]; 9] = {
        let (mut series, mut term) = ([[1.0; 2]; 9], 1);
        while term < 9 {
            let cos = -series[9 - term][1] / (2 * term) as f64;
            series[8 - term] = [cos, cos / (2 * term + 1) as f64];
            term += 1;
        }
        series
    };
    let (turns, rounder) = (unit.product(unit.repeat(scale), unit.twice(&values)), unit.repeat(ROUNDER));
    let whole = unit.difference(unit.sum(turns, rounder), rounder);
    let angle = unit.product(unit.repeat(TAU / 4.0), unit.difference(turns, whole));
    let (square, mut sums) = (unit.product(angle, angle), unit.pair(SERIES[0][0], SERIES[0][1]));
    for &[for_cos, for_sinc] in &SERIES[1..] {
        sums = unit.product_plus(sums, square, unit.pair(for_cos, for_sinc));
    }
    let quarter = unit.vector(unit.product(sums, unit.product_plus(angle, unit.pair(0.0, 1.0), unit.pair(1.0, 0.0))));
    let half = quarter * quarter;
    half * half
}

/// The same periodic image on `size` samples, which is no more than it has.
pub(crate) fn resampled(image: &Plane, size: usize) -> Plane {
    let fine = image.width;
    if size == fine {
        return image.clone();
    }
    let fourier = Fourier::new(fine);
    let spectrum = fourier.spectrum(image);
    let wave = |x: isize, y: isize| {
        let is_resolved = 2 * x.abs().max(y.abs()) < size as isize;
        spectrum.at(fourier.transform.slot(x), fourier.transform.slot(y)) * f64::from(is_resolved)
    };
    Fourier::new(size).synthesis(wave).map(|value| value / (fine * fine) as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_phasor_is_the_complex_exponential() {
        let heights_nm = Plane::from_fn(77, |x, y| ((x + 77 * y) as f64 - 3000.0) * 1.37e-3);
        let light = Surface { raised: Arc::new(heights_nm.clone()), figures: [None; 2], stop: None }.reflection(2e-9);
        for (value, turns) in light.samples().iter().zip(heights_nm.samples()) {
            assert!((value - c64::cis(TAU * turns)).norm() < 5e-15, "{turns}");
        }
    }

    #[test]
    fn travelling_there_and_back_returns_the_input() {
        for size in [48, 60] {
            let input = Plane::from_fn(size, |x, y| ((x * x + 3 * y * x) as f64).cos() * (y % 7) as f64);
            let relay = Relay::new(&Grid { size, spacing_m: 1e-4, first_m: 0.0 }, size, &[]);
            let light = Light { wavelength_m: 635e-9, aperture: Some(Arc::new(input.map(|&value| value.into()))) };
            let flat = [Surface { raised: Arc::new(Plane::filled(size, 0.0)), figures: [None; 2], stop: None }];
            let distance = |legs_m: &[f64]| {
                let mut beam = Beam::default();
                relay.travel(&mut beam, &flat, legs_m, &light, &(3..size - 4));
                (beam.light.matrix() - input.cropped(&(3..size - 4)).map(|&value| c64::from(value)).matrix()).norm_max()
            };
            assert!(distance(&[0.8, 0.0]) > 1.0 && distance(&[0.8, -0.8]) < 1e-13 && distance(&[0.0, 0.0]) == 0.0);
        }
    }
}
