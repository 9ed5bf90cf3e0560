//! One physical model, fitted to every pixel of any frames. `docs/fitting.md` gives the method.
//!
//! The unknowns are in `scalars.rs` and `arrays.rs`. The frames that they give come from the same [`Optics`] that every
//! command uses, so what is fitted is what is written. Only the derivative is approximate.

mod arrays;
mod bench;
mod chain;
mod columns;
mod derivative;
mod equations;
mod exposure;
mod findings;
mod flat;
mod fringes;
mod gradient;
mod guess;
mod misfit;
mod noise;
mod parameters;
mod preconditioner;
mod running;
mod scalars;
mod search;
mod starts;
#[cfg(test)]
mod tests;
mod uncertainty;

use std::path::Path;

use darkhole_core::{Command, Error, Layout, MirrorUncertainty, Readout, Result, Shot, array};
use darkhole_linalg as linalg;
use serde::Serialize;

use crate::{DarkHole, Instrument, Optics, sizing};
use exposure::Exposure;
use findings::Findings;
pub use findings::{Figure, FittedMap, Gains};
pub use gradient::Gradient;
use guess::Guess;
pub use misfit::{Misfit, Verdict};
use parameters::Parameters;
use search::{Free, Point, Search};
use starts::{Attempt, Starts};
use uncertainty::Posterior;

/// Two frames to fit, and one to judge that by.
const FEWEST_FRAMES: usize = 3;
/// Of more frames than this, an even selection is used. Their own errors' equations grow as the square.
pub const MOST_FRAMES: usize = 200;
/// One frame in so many is held back.
const HELD_BACK: usize = 4;

/// Is called often. An error from it ends the fit.
pub type Progress<'a> = &'a (dyn Fn() -> Result<()> + Sync);

/// What is to be fitted.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    /// The instrument as it is known, which gives the priors their means. Its files are taken on trust.
    pub instrument: &'a Instrument,
    /// Any hole that suits it. The fit uses the whole camera.
    pub dark_hole: &'a DarkHole,
    /// In the order taken, and in electrons.
    pub frames: &'a [(Shot, Readout)],
    /// Whether each mirror may as well be turned half a turn. Otherwise that is tried only if the fit is poor.
    pub doubts_half_turns: bool,
}

/// One frame beside the model.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FrameFit {
    /// Its place among those that were given.
    pub number: usize,
    /// Whether the model was made without it.
    pub is_held_back: bool,
    /// Its light in electrons, row by row. NaN marks a missing pixel.
    pub counts: Vec<f64>,
    /// The model's.
    pub model: Vec<f64>,
    /// The difference, over the light around each pixel and the camera's noise.
    pub relative_residuals: Vec<f64>,
}

/// What a fit says. Only the misfit and the frames mean anything if it has failed.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// In one word.
    pub verdict: Verdict,
    /// That of the frames that were held back, from a fit without them.
    pub misfit: Misfit,
    /// How many frames were used.
    pub frames: usize,
    /// The numbers of those that were held back.
    pub held_back: Vec<usize>,
    /// What clearly differs from the instrument that was given, worst first.
    pub differences: Vec<String>,
    /// Each fitted number.
    pub figures: Vec<Figure>,
    /// For each mirror.
    pub gains: Vec<Gains>,
    /// The aberrations.
    pub maps: Vec<FittedMap>,
}

/// A finished fit.
pub struct Fitted {
    /// What it says.
    pub summary: Summary,
    /// The frames beside the model as it was before it had those that were held back.
    pub frames: Vec<FrameFit>,
    /// Each pixel's response, which is 0 for a dead one, and its stray electrons a second.
    pub pixels: [Vec<f64>; 2],
    for_filters: Vec<MirrorUncertainty>,
    parameters: Parameters,
    point: Point,
}

