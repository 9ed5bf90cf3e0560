//! The filter on raw frames, with the paper's bias estimation.

use crate::filter::Filter;
use crate::filter::options::*;

filter_settings! {
    /// `Iekf` on raw frames, paired or not. It also estimates each pixel's incoherent light, and so
    /// finds planets.
    struct IntensityEkfSettings for IntensityEkf {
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

impl IntensityEkfSettings {
    fn options(&self) -> Options {
        Options {
            tracks_aberrations: self.track_aberrations,
            learn: self.learn.clone(),
            linearisations: self.linearisations,
            is_nonlinear: true,
            relinearise_nm: Some(self.relinearise_nm),
            raw_frames: true,
            incoherent_contrast: self.incoherent_contrast,
            ..self.linear_options()
        }
    }
}
