//! The mirrors together: which driver and channel each actuator has, and sending a command.

mod calibration;
mod channel;

use std::time::Duration;

use darkhole_core::settings::to_line;
use darkhole_core::{Command, DriverRange, Error, ErrorKind, MirrorLayout, Result, Setup, Voltages};

use super::MirrorDriver;
use super::worker::{TimeLimits, Worker};
pub(super) use calibration::HardwareMirror;
use channel::Channel;

pub(super) struct Mirrors {
    drivers: Vec<Electronics>,
    /// For each actuator of a command, its driver and its channel. `None` where nothing is connected.
    actuators: Vec<Option<(usize, Channel)>>,
    /// For each mirror, the neighbour rule on its voltages.
    rules: Vec<Option<Rule>>,
    settle: Duration,
    pub(super) warnings: Vec<String>,
}

struct Rule {
    voltages: Voltages,
    layout: MirrorLayout,
    /// The mirror's first actuator in a command.
    first: usize,
    full_scale_voltage: f64,
}

/// One driver, which several mirrors may share.
struct Electronics {
    worker: Worker<dyn MirrorDriver>,
    /// Its settings as a recipe writes them.
    settings: String,
    /// How many channels it has, once it is open.
    channels: usize,
    /// Whether the recipe says where on the driver a mirror lies. If not, channels left over mean a wrong size.
    may_have_spares: bool,
}

impl Mirrors {
    pub(super) fn new(settings: &[HardwareMirror], setup: &Setup, limits: TimeLimits) -> Result<Self> {
        let layouts = &setup.model.layout().mirrors;
        if settings.len() != layouts.len() {
            return Err(Error::input(format!(
                "{} are listed, but the instrument has {}",
                settings.len(),
                layouts.len()
            ))
            .advise("give one for each of the instrument's mirrors, in the same order"));
        }
        let settle = Duration::from_secs_f64(settings.iter().fold(0.0, |longest, mirror| mirror.settle_s.max(longest)));
        let mut mirrors =
            Self { drivers: Vec::new(), actuators: Vec::new(), rules: Vec::new(), settle, warnings: Vec::new() };
        for (number, (mirror, layout)) in settings.iter().zip(layouts).enumerate() {
            let driver = mirror.driver.build(setup).map_err(|error| error.within("driver").within(number))?;
            let channels = mirror.channels(layout, driver.range()).map_err(|error| error.within(number))?;
            let voltages = mirror.rule(layout, &channels).map_err(|error| error.within(number))?;
            let (first, full_scale_voltage) = (mirrors.actuators.len(), mirror.full_scale_voltage);
            let rule = |voltages| Rule { voltages, layout: layout.clone(), first, full_scale_voltage };
            mirrors.rules.push(voltages.map(rule));
            let mut warnings = driver.warnings();
            warnings.retain(|warning| !mirrors.warnings.contains(warning));
            mirrors.warnings.append(&mut warnings);
            mirrors.connect(mirror, Worker::new(driver, limits), channels).map_err(|error| error.within(number))?;
            mirror.require_limits(layout).map_err(|error| error.within(number))?;
        }
        Ok(mirrors)
    }

