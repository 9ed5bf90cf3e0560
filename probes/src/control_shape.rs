//! The control step as the probe.

use std::f64::consts::FRAC_PI_2;

use darkhole_core::{
    Capabilities, Command, Context, Layout, Plugin, Probe, ProbeStrategy, Result, Setup, register, settings,
};

use crate::brightness;
use crate::place::{Places, check_mirror};
use crate::sinc_cos::{pairs_given, turn_of};

/// The most second-order light that a probe may make, over the hole's own.
const SECOND_ORDER_SHARE: f64 = 0.05;

settings! {
    /// One pair: the last control step and its negative, on all mirrors. It lights each speckle in
    /// proportion to its brightness. A sinc-cos pair stands in while there is no step.
    struct ControlShapeSettings {
        /// Add all mirrors' steps onto this one, from 0, as the paper had to.
        collapse_onto_mirror: Option<usize> = None,
        /// The probe's mean contrast in the hole. By default it follows the hole's own and the
        /// camera's noise.
        contrast: Option<f64> = None => 1e-16..=1e-1,
    }
}

struct ControlShape(ControlShapeSettings);
register!(ProbeStrategy: ControlShape);

impl Plugin for ControlShape {
    type Settings = ControlShapeSettings;

    fn build(settings: &ControlShapeSettings, setup: &Setup) -> Result<Self> {
        check_mirror(settings.collapse_onto_mirror, setup.model.layout())
            .map_err(|error| error.within("collapse_onto_mirror"))?;
        Ok(Self(settings.clone()))
    }
}

impl ProbeStrategy for ControlShape {
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>> {
        let onto = self.0.collapse_onto_mirror;
        let shape = match (context.last_step.filter(|step| step.peak_nm() > 0.0), onto) {
            (Some(step), None) => step.clone(),
            (Some(step), Some(mirror)) => collapsed(step, mirror, context.layout),
            (None, _) => {
                let turn = turn_of(context);
                Places::new(onto, None, context).brightest.shape(FRAC_PI_2 * turn as f64, turn / 2, context.layout)
            }
        };
        let contrast = self.0.contrast.unwrap_or_else(|| brightness::for_pairs(context));
        Ok(vec![Probe::Pair(kept_linear(brightness::scaled(shape, contrast, context), context))])
    }

    fn capabilities(&self) -> Capabilities {
        pairs_given(1)
    }
}

/// Dims a probe until its second-order field, which a pair takes for the star's, is fainter than the
/// hole. A step in the weak modes has much stroke for its light.
fn kept_linear(probe: Command, context: &Context<'_>) -> Command {
    let [plus, minus, plain] = [1.0, -1.0, 0.0].map(|sign| context.model.field(&(context.command + &(&probe * sign))));
    let even: Vec<_> =
        plus.iter().zip(minus).zip(plain).map(|((plus, minus), plain)| (plus + minus) / 2.0 - plain).collect();
    // That contrast goes as the fourth power of the probe's height.
    &probe * (SECOND_ORDER_SHARE * context.contrast / context.layout.contrast(&even)).powf(0.25).min(1.0)
}

/// The sum of all mirrors' heights on one of them, each actuator taking those of its nearest.
fn collapsed(step: &Command, onto: usize, layout: &Layout) -> Command {
    let mut shape = Command::flat(step.len());
    for (actuator, height) in shape[layout.mirror_range(onto)].iter_mut().enumerate() {
        let (x, y) = layout.mirrors[onto].position(actuator);
        for (number, mirror) in layout.mirrors.iter().enumerate() {
            let index = |step: (f64, f64), count: usize| {
                let steps = ((x - mirror.centre.0) * step.0 + (y - mirror.centre.1) * step.1) / mirror.pitch().powi(2);
                Some((steps + (count - 1) as f64 / 2.0).round()).filter(|index| (0.0..count as f64).contains(index))
            };
            if let (Some(column), Some(row)) =
                (index(mirror.column_step, mirror.width), index(mirror.row_step, mirror.height))
            {
                *height += step[layout.mirror_range(number)][row as usize * mirror.width + column as usize];
            }
        }
    }
    shape
}
