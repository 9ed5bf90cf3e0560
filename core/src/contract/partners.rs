//! The plainest parts that dig a hole, for a plugin to be tested beside.

use std::f64::consts::FRAC_PI_2;

use crate::linalg::{self, Cholesky};
use crate::{
    Capabilities, Capability, Command, Complex64, Context, Controller, Estimate, Estimator, Frame, Measurement, Pair,
    Probe, ProbeStrategy, Result,
};

/// Two pairs whose fields are even over the hole and a quarter turn apart.
pub(super) struct EvenProbes;

impl ProbeStrategy for EvenProbes {
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>> {
        let contrast = (1e-5 * context.contrast).sqrt();
        let probe = |quarters: f64| {
            let wanted = Complex64::cis(quarters * FRAC_PI_2 + context.iteration as f64);
            let shape = command_for(context, &vec![wanted; context.layout.samples()])?;
            let unscaled = context.layout.contrast(&context.jacobian.apply(&shape));
            Ok::<_, crate::Error>(Probe::Pair(&shape * (contrast / unscaled).sqrt()))
        };
        Ok(vec![probe(0.0)?, probe(1.0)?])
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().giving([Capability::PAIRS, Capability::TWO_PAIRS])
    }
}

/// Cancels most of the estimated field.
pub(super) struct Conjugation;

impl Controller for Conjugation {
    fn step(&mut self, context: &Context<'_>, estimate: &Estimate) -> Result<Command> {
        Ok(&command_for(context, &estimate.field)? * -0.7)
    }
}

/// The command whose field is nearest `field`: Γᵀ (ΓΓᵀ + α)⁻¹ field.
fn command_for(context: &Context<'_>, field: &[Complex64]) -> Result<Command> {
    let reduced = context.jacobian.low_rank()?.coefficients();
    let mut gram = linalg::gram(reduced);
    let damping = 0.02 * linalg::trace(gram.as_ref()) / gram.nrows() as f64;
    (0..gram.nrows()).for_each(|row| gram[(row, row)] += damping);
    let weights = Cholesky::new(gram.as_ref())?.solve(&context.jacobian.basis()?.reduce(field));
    Ok(linalg::apply(reduced.transpose(), &weights).into())
}

/// Reads the field along each probe, which is all of it for two probes a quarter turn apart.
pub(super) struct Projection;

impl Estimator for Projection {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        let mut field = vec![Complex64::ZERO; context.layout.samples()];
        for pair in Pair::among(frames) {
            let measurements = pair.measurements(context.jacobian, context.command);
            let mean_power =
                measurements.iter().map(|pixel| pixel.probe.norm_sqr()).sum::<f64>() / measurements.len() as f64;
            for (field, Measurement { probe, measured, .. }) in
                field[context.layout.band_range(pair.band())].iter_mut().zip(measurements)
            {
                let along =
                    probe * (measured - 4.0 * (field.conj() * probe).re) / (4.0 * probe.norm_sqr() + 0.4 * mean_power);
                if along.is_finite() {
                    *field += along;
                }
            }
        }
        let variance = field.iter().map(|field| 0.1 * field.norm_sqr()).collect();
        Ok(Estimate::new(field, variance))
    }
}
