//! From the pupil, through its mask and the coronagraph, to the camera. None of it depends on the mirrors.

mod performance;

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use darkhole_core::{Error, Layout, Result};
use faer::{Mat, c64};

use super::projection::Projection;
use super::{Beam, Cache, Convolution, FocalMask, Maps, Pixels, Plane, centred, of_band, once, resampled};
use crate::Alignment;

/// A low-pass filtered mask rings beyond its edge. So many samples of that are kept.
const RINGING_SAMPLES: usize = 3;

/// The instrument's fixed parts. Each list is empty, or has one item for all bands, or one for each.
#[derive(Clone)]
pub(crate) struct Planes {
    /// Along each side of the aperture, the mask and the stop.
    pub samples: usize,
    /// Across D.
    pub diameter_samples: f64,
    pub aperture: Arc<[Plane]>,
    pub mask: Arc<[Plane]>,
    pub focal_mask: Option<Arc<FocalMask>>,
    pub stop: Arc<[Plane]>,
    /// On the camera's pixels.
    pub field_stop: Arc<[Plane]>,
    /// Of the camera's image.
    pub magnifications: Vec<f64>,
    /// From the axis, in λ₀/D.
    pub star_offset: (f64, f64),
    /// How the aperture, the mask and the stop differ from those above.
    pub alignment: Alignment,
    pub maps: Maps,
}

impl Planes {
    /// Aperture × mask × stop, at each sample.
    pub fn transmission(&self, band: usize) -> Vec<c64> {
        let planes = [&self.aperture, &self.mask, &self.stop].map(|planes| of_band(planes, band));
        (0..self.samples.pow(2)).map(|at| planes.iter().flatten().map(|plane| plane.values[at]).product()).collect()
    }

    /// What fields are divided by: the sum of the transmission, or of its modulus if it is complex.
    pub fn peak(&self, band: usize) -> f64 {
        let light = self.transmission(band);
        let is_real = light.iter().all(|value| value.im == 0.0);
        light.iter().map(|value| if is_real { value.re } else { value.norm() }).sum()
    }
}

/// What light meets from the pupil on, in one band and on one grid.
pub(crate) struct Train {
    /// The part of the grid whose light can reach the camera.
    pub entry: Range<usize>,
    /// What multiplies the pupil ahead of a focal mask, over `entry`.
    pub apodiser: Option<Plane>,
    pub convolution: Option<Arc<Convolution>>,
    /// The part of `entry`, counted from its start, that the last pupil lets through.
    pub exit: Range<usize>,
    /// The last pupil over `exit`, divided by the peak.
    pub transmission: Plane,
    /// The position of the first sample of `exit`, in samples from the axis.
    pub first: f64,
    /// One λ₀/D of the camera, in cycles per sample.
    pub unit: f64,
}

impl Train {
    /// The camera's kernel along x and along y: a row for each column or row of `pixels`, over `exit`.
    pub fn waves(&self, pixels: &Pixels) -> [Mat<c64>; 2] {
        [&pixels.across, &pixels.down].map(|angles| {
            Mat::from_fn(angles.len(), self.exit.len(), |pixel, at| {
                c64::cis(-TAU * angles[pixel] * self.unit * (self.first + at as f64))
            })
        })
    }
}

pub(crate) struct Imager {
    pub planes: Planes,
    /// Of the full grid.
    size: usize,
    /// The masks' square on that grid.
    pub pupil: Range<usize>,
    /// As in a [`Train`] of that grid. Without a mask, all that is symmetric about the axis.
    pub entry: Range<usize>,
    /// Counted from the start of the grid.
    exit: Range<usize>,
    pub camera: Arc<Pixels>,
    pub hole: Arc<Pixels>,
    /// For each band, one λ₀/D of the sky in cycles per sample.
    pub units: Vec<f64>,
    wavelengths_nm: Vec<f64>,
    peaks: Vec<f64>,
    // These go by band and size of grid.
    apertures: Cache<(usize, usize), Plane>,
    convolutions: Arc<Cache<(usize, usize), Convolution>>,
    trains: Arc<Cache<(usize, usize), Train>>,
}

