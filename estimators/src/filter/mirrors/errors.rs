//! The ways in which real mirrors differ from their model.

use darkhole_core::{Complex64, Context, Layout, MirrorCorrection, MirrorLayout, MirrorUncertainty};
use darkhole_linalg::{Mat, dot};

use crate::filter::options::{Learn, Options};
use crate::ripples::Ripple;

/// An actuator with less than this share of the brightest one's light in the hole has no errors of its own. That saves
/// the unknowns of all that lie outside the beam.
const DIMMEST_ACTUATOR: f64 = 1e-4;
/// A learned gain is kept within these bounds, so that it is always a valid calibration.
const GAIN_RANGE: (f64, f64) = (0.05, 5.0);
/// The prior of an actuator's learned error is this much wider than `mirror_errors` says. One that is too narrow
/// leaves part of the error behind for good, since adaptation scales only Q, while one that is too wide costs little.
const LEARNING_MARGIN: f64 = 1.5;
/// What an earlier estimator or a fit knows narrows a prior to no less than this share, since mirrors creep and age.
const LEAST_SHARE: f64 = 0.3;
/// The beam's smooth phase errors reach this frequency, in cycles across the pupil. More models the beam better, and
/// the state grows with its square.
const HIGHEST_RIPPLE_CYCLES: f64 = 5.0;
/// A central difference of the eighth order, good to 1% up to half the mirror's highest frequency.
const DERIVATIVE_TAPS: [f64; 4] = [4.0 / 5.0, -1.0 / 5.0, 4.0 / 105.0, -1.0 / 280.0];

/// One error, and its prior rms.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Parameter {
    pub quantity: Quantity,
    pub deviation: f64,
}

/// What is wrong, with the number of its actuator or its mirror.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Quantity {
    Gain(usize),
    Phase(usize),
    MirrorGain(usize),
    /// One of the ripples of the beam's phase, which all mirrors share.
    Aberration(usize),
    Motion(usize, Motion),
}

/// A rigid motion of a mirror, in pitches or degrees.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Motion {
    AlongX,
    AlongY,
    Rotation,
}

/// The errors that a filter allows for.
pub(crate) struct Errors {
    /// Those in its state.
    pub learned: Vec<Parameter>,
    /// Those that it takes to be new in each iteration, and that many actuators share.
    pub shared_noise: Vec<Parameter>,
    /// And the rms of those that each illuminated actuator has alone.
    pub gain_noise: f64,
    pub phase_noise_rad: f64,
    /// The actuators that have errors of their own.
    pub illuminated: Vec<usize>,
    /// The beam's smooth phase errors at each illuminated actuator, one column each.
    pub ripples: Mat<f32>,
    /// What was known of each mirror when the filter began.
    known: Vec<MirrorUncertainty>,
}

/// The actuators that put enough light in the hole for their own errors to matter.
pub(crate) fn illuminated_actuators(contrasts: &[f64]) -> Vec<usize> {
    let dimmest = DIMMEST_ACTUATOR * contrasts.iter().copied().fold(0.0, f64::max);
    (0..contrasts.len()).filter(|&actuator| contrasts[actuator] > dimmest).collect()
}

