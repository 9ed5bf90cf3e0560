//! What a simulation adds to the model: errors of the optics, and a sensor that sees them.

use std::ops::Range;

use darkhole_core::{Command, Complex64, Result};
use darkhole_linalg::{Cholesky, Mat, Parallel, dot};

use crate::Optics;
use crate::propagation::{Fourier, Plane, frequency};

/// A real image across the beam, which is only of use with the [`Optics`] that it was made for.
#[derive(Clone, Debug)]
pub struct Screen(pub(crate) Plane<f64>);

impl Screen {
    /// This surface, and the one that would make this wavefront by reflection.
    #[must_use]
    pub fn with_surface_of(mut self, wavefront: &Self) -> Self {
        self.0.values.iter_mut().zip(wavefront.0.samples()).for_each(|(surface, path)| *surface += path / 2.0);
        self
    }
}

/// Errors that the model does not know of.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Aberrations {
    /// The surface error of each mirror, from the first.
    pub figures_nm: Vec<Screen>,
    /// The error of the wavefront that enters.
    pub wavefront_nm: Option<Screen>,
    /// The fractional error of the amplitude in the pupil.
    pub amplitude: Option<Screen>,
    /// The star's (x, y) from its usual place in λ₀/D, as a tilt of the light in the pupil.
    pub pointing: (f64, f64),
}

impl Aberrations {
    pub(crate) fn figures(&self) -> Vec<&Plane<f64>> {
        self.figures_nm.iter().map(|screen| &screen.0).collect()
    }

    /// Applies the amplitude's error to the light over `window` of the grid.
    pub(crate) fn apply_amplitude(&self, light: &mut Plane, window: &Range<usize>) {
        let Some(Screen(errors)) = &self.amplitude else { return };
        light.samples_mut().chunks_mut(window.len()).zip(window.clone()).map_in_parallel(|(row, y)| {
            row.iter_mut().zip(&errors.row(y)[window.clone()]).for_each(|(value, error)| *value *= 1.0 + error);
        });
    }
}

/// A power law over a ring of spatial frequencies, from which screens are made.
pub struct Spectrum {
    fourier: Fourier,
    /// The place and amplitude of one of each pair of opposite waves.
    waves: Vec<(usize, f64)>,
}

impl Spectrum {
    /// Power that falls as frequency^−`exponent` between these `cycles` across the pupil, as far as the grid holds.
    pub fn new(optics: &Optics, cycles: (f64, f64), exponent: f64) -> Self {
        let (size, per_bin) = (optics.grid.size, optics.diameter_m / optics.grid.period_m());
        let wave = |place: usize| {
            let (x, y) = (frequency(place % size, size), frequency(place / size, size));
            let radius = ((x * x + y * y) as f64).sqrt() * per_bin;
            let is_wanted = (y, x) > (0, 0) && 2 * x.unsigned_abs() < size && (cycles.0..=cycles.1).contains(&radius);
            is_wanted.then(|| (place, radius.powf(-exponent / 2.0)))
        };
        let mut waves: Vec<_> = (0..size * size / 2).filter_map(wave).collect();
        let rms = waves.iter().map(|(_, amplitude)| amplitude * amplitude).sum::<f64>().sqrt();
        waves.iter_mut().for_each(|(_, amplitude)| *amplitude /= rms);
        Self { fourier: Fourier::new(size), waves }
    }

    /// The number of coefficients that make a screen.
    pub fn terms(&self) -> usize {
        2 * self.waves.len()
    }

    /// The sum of the waves. Independent coefficients of rms σ give a screen of rms σ.
    pub fn screen(&self, coefficients: &[f64]) -> Screen {
        let mut spectrum = Plane::filled(self.fourier.size(), Complex64::ZERO);
        for (&(place, amplitude), [re, im]) in self.waves.iter().zip(coefficients.as_chunks().0) {
            spectrum.values[place] = Complex64::new(*re, *im) * amplitude;
        }
        let bin = |cycles: isize| if cycles < 0 { spectrum.width - cycles.unsigned_abs() } else { cycles as usize };
        Screen(self.fourier.synthesis(|x, y| spectrum.at(bin(x), bin(y))).map(|value| value.re))
    }
}

/// A perfect wavefront sensor: the least-squares fit of some commands' surfaces to a surface, over the
/// aperture, or the pupil's square if there is none. It looks at the beam ahead of the pupil's mask.
pub struct ModeFit {
    optics: Optics,
    modes: Vec<Command>,
    normal_equations: Cholesky,
}

impl ModeFit {
    /// Combinations of modes that lie outside the aperture would get any coefficients. This share of a mode's own
    /// power, added to the diagonal, keeps them near 0.
    const RIDGE: f64 = 1e-4;

    /// The fit of these modes.
    pub fn new(optics: &Optics, modes: &[Command]) -> Result<Self> {
        let relay = optics.relay(0);
        let overlaps = |mode: &Command| {
            let surfaces = relay.shape(&optics.heights_nm(mode), &[]);
            let surface =
                Plane::from_fn(relay.grid.size, |x, y| surfaces.iter().map(|surface| surface.raised.at(x, y)).sum());
            Self::overlaps(optics, modes, &surface)
        };
        let gram: Vec<Vec<f64>> = modes.iter().map_in_parallel(overlaps);
        let ridge = Self::RIDGE * (0..modes.len()).map(|mode| gram[mode][mode]).sum::<f64>() / modes.len() as f64;
        let entry = |row: usize, column: usize| gram[row][column] + if row == column { ridge } else { 0.0 };
        let normal_equations = Cholesky::new(Mat::from_fn(modes.len(), modes.len(), entry).as_ref())?;
        Ok(Self { optics: optics.clone(), modes: modes.to_vec(), normal_equations })
    }

    /// The coefficient of each mode.
    pub fn coefficients(&self, surface_nm: &Screen) -> Vec<f64> {
        self.normal_equations.solve(&Self::overlaps(&self.optics, &self.modes, &surface_nm.0))
    }

    fn overlaps(optics: &Optics, modes: &[Command], surface: &Plane<f64>) -> Vec<f64> {
        let (aperture, pupil) = (optics.imager.aperture(0, optics.grid.size), &optics.imager.pupil);
        let light = |x, y| aperture.as_ref().map_or(1.0, |aperture| aperture.at(x, y).norm());
        let illuminated = |x, y| light(pupil.start + x, pupil.start + y) * surface.at(pupil.start + x, pupil.start + y);
        let weighted = Plane::from_fn(pupil.len(), illuminated).padded(optics.grid.size, pupil.start);
        let under_actuators: Vec<f64> =
            optics.relay(0).mirrors.iter().flat_map(|mirror| mirror.overlaps(&weighted)).collect();
        let under_commands = optics.drive.transposed(&under_actuators);
        modes.iter().map(|mode| dot(mode, &under_commands)).collect()
    }
}

impl Optics {
    /// The field at every pixel of the camera in one band, row by row, through imperfect optics.
    pub fn aberrated_field(&self, command: &Command, aberrations: &Aberrations, band: usize) -> Vec<Complex64> {
        self.fields(command, aberrations, &self.imager.camera, band..band + 1)
    }
}
