//! An instrument's masks and stops, read and sampled for each band.

use darkhole_core::array::{self, Array};
use darkhole_core::{Error, Layout, Result};
use faer::c64;

use super::blanks::{self, Blanks};
use super::image::read_field;
use super::placed::Placed;
use super::{Circle, FieldStop, Instrument, Pupil, PupilImage, Shape, per_band, plane, plausibility, read};
use crate::propagation::{Maps, Plane, Planes, of_band};
use crate::sizing;

impl Instrument {
    /// `maps` are its aberrations.
    pub(crate) fn planes(&self, layout: &Layout, maps: Maps) -> Result<Planes> {
        let (pupil, bands) = (&self.pupil, layout.bands.len());
        let [aperture, mask] = self.beam(layout)?;
        let mut sampler = Sampler::new(pupil, layout, false);
        let stop = sampler.normalised(self.coronagraph.as_ref().map(|coronagraph| coronagraph.stop()));
        let stop = stop.and_then(|stop| sampler.check_blanks(&[&stop]).map(|()| stop));
        let stop = stop.map_err(|error| error.within("coronagraph.stop"))?;

        let farthest = sizing::nyquist_lambda_d(layout, pupil);
        let focal_mask = self.coronagraph.as_ref().map(|coronagraph| coronagraph.focal_mask(bands, farthest));
        let field_stop = self.field_stop.as_ref().map_or(Ok(Vec::new()), |stop| stop.sampled(layout));
        let magnifications = super::magnifications(&self.camera.band_magnifications, bands);
        if self.star.offset.0.abs().max(self.star.offset.1.abs()) > farthest {
            return Err(Error::input(format!("it lies beyond the {farthest:.1} λ/D that the pupil's samples hold"))
                .advise("give it in λ/D")
                .within("star.offset"));
        }
        Ok(Planes {
            samples: pupil.samples,
            diameter_samples: pupil.across(),
            aperture: aperture.into(),
            mask: mask.into(),
            focal_mask: focal_mask.transpose().map_err(|error| error.within("coronagraph"))?.map(Into::into),
            stop: stop.into(),
            field_stop: field_stop.map_err(|error| error.within("field_stop"))?.into(),
            magnifications: magnifications.map_err(|error| error.within("camera"))?,
            star_offset: self.star.offset,
            alignment: self.checked_alignment().map_err(|error| error.within("alignment"))?,
            maps,
        })
    }

    /// The aperture and the mask.
    fn beam(&self, layout: &Layout) -> Result<[Vec<Plane>; 2]> {
        let (pupil, circle) = (&self.pupil, Shape::Circle(Circle::default()));
        let in_aperture = |error: Error| error.within("pupil.aperture");
        let in_mask = |error: Error| error.within("pupil.mask");
        let mut first = Sampler::new(pupil, layout, true);
        let aperture = first.normalised(pupil.aperture.as_ref()).map_err(in_aperture)?;
        let mut second = Sampler::new(pupil, layout, first.defines_beam);
        let mask = pupil.mask.as_ref().or(pupil.aperture.is_none().then_some(&circle));
        let mask = second.normalised(mask).map_err(in_mask)?;
        first.check_blanks(&[&aperture, &mask]).map_err(in_aperture)?;
        second.check_blanks(&[&aperture, &mask]).map_err(in_mask)?;
        Ok([aperture, mask])
    }

    /// A shape that multiplies the pupil, on its own scale: once for all bands, or once for each.
    pub(crate) fn factor(&self, shape: &Shape, layout: &Layout) -> Result<Vec<Plane>> {
        let mut sampler = Sampler::new(&self.pupil, layout, false);
        let factor = sampler.sampled(shape)?;
        if !sampler.blanks.is_empty() {
            let [aperture, mask] = self.beam(layout)?;
            sampler.check_blanks(&[&aperture, &mask, &factor])?;
        }
        Ok(factor)
    }
}

impl FieldStop {
    fn sampled(&self, layout: &Layout) -> Result<Vec<Plane>> {
        let (width, height) = (layout.camera.width, layout.camera.height);
        let read = |path| {
            let image = read_field(path, Array::finite)?;
            if (image.width, image.height) == (width, height) {
                return super::passive(image, path);
            }
            Err(Error::input(format!("{} holds {} x {} values", path.display(), image.height, image.width))
                .advise(format!("give it on the camera's {height} x {width} pixels")))
        };
        match self {
            Self::Files(paths) => per_band(paths, layout.bands.len(), "files")?.iter().map(read).collect(),
            Self::Opening(region) => {
                let mut values = vec![c64::ZERO; width * height];
                region.pixels(&layout.camera)?.iter().for_each(|pixel| values[pixel.index] = c64::ONE);
                Ok(vec![Plane { width, height, values }])
            }
        }
    }
}

/// Puts one of the recipe's shapes on the pupil's samples: once for all bands, or once for each.
struct Sampler<'a> {
    pupil: &'a Pupil,
    layout: &'a Layout,
    /// Whether nothing has cut the beam yet, so that the next shape to do so should span D.
    defines_beam: bool,
    blanks: Vec<Blanks>,
}

impl<'a> Sampler<'a> {
    fn new(pupil: &'a Pupil, layout: &'a Layout, defines_beam: bool) -> Self {
        Self { pupil, layout, defines_beam, blanks: Vec::new() }
    }

    /// Refuses a map that is blank where these all let light through.
    fn check_blanks(&self, shapes: &[&[Plane]]) -> Result<()> {
        let planes: Vec<&Plane> = shapes.iter().filter_map(|planes| planes.first()).collect();
        self.blanks.iter().try_for_each(|blanks| blanks.check(&planes))
    }

