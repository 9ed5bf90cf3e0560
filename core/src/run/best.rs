//! The shapes that are worth going back to.
//!
//! Frames bound the contrast, but without unprobed ones only within a factor of a few. The estimate
//! is finer, but may be wrong, and misses incoherent light. So bounds are compared with bounds and
//! estimates with estimates, and an estimate decides only what the bounds leave open.

use super::Learned;
use super::brightness::Brightness;
use super::checkpoint::finite;
use crate::{Command, Complex64, Layout, Result, State};

/// A hole is worse than another if it is this many times brighter. With the estimate's own error on
/// top, that keeps a run's end within twice its best.
pub(super) const MARGIN: f64 = 1.3;
/// The probes' light moves an upper bound by up to about this factor between iterations.
pub(super) const LOOSENESS: f64 = 2.0;
/// A hole that is worse than the best is recovering while each step leaves no more than this share.
const RECOVERING: f64 = 0.8;
/// The iterations that it may spend not recovering.
const PATIENCE: usize = 6;

/// A shape of the mirrors, and what was known while they held it.
#[derive(Clone)]
pub(super) struct Shape {
    pub command: Command,
    /// The row of the history that it was held in.
    pub iteration: usize,
    pub seen: Brightness,
    /// The estimate's contrast. It is NaN if the present estimator gave none that can be believed.
    pub estimated: f64,
    /// The estimate's field and variance, unless they no longer hold.
    pub estimate: Option<(Vec<Complex64>, Vec<f64>)>,
    pub learned: Learned,
}

impl Shape {
    pub fn unseen(command: Command) -> Self {
        let (seen, learned) = (Brightness::UNKNOWN, Learned::default());
        Self { command, iteration: 0, seen, estimated: f64::NAN, estimate: None, learned }
    }

    /// The estimate's contrast, held within the bounds; or else the middle of those.
    pub fn level(&self) -> f64 {
        let Brightness { least, most } = self.seen;
        let guess = if self.estimated.is_nan() && most.is_finite() { (least * most).sqrt() } else { self.estimated };
        guess.max(least).min(most)
    }

    fn save(&self) -> State {
        let state = State::new()
            .with("command_nm", &*self.command)
            .with_count("iteration", self.iteration)
            .with("contrasts", [self.seen.least, self.seen.most, self.estimated])
            .with("learned", self.learned.to_numbers());
        match &self.estimate {
            Some((field, variance)) => state.with_field("field", field).with("variance", &**variance),
            None => state,
        }
    }

    fn restored(state: &State, layout: &Layout) -> Result<Self> {
        let (contrasts, samples) = (state.values("contrasts", 3)?, layout.samples());
        let estimate = |_| -> Result<_> {
            finite(state, "field", 2 * samples)?;
            Ok((state.field("field", samples)?, state.values("variance", samples)?.to_vec()))
        };
        Ok(Self {
            command: finite(state, "command_nm", layout.actuators())?.into(),
            iteration: state.count("iteration")?,
            seen: Brightness { least: contrasts[0], most: contrasts[1] },
            estimated: contrasts[2],
            estimate: state.get("field").map(estimate).transpose()?,
            learned: Learned::from_numbers(state.get("learned").unwrap_or_default(), layout)?,
        })
    }
}

pub(super) struct Best {
    pub darkest: Shape,
    /// The latest shape that was no worse. The bench has had less time to change since.
    pub recent: Shape,
    /// The lowest upper bound of any shape.
    pub ceiling: f64,
    /// Whether an old shape has been found to give more light than it once did.
    pub is_drifting: bool,
    /// The last shape's level, if it was worse than the darkest.
    strayed_to: Option<f64>,
    stalled_iterations: usize,
}

impl Best {
    pub fn new(shape: Shape) -> Self {
        Self {
            ceiling: shape.seen.most,
            recent: shape.clone(),
            darkest: shape,
            is_drifting: false,
            strayed_to: None,
            stalled_iterations: 0,
        }
    }

    /// Makes `shape` the measure of all that follow.
    pub fn start_from(&mut self, shape: Shape) {
        *self = Self { is_drifting: self.is_drifting, ..Self::new(shape) };
    }

    /// Takes note of a shape whose frames the estimator has seen. `is_whole` says that they were in
    /// all bands, and `is_excused` that the controller has brightened the hole on purpose.
    pub fn note(&mut self, shape: Shape, is_whole: bool, is_excused: bool) {
        let is_darkest = self.is_darkest(&shape, is_whole);
        self.ceiling = self.ceiling.min(shape.seen.most);
        if is_darkest {
            self.darkest = shape.clone();
        } else if self.is_worse(&shape, MARGIN) {
            let is_recovering = self.strayed_to.is_some_and(|last| shape.level() < RECOVERING * last);
            self.stalled_iterations += usize::from(!is_excused && !is_recovering);
            self.strayed_to = Some(shape.level());
            return;
        } else if self.darkest.estimated.is_nan() {
            self.darkest.estimated = shape.estimated;
        }
        (self.recent, self.strayed_to, self.stalled_iterations) = (shape, None, 0);
    }

