//! How the simulated bench differs from the model.

use darkhole_core::{Planet, settings};
use darkhole_optics::Instrument;

use super::flaws::{FlawChoice, Flaws};
use super::halo::Halo;

settings! {
    /// A simulated bench. Its truth differs from the model as a laboratory's does, in ways that the seed chooses.
    pub struct SimulatorSettings {
        /// The mean contrast that the mirrors' surface errors add to the dark hole, as far as `max_phase_rad` allows.
        pub start_contrast: f64 = 1e-4 => 0.0..=0.1,
        /// The greatest rms phase error that `start_contrast` may call for.
        pub max_phase_rad: f64 = 0.4 => 0.0..=3.0,
        /// The rms surface error of each mirror, in place of those two.
        pub surface_error_nm: Option<f64> = None => 0.0..=1e4,
        /// The rms fractional error of the pupil's amplitude. By default a twentieth of the phase error in radians.
        pub amplitude_error: Option<f64> = None => 0.0..=0.5,
        /// The power of the aberrations and the drift falls as spatial frequency to minus this.
        pub spectrum_exponent: f64 = 2.5 => 0.0..=6.0,
        /// Their lowest and highest frequency, in cycles across the pupil. By default from 2 to 40, widened to
        /// cover the dark hole.
        pub spectrum_cycles: Option<(f64, f64)> = None => 0.0..=3000.0,
        /// The rms fractional error of each actuator's gain.
        pub actuator_gain_error: f64 = 0.1 => 0.0..=1.0,
        /// The rms fractional error of the gain that a mirror's actuators share.
        pub mirror_gain_error: f64 = 0.05 => 0.0..=0.5,
        /// The rms error of each mirror's offset along each axis.
        pub offset_error_pitches: f64 = 0.1 => 0.0..=2.0,
        /// The rms error of each mirror's rotation.
        pub rotation_error_deg: f64 = 0.1 => 0.0..=10.0,
        /// The real instrument, to which the errors above are added. By default the recipe's.
        pub instrument: Option<Instrument> = None,
        /// What a bench has and no recipe says. `Laboratory()` turns on a typical laboratory's worth.
        pub flaws: FlawChoice = FlawChoice::Only(Flaws::default()),
        /// Whether counts have Poisson noise.
        pub photon_noise: bool = true,
        /// The camera's real read noise. By default the instrument's.
        pub read_noise_counts: Option<f64> = None => 0.0..=1e6,
        /// The camera's real dark current. By default the instrument's.
        pub dark_counts_per_s: Option<f64> = None => 0.0..=1e9,
        /// The counts at which the camera really saturates. By default the instrument's.
        pub saturation_counts: Option<f64> = None => 1.0..=1e20,
        /// A mask in an image plane that keeps the star's core off the camera.
        pub core_mask: Option<CoreMask> = None,
        /// Point sources whose light does not interfere with the star's.
        pub planets: Vec<Planet> = Vec::new(),
        /// Even incoherent light, as a contrast.
        pub background_contrast: f64 = 0.0 => 0.0..=1.0,
        /// Zodiacal light, here and about the star, in AB magnitudes. Its counts stay the same from star to star.
        pub zodiacal_mag_per_arcsec2: Option<f64> = None => -10.0..=40.0,
        /// The halo that adaptive optics leaves, if the instrument is behind it.
        pub halo: Option<Halo> = None,
        /// The random walk of the first mirror's surface, in rms per root second of exposures, overheads and slews.
        /// The instrument's `disturbances` add to it.
        pub drift_nm_per_root_s: f64 = 0.0 => 0.0..=1e3,
        /// The rms noise of each mode that the instrument's `sensor` reads, in each frame.
        pub sensor_noise_nm: f64 = 0.001 => 1e-9..=1e3,
    }
}

settings! {
    /// An opaque mask with an opening on either side of the star along x.
    pub struct CoreMask {
        /// Where the openings begin, in λ₀/D.
        pub radius: f64 = 4.0 => 0.0..=2000.0,
        /// The angle that each opening spans. At 180 the mask is a disc.
        pub opening_deg: f64 = 90.0 => 1.0..=180.0,
    }
}

impl CoreMask {
    pub fn hides(&self, (x, y): (f64, f64)) -> bool {
        x.hypot(y) < self.radius || y.abs().atan2(x.abs()).to_degrees() > self.opening_deg / 2.0 + 1e-9
    }
}
