//! The beam's smooth phase errors, as a sum of ripples. They turn the field that each actuator makes.

use std::f64::consts::{FRAC_PI_2, TAU};

use darkhole_core::Layout;

/// Their spacing is under one cycle, so that opposite edges of the pupil can differ.
const SPACING_CYCLES: f64 = 0.85;

/// cos(2π f·x − θ) across the pupil.
pub(crate) struct Ripple {
    cycles: (f64, f64),
    theta_rad: f64,
    /// The rms of its coefficient, if all of them together have an rms of 1.
    pub deviation: f64,
}

impl Ripple {
    /// All up to this frequency, in cycles across the pupil.
    pub fn up_to(highest_cycles: f64) -> Vec<Self> {
        let steps = (highest_cycles / SPACING_CYCLES) as i32;
        let half_plane =
            (0..=steps).flat_map(|x| (-steps..=steps).map(move |y| (x, y))).filter(|&place| place > (0, 0));
        let frequencies = half_plane.map(|(x, y)| (f64::from(x) * SPACING_CYCLES, f64::from(y) * SPACING_CYCLES));
        let frequencies: Vec<_> = frequencies.filter(|cycles| cycles.0.hypot(cycles.1) <= highest_cycles).collect();
        // Polished optics have a power spectrum near f^-2.5, which alignment flattens at low orders.
        let power = |cycles: &(f64, f64)| (4.0 + cycles.0.powi(2) + cycles.1.powi(2)).powf(-1.25);
        let total: f64 = frequencies.iter().map(power).sum();
        let both_phases = |cycles| {
            [0.0, FRAC_PI_2].map(|theta_rad| Self { cycles, theta_rad, deviation: (power(&cycles) / total).sqrt() })
        };
        frequencies.into_iter().flat_map(both_phases).collect()
    }

    /// Its value at each actuator.
    pub fn at_actuators(&self, layout: &Layout) -> Vec<f64> {
        let places = layout.mirrors.iter().flat_map(|mirror| (0..mirror.actuators()).map(|one| mirror.position(one)));
        places.map(|(x, y)| (TAU * (self.cycles.0 * x + self.cycles.1 * y) - self.theta_rad).cos()).collect()
    }
}
