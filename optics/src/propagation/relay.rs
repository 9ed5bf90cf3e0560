//! From the first pupil, by way of each mirror, back to the pupil.

use std::f64::consts::FRAC_PI_2;
use std::ops::Range;

use faer::c64;
use rayon::prelude::*;

use super::fourier::Fourier;
use super::influence::Placement;
use super::plane::{Grid, Plane, frequency, vectorised};
use super::stamps::Stamps;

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
        vectorised(
            #[inline(always)]
            || {
                for (value, height) in light.iter_mut().zip(heights) {
                    *value *= phasor(height * turns_per_nm);
                }
            },
        );
    });
}

/// exp(2πi × turns) to 1e-15. Unlike the library's, it has no branch, so a loop over it becomes vector code.
#[inline(always)]
fn phasor(turns: f64) -> c64 {
    // Adding 1.5 × 2⁵² rounds to a whole number. A quarter of what is left is small enough for Taylor's series.
    const ROUNDER: f64 = 6_755_399_441_055_744.0;
    // The ratios of successive terms of the two series, from the last term down.
    const RATIOS: [[f64; 2]; 8] = {
        let (mut ratios, mut term) = ([[0.0; 2]; 8], 0);
        while term < 8 {
            let order = (16 - 2 * term) as f64;
            ratios[term] = [1.0 / (order * (order - 1.0)), 1.0 / (order * (order + 1.0))];
            term += 1;
        }
        ratios
    };
    let angle = (turns - ((turns + ROUNDER) - ROUNDER)) * FRAC_PI_2;
    let square = angle * angle;
    let (mut cos, mut sinc) = (1.0, 1.0);
    for [for_cos, for_sinc] in RATIOS {
        cos = 1.0 - cos * (square * for_cos);
        sinc = 1.0 - sinc * (square * for_sinc);
    }
    let quarter = c64::new(cos, sinc * angle);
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
    use std::f64::consts::TAU;

    use super::*;

    #[test]
    fn the_phasor_is_the_complex_exponential() {
        for step in -3000..3000 {
            let turns = f64::from(step) * 1.37e-3;
            assert!((phasor(turns) - c64::cis(TAU * turns)).norm() < 5e-15, "{turns}");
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