    fn connect(
        &mut self,
        mirror: &HardwareMirror,
        worker: Worker<dyn MirrorDriver>,
        channels: Vec<Option<Channel>>,
    ) -> Result<()> {
        let settings = to_line(&mirror.driver);
        let shared = self.drivers.iter().position(|driver| driver.worker.name() == worker.name());
        let index = shared.unwrap_or(self.drivers.len());
        if shared.is_none() {
            self.drivers.push(Electronics { worker, settings: settings.clone(), channels: 0, may_have_spares: false });
        }
        let driver = &mut self.drivers[index];
        driver.may_have_spares |= mirror.first_channel.is_some() || mirror.actuator_map.is_some();
        let name = driver.worker.name().to_owned();
        if driver.settings != settings {
            return Err(Error::input(format!("an earlier mirror uses {name} with other settings"))
                .advise("write a shared driver in the same way for each mirror")
                .within("driver"));
        }
        self.actuators.extend(channels.into_iter().map(|channel| Some((index, channel?))));
        match self.channels_used(index).windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => Err(Error::input(format!("two actuators are on channel {} of {name}", pair[0]))
                .advise("give mirrors that share a driver each their `first_channel`, and check `actuator_map`")),
            None => Ok(()),
        }
    }

    /// The channels of one driver that have actuators, in order.
    fn channels_used(&self, driver: usize) -> Vec<usize> {
        let own = self.actuators.iter().flatten().filter(|(index, _)| *index == driver);
        let mut numbers: Vec<usize> = own.map(|(_, channel)| channel.number).collect();
        numbers.sort_unstable();
        numbers
    }

    pub(super) fn open(&mut self) -> Result<()> {
        for index in 0..self.drivers.len() {
            let needed = self.channels_used(index).last().map_or(0, |last| last + 1);
            let driver = &mut self.drivers[index];
            driver.worker.open()?;
            driver.channels = driver.worker.call_slow(|driver| Ok(driver.channels()))?;
            if driver.channels < needed || (driver.channels > needed && !driver.may_have_spares) {
                let (name, channels) = (driver.worker.name(), driver.channels);
                return Err(Error::device(format!("{name} has {channels} channels, but the recipe's actuators take {needed}"))
                    .advise("check the mirror's size and outline; if channels are spare, give `first_channel` or `actuator_map`"));
            }
        }
        Ok(())
    }

    /// Nothing is sent unless every driver can take its part.
    pub(super) fn set(&mut self, command: &Command) -> Result<()> {
        let refused = |what: String| Error::new(ErrorKind::Plugin, format!("{what}, so it was kept from the mirrors"));
        if command.len() != self.actuators.len() {
            return Err(refused(format!(
                "a command has {} heights for {} actuators",
                command.len(),
                self.actuators.len()
            )));
        }
        let mut levels: Vec<Vec<f64>> = self.drivers.iter().map(|driver| vec![0.0; driver.channels]).collect();
        for (actuator, (connection, &height_nm)) in self.actuators.iter().zip(command.iter()).enumerate() {
            let Some((driver, channel)) = connection else { continue };
            let slot =
                levels[*driver].get_mut(channel.number).ok_or_else(|| Error::device("the mirrors are not open"))?;
            *slot = channel.level(height_nm).ok_or_else(|| {
                refused(format!("a command has {height_nm} nm at actuator {actuator}, beyond its driver's range"))
            })?;
        }
        for (number, rule) in self.rules.iter().enumerate() {
            if let Some(breach) = rule.as_ref().and_then(|rule| self.breach(rule, &levels)) {
                return Err(refused(format!("a command breaks mirror {number}'s neighbour rule ({breach})")));
            }
        }
        // One driver's failure must not keep a safe shape from the others.
        let send = |(driver, levels): (&mut Electronics, Vec<f64>)| {
            driver.worker.call(Duration::ZERO, move |driver| driver.send(&levels))
        };
        let results: Vec<Result<()>> = self.drivers.iter_mut().zip(levels).map(send).collect();
        std::thread::sleep(self.settle);
        results.into_iter().collect()
    }

    /// Checks the neighbour rule on the levels that would be sent, independently of the gate.
    fn breach(&self, rule: &Rule, levels: &[Vec<f64>]) -> Option<String> {
        let voltage = |connection: &Option<(usize, Channel)>| {
            connection.map_or(f64::NAN, |(driver, channel)| levels[driver][channel.number] * rule.full_scale_voltage)
        };
        let voltages: Vec<f64> = self.actuators[rule.first..][..rule.layout.actuators()].iter().map(voltage).collect();
        rule.voltages.breach(&rule.layout, &voltages)
    }

    pub(super) fn check_held(&mut self) -> Result<()> {
        self.drivers.iter_mut().try_for_each(|driver| driver.worker.call(Duration::ZERO, |driver| driver.check_held()))
    }

    pub(super) fn close(&mut self) -> Result<()> {
        let results: Vec<Result<()>> = self.drivers.iter_mut().map(|driver| driver.worker.close()).collect();
        results.into_iter().collect()
    }

    pub(super) fn range(&self) -> DriverRange {
        let channels = || self.actuators.iter().map(|connection| connection.as_ref().map(|(_, channel)| channel));
        let reach = || channels().map(|channel| channel.map_or((0.0, 0.0), Channel::reach_nm));
        let mut range =
            DriverRange::new(reach().map(|(low, _)| low).collect(), reach().map(|(_, high)| high).collect());
        range.rounding_nm = channels().flatten().map(Channel::rounding_nm).fold(0.0, f64::max);
        range.voltages = self.rules.iter().map(|rule| Some(rule.as_ref()?.voltages.clone())).collect();
        range
    }

    pub(super) fn rounded(&self, mut command: Command) -> Command {
        for (height_nm, connection) in command.iter_mut().zip(&self.actuators) {
            *height_nm = connection.as_ref().map_or(0.0, |(_, channel)| channel.rounded_nm(*height_nm));
        }
        command
    }
}
