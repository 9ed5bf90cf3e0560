//! The instrument as a [`Model`].

use std::f64::consts::TAU;
use std::fmt;
use std::sync::{Arc, OnceLock};

use darkhole_core::{
    Command, Complex64, Fittable, Jacobian, Layout, MirrorCorrection, MirrorLayout, Model, Result, State,
};
use darkhole_linalg as linalg;

use crate::aberration::{Aberrations, Screen};
use crate::assembly::place;
use crate::drive::Drive;
use crate::jacobian::{Factored, JacobianCache, Operator};
use crate::mixture::Mixtures;
use crate::propagation::{Beam, Grid, Imager, Light, Pixels, Placement, Plane, Pool, Relay, Surface, once};
use crate::{DarkHole, Instrument, WavefrontMode, sizing};

/// An instrument and its dark hole, ready to give fields and Jacobians. Clones share what has been worked out.
///
/// Its methods panic if a command has the wrong length or a band does not exist.
#[derive(Clone)]
pub struct Optics {
    pub(crate) layout: Layout,
    pub(crate) dark_hole: DarkHole,
    pub(crate) diameter_m: f64,
    pub(crate) grid: Grid,
    pub(crate) mirrors: Vec<Placement>,
    pub(crate) drive: Drive,
    /// The mirrors on the full grid, and then on coarser and coarser ones, each with its size.
    pub(crate) relays: Arc<[(usize, OnceLock<Relay>)]>,
    pub(crate) imager: Arc<Imager>,
    pub(crate) beams: Arc<Pool<Beam>>,
    pub(crate) cache: Arc<JacobianCache>,
    /// `None` where the light is one field.
    pub(crate) mixtures: Option<Arc<Mixtures>>,
    /// What it was before any correction, if it has had one. The two share their memory.
    pub(crate) original: Option<Arc<Self>>,
    /// The Jacobian's rms relative error.
    pub(crate) tolerance: f64,
    pub(crate) warnings: Vec<String>,
    pub(crate) uncalibrated: Option<Arc<Instrument>>,
    /// The part of the command that creep still holds back.
    pub(crate) lag_nm: Option<Arc<Command>>,
    /// The recipe's.
    pub(crate) instrument: Arc<Instrument>,
    pub(crate) disturbed_modes: Arc<[WavefrontMode]>,
    /// If a loop has fitted it: the recipe's optics, and how it differs from those.
    pub(crate) unfitted: Option<Arc<Self>>,
    pub(crate) parameters: Arc<State>,
}

impl Optics {
    /// What the user should know about this instrument and hole, though it does not stop a run.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Lets the Jacobian be off by about this rms fraction, if that is more than it is. A control loop needs no
    /// better than 0.005, which takes less time.
    #[must_use]
    pub fn with_jacobian_tolerance(self, tolerance: f64) -> Self {
        let (cache, mixtures) =
            (JacobianCache::keeping(), self.mixtures.as_deref().map(Mixtures::with_empty_cache).map(Arc::new));
        Self { tolerance: self.tolerance.max(tolerance).min(0.1), cache, mixtures, original: None, ..self }
    }

    /// Refuses if [`Jacobian::values`] would not fit in the machine's memory. A run does not need them.
    pub fn check_jacobian_values(&self) -> Result<()> {
        sizing::check_values(&self.layout, sizing::available_bytes())
    }

    /// Another instrument with the same dark hole.
    pub fn with_instrument(&self, instrument: &Instrument) -> Result<Self> {
        Self::new(instrument, &self.dark_hole)
    }

    /// What the simulator adds its errors to: this instrument, as it was before any calibration on the simulator.
    pub fn uncalibrated(&self) -> Result<Self> {
        self.uncalibrated.as_ref().map_or_else(|| Ok(self.clone()), |instrument| self.with_instrument(instrument))
    }

    /// [`Model::corrected`], without hiding the type.
    pub fn with_corrections(&self, corrections: &[MirrorCorrection]) -> Result<Self> {
        MirrorCorrection::check(corrections, self.layout.mirrors.iter().map(MirrorLayout::actuators))?;
        let mut optics = self.clone();
        optics.original.get_or_insert_with(|| Arc::new(self.clone()));
        for (index, correction) in corrections.iter().enumerate() {
            let mirror = &mut optics.mirrors[index];
            mirror.offset_pitches.0 += correction.offset_pitches.0;
            mirror.offset_pitches.1 += correction.offset_pitches.1;
            mirror.rotation_rad += correction.rotation_deg.to_radians();
            place(&mut optics.layout.mirrors[index], mirror, self.diameter_m);
            let gains = &mut optics.drive.gains[self.layout.mirror_range(index)];
            gains.iter_mut().zip(&correction.gains).for_each(|(gain, factor)| *gain *= factor);
        }
        if optics.mirrors != self.mirrors {
            optics.relays = self.relays.iter().map(|(size, _)| (*size, OnceLock::new())).collect();
        }
        Ok(optics)
    }

    pub(crate) fn levels(&self) -> usize {
        self.relays.len()
    }

    /// Level 0 is the full grid.
    pub(crate) fn relay(&self, level: usize) -> &Relay {
        let (size, cell) = &self.relays[level];
        once(cell, || Relay::new(&self.grid, *size, &self.mirrors))
    }

    pub(crate) fn light(&self, band: usize, level: usize) -> Light {
        Light { wavelength_m: self.wavelength_m(band), aperture: self.imager.aperture(band, self.relays[level].0) }
    }

    pub(crate) fn wavelength_m(&self, band: usize) -> f64 {
        self.layout.bands[band].wavelength_nm * 1e-9
    }

