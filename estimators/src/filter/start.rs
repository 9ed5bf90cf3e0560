//! x and P before any frame, from any shape of the mirrors.
//!
//! The model has no aberrations. On flat mirrors they are all the light that it does not explain. But a shape that has
//! dug a hole cancels them, so its field in the model is as bright as they are, while the real one is dark.

use darkhole_core::{Complex64, Context, Layout};

/// The power of amplitude errors in the aberrations, over that of phase errors. Less finds phase errors sooner, and
/// amplitude errors later.
pub(super) const AMPLITUDE_SHARE: f64 = 0.1;
/// The share of the aberrations that differs between bands in ways that the mirrors cannot imitate.
pub(super) const CHROMATIC_SHARE: f64 = 1e-3;
/// However well the model explains the measured light, the variance is at least this share of it: intensity does not
/// tell phase.
const LEAST_VARIANCE_SHARE: f64 = 0.3;
/// The same after an earlier stage, whose estimator may have been overconfident.
const LEAST_VARIANCE_SHARE_AFTER_A_STAGE: f64 = 1e-3;
/// The share of the aberrations' light that lies outside the range of Γ.
const OUTSIDE_SHARE: f64 = 1e-8;

pub(super) struct Start {
    pub field: Vec<Complex64>,
    /// The mean |error|² of its samples.
    pub variance: f64,
    /// The contrast that the aberrations would have if the mirrors did not cancel them. It is at least `variance`.
    pub aberrations: f64,
    /// The model's field, unless an earlier stage gave the start.
    pub modelled: Option<Vec<Complex64>>,
}

impl Start {
    pub fn new(context: &Context<'_>) -> Self {
        let (layout, modelled) = (context.layout, context.model.field(context.command));
        let (field, variance) = match context.prediction {
            Some(earlier) => {
                let variance = layout.mean(earlier.variance.iter().copied());
                (earlier.field.clone(), variance.max(LEAST_VARIANCE_SHARE_AFTER_A_STAGE * context.contrast))
            }
            None => {
                let field = no_brighter_than(context.contrast, modelled.clone(), layout);
                let unexplained = context.contrast - layout.contrast(&field);
                (field, unexplained.max(LEAST_VARIANCE_SHARE * context.contrast))
            }
        };
        let aberrations = layout.mean(modelled.iter().zip(&field).map(|(model, real)| (model - real).norm_sqr()));
        let modelled = context.prediction.is_none().then_some(modelled);
        Self { field, variance, aberrations: aberrations.max(variance), modelled }
    }

    /// The share of the aberrations' light that the mirrors have cancelled. What they leave is what they reach least.
    pub fn cancelled_share(&self) -> f64 {
        1.0 - self.variance / self.aberrations
    }

    pub fn outside_variance(&self) -> f64 {
        OUTSIDE_SHARE * self.aberrations
    }
}

/// A modelled field M, if the hole is at least as bright. Otherwise the mean of the real field E, given that M is E
/// less the aberrations: M × |E|² / |M|².
pub(super) fn no_brighter_than(contrast: f64, field: Vec<Complex64>, layout: &Layout) -> Vec<Complex64> {
    let share = (contrast / layout.contrast(&field)).min(1.0);
    field.into_iter().map(|sample| share * sample).collect()
}
