//! Images of pupils and masks as other programs save them: complex, padded, off centre, flipped or turned.

use std::f64::consts::PI;

use darkhole_core::array::{self, Array};
use darkhole_core::settings::FilePath;
use darkhole_core::{Error, Result, settings};
use faer::c64;

use super::blanks::{self, Blanks};
use super::placed::Placed;
use super::{Pupil, plane, read, within_memory};
use crate::propagation::Plane;

/// A map that peaks below this is probably in metres: no figure is known so well in nanometres or radians.
const LEAST_PEAK: f64 = 1e-4;
/// Below this, a map is flat apart from rounding even if it is in metres.
const ROUNDING: f64 = 1e-13;

settings! {
    /// A pupil plane from files of one shape. Its parts multiply. It is flipped and then turned about its centre.
    #[derive(PartialEq)]
    pub struct PupilImage {
        /// The amplitude; or the field, as a complex image or a cube of shape (re/im, y, x). By default 1.
        pub file: Option<FilePath> = None,
        /// The field's imaginary part, if `file` is its real part.
        pub imaginary: Option<FilePath> = None,
        /// A phase φ, which multiplies it by exp(+iφ).
        pub phase_rad: Option<FilePath> = None,
        /// A mirror's surface h, which multiplies it by exp(+4πi h/λ). A wavefront error is twice the surface.
        pub surface_nm: Option<FilePath> = None,
        /// Its samples across D, whole or not. By default it spans the same square as the pupil's `samples`.
        pub diameter_samples: Option<f64> = None => 2.0..=1e5,
        /// The (column, row) of the optical axis, counted from 0 at the first sample. By default the image's middle.
        pub centre: Option<(f64, f64)> = None => -1e5..=1e5,
        /// Whether columns run towards −x.
        pub flip_x: bool = false,
        /// Whether rows run towards −y.
        pub flip_y: bool = false,
        /// Quarter turns from x towards y.
        pub quarter_turns: i32 = 0 => -4..=4,
    }
}

/// The one image in a file: real, complex, or a cube of shape (re/im, y, x). `settle` deals with its blanks.
pub(super) fn read_field(path: &FilePath, settle: fn(Array) -> Result<Array>) -> Result<Plane> {
    let (real, imaginary) = within_memory(|| array::read_complex(&**path))?;
    let part = |part: Array| settle(part.in_unit("1")?.squeezed());
    let (real, imaginary) = (part(real)?, imaginary.map(|imaginary| imaginary.in_unit("1")).transpose()?);
    let (height, width, imaginary) = match (real.shape(), &imaginary) {
        (&[height, width], imaginary) => (height, width, imaginary.as_ref().map_or(&[][..], Array::values)),
        (&[2, height, width], None) => (height, width, &real.values()[height * width..]),
        _ => {
            return Err(Error::input(format!("{} is not one image", real.origin()))
                .advise("save a real or complex image, or a cube of shape (re/im, y, x)"));
        }
    };
    // NumPy's complex NaN is blank in its real part alone, and MATLAB's in both.
    let value = |at: usize| match (real.values()[at], imaginary.get(at).copied().unwrap_or(0.0)) {
        (0.0, imaginary) if imaginary.is_nan() => Ok(c64::ZERO),
        (real, imaginary) if imaginary.is_finite() => Ok(c64::new(real, imaginary)),
        _ => Err(Error::input(format!("{} has non-finite imaginary parts", real.origin())).advise("replace them")),
    };
    Ok(Plane { width, height, values: (0..width * height).map(value).collect::<Result<_>>()? })
}

/// One real image in `unit`, of the shape that `other` has.
pub(super) fn read_part(path: &FilePath, unit: &str, other: Option<(usize, usize)>) -> Result<Array> {
    let (part, stated) = read(path)?.two_dimensional()?.in_one_of(&[unit])?;
    let peak = part.values().iter().fold(0.0, |peak, value| value.abs().max(peak));
    if unit != "1" && stated.is_none() && (ROUNDING..LEAST_PEAK).contains(&peak) {
        let advice = format!("if it is a surface in metres, give `surface_nm` {}", part.path_with("in m"));
        part.doubt(format_args!("peaks at {peak:.1e} {unit}, which is as good as flat"), advice)?;
    }
    if peak.is_infinite() {
        return part.finite();
    }
    match other {
        Some((height, width)) => part.with_shape(&[height, width]),
        None => Ok(part),
    }
}

/// Has `change` apply each value of `part` to the same sample of `field`.
pub(super) fn combine(field: &mut Plane, part: &[f64], change: impl Fn(c64, f64) -> c64) {
    field.values.iter_mut().zip(part).for_each(|(value, &part)| *value = change(*value, part));
}

