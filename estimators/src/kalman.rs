//! The paper's Kalman filter.

use crate::filter::Filter;
use crate::filter::options::*;

filter_settings! {
    /// The paper's filter, improved: it keeps its estimate between iterations, so one probe pair in each is
    /// enough. It uses pair differences, and takes the field to be linear in each step and probe.
    struct KalmanSettings for Kalman {
        /// Feed each measurement in this many times, adding Q each time, as the paper's iterated
        /// filter does. More than one makes the covariance too small.
        passes: usize = 1 => 1..=100,
        /// Renew the Jacobian once the mirrors have moved this far, as an rms. With `None` the first
        /// one is kept, as in the paper, and a hole that takes much stroke is lost.
        relinearise_nm: Option<f64> = Some(2.0) => 0.0..=1e4,
    }
}

struct Kalman(Filter);
estimator_by_filter!(Kalman);

impl KalmanSettings {
    fn options(&self) -> Options {
        Options { passes: self.passes, relinearise_nm: self.relinearise_nm, ..self.linear_options() }
    }
}
