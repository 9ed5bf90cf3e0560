//! What the telescope looks at: the star's brightness, its planets at the present roll, and even light.

use darkhole_core::{CameraLayout, Error, Model, Planet, Result, State, Target, rolled};
use darkhole_optics::Optics;
use serde::{Deserialize, Serialize};

use super::settings::SimulatorSettings;
use super::truth::Truth;

const MOST_PLANETS: usize = 1000;
/// A planet this far off the camera, in λ₀/D, puts next to no light on it.
const MARGIN: f64 = 10.0;

/// All that targets have changed.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pointing {
    slews: usize,
    /// The star's flux over the first one's.
    brightness: f64,
    roll_deg: f64,
    /// Each one's position on the sky, and its contrast.
    planets: Vec<((f64, f64), f64)>,
}

pub(super) struct Sky {
    camera: CameraLayout,
    first: Pointing,
    now: Pointing,
    background_contrast: f64,
    /// Beside the first star.
    zodiacal_contrast: f64,
    /// For each band, the contrast of all this at each pixel. Empty until it is needed.
    light: Vec<Vec<f64>>,
}

fn listed(planets: &[Planet]) -> Vec<((f64, f64), f64)> {
    planets.iter().map(|planet| (planet.position, planet.contrast)).collect()
}

impl Sky {
    pub fn new(settings: &SimulatorSettings, real: &Optics) -> Result<Self> {
        let zodiacal = settings.zodiacal_mag_per_arcsec2.map_or(Some(0.0), |magnitude| real.sky_contrast(magnitude));
        let zodiacal_contrast = zodiacal.ok_or_else(|| {
            Error::input("it needs the instrument's `telescope` and `star.magnitude`")
                .advise("add those, or give the light as `background_contrast`")
                .within("zodiacal_mag_per_arcsec2")
        })?;
        let first = Pointing { slews: 0, brightness: 1.0, roll_deg: 0.0, planets: listed(&settings.planets) };
        let sky = Self {
            camera: real.layout().camera.clone(),
            now: first.clone(),
            first,
            background_contrast: settings.background_contrast,
            zodiacal_contrast,
            light: vec![Vec::new(); real.layout().bands.len()],
        };
        sky.check_planets(&settings.planets).map(|()| sky)
    }

    pub fn check_planets(&self, planets: &[Planet]) -> Result<()> {
        if planets.len() > MOST_PLANETS {
            return Err(Error::input(format!("there are more than the limit of {MOST_PLANETS}"))
                .advise("use `background_contrast` for the rest")
                .within("planets"));
        }
        planets.iter().position(|planet| !self.is_near_camera(planet.position)).map_or(Ok(()), |index| {
            Err(Error::input("it lies far off the camera")
                .advise("give it in λ/D from the star")
                .within(format!("planets.{index}.position")))
        })
    }

    fn is_near_camera(&self, (x, y): (f64, f64)) -> bool {
        let [(left, bottom), (right, top)] = [0, self.camera.pixels() - 1].map(|pixel| self.camera.position(pixel));
        (left - MARGIN..=right + MARGIN).contains(&x) && (bottom - MARGIN..=top + MARGIN).contains(&y)
    }

    pub fn brightness(&self) -> f64 {
        self.now.brightness
    }

    pub fn slews(&self) -> usize {
        self.now.slews
    }

    /// `brightness` is that of the target's star, unless it is the first.
    pub fn point(&mut self, target: &Target, brightness: Option<f64>) {
        let usual = if brightness.is_some() { Vec::new() } else { self.first.planets.clone() };
        self.now = Pointing {
            slews: self.now.slews + 1,
            brightness: brightness.unwrap_or(self.first.brightness),
            roll_deg: target.roll_deg.unwrap_or(self.first.roll_deg),
            planets: target.planets.as_deref().map_or(usual, listed),
        };
        self.light.fill(Vec::new());
    }

    /// Adds its light to the star's contrast at each pixel.
    pub fn add_light(&mut self, contrast: &mut [f64], truth: &Truth, band: usize) {
        if self.light[band].is_empty() {
            self.light[band] = self.image(truth, band);
        }
        contrast.iter_mut().zip(&self.light[band]).for_each(|(star, rest)| *star += rest);
    }

    fn image(&self, truth: &Truth, band: usize) -> Vec<f64> {
        let even = self.background_contrast + self.zodiacal_contrast / self.now.brightness;
        let mut image = vec![even; self.camera.pixels()];
        let planets = self.now.planets.iter().map(|&(on_sky, contrast)| (rolled(on_sky, self.now.roll_deg), contrast));
        // The image of a sampled pupil repeats, so one that has rolled far off would come back on the other side.
        for (position, contrast) in planets.filter(|(position, _)| self.is_near_camera(*position)) {
            image.iter_mut().zip(truth.source_image(position, band)).for_each(|(sum, light)| *sum += contrast * light);
        }
        image
    }

    pub fn save(&self) -> Option<Pointing> {
        (self.now.slews > 0).then(|| self.now.clone())
    }

    pub fn restore(&mut self, saved: Option<Pointing>) -> Result<()> {
        let now = saved.unwrap_or_else(|| self.first.clone());
        State::require("pointing", now.brightness > 0.0 && now.planets.len() <= MOST_PLANETS)?;
        self.now = now;
        self.light.fill(Vec::new());
        Ok(())
    }
}
