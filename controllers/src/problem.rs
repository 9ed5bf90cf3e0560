//! One iteration's least squares: the step u that minimises contrast + α |u|².
//!
//! Both controllers solve this. They differ in how they choose Tikhonov's regularisation α, which is 1/μ in the paper.

use darkhole_core::{Context, Estimate};
use darkhole_linalg::{self as linalg, threshold};

use crate::modes::Modes;
use crate::response::Response;

/// α is never less than this share of the strongest mode's power: the Jacobian is no more accurate than that.
const LEAST_REGULARISATION: f64 = 1e-9;
/// Nor is it less than this share of the break-even α, below which a step leaks more light than it gains.
const LEAST_SHARE_OF_BREAK_EVEN: f64 = 1e-5;
/// In a measured Jacobian, a singular value below this × its relative error × the largest is mostly that error.
const WEAKEST_TRUSTED: f64 = 0.3;

pub(crate) struct Problem<'a> {
    modes: &'a Modes,
    response: &'a Response,
    /// The light to be cancelled in each mode.
    pub amplitudes: Vec<f64>,
    /// The estimate's contrast that lies in no mode.
    beyond_reach: f64,
    /// The contrast of the estimate's error, if that is speckle. Errors that are independent
    /// between pixels mostly lie in no mode, so they do not compare with a step's.
    pub uncertainty: Option<f64>,
    model_error: f64,
    jacobian_error: f64,
    pub learns_actuators: bool,
    pub is_fitted: bool,
}

impl<'a> Problem<'a> {
    pub fn new(modes: &'a Modes, response: &'a Response, context: &Context<'_>, estimate: &Estimate) -> Self {
        let amplitudes = modes.amplitudes(&estimate.field, response, context);
        Self {
            modes,
            response,
            beyond_reach: (context.layout.contrast(&estimate.field) - linalg::dot(&amplitudes, &amplitudes)).max(0.0),
            amplitudes,
            uncertainty: estimate.is_joint().then(|| context.layout.mean(estimate.variance.iter().copied())),
            model_error: estimate.model_error.unwrap_or(Estimate::USUAL_MODEL_ERROR),
            jacobian_error: context.model.jacobian_error(),
            learns_actuators: estimate.learns_actuators,
            is_fitted: estimate.fitted.is_some(),
        }
    }

    /// Leaves uncorrected the light whose correction would cost more throughput than it gains contrast.
    ///
    /// A planet keeps exp(−(4π h / λ)²) of its light on mirrors of rms height h over the illuminated actuators. So a
    /// mode is worth driving further from flat only while the hole darkens by a greater share than the planet does.
    /// Otherwise weak modes gather stroke for as long as the run lasts, until the mirrors leave the linear model.
    pub fn spare_throughput(&mut self, context: &Context<'_>) {
        let phase_per_nm = 4.0 * std::f64::consts::PI / context.layout.wavelength_nm;
        let regularisation = context.contrast * phase_per_nm.powi(2) / context.command.len() as f64;
        let applied = self.modes.change(&self.response.scaled(context.command), self.response);
        for ((amplitude, applied), power) in self.amplitudes.iter_mut().zip(applied).zip(&self.modes.powers) {
            if *amplitude * applied < 0.0 {
                let kept = (amplitude.abs() - regularisation * applied.abs() / power).max(0.0).copysign(*amplitude);
                self.beyond_reach += amplitude.powi(2) - kept * kept;
                *amplitude = kept;
            }
        }
    }

    /// The power of the strongest mode, which α is quoted against.
    pub fn largest_power(&self) -> f64 {
        self.modes.powers[0].max(f64::MIN_POSITIVE)
    }

    fn sum(&self, term: impl Fn(f64) -> f64) -> f64 {
        self.modes
            .powers
            .iter()
            .zip(&self.amplitudes)
            .map(|(&power, amplitude)| amplitude * amplitude * term(power))
            .sum()
    }

    /// The contrast of the estimated field after the step at this α.
    pub fn contrast_at(&self, regularisation: f64) -> f64 {
        self.beyond_reach + self.sum(|power| (regularisation / (power + regularisation)).powi(2))
    }

    /// The contrast of the estimated field now.
    pub fn contrast(&self) -> f64 {
        self.beyond_reach + self.sum(|_| 1.0)
    }

    /// |u|² of the step at this α, in scaled units.
    pub fn squared_stroke_at(&self, regularisation: f64) -> f64 {
        self.sum(|power| power / (power + regularisation).powi(2))
    }

    /// contrast + α |u|² after the step at this α.
    pub fn cost_at(&self, regularisation: f64) -> f64 {
        self.contrast_at(regularisation) + regularisation * self.squared_stroke_at(regularisation)
    }

    /// The leakage: the contrast that the actuators' errors would add to that step.
    pub fn leakage_at(&self, regularisation: f64) -> f64 {
        self.break_even_regularisation() * self.squared_stroke_at(regularisation)
    }

    /// The α that gives the darkest hole after one step, leakage included.
    fn break_even_regularisation(&self) -> f64 {
        self.model_error.powi(2) * self.response.actuator_power
    }

    /// The least and greatest α worth considering.
    pub fn regularisation_range(&self) -> (f64, f64) {
        let least = LEAST_REGULARISATION.max((WEAKEST_TRUSTED * self.jacobian_error).powi(2));
        let lowest = (least * self.largest_power()).max(LEAST_SHARE_OF_BREAK_EVEN * self.break_even_regularisation());
        (lowest, self.break_even_regularisation().max(lowest))
    }

    /// The highest α, and so the least stroke, that reaches `contrast`; or `floor` if none above
    /// it does.
    pub fn regularisation_reaching(&self, contrast: f64, floor: f64) -> f64 {
        let highest = (self.largest_power() / LEAST_REGULARISATION).max(floor);
        threshold(floor, highest, |regularisation| self.contrast_at(regularisation) > contrast)
    }
}
