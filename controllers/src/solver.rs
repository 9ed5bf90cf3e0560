//! What both controllers do around their choice of a price: pose the problem, and take its step.

use darkhole_core::{Command, Context, Estimate, Result};

use crate::automatic::Automatic;
use crate::limited;
use crate::modes::Modes;
use crate::problem::Problem;

/// The price of a dim actuator's stroke under the automatic regularisation: at first, and once no actuator
/// has stepped by more than this phase. Any lower, and the strokes at the edges of the masks leave the linear model.
const AUTOMATIC_DIM_PRICES: (f64, f64) = (0.1, 0.01);
const SMALL_STEP_RAD: f64 = 0.2;

pub(crate) struct Solver {
    pub automatic: Automatic,
    /// Unless it is automatic.
    dim_price: Option<f64>,
    modes: Option<Modes>,
    /// Those that price all actuators alike, once a step has met a limit.
    even_modes: Option<Modes>,
}

impl Solver {
    /// Unless the settings give a `dim_price`, only the automatic regularisation favours dim actuators.
    pub fn new(dim_price: Option<f64>, is_automatic: bool, allows_excursions: bool) -> Self {
        let dim_price = dim_price.or((!is_automatic).then_some(1.0));
        Self { automatic: Automatic::new(allows_excursions), dim_price, modes: None, even_modes: None }
    }

    /// The best step that the mirrors' limits allow, at the price that `choose` sets.
    pub fn step(
        &mut self,
        context: &Context<'_>,
        estimate: &Estimate,
        choose: impl Fn(&Problem<'_>, &mut Automatic) -> f64,
    ) -> Result<Command> {
        let pose = |modes: &Modes, automatic: &mut Automatic| -> Result<_> {
            let amplitudes = modes.amplitudes(&estimate.field, context)?;
            Ok((choose(&Problem::new(modes, &amplitudes, context, estimate), automatic), amplitudes))
        };
        let dim_price = self.dim_price.unwrap_or_else(|| automatic_dim_price(context, estimate));
        if dim_price < 1.0 {
            let (modes, mut automatic) = (Modes::cached(&mut self.modes, dim_price, context)?, self.automatic.clone());
            let (price, amplitudes) = pose(modes, &mut automatic)?;
            let free = limited::free_step(modes, &amplitudes, price, context);
            if context.gate.allows(&(context.command + &free)) {
                self.automatic = automatic;
                return Ok(free);
            }
        }
        // Where stroke is short, it is no longer cheap on any actuator. A price holds only for the modes that it
        // was chosen for, so it is chosen again.
        let modes = Modes::cached(&mut self.even_modes, 1.0, context)?;
        let (price, amplitudes) = pose(modes, &mut self.automatic)?;
        limited::step(modes, &amplitudes, price, context)
    }
}

fn automatic_dim_price(context: &Context<'_>, estimate: &Estimate) -> f64 {
    let small_nm = SMALL_STEP_RAD * context.layout.wavelength_nm / (4.0 * std::f64::consts::PI);
    match (&estimate.jacobian, context.last_step) {
        // Only a Jacobian that follows the mirrors can keep up with the large strokes of cheap actuators.
        (None, _) => 1.0,
        (_, Some(step)) if step.peak_nm() <= small_nm => AUTOMATIC_DIM_PRICES.1,
        _ => AUTOMATIC_DIM_PRICES.0,
    }
}
