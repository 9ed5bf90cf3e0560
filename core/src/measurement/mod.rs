//! What a frame says, how noisy it is, and whether to believe it.
//!
//! At each pixel a frame shows I = f (|E + p|² + b): the star's field E, the probe's field p, light b that does not
//! interfere with them, and the source's flux f over its usual one. Every estimator, the probe design and the loop go
//! by this one model.
//!
//! | File | Gives |
//! |---|---|
//! | `noise` | The variance of a frame, and of a pair's difference |
//! | `pair` | What two frames of one probe measure |
//! | `view` | What all of an iteration's frames say of the light in the hole, with no estimator |
//! | `plain` | What a frame with no probe measures |
//! | `pixels`, `flux`, `flicker` | The pixels that are bad or saturated; f; and how far each frame has a light of its own |
//! | `screen`, `fault` | Whether a frame can be true, and why not |

mod fault;
mod flicker;
mod flux;
mod noise;
mod pair;
pub(crate) mod pixels;
pub(crate) mod plain;
mod screen;
mod view;

pub use fault::Fault;
pub(crate) use flux::STRONG_FLICKER;
pub use noise::NoiseModel;
pub use pair::{Measurement, Pair};
pub(crate) use screen::Screen;
pub(crate) use view::{Bounds, View};

use crate::Layout;

/// A frame is refused only for a departure of this many standard deviations, which chance gives once in three million.
const ALARM: f64 = 5.0;

/// The weighted mean over one band's pixels, leaving out those that are not finite.
pub(crate) fn hole_mean(layout: &Layout, values: impl IntoIterator<Item = f64>) -> f64 {
    let known = layout.hole.iter().zip(values).filter(|(_, value)| value.is_finite());
    let (sum, total) =
        known.fold((0.0, 0.0), |(sum, total), (pixel, value)| (sum + pixel.weight * value, total + pixel.weight));
    sum / total
}

/// The standard deviation of a [`hole_mean`] of these values, each with its variance.
fn noise_of_mean(layout: &Layout, values: impl IntoIterator<Item = (f64, f64)>) -> f64 {
    let known = layout.hole.iter().zip(values).filter(|(_, (value, _))| value.is_finite());
    let (sum, total) = known.fold((0.0, 0.0), |(sum, total), (pixel, (_, variance))| {
        (sum + pixel.weight.powi(2) * variance, total + pixel.weight)
    });
    f64::sqrt(sum) / total
}
