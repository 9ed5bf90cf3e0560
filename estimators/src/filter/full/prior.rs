//! The prior of one measurement's unknowns, from a full covariance.
//!
//! Their coefficients are L y, where L Lᵀ is their covariance and y is white. The frames are fitted in y, which is
//! cheap to repeat, and the whole state then follows through its covariance with y.

use std::ops::Range;
use std::sync::Arc;

use darkhole_core::{Complex64, Result};
use darkhole_linalg::{self as linalg, Cholesky, Mat, MatMut, MatRef};

use super::bins::Bins;
use super::effects::{Effects, Move, leading_rows};
use super::{Full, reduced};
use crate::filter::covariance::{Covariance, PriorVariances};
use crate::filter::measurement::{Fields, Measurement};
use crate::filter::mirrors::Mirrors;

/// A probe's error has no unknowns in the weakest fields of the basis, which hold this share of it and count as noise.
const UNFITTED_PROBE_ERROR: f64 = 1e-2;
/// The covariance may be singular, so its diagonal is raised by this share before it is factorised.
pub(super) const JITTER: f64 = 1e-9;

pub(crate) struct Prior {
    /// The place in the state of each coefficient that is part of it. They come first.
    pub selected: Vec<usize>,
    /// The places of the rest of the state, and its covariance with the coefficients, one column each.
    pub others: Vec<usize>,
    pub cross: Mat<f64>,
    pub root: Cholesky,
    pub single_root: Mat<f32>,
    /// For each unknown, the band whose basis it is in, unless it is incoherent light; and its coefficients.
    unknowns: Vec<(Option<usize>, Range<usize>)>,
    /// As [`Full`] has them.
    fields: Arc<[Mat<f32>]>,
    pub(super) bins: Arc<Bins>,
    pub pixels: usize,
    /// The length of an unknown. Its fields may be shorter, and the rest of it is then zero.
    pub samples: usize,
}

impl Prior {
    pub(super) fn new(
        full: &Full,
        measurement: &Measurement,
        error_scale: f64,
        mirrors: &Mirrors,
    ) -> Result<(Self, PriorVariances)> {
        let (basis, gamma, layout) = (&full.basis, reduced(mirrors)?, mirrors.layout());
        let (bands, pixels, samples) = (measurement.bands.iter().copied(), layout.hole_pixels(), layout.hole.len());
        let bins = full.bins.count();
        let lights = bands.clone().take(measurement.lights).flat_map(|band| band * bins..(band + 1) * bins);
        let fields = bands.clone().flat_map(|band| basis.band_range(band));
        let selected: Vec<usize> = fields.chain(lights.map(|sample| full.light.start + sample)).collect();
        let others: Vec<usize> =
            (0..full.matrix.nrows()).filter(|index| selected.binary_search(index).is_err()).collect();
        let relative_variance = full.model_error(error_scale, mirrors).powi(2);

        let mut sizes: Vec<_> = bands.map(|band| (Some(band), basis.band_range(band).len())).collect();
        sizes.resize(sizes.len() + measurement.lights, (None, bins));
        let (mut probes, mut unfitted) = (Vec::new(), vec![0.0; sizes.len()]);
        for (band, command) in &measurement.probes {
            let (rows, dropped) = leading_rows(command, gamma, basis.band_range(*band), UNFITTED_PROBE_ERROR);
            sizes.push((Some(*band), rows.len()));
            unfitted.push(relative_variance * dropped / samples as f64);
            probes.push(Move { command: command.clone(), rows });
        }

        let (mut joint, cross) =
            covariances(full, &selected, &others, &Effects::new(&probes, gamma, mirrors), error_scale);
        (0..joint.nrows()).for_each(|index| joint[(index, index)] *= 1.0 + JITTER);
        let root = Cholesky::new(joint.as_ref())?;
        let (mut unknowns, mut fitted, mut first) = (Vec::new(), Vec::new(), 0);
        for (band, size) in sizes {
            unknowns.push((band, first..first + size));
            fitted.push(linalg::trace(joint.submatrix(first, first, size, size)).max(0.0) / samples as f64);
            first += size;
        }
        let (single_root, fields, bins) =
            (linalg::narrowed(root.lower()), Arc::clone(&full.fields), Arc::clone(&full.bins));
        let prior = Self { selected, others, cross, root, single_root, unknowns, fields, bins, pixels, samples };
        Ok((prior, PriorVariances { fitted, unfitted }))
    }

    /// The number of y.
    pub fn size(&self) -> usize {
        self.single_root.nrows()
    }

