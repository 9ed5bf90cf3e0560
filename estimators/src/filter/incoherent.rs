//! b: the light at each sample that does not interfere with the star's.

use darkhole_core::{Context, Shot};
use serde::{Deserialize, Serialize};

use super::options::Options;

/// Its prior rms, over the first contrast.
const FIRST_SHARE: f64 = 1e-2;
/// Model error can make starlight look incoherent. So when the starlight changes, b gets process noise whose rms is
/// this share of the change. More forgets such light sooner, and averages a planet less.
const PROCESS_NOISE_SHARE: f64 = 0.05;
/// Its prior rms on a new sky, over the starlight. A planet that is far outside the prior is taken for a speckle and dug at.
const NEW_PLANET: f64 = 10.0;

#[derive(Serialize, Deserialize)]
pub(super) struct Light {
    /// Empty if the filter has no such state.
    pub contrast: Vec<f64>,
    /// The starlight's contrast at the last update.
    starlight: f64,
    /// The star and the roll of the last frame.
    #[serde(default)]
    sky: (usize, f64),
}

impl Light {
    /// The light at the start, and each sample's variance.
    pub fn new(options: &Options, context: &Context<'_>) -> (Self, Vec<f64>) {
        let (camera, starlight) = (&context.layout.camera, context.contrast);
        let samples = options.light_samples(context.layout);
        if let Some(earlier) =
            context.prediction.and_then(|estimate| estimate.incoherent.clone()).filter(|_| samples > 0)
        {
            return (Self { contrast: earlier.contrast, starlight, sky: (0, 0.0) }, earlier.variance);
        }
        // A later stage's hole may be darker than incoherent light that the camera's noise had hidden.
        let read_noise = context.noise().of_camera(0.0, camera.exposure_s).sqrt();
        let (usual, pixels) = ((FIRST_SHARE * starlight).max(read_noise), context.layout.hole_pixels());
        let seen = (0..samples).map(|sample| context.noise().unmodulated(sample / pixels, sample % pixels));
        let variances = seen.map(|seen| options.incoherent_contrast.unwrap_or(usual.max(seen)).powi(2)).collect();
        (Self { contrast: vec![0.0; samples], starlight, sky: (0, 0.0) }, variances)
    }

    /// The variance to add to each sample before a `shot`. On another star, or after a roll, any pixel may have gained or
    /// lost a planet.
    pub fn change_of_sky(&mut self, shot: &Shot, options: &Options, context: &Context<'_>) -> f64 {
        let sky = (shot.star, shot.roll_deg);
        if std::mem::replace(&mut self.sky, sky) == sky {
            return 0.0;
        }
        // A differential filter's b is mostly the flat field's error in bright pixels.
        let known = self.contrast.iter().copied().filter(|_| !options.is_differential);
        known.fold(options.incoherent_contrast.unwrap_or(NEW_PLANET * context.contrast), f64::max).powi(2)
    }

    /// The variance to add to each sample, given the starlight after an update. While that holds steady there is none,
    /// and a planet's error goes on averaging down.
    pub fn process_noise(&mut self, starlight: f64) -> f64 {
        let change = (std::mem::replace(&mut self.starlight, starlight) - starlight).abs().min(starlight);
        (PROCESS_NOISE_SHARE * change).powi(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn process_noise_is_added_while_the_starlight_falls_and_not_once_it_holds() {
        let mut light = Light { contrast: Vec::new(), starlight: 1e-6, sky: (0, 0.0) };
        assert!(light.process_noise(1e-7) > 0.0 && light.process_noise(1e-7) == 0.0);
    }
}