impl Errors {
    pub fn new(options: &Options, context: &Context<'_>, illuminated: Vec<usize>) -> Self {
        let layout = context.layout;
        let of_mirror = |mirror: usize| {
            context
                .uncertainty(mirror)
                .cloned()
                .unwrap_or_else(|| MirrorUncertainty::unknown(layout.mirrors[mirror].actuators()))
        };
        let mut known: Vec<MirrorUncertainty> = (0..layout.mirrors.len()).map(of_mirror).collect();
        let mut narrowed = |quantity: Quantity, deviation: f64| {
            let known = quantity.place_in(&mut known, layout).map_or(deviation, |rms| *rms);
            known.clamp(LEAST_SHARE * deviation, deviation)
        };
        let known_gains: Vec<f64> =
            illuminated.iter().map(|&at| narrowed(Quantity::Gain(at), options.mirror_errors.actuator_gain)).collect();
        let (errors, learns) = (&options.mirror_errors, |what| options.learn.contains(&what));
        let (mut learned, mut shared_noise) = (Vec::new(), Vec::new());
        let mut add = |is_learned: bool, quantity, deviation: f64| {
            if deviation > 0.0 {
                (if is_learned { &mut learned } else { &mut shared_noise })
                    .push(Parameter { quantity, deviation: narrowed(quantity, deviation) });
            }
        };
        for mirror in 0..layout.mirrors.len() {
            add(learns(Learn::Gains) || learns(Learn::MirrorGains), Quantity::MirrorGain(mirror), errors.mirror_gain);
            let is_learned = learns(Learn::Registration);
            add(is_learned, Quantity::Motion(mirror, Motion::AlongX), errors.offset_pitches);
            add(is_learned, Quantity::Motion(mirror, Motion::AlongY), errors.offset_pitches);
            add(is_learned, Quantity::Motion(mirror, Motion::Rotation), errors.rotation_deg);
        }
        let ripples = Ripple::up_to(HIGHEST_RIPPLE_CYCLES);
        for (number, ripple) in ripples.iter().enumerate() {
            add(options.tracks_aberrations, Quantity::Aberration(number), errors.aberration_rad * ripple.deviation);
        }
        let mut own = |what: Learn, quantity: fn(usize) -> Quantity, deviation: f64| {
            if !learns(what) {
                return deviation;
            }
            illuminated.iter().for_each(|&actuator| add(true, quantity(actuator), LEARNING_MARGIN * deviation));
            0.0
        };
        let mut gain_noise = own(Learn::Gains, Quantity::Gain, errors.actuator_gain);
        if known_gains.iter().any(|&rms| rms < gain_noise) {
            gain_noise = (dot(&known_gains, &known_gains) / known_gains.len() as f64).sqrt();
        }
        let phase_noise_rad = own(Learn::Phases, Quantity::Phase, errors.phase_rad);

        let shapes: Vec<_> = ripples.iter().map(|ripple| ripple.at_actuators(layout)).collect();
        let ripples =
            Mat::from_fn(illuminated.len(), shapes.len(), |row, column| shapes[column][illuminated[row]] as f32);
        Self { learned, shared_noise, gain_noise, phase_noise_rad, illuminated, ripples, known }
    }

    /// The prior covariance of two learned errors. What widens a known rms again is independent of all else.
    pub fn covariance(&self, first: usize, second: usize) -> f64 {
        let known = |place: usize| {
            let (Parameter { quantity, deviation }, each) = (self.learned[place], MirrorUncertainty::SHARED);
            quantity.shared_number().map(|at| (at, self.known[at / each].shared()[at % each].min(deviation)))
        };
        match (known(first.max(second)), known(first.min(second))) {
            _ if first == second => self.learned[first].deviation.powi(2),
            (Some((row, a)), Some((column, b))) => a * b * MirrorUncertainty::correlation(&self.known, row, column),
            _ => 0.0,
        }
    }

    /// What is known of each mirror, given the learned errors' `variances`, and the `covariance` of two that a whole
    /// mirror shares.
    pub fn uncertainties(
        &self,
        variances: &[f64],
        covariance: impl Fn(usize, usize) -> f64,
        layout: &Layout,
    ) -> Vec<MirrorUncertainty> {
        let (mut known, mut places) = (self.known.clone(), vec![None; MirrorUncertainty::SHARED * self.known.len()]);
        for (place, (Parameter { quantity, deviation }, variance)) in self.learned.iter().zip(variances).enumerate() {
            quantity
                .place_in(&mut known, layout)
                .into_iter()
                .for_each(|rms| *rms = variance.max(0.0).sqrt().min(*deviation));
            quantity.shared_number().into_iter().for_each(|number| places[number] = Some(place));
        }
        MirrorUncertainty::correlate(&mut known, |row, column| match (places[row], places[column]) {
            (Some(first), Some(second)) => covariance(first, second),
            (None, None) => MirrorUncertainty::correlation(&self.known, row, column),
            _ => 0.0,
        });
        known
    }