    /// The heights that each mirror's actuators really take.
    pub(crate) fn heights_nm(&self, command: &Command) -> Vec<Vec<f64>> {
        assert_eq!(command.len(), self.layout.actuators(), "a command has one height for each actuator");
        let heights_nm = match &self.lag_nm {
            Some(lag_nm) => self.drive.heights(&(command - lag_nm)),
            None => self.drive.heights(command),
        };
        (0..self.mirrors.len()).map(|mirror| heights_nm[self.layout.mirror_range(mirror)].to_vec()).collect()
    }

    /// The field at `pixels`, band after band.
    pub(crate) fn fields(
        &self,
        command: &Command,
        aberrations: &Aberrations,
        pixels: &Pixels,
        bands: std::ops::Range<usize>,
    ) -> Vec<Complex64> {
        let heights_nm = self.heights_nm(command);
        linalg::in_pool(|| {
            let surfaces = self.relay(0).shape(&heights_nm, &aberrations.figures());
            bands.flat_map(|band| self.field_after(&surfaces, aberrations, pixels, band)).collect()
        })
    }

    /// The same in one band, from the mirrors' surfaces.
    pub(crate) fn field_after(
        &self,
        surfaces: &[Surface<'_>],
        aberrations: &Aberrations,
        pixels: &Pixels,
        band: usize,
    ) -> Vec<Complex64> {
        let entry = &self.imager.entry;
        self.beams.lend(|beam| {
            if let Some(Screen(wavefront_nm)) = &aberrations.wavefront_nm {
                let per_nm = TAU / self.layout.bands[band].wavelength_nm;
                self.send_through(beam, surfaces, band, |x, y| Complex64::cis(per_nm * wavefront_nm.at(x, y)));
            } else {
                self.relay(0).propagate(beam, surfaces, &self.light(band, 0), entry);
            }
            aberrations.apply_amplitude(&mut beam.light, entry);
            if aberrations.pointing != (0.0, 0.0) {
                self.imager.tilt(&mut beam.light, aberrations.pointing, band);
            }
            self.imager.image(beam, pixels, band)
        })
    }

    /// Sends the star's light past the mirrors, after a `factor` that is given the (column, row) of the full grid.
    pub(crate) fn send_through(
        &self,
        beam: &mut Beam,
        surfaces: &[Surface<'_>],
        band: usize,
        factor: impl Fn(usize, usize) -> Complex64,
    ) {
        let times_factor = |plane: &Plane, start: usize| {
            Plane::from_fn(plane.width, |x, y| match plane.at(x, y) {
                Complex64::ZERO => Complex64::ZERO,
                light => light * factor(start + x, start + y),
            })
        };
        let Light { wavelength_m, aperture } = self.light(band, 0);
        let light = Light { wavelength_m, aperture: aperture.map(|aperture| Arc::new(times_factor(&aperture, 0))) };
        self.relay(0).propagate(beam, surfaces, &light, &self.imager.entry);
        // An unbounded wave with such a factor does not fit a periodic grid, so it gets it at the pupil.
        if light.aperture.is_none() {
            beam.light = times_factor(&beam.light, self.imager.entry.start);
        }
    }
}

impl Model for Optics {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn band_field(&self, command: &Command, band: usize) -> Vec<Complex64> {
        self.fields(command, &Aberrations::default(), &self.imager.hole, band..band + 1)
    }

    fn field(&self, command: &Command) -> Vec<Complex64> {
        self.fields(command, &Aberrations::default(), &self.imager.hole, 0..self.layout.bands.len())
    }

    fn camera_field(&self, command: &Command, band: usize) -> Vec<Complex64> {
        self.aberrated_field(command, &Aberrations::default(), band)
    }

    fn jacobian(&self, command: &Command) -> Jacobian {
        if !Jacobian::is_held_for(&self.layout) {
            return self.jacobian_operator(command);
        }
        Jacobian::from_operator(&self.layout, linalg::in_pool(|| Factored::new(self, command)))
    }

    fn jacobian_operator(&self, command: &Command) -> Jacobian {
        Jacobian::from_operator(&self.layout, linalg::in_pool(|| Operator::new(self, command)))
    }

    fn point_source(&self, position: (f64, f64)) -> Vec<f64> {
        (0..self.layout.bands.len()).flat_map(|band| self.source(position, &self.imager.hole, band)).collect()
    }

    fn corrected(&self, corrections: &[MirrorCorrection]) -> Result<Arc<dyn Model>> {
        Ok(Arc::new(self.with_corrections(corrections)?))
    }

    fn mixture(&self) -> Option<Arc<dyn Model>> {
        self.mixtures.as_ref().map(|mixtures| mixtures.model(self))
    }

    fn fittable(&self) -> Option<&dyn Fittable> {
        Some(self)
    }
}

impl Optics {
    /// [`Model::point_source`] over the whole camera, in one band.
    pub fn source_image(&self, position: (f64, f64), band: usize) -> Vec<f64> {
        self.source(position, &self.imager.camera, band)
    }

    fn source(&self, position: (f64, f64), pixels: &Pixels, band: usize) -> Vec<f64> {
        self.beams.lend(|beam| {
            self.imager.illuminate(beam, position, band);
            self.imager.image(beam, pixels, band).iter().map(Complex64::norm_sqr).collect()
        })
    }
}

impl fmt::Debug for Optics {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (layout, size) = (&self.layout, self.grid.size);
        write!(
            formatter,
            "Optics({} actuators, {} samples, {size} x {size} grid)",
            layout.actuators(),
            layout.samples()
        )
    }
}
