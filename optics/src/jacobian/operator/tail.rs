//! From the last mirror to the dark hole. None of it depends on the command.

use std::ops::Range;

use faer::c64;

use super::buffer::{Buffer, Workspace};
use super::filter::{Filter, Focus};
use crate::Optics;
use crate::lanes::{double, single};
use crate::propagation::Train;

/// The imager of one band, on the grid of one level.
pub(crate) struct Tail {
    /// `None` if the last mirror lies in the pupil.
    leg: Option<Filter>,
    size: usize,
    entry: Range<usize>,
    pub apodiser: Option<Buffer>,
    focus: Option<Focus>,
    pub transmission: Buffer,
    /// The sums along y and along x, over the box that holds the hole.
    camera: [Filter; 2],
    /// The box's width and height.
    frame: (usize, usize),
    /// Each pixel's column and row in the box.
    places: Vec<(u16, u16)>,
    /// At each pixel, or empty.
    field_stop: Vec<c64>,
}

impl Tail {
    pub fn new(optics: &Optics, band: usize, level: usize) -> Self {
        let (imager, grid) = (&*optics.imager, optics.grid.resized(optics.relays[level].0));
        let Train { entry, apodiser, convolution, exit, transmission, first, unit } = &*imager.train(band, grid.size);
        let camera = &optics.layout.camera;
        let places = || optics.layout.hole.iter().map(|pixel| (pixel.index % camera.width, pixel.index / camera.width));
        let (left, bottom) =
            places().fold((usize::MAX, usize::MAX), |(left, bottom), (x, y)| (left.min(x), bottom.min(y)));
        let frame =
            places().fold((0, 0), |(width, height), (x, y)| (width.max(x - left + 1), height.max(y - bottom + 1)));
        let corner = camera.position(bottom * camera.width + left);
        let sum = |(angle, count): (f64, usize)| {
            let frequencies = (angle * unit, unit / camera.pixels_per_lambda_d, count);
            Filter::fourier_sum((*first, exit.len()), frequencies)
        };

        let distance_m = optics.mirrors.last().map_or(0.0, |mirror| mirror.distance_m);
        Self {
            leg: (distance_m != 0.0)
                .then(|| Filter::free_space(&grid, optics.wavelength_m(band), distance_m, entry.clone())),
            apodiser: apodiser.as_ref().map(Buffer::from_plane),
            focus: convolution.as_ref().map(|convolution| Focus::new(convolution, entry.len())),
            transmission: Buffer::from_plane(transmission),
            camera: [(corner.1, frame.1), (corner.0, frame.0)].map(sum),
            places: places().map(|(x, y)| ((x - left) as u16, (y - bottom) as u16)).collect(),
            field_stop: imager.field_stop(&imager.hole, band),
            size: grid.size,
            entry: entry.clone(),
            frame,
        }
    }

    /// The field in the hole, of the light that leaves the last mirror.
    pub(super) fn forward(&self, workspace: &mut Workspace) -> Vec<c64> {
        self.reach_pupil(workspace, false);
        self.apodiser.iter().for_each(|apodiser| workspace.light.weigh(apodiser, false));
        self.reach_stop(workspace, false);
        workspace.light.weigh(&self.transmission, false);
        self.image(workspace)
    }

    /// The field in the hole, of the light that leaves the last pupil.
    pub fn image(&self, workspace: &mut Workspace) -> Vec<c64> {
        self.camera.iter().for_each(|sum| sum.apply(workspace, false));
        let mut field: Vec<_> =
            self.places.iter().map(|&(x, y)| double(workspace.light.at(x.into(), y.into()))).collect();
        field.iter_mut().zip(&self.field_stop).for_each(|(value, factor)| *value *= factor);
        field
    }

    /// The adjoint of [`Self::forward`].
    pub(super) fn backward(&self, field: &[c64], workspace: &mut Workspace) {
        self.send_back(field, workspace);
        workspace.light.weigh(&self.transmission, true);
        self.reach_stop(workspace, true);
        self.apodiser.iter().for_each(|apodiser| workspace.light.weigh(apodiser, true));
        self.reach_pupil(workspace, true);
    }

    /// The adjoint of [`Self::image`].
    pub fn send_back(&self, field: &[c64], workspace: &mut Workspace) {
        workspace.light.clear(self.frame.0, self.frame.1);
        for (pixel, (&(x, y), &value)) in self.places.iter().zip(field).enumerate() {
            let value = self.field_stop.get(pixel).map_or(value, |factor| value * factor.conj());
            workspace.light.set(x.into(), y.into(), single(value));
        }
        self.camera.iter().for_each(|sum| sum.apply(workspace, true));
    }

    pub fn reach_stop(&self, workspace: &mut Workspace, is_adjoint: bool) {
        self.focus.iter().for_each(|focus| focus.apply(workspace, is_adjoint));
    }

    pub fn reach_pupil(&self, workspace: &mut Workspace, is_adjoint: bool) {
        match &self.leg {
            Some(leg) => leg.apply_to_both_axes(workspace, is_adjoint),
            None => (0..2).for_each(|_| workspace.crop(self.size, &self.entry, is_adjoint)),
        }
    }
}
