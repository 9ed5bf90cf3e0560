//! The star, and the states of its light.

use darkhole_core::settings::FilePath;
use darkhole_core::{choices, settings};

use super::Shape;

settings! {
    /// The star.
    #[derive(PartialEq)]
    pub struct Star {
        /// Its AB magnitude. With the `telescope` it gives `camera.peak_counts_per_s`, unless that is measured.
        pub magnitude: Option<f64> = None => -30.0..=30.0,
        /// Its (x, y) in λ₀/D from the focal mask's centre. The dark hole and `camera.star_pixel` stay with the mask.
        pub offset: (f64, f64) = (0.0, 0.0) => -2000.0..=2000.0,
        /// The pointing's jitter within a frame, in λ₀/D rms on each axis.
        pub jitter: f64 = 0.0 => 0.0..=0.5,
        /// The diameter of its uniform disc, in λ₀/D.
        pub diameter: f64 = 0.0 => 0.0..=2.0,
        /// The degree in the tilt to which the field of those two is followed. By default it suits their size.
        pub pointing_degree: Option<usize> = None => 1..=8,
        /// Other modes of the wavefront that jitter within a frame.
        pub modes: Vec<JitteringMode> = Vec::new(),
        /// A table of wavelengths, and of the photons per nm that the camera would count without a filter.
        pub spectrum: Option<FilePath> = None,
        /// Other stars, with the same spectrum, whose light is to be darkened too.
        pub neighbours: Vec<Neighbour> = Vec::new(),
    }
}

settings! {
    /// What turns a magnitude into counts.
    #[derive(Copy, PartialEq)]
    pub struct Telescope {
        /// The D of λ₀/D, on the sky.
        pub diameter_m: f64 => 0.01..=1000.0,
        /// The counts for each photon that enters, with the aperture, the masks and the stop left out.
        pub throughput: f64 => 1e-9..=1.0,
        /// The width over its wavelength of the band whose photons count. By default the instrument's `bandwidth`.
        /// Given here, it leaves the optics at one wavelength.
        pub bandwidth: Option<f64> = None => 1e-6..=1.0,
    }
}

settings! {
    /// One of Zernike's modes.
    #[derive(PartialEq)]
    pub struct JitteringMode {
        /// Its number in Noll's order: 4 is focus, 5 and 6 astigmatism, 7 and 8 coma.
        pub noll: usize => 2..=231,
        /// The rms of its coefficient, as wavefront.
        pub jitter_nm: f64 => 0.0..=100.0,
    }
}

settings! {
    /// Another star.
    #[derive(PartialEq)]
    pub struct Neighbour {
        /// Its (x, y) from the first, in λ₀/D.
        pub offset: (f64, f64) => -2000.0..=2000.0,
        /// Its flux over the first one's.
        pub flux_ratio: f64 => 1e-12..=100.0,
    }
}

choices! {
    /// What multiplies each state of unpolarised light as it enters. Contrast is over the peak of all of them together.
    #[derive(PartialEq)]
    pub enum Polarisation {
        /// A Jones pupil.
        Jones(Box<Jones>),
        /// States of equal weight, such as `Image(surface_nm: …)` for a wavefront.
        States(Vec<Shape>),
    }
}

settings! {
    /// The elements of a Jones pupil, on one scale.
    #[derive(PartialEq)]
    pub struct Jones {
        /// What leaves along x of the light that enters along x.
        pub xx: Shape,
        /// What leaves along x of that along y. By default nothing.
        pub xy: Option<Shape> = None,
        /// What leaves along y of that along x. By default nothing.
        pub yx: Option<Shape> = None,
        /// What leaves along y of that along y.
        pub yy: Shape,
    }
}
