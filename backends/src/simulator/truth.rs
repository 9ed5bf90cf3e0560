//! The real optics of the simulated bench.

use std::f64::consts::PI;

use darkhole_core::{Command, Complex64, Layout, MirrorCorrection, MirrorLayout, Model, Result, TimeLaw};
use darkhole_optics::aberration::{Aberrations, ModeFit, Screen, Spectrum};
use darkhole_optics::misplacement::Misplacement;
use darkhole_optics::{Optics, Starlight};

use super::drift::Coefficients;
use super::flaws::Flaws;
use super::noise::{Noise, Source};
use super::sampling::Sampling;
use super::settings::SimulatorSettings;

/// The amplitude's error over the phase's. One mirror cannot correct both on two sides, so it is kept small.
const AMPLITUDE_PER_RADIAN: f64 = 0.05;

/// The instrument with all its errors, at one moment of its drift.
pub(super) struct Truth {
    optics: Optics,
    /// How the pixels take the optics' image, unless they are its samples.
    sampling: Option<Sampling>,
    spectrum: Spectrum,
    aberrations: Aberrations,
    /// The first mirror's figure before any drift, as coefficients of the spectrum.
    first_figure_nm: Vec<f64>,
    /// How far that figure has moved since. There are none unless it drifts.
    pub drift: Coefficients,
    /// Those of the real instrument's disturbances.
    pub disturbances: Coefficients,
    /// Where the focal mask lies, from which the optics count positions.
    origin: Complex64,
    sensor: Option<ModeFit>,
}

/// The frequencies that the aberrations span.
fn cycles(settings: &SimulatorSettings, layout: &Layout) -> (f64, f64) {
    let radii = || layout.hole.iter().map(|pixel| pixel.position.0.hypot(pixel.position.1));
    settings.spectrum_cycles.unwrap_or((radii().fold(2.0, f64::min).max(1.0), 1.5 * radii().fold(40.0 / 1.5, f64::max)))
}

impl Truth {
    /// `nominal` is the real instrument before the random errors, and `model` gives the hole and the sensor's modes.
    pub fn new(settings: &SimulatorSettings, nominal: &Optics, model: &Optics, seed: u64) -> Result<Self> {
        let layout = model.layout();
        let mut noise = Noise::new(seed, Source::Mirrors, 0);
        let errors: Vec<_> = layout.mirrors.iter().map(|mirror| mirror_errors(settings, mirror, &mut noise)).collect();
        let optics = nominal.with_corrections(&errors)?;
        let has_sensor = !layout.sensor_modes.is_empty();
        let spectrum = Spectrum::new(&optics, cycles(settings, layout), settings.spectrum_exponent);
        let nm_per_root_s = settings.drift_nm_per_root_s;
        let walks = vec![TimeLaw::Walk { nm_per_root_s }; if nm_per_root_s > 0.0 { spectrum.terms() } else { 0 }];
        let mut truth = Self {
            drift: Coefficients::new(walks, seed, Source::Drift),
            disturbances: Coefficients::new(nominal.layout().disturbances.laws().to_vec(), seed, Source::Disturbances),
            origin: Complex64::ZERO,
            sampling: None,
            spectrum,
            sensor: has_sensor.then(|| ModeFit::new(nominal, &layout.sensor_modes)).transpose()?,
            aberrations: Aberrations::default(),
            first_figure_nm: Vec::new(),
            optics,
        };
        let surface_nm =
            settings.surface_error_nm.unwrap_or_else(|| truth.surface_for_contrast(settings, layout, seed));
        truth.aberrate(surface_nm, seed);
        let amplitude = settings.amplitude_error.unwrap_or(AMPLITUDE_PER_RADIAN * surface_nm * radians_per_nm(layout));
        truth.aberrations.amplitude = Some(truth.spectrum.screen(&truth.draw(seed, Source::Amplitude, 0, amplitude)));
        // Only now, so that a seed has the same aberrations with flaws and without.
        truth.origin = truth.misplace(&settings.flaws.flaws(), seed)?;
        truth.follow_coefficients();
        Ok(truth)
    }

    /// Moves the masks and the camera. Returns where the focal mask went, from which the optics now count positions.
    fn misplace(&mut self, flaws: &Flaws, seed: u64) -> Result<Complex64> {
        let mut noise = Noise::new(seed, Source::Places, 0);
        let [pupil_mask, stop, focal_mask, star] = [
            flaws.pupil_mask_offset_diameters,
            flaws.stop_offset_diameters,
            flaws.focal_mask_offset,
            flaws.camera_offset_pixels,
        ]
        .map(|length| noise.offset(length));
        self.sampling =
            Sampling::new(flaws, &self.optics.layout().camera, star, focal_mask, self.optics.finest_detail())?;
        if self.sampling.is_some() || [pupil_mask, stop] != [Complex64::ZERO; 2] {
            let [pupil_mask, stop, focal_mask] = [pupil_mask, stop, focal_mask].map(|offset| (offset.re, offset.im));
            let image_grid = self.sampling.as_ref().map(|sampling| sampling.grid.clone());
            self.optics = self.optics.misplaced(&Misplacement { pupil_mask, stop, focal_mask, image_grid })?;
        }
        Ok(focal_mask)
    }

    /// Random coefficients for a screen of this rms.
    fn draw(&self, seed: u64, source: Source, index: usize, rms: f64) -> Vec<f64> {
        let mut noise = Noise::new(seed, source, index);
        (0..self.spectrum.terms()).map(|_| noise.normal(rms)).collect()
    }

