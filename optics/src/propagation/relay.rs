//! From the first pupil, by way of each mirror, back to the pupil.

use std::f64::consts::TAU;
use std::ops::Range;

use faer::c64;
use rayon::prelude::*;

use super::fourier::Fourier;
use super::influence::Placement;
use super::plane::{Grid, Plane, frequency};
use super::stamps::Stamps;
use crate::lanes::{DOUBLE_LANES, Lanes, Unit, Vector, with_unit};

/// The buffers of one propagation.
#[derive(Default)]
pub(crate) struct Beam {
    /// Each mirror's surface in nm.
    pub surfaces: Vec<Plane<f64>>,
    pub light: Plane,
    pub spare: Plane,
}

/// The mirrors and the free space between them, on one grid.
pub(crate) struct Relay {
    pub grid: Grid,
    pub mirrors: Vec<Stamps>,
    /// The distance to each mirror from the plane before it, and lastly to the pupil.
    pub legs_m: Vec<f64>,
    /// `None` for an unbounded wave.
    aperture: Option<Plane<f64>>,
    fourier: Fourier,
}

impl Relay {
    /// The aperture may be on a finer grid over the same square, and then loses the detail that `grid` cannot hold.
    pub fn new(grid: Grid, mirrors: &[Placement], aperture: Option<&Plane<f64>>) -> Self {
        let distances = || mirrors.iter().map(|mirror| mirror.distance_m);
        Self {
            grid,
            mirrors: mirrors.iter().map(|mirror| Stamps::new(mirror, &grid)).collect(),
            legs_m: [0.0]
                .into_iter()
                .chain(distances())
                .zip(distances().chain([0.0]))
                .map(|(from, to)| from - to)
                .collect(),
            aperture: aperture.map(|aperture| resampled(aperture, grid.size)),
            fourier: Fourier::new(grid.size),
        }
    }

    /// Sets the beam's surfaces from each mirror's heights, on top of its figure if there is one.
    pub fn shape(&self, beam: &mut Beam, heights_nm: &[Vec<f64>], figures_nm: &[&Plane<f64>]) {
        beam.surfaces.resize_with(self.mirrors.len(), Plane::default);
        for (index, (stamps, surface)) in self.mirrors.iter().zip(&mut beam.surfaces).enumerate() {
            stamps.surface(&heights_nm[index], figures_nm.get(index).copied(), surface);
        }
    }

    /// Leaves in the beam the field over `window` of the pupil, before its mask.
    pub fn propagate(&self, beam: &mut Beam, wavelength_m: f64, window: &Range<usize>) {
        self.meet_mirrors(beam, wavelength_m, |_, _| {});
        self.travel(&mut beam.light, &mut beam.spare, wavelength_m, self.legs_m[self.mirrors.len()], window);
    }

    /// Takes the light as far as the last mirror, showing `visit` each surface and the field that leaves it.
    pub fn meet_mirrors(&self, beam: &mut Beam, wavelength_m: f64, mut visit: impl FnMut(&Plane<f64>, &Plane)) {
        let Beam { surfaces, light, spare } = beam;
        let size = self.grid.size;
        light.reshape(size, size);
        match &self.aperture {
            Some(aperture) => light.values.iter_mut().zip(aperture.samples()).for_each(|(to, from)| *to = from.into()),
            None => light.samples_mut().fill(c64::ONE),
        }
        for (index, (surface, &leg_m)) in surfaces.iter().zip(&self.legs_m).enumerate() {
            // Free space leaves an unbounded plane wave as it is.
            if index > 0 || self.aperture.is_some() {
                self.travel(light, spare, wavelength_m, leg_m, &(0..size));
            }
            reflect(light, surface, wavelength_m);
            visit(surface, light);
        }
    }

    fn travel(&self, light: &mut Plane, spare: &mut Plane, wavelength_m: f64, distance_m: f64, window: &Range<usize>) {
        let size = self.grid.size;
        if distance_m != 0.0 {
            let gain = |bin| self.grid.free_space(frequency(bin, size), wavelength_m, distance_m) / size as f64;
            self.fourier.filter_separably(light, spare, &(0..size).map(gain).collect::<Vec<_>>(), window);
        } else if window.len() < size {
            for (row, y) in window.clone().enumerate() {
                light.values.copy_within(y * size + window.start..y * size + window.end, row * window.len());
            }
            light.reshape(window.len(), window.len());
        }
    }
}

