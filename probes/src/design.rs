//! Choosing a probe from the filter's covariance.
//!
//! A probe with field p measures Re(E* p) at each pixel, so it leaves the covariance
//! P⁺ = (P⁻¹ + Hᵀ R⁻¹ H)⁻¹ with H = [Re p, Im p]. The design minimises tr(W P⁺), where W weighs
//! each direction of the field by how well the mirrors can correct it. It takes the best of some
//! sinc-cos and random shapes, and improves that by gradient steps at a fixed brightness.

use std::f64::consts::FRAC_PI_2;

use darkhole_core::linalg::{self, Cholesky, Mat, MatRef};
use darkhole_core::{Command, Complex64, Context, Error, ErrorKind, Result};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::brightness;
use crate::place::Places;
use crate::sinc::Sinc;

/// A mode this much weaker than the mirrors' mean counts half as correctable.
const WEAKEST_CORRECTABLE: f64 = 1e-5;

/// The random shapes that are tried beside four sinc-cos ones.
const RANDOM_SHAPES: usize = 2;

/// How a probe's frames are taken.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exposure {
    Pair,
    Single,
}

/// Designs one iteration's probes, each for the covariance that the earlier ones leave.
pub(crate) struct Designer<'a> {
    context: &'a Context<'a>,
    /// The band's basis, and its Γ in that basis.
    fields: MatRef<'a, f64>,
    gamma: MatRef<'a, f64>,
    /// A square root of P.
    root: Mat<f64>,
    /// The symmetric square root of W.
    weighting: Mat<f64>,
    random: ChaCha8Rng,
}

/// A probe, and what it would leave.
struct Trial {
    shape: Command,
    /// H R^(-1/2), in the basis.
    rows: Mat<f64>,
    noise: Vec<f64>,
    root: Mat<f64>,
    weighted_root: Mat<f64>,
    left: f64,
}

impl<'a> Designer<'a> {
    /// A designer for the band to be probed, or the middle one if all are.
    pub fn new(context: &'a Context<'a>, seed: u64) -> Result<Self> {
        let basis = context.jacobian.basis()?;
        let covariance = context.prediction.and_then(|estimate| estimate.covariance.as_ref());
        let covariance =
            covariance.filter(|covariance| std::sync::Arc::ptr_eq(covariance.basis(), basis)).ok_or_else(|| {
                Error::new(
                    ErrorKind::Plugin,
                    "the estimator promised a covariance in its Jacobian's basis, but predicts none",
                )
            })?;
        let band = context.probed_band.unwrap_or(context.layout.bands.len() / 2);
        let range = basis.band_range(band);
        let gamma = context.jacobian.reduced()?.subrows(range.start, range.len());

        // The share of a field that a regularised step cancels: M (M + ε)⁻¹ = I − ε (M + ε)⁻¹, with M = Γ Γᵀ.
        let mut reach = linalg::gram(gamma);
        let weakest = WEAKEST_CORRECTABLE * linalg::trace(reach.as_ref()) / range.len() as f64;
        (0..range.len()).for_each(|index| reach[(index, index)] += weakest);
        let (mut inverse_root, mut weighting) =
            (Mat::identity(range.len(), range.len()), Mat::identity(range.len(), range.len()));
        Cholesky::new(reach.as_ref())?.whiten(inverse_root.as_mut());
        linalg::add_symmetric(weighting.as_mut(), -weakest, inverse_root.transpose(), inverse_root.transpose());

        let block = covariance.matrix().submatrix(range.start, range.start, range.len(), range.len());
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        random.set_stream(context.iteration as u64);
        let root = Cholesky::new(block)?.lower().to_owned();
        Ok(Self { context, fields: basis.band_matrix(band), gamma, root, weighting, random })
    }

    /// The best probe of this mean contrast that `steps` gradient steps find.
    pub fn next(&mut self, exposure: Exposure, contrast: f64, steps: usize, places: &Places) -> Result<Command> {
        let layout = self.context.layout;
        let sweep = self.context.iteration / 2;
        let both_turns = |sinc: Sinc| [0.0, FRAC_PI_2].map(|theta_rad| sinc.shape(theta_rad, sweep, layout));
        let mut shapes: Vec<Command> = [places.brightest, places.aside].into_iter().flat_map(both_turns).collect();
        shapes.extend((0..RANDOM_SHAPES).map(|_| self.random_shape()));
        let mut trials =
            shapes.into_iter().map(|shape| self.try_out(shape, exposure, contrast)).collect::<Result<Vec<_>>>()?;
        trials.sort_by(|a, b| b.left.total_cmp(&a.left));
        let mut best = trials.pop().expect("there are shapes to try");

        let (mut stride, mut downhill) = (0.5, self.downhill(&best));
        for _ in 0..steps {
            let trial = self.try_out(&best.shape + &(&downhill * stride), exposure, contrast)?;
            if trial.left < best.left {
                (best, stride) = (trial, (1.3 * stride).min(1.0));
                downhill = self.downhill(&best);
            } else {
                stride /= 2.5;
            }
        }
        self.root = best.root;
        // Either sign tells as much about the field, but only a mix of them tells it apart from
        // incoherent light and from the probe's own error, which do not change sign.
        Ok(if exposure == Exposure::Single && self.random.random() { &best.shape * -1.0 } else { best.shape })
    }

