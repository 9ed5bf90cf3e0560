//! Changing the star and the roll between stages.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Ledger, Loop, Stage};
use crate::measurement::Screen;
use crate::{Backend, Command, Layout, Planet, Purpose, Result, Shot, State, Target};

/// Two rates are one star's if they differ by less than this share: the rounding of a magnitude's power.
const SAME_RATE: f64 = 1e-9;

/// What each [`Shot`] says of the sky.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Pointing {
    star: usize,
    pub brightness: f64,
    roll_deg: f64,
}

impl Pointing {
    pub const FIRST: Self = Self { star: 0, brightness: 1.0, roll_deg: 0.0 };

    pub fn of(shot: &Shot) -> Self {
        Self { star: shot.star, brightness: shot.brightness, roll_deg: shot.roll_deg }
    }

    pub fn shot(self, band: usize, purpose: Purpose, command: Arc<Command>, exposure_s: f64) -> Shot {
        let Self { star, brightness, roll_deg } = self;
        Shot { star, brightness, roll_deg, ..Shot::new(band, purpose, command, exposure_s) }
    }

    /// Refuses one that was read, unless it can be true.
    pub fn check(&self) -> Result<()> {
        State::require("pointing", self.brightness.is_normal() && self.brightness > 0.0 && self.roll_deg.is_finite())
    }
}

/// The targets of the stages so far.
pub(super) struct Itinerary {
    /// All of them in one, which a backend can go to from anywhere. The clock has the slews, so it has none.
    target: Target,
    /// Whether the backend has yet to be told of that.
    is_due: bool,
    /// The brightness and the planets of each star, by its number.
    stars: Vec<(f64, Vec<Planet>)>,
}

impl Itinerary {
    pub fn new() -> Self {
        Self { target: Target::default(), is_due: false, stars: vec![(1.0, Vec::new())] }
    }

    /// Adds a target, and gives the pointing there. A star that has been seen before keeps its number.
    pub fn add(&mut self, next: &Target, layout: &Layout) -> Result<Pointing> {
        let last = &self.target;
        let of_star = if next.is_new_star() { next } else { last };
        let planets = next.planets.as_ref().or(of_star.planets.as_ref()).cloned();
        self.target = Target { planets, roll_deg: next.roll_deg.or(last.roll_deg), slew_s: 0.0, ..of_star.clone() };
        self.is_due = true;

        let rate = layout.peak_counts_per_s_of(&self.target)?;
        let brightness = rate.map_or(1.0, |rate| rate / layout.camera.peak_counts_per_s);
        let planets = self.target.planets.clone().unwrap_or_default();
        let is_same = |known: &(f64, Vec<Planet>)| (known.0 / brightness - 1.0).abs() < SAME_RATE && known.1 == planets;
        let star = self.stars.iter().position(is_same).unwrap_or(self.stars.len());
        if star == self.stars.len() {
            self.stars.push((brightness, planets));
        }
        Ok(Pointing { star, brightness: self.stars[star].0, roll_deg: self.target.roll_deg.unwrap_or(0.0) })
    }

    /// The target that the backend must be told of now, if there is one.
    pub fn take_due(&mut self) -> Option<Target> {
        std::mem::take(&mut self.is_due).then(|| self.target.clone())
    }
}

/// Refuses a target that the instrument cannot give a rate, or that a live backend cannot go to.
pub(super) fn check_targets(stages: &[Stage], layout: &Layout, backend: &mut dyn Backend) -> Result<()> {
    let is_live = backend.recording().is_none();
    for (number, stage) in stages.iter().enumerate() {
        let Some(target) = &stage.target else { continue };
        let field = number.checked_sub(1).map_or("target".to_owned(), |later| format!("then.{later}.target"));
        let reached = if is_live { backend.check_target(target) } else { Ok(()) };
        reached.and(layout.peak_counts_per_s_of(target)).map_err(|error| error.within(field))?;
    }
    Ok(())
}

impl Loop {
    /// Takes the next shots on `target`. Those of a recording say for themselves where they were taken.
    pub(super) fn aim_at(&mut self, target: &Target) -> Result<()> {
        // An estimator that starts now must not inherit the planets of the last pointing.
        self.known.prediction.iter_mut().for_each(|estimate| estimate.incoherent = None);
        if self.recorded_iterations.is_none() {
            self.pointing = self.itinerary.add(target, self.known.nominal.layout())?;
        }
        Ok(())
    }

    /// Lets a slew's time pass, which the next frame carries to the estimator. The hole has drifted meanwhile and has
    /// other light in it, so what frames showed before is no measure for those to come.
    pub(super) fn slew(&mut self, seconds: f64, before: Pointing) {
        let layout = self.known.nominal.layout();
        self.clock.note_slew(seconds);
        if self.pointing.brightness == before.brightness {
            self.screen.forget_frames();
        } else {
            // Other pixels stand above the noise now, and the new star's stated rate is its usual flux.
            let probe_gain = self.screen.probe_gain;
            self.screen = Screen::new(layout);
            self.screen.probe_gain = probe_gain;
        }
        self.ledger = Ledger::new(layout);
        self.watch.forget_best();
        self.known.unmodulated.fill(0.0);
        self.waiting.clear();
        self.record_measurement();
        self.follow_level();
    }
}
