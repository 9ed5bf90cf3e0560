//! A calibration that is one number, or one for each actuator or pixel.

use darkhole_core::settings::FilePath;

darkhole_core::choices! {
    /// A number for each actuator or pixel.
    pub(super) enum Map {
        /// The same number everywhere.
        Uniform(f64),
        /// An array file, in the device's own rows and columns.
        File(FilePath),
    }
}
