//! Where the telescope points.

use crate::{Error, Layout, Result, settings};

settings! {
    /// Where the telescope points next. What it leaves out stays as it was.
    #[derive(PartialEq)]
    pub struct Target {
        /// A new star, by its AB magnitude. The instrument needs a `star.magnitude`, to compare it with.
        pub magnitude: Option<f64> = None => -30.0..=30.0,
        /// A new star, by the count rate of its peak pixel with the focal mask removed.
        pub peak_counts_per_s: Option<f64> = None => 1.0..=1e20,
        /// The star's planets, for a simulator. A new star has none by default.
        pub planets: Option<Vec<Planet>> = None,
        /// How far the sky is turned on the camera, from x towards y. A run starts at 0.
        pub roll_deg: Option<f64> = None => -360.0..=360.0,
        /// The time that it takes to get there, in which the instrument drifts.
        pub slew_s: f64 = 0.0 => 0.0..=1e7,
    }
}

settings! {
    /// A planet.
    #[derive(Copy, PartialEq)]
    pub struct Planet {
        /// Its (x, y) from the star, in λ₀/D. That is its place on the camera at a roll of 0.
        pub position: (f64, f64) => -2000.0..=2000.0,
        /// Its brightness over the star's.
        pub contrast: f64 => 0.0..=1.0,
    }
}

impl Target {
    /// Whether it names a star, as opposed to staying on the last one.
    pub fn is_new_star(&self) -> bool {
        self.magnitude.is_some() || self.peak_counts_per_s.is_some()
    }
}

impl Planet {
    /// A planet at (x, y) on the sky.
    pub fn new(position: (f64, f64), contrast: f64) -> Self {
        Self { position, contrast }
    }
}

/// Where the camera sees an (x, y) of the sky at this roll. The opposite roll takes it back.
pub fn rolled((x, y): (f64, f64), roll_deg: f64) -> (f64, f64) {
    let (sin, cos) = roll_deg.to_radians().sin_cos();
    (cos * x - sin * y, sin * x + cos * y)
}

/// The flux of a source of this magnitude over that of one of magnitude 0.
pub fn flux_of_magnitude(magnitude: f64) -> f64 {
    10_f64.powf(-0.4 * magnitude)
}

impl Layout {
    /// The count rate at a contrast of 1 on a target's star, or `None` if it stays on the last one.
    pub fn peak_counts_per_s_of(&self, target: &Target) -> Result<Option<f64>> {
        let Some(magnitude) = target.magnitude else { return Ok(target.peak_counts_per_s) };
        let refuse = |message: &str, advice: &str| Err(Error::input(message).advise(advice).within("magnitude"));
        match self.zero_point_counts_per_s {
            _ if target.peak_counts_per_s.is_some() => {
                refuse("the star has a `peak_counts_per_s` too", "give one of the two")
            }
            Some(zero_point) => Ok(Some(zero_point * flux_of_magnitude(magnitude))),
            None => refuse(
                "the instrument does not say what a magnitude is in counts",
                "give the first star's as `instrument.star.magnitude`, or this one's `peak_counts_per_s`",
            ),
        }
    }
}