impl Imager {
    pub fn new(planes: Planes, layout: &Layout, size: usize) -> Result<Self> {
        let peaks: Vec<f64> = (0..layout.bands.len()).map(|band| planes.peak(band)).collect();
        if peaks.iter().any(|peak| peak.abs() < 0.5) {
            return Err(Error::input("together, the aperture, mask and stop make no image of the star")
                .advise("check that their openings overlap")
                .within("pupil"));
        }
        Ok(Self::with_peaks(planes, peaks, layout, size))
    }

    /// With its masks moved, and its peaks scaled by the ratio of those of `after` to those of `before`.
    pub fn moved(&self, planes: Planes, [before, after]: [&Self; 2], layout: &Layout) -> Self {
        let peaks = (0..self.peaks.len()).map(|band| self.peaks[band] * after.peaks[band] / before.peaks[band]);
        Self {
            camera: Arc::new(after.camera.with_empty_cache()),
            ..Self::with_peaks(planes, peaks.collect(), layout, self.size)
        }
    }

    /// The same design, as `planes` say that it was built.
    pub fn rebuilt(&self, planes: Planes, layout: &Layout) -> Self {
        Self::with_peaks(planes, self.peaks.clone(), layout, self.size).sharing_with(self)
    }

    /// Takes the convolutions of an imager with the same focal mask and grid, if they serve.
    pub fn sharing_with(self, other: &Self) -> Self {
        let is_achromatic = self.planes.focal_mask.as_ref().is_some_and(|mask| mask.is_achromatic());
        let do_serve = self.exit == other.exit && (is_achromatic || self.units == other.units);
        if do_serve { Self { convolutions: Arc::clone(&other.convolutions), ..self } } else { self }
    }

    fn with_peaks(planes: Planes, peaks: Vec<f64>, layout: &Layout, size: usize) -> Self {
        let pupil = (size - planes.samples) / 2..(size - planes.samples) / 2 + planes.samples;
        let entry = if planes.mask.is_empty() { 0..pupil.start + pupil.end } else { pupil.clone() };
        let stops: Vec<_> = planes.stop.iter().map(|stop| planes.moved_stop(stop)).collect();
        let is_open = |x, y| stops.iter().any(|stop| stop.at(x, y) != c64::ZERO || stop.at(y, x) != c64::ZERO);
        let open = open_lines(planes.samples, is_open);
        let unit = |band_nm: f64| layout.wavelength_nm / band_nm / planes.diameter_samples;
        Self {
            exit: if planes.stop.is_empty() { entry.clone() } else { pupil.start + open.start..pupil.start + open.end },
            camera: Arc::new(Pixels::whole(layout)),
            hole: Arc::new(Pixels::hole(layout)),
            units: layout.bands.iter().map(|band| unit(band.wavelength_nm)).collect(),
            wavelengths_nm: layout.bands.iter().map(|band| band.wavelength_nm).collect(),
            apertures: Cache::default(),
            convolutions: Arc::default(),
            trains: Arc::default(),
            planes,
            size,
            pupil,
            entry,
            peaks,
        }
    }

