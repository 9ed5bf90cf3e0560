//! The settings of what a bench has and no recipe says.

use darkhole_core::{choices, settings};

choices! {
    /// What a bench has and no recipe says.
    pub enum FlawChoice {
        /// Only the flaws that are named.
        Only(Flaws),
        /// A typical laboratory's worth, but for those that are named.
        Laboratory(LaboratoryFlaws),
    }
}

impl FlawChoice {
    pub fn flaws(&self) -> Flaws {
        match self {
            Self::Only(flaws) => flaws.clone(),
            Self::Laboratory(flaws) => flaws.flaws(),
        }
    }
}

/// Declares each flaw once, with its two defaults.
macro_rules! flaws {
    ($($(#[doc = $doc:literal])* $name:ident: $type:ident = $none:literal or $typical:literal => $low:literal..=$high:literal,)*) => {
        settings! {
            /// A bench's flaws, each off by default. The seed chooses their directions and patterns.
            pub struct Flaws {
                $($(#[doc = $doc])* pub $name: $type = $none => $low..=$high,)*
            }
        }

        settings! {
            /// A bench's flaws, each at a typical size by default.
            pub struct LaboratoryFlaws {
                $($(#[doc = $doc])* $name: $type = $typical => $low..=$high,)*
            }
        }

        impl LaboratoryFlaws {
            fn flaws(&self) -> Flaws {
                Flaws { $($name: self.$name),* }
            }
        }
    };
}

flaws! {
    /// The source's mean flux over the instrument's.
    flux_ratio: f64 = 1.0 or 0.85 => 0.001..=1000.0,
    /// The rms fraction by which it varies.
    flux_variation: f64 = 0.0 or 0.03 => 0.0..=1.0,
    /// The time in which that variation's correlation falls to 1/e. With 0, each frame has its own.
    flux_correlation_s: f64 = 1.0 or 1.0 => 0.0..=1e9,
    /// What a stale dark frame leaves in every pixel.
    dark_offset_counts: f64 = 0.0 or 3.0 => -1e6..=1e6,
    /// The rms of the fixed pattern that it leaves.
    dark_pattern_counts: f64 = 0.0 or 1.0 => 0.0..=1e6,
    /// The rms of a level that is new in each frame.
    dark_variation_counts: f64 = 0.0 or 0.5 => 0.0..=1e6,
    /// The rms fractional error of each pixel's response.
    flat_field_error: f64 = 0.0 or 0.02 => 0.0..=0.5,
    /// The share of the pixels that see no light, and are not flagged.
    dead_pixel_share: f64 = 0.0 or 0.001 => 0.0..=0.5,
    /// The share that are hot, and are not flagged.
    hot_pixel_share: f64 = 0.0 or 0.001 => 0.0..=0.5,
    /// A hot pixel's extra dark current.
    hot_counts_per_s: f64 = 2000.0 or 2000.0 => 0.0..=1e12,
    /// The side of the square over which a pixel collects light, over the pixels' pitch. With 0 it is a point.
    pixel_width: f64 = 0.0 or 1.0 => 0.0..=1.0,
    /// How far the star is from its place on the camera.
    camera_offset_pixels: f64 = 0.0 or 0.25 => 0.0..=100.0,
    /// The fraction by which the image is larger than the plate scale says.
    camera_scale_error: f64 = 0.0 or 0.01 => -0.5..=0.5,
    /// How far the image is turned about the star, from x towards y.
    camera_rotation_deg: f64 = 0.0 or 0.3 => -180.0..=180.0,
    /// How far the shaped pupil or apodiser is from its place.
    pupil_mask_offset_diameters: f64 = 0.0 or 0.005 => 0.0..=0.2,
    /// How far the Lyot stop is.
    stop_offset_diameters: f64 = 0.0 or 0.005 => 0.0..=0.2,
    /// How far the focal mask is, in λ₀/D.
    focal_mask_offset: f64 = 0.0 or 0.03 => 0.0..=2.0,
    /// The least step of an actuator. The loop is not told of the rounding.
    mirror_step_nm: f64 = 0.0 or 0.02 => 0.0..=1e3,
    /// An actuator that is sent to h goes to h (1 + this × h).
    nonlinearity_per_nm: f64 = 0.0 or 4e-4 => -0.1..=0.1,
    /// The share of a move that is added to it in each tenfold of time, from 0.1 s to 10,000 s.
    creep_per_decade: f64 = 0.0 or 0.01 => -0.1..=0.5,
    /// How many of each mirror's actuators in the pupil stay at the flat.
    stuck_actuators: usize = 0 or 1 => 0..=100_000,
}