pub(super) fn with_imaginary(value: c64, imaginary: f64) -> c64 {
    value + c64::I * imaginary
}

pub(super) fn with_phase(value: c64, phase_rad: f64) -> c64 {
    value * c64::cis(phase_rad)
}

/// The files of a [`PupilImage`], on their own samples.
pub(super) struct Parts {
    pub field: Option<Plane>,
    phase_rad: Option<Plane<f64>>,
    surface_nm: Option<Plane<f64>>,
    /// Between the pupil's samples, in theirs.
    spacing: f64,
    size: (usize, usize),
}

impl PupilImage {
    /// Reads its files, and adds to `all_blanks` where its maps of phase are blank.
    pub(super) fn read(&self, pupil: &Pupil, all_blanks: &mut Vec<Blanks>) -> Result<Parts> {
        let field = self.file.as_ref().map(|path| read_field(path, blanks::darkened));
        let mut field = field.transpose().map_err(|error| error.within("file"))?;
        if let Some(path) = &self.imaginary {
            let Some(field) = &mut field else {
                return Err(Error::input("there is no real part").advise("name it in `file`").within("imaginary"));
            };
            let part = read_part(path, "1", Some((field.height, field.width))).and_then(blanks::darkened);
            combine(field, part.map_err(|error| error.within("imaginary"))?.values(), with_imaginary);
        }
        let mut size = field.as_ref().map(|field| (field.height, field.width));
        let mut map = |name: &str, path: &Option<FilePath>, unit: &str| -> Result<Option<Plane<f64>>> {
            let Some(path) = path else { return Ok(None) };
            let map = read_part(path, unit, size).map_err(|error| error.within(name))?;
            let (origin, map) = (map.origin().to_owned(), plane(map));
            let spacing = self.spacing(*size.insert((map.height, map.width)), pupil)?;
            if map.values.iter().any(|value| value.is_nan()) {
                let marks = self.placed(map.map(|value| f64::from(value.is_nan()).into()));
                let (shares, margin) = (marks.averaged(pupil.samples, spacing), spacing.recip().ceil() as usize + 1);
                all_blanks.push(Blanks { origin, shares, margin });
            }
            Ok(Some(blanks::filled(map)))
        };
        let (phase_rad, surface_nm) =
            (map("phase_rad", &self.phase_rad, "rad")?, map("surface_nm", &self.surface_nm, "nm")?);
        let size =
            size.ok_or_else(|| Error::input("it names no file").advise("give `file`, `phase_rad` or `surface_nm`"))?;
        Ok(Parts { field, phase_rad, surface_nm, spacing: self.spacing(size, pupil)?, size })
    }

    fn spacing(&self, (height, width): (usize, usize), pupil: &Pupil) -> Result<f64> {
        match self.diameter_samples {
            Some(diameter) => Ok(diameter / pupil.across()),
            None if width == height => Ok(width as f64 / pupil.samples as f64),
            None => Err(Error::input(format!("it holds {height} x {width} values, which is not square"))
                .advise("give its `diameter_samples`")),
        }
    }

    fn placed(&self, image: Plane) -> Placed {
        Placed::new(image, self.centre).oriented((self.flip_x, self.flip_y), self.quarter_turns)
    }

    /// The product of its parts, on the pupil's samples.
    pub(super) fn sampled(&self, parts: &Parts, wavelength_nm: f64, samples: usize) -> Plane {
        let &Parts { size: (height, width), spacing, .. } = parts;
        let surface_rad = parts.surface_nm.as_ref().map(|map| map.map(|nm| 4.0 * PI * nm / wavelength_nm));
        let phases = parts.phase_rad.iter().chain(&surface_rad);
        if spacing >= 1.0 {
            let clear = || Plane { width, height, values: vec![c64::ONE; width * height] };
            let mut field = parts.field.clone().unwrap_or_else(clear);
            phases.for_each(|phase| combine(&mut field, &phase.values, with_phase));
            return self.placed(field).averaged(samples, spacing);
        }
        let field = parts.field.clone().map(|field| self.placed(field).interpolated_field(samples, spacing));
        let phasors =
            phases.map(|phase| self.placed(phase.map(|&phase| phase.into())).interpolated_phasor(samples, spacing));
        let mut factors = field.into_iter().chain(phasors);
        let mut product = factors.next().unwrap_or_default();
        // The first has the grey edge of the image, which counts once.
        for factor in factors {
            product.values.iter_mut().zip(factor.values).for_each(|(value, it)| *value = with_phase(*value, it.arg()));
        }
        product
    }
}
