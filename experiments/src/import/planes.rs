//! A model's pupils, focal mask, field stop and dark hole as a recipe's.

use std::f64::consts::TAU;

use darkhole_core::{Complex64, Error, Result};

use super::files::{Field, Files};
use super::model::{Band, Plane};
use super::{Frame, number, pair};

/// Samplings that differ by less than this share are the same one, saved in single precision.
const ROUNDING: f64 = 1e-6;

/// Where a plane stands in a band, and its key there.
pub type Place = (&'static str, fn(&Band) -> &Plane);

pub const APERTURE: Place = ("epup", |band| &band.epup);
pub const MASK: Place = ("sp", |band| &band.sp);
pub const FOCAL_MASK: Place = ("fpm", |band| &band.fpm);
pub const STOP: Place = ("lyot", |band| &band.lyot);
pub const FIELD_STOP: Place = ("fs", |band| &band.fs);

pub struct Planes<'a> {
    pub bands: Vec<&'a Band>,
    pub frame: &'a Frame,
    pub files: &'a Files<'a>,
}

fn positive(value: Option<f64>, key: &str) -> Result<f64> {
    value
        .filter(|value| value.is_finite() && *value > 0.0)
        .ok_or_else(|| Error::input("it is missing, or not above 0").advise("give the sampling").within(key))
}

