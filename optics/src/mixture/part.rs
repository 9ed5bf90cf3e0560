//! One coherent part of the light: the instrument at one wavelength, tilt, wavefront or polarisation.

use std::f64::consts::TAU;
use std::sync::Arc;

use darkhole_core::{Band, Layout, Result};
use faer::c64;

use crate::jacobian::JacobianCache;
use crate::propagation::{FocalMask, Imager, Plane, Planes, centred, of_band};
use crate::{Instrument, Optics, zernike};

/// All in which it differs from the nominal optics.
#[derive(Clone)]
pub(super) struct Part {
    pub bands: Vec<Band>,
    pub imager: Arc<Imager>,
    /// Parts with the same optics after the last mirror share one. `None` for that of the nominal optics.
    cache: Option<Arc<JacobianCache>>,
}

impl Part {
    pub fn nominal(optics: &Optics) -> Self {
        Self { bands: optics.layout.bands.clone(), imager: Arc::clone(&optics.imager), cache: None }
    }

    /// With each band's wavelength times its ratio.
    pub fn at(ratios: impl Iterator<Item = f64>, instrument: &Instrument, optics: &Optics) -> Result<Self> {
        let mut layout = optics.layout.clone();
        layout.bands.iter_mut().zip(ratios).for_each(|(band, ratio)| band.wavelength_nm *= ratio);
        let planes = instrument.planes(&layout, optics.imager.planes.maps.clone())?;
        let imager = Imager::new(planes, &layout, optics.grid.size)?.sharing_with(&optics.imager);
        Ok(Self { bands: layout.bands, imager: Arc::new(imager), cache: Some(Arc::default()) })
    }

    /// The optics of this part, with the mirrors of `nominal`.
    pub fn optics(&self, nominal: &Optics) -> Optics {
        let as_part = |nominal: &Optics| {
            let mut optics = Optics { mixtures: None, imager: Arc::clone(&self.imager), ..nominal.clone() };
            optics.layout.bands.clone_from(&self.bands);
            optics.cache = Arc::clone(self.cache.as_ref().unwrap_or(&nominal.cache));
            optics
        };
        Optics { original: nominal.original.as_deref().map(as_part).map(Arc::new), ..as_part(nominal) }
    }

    /// The same part, with an empty Jacobian cache.
    pub fn with_empty_cache(&self) -> Self {
        Self { cache: self.cache.as_ref().map(|_| JacobianCache::keeping()), ..self.clone() }
    }

    /// The same, with a cache of its own: a star far off may need a finer grid.
    pub fn alone(self) -> Self {
        Self { cache: Some(Arc::default()), ..self }
    }

    fn with_planes(&self, planes: Planes) -> Self {
        let (imager, has_same_train) = self.imager.varied(planes);
        let cache = if has_same_train { self.cache.clone() } else { Some(Arc::default()) };
        Self { bands: self.bands.clone(), imager: Arc::new(imager), cache }
    }

    /// With its light from (x, y) in λ₀/D further off.
    pub fn tilted(&self, (x, y): (f64, f64)) -> Self {
        let planes = &self.imager.planes;
        self.with_planes(Planes { star_offset: (planes.star_offset.0 + x, planes.star_offset.1 + y), ..planes.clone() })
    }

    /// With the light that enters multiplied by one plane for all bands, or one for each.
    pub fn entering_through(&self, factors: &[Plane]) -> Self {
        let mut planes = self.imager.planes.clone();
        let first = if planes.aperture.is_empty() { &mut planes.mask } else { &mut planes.aperture };
        let product = |band: usize| {
            let [own, factor] = [&**first, factors].map(|planes| &planes[band % planes.len()]);
            Plane::from_fn(own.width, |x, y| own.at(x, y) * factor.at(x, y))
        };
        *first = (0..first.len().max(factors.len())).map(product).collect();
        self.with_planes(planes)
    }

    /// With this rms of one of Noll's modes on the wavefront that enters.
    pub fn aberrated(&self, noll: usize, wavefront_nm: f64) -> Self {
        let Planes { samples, diameter_samples, .. } = self.imager.planes;
        let radii = |at: usize| 2.0 * centred(at, samples) / diameter_samples;
        let mode = Plane::from_fn(samples, |x, y| zernike(noll, radii(x), radii(y)));
        let in_band = |band: &Band| mode.map(|height| c64::cis(TAU * wavefront_nm * height / band.wavelength_nm));
        self.entering_through(&self.bands.iter().map(in_band).collect::<Vec<_>>())
    }

    /// The mean of a factor on the light that enters, over the light of the first band.
    pub fn mean_of(&self, factor: &Plane) -> c64 {
        let planes = &self.imager.planes;
        let planes = [&planes.aperture, &planes.mask, &planes.stop].map(|planes| of_band(planes, 0));
        let light = |at: usize| planes.iter().flatten().map(|plane| plane.values[at].norm_sqr()).product::<f64>();
        let sum: c64 = factor.samples().iter().enumerate().map(|(at, factor)| factor * light(at)).sum();
        sum / (0..factor.samples().len()).map(light).sum::<f64>()
    }

    /// With a vortex of another charge than its `own`, or with none for 0.
    ///
    /// A speckle takes the phase of the mask where it lies. No intensity depends on a pixel's phase, so the difference
    /// is taken out again at the camera, and the mirrors then do nearly the same to both.
    pub fn with_charge(&self, charge: i32, own: i32, layout: &Layout) -> Self {
        let (mut planes, camera) = (self.imager.planes.clone(), &layout.camera);
        let clear = FocalMask::Spot { radius: 1.0, transmission: c64::ONE };
        planes.focal_mask = Some(Arc::new(if charge == 0 { clear } else { FocalMask::Vortex { charge } }));
        let in_band = |band: usize| {
            let turned = |pixel: usize| {
                let ((x, y), stop) = (camera.position(pixel), of_band(&planes.field_stop, band));
                c64::cis(f64::from(own - charge) * y.atan2(x)) * stop.map_or(c64::ONE, |stop| stop.values[pixel])
            };
            Plane { width: camera.width, height: camera.height, values: (0..camera.pixels()).map(turned).collect() }
        };
        planes.field_stop = (0..planes.field_stop.len().max(1)).map(in_band).collect();
        self.with_planes(planes)
    }
}