    /// Gives each mirror the seed's figure, at this rms.
    fn aberrate(&mut self, surface_nm: f64, seed: u64) {
        let mirrors = 0..self.optics.layout().mirrors.len();
        let mut figures: Vec<_> = mirrors.map(|mirror| self.draw(seed, Source::Figure, mirror, surface_nm)).collect();
        self.aberrations.figures_nm = figures.iter().map(|figure| self.spectrum.screen(figure)).collect();
        self.first_figure_nm = figures.swap_remove(0);
    }

    /// The rms figure that adds the wanted contrast. The light grows as its square, so each trial corrects the last.
    fn surface_for_contrast(&mut self, settings: &SimulatorSettings, layout: &Layout, seed: u64) -> f64 {
        let flat = Command::flat(layout.actuators());
        let in_hole = |truth: &Self| -> Vec<Complex64> {
            let fields = (0..layout.bands.len()).map(|band| truth.field(&flat, band));
            fields.flat_map(|field| layout.hole.iter().map(move |pixel| field[pixel.index])).collect()
        };
        let (perfect, most_nm) = (in_hole(self), settings.max_phase_rad / radians_per_nm(layout));
        let mut surface_nm = most_nm / 2.0;
        for _ in 0..2 {
            self.aberrate(surface_nm, seed);
            let added =
                layout.mean(in_hole(self).iter().zip(&perfect).map(|(real, perfect)| (real - perfect).norm_sqr()));
            surface_nm =
                if added > 0.0 { most_nm.min(surface_nm * (settings.start_contrast / added).sqrt()) } else { 0.0 };
        }
        surface_nm
    }

    /// Takes the numbered `step` of time, which ends at `now_s`. Says whether the wavefront may have moved.
    pub fn advance(&mut self, seconds: f64, now_s: f64, step: usize) -> bool {
        let has_moved = self.drift.advance(seconds, now_s, step) | self.disturbances.advance(seconds, now_s, step);
        self.follow_coefficients();
        has_moved
    }

    pub fn restore(&mut self, drift_nm: Vec<f64>, disturbances_nm: Vec<f64>) -> Result<()> {
        self.drift.restore("drift_nm", drift_nm)?;
        self.disturbances.restore("disturbances_nm", disturbances_nm)?;
        self.follow_coefficients();
        Ok(())
    }

    fn follow_coefficients(&mut self) {
        let (drift_nm, disturbances_nm) = (&self.drift.values_nm, &self.disturbances.values_nm);
        if !drift_nm.is_empty() {
            let figure: Vec<_> =
                self.first_figure_nm.iter().zip(drift_nm).map(|(first, drift)| first + drift).collect();
            self.aberrations.figures_nm[0] = self.spectrum.screen(&figure);
        }
        if !disturbances_nm.is_empty() {
            self.aberrations.wavefront_nm = Some(self.optics.disturbed_wavefront(disturbances_nm));
        }
    }

    /// What a perfect sensor reads of the drift and the disturbances, if there is a sensor.
    pub fn sense(&self) -> Option<Vec<f64>> {
        let (sensor, drift_nm) = (self.sensor.as_ref()?, self.spectrum.screen(&self.drift.values_nm));
        Some(sensor.coefficients(&self.aberrations.wavefront_nm.iter().fold(drift_nm, Screen::with_surface_of)))
    }

    /// All the star's light at the camera's pixels, with the actuators at these heights. Its field is that at their centres.
    pub fn starlight(&self, heights: &Command, band: usize) -> Starlight {
        let light = self.optics.starlight(heights, &self.aberrations, band);
        let Some(sampling) = &self.sampling else { return light };
        let contrast = sampling.collect(&light.contrast);
        Starlight {
            field: (0..contrast.len()).map(|pixel| sampling.at_centre(&light.field, pixel)).collect(),
            contrast,
        }
    }

    /// The field of a band's own wavelength over the whole image.
    fn field(&self, command: &Command, band: usize) -> Vec<Complex64> {
        self.optics.aberrated_field(command, &self.aberrations, band)
    }

    /// The contrast at each of the camera's pixels of a source as bright as the star, at (x, y) in λ₀/D.
    pub fn source_image(&self, (x, y): (f64, f64), band: usize) -> Vec<f64> {
        let intensity = self.optics.source_image((x - self.origin.re, y - self.origin.im), band);
        match &self.sampling {
            Some(sampling) => sampling.collect(&intensity),
            None => intensity,
        }
    }
}

/// The rms phase of the beam when each mirror has an independent figure of 1 nm rms.
fn radians_per_nm(layout: &Layout) -> f64 {
    4.0 * PI / layout.wavelength_nm * (layout.mirrors.len() as f64).sqrt()
}

fn mirror_errors(settings: &SimulatorSettings, mirror: &MirrorLayout, noise: &mut Noise) -> MirrorCorrection {
    let mut errors = MirrorCorrection::none(mirror.actuators());
    errors.offset_pitches = (noise.normal(settings.offset_error_pitches), noise.normal(settings.offset_error_pitches));
    errors.rotation_deg = noise.normal(settings.rotation_error_deg);
    let shared = 1.0 + noise.normal(settings.mirror_gain_error);
    errors.gains.fill_with(|| shared * (1.0 + noise.normal(settings.actuator_gain_error)));
    errors
}