    /// The same with other light or another focal mask, and with this one's peaks. Also whether the optics after the
    /// pupil are unchanged, so that their caches are shared.
    pub fn varied(&self, planes: Planes) -> (Self, bool) {
        let focal_mask = |planes: &Planes| planes.focal_mask.as_ref().map(Arc::as_ptr);
        let has_same_mask = focal_mask(&planes) == focal_mask(&self.planes);
        let has_same_train = has_same_mask && !planes.aperture.is_empty();
        let varied = Self {
            planes,
            size: self.size,
            pupil: self.pupil.clone(),
            entry: self.entry.clone(),
            exit: self.exit.clone(),
            camera: if has_same_train { Arc::clone(&self.camera) } else { Arc::new(self.camera.with_empty_cache()) },
            hole: if has_same_train { Arc::clone(&self.hole) } else { Arc::new(self.hole.with_empty_cache()) },
            units: self.units.clone(),
            wavelengths_nm: self.wavelengths_nm.clone(),
            peaks: self.peaks.clone(),
            apertures: Cache::default(),
            convolutions: if has_same_mask { Arc::clone(&self.convolutions) } else { Arc::default() },
            trains: if has_same_train { Arc::clone(&self.trains) } else { Arc::default() },
        };
        (varied, has_same_train)
    }

    /// The light that enters, over the whole of a grid of this size. `None` for an unbounded wave.
    pub fn aperture(&self, band: usize, size: usize) -> Option<Arc<Plane>> {
        let is_shared = self.planes.aperture.len() == 1 && self.planes.star_offset == (0.0, 0.0);
        let make = || {
            let aperture = self.planes.built_aperture(band).unwrap_or_default();
            self.on_grid(&self.tilted(&aperture, self.planes.star_offset, band), self.pupil.start, size)
        };
        (!self.planes.aperture.is_empty()).then(|| self.apertures.get((if is_shared { 0 } else { band }, size), make))
    }

    /// Gives a plane that is centred on the axis the tilt of light from (x, y) in λ₀/D.
    pub fn tilt(&self, plane: &mut Plane, (x, y): (f64, f64), band: usize) {
        let side = plane.width;
        let wave = |angle: f64, at: usize| c64::cis(TAU * angle * self.units[band] * centred(at, side));
        let [across, down] = [x, y].map(|angle| (0..side).map(|at| wave(angle, at)).collect::<Vec<_>>());
        for (row, down) in plane.samples_mut().chunks_mut(side).zip(down) {
            row.iter_mut().zip(&across).for_each(|(value, across)| *value = *value * across * down);
        }
    }

    fn tilted(&self, plane: &Plane, position: (f64, f64), band: usize) -> Plane {
        let mut tilted = plane.clone();
        self.tilt(&mut tilted, position, band);
        tilted
    }

    /// A plane that begins at `start` of the full grid, without the detail that a grid of this size cannot hold.
    fn on_grid(&self, plane: &Plane, start: usize, size: usize) -> Plane {
        resampled(&plane.padded(self.size, start), size)
    }

    pub fn train(&self, band: usize, size: usize) -> Arc<Train> {
        self.trains.get((band, size), || self.new_train(band, size))
    }

    /// A [`Train`]'s apodiser and transmission, over the whole of a grid of this size.
    pub fn pupils(&self, band: usize, size: usize) -> (Option<Plane>, Plane) {
        let (planes, on_grid) = (&self.planes, |plane: &Plane| self.on_grid(plane, self.pupil.start, size));
        // An unbounded wave cannot be tilted on a periodic grid, so the mask then takes the star's tilt.
        let tilt = if planes.aperture.is_empty() { planes.star_offset } else { (0.0, 0.0) };
        let mask = planes.built_mask(band).map(|mask| on_grid(&self.tilted(&mask, tilt, band)));
        let (apodiser, last_pupil) = match planes.built_stop(band, self.wavelengths_nm[band]) {
            Some(stop) => (mask, on_grid(&stop)),
            None => (None, mask.unwrap_or_else(|| Plane::filled(size, c64::ONE))),
        };
        // A coarser sample stands for more of the pupil's area.
        let stretch = self.size as f64 / size as f64;
        let scale = stretch * stretch / self.peaks[band];
        (apodiser, last_pupil.map(|value| value * scale))
    }

