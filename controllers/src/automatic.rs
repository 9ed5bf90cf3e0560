//! The regularisation α, chosen from the estimate's uncertainty.
//!
//! Modes of small singular value take much stroke, and the model's error turns some of that into *leakage*: light in
//! the strong modes. Leakage is soon measured and cancelled, while weak modes stay until α is low enough to reach them.
//! So an ordinary step keeps its leakage to a share of the light that would remain anyway. Once only weak modes are
//! left, such steps stall, and one β-bump, a step of much lower α, clears them at the cost of a brighter hole for a few
//! iterations. `docs/constants.md` has the measured effects of the constants.

use darkhole_core::{Context, Result, State};
use darkhole_linalg::threshold;
use serde::{Deserialize, Serialize};

use crate::problem::Problem;

/// An ordinary step's leakage may be this share of the light that would remain without it, plus this share of the light
/// that it cancels, which errors of whole mirrors would bring back anyway. More reaches weaker modes, and leaks more.
const LEAKAGE_SHARES: (f64, f64) = (0.5, 0.05);
/// The same while each actuator's gain is being learned. Steps into the weak modes resemble each other, so each leaks
/// less than the last.
const LEARNING_LEAKAGE_SHARES: (f64, f64) = (1.0, 0.15);
/// An ordinary step's α is at least this share of the break-even one. Weaker modes are not yet well estimated while the
/// hole is bright enough to hide their leakage.
const LEAST_ORDINARY_SHARE: f64 = 3e-3;
/// While a fit leads, α is this share of the break-even one. Its next frame learns from a step's leakage, so such steps
/// reach the weak modes without a β-bump.
const FITTED_SHARE: f64 = 0.06;
/// Steps have stalled when one would leave this share of the correctable light, and that is this many times the
/// uncorrectable light plus the estimate's variance. Lower values bump sooner: faster on a well-modelled bench, and
/// riskier on a flawed one.
const STALLED_SHARE: f64 = 0.6;
const STALLED_MARGIN: f64 = 4.0;
/// They have also stalled when their own leakage has kept the contrast from halving for this long.
const STALLED_ITERATIONS: usize = 3;
/// A β-bump brightens the hole no more than this many times, nor beyond this share of the brightest that it has been,
/// nor moves the phase by more than this rms. More clears weaker modes, and takes longer to recover from.
const GREATEST_RISE: f64 = 1000.0;
const SHARE_OF_BRIGHTEST: f64 = 0.1;
const GREATEST_PHASE_RAD: f64 = 0.1;
/// Each iteration after a β-bump is assumed to darken the hole this many times.
const RECOVERY: f64 = 2.2;
/// These iterations are left over after that, to dig below where it began.
const DIGGING_ITERATIONS: f64 = 3.0;
/// A β-bump is made only if it leaves at most this share of the light that an ordinary step would.
const WORTHWHILE_SHARE: f64 = 0.5;
/// There is another β-bump only if the last one left the hole at most this share as bright.
const REQUIRED_PROGRESS: f64 = 0.6;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Automatic {
    #[serde(skip)]
    allows_bumps: bool,
    brightest: f64,
    before_last_bump: f64,
    recovery_iterations: usize,
    /// Whether the last step was a β-bump.
    #[serde(skip)]
    pub is_bump: bool,
    /// The contrast when it last halved, and the iterations since.
    last_halving: (f64, usize),
}

impl Automatic {
    pub fn new(allows_bumps: bool) -> Self {
        Self {
            allows_bumps,
            brightest: 0.0,
            before_last_bump: f64::MAX,
            recovery_iterations: 0,
            is_bump: false,
            last_halving: (f64::MAX, 0),
        }
    }

