//! The fit inside a run: a few steps after each new frame, from where the last ones ended.

use std::path::Path;
use std::sync::Arc;

use darkhole_core::{
    Command, Error, Fit, Fittable, HolePixel, Model, PreparedFit, Readout, Result, Shot, State, array,
};
use darkhole_linalg as linalg;
use serde::{Deserialize, Serialize};

use super::bench::{Bench, FrameErrors};
use super::columns::Columns;
use super::derivative::Derivative;
use super::exposure::Exposure;
use super::fringes;
use super::guess::star_ratio;
use super::parameters::Parameters;
use super::scalars::Route;
use super::search::{Effort, Free, Point, Search};
use crate::assembly::check_ranges;
use crate::jacobian::JacobianCache;
use crate::mixture::Mixtures;
use crate::propagation::Plane;
use crate::{Instrument, Optics, sizing};

/// A residual counts as so many standard deviations at most, since bad pixels are no error of the field.
const GREATEST_SCORE: f64 = 3.0;

/// A dark frame is matched in directions that conjugate gradients reach late, so one long solution does more for the
/// hole than several short ones. The next frame's steps go on from there.
const AFTER_A_FRAME: Effort =
    Effort { most_steps: 4, tolerance: 0.45, solver: linalg::Limits { most_steps: 60, tolerance: 0.003 } };
/// The rms pointing of a frame in λ₀/D, until the frames show more. In a dark hole a looser one passes for the field.
const POINTING: f64 = 0.01;
/// For that reason the scales of the frames' errors may fall to this share of their first values.
const LEAST_SHARE: f64 = 1e-3;
/// A spread is clear from so many standard deviations on. Those take the arrays as known, so a model that fits poorly
/// gives up to 7 where there is none. A filter of 3% gives 60 or more.
const CLEAR_SPREAD: f64 = 10.0;
/// The parameter that has what creep will hold back in the next frame.
const LAG: &str = "lag";

/// What one call leaves for the next.
#[derive(Serialize, Deserialize)]
struct Memory {
    /// The priors' means, as changes from the recipe's instrument, and the offsets from those. Neither has the frames'.
    means: Vec<f64>,
    offsets: Vec<f64>,
    frames: Vec<FrameErrors>,
    frame_scales: FrameErrors,
    model_error: f64,
    camera_factor: f64,
    pixels: Vec<[f64; 2]>,
}

/// The model's frames, and the scalars' columns, where the next steps begin.
struct Prepared {
    shots: Vec<Shot>,
    point: Point,
    columns: Columns,
}

impl Fittable for Optics {
    fn parameters(&self) -> &State {
        &self.parameters
    }

    fn with_parameters(&self, parameters: &State) -> Result<Arc<dyn Model>> {
        let design = self.design();
        if parameters.is_empty() {
            return Ok(design);
        }
        let mut bench = design.bench_with(parameters)?;
        let peak = design.layout.camera.peak_counts_per_s;
        // The loop's contrasts are counts over the recipe's peak, so a star that is fainter has a fainter field.
        let flux = bench.instrument.camera.peak_counts_per_s.unwrap_or(peak) / peak;
        bench.maps.amplitude.iter_mut().for_each(|map| *map = map.plus(&Plane::filled(1, flux.ln() / 2.0)));
        let mut optics = bench.optics(&design, &design)?;
        let lag_nm = parameters.get(LAG).filter(|lag| lag.len() == design.layout.actuators());
        optics.lag_nm = lag_nm.map(|lag| Arc::new(lag.iter().copied().collect()));
        let camera = &optics.layout.camera;
        let hole = design.layout.hole.iter().map(|pixel| HolePixel::new(camera, pixel.index, pixel.weight));
        optics.layout.hole = hole.collect();
        optics.layout.mirrors.iter_mut().for_each(|mirror| mirror.uncertainty = None);
        optics.imager = Arc::new(design.imager.rebuilt(optics.imager.planes.clone(), &optics.layout));
        optics.cache = JacobianCache::keeping();
        optics.mixtures = on_trust(|| Mixtures::new(&bench.instrument, &optics))?.map(Arc::new);
        (optics.unfitted, optics.parameters) = (Some(design), Arc::new(parameters.clone()));
        Ok(Arc::new(optics))
    }