    fn is_darkest(&self, shape: &Shape, is_whole: bool) -> bool {
        let (new, old) = (shape.seen, self.darkest.seen);
        if shape.estimated > self.darkest.estimated {
            // Bounds that are partly of earlier shapes cannot overrule the estimate.
            return is_whole && new.most < old.least.max(old.most / LOOSENESS);
        }
        let is_possible = new.least <= self.ceiling && new.most <= LOOSENESS * self.ceiling;
        new.most < old.most || (is_possible && shape.estimated < self.darkest.estimated && shape.estimated < old.most)
    }

    /// Whether the frames prove `shape` worse than the darkest, or leave it open while its estimate is
    /// `factor` times higher. Without an estimate, its upper bound stands in.
    fn is_worse(&self, shape: &Shape, factor: f64) -> bool {
        let is_open = shape.seen.most > MARGIN * self.darkest.seen.least;
        let seems_worse = if shape.estimated.is_nan() {
            shape.seen.is_known() && shape.seen.most > factor * LOOSENESS * self.ceiling
        } else {
            shape.estimated > factor * self.darkest.estimated
        };
        shape.seen.least > MARGIN * self.ceiling || (is_open && seems_worse)
    }

    /// Whether the hole has been worse than the darkest for long, and is not coming back.
    pub fn has_strayed(&self) -> bool {
        self.stalled_iterations >= PATIENCE
    }

    /// Whether a run should not end on `last`, whose estimate is only a prediction. `predicted` is that contrast even
    /// where saturation has hidden some of it, since what is too bright without those pixels is so with them.
    pub fn is_bad_end(&self, last: &Shape, predicted: f64) -> bool {
        let is_cleared = last.seen.most <= MARGIN * self.darkest.level();
        let has_no_like = (last.estimated + self.darkest.estimated).is_nan() && !last.seen.is_known();
        let is_foreseen = has_no_like && predicted > LOOSENESS * self.ceiling;
        !is_cleared && (self.is_worse(last, MARGIN * MARGIN) || is_foreseen || self.strayed_to.is_some())
    }

    /// The shape to go back to where frames can check that it still is dark.
    pub fn favourite(&self) -> &Shape {
        // Were a brighter one allowed, each return could raise the measure for the next.
        // Its estimate may be all that the darkest has, after a change of estimator, so the frames must vouch for it too.
        let may_be_darker = self.recent.seen.least <= self.ceiling && self.recent.seen.most <= LOOSENESS * self.ceiling;
        if may_be_darker && self.recent.estimated <= self.darkest.estimated { &self.recent } else { &self.darkest }
    }

    /// Takes note that the mirrors are back at `shape`, and of what frames show there.
    /// Says whether the bench has changed since it was first held.
    pub fn revisit(&mut self, mut shape: Shape, seen: Brightness, iteration: usize) -> bool {
        let has_changed = seen.least > MARGIN * shape.seen.most;
        shape.iteration = iteration;
        if has_changed {
            (shape.estimated, shape.estimate) = (f64::NAN, None);
        }
        if seen.most.is_finite() {
            shape.seen = seen;
        }
        self.start_from(shape);
        has_changed
    }

    /// Another estimator's figures do not compare with these.
    pub fn forget_estimates(&mut self) {
        (self.darkest.estimated, self.recent.estimated) = (f64::NAN, f64::NAN);
    }

    pub fn save(&self) -> State {
        State::new()
            .with_part("darkest", self.darkest.save())
            .with_part("recent", self.recent.save())
            .with("contrasts", [self.ceiling, self.strayed_to.unwrap_or(f64::NAN)])
            .with_count("is_drifting", usize::from(self.is_drifting))
            .with_count("stalled_iterations", self.stalled_iterations)
    }

    /// Takes the loop's whole state, as the first release kept the best shape with its watch.
    pub fn restored(whole: &State, layout: &Layout) -> Result<Self> {
        let state = whole.part("best");
        if state.is_empty() {
            let shape = Shape::unseen(finite(whole, "watch.best_command_nm", layout.actuators())?.into());
            let seen = Brightness { least: 0.0, most: whole.number("watch.best_contrast")? };
            return Ok(Self::new(Shape { seen, ..shape }));
        }
        let contrasts = state.values("contrasts", 2)?;
        Ok(Self {
            darkest: Shape::restored(&state.part("darkest"), layout)?,
            recent: Shape::restored(&state.part("recent"), layout)?,
            ceiling: contrasts[0],
            is_drifting: state.count("is_drifting")? == 1,
            strayed_to: Some(contrasts[1]).filter(|level| !level.is_nan()),
            stalled_iterations: state.count("stalled_iterations")?,
        })
    }
}
