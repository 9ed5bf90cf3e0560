//! The derivative of the field with respect to the mirrors.

mod low_rank;
mod matrix;

use std::fmt;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::linalg::{Mat, MatMut, MatRef, Parallel, split_parts};
use crate::{Complex64, Layout, Result, memory};
pub use low_rank::LowRank;
use matrix::Matrix;

/// The most real coefficients of the field for which a Jacobian is explicit. A dense filter costs their cube.
const MOST_EXPLICIT_COEFFICIENTS: f64 = 2000.0;
/// Half of a small machine's memory. The grids and the filter need the other half.
const MOST_EXPLICIT_BYTES: f64 = 2e9;

/// The random fields, over all bands, that estimate a matrix-free Jacobian's column norms, to 1/√100.
const RANDOM_FIELDS: usize = 100;
/// Actuators whose values one thread writes at a time.
const BLOCK: usize = 64;

/// A Jacobian that is known only by what it does. See [`Jacobian::from_operator`].
pub trait JacobianOperator: Send + Sync {
    /// As [`Jacobian::product`].
    fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64>;

    /// As [`Jacobian::adjoint_product`].
    fn adjoint_product(&self, field: &[Complex64], band: usize) -> Vec<Complex64>;

    /// Whether it is stored as a matrix or its factors: see [`Jacobian::is_held`].
    fn is_explicit(&self) -> bool {
        false
    }

    /// A quicker way to its values and its basis than a product for each actuator.
    fn factors(&self) -> Option<&dyn JacobianFactors> {
        None
    }
}

/// Products of a Jacobian with many columns at once. Fields are columns: real parts above imaginary ones.
pub trait JacobianFactors: Send + Sync {
    /// An upper bound on its complex rank in one band, if a close one is known.
    fn modes(&self, band: usize) -> Option<usize>;

