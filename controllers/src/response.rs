//! The Jacobian as the controllers see it: weighted so that a squared length is a mean contrast, with its ties.
//!
//! Its steps are in *scaled* units, in which all actuators have the same regularisation. An actuator's error leaks in
//! proportion to its own light, so one that the masks dim may move further.

use std::sync::Arc;

use darkhole_core::{Basis, Command, Complex64, Context, Jacobian, Result};
use darkhole_linalg::{self as linalg, Cholesky, Mat, MatRef};

pub(crate) struct Response {
    jacobian: Arc<Jacobian>,
    dim_share: f64,
    /// The contrast that one nm of a typical actuator makes, among those that matter.
    pub actuator_power: f64,
    /// Each actuator's scaled unit.
    units_nm: Vec<f64>,
    /// Each sample's share of the mean contrast.
    weights: Vec<f64>,
    explicit: Option<Explicit>,
}

/// The response of an explicit Jacobian, in its basis.
struct Explicit {
    basis: Arc<Basis>,
    /// For each band, L with L Lᵀ = Uᵀ W U, where U is the basis and W holds the weights.
    metrics: Vec<Cholesky>,
    matrix: Mat<f64>,
}

impl Response {
    pub fn new(dim_share: f64, context: &Context<'_>) -> Result<Self> {
        let (jacobian, weights) = (Arc::clone(context.jacobian), context.layout.weights());
        let mut explicit = jacobian.is_held().then(|| Explicit::new(&weights, context)).transpose()?;
        let light: Vec<f64> = match &explicit {
            Some(explicit) => explicit.matrix.col_iter().map(|column| column.squared_norm_l2()).collect(),
            None => jacobian.actuator_contrasts(context.layout),
        };
        let actuator_power = (linalg::dot(&light, &light) / light.iter().sum::<f64>()).max(f64::MIN_POSITIVE);
        let unit_nm = |light: &f64| (dim_share + (1.0 - dim_share) * light / actuator_power).sqrt().recip();
        let mut units_nm: Vec<f64> = light.iter().map(unit_nm).collect();
        context.gate.average_within_ties(&mut units_nm);
        if let Some(explicit) = &mut explicit {
            units_nm.iter().enumerate().for_each(|(actuator, unit_nm)| {
                explicit.matrix.col_as_slice_mut(actuator).iter_mut().for_each(|entry| *entry *= unit_nm);
            });
        }
        Ok(Self { jacobian, dim_share, actuator_power, units_nm, weights, explicit })
    }

    /// The same units and weights, with another Jacobian.
    pub fn with_jacobian(&self, jacobian: Jacobian) -> Self {
        let (units_nm, weights) = (self.units_nm.clone(), self.weights.clone());
        Self { jacobian: Arc::new(jacobian), units_nm, weights, explicit: None, ..*self }
    }

    pub fn is_for(&self, dim_share: f64, context: &Context<'_>) -> bool {
        self.jacobian.serial() == context.jacobian.serial() && self.dim_share == dim_share
    }

    pub fn is_explicit(&self) -> bool {
        self.explicit.is_some()
    }

    /// Its matrix, which has no rows unless the Jacobian is explicit.
    pub fn matrix(&self) -> MatRef<'_, f64> {
        self.explicit.as_ref().map_or(linalg::matrix(&[], 0), |explicit| explicit.matrix.as_ref())
    }

    /// A field in the terms of that matrix's rows.
    pub fn coefficients(&self, field: &[Complex64]) -> Option<Vec<f64>> {
        let Explicit { basis, metrics, .. } = self.explicit.as_ref()?;
        let reduced = basis.reduce(&self.weighted(field));
        Some(
            metrics
                .iter()
                .enumerate()
                .flat_map(|(band, metric)| metric.whitened(&reduced[basis.band_range(band)]))
                .collect(),
        )
    }

    /// A step in scaled units, in nanometres.
    pub fn in_nm(&self, step: &[f64]) -> Command {
        step.iter().zip(&self.units_nm).map(|(height, unit_nm)| height * unit_nm).collect()
    }

    /// Heights in scaled units.
    pub fn scaled(&self, heights_nm: &[f64]) -> Vec<f64> {
        heights_nm.iter().zip(&self.units_nm).map(|(height_nm, unit_nm)| height_nm / unit_nm).collect()
    }

    /// Half the gradient of a field's contrast with respect to the step.
    pub fn slope(&self, field: &[Complex64], context: &Context<'_>) -> Vec<f64> {
        let mut slope = self.jacobian.adjoint(&self.weighted(field));
        context.gate.follow_ties(&mut slope);
        self.in_nm(&slope).to_vec()
    }

    /// The slope of a step's own field.
    pub fn curvature(&self, step: &[f64], context: &Context<'_>) -> Vec<f64> {
        if let Some(Explicit { matrix, .. }) = &self.explicit {
            return linalg::apply(matrix.transpose(), &linalg::apply(matrix.as_ref(), step));
        }
        let mut step_nm = self.in_nm(step);
        context.gate.follow_ties(&mut step_nm);
        self.slope(&self.jacobian.apply(&step_nm), context)
    }

    fn weighted(&self, field: &[Complex64]) -> Vec<Complex64> {
        field.iter().zip(&self.weights).map(|(field, weight)| field * weight).collect()
    }
}

impl Explicit {
    fn new(weights: &[f64], context: &Context<'_>) -> Result<Self> {
        let basis = Arc::clone(context.jacobian.basis()?);
        let reduced = context.jacobian.low_rank()?.coefficients();
        let (mut metrics, mut matrix) = (Vec::new(), Mat::zeros(basis.rank(), reduced.ncols()));
        for band in 0..context.layout.bands.len() {
            let (rows, weights) = (basis.band_range(band), &weights[context.layout.band_range(band)]);
            let (target, plain) = (matrix.subrows_mut(rows.start, rows.len()), reduced.subrows(rows.start, rows.len()));
            if weights.iter().all(|&weight| weight == weights[0]) {
                linalg::add_scaled(target, weights[0].sqrt(), plain);
                metrics.push(Cholesky::new((Mat::<f64>::identity(rows.len(), rows.len()) * weights[0]).as_ref())?);
            } else {
                let fields = basis.band_matrix(band);
                let scaled = |row: usize, column| weights[row % weights.len()].sqrt() * fields[(row, column)];
                let metric = linalg::gram(Mat::from_fn(fields.nrows(), fields.ncols(), scaled).transpose());
                let metric = Cholesky::new(metric.as_ref())?;
                linalg::add_product(target, 1.0, metric.lower().transpose(), plain);
                metrics.push(metric);
            }
        }
        if context.gate.has_ties() {
            for mut row in matrix.row_iter_mut() {
                let mut heights: Vec<f64> = row.as_ref().iter().copied().collect();
                context.gate.follow_ties(&mut heights);
                row.as_mut().iter_mut().zip(heights).for_each(|(entry, height)| *entry = height);
            }
        }
        Ok(Self { basis, metrics, matrix })
    }
}
