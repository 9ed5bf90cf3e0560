//! The one gate that every command passes on its way to the mirrors.

mod link;

use std::f64::consts::FRAC_1_SQRT_2;

use crate::{Command, Error, ErrorKind, Layout, MirrorLayout, Result, Voltages};
pub(crate) use link::touching;
use link::{Link, Slab};

/// The gate's margin over a driver's rounding. The excess covers floating-point error.
const ROUNDING_MARGIN: f64 = 1.001;

/// How far a mirror that has no range may go from its starting shape, in wavelengths. Reflection doubles a height, so
/// this is a whole wave of phase either way, and no wavefront needs more.
const DEFAULT_STROKE_WAVES: f64 = 0.5;

/// The sweeps that draw an unsafe shape towards the nearest safe one.
const PROJECTION_SWEEPS: usize = 16;
/// Most constraints are inactive, so only one sweep in this many looks at them all.
const WHOLE_SWEEP_EVERY: usize = 4;
/// An envelope settles in fewer sweeps than a mirror has rows, unless rules in volts and in nanometres keep
/// tightening each other. This bounds that case.
const MOST_ENVELOPE_SWEEPS: usize = 10_000;

/// The heights that a backend's drivers can reach from the flat.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DriverRange {
    /// The least height of each actuator.
    pub low_nm: Command,
    /// The greatest height of each actuator.
    pub high_nm: Command,
    /// The most that a driver's rounding moves an actuator. The gate leaves that margin.
    pub rounding_nm: f64,
    /// The drivers' own rules in volts, for each mirror that has any. The gate leaves no margin for these, so
    /// where a driver rounds, its flat and its limits must be whole steps.
    pub voltages: Vec<Option<Voltages>>,
    /// If given, each mirror that the instrument gives no range stays within half a wavelength of this shape.
    start: Option<Command>,
}

impl DriverRange {
    /// A range without rounding.
    pub fn new(low_nm: Command, high_nm: Command) -> Self {
        Self { low_nm, high_nm, rounding_nm: 0.0, voltages: Vec::new(), start: None }
    }

    /// The `drivers`' range if they have one, in which each mirror that the instrument gives no range also stays within
    /// half a wavelength of `start`.
    pub fn near(start: &Command, drivers: Option<Self>) -> Self {
        let level = |height_nm: f64| vec![height_nm; start.len()].into();
        let drivers = drivers.unwrap_or_else(|| Self::new(level(f64::NEG_INFINITY), level(f64::INFINITY)));
        Self { start: Some(start.clone()), ..drivers }
    }
}

/// The set of safe commands: finite, within each actuator's range, within the neighbour limits,
/// with dead actuators at the flat and tied ones moving as one.
#[derive(Clone, Debug)]
pub struct Gate {
    low_nm: Vec<f64>,
    high_nm: Vec<f64>,
    links: Vec<Link>,
    /// The neighbour links as slabs. `None` if one follows the quadratic law, and so has to be linearised for each
    /// shape.
    slabs: Option<Vec<Slab>>,
    fixed: Vec<usize>,
    /// The actuators of each tied group that can move, with their relative strokes.
    tied: Vec<Vec<(usize, f64)>>,
    rounding_nm: f64,
}

impl Gate {
    /// The gate of an instrument, narrowed by its drivers' range if that is known.
    pub fn new(layout: &Layout, drivers: Option<&DriverRange>) -> Result<Self> {
        let rounding_nm = drivers.map_or(0.0, |range| range.rounding_nm);
        let mut gate = Self {
            low_nm: Vec::new(),
            high_nm: Vec::new(),
            links: Vec::new(),
            slabs: None,
            fixed: Vec::new(),
            tied: Vec::new(),
            rounding_nm,
        };
        for (number, mirror) in layout.mirrors.iter().enumerate() {
            gate.add_mirror(mirror, drivers.and_then(|range| range.voltages.get(number)?.as_ref()))?;
        }
        if let Some(range) = drivers {
            gate.narrow(range)?;
        }
        for &actuator in &gate.fixed {
            (gate.low_nm[actuator], gate.high_nm[actuator]) = (0.0, 0.0);
        }
        gate.tighten(&Command::flat(layout.actuators()));
        gate.slabs = gate.links.iter().all(Link::is_linear).then(|| gate.slabs_at(&gate.low_nm));
        if let Some(start) = drivers.and_then(|range| range.start.as_ref()) {
            gate.keep_near(layout, &gate.admit(start)?);
        }
        Ok(gate)
    }

