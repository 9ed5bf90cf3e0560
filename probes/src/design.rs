//! Choosing a probe from the filter's covariance.
//!
//! It takes the best of two shapes of speckle and a sinc-cos at the edge of the light by their [`Forecast`], and
//! improves that by gradient steps at a fixed brightness. A filter without an explicit covariance gets speckle.

use std::f64::consts::FRAC_PI_2;

use darkhole_core::{Command, Context, Probe, Result};
use darkhole_linalg::Parallel;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::forecast::{Exposure, Forecast};
use crate::place::Places;
use crate::{brightness, speckle};

/// Designs the probes of a run.
pub(crate) struct Designer {
    seed: u64,
    search_steps: usize,
    places: Option<Places>,
}

impl Designer {
    pub fn new(seed: u64, search_steps: usize) -> Self {
        Self { seed, search_steps, places: None }
    }

    /// So many probes of this mean contrast, each for the covariance that the earlier ones leave. They are for the band
    /// to be probed, or the middle one if all are.
    pub fn probes(
        &mut self,
        count: usize,
        exposure: Exposure,
        contrast: f64,
        context: &Context<'_>,
    ) -> Result<Vec<Probe>> {
        darkhole_linalg::in_pool(|| {
            let band = context.probed_band.unwrap_or(context.layout.bands.len() / 2);
            let mut random = ChaCha8Rng::seed_from_u64(self.seed);
            random.set_stream(context.iteration as u64);
            let (mut forecast, mut probes) =
                (Forecast::new(band, exposure, contrast, &mut random, context)?, Vec::new());
            for number in 1..=count {
                let shape = match &mut forecast {
                    Some(forecast) => self.search(forecast, number < count, band, &mut random, context)?,
                    _ => speckle::shape(band, &mut random, context),
                };
                // Either sign tells as much about the field, but only a mix of them tells it apart from incoherent
                // light and from the probe's own error, which do not change sign.
                let sign = if exposure == Exposure::Single && random.random() { -1.0 } else { 1.0 };
                let shape = brightness::scaled(&shape * sign, contrast, context);
                probes.push(if exposure == Exposure::Single { Probe::Single(shape) } else { Probe::Pair(shape) });
            }
            Ok(probes)
        })
    }

    fn search(
        &mut self,
        forecast: &mut Forecast<'_>,
        is_followed: bool,
        band: usize,
        random: &mut ChaCha8Rng,
        context: &Context<'_>,
    ) -> Result<Command> {
        let speckle = |seed| speckle::shape(band, &mut ChaCha8Rng::seed_from_u64(seed), context);
        let mut shapes: Vec<Command> = random.random::<[u64; 2]>().map_in_parallel(speckle);
        let Places { brightest, aside, .. } = Places::cached(&mut self.places, None, None, context);
        if aside != brightest {
            shapes.extend(
                [0.0, FRAC_PI_2].map(|theta_rad| aside.shape(theta_rad, context.iteration / 2, context.layout)),
            );
        }
        let trials = shapes.iter().try_in_parallel(|shape| forecast.of(shape))?;
        let mut best = trials.into_iter().min_by(|a, b| a.left.total_cmp(&b.left)).expect("there are shapes to try");

        let (mut stride, mut downhill) = (0.5, None);
        for _ in 0..self.search_steps {
            let direction = downhill.get_or_insert_with(|| forecast.downhill(&best));
            let trial = forecast.of(&(&best.shape + &(&*direction * stride)))?;
            if trial.left < best.left {
                (best, downhill) = (trial, None);
            } else {
                stride /= 2.0;
            }
        }
        if is_followed {
            forecast.assume(&best);
        }
        Ok(best.shape)
    }
}