    /// An unknown's rows of L, up to the last one's diagonal.
    pub fn root_of(&self, unknown: usize) -> MatRef<'_, f32> {
        let range = &self.unknowns[unknown].1;
        self.single_root.submatrix(range.start, 0, range.len(), range.end)
    }

    /// The field of each of its coefficients, real parts above imaginary ones, unless it is incoherent light.
    pub fn fields_of(&self, unknown: usize) -> Option<MatRef<'_, f32>> {
        let (band, range) = &self.unknowns[unknown];
        band.map(|band| self.fields[band].subcols(0, range.len()))
    }

    /// Adds to each bin's row its derivative along each y, given its pixels' `slopes` along one unknown.
    pub fn add_rows(&self, target: MatMut<'_, f32>, unknown: usize, slopes: &[Complex64]) {
        let root = self.root_of(unknown);
        let Some(fields) = self.fields_of(unknown) else {
            let slopes: Vec<f64> = slopes[..self.pixels].iter().map(|slope| slope.re).collect();
            let sums: Vec<Complex64> = self.bins.sums(&slopes).iter().map(Complex64::from).collect();
            return linalg::add_slopes(target, None, &sums, root);
        };
        let mut rows = Mat::zeros(self.bins.count(), fields.ncols());
        linalg::add_slopes(rows.as_mut(), self.bins.of_pixels(), slopes, fields);
        linalg::add_single_product_with_lower(target.subcols_mut(0, root.ncols()), rows.as_ref(), root);
    }

    /// The unknowns for each column of y.
    pub fn expand(&self, whitened: MatRef<'_, f64>) -> Vec<Fields> {
        let coefficients = linalg::single_product(self.single_root.as_ref(), linalg::narrowed(whitened).as_ref());
        let mut all = vec![Fields::new(); whitened.ncols()];
        for (unknown, (_, range)) in self.unknowns.iter().enumerate() {
            let own = coefficients.subrows(range.start, range.len());
            let parts = match self.fields_of(unknown) {
                Some(fields) => linalg::single_product(fields, own),
                None => self.bins.spread_rows(own.to_owned()),
            };
            for (column, unknowns) in all.iter_mut().enumerate() {
                let (real, imaginary) = parts.col_as_slice(column).split_at((parts.nrows() / 2).max(self.pixels));
                let parts = real.iter().zip(imaginary.iter().chain(std::iter::repeat(&0.0)));
                let mut unknown: Vec<_> = parts.map(|(&re, &im)| Complex64::new(re.into(), im.into())).collect();
                unknown.resize(self.samples, Complex64::ZERO);
                unknowns.push(unknown);
            }
        }
        all
    }

    /// The adjoint of [`Prior::expand`], for unknowns that have no incoherent light.
    pub fn reduce(&self, unknowns: &Fields) -> Vec<f64> {
        let mut coefficients = Mat::zeros(self.size(), 1);
        for (unknown, (values, (_, range))) in unknowns.iter().zip(&self.unknowns).enumerate() {
            let Some(fields) = self.fields_of(unknown) else { continue };
            let parts = as_columns([&values[..fields.nrows() / 2]].into_iter());
            let own = linalg::single_product(fields.transpose(), parts.as_ref());
            coefficients.subrows_mut(range.start, range.len()).copy_from(own);
        }
        let sums = linalg::single_product(self.single_root.transpose(), coefficients.as_ref());
        sums.col_as_slice(0).iter().map(|&sum| sum.into()).collect()
    }
}

/// Fields as columns: real parts above imaginary ones.
pub(super) fn as_columns<'a>(fields: impl Iterator<Item = &'a [Complex64]>) -> Mat<f32> {
    let fields: Vec<_> = fields.collect();
    let pixels = fields[0].len();
    let mut columns = Mat::zeros(2 * pixels, fields.len());
    for (column, field) in fields.into_iter().enumerate() {
        let (real, imaginary) = columns.col_as_slice_mut(column).split_at_mut(pixels);
        for ((re, im), sample) in real.iter_mut().zip(imaginary).zip(field) {
            (*re, *im) = (sample.re as f32, sample.im as f32);
        }
    }
    columns
}

/// The lower half of the covariance of the coefficients, and their covariance with the rest of the state.
fn covariances(
    full: &Full,
    selected: &[usize],
    others: &[usize],
    probes: &Effects<'_>,
    error_scale: f64,
) -> (Mat<f64>, Mat<f64>) {
    let (state, Range { start, end }) = (&full.matrix, full.learned.clone());
    // The probes' errors are D θ and noise, so only the learned errors θ tie them to the state.
    let slopes = probes.of_learned();
    let with_state = linalg::product(slopes.as_ref(), state.subrows(start, end - start));
    let (own, extra) = (selected.len(), slopes.nrows());
    let gather = |indices: &[usize], width: usize| {
        let mut gathered = Mat::zeros(own + extra, width);
        for (column, &index) in indices.iter().enumerate() {
            let ((above, below), from) =
                (gathered.col_as_slice_mut(column).split_at_mut(own), state.col_as_slice(index));
            above.iter_mut().zip(selected).for_each(|(entry, &row)| *entry = from[row]);
            below.copy_from_slice(with_state.col_as_slice(index));
        }
        gathered
    };
    let mut joint = gather(selected, own + extra);
    let mut corner = joint.submatrix_mut(own, own, extra, extra);
    linalg::add_symmetric(corner.as_mut(), 1.0, slopes.as_ref(), with_state.subcols(start, end - start));
    linalg::add_scaled(corner, error_scale, probes.noise().as_ref());
    (joint, gather(others, others.len()))
}