impl Problem<'_> {
    /// Fits the instrument to the frames. One that fails is no error: its [`Verdict`] says so.
    pub fn fit(&self, progress: Progress<'_>) -> Result<Fitted> {
        linalg::in_pool(|| {
            let optics = array::on_trust(|| Optics::new(self.instrument, self.dark_hole)).0?;
            let exposures = self.exposures(&optics)?;
            let is_used: Vec<bool> = (0..exposures.len()).map(|frame| frame % HELD_BACK != FEWEST_FRAMES - 1).collect();
            let finds_speckles = scalars::has_phase_mask(self.instrument);
            let mut starts =
                Starts { hole: self.dark_hole, exposures: &exposures, is_used: &is_used, finds_speckles, progress };
            let is_poor = |misfit| Verdict::of(misfit) != Verdict::Good && self.instrument.fit.is_none();
            let judged = |starts| -> Result<_> {
                let guess = Guess::new(self.instrument, &optics);
                let mut attempt = Starts::first(&starts, guess, &optics, self.doubts_half_turns)?;
                attempt.1.judge(progress).map(|(misfit, frames)| (attempt, misfit, frames))
            };
            let (mut best, mut misfit, mut frames) = judged(starts)?;
            // The shapes of a dug hole are large, and can mislead a search for the speckles alone.
            if finds_speckles && is_poor(misfit) {
                starts.finds_speckles = false;
                let other = judged(starts)?;
                if other.1.of_change < starts::CLEARLY_BETTER * misfit.of_change
                    || Verdict::of(misfit) == Verdict::Failed
                {
                    (best, misfit, frames) = other;
                }
            }
            if is_poor(misfit) {
                let before = best.1.point.offsets.clone();
                best.1.is_used.clone_from(&is_used);
                best = starts.others(best)?;
                if best.1.point.offsets != before {
                    (misfit, frames) = best.1.judge(progress)?;
                }
            }
            if misfit.of_change.is_nan() {
                return Err(Error::numerical(
                    "the frames do not differ by more than their noise, so they cannot show what the mirrors do",
                )
                .advise("check that the light is on and the mirrors move; or use higher shapes, or longer exposures"));
            }
            finish(best, misfit, frames, progress)
        })
    }

    fn exposures(&self, optics: &Optics) -> Result<Vec<Exposure>> {
        let (frames, layout) = (self.frames, &optics.layout);
        if frames.len() < FEWEST_FRAMES {
            return Err(Error::input(format!("there are {} frames", frames.len()))
                .advise(format!("a fit needs at least {FEWEST_FRAMES}")));
        }
        if let Some(number) = frames.iter().position(|frame| !is_well_formed(frame, layout)) {
            return Err(Error::input(format!("frame {number} does not suit the instrument"))
                .advise("give each the camera's size, one of its bands, an exposure above 0 and a finite height for each actuator"));
        }
        if frames.iter().all(|(shot, _)| shot.command == frames[0].0.command) {
            return Err(
                Error::input("the mirrors have the same shape in all the frames").advise("a fit needs several shapes")
            );
        }
        let stride = frames.len().div_ceil(MOST_FRAMES);
        sizing::check_fit(optics, frames.len().div_ceil(stride), sizing::available_bytes())?;
        let exposures = Exposure::among(frames, stride, &layout.camera);
        match exposures.iter().filter(|frame| frame.counts.iter().any(|counts| !counts.is_nan())).count() {
            ..FEWEST_FRAMES => Err(Error::input("the frames have no pixel that is not blank, bad or saturated")
                .advise("check them, and `saturation_counts`")),
            _ => Ok(exposures),
        }
    }
}

fn is_well_formed((shot, readout): &(Shot, Readout), layout: &Layout) -> bool {
    let is_command = shot.command.len() == layout.actuators() && shot.command.iter().all(|height| height.is_finite());
    is_command
        && shot.band < layout.bands.len()
        && shot.exposure_s.is_normal()
        && shot.exposure_s > 0.0
        && readout.counts.len() == layout.camera.pixels()
}

impl Search<'_> {
    /// Goes back to the instrument that was given if that suits the frames about as well, so that fitting again changes nothing.
    fn return_unless_better(&mut self, progress: Progress<'_>) -> Result<()> {
        let (noise, mut offsets) = (self.noise.clone(), self.parameters.start.clone());
        let misfit = |search: &Self| search.misfit(&search.is_used, &noise, noise.camera_factor).of_change;
        offsets[self.parameters.of_frames()].copy_from_slice(&self.point.offsets[self.parameters.of_frames()]);
        let (found, given) = (misfit(self), self.point_at(offsets)?);
        let fitted = std::mem::replace(&mut self.point, given);
        self.descend(Free::Frames, progress)?;
        if found < starts::CLEARLY_BETTER * misfit(self) {
            (self.point, self.noise) = (fitted, noise);
        }
        Ok(())
    }

    /// Finishes on the frames that are used, and then predicts the others, for which it fits only their own errors. All
    /// are used from then on.
    fn judge(&mut self, progress: Progress<'_>) -> Result<(Misfit, Vec<FrameFit>)> {
        self.descend(Free::All, progress)?;
        let (noise, were_used) =
            (self.noise.clone(), std::mem::replace(&mut self.is_used, vec![true; self.exposures.len()]));
        self.descend(Free::Frames, progress)?;
        let are_held: Vec<bool> = were_used.iter().map(|is_used| !is_used).collect();
        let all = std::mem::replace(&mut self.is_used, were_used);
        let misfit = self.misfit(&are_held, &noise, noise.camera_factor);
        self.is_used = all;
        let frame = |((exposure, model), &is_held_back): ((&Exposure, &[f64]), &bool)| {
            let (counts, noise) =
                (exposure.counts.clone(), exposure.variance(0.0, &self.point.design.layout.camera).sqrt());
            let relative = |pixel: usize| (counts[pixel] - model[pixel]) / (exposure.smoothed[pixel] + noise);
            let relative_residuals = (0..counts.len()).map(relative).collect();
            FrameFit { number: exposure.number, is_held_back, counts, model: model.to_vec(), relative_residuals }
        };
        Ok((
            misfit,
            self.exposures.iter().zip(self.point.counts.chunks(noise.pixels.len())).zip(&are_held).map(frame).collect(),
        ))
    }
}

