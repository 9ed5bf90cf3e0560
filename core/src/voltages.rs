//! How a mirror's heights follow its voltages, and the rules that its maker gives in volts.

use crate::{Error, MirrorLayout, Result};

/// A voltage may pass a limit by this share of it, which is under a step of a 16-bit converter. One that was stored in
/// single precision does, and so does the square root of a height near 0 V.
const STORAGE_ERROR: f64 = 1e-5;

crate::choices! {
    /// How an actuator's height follows its voltage v.
    #[derive(Copy, PartialEq)]
    pub enum Law {
        /// height = gain × (v − flat)
        Linear,
        /// height = gain × (v² − flat²), as for electrostatic mirrors.
        Quadratic,
    }
}

impl Law {
    /// What a file of gains is converted to. A length alone is the height for one volt, or one volt².
    pub fn gain_units(self) -> &'static [&'static str] {
        if self == Self::Quadratic { &["nm/V2", "nm"] } else { &["nm/V", "nm"] }
    }

    /// What the height is proportional to. It rises with the voltage, below zero too, so it has an inverse.
    pub fn pull(self, voltage: f64) -> f64 {
        if self == Self::Quadratic { voltage * voltage.abs() } else { voltage }
    }

    /// The inverse of [`Law::pull`].
    pub fn voltage(self, pull: f64) -> f64 {
        if self == Self::Quadratic { pull.abs().sqrt().copysign(pull) } else { pull }
    }
}

/// One mirror's voltages and their limits. Each list has a value for each place in its grid, row by row.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Voltages {
    /// The voltage at a height of zero. NaN where nothing is connected.
    pub flat: Vec<f64>,
    /// The height for each volt, or for each volt² under the quadratic law. All have one sign, and an actuator with 0
    /// stays at the flat.
    pub gains_nm: Vec<f64>,
    /// How height follows voltage.
    pub law: Law,
    /// The least and greatest voltage.
    pub range: (f64, f64),
    /// The greatest difference between actuators that share an edge.
    pub max_neighbour_voltage: f64,
    /// The greatest difference between actuators that touch at a corner.
    pub max_corner_voltage: f64,
    /// What is subtracted before neighbours are compared: the voltages that leave the face sheet without strain.
    pub unstrained: Vec<f64>,
    /// The step of a converter that rounds or truncates the voltages later. The gate leaves room for that.
    pub step: f64,
}

impl Voltages {
    /// A linear mirror without limits.
    pub fn new(flat: Vec<f64>, gains_nm: Vec<f64>) -> Self {
        Self {
            unstrained: vec![0.0; flat.len()],
            flat,
            gains_nm,
            law: Law::Linear,
            range: (f64::NEG_INFINITY, f64::INFINITY),
            max_neighbour_voltage: f64::INFINITY,
            max_corner_voltage: f64::INFINITY,
            step: 0.0,
        }
    }

    /// The voltage that gives one actuator this height.
    pub fn voltage(&self, actuator: usize, height_nm: f64) -> f64 {
        let (flat, gain_nm) = (self.flat[actuator], self.gains_nm[actuator]);
        if gain_nm == 0.0 { flat } else { self.law.voltage(self.law.pull(flat) + height_nm / gain_nm) }
    }

    /// The voltages of a safe shape of `mirror`. Others check them exactly, so the arithmetic's error neither parts
    /// tied actuators nor carries one out of the range.
    pub fn of_shape(&self, mirror: &MirrorLayout, heights_nm: &[f64]) -> Vec<f64> {
        let voltage = |(actuator, &height_nm): (usize, &f64)| {
            let voltage = self.voltage(actuator, height_nm);
            let is_driven = self.gains_nm[actuator] != 0.0 && !mirror.dead.contains(&actuator);
            if is_driven { voltage.max(self.range.0).min(self.range.1) } else { voltage }
        };
        let mut voltages: Vec<f64> = heights_nm.iter().enumerate().map(voltage).collect();
        for group in &mirror.tied {
            group.iter().for_each(|&actuator| voltages[actuator] = voltages[group[0]]);
        }
        voltages
    }

    /// The height that this voltage gives one actuator.
    pub fn height_nm(&self, actuator: usize, voltage: f64) -> f64 {
        let gain_nm = self.gains_nm[actuator];
        if gain_nm == 0.0 { 0.0 } else { gain_nm * (self.law.pull(voltage) - self.law.pull(self.flat[actuator])) }
    }

