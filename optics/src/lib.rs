//! The instrument of darkhole: propagation and Jacobians.
//!
//! An [`Instrument`] and a [`DarkHole`], as a recipe writes them, make an [`Optics`], which is a
//! [`Model`](darkhole_core::Model).
//!
//! ```
//! use darkhole_core::{Command, Model, settings};
//! use darkhole_optics::{Instrument, Optics};
//!
//! let hole = settings::parse("Rectangle(x: (7, 10), y: (-2, 2), sides: Both)")?;
//! let optics = Optics::new(&Instrument::princeton(), &hole)?;
//! let flat = Command::flat(optics.layout().actuators());
//! assert!(optics.layout().contrast(&optics.field(&flat)) < 1e-10);
//! # Ok::<(), darkhole_core::Error>(())
//! ```

pub mod aberration;
mod assembly;
mod disturbance;
mod drive;
pub mod fit;
mod jacobian;
mod lanes;
pub mod misplacement;
mod mixture;
mod model;
mod outline;
mod photometry;
mod propagation;
mod recipe;
mod sensitivity;
mod sizing;
mod transform;
pub mod views;
mod zernike;

pub use mixture::Starlight;
pub use model::Optics;
pub use outline::Outline;
pub use recipe::{
    AberrationMaps, Alignment, Annulus, Camera, CameraCalibration, Circle, ComplexMask, Coronagraph, Crosstalk,
    DarkHole, Decorrelation, Disturbance, FieldStop, FourQuadrant, FourierModes, Gaussian, Hexagons, Influence,
    Instrument, JitteringMode, Jones, Lyot, Map, MaskOutside, Mirror, MirrorVoltages, Motion, Neighbour, Polarisation,
    Pupil, PupilImage, Ramp, Rectangle, Ripple, Sector, Segments, Sensor, Shape, Sides, Star, Telescope, TimeSeries,
    Uncalibrated, Vortex, Walk, WavefrontMode, WavefrontModes, Zernikes,
};
pub use sensitivity::Sensitivity;
pub use zernike::zernike;
