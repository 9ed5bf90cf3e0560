//! What changes the wavefront as time passes: the terms of the first mirror's figure, or the modes of disturbances.

use darkhole_core::{Result, State, TimeLaw};

use super::noise::{Noise, Source};

/// Coefficients that each follow a law.
pub(super) struct Coefficients {
    laws: Vec<TimeLaw>,
    seed: u64,
    source: Source,
    /// The standard normal number that each one keeps.
    own: Vec<f64>,
    pub values_nm: Vec<f64>,
}

impl Coefficients {
    /// At time 0.
    pub fn new(laws: Vec<TimeLaw>, seed: u64, source: Source) -> Self {
        let mut noise = Noise::new(seed, Source::Laws, source as usize);
        let own: Vec<f64> = laws.iter().map(|_| noise.normal(1.0)).collect();
        let values_nm = laws.iter().zip(&own).map(|(law, &own)| law.start_nm(own)).collect();
        Self { laws, seed, source, own, values_nm }
    }

    /// Takes the numbered `step` of time, which ends at `now_s`. Says whether there is anything to move.
    pub fn advance(&mut self, seconds: f64, now_s: f64, step: usize) -> bool {
        let mut noise = Noise::new(self.seed, self.source, step);
        for ((value, law), &own) in self.values_nm.iter_mut().zip(&self.laws).zip(&self.own) {
            *value = law.next_nm(*value, seconds, now_s, own, noise.normal(1.0));
        }
        !self.laws.is_empty()
    }

    /// None are saved if it had not begun.
    pub fn restore(&mut self, name: &str, saved_nm: Vec<f64>) -> Result<()> {
        State::require(name, saved_nm.is_empty() || saved_nm.len() == self.laws.len())?;
        *self = Self::new(std::mem::take(&mut self.laws), self.seed, self.source);
        self.values_nm.iter_mut().zip(saved_nm).for_each(|(value, saved)| *value = saved);
        Ok(())
    }
}
