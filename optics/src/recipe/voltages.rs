//! A mirror's voltages, and the limits on them.

use darkhole_core::settings::FilePath;
use darkhole_core::{Error, Law, MirrorLayout, Result, Voltages, choices, settings};

use super::{ordered, read};

/// A gain below this, per volt or per volt², was probably given in metres.
const LEAST_GAIN_NM: f64 = 1e-5;
/// Tied actuators' flats may differ by this share, which is about one step of a 14-bit converter.
const TIE_ERROR: f64 = 1e-4;

choices! {
    /// A number for each actuator or pixel.
    #[derive(PartialEq)]
    pub enum Map {
        /// The same number everywhere.
        Uniform(f64),
        /// An array file, in the device's own rows and columns.
        File(FilePath),
    }
}

impl Map {
    /// What `uniform` makes of its number, or `file` of its path.
    pub fn either<T>(&self, uniform: impl FnOnce(f64) -> T, file: impl FnOnce(&FilePath) -> T) -> T {
        match self {
            Self::Uniform(value) => uniform(*value),
            Self::File(path) => file(path),
        }
    }
}

settings! {
    /// How a mirror's heights follow its voltages, and the limits on those. They hold on every backend.
    #[derive(PartialEq)]
    pub struct MirrorVoltages {
        /// The voltage at a height of zero: the flat, or the bias.
        pub flat_voltage: Map,
        /// The height for each volt, or for each volt² under the quadratic law. It may be negative, and an actuator
        /// with 0 stays at the flat.
        pub gain_nm: Map,
        /// How height follows voltage.
        pub law: Law = Law::Linear,
        /// The least and greatest voltage.
        pub voltage_range: Option<(f64, f64)> = None => -1e9..=1e9,
        /// The greatest difference in voltage, flat included, between actuators that touch.
        pub max_neighbour_voltage: Option<f64> = None => 1e-9..=1e9,
        /// The same across a corner, where that limit is another.
        pub max_corner_voltage: Option<f64> = None => 1e-9..=1e9,
        /// What is subtracted before neighbours are compared: the voltages that leave the face sheet without strain.
        pub unstrained_voltage: Map = Map::Uniform(0.0),
        /// The step of the converter that will round or truncate these voltages. The limits leave room for that.
        pub step_voltage: f64 = 0.0 => 0.0..=1e9,
    }
}

impl MirrorVoltages {
    /// Reads the maps, and checks them against the mirror's dead and tied actuators.
    pub(crate) fn read(&self, mirror: &MirrorLayout) -> Result<Voltages> {
        let read = |map, field, units: &[&str]| per_actuator(map, mirror, units).map_err(|error| error.within(field));
        let flat = read(&self.flat_voltage, "flat_voltage", &["V"])?;
        let mut voltages = Voltages::new(flat, read(&self.gain_nm, "gain_nm", self.law.gain_units())?);
        voltages.unstrained = read(&self.unstrained_voltage, "unstrained_voltage", &["V"])?;
        (voltages.law, voltages.step) = (self.law, self.step_voltage);
        if let Some(range) = self.voltage_range {
            ordered(range, "voltage_range")?;
            voltages.range = range;
        }
        if self.law == Law::Quadratic {
            voltages.range.0 = voltages.range.0.max(0.0);
        }
        voltages.max_neighbour_voltage = self.max_neighbour_voltage.unwrap_or(f64::INFINITY);
        voltages.max_corner_voltage = self.max_corner_voltage.unwrap_or(voltages.max_neighbour_voltage);
        let greatest_nm = voltages.gains_nm.iter().fold(0.0, |greatest, gain_nm| gain_nm.abs().max(greatest));
        if greatest_nm < LEAST_GAIN_NM {
            return Err(Error::input(format!("the greatest gain is {greatest_nm:.1e} nm"))
                .advise("give it in nanometres, not metres")
                .within("gain_nm"));
        }
        voltages.check(mirror)?;
        check_ties(&voltages.flat, mirror).map_err(|error| error.within("flat_voltage"))?;
        Ok(voltages)
    }
}

/// A finite value for each actuator, in the first of `units` that fits, and 0 at each place that has none.
pub(super) fn per_actuator(map: &Map, mirror: &MirrorLayout, units: &[&str]) -> Result<Vec<f64>> {
    let values = match map {
        Map::Uniform(value) => vec![*value; mirror.actuators()],
        Map::File(path) => read(path)?.with_shape(&[mirror.height, mirror.width])?.in_one_of(units)?.0.into_values(),
    };
    on_actuators(values, mirror, &[])
}

/// Gives 0 to each place without an actuator and to each blank among the `excused`, and refuses any other blank.
pub(super) fn on_actuators(mut values: Vec<f64>, mirror: &MirrorLayout, excused: &[usize]) -> Result<Vec<f64>> {
    for &actuator in excused {
        values[actuator] = if values[actuator].is_nan() { 0.0 } else { values[actuator] };
    }
    mirror.absent.iter().for_each(|&actuator| values[actuator] = 0.0);
    let Some(actuator) = values.iter().position(|value| !value.is_finite()) else { return Ok(values) };
    let (column, row) = (actuator % mirror.width, actuator / mirror.width);
    Err(Error::input(format!("actuator ({column}, {row}) has {}", values[actuator]))
        .advise("give every actuator a finite value, or say which exist in `circle_pitches`"))
}

fn check_ties(flat: &[f64], mirror: &MirrorLayout) -> Result<()> {
    let greatest = flat.iter().fold(0.0, |greatest, voltage| voltage.abs().max(greatest));
    let mut pairs = mirror.tied.iter().flat_map(|group| group.iter().map(|&other| (group[0], other)));
    let Some((a, b)) = pairs.find(|&(a, b)| (flat[a] - flat[b]).abs() > TIE_ERROR * greatest) else { return Ok(()) };
    let place = |actuator: usize| (actuator % mirror.width, actuator / mirror.width);
    Err(Error::input(format!(
        "{:?} and {:?} are tied, but are flat at {} and {}",
        place(a),
        place(b),
        flat[a],
        flat[b]
    ))
    .advise("give a tied group one voltage"))
}