    fn new_train(&self, band: usize, size: usize) -> Train {
        let (planes, stretch) = (&self.planes, self.size as f64 / size as f64);
        let margin = if size == self.size { 0 } else { RINGING_SAMPLES };
        let [entry, exit] = [&self.entry, &self.exit].map(|window| {
            let (first, last) = (window.start * size / self.size, ((window.end - 1) * size).div_ceil(self.size));
            first.saturating_sub(margin)..size.min(last + 1 + margin)
        });
        let within_entry = exit.start - entry.start..exit.end - entry.start;
        let convolution = planes.focal_mask.as_ref().map(|mask| {
            let make = || Convolution::new(mask, band, self.units[band] * stretch, entry.len(), within_entry.clone());
            self.convolutions.get((if mask.is_achromatic() { 0 } else { band }, size), make)
        });
        let (apodiser, last_pupil) = self.pupils(band, size);
        Train {
            apodiser: apodiser.map(|apodiser| apodiser.cropped(&entry)),
            convolution,
            transmission: last_pupil.cropped(&exit),
            first: exit.start as f64 + (centred(0, planes.samples) - self.pupil.start as f64) / stretch,
            unit: self.units[band] * stretch / of_band(&planes.magnifications, band).unwrap_or(&1.0),
            exit: within_entry,
            entry,
        }
    }

    /// What the field stop multiplies each of `pixels` by. Empty if there is none.
    pub fn field_stop(&self, pixels: &Pixels, band: usize) -> Vec<c64> {
        let at_pixels = |stop: &Plane| pixels.indices.iter().map(|&index| stop.values[index]).collect();
        of_band(&self.planes.field_stop, band).map(at_pixels).unwrap_or_default()
    }

    /// The field at `pixels` of the beam's light, which covers `entry`.
    pub fn image(&self, beam: &mut Beam, pixels: &Pixels, band: usize) -> Vec<c64> {
        let Train { apodiser, convolution, transmission, first, unit, .. } = &*self.train(band, self.size);
        if let Some(apodiser) = apodiser {
            beam.light.values.iter_mut().zip(apodiser.samples()).for_each(|(value, factor)| *value *= factor);
        }
        if let Some(convolution) = convolution {
            convolution.apply(beam);
        }
        let [across, down] = once(&pixels.projections[band], || {
            let open_rows = open_lines(transmission.width, |x, y| transmission.at(x, y) != c64::ZERO);
            [(&pixels.across, 0..transmission.width), (&pixels.down, open_rows)].map(|(angles, lines)| {
                Projection::new(&angles.iter().map(|angle| angle * unit).collect::<Vec<_>>(), *first, lines)
            })
        });
        let sums = across.apply(&down.apply(&beam.light, Some(transmission)), None);
        let mut field = if pixels.chosen.is_empty() {
            sums.values
        } else {
            pixels.chosen.iter().map(|&(x, y)| sums.at(x, y)).collect()
        };
        field.iter_mut().zip(self.field_stop(pixels, band)).for_each(|(value, factor)| *value *= factor);
        field
    }

    /// Puts in the beam the light of a source at (x, y) in λ₀/D from the axis, with flat mirrors.
    pub fn illuminate(&self, beam: &mut Beam, (x, y): (f64, f64), band: usize) {
        let star = self.planes.star_offset;
        let aperture = self.aperture(band, self.size).map(|aperture| aperture.cropped(&self.entry));
        let starlight = aperture.unwrap_or_else(|| Plane::filled(self.entry.len(), c64::ONE));
        beam.light = self.tilted(&starlight, (x - star.0, y - star.1), band);
    }
}

/// The least range of lines of a square outside which nothing `is_open(place, line)`.
fn open_lines(side: usize, is_open: impl Fn(usize, usize) -> bool) -> Range<usize> {
    let lines = || (0..side).filter(|&line| (0..side).any(|at| is_open(at, line)));
    lines().next().unwrap_or(0)..lines().next_back().map_or(side, |last| last + 1)
}