    /// exp(iφ) for the beam's phase φ at each actuator, given the learned errors' `values`.
    pub fn phasors(&self, values: &[f64], layout: &Layout) -> Vec<Complex64> {
        let mut phases = vec![0.0; layout.actuators()];
        for (parameter, &value) in self.learned.iter().zip(values) {
            match parameter.quantity {
                Quantity::Aberration(number) => {
                    let ripple = self.illuminated.iter().zip(self.ripples.col_as_slice(number));
                    ripple.for_each(|(&actuator, &shape)| phases[actuator] += value * f64::from(shape));
                }
                Quantity::Phase(actuator) => phases[actuator] += value,
                _ => {}
            }
        }
        phases.into_iter().map(Complex64::cis).collect()
    }

    /// The heights that act as one unit of an error does to a move, but for a factor of i if it is an error of phase:
    /// the first actuator, and the heights from there on. `heights_nm` are those that `command` is believed to reach.
    pub fn shape(&self, quantity: Quantity, command: &[f64], heights_nm: &[f64], layout: &Layout) -> (usize, Vec<f64>) {
        match quantity {
            Quantity::Gain(actuator) => (actuator, vec![command[actuator]]),
            Quantity::Phase(actuator) => (actuator, vec![heights_nm[actuator]]),
            Quantity::MirrorGain(mirror) => {
                (layout.mirror_range(mirror).start, command[layout.mirror_range(mirror)].to_vec())
            }
            Quantity::Motion(mirror, motion) => {
                let range = layout.mirror_range(mirror);
                (range.start, motion.equivalent_shape(&layout.mirrors[mirror], &heights_nm[range]))
            }
            Quantity::Aberration(number) => {
                let mut shape = vec![0.0; heights_nm.len()];
                for (&actuator, &ripple) in self.illuminated.iter().zip(self.ripples.col_as_slice(number)) {
                    shape[actuator] = heights_nm[actuator] * f64::from(ripple);
                }
                (0, shape)
            }
        }
    }
}

/// Estimates of `parameters` as one correction for each mirror.
pub(crate) fn corrections(layout: &Layout, parameters: &[Parameter], values: &[f64]) -> Vec<MirrorCorrection> {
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
            Quantity::Phase(_) | Quantity::Aberration(_) => {}
        }
    }
    for (number, mirror) in mirrors.iter_mut().enumerate() {
        mirror.gains =
            gains[layout.mirror_range(number)].iter().map(|gain| gain.clamp(GAIN_RANGE.0, GAIN_RANGE.1)).collect();
    }
    mirrors
}

impl Quantity {
    /// Its rms among those of all the mirrors, if they have one for it.
    pub fn place_in<'a>(self, mirrors: &'a mut [MirrorUncertainty], layout: &Layout) -> Option<&'a mut f64> {
        Some(match self {
            Self::Gain(actuator) => {
                let mirror = (0..mirrors.len()).find(|&mirror| layout.mirror_range(mirror).contains(&actuator))?;
                &mut mirrors[mirror].gains[actuator - layout.mirror_range(mirror).start]
            }
            Self::MirrorGain(mirror) => &mut mirrors[mirror].shared_gain,
            Self::Motion(mirror, Motion::AlongX) => &mut mirrors[mirror].offset_pitches.0,
            Self::Motion(mirror, Motion::AlongY) => &mut mirrors[mirror].offset_pitches.1,
            Self::Motion(mirror, Motion::Rotation) => &mut mirrors[mirror].rotation_deg,
            Self::Phase(_) | Self::Aberration(_) => return None,
        })
    }

    /// Its number in [`MirrorUncertainty::correlate`], if a whole mirror shares it.
    fn shared_number(self) -> Option<usize> {
        match self {
            Self::Motion(mirror, motion) => Some(MirrorUncertainty::SHARED * mirror + motion as usize),
            Self::MirrorGain(mirror) => Some(MirrorUncertainty::SHARED * (mirror + 1) - 1),
            _ => None,
        }
    }

    /// Whether it turns an actuator's field, where the others scale it.
    pub fn is_phase(self) -> bool {
        matches!(self, Self::Aberration(_) | Self::Phase(_))
    }

    /// Whether it belongs to one actuator alone.
    pub fn is_own(self) -> bool {
        matches!(self, Self::Gain(_) | Self::Phase(_))
    }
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
    fn equivalent_shape(self, mirror: &MirrorLayout, heights_nm: &[f64]) -> Vec<f64> {
        if heights_nm.iter().all(|&height| height == 0.0) {
            return Vec::new();
        }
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
