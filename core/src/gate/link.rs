//! A limit on the difference between two actuators, in nanometres or in volts.
//!
//! Every link is monotonic: the higher one end is, the higher the other may be. So the higher of two safe shapes,
//! actuator by actuator, is safe, and so is the lower. The gate's envelopes rely on that.

use crate::{Law, MirrorLayout, Voltages};

/// Repairs aim this share of a limit inside it, so that rounding cannot carry them over it.
const MARGIN: f64 = 1e-9;
/// The arithmetic's error in turning a height into volts and back. It is about a thousand units in the last place of
/// a height of 10 µm.
const CONVERSION_ERROR_NM: f64 = 1e-9;

/// What a link compares at one end: a quantity that is zero at the flat and rises with the height.
#[derive(Clone, Copy, Debug)]
struct Scale {
    law: Law,
    /// Above zero.
    gain_nm: f64,
    /// Its reciprocal, since controllers read every link thousands of times for a step.
    per_nm: f64,
    /// The flat voltage, negated where the real gain is negative. Only the quadratic law needs it.
    flat: f64,
}

impl Scale {
    fn new(law: Law, gain_nm: f64, flat: f64) -> Self {
        Self { law, gain_nm, per_nm: gain_nm.recip(), flat }
    }

    fn linear(gain_nm: f64) -> Self {
        Self::new(Law::Linear, gain_nm, 0.0)
    }

    fn read(self, height_nm: f64) -> f64 {
        self.law.voltage(self.law.pull(self.flat) + height_nm * self.per_nm) - self.flat
    }

    fn height_nm(self, reading: f64) -> f64 {
        self.gain_nm * (self.law.pull(self.flat + reading) - self.law.pull(self.flat))
    }

    /// The most that a reading changes when a height of either sign is added.
    fn swing(self, height_nm: f64) -> f64 {
        self.law.voltage(height_nm / self.gain_nm)
    }
}

/// A constraint on two actuators: the most by which each one's reading may exceed the other's.
#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    pub ends: [usize; 2],
    scales: [Scale; 2],
    /// Neither is negative, so the flat is safe.
    leads: [f64; 2],
    tolerance_nm: f64,
    /// Whether a driver's rounding can break it.
    feels_rounding: bool,
    pub is_tie: bool,
}

/// A link as a slab: `weights` times its ends' heights lies within `bounds`. The weights have unit length.
#[derive(Clone, Debug)]
pub(super) struct Slab {
    ends: [usize; 2],
    weights: [f64; 2],
    pub bounds: (f64, f64),
}

impl Slab {
    /// One step of Dykstra's projection: undoes the last correction, `pull`, and projects the heights onto the slab.
    /// Returns whether the constraint is active.
    pub fn project(&self, heights_nm: &mut [f64], pull: &mut f64) -> bool {
        let Self { ends, weights, bounds } = self;
        let across = weights[0] * heights_nm[ends[0]] + weights[1] * heights_nm[ends[1]] + *pull;
        let needed = across - across.max(bounds.0).min(bounds.1);
        // An inactive constraint writes nothing, so the next one need not wait for the store.
        if needed != *pull {
            let change = needed - std::mem::replace(pull, needed);
            heights_nm[ends[0]] -= weights[0] * change;
            heights_nm[ends[1]] -= weights[1] * change;
        }
        needed != 0.0
    }
}

impl Link {
    pub fn in_nm(ends: [usize; 2], limit_nm: f64) -> Self {
        Self {
            ends,
            scales: [Scale::linear(1.0); 2],
            leads: [limit_nm; 2],
            tolerance_nm: 0.0,
            feels_rounding: true,
            is_tie: false,
        }
    }

    /// Two actuators whose heights stay in the ratio of `strokes`.
    pub fn tie(ends: [usize; 2], strokes: [f64; 2]) -> Self {
        let level = Self { is_tie: true, ..Self::in_nm(ends, 0.0) };
        if strokes[0] == strokes[1] {
            return level;
        }
        Self { scales: strokes.map(Scale::linear), tolerance_nm: CONVERSION_ERROR_NM, ..level }
    }

