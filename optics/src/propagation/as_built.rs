//! The pupil planes as they were built: moved, turned and aberrated.

use std::borrow::Cow;
use std::f64::consts::TAU;

use faer::c64;

use super::influence::cubic;
use super::{Axis, Plane, Planes, Series, centred, of_band};

/// An instrument's aberrations, with periods in pupil diameters.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Maps {
    /// The logarithm of the factor on the amplitude that enters.
    pub amplitude: Option<Series>,
    /// None, or one for each mirror.
    pub figures_nm: Vec<Series>,
    /// The wavefront error at the Lyot stop.
    pub downstream_nm: Option<Series>,
}

impl Planes {
    pub fn built_aperture(&self, band: usize) -> Option<Cow<'_, Plane>> {
        let turned = self.moved(of_band(&self.aperture, band)?, (0.0, 0.0), self.alignment.pupil_rotation_deg, 1.0);
        Some(self.times(turned, self.maps.amplitude.as_ref(), |log| log.exp().into()))
    }

    pub fn built_mask(&self, band: usize) -> Option<Cow<'_, Plane>> {
        let (offset, turn_deg) = (self.alignment.mask_offset_diameters, self.alignment.pupil_rotation_deg);
        let amplitude = self.maps.amplitude.as_ref().filter(|_| self.aperture.is_empty());
        Some(
            self.times(self.moved(of_band(&self.mask, band)?, offset, turn_deg, 1.0), amplitude, |log| {
                log.exp().into()
            }),
        )
    }

    pub fn built_stop(&self, band: usize, wavelength_nm: f64) -> Option<Cow<'_, Plane>> {
        let moved = self.moved_stop(of_band(&self.stop, band)?);
        Some(self.times(moved, self.maps.downstream_nm.as_ref(), |nm| c64::cis(TAU * nm / wavelength_nm)))
    }

    pub(super) fn moved_stop<'a>(&self, stop: &'a Plane) -> Cow<'a, Plane> {
        let place = &self.alignment;
        self.moved(stop, place.stop_offset_diameters, place.stop_rotation_deg, place.stop_scale)
    }

    /// Enlarged, turned and then moved. Cubic convolution keeps what is opaque opaque, and is smooth in all three.
    fn moved<'a>(&self, plane: &'a Plane, offset_diameters: (f64, f64), turn_deg: f64, scale: f64) -> Cow<'a, Plane> {
        if (offset_diameters, turn_deg, scale) == ((0.0, 0.0), 0.0, 1.0) {
            return Cow::Borrowed(plane);
        }
        let (side, back) = (plane.width, c64::from_polar(scale.recip(), -turn_deg.to_radians()));
        let offset = c64::new(offset_diameters.0, offset_diameters.1) * self.diameter_samples;
        let taps = |position: f64| {
            let (first, weights) = cubic(position - centred(0, side));
            (first..).zip(weights).filter(|(at, _)| (0..side as isize).contains(at))
        };
        Cow::Owned(Plane::from_fn(side, |x, y| {
            let from = (c64::new(centred(x, side), centred(y, side)) - offset) * back;
            let across = taps(from.re);
            let along = |row: &[c64]| across.clone().map(|(at, weight)| row[at as usize] * weight).sum::<c64>();
            taps(from.im).map(|(row, weight)| along(plane.row(row as usize)) * weight).sum()
        }))
    }

    fn times<'a>(
        &self,
        mut plane: Cow<'a, Plane>,
        map: Option<&Series>,
        factor: impl Fn(f64) -> c64,
    ) -> Cow<'a, Plane> {
        let Some(map) = map else { return plane };
        let map = map.sampled(Axis::centred(plane.width, self.diameter_samples.recip()));
        let open = plane.to_mut().values.iter_mut().zip(map.values).filter(|(value, _)| **value != c64::ZERO);
        open.for_each(|(value, map)| *value *= factor(map));
        plane
    }
}
