//! The mirrors' modes: one decomposition of the Jacobian, which serves every trial of a line search
//! and every iteration until the Jacobian changes.

use std::sync::Arc;

use darkhole_core::linalg::{self, Cholesky, Mat};
use darkhole_core::{Command, Complex64, Context, Jacobian, Result};

/// The singular value decomposition of the Jacobian, weighted so that a squared length is a mean
/// contrast.
///
/// Its steps are in *priced* units, in which every actuator's stroke costs the same. An actuator's
/// error spills in proportion to its own light, so one that the masks dim can afford to move further.
pub(crate) struct Modes {
    jacobian: Arc<Jacobian>,
    dim_price: f64,
    /// For each band, L with L Lᵀ = Uᵀ W U, where U is the basis and W holds the weights.
    metrics: Vec<Cholesky>,
    /// The left singular vectors.
    directions: Mat<f64>,
    /// The squared singular values from the largest down, in contrast per nm².
    pub powers: Vec<f64>,
    /// The weighted Jacobian, per priced unit.
    weighted: Mat<f64>,
    /// The contrast that one nm of a typical actuator makes, among those that matter.
    pub actuator_power: f64,
    /// Each actuator's priced unit.
    units_nm: Vec<f64>,
}

impl Modes {
    /// The modes of the context's Jacobian, from `cache` if they are there.
    pub fn cached<'a>(cache: &'a mut Option<Self>, dim_price: f64, context: &Context<'_>) -> Result<&'a Self> {
        let kept =
            cache.take().filter(|modes| Arc::ptr_eq(&modes.jacobian, context.jacobian) && modes.dim_price == dim_price);
        Ok(cache.insert(kept.map_or_else(|| Self::new(dim_price, context), Ok)?))
    }

    fn new(dim_price: f64, context: &Context<'_>) -> Result<Self> {
        let (jacobian, layout, weights) = (context.jacobian, context.layout, context.layout.weights());
        let (basis, reduced) = (jacobian.basis()?, jacobian.reduced()?);
        let (mut metrics, mut weighted) = (Vec::new(), Mat::zeros(basis.rank(), jacobian.actuators()));
        for band in 0..layout.bands.len() {
            let (fields, rows, weights) =
                (basis.band_matrix(band), basis.band_range(band), &weights[layout.band_range(band)]);
            let metric = if weights.iter().all(|&weight| weight == weights[0]) {
                Mat::from_fn(rows.len(), rows.len(), |row, column| if row == column { weights[0] } else { 0.0 })
            } else {
                let scaled = |row: usize, column| weights[row % weights.len()].sqrt() * fields[(row, column)];
                linalg::gram(Mat::from_fn(fields.nrows(), fields.ncols(), scaled).transpose())
            };
            let metric = Cholesky::new(metric.as_ref())?;
            let target = weighted.subrows_mut(rows.start, rows.len());
            linalg::add_product(target, 1.0, metric.lower().transpose(), reduced.subrows(rows.start, rows.len()));
            metrics.push(metric);
        }
        if context.gate.has_ties() {
            for mut row in weighted.row_iter_mut() {
                let mut heights: Vec<f64> = row.as_ref().iter().copied().collect();
                context.gate.follow_ties(&mut heights);
                row.as_mut().iter_mut().zip(heights).for_each(|(entry, height)| *entry = height);
            }
        }

        let columns = (0..weighted.ncols()).map(|actuator| weighted.col_as_slice(actuator));
        let light: Vec<f64> = columns.map(|column| linalg::dot(column, column)).collect();
        let actuator_power = (linalg::dot(&light, &light) / light.iter().sum::<f64>()).max(f64::MIN_POSITIVE);
        let unit_nm = |light: &f64| (dim_price + (1.0 - dim_price) * light / actuator_power).sqrt().recip();
        let units_nm: Vec<f64> = light.iter().map(unit_nm).collect();
        for (actuator, unit_nm) in units_nm.iter().enumerate() {
            weighted.col_as_slice_mut(actuator).iter_mut().for_each(|entry| *entry *= unit_nm);
        }

        let (powers, directions) = linalg::eigen(linalg::gram(weighted.as_ref()).as_ref())?;
        Ok(Self {
            jacobian: Arc::clone(jacobian),
            dim_price,
            metrics,
            powers: powers.into_iter().map(|power| power.max(0.0)).collect(),
            weighted,
            directions,
            actuator_power,
            units_nm,
        })
    }

    /// A step in priced units, in nanometres.
    pub fn in_nm(&self, step: &Command) -> Command {
        step.iter().zip(&self.units_nm).map(|(height, unit_nm)| height * unit_nm).collect()
    }

    /// What a step adds to each mode.
    pub fn response(&self, step: &[f64]) -> Vec<f64> {
        linalg::apply(self.directions.transpose(), &linalg::apply(self.weighted.as_ref(), step))
    }

    /// The adjoint of [`Modes::response`].
    pub fn heights(&self, amplitudes: &[f64]) -> Vec<f64> {
        linalg::apply(self.weighted.transpose(), &linalg::apply(self.directions.as_ref(), amplitudes))
    }

    /// How much of `field` lies in each mode.
    pub fn amplitudes(&self, field: &[Complex64], context: &Context<'_>) -> Result<Vec<f64>> {
        let basis = self.jacobian.basis()?;
        let weighted: Vec<Complex64> =
            field.iter().zip(context.layout.weights()).map(|(field, weight)| field * weight).collect();
        let reduced = basis.reduce(&weighted);
        let whitened = |(band, metric): (usize, &Cholesky)| metric.whitened(&reduced[basis.band_range(band)]);
        Ok(linalg::apply(
            self.directions.transpose(),
            &self.metrics.iter().enumerate().flat_map(whitened).collect::<Vec<_>>(),
        ))
    }
}
