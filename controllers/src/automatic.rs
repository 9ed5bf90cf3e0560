//! The price of stroke, chosen from the estimate's uncertainty.
//!
//! Weak modes take much stroke, whose errors spill light into the strong ones. But spill is soon
//! measured and cancelled, while weak modes stay until they are paid for. So an ordinary step lets
//! its spill be a share of the light that would remain anyway. Once only weak modes are left, such
//! steps stall, and one *excursion* clears them at the cost of a brighter hole for a few iterations.
//! Laboratories do this by hand, as β-bumping.

use darkhole_core::{Context, Result, State};

use crate::problem::{Problem, threshold};

/// An ordinary step may spill this share of the light that would remain without it, and this share
/// of the light that it cancels, which errors that whole mirrors share would bring back anyway. With twice the
/// first, or without the second, a vortex ends about a fifth brighter.
const SPILL_SHARES: (f64, f64) = (0.5, 0.05);
/// The same while the actuators are being learned. Steps into the weak modes resemble each other, so
/// each spills less than the last, and those modes are cleared on the way down. With the shares above, a shaped pupil
/// and a Lyot coronagraph end about twice as bright.
const LEARNING_SPILL_SHARES: (f64, f64) = (1.0, 0.15);
/// An ordinary step pays at least this share of the price at which spill cancels the gain. Weaker
/// modes are not yet known while the hole is bright enough to afford them.
const LEAST_ORDINARY_SHARE: f64 = 3e-3;
/// Steps have stalled when one would leave this share of the light that can be removed, and that is
/// this many times what cannot be removed or is not known. Earlier excursions dig faster on sound benches, but leave
/// the worst seeds of a flawed one half as bright again.
const STALLED_SHARE: f64 = 0.6;
const STALLED_MARGIN: f64 = 4.0;
/// They have also stalled when their own spill has kept the contrast from halving for this long.
const STALLED_ITERATIONS: usize = 3;
/// An excursion brightens the hole no more than this many times, nor beyond this share of the
/// brightest that it has been, nor moves the phase by more than this rms.
const GREATEST_RISE: f64 = 1000.0;
const SHARE_OF_BRIGHTEST: f64 = 0.1;
const GREATEST_PHASE_RAD: f64 = 0.1;
/// Each iteration after an excursion is counted on to darken the hole this many times.
const RECOVERY: f64 = 2.2;
/// These iterations are left over after that, to dig below where it began.
const DIGGING_ITERATIONS: f64 = 3.0;
/// It is made only if it leaves at most this share of the light that an ordinary step would.
const WORTHWHILE_SHARE: f64 = 0.5;
/// There is another excursion only if the last one left the hole at most this share as bright.
const REQUIRED_PROGRESS: f64 = 0.6;

#[derive(Clone)]
pub(crate) struct Automatic {
    allows_excursions: bool,
    brightest: f64,
    before_last_excursion: f64,
    recovery_iterations: usize,
    /// Whether the last step was an excursion.
    pub is_bold: bool,
    /// The contrast when it last halved, and the iterations since.
    last_halving: (f64, usize),
}

impl Automatic {
    pub fn new(allows_excursions: bool) -> Self {
        Self {
            allows_excursions,
            brightest: 0.0,
            before_last_excursion: f64::MAX,
            recovery_iterations: 0,
            is_bold: false,
            last_halving: (f64::MAX, 0),
        }
    }

    /// The price of this iteration's step, for a controller that wants none below `least`.
    pub fn price(&mut self, problem: &Problem<'_>, least: f64, context: &Context<'_>) -> f64 {
        let is_restart = self.brightest == 0.0 && context.command.peak_nm() > 0.0;
        self.brightest = self.brightest.max(context.contrast);
        (self.recovery_iterations, self.is_bold) = (self.recovery_iterations.saturating_sub(1), false);
        let (halved_to, iterations) = self.last_halving;
        let is_progress = context.contrast < halved_to / 2.0 || self.is_recovering();
        self.last_halving = if is_progress { (context.contrast, 0) } else { (halved_to, iterations + 1) };

        let (lowest, highest) = problem.price_range();
        if context.spare_iterations == 0 || is_restart {
            // No later iteration will cancel the spill, or no frame can be spared for it. Nor is a hole that is
            // already dug risked on a first estimate, of which much is still guessed.
            return highest.max(least);
        }
        let (stays, uncertainty) = (problem.contrast_at(lowest), problem.uncertainty.unwrap_or(0.0));
        let removable_at = |price: f64| problem.contrast_at(price) - stays;
        let removable = problem.contrast() - stays;
        let (of_rest, of_cancelled) = if problem.learns_actuators { LEARNING_SPILL_SHARES } else { SPILL_SHARES };
        let ordinary = threshold(lowest.max(LEAST_ORDINARY_SHARE * highest), highest, |price| {
            problem.spill_at(price) <= of_rest * (removable_at(price) + uncertainty) + of_cancelled * removable
        })
        .max(least);

        let (left, floor) = (removable_at(ordinary), STALLED_MARGIN * (uncertainty + stays));
        let is_stalled = left > floor.max(STALLED_SHARE * removable)
            || (self.last_halving.1 >= STALLED_ITERATIONS && left + problem.spill_at(ordinary) > floor);
        // Where pixels are estimated one by one, what seems to lie in the weak modes may be noise.
        let may_go = self.allows_excursions && problem.uncertainty.is_some();
        if !(may_go && is_stalled && context.contrast < REQUIRED_PROGRESS * self.before_last_excursion) {
            return ordinary;
        }
        // Bands that are probed in turn recover more slowly.
        let slowness = (1.0 + context.layout.bands.len() as f64) / 2.0;
        let affordable = RECOVERY.powf(context.spare_iterations as f64 / slowness - DIGGING_ITERATIONS);
        let spill = (GREATEST_RISE.min(affordable) * removable).min(SHARE_OF_BRIGHTEST * self.brightest);
        let stroke_nm = GREATEST_PHASE_RAD * context.layout.wavelength_nm / (4.0 * std::f64::consts::PI);
        let bold = threshold(lowest, highest, |price| {
            problem.spill_at(price) <= spill
                && problem.squared_stroke_at(price) <= stroke_nm.powi(2) * context.command.len() as f64
        })
        .max(least);
        if problem.contrast_at(bold) > WORTHWHILE_SHARE * problem.contrast_at(ordinary) {
            return ordinary;
        }
        let rise = (problem.spill_at(bold) / context.contrast).max(1.0);
        self.recovery_iterations = (slowness * (rise.log(RECOVERY) + 1.0)).ceil() as usize;
        (self.before_last_excursion, self.is_bold) = (context.contrast, true);
        bold
    }

    /// Whether the hole may still be bright from an excursion.
    pub fn is_recovering(&self) -> bool {
        self.recovery_iterations > 0
    }

    pub fn save(&self) -> State {
        State::new()
            .with("brightest", [self.brightest])
            .with("before_last_excursion", [self.before_last_excursion])
            .with_count("recovery_iterations", self.recovery_iterations)
            .with("halved_to", [self.last_halving.0])
            .with_count("iterations_since_halving", self.last_halving.1)
    }

    pub fn restore(&mut self, state: &State) -> Result<()> {
        self.brightest = state.number("brightest")?;
        self.before_last_excursion = state.number("before_last_excursion")?;
        self.recovery_iterations = state.count("recovery_iterations")?;
        self.last_halving = (state.number("halved_to")?, state.count("iterations_since_halving")?);
        Ok(())
    }
}
