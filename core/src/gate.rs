//! The one gate that every command passes on its way to the mirrors.

use crate::{Command, Error, ErrorKind, Layout, Result};

/// Repairs aim this far inside the neighbour limit, so that rounding cannot carry them over it.
const ROUNDING_MARGIN: f64 = 1.0 - 1e-9;
/// The gate keeps this many times a driver's rounding in hand, for the same reason.
const ROUNDINGS_IN_HAND: f64 = 1.001;

/// The sweeps that draw an unsafe shape towards the nearest safe one.
const PROJECTION_SWEEPS: usize = 12;

/// The heights that a backend's drivers can reach from the flat.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DriverRange {
    /// The least height of each actuator.
    pub low_nm: Command,
    /// The greatest height of each actuator.
    pub high_nm: Command,
    /// The most that a driver's rounding moves an actuator. The gate keeps that much in hand.
    pub rounding_nm: f64,
}

impl DriverRange {
    /// A range without rounding.
    pub fn new(low_nm: Command, high_nm: Command) -> Self {
        Self { low_nm, high_nm, rounding_nm: 0.0 }
    }
}

/// Two actuators, and the most that they may differ by: zero if they are tied.
#[derive(Clone, Copy, Debug)]
struct Link {
    ends: (usize, usize),
    limit_nm: f64,
}

/// The set of safe commands: finite, within each actuator's range, within the neighbour limit,
/// with dead actuators at the flat and tied ones level.
#[derive(Clone, Debug)]
pub struct Gate {
    low_nm: Vec<f64>,
    high_nm: Vec<f64>,
    links: Vec<Link>,
    fixed: Vec<usize>,
    tied: Vec<Vec<usize>>,
    rounding_nm: f64,
}

impl Gate {
    /// The gate of an instrument, narrowed by its drivers' range if that is known.
    pub fn new(layout: &Layout, drivers: Option<&DriverRange>) -> Result<Self> {
        let rounding_nm = drivers.map_or(0.0, |range| range.rounding_nm);
        let in_hand_nm = ROUNDINGS_IN_HAND * rounding_nm;
        let mut gate = Self {
            low_nm: Vec::new(),
            high_nm: Vec::new(),
            links: Vec::new(),
            fixed: Vec::new(),
            tied: Vec::new(),
            rounding_nm,
        };
        for mirror in &layout.mirrors {
            if !(rounding_nm >= 0.0 && in_hand_nm <= mirror.max_height_nm.min(mirror.max_neighbour_nm / 2.0)) {
                return Err(Error::input(format!(
                    "the drivers round by {rounding_nm} nm, which the mirrors' limits leave no room for"
                ))
                .advise("check the drivers' calibration, `max_height_nm` and `max_neighbour_nm`"));
            }
            let first = gate.low_nm.len();
            let height_nm = mirror.max_height_nm - in_hand_nm;
            gate.low_nm.resize(first + mirror.actuators(), -height_nm);
            gate.high_nm.resize(first + mirror.actuators(), height_nm);
            gate.fixed.extend(mirror.dead.iter().chain(&mirror.absent).map(|actuator| first + actuator));
            gate.tied.extend(mirror.tied.iter().map(|group| group.iter().map(|actuator| first + actuator).collect()));
            if mirror.max_neighbour_nm.is_finite() {
                let limit_nm = mirror.max_neighbour_nm - 2.0 * in_hand_nm;
                let link = |(a, b)| Link { ends: (first + a, first + b), limit_nm };
                gate.links.extend(neighbours(mirror).into_iter().map(link));
            }
        }
        let ties = gate.tied.iter().flat_map(|group| group.windows(2));
        gate.links.extend(ties.map(|ends| Link { ends: (ends[0], ends[1]), limit_nm: 0.0 }));
        if let Some(range) = drivers {
            gate.narrow(range)?;
        }
        for &actuator in &gate.fixed {
            (gate.low_nm[actuator], gate.high_nm[actuator]) = (0.0, 0.0);
        }
        // An actuator can go no further than its neighbours' ranges let it.
        gate.low_nm = gate.envelope_above(&gate.low_nm);
        gate.high_nm = gate.envelope_below(&gate.high_nm);
        Ok(gate)
    }

