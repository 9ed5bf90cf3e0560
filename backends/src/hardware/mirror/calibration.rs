//! One mirror's settings, and the channels that they describe.

use darkhole_core::settings::FilePath;
use darkhole_core::{Choice, Error, Law, MirrorLayout, Result, Voltages, array};
use darkhole_optics::Map;

use super::channel::{Channel, Dac};
use crate::hardware::MirrorDriver;
use crate::hardware::orientation::Orientation;

/// More than any driver has, and few enough for a list of them to be harmless.
const MAX_CHANNELS: f64 = 1e7;
/// Far less than any mirror moves over its whole range.
const LEAST_STROKE_NM: f64 = 0.01;
/// Far more than the gain of a driver that takes metres.
const MAX_GAIN_NM: f64 = 1e12;
/// Two copies of a map agree to this share, even if one is in single precision.
const AGREEMENT: f64 = 1e-6;

darkhole_core::settings! {
    /// One deformable mirror: its driver and its calibration.
    pub(in crate::hardware) struct HardwareMirror {
        /// Its electronics. Mirrors that name the same device share it.
        pub(super) driver: Choice<dyn MirrorDriver>,
        /// The voltage that makes it flat. A file is a grid, or a list in the order of the channels.
        flat_voltage: Map,
        /// The height for each unit of voltage, or of its square under the quadratic law. It may be negative, and an
        /// actuator with 0 stays at the flat.
        gain_nm: Map,
        /// How height follows voltage.
        law: Law = Law::Linear,
        /// The voltage at the driver's level of 1, such as 200 for maps in volts. With 1, voltages are the levels.
        pub(super) full_scale_voltage: f64 = 1.0 => 1e-9..=1e9,
        /// The least and greatest voltage, as its maker gives them. It or the instrument must have a range.
        voltage_range: Option<(f64, f64)> = None => -1e9..=1e9,
        /// The greatest difference in voltage, flat included, between actuators that touch. It or the instrument must
        /// have a neighbour rule.
        max_neighbour_voltage: Option<f64> = None => 1e-9..=1e9,
        /// The same across a corner, where that limit is another.
        max_corner_voltage: Option<f64> = None => 1e-9..=1e9,
        /// The bits of the converter, which spans the driver's range. Estimators are told the rounded heights.
        dac_bits: Option<i32> = None => 4..=32,
        /// A grid that numbers the actuators' channels from 1, with 0 for none; or a mask of 0 and 1. Without it the
        /// instrument's actuators take the channels row by row.
        pub(super) actuator_map: Option<FilePath> = None,
        /// The driver's channel, counted from 0, at which this mirror begins.
        pub(super) first_channel: Option<usize> = None => 0..=1_000_000,
        /// What turns its own grid, which its files use, into the instrument's.
        orientation: Orientation = Orientation::default(),
        /// The wait after each move.
        pub(super) settle_s: f64 = 0.01 => 0.0..=3600.0,
    }
}

/// A mirror's own grid.
struct Grid {
    /// Rows and columns.
    shape: [usize; 2],
    /// The channel at each place.
    channels: Vec<Option<usize>>,
}

impl HardwareMirror {
    /// The channel of each of the layout's actuators, on a driver with this range of levels.
    pub(super) fn channels(&self, layout: &MirrorLayout, driver_range: (f64, f64)) -> Result<Vec<Option<Channel>>> {
        let places = self.orientation.device_places((layout.width, layout.height));
        let grid = self.grid(layout, &places).map_err(|error| error.within("actuator_map"))?;
        let flats = grid.values(&self.flat_voltage, &["V"]).map_err(|error| error.within("flat_voltage"))?;
        let gains_nm = grid.values(&self.gain_nm, self.law.gain_units()).map_err(|error| error.within("gain_nm"))?;
        if gains_nm.iter().all(|&gain_nm| gain_nm == 0.0) {
            return Err(Error::input("no actuator can move").advise("give a gain other than 0").within("gain_nm"));
        }
        let step = |bits| (driver_range.1 - driver_range.0) / 2_f64.powi(bits);
        let dac = self.dac_bits.map(|bits| Dac { origin: driver_range.0, step: step(bits) });
        let allowed = self.allowed(driver_range).map_err(|error| error.within("voltage_range"))?;
        self.check_gains(&gains_nm, allowed).map_err(|error| error.within("gain_nm"))?;
        // The converter's top step lies one below the driver's greatest level.
        let range = dac.map_or(allowed, |dac| {
            (dac.snap(allowed.0, f64::ceil), dac.snap(allowed.1, f64::floor).min(driver_range.1 - dac.step))
        });
        if range.0 >= range.1 {
            return Err(Error::input("it leaves the converter no steps").advise("widen it").within("voltage_range"));
        }

        let channel = |&place: &usize| {
            let Some(number) = grid.channels[place] else { return Ok(None) };
            let flat = flats[place] / self.full_scale_voltage;
            if !(allowed.0..=allowed.1).contains(&flat) {
                let (low, high) = (allowed.0 * self.full_scale_voltage, allowed.1 * self.full_scale_voltage);
                return Err(Error::input(format!(
                    "channel {number} is flat at {}, outside {low} to {high}",
                    flats[place]
                ))
                .advise("check the map's unit, and set `full_scale_voltage` for one in volts")
                .within("flat_voltage"));
            }
            let flat = dac.map_or(flat, |dac| dac.snap(flat, f64::round)).clamp(range.0, range.1);
            let gain_nm = gains_nm[place] * self.law.pull(self.full_scale_voltage);
            Ok(Some(Channel { number, law: self.law, flat, gain_nm, range, dac }))
        };
        let channels: Vec<Option<Channel>> = places.iter().map(channel).collect::<Result<_>>()?;
        layout.voltages.as_ref().map_or(Ok(()), |voltages| self.check_against(voltages, &channels))?;
        Ok(channels)
    }

