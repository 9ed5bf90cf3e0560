//! What turns a real camera's counts into electrons.

use darkhole_core::settings;
use darkhole_core::settings::FilePath;

use super::Map;

settings! {
    /// What turns the counts that a real bench gives into electrons. Files have the camera's size. The simulator and a
    /// run folder give electrons already.
    #[derive(PartialEq)]
    pub struct CameraCalibration {
        /// The counts of a frame without light, which are subtracted. Alone, it serves frames of one length only.
        pub dark_counts: Option<Map> = None,
        /// The counts of a frame of no length. With it, the rest of `dark_counts` is scaled to each exposure.
        pub bias_counts: Option<Map> = None,
        /// How long `dark_counts` was exposed. Default: its file's `EXPTIME`, or else the instrument's exposure.
        pub dark_exposure_s: Option<f64> = None => 1e-9..=1e6,
        /// The response of each pixel to even light, without the dark. Frames are divided by it, scaled to a median
        /// of 1.
        pub flat_field: Option<FilePath> = None,
        /// Electrons for each of the camera's counts. The instrument's counts are electrons, for the photon noise.
        pub electrons_per_count: f64 = 1.0 => 1e-6..=1e6,
        /// What a frame without light still reads after all that, as `darkhole calibrate` measures it.
        pub offset_electrons: f64 = 0.0 => -1e12..=1e12,
    }
}