    /// Scaled to a peak of 1, since contrast does not depend on the scale.
    fn normalised(&mut self, shape: Option<&Shape>) -> Result<Vec<Plane>> {
        let Some(shape) = shape else { return Ok(Vec::new()) };
        let normalised = |image: Plane| {
            let peak = image.samples().iter().fold(0.0, |peak, value| value.norm().max(peak));
            if !(1e-100..1e100).contains(&peak) {
                return Err(Error::input("it lets no light through").advise("check its sizes, or its file's values"));
            }
            Ok(image.map(|value| value / peak))
        };
        self.sampled(shape)?.into_iter().map(normalised).collect()
    }

    fn sampled(&mut self, shape: &Shape) -> Result<Vec<Plane>> {
        let (samples, across, bands) = (self.pupil.samples, self.pupil.across(), self.layout.bands.len());
        let mut real = |image: Plane<f64>| {
            self.defines_beam = false;
            Ok(vec![image.map(|&value| value.into())])
        };
        match shape {
            Shape::Circle(circle) => real(circle.sampled(samples, across)),
            Shape::Hexagons(hexagons) => real(hexagons.sampled(samples, across)),
            Shape::Ripple(ripple) => real(ripple.sampled(samples, across)),
            Shape::File(path) | Shape::Resampled(path) => {
                let image = blanks::darkened(read(path)?.two_dimensional()?.in_unit("1")?)?;
                let image = plane(image).map(|&value| c64::from(value));
                self.check_size(&image, path, matches!(shape, Shape::File(_)))?;
                self.check_plausible(&image, &PupilImage::default(), Some(path))?;
                Ok(vec![Placed::new(image, None).spanning(samples)])
            }
            Shape::Image(settings) => {
                let parts = settings.read(self.pupil, &mut self.blanks)?;
                parts.field.iter().try_for_each(|field| self.check_plausible(field, settings, None))?;
                let kinds = self.layout.bands.iter().take(if settings.surface_nm.is_some() { bands } else { 1 });
                Ok(kinds.map(|band| settings.sampled(&parts, band.wavelength_nm, samples)).collect())
            }
            Shape::PerBand(shapes) if shapes.len() != bands => {
                Err(Error::input(format!("there are {} shapes for {bands} bands", shapes.len()))
                    .advise("give one for each"))
            }
            Shape::PerBand(shapes) => {
                let defines_beam = self.defines_beam;
                let in_band = |(band, shape)| {
                    self.defines_beam = defines_beam;
                    let mut planes = self.sampled(shape).map_err(|error| error.within(band))?;
                    Ok(planes.swap_remove(band % planes.len()))
                };
                shapes.iter().enumerate().map(in_band).collect()
            }
            Shape::Product(shapes) => {
                let mut product = vec![Plane::filled(samples, c64::ONE)];
                for (index, shape) in shapes.iter().enumerate() {
                    let factors = self.sampled(shape).map_err(|error| error.within(index))?;
                    product.resize(product.len().max(factors.len()), product[0].clone());
                    for (band, plane) in product.iter_mut().enumerate() {
                        let factors = of_band(&factors, band).into_iter().flat_map(Plane::samples);
                        plane.values.iter_mut().zip(factors).for_each(|(value, factor)| *value *= factor);
                    }
                }
                Ok(product)
            }
        }
    }

    fn check_size(&self, image: &Plane, path: &std::path::Path, must_match: bool) -> Result<()> {
        let (samples, Plane { width, height, .. }) = (self.pupil.samples, image);
        let found = format!("{} holds {height} x {width} values", path.display());
        if width != height {
            return Err(Error::input(format!("{found}, which is not square"))
                .advise("write `Image(file: …, diameter_samples: …)`, with the samples across the beam"));
        }
        if !must_match || *width == samples {
            return Ok(());
        }
        let advice = format!(
            "if the beam is {samples} of them across, write `samples: {width}, diameter_samples: {samples}` in `pupil`; \
             if it spans the file, set `pupil.samples` to {width}, or write `Resampled` in place of `File`"
        );
        Err(Error::input(format!("{found}, but the pupil has {samples} samples")).advise(advice))
    }

    /// `bare` is the file, if the recipe names it without the settings of an `Image`.
    fn check_plausible(&mut self, image: &Plane, settings: &PupilImage, bare: Option<&std::path::Path>) -> Result<()> {
        let name = bare.map(|path| path.file_name().unwrap_or_default());
        let line = |setting: String| match name {
            Some(name) => format!("write `Image(file: {name:?}, {setting})`"),
            None => format!("add `{setting}`"),
        };
        if let Some(name) = name.filter(|_| plausibility::is_signed(image)) {
            let advice =
                format!("for a phase write `Image(phase_rad: {name:?})`, and for a field `Image(file: {name:?})`");
            array::doubt(Error::input("it has negative amplitudes").advise(advice))?;
        }
        let has_diameter = settings.diameter_samples.or(self.pupil.diameter_samples).is_some();
        let should_span = std::mem::take(&mut self.defines_beam) && !has_diameter;
        if let Some(diameter) = should_span.then(|| plausibility::padded_diameter(image)).flatten() {
            let (setting, width) = (format!("diameter_samples: {diameter}"), image.width);
            let advice =
                if width == self.pupil.samples { format!("add `{setting}` to `pupil`") } else { line(setting) };
            array::doubt(
                Error::input(format!("the beam is {diameter} samples across, but D is taken as all {width}"))
                    .advise(format!("if the image is padded, {advice}; if it spans D, give {width} there")),
            )?;
        }
        match settings.centre.is_none().then(|| plausibility::other_centre(image)).flatten() {
            Some(centre) => array::doubt(plausibility::off_centre(image, centre, line)),
            None => Ok(()),
        }
    }
}