/// Multiplies the field by exp(+4πi h/λ).
pub(crate) fn reflect(light: &mut Plane, surface_nm: &Plane<f64>, wavelength_m: f64) {
    let turns_per_nm = 2e-9 / wavelength_m;
    light.samples_mut().par_chunks_mut(8192).zip(surface_nm.samples().par_chunks(8192)).for_each(|(light, heights)| {
        let ((groups, rest), (height_groups, other_heights)) =
            (light.as_chunks_mut::<DOUBLE_LANES>(), heights.as_chunks());
        with_unit!(|unit| for (values, heights) in groups.iter_mut().zip(height_groups) {
            let light = unit.load(&Lanes::from_fn(|lane| values[lane]));
            let reflected = (light * phasors(unit, *heights, turns_per_nm)).stored();
            (0..DOUBLE_LANES).for_each(|lane| values[lane] = reflected.lane(lane));
        });
        rest.iter_mut().zip(other_heights).for_each(|(value, height)| *value *= c64::cis(TAU * height * turns_per_nm));
    });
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
    let (turns, rounder) = (unit.product(unit.pack(values), unit.repeat(scale)), unit.repeat(ROUNDER));
    let whole = unit.difference(unit.sum(turns, rounder), rounder);
    let angle = unit.product(unit.difference(turns, whole), unit.repeat(TAU / 4.0));
    let (square, mut cos, mut sinc) =
        (unit.product(angle, angle), unit.repeat(SERIES[0][0]), unit.repeat(SERIES[0][1]));
    for [for_cos, for_sinc] in &SERIES[1..] {
        cos = unit.product_plus(cos, square, unit.repeat(*for_cos));
        sinc = unit.product_plus(sinc, square, unit.repeat(*for_sinc));
    }
    let quarter = Vector::from_parts(unit, cos, unit.product(sinc, angle));
    let half = quarter * quarter;
    half * half
}

/// The same periodic image on `size` samples, which is no more than it has.
fn resampled(image: &Plane<f64>, size: usize) -> Plane<f64> {
    let fine = image.width;
    if size == fine {
        return image.clone();
    }
    let (mut spectrum, mut spare) = (image.map(|&value| c64::from(value)), Plane::default());
    Fourier::new(fine).transform(&mut spectrum, &mut spare);
    let source = |bin| frequency(bin, size).rem_euclid(fine as isize) as usize;
    let mut coarse = Plane::from_fn(size, |x, y| {
        if 2 * x == size || 2 * y == size { c64::ZERO } else { spectrum.at(source(x), source(y)) }
    });
    Fourier::new(size).synthesise(&mut coarse, &mut spare);
    coarse.map(|value| value.re / (fine * fine) as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_phasor_is_the_complex_exponential() {
        let heights_nm = Plane::from_fn(77, |x, y| ((x + 77 * y) as f64 - 3000.0) * 1.37e-3);
        let mut light = Plane::filled(77, c64::ONE);
        reflect(&mut light, &heights_nm, 2e-9);
        for (value, turns) in light.samples().iter().zip(heights_nm.samples()) {
            assert!((value - c64::cis(TAU * turns)).norm() < 5e-15, "{turns}");
        }
    }

    #[test]
    fn travelling_there_and_back_returns_the_input_on_odd_and_even_grids() {
        for size in [45, 48] {
            let relay = Relay::new(Grid { size, spacing_m: 1e-4, first_m: 0.0 }, &[], None);
            let input = Plane::from_fn(size, |x, y| c64::cis((x * x + 3 * y * x) as f64) * (y % 7) as f64);
            let (mut light, mut spare) = (input.clone(), Plane::default());
            let distance = |light: &Plane| (light.matrix() - input.matrix()).norm_max();
            relay.travel(&mut light, &mut spare, 635e-9, 0.8, &(0..size));
            assert!(distance(&light) > 1.0);
            relay.travel(&mut light, &mut spare, 635e-9, -0.8, &(0..size));
            assert!(distance(&light) < 1e-13);
        }
    }
}
