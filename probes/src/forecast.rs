//! The posterior variance that a probe would leave: the criterion of A-optimal design.
//!
//! A probe with field p measures Re(E* p) at each pixel, so it leaves the covariance P⁺ = (P⁻¹ + Hᵀ R⁻¹ H)⁻¹ with
//! H = [Re p, Im p]. The figure is tr(W P⁺), where W weighs each direction of the field by how well the mirrors can
//! correct it. With P = S Sᵀ and M = I + (H S)ᵀ R⁻¹ H S, that is the mean of zᵀ M⁻¹ z over z = Sᵀ √W × random signs
//! (Hutchinson's estimator of a trace).

use darkhole_core::{Command, Complex64, Context, Error, Layout, NoiseModel, Result};
use darkhole_linalg::{self as linalg, Cholesky, Information, Mat, MatRef};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use crate::brightness;

/// A mode this much weaker than the mirrors' mean counts half as correctable.
const WEAKEST_CORRECTABLE: f64 = 1e-5;
/// The weakest fields of the basis, which hold this share of the correctable variance, are left out.
const NEGLECTED_VARIANCE: f64 = 1e-2;
/// The number of z. The search would fit a probe to them if they were few.
const DRAWS: usize = 32;

/// How a probe's frames are taken.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exposure {
    Pair,
    Single,
}

pub(crate) struct Forecast<'a> {
    context: &'a Context<'a>,
    exposure: Exposure,
    contrast: f64,
    /// The basis at some pixels that stand for all, real parts above imaginary ones; and Γ in it.
    fields: Mat<f32>,
    gamma: Mat<f32>,
    /// S at those pixels.
    root: Mat<f32>,
    /// The z, one column each.
    draws: Mat<f64>,
}

/// A probe, and what it would leave.
pub(crate) struct Trial {
    pub shape: Command,
    pub left: f64,
    field: Vec<Complex64>,
    /// R^(-1/2) H S, and the diagonal of R^(1/2).
    rows: Mat<f32>,
    noise: Vec<f64>,
    /// The factorisation of M, and M⁻¹ z.
    factor: Information,
    solved: Mat<f64>,
}

impl<'a> Forecast<'a> {
    /// For probes of this mean contrast, if the prediction has a covariance.
    pub fn new(
        band: usize,
        exposure: Exposure,
        contrast: f64,
        random: &mut ChaCha8Rng,
        context: &'a Context<'a>,
    ) -> Result<Option<Self>> {
        let mixed = context.mixed();
        let Some(covariance) = mixed.prediction.and_then(|estimate| estimate.covariance.as_ref()) else {
            return Ok(None);
        };
        let (basis, low_rank) = (covariance.basis(), mixed.jacobian.low_rank_in(covariance.basis())?);
        let (range, whole) = (basis.band_range(band), linalg::matrix(covariance.values(), basis.rank()));
        let gamma = low_rank.coefficients().subrows(range.start, range.len());
        let block = whole.submatrix(range.start, range.start, range.len(), range.len());

        // The share of a field that a regularised step cancels is G (G + ε)⁻¹ = I − ε (G + ε)⁻¹, with G = Γ Γᵀ.
        let powers = linalg::row_dots(gamma, gamma);
        let weakest = WEAKEST_CORRECTABLE * powers.iter().sum::<f64>() / range.len() as f64;
        let size =
            leading((0..range.len()).map(|row| block[(row, row)] * (powers[row] / (powers[row] + weakest)).powi(2)));
        let mut reach = linalg::gram(gamma.subrows(0, size));
        (0..size).for_each(|index| reach[(index, index)] += weakest);
        let signs = Mat::from_fn(size, DRAWS, |_, _| if random.random() { 1.0 } else { -1.0 });
        let mut uncorrected = &signs * weakest;
        Cholesky::new(reach.as_ref())?.solve_in_place(uncorrected.as_mut());

        let factor = Cholesky::new(block.submatrix(0, 0, size, size)).map_err(|_| {
            Error::numerical("the estimator's covariance is not positive, so no probe can be chosen from it")
                .advise("an estimator must give one without negative eigenvalues")
        })?;
        let draws = linalg::product(factor.lower().transpose(), (signs - uncorrected).as_ref());
        // Of a mixture, a probe shows little but the mean field.
        let (samples, pixels) = (mixed.layout.hole.len(), thinned(context.layout, size));
        let whole = basis.band_matrix(band);
        let (all, mut fields) = (context.layout.hole.len() as f64, Mat::zeros(2 * pixels.len(), range.len()));
        let (scale, thinning) = ((all / samples as f64).sqrt(), (all / pixels.len() as f64).sqrt());
        for column in 0..range.len() {
            let parts = linalg::column_of(whole, column).chunks(samples);
            for (narrow, wide) in fields.col_as_slice_mut(column).chunks_mut(pixels.len()).zip(parts) {
                narrow.iter_mut().zip(&pixels).for_each(|(narrow, &pixel)| *narrow = (scale * wide[pixel]) as f32);
            }
        }
        let lower = linalg::narrowed((factor.lower() * thinning).as_ref());
        let root = linalg::single_product_with_lower(fields.subcols(0, size), lower.as_ref());
        Ok(Some(Self { context, exposure, contrast, fields, gamma: linalg::narrowed(gamma), root, draws }))
    }

