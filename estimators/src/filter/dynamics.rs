//! What is known of the field before any frame, and what time does to it.

use darkhole_core::linalg::{self, Mat, MatRef};
use darkhole_core::{Basis, Complex64, Context, Error, Layout, Result, array};

use super::options::{ConstantNoise, Exponential, Transition};

/// The power of amplitude errors in the prior, over that of phase errors.
const AMPLITUDE_SHARE: f64 = 0.1;
/// The share of the prior that differs between bands in ways that the mirrors cannot imitate.
const CHROMATIC_SHARE: f64 = 1e-3;

/// The field to start from, and the mean variance of its samples: an earlier stage's estimate, or
/// else the model's field, with all the measured light that it does not explain as its error.
pub(crate) fn starting_point(context: &Context<'_>) -> (Vec<Complex64>, f64) {
    match context.prediction {
        Some(earlier) => {
            let variance = context.layout.mean(earlier.variance.iter().copied());
            (earlier.field.clone(), variance.max(1e-3 * context.contrast))
        }
        None => {
            let field = context.model.field(context.command);
            let unexplained = context.contrast - context.layout.contrast(&field);
            (field, unexplained.max(0.3 * context.contrast))
        }
    }
}

/// The covariance of the field from aberrations that resemble 1 nm of white noise on the actuators.
pub(super) fn aberration_covariance(basis: &Basis, context: &Context<'_>) -> Result<Mat<f64>> {
    let phase = linalg::gram(context.first_jacobian.reduced()?);
    let mut covariance = phase.clone();
    linalg::add_turned(&mut covariance, AMPLITUDE_SHARE, phase.as_ref());
    for band in 0..context.layout.bands.len() {
        let range = basis.band_range(band);
        let block = covariance.submatrix_mut(range.start, range.start, range.len(), range.len());
        block.col_iter_mut().flat_map(|column| column.iter_mut()).for_each(|entry| *entry *= 1.0 + CHROMATIC_SHARE);
    }
    Ok(covariance)
}

/// Each two actuators that share an edge.
pub(crate) fn coupled_neighbours(layout: &Layout) -> impl Iterator<Item = (usize, usize)> + '_ {
    layout.mirrors.iter().enumerate().flat_map(|(number, mirror)| {
        let range = layout.mirror_range(number);
        range.clone().flat_map(move |actuator| {
            let beside = (!(actuator - range.start + 1).is_multiple_of(mirror.width)).then_some(actuator + 1);
            let below = Some(actuator + mirror.width).filter(|below| *below < range.end);
            beside.into_iter().chain(below).map(move |other| (actuator, other))
        })
    })
}

impl ConstantNoise {
    /// Q = σ² Γ K Γᵀ.
    pub(super) fn covariance(&self, gamma: MatRef<'_, f64>, layout: &Layout) -> Mat<f64> {
        let mut coupled = gamma.to_owned();
        for (first, second) in coupled_neighbours(layout) {
            linalg::add_scaled(coupled.subcols_mut(first, 1), self.coupling, gamma.subcols(second, 1));
            linalg::add_scaled(coupled.subcols_mut(second, 1), self.coupling, gamma.subcols(first, 1));
        }
        let mut covariance = Mat::zeros(gamma.nrows(), gamma.nrows());
        linalg::add_symmetric(covariance.as_mut(), self.actuator_nm.powi(2), coupled.as_ref(), gamma);
        covariance
    }
}

impl Exponential {
    pub(crate) fn factor(&self, elapsed_s: f64) -> Complex64 {
        (Complex64::new(-self.decay_per_s, self.turn_rad_per_s) * elapsed_s).exp()
    }
}

/// A [`Transition`] with its file read.
pub(super) enum Dynamics {
    Still,
    Exponential(Exponential),
    Matrix(Mat<f64>),
}

impl Dynamics {
    pub fn new(transition: &Transition, layout: &Layout) -> Result<Self> {
        Ok(match transition {
            Transition::Identity => Self::Still,
            Transition::Exponential(rates) => Self::Exponential(rates.clone()),
            Transition::File(path) => {
                let (size, file) = (2 * layout.samples(), array::read(path)?);
                if file.shape() != [size, size] || file.values().iter().any(|value| !value.is_finite()) {
                    return Err(Error::input(format!("{} is not a finite {size} x {size} matrix", path.display()))
                        .advise("give it a row and a column for each (band, re/im, dark-hole pixel)"));
                }
                Self::Matrix(MatRef::from_row_major_slice(file.values(), size, size).to_owned())
            }
        })
    }

    /// Applies Φ to `field`, and returns Φ in the basis unless it is the identity.
    pub fn advance(&self, field: &mut [Complex64], elapsed_s: f64, basis: &Basis, layout: &Layout) -> Option<Mat<f64>> {
        match self {
            Self::Still => None,
            Self::Exponential(rates) => {
                let factor = rates.factor(elapsed_s);
                field.iter_mut().for_each(|sample| *sample *= factor);
                let mut turn = Mat::identity(basis.rank(), basis.rank());
                (0..basis.rank()).for_each(|column| linalg::scale_pairs(turn.col_as_slice_mut(column), factor));
                Some(turn)
            }
            Self::Matrix(matrix) => {
                let pixels = layout.hole.len();
                let before: Vec<f64> = field.chunks(pixels).flat_map(linalg::split_parts).collect();
                let after = linalg::apply(matrix.as_ref(), &before);
                field.copy_from_slice(&after.chunks(2 * pixels).flat_map(linalg::join_parts).collect::<Vec<_>>());
                let fields = whole_basis(basis, layout);
                Some(linalg::product(fields.transpose(), linalg::product(matrix.as_ref(), fields.as_ref()).as_ref()))
            }
        }
    }
}

/// The basis as one block-diagonal matrix.
fn whole_basis(basis: &Basis, layout: &Layout) -> Mat<f64> {
    let rows = 2 * layout.hole.len();
    let mut whole = Mat::zeros(rows * layout.bands.len(), basis.rank());
    for band in 0..layout.bands.len() {
        let columns = basis.band_range(band);
        whole.submatrix_mut(band * rows, columns.start, rows, columns.len()).copy_from(basis.band_matrix(band));
    }
    whole
}