    /// Narrows each actuator's range to what its neighbours' ranges allow. The ranges still contain `safe`, which the
    /// links' margin might otherwise exclude.
    fn tighten(&mut self, safe: &[f64]) {
        self.low_nm = self.envelope_above(&self.low_nm).iter().zip(safe).map(|(low, safe)| low.min(*safe)).collect();
        self.high_nm =
            self.envelope_below(&self.high_nm).iter().zip(safe).map(|(high, safe)| high.max(*safe)).collect();
    }

    /// Gives the mirrors that have no range the default one, about the safe shape `start`.
    fn keep_near(&mut self, layout: &Layout, start: &Command) {
        let stroke_nm = (DEFAULT_STROKE_WAVES * layout.wavelength_nm - ROUNDING_MARGIN * self.rounding_nm).max(0.0);
        let mirrors = (0..layout.mirrors.len()).filter(|&mirror| !layout.mirrors[mirror].has_range());
        for actuator in mirrors.flat_map(|mirror| layout.mirror_range(mirror)) {
            self.low_nm[actuator] = self.low_nm[actuator].max(start[actuator] - stroke_nm);
            self.high_nm[actuator] = self.high_nm[actuator].min(start[actuator] + stroke_nm);
        }
        self.tighten(start);
    }

    fn add_mirror(&mut self, mirror: &MirrorLayout, drivers: Option<&Voltages>) -> Result<()> {
        let (first, rounding_nm) = (self.low_nm.len(), self.rounding_nm);
        let margin_nm = ROUNDING_MARGIN * rounding_nm;
        if !(rounding_nm >= 0.0 && margin_nm <= mirror.max_height_nm.min(mirror.max_neighbour_nm / 2.0)) {
            return Err(Error::input(format!(
                "the drivers round by {rounding_nm} nm, which the mirrors' limits leave no room for"
            ))
            .advise("check the drivers' calibration, `max_height_nm` and `max_neighbour_nm`"));
        }
        let height_nm = mirror.max_height_nm - margin_nm;
        self.low_nm.resize(first + mirror.actuators(), -height_nm);
        self.high_nm.resize(first + mirror.actuators(), height_nm);
        self.fixed.extend(mirror.dead.iter().chain(&mirror.absent).map(|actuator| first + actuator));
        if mirror.max_neighbour_nm.is_finite() {
            let limit_nm = mirror.max_neighbour_nm - 2.0 * margin_nm;
            self.links.extend(touching(mirror).into_iter().map(|[a, b]| Link::in_nm([first + a, first + b], limit_nm)));
        }
        if let Some(voltages) = &mirror.voltages {
            self.add_voltages(voltages, mirror, first, Some(margin_nm))?;
        }
        if let Some(voltages) = drivers {
            self.add_voltages(voltages, mirror, first, None)?;
        }
        for group in &mirror.tied {
            // Actuators at one voltage move in proportion to their gains.
            let gain_nm = |actuator: usize| mirror.voltages.as_ref().map(|voltages| voltages.gains_nm[actuator].abs());
            let stroke = |actuator| gain_nm(actuator).filter(|&gain_nm| gain_nm > 0.0).unwrap_or(1.0);
            let group: Vec<_> = group.iter().map(|&actuator| (first + actuator, stroke(actuator))).collect();
            self.links.extend(group.windows(2).map(|two| Link::tie([two[0].0, two[1].0], [two[0].1, two[1].1])));
            if group.iter().any(|(actuator, _)| self.fixed.contains(actuator)) {
                self.fixed.extend(group.iter().map(|(actuator, _)| actuator));
            } else {
                self.tied.push(group);
            }
        }
        Ok(())
    }

