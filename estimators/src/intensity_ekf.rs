//! The filter on raw frames, with the paper's bias estimation.

use darkhole_core::{Plugin, Result, Setup};

use crate::filter::Filter;
use crate::filter::options::*;

filter_settings! {
    /// `Iekf` on raw frames, paired or not. It also estimates each pixel's incoherent light, and so
    /// finds planets.
    struct IntensityEkfSettings {
        /// The rms contrast of the incoherent light to expect. By default, a hundredth of the
        /// contrast at the start. With 0 there is no incoherent state.
        incoherent_contrast: Option<f64> = None => 0.0..=1.0,
        /// What to learn about the mirrors. Single frames stall where the mirrors are not learned.
        learn: Vec<Learn> = vec![Learn::MirrorGains, Learn::Registration],
        /// Estimate the beam's smooth phase errors along with the field, and linearise about them too.
        track_aberrations: bool = true,
        /// The most times that one iteration's frames are linearised.
        linearisations: usize = 3 => 1..=100,
        /// Renew the Jacobian once the mirrors have moved this far, as an rms. With 0, always.
        relinearise_nm: f64 = 1.0 => 0.0..=1e4,
    }
}

struct IntensityEkf(Filter);
estimator_by_filter!(IntensityEkf);

impl Plugin for IntensityEkf {
    type Settings = IntensityEkfSettings;

    fn build(settings: &IntensityEkfSettings, setup: &Setup) -> Result<Self> {
        let options = |settings: &IntensityEkfSettings| Options {
            tracks_aberrations: settings.track_aberrations,
            learn: settings.learn.clone(),
            linearisations: settings.linearisations,
            is_nonlinear: true,
            relinearise_nm: Some(settings.relinearise_nm),
            raw_frames: true,
            incoherent_contrast: settings.incoherent_contrast,
            ..settings.linear_options()
        };
        Filter::new(options(settings), &options(&IntensityEkfSettings::default()), setup).map(Self)
    }
}
