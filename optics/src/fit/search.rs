//! The search for the most probable instrument, by damped Gauss–Newton steps.

use std::sync::Arc;

use darkhole_core::{Complex64, Result};
use darkhole_linalg::{self as linalg, dot};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::Progress;
use super::arrays::Port;
use super::bench::{Bench, FrameErrors};
use super::columns::{Columns, overlap};
use super::derivative::Derivative;
use super::equations::Equations;
use super::exposure::Exposure;
use super::noise::{Comparison, Noise, Weights, trust, widened};
use super::parameters::{FRAME_ERRORS, Parameters};
use super::preconditioner::Preconditioner;
use super::scalars::{Route, STAR, Scalar, has_phase_mask};
use crate::mixture::Images;
use crate::{Instrument, Optics};

/// The shares of a step that are tried in turn.
const STEP_SHARES: [f64; 4] = [1.0, 0.5, 0.2, 0.05];

/// A search ends once a step lowers the frames' cost by less than this share, and their weights have grown by less.
const TOLERANCE: f64 = 0.05;
/// Near the answer it ends sooner while frames are held back, since another search follows.
const EARLY_TOLERANCE: f64 = 0.25;
/// A model is no longer far off once it misses the frames by less than this rms share.
const NEAR: f64 = 0.05;
/// The scalars' columns are renewed once the model's frames have changed by this rms share.
const STALE: f64 = 0.1;
/// A step's equations are solved only roughly, since the next step mends what this one leaves.
const LIMITS: linalg::Limits = linalg::Limits { most_steps: 30, tolerance: 0.01 };

/// How long a search goes on.
#[derive(Clone, Copy)]
pub(super) struct Effort {
    pub most_steps: usize,
    /// As [`TOLERANCE`].
    pub tolerance: f64,
    pub solver: linalg::Limits,
}

/// What a search may change, besides each frame's flux, bias and pointing.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Free {
    /// Nothing.
    Frames,
    /// The scalars, but for the light's spreads.
    Scalars,
    /// The mirrors' figures, and the star's flux.
    Figures,
    /// All but the light's spreads, which cost a propagation for each of their parts.
    Coherent,
    All,
}

impl Free {
    pub fn allows(self, scalar: &Scalar) -> bool {
        match self {
            Self::Frames => false,
            Self::Figures => scalar.route == Route::Counts && !scalar.is_of_the_frames,
            Self::Scalars | Self::Coherent => scalar.route != Route::Mixture,
            Self::All => true,
        }
    }

    fn allows_array(self, port: Port) -> bool {
        matches!((self, port), (Self::Figures, Port::Figure(_)) | (Self::Coherent | Self::All, _))
    }

    /// Whether the model may still be far off.
    fn is_far(self) -> bool {
        !matches!(self, Self::Frames | Self::All)
    }

    fn most_steps(self) -> usize {
        match self {
            Self::Scalars => 1,
            Self::Frames => 3,
            Self::Figures | Self::Coherent | Self::All => 12,
        }
    }
}

/// One value of all the unknowns, and the frames that it gives.
pub(super) struct Point {
    pub offsets: Vec<f64>,
    pub bench: Bench,
    /// The optics of the instrument as it was given, and of the bench.
    pub design: Arc<Optics>,
    pub optics: Optics,
    /// Frame after frame.
    pub contrasts: Vec<f64>,
    pub counts: Vec<f64>,
    /// Each frame's, if the nominal light is all that there is.
    pub fields: Option<Vec<Vec<Complex64>>>,
}

impl Point {
    pub fn new(
        offsets: Vec<f64>,
        parameters: &Parameters,
        (design, near): (&Arc<Optics>, &Optics),
        exposures: &[Exposure],
    ) -> Result<Self> {
        let bench = parameters.bench(&offsets);
        let optics = bench.optics(design, near)?;
        let images = Images::of_all_light(&bench.instrument, &optics)?;
        let (contrasts, fields) = bench.light(&images, exposures);
        let fields = fields.filter(|_| Arc::ptr_eq(&images.parts[0].imager, &optics.imager));
        let counts = bench.counts(&contrasts, exposures);
        Ok(Self { offsets, bench, design: Arc::clone(design), optics, contrasts, counts, fields })
    }

