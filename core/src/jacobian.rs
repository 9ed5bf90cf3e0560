//! The derivative of the field with respect to the mirrors.

use std::fmt;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

use crate::basis::range_of;
use crate::linalg::{self, Mat, MatMut, MatRef, join_parts, split_parts};
use crate::{Basis, Complex64, Layout, Result, memory};

/// The most real coefficients of the field for which a Jacobian is held. A dense filter costs their cube.
const MOST_HELD_COEFFICIENTS: f64 = 2000.0;
/// Half of a small machine's memory. The grids and the filter need the other half.
const MOST_HELD_BYTES: f64 = 2e9;

/// The random fields, over all bands, that estimate an operator's light. Their mean is good to a tenth.
const RANDOM_FIELDS: usize = 100;
/// Actuators whose values one thread writes at a time.
const BLOCK: usize = 64;

/// A Jacobian that is known only by what it does. See [`Jacobian::from_operator`].
pub trait JacobianOperator: Send + Sync {
    /// As [`Jacobian::product`].
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64>;

    /// As [`Jacobian::adjoint_product`].
    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64>;

    /// A quicker way to its values and its basis than a product for each actuator.
    #[doc(hidden)]
    fn factors(&self) -> Option<&dyn JacobianFactors> {
        None
    }
}

/// A Jacobian that goes by way of a few modes in each band. Fields are columns: real parts above imaginary ones.
#[doc(hidden)]
pub trait JacobianFactors: Send + Sync {
    /// How many complex modes there are, if that is near its rank.
    fn modes(&self, band: usize) -> Option<usize>;