    fn add_voltages(
        &mut self,
        voltages: &Voltages,
        mirror: &MirrorLayout,
        first: usize,
        margin_nm: Option<f64>,
    ) -> Result<()> {
        voltages.check(mirror)?;
        for (actuator, is_connected) in voltages.connected(mirror).into_iter().enumerate() {
            if !is_connected || voltages.gains_nm[actuator] == 0.0 {
                self.fixed.push(first + actuator);
                continue;
            }
            let ends = [voltages.range.0 + voltages.step, voltages.range.1 - voltages.step];
            let [a_nm, b_nm] = ends.map(|end| voltages.height_nm(actuator, end));
            let (low_nm, high_nm) = (&mut self.low_nm[first + actuator], &mut self.high_nm[first + actuator]);
            *low_nm = low_nm.max(a_nm.min(b_nm) + margin_nm.unwrap_or(0.0)).min(0.0);
            *high_nm = high_nm.min(a_nm.max(b_nm) - margin_nm.unwrap_or(0.0)).max(0.0);
        }
        self.links.extend(Link::in_volts(voltages, mirror, first, margin_nm));
        Ok(())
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
        self.allows_within(command, self.rounding_nm * (1.0 + ROUNDING_MARGIN) / 2.0)
    }

    fn allows_within(&self, command: &Command, slack_nm: f64) -> bool {
        let in_range = |(actuator, height): (usize, &f64)| {
            height.is_finite()
                && (self.low_nm[actuator] - slack_nm..=self.high_nm[actuator] + slack_nm).contains(height)
        };
        let holds = |link: &Link| link.holds(command, slack_nm);
        command.len() == self.low_nm.len() && command.iter().enumerate().all(in_range) && self.links.iter().all(holds)
    }

    /// `command` if it is safe, and otherwise a safe one close to it. A command of the wrong
    /// length, or one that is not finite, is an error: nothing is close to that.
    pub fn admit(&self, command: &Command) -> Result<Command> {
        self.check(command)?;
        if self.allows(command) { Ok(command.clone()) } else { self.repair(command) }
    }

    fn check(&self, command: &Command) -> Result<()> {
        if command.len() != self.low_nm.len() {
            let message = format!("a command has {} heights for {} actuators", command.len(), self.low_nm.len());
            return Err(Error::new(ErrorKind::Plugin, message));
        }
        if command.iter().any(|height| !height.is_finite()) {
            return Err(Error::numerical("a command is not finite, so it was kept from the mirrors"));
        }
        Ok(())
    }

    fn repair(&self, command: &Command) -> Result<Command> {
        // Both envelopes obey the links, so their mean does, and so does that mean clamped between two bounds that obey
        // them.
        let mut clamped = command.clone();
        self.follow_ties(&mut clamped);
        self.clamp_to_range(&mut clamped);
        let (below, above) = (self.envelope_below(&clamped), self.envelope_above(&clamped));
        let mut safe: Command = below.iter().zip(&above).map(|(below, above)| below / 2.0 + above / 2.0).collect();
        self.clamp_to_range(&mut safe);
        if self.allows(&safe) {
            return Ok(safe);
        }
        // Under the quadratic law a mean of heights is not quite a mean of voltages.
        safe = self.envelope_below(&safe).into();
        self.clamp_to_range(&mut safe);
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
        self.check(command)?;
        let mut near = command.clone();
        if self.allows(&near) {
            return Ok(near);
        }
        self.follow_ties(&mut near);
        match &self.slabs {
            Some(slabs) => self.draw_near(&mut near, slabs),
            None => self.draw_near(&mut near, &self.slabs_at(&self.repair(command)?)),
        }
        self.admit(&near)
    }

    fn slabs_at(&self, heights_nm: &[f64]) -> Vec<Slab> {
        self.links.iter().filter(|link| !link.is_tie).map(|link| link.slab(heights_nm)).collect()
    }

    /// Whether any actuator is dead, absent or tied.
    pub fn has_ties(&self) -> bool {
        !(self.fixed.is_empty() && self.tied.is_empty())
    }