    pub fn beside<'a>(&'a self, exposures: &'a [Exposure]) -> Comparison<'a> {
        let biases = self.bench.frames.iter().map(|errors| errors[1]).collect();
        Comparison { exposures, camera: &self.design.layout.camera, counts: &self.counts, biases }
    }
}

pub(super) struct Search<'a> {
    pub exposures: &'a [Exposure],
    pub parameters: Parameters,
    pub point: Point,
    /// Those of the point, if they were made ahead of the next step.
    pub columns: Option<Columns>,
    pub noise: Noise,
    pub is_used: Vec<bool>,
    /// The scale of each kind of a frame's errors, as it started and as it has been learned.
    first_scales: FrameErrors,
    pub frame_scales: FrameErrors,
    /// The share of its first value that a scale keeps at least.
    pub least_share: f64,
    /// Whether the star keeps the flux that [`Self::find_speckles`] gave it, until the model is near.
    holds_star: bool,
    /// Each scalar's variance in the last step, if the arrays were known.
    pub variances: Vec<f64>,
    /// Levenberg's, over the priors' own curvature.
    damping: f64,
    pub random: ChaCha8Rng,
}

struct Step {
    point: Point,
    /// Of the whole step that was solved for.
    share: f64,
    /// The share by which the frames' cost fell.
    gain: f64,
    /// The share of each frame error's prior variance that the frames leave.
    variances_left: Vec<f64>,
}

impl<'a> Search<'a> {
    /// `optics` is that of `instrument`.
    pub fn new(instrument: &Instrument, optics: Optics, exposures: &'a [Exposure], is_used: &[bool]) -> Result<Self> {
        let parameters = Parameters::new(instrument, &optics, exposures)?;
        let design = Arc::new(optics);
        let point = Point::new(parameters.start.clone(), &parameters, (&design, &design), exposures)?;
        Ok(Self::at(point, parameters, exposures, is_used))
    }

    /// One that begins at this point.
    pub fn at(point: Point, parameters: Parameters, exposures: &'a [Exposure], is_used: &[bool]) -> Self {
        let camera = &point.design.layout.camera;
        // Until they are learned: a tenth of the flux, a bias that may be all of a frame's floor, and a tenth of λ/D.
        let floor = |frame: &Exposure| frame.floor + 10.0 * frame.variance(0.0, camera).sqrt();
        let scales = [0.1, exposures.iter().map(floor).fold(f64::INFINITY, f64::min), 0.1, 0.1];
        Self {
            columns: None,
            noise: Noise::new(exposures, camera),
            is_used: is_used.to_vec(),
            first_scales: scales,
            frame_scales: scales,
            least_share: 0.05,
            holds_star: false,
            variances: Vec::new(),
            damping: 0.0,
            random: ChaCha8Rng::seed_from_u64(0),
            exposures,
            parameters,
            point,
        }
    }

    /// Makes the star brighter by this factor, and has its prior follow.
    pub fn scale_star(&mut self, factor: f64) -> Result<()> {
        let mut offsets = self.point.offsets.clone();
        (offsets[STAR], self.parameters.start[STAR]) = (0.0, -factor.ln());
        self.point = self.point_at(offsets)?;
        Ok(())
    }

    pub fn point_at(&self, mut offsets: Vec<f64>) -> Result<Point> {
        self.parameters.confine(&mut offsets);
        Point::new(offsets, &self.parameters, (&self.point.design, &self.point.optics), self.exposures)
    }

    /// Each unknown's prior rms about the present point, or 0 unless it is free.
    pub fn deviations(&self, free: Free) -> Vec<f64> {
        let (parameters, offsets) = (&self.parameters, &self.point.offsets);
        let scalars = parameters.scalars.iter().map(|scalar| scalar.deviation * f64::from(free.allows(scalar)));
        let frames = self.is_used.iter().flat_map(|&is_used| self.frame_scales.map(|scale| scale * f64::from(is_used)));
        let mut deviations: Vec<f64> =
            scalars.chain(frames).zip(offsets).map(|(scale, &value)| widened(scale, value)).collect();
        // Far from the answer the priors outweigh the frames, and would trade a brighter star for smaller aberrations.
        if free == Free::Coherent && self.holds_star {
            deviations[STAR] = 0.0;
        }
        for (array, part) in parameters.parts() {
            let first = parameters.first_of_arrays() + part.start;
            deviations.extend(array.deviations.iter().enumerate().map(|(at, &scale)| match array.port {
                port if !free.allows_array(port) => 0.0,
                // A gain's tail is heavy only towards 0. Otherwise a dim actuator would make up for any error.
                Port::Gains => {
                    let (mean, offset) =
                        (parameters.origin.gains[at] - parameters.start[first + at], offsets[first + at]);
                    widened(scale, (-offset * mean.signum()).clamp(0.0, mean.abs()))
                }
                _ => scale,
            }));
        }
        deviations
    }

