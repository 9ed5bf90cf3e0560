//! What both controllers do around their choice of α: pose the problem, and take its step.

use darkhole_core::{Command, Context, Estimate, Result};

use crate::automatic::Automatic;
use crate::modes::{Krylov, Modes};
use crate::problem::Problem;
use crate::response::Response;
use crate::{limited, nonlinear};

/// A dim actuator's share of the automatic regularisation: at first, and once no actuator has stepped by more than this
/// phase. Less digs deeper, until the strokes at the edges of the masks leave the linear model.
const AUTOMATIC_DIM_REGULARISATIONS: (f64, f64) = (0.1, 0.01);
/// The same while a fit leads, after a first step at 1. Its steps are so bold that less would spend a third more
/// stroke for the same depth.
const FITTED_DIM_REGULARISATIONS: (f64, f64) = (0.3, 0.1);
const SMALL_STEP_RAD: f64 = 0.2;
/// More Krylov vectors are not worth their time once the last have lowered the cost by less than this share.
const NEGLIGIBLE_GAIN: f64 = 0.01;

pub(crate) struct Solver {
    pub automatic: Automatic,
    is_automatic: bool,
    /// A dim actuator's share of the regularisation, unless that is automatic.
    dim_share: Option<f64>,
    /// For less regularisation of dim actuators, and for the same on all. They serve until the Jacobian changes.
    decompositions: [Option<Decomposition>; 2],
}

/// A response, and its modes if it has a matrix.
type Decomposition = (Response, Option<Modes>);

impl Solver {
    /// Unless the settings give a `dim_share`, only the automatic regularisation favours dim actuators.
    pub fn new(dim_share: Option<f64>, is_automatic: bool, allows_bumps: bool) -> Self {
        let (automatic, dim_share) = (Automatic::new(allows_bumps), dim_share.or((!is_automatic).then_some(1.0)));
        Self { automatic, is_automatic, dim_share, decompositions: [None, None] }
    }

    /// The best step that the mirrors' limits allow, at the α that `choose` sets.
    pub fn step(
        &mut self,
        context: &Context<'_>,
        estimate: &Estimate,
        choose: impl Fn(&Problem<'_>, &mut Automatic) -> f64,
    ) -> Result<Command> {
        let dim_share = self.dim_share.unwrap_or_else(|| automatic_dim_share(context, estimate));
        self.step_with(dim_share, context, estimate, &choose)
    }

    fn step_with(
        &mut self,
        dim_share: f64,
        context: &Context<'_>,
        estimate: &Estimate,
        choose: &dyn Fn(&Problem<'_>, &mut Automatic) -> f64,
    ) -> Result<Command> {
        let (response, whole) =
            decomposed(&mut self.decompositions[usize::from(dim_share == 1.0)], dim_share, context)?;
        let (mut krylov, mut cost_before) = (None, f64::INFINITY);
        loop {
            let modes = match whole {
                Some(modes) => modes,
                None => &krylov
                    .get_or_insert_with(|| Krylov::new(response.slope(&estimate.field, context)))
                    .grown(response, context)?,
            };
            let (mut problem, mut automatic) =
                (Problem::new(modes, response, context, estimate), self.automatic.clone());
            if self.is_automatic {
                problem.spare_throughput(context);
            }
            let regularisation = choose(&problem, &mut automatic);
            let free = response.in_nm(&modes.step(&problem.amplitudes, regularisation, response));
            let is_allowed = context.gate.allows(&(context.command + &free));
            if !is_allowed && dim_share != 1.0 {
                // At the mirrors' limits, dim actuators are regularised like the others. That changes the modes and α.
                return self.step_with(1.0, context, estimate, choose);
            }
            let cost = problem.cost_at(regularisation);
            let gains_little = std::mem::replace(&mut cost_before, cost) < (1.0 + NEGLIGIBLE_GAIN) * cost;
            let has_settled = gains_little && !automatic.weighs_weak_modes(&problem, regularisation);
            if !has_settled && krylov.as_ref().is_some_and(|krylov| !krylov.is_complete()) {
                continue;
            }
            self.automatic = automatic;
            let step = match is_allowed {
                true => free,
                false => limited::step(&free, regularisation, &problem, response, context)?,
            };
            return match estimate.fitted {
                Some(_) => nonlinear::step(step, regularisation, &problem, response, context),
                None => Ok(step),
            };
        }
    }
}

/// That of the context's Jacobian, from `cache` if it is there.
fn decomposed<'a>(
    cache: &'a mut Option<Decomposition>,
    dim_share: f64,
    context: &Context<'_>,
) -> Result<&'a Decomposition> {
    if let Some(kept) = cache.take().filter(|(response, _)| response.is_for(dim_share, context)) {
        return Ok(cache.insert(kept));
    }
    let response = Response::new(dim_share, context)?;
    let modes = response.is_explicit().then(|| Modes::of_matrix(response.matrix())).transpose()?;
    Ok(cache.insert((response, modes)))
}

fn automatic_dim_share(context: &Context<'_>, estimate: &Estimate) -> f64 {
    let small_nm = SMALL_STEP_RAD * context.layout.wavelength_nm / (4.0 * std::f64::consts::PI);
    let by_size = |step: &Command, (large, small): (f64, f64)| if step.peak_nm() > small_nm { large } else { small };
    let is_fitted = estimate.fitted.is_some();
    match context.last_step {
        None if is_fitted => 1.0,
        Some(step) if is_fitted => by_size(step, FITTED_DIM_REGULARISATIONS),
        // Only an estimator that follows the mirrors can keep up with the large strokes of dim actuators.
        _ if estimate.jacobian.is_none() || estimate.takes_steps_as_linear => 1.0,
        // What a measured response says of them is mostly its error.
        _ if context.model.jacobian_error() > 0.0 => 1.0,
        Some(step) => by_size(step, AUTOMATIC_DIM_REGULARISATIONS),
        None => AUTOMATIC_DIM_REGULARISATIONS.0,
    }
}