impl Planes<'_> {
    /// The band whose wavelength is λ₀.
    pub fn middle(&self) -> usize {
        self.bands.len() / 2
    }

    fn each<T>(&self, (key, plane): Place, find: impl Fn(&Band, &Plane) -> Result<T>) -> Result<Vec<T>> {
        let bands = self.bands.iter().enumerate();
        bands
            .map(|(number, band)| find(band, plane(band)).map_err(|error| error.within(format!("sls.{number}.{key}"))))
            .collect()
    }

    /// The samples across D of the planes ahead of the focal mask, which lie on one grid.
    pub fn diameter_samples(&self) -> Result<f64> {
        let first = self.each(APERTURE, |_, plane| positive(plane.pdp, "pdp"))?[0];
        let check = |_: &Band, plane: &Plane| match positive(plane.pdp, "pdp")? {
            own if (own / first - 1.0).abs() < ROUNDING => Ok(()),
            own => Err(Error::input(format!("{own} is not the first band's {first}, and the mirrors have one scale"))
                .advise("resample `epup` and `sp` to one `pdp` in all bands")
                .within("pdp")),
        };
        self.each(APERTURE, check).and(self.each(MASK, check)).map(|_| first)
    }

    /// A pupil plane's shape, and its side over D. Its ramp goes into its files, apart from the camera's `shift`.
    pub fn pupil(&self, place: Place, name: &str, shift: (f64, f64)) -> Result<(String, f64)> {
        let diameters = self.each(place, |_, plane| positive(plane.pdp, "pdp"))?;
        let fields = self.each(place, |band, plane| {
            let mut field = self.files.field(plane)?;
            let rate = -band.ft_dir.sign() * TAU / (positive(plane.pdp, "pdp")? * positive(band.fs.ppl, "ppl")?);
            for index in 0..field.values.len() {
                let (x, y) = field.position(index);
                field.values[index] *= Complex64::cis(rate * ((plane.tip - shift.0) * x + (plane.tilt - shift.1) * y));
            }
            Ok(field)
        })?;
        let (paths, turn) =
            (self.files.write_fields(name, &fields)?, if self.frame.sign < 0.0 { ", quarter_turns: 2" } else { "" });
        let image = |((path, field), diameter): ((&String, &Field), &f64)| {
            format!("Image(file: {path}, diameter_samples: {}, centre: {:?}{turn})", number(*diameter), field.centre())
        };
        let mut images: Vec<String> = paths.iter().cycle().zip(&fields).zip(&diameters).map(image).collect();
        let is_shared = images.iter().all(|image| *image == images[0]);
        let shape = if is_shared { images.swap_remove(0) } else { format!("PerBand([{}])", images.join(", ")) };
        let sides =
            fields.iter().zip(diameters).map(|(field, diameter)| field.width.max(field.height) as f64 / diameter);
        Ok((shape, sides.fold(0.0, f64::max)))
    }

    /// The settings for a focal plane's sampling. A band whose transform has the other sign is turned half a turn.
    fn sampling(&self, place: Place) -> Result<String> {
        let wavelength_m = self.bands[self.middle()].lam;
        let scales = self.each(place, |band, plane| {
            Ok(positive(plane.ppl, "ppl")? * wavelength_m / band.lam * -band.ft_dir.sign() * self.frame.sign)
        })?;
        let (scale, mut settings) = (scales[self.middle()], String::new());
        if scales.iter().any(|own| (own / scale - 1.0).abs() > ROUNDING) {
            let ratios: Vec<_> = scales.iter().map(|own| number(own / scale)).collect();
            settings = format!(", band_magnifications: [{}]", ratios.join(", "));
        }
        Ok(format!("pixels_per_lambda_d: {}{settings}", number(scale)))
    }

    /// The settings of a `Complex` coronagraph, but its stop.
    pub fn focal_mask(&self) -> Result<String> {
        let is_open = self.bands[0].fpm.isopen;
        let fields = self.each(FOCAL_MASK, |_, plane| {
            if plane.isopen.is_none() || plane.isopen != is_open {
                return Err(Error::input("it is missing, or not as in the first band")
                    .advise("give all bands the same")
                    .within("isopen"));
            }
            self.files.field(plane)
        })?;
        let side = fields.iter().map(|field| field.width.max(field.height)).max().unwrap_or(0) | 1;
        let (outside, plate) = if is_open == Some(true) { ("Clear", 1.0) } else { ("Opaque", 0.0) };
        let fields: Vec<_> = fields.iter().map(|field| field.padded(side, plate.into())).collect();
        let files = self.files.write_fields("focal-mask", &fields)?.join(", ");
        Ok(format!("files: [{files}], {}, outside: {outside}", self.sampling(FOCAL_MASK)?))
    }

    /// The settings of the field stop and the camera, whose star is moved by `shift`, and the dark hole.
    pub fn camera(&self, shift: (f64, f64), warnings: &mut Vec<String>) -> Result<(String, String)> {
        let fields = self.each(FIELD_STOP, |_, plane| self.files.field(plane))?;
        let (Field { width, height, .. }, (column, row)) = (&fields[0], fields[0].centre());
        if let Some(band) = fields.iter().position(|field| (field.width, field.height) != (*width, *height)) {
            return Err(Error::input("it is not the size of the first band's, and there is one camera")
                .advise("pad them to one size")
                .within(format!("sls.{band}.fs")));
        }
        let holes = self
            .each(("dh", FIELD_STOP.1), |band, _| self.files.image(&band.dh, &["1"])?.with_shape(&[*height, *width]))?;
        let bands_with = |pixel: usize| holes.iter().filter(|hole| hole.values()[pixel] != 0.0).count();
        let hole: Vec<f64> = (0..width * height).map(|pixel| f64::from(bands_with(pixel) == holes.len())).collect();
        let left_out = (0..width * height).filter(|&pixel| (1..holes.len()).contains(&bands_with(pixel))).count();
        if left_out > 0 {
            warnings.push(format!(
                "the bands' dark holes differ, so {left_out} pixels that are not in all of them are left out"
            ));
        }
        let settings = format!(
            "field_stop: Files([{}]), camera: (size: ({width}, {height}), {}, star_pixel: {})",
            self.files.write_fields("field-stop", &fields)?.join(", "),
            self.sampling(FIELD_STOP)?,
            pair(column as f64 + shift.0, row as f64 + shift.1),
        );
        Ok((settings, format!("File({})", self.files.write("dark-hole", &[*height, *width], &hole)?)))
    }
}