    /// Takes steps until they stop helping.
    pub fn descend(&mut self, free: Free, progress: Progress<'_>) -> Result<()> {
        let tolerance = if !free.is_far() && self.is_used.contains(&false) { EARLY_TOLERANCE } else { TOLERANCE };
        self.descend_with(Effort { most_steps: free.most_steps(), tolerance, solver: LIMITS }, free, progress)
    }

    /// The first steps from an instrument with no aberrations. A phase mask's speckles would otherwise be put down to a
    /// brighter star and weaker mirrors, which later steps can hardly undo.
    pub fn find_speckles(&mut self, progress: Progress<'_>) -> Result<()> {
        self.holds_star = has_phase_mask(&self.parameters.origin.instrument);
        self.descend_with(Effort { most_steps: 3, tolerance: EARLY_TOLERANCE, solver: LIMITS }, Free::Figures, progress)
    }

    /// Finds the figures from `filtered` copies of the frames, and goes on from there.
    pub fn descend_on(&mut self, filtered: &[Exposure], progress: Progress<'_>) -> Result<()> {
        let Self { parameters, point: Point { offsets, design, .. }, is_used, .. } = self;
        let point = Point::new(offsets.clone(), parameters, (design, design), filtered)?;
        let mut search = Search::at(point, parameters.clone(), filtered, is_used);
        search.descend(Free::Figures, progress)?;
        self.point = self.point_at(search.point.offsets)?;
        Ok(())
    }

    pub fn descend_with(&mut self, effort: Effort, free: Free, progress: Progress<'_>) -> Result<()> {
        let (mut columns, mut moved, mut strength_before) = (self.columns.take(), 0.0, f64::INFINITY);
        for _ in 0..effort.most_steps {
            progress()?;
            let weights = self.noise.learn(&self.point.beside(self.exposures), &self.is_used, free.is_far());
            let Some(Step { point, share, gain, variances_left }) =
                self.step(free, &weights, &mut columns, effort.solver)?
            else {
                break;
            };
            moved += weights.relative_change(&self.point.counts, &point.counts);
            if moved > STALE {
                (columns, moved) = (None, 0.0);
            }
            self.point = point;
            self.damping = if share == 1.0 { self.damping / 3.0 } else { (self.damping + 1.0) / share };
            if !free.is_far() {
                self.learn_frame_scales(&variances_left);
            }
            // While the model improves its frames gain weight, and that lets it improve further.
            let growth = weights.mean_logarithm() - std::mem::replace(&mut strength_before, weights.mean_logarithm());
            if gain.max(growth) < effort.tolerance || (free.is_far() && self.is_near(&weights)) {
                break;
            }
        }
        Ok(())
    }

    fn is_near(&self, weights: &Weights) -> bool {
        let residuals = self.point.beside(self.exposures).residuals();
        let measured: Vec<f64> =
            self.point.counts.iter().zip(residuals).map(|(model, residual)| model + residual).collect();
        weights.relative_change(&self.point.counts, &measured) < NEAR
    }

