//! The paper's Kalman filter.

mod per_pixel;

use darkhole_core::{Estimator, Plugin, Result, Setup, choices};

use crate::filter::options::*;
use crate::filter::{self, LowRankFilter};
use per_pixel::PerPixelFilter;

choices! {
    /// How much of the covariance a filter keeps.
    enum CovarianceForm {
        /// `Full`, unless the hole is too large for it.
        Automatic,
        /// The paper's, between all pixels and bands, held in the Jacobian's low-rank basis.
        Full,
        /// A 2 x 2 matrix for each pixel. It needs more frames, but its cost is linear in the pixels.
        PerPixel,
    }
}

filter_settings! {
    /// The paper's filter: it keeps its estimate between iterations, so one probe pair in each is
    /// enough. It uses pair differences and the model's first Jacobian.
    struct KalmanSettings {
        /// Feed each measurement in this many times, adding Q each time, as the paper's iterated
        /// filter does. More than one makes the covariance too small.
        passes: usize = 1 => 1..=100,
        /// How much of the covariance to keep.
        covariance: CovarianceForm = CovarianceForm::Automatic,
    }
}

struct Kalman(Box<dyn Estimator>);
estimator_by_filter!(Kalman);

impl Plugin for Kalman {
    type Settings = KalmanSettings;

    fn build(settings: &KalmanSettings, setup: &Setup) -> Result<Self> {
        let (options, layout) =
            (Options { passes: settings.passes, ..settings.linear_options() }, setup.model.layout());
        let is_full = match settings.covariance {
            CovarianceForm::Automatic => filter::check_size(&options, layout).is_ok(),
            CovarianceForm::Full => true,
            CovarianceForm::PerPixel => false,
        };
        Ok(Self(if is_full {
            Box::new(LowRankFilter::new(options, layout)?)
        } else {
            Box::new(PerPixelFilter::new(options, layout)?)
        }))
    }
}
