//! The traits, plugin registry and control loop of darkhole.
//!
//! One iteration of the [`Loop`] runs one way. A [`ProbeStrategy`] plans mirror shapes, the
//! [`Gate`] makes them safe, a [`Backend`] turns them into [`Frame`]s, an [`Estimator`] turns those
//! into an [`Estimate`] of the field, and a [`Controller`] turns that into a step of the mirrors.
//! All of them consult the optical [`Model`] through a [`Context`].
//!
//! A plugin is one type, its [`settings!`] and one [`register!`]. See [`Estimator`] for a whole one.
//!
//! # Units and order
//!
//! A field is in √contrast, one complex *sample* for each dark-hole pixel, band after band. A
//! [`Command`] is in nanometres of surface, mirror after mirror and row after row.
//!
//! # Stability
//!
//! What the manual and the examples show keeps working in later releases. Other items may change.

mod basis;
mod command;
pub mod contract;
mod custom;
pub mod digits;
mod disturbance;
mod emccd;
mod estimate;
mod frame;
mod gate;
mod jacobian;
mod layout;
mod measurement;
pub mod memory;
mod mixture;
mod model;
mod plugin;
pub mod progress;
#[doc(hidden)]
pub mod registry;
mod run;
pub mod settings;
mod state;
mod target;
mod voltages;

use darkhole_linalg::{self as linalg, statistics};

pub use basis::Basis;
pub use command::Command;
pub use custom::CustomModel;
#[doc(inline)]
pub use darkhole_arrays as array;
#[doc(inline)]
pub use darkhole_error::{Error, ErrorKind, Result};
pub use disturbance::{Disturbances, TimeLaw};
pub use emccd::{AnalogueGain, Emccd, PhotonCounting};
pub use estimate::{Covariance, Estimate, FittedModel, Incoherent, NoiseScales};
pub use frame::{Frame, Purpose, Readout, SensorReading, Shot};
pub use gate::{DriverRange, Gate};
pub use jacobian::{Jacobian, JacobianFactors, JacobianOperator, LowRank, once};
pub use layout::{Band, CameraLayout, HolePixel, Layout, MirrorLayout};
pub use measurement::{Fault, Measurement, NoiseModel, Pair};
pub use model::{Fit, Fittable, MirrorCorrection, MirrorUncertainty, Model, PreparedFit};
pub use num_complex::Complex64;
pub use plugin::{
    Backend, Capabilities, Capability, Context, Controller, Estimator, ModelSource, Probe, ProbeStrategy, Response,
};
pub use registry::{Choice, Plugin, Role, Setup};
pub use run::{
    AutomaticExposure, BandSchedule, Cue, Entry, Exposure, Learned, Ledger, Limits, Loop, Observer, Outcome, Overheads,
    Record, Recording, Request, Rig, Safety, Sampler, Samples, Stage, Stop, Survey, SurveyTerms, step_light,
};
pub use state::State;
pub use target::{Planet, Target, flux_of_magnitude, rolled};
pub use voltages::{Law, Voltages};

/// What the macros expand to. Not for direct use.
#[doc(hidden)]
pub mod __private {
    pub use crate::registry::parse_config;
    pub use crate::settings::support::*;
    pub use inventory;
    pub use serde;
}
