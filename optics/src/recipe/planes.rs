//! An instrument's masks and stops, read and sampled for each band.

use darkhole_core::{Error, Layout, Result};
use faer::c64;

use super::doubts::{self, Doubts};
use super::image::{Placed, read_field};
use super::{Circle, FieldStop, Instrument, Pupil, PupilImage, Shape, per_band, plane, read_image};
use crate::propagation::{Plane, Planes, of_band};
use crate::sizing;

impl Instrument {
    pub(crate) fn planes(&self, layout: &Layout, doubts: &mut Doubts) -> Result<Planes> {
        let (pupil, bands) = (&self.pupil, layout.bands.len());
        let circle = Shape::Circle(Circle::default());
        let mask = pupil.mask.as_ref().or(pupil.aperture.is_none().then_some(&circle));
        let mut sampled = |shape: Option<&Shape>, field: &str, defines_beam: bool| {
            let mut sampler = Sampler { pupil, layout, field, defines_beam, doubts };
            shape.map_or(Ok(Vec::new()), |shape| sampler.normalised(shape)).map_err(|error| error.within(field))
        };
        let aperture = sampled(pupil.aperture.as_ref(), "pupil.aperture", true)?;
        let mask = sampled(mask, "pupil.mask", aperture.is_empty())?;
        let stop = sampled(self.coronagraph.as_ref().map(|coronagraph| coronagraph.stop()), "coronagraph.stop", false)?;

        let farthest = sizing::farthest_held(layout, pupil);
        let focal_mask = self.coronagraph.as_ref().map(|coronagraph| coronagraph.focal_mask(bands, farthest, doubts));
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
        })
    }

    /// A shape that multiplies the pupil, on its own scale: once for all bands, or once for each.
    pub(crate) fn factor(&self, shape: &Shape, layout: &Layout) -> Result<Vec<Plane>> {
        Sampler { pupil: &self.pupil, layout, field: "", defines_beam: false, doubts: &mut Doubts::default() }
            .sampled(shape)
    }
}

impl FieldStop {
    fn sampled(&self, layout: &Layout) -> Result<Vec<Plane>> {
        let (width, height) = (layout.camera.width, layout.camera.height);
        let read = |path| {
            let image = read_field(path)?;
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
    field: &'a str,
    /// Whether it is the first to cut the beam, so that it should span D.
    defines_beam: bool,
    doubts: &'a mut Doubts,
}

impl Sampler<'_> {
    /// Scaled to a peak of 1, since contrast does not depend on the scale.
    fn normalised(&mut self, shape: &Shape) -> Result<Vec<Plane>> {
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
        let real = |image: Plane<f64>| Ok(vec![image.map(|&value| value.into())]);
        match shape {
            Shape::Circle(circle) => real(circle.sampled(samples, across)),
            Shape::Hexagons(hexagons) => real(hexagons.sampled(samples, across)),
            Shape::Ripple(ripple) => real(ripple.sampled(samples, across)),
            Shape::File(path) | Shape::Resampled(path) => {
                let image = plane(read_image(path)?).map(|&value| c64::from(value));
                self.check_size(&image, path, matches!(shape, Shape::File(_)))?;
                self.doubt(&image, &PupilImage::default(), Some(path));
                Ok(vec![Placed::new(image, None).spanning(samples)])
            }
            Shape::Image(settings) => {
                let kinds = if settings.surface_nm.is_some() { bands } else { 1 };
                let in_band = |band: usize| {
                    let image = settings.read(self.layout.bands[band].wavelength_nm)?;
                    self.doubt(&image, settings, None);
                    settings.sampled(image, self.pupil)
                };
                (0..kinds).map(in_band).collect()
            }
            Shape::PerBand(shapes) if shapes.len() != bands => {
                Err(Error::input(format!("there are {} shapes for {bands} bands", shapes.len()))
                    .advise("give one for each"))
            }
            Shape::PerBand(shapes) => {
                let in_band = |(band, shape)| {
                    let mut planes = self.sampled(shape).map_err(|error| error.within(band))?;
                    Ok(planes.swap_remove(band % planes.len()))
                };
                shapes.iter().enumerate().map(in_band).collect()
            }
            Shape::Product(shapes) => {
                let mut product = vec![Plane::filled(samples, c64::ONE)];
                let defines_beam = self.defines_beam;
                for (index, shape) in shapes.iter().enumerate() {
                    self.defines_beam = defines_beam && index == 0;
                    let factors = self.sampled(shape).map_err(|error| error.within(index))?;
                    product.resize(product.len().max(factors.len()), product[0].clone());
                    for (band, plane) in product.iter_mut().enumerate() {
                        let factors = of_band(&factors, band).into_iter().flat_map(Plane::samples);
                        plane.values.iter_mut().zip(factors).for_each(|(value, factor)| *value *= factor);
                    }
                }
                self.defines_beam = defines_beam;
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
    fn doubt(&mut self, image: &Plane, settings: &PupilImage, bare: Option<&std::path::Path>) {
        let line = |setting: String| match bare {
            Some(path) => format!("write `Image(file: {:?}, {setting})`", path.file_name().unwrap_or_default()),
            None => format!("add `{setting}`"),
        };
        let has_diameter = settings.diameter_samples.or(self.pupil.diameter_samples).is_some();
        if let Some(diameter) = doubts::padded_diameter(image).filter(|_| self.defines_beam && !has_diameter) {
            let setting = format!("diameter_samples: {diameter}");
            let advice =
                if image.width == self.pupil.samples { format!("add `{setting}` to `pupil`") } else { line(setting) };
            let doubt = format!("the beam is {diameter} samples across, but D is taken as all {}", image.width);
            self.doubts.add(self.field, format!("{doubt}; if the image is padded, {advice}"));
        }
        if let Some(centre) = doubts::other_centre(image).filter(|_| settings.centre.is_none()) {
            let advice = line(format!("centre: {centre:?}"));
            self.doubts.add(
                self.field,
                format!("it looks centred on a sample, half a sample from its middle; if so, {advice}"),
            );
        }
        if let Some(path) = bare.filter(|_| doubts::is_signed(image)) {
            let name = path.file_name().unwrap_or_default();
            let advice =
                format!("for a phase write `Image(phase_rad: {name:?})`, and for a field `Image(file: {name:?})`");
            self.doubts.add(self.field, format!("it has negative amplitudes; {advice}"));
        }
    }
}
