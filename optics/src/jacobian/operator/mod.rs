//! The Jacobian without a matrix: one propagation for a product, and one back for its adjoint.
//!
//! A small change δh of a mirror adds (4πi/λ) δh × (the field that leaves it) to the beam. That light is followed in
//! single precision, on the coarsest grid that gives the same derivative as the full model.

mod buffer;
mod filter;
mod footprints;
mod tail;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use darkhole_core::{Command, JacobianFactors, JacobianOperator};
use faer::{c32, c64};

use super::{Factored, Reflection, level};
use crate::Optics;
use crate::lanes::{double, single};
use crate::propagation::once;
pub(crate) use buffer::{Buffer, Workspace};
pub(crate) use filter::Filter;
pub(crate) use footprints::Footprints;
pub(crate) use tail::Tail;

/// One mirror in one band.
struct MirrorPlane {
    /// From the mirror before it, if that lies elsewhere.
    leg: Option<Filter>,
    /// `None` on the first mirror, which no change has reached.
    reflection: Option<Buffer>,
    source: Buffer,
}

/// From the actuators to the dark hole in one band.
pub(super) struct BandOperator {
    mirrors: Arc<[Footprints]>,
    planes: Vec<MirrorPlane>,
    tail: Arc<Tail>,
}

impl BandOperator {
    pub fn in_bands(optics: &Optics, command: &Command, bands: Range<usize>, level: usize) -> Vec<Self> {
        let (relay, heights_nm) = (optics.relay(level), optics.heights_nm(command));
        let footprints = |stamps| Footprints::new(stamps, relay.grid.size, level::negligible(optics));
        let mirrors: Arc<[_]> = relay.mirrors.iter().map(footprints).collect();
        bands.map(|band| Self::new(optics, &heights_nm, band, level, Arc::clone(&mirrors))).collect()
    }

    fn new(optics: &Optics, heights_nm: &[Vec<f64>], band: usize, level: usize, mirrors: Arc<[Footprints]>) -> Self {
        let (relay, wavelength_m) = (optics.relay(level), optics.wavelength_m(band));
        let plane = |(index, mirror): (usize, Reflection)| MirrorPlane {
            leg: (index > 0 && relay.legs_m[index] != 0.0)
                .then(|| Filter::free_space(&relay.grid, wavelength_m, relay.legs_m[index], 0..relay.grid.size)),
            reflection: (index > 0).then(|| Buffer::from_plane(&mirror.factor)),
            source: Buffer::from_plane(&mirror.source),
        };
        Self {
            mirrors,
            planes: Reflection::at_each_mirror(optics, heights_nm, band, level)
                .into_iter()
                .enumerate()
                .map(plane)
                .collect(),
            tail: optics.cache.tails.get((band, level), || Tail::new(optics, band, level)),
        }
    }

    pub fn product(&self, optics: &Optics, command_nm: &[c64]) -> Vec<c64> {
        let heights_nm: Vec<c32> = optics.drive.heights(command_nm).into_iter().map(single).collect();
        optics.cache.workspaces.lend(|workspace| self.forward(&heights_nm, workspace))
    }

    fn forward(&self, mut heights_nm: &[c32], workspace: &mut Workspace) -> Vec<c64> {
        for (plane, mirror) in self.planes.iter().zip(&*self.mirrors) {
            let own = heights_nm.split_off(..mirror.actuators()).expect("each actuator has a height");
            plane.leg.iter().for_each(|leg| leg.apply_to_both_axes(workspace, false));
            if let Some(reflection) = &plane.reflection {
                workspace.light.weigh(reflection, false);
                mirror.raise(own, &mut workspace.spare);
                workspace.light.add_weighed(&workspace.spare, &plane.source);
            } else {
                mirror.raise(own, &mut workspace.light);
                workspace.light.weigh(&plane.source, false);
            }
        }
        self.tail.forward(workspace)
    }

    fn backward(&self, field: &[c64], workspace: &mut Workspace) -> Vec<c32> {
        self.tail.backward(field, workspace);
        let mut end = self.mirrors.iter().map(Footprints::actuators).sum();
        let mut sums = vec![c32::ZERO; end];
        for (plane, mirror) in self.planes.iter().zip(&*self.mirrors).rev() {
            end -= mirror.actuators();
            workspace.spare.set_weighed(&workspace.light, &plane.source);
            mirror.overlaps(&workspace.spare, &mut sums[end..]);
            plane.reflection.iter().for_each(|reflection| workspace.light.weigh(reflection, true));
            plane.leg.iter().for_each(|leg| leg.apply_to_both_axes(workspace, true));
        }
        sums
    }
}

/// The Jacobian about one command.
pub(crate) struct Operator {
    optics: Optics,
    command: Command,
    /// For each band.
    bands: Vec<BandOperator>,
    /// Computed only if the values or the basis are asked for.
    factored: OnceLock<Factored>,
}

impl Operator {
    pub fn new(optics: &Optics, command: &Command) -> Self {
        let bands =
            BandOperator::in_bands(optics, command, 0..optics.layout.bands.len(), level::coarsest(optics, command));
        Self { optics: optics.clone(), command: command.clone(), bands, factored: OnceLock::new() }
    }
}

impl JacobianOperator for Operator {
    fn product(&self, heights_nm: &[c64], band: usize) -> Vec<c64> {
        self.bands[band].product(&self.optics, heights_nm)
    }

    fn adjoint_product(&self, field: &[c64], band: usize) -> Vec<c64> {
        let sums = self.optics.cache.workspaces.lend(|workspace| self.bands[band].backward(field, workspace));
        self.optics.drive.transposed(&sums.into_iter().map(double).collect::<Vec<_>>())
    }

    fn factors(&self) -> Option<&dyn JacobianFactors> {
        Some(once::<Factored>(&self.factored, || Factored::new(&self.optics, &self.command)))
    }
}