    /// The instrument's limits in volts protect the mirror only if they are about the voltages that it really gets.
    fn check_against(&self, voltages: &Voltages, channels: &[Option<Channel>]) -> Result<()> {
        let scale = self.full_scale_voltage;
        for (actuator, channel) in channels.iter().enumerate() {
            let Some(channel) = channel else { continue };
            let (gain_nm, step) = (channel.gain_nm / self.law.pull(scale), channel.dac.map_or(0.0, |dac| dac.step));
            let field = if self.law != voltages.law {
                "law"
            } else if (channel.flat - voltages.flat[actuator] / scale).abs() > step + AGREEMENT * channel.flat.abs() {
                "flat_voltage"
            } else if (gain_nm - voltages.gains_nm[actuator]).abs() > AGREEMENT * gain_nm.abs() {
                "gain_nm"
            } else {
                continue;
            };
            return Err(Error::input(format!(
                "on channel {} it differs from the instrument's `voltages`",
                channel.number
            ))
            .advise("give both the same values, or give the limits here and remove `voltages`")
            .within(field));
        }
        Ok(())
    }

    /// The neighbour rule on these channels, if there is one.
    pub(super) fn rule(&self, layout: &MirrorLayout, channels: &[Option<Channel>]) -> Result<Option<Voltages>> {
        let Some(max_corner) = self.max_corner_voltage.or(self.max_neighbour_voltage) else { return Ok(None) };
        let scale = self.full_scale_voltage;
        let flat = |channel: &Option<Channel>| channel.map_or(f64::NAN, |channel| channel.flat * scale);
        let gain_nm = |channel: &Option<Channel>| channel.map_or(0.0, |channel| channel.gain_nm / self.law.pull(scale));
        let mut rule = Voltages::new(channels.iter().map(flat).collect(), channels.iter().map(gain_nm).collect());
        // Two levels within n DAC steps are still within n after rounding, so the limit is made a whole number of
        // steps.
        let step = channels.iter().flatten().find_map(|channel| channel.dac).map(|dac| dac.step * scale);
        let in_steps = |limit: f64| step.map_or(limit, |step| step * (limit / step).floor());
        rule.law = self.law;
        rule.max_neighbour_voltage = in_steps(self.max_neighbour_voltage.unwrap_or(f64::INFINITY));
        rule.max_corner_voltage = in_steps(max_corner);
        if rule.max_neighbour_voltage.min(rule.max_corner_voltage) == 0.0 {
            return Err(Error::input("the neighbour rule is finer than one step of the converter")
                .advise("give it in the unit of `flat_voltage`"));
        }
        rule.check(layout)?;
        Ok(Some(rule))
    }

    /// Refuses a mirror that lacks a range or a neighbour rule, both here and in the instrument. A driver's own range is
    /// that of its electronics, which may be more than the mirror survives.
    pub(super) fn require_limits(&self, layout: &MirrorLayout) -> Result<()> {
        let has_rule = self.max_neighbour_voltage.is_some()
            || layout.max_neighbour_nm.is_finite()
            || layout.voltages.as_ref().is_some_and(|voltages| voltages.max_neighbour_voltage.is_finite());
        let (lack, here, in_instrument) = match (self.voltage_range.is_some() || layout.has_range(), has_rule) {
            (true, true) => return Ok(()),
            (false, true) => ("no range", "`voltage_range`", "`max_height_nm`"),
            (true, false) => ("no neighbour rule", "`max_neighbour_voltage`", "`max_neighbour_nm`"),
            (false, false) => (
                "no range and no neighbour rule",
                "`voltage_range` and `max_neighbour_voltage`",
                "`max_height_nm` and `max_neighbour_nm`",
            ),
        };
        Err(Error::input(format!("it has {lack}, so a shape that harms it could be sent"))
            .advise(format!("add its maker's {here}, or give the instrument's mirror {in_instrument}")))
    }

