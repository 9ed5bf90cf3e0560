//! What the modes of the instrument's disturbances do to the dark hole.

use std::f64::consts::TAU;

use darkhole_core::{Command, Complex64, Disturbances, Jacobian, Model, Result, memory};
use darkhole_linalg::{self as linalg, Cholesky, Limits, Parallel};

use crate::aberration::Screen;
use crate::propagation::Plane;
use crate::{Optics, WavefrontMode};

/// A command's stroke costs this share of the light that an average actuator makes with it. Fields that the mirrors
/// make only with far more stroke would not carry over to the Jacobian of another shape.
const STROKE_COST: f64 = 1e-3;
/// That of a control loop's Jacobian.
const JACOBIAN_TOLERANCE: f64 = 0.005;
/// A matrix-free search ends once a hundredth of a mode's light is left to gain.
const SEARCH: Limits = Limits { most_steps: 50, tolerance: 0.01 };

impl Optics {
    /// Samples the instrument's disturbances, and tells the layout of them.
    pub(crate) fn with_disturbances(mut self) -> Result<Self> {
        let (modes, laws) = self.instrument.disturbed_modes()?;
        if !modes.is_empty() {
            self.disturbed_modes = modes.into();
            let optics = self.clone();
            self.layout.disturbances = Disturbances::new(laws, move || optics.resembling_commands());
        }
        Ok(self)
    }

    /// The modes of the instrument's disturbances, in order.
    pub fn disturbed_modes(&self) -> &[WavefrontMode] {
        &self.disturbed_modes
    }

    /// The sum of those modes, each times its coefficient.
    pub fn disturbed_wavefront(&self, coefficients_nm: &[f64]) -> Screen {
        Screen(self.sum_on_grid(self.disturbed_modes.iter().zip(coefficients_nm.iter().copied())))
    }

    fn sum_on_grid<'a>(&self, terms: impl IntoIterator<Item = (&'a WavefrontMode, f64)>) -> Plane<f64> {
        let mut sum = Plane::filled(self.imager.pupil.len(), 0.0);
        for (mode, factor) in terms {
            mode.heights.iter().for_each(|&(sample, height)| sum.values[sample] += factor * height);
        }
        sum.padded(self.grid.size, self.imager.pupil.start)
    }

    /// G: the derivative of the hole's field per nanometre of each of these modes, about `command`. It is that of each
    /// band's own wavelength.
    pub fn mode_fields(&self, command: &Command, modes: &[WavefrontMode]) -> Result<Vec<Vec<Complex64>>> {
        memory::check("a field for each mode", 32.0 * self.layout.samples() as f64 * modes.len() as f64)?;
        let surfaces = self.relay(0).shape(&self.heights_nm(command), &[]);
        let field = |mode| {
            let heights = self.sum_on_grid([(mode, 1.0)]);
            let in_band = |band: usize| {
                let per_nm = Complex64::I * TAU / self.layout.bands[band].wavelength_nm;
                self.beams.lend(|beam| {
                    self.send_through(beam, &surfaces, band, |x, y| per_nm * heights.at(x, y));
                    self.imager.image(beam, &self.imager.hole, band)
                })
            };
            (0..self.layout.bands.len()).flat_map(in_band).collect()
        };
        Ok(modes.iter().map_in_parallel(field))
    }

    /// For each mode with the field f, the u that makes |Γ u − f|² + ε |u|² least, about flat mirrors.
    fn resembling_commands(&self) -> Result<Vec<Command>> {
        let (layout, flat) = (&self.layout, Command::flat(self.layout.actuators()));
        let fields = self.mode_fields(&flat, &self.disturbed_modes)?;
        let jacobian = self.clone().with_jacobian_tolerance(JACOBIAN_TOLERANCE).jacobian(&flat);
        let light = jacobian.actuator_contrasts(layout).iter().sum::<f64>() * layout.samples() as f64;
        let cost = STROKE_COST * light / layout.actuators() as f64;
        if !jacobian.is_held() {
            return Ok(fields.iter().map_in_parallel(|field| searched(&jacobian, field, cost)));
        }
        let (basis, gamma) = (jacobian.basis()?, jacobian.low_rank()?.coefficients());
        let mut normal = linalg::gram(gamma);
        (0..normal.nrows()).for_each(|row| normal[(row, row)] += cost);
        let normal = Cholesky::new(normal.as_ref())?;
        let command = |field: &Vec<_>| linalg::apply(gamma.transpose(), &normal.solve(&basis.reduce(field))).into();
        Ok(fields.iter().map(command).collect())
    }
}

fn searched(jacobian: &Jacobian, field: &[Complex64], cost: f64) -> Command {
    let product = |step: &[f64]| {
        jacobian.adjoint(&jacobian.apply(step)).iter().zip(step).map(|(sum, height)| sum + cost * height).collect()
    };
    linalg::conjugate_gradients(jacobian.adjoint(field), product, <[f64]>::to_vec, SEARCH).into()
}
