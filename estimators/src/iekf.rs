//! The iterated extended Kalman filter.

use crate::filter::Filter;
use crate::filter::options::*;

filter_settings! {
    /// The filter made nonlinear: steps and probes go through the full model, the Jacobian follows
    /// the mirrors, and each measurement is linearised again until the estimate settles. It can
    /// learn the mirrors as it digs.
    struct IekfSettings for Iekf {
        /// What to learn about the mirrors.
        learn: Vec<Learn> = Vec::new(),
        /// Estimate the beam's smooth phase errors along with the field, and linearise about them too.
        track_aberrations: bool = true,
        /// The most times that one iteration's measurement is linearised.
        linearisations: usize = 5 => 1..=100,
        /// Renew the Jacobian once the mirrors have moved this far, as an rms. With 0, always.
        relinearise_nm: f64 = 1.0 => 0.0..=1e4,
    }
}

struct Iekf(Filter);
estimator_by_filter!(Iekf);

impl IekfSettings {
    fn options(&self) -> Options {
        Options {
            tracks_aberrations: self.track_aberrations,
            learn: self.learn.clone(),
            linearisations: self.linearisations,
            is_nonlinear: true,
            relinearise_nm: Some(self.relinearise_nm),
            ..self.linear_options()
        }
    }
}