    fn over_pixels(&self, pixels: Vec<HolePixel>) -> Result<Arc<dyn Model>> {
        let mut optics = Self { mixtures: None, original: None, cache: JacobianCache::keeping(), ..self.clone() };
        (optics.layout.hole, optics.layout.score_weights) = (pixels, None);
        optics.imager = Arc::new(self.imager.rebuilt(self.imager.planes.clone(), &optics.layout));
        Ok(Arc::new(on_trust(|| optics.with_disturbances())?))
    }

    fn makes_fringes(&self) -> bool {
        fringes::are_made(&self.imager.planes, &self.layout.camera)
    }

    fn prepare_fit(&self, frames: &[(Shot, Readout)], shots: &[Shot], memory: &State) -> Result<PreparedFit> {
        sizing::check_fit(self, frames.len() + shots.len(), sizing::available_bytes())?;
        let blank = |shot: &Shot| (shot.clone(), Readout::new(vec![f64::NAN; self.layout.camera.pixels()]));
        let (frames, design) = (Vec::from_iter(frames.iter().cloned().chain(shots.iter().map(blank))), self.design());
        let exposures = Exposure::among(&frames, 1, &design.layout.camera);
        on_trust(|| {
            let (parameters, offsets) = self.remembered(&design, &exposures, Some(&memory.read()?))?;
            let point = Point::new(offsets, &parameters, (&design, &design), &exposures)?;
            let derivative = Derivative::new(&parameters, &point, &exposures, &vec![true; frames.len()])?;
            let columns = Columns::new(&parameters, &point, &derivative, &exposures, Free::All)?;
            drop(derivative);
            Ok(Box::new(Prepared { shots: shots.to_vec(), point, columns }) as PreparedFit)
        })
    }

    fn fit(&self, frames: &[(Shot, Readout)], memory: &mut State, prepared: Option<PreparedFit>) -> Result<Fit> {
        sizing::check_fit(self, frames.len(), sizing::available_bytes())?;
        linalg::in_pool(|| on_trust(|| self.refit(frames, memory, prepared.and_then(|any| any.downcast().ok()))))
    }
}

/// The recipe's files have been doubted once already.
fn on_trust<T>(work: impl FnOnce() -> T) -> T {
    array::on_trust(work).0
}

impl Optics {
    /// The recipe's instrument with a loop's `parameters`. Its arrays go to files whose names begin with `stem`.
    pub fn save_with_parameters(&self, parameters: &State, stem: &Path) -> Result<Instrument> {
        let design = self.design();
        let bench = design.bench_with(parameters)?;
        let instrument = bench.save(&bench.optics(&design, &design)?, stem)?;
        Ok(Instrument { fit: None, ..instrument })
    }

    /// The recipe's optics.
    fn design(&self) -> Arc<Self> {
        let before = self.unfitted.as_ref().or(self.original.as_ref());
        before.map_or_else(|| Arc::new(self.clone()), Arc::clone)
    }

    fn bench_with(&self, named: &State) -> Result<Bench> {
        let mut parameters = Parameters::new(&self.instrument, self, &[])?;
        let changes = changes_of(named, &parameters);
        parameters.start.fill(0.0);
        let bench = parameters.bench(&changes);
        if !changes.iter().all(|change| change.is_finite()) || check_ranges(&bench.instrument).is_err() {
            return Err(Error::input("the fitted model is no possible instrument")
                .advise("start from a file that holds the command alone"));
        }
        Ok(bench)
    }

