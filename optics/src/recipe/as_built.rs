//! How an instrument differs from its design. `darkhole fit` finds these.

use darkhole_core::array::{self, Array};
use darkhole_core::settings::FilePath;
use darkhole_core::{Error, Result, settings};

use super::image::read_part;
use super::{Instrument, plane};
use crate::propagation::{Maps, Series};

/// The most samples along a map's side.
const LARGEST_MAP: usize = 4096;

settings! {
    /// Where the pupil's masks lie. The camera defines x and y, and the first mask to cut the beam defines the axis.
    /// Each is enlarged, turned from x towards y, and then moved. Contrast stays over the peak of the design.
    #[derive(Copy, PartialEq)]
    pub struct Alignment {
        /// The turn of the aperture and the mask.
        pub pupil_rotation_deg: f64 = 0.0 => -720.0..=720.0,
        /// The (x, y) of the mask's middle, behind an aperture.
        pub mask_offset_diameters: (f64, f64) = (0.0, 0.0) => -0.5..=0.5,
        /// The (x, y) of the Lyot stop's middle.
        pub stop_offset_diameters: (f64, f64) = (0.0, 0.0) => -0.5..=0.5,
        /// The stop's turn.
        pub stop_rotation_deg: f64 = 0.0 => -720.0..=720.0,
        /// The factor on the stop's size.
        pub stop_scale: f64 = 1.0 => 0.25..=4.0,
    }
}

settings! {
    /// Smooth errors of the optics. Each file is a square image about the axis, which is taken as one period of a
    /// Fourier series.
    #[derive(PartialEq)]
    pub struct AberrationMaps {
        /// The side of each image, in pupil diameters.
        pub span_diameters: f64 => 1.0..=100.0,
        /// The logarithm of the factor on the amplitude, where the beam is first cut.
        pub amplitude: Option<FilePath> = None,
        /// Each mirror's surface when it is flat, or none.
        pub figures_nm: Vec<FilePath> = Vec::new(),
        /// The wavefront error behind the focal mask, at the Lyot stop.
        pub downstream_nm: Option<FilePath> = None,
    }
}

impl Instrument {
    /// Its `alignment`, unless that moves a part which it does not have.
    pub(crate) fn checked_alignment(&self) -> Result<Alignment> {
        let (given, none) = (self.alignment.unwrap_or_default(), Alignment::default());
        let of_stop = Alignment { pupil_rotation_deg: 0.0, mask_offset_diameters: (0.0, 0.0), ..given };
        if self.coronagraph.is_none() && of_stop != none {
            return Err(Error::input("there is no Lyot stop to move").advise("remove the stop's settings"));
        }
        if !self.has_movable_mask() && given.mask_offset_diameters != none.mask_offset_diameters {
            return Err(Error::input("only a mask behind an aperture can be moved, since the first defines the axis")
                .advise("move the mirrors and the stop the other way")
                .within("mask_offset_diameters"));
        }
        Ok(given)
    }

    /// The arrays that the fit which made it left, if one did.
    pub(crate) fn fit_arrays(&self) -> Result<Vec<Array>> {
        let arrays = self.fit.iter().map(array::read_all).next().unwrap_or(Ok(Vec::new()));
        let checked = |arrays: Vec<Array>| match arrays
            .iter()
            .find(|array| !array.values().iter().all(|value| value.abs() < 1e9))
        {
            Some(damaged) => Err(Error::input(format!("{} is damaged", damaged.origin())).advise("leave it out")),
            None => Ok(arrays),
        };
        arrays.and_then(checked).map_err(|error| error.within("fit"))
    }

    pub(crate) fn has_movable_mask(&self) -> bool {
        self.pupil.aperture.is_some() && self.pupil.mask.is_some()
    }

    pub(crate) fn maps(&self) -> Result<Maps> {
        let Some(files) = &self.aberrations else { return Ok(Maps::default()) };
        if ![0, self.mirrors.len()].contains(&files.figures_nm.len()) {
            let found = format!("there are {} figures for {} mirrors", files.figures_nm.len(), self.mirrors.len());
            return Err(Error::input(found).advise("give one for each, or none").within("figures_nm"));
        }
        if files.downstream_nm.is_some() && self.coronagraph.is_none() {
            return Err(Error::input("there is no focal mask to be behind")
                .advise("remove it")
                .within("downstream_nm"));
        }
        let read = |name: &str, path: &FilePath, unit: &str| {
            read_series(path, unit, files.span_diameters).map_err(|error| error.within(name))
        };
        Ok(Maps {
            amplitude: files.amplitude.as_ref().map(|path| read("amplitude", path, "1")).transpose()?,
            figures_nm: files.figures_nm.iter().map(|path| read("figures_nm", path, "nm")).collect::<Result<_>>()?,
            downstream_nm: files.downstream_nm.as_ref().map(|path| read("downstream_nm", path, "nm")).transpose()?,
        })
    }
}

/// The name of a mirror's uncertainty among a fit's arrays.
pub(crate) fn uncertainty_name(mirror: usize) -> String {
    format!("uncertainty {mirror}")
}

fn read_series(path: &FilePath, unit: &str, period: f64) -> Result<Series> {
    let image = read_part(path, unit, None)?.finite()?;
    let (origin, image) = (image.origin().to_owned(), plane(image));
    if image.width != image.height || !(1..=LARGEST_MAP).contains(&image.width) {
        return Err(Error::input(format!("{origin} holds {} x {} values", image.height, image.width))
            .advise(format!("give a square image, at most {LARGEST_MAP} on a side")));
    }
    // A map of factors near 1 would pass for a beam that is e times as bright.
    let mean = image.values.iter().sum::<f64>() / image.values.len() as f64;
    if unit == "1" && (mean > 0.5 || image.values.iter().any(|log| log.abs() > 20.0)) {
        return Err(Error::input(format!("{origin} is no logarithm of an amplitude near 1"))
            .advise("give its logarithm, or multiply the aperture by it with `Product`"));
    }
    Ok(Series::through(&image, period))
}