    fn narrow(&mut self, range: &DriverRange) -> Result<()> {
        if range.low_nm.len() != self.low_nm.len() || range.high_nm.len() != self.low_nm.len() {
            return Err(Error::new(
                ErrorKind::Plugin,
                "the backend's range does not have one height for each actuator",
            ));
        }
        for (actuator, (&low, &high)) in range.low_nm.iter().zip(range.high_nm.iter()).enumerate() {
            if !(low <= 0.0 && high >= 0.0 || self.fixed.contains(&actuator)) {
                return Err(Error::input(format!("the flat of actuator {actuator} lies outside its driver's range"))
                    .advise("check the flat map and its unit"));
            }
            self.low_nm[actuator] = self.low_nm[actuator].max(low);
            self.high_nm[actuator] = self.high_nm[actuator].min(high);
        }
        Ok(())
    }

    /// Whether `command` is safe as it stands.
    pub fn allows(&self, command: &Command) -> bool {
        self.allows_within(command, 0.0)
    }

    /// Whether `command` is one that the drivers may make of a safe one, by rounding it.
    pub(crate) fn allows_rounded(&self, command: &Command) -> bool {
        self.allows_within(command, self.rounding_nm * (1.0 + ROUNDINGS_IN_HAND) / 2.0)
    }

    fn allows_within(&self, command: &Command, slack_nm: f64) -> bool {
        let in_range = |(actuator, height): (usize, &f64)| {
            height.is_finite()
                && (self.low_nm[actuator] - slack_nm..=self.high_nm[actuator] + slack_nm).contains(height)
        };
        let holds = |link: &Link| (command[link.ends.0] - command[link.ends.1]).abs() <= link.limit_nm + 2.0 * slack_nm;
        command.len() == self.low_nm.len() && command.iter().enumerate().all(in_range) && self.links.iter().all(holds)
    }

    /// `command` if it is safe, and otherwise a safe one close to it. A command of the wrong
    /// length, or one that is not finite, is an error: nothing is close to that.
    pub fn admit(&self, command: &Command) -> Result<Command> {
        if command.len() != self.low_nm.len() {
            let message = format!("a command has {} heights for {} actuators", command.len(), self.low_nm.len());
            return Err(Error::new(ErrorKind::Plugin, message));
        }
        if command.iter().any(|height| !height.is_finite()) {
            return Err(Error::numerical("a command is not finite, so it was kept from the mirrors"));
        }
        if self.allows(command) {
            return Ok(command.clone());
        }
        // Both envelopes obey the links, so their mean does, and so does that mean held between
        // two ranges that obey them.
        let mut held = command.clone();
        self.follow_ties(&mut held);
        self.hold_in_range(&mut held);
        let (below, above) = (self.envelope_below(&held), self.envelope_above(&held));
        let mut safe: Command = below.iter().zip(&above).map(|(below, above)| below / 2.0 + above / 2.0).collect();
        self.hold_in_range(&mut safe);
        if self.allows(&safe) {
            Ok(safe)
        } else {
            Err(Error::numerical("a command is too large to bring within the limits, so it was kept from the mirrors")
                .advise("set `max_height_nm`"))
        }
    }

    /// Like [`Gate::admit`], but slower, and close to the nearest safe shape in least squares, as a
    /// search within the limits needs.
    pub fn project(&self, command: &Command) -> Result<Command> {
        let safe = self.admit(command)?;
        if safe == *command || self.links.is_empty() {
            return Ok(safe);
        }
        let mut near = command.clone();
        self.follow_ties(&mut near);
        self.draw_near(&mut near);
        self.admit(&near)
    }

    /// Whether any actuator is dead, absent or tied.
    pub fn has_ties(&self) -> bool {
        !(self.fixed.is_empty() && self.tied.is_empty())
    }

