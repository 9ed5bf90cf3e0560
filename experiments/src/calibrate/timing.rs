//! The steps and the offset of a camera's exposures, from the light that it gathers in many short ones.
//!
//! The light is what a grating adds to the flat mirror's frame, which leaves out the bias and the dark current. Against
//! the request it is a line or a staircase, which would reach zero at minus the offset.

use std::f64::consts::TAU;

use darkhole_core::{Command, Complex64, Error, Result, Rig};

use super::Progress;
use super::exposures::Exposures;
use super::shapes::Shapes;
use crate::Recipe;

/// Each takes two frames. With this many, chance puts about a tenth of the noise into a staircase of some step.
const REQUESTS: usize = 100;
/// A staircase is believed if it leaves no more than this share of what a line leaves.
const STAIRCASE_SHARE: f64 = 0.5;
/// The shortest request over the longest, which keeps clear of the camera's own least exposure.
const SHORTEST_SHARE: f64 = 0.125;
/// The range of steps that is searched: from this many in the range of the requests, to that many.
const STEPS: (usize, usize) = (2, 250);
/// The brightest pixels of the grating's spots, whose light is added up.
const PIXELS: usize = 64;
/// An offset that is less certain than this share of the longest request is of no use.
const MOST_UNCERTAIN: f64 = 0.02;

/// As the `timing` of a `Hardware` camera has them.
pub(crate) struct Timing {
    pub step_s: f64,
    pub base_s: f64,
    pub offset_s: f64,
    /// The standard deviation of the offset.
    pub uncertainty_s: f64,
    pub frames: usize,
}

/// Takes exposures of up to `longest_s` with a grating of up to `height_nm`, and leaves the mirrors at the start.
pub(crate) fn measure_timing(
    recipe: &Recipe,
    height_nm: f64,
    longest_s: f64,
    progress: Progress<'_>,
    warn: &dyn Fn(&str),
) -> Result<Timing> {
    // A timing that the recipe has already would hide the camera's. Other backends have no such setting.
    let parts = recipe.clone().with("backend.camera.timing=()").as_ref().unwrap_or(recipe).parts()?;
    let layout = parts.setup.model.layout();
    parts.backend.warnings().iter().for_each(|warning| warn(warning));
    let rig = Rig::open_with(parts.backend, layout, recipe.experiment().safety.clone())?;
    measure(Exposures::new(rig, layout, &parts.start, progress)?, height_nm, longest_s)
}

fn measure(mut exposures: Exposures<'_>, height_nm: f64, longest_s: f64) -> Result<Timing> {
    let layout = exposures.layout();
    let grating = Shapes::new(layout, 0, height_nm).lowered(|shape| exposures.bent_share(shape)).gratings().remove(0);
    let flat = Command::flat(layout.actuators());
    exposures.begin("timing the exposures");
    let mut added_light = |seconds: f64| -> Result<Vec<f64>> {
        let (without, with) = (exposures.expose(&flat, seconds)?, exposures.expose(&grating, seconds)?);
        Ok(with.iter().zip(without).map(|(with, without)| with - without).collect())
    };
    // The fainter of two frames is free of cosmic rays. A pixel that saturates in either is left out.
    let frames = added_light(longest_s)?.into_iter().zip(added_light(longest_s)?).enumerate();
    let known = frames.filter(|(_, (first, second))| (first + second).is_finite());
    let mut spots: Vec<(usize, f64)> = known.map(|(pixel, (first, second))| (pixel, first.min(second))).collect();
    spots.sort_by(|first, second| second.1.total_cmp(&first.1));
    spots.truncate(PIXELS);

    let mut samples = Vec::new();
    for request_s in requests(longest_s) {
        let light = added_light(request_s)?;
        let known = || spots.iter().filter(|(pixel, _)| light[*pixel].is_finite());
        let share = known().map(|&(pixel, full)| full * light[pixel]).sum::<f64>()
            / known().map(|(_, full)| full * full).sum::<f64>();
        samples.extend(share.is_finite().then_some((request_s, share)));
    }
    let frames = exposures.close()?;
    let timing = Timing { frames, ..fit(&samples, longest_s * (1.0 - SHORTEST_SHARE)) };
    if 2 * samples.len() > REQUESTS && (0.0..MOST_UNCERTAIN * longest_s).contains(&timing.uncertainty_s) {
        return Ok(timing);
    }
    Err(Error::numerical(format!("exposures of up to {longest_s} s gather too little light to be timed"))
        .advise("make the source brighter, raise --height-nm, or allow longer ones, as with --timing=0.01"))
}

/// Whole microseconds, as cameras take them, in an order and at spacings that no drift or step can imitate.
fn requests(longest_s: f64) -> impl Iterator<Item = f64> {
    (1..=REQUESTS).map(move |index| {
        let share = ((index * index) as f64 * std::f64::consts::SQRT_2).fract();
        (1e6 * longest_s * (SHORTEST_SHARE + (1.0 - SHORTEST_SHARE) * share)).round() / 1e6
    })
}

/// light = slope × (time + offset), by least squares.
struct Line {
    slope: f64,
    offset_s: f64,
    uncertainty_s: f64,
    /// The sum of the squared residuals.
    misfit: f64,
}