    /// One step, unless none lowers the cost. It makes the `columns` if there are none.
    fn step(
        &mut self,
        free: Free,
        weights: &Weights,
        columns: &mut Option<Columns>,
        limits: linalg::Limits,
    ) -> Result<Option<Step>> {
        let (parameters, exposures) = (&self.parameters, self.exposures);
        let derivative = Derivative::new(parameters, &self.point, exposures, &self.is_used)?;
        let columns = match columns {
            Some(columns) => columns,
            None => columns.insert(Columns::new(parameters, &self.point, &derivative, exposures, free)?),
        };
        let residuals = self.point.beside(exposures).residuals();
        let deviations = self.within_ranges(self.deviations(free), columns, weights, &residuals);
        let whitened = |offsets: &[f64]| -> Vec<f64> {
            offsets.iter().zip(&deviations).map(|(offset, &rms)| if rms > 0.0 { offset / rms } else { 0.0 }).collect()
        };
        let equations = Equations::new(parameters, &derivative, (weights, columns), &deviations, 1.0 + self.damping)?;
        let step =
            solve(&equations, weights.times(&residuals), &whitened(&self.point.offsets), &mut self.random, limits)?;

        // Of the frames, and of the priors.
        let costs = |point: &Point| {
            let values = whitened(&point.offsets);
            [weights.cost(&point.beside(exposures).residuals()), dot(&values, &values)]
        };
        let (before, variances) = (costs(&self.point), equations.factor.inverse());
        let of_scalar = |at: usize| variances[(at, at)] * deviations[at].powi(2);
        self.variances = (0..parameters.scalars.len()).map(of_scalar).collect();
        // A step that makes an impossible instrument is shortened too.
        let attempt = |share: f64| {
            let point = self
                .point_at(self.point.offsets.iter().zip(&step).map(|(offset, step)| offset + share * step).collect())
                .ok()?;
            let after = Some(costs(&point)).filter(|after| after[0] + after[1] < before[0] + before[1])?;
            let variances_left = parameters.of_frames().map(|at| variances[(at, at)] * equations.ridge).collect();
            Some(Step { point, share, gain: 1.0 - after[0] / before[0], variances_left })
        };
        Ok(STEP_SHARES.into_iter().find_map(attempt))
    }

    /// Holds each scalar that lies at an end of its range, and that the residuals pull beyond it.
    fn within_ranges(
        &self,
        mut deviations: Vec<f64>,
        columns: &Columns,
        weights: &Weights,
        residuals: &[f64],
    ) -> Vec<f64> {
        let (left, mut bench) = (weights.pull_of(residuals), self.point.bench.clone());
        for ((scalar, column), deviation) in
            self.parameters.scalars.iter().zip(&columns.of_scalars).zip(&mut deviations)
        {
            let (least, most) = scalar.law.range(scalar.value(&mut bench));
            if (if overlap(column, &left) < 0.0 { least } else { most }) == 0.0 {
                *deviation = 0.0;
            }
        }
        deviations
    }

    /// MacKay's rule, from the share of each frame's prior variance that is `left`.
    fn learn_frame_scales(&mut self, left: &[f64]) {
        for kind in 0..FRAME_ERRORS {
            let (mut squares, mut determined) = (1.0, 1.0);
            for frame in (0..self.exposures.len()).filter(|&frame| self.is_used[frame]) {
                let score = self.point.bench.frames[frame][kind] / self.frame_scales[kind];
                squares += trust(score) * score * score;
                determined += 1.0 - left[FRAME_ERRORS * frame + kind];
            }
            let (scale, first) = (self.frame_scales[kind] * (squares / determined).sqrt(), self.first_scales[kind]);
            // A scale that fell to 0 could never rise again.
            self.frame_scales[kind] = scale.clamp(self.least_share * first, first);
        }
    }
}

/// The step of all the unknowns, in their own units, from weighted residuals and their values over their priors.
fn solve(
    equations: &Equations<'_>,
    mut weighted: Vec<f64>,
    values: &[f64],
    random: &mut ChaCha8Rng,
    limits: linalg::Limits,
) -> Result<Vec<f64>> {
    let (eliminated, arrays) = values.split_at(equations.parameters.first_of_arrays());
    let mut of_arrays = vec![0.0; arrays.len()];
    if equations.of_arrays().iter().any(|&rms| rms > 0.0) {
        let mut pull = equations.pull_on_arrays(weighted.clone(), eliminated);
        pull.iter_mut().zip(equations.constrained(arrays.to_vec())).for_each(|(pull, value)| *pull -= value);
        of_arrays = equations.solve(pull, &Preconditioner::new(equations, random)?, limits);
        weighted.iter_mut().zip(equations.change(&of_arrays)).for_each(|(left, change)| *left -= change);
    }
    let step = equations.eliminated_step(&weighted, eliminated);
    Ok(step
        .iter()
        .zip(equations.deviations)
        .map(|(step, rms)| step * rms)
        .chain(equations.in_units(&of_arrays))
        .collect())
}