    /// Projects a step onto those that the mirrors can make at all: zero at dead and absent
    /// actuators, and level within each tied group.
    pub fn follow_ties(&self, step_nm: &mut [f64]) {
        for group in &self.tied {
            let is_held = group.iter().any(|actuator| self.fixed.contains(actuator));
            let mean = group.iter().map(|&actuator| step_nm[actuator]).sum::<f64>() / group.len() as f64;
            group.iter().for_each(|&actuator| step_nm[actuator] = if is_held { 0.0 } else { mean });
        }
        self.fixed.iter().for_each(|&actuator| step_nm[actuator] = 0.0);
    }

    /// Moves a shape towards the nearest safe one in the least-squares sense, by Dykstra's
    /// alternating projections. It ends within the ranges, but may still break a link slightly.
    fn draw_near(&self, heights_nm: &mut [f64]) {
        let mut in_range = heights_nm.to_vec();
        self.hold_in_range(&mut in_range);
        // A wild height would drag its neighbours a long way with it.
        let reach = self.links.iter().map(|link| link.limit_nm).fold(0.0, f64::max);
        let mut overshoot: Vec<f64> =
            heights_nm.iter().zip(&in_range).map(|(height, held)| (height - held).clamp(-reach, reach)).collect();
        heights_nm.copy_from_slice(&in_range);
        let mut pulls = vec![0.0; self.links.len()];
        for _ in 0..PROJECTION_SWEEPS {
            for (Link { ends, limit_nm }, pull) in self.links.iter().zip(&mut pulls) {
                let apart = heights_nm[ends.0] / 2.0 - heights_nm[ends.1] / 2.0 + *pull;
                let needed = apart - apart.clamp(-limit_nm / 2.0, limit_nm / 2.0);
                heights_nm[ends.0] -= needed - *pull;
                heights_nm[ends.1] += needed - std::mem::replace(pull, needed);
            }
            for (actuator, (height, overshoot)) in heights_nm.iter_mut().zip(&mut overshoot).enumerate() {
                let wanted = *height + *overshoot;
                *height = wanted.max(self.low_nm[actuator]).min(self.high_nm[actuator]);
                *overshoot = wanted - *height;
            }
        }
    }

    fn hold_in_range(&self, heights_nm: &mut [f64]) {
        for ((height, low), high) in heights_nm.iter_mut().zip(&self.low_nm).zip(&self.high_nm) {
            *height = height.max(*low).min(*high);
        }
    }

    /// The highest shape that obeys the links and is nowhere above `heights_nm`.
    fn envelope_below(&self, heights_nm: &[f64]) -> Vec<f64> {
        let mut envelope = heights_nm.to_vec();
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for link in self.links.iter().chain(self.links.iter().rev()) {
                for (from, to) in [link.ends, (link.ends.1, link.ends.0)] {
                    let ceiling = envelope[from] + link.limit_nm * ROUNDING_MARGIN;
                    if envelope[to] > ceiling {
                        (envelope[to], changed) = (ceiling, true);
                    }
                }
            }
        }
        envelope
    }

    /// The lowest shape that obeys the links and is nowhere below `heights_nm`.
    fn envelope_above(&self, heights_nm: &[f64]) -> Vec<f64> {
        let negated = |values: &[f64]| values.iter().map(|value| 0.0 - value).collect::<Vec<_>>();
        negated(&self.envelope_below(&negated(heights_nm)))
    }
}

/// Each two actuators of a mirror that touch at an edge or a corner.
fn neighbours(mirror: &crate::MirrorLayout) -> Vec<(usize, usize)> {
    let mut present = vec![true; mirror.actuators()];
    mirror.absent.iter().for_each(|&actuator| present[actuator] = false);
    let mut pairs = Vec::new();
    for actuator in (0..mirror.actuators()).filter(|&actuator| present[actuator]) {
        let (column, row) = (actuator % mirror.width, actuator / mirror.width);
        let later = [(column + 1, row), (column.wrapping_sub(1), row + 1), (column, row + 1), (column + 1, row + 1)];
        let on_grid = later.into_iter().filter(|&(column, row)| column < mirror.width && row < mirror.height);
        let others = on_grid.map(|(column, row)| row * mirror.width + column).filter(|&other| present[other]);
        pairs.extend(others.map(|other| (actuator, other)));
    }
    pairs
}