    /// Sets `target` to the fields of these actuators.
    fn write_columns(&self, band: usize, actuators: Range<usize>, target: MatMut<'_, f64>);

    /// The field of each column of `commands`.
    fn fields(&self, band: usize, commands: MatRef<'_, f64>) -> Mat<f64>;

    /// Sets `target` to each actuator's coefficients in one band of a [`Basis`].
    fn project(&self, band: usize, basis: MatRef<'_, f64>, target: MatMut<'_, f64>);

    /// Σ weight × |field|² of each actuator.
    fn light(&self, band: usize, weights: &[f64]) -> Vec<f64>;
}

/// How a Jacobian is kept.
enum Form {
    /// As its values alone.
    Dense,
    /// The assertion keeps a Jacobian usable across `catch_unwind`.
    Operator { operator: AssertUnwindSafe<Box<dyn JacobianOperator>>, is_held: bool },
    /// As another's columns, each times a factor.
    Scaled(Arc<Jacobian>, Vec<Complex64>),
}

/// The change of the dark hole's field per nanometre of each actuator: the paper's G, or, with
/// real and imaginary parts as separate rows, its Γ.
pub struct Jacobian {
    bands: usize,
    pixels: usize,
    actuators: usize,
    form: Form,
    values: OnceLock<Vec<f64>>,
    basis: OnceLock<Arc<Basis>>,
    reduced: OnceLock<Vec<f64>>,
    /// The first weights that [`Jacobian::actuator_contrasts`] was asked about, and its answer.
    contrasts: OnceLock<(Vec<f64>, Vec<f64>)>,
    dense: OnceLock<Arc<Jacobian>>,
}

impl Jacobian {
    /// Wraps `values`, which run over (actuator, band, re/im, dark-hole pixel), the last fastest.
    ///
    /// # Panics
    /// If there are not that many.
    pub fn new(layout: &Layout, values: Vec<f64>) -> Self {
        assert_eq!(values.len(), layout.actuators() * 2 * layout.samples(), "a Jacobian must match its layout");
        Self { values: OnceLock::from(values), ..Self::of_layout(layout, Form::Dense) }
    }

    /// A Jacobian that is not held. Its values and its basis are worked out if they are asked for, at the cost of a
    /// product for each actuator.
    pub fn from_operator(layout: &Layout, operator: impl JacobianOperator + 'static) -> Self {
        Self::of_layout(layout, Form::Operator { operator: AssertUnwindSafe(Box::new(operator)), is_held: false })
    }

    /// A Jacobian that is held as the factors of `operator`.
    #[doc(hidden)]
    pub fn from_factors(layout: &Layout, operator: impl JacobianOperator + JacobianFactors + 'static) -> Self {
        Self::of_layout(layout, Form::Operator { operator: AssertUnwindSafe(Box::new(operator)), is_held: true })
    }

    fn of_layout(layout: &Layout, form: Form) -> Self {
        Self::of_shape((layout.bands.len(), layout.hole.len(), layout.actuators()), form)
    }

    fn of_shape((bands, pixels, actuators): (usize, usize, usize), form: Form) -> Self {
        let (values, basis, reduced, contrasts, dense) = Default::default();
        Self { bands, pixels, actuators, form, values, basis, reduced, contrasts, dense }
    }

    /// Whether it is held as a matrix or its factors, so that [`Jacobian::basis`] is affordable.
    pub fn is_held(&self) -> bool {
        match &self.form {
            Form::Dense => true,
            Form::Operator { is_held, .. } => *is_held,
            Form::Scaled(parent, _) => parent.is_held(),
        }
    }

    /// Whether darkhole's own optics hold the Jacobian of a problem of this size. That is alike on all machines, since it
    /// changes a run's numbers, but where it ends may change between releases.
    pub fn is_held_for(layout: &Layout) -> bool {
        layout.coefficients() <= MOST_HELD_COEFFICIENTS && Self::held_bytes(layout) <= MOST_HELD_BYTES
    }

    /// What a run's two held Jacobians take, the second in the making. Each has factors in single precision, of up to
    /// twice the rank, and its form in the basis that they share.
    #[doc(hidden)]
    pub fn held_bytes(layout: &Layout) -> f64 {
        let (pixels, actuators, rank) = (layout.hole_pixels() as f64, layout.actuators() as f64, layout.coefficients());
        8.0 * (4.0 * rank * actuators + 2.0 * pixels * rank + 3.0 * rank * rank)
    }

    /// The Jacobian with each actuator's column times its factor. It shares this one's numbers and its basis.
    ///
    /// # Panics
    /// If there is not one factor for each actuator.
    #[must_use]
    pub fn scaled(self: &Arc<Self>, factors: &[Complex64]) -> Self {
        assert_eq!(factors.len(), self.actuators, "there must be one factor for each actuator");
        Self::of_shape((self.bands, self.pixels, self.actuators), Form::Scaled(Arc::clone(self), factors.to_vec()))
    }

    /// Has this Jacobian share the basis of another of the same instrument, which saves finding
    /// one and lets coefficients carry over.
    #[must_use]
    pub fn with_basis(self, basis: Arc<Basis>) -> Self {
        Self { basis: OnceLock::from(basis), reduced: OnceLock::new(), ..self }
    }

    /// Supplies what [`Jacobian::reduced`] would compute.
    #[doc(hidden)]
    #[must_use]
    pub fn with_reduced(self, reduced: Mat<f64>) -> Self {
        let columns: Vec<_> = (0..reduced.ncols()).map(|actuator| reduced.col_as_slice(actuator)).collect();
        Self { reduced: OnceLock::from(columns.concat()), ..self }
    }

    /// All of it, in the order of [`Jacobian::new`]. Unless it was made from them, they are worked out on first use,
    /// and take 16 bytes for each pixel, band and actuator.
    pub fn values(&self) -> &[f64] {
        once(&self.values, || self.fresh_values()).as_slice()
    }

    /// The same as its values alone, for a plugin that sees both the values and their products: those of factors in
    /// single precision would not agree to the last digits. It is made once, and refused if it would not fit in memory.
    pub fn dense(self: &Arc<Self>) -> Result<Arc<Self>> {
        if let Form::Dense = self.form {
            return Ok(Arc::clone(self));
        }
        if self.dense.get().is_none() {
            memory::check("the Jacobian as a matrix", 8.0 * self.rows() as f64 * self.actuators as f64)?;
        }
        let copy = || {
            let values = self.values.get().cloned().unwrap_or_else(|| self.fresh_values());
            let shape = (self.bands, self.pixels, self.actuators);
            Arc::new(Self { values: OnceLock::from(values), ..Self::of_shape(shape, Form::Dense) })
        };
        Ok(Arc::clone(once(&self.dense, copy)))
    }

    /// Whether it has the bands, pixels and actuators of `layout`.
    pub(crate) fn fits(&self, layout: &Layout) -> bool {
        (self.bands, self.pixels, self.actuators) == (layout.bands.len(), layout.hole.len(), layout.actuators())
    }

    fn fresh_values(&self) -> Vec<f64> {
        if let Form::Scaled(parent, factors) = &self.form {
            let mut values = parent.values.get().cloned().unwrap_or_else(|| parent.fresh_values());
            for (index, parts) in values.chunks_mut(2 * self.pixels).enumerate() {
                let (real, imaginary) = parts.split_at_mut(self.pixels);
                for (re, im) in real.iter_mut().zip(imaginary) {
                    Complex64 { re: *re, im: *im } = factors[index / self.bands] * Complex64::new(*re, *im);
                }
            }
            return values;
        }
        let (mut values, rows) = (vec![0.0; self.rows() * self.actuators], 2 * self.pixels);
        if let Some(factors) = self.factors() {
            values.par_chunks_mut(BLOCK * self.rows()).enumerate().for_each(|(block, values)| {
                let actuators = block * BLOCK..block * BLOCK + values.len() / self.rows();
                let mut columns = MatMut::from_column_major_slice_mut(values, self.rows(), actuators.len());
                for band in 0..self.bands {
                    factors.write_columns(band, actuators.clone(), columns.as_mut().subrows_mut(band * rows, rows));
                }
            });
        } else {
            values.par_chunks_mut(rows).enumerate().for_each(|(index, parts)| {
                let mut heights_nm = vec![Complex64::ZERO; self.actuators];
                heights_nm[index / self.bands] = Complex64::ONE;
                parts.copy_from_slice(&split_parts(&self.product(&heights_nm, index % self.bands)));
            });
        }
        values
    }

    fn factors(&self) -> Option<&dyn JacobianFactors> {
        if let Form::Operator { operator, .. } = &self.form { operator.factors() } else { None }
    }

    /// The number of its columns.
    pub fn actuators(&self) -> usize {
        self.actuators
    }

    /// G × heights in one band. It is linear over the complex numbers: an imaginary height errs in amplitude.
    ///
    /// Unless the Jacobian is held it uses one thread, and any number may call it at once.
    pub fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        assert_eq!(heights_nm.len(), self.actuators, "a step must have one height for each actuator");
        match &self.form {
            Form::Dense => {
                let parts = split_parts(heights_nm);
                let parts = MatRef::from_column_major_slice(&parts, self.actuators, 2);
                let fields = linalg::product(self.band_matrix(band), parts);
                let [real, imaginary] = [0, 1].map(|part| join_parts(fields.col_as_slice(part)));
                real.iter().zip(imaginary).map(|(real, imaginary)| real + Complex64::I * imaginary).collect()
            }
            Form::Operator { operator, .. } => operator.product(heights_nm, band),
            Form::Scaled(parent, factors) => {
                let scaled: Vec<_> = heights_nm.iter().zip(factors).map(|(height, factor)| height * factor).collect();
                parent.product(&scaled, band)
            }
        }
    }

    /// The adjoint of [`Jacobian::product`]: Gᴴ × field in one band.
    pub fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64> {
        assert_eq!(field.len(), self.pixels, "a band's field must have one sample for each pixel");
        match &self.form {
            Form::Dense => {
                // Im z = Re(−i z).
                let turned: Vec<_> = field.iter().map(|sample| -Complex64::I * sample).collect();
                let parts = [split_parts(field), split_parts(&turned)].concat();
                let parts = MatRef::from_column_major_slice(&parts, 2 * self.pixels, 2);
                let sums = linalg::product(self.band_matrix(band).transpose(), parts);
                (0..self.actuators).map(|actuator| Complex64::new(sums[(actuator, 0)], sums[(actuator, 1)])).collect()
            }
            Form::Operator { operator, .. } => operator.adjoint_product(field, band),
            Form::Scaled(parent, factors) => parent
                .adjoint_product(field, band)
                .iter()
                .zip(factors)
                .map(|(sum, factor)| sum * factor.conj())
                .collect(),
        }
    }

    /// The field of a small change of the mirrors, in all bands.
    pub fn apply(&self, step_nm: &[f64]) -> Vec<Complex64> {
        (0..self.bands).into_par_iter().flat_map_iter(|band| self.apply_in_band(step_nm, band)).collect()
    }

    /// The field of a small change of the mirrors, in one band.
    pub fn apply_in_band(&self, step_nm: &[f64], band: usize) -> Vec<Complex64> {
        assert_eq!(step_nm.len(), self.actuators, "a step must have one height for each actuator");
        if let Form::Dense = self.form {
            let moved = linalg::nonzero_span(step_nm);
            let columns = self.band_matrix(band).subcols(moved.start, moved.len());
            return join_parts(&linalg::apply(columns, &step_nm[moved]));
        }
        self.product(&step_nm.iter().map(Complex64::from).collect::<Vec<_>>(), band)
    }

    /// The adjoint of [`Jacobian::apply`]: Re(Gᴴ field), one number for each actuator.
    pub fn adjoint(&self, field: &[Complex64]) -> Vec<f64> {
        let bands = field.par_chunks(self.pixels).enumerate();
        let bands: Vec<_> = bands.map(|(band, field)| self.adjoint_product(field, band)).collect();
        (0..self.actuators).map(|actuator| bands.iter().map(|sums| sums[actuator].re).sum()).collect()
    }

    /// The mean contrast that one nanometre of each actuator would make alone. Unless the Jacobian is held, each is an
    /// estimate that errs by about a tenth.
    pub fn actuator_contrasts(&self, layout: &Layout) -> Vec<f64> {
        if let Form::Scaled(parent, factors) = &self.form {
            let plain = parent.actuator_contrasts(layout);
            return plain.iter().zip(factors).map(|(contrast, factor)| contrast * factor.norm_sqr()).collect();
        }
        let weights = layout.weights();
        let find = || {
            let bands = weights.par_chunks(self.pixels).enumerate();
            let bands: Vec<_> = bands.map(|(band, weights)| self.light(band, weights)).collect();
            (0..self.actuators).map(|actuator| bands.iter().map(|light| light[actuator]).sum()).collect()
        };
        let (first_weights, contrasts) = once(&self.contrasts, || (weights.clone(), find()));
        if *first_weights == weights { contrasts.clone() } else { find() }
    }

    /// Σ weight × |field|² of each actuator in one band.
    fn light(&self, band: usize, weights: &[f64]) -> Vec<f64> {
        if !self.is_held() {
            // With random phases in the pixels, the mean of |Gᴴ √weights|² is that sum.
            let (mut random, count) = (ChaCha8Rng::seed_from_u64(band as u64), RANDOM_FIELDS.div_ceil(self.bands));
            let (mut light, sizes) = (vec![0.0; self.actuators], weights.iter().map(|weight| weight.sqrt()));
            let turns = [Complex64::ONE, Complex64::I, -Complex64::ONE, -Complex64::I];
            for _ in 0..count {
                let field: Vec<_> = sizes.clone().map(|size| size * turns[random.random_range(0..4)]).collect();
                let sums = self.adjoint_product(&field, band);
                light.iter_mut().zip(sums).for_each(|(light, sum)| *light += sum.norm_sqr() / count as f64);
            }
            return light;
        }
        if let Some(factors) = self.factors() {
            return factors.light(band, weights);
        }
        let light = |actuator| {
            let parts = linalg::column_of(self.band_matrix(band), actuator);
            parts.iter().zip(weights.iter().cycle()).map(|(value, weight)| weight * value * value).sum()
        };
        (0..self.actuators).map(light).collect()
    }

    /// The few fields that the mirrors' fields are made of. It is found on first use.
    pub fn basis(&self) -> Result<&Arc<Basis>> {
        if let Some(basis) = self.basis.get() {
            return Ok(basis);
        }
        if let Form::Scaled(parent, _) = &self.form {
            return parent.basis();
        }
        let range = |band| match self.factors() {
            Some(factors) => range_of(self.actuators, factors.modes(band), |commands| factors.fields(band, commands)),
            None => range_of(self.actuators, None, |commands| linalg::product(self.band_matrix(band), commands)),
        };
        let basis = Basis::new(&(0..self.bands).into_par_iter().map(range).collect::<Result<Vec<_>>>()?);
        Ok(self.basis.get_or_init(|| Arc::new(basis)))
    }

    /// Γ in [`Jacobian::basis`]: each actuator's coefficients in turn. It is found on first use.
    pub fn reduced_values(&self) -> Result<&[f64]> {
        let basis = self.basis()?;
        Ok(once(&self.reduced, || self.projected(basis)).as_slice())
    }

    /// [`Jacobian::reduced_values`] as a matrix: (rank × actuators).
    #[doc(hidden)]
    pub fn reduced(&self) -> Result<MatRef<'_, f64>> {
        Ok(MatRef::from_column_major_slice(self.reduced_values()?, self.basis()?.rank(), self.actuators))
    }