    /// Random heights, filtered to those that light the hole.
    fn random_shape(&mut self) -> Command {
        let coefficients: Vec<f64> = (0..self.gamma.nrows()).map(|_| self.random.random_range(-1.0..1.0)).collect();
        linalg::apply(self.gamma.transpose(), &coefficients).into()
    }

    fn field_of(&self, shape: &Command) -> Vec<Complex64> {
        linalg::join_parts(&linalg::apply(self.fields, &linalg::apply(self.gamma, shape)))
    }

    fn try_out(&self, shape: Command, exposure: Exposure, contrast: f64) -> Result<Trial> {
        let shape = brightness::scaled(shape, contrast, self.context);
        let (probe, camera) = (self.field_of(&shape), &self.context.layout.camera);
        let (pixels, rank, hole) = (probe.len(), self.gamma.nrows(), self.context.contrast);
        // The variance of Re(E* p). The probe's own error is smooth, so pixels do not average it away.
        let oversampling = (2.0 * pixels as f64 / rank as f64).max(1.0);
        let mean_contrast = probe.iter().map(Complex64::norm_sqr).sum::<f64>() / pixels as f64;
        let probe_error = oversampling * brightness::model_error(self.context).powi(2) * mean_contrast;
        let noise_of = |probe: &Complex64| {
            let camera = camera.variance(hole + probe.norm_sqr(), camera.exposure_s);
            match exposure {
                Exposure::Pair => camera / 8.0 + probe_error * hole / 2.0,
                Exposure::Single => {
                    let squared_error = oversampling * brightness::uncertainty(self.context).powi(2) / 8.0;
                    (camera + squared_error) / 4.0 + probe_error * (hole + probe.norm_sqr()) / 2.0
                }
            }
        };
        let noise: Vec<f64> = probe.iter().map(|probe| noise_of(probe).sqrt()).collect();
        let rows = Mat::from_fn(pixels, rank, |pixel, column| {
            (probe[pixel].re * self.fields[(pixel, column)] + probe[pixel].im * self.fields[(pixel + pixels, column)])
                / noise[pixel]
        });

        // With P = S Sᵀ and I + (H S)ᵀ H S = L Lᵀ, the root of P⁺ is S L⁻ᵀ.
        let seen = linalg::product(rows.as_ref(), self.root.as_ref());
        let mut information = Mat::identity(rank, rank);
        linalg::add_symmetric(information.as_mut(), 1.0, seen.transpose(), seen.transpose());
        let mut root = self.root.clone();
        Cholesky::new(information.as_ref())?.whiten(root.as_mut().transpose_mut());
        let weighted_root = linalg::product(self.weighting.as_ref(), root.as_ref());
        let left = linalg::row_dots(weighted_root.as_ref(), weighted_root.as_ref()).iter().sum();
        Ok(Trial { shape, rows, noise, root, weighted_root, left })
    }

    /// The direction in which tr(W P⁺) falls fastest, as large as the probe itself. The gradient
    /// with respect to H is −2 R⁻¹ H P⁺ W P⁺.
    fn downhill(&self, trial: &Trial) -> Command {
        let weighted = linalg::product(trial.root.as_ref(), trial.weighted_root.transpose());
        let per_row = linalg::product(trial.rows.as_ref(), linalg::gram(weighted.as_ref()).as_ref());
        let (real, imaginary) = self.fields.split_at_row(per_row.nrows());
        let parts = [real, imaginary].into_iter().flat_map(|part| linalg::row_dots(per_row.as_ref(), part));
        let parts: Vec<f64> = parts.zip(trial.noise.iter().cycle()).map(|(part, noise)| part / noise).collect();
        let mut towards = linalg::apply(self.fields.transpose(), &parts);

        // The brightness is fixed, so the part along the probe's own field does nothing.
        let own = linalg::apply(self.gamma, &trial.shape);
        let along = linalg::dot(&towards, &own) / linalg::dot(&own, &own);
        towards.iter_mut().zip(&own).for_each(|(towards, own)| *towards -= along * own);
        let direction = Command::from(linalg::apply(self.gamma.transpose(), &towards));
        let change = linalg::apply(self.gamma, &direction);
        let scale = (linalg::dot(&own, &own) / linalg::dot(&change, &change)).sqrt();
        if scale.is_finite() { &direction * scale } else { Command::flat(direction.len()) }
    }
}