impl Line {
    /// Through each (request, light), with the time that `time_s` gives for the request.
    fn through(samples: &[(f64, f64)], time_s: impl Fn(f64) -> f64) -> Self {
        let (points, count) =
            (samples.iter().map(|&(request_s, light)| (time_s(request_s), light)), samples.len() as f64);
        let points: Vec<_> = points.collect();
        let sum = |term: &dyn Fn(f64, f64) -> f64| points.iter().map(|&(time, light)| term(time, light)).sum::<f64>();
        let (mean_time, mean_light) = (sum(&|time, _| time) / count, sum(&|_, light| light) / count);
        let spread = sum(&|time, _| (time - mean_time).powi(2));
        let slope = sum(&|time, light| (time - mean_time) * light) / spread;
        let offset_s = mean_light / slope - mean_time;
        let misfit = sum(&|time, light| (light - slope * (time + offset_s)).powi(2));
        let leverage = 1.0 / count + (mean_time + offset_s).powi(2) / spread;
        Self { slope, offset_s, uncertainty_s: (misfit / (count - 2.0) * leverage).sqrt() / slope, misfit }
    }
}

/// What a line leaves of a staircase is a sawtooth. Its frequency is the highest peak of the periodogram, near which
/// the staircase itself is then fitted.
fn fit(samples: &[(f64, f64)], range_s: f64) -> Timing {
    /// The trials across a peak's width: in the periodogram, and for the staircase's step and phase.
    const COARSE: usize = 8;
    const FINE: i32 = 100;
    let line = Line::through(samples, |request_s| request_s);
    let power = |steps: f64| {
        let residual = |&(request_s, light): &(f64, f64)| {
            Complex64::cis(TAU * steps * request_s / range_s) * (light - line.slope * (request_s + line.offset_s))
        };
        samples.iter().map(residual).sum::<Complex64>().norm()
    };
    let trials = (COARSE * STEPS.0..=COARSE * STEPS.1).map(|trial| trial as f64 / COARSE as f64);
    let (peak, _) = trials.map(|steps| (steps, power(steps))).max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();

    let staircase = |(rate, phase): (i32, i32)| {
        let step_s = range_s / (peak + 0.5 * f64::from(rate) / f64::from(FINE));
        let base_s = step_s * f64::from(phase) / f64::from(FINE);
        let middle_s = |request_s: f64| base_s + step_s * ((request_s - base_s) / step_s).round();
        (step_s, base_s, Line::through(samples, middle_s))
    };
    let trials = (-FINE / 2..=FINE / 2).flat_map(|rate| (0..FINE).map(move |phase| (rate, phase)));
    let mut best: Vec<_> = trials.map(staircase).collect();
    // Staircases that put every request on the same step fit alike, so the middle one of them is taken.
    let least = best.iter().map(|(.., stairs)| stairs.misfit).fold(f64::INFINITY, f64::min);
    best.retain(|(.., stairs)| stairs.misfit < (least * (1.0 + 1e-9)).min(STAIRCASE_SHARE * line.misfit));
    let (step_s, base_s, Line { offset_s, uncertainty_s, .. }) =
        if best.is_empty() { (0.0, 0.0, line) } else { best.swap_remove(best.len() / 2) };
    Timing { step_s, base_s, offset_s, uncertainty_s, frames: 0 }
}

#[cfg(test)]
mod tests {
    use darkhole_core::{Backend, Readout, Shot};

    use super::*;

    /// The simulator behind a camera with a bias, which exposes for the microseconds that its function gives.
    struct Camera<F>(Box<dyn Backend>, F);

    impl<F: Fn(f64) -> f64 + Send> Backend for Camera<F> {
        fn open(&mut self) -> Result<()> {
            self.0.open()
        }

        fn set_mirrors(&mut self, command: &Command) -> Result<()> {
            self.0.set_mirrors(command)
        }

        fn expose(&mut self, shot: &Shot) -> Result<Readout> {
            let mut shot = shot.clone();
            shot.exposure_s = self.1((shot.exposure_s * 1e6).round()) / 1e6;
            Ok(Readout::new(self.0.expose(&shot)?.counts.iter().map(|counts| counts + 300.0).collect()))
        }
    }

    fn measured(seed: u64, peak_rate: f64, real_us: impl Fn(f64) -> f64 + Send + 'static) -> Result<Timing> {
        let recipe = Recipe::from_text(include_str!("../../tests/command_line/small.ron"), ".")?.with_seed(seed);
        let parts = recipe.with(&format!("instrument.camera.peak_counts_per_s={peak_rate:e}"))?.parts()?;
        let layout = parts.setup.model.layout();
        let rig = Rig::open(Box::new(Camera(parts.backend, real_us)), layout)?;
        measure(Exposures::new(rig, layout, &parts.start, &|_| Ok(()))?, 30.0, 1e-3)
    }

    #[test]
    fn what_is_measured_gives_the_real_exposure_of_each_request() {
        for (seed, (step_us, edge_us, first_us)) in
            (1..).zip([(33.0, 17.0, 96.2), (12.7, 3.0, -20.0), (150.0, 90.0, 40.0)])
        {
            let real_us = move |asked_us: f64| first_us + step_us * ((asked_us - edge_us) / step_us).floor();
            let Timing { step_s, base_s, offset_s, .. } = measured(seed, 1e9, real_us).unwrap();
            for steps in 1..(1e-3 / step_s) as u32 {
                let asked_us = (1e6 * (base_s + f64::from(steps) * step_s)).round();
                let error_us = asked_us + 1e6 * offset_s - real_us(asked_us);
                assert!(
                    error_us.abs() < 2.0,
                    "{error_us} µs at {asked_us} µs, with steps of {step_s} s for {step_us} µs"
                );
            }
        }
    }

    #[test]
    fn a_camera_without_steps_gets_none_and_one_without_light_is_refused() {
        let timing = measured(1, 1e9, |asked_us| asked_us - 40.0).unwrap();
        assert_eq!(timing.step_s, 0.0);
        assert!((timing.offset_s + 40e-6).abs() < 4.0 * timing.uncertainty_s && timing.uncertainty_s < 1e-6);
        assert!(measured(1, 1e3, |asked_us| asked_us).is_err_and(|error| error.message().contains("too little light")));
    }
}