    /// α for this iteration's step, for a controller that wants none below `least`.
    pub fn regularisation(&mut self, problem: &Problem<'_>, least: f64, context: &Context<'_>) -> f64 {
        let is_restart = self.brightest == 0.0 && context.command.peak_nm() > 0.0;
        self.brightest = self.brightest.max(context.contrast);
        (self.recovery_iterations, self.is_bump) = (self.recovery_iterations.saturating_sub(1), false);
        let (halved_to, iterations) = self.last_halving;
        let is_progress = context.contrast < halved_to / 2.0 || self.is_recovering();
        self.last_halving = if is_progress { (context.contrast, 0) } else { (halved_to, iterations + 1) };

        let (lowest, highest) = problem.regularisation_range();
        if context.spare_iterations == 0 || is_restart {
            // No later iteration would cancel the leakage; or the hole is already dug, and the first estimate is still
            // mostly its prior.
            return highest.max(least);
        }
        if problem.is_fitted {
            return (FITTED_SHARE * highest).max(lowest).max(least);
        }
        let (stays, uncertainty) = (problem.contrast_at(lowest), problem.uncertainty.unwrap_or(0.0));
        let removable_at = |regularisation: f64| problem.contrast_at(regularisation) - stays;
        let removable = problem.contrast() - stays;
        let (of_rest, of_cancelled) = if problem.learns_actuators { LEARNING_LEAKAGE_SHARES } else { LEAKAGE_SHARES };
        let ordinary = threshold(lowest.max(LEAST_ORDINARY_SHARE * highest), highest, |regularisation| {
            problem.leakage_at(regularisation)
                <= of_rest * (removable_at(regularisation) + uncertainty) + of_cancelled * removable
        })
        .max(least);

        let (left, floor) = (removable_at(ordinary), STALLED_MARGIN * (uncertainty + stays));
        let is_stalled = left > floor.max(STALLED_SHARE * removable)
            || (self.last_halving.1 >= STALLED_ITERATIONS && left + problem.leakage_at(ordinary) > floor);
        // Where pixels are estimated one by one, what seems to lie in the weak modes may be noise.
        let may_bump = self.allows_bumps && problem.uncertainty.is_some();
        if !(may_bump && is_stalled && context.contrast < REQUIRED_PROGRESS * self.before_last_bump) {
            return ordinary;
        }
        // Bands that are probed in turn recover more slowly.
        let slowness = (1.0 + context.layout.bands.len() as f64) / 2.0;
        let affordable = RECOVERY.powf(context.spare_iterations as f64 / slowness - DIGGING_ITERATIONS);
        let leakage = (GREATEST_RISE.min(affordable) * removable).min(SHARE_OF_BRIGHTEST * self.brightest);
        let stroke_nm = GREATEST_PHASE_RAD * context.layout.wavelength_nm / (4.0 * std::f64::consts::PI);
        let bump = threshold(lowest, highest, |regularisation| {
            problem.leakage_at(regularisation) <= leakage
                && problem.squared_stroke_at(regularisation) <= stroke_nm.powi(2) * context.command.len() as f64
        })
        .max(least);
        if problem.contrast_at(bump) > WORTHWHILE_SHARE * problem.contrast_at(ordinary) {
            return ordinary;
        }
        let rise = (problem.leakage_at(bump) / context.contrast).max(1.0);
        self.recovery_iterations = (slowness * (rise.log(RECOVERY) + 1.0)).ceil() as usize;
        (self.before_last_bump, self.is_bump) = (context.contrast, true);
        bump
    }

    /// Whether a step at this α is so near to stalling that the weak modes must be known, to decide on a β-bump.
    pub fn weighs_weak_modes(&self, problem: &Problem<'_>, regularisation: f64) -> bool {
        let is_slow = problem.contrast_at(regularisation) > STALLED_SHARE * problem.contrast();
        !problem.is_fitted && (is_slow || self.last_halving.1 >= STALLED_ITERATIONS)
    }

    /// Whether the hole may still be bright from a β-bump.
    pub fn is_recovering(&self) -> bool {
        self.recovery_iterations > 0
    }

    pub fn restore(&mut self, state: &State) -> Result<()> {
        *self = Self { allows_bumps: self.allows_bumps, is_bump: self.is_bump, ..state.read()? };
        Ok(())
    }
}