    /// Refuses gains that no mirror has, as those in metres are.
    fn check_gains(&self, gains_nm: &[f64], allowed: (f64, f64)) -> Result<()> {
        let greatest_nm = gains_nm.iter().fold(0.0, |greatest, gain_nm| gain_nm.abs().max(greatest));
        let pull = |level: f64| self.law.pull(level * self.full_scale_voltage);
        let stroke_nm = greatest_nm * (pull(allowed.1) - pull(allowed.0));
        if stroke_nm < LEAST_STROKE_NM || greatest_nm > MAX_GAIN_NM {
            return Err(Error::input(format!("it gives the mirror a whole stroke of {stroke_nm:.1e} nm"))
                .advise("give it in nanometres, and set `full_scale_voltage` if it is for each volt"));
        }
        Ok(())
    }

    /// The levels that the driver, the recipe and the law all allow.
    fn allowed(&self, (mut low, mut high): (f64, f64)) -> Result<(f64, f64)> {
        if let Some((least, greatest)) = self.voltage_range {
            (low, high) = (low.max(least / self.full_scale_voltage), high.min(greatest / self.full_scale_voltage));
        }
        if self.law == Law::Quadratic {
            low = low.max(0.0);
        }
        if low < high {
            return Ok((low, high));
        }
        Err(Error::input("it leaves none of the driver's range")
            .advise("give the least voltage first, in the unit of `flat_voltage`"))
    }

    fn grid(&self, layout: &MirrorLayout, places: &[usize]) -> Result<Grid> {
        let (width, height) = self.orientation.device_size((layout.width, layout.height));
        let mut numbers = vec![1.0; width * height];
        match &self.actuator_map {
            Some(path) => numbers = array::read(&**path)?.with_shape(&[height, width])?.finite()?.into_values(),
            None => layout.absent.iter().for_each(|&actuator| numbers[places[actuator]] = 0.0),
        }
        if let Some(number) =
            numbers.iter().find(|number| number.fract() != 0.0 || !(0.0..MAX_CHANNELS).contains(number))
        {
            return Err(Error::input(format!("{number} is not a channel's number"))
                .advise("number the actuators from 1, with 0 where there is none"));
        }
        let is_mask = numbers.iter().all(|&number| number <= 1.0);
        let (first, mut count) = (self.first_channel.unwrap_or(0), 0);
        let mut channel = |number: f64| {
            count += 1;
            first + if is_mask { count } else { number as usize } - 1
        };
        let channels = numbers.into_iter().map(|number| (number > 0.0).then(|| channel(number))).collect();
        Ok(Grid { shape: [height, width], channels })
    }
}

impl Grid {
    /// A finite value at each place that has a channel, and 0 elsewhere.
    fn values(&self, map: &Map, units: &[&str]) -> Result<Vec<f64>> {
        let values = map.either(
            |value| Ok(vec![value; self.channels.len()]),
            |path| self.spread(array::read(path)?.in_one_of(units)?.0),
        )?;
        let checked = |(channel, value): (&Option<usize>, f64)| match channel {
            Some(number) if !value.is_finite() => {
                Err(Error::input(format!("channel {number} has {value}")).advise("give every actuator a finite value"))
            }
            _ => Ok(channel.map_or(0.0, |_| value)),
        };
        self.channels.iter().zip(values).map(checked).collect()
    }

    /// A file is the grid itself, a list of this mirror's channels in order, or a list of all the driver's.
    fn spread(&self, file: array::Array) -> Result<Vec<f64>> {
        let mut used: Vec<usize> = self.channels.iter().flatten().copied().collect();
        used.sort_unstable();
        let (list, is_list) = (file.values(), file.shape().iter().filter(|&&length| length > 1).count() <= 1);
        let own = list.len() == used.len();
        if !is_list || !(own || used.last() < Some(&list.len())) {
            return Ok(file.with_shape(&self.shape)?.into_values());
        }
        if !own && list.len() == self.channels.len() {
            return Err(Error::input(format!(
                "{} could list the grid's places or the driver's channels",
                file.origin()
            ))
            .advise("save it as a grid"));
        }
        let value = |number: usize| list[if own { used.partition_point(|&other| other < number) } else { number }];
        Ok(self.channels.iter().map(|channel| channel.map_or(0.0, value)).collect())
    }
}
