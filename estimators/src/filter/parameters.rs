//! The ways in which real mirrors differ from their model.

use darkhole_core::{Jacobian, Layout, MirrorCorrection, MirrorLayout};

use super::options::{Learn, Options};

/// An actuator that puts this much less light in the hole than the best one has no errors of its own.
const DIMMEST_ACTUATOR: f64 = 1e-4;
/// The share of a learned gain's prior rms that stays as noise, for all that no parameter describes.
const UNEXPLAINED_SHARE: f64 = 0.15;
/// A learned gain is kept within these bounds, so that it is always a valid calibration.
const GAIN_RANGE: (f64, f64) = (0.05, 5.0);
/// A central difference of the eighth order, good to 1% up to half the mirror's highest frequency.
const DERIVATIVE_TAPS: [f64; 4] = [4.0 / 5.0, -1.0 / 5.0, 4.0 / 105.0, -1.0 / 280.0];

/// One error, and its prior rms.
#[derive(Clone, Copy, Debug)]
pub(super) struct Parameter {
    pub quantity: Quantity,
    pub deviation: f64,
}

/// What is wrong, with the number of its actuator or its mirror.
#[derive(Clone, Copy, Debug)]
pub(super) enum Quantity {
    Gain(usize),
    Phase(usize),
    MirrorGain(usize),
    Motion(usize, Motion),
}

/// A rigid motion of a mirror, in pitches or degrees.
#[derive(Clone, Copy, Debug)]
pub(super) enum Motion {
    AlongX,
    AlongY,
    Rotation,
}

/// The errors that a filter learns, and those that it does not.
pub(super) fn list(options: &Options, layout: &Layout, jacobian: &Jacobian) -> (Vec<Parameter>, Vec<Parameter>) {
    let (errors, learns) = (&options.mirror_errors, |what| options.learn.contains(&what));
    let (mut learned, mut unlearned) = (Vec::new(), Vec::new());
    let mut add = |is_learned: bool, quantity, deviation: f64| {
        if deviation > 0.0 {
            (if is_learned { &mut learned } else { &mut unlearned }).push(Parameter { quantity, deviation });
        }
    };
    for mirror in 0..layout.mirrors.len() {
        add(learns(Learn::Gains) || learns(Learn::MirrorGains), Quantity::MirrorGain(mirror), errors.mirror_gain);
        let is_learned = learns(Learn::Registration);
        add(is_learned, Quantity::Motion(mirror, Motion::AlongX), errors.offset_pitches);
        add(is_learned, Quantity::Motion(mirror, Motion::AlongY), errors.offset_pitches);
        add(is_learned, Quantity::Motion(mirror, Motion::Rotation), errors.rotation_deg);
    }
    let contrasts = jacobian.actuator_contrasts(layout);
    let dimmest = DIMMEST_ACTUATOR * contrasts.iter().copied().fold(0.0, f64::max);
    for actuator in (0..contrasts.len()).filter(|&actuator| contrasts[actuator] > dimmest) {
        let own = [
            (learns(Learn::Gains), Quantity::Gain(actuator), errors.actuator_gain),
            (learns(Learn::Phases), Quantity::Phase(actuator), errors.phase_rad),
        ];
        for (is_learned, quantity, deviation) in own {
            add(is_learned, quantity, deviation);
            if is_learned {
                add(false, quantity, UNEXPLAINED_SHARE * deviation);
            }
        }
    }
    (learned, unlearned)
}

/// Estimates of `parameters` as one correction for each mirror.
pub(super) fn corrections(layout: &Layout, parameters: &[Parameter], values: &[f64]) -> Vec<MirrorCorrection> {
    let mut mirrors: Vec<_> = layout.mirrors.iter().map(|mirror| MirrorCorrection::none(mirror.actuators())).collect();
    let mut gains = vec![1.0; layout.actuators()];
    for (parameter, value) in parameters.iter().zip(values) {
        match parameter.quantity {
            Quantity::Gain(actuator) => gains[actuator] += value,
            Quantity::MirrorGain(mirror) => {
                gains[layout.mirror_range(mirror)].iter_mut().for_each(|gain| *gain += value)
            }
            Quantity::Motion(mirror, Motion::AlongX) => mirrors[mirror].offset_pitches.0 += value,
            Quantity::Motion(mirror, Motion::AlongY) => mirrors[mirror].offset_pitches.1 += value,
            Quantity::Motion(mirror, Motion::Rotation) => mirrors[mirror].rotation_deg += value,
            Quantity::Phase(_) => {}
        }
    }
    for (number, mirror) in mirrors.iter_mut().enumerate() {
        mirror.gains =
            gains[layout.mirror_range(number)].iter().map(|gain| gain.clamp(GAIN_RANGE.0, GAIN_RANGE.1)).collect();
    }
    mirrors
}

impl Parameter {
    /// How far a change of this error moves the actuator that it moves most.
    pub fn pitches_moved(&self, layout: &Layout, change: f64) -> f64 {
        match self.quantity {
            Quantity::Motion(mirror, Motion::Rotation) => {
                change.to_radians().abs() * layout.mirrors[mirror].width.max(layout.mirrors[mirror].height) as f64 / 2.0
            }
            Quantity::Motion(..) => change.abs(),
            _ => 0.0,
        }
    }
}

impl Motion {
    /// The heights that would change the surface as one unit of this motion does: −v·∇h, where v is
    /// how far it carries each actuator.
    pub fn equivalent_shape(self, mirror: &MirrorLayout, heights_nm: &[f64]) -> Vec<f64> {
        let height = |column: usize, row: usize| {
            if column < mirror.width && row < mirror.height { heights_nm[row * mirror.width + column] } else { 0.0 }
        };
        let pitch = mirror.pitch();
        let at = |actuator: usize| {
            let (column, row, (x, y)) = (actuator % mirror.width, actuator / mirror.width, mirror.position(actuator));
            let (mut per_column, mut per_row) = (0.0, 0.0);
            for (distance, tap) in (1..).zip(DERIVATIVE_TAPS) {
                per_column += tap * (height(column + distance, row) - height(column.wrapping_sub(distance), row));
                per_row += tap * (height(column, row + distance) - height(column, row.wrapping_sub(distance)));
            }
            let carried = match self {
                Self::AlongX => (pitch, 0.0),
                Self::AlongY => (0.0, pitch),
                Self::Rotation => ((mirror.centre.1 - y).to_radians(), (x - mirror.centre.0).to_radians()),
            };
            let steps_along = |step: (f64, f64)| (carried.0 * step.0 + carried.1 * step.1) / (pitch * pitch);
            -(steps_along(mirror.column_step) * per_column + steps_along(mirror.row_step) * per_row)
        };
        (0..mirror.actuators()).map(at).collect()
    }
}
