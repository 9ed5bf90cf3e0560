//! One field's way to the camera, linearised: in single precision, and on a coarse grid.
//!
//! Each station multiplies the light by a factor. They are the aperture, each mirror, the pupil's mask and the last
//! pupil. A small change of a factor adds light there, which the later stations carry on.

use std::f64::consts::{PI, TAU};
use std::ops::Range;

use faer::c64;

use crate::Optics;
use crate::jacobian::operator::{Buffer, Filter, Tail, Workspace};
use crate::lanes::single;
use crate::propagation::{Grid, Plane, Surface};

/// What all frames share in one band, at one wavelength.
pub(super) struct Path {
    /// The free space before each mirror.
    legs: Vec<Option<Filter>>,
    tail: Tail,
    grid: Grid,
    /// `None` for an unbounded wave.
    aperture: Option<Buffer>,
    /// The parts of the grid that the mask and the last pupil cover.
    windows: [Range<usize>; 2],
    pub wavelength_m: f64,
    /// The cycles in each metre of the pupil that a tilt of one λ₀/D makes.
    tilt_per_m: f64,
}

/// One station in one frame. An empty buffer multiplies by 1.
#[derive(Default)]
struct Station {
    factor: Buffer,
    /// The light that a unit change adds: one of the factor itself, or of a mirror's surface in nm.
    source: Buffer,
}

/// A path about one frame's light.
pub(super) struct Chain(Vec<Station>);

impl Path {
    pub fn new(optics: &Optics, band: usize, level: usize) -> Self {
        let (relay, light) = (optics.relay(level), optics.light(band, level));
        let (grid, train) = (relay.grid, optics.imager.train(band, relay.grid.size));
        let leg = |(mirror, &distance_m): (usize, &f64)| {
            let matters = distance_m != 0.0 && (mirror > 0 || light.aperture.is_some());
            matters.then(|| Filter::free_space(&grid, light.wavelength_m, distance_m, 0..grid.size))
        };
        Self {
            legs: relay.legs_m[..optics.mirrors.len()].iter().enumerate().map(leg).collect(),
            tail: Tail::new(optics, band, level),
            aperture: light.aperture.as_deref().map(Buffer::from_plane),
            windows: [train.entry.clone(), train.entry.start + train.exit.start..train.entry.start + train.exit.end],
            wavelength_m: light.wavelength_m,
            tilt_per_m: optics.imager.units[band] / optics.grid.spacing_m,
            grid,
        }
    }

    pub fn mask(&self) -> usize {
        self.legs.len() + 1
    }

    pub fn last_pupil(&self) -> usize {
        self.mask() + 1
    }

    /// The first station that cuts the beam, and its factor.
    pub fn first_cut(&self) -> (usize, &Buffer) {
        match (&self.aperture, &self.tail.apodiser) {
            (Some(aperture), _) => (0, aperture),
            (None, Some(apodiser)) => (self.mask(), apodiser),
            (None, None) => (self.last_pupil(), self.transmission()),
        }
    }

    pub fn transmission(&self) -> &Buffer {
        &self.tail.transmission
    }

    /// The part of the grid that a station covers.
    pub fn window(&self, station: usize) -> Range<usize> {
        station.checked_sub(self.mask()).map_or(0..self.grid.size, |pupil| self.windows[pupil].clone())
    }

    /// Each station's factor in `optics`, over this path's windows. The mirrors' are left out.
    pub fn pupils(&self, optics: &Optics, band: usize) -> Vec<Option<Plane>> {
        let (mask, last) = optics.imager.pupils(band, self.grid.size);
        let mut pupils = vec![None; self.mask()];
        pupils[0] = optics.imager.aperture(band, self.grid.size).as_deref().cloned();
        pupils.extend([mask.map(|mask| mask.cropped(&self.windows[0])), Some(last.cropped(&self.windows[1]))]);
        pupils
    }

    /// Carries light to a station from the one before, or in the adjoint back.
    fn reach(&self, station: usize, workspace: &mut Workspace, is_adjoint: bool) {
        match self.legs.get(station - 1) {
            Some(leg) => leg.iter().for_each(|leg| leg.apply_to_both_axes(workspace, is_adjoint)),
            None if station == self.mask() => self.tail.reach_pupil(workspace, is_adjoint),
            None => self.tail.reach_stop(workspace, is_adjoint),
        }
    }

    /// Sends the light of a frame with these `surfaces`, and with the star this far off in λ₀/D.
    pub fn chain(&self, surfaces: &[Surface<'_>], pointing: (f64, f64), workspace: &mut Workspace) -> Chain {
        workspace.light = self.aperture.clone().unwrap_or_else(|| Buffer::from_fn(self.grid.size, |_, _| c64::ONE));
        let mut stations = vec![Station::default()];
        for surface in surfaces {
            self.reach(stations.len(), workspace, false);
            let factor = Buffer::from_plane(&surface.reflection(self.wavelength_m));
            workspace.light.weigh(&factor, false);
            let source = workspace.light.times(single(c64::new(0.0, 4e-9 * PI / self.wavelength_m)));
            stations.push(Station { factor, source });
        }

        self.reach(self.mask(), workspace, false);
        let axis = self.grid.axis(&self.windows[0], self.tilt_per_m.recip());
        let wave =
            |angle: f64| (0..axis.count).map(move |at| c64::cis(TAU * angle * (axis.first + at as f64 * axis.spacing)));
        let [across, down]: [Vec<c64>; 2] = [pointing.0, pointing.1].map(|angle| wave(angle).collect());
        let mut factor = Buffer::from_fn(axis.count, |x, y| across[x] * down[y]);
        workspace.light.weigh(&factor, false);
        let source = workspace.light.clone();
        if let Some(apodiser) = &self.tail.apodiser {
            [&mut factor, &mut workspace.light].into_iter().for_each(|buffer| buffer.weigh(apodiser, false));
        }
        stations.push(Station { factor, source });

        self.reach(self.last_pupil(), workspace, false);
        stations.push(Station { factor: self.transmission().clone(), source: workspace.light.clone() });
        Chain(stations)
    }
}

impl Chain {
    /// The change of the field at each pixel. `change` is given each station and a buffer, and says whether it has put
    /// a change there. It is `None` if none has.
    pub fn tangent(
        &self,
        path: &Path,
        workspace: &mut Workspace,
        mut change: impl FnMut(usize, &mut Buffer) -> bool,
    ) -> Option<Vec<c64>> {
        let mut has_light = false;
        for (number, Station { factor, source }) in self.0.iter().enumerate() {
            if has_light {
                path.reach(number, workspace, false);
                workspace.light.weigh(factor, false);
                if change(number, &mut workspace.spare) {
                    workspace.light.add_weighed(&workspace.spare, source);
                }
            } else if change(number, &mut workspace.light) {
                workspace.light.weigh(source, false);
                has_light = true;
            }
        }
        has_light.then(|| path.tail.image(workspace))
    }

    /// The adjoint of [`Self::tangent`]: `take` is given what each station's change adds to the product with `field`.
    pub fn adjoint(
        &self,
        path: &Path,
        field: &[c64],
        workspace: &mut Workspace,
        mut take: impl FnMut(usize, &mut Buffer),
    ) {
        path.tail.send_back(field, workspace);
        for (number, Station { factor, source }) in self.0.iter().enumerate().skip(1).rev() {
            workspace.spare.set_weighed(&workspace.light, source);
            take(number, &mut workspace.spare);
            workspace.light.weigh(factor, true);
            path.reach(number, workspace, true);
        }
        take(0, &mut workspace.light);
    }
}
