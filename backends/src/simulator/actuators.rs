//! From the heights that are asked for to those that the actuators take: steps, nonlinearity, creep, and none at all.

use darkhole_core::{Command, Layout};

use super::flaws::Flaws;
use super::noise::{Noise, Source};

/// Relaxations of one size, a decade apart, add up to a logarithm of time.
const CREEP_TIMES_S: [f64; 5] = [0.3, 3.0, 30.0, 300.0, 3000.0];

pub(super) struct Actuators {
    flaws: Flaws,
    stuck: Vec<usize>,
    pub command: Command,
    /// For each of the creep's times, the heights that have followed the command that slowly. Empty without creep.
    pub followers_nm: Vec<f64>,
}

impl Actuators {
    pub fn new(flaws: &Flaws, layout: &Layout, seed: u64) -> Self {
        let stuck_on = |number: usize| {
            let (mirror, first) = (&layout.mirrors[number], layout.mirror_range(number).start);
            let can_stick = |actuator: &usize| {
                let (x, y) = mirror.position(*actuator);
                x.hypot(y) < 0.5 && !mirror.absent.contains(actuator) && !mirror.dead.contains(actuator)
            };
            let working = (0..mirror.actuators()).filter(can_stick).map(|actuator| first + actuator).collect();
            Noise::new(seed, Source::Stuck, number).choose(working, flaws.stuck_actuators)
        };
        let followers = if flaws.creep_per_decade == 0.0 { 0 } else { CREEP_TIMES_S.len() };
        Self {
            flaws: flaws.clone(),
            stuck: (0..layout.mirrors.len()).flat_map(stuck_on).collect(),
            command: Command::flat(layout.actuators()),
            followers_nm: vec![0.0; followers * layout.actuators()],
        }
    }

    /// The heights before any creep.
    fn driven(&self) -> Command {
        let Flaws { mirror_step_nm: step_nm, nonlinearity_per_nm, .. } = self.flaws;
        // A step that is too fine to divide by is none.
        let rounded =
            |height: f64| Some((height / step_nm).round() * step_nm).filter(|nm| nm.is_finite()).unwrap_or(height);
        let mut heights: Command = self.command.iter().map(|&height| rounded(height)).collect();
        heights.iter_mut().for_each(|height| *height *= 1.0 + nonlinearity_per_nm * *height);
        self.stuck.iter().for_each(|&actuator| heights[actuator] = 0.0);
        heights
    }

    pub fn heights(&self) -> Command {
        let mut heights = self.driven();
        for followers in self.followers_nm.chunks(heights.len()) {
            heights.iter_mut().zip(followers).for_each(|(height, late)| *height += self.flaws.creep_per_decade * late);
        }
        heights
    }

    /// Lets time pass, and says whether they may have moved.
    pub fn creep_for(&mut self, seconds: f64) -> bool {
        let driven = self.driven();
        for (followers, time_s) in self.followers_nm.chunks_mut(driven.len()).zip(CREEP_TIMES_S) {
            let share = -(-seconds / time_s).exp_m1();
            followers.iter_mut().zip(driven.iter()).for_each(|(late, height)| *late += share * (height - *late));
        }
        !self.followers_nm.is_empty()
    }
}
