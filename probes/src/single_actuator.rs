//! Pokes of single actuators.

use darkhole_core::{
    Capabilities, Command, Complex64, Context, Plugin, Probe, ProbeStrategy, Result, Setup, register, settings,
};

use crate::brightness;
use crate::place::{actuator_light, brightest, check_mirror};
use crate::sinc_cos::pairs_given;

/// The fewest actuators to cycle through. Any two leave lines where their fields are parallel.
const FEWEST_ACTUATORS: usize = 3;

settings! {
    /// Pairs that each poke one actuator, which lights the whole hole and needs the least knowledge
    /// of the mirror. It cycles through a few whose fields differ most in phase.
    struct SingleActuatorSettings {
        /// The pairs in each iteration.
        pairs: usize = 2 => 1..=32,
        /// The probe's mean contrast in the hole. By default it follows the hole's own and the
        /// camera's noise.
        contrast: Option<f64> = None => 1e-16..=1e-1,
        /// The mirror to probe with, from 0. By default, any.
        mirror: Option<usize> = None,
    }
}

struct SingleActuator {
    settings: SingleActuatorSettings,
    pokes: Vec<Command>,
}
register!(ProbeStrategy: SingleActuator);

impl Plugin for SingleActuator {
    type Settings = SingleActuatorSettings;

    fn build(settings: &SingleActuatorSettings, setup: &Setup) -> Result<Self> {
        check_mirror(settings.mirror, setup.model.layout()).map_err(|error| error.within("mirror"))?;
        Ok(Self { settings: settings.clone(), pokes: Vec::new() })
    }
}

impl ProbeStrategy for SingleActuator {
    fn plan(&mut self, context: &Context<'_>) -> Result<Vec<Probe>> {
        let SingleActuatorSettings { pairs, contrast, mirror } = self.settings;
        if self.pokes.is_empty() {
            self.pokes = choose(pairs.max(FEWEST_ACTUATORS), mirror, context);
        }
        let contrast = contrast.unwrap_or_else(|| brightness::for_pairs(context));
        // Where bands are probed in turn, each of them must meet every actuator.
        let bands = if context.probed_band.is_some() { context.layout.bands.len() } else { 1 };
        let first = context.iteration / bands + context.iteration % bands;
        let poke = |pair: usize| self.pokes[(first + pair) % self.pokes.len()].clone();
        Ok((0..pairs).map(|pair| Probe::Pair(brightness::scaled(poke(pair), contrast, context))).collect())
    }

    fn capabilities(&self) -> Capabilities {
        pairs_given(self.settings.pairs)
    }
}

/// Starts from the brightest actuator, and adds whichever best lights what the others leave unseen.
fn choose(count: usize, mirror: Option<usize>, context: &Context<'_>) -> Vec<Command> {
    let layout = context.layout;
    let candidate = |(mirror, actuator): (usize, usize)| {
        let mut poke = Command::flat(layout.actuators());
        poke[layout.mirror_range(mirror).start + actuator] = 1.0;
        (context.first_jacobian.apply(&poke), poke)
    };
    let mut left: Vec<_> = brightest(&actuator_light(context), mirror, layout).into_iter().map(candidate).collect();
    let mut chosen = vec![left.remove(0)];
    while chosen.len() < count && !left.is_empty() {
        // Im(p* q)² is the determinant that two probes give a pixel. Its root favours even cover.
        let worth = |field: &[Complex64]| {
            let area = |sample: usize| {
                chosen.iter().map(|(other, _)| (other[sample].conj() * field[sample]).im.abs()).product::<f64>()
            };
            layout.mean((0..field.len()).map(|sample| area(sample).powf(0.5 / chosen.len() as f64)))
        };
        let scores: Vec<f64> = left.iter().map(|(field, _)| worth(field)).collect();
        let best = (0..left.len()).max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap_or(0);
        chosen.push(left.remove(best));
    }
    chosen.into_iter().map(|(_, poke)| poke).collect()
}
