//! A few separable waves that stand for all the pixels of the dark hole.
//!
//! A camera samples the field more finely than λ/D, so its rows of the Fourier kernel are nearly dependent. Along
//! each axis the eigenvectors of their Gram matrix give a short list of combinations, much like prolate functions.
//! The Jacobian is found for products of those, and the pixels are then sums of the products.

use darkhole_linalg::eigen;
use faer::{Mat, c32, c64};

use super::expansion::Expansion;
use crate::lanes::{LANES, Lanes, single};
use crate::propagation::{Pixels, Train};

/// The eigenvectors of the Gram matrix of the camera's kernel along one axis, strongest first, and the light in each
/// for a pupil with this much `power` at each sample.
fn strongest(kernel: &Mat<c64>, power: &[f64]) -> Option<(Mat<f64>, Vec<f64>)> {
    let count = kernel.nrows();
    let weighted = Mat::from_fn(count, power.len(), |pixel, at| kernel[(pixel, at)] * power[at]);
    let gram = weighted * kernel.adjoint();
    // Real combinations halve the cost of the sums, and lose nothing for a symmetric pupil.
    let (powers, shares) = eigen(Mat::from_fn(count, count, |row, column| gram[(row, column)].re).as_ref()).ok()?;
    Some((shares, powers.into_iter().map(|power| power.max(0.0)).collect()))
}

/// The waves to send back from the camera in one band.
pub(super) struct Modes {
    /// Along x and along y: (column or row of pixels × combination), with orthonormal columns.
    shares: [Mat<f64>; 2],
    /// Which combination along x and along y each mode is the product of.
    products: Vec<(usize, usize)>,
}

impl Modes {
    /// The fewest modes that lose no more than `tolerance` of the hole's field, as an rms fraction.
    pub fn spanning(train: &Train, hole: &Pixels, tolerance: f64) -> Self {
        let compressed =
            Self::compressed(train, hole, tolerance).filter(|modes| modes.products.len() < hole.chosen.len());
        compressed.unwrap_or_else(|| Self {
            shares: [hole.across.len(), hole.down.len()].map(|count| Mat::identity(count, count)),
            products: hole.chosen.clone(),
        })
    }

    fn compressed(train: &Train, hole: &Pixels, tolerance: f64) -> Option<Self> {
        let ([kernel_x, kernel_y], power) = (&train.waves(hole), train.transmission.map(c64::norm_sqr));
        let (across, power_x) = strongest(kernel_x, &power.matrix().col_iter().map(|at| at.sum()).collect::<Vec<_>>())?;
        let (down, power_y) = strongest(kernel_y, &power.matrix().row_iter().map(|at| at.sum()).collect::<Vec<_>>())?;
        let light = |shares: &Mat<f64>, power: &[f64]| {
            Mat::from_fn(power.len(), power.len(), |at, mode| shares[(at, mode)].powi(2) * power[mode])
        };
        let mut in_hole = Mat::<f64>::zeros(power_x.len(), power_y.len());
        hole.chosen.iter().for_each(|&pixel| in_hole[pixel] = 1.0);
        let light = light(&across, &power_x).transpose() * in_hole * light(&down, &power_y);

        let mut products: Vec<_> = (0..power_x.len()).flat_map(|x| (0..power_y.len()).map(move |y| (x, y))).collect();
        products.sort_by(|&a, &b| light[b].total_cmp(&light[a]));
        let mut spare = tolerance * tolerance * light.sum();
        while let Some(weakest) = products.pop_if(|weakest| light[*weakest] < spare) {
            spare -= light[weakest];
        }
        Some(Self { shares: [across, down], products })
    }

    pub fn batches(&self) -> usize {
        self.products.len().div_ceil(LANES)
    }

    /// Each combination along x and along y, as a row over the last pupil.
    pub fn waves(&self, train: &Train, hole: &Pixels) -> [Mat<c64>; 2] {
        let kernels = train.waves(hole);
        [0, 1].map(|axis| {
            let shares = &self.shares[axis];
            Mat::from_fn(shares.ncols(), shares.nrows(), |mode, at| c64::from(shares[(at, mode)])) * &kernels[axis]
        })
    }

    /// The factors along x and along y of eight modes, from [`Self::waves`]. The last batch is padded with zeros.
    pub fn batch(&self, batch: usize, [across, down]: &[Mat<c64>; 2]) -> [Vec<Lanes>; 2] {
        let products = &self.products[batch * LANES..];
        let factors = |waves: &Mat<c64>, choose: fn(&(usize, usize)) -> usize| {
            let sample = |at: usize| {
                Lanes::from_fn(|lane| products.get(lane).map_or(c32::ZERO, |mode| single(waves[(choose(mode), at)])))
            };
            (0..waves.ncols()).map(sample).collect()
        };
        [factors(across, |mode| mode.0), factors(down, |mode| mode.1)]
    }

    /// What turns the modes' responses into the pixels'.
    pub fn expansion(&self, hole: &Pixels, field_stop: &[c64]) -> Expansion {
        let depth = 1 + self.products.iter().map(|mode| mode.1).max().unwrap_or(0);
        let (across, down) = (&self.shares[0], self.shares[1].subcols(0, depth));
        Expansion {
            products: self.products.clone(),
            places: hole.chosen.clone(),
            across: across.col_iter().map(|mode| mode.iter().map(|&share| share as f32).collect()).collect(),
            down: down.row_iter().map(|row| row.iter().map(|&share| share as f32).collect()).collect(),
            field_stop: field_stop.iter().copied().map(single).collect(),
        }
    }
}