fn finish(
    (guess, mut search): Attempt<'_>,
    misfit: Misfit,
    frames: Vec<FrameFit>,
    progress: Progress<'_>,
) -> Result<Fitted> {
    let (verdict, held_back) =
        (Verdict::of(misfit), frames.iter().filter(|frame| frame.is_held_back).map(|frame| frame.number).collect());
    let (differences, figures, gains, maps) = Default::default();
    let mut summary = Summary { verdict, misfit, frames: frames.len(), held_back, differences, figures, gains, maps };
    let mut for_filters = Vec::new();
    if verdict != Verdict::Failed {
        search.is_used.fill(true);
        search.descend(Free::All, progress)?;
        if guess.instrument.fit.is_some() {
            search.return_unless_better(progress)?;
        }
        let posterior = Posterior::new(&mut search, progress)?;
        let findings = Findings { search: &search, posterior: &posterior };
        (summary.figures, summary.gains, summary.maps) = (findings.figures(), findings.gains(), findings.maps());
        summary.gains.iter_mut().zip(&guess.signs).for_each(|(gains, sign)| gains.stroke *= sign);
        summary.differences = [guess.changes, findings.differences(&summary.figures, &summary.gains)?].concat();
        for_filters = findings::for_filters(&summary.gains, &search.parameters.scalars, &posterior.covariance);
    }
    let Search { noise, parameters, point, .. } = search;
    let response = noise
        .pixels
        .iter()
        .zip(&noise.is_hidden)
        .map(|([error, _], &is_hidden)| if is_hidden { 0.0 } else { 1.0 + error });
    let pixels = [response.collect(), noise.pixels.iter().map(|[_, stray]| *stray).collect()];
    Ok(Fitted { summary, frames, pixels, for_filters, parameters, point })
}

impl Fitted {
    /// An error if it has failed.
    pub fn check(&self) -> Result<()> {
        if self.summary.verdict != Verdict::Failed {
            return Ok(());
        }
        let [change, light] =
            [self.summary.misfit.of_change, self.summary.misfit.of_light].map(|share| (100.0 * share).min(100.0));
        Err(Error::numerical(format!("the fit has failed: it leaves {change:.0}% of the frames' change unexplained, and misses their light by {light:.0}% rms")).advise(
            "check the pupil, the coronagraph, the plate scale, each mirror's pitch and distance, and the commands' unit; \
             `darkhole calibrate` finds flips and quarter turns",
        ))
    }

    /// Writes its arrays to files whose names begin with `stem`, and gives the instrument that names them.
    pub fn save(&self, stem: &Path) -> Result<Instrument> {
        self.check()?;
        let (Point { offsets, optics, .. }, mut bench) = (&self.point, self.point.bench.clone());
        let path = bench::beside(stem, "fit");
        self.parameters.save(offsets, &bench, optics, &self.for_filters, &path)?;
        self.parameters.scalars.iter().for_each(|scalar| scalar.round(&mut bench));
        let mut instrument = bench.save(optics, stem)?;
        instrument.fit = Some(path);
        Ok(instrument)
    }

    /// The command that best flattens the wavefront in the pupil, within the mirrors' limits.
    pub fn flat(&self) -> Result<Command> {
        let mut bench = self.point.bench.clone();
        bench.instrument.star.offset = (0.0, 0.0);
        let optics = bench.optics(&self.point.design, &self.point.optics)?;
        let finest = derivative::level(&optics, 1.5 * self.parameters.harmonics.cycles());
        linalg::in_pool(|| flat::flat_command(&optics, finest))
    }
}