    /// The neighbour rules of a mirror whose actuators are numbered from `first`. `margin_nm` is allowed for rounding,
    /// unless rounding cannot break these rules.
    pub fn in_volts(voltages: &Voltages, mirror: &MirrorLayout, first: usize, margin_nm: Option<f64>) -> Vec<Self> {
        let connected = voltages.connected(mirror);
        let gains_nm = voltages.gains_nm.iter().zip(connected).filter(|&(_, connected)| connected);
        let usual_nm = gains_nm.map(|(&gain_nm, _)| gain_nm).find(|&gain_nm| gain_nm != 0.0).unwrap_or(1.0);
        let (law, sign) = (voltages.law, usual_nm.signum());
        let scale = |actuator: usize| {
            // An actuator with a gain of 0 stays at the flat, where its reading is 0 for any gain.
            let gain_nm = Some(voltages.gains_nm[actuator]).filter(|&gain_nm| gain_nm != 0.0).unwrap_or(usual_nm);
            let flat = if law == Law::Linear { 0.0 } else { sign * voltages.flat[actuator] };
            Scale::new(law, gain_nm.abs(), flat)
        };
        let link = |(ends, limit): ([usize; 2], f64)| {
            let scales = ends.map(scale);
            let margin: f64 = scales.iter().map(|scale| scale.swing(margin_nm.unwrap_or(0.0))).sum();
            // Each end may be rounded or truncated by a step.
            let margin = margin + 2.0 * voltages.step;
            let [a, b] = ends.map(|end| sign * (voltages.flat[end] - voltages.unstrained[end]));
            Self {
                ends: ends.map(|end| first + end),
                scales,
                leads: [a - b, b - a].map(|at_flat| (limit - margin - at_flat).max(0.0)),
                tolerance_nm: CONVERSION_ERROR_NM,
                feels_rounding: margin_nm.is_some(),
                is_tie: false,
            }
        };
        voltages.neighbours(mirror).into_iter().map(link).collect()
    }

    /// Whether it holds, once each end has been moved by up to `rounding_nm`.
    pub fn holds(&self, heights_nm: &[f64], rounding_nm: f64) -> bool {
        let slack_nm = self.tolerance_nm + if self.feels_rounding { rounding_nm } else { 0.0 };
        let read = |end: usize, shift_nm: f64| self.scales[end].read(heights_nm[self.ends[end]] + shift_nm);
        (0..2).all(|end| read(end, -slack_nm) - read(1 - end, slack_nm) <= self.leads[end])
    }

    /// Satisfies it by moving an end down if `way` is −1, or up if it is 1. Returns whether one moved.
    pub fn enforce(&self, heights_nm: &mut [f64], way: f64) -> bool {
        for (moved, kept) in [(0, 1), (1, 0)] {
            let lead = self.leads[if way < 0.0 { moved } else { kept }] * (1.0 - MARGIN);
            let bound_nm =
                self.scales[moved].height_nm(self.scales[kept].read(heights_nm[self.ends[kept]]) - way * lead);
            let height_nm = &mut heights_nm[self.ends[moved]];
            if way * (bound_nm - *height_nm) > self.tolerance_nm / 2.0 {
                *height_nm = bound_nm;
                return true;
            }
        }
        false
    }

    /// Whether it is linear in the heights, and so exactly a slab.
    pub fn is_linear(&self) -> bool {
        self.scales[0].law == Law::Linear
    }

    /// Its linearisation about `heights_nm`.
    pub fn slab(&self, heights_nm: &[f64]) -> Slab {
        let line = |end: usize| {
            let (scale, height_nm) = (self.scales[end], heights_nm[self.ends[end]]);
            if scale.law == Law::Linear {
                return (scale.per_nm, 0.0);
            }
            // A chord, since the slope is infinite at 0 V.
            let (reading, span) = (scale.read(height_nm), (self.leads[0] + self.leads[1]).max(MARGIN) / 100.0);
            let slope = 2.0 * span / (scale.height_nm(reading + span) - scale.height_nm(reading - span));
            (slope, reading - slope * height_nm)
        };
        let (a, b) = (line(0), line(1));
        let (length, offset) = ((a.0 * a.0 + b.0 * b.0).sqrt(), a.1 - b.1);
        Slab {
            ends: self.ends,
            weights: [a.0 / length, -b.0 / length],
            bounds: ((-self.leads[1] - offset) / length, (self.leads[0] - offset) / length),
        }
    }
}

/// Each two actuators of a mirror that touch at an edge or a corner.
pub(crate) fn touching(mirror: &MirrorLayout) -> Vec<[usize; 2]> {
    let mut present = vec![true; mirror.actuators()];
    mirror.absent.iter().for_each(|&actuator| present[actuator] = false);
    let mut pairs = Vec::new();
    for actuator in (0..mirror.actuators()).filter(|&actuator| present[actuator]) {
        let (column, row) = (actuator % mirror.width, actuator / mirror.width);
        let later = [(column + 1, row), (column.wrapping_sub(1), row + 1), (column, row + 1), (column + 1, row + 1)];
        let on_grid = later.into_iter().filter(|&(column, row)| column < mirror.width && row < mirror.height);
        let others = on_grid.map(|(column, row)| row * mirror.width + column).filter(|&other| present[other]);
        pairs.extend(others.map(|other| [actuator, other]));
    }
    pairs
}