    /// The unknowns for these frames, and their offsets where the last fit ended.
    fn remembered(
        &self,
        design: &Self,
        exposures: &[Exposure],
        memory: Option<&Memory>,
    ) -> Result<(Parameters, Vec<f64>)> {
        let mut parameters = Parameters::new(&self.instrument, design, exposures)?;
        let (of_frames, mut offsets) = (parameters.of_frames(), vec![0.0; parameters.start.len()]);
        let mut means = changes_of(&self.parameters, &parameters);
        if let Some(memory) = memory {
            let fits = [memory.means.len(), memory.offsets.len()] == [offsets.len() - of_frames.len(); 2];
            State::require(
                "memory",
                fits && memory.frames.len() < exposures.len() && memory.pixels.len() == design.layout.camera.pixels(),
            )?;
            // A new frame most likely has the bias of the last.
            let (mut errors, bias) = (memory.frames.clone(), memory.frames.last().map_or(0.0, |last| last[1]));
            errors.resize(exposures.len(), [0.0, bias, 0.0, 0.0]);
            let with = |values: &[f64], errors: &[f64]| {
                [&values[..of_frames.start], errors, &values[of_frames.start..]].concat()
            };
            (offsets, means) =
                (with(&memory.offsets, errors.as_flattened()), with(&memory.means, &vec![0.0; of_frames.len()]));
        }
        parameters.start = means.iter().map(|mean| -mean).collect();
        Ok((parameters, offsets))
    }

    fn refit(&self, frames: &[(Shot, Readout)], state: &mut State, prepared: Option<Box<Prepared>>) -> Result<Fit> {
        let (design, is_first) = (self.design(), state.is_empty());
        let exposures = Exposure::among(frames, 1, &design.layout.camera);
        let memory = (!is_first).then(|| state.read::<Memory>()).transpose()?;
        let (parameters, offsets) = self.remembered(&design, &exposures, memory.as_ref())?;
        let (of_frames, known) = (parameters.of_frames(), memory.as_ref().map_or(0, |memory| memory.frames.len()));
        // A frame that was taken again may have another length, and the brightest of all scales the camera's nonlinearity.
        let prepared = prepared.map(|boxed| *boxed).filter(|Prepared { shots, point, .. }| {
            shots.iter().map(setting).eq(frames[known..].iter().map(|(shot, _)| setting(shot)))
                && point.bench.brightest_counts == parameters.origin.brightest_counts
        });
        let (point, columns) = match prepared {
            Some(Prepared { point, columns, .. }) => (point, Some(columns)),
            None => (Point::new(offsets, &parameters, (&design, &design), &exposures)?, None),
        };

        let mut search = Search::at(point, parameters, &exposures, &vec![true; frames.len()]);
        search.columns = columns;
        if let Some(memory) = memory {
            (search.frame_scales, search.noise.pixels) = (memory.frame_scales, memory.pixels);
            (search.noise.model_error, search.noise.camera_factor) = (memory.model_error, memory.camera_factor);
        }
        search.least_share = LEAST_SHARE;
        let innovation = missed(&search, known);
        if is_first {
            search.frame_scales[2..].fill(POINTING);
            if exposures.iter().all(|exposure| exposure.command == exposures[0].command) {
                let fringes = exposures.iter().map(|exposure| exposure.fringes(&self.layout));
                search.descend_on(&Vec::from_iter(fringes), &|| Ok(()))?;
            } else if let Some(ratio) = star_ratio(&self.instrument, &search).filter(|_| self.unfitted.is_none()) {
                search.scale_star(ratio)?;
            }
            search.find_speckles(&|| Ok(()))?;
            search.descend(Free::Coherent, &|| Ok(()))?;
        }
        search.descend_with(AFTER_A_FRAME, Free::All, &|| Ok(()))?;

        let residual = missed(&search, known);
        drop_doubtful_spreads(&mut search);
        let Search { parameters, point, noise, frame_scales, .. } = search;
        let without_frames = |values: &[f64]| [&values[..of_frames.start], &values[of_frames.end..]].concat();
        let means: Vec<f64> = parameters.start.iter().map(|start| -start).collect();
        let changes: Vec<f64> = point.offsets.iter().zip(&means).map(|(offset, mean)| offset + mean).collect();
        let named = named(&changes, &parameters).with(LAG, point.bench.next_lag(&exposures).to_vec());
        *state = State::of(&Memory {
            means: without_frames(&means),
            offsets: without_frames(&point.offsets),
            frames: point.bench.frames,
            frame_scales,
            model_error: noise.model_error,
            camera_factor: noise.camera_factor,
            pixels: noise.pixels,
        });
        Ok(Fit::new(named, innovation, residual))
    }
}