    pub fn of(&self, shape: &Command) -> Result<Trial> {
        let mut shape = shape.clone();
        self.context.gate.follow_ties(&mut shape);
        let mut field = linalg::join_parts(&self.field_of(&shape));
        let factor = brightness::factor(&shape, self.contrast / mean_contrast(&field), self.context);
        field.iter_mut().for_each(|sample| *sample *= factor);

        let noise = self.noise(&field);
        let slopes: Vec<_> = field.iter().zip(&noise).map(|(probe, noise)| probe / noise).collect();
        let mut rows = Mat::zeros(field.len(), self.root.ncols());
        linalg::add_slopes(rows.as_mut(), None, &slopes, self.root.as_ref());
        let information = Information::new(rows.transpose())?;
        let solved = information.solve(self.draws.as_ref());
        let left = linalg::row_dots(solved.as_ref(), self.draws.as_ref()).iter().sum();
        Ok(Trial { shape: &shape * factor, left, field, rows, noise, factor: information, solved })
    }

    /// Real parts, then imaginary ones.
    fn field_of(&self, shape: &Command) -> Vec<f64> {
        through([self.gamma.as_ref(), self.fields.as_ref()], shape)
    }

    /// The rms noise of Re(E* p) at each pixel.
    fn noise(&self, probe: &[Complex64]) -> Vec<f64> {
        let (context, noise) = (self.context, self.context.noise());
        let (exposure_s, uncertainty) = (brightness::exposure_s(context), brightness::uncertainty(context));
        let probe_error = noise.oversampling() * brightness::model_error(context).powi(2) * mean_contrast(probe);
        // A pair's difference is 4 Re(E* p), and a single frame has 2 Re(E* p) and the square of the field's error.
        let variance = |probe: &Complex64| {
            let frame = noise.of_frame(context.light + probe.norm_sqr(), exposure_s);
            match self.exposure {
                Exposure::Pair => (2.0 * frame + NoiseModel::of_probe_error(context.contrast, probe_error)) / 16.0,
                Exposure::Single => {
                    (frame + noise.oversampling() * uncertainty.powi(2) / 4.0) / 4.0
                        + NoiseModel::of_probe_error(context.contrast + probe.norm_sqr(), probe_error) / 16.0
                }
            }
        };
        probe.iter().map(|probe| variance(probe).sqrt()).collect()
    }

    /// The direction in which the figure falls fastest, as large as the probe itself. Its gradient with respect to the
    /// rows A is −2 A M⁻¹ z (M⁻¹ z)ᵀ.
    pub fn downhill(&self, trial: &Trial) -> Command {
        let solved = linalg::narrowed((&trial.solved * trial.solved.norm_max().recip()).as_ref());
        let times_solved =
            |matrix: MatRef<'_, f32>| linalg::widened(linalg::single_product(matrix, solved.as_ref()).as_ref());
        let (seen, fields) = (times_solved(trial.rows.as_ref()), times_solved(self.root.as_ref()));
        let (real, imaginary) = fields.split_at_row(trial.field.len());
        let parts = [real, imaginary].into_iter().flat_map(|part| linalg::row_dots(seen.as_ref(), part));
        let mut towards: Vec<f64> = parts.zip(trial.noise.iter().cycle()).map(|(part, noise)| part / noise).collect();

        // The brightness is fixed, so the part along the probe's own field does nothing.
        let own = linalg::split_parts(&trial.field);
        let along = linalg::dot(&towards, &own) / linalg::dot(&own, &own);
        towards.iter_mut().zip(&own).for_each(|(towards, own)| *towards -= along * own);
        let direction = Command::from(through([self.fields.transpose(), self.gamma.transpose()], &towards));
        let change = self.field_of(&direction);
        let scale = (linalg::dot(&own, &own) / linalg::dot(&change, &change)).sqrt();
        if scale.is_finite() { &direction * scale } else { Command::flat(direction.len()) }
    }

    /// Takes a probe as made, so that the next is forecast from what it leaves: with M = L Lᵀ, S becomes S L⁻ᵀ.
    pub fn assume(&mut self, trial: &Trial) {
        let mut root = linalg::widened(self.root.transpose());
        trial.factor.whiten(root.as_mut());
        trial.factor.whiten(self.draws.as_mut());
        self.root = linalg::narrowed(root.transpose()).to_owned();
    }
}

/// `vector` times each matrix in turn. Only its direction is rounded, so it may have any size.
fn through(matrices: [MatRef<'_, f32>; 2], vector: &[f64]) -> Vec<f64> {
    let size = linalg::column(vector).norm_max().max(f64::MIN_POSITIVE);
    let first = Mat::from_fn(vector.len(), 1, |row, _| (vector[row] / size) as f32);
    let last = matrices.into_iter().fold(first, |column, matrix| linalg::single_product(matrix, column.as_ref()));
    last.col_as_slice(0).iter().map(|&value| size * f64::from(value)).collect()
}

fn mean_contrast(field: &[Complex64]) -> f64 {
    field.iter().map(Complex64::norm_sqr).sum::<f64>() / field.len() as f64
}

/// A lattice of the hole's pixels, which still has two to each λ/D, as an image needs, and more of them than `unknowns`.
fn thinned(layout: &Layout, unknowns: usize) -> Vec<usize> {
    let (pixels, camera) = (layout.hole.len(), &layout.camera);
    let stride = ((camera.pixels_per_lambda_d / 2.0).powi(2) as usize).min(pixels / unknowns).max(1);
    let place = |pixel: usize| {
        let index = layout.hole[pixel].index;
        index % camera.width + stride.isqrt() * (index / camera.width)
    };
    (0..pixels).filter(|&pixel| place(pixel) % stride == place(0) % stride).collect()
}

/// How many of the first `variances` hold all but the neglected share of their sum.
fn leading(variances: impl Iterator<Item = f64>) -> usize {
    let variances: Vec<f64> = variances.collect();
    let mut spare = NEGLECTED_VARIANCE * variances.iter().sum::<f64>();
    let dropped = variances.iter().rev().take_while(|&variance| {
        spare -= variance;
        spare > 0.0
    });
    (variances.len() - dropped.count()).max(1)
}