    /// Refuses values that do not suit `mirror`, and a flat that itself breaks a rule.
    pub fn check(&self, mirror: &MirrorLayout) -> Result<()> {
        if [&self.flat, &self.gains_nm, &self.unstrained].iter().any(|list| list.len() != mirror.actuators()) {
            return Err(Error::input("the voltages do not have one value for each actuator"));
        }
        if !(self.range.0 < self.range.1 && self.max_neighbour_voltage > 0.0 && self.max_corner_voltage > 0.0) {
            return Err(Error::input("the limits on the voltages allow none").advise("give the least voltage first"));
        }
        let narrowest = (self.range.1 - self.range.0).min(self.max_neighbour_voltage).min(self.max_corner_voltage);
        if 2.0 * self.step >= narrowest {
            return Err(Error::input("the limits leave no room for two such steps")
                .advise("give it in the unit of `flat_voltage`")
                .within("step_voltage"));
        }
        let connected = self.connected(mirror);
        let all = || (0..connected.len()).filter(|&actuator| connected[actuator]);
        let sum = |actuator: usize| self.flat[actuator] + self.gains_nm[actuator] + self.unstrained[actuator];
        if let Some(actuator) = all().find(|&actuator| !sum(actuator).is_finite()) {
            return Err(Error::input(format!("{} has a voltage or gain that is not finite", place(mirror, actuator))));
        }
        let with_sign = |sign: f64| all().find(|&actuator| sign * self.gains_nm[actuator] > 0.0);
        if let (Some(up), Some(down)) = (with_sign(1.0), with_sign(-1.0)) {
            return Err(Error::input(format!(
                "the gain is positive at {} and negative at {}",
                place(mirror, up),
                place(mirror, down)
            ))
            .advise("give 0 to actuators that do not respond")
            .within("gain_nm"));
        }
        // A dead actuator is not driven, and often sits at 0 V, below the range.
        let driven = all().filter(|actuator| self.gains_nm[*actuator] != 0.0 && !mirror.dead.contains(actuator));
        self.check_flat(mirror, driven).map_err(|error| error.within("flat_voltage"))
    }

    fn check_flat(&self, mirror: &MirrorLayout, mut driven: impl Iterator<Item = usize>) -> Result<()> {
        let (low, high) = self.range;
        let allowed = low - STORAGE_ERROR * low.abs()..=high + STORAGE_ERROR * high.abs();
        if let Some(actuator) = driven.find(|&actuator| !allowed.contains(&self.flat[actuator])) {
            let (place, flat) = (place(mirror, actuator), self.flat[actuator]);
            return Err(Error::input(format!("{place} is flat at {flat}, outside {low} to {high}"))
                .advise("check the map's unit, and `voltage_range`"));
        }
        match self.breach(mirror, &self.flat) {
            Some(breach) => Err(Error::input(format!("the flat breaks the neighbour rule: {breach}"))
                .advise("check the map's unit and the limit, or smooth the flat there")),
            None => Ok(()),
        }
    }

    /// Describes the first two neighbours whose `voltages` differ by too much, if any do.
    pub fn breach(&self, mirror: &MirrorLayout, voltages: &[f64]) -> Option<String> {
        self.neighbours(mirror).into_iter().find_map(|([a, b], limit)| {
            let apart = ((voltages[a] - self.unstrained[a]) - (voltages[b] - self.unstrained[b])).abs();
            (apart > limit * (1.0 + STORAGE_ERROR))
                .then(|| format!("{} and {} differ by {apart}, above {limit}", place(mirror, a), place(mirror, b)))
        })
    }

    /// Each two connected actuators that touch and have a limit, with that limit.
    pub(crate) fn neighbours(&self, mirror: &MirrorLayout) -> Vec<([usize; 2], f64)> {
        let (connected, width) = (self.connected(mirror), mirror.width);
        let with_limit = |[a, b]: [usize; 2]| {
            let shares_edge = a % width == b % width || a / width == b / width;
            ([a, b], if shares_edge { self.max_neighbour_voltage } else { self.max_corner_voltage })
        };
        let pairs = crate::gate::touching(mirror).into_iter().filter(|&[a, b]| connected[a] && connected[b]);
        pairs.map(with_limit).filter(|(_, limit)| limit.is_finite()).collect()
    }

    pub(crate) fn connected(&self, mirror: &MirrorLayout) -> Vec<bool> {
        let mut connected: Vec<bool> = self.flat.iter().map(|flat| !flat.is_nan()).collect();
        mirror.absent.iter().for_each(|&actuator| connected[actuator] = false);
        connected
    }
}

/// An actuator as a recipe names it.
fn place(mirror: &MirrorLayout, actuator: usize) -> String {
    format!("actuator ({}, {})", actuator % mirror.width, actuator / mirror.width)
}
