//! An estimator that makes no mistakes of its own, so that any failure is its partners'.

use std::sync::Arc;

use super::ToyBench;
use crate::linalg::{self, Cholesky, Mat};
use crate::{
    Capabilities, Capability, Complex64, Context, Covariance, Estimate, Estimator, Frame, Measurement, Pair, Purpose,
    Result, State,
};

/// The Kalman filter of a bench that is known to be steady, linearised about the truth and spared
/// the noise. It knows the hidden field x, but only gives as much of it as the frames determine:
/// x − P P₀⁻¹ x, where P⁻¹ = P₀⁻¹ + Σ HᵀR⁻¹H.
pub(super) struct Ideal {
    bench: ToyBench,
    /// Σ HᵀR⁻¹H in the Jacobian's basis, once there have been frames.
    information: Option<Mat<f64>>,
}

impl Ideal {
    pub fn new(bench: &ToyBench) -> Self {
        Self { bench: bench.clone(), information: None }
    }

    /// Adds measurements 2 Re(reference* E), each with its variance, which is NaN if it is missing.
    fn learn(&mut self, context: &Context<'_>, band: usize, measurements: &[(Complex64, f64)]) -> Result<()> {
        let basis = context.jacobian.basis()?;
        let (fields, range) = (basis.band_matrix(band), basis.band_range(band));
        let rows = Mat::from_fn(range.len(), measurements.len(), |coefficient, pixel| {
            let (reference, variance) = measurements[pixel];
            let field = Complex64::new(fields[(pixel, coefficient)], fields[(measurements.len() + pixel, coefficient)]);
            if variance.is_nan() { 0.0 } else { 2.0 * (reference.conj() * field).re / variance.sqrt() }
        });
        let information = self.information.get_or_insert_with(|| Mat::zeros(basis.rank(), basis.rank()));
        let block = information.submatrix_mut(range.start, range.start, range.len(), range.len());
        linalg::add_symmetric(block, 1.0, rows.as_ref(), rows.as_ref());
        Ok(())
    }

    fn estimate(&self, context: &Context<'_>) -> Result<Estimate> {
        let basis = context.jacobian.basis()?;
        let hidden = basis.reduce(&self.bench.hidden_field);
        let (rank, prior) = (hidden.len(), linalg::dot(&hidden, &hidden) / hidden.len() as f64);
        let mut information = self.information.clone().unwrap_or_else(|| Mat::zeros(rank, rank));
        (0..rank).for_each(|row| information[(row, row)] += 1.0 / prior);
        let mut root = Mat::identity(rank, rank);
        Cholesky::new(information.as_ref())?.whiten(root.as_mut());
        let covariance = linalg::gram(root.transpose());

        let unknown = basis.expand(&linalg::apply(covariance.as_ref(), &hidden));
        let field = self
            .bench
            .field(context.command)
            .iter()
            .zip(unknown)
            .map(|(truth, unknown)| truth - unknown / prior)
            .collect();
        let mut estimate = Estimate::new(field, basis.variances(covariance.as_ref()));
        estimate.covariance = Some(Covariance::from_matrix(Arc::clone(basis), &covariance));
        estimate.consistency = Some(1.0);
        Ok(estimate)
    }
}

impl Estimator for Ideal {
    fn update(&mut self, context: &Context<'_>, frames: &[Frame]) -> Result<Estimate> {
        let if_known = |value: f64, variance: f64| if value.is_finite() { variance } else { f64::NAN };
        for pair in Pair::among(frames) {
            let measurements = pair.measurements(context.jacobian, context.command).into_iter();
            let rows = measurements
                .map(|Measurement { probe, measured, variance, .. }| (2.0 * probe, if_known(measured, variance)));
            self.learn(context, pair.band(), &rows.collect::<Vec<_>>())?;
        }
        for frame in frames.iter().filter(|frame| frame.shot.purpose == Purpose::Single) {
            let field = self.bench.field(&frame.shot.command);
            let pixels =
                field[context.layout.band_range(frame.shot.band)].iter().zip(&frame.contrast).zip(&frame.variance);
            let rows = pixels.map(|((&field, &contrast), &variance)| (field, if_known(contrast, variance)));
            self.learn(context, frame.shot.band, &rows.collect::<Vec<_>>())?;
        }
        self.estimate(context)
    }

    fn predict(&mut self, context: &Context<'_>) -> Result<Option<Estimate>> {
        self.estimate(context).map(Some)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new().giving([Capability::SINGLE_FRAMES, Capability::COVARIANCE])
    }

    fn save(&self) -> State {
        let values =
            |matrix: &Mat<f64>| matrix.col_iter().flat_map(|column| column.iter().copied()).collect::<Vec<_>>();
        self.information.as_ref().map_or_else(State::new, |matrix| State::new().with("information", values(matrix)))
    }

    fn restore(&mut self, context: &Context<'_>, state: &State) -> Result<()> {
        let rank = context.jacobian.basis()?.rank();
        let values = state.get("information").map(|_| state.values("information", rank * rank)).transpose()?;
        self.information = values.map(|values| Mat::from_fn(rank, rank, |row, column| values[column * rank + row]));
        Ok(())
    }
}