    /// Projects a step onto those that the mirrors can make at all: zero at dead and absent
    /// actuators, and level within each tied group. On a mirror with [`Voltages`] a group is level in volts, so its
    /// heights are in the ratio of its gains.
    pub fn follow_ties(&self, step_nm: &mut [f64]) {
        for group in &self.tied {
            let along: f64 = group.iter().map(|&(actuator, stroke)| stroke * step_nm[actuator]).sum();
            let shared = along / group.iter().map(|(_, stroke)| stroke * stroke).sum::<f64>();
            group.iter().for_each(|&(actuator, stroke)| step_nm[actuator] = shared * stroke);
        }
        self.fixed.iter().for_each(|&actuator| step_nm[actuator] = 0.0);
    }

    /// Gives each tied group the mean of its `values`. Factors on a step keep the ties only if they are equal within
    /// each group.
    pub fn average_within_ties(&self, values: &mut [f64]) {
        for group in &self.tied {
            let mean = group.iter().map(|&(actuator, _)| values[actuator]).sum::<f64>() / group.len() as f64;
            group.iter().for_each(|&(actuator, _)| values[actuator] = mean);
        }
    }

    /// Moves a shape towards the nearest safe one in the least-squares sense, by Dykstra's
    /// alternating projections. It ends within the ranges, but may still break a link slightly.
    fn draw_near(&self, heights_nm: &mut [f64], slabs: &[Slab]) {
        let mut in_range = heights_nm.to_vec();
        self.clamp_to_range(&mut in_range);
        // A wild height would drag its neighbours a long way with it.
        let reach = slabs.iter().map(|slab| (slab.bounds.1 - slab.bounds.0) * FRAC_1_SQRT_2).fold(0.0, f64::max);
        let mut overshoot: Vec<f64> =
            heights_nm.iter().zip(&in_range).map(|(height, clamped)| (height - clamped).clamp(-reach, reach)).collect();
        heights_nm.copy_from_slice(&in_range);
        let (mut pulls, mut active) = (vec![0.0; slabs.len()], Vec::new());
        for sweep in 0..PROJECTION_SWEEPS {
            // A chain of links would take as many sweeps as a tied group has actuators.
            self.follow_ties(heights_nm);
            let mut is_active = |&number: &usize| slabs[number].project(heights_nm, &mut pulls[number]);
            if sweep % WHOLE_SWEEP_EVERY == 0 {
                active = (0..slabs.len()).filter(is_active).collect();
            } else {
                active.iter().for_each(|number| _ = is_active(number));
            }
            for (actuator, (height, overshoot)) in heights_nm.iter_mut().zip(&mut overshoot).enumerate() {
                let wanted = *height + *overshoot;
                *height = wanted.max(self.low_nm[actuator]).min(self.high_nm[actuator]);
                *overshoot = wanted - *height;
            }
        }
    }

    fn clamp_to_range(&self, heights_nm: &mut [f64]) {
        for ((height, low), high) in heights_nm.iter_mut().zip(&self.low_nm).zip(&self.high_nm) {
            *height = height.max(*low).min(*high);
        }
    }

    /// The highest shape that obeys the links and is nowhere above `heights_nm`.
    fn envelope_below(&self, heights_nm: &[f64]) -> Vec<f64> {
        self.envelope(heights_nm, -1.0)
    }

    /// The lowest shape that obeys the links and is nowhere below `heights_nm`.
    fn envelope_above(&self, heights_nm: &[f64]) -> Vec<f64> {
        self.envelope(heights_nm, 1.0)
    }

    fn envelope(&self, heights_nm: &[f64], way: f64) -> Vec<f64> {
        let mut envelope = heights_nm.to_vec();
        // The last sweep in which each actuator moved. A link whose ends have rested since its last visit still holds.
        let mut moved_in = vec![0; envelope.len()];
        for sweep in 1..=MOST_ENVELOPE_SWEEPS {
            let mut has_changed = false;
            let mut visit = |link: &Link| {
                if link.ends.iter().any(|&end| moved_in[end] + 1 >= sweep) && link.enforce(&mut envelope, way) {
                    link.ends.iter().for_each(|&end| moved_in[end] = sweep);
                    has_changed = true;
                }
            };
            if sweep % 2 == 1 {
                self.links.iter().for_each(&mut visit);
            } else {
                self.links.iter().rev().for_each(&mut visit);
            }
            if !has_changed {
                break;
            }
        }
        envelope
    }
}