    fn projected(&self, basis: &Arc<Basis>) -> Vec<f64> {
        if let Form::Scaled(parent, factors) = &self.form {
            let is_shared = parent.basis.get().is_some_and(|own| Arc::ptr_eq(own, basis));
            let mut values = if is_shared {
                once(&parent.reduced, || parent.projected(basis)).clone()
            } else {
                parent.projected(basis)
            };
            values
                .chunks_mut(basis.rank())
                .zip(factors)
                .for_each(|(pairs, &factor)| linalg::scale_pairs(pairs, factor));
            return values;
        }
        let mut values = vec![0.0; basis.rank() * self.actuators];
        let mut reduced = MatMut::from_column_major_slice_mut(&mut values, basis.rank(), self.actuators);
        for band in 0..self.bands {
            let (rows, fields) = (basis.band_range(band), basis.band_matrix(band));
            let target = reduced.as_mut().subrows_mut(rows.start, rows.len());
            match self.factors() {
                Some(factors) => factors.project(band, fields, target),
                None => linalg::add_product(target, 1.0, fields.transpose(), self.band_matrix(band)),
            }
        }
        values
    }

    /// Γ: in each band the real parts, then the imaginary ones.
    #[doc(hidden)]
    pub fn matrix(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(self.values(), self.rows(), self.actuators())
    }

    /// The rows of Γ that belong to one band.
    #[doc(hidden)]
    pub fn band_matrix(&self, band: usize) -> MatRef<'_, f64> {
        self.matrix().subrows(2 * self.pixels * band, 2 * self.pixels)
    }

    fn rows(&self) -> usize {
        2 * self.bands * self.pixels
    }
}

/// Fills `cell` on first use. Unlike `get_or_init` it holds no lock while `make` runs: a rayon thread that waits
/// inside `make` takes up other work, which may ask for the same cell.
pub fn once<T>(cell: &OnceLock<T>, make: impl FnOnce() -> T) -> &T {
    cell.get().unwrap_or_else(|| {
        let value = make();
        cell.get_or_init(|| value)
    })
}

impl fmt::Debug for Jacobian {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Jacobian({} bands × {} pixels × {} actuators)", self.bands, self.pixels, self.actuators())
    }
}