    /// Sets `target` to the fields of these actuators.
    fn write_columns(&self, band: usize, actuators: Range<usize>, target: MatMut<'_, f64>);

    /// The field of each column of `commands`.
    fn fields(&self, band: usize, commands: MatRef<'_, f64>) -> Mat<f64>;

    /// Sets `target` to each actuator's coefficients in one band of a [`Basis`](crate::Basis).
    fn project(&self, band: usize, basis: MatRef<'_, f64>, target: MatMut<'_, f64>);

    /// Σ weight × |field|² of each actuator.
    fn light(&self, band: usize, weights: &[f64]) -> Vec<f64>;
}

enum Form {
    /// The assertion keeps a Jacobian usable across `catch_unwind`.
    Operator(AssertUnwindSafe<Box<dyn JacobianOperator>>),
    /// Another's columns, each times a factor.
    Scaled(Arc<Jacobian>, Vec<Complex64>),
}

/// The change of the dark hole's field per nanometre of each actuator: the paper's G, or, with
/// real and imaginary parts as separate rows, its Γ.
pub struct Jacobian {
    serial: u64,
    bands: usize,
    pixels: usize,
    actuators: usize,
    form: Form,
    matrix: OnceLock<Matrix>,
    low_rank: OnceLock<Arc<LowRank>>,
    /// The first weights that [`Jacobian::actuator_contrasts`] was asked about, and its answer.
    contrasts: OnceLock<(Vec<f64>, Vec<f64>)>,
}

impl Jacobian {
    /// Wraps `values`, which run over (actuator, band, re/im, dark-hole pixel), the last fastest.
    ///
    /// # Panics
    /// If there are not that many.
    pub fn new(layout: &Layout, values: Vec<f64>) -> Self {
        assert_eq!(values.len(), layout.actuators() * 2 * layout.samples(), "a Jacobian must match its layout");
        let matrix = Matrix { values: Arc::new(values), bands: layout.bands.len(), pixels: layout.hole.len() };
        Self::of_matrix(matrix, layout.actuators())
    }

    /// A matrix-free Jacobian. Its values and its basis are worked out if they are asked for, at the cost of a product
    /// for each actuator.
    pub fn from_operator(layout: &Layout, operator: impl JacobianOperator + 'static) -> Self {
        let form = Form::Operator(AssertUnwindSafe(Box::new(operator)));
        Self::of_shape((layout.bands.len(), layout.hole.len(), layout.actuators()), form)
    }

    fn of_matrix(matrix: Matrix, actuators: usize) -> Self {
        let (shape, operator) = ((matrix.bands, matrix.pixels, actuators), Box::new(matrix.clone()));
        Self { matrix: matrix.into(), ..Self::of_shape(shape, Form::Operator(AssertUnwindSafe(operator))) }
    }

    fn of_shape((bands, pixels, actuators): (usize, usize, usize), form: Form) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let (matrix, low_rank, contrasts) = Default::default();
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        Self { serial, bands, pixels, actuators, form, matrix, low_rank, contrasts }
    }

    /// A number that no other Jacobian of this process has. It is the key for caching what is derived from one.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// Whether it is explicit: stored as a matrix or its factors, so that [`Jacobian::basis`] is affordable.
    pub fn is_held(&self) -> bool {
        match &self.form {
            Form::Operator(operator) => operator.is_explicit(),
            Form::Scaled(parent, _) => parent.is_held(),
        }
    }

    /// Whether darkhole's own optics give an explicit Jacobian for a problem of this size. The answer changes a run's
    /// numbers, so it does not depend on the machine. It may change between releases.
    pub fn is_held_for(layout: &Layout) -> bool {
        layout.coefficients() <= MOST_EXPLICIT_COEFFICIENTS && Self::explicit_bytes(layout) <= MOST_EXPLICIT_BYTES
    }

    /// The memory of two explicit Jacobians, as while a run renews its own. Each has factors in single precision, of
    /// up to twice the rank, and its coefficients in the basis that they share.
    pub fn explicit_bytes(layout: &Layout) -> f64 {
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

    /// All of it, in the order of [`Jacobian::new`]. Unless it was made from them, they are worked out on first use,
    /// and take 16 bytes for each pixel, band and actuator.
    pub fn values(&self) -> &[f64] {
        &self.matrix().values
    }

    /// The Jacobian whose products are computed from [`Jacobian::values`], for a plugin that sees both: products of
    /// factors in single precision agree with the values only to that precision. It is refused if they would not fit
    /// in memory.
    pub fn dense(&self) -> Result<Arc<Self>> {
        if self.matrix.get().is_none() {
            memory::check("the Jacobian as a matrix", 8.0 * self.rows() as f64 * self.actuators as f64)?;
        }
        Ok(Arc::new(Self::of_matrix(self.matrix().clone(), self.actuators)))
    }

    /// Whether it has the bands, pixels and actuators of `layout`.
    pub(crate) fn fits(&self, layout: &Layout) -> bool {
        (self.bands, self.pixels, self.actuators) == (layout.bands.len(), layout.hole.len(), layout.actuators())
    }

    fn matrix(&self) -> &Matrix {
        once(&self.matrix, || Matrix { values: Arc::new(self.fresh_values()), bands: self.bands, pixels: self.pixels })
    }

    fn fresh_values(&self) -> Vec<f64> {
        if let Form::Scaled(parent, factors) = &self.form {
            let mut values = parent.matrix.get().map_or_else(|| parent.fresh_values(), |matrix| matrix.values.to_vec());
            for (index, parts) in values.chunks_mut(2 * self.pixels).enumerate() {
                let (real, imaginary) = parts.split_at_mut(self.pixels);
                for (re, im) in real.iter_mut().zip(imaginary) {
                    Complex64 { re: *re, im: *im } = factors[index / self.bands] * Complex64::new(*re, *im);
                }
            }
            return values;
        }
        let (mut values, rows) = (vec![0.0; self.rows() * self.actuators], 2 * self.pixels);
        if let Some(factors) = self.own_factors() {
            values.chunks_mut(BLOCK * self.rows()).enumerate().map_in_parallel(|(block, values)| {
                let actuators = block * BLOCK..block * BLOCK + values.len() / self.rows();
                let mut columns = MatMut::from_column_major_slice_mut(values, self.rows(), actuators.len());
                for band in 0..self.bands {
                    factors.write_columns(band, actuators.clone(), columns.as_mut().subrows_mut(band * rows, rows));
                }
            });
        } else {
            values.chunks_mut(rows).enumerate().map_in_parallel(|(index, parts)| {
                let mut heights_nm = vec![Complex64::ZERO; self.actuators];
                heights_nm[index / self.bands] = Complex64::ONE;
                parts.copy_from_slice(&split_parts(&self.product(&heights_nm, index % self.bands)));
            });
        }
        values
    }

    fn own_factors(&self) -> Option<&dyn JacobianFactors> {
        if let Form::Operator(operator) = &self.form { operator.factors() } else { None }
    }

    fn factors(&self) -> &dyn JacobianFactors {
        self.own_factors().unwrap_or_else(|| self.matrix())
    }

    /// The number of its columns.
    pub fn actuators(&self) -> usize {
        self.actuators
    }

    /// G × heights in one band. It is linear over the complex numbers: an imaginary height errs in amplitude.
    ///
    /// A matrix-free Jacobian uses one thread, and any number may call it at once.
    pub fn product(&self, heights_nm: &[Complex64], band: usize) -> Vec<Complex64> {
        assert_eq!(heights_nm.len(), self.actuators, "a step must have one height for each actuator");
        match &self.form {
            Form::Operator(operator) => operator.product(heights_nm, band),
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
            Form::Operator(operator) => operator.adjoint_product(field, band),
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
        (0..self.bands).map_in_parallel(|band| self.apply_in_band(step_nm, band)).concat()
    }

    /// The field of a small change of the mirrors, in one band.
    pub fn apply_in_band(&self, step_nm: &[f64], band: usize) -> Vec<Complex64> {
        self.product(&step_nm.iter().map(Complex64::from).collect::<Vec<_>>(), band)
    }

    /// The adjoint of [`Jacobian::apply`]: Re(Gᴴ field), one number for each actuator.
    pub fn adjoint(&self, field: &[Complex64]) -> Vec<f64> {
        let bands = field.chunks(self.pixels).enumerate();
        let bands: Vec<_> = bands.map_in_parallel(|(band, field)| self.adjoint_product(field, band));
        (0..self.actuators).map(|actuator| bands.iter().map(|sums| sums[actuator].re).sum()).collect()
    }

    /// The mean contrast that one nanometre of each actuator would make alone. If the Jacobian is matrix-free, each is an
    /// estimate that errs by about a tenth.
    pub fn actuator_contrasts(&self, layout: &Layout) -> Vec<f64> {
        if let Form::Scaled(parent, factors) = &self.form {
            let plain = parent.actuator_contrasts(layout);
            return plain.iter().zip(factors).map(|(contrast, factor)| contrast * factor.norm_sqr()).collect();
        }
        let weights = layout.weights();
        let find = || {
            let bands = weights.chunks(self.pixels).enumerate();
            let bands: Vec<_> = bands.map_in_parallel(|(band, weights)| self.light(band, weights));
            (0..self.actuators).map(|actuator| bands.iter().map(|light| light[actuator]).sum()).collect()
        };
        let (first_weights, contrasts) = once(&self.contrasts, || (weights.clone(), find()));
        if *first_weights == weights { contrasts.clone() } else { find() }
    }

    /// Σ weight × |field|² of each actuator in one band.
    fn light(&self, band: usize, weights: &[f64]) -> Vec<f64> {
        if self.is_held() {
            return self.factors().light(band, weights);
        }
        // Hutchinson's estimator: with random phases in the pixels, the mean of |Gᴴ √weights|² is that sum.
        let (mut random, count) = (ChaCha8Rng::seed_from_u64(band as u64), RANDOM_FIELDS.div_ceil(self.bands));
        let (mut light, sizes) = (vec![0.0; self.actuators], weights.iter().map(|weight| weight.sqrt()));
        let turns = [Complex64::ONE, Complex64::I, -Complex64::ONE, -Complex64::I];
        for _ in 0..count {
            let field: Vec<_> = sizes.clone().map(|size| size * turns[random.random_range(0..4)]).collect();
            let sums = self.adjoint_product(&field, band);
            light.iter_mut().zip(sums).for_each(|(light, sum)| *light += sum.norm_sqr() / count as f64);
        }
        light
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