/// All of a shot that the model's frame depends on.
fn setting(shot: &Shot) -> (usize, &Command, f64, f64) {
    (shot.band, &shot.command, shot.exposure_s, shot.brightness)
}

/// Takes back a filter's width or a jitter that the frames do not clearly show, since each multiplies the loop's work.
fn drop_doubtful_spreads(search: &mut Search<'_>) {
    let Search { parameters, point, variances, .. } = search;
    for ((scalar, offset), variance) in parameters.scalars.iter().zip(&mut point.offsets).zip(variances) {
        if scalar.route == Route::Mixture && *offset * *offset < CLEAR_SPREAD.powi(2) * *variance {
            *offset = 0.0;
        }
    }
}

/// A vector's parts by name. A scalar has its change, and then the value that that is from.
fn named(changes: &[f64], parameters: &Parameters) -> State {
    let (mut origin, of_arrays) = (parameters.origin.clone(), &changes[parameters.first_of_arrays()..]);
    let scalars = parameters.scalars.iter().zip(changes);
    let scalars = scalars.map(|(scalar, &change)| (scalar.name.clone(), vec![change, scalar.value(&mut origin)]));
    scalars.chain(parameters.parts().map(|(array, part)| (array.name.clone(), of_arrays[part].to_vec()))).collect()
}

/// The inverse of [`named`]. Where the recipe now gives a scalar another value, that is believed.
fn changes_of(named: &State, parameters: &Parameters) -> Vec<f64> {
    let (mut changes, mut origin) = (parameters.vector(|name| named.get(name)), parameters.origin.clone());
    for (scalar, change) in parameters.scalars.iter().zip(&mut changes) {
        if named.get(&scalar.name).and_then(|values| values.get(1)) != Some(&scalar.value(&mut origin)) {
            *change = 0.0;
        }
    }
    changes
}

/// The contrast v of the field that the model misses in the hole, in the frames from the `first` on. Where the model has
/// the light I, that leaves residuals whose mean square is 2 I v + 2 v² + the camera's variance.
fn missed(search: &Search<'_>, first: usize) -> f64 {
    let (comparison, layout) = (search.point.beside(search.exposures), &search.point.design.layout);
    let mut samples = Vec::new();
    for (frame, exposure) in search.exposures.iter().enumerate().skip(first) {
        let peak = layout.camera.peak_counts_per_s * exposure.brightness * exposure.seconds;
        for pixel in layout.hole.iter().map(|pixel| pixel.index).filter(|&pixel| !exposure.counts[pixel].is_nan()) {
            let (light, own) = (comparison.light(frame, pixel), search.noise.of_pixel(&comparison, frame, pixel));
            let residual = exposure.counts[pixel] - comparison.biases[frame] - light - own;
            let variance = exposure.variance(exposure.counts[pixel], &layout.camera);
            samples.push([(residual / peak).powi(2), light.max(0.0) / peak, variance / (peak * peak)]);
        }
    }
    let excess = |missed: f64| {
        let score = |[square, light, variance]: &[f64; 3]| square / (variance + 2.0 * missed * (light + missed));
        samples.iter().map(|sample| score(sample).min(GREATEST_SCORE.powi(2)) - 1.0).sum::<f64>()
    };
    linalg::threshold(1e-20, 1.0, |missed| excess(missed) < 0.0)
}
