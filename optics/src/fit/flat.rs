//! The command that flattens the wavefront in the pupil. That brings the star to where the instrument has it.

use std::f64::consts::PI;

use darkhole_core::{Command, Gate, Result};
use darkhole_linalg::{self as linalg, dot};
use faer::{c32, c64};

use super::derivative::footprints;
use crate::Optics;
use crate::jacobian::operator::{Buffer, Filter, Footprints, Workspace};
use crate::propagation::{Plane, resampled};

/// Tikhonov's α for each round, over a lit actuator's curvature. The first keeps the dim actuators from large strokes.
/// The later ones take shorter steps, which serve better along the limits.
const REGULARISATIONS: [f64; 8] = [1e-3, 1e-3, 1e-2, 1e-2, 0.1, 0.1, 1.0, 1.0];

/// The wavefront on a coarse grid, as a height of surface, weighted by the light's amplitude.
struct Wavefront<'a> {
    optics: &'a Optics,
    /// Each mirror that is nearest the pupil, with the free space from it.
    mirrors: Vec<(usize, Footprints, Filter)>,
    amplitudes: Plane<f64>,
}

/// `optics` has the star on its axis.
pub(super) fn flat_command(optics: &Optics, level: usize) -> Result<Command> {
    let (layout, relay, gate) = (&optics.layout, optics.relay(level), Gate::new(&optics.layout, None)?);
    let band = layout.middle_band();
    let (size, light) = (relay.grid.size, optics.light(band, level));
    let mask = optics.imager.planes.built_mask(band);
    let mask = mask.map(|mask| resampled(&mask.padded(optics.grid.size, optics.imager.pupil.start), size));
    let field = optics.beams.lend(|beam| {
        relay.propagate(
            beam,
            &relay.shape(&optics.heights_nm(&Command::flat(layout.actuators())), &[]),
            &light,
            &(0..size),
        );
        Plane::from_fn(size, |x, y| beam.light.at(x, y) * mask.as_ref().map_or(c64::ONE, |mask| mask.at(x, y)))
    });
    // The figures give the phase's whole turns, and the field the rest.
    let per_nm = 4e-9 * PI / light.wavelength_m;
    let figures =
        Plane::from_fn(size, |x, y| relay.figures_nm.iter().flatten().map(|figure| figure.at(x, y)).sum::<f64>());
    let rest = Plane::from_fn(size, |x, y| field.at(x, y) * c64::cis(-per_nm * figures.at(x, y)));
    let piston = rest.values.iter().sum::<c64>().conj();
    let errors_nm = Plane::from_fn(size, |x, y| figures.at(x, y) + (rest.at(x, y) * piston).arg() / per_nm);

    let nearest_m = optics.mirrors.iter().map(|mirror| mirror.distance_m.abs()).fold(f64::INFINITY, f64::min);
    let mirrors = footprints(optics, level)
        .into_iter()
        .zip(&optics.mirrors)
        .enumerate()
        .filter(|(_, (_, mirror))| mirror.distance_m.abs() == nearest_m);
    let mirrors = mirrors.map(|(number, (footprints, mirror))| {
        (number, footprints, Filter::free_space(&relay.grid, light.wavelength_m, mirror.distance_m, 0..size))
    });
    Wavefront { optics, mirrors: mirrors.collect(), amplitudes: field.map(|value| value.norm()) }
        .flatten(&errors_nm, &gate)
}

impl Wavefront<'_> {
    fn flatten(&self, errors_nm: &Plane<f64>, gate: &Gate) -> Result<Command> {
        let (actuators, errors) = (self.optics.layout.actuators(), self.weighted(errors_nm));
        let left = |command: &Command| -> Vec<f64> {
            self.of(command).iter().zip(&errors).map(|(added, error)| added + error).collect()
        };
        // Signs without a pattern give each actuator's own curvature, summed.
        let uneven: Vec<f64> = Command::chirp(actuators, 1.0).iter().map(|height| height.signum()).collect();
        let moved: usize = self.mirrors.iter().map(|(_, footprints, _)| footprints.actuators()).sum();
        let squared = |values: &[f64]| dot(values, values);
        let curvature = squared(&self.of(&uneven)) / moved as f64;
        let cost = |command: &Command| squared(&left(command)) + REGULARISATIONS[0] * curvature * squared(command);

        let mut command = gate.project(&Command::flat(actuators))?;
        for regularisation in REGULARISATIONS {
            let tied = |mut values: Vec<f64>, more: &[f64], factor: f64| {
                values.iter_mut().zip(more).for_each(|(value, more)| *value += factor * curvature * more);
                gate.average_within_ties(&mut values);
                values
            };
            let slope = tied(self.transposed(&left(&command)), &command, REGULARISATIONS[0]);
            let product = |step: &[f64]| tied(self.transposed(&self.of(step)), step, regularisation);
            let step = linalg::conjugate_gradients(
                slope,
                product,
                <[f64]>::to_vec,
                linalg::Limits { most_steps: 100, tolerance: 1e-6 },
            );
            let next = gate.project(&(&command - &Command::from(step)))?;
            if cost(&next) < cost(&command) {
                command = next;
            }
        }
        Ok(command)
    }

    /// Heights times the amplitude, without their piston.
    fn weighted(&self, heights_nm: &Plane<f64>) -> Vec<f64> {
        let amplitudes = &self.amplitudes.values;
        let weighted = |piston: f64| {
            heights_nm
                .values
                .iter()
                .zip(amplitudes)
                .map(|(height, amplitude)| (height - piston) * amplitude)
                .collect::<Vec<_>>()
        };
        weighted(dot(&weighted(0.0), amplitudes) / dot(amplitudes, amplitudes))
    }

    /// What a command adds. The real part of a small ripple's field is the phase that reaches the pupil.
    fn of(&self, command: &[f64]) -> Vec<f64> {
        let heights: Vec<c32> = self.optics.drive.heights(command).into_iter().map(|nm| (nm as f32).into()).collect();
        let (mut sum, mut workspace) = (Buffer::zeros(self.amplitudes.width), Workspace::default());
        for (number, footprints, leg) in &self.mirrors {
            footprints.raise(&heights[self.optics.layout.mirror_range(*number)], &mut workspace.light);
            leg.apply_to_both_axes(&mut workspace, false);
            sum.add(&workspace.light);
        }
        self.weighted(&sum.real_part())
    }

    /// The transpose of [`Self::of`], for values without piston.
    fn transposed(&self, values: &[f64]) -> Vec<f64> {
        let (layout, side) = (&self.optics.layout, self.amplitudes.width);
        let (mut sums, mut workspace) = (vec![c32::ZERO; layout.actuators()], Workspace::default());
        for (number, footprints, leg) in &self.mirrors {
            workspace.light = Buffer::from_fn(side, |x, y| (values[y * side + x] * self.amplitudes.at(x, y)).into());
            leg.apply_to_both_axes(&mut workspace, true);
            footprints.overlaps(&workspace.light, &mut sums[layout.mirror_range(*number)]);
        }
        self.optics.drive.transposed(&sums.iter().map(|sum| f64::from(sum.re)).collect::<Vec<_>>())
    }
}
